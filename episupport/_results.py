"""What the results of solvers and analyses share."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from types import MappingProxyType
from typing import Any, NamedTuple, TypeAlias, dataclass_transform

import numpy as np

from ._drawing import Axes, style
from ._model import System

#: For annotations: importing the package must not load pandas, which ships no types in any case.
DataFrame: TypeAlias = Any
Show: TypeAlias = str | Iterable[str] | None


class Points(NamedTuple):
    """The states that a result holds, as `System.evaluate` takes them."""

    system: System
    t: Any
    y: Any
    position: Sequence[Any] = ()


@dataclass_transform(eq_default=False, frozen_default=True)
@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """States of a model, from which any compartment, definition or formula can be read.

    Every subclass is a frozen dataclass too.
    """

    _where: Points = field(compare=False, kw_only=True)
    _row_name = ""  # if each compartment has several rows of values, what one row is
    __iter__ = None  # or Python would try result[0], result[1], ...

    def __init_subclass__(cls, eq: bool = False) -> None:
        dataclass(cls, frozen=True, eq=eq, repr=False)

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, dict]]:
        """Read-only mappings cannot be pickled or copied, so they travel as dicts."""
        views = {k: dict(v) for k, v in vars(self).items() if isinstance(v, MappingProxyType)}
        return {k: v for k, v in vars(self).items() if k not in views}, views

    def __setstate__(self, state: tuple[dict[str, Any], dict[str, dict]]) -> None:
        vars(self).update(state[0], **{k: MappingProxyType(v) for k, v in state[1].items()})

    def _labels(self) -> dict[str, Any]:
        """The index of `to_frame`: arrays that broadcast to the shape of a compartment."""
        _, t, y, position = self._where
        rows = {self._row_name: np.arange(y.shape[1])[:, None]} if self._row_name else {}
        return rows | dict(zip("txy", (t, *position), strict=False)) if np.ndim(t) else {}

    def __getitem__(self, formula: Any) -> Any:
        system, t, y, position = self._where
        values = system.evaluate(formula, t, y, position)
        return values if values.ndim else float(values)

    def __contains__(self, formula: Any) -> bool:
        try:
            self._where.system.expression(formula)
        except ValueError:
            return False
        return True

    def to_frame(self) -> DataFrame:
        """Return a pandas table with a column for each compartment and definition."""
        import pandas as pd

        model = self._where.system.model
        names = [name for name in (*model.compartments, *model.definitions) if name in self]
        columns = {name: self[name] for name in names}
        shape = np.shape(columns[names[0]])
        labels = self._labels().items()
        index = [pd.Index(np.broadcast_to(v, shape).ravel(), name=k) for k, v in labels]
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
        return table.set_index(index) if index else table

    def _shown(self, show: Any, default: Iterable[str]) -> dict[str, Any]:
        """The values of what `show` names."""
        return {str(name): self[name] for name in shown(show, default)}


def span(t: np.ndarray) -> str:
    """Describe the output times, for a repr."""
    return f"{len(t)} times from {t[0]:g} to {t[-1]:g}"


def shown(show: Any, default: Iterable[str]) -> list[Any]:
    """Read ``show=``: one name or formula, or a list of them."""
    one = isinstance(show, str) or not isinstance(show, Iterable | None)
    return ([show] if one else [] if show is None else list(show)) or list(default)


class Course(Result):
    """A result with one state at each of its times, or at each value of a parameter."""

    def _draw(self, ax: Axes, values: np.ndarray, **look: Any) -> None:
        ax.plot(self._where.t, values, **look)

    def plot(self, ax: Axes | None = None, show: Show = None) -> Axes:
        """Draw the curves, and return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        show : str or list of str, optional
            The compartments, definitions or formulas to draw; by default every compartment.
        """
        model, (across, t) = self._where.system.model, self._labels().popitem()
        curves = self._shown(show, model.compartments)
        ax = style.axes(ax)
        for name, look in style.line_styles(curves).items():
            self._draw(ax, curves[name], label=style.label(name), **look)
        ax.set_xlabel(style.time_label(model.time_unit) if across == "t" else style.label(across))
        ax.set_ylabel(style.value_label(model.unit, curves))
        ax.margins(x=0)
        ax.update_datalim([(t[0], 0.0)])  # show zero, so that "low" is not mistaken for "gone"
        ax.autoscale_view()
        if len(curves) <= 16:
            ax.legend(ncols=1 + (len(curves) - 1) // 4)
        return ax

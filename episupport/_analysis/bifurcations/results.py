"""What `bifurcations` returns, and how it is drawn."""

import html
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from episupport._analysis.equilibria.equilibria import AtRest
from episupport._drawing import Axes, style
from episupport._model import Model, system
from episupport._results import Course, DataFrame, Show, shown

_MARKERS = {"fold": "s", "transcritical": "o", "hopf": "D"}
_NAMES = {"hopf": "Hopf", "pitchfork": "pitchfork", "backward": "backward"}


class BifurcationPoint(AtRest, eq=True):
    """A point at which an eigenvalue of an equilibrium crosses the imaginary axis.

    ``point["beta/gamma"]`` is a name or a formula there.

    Attributes
    ----------
    kind : str
        ``"fold"``, ``"hopf"``, or ``"transcritical"`` for any crossing of branches.
    value : float
        The value of the parameter.
    state : dict
        The equilibrium, by compartment.
    frequency : float or None
        At a Hopf point, the angular frequency of the newborn cycle.
    lyapunov : float or None
        At a Hopf point, the first Lyapunov coefficient, for an eigenvector of length 1. Negative
        means supercritical. Its size depends on the units; its sign does not. It is None if the
        critical pair is repeated or resonant, as in two equal patches with no contact.
    direction : str or None
        At a crossing, ``"forward"`` if the new branch lies on the side where its compartments can
        invade, ``"backward"`` if on the other, and ``"pitchfork"`` if it leaves at right angles to
        the parameter's axis. Away from 0, forward means that the higher branch is the more stable.
        None if no second branch of non-negative states passes through the point.
    changes_stability : bool
        Whether stability is gained or lost here. If not, the point is no threshold: another
        eigenvalue keeps the equilibrium from being stable on either side.
    """

    kind: str
    value: float
    state: Mapping[str, float]
    frequency: float | None = None
    lyapunov: float | None = None
    direction: str | None = None
    changes_stability: bool = True

    def __repr__(self) -> str:
        extra = {"frequency": self.frequency, "lyapunov": self.lyapunov}
        more = "".join(f", {name}={v:.4g}" for name, v in extra.items() if v is not None)
        more += f", direction={self.direction!r}" if self.direction else ""
        more += "" if self.changes_stability else ", changes_stability=False"
        return f"BifurcationPoint({self.kind!r}, value={self.value:.6g}{more})"


class Branch(AtRest, Course):
    """A curve of equilibria. ``branch["I"]`` is a name or a formula along it.

    `plot` draws it against the parameter, solid where it is stable.

    Attributes
    ----------
    values : numpy.ndarray
        The parameter at each point, in order along the curve. It turns back at a fold.
    eigenvalues : numpy.ndarray
        Shape (points, eigenvalues), largest real part first.
    stable : numpy.ndarray
        Whether each point is asymptotically stable. A bifurcation point is not.
    """

    values: np.ndarray
    eigenvalues: np.ndarray
    stable: np.ndarray
    _parameter: str

    def _labels(self) -> dict[str, Any]:
        return {self._parameter: self.values}

    def _draw(self, ax: Axes, values: np.ndarray, **look: Any) -> None:
        _draw(ax, self, self.values, values, look["color"], f"{look['label']}, ")

    def __repr__(self) -> str:
        share = "stable" if self.stable[1:-1].all() else "partly stable"
        return (
            f"Branch({self._parameter} from {self.values.min():.6g} to {self.values.max():.6g}, "
            f"{share if self.stable.any() else 'not stable'})"
        )


@dataclass(frozen=True, repr=False, eq=False)
class BifurcationDiagram:
    """The non-negative equilibria of a model over a range of one parameter.

    Attributes
    ----------
    parameter : str
        The parameter's name.
    points : list of BifurcationPoint
        Each bifurcation once, in order of the parameter.
    branches : list of Branch
        The curves of equilibria, those with the fewest non-zero compartments first.
    """

    parameter: str
    points: list[BifurcationPoint]
    branches: list[Branch]
    _model: Model
    _range: tuple[float, float]

    def __repr__(self) -> str:
        def entry(p: BifurcationPoint) -> str:
            note = p.direction if p.changes_stability else "no change of stability"
            return f"{p.kind} at {p.value:.6g}" + (f" ({note})" if note else "")

        found = ", ".join(map(entry, self.points)) or "no bifurcation"
        return f"BifurcationDiagram({self.parameter}: {found}; branches: {len(self.branches)})"

    def to_frame(self) -> DataFrame:
        """Return a pandas table of the points. Each branch has a table of its own."""
        import pandas as pd

        names = list(self.points[0].state) if self.points else []
        left = [(p.kind, p.direction, p.changes_stability, p.value) for p in self.points]
        right = [(*p.state.values(), p.frequency, p.lyapunov) for p in self.points]
        columns = ["kind", "direction", "changes stability", self.parameter, *names]
        rows = [a + b for a, b in zip(left, right, strict=True)]
        return pd.DataFrame(rows, columns=[*columns, "frequency", "Lyapunov coefficient"])

    def _repr_html_(self) -> str:
        if not self.points:
            return f"<pre>{html.escape(repr(self))}</pre>"
        table = self.to_frame().dropna(axis=1, how="all").fillna(np.nan)
        return str(table.to_html(index=False, border=0, na_rep="", float_format="{:.6g}".format))

    def plot(self, ax: Axes | None = None, show: Show = None, x: Any = None) -> Axes:
        """Draw stable branches solid and the others dashed, and name the points.

        A crossing that changes no stability is a small grey dot, with no name.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, a new figure.
        show : str or list of str, optional
            The names or formulas on the vertical axis. By default the first infected compartment
            or, failing that, ``I`` or the first compartment.
        x : str or sympy.Expr, optional
            A formula for the horizontal axis, such as ``"beta/gamma"`` or
            ``next_generation(model).r0``. By default the parameter.

        Returns
        -------
        matplotlib.axes.Axes
            The axes. The horizontal one is logarithmic if it spans two decades or more.
        """
        model = self._model
        usual = (*model.infected, *{"I"} & {*model.compartments}, *model.compartments)
        default = [name for name in usual if all(name in branch for branch in self.branches)][:1]
        names, across = shown(show, default), self.parameter if x is None else x
        for formula in (across, *names):
            system(model, "plot").expression(formula)
        ax, styles = style.axes(ax), style.line_styles(map(str, names))
        for name, branch in product(names, self.branches):
            prefix = f"{style.label(name)}, " if len(names) > 1 else ""
            _draw(ax, branch, branch[across], branch[name], styles[str(name)]["color"], prefix)
        spread = np.concatenate([[], *(branch[across] for branch in self.branches)])
        spread = spread[np.isfinite(spread)]
        ends = spread if x is not None and len(spread) else self._range
        if max(ends) >= 100 * min(ends) > 0:
            ax.set_xscale("log")
        if min(ends) < max(ends):
            ax.set_xlim(min(ends), max(ends))
        ax.set_xlabel(style.label(across))
        ax.set_ylabel(", ".join(map(style.label, names)) + " at equilibrium")
        for name, point in product(names, self.points):
            place = point[across], point[name]
            minor = point.kind == "transcritical" and not point.changes_stability
            colour, size = ("grey", 3) if minor else ("black", 5)
            ax.plot(*place, _MARKERS[point.kind], color=colour, markersize=size, zorder=3)
            if name == names[0] and not minor:
                _name_point(ax, _NAMES.get(point.direction or point.kind, point.kind), place)
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
        return ax


def _draw(ax: Axes, branch: Branch, x: Any, y: Any, colour: str, prefix: str) -> None:
    """Draw a branch in solid and dashed stretches, each style named once in the legend."""
    solid = branch.stable[:-1] | branch.stable[1:]
    cuts = [0, *(np.flatnonzero(np.diff(solid)) + 1), len(solid)] if len(solid) else []
    for start, stop in pairwise(cuts):
        kind, dash = (prefix + "stable", "-") if solid[start] else (prefix + "unstable", "--")
        label = None if kind in ax.get_legend_handles_labels()[1] else kind
        ax.plot(x[start : stop + 1], y[start : stop + 1], dash, color=colour, label=label)


def _name_point(ax: Axes, name: str, point: tuple[float, float]) -> None:
    """Write the name on the side of the point where it covers least, and stays in the frame."""
    ax.autoscale_view()
    in_frame = (ax.transScale + ax.transLimits).transform
    sides = np.array([(-1, 1), (1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0)])
    half = np.array([0.011 * len(name), 0.03])
    middles = in_frame(point) + sides * (half + 0.015)
    with np.errstate(invalid="ignore"):  # a line may end at infinity
        curves = [in_frame(np.array(line.get_xydata())) for line in ax.lines]
        chords = [np.linspace(curve[:-1], curve[1:], 4) for curve in curves]
    covered = (abs(np.hstack(chords).reshape(-1, 1, 2) - middles) < half).all(axis=2).sum(axis=0)
    outside = (abs(middles - 0.5) + half > 0.5).any(axis=1)
    across, up = sides[np.lexsort((covered, outside))[0]]
    side = {"ha": "left" if across > 0 else "right", "va": ("top", "center", "bottom")[up + 1]}
    look: dict[str, Any] = {"textcoords": "offset points", "fontsize": "small", **side}
    ax.annotate(name, point, (6 * across, 4 * up), **look)

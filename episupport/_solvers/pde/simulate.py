"""Reaction and diffusion on an interval or a rectangle."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from episupport import _checks as checks, limits
from episupport._drawing import Axes, style
from episupport._model import Model, system
from episupport._results import Points, Result, Show, span
from .grid import Grid, Stencil, initial_fields, positions
from .integrator import Run


class Fields(Result):
    """The result of `simulate_pde`.

    ``fields["I"]`` is a compartment, a definition or a formula, of shape ``(times, *cells)``.

    Attributes
    ----------
    model : Model
    grid : Grid
    t : numpy.ndarray
        The output times.
    """

    model: Model
    grid: Grid
    t: np.ndarray

    def total(self, name: str) -> np.ndarray:
        """Return the integral of a field over space, at each time.

        Parameters
        ----------
        name : str
            A compartment, a definition or a formula.
        """
        field = self[name]
        return field.sum(axis=tuple(range(1, field.ndim))) * math.prod(self.grid.spacing)

    def plot(self, ax: Axes | None = None, show: Show = None, t: Any = None) -> Axes:
        """Draw profiles or a map, and return the axes.

        On an interval, one field without `t` gives a map over space and time; with `t`, or with
        several fields, it gives profiles. On a rectangle it gives a map of one field at one time.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        show : str or list of str, optional
            Compartments, definitions or formulas. By default a map shows ``I``, or else the first
            infected compartment, or else the first; profiles at one time show every compartment.
        t : float or list of float, optional
            Among the output times; by default the last.
        """
        model, flat = self.model, len(self.grid.cells) == 2
        wanted = checks.array(np.atleast_1d(self.t[-1] if t is None else t), "t")
        rows = [self._row(moment) for moment in wanted]
        first = "I" if "I" in model.compartments else (*model.infected, *model.compartments)[0]
        every = t is not None and len(rows) == 1 and not flat
        fields = self._shown(show, model.compartments if every else [first])
        if flat and len(fields) * len(rows) > 1:
            raise ValueError("A map of a rectangle takes exactly one field, at one time.")
        ax = style.axes(ax)
        ax.set_xlabel("position $x$")
        name, field = next(iter(fields.items()))
        if flat:
            edges = np.linspace(*self.grid.bounds[1], self.grid.cells[1] + 1)
            self._map(ax, edges, field[rows[0]].T, name)
            ax.set(ylabel="position $y$", aspect="equal", title=self._moment(rows[0]))
        elif t is None and len(fields) == 1:
            middles = np.concatenate([self.t[:1], (self.t[1:] + self.t[:-1]) / 2, self.t[-1:]])
            self._map(ax, middles, field, name)
            ax.set_ylabel(style.time_label(model.time_unit))
        else:
            self._profiles(ax, fields, rows)
        return ax

    def _row(self, t: float) -> int:
        row = int(np.argmin(np.abs(self.t - t)))
        if abs(self.t[row] - t) > 1e-6 * np.diff(self.t).min():
            raise ValueError(
                f"{t:g} is not an output time; the nearest is {float(self.t[row])!r}. "
                "Choose that, or add yours to times."
            )
        return row

    def _moment(self, row: int) -> str:
        return f"$t$ = {self.t[row]:.4g} {style.text(self.model.time_unit or '')}".rstrip()

    def _map(self, ax: Axes, y: np.ndarray, values: np.ndarray, name: str) -> None:
        x = np.linspace(*self.grid.bounds[0], self.grid.cells[0] + 1)
        mesh = ax.pcolormesh(x, y, values, rasterized=True)
        ax.grid(False)
        unit = style.text(self.model.unit or "") if name in self.model.compartments else ""
        label = style.label(name) + (f" ({unit})" if unit else "")
        # An inset keeps the bar as tall as the map, whatever the shape of the rectangle.
        bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.03, 0, 0.04, 1)))
        bar.set_label(label, rotation=90 if unit or len(name) > 2 else 0, labelpad=8)

    def _profiles(self, ax: Axes, fields: dict[str, np.ndarray], rows: list[int]) -> None:
        """One curve for each field and time; the earlier the time, the fainter the curve."""
        for name, look in style.line_styles(fields).items():
            for row, alpha in zip(rows, np.linspace(1, 0.3, len(rows))[::-1], strict=True):
                label = style.label(name) + (f", {self._moment(row)}" if len(rows) > 1 else "")
                ax.plot(self.grid.x, fields[name][row], label=label, alpha=alpha, **look)
        ax.set(xlim=self.grid.bounds[0], ylabel=style.value_label(self.model.unit, fields))
        if len(rows) == 1:
            ax.set_title(self._moment(rows[0]))
        if len(fields) * len(rows) <= 12:
            ax.legend()

    def __repr__(self) -> str:
        cells = " x ".join(map(str, self.grid.cells))
        return f"Fields({checks.listing(self.model.compartments)}; {cells} cells; {span(self.t)})"


def simulate_pde(
    model: Model, initial: Mapping[str, Any], times: Any, grid: Grid, rtol: float = 1e-5
) -> Fields:
    """Solve a model with diffusion on a grid, with zero flux through the boundary.

    Parameters
    ----------
    model : Model
        Its rates may depend on the time ``t`` and the position ``x``, ``y``. A compartment
        with no diffusion stays put.
    initial : dict
        Each compartment's field at ``times[0]``: a number, an array of shape ``grid.cells``,
        or a formula in ``x``, ``y``, the parameters and other compartments. One left out is 0.
    times : array
        The increasing times at which the fields are wanted; the first is the start.
    grid : Grid
        The domain and its cells.
    rtol : float, optional
        The relative error allowed in each step in time. That of the whole run is usually a few
        times larger, and can be a hundred times larger after a long rise from a tiny seed.

    Returns
    -------
    Fields

    Raises
    ------
    ValueError
        If the diffusion is ill-posed, as a negative coefficient is.
    RuntimeError
        If the solution blows up or the solver stalls.

    Notes
    -----
    The three- or five-point stencil is of second order in space, and conserves what the
    reactions conserve. Its error is not controlled: halve the cells' width to measure it.
    Zero flux is the only boundary condition. Where nobody lives, 0/0 counts as 0.

    Steps in time adapt to `rtol`, and restart at every switch in time. A switch on a compartment
    is sure to be seen only if it lasts for 1/2000 of the run. An interval is solved by LSODA.
    A rectangle is solved in cosine modes while no field is tiny anywhere; otherwise the
    transform's rounding error could seed an outbreak, and Chebyshev steps on the stencil are
    used. Those are slow if the reactions are very stiff.

    A field is followed however small it becomes, down to 1e-280. Within a field, the error is
    relative down to a millionth of the present maximum, or to the smallest initial seed if that
    is less. Below that it is absolute, so the far tail of a front can dip just under zero.

    A run of more than three seconds shows a progress bar, in a terminal or a live notebook.

    Examples
    --------
    A cosine decays at the rate ``D * pi**2``, and the total stays as it was:

    >>> heat = Model({"u": 0}, diffusion={"u": 1})
    >>> run = simulate_pde(heat, {"u": "1 + cos(pi*x)"}, [0, 0.1], Grid([(0, 1)], cells=[100]))
    >>> run["u"].shape, round(float(run["u"][-1, 0]), 3)
    ((2, 100), 1.373)
    >>> run.total("u").round(10).tolist()
    [1.0, 1.0]
    """
    engine = system(model, "simulate_pde", space=True)
    times, rtol = checks.times(times), max(checks.tolerance(rtol), 1e-13)
    u = initial_fields(engine, initial, grid, times[0])
    checks.outputs(times, u.size, limits.PDE_VALUES, "use a coarser grid")
    # Solve only along the axes on which something varies. Besides saving work, this keeps
    # rounding error from growing into a pattern where the solution is exactly uniform.
    for axis, name in enumerate("xy"[: len(grid.cells)], 1):
        first = u.take([0], axis)
        if (u == first).all() and not (name in engine.equations.positions and engine.uses(name)):
            u = first
    values = Run(Stencil(engine, grid, u.shape[1:]), u, times, rtol).march()
    values = np.broadcast_to(values, (*values.shape[:2], *grid.cells))
    t = times.reshape(-1, *[1] * len(grid.cells))
    return Fields(model, grid, times, _where=Points(engine, t, values, positions(grid)))

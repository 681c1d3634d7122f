"""Phase portraits of planar models."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import sympy as sp

from episupport import _checks as checks
from episupport._drawing import Axes, style
from episupport._model import Model, System, system
from episupport._solvers.ode.simulate import simulate
from .equilibria.equilibria import spectrum, without
from .equilibria.search import vanishes

_POINTS = 2000  # the fewest that an orbit is drawn with
_ORBIT = "#333333"
_ARROWS: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "scale": 1, "pivot": "middle"}
_ARROWS |= {"color": "#b8b8b8", "width": 0.003, "headwidth": 4}
_FILLS = {"stable": "full", "unstable": "none", "not hyperbolic": "left"}


def phase_portrait(
    model: Model,
    xlim: Sequence[float],
    ylim: Sequence[float],
    starts: Iterable[Mapping[str, float | str]] = (),
    times: Sequence[float] | np.ndarray | None = None,
    ax: Axes | None = None,
    nullclines: bool = True,
) -> Axes:
    """Draw the direction field, nullclines, equilibria and orbits of a planar model.

    Parameters
    ----------
    model : Model
        Autonomous, with two compartments besides any tallies. The first runs across, the second up.
    xlim, ylim : (float, float)
        The window. It may include negative values.
    starts : list of dict, optional
        The initial state of each orbit, in numbers or formulas.
    times : array_like, optional
        The times of the orbits; a start and an end are enough. By default, the time in which the
        flow's median speed would cross the window ten times.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.
    nullclines : bool, optional
        Whether to draw the curves on which each derivative changes sign.

    Returns
    -------
    matplotlib.axes.Axes
        The axes, with a legend.

    Notes
    -----
    A stable equilibrium is a filled circle and an unstable one is empty. One that linearisation
    cannot decide, such as a centre, is half filled. Equilibria come from Newton's method, started
    on a grid over the window: a search, not a proof. An orbit that runs off to infinity is drawn
    until it is far outside the window.

    Examples
    --------
    >>> from matplotlib.figure import Figure
    >>> spring = Model({"x": "y", "y": "-x"})
    >>> ax = phase_portrait(spring, (-2, 2), (-2, 2), [{"x": 1}], [0, 7], Figure().add_subplot())
    >>> ax.get_legend_handles_labels()[1]
    ["$x' = 0$", "$y' = 0$", 'not hyperbolic']
    """
    whole = system(model, "phase_portrait", time=False)
    engine = without(whole, idle := whole.tallies & (len(model.compartments) > 2))
    if len(plane := engine.model.compartments) != 2:
        raise ValueError(
            f"A phase portrait needs two compartments, and this model has {len(model.compartments)}"
            ". Eliminate the others, or plot one compartment of `simulate` against another."
        )
    window = np.array([checks.interval(xlim, "xlim"), checks.interval(ylim, "ylim")])
    starts = [starts] if isinstance(starts, str | Mapping) or not np.iterable(starts) else starts
    initial = [whole.state(start, "starts").values(whole.p)[~idle] for start in starts]

    nodes = _mesh(window, (np.arange(17) + 0.5) / 17)
    flow = engine.rates(0.0, nodes, strict=True)
    speed = np.hypot(*(flow / np.diff(window)))
    moving = np.isfinite(speed) & (speed > 0)
    if not moving.any():
        raise ValueError("The equations are zero or undefined all over this window; move it.")
    span = checks.times([0, 10 / np.median(speed[moving])] if times is None else times)
    dense = span if len(span) >= _POINTS else np.linspace(span[0], span[-1], _POINTS)
    orbits = [_orbit(engine.model, start, dense, window) for start in initial]

    ax = style.axes(ax)
    ax.quiver(*nodes[:, moving], *(flow[:, moving] / speed[moving] / 26), **_ARROWS)
    if nullclines:
        _nullclines(ax, engine, window)
    for orbit in orbits:
        _draw_orbit(ax, orbit, window)
    for kind, found in _equilibria(engine, window).items():
        look: dict[str, Any] = {"markersize": 3, "color": "grey"}
        if kind in _FILLS:
            ax.plot(*found, "o", color="white", markersize=7, zorder=4, clip_on=False)
            look = {"markersize": 7, "color": "black", "fillstyle": _FILLS[kind]}
        ax.plot(*found, "o", label=kind, zorder=5, clip_on=False, **look)
    across, up = map(style.label, plane)
    unit = f" ({style.text(model.unit)})" if model.unit else ""
    ax.set(xlim=tuple(window[0]), ylim=tuple(window[1]), xlabel=across + unit, ylabel=up + unit)
    ax.grid(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="upper right", fontsize="small", framealpha=0.95, edgecolor="#b8b8b8")
    return ax


def _mesh(window: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return the nodes of a square mesh as an array of shape (2, nodes)."""
    return np.reshape(np.meshgrid(*(window[:, :1] + np.diff(window) * shares)), (2, -1))


def _nullclines(ax: Axes, engine: System, window: np.ndarray) -> None:
    count, model, rates = 240, engine.model, partial(engine.rates, 0.0, strict=True)
    nodes = _mesh(window, np.linspace(-0.01, 1.01, count))  # wider, to catch one along an edge
    colours = [style.line_style(name)["color"] for name in model.compartments]
    if len({*colours} - {style.PALETTE[-1]}) < 2:
        colours = list(style.PALETTE[:2])
    for i, rate in enumerate(rates(nodes)):
        if not ((rate > 0).any() and (rate < 0).any()):
            continue
        field = np.ma.masked_invalid(rate.reshape(count, count))
        contour = ax.contour(*nodes.reshape(2, count, count), field, levels=[0])
        curve = np.vstack([np.vstack([[np.nan] * 2, piece]) for piece in contour.allsegs[0]]).T
        contour.remove()
        # A rate also changes sign across a pole, where it is larger than it is nearby.
        curve[:, ~vanishes(rates, curve, 2 * np.diff(window) / count, 0.49)[i]] = np.nan
        name = style.label(model.compartments[i])[:-1] + "' = 0$"
        ax.plot(*curve, ("--", "-.")[i], color=colours[i], linewidth=1.4, label=name)


def _orbit(model: Model, start: np.ndarray, times: np.ndarray, window: np.ndarray) -> np.ndarray:
    names, initial = model.compartments, dict(zip(model.compartments, start, strict=True))
    try:
        run = simulate(model, initial, times)
    except RuntimeError:
        # Leaving for infinity is no failure here. Slow the flow to a halt far outside the window:
        # a factor that both rates share changes the shape of no orbit.
        gaps = (np.array([model.symbols[name] for name in names]) - start) / np.diff(window)[:, 0]
        brake = sp.Min(1, 2 - gaps @ gaps / 100, evaluate=False)
        slowed = Model(dict(zip(names, brake * model.rhs, strict=True)), model.parameters)
        gone = simulate(slowed, initial, times)[brake] < 1
        run = simulate(slowed, initial, np.linspace(times[0], times[gone.argmax() or -1], _POINTS))
    return np.array([run[name] for name in names])


def _draw_orbit(ax: Axes, orbit: np.ndarray, window: np.ndarray) -> None:
    """Draw the curve, a dot at its start, and an arrowhead a little way along the part in view."""
    ax.plot(*orbit, color=_ORBIT, linewidth=1.2, marker="o", markersize=3, markevery=[0])
    scaled = (orbit - window[:, :1]) / np.diff(window)
    inside = (abs(scaled - 0.5) < 0.5).all(axis=0)
    travelled = np.cumsum(np.hypot(*np.diff(scaled)) * (inside[1:] & inside[:-1]))
    if travelled[-1] > 0.02:
        i = int(np.searchsorted(travelled, min(0.25, travelled[-1] / 2)))
        head = {"arrowstyle": "-|>", "color": _ORBIT, "shrinkA": 0, "shrinkB": 0, "linewidth": 0}
        ax.annotate("", tuple(orbit[:, i + 1]), tuple(orbit[:, i]), arrowprops=head, size=13)


def _settle(engine: System, points: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Run Newton's method from every point, shortening a step to where the rates are undefined."""
    share, rates = np.ones(points.shape[1]), partial(engine.rates, 0.0, strict=True)
    for _ in range(80):  # enough for a triple root, where each step gains only a third
        matrix = engine.jacobian(0.0, points) * size.T / size
        matrix = np.where(np.isfinite(matrix).all(axis=1, keepdims=True), matrix, 0)
        scale = np.maximum(abs(matrix).max(axis=1, keepdims=True), 1e-100)
        inverse = np.linalg.pinv(matrix / scale)  # or a steep column would hide the other
        step = np.einsum("kij,jk->ik", inverse, rates(points) / size) / scale[:, 0].T
        trial = points - share * size * step / np.maximum(1, 4 * abs(step).max(axis=0))
        defined = np.isfinite(rates(trial)).all(axis=0)
        points, share = np.where(defined, trial, points), np.where(defined, 1, share / 3)
    return np.where(abs(points) < 1e-12 * size, 0.0, points)  # 0 may be a corner


def _equilibria(engine: System, window: np.ndarray) -> dict[str, np.ndarray]:
    """Return the equilibria in the window, by kind, each kind as an array of shape (2, count)."""
    size, mesh = np.diff(window), _mesh(window, np.linspace(0, 1, 25))
    on_axes = mesh[:, :25] * [[1], [0]], mesh[:, ::25] * [[0], [1]], np.zeros((2, 1))
    with np.errstate(all="ignore"):
        points = _settle(engine, np.hstack([mesh, *on_axes]), size)
    scaled, rates = (points - window[:, :1]) / size, partial(engine.rates, 0.0, strict=True)
    at_rest = vanishes(rates, points, 1e-4 * size, 1e-6).all(axis=0)

    kept: list[int] = []
    kinds: dict[str, list[int]] = {}
    singular = []
    for i in np.flatnonzero(at_rest & (abs(scaled - 0.5) < 0.5 + 1e-9).all(axis=0)).tolist():
        if (abs(scaled[:, kept] - scaled[:, [i]]).max(axis=0) < 1e-6).any():
            continue
        kept.append(i)
        both = engine.jacobian(0.0, points[:, [i]] + size * [0, 1e-3]) * size.T / size
        eigenvalues = spectrum(both[0])
        here, around = np.where(np.isfinite(both).all(axis=0), both, 0)
        margin = max(1e-9 * abs(here).max(), 1e-5 * abs(around - here).max())
        top = eigenvalues[0].real
        kind = "unstable" if top > margin else "stable" if top < -margin else "not hyperbolic"
        kinds.setdefault(kind, []).append(i)
        if abs(eigenvalues).min() <= margin:
            singular.append(i)
    if len(singular) > 10:
        kinds = {kind: [i for i in found if i not in singular] for kind, found in kinds.items()}
        kinds["curve of equilibria"] = singular
    return {kind: points[:, found] for kind, found in kinds.items() if found}

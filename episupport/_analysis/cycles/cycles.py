"""Limit cycles, with their periods and Floquet multipliers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from episupport import _checks as checks, limits
from episupport._analysis import terms
from episupport._analysis.equilibria.equilibria import without
from episupport._model import Model, System, system
from episupport._results import Course, Points
from episupport._solvers import scipy_solvers
from episupport._solvers.ode.simulate import RTOL, Peak, highest
from .orbits import NEUTRAL, Flow, Lap, Neutral, ReturnMap, Watcher, Window, absent

_FOR_EVER = 1e30
_FIRST_WINDOW, _LONGEST_WINDOW = 400, 25_000  # solver steps
_MOST_TURNS = 64  # through a section in one period


class Cycle(Course):
    """A periodic orbit. ``cycle["I"]`` is a compartment, definition or formula at the times ``t``.

    Attributes
    ----------
    period : float
        The least period.
    multipliers : numpy.ndarray
        The Floquet multipliers, one for each compartment: the factors by which one period
        multiplies small disturbances. The trivial 1 comes first and the rest follow by
        decreasing modulus. Each conserved total and each tally adds another 1.
    t : numpy.ndarray
        Times from 0, an arbitrary point of the orbit, to ``period``; closer where it moves fast.
    """

    period: float
    multipliers: np.ndarray
    t: np.ndarray

    def peak(self, name: str) -> Peak:
        """Return the time within the period, and the value, of a curve's highest point.

        Parameters
        ----------
        name : str
            A compartment, a definition or a formula.
        """
        engine, t, y, _ = self._where
        top, last = int(self[name].argmax()), len(t) - 1
        starts = {0, last - 1} if top in (0, last) else {top - 1}  # the two ends are one point
        found = [highest(engine, name, y[:, i], t[i : i + 3], RTOL) for i in starts]
        return max(found, key=lambda peak: peak.value)

    def __repr__(self) -> str:
        shown = checks.listing((f"{m if m.imag else m.real:.6g}" for m in self.multipliers), 6)
        return f"Cycle(period={self.period:.6g}, multipliers=[{shown}])"


def limit_cycle(model: Model, initial: Mapping[str, Any]) -> Cycle:
    """Find the periodic orbit that the solution from ``initial`` tends to.

    The solution is followed until it nearly repeats itself. Shooting then closes the orbit, so
    a cycle that attracts very slowly costs little more than any other.

    Parameters
    ----------
    model : Model
        Its equations must not hold time or position. Diffusion is ignored.
    initial : mapping
        A number or a formula for each compartment; one left out is 0. Values may be negative.

    Returns
    -------
    Cycle
        With ``period``, ``multipliers``, the orbit (``t`` and ``["I"]``) and ``plot()``.

    Raises
    ------
    ValueError
        If the equations hold time or position, or have no value at ``initial``.
    RuntimeError
        If the solution settles to an equilibrium, escapes, lies on a family of closed orbits
        (a centre) or never repeats (chaos). The message says which.

    Notes
    -----
    Only attracting cycles are found. An unstable cycle of a model with two compartments attracts
    once time is reversed: change the sign of both equations, and invert the multiplier.

    The period and the orbit are typically right to eight digits, and the multipliers to six
    decimals; fewer when a multiplier is close to 1. A cycle is refused if a multiplier is within
    1e-6 of the unit circle, if it cannot be told from two cycles that have merged, or if it
    swings by less than about 1e-6 of the compartments' size.
    Linear conserved totals, such as a closed population, keep their initial values. A compartment
    that starts empty and has no inflow stays empty, and its multiplier, which may exceed 1,
    says whether it could invade. A tally, such as the deaths so far, on which no rate depends, need
    not repeat: it counts on from its initial value over the period.

    Examples
    --------
    >>> import episupport as es
    >>> van_der_pol = es.Model({"u": "v", "v": "(1 - u**2)*v - u"})
    >>> cycle = es.limit_cycle(van_der_pol, {"u": 0.1})
    >>> round(cycle.period, 6), round(float(cycle["u"].max()), 3)
    (6.663287, 2.009)
    >>> cycle.multipliers.round(6).tolist()
    [1.0, 0.00086]
    """
    whole = system(model, "limit_cycle", time=False)
    most = limits.CYCLE_COMPARTMENTS
    remedy = f"Keep at most {most} compartments, or use simulate to watch a larger model settle."
    checks.limit("limit_cycle", len(model.compartments), most, "compartments", remedy)
    start = whole.state(initial).values(whole.p)
    if not np.isfinite(whole.rates(0.0, start)).all():
        raise ValueError(
            "The equations have no value at the initial state (a division by zero, or the root or "
            "logarithm of a negative number). Start somewhere else."
        )
    # A term whose coefficient is 0 depends on nothing.
    rates = model.rhs.xreplace({symbol: v for symbol, v in model.values.items() if v == 0})
    equations = dict(zip(model.compartments, rates, strict=True))
    core = whole if rates == model.rhs else whole.changed(equations=equations, flows=())
    core = without(core, core.tallies)
    kept = np.isin(model.compartments, core.model.compartments)
    with np.errstate(all="ignore"), scipy_solvers.TURN:
        lap = _search(core, start[kept])
        states = _with_tallies(whole, lap, start, kept)
    others = np.append(np.asarray(lap.multipliers), np.ones(len(start)))[: len(start) - 1]
    multipliers = np.array([1.0, *sorted(others, key=lambda m: (-abs(m), -np.imag(m)))])
    multipliers = multipliers if multipliers.imag.any() else multipliers.real
    t, first = np.unique(lap.t, return_index=True)
    return Cycle(float(t[-1]), multipliers, t, _where=Points(whole, t, states[:, first]))


def _search(system: System, start: np.ndarray) -> Lap:
    """Watch the orbit in ever longer windows; return its cycle, whose multipliers lack the 1s."""
    watcher = Watcher(system, start)
    # A total may be conserved only while some compartments are empty.
    sums, empty = terms.of(system), watcher.flow.held
    laws = terms.conserved(sums.only(np.isin(sums.index, np.flatnonzero(empty)).sum(axis=1) == 0))
    laws = laws[laws[:, ~empty].any(axis=1)]
    # At rest the solver's steps grow until rounding ruins them, so a window is bounded in time.
    steps, horizon, first_extent = _FIRST_WINDOW, 100 * watcher.moment, 0.0
    while True:
        window = watcher.watch(steps, horizon)
        _refuse_rest(window.last(1 / 4), patient=horizon < _FOR_EVER)
        horizon = min(10 * window.t[-1], _FOR_EVER)
        steps = min(2 * max(len(window.t), _FIRST_WINDOW), _LONGEST_WINDOW)
        late = window.last(2 / 3)
        for section, point, period in _sections(late, laws, laws @ start):
            first_extent = first_extent or late.extent
            try:
                found = _close(section, point, period, empty)
            except Neutral:
                if window.extent < 0.05 * first_extent:
                    raise _settles(window) from None
                raise RuntimeError(
                    "No limit cycle: the orbit closes, but a second multiplier has modulus within "
                    f"about {NEUTRAL:g} of 1. It is one of a family of closed orbits, as round a "
                    "centre, or the parameters are too close to a bifurcation. simulate() will "
                    "draw it."
                ) from None
            if found is None:
                continue
            if found.multipliers is not None:
                if found.obeys_the_equations(negligible=1e-8 * window.peak):
                    return found
                raise RuntimeError(
                    "No limit cycle: the closed orbit that was found does not obey the equations. "
                    "Look at the solution with simulate()."
                )
            # No cycle yet, but many laps have been leapt over: watch on from there.
            watcher.u = np.where(section.flow.held, watcher.u, found.u[-1])
            steps = max(int(5 * np.sum(window.t > window.t[-1] - period)), _FIRST_WINDOW)
            break


def _refuse_rest(window: Window, patient: bool) -> None:
    """Raise if the orbit has stopped moving. If ``patient``, a brief look never says so."""
    flow, u, moving = window.flow, window.u, ~window.idle(1e-12)
    motion = (np.ptp(u, axis=0) / window.size)[moving].max(initial=0.0)
    if motion > 1e-7:
        return
    jacobian = np.nan_to_num(flow.jacobians(u[-1:])[0][np.ix_(moving, moving)])
    growth = np.linalg.eigvals(jacobian)
    fastest = np.abs(growth).max(initial=0.0)
    if patient and moving.any() and np.ptp(window.t) * fastest < 1e-2:
        return
    # Steady creep, faster than rounding could cause, is slow motion and not rest.
    speeds = np.apply_along_axis(flow.rates, 1, u[-200:])[:, moving]
    steady = ((speeds / speeds[0] > 0.5) & (speeds / speeds[0] < np.inf)).all(axis=0)
    if (steady & (np.abs(speeds[-1]) > 1e-13 * (np.abs(jacobian) @ window.size[moving]))).any():
        return
    if growth.real.max(initial=0.0) <= 1e-7 * fastest:
        raise _settles(window)
    if motion < 1e-8:
        unstable = f"No limit cycle: the orbit rests at an unstable equilibrium, {window.where}."
        raise RuntimeError(f"{unstable} Start a little way from it.")


def _sections(
    window: Window, laws: np.ndarray, levels: np.ndarray
) -> Iterator[tuple[ReturnMap, np.ndarray, float]]:
    """Yield a return map, a point on it and a period for each near repeat of the orbit."""
    flow, t, u = window.flow, window.t, window.u
    ignored = window.idle(1e-6 * (np.abs(flow.state(u)) / window.peak).max())
    extent = np.where(ignored, 0.0, np.ptp(u, axis=0) / window.size)
    middle = (u.max(axis=0) + u.min(axis=0)) / 2
    rises = (u[:-1] < middle) & (u[1:] >= middle)
    swing = np.where(rises.sum(axis=0) >= 2, extent, 0.0)
    if len(u) < 10 or swing.max() < 1e-8:
        return
    # A section through a driving compartment keeps the driven ones' multipliers exact.
    early, late = (np.ptp(half, axis=0) for half in np.array_split(u, 2))
    fit = (swing > 1e-3 * swing.max()) & (late > 0.9 * early)
    equations = flow.system.equations
    links = np.array([[rate.has(s) for s in equations.state] for rate in equations.rhs])
    drivers = np.isfinite(shortest_path(links)).sum(axis=1)
    axis = int(np.lexsort((-swing, drivers * fit, ~fit))[0])
    scale = window.size * np.maximum(extent, min(swing.max(), 1.0))
    before = np.flatnonzero(rises[:, axis])
    part = (middle[axis] - u[before, axis]) / (u[before + 1, axis] - u[before, axis])
    times = t[before] + part * (t[before + 1] - t[before])
    points = u[before] + part[:, None] * (u[before + 1] - u[before])
    for turns in _repeats(np.abs((points[-2::-1] - points[-1]) / scale)[:, ~ignored].max(axis=1)):
        # A compartment that is dying out is tried at zero; its multiplier must then confirm it.
        held = absent(flow.system, ignored)
        face = Flow(flow.system, flow.logs & ~held, held, flow.work)
        point = np.where(held, 0.0, points[-1])
        pinned = held | (np.arange(len(held)) == axis)  # the last that a total should fix
        kept, _ = terms.reduce(laws * np.where(pinned, 1e-8, 1.0), np.abs(face.state(point)))
        given = ~np.isin(range(len(held)), kept)
        free = ~(pinned | given)
        section = ReturnMap(face, axis, turns, window.size, scale, laws, levels, given, free)
        yield section, point, times[-1] - times[-1 - turns]


def _close(section: ReturnMap, point: np.ndarray, period: float, empty: np.ndarray) -> Lap | None:
    """Follow a return map, if possible to a cycle over its least period with all its multipliers.

    None if that makes no headway, or if a compartment that was not ``empty`` at first, but has been
    set to zero, would invade.
    """
    found = section.follow(point, period)
    if found is None or found.multipliers is None:
        return found
    crossings, period, multipliers = found.crossings, found.t[-1], found.multipliers
    for k in (k for k in range(1, section.turns) if section.turns % k == 0):
        if np.abs((crossings[k - 1] - crossings[-1]) / section.scale).max() < 1e-3:
            shorter = replace(section, turns=k).follow(crossings[-1], period * k / section.turns)
            if shorter is not None and shorter.multipliers is not None:
                found, multipliers = shorter, shorter.multipliers
                break
    invasion, dying = found.invasion(), ~empty[section.flow.held]
    if np.abs(np.linalg.eigvals(invasion[np.ix_(dying, dying)])).max(initial=0.0) >= 1:
        return None
    return replace(found, multipliers=np.append(multipliers, np.linalg.eigvals(invasion)))


def _repeats(gaps: np.ndarray) -> list[int]:
    """The numbers of turns worth trying, given how far the last crossing is from each before it."""
    turns, best = [], 0.2
    for k, gap in enumerate(gaps[:_MOST_TURNS], start=1):
        if gap < best / 2:
            turns.append(k)
            best = gap
    doubled = [2 * k for k in turns[:1] if 2 * k <= len(gaps)]
    return sorted({*turns[:2], *turns[-1:], *doubled})


def _settles(window: Window) -> RuntimeError:
    return RuntimeError(
        f"No limit cycle: the orbit settles to an equilibrium near {window.where}. "
        "Try another start or other parameters; bifurcations() finds Hopf points."
    )


def _with_tallies(whole: System, lap: Lap, start: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Every compartment along a lap, one a row."""
    x, first = np.repeat(start[:, None], len(lap.t), axis=1), start.copy()
    x[kept] = lap.flow.state(lap.u).T
    for law in terms.conserved(terms.of(whole)):
        if np.count_nonzero(own := law * ~kept) == 1:  # the others fix this tally's value
            first += (own != 0) * (law @ (start - x[:, 0])) / own.sum()
    for _ in np.flatnonzero(~kept):  # one tally may count another
        x[~kept] = (first + lap.integral(whole.rates(0.0, x).T)).T[~kept]
    return x

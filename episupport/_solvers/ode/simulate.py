"""Solve a model's differential equations, once or for many values, and find a curve's peak."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from episupport import _checks as checks, limits
from episupport._drawing import Axes, style
from episupport._model import Model, System, switches, system
from episupport._results import Course, Points, Result, span
from .integrator import Divergent, integrate

_EVEN_SAMPLES = 2001  # for a formula that varies with time in a way that the rates do not
_ZOOMS, _ZOOM_SAMPLES = 2, 100_000  # shared among the crests
RTOL = 1e-10
_STACK = 25_000  # members times compartments squared in one system: more would leave the cache
_FEWEST = 8  # a smaller stack is slower than single runs


class Peak(NamedTuple):
    """The highest point of a curve.

    Attributes
    ----------
    time, value : float
        In a sweep, each is an array with one entry for each member.
    """

    time: Any
    value: Any

    def __repr__(self) -> str:
        time, value = (v if np.ndim(v) else f"{v:.6g}" for v in self)
        return f"Peak(time={time}, value={value})"


def highest(
    system: System, formula: Any, start: np.ndarray, times: np.ndarray, rtol: float
) -> Peak:
    """Scan the solver's own steps, then look closer at every crest that could be the highest."""
    first, timing = times[0], switches.timing(system.equations, [system.expression(formula)])
    marks = switches.landmarks(timing, system.p, first, times[-1])
    even = np.linspace(first, times[-1], max(_EVEN_SAMPLES, int(np.ptp(times) / marks.max_step)))
    edges = np.concatenate([[first], marks.times, times[-1:]])
    between = np.linspace(edges[:-1], edges[1:], 9).ravel()  # the formula's own switches
    moments: list[float] = []
    integrate(system, start[None], times, rtol, moments)
    t = np.unique(np.concatenate([times, even, between, np.clip(moments, first, times[-1])]))
    t = t[np.diff(t, prepend=-np.inf) > 1e-13 * np.abs(t)]
    for _ in range(1 + _ZOOMS):
        states = integrate(system, start[None], t, rtol)[:, 0]
        values = system.evaluate(formula, t, states.T)
        peak = Peak(float(t[values.argmax()]), float(values.max()))
        crests = _crests(t, values, rtol)
        around = t[np.maximum(crests - 1, 0)], t[np.minimum(crests + 1, len(t) - 1)]
        t = np.union1d(first, np.linspace(*around, min(_ZOOM_SAMPLES // len(crests) + 9, 201)))
    return peak


def _crests(t: np.ndarray, values: np.ndarray, rtol: float) -> np.ndarray:
    """The highest sample, and any other beside which the curve could rise higher still."""
    gaps, slopes = np.diff(t), np.diff(values) / np.diff(t)
    rise, fall = slopes[:-1], -slopes[1:]
    # A crest lies under the straight lines through the samples on either side of it.
    bound = values[1:-1] + np.maximum(rise * gaps[1:], fall * gaps[:-1])
    rival = (rise >= 0) & (fall >= 0) & (bound > values.max() + rtol * abs(values.max()))
    return np.union1d(1 + np.flatnonzero(rival), values.argmax())


class Solution(Course):
    """The result of `simulate`.

    ``run["I"]`` is a compartment, a definition or a formula such as ``"I/N"``, at each time.

    Attributes
    ----------
    model : Model
        The model that was solved.
    t : numpy.ndarray
        The output times.
    """

    model: Model
    t: np.ndarray
    _rtol: float

    @property
    def final(self) -> dict[str, float]:
        """The state at the last time, which can start another run."""
        return dict(zip(self.model.compartments, self._where.y[:, -1].tolist(), strict=True))

    def peak(self, name: str) -> Peak:
        """Return the time and the value of a curve's highest point.

        The model is solved again and searched at every step of the solver, so the peak need not
        fall on an output time, and may be brief beside the run.

        Parameters
        ----------
        name : str
            A compartment, a definition or a formula.
        """
        return highest(self._where.system, name, self._where.y[:, 0], self.t, self._rtol)

    def __repr__(self) -> str:
        return f"Solution({checks.listing(self.model.compartments)}; {span(self.t)})"


def simulate(model: Model, initial: Mapping[Any, Any], times: Any, rtol: float = RTOL) -> Solution:
    """Solve a model's equations, without diffusion.

    Positive compartments are followed in logarithms, so each keeps about six correct digits
    however small it gets, and solver error cannot make it negative. A compartment that the
    equations do drive below zero is shown so, to an accuracy relative to its earlier size; one
    fed by a small difference of large terms is only as accurate as that difference. The
    solver restarts at every switch and pulse in time. Each step is searched for a comparison of
    compartments that holds only briefly; one that flips back and forth without end is refused.
    Where a rate is zero over zero, as ``S*I/N`` is in an empty patch, it counts as zero.

    Parameters
    ----------
    model : Model
        The equations and the parameter values.
    initial : dict
        The state at ``times[0]``, in numbers or formulas such as ``{"S": "N - I", "I": 10}``.
        A compartment left out is 0.
    times : array
        The increasing times at which to report the state. They do not set the solver's steps.
    rtol : float, optional
        The relative error allowed in each step. Over a long run errors grow to about a hundred
        times this. Rounding keeps it above about 1e-13.

    Returns
    -------
    Solution

    Raises
    ------
    RuntimeError
        If the solution blows up or cannot be continued. The message says when.

    Examples
    --------
    >>> sir = Model({"S": "-beta*S*I", "I": "beta*S*I - gamma*I"}, {"beta": 0.3, "gamma": 0.1})
    >>> peak = simulate(sir, {"S": 1, "I": 1e-9}, [0, 400]).peak("I")
    >>> round(peak.time, 2), round(peak.value, 6)
    (107.47, 0.300463)
    """
    engine = system(model, "simulate")
    times, rtol = checks.times(times), checks.tolerance(rtol)
    checks.outputs(times, len(model.compartments), limits.ODE_VALUES, "use fewer compartments")
    start = engine.state(initial).values(engine.p, times[0])
    states = integrate(engine, start[None], times, rtol)
    return Solution(model, times, rtol, _where=Points(engine, times, states[:, 0].T))


class Sweep(Result):
    """The result of `sweep`. ``runs["I"]`` has one row for each member, one column for each time.

    Attributes
    ----------
    model : Model
        The model that was solved.
    t : numpy.ndarray
        The output times.
    values : mapping
        The array of each name that was varied.
    """

    model: Model
    t: np.ndarray
    values: Mapping[str, np.ndarray]
    _rtol: float
    _row_name = "member"

    def peak(self, name: str) -> Peak:
        """Return the time and the value of each member's highest point, as `Solution.peak` does.

        Parameters
        ----------
        name : str
            A compartment, a definition or a formula.
        """
        engine, starts = self._where.system, enumerate(self._where.y[:, :, 0].T)
        peaks = [highest(_members(engine, (i, 0)), name, y, self.t, self._rtol) for i, y in starts]
        return Peak(*np.transpose(peaks))

    def plot(self, ax: Axes | None = None, show: str | None = None) -> Axes:
        """Draw one curve for each member, coloured by the first name varied; return the axes.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        show : str, optional
            A compartment, a definition or a formula; by default the last infected compartment, or
            else the first compartment.
        """
        from matplotlib.collections import LineCollection

        curves = self._shown(show, (*self.model.infected[::-1], *self.model.compartments)[:1])
        if len(curves) > 1:
            raise ValueError("A sweep shows one curve for each member: plot one name at a time.")
        ((show, rows),), (name, values) = curves.items(), next(iter(self.values.items()))
        lines = LineCollection([np.column_stack([self.t, row]) for row in rows], array=values)
        ax = style.axes(ax)
        ax.add_collection(lines)
        ax.autoscale()
        ax.figure.colorbar(lines, ax=ax, label=style.label(name))
        ax.set_xlabel(style.time_label(self.model.time_unit))
        unit = f" ({style.value_label(self.model.unit)})" if show.isidentifier() else ""
        ax.set_ylabel(style.label(show) + unit)
        return ax

    def __repr__(self) -> str:
        members = self._where.y.shape[1]
        return f"Sweep({members} members over {checks.listing(self.values)}; {span(self.t)})"


def sweep(
    model: Model,
    initial: Mapping[Any, Any],
    times: Any,
    values: Mapping[Any, Any],
    rtol: float = RTOL,
) -> Sweep:
    """Solve a model for each of many parameter values, far faster than a loop would.

    Each member equals its own `simulate`, to the tolerance.

    Parameters
    ----------
    model, initial, times, rtol
        As for `simulate`. A formula in `initial` is worked out for each member.
    values : dict
        A list of values for each parameter to vary; a compartment's name varies its initial
        value. Several lists are paired member by member: for every combination, flatten the
        arrays of ``numpy.meshgrid``.

    Returns
    -------
    Sweep

    Examples
    --------
    >>> decay = Model({"I": "-gamma*I"}, {"gamma": 0.1})
    >>> sweep(decay, {"I": 1}, [0, 10], {"gamma": [0.1, 0.2]})["I"].round(4).tolist()
    [[1.0, 0.3679], [1.0, 0.1353]]
    """
    engine = system(model, "sweep")
    lists = {
        name: checks.array(column, f"The values of {name}")
        for name, column in checks.mapping(values, "values").items()
    }
    if len({len(column) for column in lists.values()}) != 1:
        lengths = checks.listing(f"{len(column)} for {name}" for name, column in lists.items())
        raise ValueError(
            f"sweep pairs one or more lists member by member, so they need one length "
            f"(got {lengths}). For every combination, flatten the arrays of numpy.meshgrid."
        )
    members = len(next(iter(lists.values())))
    times, rtol = checks.times(times), checks.tolerance(rtol)
    checks.outputs(times, members * len(model.compartments), limits.ODE_VALUES, "use fewer members")
    for name in lists:
        checks.known(name, (*model.compartments, *model.parameters), "parameter or compartment")
    engine = engine.at(lists.get(name, value) for name, value in model.parameters.items())
    varied = {name: 0 for name in model.compartments if name in lists}
    state = engine.state(checks.mapping(initial, "initial") | varied)
    numbers = [lists.get(n, v) for n, v in zip(model.compartments, state.numbers, strict=True)]
    starts = np.empty((members, len(numbers)))
    starts[:] = state.values(engine.p, times[0], numbers).T

    states = np.empty(0)
    pending = list(_stacks(engine, lists, members))[::-1]
    while pending:
        rows = pending.pop()
        if 1 < len(rows) < _FEWEST:
            pending += np.array_split(rows, len(rows))[::-1]
            continue
        try:
            stack = _members(engine, rows if len(rows) > 1 else rows[0])
            result = integrate(stack, starts[rows], times, rtol)
        except Divergent:
            pending += np.array_split(rows, _FEWEST)[::-1]
            continue
        except RuntimeError as error:
            named = ", ".join(f"{name} = {column[rows[0]]:g}" for name, column in lists.items())
            raise RuntimeError(f"Member {rows[0]} of the sweep ({named}): {error}") from None
        if not states.size:  # the result is large: make room for it only if it comes in parts
            states = result if len(rows) == members else np.empty((len(times), *starts.shape))
        if states is not result:
            states[:, rows] = result
    for column in lists.values():
        column.flags.writeable = False
    where = Points(_members(engine, np.s_[:, None]), times, states.T)  # a row for each member
    return Sweep(model, times, MappingProxyType(lists), rtol, _where=where)


def _members(engine: System, rows: Any) -> System:
    """The system of some members, or of one, whose parameters are then plain floats."""
    chosen = (value[rows] if np.ndim(value) else value for value in engine.p)
    return engine.at(value if np.ndim(value) else float(value) for value in chosen)


def _stacks(engine: System, lists: dict[str, np.ndarray], members: int) -> Iterator[np.ndarray]:
    """Group the members that share their switching times, in stacks of a useful size."""
    timing, n = engine.timing, len(engine.model.compartments)
    moving = [column.tolist() for name, column in lists.items() if name in timing.parameters]
    groups: dict[tuple[float, ...], list[int]] = {} if moving else {(): list(range(members))}
    for i, key in enumerate(zip(*moving, strict=True)):
        groups.setdefault(key, []).append(i)
    # Each member meets a switch on a compartment at its own time, which would slow all the others.
    size = 1 if timing.state_switch else max(_STACK // n**2, 1)
    for rows in groups.values():
        yield from np.array_split(np.array(rows), -(-len(rows) // size))

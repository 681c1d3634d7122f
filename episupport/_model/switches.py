"""Find the moments that a solver must not step over.

A solver sees the equations only where it evaluates them, so it can miss a pulse entirely. Every
part of the equations that depends on time and parameters alone is therefore searched for its
landmarks: where a comparison or a `floor` changes, and where the argument of a function passes
zero or turns. The last two put a landmark at the centre of a smooth pulse, however narrow.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import sympy as sp
from sympy.functions.elementary.trigonometric import TrigonometricFunction

from episupport import _checks as checks, limits
from . import algebra
from .equations import Equations

_SAMPLES = 1001
_STATE_STEPS = 2000  # a switch on a compartment has no known time: bound the step instead


class Landmarks(NamedTuple):
    """The times strictly inside a run at which to restart, and the longest safe step."""

    times: np.ndarray
    max_step: float


class Signal(NamedTuple):
    """A function of time and parameters, and what the equations do with it.

    It is an "edge" if they switch or have a corner where it passes zero, a "stair" if they jump
    where it changes, an "angle" of a trigonometric function, or another function's "argument".
    """

    expression: sp.Expr
    kind: Literal["edge", "stair", "angle", "argument"]
    sharpened: bool  # an angle whose sine goes into another function or a power
    function: Callable[..., np.ndarray]  # of the parameters and the times
    slope: Callable[..., np.ndarray]


class Timing(NamedTuple):
    """What a model's equations do with time."""

    signals: tuple[Signal, ...]  # inner ones first
    parameters: frozenset[str]  # those that can move a landmark
    state_switch: bool  # some comparison holds a compartment


def timing(equations: Equations, expressions: Sequence[sp.Expr] = ()) -> Timing:
    """Find the signals of the rates, or of other expressions, for any parameter values."""
    t, state = equations.symbols["t"], set(equations.state)
    timed = t in (every := algebra.nodes(expressions or equations.rhs))
    parts = [(*part, node) for node in every if timed for part in _parts(node)]
    inside = set(algebra.nodes([part for part, kind, _ in parts if kind != "stair"]))
    found = {
        (part, kind, kind == "angle" and node in inside): None
        for part, kind, node in parts
        if t in part.free_symbols and not part.free_symbols & {*state, *equations.axes}
    }

    def of_time(part: sp.Expr) -> Callable[..., np.ndarray]:
        compiled, nobody = equations.compile([part]), [0.0] * len(state)
        return lambda p, t: np.broadcast_to(compiled(t, nobody, np.asarray(p, float))[0], t.shape)

    slope = {part: algebra.gradients([part], [t])[0].get(t, 0) for part, *_ in found}
    return Timing(
        tuple(Signal(e, kind, sharp, of_time(e), of_time(slope[e])) for e, kind, sharp in found),
        frozenset(s.name for part, *_ in found for s in part.free_symbols) - {"t"},
        any(node.is_Relational and node.free_symbols & state for node in every),
    )


def _parts(node: Any) -> list[tuple[sp.Expr, Any]]:
    """The expressions that one operation makes signals of, each with its kind."""
    if node.is_Relational or isinstance(node, sp.Min | sp.Max):
        return [(a - b, "edge") for a, b in combinations(node.args, 2)]
    if isinstance(node, sp.floor):
        return [(node.args[0], "argument"), (node, "stair")]
    if isinstance(node, sp.Abs | TrigonometricFunction):
        return [(node.args[0], "edge" if isinstance(node, sp.Abs) else "angle")]
    if node.is_Pow or (isinstance(node, sp.Function) and len(node.args) == 1):
        return [(arg, "argument") for arg in node.args if isinstance(arg, sp.Expr)]
    return []


def landmarks(timing: Timing, p: Sequence[float], start: float, end: float) -> Landmarks:
    """Return the landmarks between two times, for the parameter values `p`."""
    step = (end - start) / _STATE_STEPS if timing.state_switch else np.inf
    times = np.empty(0)
    if not timing.signals:
        return Landmarks(times, step)
    grid, gap = np.linspace(start, end, _SAMPLES), 4 * margin(start, end)
    for signal in timing.signals:
        f = partial(signal.function, p)
        with np.errstate(all="ignore"):
            if signal.kind == "stair":
                new = _stairs(f, grid, gap)
                grid = np.union1d(grid, np.maximum(np.nextafter(new, -np.inf), start))
            elif signal.kind == "angle":
                turned = _travel(f, grid, gap)
                check_count(turned.sum() / (np.pi / 2))
                step = min(step, (np.diff(grid) / turned).min() * np.pi / 4)
                grid = _refine(grid, turned / (np.pi / 8))
                sharp = signal.sharpened
                new = _changes(lambda t, f=f: np.sign(np.sin(2 * f(t))), grid) if sharp else times
            else:
                turns = _changes(lambda t, slope=signal.slope: np.sign(slope(p, t)), grid)
                zeros = _changes(lambda t, f=f: np.sign(f(t)), np.union1d(grid, turns))
                new = np.union1d(turns, zeros)
        # What an inner signal has placed exactly is not moved by an outer one's estimate of it.
        new = new[np.searchsorted(times, new - gap) == np.searchsorted(times, new + gap)]
        times = np.union1d(times, new)
        grid = np.union1d(grid, times)
        check_count(times.size)
    times = times[(times > start + gap) & (times < end - gap)]
    step = max(step, (end - start) / (8 * limits.SWITCHES))
    return Landmarks(times[np.diff(times, prepend=-np.inf) > gap], step)


def margin(start: float, end: float) -> float:
    """Return how far inside a piece to hold the time, so that rounding cannot cross its ends."""
    return 1e-15 * max(abs(start), abs(end))


def check_count(count: float) -> None:
    """Refuse a run with more switches than the limit."""
    remedy = "Shorten it, or replace a fast oscillation by its mean."
    checks.limit("A run", count, limits.SWITCHES, "switches or swings of the rates", remedy)


def _travel(f: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, gap: float) -> np.ndarray:
    """How far a function moves over each interval, leaving out the jumps already found."""
    return np.nan_to_num(np.abs(np.diff(f(grid))), posinf=0.0) * (np.diff(grid) > gap)


def _refine(grid: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    """Cut each interval of the grid into at least so many pieces."""
    count = np.concatenate([[0], np.cumsum(np.maximum(np.ceil(pieces), 1))])
    return np.interp(np.arange(count[-1] + 1), count, grid)


def _stairs(f: Callable[[np.ndarray], np.ndarray], grid: np.ndarray, gap: float) -> np.ndarray:
    """Locate every step of a function whose values are whole numbers."""
    for _ in range(20):
        steps = _travel(f, grid, gap)
        check_count(steps.sum())
        if steps.max() <= 1:
            break
        grid = _refine(grid, np.where(steps > 1, 2 * steps, 1))
    return _changes(f, grid)


def _changes(level: Callable[..., np.ndarray], grid: np.ndarray) -> np.ndarray:
    """Bisect every change of level at once, down to neighbouring floats."""
    levels = np.nan_to_num(level(grid))
    (i,) = np.nonzero(levels[1:] != levels[:-1])
    low, high = grid[i], grid[i + 1]
    for _ in range(60 if i.size else 0):
        middle = (low + high) / 2
        same = np.nan_to_num(level(middle)) == levels[i]
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high

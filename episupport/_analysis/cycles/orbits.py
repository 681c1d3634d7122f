"""Following an orbit in coordinates that suit it: a window of steps, or a lap, at a time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import count, islice
from typing import Any

import numpy as np
import sympy as sp
from scipy.optimize import brentq

from episupport import _checks as checks, limits
from episupport._model import NUDGE, System
from episupport._model.algebra import guarded
from episupport._solvers.ode.coordinates import HELD, LOG, PLAIN, Coordinates
from episupport._solvers.scipy_solvers import Failure, InitialValueProblem

# A trial step can overshoot wildly. Finite nonsense makes the solver reject it; NaN may not.
_LARGEST_EXPONENT, _NONSENSE = 200.0, 1e120
_WATCH_RTOL, _RTOL = 1e-9, 1e-12  # of a window, and of a lap
_FILLING_STEPS = 20  # in which empty compartments fill, so that they can have logarithms
_RESTART_COST = 100  # steps
#: A multiplier this close to the unit circle cannot be told from one on it.
NEUTRAL = 1e-6
#: The longest leap along the iterates, as a fraction of the orbit's extent.
_LEAP = 0.25
# The three-stage Radau IIA method, of order five.
_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
_RADAU = (_NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(np.vander(_NODES, increasing=True))
_BATCH = 1_000_000  # entries of Jacobians held at once


class Flow:
    """The equations in coordinates u: log(x) where ``logs``, 0 where ``held``, otherwise x."""

    def __init__(self, system: System, logs: np.ndarray, held: np.ndarray, work: count) -> None:
        self.system, self.logs, self.held = system, logs, held
        self.work = work  # counts the solver steps of all the flows of one search
        coordinates = Coordinates(system, np.select([held, logs], [HELD, LOG], PLAIN)[None])
        self._field, self.jacobians = coordinates.field(), coordinates.jacobians

    def state(self, u: np.ndarray) -> np.ndarray:
        """The compartments at coordinates ``u`` (one point, or one a row)."""
        return np.where(self.logs, np.exp(np.minimum(u, _LARGEST_EXPONENT)), u)

    def rates(self, u: np.ndarray, s: float = 0.0) -> np.ndarray:
        """The velocity at ``u``, which is the same at any time ``s``."""
        try:
            return self._field(np.ascontiguousarray(u, float), s).copy()
        except Failure:
            return np.full(len(u), _NONSENSE)

    def pace(self, u: np.ndarray) -> float:
        """The largest modulus of an eigenvalue at ``u``; 0 if there is no derivative."""
        (jacobian,) = self.jacobians(u[None])
        sound = (np.abs(jacobian) < _NONSENSE).all()
        return float(np.abs(np.linalg.eigvals(jacobian)).max()) if sound else 0.0

    def steps(
        self, u: np.ndarray, size: np.ndarray, rtol: float, end: float, max_step: float = np.inf
    ) -> Iterator[Any]:
        """Yield the solver after each step from time 0. Stop at ``end``, or if it gets stuck.

        ``size`` is each coordinate's typical magnitude, for the absolute tolerance.
        """
        relative = np.where(self.logs, 1e-13, rtol)
        problem = InitialValueProblem(self.rates, u[None], relative, rtol * size, size, max_step)
        # Near an equilibrium the solver's own first step is far too long.
        pace = max(self.pace(u), np.abs(self.rates(u) / size).max())
        for solver in problem.steps(end, min(1e-7 / pace, max_step, end) if pace else None):
            if not math.isfinite(solver.y.sum()):
                return
            if next(self.work) >= limits.CYCLE_STEPS:
                raise RuntimeError(
                    f"No limit cycle: the orbit does not repeat within {limits.CYCLE_STEPS:,} "
                    "solver steps. It may be chaotic or quasi-periodic, drifting (as an angle "
                    "does), or stuck on a switch. Look at it with simulate(); if it does repeat in "
                    "the end, start from the last state of that run."
                )
            yield solver
            if solver.step_size <= 2e-15 * solver.t:
                return


@dataclass(frozen=True, eq=False)
class Window:
    """A stretch of an orbit: the coordinates ``u`` at the times ``t``, one a row.

    ``size`` is each coordinate's present magnitude, and ``peak`` each compartment's largest so far.
    """

    flow: Flow
    t: np.ndarray
    u: np.ndarray
    size: np.ndarray
    peak: np.ndarray

    def last(self, share: float) -> "Window":
        """The latest share of the steps."""
        count = int(share * len(self.t)) + 1
        return replace(self, t=self.t[-count:], u=self.u[-count:])

    @property
    def extent(self) -> float:
        """The widest swing of a compartment, over its peak."""
        return np.ptp(self.flow.state(self.u) / self.peak, axis=0).max()

    @property
    def where(self) -> str:
        """The last state, for a message."""
        x, names = self.flow.state(self.u[-1]), self.flow.system.model.compartments
        x = np.where(np.abs(x) < 1e-9 * self.peak, 0.0, x)
        return checks.listing((f"{n} = {v:.4g}" for n, v in zip(names, x, strict=True)), 8)

    def idle(self, below: float) -> np.ndarray:
        """Which compartments are held at zero, or stay ``below`` a share of their peak and fall."""
        height, half = np.where(self.flow.logs, self.u, np.abs(self.u)), len(self.u) // 2
        falling = height[half:].max(axis=0) < height[: max(half, 1)].max(axis=0)
        tiny = np.abs(self.flow.state(self.u)).max(axis=0) < below * self.peak
        return (tiny & (falling | ~self.flow.logs)) | self.flow.held


class Watcher:
    """Follows an orbit from ``start``; ``u`` is where it has got to."""

    def __init__(self, system: System, start: np.ndarray) -> None:
        self.u = start
        self.flow = Flow(system, np.zeros(len(start), bool), absent(system, start == 0), count())
        #: The time in which the orbit starts to move.
        self.moment = 1 / ((pace := self.flow.pace(start)) or 1.0)
        # A value that its own inflow dwarfs at once says nothing of the compartment's size.
        least = 1e-6 * np.abs(system.rates(0.0, start)) / (pace or np.inf)
        sizes = np.maximum(least, np.abs(start))
        seeds = sizes[sizes != 0] if sizes.any() else np.ones(1)
        self._peak = self._magnitude = np.where(sizes != 0, sizes, seeds.min())
        self._far = 1e15 * max(seeds.max(), 1.0)
        self._signed = start < 0
        self._take_logarithms(unless=np.abs(start) < least)
        self._advance(_FILLING_STEPS, 100 * self.moment)

    def watch(self, steps: int, horizon: float) -> Window:
        """Go on for so many solver steps, or for the time ``horizon`` if that is sooner."""
        self._take_logarithms()
        while True:
            list(islice(self.flow.work, _RESTART_COST))  # counted as work
            window = self._advance(steps, horizon)
            if len(window.t) > steps or window.t[-1] >= horizon:
                return window
            self._take_logarithms()  # the solver is stuck, perhaps only as a logarithm meets zero
            if not (window.flow.logs & ~self.flow.logs).any():
                self._refuse_escape(np.abs(self.flow.state(self.u)), 1e-11 * self._far)
                raise RuntimeError(
                    f"No limit cycle: the orbit cannot be followed beyond {window.where}, where a "
                    "rate is undefined, infinite or switches without end. Check the equations."
                )

    def _advance(self, steps: int, horizon: float) -> Window:
        flow, times, points = self.flow, [0.0], [self.u]
        size = np.where(flow.logs, 1.0, self._magnitude)
        for solver in islice(flow.steps(self.u, size, _WATCH_RTOL, horizon), steps):
            times.append(solver.t)
            points.append(solver.y)
        self.u, x = points[-1], np.abs(flow.state(np.array(points)))
        self._peak = peak = np.maximum(self._peak, x.max(axis=0))
        self._refuse_escape(peak, self._far)
        lately = x[len(x) // 2 :].max(axis=0)
        self._magnitude = np.maximum(lately, 1e-3 * peak * max((lately / peak).max(), 1e-100))
        size = np.where(flow.logs, 1.0, self._magnitude)
        return Window(flow, np.array(times), np.array(points), size, peak)

    def _take_logarithms(self, unless: np.ndarray | bool = False) -> None:
        """Take the logarithm of each positive compartment that nothing drives below zero."""
        system, before, x = self.flow.system, self.flow.logs, self.flow.state(self.u)
        drained = system.rates(0.0, x[:, None] * (1 - np.eye(len(x)))).diagonal() < 0
        self._signed |= drained | (x < 0)
        logs = (before | (x > 0)) & ~(self._signed | unless)
        self.u = np.where(logs, np.where(before, self.u, np.log(x)), x)
        self.flow = Flow(system, logs, self.flow.held, self.flow.work)

    def _refuse_escape(self, x: np.ndarray, far: float) -> None:
        if x.max() > far:
            name = self.flow.system.model.compartments[x.argmax()]
            raise RuntimeError(f"No limit cycle: the orbit escapes, as {name} grows without bound.")


def absent(system: System, empty: np.ndarray) -> np.ndarray:
    """Which of the ``empty`` compartments stay empty, whatever the others do."""
    state, values = system.equations.state, system.model.values
    rates = dict(zip(state, guarded(state, system.equations.rhs, roots=False)[0], strict=True))
    zeros = {state[i]: 0 for i in np.flatnonzero(empty)}
    while filling := {s for s in zeros if rates[s].xreplace(zeros | values) != 0}:
        zeros = dict.fromkeys(zeros.keys() - filling, 0)
    return np.array([symbol in zeros for symbol in state])


class Neutral(Exception):
    """The orbit closes, but neither attraction nor repulsion can be measured."""


@dataclass(frozen=True, eq=False)
class Lap:
    """An orbit from a section back to it: its start, then the `_NODES` of each solver step."""

    flow: Flow
    t: np.ndarray
    u: np.ndarray
    crossings: list[np.ndarray]
    multipliers: np.ndarray | None = None  # only if it is an attracting cycle

    def integral(self, rates: np.ndarray) -> np.ndarray:
        """Integrate from the start to each point; there is a row of ``rates`` for each."""
        steps = np.diff(self.t[::3])[:, None, None]
        parts = _RADAU @ rates[1:].reshape(len(steps), 3, -1) * steps
        parts[1:] += parts[:-1, -1:].cumsum(axis=0)
        return np.insert(parts.reshape(rates[1:].shape), 0, 0.0, axis=0)

    def monodromy(self, jacobians: Callable[[np.ndarray], np.ndarray], n: int) -> np.ndarray:
        """Solve the variational equations of ``n`` coordinates, on the lap's own steps."""
        matrix, steps = np.eye(n), np.diff(self.t[::3])
        points, start = self.u[1:].reshape(len(steps), 3, -1), np.tile(matrix, (1, 3, 1))
        for k in np.array_split(range(len(steps)), 1 + points.size * self.u.shape[1] // _BATCH):
            slopes = jacobians(np.concatenate(points[k])).reshape(-1, 3, n, n)
            stages = np.einsum("s,ij,sjab->siajb", steps[k], _RADAU, slopes)
            implicit = np.eye(3 * n) - stages.reshape(-1, 3 * n, 3 * n)
            for step in np.linalg.solve(implicit, start)[:, 2 * n :]:
                matrix = step @ matrix
        return matrix

    def invasion(self) -> np.ndarray:
        """What one lap does to a few individuals put into the compartments held at zero."""
        system, held = self.flow.system, np.flatnonzero(self.flow.held)

        def jacobians(u: np.ndarray) -> np.ndarray:
            x = self.flow.state(u).T
            slopes = system.jacobian(0.0, x)[:, held[:, None], held]
            if np.isnan(slopes).any():  # zero over zero, in an empty patch: each arrives alone
                alone = [system.rates(0.0, x + by[:, None]) for by in NUDGE * np.eye(len(x))[held]]
                slopes = np.where(np.isnan(slopes), np.transpose(alone)[:, held] / NUDGE, slopes)
            if not np.isfinite(slopes).all():
                raise RuntimeError(
                    "The multipliers cannot be computed: the equations have no derivative where "
                    "a compartment is empty. Leave the empty compartments out of the model."
                )
            return slopes

        return self.monodromy(jacobians, len(held)) if len(held) else np.eye(0)

    def obeys_the_equations(self, negligible: np.ndarray) -> bool:
        """Whether the lap closes, and each compartment changes as the plain equations say."""
        flow, x = self.flow, self.flow.state(self.u)
        # Where a compartment is below the smallest float, the plain equations cannot be asked.
        asked = ~(flow.logs & (x < 1e-290)).any(axis=1)
        rates = np.where(asked, flow.system.rates(0.0, x.T), 0.0).T
        slips = np.abs(np.diff((x - self.integral(rates))[::3], axis=0))
        slip = slips[asked[1:].reshape(-1, 3).all(axis=1)].sum(axis=0) + np.abs(x[-1] - x[0])
        # The solver's error in any compartment comes back magnified by the rates' dependence on it.
        magnified = np.abs(np.nan_to_num(flow.system.jacobian(0.0, x[0]))) @ np.abs(x).max(axis=0)
        slip -= negligible
        return bool((slip <= 1e-2 * np.ptp(x, axis=0) + 1e-9 * self.t[-1] * magnified).all())


@dataclass(frozen=True, eq=False)
class ReturnMap:
    """Follows an orbit until coordinate ``axis`` has risen through its first value ``turns`` times.

    ``size`` is each coordinate's magnitude and ``scale`` its unit of distance. The rows of ``laws``
    weigh the compartments into constant ``levels``, which fix those marked ``given``. The map's own
    coordinates are the rest, ``free``, in units of ``scale``.
    """

    flow: Flow
    axis: int
    turns: int
    size: np.ndarray
    scale: np.ndarray
    laws: np.ndarray
    levels: np.ndarray
    given: np.ndarray
    free: np.ndarray

    def lap(self, start: np.ndarray, period: float) -> Lap | None:
        """One lap that takes about ``period``, or None if the orbit does not come back."""
        flow, axis, level, x = self.flow, self.axis, start[self.axis], self.flow.state(start)
        x[self.given] += np.linalg.solve(self.laws[:, self.given], self.levels - self.laws @ x)
        start = np.where(self.given, np.where(flow.logs, np.log(x), x), start)
        if not (np.isfinite(start).all() and flow.rates(start)[axis] > 0):
            return None
        times, points, crossings = [np.zeros(1)], [start[None]], []
        for solver in flow.steps(start, self.size, _RTOL, 3 * period, period / 200):
            curve, begin, end = solver.dense_output(), solver.t_old, solver.t
            if points[-1][-1, axis] < level <= solver.y[axis] and begin > 0:
                moment = brentq(lambda t, u: u(t)[axis] - level, begin, end, (curve,), 1e-15 * end)
                crossings.append(curve(moment))
                end = moment if len(crossings) == self.turns else end
            times.append(begin + (end - begin) * _NODES)
            points.append(curve(times[-1]).T)
            if len(crossings) == self.turns:
                return Lap(flow, np.concatenate(times), np.concatenate(points), crossings)
        return None

    def derivative(self, lap: Lap) -> np.ndarray | None:
        """The derivative of the map, whose eigenvalues are Floquet multipliers."""
        flow, free, given = self.flow, self.free, self.given
        if flow.system.model.rhs.has(sp.Piecewise, sp.sign, sp.Heaviside):
            # The variational equations are blind to a jump in a rate. Differences are not.
            columns, nudge = [], 1e-4
            for step in nudge * np.eye(free.sum()):
                ahead, behind = self._beside(lap, step), self._beside(lap, -step)
                if ahead is None or behind is None:
                    return None
                columns.append((ahead.u[-1] - behind.u[-1]) / (2 * nudge * self.scale))
            matrix = np.transpose(columns)[free]
        elif np.count_nonzero(~flow.held) == 2:
            # Liouville's formula keeps the digits of a multiplier however small it is.
            stretch = np.exp(lap.integral(flow.jacobians(lap.u).trace(axis1=1, axis2=2))[-1])
            speeds = flow.rates(lap.u[0]) / flow.rates(lap.u[-1])
            matrix = np.array([[stretch * speeds[self.axis]]])
        else:
            gradients = self.laws * np.where(flow.logs, flow.state(lap.u[0]), 1.0) * self.scale
            basis, ratio = np.eye(len(free))[:, free], self.scale / self.scale[:, None]
            basis[given] = -np.linalg.solve(gradients[:, given], gradients[:, free])
            moved = lap.monodromy(lambda u: flow.jacobians(u) * ratio, len(ratio)) @ basis
            velocity = flow.rates(lap.u[-1]) / self.scale
            matrix = (moved - np.outer(velocity, moved[self.axis]) / velocity[self.axis])[free]
        return matrix if np.isfinite(matrix).all() else None

    def follow(self, start: np.ndarray, period: float) -> Lap | None:
        """Follow the iterates from ``start``, many laps at a time. None if no headway is made.

        The iterates obey x' = P(x) - x, with laps for time. Implicit Euler steps on that equation
        respect basins of attraction, as Newton's method does not, and turn into Newton's method
        as they lengthen.
        """
        lap = self.lap(start, period) if self.free.any() else None
        if lap is None:
            return None
        magnitude = np.where(self.flow.logs, 1 + np.abs(start) / 10, self.size)
        noise = 10 * _RTOL * _norm(magnitude / self.scale)
        first_extent, radius, headway = np.ptp(lap.u[:, self.axis]), _LEAP, None
        for _ in range(40):
            matrix = self.derivative(lap)
            if matrix is None:
                break
            multipliers, gap = np.linalg.eigvals(matrix), self._gap(lap)
            margin, noisy = 1 - _norm(multipliers), _norm(gap) <= 1000 * noise
            if _norm(gap) < 100 * noise and abs(margin) < NEUTRAL:
                raise Neutral
            if not _safe_to_leap(multipliers, _norm(gap)):
                break
            error = _norm(np.linalg.lstsq(matrix - np.eye(len(gap)), gap, rcond=None)[0])
            closed = margin >= NEUTRAL and noise < 1e-2 * np.abs(multipliers - 1).min()
            exact = closed and error < 1e-10
            leap = None if exact else self._leap(lap, matrix, radius, tries=1 if noisy else 6)
            if leap is None:
                if exact or (noisy and closed and error < 1e-4):
                    return self._confirmed(lap, matrix, noise)
                if noisy and margin >= 0:
                    raise Neutral
                break
            lap, radius = leap
            headway, along = lap, lap.u[:, self.axis]
            extent = np.ptp(along)
            central = 0.1 * extent < along[0] - along.min() < 0.9 * extent
            if not (central and first_extent / 3 < extent < 3 * first_extent):
                break  # the orbit has outgrown this section and these units
        return headway

    def _confirmed(self, lap: Lap, matrix: np.ndarray, noise: float) -> Lap:
        """The cycle, unless rounding alone makes it attract, as where two cycles have merged."""
        multipliers, directions = np.linalg.eig(matrix)
        slow = np.abs(multipliers - 1).argmin()
        distance = abs(multipliers[slow] - 1)
        if distance < 1e-3:
            # The fixed point is known only to within this shift, and must attract all over it.
            shift = directions[:, slow].real * noise / distance
            for beside in (self._beside(lap, shift), self._beside(lap, -shift)):
                slope = None if beside is None else self.derivative(beside)
                if slope is not None and _norm(np.linalg.eigvals(slope)) >= 1:
                    raise Neutral
        return replace(lap, multipliers=multipliers)

    def _gap(self, lap: Lap) -> np.ndarray:
        return ((lap.u[-1] - lap.u[0]) / self.scale)[self.free]

    def _beside(self, lap: Lap, step: np.ndarray) -> Lap | None:
        start = lap.u[0].copy()
        start[self.free] += self.scale[self.free] * step
        return self.lap(start, lap.t[-1])

    def _leap(
        self, lap: Lap, matrix: np.ndarray, radius: float, tries: int
    ) -> tuple[Lap, float] | None:
        """One implicit Euler step that the linearised map predicts well, and the next radius."""
        gap, identity = self._gap(lap), np.eye(len(matrix))
        repulsion = np.linalg.eigvals(matrix).real.max() - 1
        laps = 1e12 if repulsion <= 0 else min(0.5 / repulsion, 1e12)
        for _ in range(tries):
            while laps >= 1:
                damped = identity * (1 + 1 / laps) - matrix
                step = np.linalg.solve(damped, gap)
                if _norm(step) <= radius:
                    break
                laps /= 1.5
            else:
                return None
            trial, expected = self._beside(lap, step), step / laps
            if trial is not None and len(gap) > 1 and _norm(step) > 10 * _norm(gap):
                # One more lap lets the fast directions settle, or they would mask the slow one.
                trial, expected = self.lap(trial.u[-1], trial.t[-1]), matrix @ expected
            if trial is not None:
                surprise = np.linalg.solve(damped, self._gap(trial) - expected)
                if _norm(surprise) <= 0.3 * _norm(step):
                    return trial, min(2 * radius, _LEAP)
            radius = _norm(step) / 3
        return None


def _norm(vector: np.ndarray) -> float:
    return float(np.abs(vector).max(initial=0.0))


def _safe_to_leap(multipliers: np.ndarray, gap: float) -> bool:
    """Leaps damp a mode that flips or turns, whatever it really does: it must be nearly dead."""
    turning = multipliers[np.abs(np.angle(multipliers)) > 0.1]
    if _norm(multipliers) > 1.5 or _norm(turning) >= 1:
        return False
    return all(gap < 0.1 * abs(m - 1) * np.sqrt(1 - abs(m)) for m in turning if abs(m) > 0.5)

"""Drive a solver through a run, one segment at a time: plan, attempt, remedy.

A segment is a stretch in which nothing switches and no coordinate changes. Every retry is charged
to the run's budget of evaluations, so the whole is bounded. Each step is searched for a switch on
a compartment that was on at neither of its ends.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from numpy import count_nonzero as count  # several times quicker than any() on a small array

from episupport import _checks as checks, limits
from episupport._model import System, algebra, codegen, switches
from episupport._model.log_numbers import Wide, widen
from episupport._solvers.scipy_solvers import FINEST, TURN, Failure, InitialValueProblem, Stalled
from .coordinates import HELD, LOG, NEGLIGIBLE, PLAIN, Coordinates, Undefined, Woken

_OVERFLOW = math.log(np.finfo(float).max)
_RETRY_COST = 500  # evaluations
_SLOW_COST = 4  # further evaluations for one that floats cannot do
_OVERRATED = 50  # how many times too large the guess at a filling compartment may be
_DEPTH, _FILLING_DEPTH = 1e-4, 1e-2  # the share of its size below which a plain error is absolute
_HOPELESS = 200  # twentieths of the budget that the rest of the run would take
_SAMPLES = np.linspace(0, 1, 17)  # where in a step to look for a switch
_LOOKS = 64  # for one, at ever shorter parts of the step
_TINY = -100  # the logarithm of a compartment that may be negligible beside its inflow
_DWARFED = 1e26  # ... as it is if that multiplies it so fast
_SHORT_CHAIN = 4  # empty compartments in a row that can fill until the first output
_FILLING_TIME = 4.0  # in units of the time in which the fastest compartment changes e-fold
_BOLD_STARTS = 12  # times that a segment is cut a thousandfold when its first step fails
_ABRUPT = 1e7  # e-folds within the length of the segment so far
_FALLEN = 3  # e-folds since the start of the segment


class Divergent(Exception):
    """The members of a stack need different segments; run them apart."""


class _Retry(Exception):
    """Stops a solver from inside its callbacks. The argument is the plan to try instead."""


class Plan(NamedTuple):
    """Where a run has got to, what it has learnt on the way, and what to try next."""

    t: float
    x: Wide
    signed: np.ndarray  # compartments that a logarithm cannot follow
    span: tuple[float, float]  # the ends of the whole run
    noise: np.ndarray | float = 0.0  # the least error that can be asked of each compartment
    stiff: bool = False
    piece: tuple[float, float] = (0, 0)  # just inside the switches on either side
    farthest: float = 0.0  # the next switch
    end: float = 0.0  # how far to go, which is no later than that
    inflow: np.ndarray | None = None  # what a switch just ahead is known to turn on
    vanishing: np.ndarray | None = None  # the compartments that are empty from `end` on
    retries: int = 0

    def rates(self, system: System, step: float, x: np.ndarray) -> np.ndarray:
        """The plain rates of each member, `step` from here but on this side of the switches."""
        t = min(max(self.t + step, self.piece[0]), self.piece[1])
        # Numbers are far quicker than arrays of one.
        return system.rates(t, x[0])[None] if len(x) == 1 else system.rates(t, x.T).T

    def inflows(self, system: System, step: float, x: np.ndarray) -> np.ndarray:
        """The rate that each compartment would have if it alone were empty."""
        others = enumerate(1 - np.eye(x.shape[1]))
        return np.stack([self.rates(system, step, x * row)[:, i] for i, row in others], axis=1)

    @property
    def tick(self) -> float:
        """The shortest time that can be added to the clock."""
        return 1e-14 * abs(self.t) + 1e-200

    @property
    def instant(self) -> float:
        """A time too short to matter beside that gone by, or at the start beside the whole run."""
        first, last = self.span
        return max(1e-10 * (self.t - first), 1e-16 * (last - first), self.tick)

    def again(self, end: float) -> "Plan":
        """The plan for another try, which goes until `end`."""
        return self._replace(end=end, vanishing=None, retries=self.retries + 1)

    def onward(self, t: float, x: Wide) -> "Plan":
        """The first plan from a state that has been reached."""
        signed, end = self.signed | (x.sign < 0), self.farthest
        return Plan(t, x, signed, self.span, self.noise, self.stiff, self.piece, end, end)


def integrate(
    system: System, start: np.ndarray, times: np.ndarray, rtol: float, moments: list | None = None
) -> np.ndarray:
    """Return the states, shape (times, members, compartments), from one row for each member.

    A parameter is a float, or an array over members that share their switching times. `moments`
    collects the times at which the solver looks at the equations; little happens between them.
    """
    run = _Run(system, start, times, rtol, moments)
    margin = switches.margin(run.first, run.last)
    with np.errstate(all="ignore"), TURN:
        plan = Plan(run.first, widen(start), start < 0, (run.first, run.last))
        for end in (*run.marks.times.tolist(), run.last):
            plan = plan._replace(piece=(plan.t + margin, end - margin), farthest=end, end=end)
            while plan.t < end:
                plan = _Segment(run, plan).attempt()
    return run.out


class _Run:
    def __init__(
        self, system: System, start: np.ndarray, times: np.ndarray, rtol: float, moments: Any
    ) -> None:
        self.system, self.times, self.rtol, self.moments = system, times, rtol, moments
        self.first, self.last = float(times[0]), float(times[-1])
        # Each step is searched for a switch on a compartment, so none need be kept short.
        timing = system.timing._replace(state_switch=False)
        p = system.p if len(start) == 1 else [np.ravel(value)[0] for value in system.p]
        self.marks = switches.landmarks(timing, p, self.first, self.last)
        self.out = np.empty((len(times), *start.shape))
        self.out[0], self.done = start, 1
        self.evaluations, self.checkpoint = 0, (0, self.first)

    def require_single(self) -> None:
        if self.out.shape[1] > 1:
            raise Divergent

    def charge(self, evaluations: int, t: float) -> None:
        """Count work, and give up early if the limit is plainly out of reach."""
        self.evaluations += evaluations
        limit, hopeless = limits.SOLVER_EVALUATIONS, False
        spent, since = self.checkpoint
        if self.evaluations - spent > limit / 20:
            hopeless = spent > 0 and self.last - t > _HOPELESS * abs(t - since)
            self.checkpoint = (self.evaluations, t)
        if hopeless or self.evaluations > limit:
            self.require_single()
            raise RuntimeError(
                f"The solver has reached only t = {t:.6g}, and would pass the limit of {limit} "
                f"evaluations before t = {self.last:g}. {_advice(self.system)}"
            )


class _Segment:
    """One try at a plan, and the watch that is kept on the solver meanwhile."""

    def __init__(self, run: _Run, plan: Plan) -> None:
        self.run, self.plan = run, plan
        output = float(run.times[run.done])
        self.end, modes, self.size, self.filling = _lay_out(run.system, plan, output)
        self.coordinates = Coordinates(run.system, modes, plan.t, plan.piece)
        self.length, self.looks, self.previous = self.end - plan.t, 0, (0.0, False)
        self.problem = self._problem()

    def attempt(self) -> Plan:
        """Record the states that are due and plan the next segment; or else plan another try."""
        run = self.run
        due = slice(run.done, int(run.times.searchsorted(self.end, "right")))
        try:
            x = self._arrival(self._solve(run.times[due], run.out[due]), run.out[due])
            run.done = due.stop
            return self.plan.onward(self.end, x)
        except (_Retry, Failure) as caught:
            failure = caught  # so that a refusal is not chained to it
        finally:
            del self.problem  # its watch holds this object, which would keep the result in memory
        plan = failure.args[0] if isinstance(failure, _Retry) else _remedy(self, failure)
        run.charge(_RETRY_COST, plan.t)
        return plan

    def _problem(self) -> InitialValueProblem:
        run, plan, filling, logs = self.run, self.plan, self.filling, self.coordinates.logs
        rates = self.coordinates.field(self._watch)

        def noted(y: np.ndarray, step: float) -> np.ndarray:
            run.moments.append(plan.t + step)
            return rates(y, step)

        field = rates if run.moments is None else noted
        if self.coordinates.all_logs:  # an absolute error in a logarithm is a relative one
            return InitialValueProblem(field, plan.x.log, FINEST, run.rtol, 1.0, run.marks.max_step)
        depth = _DEPTH if filling is None else np.where(filling, _FILLING_DEPTH, _DEPTH)
        scale = np.where(logs, 1.0, depth * self.size + (plan.noise + 1e-290) / run.rtol)
        return InitialValueProblem(
            field,
            start=np.where(logs, plan.x.log, plan.x.plain()),
            rtol=np.where(logs, FINEST, max(run.rtol, FINEST)),
            atol=run.rtol * scale,
            scale=np.where(logs, 1.0, scale + self.size).ravel(),
            max_step=run.marks.max_step,
        )

    def _solve(self, times: np.ndarray, out: np.ndarray) -> Wide:
        plan, coordinates = self.plan, self.coordinates
        steps = np.concatenate([[plan.t], times, [self.end]]) - plan.t
        if plan.stiff or self.run.system.timing.state_switch:
            y = self.problem.solve_stepwise(steps, plan.stiff, self._inspect)
        else:
            y = self.problem.solve(steps, coordinates.jacobian)
        y = y[1:].reshape(-1, *coordinates.modes.shape)
        if not -np.inf < y.min() <= y.max() < _OVERFLOW:
            finite = np.isfinite(coordinates.values(y)).all(axis=(1, 2))
            if not finite.all():
                raise Stalled(steps[finite.argmin() + 1], y[finite.argmin()].ravel())
        if coordinates.all_logs:
            np.exp(y[:-1], out=out)  # a sweep's result is large
        else:
            out[...] = coordinates.values(y[:-1])
        return coordinates.wide(y[-1].copy())

    def _arrival(self, x: Wide, out: np.ndarray) -> Wide:
        plan = self.plan
        gone = plan.vanishing if self.end == plan.end else None
        if self.filling is not None:
            least = np.minimum(np.abs(x.plain()), np.abs(out).min(axis=0, initial=np.inf))
            if count(short := self.filling & (least < self.size / _OVERRATED)):
                brief = self.length < min(plan.instant, 1e6 * plan.tick)
                if not (brief or self.size[short].max() < 1e-250):
                    # It filled far less than was guessed, so its tolerance was too loose.
                    raise _Retry(plan.again(plan.t + self.length / 8))
                gone = short & (x.sign < 0)  # mere rounding
        return x if gone is None else x * (1.0 - gone)

    def _inspect(self, solver: Any) -> None:
        """Stop short if a switch on a compartment came and went within the solver's last step."""
        run, plan = self.run, self.plan
        blur = 1e-8 * (plan.t + solver.t - run.first)  # the error that the clock has gathered
        if not run.system.timing.state_switch or solver.step_size < blur:
            return
        curve, comparisons = solver.dense_output(), run.system.derived(_comparisons)

        def compare(s: np.ndarray) -> list[np.ndarray]:
            t, x = (plan.t + s).clip(*plan.piece), self.coordinates.values(curve(s).T)
            return comparisons(t, x.T, np.array(run.system.p))

        step = _skipped(compare, solver.t_old, solver.t, run.rtol)
        if step is not None and plan.tick < step < self.length - plan.tick:
            raise _Retry(plan.again(plan.t + step))

    def _watch(self, y: np.ndarray, step: float) -> int:
        """Look at the solver's progress; return how many evaluations to wait for the next look."""
        wait = 400 + 20 * self.coordinates.modes.shape[1]
        self.looks += 1
        if self.looks == 1:
            return wait
        advance, left = abs(step - self.previous[0]), self.length - step
        overflowing = bool(count(y[self.coordinates.logs.ravel()] > _OVERFLOW))
        if (advance <= 1e-12 * step and step > 0) or (overflowing and self.previous[1]):
            raise Stalled(step, y.copy())
        self.previous = (step, overflowing)
        if self.looks >= 8 and self.looks.bit_count() == 1:  # costly, so ever more rarely
            if quieter := self.quieter(y, step):
                raise _Retry(quieter)
            crawling = left > 100 * advance and advance < 10 * step / self.looks
            if crawling and not self.plan.stiff and self._is_stiff(y, step, advance / wait):
                self.run.require_single()
                raise _Retry(self.plan._replace(stiff=True))
        self.run.charge(wait + _SLOW_COST * self.coordinates.slow_evaluations, self.plan.t + step)
        self.coordinates.slow_evaluations = 0
        if left > 1e4 * advance and self.run.system.timing.state_switch:
            raise Stalled(step, y.copy())
        return wait

    def quieter(self, y: np.ndarray, step: float) -> Plan | None:
        """If compartments are fed by a small difference of large terms, plan to ask less of them.

        In R' = 1 - S - R, rounding in 1 - S limits how small an R can be told from zero.
        """
        x = self.coordinates.values(y.reshape(self.coordinates.modes.shape))
        shaken = x * (1 + 1e-8 * np.cos(np.arange(x.shape[1]) ** 2))
        inflow, moved = (self.plan.inflows(self.run.system, step, state) for state in (x, shaken))
        terms = np.abs(moved - inflow) / 1e-8
        noise = np.where(terms > 1e3 * np.abs(inflow), 1e-14 * terms * step, 0.0)
        allowed = np.maximum(self.run.rtol * np.abs(x), 10 * self.plan.noise)
        if not (noisy := (allowed < noise) & (noise < np.inf)).any():
            return None
        noise = np.where(noisy, noise, self.plan.noise)
        return self.plan._replace(signed=self.plan.signed | noisy, noise=noise)

    def _is_stiff(self, y: np.ndarray, step: float, stride: float) -> bool:
        """Whether steps of length `stride` are limited by stability, and not by accuracy."""
        problem = self.problem
        change = np.abs(problem.field(y, step)) / problem.scale
        if (change * stride > 1e-4).any():
            return False
        return bool(0.02 < -np.linalg.eigvals(problem.blocks(y, step)).real.min() * stride < 10)


def _lay_out(system: System, plan: Plan, output: float) -> tuple[float, Any, np.ndarray, Any]:
    """Choose each compartment's coordinates; if some must fill from empty, keep the segment short.

    Return its end, the modes, the sizes, and which compartments are filling (None if none is).
    The size of one that is filling is a guess at it by `output`, the next output time.
    """
    end, inflow = plan.end, plan.inflow
    x, modes = plan.x.plain(), np.where(plan.signed, PLAIN, LOG)
    if count(empty := plan.x.log < _TINY):
        rate = plan.rates(system, 0.0, x)
        empty &= (plan.x.sign == 0) | (np.abs(rate) > _DWARFED * np.abs(x) + 1e-250)
    if not count(empty):
        return end, modes, np.abs(x), None

    modes[empty] = HELD
    pace = np.abs(rate / x)[(modes == LOG) & (plan.x.log > -600)].max(initial=1e-300)
    step = min(end - plan.t, output - plan.t, max(1 / pace, plan.tick))
    if inflow is not None:  # guess from the far side of the switch
        ahead = np.where(modes == LOG, x * np.exp(np.clip(step * rate / x, -1, 1)), x + step * rate)
        x = np.where(empty | ~np.isfinite(ahead), x, ahead)

    # The k-th compartment of a chain fills like t**k / k!.
    orders, longest = np.zeros(x.shape), 0
    while count(empty):
        if longest or inflow is not None or system.uses("t"):
            rate = plan.rates(system, step, x)
        if inflow is not None:
            rate = np.where(np.abs(inflow) > np.abs(rate), inflow, rate)
        if not count(new := empty & (np.abs(rate) > NEGLIGIBLE)):
            break
        longest += 1
        guess = rate[new] * (step / longest)
        x[new], orders[new] = guess + np.copysign(1e-260, guess), longest
        empty = empty ^ new
    if not longest:
        return end, modes, np.abs(x), None
    if longest > _SHORT_CHAIN:  # a long chain magnifies errors, so end well before any output
        share = min(1.0, max((_SHORT_CHAIN / longest) ** 2, plan.tick / step))
        step, x = share * step, x * share**orders
    else:  # the logarithm of t**k bends sharply at first, and would need short steps
        step = max(step, min(10 * step, _FILLING_TIME / pace))
    modes[filling := orders > 0] = PLAIN
    return min(end, plan.t + step), modes, np.abs(x), filling


def _advice(system: System) -> str:
    """Return the likeliest remedy for a run that cannot go on."""
    if system.timing.state_switch:
        return (
            "A switch on a compartment may be flipping back and forth: "
            "replace it by a smooth step, such as tanh."
        )
    return "Look for a rate that is unbounded or far too fast, or shorten the run."


def _remedy(segment: _Segment, failure: Failure) -> Plan:
    """Return the plan to try after a failure, or raise."""
    if isinstance(failure, Stalled) and (quieter := segment.quieter(failure.detail, failure.step)):
        return quieter
    segment.run.require_single()
    plan = segment.plan.again(segment.plan.end)
    if isinstance(failure, Undefined):
        raise RuntimeError(
            f"The equation for {segment.run.system.model.compartments[failure.detail]} has no "
            f"finite value near t = {plan.t + failure.step:.6g}. {checks.UNDEFINED}"
        )
    if isinstance(failure, Woken):
        # Close in on the moment that the inflow begins; once there, let it fill its compartment.
        if failure.step > plan.instant:
            return plan._replace(end=plan.t + failure.step / 2)
        inflow = failure.detail + (0 if plan.inflow is None else plan.inflow)
        noise = np.maximum(plan.noise, np.abs(inflow) * plan.instant / 10)
        return plan._replace(noise=noise, end=plan.farthest, inflow=inflow)
    if not failure.step and plan.retries <= _BOLD_STARTS and segment.length > 1e6 * plan.tick:
        return plan._replace(end=plan.t + segment.length / 1000)  # it stalled at its first step
    return _get_past(plan, segment, failure)


def _get_past(plan: Plan, segment: _Segment, stall: Failure) -> Plan:
    """Find out why a single run has stalled."""
    system, logs = segment.coordinates.system, segment.coordinates.logs
    y, t = stall.detail.reshape(logs.shape), plan.t + stall.step
    x = segment.coordinates.values(y)
    rate = plan.rates(system, stall.step, x)
    abrupt = np.abs(rate) * max(stall.step, plan.instant) > _ABRUPT * np.abs(x)
    huge = ~np.isfinite(x) | (abrupt & (rate * x > 0) & (np.abs(x) > 100 * segment.size))
    if huge.any():
        largest = np.argmax(np.where(huge, np.nan_to_num(np.abs(x)), -1))
        raise RuntimeError(
            f"The solution blows up: {system.model.compartments[largest]} has grown without bound "
            f"by t = {t:.6g}. Check the signs in its equation, or stop the run earlier."
        )
    falling = logs & (y < plan.x.log - _FALLEN) & ((abrupt & (rate < 0)) | (x == 0))
    at_zero = np.where(falling, plan.inflows(system, stall.step, x), 0.0)
    if (at_zero < 0).any():  # it passes through zero
        return plan._replace(signed=plan.signed | (at_zero < 0), end=segment.end)
    if (vanishing := falling & abrupt & (at_zero == 0)).any():  # it reaches zero and stays there
        step = stall.step * (1 - max(1e-7, 100 * segment.run.rtol))
        if step < plan.instant:
            return plan.onward(plan.t, plan.x * (1.0 - vanishing))
        return plan._replace(end=plan.t + step, vanishing=vanishing)
    if system.timing.state_switch and plan.t < t < segment.end:
        return plan._replace(end=t)  # past a jump LSODA can keep its tiny step for ever
    if (jolted := logs & abrupt & (rate > 0)).any():  # too sudden an inflow
        return plan._replace(signed=plan.signed | jolted, end=segment.end)
    raise RuntimeError(f"The solver cannot get past t = {t:.6g}. {_advice(system)}")


def _comparisons(system: System) -> codegen.Compiled:
    """Compile each comparison of compartments as a difference, then the sizes of their terms."""
    tests = [node for node in algebra.nodes(system.equations.rhs) if node.is_Relational]
    gaps = [test.lhs - test.rhs for test in tests if test.has(*system.equations.state)]
    sizes = [sum(sp.Abs(term, evaluate=False) for term in sp.Add.make_args(gap)) for gap in gaps]
    return system.equations.compile([*gaps, *sizes])


def _skipped(compare: Callable, start: float, end: float, rtol: float) -> float | None:
    """Return a time at which the comparisons stand as they do at neither end, if there is one.

    `compare` gives the values of `_comparisons` at some times. A difference within the solver's
    error is on neither side.
    """
    parts, ends = [(start, end)], None
    for _ in range(_LOOKS):
        low, high = parts.pop()
        times = low + (high - low) * _SAMPLES
        gaps, sizes = np.array(compare(times)).reshape(2, -1, len(times))
        clear = np.abs(gaps) - np.ptp(gaps, axis=1, keepdims=True)
        if (clear > 0).all() and ends is None:
            break  # nothing comes near: by far the commonest case
        sides = np.sign(gaps) * (np.abs(gaps) > 10 * rtol * sizes)
        ends = ends or (sides[:, :1], sides[:, -1:])
        strange = (sides * ends[0] < 0).any(axis=0) & (sides * ends[1] < 0).any(axis=0)
        if strange.any():
            return float(times[strange.argmax()])
        # Look closer where one bends enough to touch zero, and where two change together.
        near = np.minimum(np.abs(gaps[:, :-2]), np.abs(gaps[:, 2:]))
        near = np.minimum(near, np.abs(gaps[:, 1:-1]))
        bend = np.abs(np.diff(gaps, 2))
        touching = ((near < bend) & (bend > rtol * sizes[:, 1:-1])).any(axis=0)
        together = (sides[:, :-2] * sides[:, 2:] < 0).sum(axis=0) > 1
        parts += [(times[i], times[i + 2]) for i in np.flatnonzero(touching | together)[::-1]]
        if not parts:
            break
    return None

"""Run a model as a Markov chain, each of whose events moves one individual along a flow."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from episupport import _checks as checks, limits
from episupport._drawing import Axes
from episupport._model import Model, System, algebra, codegen, system
from episupport._progress import progress
from episupport._results import Course, Points, span
from .ode.integrator import integrate

_MANY = 100  # fewer runs than this are quicker one by one than in arrays
_BLOCK = 2048  # random numbers drawn at a time for those
_BRIEF = 3_000_000  # events that are not worth a forecast
_ENDLESS = 1e200  # a rate past this is a division by zero, which `algebra.guarded` has let through


class Runs(Course):
    """The result of `simulate_stochastic`. ``runs["I"]`` has shape (runs, times).

    `plot` draws the first five runs, and a band that holds the middle 90% of all at each time.

    Attributes
    ----------
    model : Model
        The model that was run.
    t : numpy.ndarray
        The output times.
    """

    model: Model
    t: np.ndarray
    _row_name = "run"

    def _draw(self, ax: Axes, values: np.ndarray, **look: Any) -> None:
        for line in ax.plot(self.t, values[:5].T, linewidth=1, **look)[1:]:
            line.set_label("_nolegend_")
        band = np.quantile(values, [0.05, 0.95], axis=0)
        ax.fill_between(self.t, *band, color=look["color"], alpha=0.2, linewidth=0)

    def __repr__(self) -> str:
        names = checks.listing(self.model.compartments)
        return f"Runs({self._where.y.shape[1]} of {names}; {span(self.t)})"


def simulate_stochastic(
    model: Model,
    initial: Mapping[Any, Any],
    times: Any,
    runs: int = 1,
    seed: int | np.random.Generator | None = None,
    step: float | None = None,
) -> Runs:
    """Move whole individuals along a model's flows, at random.

    A flow of rate r moves one individual in a short time dt with probability r dt. A rate may not
    be negative, nor positive while its source is empty. Long work shows a progress bar, and
    work for which the equations forecast too many events is refused.

    Parameters
    ----------
    model : Model
        One made by `Model.from_flows`, with rates for head counts, such as ``beta*S*I/N``.
    initial, times
        As for `simulate`. The state must come to whole numbers.
    runs : int, optional
        The number of independent runs.
    seed : int or numpy.random.Generator, optional
        The same call with the same seed gives the same runs.
    step : float, optional
        Without it every event is drawn, by Gillespie's exact method. With it, time advances in
        steps no longer than this, which end at every switch in time and cost the same for any
        population. Each individual leaves with probability 1 - exp(-step * its rate of leaving),
        by one of the competing exits, and arrivals from outside are Poisson. No count goes
        negative and totals are kept, but the error is proportional to the step: halve it to
        check. Rates that hold ``t`` need it.

    Returns
    -------
    Runs

    Examples
    --------
    >>> line = Model.from_flows([(None, "I", "2*I"), ("I", None, "I")])
    >>> runs = simulate_stochastic(line, {"I": 1}, [0, 4], runs=4000, seed=1)
    >>> print(f"{(runs['I'][:, -1] == 0).mean():.1f} of the lines die out")
    0.5 of the lines die out
    """
    engine = system(model, "simulate_stochastic")
    times, runs = checks.times(times), checks.count(runs, "runs")
    checks.outputs(times, runs * len(model.compartments), limits.ODE_VALUES, "fewer runs")
    if not model.flows:
        raise ValueError("Random runs follow flows. Build the model with Model.from_flows.")
    if step is None and any(rate.has(model.symbols["t"]) for *_, rate in model.flows):
        raise ValueError(
            "The rates depend on the time t, and exact runs need constant ones. Freeze them with "
            "model.at_time(0), or give simulate_stochastic a step= well below the shortest stay."
        )
    if step is not None and (step := checks.number(step, "step")) <= 0:
        raise ValueError(f"step must be positive, not {step:g}. Leave it out for exact runs.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number from 0, not {checks.brief(seed)}.") from None
    start = engine.state(initial).values(engine.p, times[0])
    for name, value in zip(model.compartments, start.tolist(), strict=True):
        if not 0 <= round(value) <= limits.INDIVIDUALS or abs(value - round(value)) > 1e-6:
            raise ValueError(
                f"Random runs count individuals, but {name} starts at {value:.12g}. Give whole "
                f"numbers from 0 to {limits.INDIVIDUALS:.0e}, and rates such as beta*S*I/N."
            )
    out = np.tile(abs(start.round())[:, None, None], (runs, len(times)))
    with np.errstate(all="ignore"), progress("simulate_stochastic") as report:
        chain = _Chain(engine, times, out, rng, report)
        if step is None:
            chain.events()
        else:
            chain.steps(step)
    return Runs(model, times, _where=Points(engine, times, out))


def changes(model: Model) -> np.ndarray:
    """The change of each compartment (row) by each flow (column)."""
    return np.array([[(n == b) - (n == a) for a, b, _ in model.flows] for n in model.compartments])


class _Chain:
    """Draws the runs into `out`, of shape (compartments, runs, times), from its first time on."""

    def __init__(
        self, system: System, times: np.ndarray, out: np.ndarray, rng: Any, report: Callable
    ) -> None:
        self.system, self.times, self.out, self.rng, self.report = system, times, out, rng, report
        self.spent, self.expected = 0, 0.0  # events
        self.crowded = out[:, :, 0].sum() > _BRIEF  # so that a forecast is due at once
        self.names, self.flows = system.model.compartments, system.equations.flows
        state, rates = system.equations.state, [rate for *_, rate in self.flows]
        safe, _ = system.equations.once("flows", lambda: algebra.guarded(state, rates, roots=False))
        self.rates, self.compiled = tuple(safe), system.equations.compile(safe)
        self.change = changes(system.model)
        # A rate that has its source as a factor cannot drain it. The others must be watched.
        ends = np.argwhere(self.change < 0).tolist()
        self.watched = {k: i for i, k in ends if state[i] not in rates[k].as_ordered_factors()}

    def at(self, t: Any, y: np.ndarray) -> np.ndarray:
        """The rate of each flow (row) in each run (column), if a chain can have those rates."""
        rates = np.empty((len(self.flows), y.shape[1]))
        for k, rate in enumerate(self.compiled(t, y, map(np.float64, self.system.p))):
            rates[k] = rate
        leaks = any(rates[k, y[i] == 0].any() for k, i in self.watched.items())
        least, most = rates.item(rates.argmin()), rates.item(rates.argmax())  # quicker than min
        if least >= 0 and most < _ENDLESS and not leaks:
            return rates
        drained = (self.change.T < 0) @ (y == 0) & (rates > 0)
        for wrong, fault in (
            (~(abs(rates) < _ENDLESS), f"has no finite rate. {checks.UNDEFINED}"),
            (rates < -1e-9, "has a negative rate. Write Max(rate, 0), or add the opposite flow."),
            (drained, "leaves an empty compartment. Multiply its rate by Min({}, 1)."),
        ):
            for flow, run in np.argwhere(wrong)[:1]:
                a, b = (end or "outside" for end in self.flows[flow][:2])
                state = (f"{n} = {v:.0f}" for n, v in zip(self.names, y[:, run], strict=True))
                raise ValueError(
                    f"At t = {np.broadcast_to(t, y.shape[1])[run]:.4g}, with "
                    f"{checks.listing(state)}, the flow from {a} to {b} {fault.format(a)}"
                )
        return rates.clip(0)  # it was rounding, as in 0.3 - 0.1*3

    def steps(self, step: float) -> None:
        """Take binomial steps, with the rates of each one's first state and middle time."""
        change, times, y = self.change, self.times, self.out[:, :, 0].copy()
        marks = self.system.landmarks(times[0], times[-1])
        edges = np.union1d(times, marks.times)
        counts = np.ceil(np.diff(edges) / min(step, marks.max_step) * (1 - 1e-9))
        most = min(limits.BINOMIAL_STEPS, limits.EVENTS // (y.shape[1] * len(self.flows)))
        remedy = "Give a longer step, fewer times or fewer runs."
        checks.limit("Each run", counts.sum(), most, "steps, with so many runs and flows", remedy)
        groups = [(i, np.flatnonzero(row < 0)) for i, row in enumerate(change) if row.min() < 0]
        arrivals = change.min(axis=0) >= 0
        for first, last, count in zip(edges[:-1], edges[1:], counts, strict=True):
            h = (last - first) / count
            for t in first + h * np.arange(0.5, count):
                moves = h * self.at(t, y)  # expected at first, and then drawn
                if y.max() + moves[arrivals].max(initial=0) > limits.INDIVIDUALS:
                    raise RuntimeError(f"At t = {t:.4g} a count grows past the limit. End earlier.")
                moves[arrivals] = self.rng.poisson(moves[arrivals])
                for i, exits in groups:
                    total = moves[exits].sum(axis=0) + 1e-300
                    leave = -np.expm1(-total / np.maximum(y[i], 1))
                    chances = np.vstack([moves[exits] / total * leave, 1 - leave])
                    moves[exits] = self.rng.multinomial(y[i].astype(np.int64), chances.T).T[:-1]
                y += change @ moves
                self.report((t - times[0]) / (times[-1] - times[0]))
            self.out[:, :, np.searchsorted(times, last)] = y  # overwritten, if it ends at a switch

    def events(self) -> None:
        """Gillespie's direct method: in arrays while many runs are under way, then one by one.

        Waiting has no memory, so a run stops at each output time and draws its next event afresh.
        """
        out, times, p, change = self.out, self.times, self.system.p, self.change
        # Summed over the flows whose running total passes the pick, these give the first's change.
        increments = -np.diff(change, append=0.0)
        y, runs = out[:, :, 0].copy(), np.arange(out.shape[1])
        t, due = np.full(len(runs), times[0]), np.ones(len(runs), int)
        while len(runs) >= _MANY:
            self._spend(len(runs))
            sums, end = self.at(t, y), times.take(due)
            for k in range(1, len(sums)):  # several times quicker than cumsum down a short axis
                sums[k] += sums[k - 1]
            t = np.fmin(t + self.rng.standard_exponential(len(runs)) / abs(sums[-1]), end)
            pick, (late,) = self.rng.random(len(runs)) * sums[-1], (t == end).nonzero()
            out[:, runs[late], due[late]], pick[late] = y.take(late, 1), np.inf
            y += increments.dot(pick < sums)
            due[late] += 1
            if due[due.argmax()] == len(times):
                y, runs, t, due = (a.compress(due < len(times), -1) for a in (y, runs, t, due))

        loop = self.system.equations.once(_Chain._loop, self._loop)
        draws = itertools.chain.from_iterable(self._blocks())
        for run, now, state, k in zip(runs, t.tolist(), y.T.tolist(), due, strict=True):
            rows = loop(now, state, p, times[k:].tolist(), draws, self.at)
            out[:, run, k:] = np.fromiter(rows, (float, (len(y),))).T

    def _blocks(self) -> Iterator[Iterator[tuple[float, float]]]:
        while True:
            self._spend(_BLOCK)
            waits, picks = self.rng.standard_exponential(_BLOCK), self.rng.random(_BLOCK)
            yield zip(waits.data, picks.data, strict=True)

    def _spend(self, events: int) -> None:
        self.spent += events
        if self.spent > _BRIEF or self.crowded:
            most = min(limits.EVENTS, limits.RUN_EVENTS * self.out.shape[1])
            self.expected = self.expected or self._forecast() or most
            remedy = "Give step=, well below the shortest stay, or make fewer or shorter runs."
            checks.limit("One call", max(self.spent, self.expected), most, "events", remedy)
            self.report(self.spent / self.expected)

    def _forecast(self) -> float:
        """The events along the solution of the equations, as far as one can be found quickly."""
        system, times, events = self.system, self.times, 0.0
        with suppress(RuntimeError, ValueError):
            for part in () if system.timing.state_switch else (1 / 64, 1 / 16, 1 / 4, 1):
                t = np.unique(times[0] + part * np.ptp(times) * np.linspace(0, 1, 1000) ** 3)
                y = integrate(system, self.out[:, :1, 0].T, t, 1e-4)[:, 0].T
                total = system.equations.values(self.rates, system.p, t, y).sum(axis=0)
                events = (np.nansum(total[1:] * np.diff(t)) + len(times)) * self.out.shape[1]
        return events

    def _loop(self) -> Callable[..., Iterator[list[float]]]:
        """Compile one run on plain floats, as a generator of its state at each of the `ends`.

        Rates that fail a quick test go to `at`, which mends them or says what is wrong.
        """
        system, flows = self.system, range(len(self.flows))
        y, r = codegen.variables("y", len(self.names)), codegen.variables("r", len(flows))
        filled = [f" and y{self.watched[k]} > 0.0" if k in self.watched else "" for k in flows]
        sound = (f"(r{k} > 0.0{filled[k]} and r{k} < {_ENDLESS} or r{k} == 0.0)" for k in flows)
        moves = ["".join(f"y{i} += {c[i]:.1f}; " for i in np.flatnonzero(c)) for c in self.change.T]
        event = [
            "try:",
            *(f" {line}" for line in codegen.source(self.rates, system.equations.codes)),
            f" if not ({' and '.join(sound)}): raise errors[0]",
            f"except errors: {r} = at(scalar(t), column({y}))[:, 0].tolist()",
            *(f"r{k} += r{k - 1}" for k in flows[1:]),
            f"if wait >= r{flows[-1]}*(end - t): break",
            f"t += wait/r{flows[-1]}; pick *= r{flows[-1]}",
            *(f"if pick < r{k}: {moves[k]}continue" for k in flows),
        ]
        lines = [
            "def compiled(t, y, p, ends, draws, at):",
            f" {y} = y; {codegen.variables('p', len(system.p))} = p",
            " for end in ends:",
            "  for wait, pick in draws:",
            *(f"   {line}" for line in event),
            f"  t = end; yield {y}",
        ]
        names = {"errors": (ArithmeticError, ValueError), "scalar": np.float64, "column": np.vstack}
        return codegen.define(lines, codegen.FLOATS | names)

"""The counts that `fit` is given, and the model's prediction of them for any free values."""

from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np

from episupport import _checks as checks
from episupport._model import Model, State, System
from episupport._solvers.ode.simulate import Solution, simulate

REACH = np.log(1e7)  # a positive value stays within this factor of its guess
_EXPLOSIVE = 1e4  # growth rate times the time between counts; such trials are very slow to solve


class Observations:
    """The checked arguments of `fit` that describe the counts, which may be numbers of `cases`.

    `counts` has a row for each name; those in `incidence` count new cases, at the rate given.
    """

    def __init__(self, times: Any, observed: Any, start: Any, rates: Any, cases: bool) -> None:
        if np.iterable(times) and isinstance(next(iter(times), None), date | np.datetime64):
            raise ValueError(
                "times must be numbers in the model's unit of time, not dates. Use the .t of "
                "read_series or, in pandas, (dates - dates.min()) / pd.Timedelta(days=1)."
            )
        times = checks.array(times, "times")
        self.times = times = checks.times(times) if len(times) > 1 else times
        self.start = start = float(times[0]) if start is None else checks.number(start, "start")
        if start > times[0]:
            raise ValueError(
                f"start ({start:g}) is after the first count ({times[0]:g}). "
                "Start earlier, or leave the earlier counts out."
            )
        if start == times[-1]:
            raise ValueError("times needs at least one time after the start.")
        self.grid = np.union1d([start], times)
        rows = {n: _row(n, v, times) for n, v in checks.mapping(observed, "observed").items()}
        if not rows:
            raise ValueError("observed is empty. Give counts, as in observed={'I': counts}.")
        if not isinstance(rates, Mapping | None):
            raise ValueError(
                "incidence must give the rate of each series of new cases, as in "
                f"{{'cases': 'beta*S*I'}}, not {checks.brief(rates)}."
            )
        self.incidence = checks.mapping(rates or {}, "incidence")
        for name in self.incidence:
            first = rows[checks.known(name, rows, "name in incidence")][0]
            if start == times[0] and not np.isnan(first):
                raise ValueError(
                    f"The first count of {name} covers an interval that ends at {start:g}, so the "
                    f"model must start before then. Pass start={2 * start - times[1]:g} if that "
                    "interval is as long as the next, or make the count NaN."
                )
        self.names, self.counts = tuple(rows), np.array(list(rows.values()))
        self.seen = ~np.isnan(self.counts)  # marks the counts that are not gaps
        self.data = self.counts[self.seen]  # those counts, in one row
        if cases and (self.data < 0).any():
            raise ValueError(
                f"A count of cases cannot be {self.data.min():g}, and the first below 0 is at t = "
                f"{times[(self.counts < 0).any(axis=0)][0]:g}. Make each NaN, or use "
                "loss='squares'."
            )


def _row(name: str, values: Any, times: np.ndarray) -> np.ndarray:
    values = checks.field(values, f"The series {name}") if isinstance(values, range) else values
    try:
        plain = values.astype(float) if hasattr(values, "iloc") else values  # pandas' NA is NaN
        row: np.ndarray = np.ma.filled(np.ma.asarray(plain, dtype=float), np.nan)
    except (TypeError, ValueError):
        raise ValueError(
            f"The counts of {name} must be numbers, with NaN for a gap, not {checks.brief(values)}."
        ) from None
    if row.shape != times.shape:
        raise ValueError(
            f"There are {len(times)} times, but the counts of {name} have shape {row.shape}. "
            "Give one count for each time, with NaN for a gap."
        )
    if np.isinf(row).any() or np.isnan(row).all():
        fault = "include infinity" if np.isinf(row).any() else "are all NaN"
        raise ValueError(f"The counts of {name} {fault}. Give finite numbers.")
    return row


class Coordinates:
    """What the search moves, 0 at the first guess.

    For a `positive` value it is the logarithm of the ratio; for others, the difference in `unit`.
    `low` and `high` are the bounds that were given.
    """

    def __init__(self, model: Model, state: State, free: Any) -> None:
        free = [free] if isinstance(free, str) or not np.iterable(free) else free
        guesses = {**model.parameters, **dict(zip(model.compartments, state.numbers, strict=True))}
        self.names = names = tuple(checks.known(name, guesses, "name in free") for name in free)
        if not names or len(set(names)) < len(names):
            raise ValueError("free must list at least one parameter or compartment, each once.")
        for name in (name for name in names if name in model.compartments and guesses[name] <= 0):
            raise ValueError(
                f"The initial value of {name} is free, so initial must give a positive number as "
                "its first guess."
            )
        self.guess = np.array([guesses[name] for name in names])
        given = checks.mapping(free, "free") if hasattr(free, "items") else {}
        self.low, self.high = np.transpose([_bounds(n, given.get(n), guesses[n]) for n in names])
        signed = np.isfinite(self.low) & (self.low < 0) & ~np.isin(names, model.compartments)
        self.positive = (self.guess > 0) & ~signed
        sizes = np.where(self.guess == 0, 1.0, abs(self.guess))
        self.unit = np.minimum(sizes, self.high - self.low)  # the search may shrink it

    def values(self, z: np.ndarray) -> np.ndarray:
        """The free values at the coordinates `z`."""
        ratio = np.exp(np.where(self.positive, z, 0))
        return np.where(self.positive, self.guess * ratio, self.guess + self.unit * z)

    def at(self, values: np.ndarray) -> np.ndarray:
        """The coordinates of the free `values`."""
        logarithms = np.log(np.maximum(values, 1e-300)) - np.log(np.maximum(self.guess, 1e-300))
        return np.where(self.positive, logarithms, (values - self.guess) / self.unit)

    def box(self, reach: float = REACH) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest coordinates."""
        most = np.where(self.positive, reach, np.inf)
        return np.maximum(self.at(self.low), -most), np.minimum(self.at(self.high), most)

    def describe(self, z: np.ndarray) -> str:
        """The free values, for a message."""
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.names, self.values(z), strict=True))


class Predictor:
    """`counting` adds up each incidence in a compartment; `outputs` are what is read from it."""

    def __init__(self, system: System, initial: Any, observed: Observations, free: Any) -> None:
        model, equations = system.model, dict(system.equations.declared.equations)
        self.system, self.initial, self.observed = system, system.state(initial), observed
        self.outputs, known = list(observed.names), [*model.compartments, *model.definitions]
        for i, name in enumerate(observed.names):
            if name in observed.incidence:
                self.outputs[i] = f"{max(system.equations.names, key=len)}_total{i}"  # a new name
                equations[self.outputs[i]] = model.expression(observed.incidence[name])
            elif name.isidentifier() and name not in known:
                raise ValueError(
                    f"Unknown name in observed {name!r}.{checks.suggestion(name, known)} Choose "
                    f"from: {checks.listing(known)}. If it counts new cases, give their rate too, "
                    f"as in incidence={{{name!r}: 'beta*S*I'}}."
                )
        self.counting = system.changed(equations=equations) if observed.incidence else system
        self.free = Coordinates(model, self.initial, free)
        if len(observed.data) <= len(self.free.names):
            raise ValueError(
                f"{len(observed.data)} counts cannot determine {len(self.free.names)} values and "
                "their errors. Free fewer names, or give more counts."
            )

    def setting(self, z: np.ndarray) -> tuple[System, dict[str, float]]:
        """The system and its initial state at the coordinates `z`."""
        model, initial = self.system.model, self.initial
        trial = dict(zip(self.free.names, self.free.values(z).tolist(), strict=True))
        p = [trial.get(name, value) for name, value in model.parameters.items()]
        numbers = list(map(trial.get, model.compartments, initial.numbers))
        y = initial.values(p, self.observed.start, numbers)
        for i in (i for i in initial.formulas if y[i] < 0):
            raise ValueError(
                f"The formula for the initial {model.compartments[i]} gives {y[i]:g}. "
                "Choose first guesses that make it a number of at least 0."
            )
        return self.system.at(p), dict(zip(model.compartments, y.tolist(), strict=True))

    def run(self, z: np.ndarray, grid: np.ndarray, rtol: float) -> Solution:
        """Solve the model, with its counts of new cases."""
        system, initial = self.setting(z)
        matrix = system.jacobian(self.observed.start, list(initial.values()))
        limit = _EXPLOSIVE / np.diff(self.observed.grid).min()
        fast = limit < abs(matrix).sum(axis=1).max() < np.inf
        if fast and (rate := np.linalg.eigvals(matrix).real.max()) > limit:
            raise ValueError(
                f"With these first guesses the outbreak doubles in {np.log(2) / rate:.2g} "
                "units of time, far too fast for the counts to show. Check their units: with "
                "head counts, beta in beta*S*I is a rate divided by the population."
            )
        return simulate(self.counting.at(system.p).with_values(), initial, grid, rtol)

    def fitted(self, z: np.ndarray, rtol: float) -> np.ndarray:
        """The model's value for each count, gaps included; an incidence is 0 at the start."""
        run = self.run(z, self.observed.grid, rtol)
        rows = np.array([run[output] for output in self.outputs])
        new = [name in self.observed.incidence for name in self.observed.names]
        rows[new] = np.diff(rows[new], prepend=0)
        return rows[:, -len(self.observed.times) :]

    def attempt(self, z: np.ndarray, rtol: float) -> np.ndarray:
        """The expected counts without the gaps, or NaN if the model cannot be solved."""
        try:
            return self.fitted(z, rtol)[self.observed.seen]
        except (RuntimeError, ValueError):
            return np.full(len(self.observed.data), np.nan)


def _bounds(name: str, given: Any, guess: float) -> tuple[float, float]:
    try:
        low, high = (None, None) if given is None else given
        low, high = float(-np.inf if low is None else low), float(np.inf if high is None else high)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (low <= guess <= high and low < high):
        raise ValueError(
            f"free must give {name} None, or bounds (low, high) that hold its first guess "
            f"{guess:g}, not {checks.brief(given)}. Set guesses by with_parameters or initial."
        )
    return low, high

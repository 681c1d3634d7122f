"""The search for the least of a loss, from one start and from many."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from episupport import limits
from .losses import Cases, Logarithms, Loss
from .predictor import REACH, Predictor

ROUGH, CLOSE, FINE = 1e-7, 1e-10, 1e-11  # the solver's tolerance: for starts, profiles and the end
_NEAR = np.log(2000)  # how far to go until the best start is chosen: far trials are slow
#: For each tolerance, the step of differences, the change at which to stop, and how far to go.
_EFFORT = {ROUGH: (1e-3, 1e-4, _NEAR), CLOSE: (1e-5, 1e-6, REACH), FINE: (1e-5, 1e-10, REACH)}
_GUESSES, _ROUNDS = 60, 10  # in a round, the free values and then the dispersion are fitted
_FAILED, _PERFECT = 1e6, 1e-11  # the residual of an unsolved trial, and a cost as good as 0


class Trial(NamedTuple):
    """Where a descent ended, with the `loss` tuned there."""

    z: np.ndarray
    loss: Loss
    deviance: float
    cost: float
    settled: bool

    def rivals(self, best: "Trial", margin: float) -> bool:
        return self.deviance <= best.deviance + margin or self.cost < _PERFECT


def slopes(
    f: Callable, z: np.ndarray, bounds: tuple, step: float = 1e-4, central: bool = True
) -> np.ndarray:
    """Differences of a function within the bounds, one column for each coordinate."""
    (low, high), columns = bounds, []
    for h in step * np.eye(len(z)):
        ahead = np.minimum(z + h, high)
        behind = np.maximum(z - h, low) if central or (z + h > high).any() else z
        columns.append((np.asarray(f(ahead)) - f(behind)) / (ahead - behind).sum())
    return np.stack(columns, axis=-1)


def _residuals(loss: Loss, expected: np.ndarray, data: np.ndarray) -> np.ndarray:
    return np.clip(np.nan_to_num(loss.residuals(expected, data), nan=_FAILED), -_FAILED, _FAILED)


@np.errstate(all="ignore")
def descend(predictor: Predictor, z: np.ndarray, loss: Loss, rtol: float, held: int = -1) -> Trial:
    """Go downhill from `z`, perhaps with one coordinate `held`."""
    data, moving, settled = predictor.observed.data, np.arange(len(z)) != held, True
    axes, (step, stop, reach) = np.eye(len(z))[moving], _EFFORT[rtol]
    low, high = predictor.free.box(reach)
    expected = cache(lambda *z: predictor.attempt(np.array(z), rtol))
    steps = limits.FIT_STEPS if rtol == FINE else 30

    def residuals(shift: np.ndarray) -> np.ndarray:
        return _residuals(loss, expected(*z + shift @ axes), data)

    def jacobian(shift: np.ndarray) -> np.ndarray:
        columns = slopes(residuals, shift, bounds, step, central=rtol == FINE)
        return np.where(abs(columns) * step > _FAILED / 4, 0, columns)  # beside a failed trial

    for _ in range(_ROUNDS):
        # From a zero shift strictly within the bounds, the first trust region is a factor e.
        z = np.clip(z, low + 1e-9, high - 1e-9)
        bounds, zero = ((low - z)[moving], (high - z)[moving]), np.zeros(len(axes))
        if moving.any():
            options = {"ftol": stop, "xtol": stop, "gtol": 1e-14, "max_nfev": steps}
            found = least_squares(residuals, zero, jacobian, bounds, **options)
            z, settled = z + found.x @ axes, found.status > 0
        if not np.isfinite(before := loss.deviance(expected(*z), data)):
            return Trial(z, loss, np.inf, np.inf, settled)
        loss = loss.tuned(expected(*z), data)
        after = loss.deviance(expected(*z), data)
        if not isinstance(loss, Cases) or before - after < 1e3 * stop:
            break
    return Trial(z, loss, float(after), np.sum(residuals(zero) ** 2), settled)


def _rescale(predictor: Predictor, values: np.ndarray, which: np.ndarray) -> None:
    """Shrink some units until a thousandth of each moves the expected counts by under 1%."""
    free, data = predictor.free, predictor.observed.data
    attempt = partial(predictor.attempt, rtol=ROUGH)
    for _ in range(15 if which.any() else 0):
        scale = np.linalg.norm(attempt(free.at(values))) or abs(data[data != 0]).min(initial=np.inf)
        columns = slopes(attempt, free.at(values), free.box(np.inf), 1e-3, central=False)
        steep = which & ~(np.linalg.norm(columns, axis=0) <= 10 * scale)
        if np.isnan(scale) or not steep.any():
            break
        free.unit = free.unit / np.where(steep, 10, 1)


def _counted(items: Sequence, advance: Callable, first: float, last: float) -> Iterator:
    """Yield the items, which take the work from one share to another."""
    for item, share in zip(items, np.linspace(first, last, len(items) + 1)[1:], strict=True):
        yield item
        advance(share)


def _starts(predictor: Predictor, loss: Loss, advance: Callable) -> list[np.ndarray]:
    """The guess, the best of many points round it, and where their logarithms lead."""
    free, data = predictor.free, predictor.observed.data
    even = np.random.default_rng(0).uniform(-1, 1, (_GUESSES, len(free.names)))
    trials = even * np.log(np.geomspace(3, 1000, _GUESSES))[:, None]
    linear = np.sign(trials) * np.expm1(abs(trials)) * np.where(free.guess == 0, 1e-3, 0.1)
    trials = np.where(free.positive, trials, linear)
    across = free.at(free.low + (free.high - free.low) * (1 + even[::2]) / 2)
    trials[::2] = np.where(np.isfinite(across), across, trials[::2])  # if there are two bounds
    trials = np.clip([0 * even[0], *trials], *free.box(_NEAR))
    expected = [predictor.attempt(z, ROUGH) for z in _counted(trials, advance, 0, 0.15)]
    if np.isnan(expected).all():
        predictor.fitted(trials[0], ROUGH)  # raises what went wrong

    def best(measure: Loss) -> list[np.ndarray]:
        costs = [np.sum(_residuals(measure, values, data) ** 2) for values in expected]
        return [trials[i] for i in dict.fromkeys([0, *np.argsort(costs, kind="stable")[:2]])]

    starts = best(loss)
    for z in _counted(best(Logarithms()), advance, 0.15, 0.4):
        z = descend(predictor, z, Logarithms(), ROUGH).z
        if all(abs(z - other).max() > 0.02 for other in starts):
            starts.append(z)
    return starts


@np.errstate(all="ignore")
def search(predictor: Predictor, loss: Loss, advance: Callable) -> tuple[Trial, list[Trial]]:
    """Choose the predictor's units; return the best trial and the end of every descent, in them."""
    free = predictor.free
    predictor.setting(0 * free.guess)  # raises if the guess gives no initial state
    _rescale(predictor, free.guess, free.guess == 0)  # 0 has no scale
    starts = _counted(_starts(predictor, loss, advance), advance, 0.4, 0.85)
    ends, rough_unit = [descend(predictor, z, loss, ROUGH) for z in starts], free.unit
    least = min(ends, key=lambda end: end.deviance)
    nearest = min((end for end in ends if end.rivals(least, 0.01)), key=lambda e: abs(e.z).sum())
    _rescale(predictor, free.values(nearest.z), ~free.positive)
    factor = rough_unit / free.unit
    best = descend(predictor, nearest.z * factor, nearest.loss, FINE)
    if not best.settled:
        # Along a curved valley the steps never become small. The search has settled all the same
        # if as many again gain nothing beside the scatter of the counts.
        further = descend(predictor, best.z, best.loss, FINE)
        idle = further.deviance < best.deviance and best.rivals(further, 0.01)
        best = further._replace(settled=further.settled or idle)
    return best, [end._replace(z=end.z * factor) for end in ends]

"""How well the counts pin down the best fit: standard errors, and the profile likelihood."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import chdtri, fdtri

from .losses import Cases
from .predictor import REACH, Predictor
from .search import CLOSE, FINE, Trial, descend, slopes

_FLAT = 1e-6  # a direction this much flatter than the data's size is lost in the solver's error
_VAGUE = 0.2  # a relative error above which the linearised model may hide a flat direction


class Optimum:
    """The best trial, with the predictions linearised: the covariance inverts the information.

    `spread` has a row for each determined direction, scaled by its standard error, and `open` a
    unit row for each that changes no prediction.
    """

    def __init__(self, predictor: Predictor, best: Trial) -> None:
        self.predictor, self.best, self.fitted = predictor, best, predictor.fitted(best.z, FINE)
        observed, free, cases = predictor.observed, predictor.free, isinstance(best.loss, Cases)
        expected, data = self.fitted[observed.seen], observed.data
        weights = best.loss.variance(expected) ** -0.5
        jacobian = slopes(lambda z: predictor.attempt(z, FINE) * weights, best.z, free.box(np.inf))
        if np.isnan(jacobian).any():
            raise RuntimeError(
                "The search did not converge: it stopped beside values for which the model cannot "
                f"be solved ({free.describe(best.z)}). Give bounds, or try other first guesses."
            )
        _, singular, directions = np.linalg.svd(jacobian, full_matrices=False)
        felt = singular > _FLAT * max(float(np.linalg.norm(expected * weights)), singular[0])
        scatter = np.sum(((expected - data) * weights) ** 2) / (len(data) - len(best.z))
        self.spread = (1 if cases else np.sqrt(scatter)) * directions[felt] / singular[felt, None]
        self.open = directions[~felt]
        #: The places of the counts that the fitted model rules out.
        self.impossible = np.argwhere(cases & (self.fitted <= 0) & (observed.counts > 0))

    def error(self, quantity: Callable = np.array) -> np.ndarray:
        """The standard error of the coordinates, or of each value of a function of them."""
        gradient = slopes(quantity, self.best.z, self.predictor.free.box(np.inf)).T
        length = np.linalg.norm
        unknown = length(self.open @ gradient, axis=0) > 1e-3 * length(gradient, axis=0)
        return np.where(unknown, np.inf, length(self.spread @ gradient, axis=0))

    def cutoff(self, level: float = 0.95) -> float:
        """The rise in deviance at the ends of an interval."""
        n, p = len(self.predictor.observed.data), len(self.best.z)
        normal = n * np.log1p(fdtri(1, n - p, level) / (n - p))  # exact for a linear model
        return chdtri(1, 1 - level) if isinstance(self.best.loss, Cases) else normal

    def profile(self, i: int, side: int, level: float, furthest: float, advance: Callable) -> float:
        """How far coordinate `i` can go to one `side`, -1 or 1; infinity if beyond `furthest`."""
        free, z, trials = self.predictor.free, self.best.z, {0.0: self.best}
        root, directions = np.sqrt(self.cutoff(level)), np.vstack([self.spread, 1e3 * self.open])

        def excess(distance: float) -> float:  # nearly linear, so that its zero is soon found
            if distance not in trials:
                x = z[i] + side * distance
                near = min(trials.values(), key=lambda t: (np.isinf(t.cost), abs(t.z[i] - x)))
                trend = directions[:, i] @ directions if near is self.best else near.z - z
                start = near.z + np.clip(trend / (trend[i] or 1) * (x - near.z[i]), -3, 3)
                start[i] = x
                trials[distance] = descend(self.predictor, start, near.loss, CLOSE, held=i)
                advance((1 + side) / 4 + min(len(trials), 8) / 16)
            if (rise := trials[distance].deviance - self.best.deviance) < -1:
                raise RuntimeError(
                    f"The profile met a better fit, {free.describe(trials[distance].z)}. "
                    "Fit again with those as first guesses."
                )
            return np.sqrt(np.clip(rise, 0, 1e4)) - root

        step = np.clip(1.05 * root * self.error()[i], 1e-7, 1)
        furthest = min(furthest, abs(free.box()[side > 0][i] - z[i]))
        inner, outer = 0.0, min(step, furthest)
        while excess(outer) < 0:
            if outer == furthest:
                return np.inf
            inner, outer = outer, min(2 * outer, furthest)
        return brentq(excess, inner, outer, xtol=3e-4 * step)

    def end(self, i: int, side: int, level: float, advance: Callable) -> float:
        """One end of an interval. It is open if far beyond both the guess and the estimate."""
        free, z = self.predictor.free, self.best.z.copy()
        far = max(np.log(100), np.log(1e4) - side * z[i]) if free.positive[i] else 1e4 + abs(z[i])
        z[i] += side * self.profile(i, side, level, far, advance)
        return float(np.clip(free.values(z), free.low, free.high)[i])

    @cached_property
    def undetermined(self) -> tuple[str, ...]:
        """The free names that have no effect, run off, or fit as well at a tenth or ten times."""
        free, z, errors, tenfold = self.predictor.free, self.best.z, self.error(), np.log(10)
        astray = free.positive & ((errors > 1) | (abs(z) > 0.99 * REACH))
        flat = astray | (self.error(free.values) >= free.high - free.low)
        for i in np.flatnonzero(free.positive & ~flat & (errors > _VAGUE)).tolist():
            sides = (side for side in (-1, 1) if abs(free.box()[side > 0][i] - z[i]) > tenfold)
            try:
                flat[i] = any(self.profile(i, s, 0.99, tenfold, float) == np.inf for s in sides)
            except RuntimeError:
                flat[i] = True
        return tuple(np.array(free.names)[flat].tolist())

"""Follow one branch of equilibria by pseudo-arclength continuation.

A branch lives on a face: some compartments are zero all along it, and the others positive. Its
coordinates are the logarithms of the positive ones and, last, a warped parameter. Neither units nor
the number of decades that a branch spans then matter.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from episupport import limits
from episupport._analysis.equilibria.equilibria import Fixed, read_total, spectrum
from episupport._analysis.equilibria.search import vanishes
from episupport._analysis.terms import STEEP, reduce
from episupport._model import KINKED, System, algebra, system

_TURN = math.cos(math.radians(6))  # the most that the tangent may turn in one step
FINE = 2e-4  # the longest step across a change of stability
_STALLED = 1e-8  # a branch whose parameter moves more slowly than this has reached its limit
_UNDERFLOW = -600  # a logarithm below which a compartment is soon too small for a float
_NEUTRAL = 1e-12  # a real part this small, beside the largest eigenvalue, has no sign
_BLURRED = 1e-8  # a smaller singular value: rounding would soon move the branch


@dataclass(frozen=True, eq=False)
class Sample:
    """One equilibrium on a branch."""

    z: np.ndarray
    tangent: np.ndarray
    eigenvalues: np.ndarray
    size: float  # of the largest that is finite
    signs: np.ndarray  # of their real parts
    stable: bool
    lost: bool  # the parameter is so near 0 that rounding will not let the branch go further


class Family:
    """A model's equations as a function of one parameter, over a range."""

    def __init__(self, engine: System, name: str, low: float, high: float, total: object):
        self.model, self.name, self.low, self.high = engine.model, name, low, high
        self._engine, self._total = engine, total
        self._index = list(self.model.parameters).index(name)
        symbol = self.model.symbols[name]
        rows = algebra.gradients(list(self.model.rhs), [symbol])
        self._slope = engine.equations.compile(row.get(symbol, 0) for row in rows)
        self.has_corners = self.model.rhs.has(*KINKED)
        # The warp is linear within `scale` of zero and logarithmic beyond it.
        near, far = sorted((abs(low), abs(high)))
        self.scale = max(near, 1e-3 * far) if low < 0 < high else near or 1e-6 * far
        # Many models degenerate where a rate is exactly zero, so stop just short of it.
        self.ends = (self.warp(low) or 1e-6, self.warp(high) or -1e-6)
        self.fixed, other = (self.member(low + s * (high - low)) for s in (0.3183, 0.7071))
        if not np.allclose(self.fixed.weights, other.weights, rtol=1e-9, atol=0):
            raise ValueError(
                f"The conserved total depends on {name}. Rewrite the model with a compartment in "
                f"place of each term of the total that holds {name}."
            )

    def member(self, value: float) -> Fixed:
        """Return the equations at one value of the parameter, with their totals."""
        model = self.model.with_parameters(**{self.name: value})
        return read_total(system(model, "bifurcations"), self._total)

    def warp(self, value: float) -> float:
        return math.asinh(value / self.scale)

    def value(self, q: float) -> float:
        return self.scale * float(np.sinh(q))

    def at(self, value: Any) -> System:
        """Return the equations at a value of the parameter, or at an array of them."""
        p = self._engine.p
        return self._engine.at((*p[: self._index], value, *p[self._index + 1 :]))

    def system(self, face: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residual and its derivative in `z`, each row scaled to size 1."""
        x, value = state(face, z), self.value(z[-1])
        engine = self.at(value)
        residual = engine.rates(0.0, x, strict=True)
        slope = np.array(self._slope(0.0, x, np.array(engine.p)), dtype=float)
        if not face.all():  # an exponent as the parameter gives 0 * log(0)
            slope[np.isnan(slope)] = 0
        matrix = np.empty((len(x), len(z)))
        matrix[:, :-1] = engine.jacobian(0.0, x)[:, face] * x[face]
        matrix[:, -1] = slope * math.hypot(self.scale, value)
        size = np.abs(matrix).sum(axis=1)
        # The equation of an empty compartment usually holds of itself, and says nothing.
        idle = ~face & (residual == 0) & ~matrix[:, :-1].any(axis=1)
        size[idle | (size == 0) & (residual == 0)] = np.inf
        residual, matrix = residual / size, matrix / size[:, None]
        for weights, level in zip(self.fixed.weights, self.fixed.levels, strict=True):
            gross = abs(weights) @ x or 1.0
            residual = np.append(residual, (weights @ x - level) / gross)
            matrix = np.vstack([matrix, np.append((weights * x)[face] / gross, 0)])
        return residual, matrix

    def correct(self, face: np.ndarray, z: np.ndarray, normal: np.ndarray) -> np.ndarray | None:
        """Move `z` onto the branch, at right angles to `normal`; None if Newton's method fails."""
        last = np.inf
        for _ in range(12):
            residual, matrix = self.system(face, z)
            if not (np.isfinite(residual).all() and np.isfinite(matrix).all()):
                return None
            step = np.linalg.lstsq(np.vstack([matrix, normal]), np.append(-residual, 0), rcond=None)
            size = np.abs(step[0]).max()
            z = z + step[0]
            if size < 1e-10 or last / 2 < size < 1e-7:  # converged, or down to rounding error
                return z if np.abs(residual).max() < 1e-6 else None
            if size > min(last, 2):
                return None
            last = size
        return None

    def tangent(
        self, face: np.ndarray, z: np.ndarray, along: np.ndarray
    ) -> tuple[np.ndarray, bool]:
        """Return the branch's direction, and whether rounding is about to blur the branch."""
        _, sizes, directions = np.linalg.svd(np.nan_to_num(self.system(face, z)[1]))
        blurred = sizes[: len(z) - 1].min(initial=1) < _BLURRED
        return directions[-1] * (1 if directions[-1] @ along >= 0 else -1), bool(blurred)

    def sample(self, face: np.ndarray, z: np.ndarray, along: np.ndarray) -> Sample:
        """Describe an equilibrium. Its eigenvalues are those on the states that keep the totals."""
        x, value = state(face, z), self.value(z[-1])
        kept, lift = reduce(self.fixed.weights, x)
        matrix = self.at(value).jacobian(0.0, x)[kept]
        if np.isnan(matrix).any():
            raise RuntimeError(
                f"The equations have no derivative on a branch at {self.name} = {value:.6g}, so "
                "its stability is undefined. Choose a range that avoids that value or, if they "
                "take the logarithm of an empty compartment or divide by it, add a tiny number."
            )
        reduced = matrix.clip(-STEEP, STEEP) @ lift
        values = spectrum(reduced, abs(reduced) if np.isinf(matrix).any() else None)
        size = float(abs(values[np.isfinite(values)]).max(initial=0))
        signs = np.sign(values.real) * (abs(values.real) > _NEUTRAL * size)
        tangent, blurred = self.tangent(face, z, along)
        lost = blurred and self.faint(z[-1]) and abs(tangent[-1]) > 0.1
        return Sample(z, tangent, values, size, signs, bool((signs < 0).all()), lost)

    def faint(self, q: float) -> bool:
        """Whether the parameter is near an end at 0, where its terms may be lost in rounding."""
        return 0 in (self.low, self.high) and abs(self.value(q)) < 0.01 * (self.high - self.low)

    def check(self, face: np.ndarray, samples: list[Sample]) -> None:
        """Refuse samples that do not satisfy the plain equations."""

        def rates(z: np.ndarray) -> np.ndarray:
            values = self.at(self.scale * np.sinh(z[-1])).rates(0.0, state(face, z))
            return values[np.unique(self.fixed.sums.rows)]

        nodes = np.array([s.z for s in samples]).T
        for q in nodes[-1, ~vanishes(rates, nodes, 1e-4, 1e-2).all(axis=0)]:
            raise RuntimeError(
                f"What was taken for a branch is not at rest at {self.name} = {self.value(q):.6g}. "
                "A rate may be unbounded there; try a range that avoids that value."
            )


class Path:
    """The branch through `z`, followed both ways and checked.

    At its `exits`, by end (0 or -1), it leaves its face.
    """

    def __init__(self, family: Family, face: np.ndarray, z: np.ndarray) -> None:
        upwards = np.eye(len(z))[-1]
        polished = family.correct(face, z, family.tangent(face, z, upwards)[0])
        start = family.sample(face, z if polished is None else polished, upwards)
        (samples, last), first = _walk(family, face, start), None
        if len(samples) == 1 or samples[-1] is not start:  # it has not closed
            behind, first = _walk(family, face, replace(start, tangent=-start.tangent))
            samples = [replace(s, tangent=-s.tangent) for s in behind[:0:-1]] + samples
        self.face, self.samples, self.crossings = face, samples, _crossings(family, face, samples)
        self.exits = {end: x for end, x in ((0, first), (-1, last)) if x is not None}
        family.check(face, samples + [crossing.sample for crossing in self.crossings])


def state(face: np.ndarray, z: np.ndarray) -> np.ndarray:
    x = np.zeros((len(face), *z.shape[1:]))
    x[face] = np.exp(z[:-1])
    return x


def coordinates(x: np.ndarray, q: float) -> tuple[np.ndarray, np.ndarray]:
    return x > 0, np.append(np.log(x[x > 0]), q)


def holds(family: Family, paths: list[Path], face: np.ndarray, z: np.ndarray) -> bool:
    """Tell whether an equilibrium lies on any of some branches."""
    return any((p.face == face).all() and _passes(family, face, p.samples, z) for p in paths)


def _passes(family: Family, face: np.ndarray, samples: list[Sample], z: np.ndarray) -> bool:
    nodes = np.array([s.z for s in samples])
    if (abs(nodes - z).max(axis=1) < 1e-9).any():
        return True
    chords = np.diff(nodes, axis=0)
    lengths = np.linalg.norm(chords, axis=1)
    shares = ((z - nodes[:-1]) * chords).sum(axis=1) / lengths**2
    feet = nodes[:-1] + shares[:, None] * chords
    near = (abs(shares - 0.5) < 0.55) & (np.linalg.norm(feet - z, axis=1) < 0.1 * lengths)
    found = (family.correct(face, feet[i], chords[i] / lengths[i]) for i in np.flatnonzero(near))
    return any(other is not None and abs(other - z).max() < 1e-6 for other in found)


def _walk(
    family: Family, face: np.ndarray, start: Sample
) -> tuple[list[Sample], np.ndarray | None]:
    """Step on until the branch leaves the range, leaves its face or closes."""
    samples, step, highest = [start], FINE, start.z[:-1]
    for _ in range(limits.BRANCH_STEPS):
        here = samples[-1]
        step = min(step, _longest_step(family, samples, highest))
        there = _advance(family, face, here, step)
        if there is None and step > 1e-9:
            step /= 2
            continue
        if there is None:
            value = family.value(here.z[-1])
            if min(value - family.low, family.high - value) < 1e-7 * (family.high - family.low):
                return samples, None
            there = _round_corner(family, face, here)
        samples.append(there)
        if len(samples) > 4 and _passes(family, face, samples[-2:], start.z):
            return [*samples[:-1], start], None
        at_end = min(abs(there.z[-1] - end) for end in family.ends) < 1e-12
        lost = there.lost and abs(there.z[-1]) < abs(here.z[-1])
        if at_end or lost or (there.z[:-1] < np.minimum(here.z[:-1], _UNDERFLOW)).any():
            return samples, None
        slow = _STALLED * min(max(abs(here.z[-1]), 1e-4), 1)  # a tiny limit needs its digits too
        if step > 0.02 and abs(there.tangent[-1]) < abs(here.tangent[-1]) < slow:
            if there.tangent[:-1].max() > 1e-3:  # it escapes to infinity
                return samples, None
            return samples, state(face, np.where(there.tangent < -1e-3, -np.inf, there.z))
        highest = np.maximum(highest, there.z[:-1])
        step *= 2 if there.tangent @ here.tangent > (3 + _TURN) / 4 else 1
    raise RuntimeError(
        f"A branch had not ended after {limits.BRANCH_STEPS} steps, near {family.name} = "
        f"{family.value(samples[-1].z[-1]):.6g}. Try a narrower range."
    )


def _longest_step(family: Family, samples: list[Sample], highest: np.ndarray) -> float:
    """Keep the curve smooth to the eye, and slow down where a real part is heading for zero."""
    here = samples[-1]
    stride = (family.high - family.low) / 50 / math.hypot(family.scale, family.value(here.z[-1]))
    speeds = abs(here.tangent[:-1]) * np.exp(here.z[:-1] - highest) / 0.1
    step = 1 / max(1.0, abs(here.tangent[-1]) / min(stride, 0.25), *speeds)
    if len(samples) > 1:
        before = samples[-2]
        now, then = abs(here.eigenvalues.real), abs(before.eigenvalues.real)
        closing = (here.signs * before.signs > 0) & (now < then)
        if closing.any():
            left = (now / (then - now))[closing].min() * np.linalg.norm(here.z - before.z)
            step = min(step, 0.8 * left if left > FINE / 2 else FINE)
    return float(step)


def _advance(family: Family, face: np.ndarray, here: Sample, step: float) -> Sample | None:
    """Try one step, which stops at the end of the range. Return the new sample, or None."""
    guess, normal = here.z + step * here.tangent, here.tangent
    low, high = family.ends
    at_end = not low < guess[-1] < high
    if at_end:
        step = (min(max(guess[-1], low), high) - here.z[-1]) / here.tangent[-1]
        guess, normal = here.z + step * here.tangent, np.eye(len(guess))[-1]
    z = family.correct(face, guess, normal)
    if z is None or np.linalg.norm(z - guess) > 0.1 * step + 1e-10:
        return None
    if not (at_end or low < z[-1] < high):
        return None
    there = family.sample(face, z, here.tangent)
    # A long step across a change of stability may have hopped onto a neighbouring branch.
    hopped = step > FINE and (there.signs * here.signs < 0).any()
    return None if hopped or there.tangent @ here.tangent < _TURN else there


def _round_corner(family: Family, face: np.ndarray, here: Sample) -> Sample:
    """Carry on past a point at which Min, Max, Abs or Piecewise bends the branch."""
    beyond = family.tangent(face, here.z + 1e-7 * here.tangent, here.tangent)[0]
    for direction in (beyond, -beyond) if family.has_corners else ():
        z = family.correct(face, here.z + 1e-6 * direction, direction)
        if z is not None and np.linalg.norm(z - here.z) < 1.1e-6:
            there = family.sample(face, z, direction)
            if there.tangent @ direction > max(_TURN, abs(there.tangent @ here.tangent)):
                return there
    raise RuntimeError(
        f"A branch could not be followed past {family.name} = {family.value(here.z[-1]):.6g}. The "
        "equations may jump or be undefined there; try a range that avoids that value."
    )


class Crossing(NamedTuple):
    """An eigenvalue on the imaginary axis, at an equilibrium that follows sample `after`."""

    after: int
    sample: Sample
    eigenvalue: complex
    turns: bool  # the parameter turns back
    changes_stability: bool


def _crossings(family: Family, face: np.ndarray, samples: list[Sample]) -> list[Crossing]:
    """Find where each eigenvalue crosses the imaginary axis.

    The k-th largest real part is a continuous function along the branch, so two eigenvalues that
    cross together are both seen, and a neutral saddle is not.
    """
    idle = min(int((s.signs == 0).sum()) for s in samples)  # on the axis all along, as at a centre

    def active(sample: Sample) -> np.ndarray:
        return np.sort(np.argsort(abs(sample.eigenvalues.real))[idle:])

    def between(i: int, share: float) -> Sample:
        if share in (0, 1):
            return samples[i + int(share)]
        chord = samples[i + 1].z - samples[i].z
        guess, length = samples[i].z + share * chord, np.linalg.norm(chord)
        # Where branches cross Newton's method is singular, and the short chord is more accurate.
        z = family.correct(face, guess, chord / length)
        astray = z is None or np.linalg.norm(z - guess) > 0.05 * length
        return family.sample(face, guess if z is None or astray else z, chord)

    def real_part(share: float, i: int, k: int) -> float:
        sample = between(i, share)
        return float(sample.eigenvalues[active(sample)[k]].real.clip(-STEEP, STEEP))

    signs = np.array([s.signs[active(s)] for s in samples])
    real = np.array([s.eigenvalues.real[active(s)] for s in samples])
    found = []
    for k in range(signs.shape[1]):
        decided = np.flatnonzero(signs[:, k])
        for j in np.flatnonzero(np.diff(signs[decided, k])):
            first, last = decided[j : j + 2]
            i = next(i for i in range(first, last) if real[i + 1, k] * signs[first, k] <= 0)
            point = between(i, brentq(real_part, 0, 1, args=(i, k), xtol=1e-11, disp=False))
            turns = samples[first].tangent[-1] * samples[last].tangent[-1] < 0
            changes = samples[first].stable != samples[last].stable
            eigenvalue = complex(point.eigenvalues[active(point)[k]])
            found.append(Crossing(i, point, eigenvalue, bool(turns), changes))
    return found

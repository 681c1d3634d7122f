"""Three methods of stepping through time, and the error that they may make.

LSODA with a banded Jacobian suits an interval or a small rectangle. A large rectangle takes
explicit steps: on the stencil, or in cosine modes.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from episupport._solvers.scipy_solvers import PADDED, Lsoda
from .grid import TINY, Stencil

#: Values down to this fraction of their field's largest keep their relative accuracy.
DEPTH = 1e-6
_DCT, _IDCT = partial(fft.dctn, axes=(-2, -1)), partial(fft.idctn, axes=(-2, -1))


class Tolerance:
    """Error bounds that follow each field as it rises and falls.

    No fixed absolute tolerance will do, for an outbreak can grow from any size. The bound is
    relative, but it is relaxed far below the field's present maximum, tightened for a faint
    pattern on a high level (which a long step would damp, though it should grow), and never
    below the rounding error of the rates.
    """

    def __init__(self, u: np.ndarray, rtol: float) -> None:
        self.rtol, self._axes = rtol, tuple(range(1, u.ndim))
        size = np.abs(u).max(axis=self._axes, keepdims=True)
        #: The size of each field. An empty one borrows that of the smallest seed.
        self.scale = np.where(size > 0, size, size[size > 0].min() if size.any() else 1.0)
        # A seed, however small, is a local maximum of its field, as a tail is not.
        level, cross = np.abs(u) / self.scale, ndimage.generate_binary_structure(u.ndim - 1, 1)
        seeds = (level > 1e-30) & (level == ndimage.maximum_filter(level, footprint=cross[None]))
        self._depth = min(DEPTH, max(1e-2 * level[seeds].min(initial=1.0), 1e-30))
        contrast = np.ptp(u, axis=self._axes, keepdims=True) / self.scale
        faintest = contrast[contrast > 1e-13].min(initial=1.0)
        self._flat = max(min(1e-2, 100 * faintest), 1e-13 / rtol)
        self._noise: np.ndarray | float = TINY
        # Two, lest the changes that one makes cancel by chance.
        self._jitters = 1 + 1e-14 * np.random.default_rng(0).uniform(-1, 1, (2, *u.shape))
        self.follow(u, 0)

    def follow(self, u: np.ndarray, steps: int) -> None:
        """Take the measure of the fields, `steps` steps after the last time."""
        self.top = u.max(axis=self._axes, keepdims=True)
        self.bottom = u.min(axis=self._axes, keepdims=True)
        size = np.maximum(self.top, -self.bottom)
        # A field that has just begun to fill is tiny, but only for a moment: descend slowly.
        self.scale = np.where(size == 0, self.scale, np.maximum(size, self.scale * 0.5**steps))
        share = np.maximum(100 * (self.top - self.bottom) / self.scale, self._flat)
        self.relative = self.rtol * np.minimum(share, 1.0)
        self.absolute = self.rtol * self._depth * self.scale + self._noise

    def listen(self, stencil: Stencil, t: float, u: np.ndarray, step: float) -> None:
        """Measure what rounding of the fields, and of time itself, does to one step."""
        rates = stencil.rates(t, u)
        noise = 1e-14 * abs(t) * np.abs(rates)
        for jitter in self._jitters:
            noise += step * np.abs(stencil.rates(t, u * jitter) - rates)
        # At a jump in the rates the difference is no rounding error, so it is capped.
        self._noise = np.fmin(noise, 1e-2 * self.scale) + TINY

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """The error allowed in each entry of `u`."""
        return np.abs(u) * self.relative + self.absolute


class Piece(NamedTuple):
    """A stretch of a run in which nothing switches."""

    stencil: Stencil
    tolerance: Tolerance
    end: float
    max_step: float


class Stepper:
    """Holds the fields `u` at the time `t`, and a length `h` to try for the next step.

    Unless a method has its own `step`, it is of fourth order.
    """

    #: How many steps the last call of `step` took.
    taken = 1

    def __init__(self, piece: Piece, t: float, u: np.ndarray, h: float) -> None:
        self.piece, self.stencil, self.tolerance = piece, piece.stencil, piece.tolerance
        self.t, self.u, self.h = t, u, h

    def attempt(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        """The fields after a step of `h`, and an estimate of their error."""
        raise NotImplementedError

    def accept(self, new: np.ndarray) -> bool:
        """Whether a result that is accurate enough may be kept."""
        return True

    def step(self, target: float) -> bool:
        """Advance towards `target`, and no further; False if no step could be taken."""
        for _ in range(100):
            steps = max(1, math.ceil((target - self.t) / min(self.h, self.piece.max_step) - 1e-9))
            h = (target - self.t) / steps
            if self.t + h == self.t:
                break
            new, error = self.attempt(h)
            bound = self.tolerance(np.maximum(np.abs(self.u), np.abs(new)))
            excess = float((np.abs(error) / bound).max())
            factor = 0.85 * max(excess, 1e-3) ** -0.22 if math.isfinite(excess) else 0.0
            if not excess <= 1:
                self.h = h * max(factor, 0.2)
                continue
            if not self.accept(new):
                break
            # Small gains are forgone, since a step of the same length can reuse its weights.
            if factor < 0.9:
                self.h = h * factor
            elif factor > 1.2:
                self.h = max(self.h, h * factor)
            self.t, self.u = target if steps == 1 else self.t + h, new
            return True
        return False

    def close(self) -> None:
        """Give back any memory that Python would not free by itself."""


def half_width(stencil: Stencil) -> int:
    """How far from the diagonal the Jacobian reaches, with the unknowns cell by cell."""
    n, *cells = stencil.shape
    rows, columns = np.nonzero(stencil.diffusion)
    if not (stencil.axes and len(rows)):
        return n - 1
    return n * (math.prod(cells) // max(cells)) + int(np.abs(rows - columns).max())


class Banded(Stepper):
    """LSODA's steps, a few at a time. They pass over an output time, which is interpolated."""

    def __init__(self, piece: Piece, t: float, u: np.ndarray, h: float) -> None:
        super().__init__(piece, t, u, h)
        stencil, self._width = piece.stencil, half_width(piece.stencil)
        # The longer axis varies slowest and the compartment fastest: the narrowest band.
        order = (*sorted(range(1, u.ndim), key=lambda axis: -u.shape[axis]), 0)
        self._back, self._shape = np.argsort(order).tolist(), u.transpose(order).shape
        places = np.arange(u.size).reshape(u.shape).transpose(order).ravel()
        self._spread = np.zeros(((3 if PADDED else 2) * self._width + 1, u.size))
        self._crossing = [(i, j) for i, j in np.argwhere(stencil.diffusion).tolist() if i != j]
        for i in np.flatnonzero(np.diag(stencil.diffusion)).tolist():
            self._add_diffusion(self._entries(self._spread), i, i, np.ones(u.shape[1:]))
        # LSODA reads these arrays afresh at every step, so writing to them changes the tolerance.
        rtol, atol = np.ones((2, *self._shape))
        self._rtol, self._atol = rtol.transpose(self._back), atol.transpose(self._back)
        self._solver = Lsoda(
            lambda t, y: stencil.rates(t, self._fields(y)).take(places),
            t,
            u.take(places),
            piece.end,
            max_step=piece.max_step,
            rtol=rtol.ravel(),
            atol=atol.ravel(),
            jac=self._jacobian,
            lband=self._width,
            uband=self._width,
        )

    def _fields(self, y: np.ndarray) -> np.ndarray:
        return y.reshape(self._shape).transpose(self._back).copy()

    def _jacobian(self, t: float, y: np.ndarray) -> np.ndarray:
        stencil, u, width = self.stencil, self._fields(y), self._width
        level = np.abs(u) / self.tolerance.scale
        faint = 1e-10 * level
        # Where a field is as good as absent, drop its effect on the others. Pivoting would
        # otherwise pass their rounding error to it, and an outbreak could grow from that.
        band = self._spread.copy()
        entries = self._entries(band)
        columns = np.array([*stencil.columns(t, u, self.tolerance.scale)])
        felt = (level[:, None] >= faint) & np.isfinite(columns)
        for j, column in enumerate(np.where(felt, columns, 0.0)):
            entries[width - j : width - j + len(u), j] += column
        for i, j in self._crossing:
            self._add_diffusion(entries, i, j, level[j] >= faint[i])
        return band

    def _entries(self, band: np.ndarray) -> np.ndarray:
        """A view in which [width + d, j] holds, for field j in each cell, the d-th diagonal."""
        return band.reshape(-1, *self._shape).transpose(0, *(a + 1 for a in self._back))

    def _add_diffusion(self, entries: np.ndarray, i: int, j: int, where: np.ndarray) -> None:
        for axis, weight in self.stencil.axes.items():
            stride = math.prod(self._shape[self._back[axis] + 1 :])
            flow = (weight * self.stencil.diffusion[i, j] * where).swapaxes(0, axis - 1)
            diagonals, middle = entries[:, j].swapaxes(1, axis), self._width + i - j
            diagonals[middle + stride, :-1] += flow[:-1]
            diagonals[middle, :-1] -= flow[:-1]
            diagonals[middle - stride, 1:] += flow[1:]
            diagonals[middle, 1:] -= flow[1:]

    def step(self, target: float) -> bool:
        self._rtol[...], self._atol[...] = self.tolerance.relative, self.tolerance.absolute
        if (taken := self._solver.stride(target)) is None:
            return False
        self.taken, self.t, self.u = taken, self._solver.t, self._fields(self._solver.y)
        return True

    def close(self) -> None:
        self._solver.close()


class Chebyshev(Stepper):
    """Damped Chebyshev steps of first order, extrapolated to the fourth.

    With s stages a step is stable for rates of decay up to s**2 / h, so the work grows only
    as the root of the stiffness. Cells meet only through the stencil: an empty region stays
    empty until something reaches it.
    """

    _STAGES = 200
    _DAMPING = 27 / 16
    # Extrapolation from 1, 2, 3 and 4 substeps, and its distance from that with the last three.
    _RESULT = (-1 / 6, 4, -27 / 2, 32 / 3)
    _ERROR = (-1 / 6, 2, -9 / 2, 8 / 3)
    _age = 0

    def step(self, target: float) -> bool:
        if self._age % 4 == 0:
            self._reaction, diffusion = self.stencil.stiffness(self.t, self.u, self.tolerance.scale)
            self._rate = 1.1 * (self._reaction + diffusion)
        self._age += 1
        if self._rate:
            self.h = min(self.h, self._STAGES**2 / self._rate)
        return super().step(target)

    def attempt(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        self._stages = max(1, math.ceil(math.sqrt(h * self._rate)))
        first = self.stencil.rates(self.t, self.u)
        new, error = self.u.copy(), np.zeros_like(self.u)
        jolt = np.zeros_like(self.u) if self.stencil.sudden else None
        for parts, (weight, slip) in enumerate(zip(self._RESULT, self._ERROR, strict=True), 1):
            u, k = self.u, h / parts
            for i in range(parts):
                t = self.t + i * k
                if parts == 4 and jolt is not None:
                    jolt += (1, -4, 6, -4)[i] * self.stencil.reaction(t, u)
                u = self._substep(t, u, self.stencil.rates(t, u) if i else first, k)
            change = u - self.u
            new += weight * change
            error += slip * change
        if jolt is not None:
            # No stage lies at the end of the step. A fourth difference sees what happens there.
            jolt += self.stencil.reaction(self.t + h, u)
            error = np.abs(error) + np.abs(jolt) * (h / 4 / (1 + h * self._reaction))
        return new, error

    def _substep(self, t: float, u: np.ndarray, rates: np.ndarray, h: float) -> np.ndarray:
        stages, w0 = self._stages, 1 + self._DAMPING / self._stages**2
        angle = math.acosh(w0)
        w1 = math.sinh(angle) / (stages * math.tanh(stages * angle))
        # The three-term recurrence, in differences so that a steady field stays exactly so.
        change = (h * w1 / w0) * rates
        u = u + change
        for j in range(1, stages):
            before, now, after = (math.cosh((j + i) * angle) for i in (-1, 0, 1))
            rates = self.stencil.rates(t + h * w1 * j * math.tanh(j * angle) / math.sinh(angle), u)
            rates *= 2 * h * w1 * now / after
            change *= before / after
            change += rates
            u += change
        return u


class Cosine(Stepper):
    """Exponential Runge-Kutta steps (Krogstad's), exact for diffusion, in cosine modes.

    No field may be tiny. One step is compared with two of half its length to estimate the error.
    """

    def __init__(self, piece: Piece, t: float, u: np.ndarray, h: float) -> None:
        reaction, _ = piece.stencil.stiffness(t, u, piece.tolerance.scale)
        super().__init__(piece, t, u, min(h, 1 / reaction) if reaction else h)
        self.modes = piece.stencil.modes
        self._v = self._next = self.modes.combine(_DCT(u))
        self._h = math.nan

    def accept(self, new: np.ndarray) -> bool:
        self._v = self._next
        return self.modes.safe(new, 1e-8)

    def attempt(self, h: float) -> tuple[np.ndarray, np.ndarray]:
        if not abs(h - self._h) <= 1e-13 * h:
            quarter = _phi(self.modes.rates * (h / 4))
            half = _doubled(quarter)
            self._short = _weights(h / 2, quarter, half)
            self._long, self._h = _weights(h, half, _doubled(half)), h
        first = self._reaction(self.t, self._v, self.u)
        coarse = self._advance(self.t, self._v, first, self._long)
        middle = self._advance(self.t, self._v, first, self._short)
        t = self.t + h / 2
        self._next = self._advance(t, middle, self._reaction(t, middle), self._short)
        # A fifteenth in the limit; stiffness can cost the method one order.
        error = (self._next - coarse) / 7
        return _IDCT(self.modes.separate(self._next)), _IDCT(self.modes.separate(error))

    def _reaction(self, t: float, v: np.ndarray, u: np.ndarray | None = None) -> np.ndarray:
        w = self.modes.separate(v)  # linear terms act on these, and need no transform
        return self.modes.combine(self.stencil.reaction(t, _IDCT(w) if u is None else u, _DCT, w))

    def _advance(self, t: float, v: np.ndarray, first: np.ndarray, weights: list) -> np.ndarray:
        h, half, a1, a2, whole, c1, c3, b2, b4 = weights
        a = half * v + a1 * first
        second = self._reaction(t + h / 2, a) - first
        third = self._reaction(t + h / 2, a + a2 * second) - first
        euler = whole * v + c1 * first
        fourth = self._reaction(t + h, euler + c3 * third) - first
        return euler + b2 * (second + third) + b4 * fourth


def _phi(z: np.ndarray) -> list[np.ndarray]:
    """exp(z) and the three functions phi(k + 1) = (phi(k) - 1/k!) / z that follow from it."""
    small = np.abs(z) < 0.2
    near, inverse = z[small], 1 / np.where(small, 1, z)
    values = [np.exp(z)]
    for k in range(3):
        values.append((values[k] - 1 / math.factorial(k)) * inverse)
    series = np.polyval([1 / math.factorial(k) for k in range(12, 3, -1)], near)
    for k in 3, 2, 1:
        values[k][small] = series = series * near + 1 / math.factorial(k)
    return values


def _doubled(values: list[np.ndarray]) -> list[np.ndarray]:
    """The functions of `_phi` at 2z, from their values at z."""
    e, p1, p2, p3 = values
    rise = e + 1
    return [e * e, rise * p1 / 2, (rise * p2 + p1) / 4, (rise * p3 + p2 + p1 / 2) / 8]


def _weights(h: float, half: list[np.ndarray], whole: list[np.ndarray]) -> list:
    e, p1, p2, p3 = whole
    c3, cubic = 2 * h * p2, 4 * h * p3
    return [h, half[0], h / 2 * half[1], h * half[2], e, h * p1, c3, c3 - cubic, cubic - c3 / 2]

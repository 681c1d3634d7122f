"""The search for the non-negative roots of sums of terms, face by face.

A *face* is a choice of the compartments that are positive, the rest being 0. There are 2**n, but
an equation can only balance if its terms all vanish or have both signs. Following that rule from
one compartment to the next leaves a handful of faces, and never discards one with an equilibrium.

On each, Newton's method runs from many starts. Everything is relative: a step multiplies the
compartments, and a residual is measured against the flows that make it up. So neither the units
nor the size of a compartment matters.
"""

from collections.abc import Callable, Iterator
from functools import cache, reduce
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from episupport import limits
from episupport._analysis.terms import Sums, conserved

_ROUNDING = 1e-14  # a relative residual that rounding alone could leave
_SINGULAR = 1e-11  # a smaller singular value: the equations do not pin the root down
_RANGE = (1e-140, 1e40)
_STEPS = 150
_ROUNDS = 14
# A set of possible signs is a bit mask; the empty set means "undefined", as in 0/0.
MINUS, ZERO, PLUS = 1, 2, 4
OPEN, ANY = ZERO | PLUS, MINUS | ZERO | PLUS
_SIGNS = {MINUS: -1, ZERO: 0, PLUS: 1}


def _mask(value: float) -> int:
    return PLUS if value > 0 else MINUS if value < 0 else ZERO


def _table(rule: Callable[[int, int], int]) -> np.ndarray:
    table = np.zeros((8, 8), dtype=np.uint8)
    for a, b, u, v in product(range(8), range(8), _SIGNS, _SIGNS):
        if u & a and v & b:
            table[a, b] |= rule(_SIGNS[u], _SIGNS[v])
    return table


_TIMES = _table(lambda u, v: _mask(u * v))
_RULES = {
    sp.Mul: _TIMES,
    sp.Add: _table(lambda u, v: ANY if u * v < 0 else _mask(u + v)),
    sp.Min: _table(lambda u, v: _mask(min(u, v))),
    sp.Max: _table(lambda u, v: _mask(max(u, v))),
}
_SAME_SIGN = (expm1, log1p, sp.tanh, sp.sinh, sp.atan, sp.asinh)


class Continuum(Exception):
    """The roots are not isolated. The argument is a boolean array: the compartments that vary."""


class Root(NamedTuple):
    """A root, and the relative change of each compartment that rounding could hide."""

    x: np.ndarray
    slack: np.ndarray


def search(sums: Sums, empty: np.ndarray | bool = False) -> list[Root]:
    """The non-negative roots at which the ``empty`` compartments are 0, emptiest first."""
    possible = Faces(sums).search(empty)
    found: list[Root] = []
    # The first few are solved at once, so that a continuum is named before the faces are counted.
    for count in (4, None):
        for face, signs in list(islice(possible, count)):
            found += Face(sums, face, signs).roots(found)

    def order(root: Root) -> tuple:
        return np.count_nonzero(root.x), list(root.x == 0), [-float(f"{v:.7g}") for v in root.x]

    # A term that vanishes by its sign, as I*sqrt(S - 1) does with I, may yet be undefined.
    return sorted((r for r in found if not np.isnan(sums.jacobian(r.x)[0]).any()), key=order)


class Faces:
    """The faces on which the signs of the terms let every sum vanish."""

    def __init__(self, sums: Sums) -> None:
        self._sums, self._terms, values = sums, sums.terms, sums.system.model.values
        self._signs = np.where(sums.coefficients > 0, PLUS, MINUS).astype(np.uint8)
        used = [k for k in np.unique(sums.index) if k > sums.size]
        self._whole = {k: sorted(self._terms.held(self._terms.factors[k])) for k in used}
        self._known = cache(self._factor_sign)
        self._value = cache(lambda constant: sp.S(constant.xreplace(values)).evalf())

    def search(self, empty: np.ndarray | bool = False) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each face on which the ``empty`` compartments are 0, and its terms' signs."""
        stack, count = [np.where(empty, ZERO, np.full(self._sums.size, OPEN, np.uint8))], 0
        for _ in range(8 * limits.FACES):
            if not stack:
                return
            if (state := self._deduce(stack.pop())) is None:
                continue
            if OPEN in state:
                first = np.arange(len(state)) == np.argmax(state == OPEN)
                stack += [np.where(first, choice, state) for choice in (PLUS, ZERO)]
            elif (count := count + 1) > limits.FACES:
                break
            else:
                yield state == PLUS, self._term_signs(state[None])[0]
        raise ValueError(
            f"The equations allow more than {limits.FACES} combinations of empty and occupied "
            "compartments, each of which may hold an equilibrium. This happens with many patches "
            "or strains that do not infect one another: study fewer at a time, or link them."
        )

    def _deduce(self, state: np.ndarray) -> np.ndarray | None:
        """Try both choices for each open compartment, and adopt those that are forced."""
        while True:
            undecided = np.flatnonzero(state == OPEN)
            count = len(undecided)
            trials = np.tile(state, (2 * count + 1, 1))
            trials[np.arange(2 * count), np.tile(undecided, 2)] = np.repeat([ZERO, PLUS], count)
            possible = self._possible(trials)
            choices = ZERO * possible[:count] + PLUS * possible[count:-1]
            if not (possible[-1] and choices.all()):
                return None
            if (choices == OPEN).all():
                return state
            state[undecided] = choices

    def _possible(self, states: np.ndarray) -> np.ndarray:
        signs, add = self._term_signs(states), self._sums.add
        gains = (add(signs == PLUS) > 0) & (add(signs & MINUS) == 0)
        losses = (add(signs == MINUS) > 0) & (add(signs & PLUS) == 0)
        return signs.all(axis=1) & ~(gains | losses).any(axis=1)

    def _term_signs(self, states: np.ndarray) -> np.ndarray:
        z = np.full((len(states), len(self._terms.factors)), PLUS, dtype=np.uint8)
        z[:, : self._sums.size] = states
        for k, held in self._whole.items():
            z[:, k] = [self._known(k, *local) for local in states[:, held].tolist()]
        return reduce(lambda s, column: _TIMES[s, z[:, column]], self._sums.index.T, self._signs)

    def _factor_sign(self, k: int, *local: int) -> int:
        return self._sign(self._terms.factors[k], dict(zip(self._whole[k], local, strict=True)))

    def _sign(self, e: sp.Expr, state: dict[int, int]) -> int:
        held = self._terms.held(e)
        if not held:
            return _mask(self._value(e)) if self._value(e).is_real else ANY
        if e.is_Symbol:
            return state[min(held)]
        if e.func in _RULES:
            table = _RULES[e.func]
            return int(reduce(lambda a, b: table[a, b], (self._sign(a, state) for a in e.args)))
        if isinstance(e, sp.Piecewise):
            return reduce(int.__or__, (self._sign(value, state) for value, _ in e.args))
        inner = self._sign(e.args[0], state)
        if not inner or isinstance(e, _SAME_SIGN):
            return inner
        if isinstance(e, sp.exp | sp.cosh) or (e.is_Pow and inner == PLUS):
            return PLUS
        size = inner & ZERO | (PLUS if inner != ZERO else 0)
        if isinstance(e, sp.Abs):
            return size
        if e.is_Pow and not self._terms.held(e.exp):
            power = float(self._value(e.exp)) if self._value(e.exp).is_real else np.nan
            signs = inner if power % 2 == 1 else size
            return signs if power > 0 else signs & ~ZERO if power < 0 else PLUS
        if inner == ZERO and len(e.args) == 1:
            return self._sign(e.func(0), state)
        return ANY


class Face:
    """The search on the face where exactly the compartments marked ``occupied`` are positive."""

    def __init__(self, sums: Sums, occupied: np.ndarray, signs: np.ndarray) -> None:
        self.sums = sums.only(signs != ZERO)
        self.free = np.flatnonzero(occupied)
        self.live = np.unique(self.sums.rows)
        self.random = np.random.default_rng(0)
        used = np.unique(self.sums.index)
        # Far from any root an exponential can underflow, and leave an equation reading 0 = 0.
        self.never_idle = np.unique(sums.rows[signs & ZERO == 0])
        degrees = (self.sums.index != sums.size).sum(axis=1)
        self.linear = (used <= sums.size).all() and (degrees <= 1).all()

    def roots(self, known: list[Root]) -> list[Root]:
        """Every root that the search finds; raises `Continuum` if one is not isolated.

        The ``known`` roots of other faces suggest starts.
        """
        size = len(self.free)
        if not size:
            x = np.zeros(self.sums.size)
            net, gross = self.sums.rates(x)
            return [Root(x, x)] if (abs(net) <= _ROUNDING * gross).all() else []
        count = 8 if self.linear else int(np.clip(1200 // size, 12, 120))
        found: list[Root] = []
        edge = [r.x for r in known if np.count_nonzero(r.x[self.free]) == np.count_nonzero(r.x)]
        invasions = map(self._invasions, sorted(edge, key=np.count_nonzero)[-3:])
        starts, barren = np.vstack([self._scattered(count), *invasions]), 0
        for _ in range(_ROUNDS):
            before = len(found)
            with np.errstate(all="ignore"):
                self._collect(*self._solve(starts), found)
            barren = 0 if len(found) > before else barren + 1
            if self.linear or barren > min(len(found) // 4, 2):
                return found
            starts = self._around(found, min(4 * count, count // 2 * len(found)))
        raise RuntimeError(
            f"The search was still finding new equilibria after {len(found)} with the same "
            "compartments occupied, so a list of them would be incomplete."
        )

    def _scattered(self, count: int) -> np.ndarray:
        """Starts of every overall size, some with compartments alike and some far apart."""
        level = np.linspace(-3, 10, count)[:, None]
        spread = self.random.choice([1, 4, 7], (count, 1))
        return 10 ** (level - spread * self.random.random((count, len(self.free))))

    def _invasions(self, x: np.ndarray) -> np.ndarray:
        """Starts beside a root on the face's edge, in the mix in which the rest would invade it.

        Near a threshold the endemic state lies just there, and is hard to reach from afar.
        """
        new, old = self.free[x[self.free] == 0], np.flatnonzero(x)
        jacobian = np.nan_to_num(self.sums.jacobian(x)[0])
        values, vectors = np.linalg.eig(jacobian[np.ix_(new, new)])
        mix = np.maximum(abs(vectors[:, np.argmax(values.real)]), 1e-100)
        starts = np.tile(x, (16, 1))
        with np.errstate(all="ignore"):
            effect = (abs(jacobian[np.ix_(old, new)]) @ mix / self.sums.rates(x)[1][old]).sum()
        sizes = np.repeat([1e-7, 1e-4, 1e-2, 1], 4) / (effect if 0 < effect < np.inf else 1)
        starts[:, new] = np.outer(sizes, mix)
        return starts[:, self.free]

    def _around(self, found: list[Root], count: int) -> np.ndarray:
        """Starts near the known roots and mixed from them: roots tend to come in families."""
        known = np.array([root.x[self.free] for root in found])
        shape = count, len(self.free)
        starts = known[np.arange(count) % len(known)]
        mixed = known[self.random.integers(len(known), size=shape), np.arange(shape[1])]
        starts = np.where(self.random.random((count, 1)) < 0.3, mixed, starts)
        spread = self.random.choice([0.1, 0.5, 1.5, 4], (count, 1))
        return starts * 10 ** (spread * self.random.uniform(-1, 1, shape))

    def _full(self, y: np.ndarray) -> np.ndarray:
        x = np.zeros((len(y), self.sums.size))
        x[:, self.free] = y
        return x

    def _linearise(self, y: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, ...]:
        """Newton's system in log(y), rows of size about 1, and the worst relative residual.

        Where ``ratio`` is set, each equation is log(gains/losses) = 0. That is nearly linear in
        log(y) however far off the start, and an empty compartment does not attract it. The other
        starts take gains - losses = 0, which reaches some roots that the first form does not.
        """
        sums, x = self.sums, self._full(y)
        z, g = sums.factors(x), sums.system.jacobian(0.0, x.T, of=sums.terms.others)
        g[~np.isfinite(g)] = 0
        flows = sums.flows(z)
        gains, losses = sums.add(np.maximum(flows, 0)), sums.add(np.maximum(-flows, 0))
        gross = gains + losses
        ratio = ratio[:, None] & (gains > 0) & (losses > 0)
        even = np.where(gross > 0, gross / 2, 1)
        up, down = np.where(ratio, gains, even), np.where(ratio, losses, even)
        weights = sums.coefficients / np.where(flows > 0, up[:, sums.rows], down[:, sums.rows])
        matrix = sums.derivative(z, g, weights)[:, self.live[:, None], self.free] * y[:, None]
        value = np.where(ratio, np.log(up / down), (gains - losses) / even)[:, self.live]
        steepness = np.maximum(abs(matrix).sum(axis=2), 1)
        value /= steepness
        residual = abs(value).max(axis=1, initial=0)
        residual[(gross[:, self.never_idle] < 1e-290).any(axis=1)] = np.inf
        residual[~np.isfinite(residual + steepness.sum(axis=1) + flows.sum(axis=1))] = np.inf
        return matrix / steepness[:, :, None], value, residual

    def _solve(self, y: np.ndarray, pinned: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Iterate from every start; return the best point of each and its residual."""
        y = y.copy()
        best, least = y.copy(), np.full(len(y), np.inf)
        kind = np.arange(len(y)) % 4 if pinned is None else np.zeros(len(y))
        damped, ratio, straight = kind == 1, kind != 2, kind == 3
        own = self.live[:, None] == self.free
        active, idle, before = np.arange(len(y)), np.zeros(len(y)), y.copy()
        for _ in range(_STEPS):
            matrix, value, residual = self._linearise(y[active], ratio[active])
            progress = residual < np.maximum(0.97 * least[active], least[active] - 0.03)
            idle[active] = np.where(progress, 0, idle[active] + 1)
            better = residual < least[active]
            best[active[better]], least[active[better]] = y[active[better]], residual[better]
            patience = np.where(least[active] < _ROUNDING, 1, 15 + 15 * damped[active])
            hopeful = (residual > 3e-16) & (idle[active] < patience) & np.isfinite(least[active])
            # A step to where the rates are undefined, as past the end of sqrt(1 - I), is halved.
            astray, going = active[hopeful & np.isinf(residual)], hopeful & np.isfinite(residual)
            y[astray] = np.sqrt(y[astray] * before[astray])
            active, matrix, value = active[going], matrix[going], value[going]
            before[active] = y[active]
            if pinned is not None:
                matrix[:, :, pinned] = 0
            # Some starts go with the flow until they are close, and so reach a stable
            # root however many compartments there are.
            damping = damped[active] * np.minimum(residual[going], 1) * 0.3
            matrix -= damping[:, None, None] * own
            step = _least_squares(matrix, -value)
            reach = np.maximum(residual[going, None], 3)
            # Some keep the direction of a long step, and with it the ratios between compartments.
            excess = np.maximum(abs(step).max(axis=1, keepdims=True) / (3 * reach), 1)
            reach[straight[active]] *= 3
            step /= np.where(straight[active, None], excess, 1)
            ratios, sums = np.exp(np.clip(step, -reach, reach)), np.clip(1 + step, 0.1, 10)
            y[active] *= np.where(ratio[active, None], ratios, sums)
            active = np.append(active[_in_range(y[active])], astray)
            if not len(active):
                break
        return best, least

    def _collect(self, points: np.ndarray, residuals: np.ndarray, found: list[Root]) -> None:
        """Add the points that are new roots to ``found``."""
        order = np.argsort(residuals, kind="stable")
        points = points[order[residuals[order] < 1e-10]]
        points = points[self._at_rest(points)]
        for root in found:
            points = points[~self._same(points, root)]
        doubts = 0
        while len(points):
            y, points = points[0], points[1:]
            matrix, value, residual = (a[0] for a in self._linearise(y[None], np.ones(1, bool)))
            _, sizes, directions = np.linalg.svd(np.vstack([matrix, np.zeros((len(y),) * 2)]))
            if residual > _ROUNDING and residual > 1e-9 * sizes[-1]:
                continue  # neither small in itself nor the noise of a well-conditioned root
            error = max(residual, _ROUNDING)
            if sizes[-1] < _SINGULAR:
                doubts += 1
                if doubts > 3 or not self._isolated(y, directions[sizes < _SINGULAR]):
                    continue
            weakest = directions[-1] / abs(directions[-1]).max()
            slack = self._full(weakest[None] * min(error / max(sizes[-1], 1e-300), 1e-4))[0]
            found.append(Root(self._full(y[None])[0], slack))
            points = points[~self._same(points, found[-1])]

    def _at_rest(self, points: np.ndarray) -> np.ndarray:
        """Which points satisfy the plain equations, which know nothing of terms or scaling."""
        sums, rows = self.sums, self.live[self.live < self.sums.size]

        def rates(z: np.ndarray) -> np.ndarray:
            return sums.system.rates(0.0, self._full(np.exp(z.T)).T)[rows]

        z = np.log(points.T)
        gross = sums.add(abs(sums.flows(sums.factors(self._full(points))))).T[rows]
        return (vanishes(rates, z, 1e-5, 1e-2) | (abs(rates(z)) <= 1e-9 * gross)).all(axis=0)

    def _same(self, points: np.ndarray, root: Root) -> np.ndarray:
        """Which points are the root: those that no rise in the residual parts from it."""
        y = root.x[self.free]
        distance = abs(np.log(points / y)).max(axis=1, initial=0)
        same = distance <= 1e-8 + 10 * abs(root.slack).max()
        close = np.flatnonzero(~same & (distance < 1e-2))
        if len(close):
            between = np.sqrt(points[close] * y)
            same[close] = self._linearise(between, np.ones(len(close), bool))[2] < 2 * _ROUNDING
        return same

    def _isolated(self, y: np.ndarray, null: np.ndarray) -> bool:
        """Tell what a root with a singular Jacobian is, by moving along its flat direction.

        At a fold the residual rises at once. Along a continuum it stays 0, until perhaps it jumps.
        The third case is no root of this face: a compartment so small (or large) that rounding
        hides some terms, as when R0 is exactly 1. Then the residual creeps up as they reappear.
        """
        k = int(np.argmax((null**2).sum(axis=0)))
        direction = null.T @ null[:, k] / (null[:, k] @ null[:, k])

        def climb(decades: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            ladder = y * 10 ** np.outer(decades, direction)
            ladder = ladder[_in_range(ladder)]
            return self._solve(ladder, pinned=k) if len(ladder) else (ladder, np.zeros(0))

        def creeps(sign: int) -> bool:
            for decades in sign * np.arange(1.0, 161).reshape(-1, 16):
                if (failed := climb(decades)[1] > 2 * _ROUNDING).any():
                    # An exponential does all its creeping within one decade.
                    rungs = climb(decades[failed.argmax()] - sign * np.arange(32)[::-1] / 32)[1]
                    return bool(rungs[np.argmax(rungs > 2 * _ROUNDING)] < 1e-8)
            return False

        if (climb(np.array([0.002, -0.002]))[1] > 2 * _ROUNDING).all():
            return True
        for sign, floor in ((1, 100 * _ROUNDING), (-1, _ROUNDING / 30)):
            if creeps(sign):
                beyond = climb(-sign * np.arange(4.0, 8.0))[1]
                slow = floor <= beyond.min(initial=np.inf) <= beyond.max(initial=0) < np.inf
                if not (slow or self._hide_root(*climb(np.linspace(-1, 1, 101)))):
                    return False
                raise RuntimeError(
                    "An equilibrium cannot be located: the rates that decide it are at least 1e11 "
                    "times slower than the rest, and are lost in rounding. Set them to 0 and pass "
                    "total=, or take the fast processes as instantaneous."
                )
        raise Continuum(self._full(abs(direction)[None])[0] > 1e-6)

    def _hide_root(self, points: np.ndarray, residuals: np.ndarray) -> bool:
        """Whether a root lies among points at which huge terms cancel and drown the slight ones.

        A total that the huge terms conserve is moved by the slight ones alone. If it rises at
        some of the points and falls at others, it rests in between.
        """
        sums = self.sums.only(self.sums.rows < self.sums.size)
        flows = sums.flows(sums.factors(self._full(points[residuals < 1e-12])))
        slight = (abs(flows) < 1e-6 * sums.add(abs(flows))[:, sums.rows]).all(axis=0)
        weights = conserved(sums.only(~slight))[:, sums.rows] * slight
        drift, noise = flows @ weights.T, 1e-9 * abs(flows) @ abs(weights.T)
        return bool(((drift > noise).any(axis=0) & (drift < -noise).any(axis=0)).any())


def vanishes(rates: Callable, z: np.ndarray, reach: Any, share: float) -> np.ndarray:
    """Which rates, at each column of `z`, are within a `share` of their size `reach` away.

    This asks nothing of how a rate is spelt or of its units. A pole fails it, though the rate
    changes sign there, and so does a point at which a rate is merely steep.
    """
    shifts = reach * np.sin(np.outer([1, -1, 2.4, -2.4], np.arange(1, len(z) + 1)))[:, :, None]
    nearby = np.fmax.reduce([abs(rates(z + shift)) for shift in shifts])
    return np.asarray(abs(rates(z)) <= share * nearby)


def _in_range(y: np.ndarray) -> np.ndarray:
    return np.asarray(((y > _RANGE[0]) & (y < _RANGE[1])).all(axis=1))


def _least_squares(matrix: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Solve a stack of systems of any shape and rank, by QR with a trace of damping."""
    count, height, width = matrix.shape
    scale = np.maximum(abs(matrix).max(axis=1, initial=0), 1e-30)
    system = np.zeros((count, height + width, width + 1))
    system[:, :height, :width] = matrix / scale[:, None]
    system[:, :height, width] = target
    system[:, height:, :width] = 1e-15 * np.eye(width)
    r = np.asarray(np.linalg.qr(system, mode="r"))
    return np.linalg.solve(r[:, :width, :width], r[:, :width, width:])[:, :, 0] / scale

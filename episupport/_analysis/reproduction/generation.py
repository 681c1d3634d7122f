"""What `next_generation` returns: the matrices and R0 as formulas, and R0's elasticities.

Nothing here searches: linear systems are solved block by block, eigenvalues are written down for
the shapes of matrix that have them, and sympy factorises only what is known to be small.
"""

import math
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import compress, product
from typing import Any

import numpy as np
import sympy as sp
from sympy.solvers.solveset import NonlinearError

from episupport import _checks as checks, limits
from episupport._analysis import terms
from episupport._analysis.equilibria import equilibria
from episupport._model import KINKED, NUDGE, State, algebra
from episupport._results import Result
from . import disease_free, split

_INSTEAD = "The number (.value) and its .elasticities need no formula."
_FACTORISED = 150  # terms, once multiplied out, of an expression that is worth factorising


class NextGeneration(Result):
    """The next-generation analysis of a model. Each formula is derived when first asked for.

    Rows and columns follow the order of ``model.infected``. A formula that does not exist, or
    would be too long to read, is refused with a ``ValueError``; ``value`` is always there.
    ``generation["N"]`` is a name or a formula at the disease-free state.

    Attributes
    ----------
    value : float
        R0 at the model's values.
    state : dict of str to float
        The disease-free state at those values.
    F, V, K : sympy.Matrix
        New infections, all other changes, and K = F V⁻¹, in the parameters.
    r0 : sympy.Expr
        R0 in the parameters. To differentiate or substitute, take them from ``model.symbols``.
    elasticities : dict of str to float
        For each parameter p, (p/R0) dR0/dp: the per cent by which R0 changes for each per cent
        of p. Computed numerically, to about eight decimals, so no formula is needed.
    """

    value: float
    state: dict[str, float]
    _split: split.Split
    _given: State | None
    _moves: bool  # as an equilibrium does, when the parameters change

    def __repr__(self) -> str:
        return f"NextGeneration(R0={self.value:.6g} at {equilibria.show(self.state)})"

    @cached_property
    def F(self) -> sp.ImmutableMatrix:
        """The rates of new infection: entry (i, j) into compartment i, for each member of j."""
        return self._finished(self._slopes(self._split.new))

    @cached_property
    def V(self) -> sp.ImmutableMatrix:
        """The rates of leaving the infected compartments and of moving between them."""
        return self._finished(-self._slopes(self._split.rest))

    @cached_property
    def K(self) -> sp.ImmutableMatrix:
        """F V⁻¹: entry (i, j) counts the new cases in i caused by one that began in j."""
        return self._finished(self.F * _solve(self.V, sp.eye(self.V.rows)))

    @cached_property
    def r0(self) -> sp.Expr:
        """The spectral radius of K, as a formula in the parameters."""
        k, p = self.K, self._where.system.p
        # The shape of K is read at nearby values, so that no coincidence is taken for a rule.
        shift = 1 + 1e-2 * np.random.default_rng(0).uniform(-1, 0, len(p))
        sample = self._numbers(list(k), np.array([v or 1e-2 for v in p]) * shift).reshape(k.shape)
        radii = []
        for block in terms.blocks(np.array(k) != 0):
            part = k.extract(block.tolist(), block.tolist())
            radius = self._upright(_bounded(_block_radius(part, sample[np.ix_(block, block)])))
            if radius != 0 and radius not in radii:
                radii.append(radius)
        formula = sp.Max(*radii, evaluate=False) if len(radii) > 1 else sum(radii, sp.S.Zero)
        if not math.isclose(self._numbers([formula])[0], self.value, rel_tol=1e-6):
            raise ValueError(f"The general formula for R0 fails at these values. {_INSTEAD}")
        return formula

    @cached_property
    def elasticities(self) -> dict[str, float]:
        """The relative change of R0 for a relative change of each parameter."""
        engine, names = self._where.system, self._where.system.model.parameters
        remedy = "Write those of no interest, such as a contact matrix, as numbers in the rates."
        checks.limit("elasticities", len(names), limits.ELASTICITIES, "parameters", remedy)
        if self.value == 0:
            raise ValueError("R0 is 0 at these values, so it has no relative change.")
        if not self._moves and disease_free.at_rest(engine, self._where.y, 2e-3):  # as if printed
            steps = np.array(engine.p) * (1 + 1e-4 * np.eye(len(names) + 1, len(names), -1))
            here, *near = (self._moved(p, True) / self._moved(p, False) for p in steps)
            if held := list(compress(names, abs(np.array(near) / here - 1) > 1e-6)):
                warnings.warn(
                    f"The numbers in at are an equilibrium that moves with {checks.listing(held)}, "
                    "but these elasticities hold them fixed. To let it move, pass the Equilibrium "
                    "itself, or leave at out.",
                    stacklevel=3,
                )
        return {name: self._elasticity(k, name) for k, name in enumerate(names)}

    def _elasticity(self, k: int, name: str) -> float:
        p = np.array(self._where.system.p)
        for h in (1e-4, 1e-6):
            steps = p + np.outer([h, -h, 2 * h, -2 * h], p[k] * (np.arange(len(p)) == k))
            up, down, far_up, far_down = (self._moved(q, self._moves) / self.value for q in steps)
            # Second differences shrink fourfold as the step halves, but only twofold at a corner.
            if abs(4 * (up + down - 2) - (far_up + far_down - 2)) <= 1e-5 * h + 1e-13:
                slope = (8 * (up - down) - (far_up - far_down)) / (12 * h)
                return round(float(slope), 9) + 0.0
        raise ValueError(
            f"R0 has a corner at this value of {name}, as when two strains or patches tie for the "
            "largest reproduction number, so it has no elasticity. Change a value to break the tie."
        )

    def _moved(self, p: np.ndarray, follow: bool) -> float:
        """R0 for values close to the model's, to which the disease-free state may `follow`."""
        engine = self._where.system.at(p)
        x = self._where.y if self._given is None else self._given.values(p)
        x = disease_free.follow(engine, x) if follow else x
        return split.radius(*self._split.matrices(engine, 0.0, x))

    def _slopes(self, rates: Sequence[sp.Expr]) -> sp.Matrix:
        """The derivatives of some rates of the infected by the infected, at the state."""
        count, most = len(self._split.infected), limits.SYMBOLIC_INFECTED
        checks.limit("A formula", count, most, "infected compartments", _INSTEAD)
        infected = [self._where.system.equations.state[j] for j in self._split.infected]
        rows = algebra.gradients([self._smooth(rates[i]) for i in self._split.infected], infected)
        matrix = sp.Matrix([[row.get(symbol, 0) for symbol in infected] for row in rows])
        for state in (dict.fromkeys(infected, sp.S.Zero), self._state):
            matrix = matrix.applyfunc(partial(self._put, state=state))
        return matrix

    def _numbers(self, expressions: list, p: Any = None, x: Any = None) -> np.ndarray:
        system = self._where.system
        p, x = system.p if p is None else p, self._where.y if x is None else x
        return system.equations.values(tuple(expressions), p, 0.0, x)

    def _upright(self, e: sp.Expr) -> sp.Expr:
        """Write -b*(p - 1) as b*(1 - p), and Abs(a) as a for a parameter that is not negative."""

        def flipped(term: sp.Expr) -> sp.Expr:
            for k, factor in enumerate(term.args):
                if factor.is_Add and any(part.could_extract_minus_sign() for part in factor.args):
                    return -sp.Mul(*term.args[:k], *term.args[k + 1 :]) * -factor
            return term

        values = self._where.system.model.parameters
        sizes = [a for a in e.atoms(sp.Abs) if values.get(str(a.args[0]), -1) >= 0]
        e = e.xreplace({size: size.args[0] for size in sizes})
        return e.replace(lambda node: node.is_Mul and node.args[0].is_negative, flipped)

    def _smooth(self, e: sp.Expr) -> sp.Expr:
        """Each expression with corners, replaced by the branch in force at the state."""
        system, _, x, _ = self._where
        symbols, above = system.equations.state, np.where(x == 0, NUDGE, x)

        def branch(node: Any) -> sp.Expr:
            if isinstance(node, sp.Piecewise):
                holds = self._numbers([condition for _, condition in node.args], x=above)
                return node.args[int(np.argmax(holds))][0]
            options = [node.args[0], -node.args[0]] if isinstance(node, sp.Abs) else node.args
            pick = np.argmin if isinstance(node, sp.Min) else np.argmax
            return options[int(pick(self._numbers(list(options), x=above)))]

        return e.replace(lambda node: isinstance(node, KINKED) and node.has(*symbols), branch)

    def _put(self, e: sp.Expr, state: dict) -> sp.Expr:
        """Substitute a state; a power of 0 takes the value that it has with the present values."""
        return sp.S(e.xreplace(state)).replace(
            lambda node: node.is_Pow and node.base == 0,
            lambda node: sp.S.Zero if self._numbers([node.exp])[0] else sp.S.One,
        )

    def _finished(self, matrix: sp.Matrix) -> sp.ImmutableMatrix:
        matrix = matrix.applyfunc(lambda entry: self._upright(_tidy(_bounded(entry))))
        if unknown := sorted(self.state.keys() & map(str, matrix.free_symbols)):
            raise ValueError(
                f"No formula was found for the disease-free value of {checks.listing(unknown)}. "
                f"Pass at=, with formulas in the parameters or with numbers. {_INSTEAD}"
            )
        if matrix.has(sp.nan, sp.zoo):
            raise ValueError(f"The formulas are 0/0 at the disease-free state. {_INSTEAD}")
        return sp.ImmutableMatrix(matrix)

    @cached_property
    def _state(self) -> dict[sp.Symbol, sp.Expr]:
        """The disease-free state in the parameters.

        What cannot be solved for keeps the number given, or else stays a symbol.
        """
        system, _, x, _ = self._where
        symbols, given = system.equations.state, self._given.expressions if self._given else []
        rounded = (sp.Float(e) if e.is_Rational and e.q > 10**8 else e for e in given)
        fixed = dict(zip(symbols, rounded, strict=False))
        if not self._moves:
            return fixed
        infected = {symbols[j] for j in self._split.infected}
        rates = dict(zip(symbols, map(self._smooth, system.model.rhs), strict=True))
        # A compartment that is empty only because a parameter is 0 still gets its formula.
        state = {symbols[j]: sp.S.Zero for j in np.flatnonzero(x == 0)}
        while filling := {s for s in state.keys() - infected if self._put(rates[s], state) != 0}:
            state = dict.fromkeys(state.keys() - filling, sp.S.Zero)
        unknown = [symbol for symbol in symbols if symbol not in state]
        for law in terms.conserved(terms.of(system)):
            for j in np.flatnonzero(law * x)[:1]:  # the total replaces a redundant equation
                total = sum(algebra.exact(w) * s for w, s in zip(law, symbols, strict=True))
                rates[symbols[j]] = total - algebra.exact(float(f"{law @ x:.12g}"))
        equations = [self._put(rates[symbol], state) for symbol in unknown]
        links = [s in held for held in (e.free_symbols for e in equations) for s in unknown]
        for block in terms.blocks(np.array(links).reshape(len(unknown), len(unknown))):
            names = [unknown[k] for k in block]
            with suppress(ValueError):  # it may cancel from F and V, as S does from S/N
                values = self._root([equations[k].xreplace(state) for k in block], names)
                state |= {n: _tidy(_bounded(v)) for n, v in zip(names, values, strict=True)}
        return fixed | state

    def _root(self, equations: list[sp.Expr], names: list[sp.Symbol]) -> list[sp.Expr]:
        """Solve a block that is linear, or one equation with a factor of degree 1 or 2."""
        with suppress(NonlinearError):
            return list(_solve(*sp.linear_eq_to_matrix(equations, names)))
        name = names[0]
        if len(names) > 1 or not _small(equations[0]):
            raise ValueError
        for factor in sp.Mul.make_args(sp.numer(sp.factor(equations[0]))):
            polynomial = factor.as_base_exp()[0].as_poly(name)
            if polynomial is None or polynomial.degree() not in (1, 2):
                continue
            a, b, *c = polynomial.all_coeffs()
            roots = [(-b + s * sp.sqrt(b**2 - 4 * a * c[0])) / (2 * a) for s in (1, -1) if c]
            for root in roots or [-b / a]:
                if math.isclose(self._numbers([root])[0], self.state[name.name]):
                    return [root]
        raise ValueError


def _solve(matrix: sp.Matrix, right: sp.Matrix) -> sp.Matrix:
    """Solve matrix @ result = right by substitution, block by block, multiplying nothing out."""
    result = sp.zeros(*right.shape)
    for block in terms.blocks(np.array(matrix) != 0):
        rows = block.tolist()
        counted = "compartments that feed one another"
        checks.limit("A symbolic inverse", len(rows), limits.SYMBOLIC_BLOCK, counted, _INSTEAD)
        part, rest = matrix[rows, rows], right[rows, :] - matrix[rows, :] * result
        determinant = _tidy(_determinant(part))
        if determinant == 0:
            raise ValueError(f"The linear equations have no unique solution. {_INSTEAD}")
        for (k, row), column in product(enumerate(rows), range(right.cols)):  # Cramer's rule
            replaced = sp.Matrix(part)
            replaced[:, k] = rest[:, column]
            result[row, column] = _bounded(_determinant(replaced) / determinant)
    return result


def _determinant(matrix: sp.Matrix) -> sp.Expr:
    return algebra.minors(matrix.T.tolist(), [range(matrix.rows)], sp.S.One)[0]


def _block_radius(k: sp.Matrix, sample: np.ndarray) -> sp.Expr:
    """The Perron root of an irreducible matrix, whose shape is read from a sample of it."""
    size, entries = k.rows, [entry for entry in k if entry != 0]
    if size == 1:
        return k[0, 0]
    if not np.isfinite(sample).all():
        raise ValueError(f"No formula for R0 holds on both sides of these values. {_INSTEAD}")
    if len(entries) == size:  # a single cycle, such as host, vector, host
        return _tidy(sp.Mul(*entries)) ** sp.Rational(1, size)
    moduli = np.sort(abs(np.linalg.eigvals(sample)))
    rank = int((moduli > 1e-11 * moduli[-1]).sum())
    if rank == 1:  # proportionate mixing
        return _tidy(k.trace())
    for axis, line in ((1, k[0, :]), (0, k[:, 0])):  # groups that are all alike
        if np.allclose(sample.sum(axis=axis), moduli[-1], rtol=1e-11, atol=0):
            return _tidy(sum(line))
    if rank == 2:
        pairs = [(i, j) for i in range(size) for j in range(i)]
        loops = _tidy(_bounded(sp.Add(*(k[i, j] * k[j, i] for i, j in pairs))))
        if k.trace() == 0:  # one vector and several hosts
            return sp.sqrt(loops)
        own = [entry for entry in k.diagonal() if entry != 0]
        squares = 2 * sp.Add(*(entry**2 for entry in own)) - k.trace() ** 2
        gap = (own[0] - own[1]) ** 2 if len(own) == 2 else squares
        return sp.Mul(sp.S.Half, k.trace() + sp.sqrt(gap + 4 * loops), evaluate=False)
    raise ValueError(
        f"R0 is the largest root of a polynomial of degree {rank}, and has no useful closed form. "
        f"It is the spectral radius of .K. {_INSTEAD}"
    )


def _small(e: sp.Expr) -> bool:
    """Whether sympy will factorise the expression quickly."""
    size, _, above, below = algebra.measure(e)
    plain = all(abs(p.exp) <= 4 for p in e.atoms(sp.Pow) if p.exp.is_Integer)
    return size <= 300 and above + below <= _FACTORISED and plain and len(e.free_symbols) <= 16


def _bounded(e: sp.Expr) -> sp.Expr:
    if algebra.measure(e).size > limits.FORMULA_SIZE:
        raise ValueError(f"The formula runs to more than {limits.FORMULA_SIZE} symbols. {_INSTEAD}")
    return e


@lru_cache(maxsize=1_000)
def _tidy(e: sp.Expr) -> sp.Expr:
    """The shortest of a few ways to write an expression."""
    if e.is_Atom or algebra.measure(e).size > 1_000:
        return e
    forms = [e, sp.factor_terms(e)]
    if _small(e) and e.is_rational_function() and not e.has(sp.Float):
        forms.append(sp.factor(e))
    return min(forms, key=lambda form: (form.count(sp.Symbol), algebra.measure(form).size))

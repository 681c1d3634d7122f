"""A model's equations as sums of terms: the form that equilibria, totals and R0 are read from.

Products are distributed over sums; denominators, powers and the arguments of functions stay
whole. A term is then a constant times a few *factors* that depend on the compartments, and terms
with the same factors are collected. Only the factors are differentiated and compiled, so a contact
matrix with thousands of terms costs little more than its compartments do.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
import sympy as sp
from scipy import sparse
from scipy.linalg import null_space, qr
from scipy.sparse import csgraph
from sympy.codegen.cfunctions import expm1, log1p

from episupport import limits
from episupport._model import KINKED, NUDGE, System, algebra

#: Stands in for an infinite slope.
STEEP = 1e150
_LARGE = 40  # compartments
_MOST_TIED = 300  # products among which identities are looked for

_Product = tuple[tuple[sp.Expr, ...], tuple[sp.Expr, ...]]  # constants, and the rest


class Terms:
    """The terms of some expressions in a model's names, whatever the parameters' values.

    Attributes
    ----------
    factors : tuple of Expr
        The compartments, then 1, then every other factor.
    others : tuple of Expr
        Those other factors.
    rows, index : ndarray
        For each term, its expression and its factors (padded with the factor 1).
    parts : list of list of tuple of Expr
        For each term, the products of constants that add up to its coefficient.
    constants : tuple of Expr
        Each of those constants once.
    """

    def __init__(self, system: System, expressions: Sequence[sp.Expr]) -> None:
        self.symbols = list(system.equations.state)
        self.size = len(self.symbols)
        self._column = {symbol: j for j, symbol in enumerate(self.symbols)}
        self.held, self._split = cache(self._held), cache(self._distribute)

        factors = {factor: k for k, factor in enumerate([*self.symbols, sp.S.One])}
        collected: dict[tuple[int, tuple[int, ...]], list[tuple[sp.Expr, ...]]] = {}
        for row, expression in enumerate(expressions):
            for constants, rest in self._split(expression):
                key = sorted(factors.setdefault(f, len(factors)) for f in _combined(rest))
                collected.setdefault((row, tuple(key)), []).append(constants)
        self._split.cache_clear()
        self.factors, self.parts = tuple(factors), list(collected.values())
        self.rows = np.array([row for row, _ in collected], dtype=int)
        self.index = _padded([key for _, key in collected], self.size)

        slots = {sp.S.One: 0}
        parts = [part for parts in self.parts for part in parts]
        self._slots = _padded([[slots.setdefault(c, len(slots)) for c in p] for p in parts], 0)
        self._owners = np.repeat(np.arange(len(self.parts)), [len(p) for p in self.parts])
        self.constants, self.others = tuple(slots), self.factors[self.size + 1 :]

    def _held(self, expression: sp.Basic) -> frozenset[int]:
        """The positions of the compartments that an expression holds."""
        own = [self._column[expression]] if expression in self._column else []
        return frozenset(own).union(*map(self.held, expression.args))

    def _distribute(self, e: sp.Expr) -> list[_Product]:
        if not self.held(e):
            return [((e,), ())]
        if e.is_Add:
            # Distributing 1 - exp(-I) would hide that it vanishes with I, and lose digits.
            if (found := algebra.cancelling(e)) and isinstance(found[1], sp.exp):
                return self._split(found[0] * expm1(found[1].args[0]) + found[2])
            return [product for part in e.args for product in self._split(part)]
        if e.is_Mul:
            products: list[_Product] = [((), ())]
            for part in e.args:
                pieces = self._split(part)
                if len(products) * len(pieces) > limits.DISTRIBUTED_TERMS:
                    pieces = [((), (part,))]
                products = [(a + b, u + v) for a, u in products for b, v in pieces]
            return products
        if isinstance(e, sp.log) and e.args[0].as_coeff_Add()[0] == 1:
            e = log1p(e.args[0] - 1)
        return [((), (e,))]

    def at(self, system: System) -> "Sums":
        """The terms with numbers for the parameters. What cancels but for rounding is dropped."""
        values = system.equations.values(self.constants, system.p, 0.0, np.ones(self.size))
        with np.errstate(all="ignore"):
            amounts = values[self._slots].prod(axis=1)
        for term in self._owners[~np.isfinite(amounts)]:
            raise ValueError(
                f"The coefficient {sum(map(math.prod, self.parts[term]))} is not a finite number "
                "at these values of the parameters. Change the values."
            )
        net, gross = (np.bincount(self._owners, a) for a in (amounts, abs(amounts)))
        sums = Sums(self, system, self.size, self.rows, self.index, net)
        return sums.only(abs(net) > 1e-15 * gross)


@dataclass(eq=False)
class Sums:
    """Sums of terms with numbers for coefficients, evaluated at many states at once."""

    terms: Terms
    system: System
    height: int
    rows: np.ndarray
    index: np.ndarray
    coefficients: np.ndarray

    def __post_init__(self) -> None:
        self.size, count = self.terms.size, len(self.terms.factors)
        self._to_rows = _scatter(self.rows, self.height)
        self._to_factors = _scatter((self.rows * count + self.index.T).ravel(), self.height * count)

    def only(self, keep: np.ndarray) -> "Sums":
        """The sums of some of the terms."""
        kept = self.rows[keep], self.index[keep], self.coefficients[keep]
        return Sums(self.terms, self.system, self.height, *kept)

    def with_levels(self, weights: np.ndarray, levels: np.ndarray) -> "Sums":
        """The same sums, followed by ``weights @ x - levels``."""
        matrix = np.column_stack([weights, -levels])
        rows, columns = np.nonzero(matrix)
        index = np.full((len(rows), self.index.shape[1]), self.size)
        index[:, 0] = columns
        rows, coefficients = self.height + rows, matrix[rows, columns]
        pairs = (self.rows, rows), (self.index, index), (self.coefficients, coefficients)
        return Sums(self.terms, self.system, self.height + len(matrix), *map(np.concatenate, pairs))

    def add(self, values: np.ndarray) -> np.ndarray:
        """Add up values given for each term, shape (states, terms), row by row."""
        return (self._to_rows @ values.T).T

    def factors(self, x: np.ndarray) -> np.ndarray:
        """The factors at the states x, shape (states, factors)."""
        return self.system.equations.values(self.terms.factors, self.system.p, 0.0, x.T).T

    def flows(self, z: np.ndarray) -> np.ndarray:
        """The terms, shape (states, terms), from the values of the factors."""
        return self.coefficients * z[:, self.index.T].prod(axis=1)

    def derivative(self, z: np.ndarray, g: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Jacobians, shape (states, rows, n), with ``weights`` as the terms' coefficients."""
        held = [z[:, column] for column in self.index.T]
        start = np.broadcast_to(weights, held[0].shape)
        partial = [math.prod(held[:k] + held[k + 1 :], start=start) for k in range(len(held))]
        d = (self._to_factors @ np.hstack(partial).T).T.reshape(len(z), self.height, -1)
        return d[:, :, : self.size] + d[:, :, self.size + 1 :] @ g

    def rates(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one state, each sum and the sum of its terms' sizes. NaN where undefined."""
        with np.errstate(all="ignore"):
            flows = self.flows(self.factors(x[None]))
        return self.add(flows)[0], self.add(abs(flows))[0]

    def jacobian(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At one state, the Jacobian and the sum of the sizes of what makes up each entry.

        Slopes are taken from above 0. An infinite one, as of ``sqrt(I)``, comes out as `STEEP`.
        """
        here, above = self.factors(np.array([x, np.where(x == 0, NUDGE, x)])).clip(-STEEP, STEEP)
        z: Any = np.where([[f.is_Piecewise for f in self.terms.factors]], above, here)
        g = self.system.jacobian(0.0, x[:, None], of=self.terms.others)
        g = np.nan_to_num(g).clip(-STEEP, STEEP)
        with np.errstate(all="ignore"):
            gross = self.derivative(abs(z), abs(g), abs(self.coefficients))
            return self.derivative(z, g, self.coefficients)[0], gross[0]


def of(system: System) -> Sums:
    """A system's equations as sums. Their terms are worked out once for all values."""
    return system.derived(Terms, system.equations.rhs).at(system)


def jacobian(system: System, t: Any, x: np.ndarray, rates: tuple[sp.Expr, ...]) -> np.ndarray:
    """`System.jacobian` of some rates, which on a large contact matrix is far quicker by terms."""
    if x.size == len(x) > _LARGE and not system.uses("t"):
        quick = system.derived(Terms, rates).at(system).jacobian(x.ravel())[0]
        if (abs(quick) < STEEP**0.1).all():
            return quick.reshape(*x.shape[1:], *quick.shape)
    return system.jacobian(t, x, of=rates)


def stoichiometry(sums: Sums) -> np.ndarray:
    """How each distinct product of factors (a column, scaled to 1) enters each equation.

    Products that an identity ties, as I = I/(1 + I) + I**2/(1 + I) does, would hide a conserved
    total. Their columns give way to their sums at random states of every size.
    """
    products, columns = np.unique(sums.index, axis=0, return_inverse=True)
    matrix = np.zeros((sums.size, len(products)))
    matrix[sums.rows, columns.ravel()] = sums.coefficients
    if not (sums.terms.others and 0 < len(products) <= _MOST_TIED):
        return matrix / abs(matrix).max(axis=0)
    random, count = np.random.default_rng(0), 2 * len(products) + 20
    x = 10 ** random.uniform(-2, 0, (count, sums.size))
    z = sums.factors(np.vstack([x, x * np.logspace(-9, 12, count)[:, None]]))
    # No sample shows all of a factor with corners or gaps, so it counts as a variable of its own.
    own = ~(abs(z[:count]) > 1e-30).all(0) | np.array([f.has(*KINKED) for f in sums.terms.factors])
    with np.errstate(all="ignore"):
        values = np.where(own, random.random(z.shape), z)[:, products].prod(axis=2).T
        near = np.nan_to_num(values[:, :count] / abs(values[:, :count]).max(axis=1, keepdims=True))
        tied = (abs(null_space(near.T)) > 1e-8).any(axis=1)
        net, gross = matrix[:, tied] @ values[tied], abs(matrix[:, tied]) @ abs(values[tied])
        sampled = np.nan_to_num(net / gross.max(axis=0))
    return np.hstack([(matrix / abs(matrix).max(axis=0))[:, ~tied], sampled])


def conserved(sums: Sums) -> np.ndarray:
    """The weights, one row for each, of the weighted totals that the equations keep constant."""
    matrix = np.vstack([stoichiometry(sums).T, np.zeros((sums.size, sums.size))])
    _, sizes, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
    basis = directions[sizes <= 1e-14 * max(sizes[0], 1)]
    for row in range(len(basis)):  # to echelon form, in which separate populations come apart
        column = np.flatnonzero(abs(basis[row:]).max(axis=0) > 1e-8)[0]
        pivot = row + int(np.argmax(abs(basis[row:, column])))
        basis[[row, pivot]] = basis[[pivot, row]]
        lead = basis[row] / basis[row, column]
        basis -= np.outer(basis[:, column], lead)
        basis[row] = lead
    return np.where(abs(basis - basis.round()) < 1e-10, basis.round(), basis)


def reduce(weights: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates near `x` for the states that keep the totals.

    Each total gives one compartment, a well-filled one, in terms of the others. Return those
    others, and the matrix that takes a change of them to a change of all.
    """
    if not len(weights):
        return np.arange(len(x)), np.eye(len(x))
    order = qr(weights * (x + 1e-6 * (x.max() or 1)), mode="r", pivoting=True)[1]
    given, kept = order[: len(weights)], np.sort(order[len(weights) :])
    lift = np.eye(len(x))[:, kept]
    lift[given] = -np.linalg.solve(weights[:, given], weights[:, kept])
    return kept, lift


def blocks(matrix: np.ndarray) -> list[np.ndarray]:
    """The diagonal blocks of a matrix's block-triangular form, each after those it depends on."""
    links = matrix != 0
    count, labels = csgraph.connected_components(sparse.csr_matrix(links), connection="strong")
    groups = [np.flatnonzero(labels == label) for label in range(count)]
    needs = {k: set(labels[links[group].any(axis=0)]) - {k} for k, group in enumerate(groups)}
    return [groups[k] for k in TopologicalSorter(needs).static_order()]


def _combined(factors: Sequence[sp.Expr]) -> Sequence[sp.Expr]:
    """The factors of a product, with like ones combined. sympy is slow to find that none are."""
    bases = {f.as_base_exp()[0] for f in factors}
    if len(bases) == len(factors) and sum(not f.is_Symbol for f in factors) <= 1:
        return factors
    return [f for f in sp.Mul.make_args(sp.Mul(*factors)) if f != 1]


def _padded(lists: Sequence[Sequence[int]], filler: int) -> np.ndarray:
    width = max([1, *map(len, lists)])
    rows = [[*row, *[filler] * (width - len(row))] for row in lists]
    return np.array(rows, dtype=int).reshape(len(lists), width)


def _scatter(targets: np.ndarray, height: int) -> Any:
    count = len(targets)
    return sparse.csc_matrix((np.ones(count), targets, np.arange(count + 1)), (height, count))

"""Operations on sympy trees whose time is bounded by the size of the tree.

sympy simplifies as it builds, so a short expression such as `9**9**9` can run without end.
Everything that puts numbers into an expression goes through `build`.
"""

import cmath
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cache, lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import sympy as sp
from sympy.polys.polyclasses import DMP

from episupport import limits

_EXACT_BITS = 4_000  # longer fractions become floats
_EXACT_ROOT = 24  # higher roots of a number become floats
_EXPANDED_SIZE = 600  # nodes; longer coefficients of a polynomial are left as they are
_TINY = sp.Float(1e-305)  # added to denominators, and to the arguments of logarithms
Slopes = dict[sp.Symbol, sp.Expr]
_UNDEFINED = (sp.nan, sp.zoo, sp.oo, -sp.oo)


class UndefinedError(ValueError):
    """An expression has no real value."""


def exact(value: Any) -> sp.Rational:
    """Read a number as the fraction that it was written as: 0.1 is 1/10, and 1/7 is 1/7."""
    if hasattr(value, "denominator"):
        return sp.Rational(int(value.numerator), int(value.denominator))
    decimal = sp.Rational(repr(float(value)))
    if decimal.q > 10**12:
        short = decimal.limit_denominator(10**6)
        if short.p / short.q == float(value):
            return short
    return decimal


def _affordable(base: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """The exponent, as a float if the numbers that it raises would become too long."""
    raised = [f for f in sp.Mul.make_args(base) if f.is_number or f.has(sp.Piecewise)]
    numbers = [n for factor in raised for n in factor.atoms(sp.Rational) if abs(n) != 1]
    if not (numbers and exponent.is_number):
        return exponent
    if not exponent.is_Rational:
        return exponent.evalf()
    bits = sum(max(abs(n.p), n.q).bit_length() for n in numbers) * max(abs(exponent.p), exponent.q)
    return sp.Float(exponent) if exponent.q > _EXACT_ROOT or bits > _EXACT_BITS else exponent


def _checked(result: Any) -> Any:
    if not isinstance(result, sp.Expr):
        return result
    constant = result if result.is_number else result.as_coeff_Mul()[0]
    if any(part in _UNDEFINED for part in (result, *result.args)):
        raise UndefinedError("it divides by zero or is otherwise undefined")
    if constant.is_Rational:
        if abs(constant.p) > int(limits.LITERAL) * constant.q:
            raise ValueError(f"it holds a number larger than the limit of {limits.LITERAL:g}")
        if constant.q.bit_length() > _EXACT_BITS:
            return sp.Float(constant) * (1 if result.is_number else result.as_coeff_Mul()[1])
        return result
    value = complex(constant)
    if not cmath.isfinite(value) or abs(value.real) > limits.LITERAL:
        raise ValueError(f"it holds a number larger than the limit of {limits.LITERAL:g}")
    if value.imag:
        raise UndefinedError("its value is not a real number")
    if value == 0 and not constant.is_Number:
        return sp.S.Zero
    return result


def build(head: Any, args: Sequence[Any]) -> Any:
    """Return `head(*args)`, refusing numbers that are huge, complex or undefined."""
    if head is sp.Pow:
        args = [args[0], _affordable(*args)]
    elif head is sp.exp and args[0].has(sp.log):  # sympy turns exp(c*log(b)) into b**c
        terms = [term.as_coeff_Mul() for term in sp.Add.make_args(args[0])]
        args = [sp.Add(*[_affordable(sp.Integer(2**100), c) * rest for c, rest in terms])]
    try:
        # A constant such as coth(99999) takes sympy ages to tell from its neighbour, 1.
        unary = issubclass(head, sp.Function) and head not in (sp.Piecewise, sp.floor)
        if unary and len(args) == 1 and args[0].is_number and abs(complex(args[0])) > 100:
            return _checked(head(*[arg.evalf(330) for arg in args]).evalf(17))
        # sympy would bring complex parts into Abs, and take ages to order nested extrema.
        if head in (sp.Min, sp.Max) and len(set(args)) == 1:
            return args[0]
        if head in (sp.Abs, sp.Min, sp.Max, sp.floor) and not all(arg.is_number for arg in args):
            return head(*args, evaluate=False)
        return _checked(head(*args))
    except (TypeError, ArithmeticError, NotImplementedError):
        raise UndefinedError("its value is not a real number") from None


def require_real(expr: sp.Expr) -> None:
    """Refuse an expression with a part, such as one case of a Piecewise, that has no real value."""
    for node in nodes([expr]):
        if node in _UNDEFINED or node is sp.I:
            raise UndefinedError("in some case it divides by zero or is not a real number")
        if node.is_Number:
            _checked(node)


def substitute(expressions: Sequence[sp.Expr], values: Mapping[Any, Any]) -> list[sp.Expr]:
    """Replace symbols by values, visiting each shared subexpression once."""

    @cache
    def visit(node: Any) -> Any:
        if node in values or not node.args:
            return values.get(node, node)
        if not isinstance(node, sp.Piecewise):
            return build(node.func, [visit(arg) for arg in node.args])
        pieces = []
        for value, condition in node.args:  # a branch that is not taken may be undefined
            if (holds := visit(condition)) is not sp.false:
                pieces.append((visit(value), holds))
            if holds is sp.true:
                break
        return sp.Piecewise(*pieces)

    return [visit(expr) for expr in expressions]


def substitute_from_above(
    expressions: Sequence[sp.Expr], state: Mapping[Any, sp.Expr], values: Mapping[Any, sp.Expr]
) -> list[sp.Expr]:
    """Put in a state, settling each tie as if its empty compartments were just above 0.

    The parameters stay symbols, but their `values` decide on which side that is.
    """
    nudged = {symbol: sp.Rational(1, 10**40) if v == 0 else v for symbol, v in state.items()}
    settled = {}
    for node in nodes(expressions):
        if node.is_Relational or isinstance(node, sp.Heaviside | sp.sign):
            gap = node.lhs - node.rhs if node.is_Relational else node.args[0]
            with suppress(UndefinedError):  # it may lie in a branch that is not taken
                if substitute([gap], state)[0] == 0:
                    (side,) = substitute(substitute([gap], nudged), values)
                    settled[node] = node.func(side, 0) if node.is_Relational else node.func(side)
    return substitute(expressions, {**state, **settled})


class Measure(NamedTuple):
    """A tree's nodes and depth, and bounds on the terms above and below its common fraction bar."""

    size: int
    depth: int
    above: float
    below: float


@lru_cache(maxsize=100_000)
def measure(e: sp.Basic) -> Measure:
    """Measure an expression, and each shared subexpression once."""
    parts = [measure(arg) for arg in e.args]
    above = below = 1.0
    if e.is_Add or e.is_Mul:
        below = math.prod(part.below for part in parts)
        shares = [part.above / part.below for part in parts]
        above = below * (sum(shares) if e.is_Add else math.prod(shares))
    elif isinstance(e, sp.Pow) and e.exp.is_Rational:
        power = min(math.ceil(abs(e.exp)), 20)
        above, below = (count**power for count in parts[0][2:][:: 1 if e.exp > 0 else -1])
    size, depth = sum(part.size for part in parts), max((part.depth for part in parts), default=0)
    return Measure(1 + size, 1 + depth, min(1e9, above), min(1e9, below))


def nodes(expressions: Sequence[Any]) -> list[Any]:
    """Return each distinct subexpression once, after all of its own parts."""
    seen: dict[Any, None] = {}

    def visit(node: Any) -> None:
        if node not in seen:
            for arg in node.args:
                visit(arg)
            seen[node] = None

    for expr in expressions:
        visit(expr)
    return list(seen)


def cancelling(e: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """Find `a*g - a + rest`, where g is exp(x), q**x or (1 + x)**k; return a, g and the rest.

    Computed as it stands, that loses the digits of a tiny x.
    """
    for term in e.args if e.is_Add else ():
        for g in sp.Mul.make_args(term):
            near_one = not g.as_base_exp()[1].is_Number or (g.is_Pow and 1 in g.base.args)
            if near_one and -(a := term / g) in e.args:
                return a, g, sp.Add(*(t for t in e.args if t not in (term, -a)), evaluate=False)
    return None


def linear_part(
    expression: sp.Expr, variables: Collection[sp.Symbol], constants: set[sp.Symbol]
) -> tuple[Slopes, sp.Expr]:
    """Split a sum into multiples of the variables, by factors in `constants`, and the rest."""
    multiples: Slopes = {}
    rest = []
    while found := cancelling(expression):  # which must stay together
        a, g, expression = found
        rest.append(a * (g - 1))
    for term in sp.Add.make_args(expression) if expression != 0 else ():
        varying = [f for f in sp.Mul.make_args(term) if not f.free_symbols <= constants]
        if len(varying) == 1 and (y := varying[0]) in variables:
            multiples[y] = multiples.get(y, 0) + term / y
        else:
            rest.append(term)
    return multiples, sp.Add(*rest, evaluate=False)


def gradients(expressions: Sequence[sp.Expr], symbols: Collection[sp.Symbol]) -> list[Slopes]:
    """Return the non-zero derivatives of each expression.

    `sympy.diff` walks the whole tree once for each symbol, which takes minutes on a model with a
    large contact matrix. Here each shared subexpression is differentiated once.
    """

    def partial(node: Any, i: int) -> sp.Expr:
        if node.is_Add:
            return sp.S.One
        if node.is_Mul:
            return sp.Mul(*node.args[:i], *node.args[i + 1 :])
        if node.is_Pow:
            return node * sp.log(node.base) if i else node.exp * node.base ** (node.exp - 1)
        if isinstance(node, sp.floor | sp.Heaviside | sp.sign):
            return sp.S.Zero
        if isinstance(node, sp.Min | sp.Max):
            lead = node.args[i] - build(node.func, node.args[:i] + node.args[i + 1 :])
            return sp.Heaviside(lead if node.func is sp.Max else -lead, evaluate=False)
        return node.fdiff(i + 1)

    @cache
    def visit(node: Any) -> Slopes:
        terms = {node: [sp.S.One]} if node.is_Symbol and node in symbols else {}
        if isinstance(node, sp.Piecewise):
            branches = [(visit(value), condition) for value, condition in node.args]
            for symbol in {s for inner, _ in branches for s in inner}:
                terms[symbol] = [sp.Piecewise(*[(g.get(symbol, 0), c) for g, c in branches])]
        else:
            for i, arg in enumerate(node.args):
                if inner := visit(arg):
                    outer = partial(node, i)
                    for symbol, derivative in inner.items():
                        term = derivative if outer is sp.S.One else outer * derivative
                        terms.setdefault(symbol, []).append(term)
        return {symbol: sp.Add(*parts) for symbol, parts in terms.items()}

    return [visit(expr) for expr in expressions]


def guarded(
    state: Sequence[sp.Symbol], expressions: Sequence[sp.Expr], roots: bool = True
) -> tuple[list[sp.Expr], list[int]]:
    """Make S*I/N, which is 0/0 in an empty cell, and I*log(I), which is 0*inf, both 0.

    With `roots`, where a solver's error leaves -1e-20 under a root, the root is 0. The second
    result lists the compartments treated so, which the caller must watch for values that are
    truly negative.
    """
    states = set(state)
    positive = {s: sp.Dummy(positive=True) for s in nodes(expressions) if s.is_Symbol}
    rooted: set[sp.Basic] = set()

    @cache
    def guard(node: sp.Expr) -> sp.Expr:
        parts = tuple(guard(arg) for arg in node.args)
        if isinstance(node, sp.Pow | sp.log) and not states.isdisjoint(node.args[0].free_symbols):
            base, whole = parts[0], node.is_Pow and node.exp.is_integer
            if roots and not whole and node.args[0].xreplace(positive).is_positive:
                rooted.update(node.args[0].free_symbols)
                base = sp.Max(base, 0, evaluate=False)
            if not node.is_Pow:
                return sp.log(base + _TINY, evaluate=False)
            if not node.exp.is_negative:
                return sp.Pow(base, parts[1], evaluate=False)
            below = base if node.exp == -1 else sp.Pow(base, -parts[1], evaluate=False)
            return sp.Pow(sp.Add(below, _TINY, evaluate=False), -1, evaluate=False)
        if parts == node.args:
            return node
        plain = node.is_Add or node.is_Mul
        return node.func(*parts, evaluate=False) if plain else node.func(*parts)

    safe = [guard(expression) for expression in expressions]
    return safe, [i for i, symbol in enumerate(state) if symbol in rooted]


def minors(matrix: Sequence[Sequence], subsets: Iterable[Sequence[int]], one: Any) -> list[Any]:
    """Return the principal minor on each subset of the rows, in the ring whose unit is `one`.

    They are expanded by cofactors with the entries left whole: that needs no division, and
    multiplying out fractions in many symbols has no useful bound on its time.
    """

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Any:
        total = 0 * one if rows else one
        for k, j in enumerate(columns):
            if (entry := matrix[rows[0]][j]) != 0:
                total += (-1) ** k * entry * minor(rows[1:], columns[:k] + columns[k + 1 :])
        return total

    return [minor(tuple(subset), tuple(subset)) for subset in subsets]


def characteristic_polynomial(matrix: sp.MatrixBase, variable: sp.Symbol) -> sp.Poly:
    """Return det(variable - matrix), whose coefficients are multiplied out only if short."""
    rows, n = matrix.tolist(), matrix.rows
    sums = [sp.Add(*minors(rows, combinations(range(n), k), sp.S.One)) for k in range(n + 1)]
    coefficients = [(-1) ** k * total for k, total in enumerate(sums)]
    if sum(measure(c).size for c in coefficients) <= _EXPANDED_SIZE:
        return sp.Poly(coefficients, variable)
    return sp.Poly.new(DMP([sp.EX.dtype(c) for c in coefficients], sp.EX, 0), variable)

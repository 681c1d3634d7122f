"""The Routh-Hurwitz criterion, in exact arithmetic."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass
from decimal import Decimal
from itertools import islice, pairwise
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.constructor import construct_domain

from episupport import limits
from episupport._model import algebra

_EXPANDED = 60  # terms; a longer minor is easier to read, and far cheaper, left as a product


@dataclass(frozen=True, repr=False)
class HurwitzTest:
    """What the Routh-Hurwitz criterion says about one polynomial.

    Attributes
    ----------
    matrix : sympy.ImmutableMatrix
        The Hurwitz matrix: entry (i, j), counted from 1, is the coefficient ``a[2j - i]``.
    minors : tuple of sympy.Expr
        Its leading principal minors, of orders 1 to n. They are exact.
    conditions : tuple of sympy.Boolean
        One inequality for each minor. All hold exactly when every root has a negative real part.
    stable : bool or None
        Whether every root has a negative real part. None if the coefficients hold symbols.
    unstable_roots : int or None
        How many roots have a positive real part, with multiplicity. None for symbols.
    axis_roots : int or None
        How many roots have a zero real part, with multiplicity. None for symbols.
    """

    matrix: sp.ImmutableMatrix
    minors: tuple[sp.Expr, ...]
    conditions: tuple[sp.Basic, ...]
    stable: bool | None
    unstable_roots: int | None
    axis_roots: int | None

    def __repr__(self) -> str:
        if self.stable is None:
            return f"HurwitzTest(degree={len(self.minors)}, symbolic)"
        return (
            f"HurwitzTest(stable={self.stable}, unstable_roots={self.unstable_roots}, "
            f"axis_roots={self.axis_roots})"
        )

    def _repr_latex_(self) -> str:
        long = {m: m.evalf(6) for m in self.minors if m.is_Rational and max(abs(m.p), m.q) >= 1e4}
        shown = [sp.latex(long.get(minor, minor)) for minor in self.minors]
        rows = [rf"\Delta_{{{k}}} &= {minor}" for k, minor in enumerate(shown, 1)]
        if self.stable is not None:
            rows.append(r"&\text{stable}" if self.stable else r"&\text{not stable}")
        if self.stable is False:
            rows.append(rf"&\text{{roots right of the axis: {self.unstable_roots}}}")
        if self.axis_roots:
            rows.append(rf"&\text{{roots on the axis: {self.axis_roots}}}")
        return r"$\displaystyle\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$"


def routh_hurwitz(coefficients: Iterable[Any] | sp.Poly) -> HurwitzTest:
    """Decide whether every root of a real polynomial has a negative real part.

    Parameters
    ----------
    coefficients : sequence of numbers or sympy expressions, or sympy.Poly
        The coefficients, highest power first. A float is read as the decimal that it prints as,
        so 0.1 is 1/10. If the first is negative, all signs are reversed, which moves no root.

    Returns
    -------
    HurwitzTest
        The Hurwitz ``matrix``, its ``minors`` and the ``conditions`` on them. For numbers, also
        ``stable``, ``unstable_roots`` and ``axis_roots``.

    Raises
    ------
    ValueError
        If a coefficient is not real and finite, the first is zero, or the polynomial is too large.

    Notes
    -----
    No root is computed. Roots are counted by Sturm sequences, so the counts are exact when a minor
    vanishes, a root repeats or a root lies on the imaginary axis. They are exact for the numbers
    given: a coefficient that was rounded earlier may already have moved a root off the axis.

    Rationals, a few radicals, or pi alone are treated exactly. Other irrational numbers are taken
    to 100 digits, and refused if that leaves the sign of a minor in doubt. Long symbolic minors
    are left unexpanded. The degree is limited, more tightly for symbols than for numbers.

    Examples
    --------
    >>> import sympy as sp
    >>> routh_hurwitz([1, 1, 1, 2])  # all coefficients positive, yet unstable
    HurwitzTest(stable=False, unstable_roots=2, axis_roots=0)
    >>> routh_hurwitz([1, 2, 3, sp.Symbol("k")]).conditions
    (True, 6 - k > 0, k*(6 - k) > 0)
    """
    a = _read(coefficients)
    a = [-c for c in a] if a[0].is_negative else a
    entries, orders = dict(enumerate(a)), range(1, len(a))
    matrix = sp.ImmutableMatrix([[entries.get(2 * j - i, 0) for j in orders] for i in orders])
    if any(c.free_symbols for c in a):
        minors = _formula_minors(matrix)
        # Reversing every sign reverses the odd minors, so they must share the sign of a[0].
        sign = sp.S.One if a[0].is_positive else a[0]
        conditions = tuple((sign * m if k % 2 else m) > 0 for k, m in enumerate(minors, 1))
        return HurwitzTest(matrix, minors, conditions, None, None, None)

    exact = _exact_field(a)
    field, values = exact or (sp.QQ, _rounded(a))
    rows = _routh_array(values, field)
    found, (right, axis) = _number_minors(rows), _count_roots(rows)
    minors = tuple(map(field.to_sympy, found)) if exact else _formula_minors(matrix)
    conditions = tuple(sp.true if _sign(m, field) > 0 else sp.false for m in found)
    return HurwitzTest(matrix, minors, conditions, right == axis == 0, right, axis)


def _read(coefficients: Any) -> list[sp.Expr]:
    """Return the coefficients as exact sympy expressions."""
    if isinstance(coefficients, sp.Poly):
        if not coefficients.is_univariate:
            raise ValueError("The Poly has several variables; name one, as in sympy.Poly(p, s).")
        coefficients = coefficients.all_coeffs()
    if isinstance(coefficients, np.polynomial.Polynomial):
        coefficients = coefficients.convert().coef[::-1]
    if isinstance(coefficients, sp.MatrixBase) and 1 in coefficients.shape:
        coefficients = list(coefficients)
    needs = "routh_hurwitz needs a list of coefficients, highest power first, or a sympy.Poly"
    if isinstance(coefficients, sp.MatrixBase) or getattr(coefficients, "ndim", 1) > 1:
        raise ValueError(
            f"{needs}, not a matrix. Pass its characteristic polynomial: numpy.poly(matrix), or "
            "matrix.charpoly() in sympy."
        )
    if isinstance(coefficients, sp.Expr) and coefficients.free_symbols:
        raise ValueError(f"{needs}. Name this formula's variable, as in sympy.Poly(formula, s).")
    ordered = not isinstance(coefficients, str | bytes | Mapping | Set)
    if not (ordered and np.iterable(coefficients)):
        raise ValueError(f"{needs}, not a {type(coefficients).__name__}.")
    a = [_coefficient(c, k) for k, c in enumerate(islice(coefficients, limits.HURWITZ_DEGREE + 2))]
    most, kind = limits.HURWITZ_DEGREE, "numbers"
    if not all(c.is_Rational for c in a):
        most, kind = limits.HURWITZ_SYMBOLIC_DEGREE, "symbols and irrational numbers"
    if len(a) - 1 > most:
        raise ValueError(
            f"routh_hurwitz takes {kind} up to degree {most}. Test each factor of the polynomial "
            "by itself, or compute eigenvalues numerically."
        )
    if len(a) < 2:
        raise ValueError("A constant has no roots to test: give at least two coefficients.")
    if a[0].is_zero or (a[0].is_number and a[0].equals(0)):
        raise ValueError("The leading coefficient is zero. Drop it, and list the highest first.")
    return a


def _coefficient(value: Any, place: int) -> sp.Expr:
    if isinstance(value, complex | np.complexfloating) and value.imag == 0:
        value = value.real
    if isinstance(value, sp.Expr) and not value.is_Matrix:
        finite = not value.has(sp.nan, sp.oo, -sp.oo, sp.zoo)
        if finite and value.is_real is not False and not value.has(sp.I):
            return value.xreplace({f: sp.Rational(str(f)) for f in value.atoms(sp.Float)})
    elif isinstance(value, numbers.Rational) and not isinstance(value, bool):
        return sp.Rational(int(value.numerator), int(value.denominator))
    elif isinstance(value, float | np.floating | Decimal) and math.isfinite(value):
        return sp.Rational(str(value))
    raise ValueError(
        f"Coefficient {place} is {value!r}. Each must be a finite real number or a real sympy "
        "expression; for an unknown, use sympy.Symbol."
    )


def _formula_minors(matrix: sp.ImmutableMatrix) -> tuple[sp.Expr, ...]:
    """Expand with a letter for each formula, so that the work depends on the degree alone."""
    letters = {c: sp.Dummy() for c in matrix if not c.is_Rational}
    ring = sp.QQ[tuple(letters.values())]
    rows = [[ring.from_sympy(letters.get(c, c)) for c in row] for row in matrix.tolist()]
    # Listed backwards, each block is expanded along its last row, and so shares the work before it.
    found = algebra.minors(rows, (range(k, -1, -1) for k in range(len(rows))), ring.one)
    back = {letter: c for c, letter in letters.items()}
    minors = [ring.to_sympy(m).xreplace(back) for m in found]
    for k, minor in enumerate(minors):
        if all(math.prod(algebra.measure(e)[2:]) <= _EXPANDED for e in algebra.nodes([minor])):
            minors[k] = sp.expand(minor)
    if len(minors) > 1:
        minors[-1] = sp.Mul(matrix[-1], minors[-2])
    return tuple(minors)


def _exact_field(a: list[sp.Expr]) -> tuple[Any, list[Any]] | None:
    """Return a field in which zero can be recognised, and `a` in it; None if none is cheap."""
    roots = {p for c in a for p in c.atoms(sp.Pow) if not p.exp.is_Integer}
    radicals = all(p.exp.is_Rational for p in roots) and math.prod(p.exp.q for p in roots) <= 8
    if not radicals or any(c.atoms(sp.Function, sp.CRootOf) for c in a):
        return None
    field, values = construct_domain(a, extension=True, field=True)
    transcendental = field.is_FractionField and field.symbols in ((sp.pi,), (sp.E,))
    return (field, values) if field.is_QQ or field.is_AlgebraicField or transcendental else None


def _rounded(a: list[sp.Expr]) -> list[Any]:
    """Return rationals near `a`, provided that rounding changed the sign of no minor."""
    trials = []
    for digits in (50, 100):
        near = [c if c.is_Rational else c.evalf(digits) for c in a]
        if not all(c.is_Number for c in near):
            raise ValueError("A coefficient does not evaluate to a real number; pass floats.")
        values = [sp.QQ.from_sympy(sp.Rational(c)) for c in near]
        trials.append(_number_minors(_routh_array(values, sp.QQ)))
    if not all(abs(rough - fine) * 10**20 < abs(fine) for rough, fine in zip(*trials, strict=True)):
        raise ValueError(
            "A minor is zero to within rounding, and these irrational coefficients cannot be "
            "treated exactly. Simplify them, or replace them by rationals."
        )
    return values


def _sign(value: Any, field: Any) -> int:
    if not value:
        return 0
    if field != sp.QQ:
        value = field.to_sympy(value).evalf(15, maxn=5000, strict=True)
    return 1 if value > 0 else -1


def _sturm(first: Any, second: Any) -> list[Any]:
    """Return the Sturm sequence of two polynomials, which ends with their common factor."""
    rows = [first]
    while second:
        rows.append(second)
        second = -rows[-2].rem(second)
    return rows


def _routh_array(a: list[Any], field: Any) -> list[Any]:
    """Return the Sturm sequence of the real and imaginary parts of p(iw): Routh's rows."""
    if field == sp.QQ:
        scale = math.lcm(*(int(c.denominator) for c in a))
        digits = math.ceil(max(abs(int(c * scale)).bit_length() for c in a) * math.log10(2))
        if (len(a) - 1) ** 2 * digits > limits.HURWITZ_WORK:
            raise ValueError(
                f"Exact arithmetic on {len(a)} coefficients that span {digits} digits would take "
                "too long. Rescale the variable, round them, or compute eigenvalues numerically."
            )
    _, w = sp.ring("w", field)
    parts = [(w ** (len(a) - 1 - k)).mul_ground(-c if k % 4 > 1 else c) for k, c in enumerate(a)]
    return _sturm(sum(parts[::2]), sum(parts[1::2]))


def _number_minors(rows: list[Any]) -> list[Any]:
    """Each minor is the one before it times the first entry of a row of Routh's array.

    Where the degree of the rows falls by 2h + 1, the next 2h - 1 minors are zero. The signs
    come from the powers of i.
    """
    field, degree = rows[0].ring.domain, rows[0].degree()
    minors, minor = [field.zero] * (degree + 1), field.one
    for k, (f, g) in enumerate(pairwise(rows), 1):
        h, order = (f.degree() - g.degree()) // 2, degree - g.degree()
        minors[order - 1] = minor = minor * (f.LC * g.LC) ** h * (-1) ** (h // 2)
        minors[order] = minor = minor * g.LC * (-1) ** ((order - k) // 2)
    return minors[1:]


def _count_roots(rows: list[Any]) -> tuple[int, int]:
    """Count the roots to the right of the imaginary axis and on it, with multiplicity.

    The Cauchy index of the ratio of the parts of p(iw) is the number of roots on the left less the
    number on the right, and their common real roots are those on the axis.
    """

    def index(rows: list[Any]) -> int:
        return sum(_sign(f.LC * g.LC, f.ring.domain) for f, g in pairwise(rows))

    degree, surplus, axis = rows[0].degree(), index(rows), 0
    while rows[-1].degree() > 0:
        rows = _sturm(rows[-1], rows[-1].diff(0))
        axis += index(rows)
    return (degree - axis - surplus) // 2, axis

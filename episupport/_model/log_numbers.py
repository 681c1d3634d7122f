"""Arrays of numbers held as a sign and a logarithm, so that 1e-5000 is not zero.

An infection can fall far below the smallest float and still come back. Generated code runs on
these numbers when a compartment leaves the range where floats are safe. Callers silence numpy's
floating-point warnings: the logarithm of zero is meant. They pass time and the parameters as numpy
floats, so that a calendar such as ``Mod(floor(t), 7) < 5`` stays exact.

On a single state, floats that turn into mpmath's numbers when too small are many times quicker.
"""

import math
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import mpmath
import numpy as np

from .codegen import ARRAYS, FLOATS

#: Between exp(-SAFE) and exp(SAFE), a product of three floats is still a float.
SAFE = 230.0
_MP = mpmath.MPContext()  # one whose precision nobody else can change


class Wide:
    """The numbers `sign * exp(log)`. Zero times anything is zero, so S*I/N is 0 where N is."""

    __slots__ = ("sign", "log")
    __array_ufunc__ = None  # so that an array on the left defers to the methods below

    def __init__(self, sign: Any, log: Any) -> None:
        self.sign, self.log = sign, log

    def plain(self) -> Any:
        return self.sign * np.exp(self.log)

    def __neg__(self) -> "Wide":
        return Wide(-self.sign, self.log)

    def __add__(self, other: Any) -> "Wide":
        other = widen(other)
        top = np.maximum(np.maximum(self.log, other.log), -1e300)
        total = self.sign * np.exp(self.log - top) + other.sign * np.exp(other.log - top)
        infinite = top == np.inf
        if infinite.any():
            total = np.where(infinite, self.plain() + other.plain(), total)
        return Wide(np.sign(total), top + np.log(np.abs(total)))

    def __mul__(self, other: Any) -> "Wide":
        other = widen(other)
        sign = self.sign * other.sign
        return Wide(sign, np.where(sign == 0, -np.inf, self.log + other.log))

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> "Wide":
        return self + -widen(other)

    def __rsub__(self, other: Any) -> "Wide":
        return -self + other

    def __truediv__(self, other: Any) -> "Wide":
        return self * widen(other) ** -1

    def __rtruediv__(self, other: Any) -> "Wide":
        return self**-1 * other

    def __pow__(self, exponent: Any) -> "Wide":
        k = widen(exponent).plain() if isinstance(exponent, Wide) else exponent
        k = np.where(np.abs(k - np.round(k)) < 1e-13, np.round(k), k)  # exp(log(3)) is not quite 3
        sign = np.float_power(np.where((self.sign == 0) & (k < 0), 1.0, self.sign), k)
        return Wide(sign, np.where(k == 0, 0.0, k * self.log))

    def _compare(self, test: Callable[[Any, Any], Any], other: Any) -> Any:
        return test((self - other).sign, 0)

    __lt__, __le__ = partialmethod(_compare, np.less), partialmethod(_compare, np.less_equal)
    __gt__, __ge__ = partialmethod(_compare, np.greater), partialmethod(_compare, np.greater_equal)


def widen(value: Any) -> Wide:
    """Return floats as `Wide` numbers."""
    return value if isinstance(value, Wide) else Wide(np.sign(value), np.log(np.abs(value)))


def _where(condition: Any, yes: Any, no: Any) -> Wide:
    yes, no = widen(yes), widen(no)
    return Wide(np.where(condition, yes.sign, no.sign), np.where(condition, yes.log, no.log))


def _through_floats(function: Callable[[Any], Any], value: Any) -> Wide:
    like_its_argument, value = function(1e-30) == 1e-30, widen(value)  # as sin is, near zero
    return _where(like_its_argument & (value.log < -50), value, function(value.plain()))


def _either(name: str) -> Callable[..., Any]:
    """What holds no compartment stays a float."""
    plain, wide = ARRAYS[name], _ON_WIDE[name]
    return lambda *args: (wide if Wide in map(type, args) else plain)(*args)


_ON_WIDE: dict[str, Any] = {
    **{name: partial(_through_floats, function) for name, function in ARRAYS.items()},
    "exp": lambda x: Wide(1.0, widen(x).plain()),
    "log": lambda x: widen(np.where(widen(x).sign >= 0, widen(x).log, np.nan)),
    "power": lambda x, k: widen(x) ** k,
    "Abs": lambda x: Wide(np.abs(widen(x).sign), widen(x).log),
    "Min": lambda a, b: _where(widen(a) < b, a, b),
    "Max": lambda a, b: _where(widen(a) > b, a, b),
    "where": _where,
}
FUNCTIONS: dict[str, Any] = {name: _either(name) for name in ARRAYS}


def exp(u: Any) -> Any:
    """Return exp(u), which never underflows, and refuse to make it unsafely large."""
    if (u := float(u)) > -SAFE:
        return math.exp(u) if u < SAFE else math.nan
    halvings, rest = divmod(u, math.log(2))
    return _MP.ldexp(math.exp(rest), int(halvings))


def _on_mpmath(name: str) -> Callable[..., Any]:
    quick, exact = FLOATS[name], getattr(_MP, name)
    return lambda x, *rest: (exact if type(x) is _MP.mpf and abs(x) < 1e-99 else quick)(x, *rest)


TINY_FLOATS = FLOATS | {n: _on_mpmath(n) for n in FLOATS if hasattr(_MP, n)} | {"exp": exp}

"""Arrays of numbers held as a sign and a logarithm, so that 1e-5000 is not zero.

An infection can fall far below the smallest float and still come back. Generated code runs on
these numbers when a compartment leaves the range where floats are safe. Callers silence numpy's
floating-point warnings: the logarithm of zero is meant. They pass time and the parameters as numpy
floats, so that a calendar such as ``Mod(floor(t), 7) < 5`` stays exact.

On a single state, floats that turn `Tiny` when too small are far quicker, and several times
quicker than mpmath's numbers.
"""

import math
from collections.abc import Callable
from functools import partial, partialmethod, total_ordering
from math import frexp, ldexp
from typing import Any

import numpy as np

from .codegen import ARRAYS, FLOATS

#: Between exp(-SAFE) and exp(SAFE), a product of three floats is still a float.
SAFE = 230.0
_LN2 = math.log(2)
_TWOS = int(SAFE / _LN2)
#: The functions that equal their argument when it is tiny.
_LINEAR = ("expm1", "log1p", "sin", "tan", "sinh", "tanh", "asin", "atan", "asinh", "atanh")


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


def _through_floats(name: str, value: Any) -> Wide:
    value = widen(value)
    return _where((name in _LINEAR) & (value.log < -50), value, ARRAYS[name](value.plain()))


def _either(name: str) -> Callable[..., Any]:
    """What holds no compartment stays a float."""
    plain, wide = ARRAYS[name], _ON_WIDE[name]
    return lambda *args: (wide if Wide in map(type, args) else plain)(*args)


_ON_WIDE: dict[str, Any] = {
    **{name: partial(_through_floats, name) for name in ARRAYS},
    "exp": lambda x: Wide(1.0, widen(x).plain()),
    "log": lambda x: widen(np.where(widen(x).sign >= 0, widen(x).log, np.nan)),
    "power": lambda x, k: widen(x) ** k,
    "Abs": lambda x: Wide(np.abs(widen(x).sign), widen(x).log),
    "Min": lambda a, b: _where(widen(a) < b, a, b),
    "Max": lambda a, b: _where(widen(a) > b, a, b),
    "where": _where,
}
FUNCTIONS: dict[str, Any] = {name: _either(name) for name in ARRAYS}


@total_ordering
class Tiny:
    """The number `digits * 2**twos`, which is too small to be safe as a float, but is not zero."""

    def __init__(self, digits: float, twos: int) -> None:
        self.digits, self.twos = digits, twos

    def __float__(self) -> float:
        return ldexp(self.digits, self.twos)

    def __add__(self, other: Any) -> Any:
        digits, twos = _parts(other)
        top = twos if digits and twos > self.twos else self.twos
        return _number(ldexp(self.digits, self.twos - top) + ldexp(digits, twos - top), top)

    def __mul__(self, other: Any) -> Any:
        digits, twos = _parts(other)
        return _number(self.digits * digits, self.twos + twos)

    __radd__, __rmul__ = __add__, __mul__

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __rsub__(self, other: Any) -> Any:
        return -1.0 * self + other

    def __truediv__(self, other: Any) -> Any:
        digits, twos = _parts(other)
        return _number(self.digits / digits, self.twos - twos)

    def __rtruediv__(self, other: float) -> Any:
        return _number(other / self.digits, -self.twos)

    def __pow__(self, exponent: Any) -> Any:
        twos, rest = divmod(self.twos * float(exponent), 1)
        return _number(math.pow(self.digits, exponent) * 2**rest, int(twos))

    def __eq__(self, other: object) -> bool:
        return _parts(self) == _parts(other)

    def __lt__(self, other: Any) -> bool:
        return _parts(self - other)[0] < 0


def _parts(x: Any) -> tuple[float, int]:
    return (x.digits, x.twos) if type(x) is Tiny else frexp(x)


def _number(digits: float, twos: int) -> Any:
    """Return `digits * 2**twos`, as a float if that is safe. Refuse what is unsafely large."""
    digits, more = frexp(digits)
    twos = twos + more if digits else 0
    if twos > _TWOS or not -1 < digits < 1:
        raise OverflowError
    return ldexp(digits, twos) if twos > -_TWOS else Tiny(digits, twos)


def _exp(u: Any) -> Any:
    twos, rest = divmod(u := float(u), _LN2)
    return math.exp(u) if -SAFE < u < SAFE else _number(math.exp(rest), int(twos))


TINY_FLOATS: dict[str, Any] = {
    **FLOATS,
    **{name: lambda x, f=FLOATS[name]: x if type(x) is Tiny else f(x) for name in _LINEAR},
    "exp": _exp,
    "log": lambda x: math.log(x.digits) + x.twos * _LN2 if type(x) is Tiny else math.log(x),
    "power": lambda x, k: x**k if type(x) is Tiny else math.pow(x, k),
    "Abs": lambda x: -1.0 * x if x < 0 else x,
}

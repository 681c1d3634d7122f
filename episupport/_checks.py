"""Checks on arguments, with messages that name the cause and the remedy."""

import math
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np

from . import limits

#: What to tell a reader whose formula or rate has no finite value.
UNDEFINED = "Look for a division by zero, or the root or logarithm of a negative number."


def brief(value: object, width: int = 60) -> str:
    """Return a repr short enough for a message."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):
        return f"a very large {type(value).__name__}"
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names with commas, leaving out the tail of a long list."""
    names = list(names)
    tail = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + tail or "none"


def suggestion(name: object, options: Collection[str]) -> str:
    """Return " Did you mean ...?" for the nearest option, or nothing if none is near."""
    folded = {option.casefold(): option for option in options}
    near = get_close_matches(str(name)[:100].casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[near[0]]!r}?" if near else ""


def known(name: Any, options: Collection[str], what: str) -> str:
    """Return `name` if it is one of `options`; `what` is its kind, such as "parameter"."""
    if getattr(name, "is_Symbol", False):
        name = name.name
    if isinstance(name, str) and name in options:
        return name
    raise ValueError(
        f"Unknown {what} {brief(name)}.{suggestion(name, options)} Choose from: {listing(options)}."
    )


def number(value: Any, what: str) -> float:
    """Return `value` as a finite float."""
    try:
        if isinstance(value, str | bytes | complex) or getattr(value, "shape", False):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} must be one real number, not {brief(value)}.") from None
    if not math.isfinite(result):
        raise ValueError(f"{what} is {str(result).replace('nan', 'NaN')}; give a finite number.")
    return result


def count(value: Any, what: str) -> int:
    """Return `value` as a whole number from 1."""
    if (result := number(value, what)) < 1 or result % 1:
        raise ValueError(f"{what} must be a whole number from 1, not {result:g}.")
    return int(result)


def array(values: Any, what: str) -> np.ndarray:
    """Return a copy of `values` as a one-dimensional array of finite floats."""
    result = np.asarray(field(values, what))
    if result.ndim != 1 or not result.size:
        raise ValueError(f"{what} must be a flat, non-empty list of numbers, not {brief(values)}.")
    for index in np.flatnonzero(~np.isfinite(result))[:1]:
        raise ValueError(f"{what} holds NaN or infinity at position {index}; give finite numbers.")
    return result


def field(values: Any, what: str) -> np.ndarray | float:
    """Return `values` as a float, or an array of floats of any shape."""
    if isinstance(values, range):  # numpy would build it whole, however long
        count = (values.stop - values.start) // values.step
        limit(what, count, limits.ODE_VALUES, "numbers", "Give fewer.")
        return np.arange(values.start, values.stop, values.step, dtype=float)
    try:
        result = np.asarray(values)
        if result.dtype.kind not in "iufbO" or np.ma.is_masked(values):
            raise TypeError
        return result.astype(float) if result.ndim else float(result)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(f"{what} must hold real numbers, not {brief(values)}.") from None


def times(values: Any) -> np.ndarray:
    """Return the output times, the first of which is the start."""
    result = array(values, "times")
    if result.size < 2:
        raise ValueError("times needs a start and at least one later time, such as [0, 100].")
    for i in np.flatnonzero(result[1:] <= result[:-1])[:1]:
        raise ValueError(
            f"times must increase, but {result[i]:g} is followed by {result[i + 1]:g} "
            f"at position {i + 1}. Put them in order and drop repeats."
        )
    return result


def limit(what: str, count: float, most: int, counted: str, remedy: str) -> None:
    """Refuse a job that is too large: `what` would take a `count` of the things `counted`."""
    if count > most:
        asked = f"{count:,.0f}" if count < 1e15 else f"{count:.1e}"
        raise ValueError(f"{what} is limited to {most:,} {counted}, not {asked}. {remedy}")


def outputs(times: np.ndarray, each: int, most: int, remedy: str) -> None:
    """Refuse a result that is too large, with `each` numbers at each of the times."""
    remedy = f"Ask for fewer output times, or {remedy}."
    limit("The result", each * len(times), most, "numbers", remedy)


def interval(values: Any, what: str) -> tuple[float, float]:
    """Return the two ends of a range."""
    ends = array(values, what).tolist()
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise ValueError(f"{what} must be (low, high) with low < high, not {brief(values)}.")
    return ends[0], ends[1]


def tolerance(rtol: Any) -> float:
    """Return a relative tolerance that double precision can meet."""
    result = number(rtol, "rtol")
    if not 1e-14 <= result <= 0.1:
        raise ValueError(f"rtol must lie between 1e-14 and 0.1, not {result:g}.")
    return result


def mapping(value: Any, what: str) -> dict[str, Any]:
    """Return `value` as a dict keyed by names.

    A sympy symbol stands for its name, and an equilibrium or a bifurcation point for its state.
    """
    value = value if hasattr(value, "items") else getattr(value, "state", value)
    if not hasattr(value, "items"):
        raise ValueError(f"{what} must be a dict from names to values, not {brief(value)}.")
    result = {}
    for key, item in value.items():
        name = key.name if getattr(key, "is_Symbol", False) else key
        if not isinstance(name, str):
            raise ValueError(f"The keys of {what} must be names, not {brief(key)}.")
        if name in result:
            raise ValueError(f"{name!r} is given twice in {what}; keep one.")
        result[name] = item
    return result

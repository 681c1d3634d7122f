"""The equations in the coordinates that solvers follow.

A positive compartment is followed as its logarithm, so that it keeps its relative accuracy
however small it is and cannot dip below zero. One that is filling from empty, or that changes
sign, is followed as it is. One that is empty and has no inflow is held at exactly zero, so that
no infection can grow out of rounding error.

Rates are computed on floats while those are safe, and otherwise on slower numbers of any size.
Arrays have one row for each member of a sweep and one column for each compartment.
"""

import struct
from collections.abc import Callable
from functools import partial
from itertools import compress
from typing import Any, cast

import numpy as np
import sympy as sp

from episupport._model import System, algebra, codegen, log_numbers
from episupport._model.log_numbers import SAFE, TINY_FLOATS, Wide, widen
from episupport._solvers.scipy_solvers import Failure, Field

HELD, PLAIN, LOG = 0, 1, 2
#: A smaller inflow leaves a compartment empty.
NEGLIGIBLE = 1e-280
_STEEPEST = 230.0  # the logarithm of the largest rate; a trial step may overshoot wildly
_TROUBLE = (ArithmeticError, ValueError, TypeError, struct.error)

#: Looks at `(y, s)`, and returns how many evaluations to wait before it is called again.
Watch = Callable[[np.ndarray, float], int]


class Woken(Failure):
    """A compartment that is held at zero has an inflow. The detail is the inflow of each."""


class Undefined(Failure):
    """A compartment's rate has no value. The detail is its index."""


class Coordinates:
    """A system with a mode, `HELD`, `PLAIN` or `LOG`, for each compartment of each member.

    The solver's clock starts at the time `origin`; the rates see a time held within `clamp`.
    """

    def __init__(self, system: System, modes: Any, origin: float = 0, clamp: Any = (0, 0)) -> None:
        self.system, self.modes, self.logs = system, modes, modes == LOG
        self.all_logs = bool(np.count_nonzero(self.logs) == modes.size)
        self.origin, self.clamp, self.slow_evaluations = origin, clamp, 0
        self._deep = self._slopes = cast(Any, None)  # written when first needed

    def values(self, y: np.ndarray) -> np.ndarray:
        """Return the compartments, given their coordinates."""
        return np.where(self.logs, np.exp(y), y * (self.modes == PLAIN))

    def wide(self, y: np.ndarray, rows: Any = slice(None)) -> Wide:
        """Return the compartments of some members, even those below the smallest float."""
        if self.all_logs:
            return Wide(np.ones(y.shape), y)
        logs, x = self.logs[rows], widen(np.where(self.modes[rows] == HELD, 0.0, y))
        return Wide(np.where(logs, 1.0, x.sign), np.where(logs, y, x.log))

    def field(self, watch: Watch = lambda *_: 0) -> Field:
        """Return the rates of the coordinates."""
        if len(self.modes) > 1:
            return self._on_arrays(watch)
        return self._write("floats", self._in_a_trough, watch)

    def jacobian(self, y: np.ndarray, s: float) -> np.ndarray | None:
        """Return the Jacobian of a single field, or None if it must be found by differences."""
        self._slopes = self._slopes or self._write("slopes", lambda y, s: None)
        return self._slopes(y, s)

    def jacobians(self, y: np.ndarray) -> np.ndarray:
        """Return the Jacobian of a single, autonomous field at each row of `y`, of any size."""
        entries = self.system.derived(_slopes, tuple(self.modes[0].tolist()))
        matrix, places = np.zeros((*y.shape, y.shape[1])), np.array([*entries], int).reshape(-1, 2)
        matrix[:, *places.T] = _widely(self.system, (*entries.values(),), 0.0, self.wide(y)).plain()
        return matrix

    def _write(self, kind: str, *callbacks: Callable) -> Field:
        make = self.system.derived(_on_floats, tuple(self.modes[0].tolist()), kind)
        return make(self.system.p, self.origin, *self.clamp, *callbacks)

    def _in_a_trough(self, y: np.ndarray, s: float) -> np.ndarray:
        self.slow_evaluations += 1
        self._deep = self._deep or self._write("tiny", self._on_wide_numbers)
        return found if (found := self._deep(y, s)) @ found < 1e200 else self._on_wide_numbers(y, s)

    def _on_wide_numbers(self, y: np.ndarray, s: float, rows: Any = slice(None)) -> np.ndarray:
        """The field of some members, whatever their sizes. Zero over zero is zero."""
        y, logs, held = y.reshape(self.modes.shape)[rows], self.logs[rows], self.modes[rows] == HELD
        system = self.system.at(v[rows] if np.ndim(v) else v for v in self.system.p)
        t = min(max(self.origin + s, self.clamp[0]), self.clamp[1])
        rate = _widely(system, system.equations.rhs, t, self.wide(y, rows))
        overshot = (y * logs > SAFE).any(axis=1, keepdims=True)  # any steep rate will send it back
        if (undefined := (~(rate.log < np.inf) | np.isnan(rate.sign)) & ~overshot).any():
            raise Undefined(s, int(undefined.any(axis=0).argmax()))
        size = np.fmin(rate.log - y * logs, np.where(logs, _STEEPEST, 709))
        result = np.nan_to_num(rate.sign, nan=-1.0) * np.exp(size)
        if (np.abs(result[held]) > NEGLIGIBLE).any():
            raise Woken(s, np.where(held, result, 0.0))
        return np.where(held, 0.0, result).ravel()

    def _on_arrays(self, watch: Watch) -> Field:
        """The field of many members. The solver keeps them together; the rates want them apart."""
        rates, shape = self.system.bound(self.system.equations.rhs), self.modes.shape
        logs, held = self.all_logs or self.logs.T.copy(), np.nonzero(self.modes.T == HELD)
        count, x, holding = 1, np.empty(shape[::-1]), len(held[0]) > 0

        def field(y: np.ndarray, s: float) -> np.ndarray:
            nonlocal count
            count -= 1
            if not count:
                count = watch(y, s)
            u = y.reshape(shape)
            x[...] = u.T
            np.exp(x, out=x, where=logs)
            if holding:
                x[held] = 0.0
            found = rates(min(max(self.origin + s, self.clamp[0]), self.clamp[1]), x)
            flat = np.divide(found, x, out=found, where=logs).T.ravel()
            if not (y.min() > -SAFE and flat @ flat < 1e150) or (holding and found[held].any()):
                result = flat.reshape(shape)
                doubt = (self.logs & ~(np.abs(u) < SAFE)) | ((self.modes == HELD) & (result != 0))
                if (rows := (doubt | ~np.isfinite(result)).any(axis=1)).any():
                    self.slow_evaluations += 1
                    result[rows] = self._on_wide_numbers(y, s, rows).reshape(-1, shape[1])
            return flat

        return field


def _widely(system: System, expressions: tuple[sp.Expr, ...], t: float, x: Wide) -> Wide:
    """Evaluate expressions, one a column, with no underflow and no exception."""
    state = [Wide(sign, log) for sign, log in zip(x.sign.T, x.log.T, strict=True)]
    function = system.equations.compile(expressions, log_numbers.FUNCTIONS)
    result = Wide(*np.empty((2, len(x.log), len(expressions))))
    time, *p = (np.asarray(value, float)[()] for value in (t, *system.p))
    for i, value in enumerate(function(time, state, p)):
        value = widen(value)
        result.sign[:, i], result.log[:, i] = value.sign, value.log
    return result


def _split(system: System, held: tuple[bool, ...]) -> tuple[list[str], list[str]]:
    """Write each rate as a constant times its own compartment, and the rest: source for both.

    A quotient with a `held` factor is as empty as that, even if it is 0/0.
    """
    state, rates, codes = system.equations.state, system.equations.rhs, system.equations.codes
    empty, parameters, quotients = set(compress(state, held)), set(system.equations.constants), {}
    for node in algebra.nodes(rates) if empty else ():
        below = (f for f in node.args if f.is_Pow and f.exp.is_negative)
        if node.is_Mul and any(f.free_symbols <= empty for f in below):
            quotients[node] = next((y for y in node.args if y in empty), node)
    pairs = zip((rate.xreplace(quotients) for rate in rates), state, strict=True)
    own, rests = zip(*(algebra.linear_part(r, [y], parameters) for r, y in pairs), strict=True)
    return codegen.source([sum(c.values()) for c in own], codes), codegen.source(rests, codes)


def _slopes(system: System, modes: tuple[int, ...]) -> dict[tuple[int, int], sp.Expr]:
    """The Jacobian in the coordinates, whose rows and columns for held compartments are 0."""
    rhs, times = system.equations.rhs, partial(sp.Mul, evaluate=False)
    size = [y if m == LOG else sp.S.One for y, m in zip(system.equations.state, modes, strict=True)]
    live = (e for e in system.equations.slopes(rhs).items() if all(modes[k] != HELD for k in e[0]))
    entries = {(i, j): times(slope, size[j], 1 / size[i]) for (i, j), slope in live}
    for i in (i for i, mode in enumerate(modes) if mode == LOG):
        entries[i, i] = sp.Add(entries.get((i, i), 0), times(rhs[i], -1 / size[i]), evaluate=False)
    return entries


def _on_floats(system: System, modes: tuple[int, ...], kind: str) -> Callable[..., Field]:
    """Write the field of a single run on plain floats, which are far quicker than small arrays.

    Of the `kind` "tiny", no compartment is too small for it; of the kind "slopes" it gives the
    Jacobian, of a small and rational model. What it cannot do, it leaves to `careful`.
    """
    n, tiny, equations = len(modes), kind == "tiny", system.equations
    value = {HELD: "y{i} = 0.0", PLAIN: "", LOG: "y{i} = exp(y{i})"}
    rate = {HELD: "0.0", PLAIN: "r{i}+c{i}*y{i}", LOG: "float" * tiny + "(r{i}/y{i})+c{i}"}
    safe = [f"y{i} > {-SAFE} and y{i} < {SAFE}" for i, mode in enumerate(modes) if mode == LOG]
    still = [f"not r{i}" for i, mode in enumerate(modes) if mode == HELD]
    own, rests = system.derived(_split, tuple(mode == HELD for mode in modes))
    y, r, c = (codegen.variables(letter, n) for letter in "yrc")
    shape, results = [n], [rate[mode].format(i=i) for i, mode in enumerate(modes)]
    if kind == "slopes":
        if n > 12 or not all(e.is_rational_function(*equations.state) for e in equations.rhs):
            return lambda *arguments: arguments[-1]
        entries, shape, still = system.derived(_slopes, modes), [n, n], []
        rests = codegen.source([entries.get(at, 0) for at in np.ndindex(n, n)], equations.codes)
        results = [f"r{k}" for k in range(n * n)]
    lines = [
        "def compiled(p, origin, low, high, careful, watch=lambda y, s: 0):",
        f" {codegen.variables('p', len(system.p))} = p",
        f" try: {'; '.join(own)}; {c} = {r}",
        f" except Trouble: {c} = [None] * {n}",  # which the field passes on as trouble
        f" count, out = 1.0, empty({shape})",  # odeint is slower to read a list
        " raw = out.data",
        " def field(y, s):",
        "  nonlocal count",
        "  count -= 1.0",  # stored first, since the watch may itself call the field
        "  if count == 0.0: count = float(watch(y, s))",
        f"  {y} = unpack(y)",
        f"  if not ({tiny or ' and '.join(safe) or True}): return careful(y, s)",
        "  try:",
        "   t = Min(Max(origin + s, low), high)" * system.uses("t"),
        *(f"   {value[mode].format(i=i)}" for i, mode in enumerate(modes)),
        *(f"   {line}" for line in rests),
        f"   if {' and '.join(still) or True}:",
        f"    pack(raw, 0, {', '.join(results)})",
        "    return out",
        "  except Trouble: pass",
        "  return careful(y, s)",
        " return field",
    ]
    unpack, pack = struct.Struct(f"{n}d").unpack, struct.Struct(f"{len(results)}d").pack_into
    tools = {"empty": np.empty, "pack": pack, "unpack": unpack, "float": float, "Trouble": _TROUBLE}
    return codegen.define(lines, (TINY_FLOATS if tiny else codegen.FLOATS) | tools)

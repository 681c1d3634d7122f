"""Compile expressions to Python functions.

The source is written from sympy trees, with indexed names such as `y0` and `p3`, so nothing that
a reader typed is ever executed. The same source runs on floats, arrays or `Wide` numbers,
according to the functions that it is given.
"""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from .algebra import cancelling, nodes

_CIRCULAR = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCAL = {
    "cot": "tan", "sec": "cos", "csc": "sin", "coth": "tanh", "sech": "cosh", "csch": "sinh",
}  # fmt: skip
_LONGEST_CHAIN = 50  # Python's compiler recurses once for each operator in a row

#: Each function that generated code may call: on floats, and on arrays.
_FUNCTIONS: dict[str, tuple[Any, Any]] = {
    **{n: (getattr(math, n), getattr(np, n)) for n in ("exp", "expm1", "log", "log1p", *_CIRCULAR)},
    **{f"a{n}": (getattr(math, f"a{n}"), getattr(np, f"arc{n}")) for n in _CIRCULAR},
    "power": (math.pow, np.float_power),
    "floor": (lambda x: float(math.floor(x)), np.floor),
    "Abs": (abs, np.abs),
    "Min": (min, np.minimum),
    "Max": (max, np.maximum),
    "where": (lambda condition, yes, no: yes if condition else no, np.where),
}
FLOATS, ARRAYS = ({name: pair[k] for name, pair in _FUNCTIONS.items()} for k in (0, 1))
Compiled = Callable[..., list[Any]]
Functions = Mapping[str, Any]
#: What code calls each symbol: `t`, `y0, ...`, `p0, ...`, `x0, x1` and `e0, ...`.
Codes = Mapping[sp.Symbol, str]


class _Writer:
    """Writes straight-line code in which a repeated subexpression is computed once."""

    def __init__(self, expressions: Sequence[Any], codes: Codes) -> None:
        self.lines: list[str] = []
        self.written = dict(codes)
        parts = [arg for node in nodes(expressions) for arg in node.args]
        self.uses = Counter(self._split(part)[1] for part in (*parts, *expressions))

    @staticmethod
    def _split(node: Any) -> tuple[Any, Any]:
        """Set a product's coefficient apart, so that a flow is shared by both its ends."""
        return node.as_coeff_Mul() if node.is_Mul else (1, node)

    def _store(self, text: str) -> str:
        self.lines.append(f"v{len(self.lines)} = {text}")
        return f"v{len(self.lines) - 1}"

    def _join(self, first: str, rest: Sequence[str]) -> str:
        for i, part in enumerate(rest, 1):
            first = first + part if i % _LONGEST_CHAIN else self._store(first + part)
        return f"({first})"

    def write(self, node: Any) -> str:
        if node in self.written:
            return self.written[node]
        if node in (sp.true, sp.false):
            return str(bool(node))
        if node.is_Number or node.is_NumberSymbol:
            return f"({float(node)!r})"
        coefficient, rest = self._split(node)
        if coefficient != 1:
            return f"({float(coefficient)!r}*{self.write(rest)})"
        text = self._operation(node)
        if self.uses[node] > 1 or len(text) > 400:
            text = self.written[node] = self._store(text)
        return text

    def _operation(self, node: Any) -> str:
        write = self.write
        if precise := self._near_one(node):
            return precise
        if node.is_Add:
            minus = [a for a in node.args if self._split(a)[0] == -1]
            first, *plus = [write(a) for a in node.args if self._split(a)[0] != -1] or ["0.0"]
            rest = [f"+{a}" for a in plus] + [f"-{write(self._split(a)[1])}" for a in minus]
            return self._join(first, rest)
        if node.is_Mul:
            below = [a for a in node.args if a.is_Pow and a.exp == -1]
            first, *above = [write(a) for a in node.args if a not in below] or ["1.0"]
            rest = [f"*{a}" for a in above] + [f"/{write(a.base)}" for a in below]
            return self._join(first, rest)
        if node.is_Pow:
            if node.exp.is_Integer and abs(node.exp) <= 100:
                return f"({write(node.base)}**{int(node.exp)})"
            return f"power({write(node.base)}, {write(node.exp)})"
        if isinstance(node, sp.Piecewise):
            text = write(node.args[-1].expr) if node.args[-1].cond is sp.true else "nan"
            for value, condition in reversed(node.args):
                if condition is not sp.true:
                    text = self._store(f"where({write(condition)}, {write(value)}, {text})")
            return text
        if node.is_Relational:
            return f"({write(node.lhs)} {node.rel_op} {write(node.rhs)})"
        return self._function(node.func.__name__, [write(arg) for arg in node.args])

    def _near_one(self, node: Any) -> str:
        """Write log(1 + x), 1 - exp(x) and the like so that they keep the digits of a tiny x."""
        if isinstance(node, sp.log) and node.args[0].is_Add:
            constant, rest = node.args[0].as_coeff_Add()
            return f"log1p({self.write(rest)})" if constant == 1 else ""
        if not (found := cancelling(node)):
            return ""
        (a, g, rest), write = found, self.write
        if g.is_Pow:  # a base that is negative or close to 0 has no use for a logarithm
            gap = write(g.base - 1)
            small = f"expm1({write(g.exp)}*log1p(Max({gap}, -0.999)))"
            return f"({write(a)}*where({gap} > -0.999, {small}, {write(g)}-1.0)+{write(rest)})"
        return f"({write(a)}*expm1({write(g.args[0])})+{write(rest)})"

    def _function(self, name: str, args: list[str]) -> str:
        match name:
            case "And" | "Or":
                return self._join(args[0], [("&" if name == "And" else "|") + a for a in args[1:]])
            case "Not":
                return f"({args[0]} ^ True)"
            case "ITE":
                return f"where({', '.join(args)})"
            case "Min" | "Max":
                inner = args[1] if len(args) == 2 else self._function(name, args[1:])
                return f"{name}({args[0]}, {inner})"
            case "Heaviside" | "sign":
                low, middle = (0.0, 0.5) if name == "Heaviside" else (-1.0, 0.0)
                return f"where({args[0]} > 0.0, 1.0, where({args[0]} < 0.0, {low}, {middle}))"
            case "floor":  # 49*(1/49) falls just short of 1
                return f"floor({args[0]}+4e-16*Abs({args[0]}))"
        if name in _RECIPROCAL:
            return f"(1.0/{_RECIPROCAL[name]}({args[0]}))"
        if name not in FLOATS:
            raise ValueError(f"Cannot compute {name} numerically; write the formula without it.")
        return f"{name}({args[0]})"


def source(expressions: Sequence[Any], codes: Codes) -> list[str]:
    """Return lines that compute `r0, r1, ...`."""
    trees = [e if isinstance(e, sp.Basic) else sp.Float(e) for e in expressions]
    writer = _Writer(trees, codes)
    results = [f"r{i} = {writer.write(tree)}" for i, tree in enumerate(trees)]
    return writer.lines + results


def variables(prefix: str, count: int) -> str:
    """Return source for the list `[y0, y1, ...]`."""
    return "[" + ", ".join(f"{prefix}{i}" for i in range(count)) + "]"


def define(lines: Sequence[str], functions: Mapping[str, Any]) -> Callable[..., Any]:
    """Run generated source that defines `compiled`, and return that function."""
    namespace = {"__builtins__": {}, "nan": math.nan, **functions}
    exec(compile("\n".join(lines), "<model>", "exec"), namespace)
    return namespace["compiled"]


def function(expressions: Sequence[Any], codes: Codes, on: Functions) -> Compiled:
    """Return `f(t, y, p, position=(), extra=())`, the list of the expressions' values.

    The last four hold a number or an array for each of their symbols; `position` need reach only
    as far as the axes that are used. An expression that depends on no array comes back as a scalar.
    """
    used = set(nodes([e for e in expressions if isinstance(e, sp.Basic)]))
    counts, read = Counter(code[0] for code in codes.values()), {"x": "position", "e": "extra"}
    body = [
        *(f"{variables(letter, counts[letter])} = {letter}" for letter in "yp"),
        *(f"{c} = {read[c[0]]}[{c[1:]}]" for s, c in codes.items() if c[0] in read and s in used),
        *source(expressions, codes),
        f"return {variables('r', len(expressions))}",
    ]
    return define(["def compiled(t, y, p, position=(), extra=()):", *(f" {b}" for b in body)], on)

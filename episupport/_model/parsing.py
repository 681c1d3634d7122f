"""Turn a reader's text, number or sympy expression into an expression in declared names.

Text is never evaluated. Each name and number is swapped for a placeholder, Python's parser
supplies the precedence, and the tree is rebuilt from a short list of operations.
"""

import ast
import re
from collections.abc import Callable, Mapping, Set
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.logic.boolalg import Boolean

from episupport import _checks as checks, limits
from .algebra import build, exact, measure, nodes, require_real, substitute

NAME = re.compile(r"[^\W\d]\w*")
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    rf"|(?P<name>{NAME.pattern})|(?P<sign>\*\*|<=|>=|[-+*/^()<>,&|])|(?P<other>\S)"
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_PYTHON = {"^": "**", "&": "and", "|": "or"}
_UNARY = (
    "exp", "log", "sqrt", "Abs", "sin", "cos", "tan", "cot", "sec", "csc", "asin", "acos", "atan",
    "sinh", "cosh", "tanh", "coth", "sech", "csch", "asinh", "acosh", "atanh", "floor", "Heaviside",
)  # fmt: skip
FUNCTIONS = {name: getattr(sp, name) for name in (*_UNARY, "Min", "Max", "Mod", "Piecewise")}
_ALIASES = {"abs": "Abs", "min": "Min", "max": "Max", "ln": "log", "mod": "Mod"}
_KEYWORDS = {
    "if": "write 'a if c else b' as Piecewise((a, c), (b, True))",
    "and": "join comparisons with &",
    "or": "join comparisons with |",
    "not": "turn the comparison round",
}
_CONSTANTS = {"pi": sp.pi, "True": sp.true, "False": sp.false}
_COMPARISONS = {ast.Lt: sp.Lt, ast.LtE: sp.Le, ast.Gt: sp.Gt, ast.GtE: sp.Ge}
_CHAINS: dict[type, Any] = {ast.Add: sp.Add, ast.Sub: sp.Add, ast.Mult: sp.Mul, ast.Div: sp.Mul}
_HEADS = {
    *FUNCTIONS.values(), *_COMPARISONS.values(), sp.Add, sp.Mul, sp.Pow, sp.And, sp.Or, sp.Not,
}  # fmt: skip
_TOO_DEEP = f"it is nested more deeply than the limit of {limits.NESTING} levels; flatten it"
_TOO_LARGE = (
    f"with its definitions written out it passes the limit of {limits.EXPRESSION_SIZE} symbols "
    "and operations; simplify it"
)
#: What each name stands for.
Names = Mapping[str, sp.Expr]


def names_in(source: Any) -> set[str]:
    """Return the names that text or a sympy expression mentions."""
    if isinstance(source, str):
        return {m["name"] for m in _TOKEN.finditer(source[: limits.EQUATION_LENGTH]) if m["name"]}
    return {s.name for s in source.atoms(sp.Symbol)} if isinstance(source, sp.Basic) else set()


def parse(source: Any, names: Names, where: str, state: Set = frozenset()) -> sp.Expr:
    """Read `source` in `names`, with the compartments `state`; `where` names it, for messages."""
    try:
        if isinstance(source, str):
            result = _Text(source, names, state).expression()
        elif isinstance(source, sp.Basic):
            visit: Callable[[Any], Any] = cache(lambda node: _from_sympy(node, names, state, visit))
            result = _value(visit(source))
        else:
            checks.number(source, "it")
            result = exact(source)
        size, depth, *_ = measure(result)
        if size > limits.EXPRESSION_SIZE or depth > limits.NESTING:
            raise ValueError(_TOO_DEEP if depth > limits.NESTING else _TOO_LARGE)
        require_real(result)
        return result
    except (RecursionError, MemoryError):
        reason = _TOO_DEEP
    except ValueError as error:
        reason = str(error).strip()
    stop = "" if reason.endswith((".", "?")) else "."
    raise ValueError(f"Cannot read {where}, {checks.brief(source)}: {reason}{stop}")


def _lookup(name: str, names: Names) -> Any:
    if name in names:
        return names[name]
    if name in _CONSTANTS:
        return _CONSTANTS[name]
    if name in FUNCTIONS:
        raise ValueError(f"{name} is a function; write {name}(...), or declare it as a parameter")
    raise ValueError(
        f"the name {checks.brief(name)} is not declared.{checks.suggestion(name, names)} "
        "Declare it as a parameter or a definition, or correct its spelling"
    )


def _is_condition(node: Any) -> bool:
    return isinstance(node, Boolean) and not isinstance(node, sp.Symbol)


def _value(node: Any) -> sp.Expr:
    """A condition used as a number counts as 1 where it holds and 0 elsewhere."""
    if _is_condition(node):
        return build(sp.Piecewise, [(1, node), (0, True)])
    if not isinstance(node, sp.Expr) or node.is_Matrix:
        raise ValueError("it is not a single expression")
    return node


def _condition(node: Any) -> Boolean:
    if not _is_condition(node):
        raise ValueError("a condition must be a comparison, such as t < 50, or True")
    return node


def _compare(head: Any, sides: list[sp.Expr], cases: int = 1) -> Boolean:
    """Build a comparison, case by case if it holds a Piecewise; sympy's own way has no bound."""
    inner = next((node for node in nodes(sides) if isinstance(node, sp.Piecewise)), None)
    if inner is None:
        return build(head, sides)
    tests = sum(part.is_Relational for part in sp.preorder_traversal(inner))
    cases *= max(len(inner.args), tests // 2)
    if cases > limits.COMPARED_CASES:
        raise ValueError(
            f"one comparison passes the limit of {limits.COMPARED_CASES} cases; "
            "write its condition on t or on the compartments directly"
        )
    result, pending = sp.false, sp.true
    for value, condition in inner.args:
        holds = _compare(head, substitute(sides, {inner: value}), cases)
        result, pending = result | (pending & condition & holds), pending & ~condition
    return result


def _piecewise(pieces: list[tuple[Any, Any]]) -> sp.Expr:
    result = build(sp.Piecewise, [(_value(v), _condition(c)) for v, c in pieces])
    if isinstance(result, sp.Piecewise) and result.args[-1].cond is not sp.true:
        raise ValueError("Piecewise must cover every case; end it with (value, True)")
    return result


def _of_time(name: str, args: list[sp.Expr], state: Set) -> sp.Expr:
    """Write a function that jumps with comparisons and `floor`, the two jumps that solvers know."""
    if held := sp.Tuple(*args).free_symbols & state:
        compartment = min(map(str, held))
        raise ValueError(
            f"{name} takes time and parameters only, not {compartment}. For a switch on a "
            f"compartment write a comparison, such as ({compartment} >= 10), which is 1 or 0"
        )
    if name == "Heaviside":
        return _value(_compare(sp.Ge, [args[0], sp.S.Zero]))
    if name == "floor":
        return build(sp.floor, args)
    return args[0] - args[1] * build(sp.floor, [args[0] * build(sp.Pow, [args[1], -sp.S.One])])


def _from_sympy(node: Any, names: Names, state: Set, visit: Callable[[Any], Any]) -> Any:
    if node.is_Symbol or (isinstance(node, AppliedUndef) and str(node.args) == "(t,)"):
        return _lookup(node.name, names)
    if node.is_Number:
        checks.number(node, "a number in it")
        return exact(node)
    if node in (sp.pi, sp.E, sp.true, sp.false):
        return node
    if node is sp.I:
        raise ValueError("it holds sympy's imaginary unit; use sympy.Symbol('I'), or text")
    if isinstance(node, sp.Heaviside):
        return _value(_compare(sp.Ge, [visit(node.args[0]), sp.S.Zero]))
    if isinstance(node, sp.floor | sp.Mod):
        return _of_time(node.func.__name__, [visit(arg) for arg in node.args], state)
    if isinstance(node, sp.Piecewise):
        return _piecewise([(visit(value), visit(cond)) for value, cond in node.args])
    if node.func not in _HEADS:
        raise ValueError(f"{node.func.__name__} is not offered; use {', '.join(FUNCTIONS)}")
    if node.is_Relational:
        return _compare(node.func, [visit(arg) for arg in node.args])
    return build(node.func, [visit(arg) for arg in node.args])


def _literal(text: str) -> sp.Rational:
    power = text.lower().partition("e")[2]
    if len(text) > 310 or abs(int(power or 0)) > 330 or float(text) > limits.LITERAL:
        raise ValueError(f"it holds a number past the limit of {limits.LITERAL:g}, or its inverse")
    return sp.Rational(Fraction(text))


class _Text:
    """One piece of text on its way to an expression."""

    def __init__(self, text: str, names: Names, state: Set) -> None:
        if len(text) > limits.EQUATION_LENGTH:
            raise ValueError(
                f"it is longer than the limit of {limits.EQUATION_LENGTH} characters; "
                "move parts of it into definitions"
            )
        self.names, self.state = names, state
        self.tokens = list(_TOKEN.finditer(text.translate(_TYPOGRAPHY)))
        used = [names[token[0]] for token in self.tokens if token[0] in names]
        if sum(measure(expr).size for expr in used) > limits.EXPRESSION_SIZE:
            raise ValueError(_TOO_LARGE)

    def expression(self) -> sp.Expr:
        self._check_tokens()
        words = [
            _PYTHON.get(token[0], token[0]) if token["sign"] else f"_{i}"
            for i, token in enumerate(self.tokens)
        ]
        try:
            tree = ast.parse(" ".join(words), mode="eval")
        except SyntaxError:
            raise ValueError("an operator lacks a value beside it; complete the formula") from None
        return _value(self._visit(tree.body))

    def _check_tokens(self) -> None:
        if not self.tokens:
            raise ValueError("it is empty; write 0 for no change")
        self._refuse_other_languages()
        depth, before = 0, None
        for token in self.tokens:
            if token["other"]:
                hint = {
                    "=": "give the right-hand side alone, and compare with <, <=, > or >=",
                    "[": "use round brackets",
                    "%": "write a remainder as Mod(t, 365), and a percentage as a fraction",
                }.get(token[0], "use names, numbers, round brackets and + - * / **")
                raise ValueError(f"{token[0]!r} has no meaning here; {hint}")
            if before and (not before["sign"] or before[0] == ")"):
                call = before["name"] and before[0] not in self.names and token[0] == "("
                if (not token["sign"] or token[0] == "(") and not call:
                    raise ValueError(
                        f"an operator is missing between {before[0]!r} and {token[0]!r}; "
                        f"write a product as {before[0]}*{token[0]}"
                    )
            depth += (token[0] == "(") - (token[0] == ")")
            if depth > limits.NESTING:
                raise ValueError(_TOO_DEEP)
            if depth < 0:
                break
            before = token
        if depth:
            raise ValueError(f"its brackets do not match; add a {')' if depth > 0 else '('!r}")

    def _refuse_other_languages(self) -> None:
        """Name what was meant by Python's own words, and by a compartment as a function of time."""
        words = [token[0] for token in self.tokens]
        for i, word in enumerate(words):
            if word in _KEYWORDS and word not in self.names:
                raise ValueError(f"{word!r} has no meaning here; {_KEYWORDS[word]}")
            if words[i : i + 2] == ["/", "/"]:
                raise ValueError("'//' has no meaning here; write a // b as floor(a/b)")
            if word not in self.names or words[i + 1 : i + 3] != ["(", "t"]:
                continue
            if words[i + 3 : i + 4] == [")"]:
                raise ValueError(f"{word} needs no (t); write {word} alone")
            if self.names[word].free_symbols & self.state:
                raise ValueError(
                    f"{word}(t ...) is a delay, which differential equations of this kind cannot "
                    "hold. Put a compartment in between, left at the rate 1/delay"
                )

    def _visit(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=key):
                token = self.tokens[int(key[1:])]
                return _literal(token[0]) if token["number"] else _lookup(token[0], self.names)
            case ast.UnaryOp(op=op, operand=operand):
                value = _value(self._visit(operand))
                return -value if isinstance(op, ast.USub) else value
            case ast.BinOp(op=op) if type(op) in _CHAINS:
                return self._chain(node, _CHAINS[type(op)])
            case ast.BinOp(op=ast.Pow(), left=left, right=right):
                return build(sp.Pow, [_value(self._visit(left)), _value(self._visit(right))])
            case ast.BoolOp(op=op, values=values):
                head = sp.And if isinstance(op, ast.And) else sp.Or
                return build(head, [_condition(self._visit(value)) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=rest):
                sides = [_value(self._visit(side)) for side in (left, *rest)]
                heads = [_COMPARISONS[type(op)] for op in ops]
                return sp.And(*[_compare(head, sides[i : i + 2]) for i, head in enumerate(heads)])
            case ast.Call(func=ast.Name(id=key), args=args, keywords=[]):
                return self._call(self.tokens[int(key[1:])][0], args)
        raise ValueError("a comma, star or empty bracket is out of place; decimals take a point")

    def _chain(self, node: ast.expr, head: Any) -> sp.Expr:
        """A long sum or product is one level of nesting, however Python's tree holds it."""
        parts = []
        while isinstance(node, ast.BinOp) and _CHAINS.get(type(node.op)) is head:
            value = _value(self._visit(node.right))
            value = -value if isinstance(node.op, ast.Sub) else value
            parts.append(build(sp.Pow, [value, -sp.S.One]) if type(node.op) is ast.Div else value)
            node = node.left
        return build(head, [_value(self._visit(node)), *reversed(parts)])

    def _call(self, name: str, args: list[ast.expr]) -> sp.Expr:
        name = _ALIASES.get(name, name)
        if name not in FUNCTIONS:
            raise ValueError(  # sign and log10 are no slips for sin and log
                f"{checks.brief(name)} is not a function."
                f"{checks.suggestion(name, () if hasattr(np, name) else FUNCTIONS)} "
                f"For a product, declare it and write a *. The functions are {', '.join(FUNCTIONS)}"
            )
        if name == "Piecewise":
            pairs = [a.elts for a in args if isinstance(a, ast.Tuple) and len(a.elts) == 2]
            if not pairs or len(pairs) < len(args):
                raise ValueError("Piecewise takes pairs: Piecewise((1, t < 50), (0, True))")
            return _piecewise([(self._visit(value), self._visit(cond)) for value, cond in pairs])
        if name in _UNARY and len(args) != 1:
            raise ValueError(f"{name} takes one argument, not {len(args)}")
        if name == "Mod" and len(args) != 2:
            raise ValueError("Mod takes two arguments, as in Mod(t, 365)")
        if not 1 <= len(args) <= limits.EXTREMUM_ARGUMENTS:
            raise ValueError(f"{name} takes from 1 to {limits.EXTREMUM_ARGUMENTS} arguments")
        values = [_value(self._visit(arg)) for arg in args]
        if name in ("floor", "Mod", "Heaviside"):
            return _of_time(name, values, self.state)
        if name == "sqrt":
            return build(sp.Pow, [values[0], sp.S.Half])
        return build(FUNCTIONS[name], values)

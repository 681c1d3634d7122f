"""What a reader declares about a model, and gives as its state, checked and parsed.

All copies of a model share its `Equations`, and `read_state` is the one reader of a state.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from graphlib import CycleError, TopologicalSorter
from typing import Any, TypeVar

import numpy as np
import sympy as sp

from episupport import _checks as checks, limits
from . import algebra, codegen, log_numbers
from .log_numbers import widen
from .parsing import NAME, Names, names_in, parse

_T = TypeVar("_T")
Flow = tuple[str | None, str | None, Any]


@dataclass(frozen=True)
class Declarations:
    """What a reader gave, but for the values. A derived model changes it with `replace`.

    A compartment's rate is its equation plus what the flows bring and take. `time` freezes ``t``.
    """

    equations: Mapping[str, Any]
    parameters: tuple[str, ...]
    definitions: Mapping[str, Any]
    infected: Any
    new_infections: Mapping[str, Any]
    diffusion: Mapping[str, Any] | None
    flows: Sequence[Flow] = ()
    time: Any = None


class Equations:
    """The expressions of a model, and whatever has been derived or compiled from them.

    `symbols` holds the compartments, the parameters, ``t`` and the `positions`: those of x and y
    that mean position in the equations. `axes` are the symbols of both, for use on a grid. `state`
    and `constants` are those of the compartments and the parameters; `codes` names all in code.
    """

    def __init__(self, declared: Declarations) -> None:
        self.declared = declared
        self.compartments, self.parameters = tuple(declared.equations), declared.parameters
        own = _symbols(declared)
        spatial = declared.diffusion is not None
        self.positions = tuple(name for name in "xy" if spatial and name not in own)
        own |= {name: sp.Symbol(name, real=True) for name in self.positions}
        self.axes = tuple(own[n] if n in self.positions else sp.Dummy(n, real=True) for n in "xy")
        self.symbols = {name: s for name, s in own.items() if name not in declared.definitions}
        self.state = tuple(own[name] for name in self.compartments)
        self.constants = tuple(own[name] for name in self.parameters)
        groups = {"y": self.state, "p": self.constants, "x": self.axes}.items()
        self.codes = {own["t"]: "t"} | {s: f"{k}{i}" for k, g in groups for i, s in enumerate(g)}

        frozen = {} if declared.time is None else {"t": algebra.exact(declared.time)}
        self.parse = partial(parse, state=frozenset(self.state))
        self.as_written = own | frozen
        self.definitions = _definitions(declared.definitions, self.as_written, set(self.state))
        self.names = self.as_written | self.definitions
        self.flows, self.rhs = self.read(self.names)
        self.used = {node.name for node in algebra.nodes(self.rhs) if node.is_Symbol}
        self.infected = subset(declared.infected, self.compartments, "infected")
        self.new_infections = {}
        for name, text in declared.new_infections.items():
            checks.known(name, self.infected, "infected compartment in new_infections")
            self.new_infections[name] = self.parse(
                text, self.names, f"the new infections of {name}"
            )
        self.diffusion = _diffusion(declared, self.names)
        self._cache: dict[Hashable, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_cache": {}}  # compiled functions cannot be pickled

    def read(self, names: Names) -> tuple[tuple[Flow, ...], tuple[sp.Expr, ...]]:
        """In `names`, the flows; and each equation, plus what they bring and take."""
        flows = tuple(
            (a, b, self.parse(rate, names, f"the flow from {a or 'outside'} to {b or 'outside'}"))
            for a, b, rate in self.declared.flows
        )
        terms: dict[str | None, list[sp.Expr]] = {None: []}
        for name, text in self.declared.equations.items():
            terms[name] = [self.parse(text, names, f"the equation for {name}")]
        for source, target, rate in flows:
            terms[source].append(-rate)
            terms[target].append(rate)
        return flows, tuple(sp.Add(*terms[name]) for name in self.compartments)

    def slopes(self, rates: tuple[sp.Expr, ...]) -> dict[tuple[int, int], sp.Expr]:
        """The non-zero derivatives of some rates by the compartments."""

        def derive() -> dict[tuple[int, int], sp.Expr]:
            column = {symbol: j for j, symbol in enumerate(self.state)}
            rows = algebra.gradients(rates, column)
            return {(i, column[s]): d for i, row in enumerate(rows) for s, d in row.items()}

        return self.once(("slopes", rates), derive)

    def once(self, key: Hashable, build: Callable[[], _T]) -> _T:
        """Build something the first time that it is asked for."""
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def compile(
        self, expressions: Iterable, on: codegen.Functions = codegen.ARRAYS, extra: Sequence = ()
    ) -> codegen.Compiled:
        """Return ``f(t, y, p, position=(), extra=())`` from `codegen.function`, compiled once."""
        key, more = (tuple(expressions), id(on)), {e: f"e{i}" for i, e in enumerate(extra)}
        return self.once((*key, *extra), lambda: codegen.function(key[0], self.codes | more, on))

    def values(
        self, expressions: tuple, p: Any, t: Any, y: Any, position: Any = (), strict: bool = True
    ) -> np.ndarray:
        """One row for each expression. Unless `strict`, what floats fail at is tried as `Wide`."""
        t, y, *p = (np.asarray(value, float)[()] for value in (t, y, *p))
        shapes = {t.shape, y.shape[1:], *[v.shape for v in p], *map(np.shape, position)}
        shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else t.shape
        result = np.empty((len(expressions), *shape))
        with np.errstate(all="ignore"):
            for i, value in enumerate(self.compile(expressions)(t, y, p, position)):
                result[i] = value
            if not (strict or np.isfinite(result).all()):
                careful = self.compile(expressions, log_numbers.FUNCTIONS)
                for i, value in enumerate(careful(t, [widen(row) for row in y], p, position)):
                    result[i] = np.where(np.isfinite(result[i]), result[i], widen(value).plain())
        return result

    def require_well_mixed(self, caller: str) -> None:
        """Refuse rates that hold position."""
        for name in sorted(self.used.intersection(self.positions)):
            raise ValueError(
                f"The equations depend on the position {name}, which {caller} does not have. "
                f"Use simulate_pde, or declare {name} as a parameter."
            )


def _symbols(declared: Declarations) -> dict[str, sp.Symbol]:
    """Give each declared name, and time, a symbol."""
    if not 1 <= len(declared.equations) <= limits.COMPARTMENTS:
        raise ValueError(
            f"A model needs from 1 up to the limit of {limits.COMPARTMENTS} compartments, "
            f"not {len(declared.equations)}. Give one equation for each."
        )
    groups = declared.equations, declared.parameters, declared.definitions
    kind_of: dict[str, str] = {}
    for kind, names in zip(("compartment", "parameter", "definition"), groups, strict=True):
        for name in names:
            if not NAME.fullmatch(name):
                raise ValueError(
                    f"{checks.brief(name)} cannot name a {kind}. Use letters, digits and "
                    "underscores, starting with a letter."
                )
            if name == "t":
                raise ValueError(f"'t' is reserved for time; give that {kind} another name.")
            if name in kind_of:
                raise ValueError(
                    f"{name!r} is used twice, as a {kind_of[name]} and as a {kind}; rename one."
                )
            kind_of[name] = kind
    return {name: sp.Symbol(name, real=True) for name in (*kind_of, "t")}


def _definitions(sources: Mapping[str, Any], names: Names, state: set) -> dict[str, sp.Expr]:
    """Write each definition out in compartments, parameters and time."""
    needs = {name: names_in(source) & sources.keys() for name, source in sources.items()}
    try:
        order = list(TopologicalSorter(needs).static_order())
    except CycleError as error:
        raise ValueError(
            f"The definitions are circular: {' uses '.join(reversed(error.args[1]))}. "
            "Write one of them without the others."
        ) from None
    known = dict(names)
    for name in order:
        known[name] = parse(sources[name], known, f"the definition of {name}", state)
    return {name: known[name] for name in sources}


def subset(names: Any, compartments: Iterable[str], what: str) -> tuple[str, ...]:
    """Return a list of distinct compartments, given one name or several."""
    names = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    options = dict.fromkeys(compartments)
    result = tuple(checks.known(name, options, f"compartment in {what}") for name in names)
    if len(set(result)) < len(result):
        twice = next(name for name in result if result.count(name) > 1)
        raise ValueError(f"{twice!r} is listed twice in {what}; keep one.")
    return result


def arrows(items: Any) -> list[Flow]:
    """Check that each flow is (source, target, rate), with None for the outside."""
    result = []
    for item in items if isinstance(items, Iterable) else [items]:
        if not isinstance(item, tuple | list) or len(item) != 3:
            raise ValueError(
                f"A flow is (source, target, rate), with None for the outside, "
                f"not {checks.brief(item)}."
            )
        source, target = (end.name if isinstance(end, sp.Symbol) else end for end in item[:2])
        if source == target or not all(isinstance(end, str | None) for end in (source, target)):
            raise ValueError(
                f"The flow {checks.brief(item)} needs two different ends, each a name or None."
            )
        result.append((source, target, item[2]))
    return result


def _diffusion(declared: Declarations, names: Names) -> sp.ImmutableMatrix:
    """Return the diffusion matrix, whose entries may hold only parameters."""
    index = {name: i for i, name in enumerate(declared.equations)}
    constants, entries = {names[name] for name in declared.parameters}, {}
    for name, row in (declared.diffusion or {}).items():
        checks.known(name, index, "compartment in diffusion")
        row = checks.mapping(row, "diffusion") if isinstance(row, Mapping) else {name: row}
        for other, source in row.items():
            checks.known(other, index, f"compartment in the diffusion of {name}")
            value = parse(source, names, f"the diffusion of {name}")
            if varying := value.free_symbols - constants:
                raise ValueError(
                    f"The diffusion of {name} depends on {min(map(str, varying))}. "
                    "Give a number, or an expression in the parameters alone."
                )
            entries[index[name], index[other]] = value
    return sp.ImmutableMatrix(sp.SparseMatrix(len(index), len(index), entries))


@dataclass(frozen=True, eq=False)
class State:
    """A state as a reader gave it. A compartment left out is 0.

    `numbers` has a float for each compartment (on a grid, perhaps an array), which is 0 where
    `formulas` has its index. The formulas hold parameters, time, position and the compartments
    given as numbers, so they follow a slider, a sweep or a fit that changes any of these.
    """

    equations: Equations
    given: Mapping[str, Any]
    numbers: tuple[Any, ...]
    formulas: Mapping[int, sp.Expr]
    what: str

    @property
    def expressions(self) -> list[sp.Expr]:
        """Each compartment in exact fractions and parameters."""
        state = self.equations.state
        plain = [symbol for i, symbol in enumerate(state) if i not in self.formulas]
        exact = {symbol: algebra.exact(self.given.get(symbol.name, 0)) for symbol in plain}
        return algebra.substitute([self.formulas.get(i, s) for i, s in enumerate(state)], exact)

    def values(
        self, p: Any, t: Any = 0.0, numbers: Sequence | None = None, position: Sequence = ()
    ) -> np.ndarray:
        """The compartments, one a row, for parameters `p` and perhaps other `numbers`.

        Any of these may be arrays, which are broadcast. A formula with no value is refused.
        """
        y = list(self.numbers if numbers is None else numbers)
        if self.formulas:
            formulas, rows = tuple(self.formulas.values()), np.broadcast_arrays(*y)
            found = self.equations.values(formulas, p, t, rows, position, strict=False)
            for i, value in zip(self.formulas, found, strict=True):
                if not np.isfinite(value).all():
                    name = self.equations.compartments[i]
                    raise ValueError(
                        f"In {self.what}, the formula for {name}, {checks.brief(self.given[name])},"
                        f" has no finite value. {checks.UNDEFINED}"
                    )
                y[i] = value
        ragged = any(isinstance(value, np.ndarray) for value in y)
        return np.array(np.broadcast_arrays(*y) if ragged else y, dtype=float)


def read_state(
    equations: Equations, given: Any, what: str, axes: int = 0, symbolic: bool = False
) -> State:
    """Check a state; `what` names the argument that held it.

    On a grid with so many `axes`, x and y mean position and a number may be an array. A `symbolic`
    state may leave compartments standing for themselves, as ``{"S": "S"}`` does.
    """
    given = checks.mapping(given, what)
    index = equations.once("index", lambda: {n: i for i, n in enumerate(equations.compartments)})
    numbers: list[Any] = [0.0] * len(index)
    formulas = {}
    for key, value in given.items():
        i = index[checks.known(key, index, f"compartment in {what}")]
        where = f"value of {key} in {what}"
        if isinstance(value, str) or (isinstance(value, sp.Basic) and not value.is_Number):
            position = dict(zip("xy"[:axes], equations.axes, strict=False))
            formulas[i] = equations.parse(value, equations.names | position, f"the {where}")
            for axis in () if symbolic else formulas[i].free_symbols & set(equations.axes[axes:]):
                raise ValueError(f"The {where} holds the position {axis.name}. Use a grid with it.")
        else:
            numbers[i] = (checks.field if axes else checks.number)(value, f"The {where}")
    circle = [equations.state[i] for i in _write_out(formulas, equations.state)]
    if circle and not symbolic:
        used = set().union(*(names_in(given[symbol.name]) for symbol in circle))
        named = [n for n, e in equations.definitions.items() if n in used and e.has(*circle)]
        cause = f"{named[0]} is a definition that holds" if named else "each waits for another of"
        raise ValueError(
            f"The formulas in {what} are circular: {cause} {checks.listing(map(str, circle))}. "
            "Write one of them as a number, or in the parameters alone."
        )
    return State(equations, given, tuple(numbers), formulas, what)


def _write_out(formulas: dict[int, sp.Expr], state: Sequence[sp.Symbol]) -> list[int]:
    """Put the formulas into one another, and return those that cannot be freed of the rest."""
    waiting = list(formulas)
    while True:
        unknown = {state[i] for i in waiting}
        ready = [i for i in waiting if not formulas[i].free_symbols & unknown]
        waiting = [i for i in waiting if i not in ready]
        if not (ready and waiting):
            return waiting
        known = {state[i]: formulas[i] for i in ready}
        written = algebra.substitute([formulas[i] for i in waiting], known)
        formulas.update(zip(waiting, written, strict=True))

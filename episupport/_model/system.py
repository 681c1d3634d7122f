"""A model as every solver and analysis sees it: the only evaluator of its equations."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Self, TypeVar

import numpy as np
import sympy as sp

from episupport import _checks as checks
from . import algebra, switches
from .equations import Equations, State, read_state
from .model import Model, redeclared
from .parsing import NAME

_T = TypeVar("_T")

#: Stands in for 0 where a derivative is taken from above; the second shows which way it tends.
NUDGE, _FAR_NUDGE = 1e-150, 1e-100
#: Functions whose derivative depends on the side from which a point is approached.
KINKED = (sp.Piecewise, sp.Min, sp.Max, sp.Abs)
_JUMP = 1e-30  # a rate that changes by more over a nudge is not continuous


def system(model: Any, caller: str, *, time: bool = True, space: bool = False) -> "System":
    """Return a model's system, if the `caller` can take its dependence on `time` and `space`."""
    if not isinstance(model, Model):
        raise ValueError(f"{caller} needs a Model first, not {checks.brief(model)}.")
    equations = model._equations  # noqa: SLF001 (the one door into a model)
    if not space:
        equations.require_well_mixed(caller)
    if not time and "t" in equations.used:
        raise ValueError(
            f"The equations depend on the time t, and {caller} needs constant rates. "
            "Freeze them at a moment of your choice, as in model.at_time(0)."
        )
    return System(model, equations, tuple(model.parameters.values()))


@dataclass(frozen=True, eq=False, repr=False)
class System:
    """A model's equations with values `p` for the parameters.

    A state `y` has one row for each compartment. Its rows, the entries of `p`, the time `t` and
    the `position` (x, y) may each be an array, and are broadcast against one another.
    """

    model: Model
    equations: Equations
    p: tuple[Any, ...]

    def at(self, p: Iterable[Any]) -> Self:
        """The same equations with other values, in the order of the model's parameters."""
        return replace(self, p=tuple(p))

    def with_values(self) -> Model:
        """The model whose parameters are `p`."""
        return self.model.with_parameters(**dict(zip(self.model.parameters, self.p, strict=True)))

    def changed(self, parameters: Mapping[str, Any] | None = None, **declared: Any) -> "System":
        """The system of a model with further `parameters` and some other `Declarations`."""
        values = {**self.model.parameters, **(parameters or {})}
        other = replace(self.equations.declared, parameters=tuple(values), **declared)
        return system(redeclared(self.model, other, values), "", space=True)

    def uses(self, name: str) -> bool:
        """Whether a rate holds a name."""
        return name in self.equations.used

    @property
    def tallies(self) -> np.ndarray:
        """Marks the compartments on which no rate depends, except those of other tallies."""
        state, needed = self.equations.state, set(self.equations.state)
        held = self.equations.once("held", lambda: [r.free_symbols for r in self.equations.rhs])
        while not needed <= (used := set().union(*compress(held, (y in needed for y in state)))):
            needed &= used
        return np.array([y not in needed for y in state])

    @property
    def timing(self) -> switches.Timing:
        """What the rates do with time."""
        return self.equations.once(switches.timing, lambda: switches.timing(self.equations))

    def landmarks(self, start: float, end: float) -> switches.Landmarks:
        """The moments that a solver must not step over; `p` must hold single numbers."""
        return switches.landmarks(self.timing, self.p, start, end)

    def derived(self, build: Callable[..., _T], *key: Hashable) -> _T:
        """Return ``build(self, *key)``, built once for all values: it must not read `p`."""
        return self.equations.once((build, *key), lambda: build(self, *key))

    def bound(self, rates: tuple[sp.Expr, ...]) -> Callable[..., np.ndarray]:
        """Return ``f(t, y, position=())``, some `rates` of the compartments in many cells or runs.

        Most terms of a model are linear, and one product of matrices is far quicker than they.
        Given a linear `transform` and the `image` of y under it, f returns the image of the rates.
        """
        fixed = tuple(np.ndim(value) == 0 for value in self.p)
        height, places, coefficients, rows, function = self.derived(_split_linear, rates, fixed)
        # numpy would turn a plain number into an array at every operation.
        p, n = [np.asarray(value, float) for value in self.p], len(rates)
        matrix = np.zeros((height, n))
        with np.errstate(all="ignore"):
            matrix.flat[places] = coefficients(0, range(n), p)

        def f(t: Any, y: Any, position: Any = (), transform: Any = None, image: Any = None) -> Any:
            out = matrix.dot((image if transform else y).reshape(n, -1)).reshape(-1, *y.shape[1:])
            sums = np.tensordot(matrix[n:], y, 1) if transform and height > n else out[n:]
            for i, rest in zip(rows, function(np.float64(t), y, p, position, sums), strict=True):
                row = out[i]
                row += transform(np.broadcast_to(rest, row.shape)) if transform else rest
            return out[:n]

        return f

    def state(self, given: Any, what: str = "initial", axes: int = 0) -> State:
        """Read a state of numbers or formulas, perhaps on a grid with so many `axes`."""
        return read_state(self.equations, given, what, axes)

    def expression(self, formula: Any) -> sp.Expr:
        """Read a compartment, a definition, or a formula in the model's names."""
        equations = self.equations
        unknown = str(formula) not in equations.names
        if unknown and (not isinstance(formula, str | sp.Expr) or NAME.fullmatch(str(formula))):
            options = (*equations.compartments, *equations.definitions)
            checks.known(formula, options, "compartment or definition")
        key = ("formula", formula)
        return equations.once(key, lambda: equations.parse(formula, equations.names, "the formula"))

    def rates(self, t: Any, y: Any, position: Sequence = (), strict: bool = False) -> np.ndarray:
        """The right-hand side. Where a rate is zero over zero it is 0, or NaN if `strict`."""
        return self.equations.values(self.equations.rhs, self.p, t, y, position, strict)

    def jacobian(
        self, t: Any, y: Any, position: Sequence[Any] = (), of: tuple[sp.Expr, ...] | None = None
    ) -> np.ndarray:
        """The Jacobian, shape (..., n, n), taken from above where a compartment is 0.

        A slope that is unbounded there, or a jump, is infinite. An undefined rate has a row of NaN.
        It may be that `of` other expressions, with a row for each.
        """
        y, of = np.asarray(y, dtype=float), self.equations.rhs if of is None else of
        entries = self.equations.slopes(of)
        kinked = self.equations.once((KINKED, of), lambda: any(r.has(*KINKED) for r in of))

        def at(expressions: Iterable, y: np.ndarray) -> np.ndarray:
            return self.equations.values(tuple(expressions), self.p, t, y, position)

        values, rates = at(entries.values(), y), at(of, y)
        if (y == 0).any() and (kinked or not np.isfinite(values).all()):
            near, far = (at(entries.values(), np.where(y == 0, h, y)) for h in (NUDGE, _FAR_NUDGE))
            limits = np.where(abs(near) < abs(far) / 1.01, 0.0, near)
            limits = np.where(abs(near) > abs(far) * 1.01, np.copysign(np.inf, near), limits)
            for k, (_, j) in enumerate(entries):
                doubtful = ~np.isfinite(values[k]) | (kinked & (y[j] == 0))
                values[k] = np.where(doubtful, limits[k], values[k])
        matrix = np.zeros((len(of), len(y), *rates.shape[1:]))
        for (i, j), value in zip(entries, values, strict=True):
            matrix[i, j] = value
        for j in [j for j, row in enumerate(y) if kinked and (row == 0).any()]:
            beside = y.copy()
            beside[j] += NUDGE * (y[j] == 0)
            jump = at(of, beside) - rates
            matrix[:, j] = np.where(abs(jump) > _JUMP, np.copysign(np.inf, jump), matrix[:, j])
        return np.moveaxis(np.where(np.isfinite(rates)[:, None], matrix, np.nan), (0, 1), (-2, -1))

    def evaluate(
        self, formula: Any, t: Any, y: Any, position: Sequence[Any] = (), finite: bool = True
    ) -> np.ndarray:
        """The values of a name or a formula, by default checked to be `finite`; 0/0 is 0."""
        expression, equations = self.expression(formula), self.equations
        if (code := equations.codes.get(expression, "")).startswith("y"):
            return np.array(y[int(code[1:])], dtype=float)
        for axis in expression.free_symbols & set(equations.axes[len(position) :]):
            raise ValueError(
                f"{formula} holds the position {axis}. Use simulate_pde, on a grid with that axis."
            )
        if position:
            expression = algebra.guarded(equations.state, [expression])[0][0]
        (values,) = equations.values((expression,), self.p, t, y, position, strict=bool(position))
        if finite and (unsound := ~(abs(values) < (1e280 if position else np.inf))).any():
            first = (np.broadcast_to(v, values.shape)[unsound][0] for v in (t, *position))
            where = ", ".join(f"{name} = {v:.4g}" for name, v in zip("txy", first, strict=False))
            raise RuntimeError(f"{formula} has no finite value at {where}. {checks.UNDEFINED}")
        return values

    def diffusion(self) -> np.ndarray:
        """The diffusion coefficients, one row for each equation."""
        model, entries = self.model, self.equations.once("spread", self.model.diffusion.todok)
        matrix = np.zeros(model.diffusion.shape)
        values = self.equations.values(tuple(entries.values()), self.p, 0, matrix[0])
        for (i, j), value in zip(entries, values, strict=True):
            if not np.isfinite(value):
                raise ValueError(
                    f"The diffusion coefficient {model.diffusion[i, j]} of {model.compartments[i]} "
                    f"is {value} at these parameter values. It must be a finite real number."
                )
            matrix[i, j] = value
        return matrix


def _split_linear(system: System, rates: tuple[sp.Expr, ...], fixed: tuple[bool, ...]) -> tuple:
    """Return a matrix's height, places and coefficients; the rates that need more, and their rest.

    The matrix gives each rate's terms that are linear with `fixed` parameters, and then each such
    sum within the other terms, like a population or a force of infection.
    """
    n, column = len(rates), {y: j for j, y in enumerate(system.equations.state)}
    constants = set(compress(system.equations.constants, fixed))
    parts = [algebra.linear_part(rate, column, constants) for rate in rates]
    rests = {i: rest for i, (_, rest) in enumerate(parts) if rest != 0}
    inner = (node for node in algebra.nodes([*rests.values()]) if node.is_Add)
    sums = {e: part for e in inner if (part := algebra.linear_part(e, column, constants))[1] == 0}
    rows = [multiples for multiples, _ in (*parts, *sums.values())]
    entries = {i * n + column[y]: c for i, row in enumerate(rows) for y, c in row.items()}
    function = system.equations.compile(rests.values(), extra=[*sums])
    return len(rows), [*entries], system.equations.compile(entries.values()), [*rests], function

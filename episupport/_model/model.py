"""The model: equations typed once, which every solver and analysis reads."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from episupport import _checks as checks, limits
from episupport._drawing import Axes, diagram, typeset
from . import algebra
from .equations import Declarations, Equations, arrows, read_state, subset

Given = Mapping[Any, Any] | None


class Model:
    """A compartmental model: one differential equation for each compartment.

    Text may use ``+ - * / **`` (or ``^``), ``pi``, ``exp``, ``log``, ``sqrt``, the trigonometric
    and hyperbolic functions, ``Abs``, ``Min``, ``Max``, ``Piecewise``, comparisons, ``&`` and
    ``|``; and, of time and parameters, ``Mod``, ``floor`` and ``Heaviside`` (which is 1 at 0). It
    is parsed, never evaluated. Only ``t``, time, is reserved: any other declared name, ``I`` and
    ``lambda`` included, is yours. With diffusion, an undeclared ``x`` or ``y`` is position.

    Parameters
    ----------
    equations : dict
        The rate of change of each compartment, as text or a sympy expression.
    parameters : dict, optional
        The value of each parameter.
    definitions : dict, optional
        Named expressions, such as ``{"N": "S + I + R"}``. They may use one another.
    infected : list of str, optional
        The compartments that carry the infection. `r0` needs them.
    new_infections : dict, optional
        The rate of new infections into each infected compartment, where the equations leave
        it open.
    diffusion : dict, optional
        Each compartment's diffusion coefficient, a number or an expression in the parameters.
        One left out stays put. ``{"S": {"S": 0.1, "I": 0.5}}`` adds 0.5 times the Laplacian
        of I to the equation for S.
    time_unit, unit : str, optional
        The units of time and of the compartments, for the labels of axes.

    Attributes
    ----------
    compartments, infected : tuple of str
        Names, in the order given.
    parameters : mapping
        Each parameter's value, as a float.
    symbols : mapping
        The sympy symbol of each compartment and parameter, and of ``t``. Differentiate and
        substitute with these: sympy takes the text ``"beta"`` for another symbol.
    values : dict
        Each parameter's symbol and its value as an exact fraction, for sympy's ``subs``.
    rhs : sympy.Matrix
        The right-hand side, with the definitions written out.
    definitions, new_infections : mapping
        The expressions given, with the definitions written out.
    diffusion : sympy.Matrix
        The diffusion coefficients, one row for each equation.
    flows : tuple
        The (source, target, rate) of each flow, for a model made by `from_flows`.

    Examples
    --------
    >>> sir = Model(
    ...     {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I", "R": "gamma*I"},
    ...     parameters={"beta": 0.3, "gamma": 0.1},
    ...     definitions={"N": "S + I + R"},
    ...     infected=["I"],
    ... )
    >>> sir.rhs[1]
    I*S*beta/(I + R + S) - I*gamma
    """

    _equations: Equations

    def __init__(
        self,
        equations: Mapping[Any, Any],
        parameters: Given = None,
        *,
        definitions: Given = None,
        infected: Iterable[str] | None = None,
        new_infections: Given = None,
        diffusion: Given = None,
        time_unit: str | None = None,
        unit: str | None = None,
    ) -> None:
        self.time_unit, self.unit = time_unit, unit
        given = checks.mapping({} if parameters is None else parameters, "parameters")
        listed = isinstance(infected, Iterable) and not isinstance(infected, str)
        declared = Declarations(
            equations=checks.mapping(equations, "equations"),
            parameters=tuple(given),
            definitions=checks.mapping({} if definitions is None else definitions, "definitions"),
            infected=() if infected is None else tuple(infected) if listed else infected,
            new_infections=checks.mapping(new_infections or {}, "new_infections"),
            diffusion=None if diffusion is None else checks.mapping(diffusion, "diffusion"),
        )
        self._declare(declared, given)

    @classmethod
    def from_flows(
        cls,
        flows: Iterable[Sequence[Any]],
        parameters: Given = None,
        *,
        compartments: Iterable[str] | None = None,
        **options: Any,
    ) -> "Model":
        """Make a model from the arrows of its flow diagram.

        Parameters
        ----------
        flows : list of (source, target, rate)
            Each takes `rate` individuals per unit of time from `source` to `target`.
            None is the outside.
        parameters : dict, optional
            The value of each parameter.
        compartments : list of str, optional
            The order of the compartments; by default, that of their first mention.
        **options
            The other arguments of `Model`.

        Examples
        --------
        >>> flows = [("S", "I", "beta*S*I"), ("I", None, "gamma*I")]
        >>> Model.from_flows(flows, {"beta": 0.3, "gamma": 0.1}).rhs[1]
        I*S*beta - I*gamma
        """
        checked = arrows(flows)
        order = ends = dict.fromkeys(end for flow in checked for end in flow[:2] if end is not None)
        if compartments is not None:
            listed = list(compartments)
            order = checks.mapping(dict.fromkeys(listed), "compartments")
            subset(listed, order, "compartments")
            subset(ends, order, "flows")
        model = cls(dict.fromkeys(order, 0), parameters, **options)
        return redeclared(model, replace(model._equations.declared, flows=checked), model._given)

    @property
    def parameters(self) -> Mapping[str, float]:
        return MappingProxyType(self._parameters)

    @property
    def symbols(self) -> Mapping[str, sp.Symbol]:
        return MappingProxyType(self._equations.symbols)

    @property
    def definitions(self) -> Mapping[str, sp.Expr]:
        return MappingProxyType(self._equations.definitions)

    @property
    def new_infections(self) -> Mapping[str, sp.Expr]:
        return MappingProxyType(self._equations.new_infections)

    @property
    def values(self) -> dict[sp.Symbol, sp.Rational]:
        return {self.symbols[name]: algebra.exact(v) for name, v in self._given.items()}

    def with_parameters(self, /, **values: Any) -> "Model":
        """Return a copy with other parameter values; nothing is derived or compiled again.

        Parameters
        ----------
        **values
            The new values. For a Python keyword, write ``**{"lambda": 0.1}``.
        """
        for name in values:
            checks.known(name, self._parameters, "parameter")
        return redeclared(self, self._equations.declared, self._given | values)

    def at_time(self, t: float) -> "Model":
        """Return the model with time frozen, so that its rates are constant. Flows are kept.

        Parameters
        ----------
        t : float
            The moment.

        Examples
        --------
        >>> lockdown = Model({"I": "b*(1 - Heaviside(t - 30)/2)*I"}, {"b": 0.2})
        >>> lockdown.at_time(45).rhs[0]
        I*b/2
        """
        checks.number(t, "t")
        declared = self._equations.declared
        frozen = declared if declared.time is not None else replace(declared, time=t)
        return redeclared(self, frozen, self._given)

    def expression(self, text: Any) -> sp.Expr:
        """Read a formula in the model's names as a sympy expression.

        Parameters
        ----------
        text : str or sympy.Expr
            It may use the compartments, the parameters, the definitions and ``t``.
        """
        return self._equations.parse(text, self._equations.names, "the expression")

    def function(self, t: float, y: Any) -> np.ndarray:
        """Evaluate the right-hand side, in the form that scipy's ``solve_ivp`` takes; 0/0 is 0.

        Parameters
        ----------
        t : float
            The time.
        y : array
            The compartments' values, in the order of `compartments`.
        """
        self._equations.require_well_mixed("function")
        y = np.asarray(y, dtype=float)
        if y.shape[:1] != (len(self.compartments),):
            raise ValueError(f"y needs one value for each of {checks.listing(self.compartments)}.")
        p = self._parameters.values()
        return self._equations.values(self._equations.rhs, p, t, y, strict=False)

    def jacobian(self, at: Given = None, *, symbolic: bool | None = None) -> sp.ImmutableMatrix:
        """Return the Jacobian matrix of the right-hand side, without diffusion.

        Parameters
        ----------
        at : dict, optional
            The state, in numbers or formulas; a compartment left out is 0. Without it, the
            compartments stay symbols. A corner at an empty compartment is taken from above.
        symbolic : bool, optional
            Whether the parameters stay symbols. By default they do, unless `at` is all numbers:
            such a state belongs to the present values, which are then put in as well.

        Examples
        --------
        >>> logistic = Model({"N": "r*N*(1 - N/K)"}, {"r": 2, "K": 10})
        >>> logistic.jacobian({"N": "K"}), logistic.jacobian({"N": 10})
        (Matrix([[-r]]), Matrix([[-2]]))
        """
        equations, state = self._equations, {}
        derivatives = equations.slopes(equations.rhs)
        entries = list(derivatives.values())
        try:
            if at is not None:
                given = read_state(equations, at, "at", symbolic=True).expressions
                state = dict(zip(equations.state, given, strict=True))
                entries = algebra.substitute_from_above(entries, state, self.values)
                self._require_no_jump(state)
            if symbolic is None:
                symbolic = at is None or any(value.free_symbols for value in state.values())
            if not symbolic:
                entries = algebra.substitute(entries, self.values)
        except algebra.UndefinedError as error:
            raise ValueError(
                f"There is no Jacobian at this state: {error}. Choose a state where the rates are "
                "differentiable, such as one whose population is not zero."
            ) from None
        found, n = dict(zip(derivatives, entries, strict=True)), len(self.compartments)
        return sp.ImmutableMatrix(sp.SparseMatrix(n, n, found))

    def characteristic_polynomial(
        self, at: Given = None, *, symbolic: bool | None = None
    ) -> sp.Poly:
        """Return det(λ - J) for the Jacobian J, as a polynomial in λ (its ``gen``).

        Parameters
        ----------
        at, symbolic
            As for `jacobian`. Numbers are exact unless `at` holds floats or an entry is irrational.

        Examples
        --------
        >>> spring = Model({"u": "v", "v": "-k*u - c*v"}, {"k": 4, "c": 1})
        >>> spring.characteristic_polynomial({"u": 0}, symbolic=True).all_coeffs()
        [1, c, k]
        """
        n, what = len(self.compartments), "A characteristic polynomial"
        remedy = "Use the eigenvalues that equilibria gives."
        checks.limit(what, n, limits.NUMERIC_POLYNOMIAL, "compartments", remedy)
        matrix = self.jacobian(at, symbolic=symbolic)
        if matrix.free_symbols:
            checks.limit(what, n, limits.SYMBOLIC_POLYNOMIAL, "compartments in symbols", remedy)
        name = "lambda"
        while name in self._equations.names:
            name += "_"
        variable, given = sp.Symbol(name), checks.mapping(at or {}, "at").values()
        if not matrix.free_symbols:
            rounded = any(isinstance(value, float | sp.Float) for value in given)
            rounded = rounded or not all(entry.is_Rational for entry in matrix)
            numbers = matrix.evalf(30).applyfunc(sp.Rational) if rounded else matrix
            field = DomainMatrix.from_Matrix(numbers).to_field()
            found = [field.domain.to_sympy(c) for c in field.charpoly()]
            return sp.Poly([c.evalf() if rounded else c for c in found], variable)
        return algebra.characteristic_polynomial(matrix, variable)

    def diagram(
        self, positions: Mapping[str, tuple[float, float]] | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the flow diagram of a model made by `from_flows`, and return its axes.

        Parameters
        ----------
        positions : dict, optional
            The (x, y) of each compartment, with neighbours about 1 apart.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        """
        if not self.flows:
            raise ValueError("Equations do not say where each term goes; use Model.from_flows.")
        flows, _ = self._equations.read(self._equations.as_written)
        return diagram.draw(self.compartments, flows, positions, ax)

    def __repr__(self) -> str:
        values = (f"{name}={value:g}" for name, value in self._parameters.items())
        return f"Model({checks.listing(self.compartments)}; {checks.listing(values)})"

    def _repr_latex_(self) -> str:
        equations, names = self._equations, self._equations.as_written
        named = {n: equations.parse(e, names, n) for n, e in equations.declared.definitions.items()}
        rows = dict(zip(self.compartments, equations.read(names)[1], strict=True))
        return typeset.system(rows, named, self.diffusion, self._parameters)

    def _declare(self, declared: Declarations, given: dict[str, Any]) -> None:
        self._given = given
        self._parameters = {n: checks.number(v, f"The parameter {n}") for n, v in given.items()}
        if "_equations" not in vars(self) or self._equations.declared is not declared:
            equations = self._equations = Equations(declared)
            self.compartments, self.infected = equations.compartments, equations.infected
            self.rhs, self.flows = sp.ImmutableMatrix(equations.rhs), equations.flows
            self.diffusion = equations.diffusion

    def _require_no_jump(self, state: dict[sp.Symbol, sp.Expr]) -> None:
        rates = [rate for rate in self.rhs if rate.has(sp.Piecewise)]
        beside = algebra.substitute_from_above(rates, state, self.values)
        for a, b in zip(algebra.substitute(rates, state), beside, strict=True):
            if (jump := algebra.substitute([a - b], self.values)[0]).is_number and jump:
                raise algebra.UndefinedError("a rate jumps as a compartment leaves 0")


def redeclared(model: Model, declared: Declarations, values: dict[str, Any]) -> Model:
    """A copy of a model with other values; with other declarations, it is parsed afresh."""
    other = copy.copy(model)
    other._declare(declared, values)  # noqa: SLF001 (a constructor in all but name)
    return other

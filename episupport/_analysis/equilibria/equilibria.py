"""The equilibria of a model with its totals fixed and its tallies left out, and their stability."""

import warnings
from collections.abc import Mapping
from contextlib import suppress
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy.optimize import linprog

from episupport import _checks as checks
from episupport._analysis import terms
from episupport._analysis.terms import STEEP, Sums, blocks
from episupport._model import Model, System, algebra, system
from episupport._results import Points, Result
from .search import Continuum, Faces, Root, search


class AtRest(Result):
    """One state at rest, or a row of them, in a system without the model's tallies."""

    def __getitem__(self, formula: Any) -> Any:
        system, t, y, _ = self._where
        try:
            values = system.evaluate(formula, t, y, finite=False)  # as R0 is where recovery is 0
        except ValueError as error:
            error.add_note("If a compartment only counts events, ask for the formula of its rate.")
            raise
        if np.isnan(values).any():
            raise ValueError(
                f"{formula} is undefined at an equilibrium. Look for the root or logarithm of a "
                "negative number."
            )
        return values if values.ndim else float(values)


class Equilibrium(AtRest):
    """A state at which a model is at rest. ``equilibrium["I/N"]`` is a name or a formula there.

    Attributes
    ----------
    state : dict of str to float
        The value of every compartment but the tallies. An empty one is exactly 0.
    eigenvalues : ndarray of complex
        Those of the Jacobian, largest real part first. A real part that cannot be told from 0 is
        0. Each total fixed by ``total=`` takes one eigenvalue away: the 0 that belongs to a change
        of that total.
    stable : bool
        Whether every real part is negative. False for a real part of 0, about which the
        linearisation says nothing.
    model : Model
        The model, with the values at which this is an equilibrium.
    """

    state: dict[str, float]
    eigenvalues: np.ndarray
    stable: bool
    model: Model

    def __repr__(self) -> str:
        return f"Equilibrium({show(self.state)}; {'stable' if self.stable else 'not stable'})"


class Fixed(NamedTuple):
    """Equations, with ``weights @ state == levels``."""

    sums: Sums
    weights: np.ndarray
    levels: np.ndarray


def equilibria(model: Model, total: float | Mapping[str, float] | None = None) -> list[Equilibrium]:
    """Find the equilibria at which no compartment is negative.

    The signs of the terms decide which compartments can be empty together. For each such
    combination, Newton's method runs from many starts, of all sizes from fractions to head counts.

    Parameters
    ----------
    model : Model
        Its equations must not hold time or position. Diffusion is ignored.
    total : float or mapping of str to float, optional
        The size of a closed population, which the equations alone leave open. Where they conserve
        several totals, name each: ``{"Sh + Ih": 1000, "Nv": 5000}``. Stability then refers to
        disturbances that keep the totals fixed.

    Returns
    -------
    list of Equilibrium
        Each with ``.state``, ``.eigenvalues`` and ``.stable``. Those with the fewest occupied
        compartments come first; among those with the same ones, the largest first compartment.

    Raises
    ------
    ValueError
        If the equilibria form a continuum, as in an SIR model without births, where every state
        without infectives is at rest.
    RuntimeError
        If the rates that decide an equilibrium are lost in rounding beside far larger ones.

    Notes
    -----
    This is a numerical search, not a proof that no other equilibrium exists. It is repeatable.
    Two equilibria that differ by less than about one part in a million are listed as one, and an
    endemic state within about 1e-11 of its threshold is not told from the disease-free one.
    Each answer is checked against the equations as they were written. An empty list comes with a
    warning, unless the signs of the terms rule every equilibrium out.

    A tally is left out of the state: a compartment, such as the deaths so far, on which no rate
    depends but those of other tallies, and which is no part of a conserved total.

    A state at which the equations are undefined is left out: with the incidence ``beta*S*I/N``
    that is the empty population, although solutions may tend to it. Where a rate has a corner at
    0, its slope is taken from above; an infinite slope, as of ``sqrt(I)`` or a jump, gives an
    infinite eigenvalue.

    Examples
    --------
    >>> import episupport as es
    >>> sis = es.Model(
    ...     {"S": "gamma*I - beta*S*I/(S + I)", "I": "beta*S*I/(S + I) - gamma*I"},
    ...     parameters={"beta": 0.4, "gamma": 0.1},
    ... )
    >>> es.equilibria(sis, total=1000)
    [Equilibrium(S=1000, I=0; not stable), Equilibrium(S=250, I=750; stable)]
    """
    engine = without_tallies(system(model, "equilibria", time=False), total)
    fixed, names, found = read_total(engine, total), engine.model.compartments, []
    for root in roots(fixed):
        values, where = _eigenvalues(fixed, root), Points(engine, 0.0, root.x)
        state = dict(zip(names, root.x.tolist(), strict=True))
        found.append(Equilibrium(state, values, bool((values.real < 0).all()), model, _where=where))
    if not found and total is None and np.isnan(fixed.sums.rates(np.zeros(len(names)))[0]).any():
        warnings.warn(
            "No equilibrium was found. The equations are undefined when every compartment is "
            "empty, so that state is not listed, although the population may die out.",
            stacklevel=2,
        )
    elif not found and list(Faces(fixed.sums).search()):
        warnings.warn(
            "No equilibrium was found, although the signs of the terms allow one. There may be "
            "none, or one beyond the reach of rounding: use simulate to see where solutions go.",
            stacklevel=2,
        )
    return found


def roots(fixed: Fixed) -> list[Root]:
    """The equilibria with the given totals. A continuum is refused."""
    model = fixed.sums.system.model
    try:
        return search(fixed.sums.with_levels(fixed.weights, fixed.levels))
    except Continuum as continuum:
        moving = checks.listing(compress(model.compartments, continuum.args[0]), 6)
    remedy = (
        "Where a solution comes to rest depends on where it starts, whatever total= says: use "
        "simulate to find that state and Model.jacobian to study it. In a model with lasting "
        "immunity, births and deaths or waning would isolate the equilibria"
    )
    laws = terms.conserved(fixed.sums)
    if len(laws) > len(fixed.levels):
        with suppress(Continuum):  # advise total= only where it isolates the equilibria
            search(fixed.sums.with_levels(laws, abs(laws).sum(axis=1)))
            remedy = f"The population is closed, so fix its size: pass {_advice(model, laws)}"
    raise ValueError(
        f"The equilibria are not isolated: they form a continuum, along which {moving} can "
        f"change, so there is no list of them. {remedy}."
    )


def show(state: Mapping[str, float]) -> str:
    """A state on one short line."""
    return checks.listing((f"{name}={value:.6g}" for name, value in state.items()), 8)


def _eigenvalues(fixed: Fixed, root: Root) -> np.ndarray:
    """The spectrum at a root, with 0 for each real part that the root's own error could flip."""

    def at(x: np.ndarray) -> np.ndarray:
        (jacobian, gross), (kept, lift) = fixed.sums.jacobian(x), terms.reduce(fixed.weights, x)
        return spectrum(jacobian[kept] @ lift, gross[kept] @ abs(lift))

    values = at(root.x)
    for x in root.x * np.exp(np.outer([3, -3], root.slack)):
        if not np.isnan(fixed.sums.jacobian(x)[0]).any():  # a root may end the rates' domain
            values.real[abs(at(x).real.clip(-STEEP, STEEP) - values.real) > abs(values.real)] = 0
    return np.sort_complex(values)[::-1].copy()


def spectrum(jacobian: np.ndarray, gross: np.ndarray | None = None) -> np.ndarray:
    """The eigenvalues, largest real part first. An infinite slope may give an infinite one.

    Given the `gross` size of what makes up each entry, a real part lost in rounding is 0.
    """
    if gross is None and np.isfinite(jacobian).all():
        return np.sort_complex(np.linalg.eigvals(jacobian))[::-1]
    jacobian = np.nan_to_num(jacobian, posinf=STEEP, neginf=-STEEP)
    gross = abs(jacobian) if gross is None else gross
    found = [np.zeros(0, complex)]
    for block in blocks(gross):  # block by block, so that a slow rate keeps its digits
        part = np.ix_(block, block)
        values = np.linalg.eigvals(jacobian[part]).astype(complex)
        values.real[abs(values.real) <= 3e-14 * abs(np.linalg.eigvals(gross[part])).max()] = 0
        for component in (values.real, values.imag):
            component[abs(component) > STEEP**0.1] *= np.inf
        found.append(values)
    return np.sort_complex(np.concatenate(found))[::-1]


def _describe(model: Model, weights: np.ndarray) -> str:
    """A weighted total as text that ``total=`` accepts."""
    pairs = [(w, name) for w, name in zip(weights, model.compartments, strict=True) if w]
    text = " + ".join(name if w == 1 else f"{w:.15g}*{name}" for w, name in pairs)
    return text.replace("+ -", "- ")


def _advice(model: Model, laws: np.ndarray) -> str:
    """The ``total=`` argument that fixes the given conserved totals."""
    if len(laws) == 1 and np.isin(laws, (0, 1)).all():
        return f"total=..., the value of {_describe(model, laws[0])}"
    shown = [f"{_describe(model, law)!r}: ..." for law in laws[:4]]
    return "total={" + ", ".join(shown + ["..."] * (len(laws) > 4)) + "}"


def read_total(engine: System, total: object) -> Fixed:
    """Read ``total=``."""
    model, sums = engine.model, terms.of(engine)
    named = total if isinstance(total, Mapping) else {}
    levels = [checks.number(value, f"total[{key!r}]") for key, value in named.items()]
    weights = np.array([_weights(engine, key) for key in named]).reshape(-1, sums.size)
    if total is not None and total is not named:
        levels, weights = [checks.number(total, "total")], terms.conserved(sums)
        if not len(weights):
            raise ValueError(
                "total fixes the size of a closed population, but these equations conserve no "
                "total: births and deaths decide the size. Leave total out."
            )
        if len(weights) > 1 or not np.isin(weights, (0, 1)).all():
            raise ValueError(
                "One number does not say which total is meant, since the equations conserve "
                f"{'several' if len(weights) > 1 else 'a weighted one'}. "
                f"Pass {_advice(model, weights)}."
            )
    drifts = weights @ terms.stoichiometry(sums) if levels else ()
    for row, drift, value in zip(weights, drifts, levels, strict=True):
        if (abs(drift) > 1e-12 * abs(row).max()).any():
            kept = terms.conserved(sums)
            remedy = f"Pass {_advice(model, kept)}." if len(kept) else "Leave total out."
            raise ValueError(f"The equations do not conserve {_describe(model, row)}. {remedy}")
        if value <= 0 and (row >= 0).all():
            raise ValueError(f"The total {_describe(model, row)} must be positive, not {value:g}.")
    if len(weights) and np.linalg.matrix_rank(weights) < len(weights):
        raise ValueError("One of the totals follows from the others. Leave it out.")
    return Fixed(sums, weights, np.array(levels))


def without_tallies(whole: System, total: object) -> System:
    """Leave out the tallies, but none that `total` names or a conserved total bounds, as R in SIR.

    A total with weights of both signs, such as people less births plus deaths, bounds nothing.
    """
    sums, idle = terms.of(whole), whole.tallies
    for key in total if isinstance(total, Mapping) else ():
        idle &= _weights(whole, key) == 0
    laws = terms.conserved(sums) if idle.any() else np.zeros((0, sums.size))
    one_number = total is not None and not isinstance(total, Mapping)
    counting = np.isin(range(sums.size), sums.rows) | (one_number and len(laws) == 1)
    for k in np.flatnonzero(idle & counting & laws.any(axis=0)):
        least = np.eye(sums.size)[k]
        idle[k] = not linprog(np.zeros(len(laws)), -laws.T, -least, bounds=(None, None)).success
    return without(whole, idle)


def without(whole: System, idle: np.ndarray) -> System:
    """The system less its `idle` compartments, if the others can do without them."""
    model, gone = whole.model, list(compress(whole.equations.state, idle))
    rates = dict(compress(zip(model.compartments, model.rhs, strict=True), ~idle))
    if not (gone and rates) or any(rate.has(*gone) for rate in rates.values()):
        return whole
    names = {k: e for k, e in model.definitions.items() if not e.has(*gone, *whole.equations.axes)}
    return system(Model(rates, model.parameters, definitions=names), "")


def _weights(engine: System, text: str) -> np.ndarray:
    symbols = engine.equations.state
    expression = engine.model.expression(text).xreplace(engine.model.values)
    (slopes,) = algebra.gradients([expression], symbols)
    linear = slopes and all(slope.is_number and slope.is_real for slope in slopes.values())
    if not linear or expression.xreplace(dict.fromkeys(symbols, sp.S.Zero)) != 0:
        raise ValueError(
            f"A key of total must be a sum of compartments, like 'S + I', not {text!r}."
        )
    return np.array([slopes.get(symbol, 0) for symbol in symbols], dtype=float)

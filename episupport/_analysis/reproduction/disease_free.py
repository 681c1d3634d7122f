"""The disease-free state at which R0 is taken: found from the equations, or read from the user."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from episupport import _checks as checks
from episupport._analysis import terms
from episupport._analysis.equilibria import equilibria, search
from episupport._model import State, System, algebra
from episupport._solvers.ode.integrator import integrate
from episupport._solvers.ode.simulate import RTOL
from .split import Kind, Sorting

_MOST_PERIODS = 4096


def sick(system: System) -> np.ndarray:
    """Marks the infected compartments."""
    return np.isin(system.model.compartments, system.model.infected)


def _find(system: System) -> np.ndarray:
    """The one equilibrium with no infection; refuses a model that has none or several."""
    model, sums = system.model, terms.of(system)
    well = [name for name in model.compartments if name not in model.infected]
    example = f'at={{"{well[0]}": 1000}}' if well else "at={}"
    tallies = system.tallies & ~sick(system)  # they have no bearing on R0, and are taken as 0
    try:
        roots = search.search(sums.only(~tallies[sums.rows]), sick(system) | tallies)
    except search.Continuum:
        raise ValueError(
            "The equations leave the disease-free state open: there is a continuum of them, as in "
            f"any closed population. Say which is meant, for example {example}."
        ) from None
    # An empty state stands for a whole population only where the susceptibles were eliminated.
    if len(roots) == 1 and (roots[0].x.any() or _infects(system, roots[0].x)):
        return roots[0].x
    if len(roots) > 1:
        found = [{n: v for n, v in zip(model.compartments, r.x, strict=True) if v} for r in roots]
        listed = "; ".join(equilibria.show(state) or "all empty" for state in found[:6])
        raise ValueError(
            f"The model has {len(roots)} disease-free equilibria ({listed}). "
            "Say with at= which is meant."
        )
    raise ValueError(
        "The model has no disease-free equilibrium with anyone in it: the population grows or dies "
        f"out, or infection arrives from outside. Give the disease-free state, as in {example}."
    )


def _infects(system: System, x: np.ndarray) -> bool:
    """Whether infection can start from a state, or could if no parameter were 0."""
    model, sorting = system.model, Sorting(system, x, np.zeros(1))
    named = tuple(model.new_infections.get(name, sp.S.Zero) for name in model.compartments)
    rates = named if model.new_infections else sorting.rates(Kind.NEW, Kind.ELIMINATED)
    return bool(system.at(v or 1e-9 for v in system.p).jacobian(0.0, x, of=rates).any())


def read(system: System, at: Any) -> tuple[State | None, np.ndarray]:
    """The user's disease-free state, if there is one, and the state in numbers at time 0."""
    model = system.model
    if at is None:
        return None, _find(system.changed(time=0) if system.uses("t") else system)
    state = system.state({k: _tidied(v) for k, v in checks.mapping(at, "at").items()}, "at")
    x = state.values(system.p)
    for name, value in zip(model.compartments, x, strict=True):
        if value < 0:
            raise ValueError(f"In at, {name} is {value:g}; it must be finite and not negative.")
        if value and name in model.infected:
            raise ValueError(
                f"at must be a disease-free state, but {name} is {value:g}. R0 belongs to the "
                "whole population before the infection came: leave at out or, in a closed one, "
                "add the infected and the recovered to the susceptibles, so that it keeps its size."
            )
    net, gross = terms.of(system).rates(x)
    if not np.isfinite(net).all():
        raise ValueError(
            "The equations are undefined at the state given by at, as when a population that they "
            "divide by is empty. A compartment left out of at is 0: give it a value."
        )
    for name in np.array(model.compartments)[(abs(net) > 1e-12 * gross) & ~system.tallies]:
        if name not in state.given and name not in model.infected:
            raise ValueError(
                f"at leaves out {name}, which does not stay empty. Give its disease-free value, "
                "or 0 if that is meant."
            )
    return state, x


def _tidied(value: Any) -> Any:
    """A computed 999.9999999999999 is written in a formula as the 1000 that it stands for."""
    if not isinstance(value, float):
        return value
    return short if abs((short := float(f"{value:.8g}")) - value) <= 1e-14 * short else value


def require_free(system: System, t: np.ndarray, x: np.ndarray) -> None:
    """Refuse a state from which infection starts although every infected compartment is empty."""
    names, ill = np.array(system.model.compartments), sick(system)
    sums = terms.of(system)
    for name in names[ill & (abs(system.rates(t, x)).max(axis=1) > 1e-12 * sums.rates(x[:, 0])[1])]:
        raise ValueError(
            f"{name} changes even when nobody is infected, so no state stays disease-free and "
            "R0 is not defined. Set imported infection to 0, or check infected=."
        )
    slopes, gross = terms.jacobian(system, t, x, system.equations.rhs), sums.jacobian(x[:, 0])[1]
    sources = (abs(slopes) > 1e-12 * gross)[:, ill].any(axis=(0, 1)) & ~ill
    if sources.any():
        listed = checks.listing(names[sources])
        raise ValueError(
            f"Infection can start from {listed} when every infected compartment is empty. "
            f"Add {listed} to infected=."
        )


def at_rest(system: System, x: np.ndarray, share: float = 1e-9) -> bool:
    """Whether every compartment but the tallies is at rest, to a `share` of its flows."""
    net, gross = terms.of(system).rates(x)
    return bool((abs(net) <= share * gross)[~system.tallies].all())


def follow(system: System, x: np.ndarray) -> np.ndarray:
    """Where a state at rest at nearby values moves to. A closed population keeps its size."""
    well = ~sick(system) & ~system.tallies
    sums, x = terms.of(system), x.copy()
    laws = terms.conserved(sums)[:, well]
    slopes = system.jacobian(0.0, x)[np.ix_(well, well)]
    scale = np.maximum(abs(slopes).max(axis=1, initial=0), 1e-300)
    inverse = np.linalg.pinv(np.vstack([slopes / scale[:, None], laws]), 1e-13)[:, : well.sum()]
    for _ in range(3):
        x[well] -= inverse @ (sums.rates(x)[0][well] / scale)
    return x


def course(
    system: System, state: State | None, x: np.ndarray, period: float
) -> Callable[[np.ndarray], np.ndarray]:
    """The disease-free state through a period, one column for each time.

    It stays as it is unless the seasons move it; then it is the cycle that it settles into.
    """
    equations, model = system.equations, system.model
    t = equations.symbols["t"]
    if state is not None and any(formula.has(t) for formula in state.formulas.values()):
        return lambda times: state.values(system.p, times)
    empty = {equations.symbols[name]: sp.S.Zero for name in model.infected}
    moving = np.flatnonzero(~system.tallies & ~sick(system))
    if not any(r.has(t) for r in algebra.substitute([model.rhs[int(i)] for i in moving], empty)):
        return lambda times: np.repeat(x[:, None], len(times), axis=1)

    def run(start: np.ndarray, times: Any) -> np.ndarray:
        return integrate(system, start[None], np.append(0.0, times), RTOL)[1:, 0].T

    for count in 2 ** np.arange(int(np.log2(_MOST_PERIODS))):
        before, (last, x) = x, run(x, [count * period, (count + 1) * period]).T
        if all(np.allclose(x[moving], y[moving], rtol=1e-8, atol=0) for y in (before, last)):
            return lambda times: run(x, times)
    raise RuntimeError(
        f"Without infection, the population has not settled into a cycle after {_MOST_PERIODS} "
        "periods: it may grow or die out. Give its course in at=, as formulas in t."
    )

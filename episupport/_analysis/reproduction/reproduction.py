"""The basic reproduction number, by the next-generation matrix.

That of periodic rates is as Bacaër and Guernaoui, and Wang and Zhao, define it: the number by
which the new infections must be divided for the infection neither to grow nor to shrink over a
period. For x' = (F(t)/R0 - V(t)) x, the largest Floquet multiplier is then 1.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from episupport import _checks as checks
from episupport._analysis.equilibria import equilibria
from episupport._model import Model, State, System, switches, system
from episupport._results import Points
from . import disease_free, split
from .generation import NextGeneration

_PERIODS = 12  # over which every switch is compared with its twin in the first
_FEWEST, _MOST = 64, 65_536  # steps in a period
_TOLERANCE = 1e-7  # between two estimates of fourth order, so the later is right to about 1e-8
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_MIX = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6


def r0(model: Model, at: Mapping[str, Any] | None = None, period: float | None = None) -> float:
    """Compute the basic reproduction number: the spectral radius of F V⁻¹.

    Parameters
    ----------
    model : Model
        It must name its ``infected`` compartments, and its equations must not hold time unless
        there is a `period`.
    at : mapping of str to number or formula, optional
        The disease-free state, such as ``{"S": 1000}`` or ``{"S": "Lambda/mu"}``; a compartment
        left out is 0. It is needed unless the model has exactly one disease-free equilibrium. It
        need not be at rest: the result is the reproduction number of the population as given.
        A compartment that no rate depends on, such as a count of cases, is ignored.
    period : float, optional
        The time after which seasonal rates repeat; a period that they do not have is refused. R0
        is then the number by which the new infections must be divided for the infection neither
        to grow nor to shrink over a period (Bacaër and Guernaoui 2006; Wang and Zhao 2008), to
        about seven digits. If the seasons move the uninfected too, it is taken along the cycle
        into which they settle from `at`, unless `at` gives their course as formulas in ``t``.

    Returns
    -------
    float

    See Also
    --------
    next_generation : The matrices, a formula, and how new infections are recognised.

    Examples
    --------
    >>> import episupport as es
    >>> sir = es.Model(
    ...     {"S": "-f*S", "I": "f*S - gamma*I", "R": "gamma*I"},
    ...     parameters={"beta": 0.3, "gamma": 0.1},
    ...     definitions={"f": "beta*I/(S + I + R)"},
    ...     infected=["I"],
    ... )
    >>> round(es.r0(sir, at={"S": 600, "R": 400}), 6)
    1.8
    >>> weekdays = {"f": "(Mod(t, 7) < 5)*0.35*I"}
    >>> school = es.Model({"S": "-f*S", "I": "f*S - I/10"}, definitions=weekdays, infected=["I"])
    >>> round(es.r0(school, at={"S": 1}, period=7), 6)
    2.5
    """
    if period is None:
        return _analyse(model, at, "r0").value
    return _periodic_r0(_system(model, "r0"), at, checks.number(period, "period"))


def next_generation(model: Model, at: Mapping[str, Any] | None = None) -> NextGeneration:
    """Derive the next-generation matrices, a formula for R0 and its elasticities.

    Near the disease-free state the infected compartments obey x' = (F - V) x, where F holds the
    new infections and V every other change. R0 is the spectral radius of K = F V⁻¹.

    Parameters
    ----------
    model : Model
        It must name its ``infected`` compartments, and its equations must not hold time.
    at : mapping of str to number or formula, optional
        The disease-free state, as for `r0`. Numbers stay fixed; formulas move with the parameters.
        Left out, it is solved for, and moves with them too; so does an `Equilibrium`.

    Returns
    -------
    NextGeneration
        With ``.F``, ``.V``, ``.K``, ``.r0``, ``.value``, ``.state`` and ``.elasticities``.

    Notes
    -----
    In a model made by `Model.from_flows`, the new infections are the flows from uninfected to
    infected compartments, each taken whole. In equations, they are the gains that hold both an
    infected and an uninfected compartment, such as ``beta*S*I/N`` or all of ``(b - c*M)*S*I``.
    Infection at birth and shedding into water count in V: that keeps the threshold R0 = 1, but not
    the value elsewhere. So does a gain that another infected compartment loses, unless there is no
    other infection. ``Model(new_infections=...)`` overrides the rule, with a warning if it leaves
    out a route. It is asked for where the equations do not decide, as when the susceptibles were
    eliminated in ``beta*(1 - I)*I``.

    Infecting a vector is a generation of its own, so R0 of a host-vector model is the square root
    of the number from host to host.

    Examples
    --------
    >>> import episupport as es
    >>> model = es.Model(
    ...     {"S": "A - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I"},
    ...     parameters={"A": 10, "beta": 0.002, "gamma": 0.49, "mu": 0.01},
    ...     infected=["I"],
    ... )
    >>> generation = es.next_generation(model)
    >>> generation.r0
    A*beta/(mu*(gamma + mu))
    >>> generation.r0.diff(model.symbols["beta"])  # not the text "beta", which would give 0
    A/(mu*(gamma + mu))
    >>> generation.elasticities
    {'A': 1.0, 'beta': 1.0, 'gamma': -0.98, 'mu': -1.02}
    """
    return _analyse(model, at, "next_generation")


def _system(model: Model, caller: str) -> System:
    engine = system(model, caller)
    if not model.infected:
        raise ValueError(
            f"{caller} needs to know which compartments carry the infection, latent ones "
            'included: build the model with, say, infected=["E", "I"].'
        )
    return engine


def _analyse(model: Model, at: Any, caller: str) -> NextGeneration:
    engine = _system(model, caller)
    if engine.uses("t"):
        raise ValueError(
            "The equations depend on the time t. If the rates are seasonal, give their period, as "
            "in r0(model, at, period=365); or freeze them at a moment, as in model.at_time(0)."
        )
    given, x = disease_free.read(engine, at)
    sorted_terms = _sorted(engine, np.zeros(1), x[:, None], given)
    value = split.radius(*sorted_terms.matrices(engine, 0.0, x))
    moves = at is None or isinstance(at, equilibria.Equilibrium) and disease_free.at_rest(engine, x)
    state = dict(zip(model.compartments, x.tolist(), strict=True))
    return NextGeneration(value, state, sorted_terms, given, moves, _where=Points(engine, 0.0, x))


def _sorted(engine: System, t: np.ndarray, x: np.ndarray, given: State | None) -> split.Split:
    """Sort the terms at a disease-free state, which has one column for each time, and check."""
    model = engine.model
    disease_free.require_free(engine, t, x)
    sorted_terms = split.choose(engine, t, x)
    f, v = sorted_terms.matrices(engine, t, x)
    split.check(model.infected, f, v)
    if given is not None and split.radius(f.mean(axis=0), v.mean(axis=0)) == 0:
        omitted = ~np.isin(model.compartments, [*given.given, *model.infected])
        f = sorted_terms.matrices(engine, t, np.where(omitted[:, None], x.max() or 1, x))[0]
        if split.radius(f.mean(axis=0), v.mean(axis=0)) > 0:
            raise ValueError(
                "R0 would be 0 only because at leaves out "
                f"{checks.listing(np.array(model.compartments)[omitted])}. Give the disease-free "
                "value of each, or 0 if that is meant."
            )
    return sorted_terms


def _require_period(system: System, period: float) -> None:
    """Refuse a period after which the rates do not repeat."""
    if period <= 0:
        raise ValueError(f"period must be positive, not {period:g}.")
    edges = _edges(system, _PERIODS * period, 16 * _PERIODS)
    inside = (edges[:-1] + 0.382 * np.diff(edges))[np.diff(edges) > 1e-9 * period]
    # A switch that happens once, as a lockdown does, may come long after those periods.
    time, timing = system.model.symbols["t"], system.timing
    once = [s for s in timing.signals if s.kind != "angle" and s.expression.is_polynomial(time)]
    marks = switches.landmarks(timing._replace(signals=(*once,)), system.p, 0, 1e4 * period).times
    after = np.add.outer(marks, period * np.geomspace(1e-6, 0.99, 99)).ravel()
    later = np.concatenate([inside, after, *(inside % period + k * period for k in (1, 2, 1000))])
    y = np.random.default_rng(0).uniform(0.1, 1, (len(system.model.compartments), 1))
    for measure in (lambda t: system.rates(t, y).T, lambda t: system.jacobian(t, y)):
        first, again = (np.nan_to_num(measure(t)) for t in (later % period, later))
        allowed = 1e-6 * np.ptp(again, axis=0) + 1e-13 * abs(again).max(axis=0)
        for k, *_ in np.argwhere(abs(again - first) > allowed):
            raise ValueError(
                f"The rates do not have the period {period:g}: they differ between t = "
                f"{later[k] % period:g} and t = {later[k]:g}. Give a period that all of them "
                "share, or take R0 at one moment, with model.at_time(t)."
            )


def _periodic_r0(system: System, at: Any, period: float) -> float:
    """Return R0 on steps that span no switch, and are halved until it stays put."""
    _require_period(system, period)
    state, x = disease_free.read(system, at)
    course = disease_free.course(system, state, x, period)
    edges, value, sorted_terms = _edges(system, period, _FEWEST), 0.0, None
    for _ in range(int(math.log2(_MOST / _FEWEST)) + 1):
        steps = np.diff(edges)
        t = (edges[:-1, None] + steps[:, None] * _GAUSS).ravel()
        x = course(t)
        sorted_terms = sorted_terms or _sorted(system, t, x, state)
        matrices = np.array(sorted_terms.matrices(system, t, x))
        # Each step of the commutator-free Magnus method has two exponents, in order of time.
        pairs = matrices.reshape(2, len(steps), 2, -1)
        f, v = np.einsum("s,ab,msbi->msai", steps, _MIX, pairs).reshape(matrices.shape)
        if not (guess := value or split.radius(f.sum(axis=0), v.sum(axis=0))):
            return 0.0
        value, last = _root(f, v, guess, 1e-3 if value else 0.2), value
        if abs(value - last) <= _TOLERANCE * value:
            return value
        edges = np.union1d(edges, edges[:-1] + steps / 2)
    raise RuntimeError(
        f"R0 has not settled with {_MOST} steps in a period. Replace a very fast oscillation by "
        "its mean, or take a very short stage as instantaneous."
    )


def _edges(system: System, end: float, count: int) -> np.ndarray:
    marks = system.landmarks(0.0, end)
    return np.union1d(np.linspace(0, end, max(count, int(end / marks.max_step)) + 1), marks.times)


def _root(f: np.ndarray, v: np.ndarray, guess: float, width: float) -> float:
    def growth(log_r: float) -> float:
        return _log_multiplier(f * math.exp(-log_r) - v)

    middle = math.log(guess)
    while width < 30:
        if growth(middle - width) > 0 > growth(middle + width):
            return math.exp(brentq(growth, middle - width, middle + width, xtol=1e-11))
        width *= 3
    raise RuntimeError(
        "No scaling of the new infections makes the infection just persist. Look at it with "
        "simulate: it may grow without them, or the seasons may never let it pass on."
    )


def _log_multiplier(exponents: np.ndarray) -> float:
    """The logarithm of the spectral radius of the product of their exponentials, latest first."""
    shifts = np.einsum("sii->si", exponents).max(axis=1)  # kept apart, so that nothing overflows
    identity = np.eye(exponents.shape[1])
    factors, total = expm(exponents - shifts[:, None, None] * identity), shifts.sum()
    while len(factors) > 1:
        if len(factors) % 2:
            factors = np.concatenate([factors, identity[None]])
        factors = factors[1::2] @ factors[::2]
        sizes = abs(factors).max(axis=(1, 2), keepdims=True)
        factors, total = factors / sizes, total + np.log(sizes).sum()
    return float(total + np.log(abs(np.linalg.eigvals(factors[0])).max()))

"""Equilibria and their stability belong to the model: not to its spelling, nor to who is asked."""

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from pytest import approx

import episupport as es
from episupport._analysis import terms
from episupport._model.system import system

FORCES = ["b*I", "b*I*(1 + 9*I)", "b*I**2/(0.01 + I**2)", "b*(1 - exp(-I))", "b*I*sqrt(S)"]
RATES = st.fixed_dictionaries(
    {
        name: st.integers(1, 30).map(lambda k, unit=unit: k * unit)
        for name, unit in {"b": 0.0731, "g": 0.0413, "w": 0.00677, "mu": 0.00119}.items()
    }
)


def sirs(force, values):
    flows = [(None, "S", "mu"), ("S", "I", "f*S"), ("I", "R", "g*I"), ("R", "S", "w*R")]
    flows += [(name, None, f"mu*{name}") for name in "SIR"]
    return es.Model.from_flows(flows, values, definitions={"f": force})


def summary(model, units=(1, 1, 1), speed=1):
    """Each equilibrium's S, I, R and leading eigenvalue, by I."""
    rows = [
        [*(e[name] / unit for name, unit in zip("SIR", units, strict=True)), e.stable]
        + [np.prod(e.eigenvalues / speed).real]
        for e in es.equilibria(model)
    ]
    return np.array(sorted(rows, key=lambda row: row[1]))


@pytest.mark.parametrize("force", FORCES)
@settings(max_examples=3)
@given(values=RATES, order=st.permutations(range(3)))
def test_respelling_and_reordering_change_nothing(force, values, order):
    model = sirs(force, values)
    expected = summary(model)
    for respell in (sp.expand, sp.factor):
        equations = {"SIR"[i]: respell(model.rhs[i]) for i in order}
        assert summary(es.Model(equations, values)) == approx(expected, rel=1e-7, abs=0)
    # The population tends to 1, with an eigenvalue -mu, so S can be eliminated.
    equations = {"I": f"({force})*S - (g + mu)*I", "R": "g*I - (w + mu)*R"}
    reduced = summary(es.Model(equations, values, definitions={"S": "1 - I - R"}))
    reduced = reduced[reduced[:, 0] >= 0] * [1, 1, 1, 1, -values["mu"]]
    assert reduced == approx(expected, rel=1e-7, abs=0)


@pytest.mark.parametrize("force", FORCES)
@settings(max_examples=4)
@given(values=RATES, size=st.integers(-3, 9), speed=st.sampled_from([1 / 86400, 1 / 24, 365]))
def test_other_units_change_nothing(force, values, size, speed):
    model, unit = sirs(force, values), sp.Integer(10) ** size
    heads = {model.symbols[name]: model.symbols[name] / unit for name in "SIR"}
    rates = [speed * unit * rate.xreplace(heads) for rate in model.rhs]
    rescaled = es.Model(dict(zip("SIR", rates, strict=True)), values)
    found = summary(rescaled, [float(unit)] * 3, speed)
    assert found == approx(summary(model), rel=1e-7, abs=0)


def incidence(force, removal="0"):
    equations = {"S": f"0.1*(1 - S) - b*S*{force}", "I": f"b*S*{force} - 0.3*I - {removal}"}
    return es.Model(equations, {"b": 0.5})


CORNERS = ["Max(I, 0)", "Abs(I)", "Min(I, 2*I)", "Piecewise((I, I > 0), (0, True))"]
AWKWARD = [
    *map(incidence, CORNERS),
    incidence("sqrt(I)"),
    incidence("I**1.5"),
    incidence("I/(S + I)"),
    incidence("(1 - exp(-I))"),
    incidence("I*sqrt(0.2 - I)*9"),
    incidence("9*I", "Piecewise((0.01*S, I > 0), (0, True))"),
]


@pytest.mark.parametrize("force", CORNERS)
def test_every_analysis_takes_a_corner_from_above(force):
    model = incidence(force)
    free = es.equilibria(model)[0]
    assert free.eigenvalues == approx([0.2, -0.1])
    assert es.dispersion(model, free, 0).eigenvalues[0] == approx([0.2, -0.1])
    assert es.routh_hurwitz(model.characteristic_polynomial({"S": 1})).unstable_roots == 1
    assert [p.value for p in es.bifurcations(model, "b", (0.1, 1)).points] == approx([0.3])


@pytest.mark.parametrize("model", AWKWARD)
def test_a_portrait_and_a_diagram_agree_with_the_list_of_equilibria(model):
    listed = np.array(sorted((e["I"], e["S"], e.stable) for e in es.equilibria(model)))
    ax = es.phase_portrait(
        model, (0, 1.1), (-0.03, 0.4), ax=Figure().add_subplot(), nullclines=False
    )
    kinds = [line for line in ax.lines if not line.get_label().startswith("_")]
    marked = [(i, s, k.get_label() == "stable") for k in kinds for s, i in k.get_xydata() if i >= 0]
    assert np.array(sorted(marked)) == approx(listed)
    branches = es.bifurcations(model, "b", (0.45, 0.5)).branches
    ends = [
        (b["I"][k], b["S"][k], b.stable[k]) for b in branches for k in (0, -1) if b.values[k] == 0.5
    ]
    assert np.array(sorted(ends)) == approx(listed)


@pytest.mark.parametrize("model", AWKWARD)
@pytest.mark.parametrize("state", [[1.0, 0.0], [0.4, 0.1], [0.0, 0.1]])
def test_the_terms_have_the_jacobian_of_the_system(model, state):
    equations = system(model, "a test")
    found = terms.of(equations).jacobian(np.array(state))[0]
    expected = equations.jacobian(0.0, state)
    assert found.clip(-1e99, 1e99) == approx(expected.clip(-1e99, 1e99))


@pytest.mark.parametrize(
    ("rate", "products"),
    [
        ("S*(S + I)", ["S**2", "S*I"]),
        ("(S + I)/S", ["1", "I/S"]),
        ("I*(sqrt(I) + 1)", ["I**(3/2)", "I"]),
        ("exp(I)*(exp(-I) + S)", ["1", "S*exp(I)"]),
    ],
)
def test_like_factors_of_a_term_are_combined(rate, products):
    model = es.Model({"S": rate, "I": 0})
    found = terms.of(system(model, "a test"))
    factors = [{found.terms.factors[k] for k in row} - {1} for row in found.index]
    expected = [{*sp.Mul.make_args(model.expression(text))} - {1} for text in products]
    assert sorted(factors, key=expected.index) == expected


def test_sympy_is_not_asked_to_multiply_the_terms_of_a_contact_matrix(monkeypatch):
    model = es.Model({"S": "-S*(I/(S + I) + 2*J/(S + J))", "I": "-I", "J": "-J"})
    monkeypatch.setattr(sp.Mul, "flatten", None)
    sp.core.cache.clear_cache()
    assert len(terms.Terms(system(model, "a test"), tuple(model.rhs)).rows) == 4


def closed(force, respell, values=(("b", 0.9), ("a", 0.5)), leak="0"):
    equations = {"S": f"R/10 - S*{force}", "I": f"S*{force} - I/5 - {leak}", "R": "I/5 - R/10"}
    model = es.Model(equations, dict(values))
    return es.Model(dict(zip("SIR", map(respell, model.rhs), strict=True)), model.parameters)


SATURATING = ["b*I/(1 + a*I)", "b*I/(S + I + R)", "b*I/(1 + a*sqrt(I))", "b*(1 - exp(-a*I))"]


@pytest.mark.parametrize("force", [*SATURATING, "b*Min(I, 0.1)/(1 + a*S)"])
@pytest.mark.parametrize("respell", [sp.factor, sp.together])
@settings(max_examples=3)
@given(b=st.integers(3, 30), a=st.integers(2, 20), size=st.sampled_from([1, 7, 200]))
def test_a_closed_population_is_seen_however_each_equation_is_spelt(force, respell, b, a, size):
    values = {"b": 0.173 * b, "a": 0.11 * a / size}
    plain, respelt = (es.equilibria(closed(force, f, values), size) for f in (sp.sympify, respell))
    assert [e.stable for e in respelt] == [e.stable for e in plain]
    assert [e["I"] for e in respelt] == approx([e["I"] for e in plain], rel=1e-7, abs=0)


def test_the_advice_to_fix_a_respelt_total_works():
    model = closed(SATURATING[0], sp.simplify)
    with pytest.raises(ValueError, match=r"pass total=\.\.\., the value of S \+ I \+ R"):
        es.equilibria(model)
    # 0.9*S = (1 + I/2)/5 and R = 2*I
    assert es.equilibria(model, total=1)[-1].state == approx({"S": 0.25, "I": 0.25, "R": 0.5})
    assert [p.value for p in es.bifurcations(model, "b", (0.1, 1), 1).points] == approx([0.2])


def test_the_two_ends_of_a_flow_may_be_spelt_differently():
    model = es.Model({"S": "I/10 - S*I/(2 + 2*I)", "I": "0.5*S*I/(1 + I) - I/10"})
    assert es.equilibria(model, total=1)[-1]["I"] == approx(2 / 3)


@pytest.mark.parametrize(
    "leak",
    [
        "1e-9*I",
        "1e-9*I**2",
        "1e-20*I*R",
        "I*Max(I - 1e7, 0)",
        "Max(0, 1 - Abs(I - 500))",
        "I*exp(-(I - 500)**2)",
    ],
)
def test_no_spelling_hides_a_leak(leak):
    with pytest.raises(ValueError, match="conserve no total"):
        es.equilibria(closed(SATURATING[0], sp.together, leak=leak), total=1)

import math
from fractions import Fraction

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, strategies as st

import episupport as es
from episupport._model.system import system

FLOWS = [(None, "S", "mu"), ("S", "I", "f*S"), ("I", "S", "gamma*I"), ("I", None, "mu*I")]
SIS = es.Model.from_flows(
    FLOWS,
    {"beta": 0.3, "gamma": 1 / 7, "mu": Fraction(1, 4380)},
    definitions={"f": "beta*I/N", "N": "S + I"},
    infected="I",
)
ODD = es.Model(
    {
        "A": "Piecewise((A**2*B, B > 1), (exp(-A)*k, True)) + Min(A, 2*B)",
        "B": "Abs(A - 2)**k*tanh(B) - B**A/sqrt(A + B)",
    },
    {"k": 1.5},
)


def test_flows_give_the_equations_that_balance_them():
    S, I, beta, gamma, mu = (SIS.symbols[n] for n in ("S", "I", "beta", "gamma", "mu"))
    new = beta * S * I / (S + I)
    assert list(SIS.rhs) == [mu - new + gamma * I, new - gamma * I - mu * I]
    assert es.Model.from_flows([("S", "I", 1)], compartments=["I", "S"]).rhs[0] == 1


def test_values_are_the_fractions_that_were_meant():
    assert list(SIS.values.values()) == [
        sp.Rational(3, 10),
        sp.Rational(1, 7),
        sp.Rational(1, 4380),
    ]


def test_a_copy_has_its_own_values_and_shares_compiled_code():
    other = SIS.with_parameters(beta=2)
    assert (other.parameters["beta"], SIS.parameters["beta"]) == (2, 0.3)
    assert other.function(0, [1, 1])[1] - SIS.function(0, [1, 1])[1] == pytest.approx(0.85)
    first, second = (system(model, "test").equations.compile(SIS.rhs) for model in (SIS, other))
    assert first is second
    with pytest.raises(TypeError):
        SIS.parameters["beta"] = 1


def test_the_jacobian_matches_sympys():
    state = [SIS.symbols[name] for name in SIS.compartments]
    assert sp.simplify(SIS.jacobian() - SIS.rhs.jacobian(state)).is_zero_matrix


@given(st.sampled_from([0.3, 1.1, 2.5]), st.floats(0.6, 0.9) | st.floats(1.3, 3))
def test_the_jacobian_matches_finite_differences(a, b):
    steps = [ODD.function(0, [a, b] + h) - ODD.function(0, [a, b] - h) for h in 1e-6 * np.eye(2)]
    expected = pytest.approx(np.transpose(steps) / 2e-6, rel=1e-5, abs=1e-7)
    assert np.array(ODD.jacobian({"A": a, "B": b}), dtype=float) == expected
    assert system(ODD, "test").jacobian(0, [a, b]) == expected


def test_the_characteristic_polynomial_has_the_eigenvalues_as_roots():
    at = {"S": 0.4, "I": 0.25}
    expected = np.poly(np.array(SIS.jacobian(at), dtype=float))
    numeric = SIS.characteristic_polynomial(at).all_coeffs()
    symbolic = SIS.characteristic_polynomial(at, symbolic=True).all_coeffs()
    assert [float(c) for c in numeric] == pytest.approx(expected)
    assert [float(c.subs(SIS.values)) for c in symbolic] == pytest.approx(expected)


def test_a_long_characteristic_polynomial_stays_symbolic():
    names = "ABCDE"
    model = es.Model(
        {a: f"k*{a}*{b}/(A + B + C + D + E) - {a}**2" for a, b in zip(names, "BCDEA", strict=True)},
        {"k": 3},
    )
    at = dict(zip(names, range(1, 6), strict=True))
    point = {model.symbols[n]: v for n, v in at.items()} | model.values
    found = [c.xreplace(point) for c in model.characteristic_polynomial().all_coeffs()]
    assert found == model.jacobian(at).charpoly().all_coeffs()


def test_an_equilibrium_can_stand_for_its_state():
    logistic = es.Model({"N": "2*N*(1 - N/10)"})
    full = es.equilibria(logistic)[-1]
    assert [
        float(c) for c in logistic.characteristic_polynomial(full).all_coeffs()
    ] == pytest.approx([1, 2])
    assert es.simulate(logistic, full, [0, 1]).final == pytest.approx({"N": 10})


def test_an_undefined_jacobian_is_refused():
    with pytest.raises(ValueError, match="no Jacobian at this state"):
        SIS.jacobian({})


def test_diffusion_is_a_matrix_with_one_row_for_each_equation():
    model = es.Model(
        {"S": "x", "I": 0, "R": 0}, {"d": 2}, diffusion={"I": "2*d", "S": {"S": 0.5, "I": "d"}}
    )
    assert model.diffusion.subs(model.values) == sp.Matrix([[1, 4, 0], [0, 8, 0], [0, 0, 0]]) / 2
    with pytest.raises(ValueError, match="position x"):
        es.simulate(model, {}, [0, 1])


def test_a_model_is_typeset_as_it_was_written():
    latex = SIS._repr_latex_()
    assert r"S' &= \mu + \gamma I - f S" in latex
    assert r"f &= \frac{\beta I}{N}" in latex
    assert r"\beta = 0.3" in latex


def test_the_diagram_labels_every_box_and_arrow():
    labels = {text.get_text() for text in SIS.diagram().texts}
    assert labels >= {"$S$", "$I$", r"$\mu$", "$f S$", r"$\gamma I$", r"$\mu I$"}
    with pytest.raises(ValueError, match="for I"):
        SIS.diagram({"S": (0, 0)})
    with pytest.raises(ValueError, match="from_flows"):
        ODD.diagram()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: es.Model({}), "compartments"),
        (lambda: es.Model(["S"]), "must be a dict"),
        (lambda: es.Model({"S": 0}, {"S": 1}), "'S' is used twice"),
        (lambda: es.Model({"S": 0, sp.Symbol("S"): 1}), "'S' is given twice"),
        (lambda: es.Model({"t": 0}), "reserved"),
        (lambda: es.Model({"S'": 0}), "cannot name"),
        (lambda: es.Model({"S": "k"}, {"k": math.nan}), "k is NaN"),
        (lambda: es.Model({"S": "k"}, {"k": "1/7"}), "one real number"),
        (lambda: es.Model({"S": 0}, definitions={"a": "b", "b": "a"}), "circular: . uses . uses"),
        (lambda: es.Model({"S": 0}, definitions={"N": "Ss"}), "definition of N"),
        (lambda: es.Model({"I": 0}, infected=["i"]), "Did you mean 'I'"),
        (lambda: es.Model({"I": 0}, infected=["I", "I"]), "twice"),
        (lambda: es.Model({"I": 0}, new_infections={"I": 1}), "infected compartment"),
        (lambda: es.Model({"I": 0}, diffusion={"J": 1}), "diffusion 'J'"),
        (lambda: es.Model({"I": 0}, diffusion={"I": "I"}), "parameters alone"),
        (lambda: es.Model({"I": "x"}), "'x' is not declared"),
        (lambda: es.Model.from_flows([("S", "I")]), "source, target, rate"),
        (lambda: es.Model.from_flows([("S", "S", 1)]), "different ends"),
        (lambda: es.Model.from_flows([("S", "I", "b")]), "flow from S to I"),
        (lambda: es.Model.from_flows([("S", "I", 1)], compartments=["S"]), "flows 'I'"),
        (lambda: SIS.with_parameters(gama=1), "Did you mean 'gamma'"),
    ],
)
def test_a_bad_declaration_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()

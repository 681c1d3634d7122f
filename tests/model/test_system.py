"""The one evaluator, Jacobian and reader of states."""

import pickle

import numpy as np
import pytest
from hypothesis import given, strategies as st

import episupport as es
from episupport._model.system import system

CORNERS = {
    "Max(I, 0)": 1,
    "Abs(I)": 1,
    "Min(I, 2*I)": 1,
    "Max(-I, 0)": 0,
    "I*(I > 0)": 1,
    "Piecewise((3*I, I <= 0), (2*I, True))": 2,
    "Piecewise((2*I, I**2 > 0), (0, True))": 2,
    "I**1.5": 0,
}


@pytest.mark.parametrize(("shape", "slope"), CORNERS.items())
def test_both_jacobians_take_a_corner_from_above(shape, slope):
    model = es.Model({"S": f"0.1*(1 - S) - b*S*{shape}", "I": f"b*S*{shape} - 0.3*I"}, {"b": 0.5})
    expected = pytest.approx(np.array([[-0.1, -0.5 * slope], [0, 0.5 * slope - 0.3]]))
    assert system(model, "test").jacobian(0, [1, 0]) == expected
    assert np.array(model.jacobian({"S": 1}), dtype=float) == expected
    assert np.array(model.jacobian({"S": 1}, symbolic=True).subs(model.values), float) == expected


@pytest.mark.parametrize("rate", ["sqrt(I)", "(I > 0)"])
def test_a_root_or_a_jump_has_no_finite_slope(rate):
    model = es.Model({"I": f"{rate} - I"})
    assert system(model, "test").jacobian(0, [0]).tolist() == [[np.inf]]
    with pytest.raises(ValueError, match="no Jacobian"):
        model.jacobian({"I": 0})


def test_zero_over_zero_is_zero_unless_strict():
    model = es.Model({"S": "1 - S*I/(S + I)", "I": "S*I/(S + I)"})
    both = [[0, 2], [0, 2]]
    assert system(model, "test").rates(0, both).tolist() == [[1, 0], [0, 1]]
    assert np.isnan(system(model, "test").rates(0, both, strict=True)[:, 0]).all()
    slopes = system(model, "test").jacobian(0, both)
    assert np.isnan(slopes[0]).all()
    assert slopes[1] == pytest.approx(np.array([[-1, -1], [1, 1]]) / 4)


def test_tallies_are_found_along_a_chain():
    model = es.Model({"I": "-I", "dead": "I", "years": "dead", "buried": "I - buried"})
    assert system(model, "test").tallies.tolist() == [False, True, True, False]


SIR = es.Model(
    {"S": "-b*S*I/N", "I": "b*S*I/N - I", "R": "I"},
    {"b": 2, "size": 100},
    definitions={"N": "S + I + R", "half": "size/2"},
)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"S": "size - I", "I": 10}, [90, 10, 0]),
        ({"S": "size - I - R", "I": "R/10", "R": "half"}, [45, 5, 50]),
        ({"S": "size - R"}, [100, 0, 0]),
    ],
)
def test_a_state_takes_formulas(given, expected):
    engine = system(SIR, "test")
    state = pickle.loads(pickle.dumps(engine.state(given)))
    assert state.values(engine.p).tolist() == expected
    assert [e.subs(SIR.values) for e in state.expressions] == expected


@pytest.mark.parametrize(
    ("given", "message", "remedy"),
    [
        ({"S": "N - I", "I": 1}, "circular: N is a definition", {"S": "size - I", "I": 1}),
        ({"S": "I", "I": "S"}, "circular.*as a number", {"S": "I", "I": 1}),
        ({"S": "1/I"}, "formula for S.*no finite value", {"S": "1/I", "I": 1}),
    ],
)
def test_a_state_that_cannot_be_worked_out_is_refused(given, message, remedy):
    with pytest.raises(ValueError, match=message):
        es.simulate(SIR, given, [0, 1])
    assert es.simulate(SIR, remedy, [0, 1])["I"][0] == 1


def test_a_derived_system_keeps_the_values():
    engine = system(SIR.with_parameters(b=3), "test")
    counting = engine.changed(equations={**engine.equations.declared.equations, "C": "b*I"})
    assert counting.rates(0, [1, 2, 0, 0])[-1] == 6


@given(st.lists(st.floats(0.01, 5), min_size=6, max_size=6), st.booleans())
def test_the_quick_rates_of_many_members_are_the_plain_rates(numbers, varied):
    rates = {
        "S": "a - b*S*I/(S + I) - (a + b)*S + R/a + S*exp(-I) - S",
        "I": "b*S*I/(S + I) - 2*I - a*b*I + cos(t)*R",
        "R": "(a > 1)*I + 3*S",
    }
    engine = system(es.Model(rates, {"a": numbers[0], "b": numbers[1]}), "test")
    engine = engine.at([numbers[0], np.array(numbers[:4])]) if varied else engine
    y = np.array([numbers[:4], numbers[1:5], numbers[2:]])
    quick = engine.bound(engine.equations.rhs)(0.7, y)
    assert quick == pytest.approx(engine.rates(0.7, y), rel=1e-12, abs=1e-12)

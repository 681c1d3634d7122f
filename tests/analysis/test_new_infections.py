"""R0 belongs to the model, and not to the way in which it is written."""

import re
import warnings

import pytest
import sympy as sp
from hypothesis import given, strategies as st

import episupport as es

pytestmark = pytest.mark.filterwarnings("error")

VALUES = {"b": 0.3, "c": 0.1, "g": 0.1, "h": 0.04, "e": 0.5, "s": 0.2, "m": 0.02}
AT = {"S": 1, "M": 0.5}
#: Flows, and R0 at S = 1 and M = 1/2, worked out by hand.
MODELS = {
    "masks subtract": ([("S", "I", "(b - c*M)*S*I"), ("I", None, "g*I")], "(b - c/2)/g"),
    "masks mix": ([("S", "I", "(b*(1 - M) + c*M)*S*I"), ("I", None, "g*I")], "(b + c)/(2*g)"),
    "slower death": ([("S", "I", "b*S*I"), ("I", None, "g*(1 - e*M)*I")], "b/(g*(1 - e/2))"),
    "slower recovery": ([("S", "I", "b*S*I"), ("I", "R", "(g - h*M)*I")], "b/(g - h/2)"),
    "slower return": ([("S", "I", "b*S*I"), ("I", "S", "g*(1 - M/2)*I")], "b/(g*3/4)"),
    "care": ([("S", "I", "b*S*I"), ("I", "R", "(g + h*M)*I")], "b/(g + h/2)"),
    "rate in units of g": ([("S", "I", "b*g*S*I"), ("I", None, "g*(1 - e*M)*I")], "b/(1 - e/2)"),
    "two kinds at risk": (
        [("S", "I", "b*S*I"), ("M", "I", "c*M*I"), ("I", None, "g*(1 - e*M)*I")],
        "(b + c/2)/(g*(1 - e/2))",
    ),
    "progress by contact": (
        [
            ("S", "E", "b*S*I"),
            ("E", "I", "e*s*M*E"),
            ("E", "R", "(1 - e)*s*M*E"),
            ("I", "R", "g*I"),
        ],
        "e*b/g",
    ),
    "slower progress": (
        [("S", "E", "b*S*I"), ("E", "I", "(s - h*M)*E"), ("E", None, "m*E"), ("I", "R", "g*I")],
        "b*(s - h/2)/((s - h/2 + m)*g)",
    ),
    "a flow twice": ([("S", "I", "b*S*I"), ("I", None, "g*I"), ("I", None, "g*I")], "b/(2*g)"),
    "crowding": ([("S", "I", "b*S*I"), ("I", None, "(g + h*(S + I))*I")], "b/(g + h)"),
    "tracing": (
        [("S", "I", "(1 - M)*b*S*(I + e*E)"), ("S", "E", "M*b*S*(I + e*E)")]
        + [("I", "R", "g*I"), ("E", "R", "s*E")],
        "b*(1/g + e/s)/2",
    ),
    "shedding": (
        [("S", "I", "b*S*E"), (None, "E", "s*(1 + M)*I"), ("E", None, "m*E"), ("I", "R", "g*I")],
        "b*s*3/(2*m*g)",
    ),
    "saturation": ([("S", "I", "b*S*(1 - 1/(1 + c*I))"), ("I", "R", "g*I")], "b*c/g"),
}


def from_flows(flows, order="SEIRM", **options):
    names = [n for n in order if n in "SM" or any(n in flow[:2] for flow in flows)]
    infected = [name for name in names if name in "EI"]
    return es.Model.from_flows(flows, VALUES, compartments=names, infected=infected, **options)


def as_equations(model, spell=lambda rate: rate, **options):
    rates = {name: spell(rate) for name, rate in zip(model.compartments, model.rhs, strict=True)}
    return es.Model(rates, VALUES, infected=model.infected, **options)


@pytest.mark.parametrize("name", MODELS)
def test_flows_and_every_spelling_of_their_equations_agree_with_the_hand(name):
    flows, formula = MODELS[name]
    model = from_flows(flows)
    exact = model.expression(formula)
    assert sp.cancel(es.next_generation(model, AT).r0 - exact) == 0
    spellings = [lambda e: e, sp.expand, lambda e: sp.collect(sp.expand(e), model.symbols["I"])]
    for spell in spellings:
        assert es.r0(as_equations(model, spell), AT) == pytest.approx(
            float(exact.subs(model.values))
        )


@given(
    st.sampled_from(list(MODELS)),
    st.permutations("SEIRM"),
    st.sampled_from([1, 1000, 47_000_000]),
    st.sampled_from([1, 365]),
    st.booleans(),
)
def test_r0_outlasts_reordering_and_other_units(name, order, people, days, plain):
    flows, formula = MODELS[name]
    counted = [
        (a, b, f"{days * people}*(" + re.sub(r"\b([SEIRM])\b", rf"(\1/{people})", rate) + ")")
        for a, b, rate in flows
    ]
    model = from_flows(counted, order)
    found = es.r0(as_equations(model) if plain else model, {k: v * people for k, v in AT.items()})
    assert found == pytest.approx(float(model.expression(formula).subs(model.values)))


def test_one_product_that_holds_infection_and_recovery_is_split():
    model = es.Model({"S": "-b*S*I", "I": "I*(b*S - g) - m*I"}, VALUES, infected=["I"])
    assert es.r0(model, {"S": 1}) == pytest.approx(0.3 / 0.12)


@pytest.mark.parametrize(("death", "value"), [("(g - h*M)*I", 3.75), ("(g + h*S)*I", 0.3 / 0.14)])
def test_what_the_equations_leave_open_is_asked_for(death, value):
    model = from_flows([("S", "I", "b*S*I"), ("I", None, death)])
    with pytest.raises(ValueError, match="do not show whether.*new_infections.*from_flows"):
        es.r0(as_equations(model), AT)
    assert es.r0(as_equations(model, new_infections={"I": "b*S*I"}), AT) == pytest.approx(value)
    assert es.r0(model, AT) == pytest.approx(value)


@pytest.mark.parametrize("healthy", ["S", "(1 - I)"])
def test_named_infections_that_miss_a_route_get_a_warning(healthy):
    equations = {"S": "1 - S", "I": f"{healthy}*(0.05*I + 0.03*W) - I/10", "W": "I - W"}

    def number(new):
        return es.r0(es.Model(equations, infected=["I", "W"], new_infections={"I": new}))

    with pytest.warns(UserWarning, match="infections of I by W.*add them"):
        assert number(f"0.05*{healthy}*I") == pytest.approx(0.05 / 0.07)
    assert number(f"{healthy}*(0.05*I + 0.03*W)") == pytest.approx(0.8)


OPEN = es.Model(
    {"S": "A - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I"},
    {"A": 10, "beta": 0.002, "gamma": 0.49, "mu": 0.01},
    infected=["I"],
)
CLOSED = es.Model.from_flows(
    [("S", "I", "b*S*I"), ("I", "S", "g*I"), ("S", "V", "c*S"), ("V", "S", "h*V")],
    VALUES,
    infected=["I"],
)


@pytest.mark.parametrize(
    ("model", "total", "formula"),
    [(OPEN, None, "A*beta/(mu*(gamma + mu))"), (CLOSED, 7, "7*b*h/(g*(c + h))")],
)
def test_an_equilibrium_moves_and_its_numbers_warn_that_they_do_not(model, total, formula):
    healthy, exact = es.equilibria(model, total)[0], model.expression(formula)
    moving = es.next_generation(model, healthy)
    assert sp.cancel(moving.r0 - exact) == 0
    for name, found in moving.elasticities.items():
        p = model.symbols[name]
        assert found == pytest.approx(
            float((p * exact.diff(p) / exact).subs(model.values)), abs=1e-8
        )
    with pytest.warns(UserWarning, match="pass the Equilibrium itself"):
        assert es.next_generation(model, healthy.state).elasticities != moving.elasticities


def test_numbers_that_nothing_would_move_get_no_warning():
    model = from_flows(MODELS["care"][0])
    with warnings.catch_warnings(action="error"):
        assert es.next_generation(model, AT).elasticities["b"] == 1
        assert es.next_generation(OPEN, {"S": 500}).elasticities["A"] == 0


def test_the_advice_for_an_infected_state_keeps_the_populations():
    flows = [("S", "I", "0.3*S*W/(S + I)"), ("I", "S", "0.1*I")]
    flows += [("U", "W", "0.2*U*I/(S + I)"), ("W", "U", "0.1*W")]
    malaria = es.Model.from_flows(flows, infected=["I", "W"])
    with pytest.raises(ValueError, match="add the infected .* to the susceptibles"):
        es.r0(malaria, {"S": 60, "I": 40, "U": 150, "W": 50})
    assert es.r0(malaria, {"S": 60 + 40, "U": 150 + 50}) == pytest.approx(
        (3 * 2 * 200 / 100) ** 0.5
    )
    with pytest.raises(ValueError, match="leave at out"):
        es.r0(OPEN, es.equilibria(OPEN)[-1])
    assert es.r0(OPEN) == pytest.approx(4)


def test_a_removal_eased_by_the_susceptibles_is_no_infection():
    """With numbers for rates, only the amounts show that S does not pay for the second S*I."""
    rates = {"S": ".1 - .3*S*I - .1*S", "I": ".3*S*I - .1*I - .1*I*(1 - S/2)"}
    assert es.r0(es.Model(rates, infected=["I"])) == pytest.approx(0.3 / 0.15)


def test_a_model_of_flows_is_not_told_to_use_flows():
    flows = [("S", "I", ".3*S*I"), ("I", None, ".2*I"), (None, "I", ".05*I*S/(S + I)")]
    with pytest.raises(ValueError, match="do not show whether.*new_infections") as refusal:
        es.r0(es.Model.from_flows(flows, infected=["I"]), {"S": 1})
    assert "from_flows" not in str(refusal.value)


def test_infection_during_travel_is_new():
    equations = {}
    for i, j in "12", "21":
        on_the_way = f"e*a*S{j}*I{j}"
        equations[f"S{i}"] = f"a*(S{j} - S{i}) - b*S{i}*I{i} - {on_the_way}"
        equations[f"I{i}"] = f"a*(I{j} - I{i}) + b*S{i}*I{i} + {on_the_way} - g*I{i}"
    model = es.Model(equations, {"b": 0.3, "g": 0.1, "a": 0.1, "e": 0.4}, infected=["I1", "I2"])
    assert es.r0(model, {"S1": 1, "S2": 1}) == pytest.approx((0.3 + 0.4 * 0.1) / 0.1)


@pytest.mark.parametrize("stiflers", [0.2, 0.5])
def test_a_removal_that_shares_a_parameter_with_the_infection_is_a_removal(stiflers):
    rates = {"X": "-b*X*Y", "Y": "b*X*Y - b*Y*(Y + Z) - g*Y", "Z": "b*Y*(Y + Z) + g*Y"}
    rumour = es.Model(rates, {"b": 0.3, "g": 0.1}, infected=["Y"])
    expected = 0.3 * (1 - stiflers) / (0.1 + 0.3 * stiflers)
    assert es.r0(rumour, {"X": 1 - stiflers, "Z": stiflers}) == pytest.approx(expected)


def test_a_recovery_that_grows_with_the_susceptibles_is_not_taken_for_less_infection():
    rates = {"S": "g*I*(1 + e*S) - b*S*I", "I": "b*S*I - g*I*(1 + e*S)"}
    values = {"b": 0.3, "g": 0.1, "e": 0.4}
    with pytest.raises(ValueError, match="new_infections"):
        es.r0(es.Model(rates, values, infected=["I"]), {"S": 1})
    named = es.Model(rates, values, infected=["I"], new_infections={"I": "b*S*I"})
    assert es.r0(named, {"S": 1}) == pytest.approx(0.3 / 0.14)

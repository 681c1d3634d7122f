import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, strategies as st

import episupport as es

CLOSED = es.Model(
    {"S": "-f*S", "I": "f*S - gamma*I", "R": "gamma*I"},
    {"beta": 0.3, "gamma": 0.1},
    definitions={"f": "beta*I/N", "N": "S + I + R"},
    infected=["I"],
)
SEIJR = es.Model(
    {
        "S": "Pi - new - mu*S",
        "E": "new - (mu + kappa)*E",
        "I": "kappa*E - (mu + delta + alpha + g1)*I",
        "J": "alpha*I - (mu + delta + g2)*J",
        "R": "g1*I + g2*J - mu*R",
    },
    {"Pi": 3.3e-5, "beta": 0.75, "mu": 3.4e-5, "l": 0.38, "kappa": 0.33, "q": 0.1, "alpha": 0.33}
    | {"g1": 0.125, "g2": 0.2, "delta": 0.006},
    definitions={"new": "beta*(I + q*E + l*J)*S/(S + E + I + J + R)"},
    infected=["E", "I", "J"],
)
VACCINE = es.Model(
    {
        "S": "A - beta*S*I - (nu + mu)*S + w*V",
        "V": "nu*S - (1 - e)*beta*V*I - (w + mu)*V",
        "I": "beta*(S + (1 - e)*V)*I - (gamma + mu)*I",
    },
    {"A": 4e4, "beta": 1e-9, "nu": 0.01, "mu": 4e-5, "w": 0.002, "e": 0.8, "gamma": 0.1},
    infected=["I"],
)


def one_group(infected_rate, healthy_rate="A - mu*S", **options):
    """S and I alone; only the disease-free part of the equation for S matters to R0."""
    values = {"A": 2, "mu": 0.1, "b": 0.05, "g": 0.4, "k": 0.01, "p": 2, "K": 30}
    return es.Model({"S": healthy_rate, "I": infected_rate}, values, infected=["I"], **options)


def groups(contact, parameters=None, growth=1):
    n, equations = len(contact), {}
    for g in range(n):
        force = " + ".join(f"{contact[g][h]}*I{h}/(S{h} + I{h})" for h in range(n))
        equations[f"S{g}"] = f"{growth * g + 1} - ({force})*S{g} - 0.01*S{g}"
        equations[f"I{g}"] = f"({force})*S{g} - 0.25*I{g}"
    return es.Model(equations, parameters, infected=[f"I{g}" for g in range(n)])


def assert_formula(model, found, text):
    assert sp.cancel(sp.together(found - model.expression(text))) == 0


def test_a_closed_population_needs_its_disease_free_state():
    assert es.r0(CLOSED, at={"S": 1000}) == pytest.approx(3)
    assert es.r0(CLOSED, at={"S": 600, "R": 400}) == pytest.approx(1.8)
    with pytest.raises(ValueError, match="disease-free state.*at="):
        es.r0(CLOSED)


def test_names_and_flows_change_nothing():
    flows = [("S", "I", "beta*S*I/(S + I + R)"), ("I", "R", "gamma*I")]
    other = es.Model.from_flows(flows, CLOSED.parameters, infected=["I"])
    a, b = (es.next_generation(m, at={"S": 600, "R": 400}) for m in (CLOSED, other))
    assert (a.F, a.V, a.r0, a.value) == (b.F, b.V, b.r0, b.value)
    assert_formula(CLOSED, a.r0, "3*beta/(5*gamma)")


def test_sars_has_its_published_matrices_and_number():
    result = es.next_generation(SEIJR)
    a1, a2, a3 = "(mu + kappa)", "(mu + delta + alpha + g1)", "(mu + delta + g2)"
    f = [["beta*q", "beta", "beta*l"], [0, 0, 0], [0, 0, 0]]
    v = [[a1, 0, 0], ["-kappa", a2, 0], [0, "-alpha", a3]]
    for found, expected in ((result.F, f), (result.V, v)):
        assert found.tolist() == [[SEIJR.expression(e) for e in row] for row in expected]
    assert (result.K * result.V - result.F).applyfunc(sp.cancel).is_zero_matrix
    formula = f"beta*(q/{a1} + kappa/({a1}*{a2}) + l*alpha*kappa/({a1}*{a2}*{a3}))"
    assert_formula(SEIJR, result.r0, formula)
    assert sp.count_ops(result.r0) <= sp.count_ops(SEIJR.expression(formula))
    assert result.value == pytest.approx(2.843876, abs=5e-7)


@pytest.mark.parametrize("nu", [0.01, 0])
def test_the_disease_free_state_moves_with_the_parameters(nu):
    model = VACCINE.with_parameters(nu=nu)
    result = es.next_generation(model)
    formula = "beta*A*(w + mu + (1 - e)*nu)/(mu*(w + mu + nu)*(gamma + mu))"
    assert_formula(model, result.r0, formula)
    exact = model.expression(formula)
    for name, found in result.elasticities.items():
        p = model.symbols[name]
        assert found == pytest.approx(
            float((p * exact.diff(p) / exact).subs(model.values)), abs=1e-8
        )


def test_formulas_in_at_move_and_numbers_do_not():
    model = one_group("b*S*I - g*I")
    moving, fixed = (es.next_generation(model, at={"S": s}) for s in ("A/mu", 20))
    assert moving.value == fixed.value == pytest.approx(2.5)
    with pytest.warns(UserWarning, match="moves with A, mu"):
        assert (moving.elasticities["mu"], fixed.elasticities["mu"]) == (-1, 0)
    assert_formula(model, moving.r0, "b*A/(mu*g)")
    assert_formula(model, fixed.r0, "20*b/g")


@pytest.mark.parametrize(
    ("rate", "formula"),
    [
        ("b*S*I - k*b*S*I - g*I", "(1 - k)*b*A/(mu*g)"),
        ("S*(1 - exp(-b*I)) - g*I", "b*A/(mu*g)"),
        ("S*log(1 + b*I) - g*I", "b*A/(mu*g)"),
        ("S*(1 - (1 - b)**I) - g*I", "-log(1 - b)*A/(mu*g)"),
        ("b*S*I/(1 + k*S + I) - g*I", "b*A/((mu + k*A)*g)"),
        ("b*S*I - g*I - k*I/(1 + I)", "b*A/(mu*(g + k))"),
        ("b*S*I - g*I - Min(k*I, K)", "b*A/(mu*(g + k))"),
        ("b*S*Max(I, 0) - g*Abs(I)", "b*A/(mu*g)"),
        ("Piecewise((b*S*I, I < K), (k*S*I, True)) - g*I", "b*A/(mu*g)"),
        ("b*S*I - (g + k*(S + I))*I", "b*A/(mu*g + k*A)"),
        ("b*S*I + k*I - g*I", "b*A/(mu*(g - k))"),
        ("b*S*I**2 - g*I", "0"),
        ("b*S*I**p - g*I", "0"),
    ],
)
def test_kinds_of_incidence_and_removal(rate, formula):
    model = one_group(rate)
    assert_formula(model, es.next_generation(model).r0, formula)
    assert es.r0(model) == pytest.approx(float(model.expression(formula).subs(model.values)))


def test_a_parameter_at_zero_hides_no_term():
    result = es.next_generation(CLOSED.with_parameters(beta=0), at={"S": 1})
    assert result.value == 0
    assert_formula(CLOSED, result.r0, "beta/gamma")
    with pytest.raises(ValueError, match="R0 is 0"):
        _ = result.elasticities


def test_formulas_read_as_they_would_be_written():
    vaccinated = one_group("b*S*I - g*I", "A*(1 - k) - mu*S")
    assert str(es.next_generation(vaccinated).r0) == "A*b*(1 - k)/(g*mu)"


def test_a_computed_state_serves_as_at():
    result = es.next_generation(VACCINE, at=es.equilibria(VACCINE)[0].state)
    assert float(result.r0.subs(VACCINE.values)) == pytest.approx(es.r0(VACCINE))
    assert pickle.loads(pickle.dumps(result)).r0 == result.r0
    assert es.r0(CLOSED, at={"S": 0, "R": 1}) == 0


def test_a_transfer_is_no_infection():
    model = es.Model(
        {
            "S": "-b*S*(I + H/2)",
            "I": "b*S*(I + H/2) - g*I - a*B*I",
            "H": "g*p*I + a*B*I - H",
            "B": "1 - B - a*B*I",
            "R": "g*(1 - p)*I + H",
        },
        {"b": 2, "g": 0.5, "p": 0.3, "a": 0.2},
        infected=["I", "H"],
    )
    result = es.next_generation(model, at={"S": 1, "B": 1})
    assert_formula(model, result.r0, "b*(1 + (g*p + a)/2)/(g + a)")


def test_logistic_hosts():
    model = one_group("b*S*I/(S + I) - g*I", "A*S*(1 - S/K) - mu*S")
    assert_formula(model, es.next_generation(model).r0, "b/g")
    with pytest.raises(ValueError, match="2 disease-free equilibria.*S=28.5"):
        es.r0(one_group("b*S*I - g*I", "A*S*(1 - S/K) - mu*S"))


def test_a_disease_free_state_without_a_formula_still_has_elasticities():
    result = es.next_generation(one_group("b*S*I - g*I", "A*exp(-S) - mu*S"))
    s = result.state["S"]
    assert 2 * np.exp(-s) == pytest.approx(0.1 * s)
    assert result.elasticities["A"] == pytest.approx(1 / (1 + s), abs=1e-8)
    with pytest.raises(ValueError, match="No formula.*value of S"):
        _ = result.r0


def test_a_disease_free_state_that_solves_a_quadratic():
    model = one_group("b*S*I - g*I", "A - mu*S - k*S**2")
    assert_formula(model, es.next_generation(model).r0, "b*(sqrt(mu**2 + 4*A*k) - mu)/(2*k*g)")


def test_eliminated_susceptibles_need_named_infections():
    equations = {"I": "b*(1 - I - R)*I - g*I", "R": "g*I - R"}
    with pytest.raises(ValueError, match="new_infections"):
        es.r0(es.Model(equations, {"b": 3, "g": 2}, infected=["I"]), at={})
    named = {"I": "b*(1 - I - R)*I"}
    model = es.Model(equations, {"b": 3, "g": 2}, infected=["I"], new_infections=named)
    assert es.r0(model) == es.r0(model, at={}) == pytest.approx(1.5)
    assert_formula(model, es.next_generation(model).r0, "b/g")


def test_susceptibles_eliminated_for_one_species_only():
    equations = {"I": "2*(1 - I)*W - I", "V": "1 - V*I - V", "W": "V*I - W"}
    with pytest.raises(ValueError, match="eliminated"):
        es.r0(es.Model(equations, infected=["I", "W"]))


@pytest.mark.parametrize("b", [0.15, 3])
@pytest.mark.parametrize(
    ("incidence", "share"),
    [
        ("b*(1 - I - V)*I", 0.5),
        ("b*(1 - I - V)*I + 1.5*b*V*I", 1.25),
        ("b*(N - I - V)*I/N + b*V*I/(4*N)", 0.8125),
        ("b*(1 - (I + V)/N)*I", 0.75),
    ],
)
def test_eliminated_susceptibles_are_never_taken_for_a_slower_recovery(incidence, share, b):
    equations = {"I": f"{incidence} - g*I", "V": "1 - 2*V", "N": "2 - N"}
    options = {"parameters": {"b": b, "g": 2}, "infected": ["I"]}
    for at in (None, {"V": 0.5, "N": 2}):
        with pytest.raises(ValueError, match="eliminated.*new_infections"):
            es.r0(es.Model(equations, **options), at)
    named = es.Model(equations, **options, new_infections={"I": incidence})
    assert es.r0(named) == pytest.approx(share * b / 2)


@pytest.mark.parametrize(
    ("rate", "formula"),
    [
        ("b*(1 - e*M)*S*I - g*I", "b*(1 - e/2)*2/g"),
        ("b*S*I - b*e*M*S*I - g*I", "b*(1 - e/2)*2/g"),
        ("b*(1 - M)*S*I/(S + I) - g*I", "b/(2*g)"),
        ("3*(1 - M)*S*I - g*I", "3/g"),
        ("b*(S - I - M)*I - g*I", "3*b/(2*g)"),
        ("b*(S - I - M + e*M)*I - g*I", "b*(3 + e)/(2*g)"),
        ("b*S*I - e*M*I - g*I", "2*b/(g + e/2)"),
        ("3*S*I - 3*M*I - g*I", "6/(g + 3/2)"),
    ],
)
def test_what_lessens_an_infection_is_no_removal(rate, formula):
    equations = {"S": "2 - S", "M": "1 - 2*M", "I": rate}
    model = es.Model(equations, {"b": 3, "e": 0.6, "g": 2}, infected=["I"])
    result = es.next_generation(model)
    assert_formula(model, result.r0, formula)
    assert result.value == pytest.approx(float(model.expression(formula).subs(model.values)))


def test_logistic_births_to_the_infected_are_no_eliminated_susceptibles():
    room = "A*(1 - (S + I)/K)"
    model = one_group(f"b*S*I + k*{room}*I - g*I", f"{room}*S - mu*S")
    assert es.r0(model, at={"S": 28.5}) == pytest.approx(0.05 * 28.5 / (0.4 - 0.01 * 0.1))


def test_a_reservoir_may_grow_logistically():
    equations = {"S": "1 - 3*S*B - S", "I": "3*S*B - 2*I", "B": "I + r*B*(1 - B/10) - B"}
    model = es.Model(equations, {"r": 0.25}, infected=["I", "B"])
    assert es.r0(model) == pytest.approx(3 / (2 * (1 - 0.25)))


def test_cases_that_are_traced_at_once_are_new_in_quarantine():
    flows = [(None, "S", "1 - S"), (None, "M", "1 - 4*M"), ("I", None, "g*I"), ("Q", None, "Q")]
    flows += [("S", "I", "(1 - M)*b*S*(I + Q/2)"), ("S", "Q", "M*b*S*(I + Q/2)")]
    model = es.Model.from_flows(flows, {"b": 3, "g": 2}, infected=["I", "Q"])
    assert_formula(model, es.next_generation(model).r0, "b*(3/(4*g) + 1/8)")


def test_a_virion_that_is_used_up_still_infects():
    model = es.Model(
        {"T": "s - d*T - k*T*V", "I": "k*T*V - a*I", "V": "p*I - c*V - k*T*V"},
        {"s": 1e4, "d": 0.01, "k": 2.4e-8, "a": 1, "p": 3000, "c": 23},
        infected=["I", "V"],
    )
    assert_formula(model, es.next_generation(model).r0, "p*k*s/(a*(c*d + k*s))")


@pytest.mark.parametrize("counted", ["b*S*I", "mu*(S + I)"])
@pytest.mark.parametrize("at", [None, {"S": "A/mu"}])
def test_a_count_of_events_changes_nothing(counted, at):
    plain = one_group("b*S*I - g*I")
    equations = {"S": "A - mu*S", "I": "b*S*I - g*I", "C": counted}
    model = es.Model(equations, plain.parameters, infected=["I"])
    a, b = es.next_generation(model, at), es.next_generation(plain)
    assert (a.value, a.r0) == (pytest.approx(2.5), b.r0)
    assert a.elasticities == pytest.approx(b.elasticities)


def test_named_infections_may_count_births():
    model = one_group("b*S*I + k*I - g*I", new_infections={"I": "b*S*I + k*I"})
    assert_formula(model, es.next_generation(model).r0, "(b*A/mu + k)/g")


def test_strains_compete_for_the_maximum():
    model = es.Model(
        {"S": "1 - S*(a*I + b*J) - S", "I": "a*S*I - g*I", "J": "b*S*J - g*J"},
        {"a": 2, "b": 3, "g": 0.5},
        infected=["I", "J"],
    )
    result = es.next_generation(model)
    assert result.r0.doit() == model.expression("Max(a/g, b/g)").doit()
    assert result.elasticities == {"a": 0, "b": 1, "g": -1}
    with pytest.raises(ValueError, match="corner"):
        _ = es.next_generation(model.with_parameters(a=3)).elasticities


@pytest.mark.parametrize(
    "contact",
    [
        [["a", "b"], ["c", "d"]],
        [["a", "b"], ["c", 0]],
        [[0, "a", "b"], ["c", 0, 0], ["d", 0, 0]],
        [["a", "a", "b"], ["c", "d", "d"], ["c", "d", "d"]],
        [[0, "a", 0], [0, 0, "b"], ["c", 0, 0]],
        [[f"{u}*{v}" for v in "abcd"] for u in "dcba"],
        [["a", "b", "b"], ["b", "a", "b"], ["b", "b", "a"]],
    ],
)
def test_closed_forms_hold_at_other_values_too(contact):
    model = groups(contact, {"a": 1, "b": 1, "c": 1, "d": 1}, growth=contact[0] != list("abb"))
    other = model.with_parameters(a=0.7, b=2.3, c=0.2, d=1.9)
    numbers = [[float(other.expression(e).subs(other.values)) for e in row] for row in contact]
    expected = 4 * abs(np.linalg.eigvals(numbers)).max()
    formula = es.next_generation(model).r0
    assert float(formula.subs(other.values)) == pytest.approx(expected)


def test_a_general_contact_matrix_has_a_number_but_no_formula():
    contact = np.random.default_rng(0).uniform(0, 0.05, (45, 45)).round(4)
    large = es.next_generation(groups(contact))
    assert large.value == pytest.approx(4 * abs(np.linalg.eigvals(contact)).max())
    with pytest.raises(ValueError, match="limited to 40 infected"):
        _ = large.F
    with pytest.raises(ValueError, match="degree 4.*no useful closed form"):
        _ = es.next_generation(groups(contact[:4, :4])).r0


@given(st.lists(st.floats(0.01, 2), min_size=10, max_size=10))
def test_r0_is_the_threshold_of_stability(values):
    model = SEIJR.with_parameters(**dict(zip(SEIJR.parameters, values, strict=True)))
    result = es.next_generation(model)
    critical = model.with_parameters(beta=model.parameters["beta"] / result.value)
    jacobian = np.array(critical.jacobian(result.state), dtype=float)
    assert np.linalg.eigvals(jacobian).real.max() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "at", "message"),
    [
        (es.Model({"x": "-x"}), None, "infected="),
        (CLOSED, {"S": 999, "I": 1}, "disease-free state, but I is 1"),
        (CLOSED, {"s": 1}, "Did you mean 'S'"),
        (CLOSED, {"S": -1}, "not negative"),
        (CLOSED, {"S": float("nan")}, "NaN"),
        (CLOSED, {"S": "N"}, "circular"),
        (CLOSED, {}, "undefined"),
        (CLOSED, {"R": 1}, "0 only because at leaves out S"),
        (
            es.Model(
                {"S": "1 - S*(I + A) - S", "I": "S*(I + A) - I", "A": "I/2 - A"}, infected=["I"]
            ),
            None,
            "Add A to infected=",
        ),
        (one_group("b*S*I - g*I - Piecewise((k, I > 0), (0, True))"), None, "no finite slope"),
        (CLOSED, [1, 0, 0], "dict"),
        (VACCINE, {"S": 1e9}, "leaves out V"),
        (CLOSED.with_parameters(gamma=0), {"S": 1}, "never empty"),
        (one_group("b*S*I*(1 + cos(t)) - g*I"), None, "depend on the time"),
        (one_group("b*S*(I + k) - g*I"), None, "no disease-free equilibrium"),
        (one_group("b*S*(I + k) - g*I"), {"S": 1}, "even when nobody is infected"),
        (one_group("b*S*I - g*I", "A*S - mu*S"), None, "no disease-free equilibrium"),
        (one_group("b*S*sqrt(I) - g*I"), None, "no finite slope"),
        (one_group("b*S*I - g*I", new_infections={"I": "-b*S*I"}), None, "Check the signs"),
    ],
)
@pytest.mark.filterwarnings("ignore:The equations show infections")
def test_bad_input_is_refused(model, at, message):
    with pytest.raises(ValueError, match=message):
        es.r0(model, at=at)


def test_an_equilibrium_copied_to_a_few_digits_is_warned_of_too():
    rates = {"S": "A - b*S*I - mu*S", "I": "b*S*I - I/2"}
    model = es.Model(rates, {"A": 0.02, "b": 2, "mu": 0.03}, infected=["I"])
    with pytest.warns(UserWarning, match="moves with A, mu,"):
        assert es.next_generation(model, {"S": 0.667}).elasticities == {"A": 0, "b": 1, "mu": 0}

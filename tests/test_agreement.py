"""Awkward models go through every call, and all the calls must tell one story.

Each model is an SIS infection with recovery 0.3 whose transmission `b` crosses the threshold at
0.3, so that at b = 0.5 the infection invades at the rate 0.2. The endemic level is by hand.
"""

from typing import NamedTuple

import numpy as np
import pytest

import episupport as es


class Case(NamedTuple):
    model: es.Model
    endemic: float
    healthy: dict
    total: float | None = None


def case(equations, endemic, healthy=(("S", 1),), total=None, **options):
    model = es.Model(equations, {"b": 0.5}, infected=["I"], diffusion={"I": 0.1}, **options)
    return Case(model, endemic, dict(healthy), total)


def opened(incidence):
    return {"S": f"0.1*(1 - S) - {incidence}", "I": f"{incidence} - 0.3*I"}


def eliminated(incidence, endemic):
    return case({"I": f"{incidence} - 0.3*I"}, endemic, {}, new_infections={"I": incidence})


CASES = {
    "corner": case(opened("b*S*Max(I, 0)"), 0.4 / 3),
    "corner by cases": case(opened("Piecewise((b*S*I, I > 0), (0, True))"), 0.4 / 3),
    "zero over zero": case(opened("b*S*I/N"), 2 / 9, definitions={"N": "S + I"}),
    "tally": case(opened("b*S*I") | {"deaths": "0.2*I"}, 0.4 / 3),
    "closed total": case({"S": "0.3*I - b*S*I", "I": "b*S*I - 0.3*I"}, 0.4, total=1),
    "eliminated": eliminated("b*(1 - I)*I", 0.4),
    "root at the edge": eliminated("b*sqrt(1 - I)*I", 0.64),
    "fractional power": case(opened("b*S**1.5*I"), (1 - 0.6 ** (2 / 3)) / 3),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def seeded(case):
    return {name: value - 0.01 for name, value in case.healthy.items()} | {"I": 0.01}


@every_case
def test_all_find_the_same_endemic_level(case):
    model, start, expected = case.model, seeded(case), pytest.approx(case.endemic, rel=1e-5)
    found = es.equilibria(model, case.total)
    assert [(e["I"], e.stable) for e in found] == [(0, False), (expected, True)]
    assert es.simulate(model, start, [0, 400])["I"][-1] == expected
    assert es.sweep(model, start, [0, 400], {"b": [0.5] * 8})["I"][3, -1] == expected
    line = es.Grid([(0, 1)], cells=[8])
    fields = es.simulate_pde(
        model, start | {"I": "0.02*x"} if case.total is None else start, [0, 400], line, 1e-8
    )
    assert fields.total("I")[-1] == expected
    with pytest.raises(RuntimeError, match="equilibrium"):
        es.limit_cycle(model, start)


@every_case
def test_all_find_the_same_rate_of_invasion(case):
    model, rate = case.model, pytest.approx(0.2)
    assert es.equilibria(model, case.total)[0].eigenvalues[0] == rate
    assert es.dispersion(model, case.healthy, [0, 1]).growth[0] == rate
    assert np.linalg.eigvals(np.array(model.jacobian(case.healthy), float)).real.max() == rate
    polynomial = model.characteristic_polynomial(case.healthy)
    assert es.routh_hurwitz(polynomial).unstable_roots == 1
    assert es.r0(model, case.healthy) == es.next_generation(model, case.healthy).value
    assert 0.3 * (es.r0(model, case.healthy) - 1) == rate
    assert 0.3 * (es.r0(model, case.healthy, period=7) - 1) == rate
    run = es.simulate(model, case.healthy | {"I": 1e-30}, [0, 10])
    assert np.diff(run["log(I)"])[0] / 10 == rate


@every_case
def test_the_branches_cross_where_r0_is_one_and_nowhere_else(case):
    diagram = es.bifurcations(case.model, "b", (0.1, 0.9), total=case.total)
    assert [(p.value, p.direction) for p in diagram.points] == [(pytest.approx(0.3), "forward")]


@every_case
def test_a_fit_recovers_the_transmission(case):
    times = np.arange(0, 60, 10)
    counts = {"I": es.simulate(case.model, seeded(case), times)["I"]}
    fitted = es.fit(case.model.with_parameters(b=0.4), seeded(case), times, counts, ["b"])
    assert fitted.parameters["b"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    "name", [name for name, case in CASES.items() if case.healthy and case.total is None]
)
def test_the_portrait_marks_the_same_states(name):
    ax = es.phase_portrait(CASES[name].model, (0.1, 1.2), (0, 0.5))
    marks = {line.get_label(): line.get_xydata() for line in ax.lines}
    assert marks["unstable"] == pytest.approx(np.array([[1, 0]]), abs=1e-9)
    assert marks["stable"][:, 1] == pytest.approx([CASES[name].endemic])


def test_zero_over_zero_in_a_definition_is_zero_in_every_result():
    model = es.Model(
        {"u": "k*v", "v": "(1 - u**2)*v - u", "S": "-f", "I": "f - I"},
        {"k": 1},
        definitions={"f": "S*I/(S + I)", "seen": "u + f"},
    )
    start, times = {"u": 2}, np.arange(5)
    run = es.simulate(model, start, times)
    results = [
        run,
        es.sweep(model, start, times, {"k": [1, 2]}),
        es.simulate_pde(model, start, times, es.Grid([(0, 1)], cells=[4])),
        es.limit_cycle(model, start),
        es.fit(model, start, times, {"seen": run["u"]}, ["k"]),
    ]
    assert model.function(0, [2, 0, 0, 0])[2:].tolist() == [0, 0]
    assert [abs(result["f"]).max() for result in results] == [0] * 5


#: Ways to write an incidence that is 0.5*I when I is tiny, each of which cancels in floats.
SATURATING = [
    "S*(1 - exp(-I/2))",
    "S - S*exp(-I/2)",
    "S*(1 - q**I)",
    "S - S*q**I",
    "S*(1 - (1 + I/6)**-3)",
    "S*(1 - 1/(1 + I/2))",
    "S*(sqrt(1 + I) - 1)",
    "S*((1 + I/4)**2 - 1)",
]


@pytest.mark.parametrize("incidence", SATURATING)
@pytest.mark.parametrize("seed", [1e-18, 1e-150])
def test_a_tiny_seed_grows_however_its_incidence_is_spelt(incidence, seed):
    rates = {"S": f"-({incidence})", "I": f"{incidence} - g*I"}
    model = es.Model(rates, {"q": np.exp(-0.5), "g": 0.3}, infected=["I"])
    start, growth = {"S": 1, "I": seed}, pytest.approx(np.exp(0.2 * 20), rel=1e-7)
    assert es.simulate(model, start, [0, 20])["I"][-1] / seed == growth
    assert es.sweep(model, start, [0, 20], {"g": [0.3] * 8})["I"][5, -1] / seed == growth


@pytest.mark.parametrize("u", [-7, -1, -0.9995, -0.5, 0, 0.3, 40])
def test_a_power_near_one_is_right_far_from_one_too(u):
    model = es.Model({"u": "1 - (1 + u)**3", "v": "v*2**u - v + 5"})
    assert model.function(0, [u, 3]) == pytest.approx([1 - (1 + u) ** 3, 3 * 2**u + 2], rel=1e-13)


@pytest.mark.parametrize(
    ("incidence", "removal", "rate"),
    [("0.5*S*I*(I > 0)", "0", 0.2), ("0.4*S*I", "I*(I > 0)/5", -0.1)],
)
def test_a_comparison_at_an_empty_compartment_is_taken_from_above(incidence, removal, rate):
    model = es.Model(opened(incidence) | {"I": f"{incidence} - 0.3*I - {removal}"})
    healthy = es.equilibria(model)[0]
    assert sorted(healthy.eigenvalues.real) == pytest.approx(sorted([rate, -0.1]))
    assert healthy.stable == (rate < 0)


def test_zero_over_zero_is_zero_in_a_start_as_in_a_run():
    model = es.Model({"S": 0, "I": 0, "V": 0}, definitions={"share": "I/(S + I)"})
    run = es.simulate(model, {"V": "1 + share"}, [0, 1])
    assert (run["V"][0], run["share"][0]) == (1, 0)

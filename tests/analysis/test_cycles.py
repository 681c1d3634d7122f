import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import solve_ivp, trapezoid

import episupport as es
from episupport import limits
from episupport._analysis.cycles.orbits import Flow

VAN_DER_POL = es.Model({"u": "v", "v": "mu*(1 - u**2)*v - u"}, parameters={"mu": 1})
ROESSLER = es.Model({"u": "-v - w", "v": "u + 0.1*v", "w": "0.1 + w*(u - c)"}, parameters={"c": 4})
LORENZ = es.Model(
    {"u": "10*(v - u)", "v": "u*(r - w) - v", "w": "u*v - 8*w/3"}, parameters={"r": 28}
)
SIRS = es.Model(
    {"I": "I**2*(A - I - R)/(1 + 0.1*I**2) - 3*I", "R": "15*I - R"}, parameters={"A": 21.9}
)


def radial(growth, more=None, **parameters):
    """r' = r*growth(q) with q = r**2, turning once in 2*pi."""
    return es.Model(
        {"u": "g*u - v", "v": "g*v + u", **(more or {})},
        parameters=parameters,
        definitions={"q": "u**2 + v**2", "g": growth},
    )


def flow(model, state, time, **options):
    options = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-14, **options}
    return solve_ivp(model.function, (0, time), state, **options)


def first_state(model, cycle):
    return np.array([cycle[name][0] for name in model.compartments])


@pytest.mark.parametrize("start", [-0.5, 1e-30, 1e4])
def test_van_der_pol_has_its_published_period_and_amplitude(start):
    cycle = es.limit_cycle(VAN_DER_POL, {"u": start})
    assert cycle.period == pytest.approx(6.6632868593231, rel=1e-9)
    assert cycle["u"].max() == pytest.approx(2.00861986087, rel=1e-4)
    liouville = np.exp(trapezoid(1 - cycle["u"] ** 2, cycle.t))
    assert cycle.multipliers == pytest.approx([1, liouville], rel=1e-3)


@pytest.mark.parametrize("mu", [100, 1000])
def test_relaxation_oscillations_follow_dorodnitsyns_expansion(mu):
    cycle = es.limit_cycle(VAN_DER_POL.with_parameters(mu=mu), {"u": 1})
    period = (3 - 2 * np.log(2)) * mu + 3 * 2.338107 / mu ** (1 / 3)
    period -= (2 / 3 * np.log(mu) + 1.3233) / mu
    assert cycle.period == pytest.approx(period, abs=mu ** (-4 / 3))
    assert 0 <= cycle.multipliers[1] < 1e-300


@pytest.mark.parametrize("rate", [1, 1e-2, 1e-4, 1e-6])
@pytest.mark.parametrize("start", [0.01, 3])
def test_attraction_of_any_strength(rate, start):
    cycle = es.limit_cycle(radial("a*(1 - q)", a=rate), {"u": start})
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-9)
    assert cycle["q"] == pytest.approx(1, abs=1e-8 + 1e-11 / rate)
    assert np.log(cycle.multipliers[1]) == pytest.approx(-4 * np.pi * rate, rel=1e-4)


SHIFTED = es.Model(
    {"u": "size*w*(g*a - b)", "v": "w*(g*b + a)"},
    parameters={"size": 1, "w": 1, "centre": 0},
    definitions={"a": "u/size - centre", "b": "v - centre", "g": "(1 - a**2 - b**2)/20"},
)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(-9, 9), st.integers(-5, 5), st.floats(-3, 3), st.floats(0.1, 4))
def test_units_and_origin_do_not_matter(size, speed, centre, radius):
    model = SHIFTED.with_parameters(size=10.0**size, w=10.0**speed, centre=centre)
    cycle = es.limit_cycle(model, {"u": 10.0**size * (centre + radius), "v": centre})
    assert cycle.period * 10.0**speed == pytest.approx(2 * np.pi, rel=1e-8)
    assert np.hypot(cycle["a"], cycle["b"]) == pytest.approx(1, abs=1e-7)
    assert cycle.multipliers[1] == pytest.approx(np.exp(-np.pi / 5), abs=1e-6)


@pytest.mark.parametrize("rate", [1e-2, 1e-5])
@pytest.mark.parametrize("start, end", [(0.2, 1), (1.99, 1), (2.01, 3), (4, 3)])
def test_of_nested_cycles_the_one_whose_basin_holds_the_start(rate, start, end):
    model = radial("a*(1 - q)*(2 - q)*(3 - q)", a=rate)
    assert es.limit_cycle(model, {"u": start**0.5})["q"] == pytest.approx(end, rel=1e-5)


@pytest.mark.parametrize("growth", ["(1 - q)**2", "(1 - q)**2/50", "(1 - q)**3"])
@pytest.mark.parametrize("start", [0.3, 0.5, 0.9])
def test_a_cycle_whose_multiplier_is_exactly_one_is_refused(growth, start):
    with pytest.raises(RuntimeError, match="too close to a bifurcation"):
        es.limit_cycle(radial(growth), {"u": start})


def test_a_cycle_just_short_of_a_fold_is_found():
    cycle = es.limit_cycle(radial("(1 - q)**2 - 1e-8"), {"u": 0.5})
    assert cycle["q"] == pytest.approx(1 - 1e-4, abs=1e-7)
    assert np.log(cycle.multipliers[1]) == pytest.approx(-8e-4 * np.pi, rel=1e-3)


def test_the_oregonator_has_its_published_period():
    model = es.Model(
        {
            "a": "77.27*(b + a*(1 - 8.375e-6*a - b))",
            "b": "(c - (1 + a)*b)/77.27",
            "c": "0.161*(a - c)",
        }
    )
    assert es.limit_cycle(model, {"a": 1, "b": 2, "c": 3}).period == pytest.approx(302.9, abs=0.05)


def test_slow_attraction_beside_fast_directions():
    model = radial("1e-4*(1 - z)", {"z": "q - z", "w": "u*v - 3*w"})
    cycle = es.limit_cycle(model, {"u": 0.3})
    slow, fast = sorted(np.roots([1, 1, 2e-4]), reverse=True)
    assert cycle["z"] == pytest.approx(1, rel=1e-6)
    exact = np.exp(2 * np.pi * np.array([0, slow, fast, -3]))
    assert cycle.multipliers == pytest.approx(exact, abs=1e-7)


def test_complex_multipliers_and_coordinates_that_vanish_on_the_cycle():
    more = {"a": "-0.05*a - 0.3*b", "b": "0.3*a - 0.05*b", "c": "q - 1 - c"}
    cycle = es.limit_cycle(radial("1 - q", more), {"u": 2, "a": 1})
    exact = np.exp(2 * np.pi * np.array([0, -0.05 + 0.3j, -0.05 - 0.3j, -1, -2]))
    assert cycle.multipliers == pytest.approx(exact, abs=1e-7)


def test_thirty_compartments():
    chain = {f"z{i}": f"{'u' if i == 0 else f'z{i - 1}'} - {1 + i}*z{i}/10" for i in range(28)}
    cycle = es.limit_cycle(radial("1 - q", chain), {"u": 2})
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-9)
    assert cycle.multipliers[:4] == pytest.approx(np.exp(-np.pi / 5 * np.arange(4)), abs=1e-6)


@pytest.mark.parametrize("c, loops", [(4, 1), (5.3, 1), (5.45, 2), (6, 2), (8.5, 4), (12, 3)])
def test_period_doubling_gives_the_least_period(c, loops):
    model = ROESSLER.with_parameters(c=c)
    cycle = es.limit_cycle(model, {"u": 1, "v": 1})
    assert round(cycle.period / 6.05) == loops
    start = first_state(model, cycle)
    assert flow(model, start, cycle.period).y[:, -1] == pytest.approx(start, abs=1e-6)
    assert np.abs(flow(model, start, cycle.period / 2).y[:, -1] - start).max() > 0.01


def test_an_orbit_that_crosses_its_section_three_times():
    model = radial("1 - q", {"z": "20*(30*(u**3 - 3*u*v**2) - z) + 100"})
    assert es.limit_cycle(model, {"u": 2}).period == pytest.approx(2 * np.pi, rel=1e-9)


def test_a_symmetric_lorenz_orbit_is_not_halved():
    model = LORENZ.with_parameters(r=350)
    cycle = es.limit_cycle(model, {"u": 1})
    start = first_state(model, cycle)
    half = flow(model, start, cycle.period / 2).y[:, -1]
    assert half == pytest.approx(start * [-1, -1, 1], abs=1e-5)


def closed_sirs(people):
    flows = [("S", "I", "k*I**2*S/(1 + a*I**2)"), ("I", "R", "5.5*I"), ("R", "S", "R")]
    unit = people / 16.8
    return es.Model.from_flows(
        [*flows, ("I", "S", "I/2")], parameters={"k": unit**-2, "a": 0.01 * unit**-2}
    )


@pytest.mark.parametrize("people", [1, 6e7])
def test_a_closed_population_agrees_with_its_reduction(people):
    reduced = es.Model({"I": "I**2*(16.8 - I - R)/(1 + I**2/100) - 6*I", "R": "5.5*I - R"})
    expected = es.limit_cycle(reduced, {"I": 2.4, "R": 11.8})
    start = {"S": 2.6 * people / 16.8, "I": 2.4 * people / 16.8, "R": 11.8 * people / 16.8}
    cycle = es.limit_cycle(closed_sirs(people), start)
    assert cycle.period == pytest.approx(expected.period, rel=1e-8)
    assert cycle.multipliers == pytest.approx([1, 1, expected.multipliers[1]], abs=1e-6)
    assert cycle["S"] + cycle["I"] + cycle["R"] == pytest.approx(people, rel=1e-9)


def test_a_conserved_total_of_compartments_that_change_sign():
    cycle = es.limit_cycle(es.Model({"u": "v", "v": "(1 - u**2)*v - w/2", "w": "2*v"}), {"v": 2})
    assert cycle.period == pytest.approx(6.6632868593231, rel=1e-9)  # van der Pol's, as w = 2u
    assert cycle["w - 2*u"] == pytest.approx(0, abs=1e-9)
    assert cycle.multipliers[:2] == pytest.approx([1, 1])


@pytest.mark.parametrize("depth", [30, 500])
def test_troughs_of_any_depth(depth):
    # u and v go round the unit circle, so I falls to exp(-2*depth).
    model = es.Model(
        {"I": "d*I*(g*u - v)", "v": "g*v + u"},
        parameters={"d": depth},
        definitions={"u": "log(I)/d + 1", "g": "(1 - u**2 - v**2)/10"},
    )
    cycle = es.limit_cycle(model, {"I": 0.01})
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-9)
    assert cycle.multipliers[1] == pytest.approx(np.exp(-0.4 * np.pi), abs=1e-6)
    assert cycle["I"].min() == pytest.approx(np.exp(-2 * depth), rel=1e-2, abs=0)


def test_predator_and_prey_with_deep_troughs():
    model = es.Model(
        {"N": "N*(1 - N/K) - N*P/(1 + N)", "P": "P*(N/(1 + N) - 0.1)/2"}, parameters={"K": 60}
    )
    cycle = es.limit_cycle(model, {"N": 1, "P": 1})

    def logarithms(_, z):
        n, p = np.exp(z)
        return [1 - n / 60 - p / (1 + n), (n / (1 + n) - 0.1) / 2]

    def rising(_, z):
        return z[0]

    rising.direction = 1
    run = solve_ivp(logarithms, (0, 8000), [0, 0], "LSODA", rtol=1e-12, atol=1e-12, events=rising)
    assert cycle.period == pytest.approx(np.diff(run.t_events[0])[-1], rel=1e-7)
    assert 0 <= cycle["N"].min() < 1e-300


@pytest.mark.parametrize("rate, seed", [(-0.1, 1), (-1e-3, 1), (0.1, 0)])
def test_a_strain_that_dies_out_or_was_never_there(rate, seed):
    model = radial("1 - q", {"J": "J*(a + u - J)"}, a=rate)
    cycle = es.limit_cycle(model, {"u": 2, "J": seed})
    assert cycle["J"].max() == 0
    assert cycle.multipliers[1] == pytest.approx(np.exp(2 * np.pi * rate), rel=1e-7)


def test_a_strain_that_invades_after_nearly_dying_out():
    model = radial("(1 - q)/20", {"J": "J*(q - 0.9 - J)"})
    assert es.limit_cycle(model, {"u": 0.01, "J": 1})["J"] == pytest.approx(0.1, rel=1e-6)


def predation(response, more=None):
    equations = {"H": "H*(1 - H/20) - f*P", "P": "f*P - 0.3*P", **(more or {})}
    return es.Model(equations, definitions={"f": response})


@pytest.mark.parametrize("response, period", [("1 - exp(-H)", 107.276), ("log(1 + H)", 78.9324)])
def test_a_saturating_response_keeps_its_digits_in_the_trough(response, period):
    model = predation(response)
    cycle = es.limit_cycle(model, {"H": 1, "P": "H"})
    assert cycle.period == pytest.approx(period, rel=5e-6)
    start = {name: cycle[name][0] for name in "HP"}
    assert es.simulate(model, start, [0, cycle.period]).final == pytest.approx(start, rel=1e-6)


def test_an_empty_patch_beside_a_cycle_stays_empty():
    patch = {"S": "-g*S - 0.01*S", "I": "g*S - 0.02*I"}
    model = es.Model({"u": "v", "v": "(1 - u**2)*v - u", **patch}, definitions={"g": "I/(S + I)"})
    cycle = es.limit_cycle(model, {"u": 1})
    assert cycle.period == pytest.approx(6.6632868593231, rel=1e-9)
    assert not cycle["g"].any() and not cycle["S + I"].any()
    assert cycle.multipliers[1:3] == pytest.approx(np.exp(-cycle.period * np.array([0.01, 0.02])))


@pytest.mark.parametrize("loss", ["0", "m*C"])
def test_tallies_count_on_over_the_period(loss):
    model = radial("1 - q", {"C": f"q - {loss}", "D": "C", "W": "2*(g*u - v)"}, m=0)
    cycle = es.limit_cycle(model, {"u": 2, "C": 5})
    assert cycle.period == pytest.approx(2 * np.pi, rel=1e-9)
    assert cycle.multipliers == pytest.approx([1, 1, 1, 1, np.exp(-4 * np.pi)], abs=1e-7)
    assert cycle["C"] == pytest.approx(5 + cycle.t)
    assert cycle["D"] == pytest.approx(5 * cycle.t + cycle.t**2 / 2)
    assert cycle["W - 2*u"] == pytest.approx(-4)


def test_an_orbit_that_breaks_the_plain_equations_is_not_returned(monkeypatch):
    true = Flow.rates
    monkeypatch.setattr(Flow, "rates", lambda *arguments: 1.02 * true(*arguments))
    with pytest.raises(RuntimeError, match="does not obey"):
        es.limit_cycle(VAN_DER_POL, {"u": 2})


def test_the_remedies_work(monkeypatch):
    model = SHIFTED.with_parameters(centre=2)  # "Start a little way from it."
    assert es.limit_cycle(model, {"u": 2.01, "v": 2}).period == pytest.approx(2 * np.pi)
    with pytest.raises(RuntimeError, match="Leave the empty compartments out"):
        es.limit_cycle(radial("1 - q", {"J": "-sqrt(J)"}), {"u": 2})
    assert es.limit_cycle(radial("1 - q"), {"u": 2}).period == pytest.approx(2 * np.pi)
    with pytest.raises(ValueError, match="Start somewhere else"):
        es.limit_cycle(radial("1/q - 1", {"z": "1/q - z"}), {})
    assert es.limit_cycle(radial("1/q - 1", {"z": "1/q - z"}), {"u": 2})["z"] == pytest.approx(1)

    slow = radial("1 - q", {"z": "Piecewise((1, z < 2000), (2001 - z, True))"})
    monkeypatch.setattr(limits, "CYCLE_STEPS", 8000)
    with pytest.raises(RuntimeError, match="start from the last state of that run"):
        es.limit_cycle(slow, {"u": 1})
    settled = es.simulate(slow, {"u": 1, "z": 1990}, [0, 30]).final
    assert es.limit_cycle(slow, settled)["z"] == pytest.approx(2001)


def test_a_rate_that_jumps():
    # A clock: a damped oscillator, pushed in the direction in which it moves.
    model = es.Model({"u": "v", "v": "-u - v/5 + Piecewise((1, v > 0), (-1, True))"})
    cycle = es.limit_cycle(model, {"u": 3, "v": 1})
    period = 2 * np.pi / np.sqrt(0.99)
    assert cycle.period == pytest.approx(period, rel=1e-7)
    assert cycle.multipliers[1] == pytest.approx(np.exp(-period / 10), abs=1e-5)


def test_a_rate_with_a_kink():
    cycle = es.limit_cycle(radial("Min(1 - q, 0.5)*(1 + Abs(u))/10"), {"u": 0.1})
    assert cycle.multipliers[1] == pytest.approx(np.exp(-(2 * np.pi + 4) / 5), abs=1e-5)


def test_reversing_time_finds_the_unstable_cycle():
    backwards = es.Model(dict(zip("IR", -SIRS.rhs, strict=True)), parameters=SIRS.parameters)
    inner = es.limit_cycle(SIRS, {"I": 1, "R": 16})
    outer = es.limit_cycle(backwards, {"I": 2.8, "R": 17.8})
    assert outer["I"].max() > inner["I"].max()
    start = first_state(SIRS, outer)
    assert flow(SIRS, start, outer.period).y[:, -1] == pytest.approx(start, rel=1e-8)


@pytest.mark.parametrize(
    "model, start, reason",
    [
        (radial("-1"), {"u": 1}, "settles"),
        (radial("-1e-2 - q"), {"u": 1}, "settles"),
        (radial("-1e-5 - q/100"), {"u": 1}, "settles"),
        (radial("-q"), {"u": 1}, "settles"),
        (SIRS.with_parameters(A=21.5), {"I": 1, "R": 16}, "settles.*I = 0, R = 0"),
        (SIRS.with_parameters(A=21.848), {"I": 1, "R": 16}, "settles.*I = 0, R = 0"),
        (SIRS.with_parameters(A=21.995), {"I": 1, "R": 16}, "settles.*I = 1.19"),
        (es.Model({"S": "-S*I", "I": "S*I - I/3", "R": "I/3"}), {"S": 1, "I": 1e-9}, "settles"),
        (es.Model({"S": "1e-4*(1 - S) - S*I", "I": "S*I - I/3"}), {"S": 1, "I": 1e-3}, "settles"),
        (es.Model({"u": "1 - u"}), {}, "settles.*u = 1"),
        (es.Model({"u": "0"}), {"u": 1}, "settles"),
        (VAN_DER_POL, {}, "equilibrium"),
        (SHIFTED.with_parameters(centre=2), {"u": 2, "v": 2}, "unstable equilibrium"),
        (radial("0"), {"u": 1}, "centre"),
        (es.Model({"N": "N - N*P", "P": "N*P - P"}), {"N": 3, "P": 1}, "centre"),
        (radial("0.1"), {"u": 1}, "escapes"),
        (radial("1e-3"), {"u": 1}, "escapes"),
        (radial("q"), {"u": 1}, "escapes"),
        (es.Model({"u": "1"}), {}, "escapes"),
        (es.Model({"u": "u**2"}), {"u": 1}, "escapes"),
        (es.Model({"u": "-1", "v": "sqrt(u) - v"}), {"u": 1}, "cannot be followed"),
    ],
)
def test_what_is_no_limit_cycle_is_refused_by_name(model, start, reason):
    with pytest.raises(RuntimeError, match=reason):
        es.limit_cycle(model, start)


@pytest.mark.parametrize(
    "model",
    [
        LORENZ,
        radial(
            "1 - q",
            {"a": "a*(1 - a**2 - b**2) - sqrt(2)*b", "b": "b*(1 - a**2 - b**2) + sqrt(2)*a"},
        ),
    ],
)
def test_chaos_and_tori_are_refused(model, monkeypatch):
    monkeypatch.setattr(limits, "CYCLE_STEPS", 30_000)
    with pytest.raises(RuntimeError, match="chaotic or quasi-periodic"):
        es.limit_cycle(model, dict.fromkeys(model.compartments, 1))


def test_a_closed_population_keeps_its_total_while_it_settles():
    stages = [(f"R{i}", f"R{i + 1}" if i < 8 else "S", f"0.08*R{i}") for i in range(1, 9)]
    model = es.Model.from_flows(
        [("S", "E", "0.9*S*I/N"), ("E", "I", "E/3"), ("I", "R1", "I/4"), *stages],
        definitions={"N": " + ".join(["S", "E", "I", *(stage[0] for stage in stages)])},
    )
    with pytest.raises(RuntimeError, match=r"settles.*S = 1e\+07"):  # N / R0
        es.limit_cycle(model, {"S": 3.6e7, "I": 1})


def test_a_heteroclinic_loop_is_no_cycle_and_no_escape(monkeypatch):
    monkeypatch.setattr(limits, "CYCLE_STEPS", 30_000)
    rates = {a: f"{a}*(1 - {a} - 0.8*{b} - 1.3*{c})" for a, b, c in ["uvw", "vwu", "wuv"]}
    with pytest.raises(RuntimeError, match="cannot be followed|does not repeat"):
        es.limit_cycle(es.Model(rates), {"u": 0.3, "v": 0.2, "w": 0.1})


def test_bad_input():
    with pytest.raises(ValueError, match="limit_cycle needs a Model"):
        es.limit_cycle({"u": "v", "v": "-u"}, {"u": 1})
    with pytest.raises(ValueError, match="limit_cycle"):
        es.limit_cycle(es.Model({"u": "sin(t) - u"}), {"u": 1})
    with pytest.raises(ValueError, match="'w'"):
        es.limit_cycle(VAN_DER_POL, {"w": 1})
    with pytest.raises(ValueError, match="no value at the initial state"):
        es.limit_cycle(es.Model({"u": "1/v", "v": "u"}), {"u": 1})


def test_too_many_compartments(monkeypatch):
    monkeypatch.setattr(limits, "CYCLE_COMPARTMENTS", 2)
    with pytest.raises(ValueError, match="at most 2 compartments"):
        es.limit_cycle(LORENZ, {"u": 1})


def test_the_result_shows_itself():
    cycle = pickle.loads(pickle.dumps(es.limit_cycle(VAN_DER_POL, {"u": 2})))
    assert cycle.peak("u").value == pytest.approx(2.00861986087, rel=1e-8)
    assert "u*v" in cycle and cycle.to_frame().index[-1] == cycle.period
    assert cycle.plot(show="u*v").lines[0].get_ydata() == pytest.approx(cycle["u"] * cycle["v"])
    assert repr(cycle).startswith("Cycle(period=6.66329, multipliers=[1, 0.000859")
    assert cycle.t[0] == 0 and cycle.t[-1] == cycle.period and (np.diff(cycle.t) > 0).all()
    assert cycle.plot().lines[1].get_ydata() == pytest.approx(cycle["v"])
    with pytest.raises(ValueError, match="'w'"):
        cycle["w"]


@pytest.mark.parametrize(
    ("response", "in_floats"),
    [
        ("1 - 2**(-H)", lambda h: -np.expm1(-h * np.log(2))),
        ("1 - 1/(1 + H)", lambda h: h / (1 + h)),
        ("sqrt(1 + H) - 1", lambda h: h / (np.sqrt(1 + h) + 1)),
    ],
)
def test_a_cycle_is_found_where_a_power_cancels_against_one(response, in_floats):
    def rates(t, u):
        prey, predators = np.exp(u)
        return 1 - prey / 20 - in_floats(prey) / prey * predators, in_floats(prey) - 0.3

    def rising(t, u):
        return u[0]

    rising.direction = 1
    other = solve_ivp(rates, (0, 900), [0, 0], "LSODA", events=rising, rtol=1e-11, atol=1e-11)
    cycle = es.limit_cycle(predation(response), {"H": 1, "P": 1})
    assert cycle.period == pytest.approx(np.diff(other.t_events[0])[-1], rel=1e-6)

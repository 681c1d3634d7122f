import gc
import math
import pickle
import weakref

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, strategies as st
from scipy.integrate import cumulative_trapezoid, solve_ivp
from scipy.special import gammainc, lambertw

import episupport as es
from episupport import limits
from episupport._model import system
from episupport._solvers.ode.coordinates import HELD, LOG, PLAIN, Coordinates


def close(expected, rel=1e-6):
    return pytest.approx(expected, rel=rel, abs=0)


def outbreak(model, seed, times, **parameters):
    return es.simulate(model.with_parameters(**parameters), {"S": 1 - seed, "I": seed}, times)


def test_a_small_seed_starts_its_outbreak_on_time(sir):
    run = outbreak(sir, 1e-9, [0, 400])
    assert run.peak("I").value == close(1 - (1 + math.log(3)) / 3)
    assert run.peak("I").time == pytest.approx(107.47, abs=0.005)
    assert run["R"][-1] == close(1 + lambertw(-3 * math.exp(-3)).real / 3)


@given(st.floats(-30, 12), st.floats(1.2, 8), st.floats(-4, 4))
def test_the_answer_does_not_depend_on_the_units(sir, people, r0, days):
    n, unit, times = 10.0**people, 10.0**days, np.array([0, 3, 50, 300])
    reference = outbreak(sir, 1e-6, times, beta=r0 / 10)
    scaled = sir.with_parameters(beta=r0 / 10 / n / unit, gamma=0.1 / unit)
    run = es.simulate(scaled, {"S": n * (1 - 1e-6), "I": n * 1e-6}, times * unit)
    for name in "SIR":
        assert run[name] / n == close(reference[name])


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-12, 1e-14])
def test_every_tolerance_offered_can_be_met(sir, rtol):
    run = es.simulate(sir, {"S": 1, "I": 1e-15}, [0, 1e5], rtol=rtol)
    rounding = 2.5e-14 * -math.log(1e-15)  # the least error that a step can be asked for
    assert run["S"][-1] == close(-lambertw(-3 * math.exp(-3)).real / 3, 100 * (rtol + rounding))


def test_solver_error_makes_nobody_negative(sir):
    run = outbreak(sir, 1e-3, np.arange(366), beta=1.5, gamma=0.5)
    assert run["I"][100] == close(2.18277e-17, 3e-6)
    assert run["I"].min() > 0


def test_a_deep_trough_is_followed(sir):
    run = outbreak(sir, 1e-3, np.arange(0, 12000, 0.1), beta=0.4, mu=5e-5)
    late = run.t > 6000
    assert run["I"].min() == close(4.906e-104, 2e-4)
    assert run.t[run["I"].argmin()] == pytest.approx(5403.6, abs=0.11)
    assert run["I"][late].max() == close(0.049076, 2e-5)
    assert run.t[late][run["I"][late].argmax()] == pytest.approx(11295.7, abs=0.11)


def test_a_trough_below_the_smallest_float_is_followed(sir):
    run = outbreak(sir, 1e-3, np.arange(60000), beta=0.4, mu=1e-5)
    late = run.t > 1000
    assert run["I"].min() == 0
    assert run.t[late][run["I"][late].argmax()] == pytest.approx(56220, abs=5)


@pytest.mark.parametrize("force", ["I", "I/(S + E + I + R)", "1 - exp(-I)", "tanh(Max(I, 0))"])
def test_a_seasonal_trough_is_followed_without_the_slowest_numbers(force, monkeypatch):
    """With S held at 1/4, E and I are linear in the trough: any seed gives the same growth."""
    model = es.Model(
        {"S": 0, "E": "b*S*f - E/2", "I": "E/2 - I/4", "R": 0},
        definitions={"b": "0.5*(1 + 0.3*cos(2*pi*t/365))", "f": force},
    )
    monkeypatch.setattr(Coordinates, "_on_wide_numbers", None)
    deep, shallow = (
        es.simulate(model, {"S": 0.25, "R": 0.75, "E": seed, "I": seed}, [0, 400])["I"][1] / seed
        for seed in (1e-250, 1e-20)
    )
    assert deep == close(shallow)


@pytest.mark.parametrize("end", [100, 36500, 1e7])
def test_the_first_wave_is_the_peak_however_long_the_run(end):
    model = es.Model({"S": "(1 - S - I)/90 - 1.5*S*I", "I": "1.5*S*I - 0.5*I"})

    def crest(t, y):
        return 1.5 * y[0] - 0.5

    other = solve_ivp(model.function, (0, 20), [1, 1e-3], events=crest, rtol=1e-11, atol=1e-14)
    peak = es.simulate(model, {"S": 1, "I": 0.001}, [0, end]).peak("I")
    assert peak.value == close(other.y_events[0][0, 1], 1e-8)
    assert peak.time == close(other.t_events[0][0], 1e-4)


def test_the_highest_of_many_nearly_equal_crests_is_found():
    model = es.Model({"u": "a*u - v", "v": "a*v + u"}, definitions={"a": "1e-8*(20*pi - t)"})
    peak = es.simulate(model, {"u": -1}, [0, 150]).peak("-u")
    assert peak.time == pytest.approx(20 * math.pi, abs=1e-3)
    assert peak.value == close(math.exp(1e-8 * (20 * math.pi) ** 2 / 2), 2e-8)


def test_the_initial_state_may_hold_formulas():
    model = es.Model({"S": "-S", "I": "S"}, {"N": 100})
    run = es.simulate(model, {"S": "N - I", "I": 10}, [0, 1])
    assert run["S/N"] == close([0.9, 0.9 / math.e])
    assert "S + I" in run and "Q" not in run


@pytest.mark.parametrize(
    ("equation", "remedy", "mended", "end", "expected"),
    [
        ("I**2", "stop the run earlier", "I**2", 0.5, 2),
        ("I**2", "Check the signs", "-I**2", 3, 0.25),
        (
            "sqrt(2 - t)",
            "root or logarithm of a negative",
            "sqrt(Max(2 - t, 0))",
            3,
            1 + 8**0.5 / 1.5,
        ),
    ],
)
def test_the_remedies_work(equation, remedy, mended, end, expected):
    with pytest.raises(RuntimeError, match=remedy):
        es.simulate(es.Model({"I": equation}), {"I": 1}, [0, 3])
    assert es.simulate(es.Model({"I": mended}), {"I": 1}, [0, end]).final["I"] == close(expected)


def test_a_wave_after_a_deep_trough_is_not_overshot():
    """While nobody is ill R decays as exp(-t/1e5), so the next wave's date has a quadrature."""
    model = es.Model({"E": "3*(1 - E - I - R)*I - E", "I": "E - I", "R": "I - 1e-5*R"})
    run = es.simulate(model, {"I": 1e-9}, np.arange(0, 90000, 10))
    assert run["R"].min() >= 0 and run["R"].max() < 1
    depth = math.log(run["I"][20]) + cumulative_trapezoid(
        np.sqrt(3 * (1 - run["R"][20] * np.exp(-1e-5 * (run.t[20:] - 200)))) - 1, run.t[20:]
    )
    wave = run.t[100:][np.argmax(run["I"][100:] > 1e-6)]
    assert wave == pytest.approx(run.t[21:][np.argmax(depth > math.log(1e-6))], abs=10)


def test_a_rate_per_head_given_to_head_counts_infects_everyone_at_once(sir):
    run = es.simulate(sir.with_parameters(beta=1), {"S": 5e7, "I": 1}, [0, 10, 100])
    assert run["I"][1:] == close((5e7 + 1) * np.exp(-0.1 * run.t[1:]))


def test_a_saturating_incidence_keeps_its_digits_near_zero():
    model = es.Model({"I": "0.5*(1 - exp(-I)) - I", "J": "log(1 + J)/2 - J"})
    run = es.simulate(model, {"I": 1e-10, "J": 1e-10}, [0, 1000])
    assert list(run.final.values()) == close([1e-10 * math.exp(-500)] * 2)


def test_coupled_compartments_come_back_from_below_the_smallest_float():
    rate = "Piecewise((-2, t < 1000), (2, True))"
    model = es.Model({"E": f"I - E + {rate}*E", "I": f"E - I + {rate}*I"})
    run = es.simulate(model, {"E": 1}, [0, 1000, 2000])
    assert run["I"].tolist() == close([0, 0, 0.5])


@pytest.mark.parametrize(
    ("rate", "dose"),
    [
        ("Piecewise((0.5, (t >= 50) & (t < 52)), (0, True))", 1),
        ("Piecewise((0.5, t >= 50 & t < 52), (0, True))", 1),
        ("0.5*(50 <= t < 52)", 1),
        ("Piecewise((0, (t < start) | (t > start + 1e-6)), (1e6, True))", 1),
        ("Piecewise((500, (t - start)**2 < 1e-6), (0, True))", 1),
        ("Piecewise((5, t**2 - 100.2*t + 2510 < 0), (0, True))", 1),
        ("Piecewise((500, Abs(t - start) < 1e-3), (0, True))", 1),
        (
            "Piecewise((50, exp(t/50) > 2 & log(t + 1) < log(35.7)), (0, True))",
            50 * (34.7 - 50 * math.log(2)),
        ),
        ("1e4*Max(0, 0.01 - Abs(t - start))", 1),
        ("100*exp(-((t - start)/0.01)**2)", math.sqrt(math.pi)),
        ("100*sech((t - start)/0.01)", math.pi),
        ("5*(tanh((t - start)/0.001) - tanh((t - start - 0.1)/0.001))", 1),
        ("1/(1 + exp(-100*(t - start))) - 1/(1 + exp(-100*(t - start - 1)))", 1),
        ("Piecewise((1, sin(2*pi*t/20) > 0.99999), (0, True))", 200 / math.pi * math.acos(0.99999)),
        ("cos(pi*t/50)**2000", 200 * math.comb(2000, 1000) / 2**2000),
    ],
)
@pytest.mark.parametrize("times", [[0, 200], np.arange(201)])
def test_no_pulse_is_stepped_over(rate, dose, times):
    model = es.Model({"S": "-k*S", "V": "k*S"}, {"start": 50.123}, definitions={"k": rate})
    run = es.simulate(model, {"S": 1}, times)
    assert run["S"][-1] == close(math.exp(-dose))
    assert run["V"][-1] == close(1 - math.exp(-dose))


def test_an_empty_compartment_stays_exactly_empty_in_a_stiff_model():
    model = es.Model({"A": "1e5*(B - A) - I*A", "B": "1e5*(A - B) + 1 - B", "I": "5*I*A"})
    assert not es.simulate(model, {"A": 1}, np.arange(500))["I"].any()


def test_an_import_in_a_deep_trough_restarts_the_infection():
    model = es.Model({"I": "-5*I + 10*(t > 300)"})
    assert es.simulate(model, {"I": 1}, [0, 301])["I"][-1] == close(2 * (1 - math.exp(-5)))


def test_a_switch_on_a_compartment_can_fill_an_empty_one():
    model = es.Model({"I": "I", "V": "Piecewise((3, I > 2), (0, True))"})
    run = es.simulate(model, {"I": 1}, [0, 0.5, 2])
    assert run["V"].tolist() == close([0, 0, 3 * (2 - math.log(2))])


@given(st.floats(0.02, 0.95), st.floats(-3, 6), st.sampled_from([2, 61]))
def test_overflow_above_a_capacity_is_counted(capacity, people, outputs):
    n = 10**people
    model = es.Model(
        {"I": "0.2*I*(1 - I/n)", "H": "Max(0, I - c)", "A": "I > c", "B": "A"},
        {"c": capacity * n, "n": n},
    )
    t = np.linspace(0, 60, outputs)
    run = es.simulate(model, {"I": 0.01 * n}, t)
    above = np.maximum(t - 5 * math.log(99 * capacity / (1 - capacity)), 0)
    excess = 5 * np.log1p(capacity * np.expm1(above / 5)) - capacity * above
    # The moment of crossing is known only as well as I is.
    assert run["A"] == pytest.approx(above, rel=1e-6, abs=1e-6)
    assert run["B"] == pytest.approx(above**2 / 2, rel=1e-6, abs=1e-6)
    assert run["H"] / n == pytest.approx(excess, rel=1e-6, abs=1e-8)
    assert not run["A"][above == 0].any()


@pytest.mark.parametrize("end", [20, 1e6])
@pytest.mark.parametrize(
    ("condition", "duration"),
    [
        ("(X > 5) & (X < 5.001)", 1e-3),
        ("(X - 5)**2 < 1e-6", 2e-3),
        ("Abs(X - 5) < 1e-3", 2e-3),
        ("X*exp(-X/5) > 5*exp(-1)*(1 - 5e-7)", 1e-2),
    ],
)
def test_a_brief_switch_on_a_compartment_is_seen_however_long_the_run(condition, duration, end):
    model = es.Model({"X": "1", "A": f"Piecewise((1, {condition}), (0, True))"})
    assert es.simulate(model, {"X": 1}, [0, end]).final["A"] == close(duration, 2e-3)


def test_a_switch_that_chatters_is_refused():
    model = es.Model({"I": "Piecewise((-I, I > 2), (I, True))"})
    with pytest.raises(RuntimeError, match=r"t = 0\.69.*smooth step"):
        es.simulate(model, {"I": 1}, [0, 100])
    smooth = es.Model({"I": "-I*tanh(1000*(I - 2))"})
    assert es.simulate(smooth, {"I": 1}, [0, 100]).final["I"] == close(2)


@pytest.mark.parametrize("stages", [5, 25])
def test_a_chain_of_empty_stages_fills_with_relative_accuracy(stages):
    flows = [(f"E{i}", f"E{i + 1}", f"2*E{i}") for i in range(stages)]
    times = np.array([0, 0.01, 1, 10, 50])
    run = es.simulate(es.Model.from_flows(flows), {"E0": 1}, times)
    assert run[f"E{stages}"] == close(gammainc(stages, 2 * times))


@pytest.mark.parametrize("end", [1e4, 1e12, 1e30])
def test_a_very_long_run_comes_to_rest(end):
    model = es.Model({"u": "1 - u - u*v", "v": "u*v - 0.5*v + 0.01*u"})
    assert model.function(0, list(es.simulate(model, {"u": 1}, [0, end]).final.values())) == (
        pytest.approx([0, 0], abs=1e-9)
    )


def test_a_model_that_goes_negative_shows_it():
    run = es.simulate(es.Model({"S": "-2", "R": "2"}), {"S": 3}, [0, 1, 4])
    assert run["S"] == close([3, 1, -5])


@pytest.mark.parametrize("start", [(1, 0), (1, 1), (-2, 0.5)])
def test_an_oscillator_passes_through_zero(start):
    t = np.linspace(0, 40, 81)
    run = es.simulate(es.Model({"x": "y", "y": "-x/4"}), dict(zip("xy", start, strict=True)), t)
    exact = start[0] * np.cos(t / 2) + 2 * start[1] * np.sin(t / 2)
    assert run["x"] == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize("extra", [{}, {"U": "V + 1", "V": "-U"}])
@pytest.mark.parametrize("scale", [0.3, 1e7])
def test_a_compartment_may_sink_into_the_rounding_of_its_equation(extra, scale):
    model = es.Model({"X": "a - X", "Y": "a - X - Y"} | extra, {"a": scale})
    t = np.linspace(0, 200, 41)
    expected = pytest.approx(t * np.exp(-t), rel=1e-6, abs=1e-9)
    assert es.simulate(model, {}, t)["Y"] / scale == expected
    assert es.sweep(model, {}, t, {"a": scale * np.arange(1, 10)})["Y"][0] / scale == expected


def test_extinction_in_finite_time():
    run = es.simulate(es.Model({"I": "-sqrt(I)", "R": "sqrt(I)"}), {"I": 1}, [0, 1, 1.9, 3])
    assert run["I"] == close([1, 0.25, 0.0025, 0])
    assert run["R"][-1] == close(1)


def test_treatment_at_a_fixed_rate_stops_when_nobody_is_left():
    model = es.Model({"I": "-I - 0.5*(I > 0)", "T": "I > 0"})
    assert es.simulate(model, {"I": 1}, [0, 300]).final == close({"I": 0, "T": math.log(3)})


def test_a_stiff_system_matches_published_values():
    """Robertson's reactions at t = 40."""
    flows = [("A", "B", "0.04*A"), ("B", "A", "1e4*B*C"), ("B", "C", "3e7*B**2")]
    final = es.simulate(es.Model.from_flows(flows), {"A": 1}, [0, 40]).final
    assert list(final.values()) == close([0.7158271, 9.185535e-6, 0.2841637])


@pytest.mark.parametrize("k", np.geomspace(1e6, 1e9, 16))
def test_a_vanishing_latent_period_gives_the_sir_model(sir, k):
    seir = es.Model({"S": "-0.3*S*I", "E": "0.3*S*I - k*E", "I": "k*E - 0.1*I"}, {"k": k})
    start, t = {"S": 1, "I": 1e-6}, [0, 365]
    assert es.simulate(seir, start, t)["S"] == close(es.simulate(sir, start, t)["S"])


def test_an_empty_patch_can_be_settled():
    model = es.Model({"S": "1 - S*I/N", "I": "f*S - I"}, definitions={"N": "S + I", "f": "I/N"})
    run = es.simulate(model, {}, [0, 2])
    assert run["S"] == close([0, 2])
    assert run["f"].tolist() == [0, 0]


@given(st.floats(0.05, 0.9), st.floats(5, 400), st.floats(-50, 2000))
def test_seasonal_forcing_matches_another_solver(swing, period, start):
    model = es.Model(
        {"S": "0.01*(1 - S) - b*S*I", "I": "b*S*I - 0.11*I"},
        {"swing": swing, "period": period},
        definitions={"b": "0.3*(1 + swing*cos(2*pi*t/period))"},
    )
    t = start + np.linspace(0, 60, 5)
    other = solve_ivp(model.function, t[[0, -1]], [0.9, 0.1], "DOP853", t, rtol=1e-10, atol=1e-14)
    assert es.simulate(model, {"S": 0.9, "I": 0.1}, t)["I"] == close(other.y[1])


@pytest.mark.parametrize(
    ("equation", "start", "when"),
    [
        ("I**2", 0.5, "t = 2"),
        ("-I**2", -0.25, "t = 4"),
        ("1 + I**2", 0, r"t = 1\.570"),
        ("I**5", 1, r"t = 0\.25"),
        ("100*I", 1, "t = 8"),
    ],
)
def test_a_blow_up_says_when(equation, start, when):
    with pytest.raises(RuntimeError, match=f"blows up: I .*{when}"):
        es.simulate(es.Model({"I": equation}), {"I": start}, np.arange(11))


@pytest.mark.parametrize("equation", ["log(2 - t)", "1/k", "sqrt(I - 2)", "1/(t - 2)"])
def test_an_undefined_rate_is_an_error_and_never_a_nan(equation):
    with pytest.raises(RuntimeError, match="t = "):
        es.simulate(es.Model({"I": equation}, {"k": 0}), {"I": 1}, [0, 5])


def test_endless_work_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "SOLVER_EVALUATIONS", 100_000)
    with pytest.raises(ValueError, match="limit"):
        es.simulate(es.Model({"I": "sin(1e9*t)"}), {}, [0, 100])
    spin = es.Model({"x": "1e8*y", "y": "-1e8*x"})
    with pytest.raises(RuntimeError, match="limit.*shorten the run"):
        es.simulate(spin, {"x": -1}, [0, 100])
    assert es.simulate(spin, {"x": -1}, [0, 1e-8]).final["x"] == close(-math.cos(1))


@pytest.mark.parametrize(
    ("initial", "times", "message"),
    [
        ({"i": 1}, [0, 1], "Unknown compartment in initial 'i'. Did you mean 'I'"),
        ({"I": math.nan}, [0, 1], "I in initial is NaN"),
        ({"I": "many"}, [0, 1], "not declared"),
        ([1, 0, 0], [0, 1], "must be a dict"),
        ({"I": 1}, [0, 2, 1], "2 is followed by 1"),
        ({"I": 1}, [0, 1, 1], "must increase"),
        ({"I": 1}, [0, math.nan], "NaN"),
        ({"I": 1}, [0], "at least one later time"),
        ({"I": 1}, 100, "list of numbers"),
    ],
)
def test_bad_input_names_its_cause(sir, initial, times, message):
    with pytest.raises(ValueError, match=message):
        es.simulate(sir, initial, times)


def test_a_solution_gives_definitions_a_table_and_a_plot():
    model = es.Model(
        {"S": "-k*S", "R": "k*S"},
        {"k": 1},
        definitions={"N": "S + R", "life": "1/k"},
        time_unit="days",
        unit="people",
    )
    run = pickle.loads(pickle.dumps(es.simulate(model, {sp.Symbol("S"): 5}, [0, 1, 2])))
    assert run["N"] == close([5, 5, 5])
    assert run.to_frame().loc[2.0].tolist() == close([5 / math.e**2, 5 - 5 / math.e**2, 5, 1])
    assert run.peak("S") == (0, 5)
    assert run.peak("R").time == 2
    ax = run.plot()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (days)", "people")
    assert ax.lines[0].get_ydata() == close(run["S"])
    with pytest.raises(ValueError, match="Did you mean 'life'"):
        run["live"]


def test_two_hundred_compartments_match_one_mixed_population():
    groups = range(50)
    force = {f"f{i}": " + ".join(f"0.01*I{j}/N{j}" for j in groups) for i in groups}
    totals = {f"N{i}": f"S{i} + E{i} + I{i} + R{i}" for i in groups}

    def stages(i):
        return [
            (f"S{i}", f"E{i}", f"f{i}*S{i}"),
            (f"E{i}", f"I{i}", f"E{i}/3"),
            (f"I{i}", f"R{i}", f"I{i}/5"),
        ]

    large = es.Model.from_flows([f for i in groups for f in stages(i)], definitions=force | totals)
    small = es.Model.from_flows(stages(0), definitions={"f0": "0.5*I0/N0", "N0": totals["N0"]})
    start = {f"{c}{i}": v * (i + 1) for i in groups for c, v in (("S", 999), ("I", 1))}
    expected = es.simulate(small, {"S0": 999, "I0": 1}, [0, 30, 200])["I0"]
    assert es.simulate(large, start, [0, 30, 200])["I49"] == close(50 * expected)


@pytest.mark.parametrize(
    "window", ["(5002 < t < 5009)", "(t > 3000)*(Mod(t, 9000) < 1)", "exp(-(t - 20011)**2)"]
)
def test_a_peak_is_found_in_a_window_that_only_its_formula_holds(window):
    model = es.Model({"S": "(1 - S - I)/90 - 1.5*S*I", "I": "1.5*S*I - 0.5*I"})
    run = es.simulate(model, {"S": 1, "I": 0.001}, [0, 36500])
    assert run.peak(f"I*{window}").value == close(2 / 3 / 46)  # the endemic level


def test_a_duration_of_zero_is_named_as_a_division_by_zero():
    model = es.Model({"S": "-S/2", "I": "-I/D"}, {"D": 0})
    with pytest.raises(RuntimeError, match="equation for I has no finite value"):
        es.simulate(model, {"S": 1, "I": 1}, [0, 1])
    assert es.simulate(model, {"S": 1}, [0, 2]).final == {"S": close(math.exp(-1)), "I": 0}


@pytest.mark.parametrize("force", ["log(1 + I)", "(1 + I)**2 - 1", "exp(I) - 1", "sinh(I) - I**2"])
@pytest.mark.parametrize("height", [500.0, 1e10])
def test_a_trial_step_that_overshoots_is_no_division_by_zero(force, height):
    model = es.Model({"S": f"1 - S*({force})", "I": f"S*({force}) - I"})
    field = Coordinates(system(model, "test"), np.full((1, 2), LOG)).field()
    with np.errstate(all="ignore"):
        rates = field(np.array([height, height]), 0.0)
    assert np.isfinite(rates).all() and abs(rates).max() > 400


@given(
    st.lists(st.sampled_from([PLAIN, LOG]), min_size=3, max_size=3),
    st.lists(st.floats(0.1, 2), min_size=3, max_size=3),
)
def test_the_jacobian_of_the_coordinates_matches_their_differences(modes, point):
    rates = {"S": "1 - f*S - S/2", "I": "f*S - I + J*S", "R": "I - R**2", "J": "J*S - J"}
    engine = system(es.Model(rates, definitions={"f": "(2 + cos(t))*I/(S + I + R)"}), "test")
    coordinates = Coordinates(engine, np.array([[*modes, HELD]]), 0, (0, 9))
    field, y, pushes = coordinates.field(), np.array([*point, 0]), 1e-5 * np.eye(4)
    for t in 1.0, 0.0:
        expected = np.transpose([field(y + h, t).copy() - field(y - h, t) for h in pushes]) / 2e-5
        assert coordinates.jacobian(y, t) == pytest.approx(expected, rel=1e-6, abs=1e-7)
    with np.errstate(all="ignore"):
        assert coordinates.jacobians(y[None])[0] == pytest.approx(expected, rel=1e-6, abs=1e-7)


def test_a_finished_run_is_freed_at_once(sir):
    gc.disable()
    try:
        runs = es.sweep(sir, {"S": 1, "I": 0.01}, [0, 1, 50], {"beta": np.linspace(0.2, 1, 9)})
        result = weakref.ref(runs._where.y.base)
        del runs
        assert result() is None
    finally:
        gc.enable()

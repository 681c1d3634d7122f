import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import solve_ivp
from scipy.optimize import curve_fit
from scipy.stats import linregress

import episupport as es
from episupport import limits

DAYS = np.arange(1.0, 15)
IN_BED = np.array([3, 8, 28, 75, 221, 291, 255, 235, 190, 125, 70, 28, 12, 5.0])
SCHOOL = {"S": 762, "I": 1}
SIR = es.Model(
    {"S": "-beta*S*I", "I": "beta*S*I - r*I", "R": "r*I"},
    {"beta": 0.002, "r": 0.5, "rho": 0.5},
    definitions={"ever": "I + R"},
    infected=["I"],
)


def sir(times, beta, r, s0=762, i0=1):
    """S and I from day 0, by a solver that shares nothing with the package."""

    def rates(t, y):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - r * y[1]]

    return solve_ivp(rates, (0, times[-1]), [s0, i0], "DOP853", times, rtol=1e-12, atol=1e-12).y


@pytest.fixture(scope="module")
def school():
    return es.fit(SIR, SCHOOL, DAYS, {"I": IN_BED}, ["beta", "r"], start=0)


def test_estimates_and_errors_match_curve_fit(school):
    def by_r0(t, r0, r):  # in these terms the error of R0 needs no propagation
        return sir(t, r0 * r / 762, r)[1]

    best, covariance = curve_fit(lambda t, b, r: sir(t, b, r)[1], DAYS, IN_BED, [0.002, 0.5])
    assert list(school.parameters.values()) == pytest.approx(best, rel=1e-5)
    assert list(school.errors.values()) == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)
    best, covariance = curve_fit(by_r0, DAYS, IN_BED, [3, 0.5])
    assert school.r0 == pytest.approx(best[0], rel=1e-5)
    assert school.r0_error == pytest.approx(covariance[0, 0] ** 0.5, rel=1e-3)
    assert school.estimate("beta*S/r") == pytest.approx((school.r0, school.r0_error), rel=1e-6)
    assert school.rmse == pytest.approx(np.mean((by_r0(DAYS, *best) - IN_BED) ** 2) ** 0.5)
    assert school.model.parameters["r"] == school.parameters["r"]
    assert not school.undetermined and not school.notes


def test_the_summary_and_the_plot_show_the_start(school):
    assert "holds at t = 0." in repr(school) and "holds at t = 0." in school._repr_html_()
    points, curve = school.plot().lines
    assert points.get_ydata().tolist() == IN_BED.tolist()
    assert curve.get_xydata()[0] == pytest.approx([0, 1])
    late = es.fit(SIR, SCHOOL, DAYS, {"I": IN_BED}, ["beta", "r"])
    assert "holds at t = 1." in repr(late)
    assert "I = 1 where 3 were counted" in repr(late)
    assert late.r0 > school.r0 + 3 * school.r0_error


def test_a_formula_is_not_plotted_in_the_models_unit(school):
    assert school.plot().get_ylabel() == "population"
    assert school.plot(show="I/S").get_ylabel() == "$I$/$S$"


def test_new_cases_are_plotted_in_the_models_unit_whatever_their_name():
    decay = es.Model({"I": "-r*I"}, {"r": 1}, unit="pigs")
    counts, rates = {"new deaths": [41, 19, 10]}, {"new deaths": "r*I"}
    result = es.fit(decay, {"I": 80}, [1, 2, 3], counts, ["r"], start=0, incidence=rates)
    assert result.plot().get_ylabel() == "pigs"


def test_a_straight_line_has_the_errors_of_linear_regression():
    line = es.Model({"u": "slope"}, {"slope": 0})
    values = 20 - 0.7 * DAYS + np.random.default_rng(1).normal(size=14)
    result = es.fit(line, {"u": 5}, DAYS, {"u": values}, ["slope", "u"], start=0)
    exact = linregress(DAYS, values)
    assert dict(result.parameters) == pytest.approx({"slope": exact.slope, "u": exact.intercept})
    assert dict(result.errors) == pytest.approx(
        {"slope": exact.stderr, "u": exact.intercept_stderr}, rel=1e-5
    )
    assert result.r0 is None


def test_a_poisson_rate_has_its_closed_form():
    arrivals = es.Model({"u": "rate"}, {"rate": 100})
    counts = np.array([4, 0, 7, np.nan, 9])
    times = [1, 2, 4, 5, 8]  # 20 arrivals in 7 days of reports
    options = {"start": 0, "incidence": {"new": "rate"}, "loss": "poisson"}
    result = es.fit(arrivals, {}, times, {"new": counts}, ["rate"], **options)
    assert result.parameters["rate"] == pytest.approx(20 / 7, rel=1e-5)
    assert result.errors["rate"] == pytest.approx(20**0.5 / 7, rel=1e-5)
    assert result.plot().lines[1].get_ydata() == pytest.approx(
        20 / 7 * np.array([1, 1, 2, 1, 3]), rel=1e-5
    )


def test_poisson_errors_match_the_scatter_of_simulated_outbreaks():
    """Each replicate is fitted by a Poisson regression: the model is log-linear."""
    growth = es.Model({"I": "g*I"}, {"g": 0.05})
    design = np.column_stack([np.ones(14), DAYS])
    counts = np.random.default_rng(2).poisson(5 * np.exp(0.25 * DAYS), (4000, 14))
    b = np.tile([np.log(5), 0.25], (4000, 1))
    for _ in range(8):
        mean = np.exp(b @ design.T)
        information = np.einsum("kt,ti,tj->kij", mean, design, design)
        b += np.linalg.solve(information, ((counts - mean) @ design)[..., None])[..., 0]
    result = es.fit(growth, {"I": 1}, DAYS, {"I": counts[0]}, ["I", "g"], 0, loss="poisson")
    assert list(result.parameters.values()) == pytest.approx([np.exp(b[0, 0]), b[0, 1]], rel=1e-5)
    assert result.errors["g"] == pytest.approx(b[:, 1].std(), rel=0.06)


def test_overdispersion_is_reported():
    result = es.fit(SIR, SCHOOL, DAYS, {"I": IN_BED}, ["beta", "r"], 0, loss="poisson")
    mean = sir(DAYS, *result.parameters.values())[1]
    factor = np.sqrt(np.sum((IN_BED - mean) ** 2 / mean) / 12)
    assert f"multiply the standard errors by {factor:.2g}" in result.notes[0]


@settings(derandomize=True, deadline=None, max_examples=5)
@given(
    r0=st.floats(1.5, 6),
    off=st.tuples(*[st.sampled_from([0.1, 10])] * 2),
    size=st.sampled_from([3e7, 1.0]),
)
def test_recovers_the_truth_from_a_guess_ten_times_off_in_any_unit(r0, off, size):
    beta, r, times = r0 * 0.3 / size, 0.3, np.linspace(0, 50 / (r0 - 1), 15)
    counts = size * sir(times, r0 * 0.3, r, 1, 1e-4)[1]
    guess = SIR.with_parameters(beta=beta * off[0], r=r * off[1])
    result = es.fit(guess, {"S": size, "I": size * 1e-4}, times, {"I": counts}, ["beta", "r"])
    assert dict(result.parameters) == pytest.approx({"beta": beta, "r": r}, rel=1e-5, abs=0)
    assert result.r0 == pytest.approx(r0, rel=1e-5)


def test_definitions_gaps_and_a_free_initial_value_within_a_fixed_total():
    s, i = sir(DAYS, 0.0025, 0.4, 759, 4)
    observed = {"ever": np.where(DAYS % 3, 763 - s, np.nan), "I": [None, *i[1:]]}
    result = es.fit(SIR, {"S": "763 - I", "I": 1}, DAYS, observed, ["beta", "r", "I"], start=0)
    assert dict(result.parameters) == pytest.approx({"beta": 0.0025, "r": 0.4, "I": 4}, rel=1e-6)
    assert result.initial["S"] == pytest.approx(759)


def test_weekly_new_cases_with_a_reporting_fraction():
    weeks = 7.0 * np.arange(13)
    cases = -0.2 * np.diff(sir(weeks, 1e-8, 0.2, 5e7, 100)[0])
    result = es.fit(
        SIR.with_parameters(beta=1e-7, r=0.2),
        {"S": 5e7, "I": 100},
        weeks[1:],
        {"cases": cases},
        ["beta", "rho"],
        start=0,
        incidence={"cases": "rho*beta*S*I"},
        loss="poisson",
    )
    assert dict(result.parameters) == pytest.approx({"beta": 1e-8, "rho": 0.2}, rel=1e-6, abs=0)


@pytest.mark.parametrize("incidence", [None, {"I": "beta*S*I"}])
def test_a_guess_of_zero_finds_its_own_scale(incidence):
    weeks = 7.0 * np.arange(13)
    s, i = sir(weeks, 1e-8, 0.2, 5e7, 100)
    counts = {"I": (-np.diff(s) if incidence else i[1:]) * (1 + 0.02 * (-1) ** np.arange(12))}
    arguments = {"S": 5e7, "I": 100}, weeks[1:], counts, ["beta", "r"], 0
    blind = es.fit(SIR.with_parameters(beta=0), *arguments, incidence=incidence)
    informed = es.fit(SIR.with_parameters(beta=1e-8, r=0.2), *arguments, incidence=incidence)
    assert blind.parameters["beta"] == pytest.approx(1e-8, rel=0.02, abs=0)
    assert dict(blind.parameters) == pytest.approx(dict(informed.parameters), rel=1e-5, abs=0)
    assert dict(blind.errors) == pytest.approx(dict(informed.errors), rel=1e-3, abs=0)


def test_a_report_left_out_is_noted_and_one_marked_as_a_gap_is_not():
    def fit(times, cases):
        model = es.Model({"u": "k"}, {"k": 1})
        return es.fit(model, {}, times, {"new": cases}, "k", 0, incidence={"new": "k"})

    gap = fit([1, 2, 3, 4, 5], [4, 6, np.nan, 4, 6])
    assert gap.parameters["k"] == pytest.approx(5) and not gap.notes
    left_out = fit([1, 2, 4, 5], [4, 6, 9, 6])
    assert left_out.parameters["k"] == pytest.approx(34 / 7)
    assert "t = 4 is taken to hold all new cases since t = 2" in repr(left_out)


def test_counts_that_cannot_be_poisson_are_named():
    model = es.Model({"u": "k"}, {"k": 1})
    with pytest.warns(UserWarning, match="expects no u at t = 0, so a Poisson count of 2"):
        result = es.fit(model, {}, [0, 1, 2], {"u": [2, 9, 21]}, "k", loss="poisson")
    assert len(result.notes) == 1
    assert not es.fit(model, {}, [0, 1, 2], {"u": [0, 9, 21]}, "k", loss="poisson").notes
    averages = es.fit(model, {}, [0, 1, 2], {"u": [0, 9.5, 20.5]}, "k", loss="poisson")
    assert "not whole" in repr(averages)


def test_a_product_is_determined_though_its_factors_are_not():
    model = es.Model(
        {"S": "-c*p*S*I", "I": "c*p*S*I - r*I"}, {"c": 0.02, "p": 0.1, "r": 0.5}, infected=["I"]
    )
    with pytest.warns(UserWarning, match="do not determine c, p:"):
        result = es.fit(model, SCHOOL, DAYS, {"I": IN_BED}, ["c", "p", "r"], start=0)
    assert result.errors["c"] == result.errors["p"] == np.inf
    assert result.errors["r"] < 0.02 and result.r0_error < 0.2
    assert "undetermined" in repr(result)


def test_a_parameter_without_effect_or_at_zero_is_undetermined():
    with pytest.warns(UserWarning, match="determine rho:"):
        es.fit(SIR, SCHOOL, DAYS, {"I": IN_BED}, ["beta", "rho"], start=0)
    with pytest.warns(UserWarning, match="determine k:"):
        es.fit(es.Model({"u": "-k*u"}, {"k": 1}), {"u": 5}, [0, 1, 2], {"u": [5, 5.1, 4.96]}, "k")


def test_early_growth_does_not_separate_infection_from_recovery():
    counts = np.exp(0.5 * DAYS[:8]) * (1 + 0.05 * (-1) ** DAYS[:8])
    guess = SIR.with_parameters(beta=1e-7)
    with pytest.warns(UserWarning, match="do not determine"):
        result = es.fit(guess, {"S": 1e7, "I": 1}, DAYS[:8], {"I": counts}, ["beta", "r"], 0)
    assert "r" in result.undetermined


def test_a_hopeless_model_says_so():
    with pytest.warns(UserWarning) as caught:
        es.fit(SIR, {"S": 0.999, "I": 0.001}, DAYS, {"I": IN_BED}, ["beta"], start=0)
    assert any("worse than a constant" in str(warning.message) for warning in caught)


def test_an_unfinished_search_raises(monkeypatch):
    monkeypatch.setattr(limits, "FIT_STEPS", 1)
    with pytest.raises(RuntimeError, match="did not converge"):
        es.fit(SIR, SCHOOL, DAYS, {"I": IN_BED}, ["beta", "r"], start=0)


def test_a_guess_that_blows_up_is_left_behind():
    times = np.linspace(0, 1, 6)
    model = es.Model({"u": "k*u**2"}, {"k": 5})
    result = es.fit(model, {"u": 1}, times, {"u": 1 / (1 - 0.5 * times)}, ["k"])
    assert result.parameters["k"] == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"free": ["bta"]}, "Did you mean 'beta'"),
        ({"free": []}, "at least one"),
        ({"free": ["r", "r"]}, "each once"),
        ({"free": {"r": 0.3}}, "with_parameters"),
        ({"free": ["R"]}, "positive number"),
        ({"observed": {"cases": IN_BED}}, "name in observed.* incidence={'cases'"),
        ({"times": np.datetime64("1978-01-22") + np.arange(14)}, "not dates"),
        ({"incidence": ["I"]}, "the rate of each"),
        ({"observed": {"I": IN_BED[1:]}}, "14 times"),
        ({"observed": {"I": IN_BED * np.nan}}, "all NaN"),
        ({"observed": {"I": ["many"] * 14}}, "must be numbers"),
        ({"observed": {}}, "empty"),
        ({"observed": {"I": -IN_BED}, "loss": "poisson"}, "cannot be -291"),
        ({"observed": {"I": [1] + [np.nan] * 13}}, "cannot determine"),
        ({"times": DAYS[::-1]}, "must increase"),
        ({"initial": {"S": 1e11, "I": 1}}, "doubles in 3.5e-09 .* divided by the population"),
        ({"start": 2}, "after the first count"),
        ({"loss": "poison"}, "Did you mean 'poisson'"),
        ({"incidence": {"I": "beta*S*I"}}, "start=0"),
        ({"incidence": {"cases": "beta*S*I"}}, "name in incidence"),
        ({"initial": {"S": "763 - I", "I": "S/700"}}, "circular"),
        ({"initial": {"S": "763 - I", "I": 800}}, "gives -37"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"initial": SCHOOL, "times": DAYS, "observed": {"I": IN_BED}, "free": ["beta"]}
    with pytest.raises(ValueError, match=message):
        es.fit(SIR, **arguments | change)

"""R0 with seasons, against closed forms and against the growth of a simulated infection."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import episupport as es

HEALTHY = {"S": 1}


def sir(transmission, recovery="0.1"):
    flows = [("S", "I", f"({transmission})*S*I"), ("I", None, f"({recovery})*I")]
    return es.Model.from_flows(flows, infected=["I"])


@pytest.mark.parametrize(
    ("transmission", "recovery", "period", "value"),
    [
        ("0.3", "0.1", 11, 3),
        ("0.3*(1 + cos(2*pi*t/365))", "0.1", 365, 3),
        ("0.3*(1 + cos(2*pi*t/365))", "0.1", 730, 3),
        ("0.3", "0.2 + 0.15*sin(2*pi*t/50)", 50, 1.5),
        ("0.4*(Mod(t, 365) > 92)", "0.1", 365, 4 * 273 / 365),
        ("100*(Mod(t - 3, 365) < 0.01)", "0.1", 365, 10 / 365),
        ("30*(1 + sin(2*pi*t/365))", "20", 365, 1.5),
        ("0", "0.1", 365, 0),
    ],
)
def test_with_one_stage_it_is_the_ratio_of_the_means(transmission, recovery, period, value):
    assert es.r0(sir(transmission, recovery), HEALTHY, period) == pytest.approx(value, rel=1e-7)


def multiplier(matrix, period):
    def rates(t, y):
        return (matrix(t) @ y.reshape(2, 2)).ravel()

    run = solve_ivp(rates, [0, period], np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-14)
    return abs(np.linalg.eigvals(run.y[:, -1].reshape(2, 2))).max()


def test_with_latency_it_is_the_divisor_that_stops_growth_and_not_the_mean():
    model = es.Model(
        {"S": "m - f*S - m*S", "E": "f*S - 6*E", "I": "6*E - 4*I"},
        {"m": 0.02},
        definitions={"f": "8*(1 + 0.9*cos(2*pi*t))*I"},
        infected=["E", "I"],
    )
    value = es.r0(model, period=1)

    def matrix(t):
        return np.array([[-6, 8 * (1 + 0.9 * np.cos(2 * np.pi * t)) / value], [6, -4]])

    assert multiplier(matrix, 1) == pytest.approx(1, abs=1e-6)
    assert value < 1.95


@pytest.mark.parametrize("at", [None, {"S": 5}, {"S": "1 + (cos(t) + sin(t))/4"}])
def test_seasonal_births_are_followed_to_their_cycle(at):
    """S settles to 1 + (cos t + sin t)/4, and the mean of (1 + cos t) times that is 9/8."""
    equations = {"S": "1 + cos(t)/2 - S - f*S", "I": "f*S - I/2"}
    model = es.Model(equations, definitions={"f": "(1 + cos(t))*I"}, infected=["I"])
    assert es.r0(model, at, period=2 * np.pi) == pytest.approx(9 / 4, rel=1e-7)


@pytest.mark.parametrize(
    ("transmission", "period"),
    [
        ("1 + cos(2*pi*t/365)", 360),
        ("1 + cos(2*pi*t/365)", 182.5),
        ("1 + 1e-4*cos(2*pi*t/365.25)", 365),
        ("1 + cos(2*pi*t/365) + (Mod(t, 7) < 5)", 365),
        ("1 - Heaviside(t - 5000)/2", 365),
        ("1 + (t > 1000)*(t < 1000.1)", 365),
        ("1 + t/1e6", 365),
    ],
)
def test_a_period_that_the_rates_do_not_have_is_refused(transmission, period):
    with pytest.raises(ValueError, match="do not have the period.*at_time"):
        es.r0(sir(transmission), HEALTHY, period)
    assert es.r0(sir(transmission).at_time(0), HEALTHY) > 9


@pytest.mark.parametrize("period", [0, -1, float("nan"), "year"])
def test_a_period_must_be_a_positive_number(period):
    with pytest.raises(ValueError, match="period"):
        es.r0(sir("0.3"), HEALTHY, period)


def test_seasonal_rates_without_a_period_are_told_of_both_ways():
    model = sir("0.3*(1 + cos(2*pi*t/365))")
    with pytest.raises(ValueError, match=r"period=365.*at_time\(0\)"):
        es.r0(model, HEALTHY)
    assert es.r0(model.at_time(0), HEALTHY) == pytest.approx(6)


@pytest.mark.parametrize("start", [100, 1000, 5004, 30000])
def test_a_lockdown_that_ends_is_no_weekly_rhythm(start):
    model = sir(f"0.3*(Mod(t, 7) < 5)*(1 - ({start} < t < {start + 60})/2)")
    with pytest.raises(ValueError, match="do not have the period 7"):
        es.r0(model, {"S": 1}, period=7)

"""Bifurcations of models whose points are known in closed form."""

import copy
import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from matplotlib.figure import Figure
from pytest import approx

import episupport as es
from episupport import limits

SIR = es.Model(
    {"S": "mu*N - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I", "R": "gamma*I - mu*R"},
    parameters={"beta": 1, "gamma": 0.4, "mu": 0.1, "N": 1},
    definitions={"cases": "beta*S*I"},
    infected=["I"],
)
SIRS = es.Model(
    {"I": "I**2*(A - I - R)/(1 + b1*I**2) - m*I", "R": "b2*I - R"},
    parameters={"A": 21.5, "b1": 0.1, "b2": 15, "m": 3},
)
NORMAL_FORM = es.Model(
    {"x": "p*u - w*v + (a*u - b*v)*(u**2 + v**2)", "y": "w*u + p*v + (b*u + a*v)*(u**2 + v**2)"},
    parameters={"p": 0, "w": 2, "a": -1, "b": 0.7},
    definitions={"u": "x - 3", "v": "y - 5"},
)


def expect(diagram, *points, rel=1e-7):
    assert [p.kind for p in diagram.points] == [kind for kind, _ in points]
    assert [p.value for p in diagram.points] == approx([v for _, v in points], rel=rel, abs=1e-14)


def one_equation(rate, **parameters):
    return es.Model({"x": rate}, parameters={"p": 1, **parameters})


def test_a_neutral_saddle_is_no_hopf_point():
    diagram = es.bifurcations(SIR, "beta", (0.3, 1))
    expect(diagram, ("transcritical", 0.5))
    assert diagram.points[0].state == approx({"S": 1, "I": 0, "R": 0})
    healthy, endemic = diagram.branches
    assert healthy.values[[0, -1]] == approx([0.3, 1])
    assert (healthy.stable == (healthy.values < 0.5 - 1e-9)).all()
    assert endemic.values[[0, -1]] == approx([0.5, 1])
    assert endemic["I"] == approx(0.2 * (1 - 0.5 / endemic.values), abs=1e-8)
    assert endemic["cases"] == approx(0.5 * endemic["I"])
    assert endemic.stable[1:].all()


@pytest.mark.parametrize(
    ("size", "interval"), [(1, (1e-4, 1e4)), (1e7, (1e-9, 1e-6)), (1e7, (0, 1)), (1e-4, (0, 1e4))]
)
def test_head_counts_and_ranges_of_many_decades(size, interval):
    diagram = es.bifurcations(SIR.with_parameters(N=size), "beta", interval)
    expect(diagram, ("transcritical", 0.5 / size))
    assert len(diagram.branches) == 2


@pytest.mark.parametrize("interval", [(0.6, 1), (0.5, 1), (0.1, 0.5)])
def test_a_range_with_no_point_inside(interval):
    assert es.bifurcations(SIR, "beta", interval).points == []


def test_a_very_narrow_range():
    expect(es.bifurcations(SIR, "beta", (0.49999, 0.50002)), ("transcritical", 0.5))


def test_a_rate_that_starts_at_zero():
    expect(es.bifurcations(SIR, "mu", (0, 1)), ("transcritical", 0.6))


def test_a_backward_bifurcation():
    diagram = es.bifurcations(one_equation("p*x*(1 + 3*x)*(1 - x) - x"), "p", (0.1, 2))
    expect(diagram, ("fold", 3 / 4), ("transcritical", 1))
    assert [(p.direction, p.changes_stability) for p in diagram.points] == [
        (None, True),
        ("backward", True),
    ]
    assert "backward" in repr(diagram) and "backward" in repr(diagram.points[1])
    assert diagram.points[0].state == approx({"x": 1 / 3})
    endemic = diagram.branches[1]
    assert (endemic.stable == (endemic["x"] > 1 / 3 + 1e-7)).all()


def test_a_closed_loop_that_touches_nothing():
    diagram = es.bifurcations(one_equation("1 - (x - 2)**2 - (p - 3)**2"), "p", (0, 7))
    expect(diagram, ("fold", 2), ("fold", 4))
    (loop,) = diagram.branches
    assert loop["x"][0] == loop["x"][-1]
    assert np.hypot(loop["x"] - 2, loop.values - 3) == approx(1)


@pytest.mark.parametrize("centre", [3.1, 6.9])
def test_a_small_loop_in_a_wide_range(centre):
    folds = ("fold", centre - 0.1), ("fold", centre + 0.1)
    circle = one_equation("(0.01 - (x - 3)**2 - (p - c)**2)*(x - 1)", c=centre)
    expect(es.bifurcations(circle, "p", (0, 10)), *folds)
    # An endemic state needs b*i*(1 - i) = 1, so b >= 4.
    closed = es.Model.from_flows(
        [("S", "I", "b*S*I**2/N**2"), ("I", "S", "I")],
        parameters={"p": 1, "c": centre},
        definitions={"N": "S + I", "b": "4.04/(1 + (p - c)**2)"},
    )
    expect(es.bifurcations(closed, "p", (0, 10), total=1e6), *folds)


def test_the_narrow_isola_of_gray_and_scott():
    model = es.Model({"S": "k*(1 - S) - S*I**2", "I": "S*I**2 - (k + 0.0624)*I"}, {"k": 1})
    points = es.bifurcations(model, "k", (0, 1)).points
    roots = [0.24**2, 0.26**2]  # of k = 4*(k + 0.0624)**2
    assert [p.value for p in points if p.kind == "fold"] == approx(roots)


def test_a_continuum_at_one_value_does_not_stop_the_diagram():
    strains = {"S": "0.1*(1 - S) - S*(b*I + 0.4*J)", "I": "(b*S - 0.2)*I", "J": "(0.4*S - 0.2)*J"}
    diagram = es.bifurcations(es.Model(strains, {"b": 1}), "b", (0.05, 1))
    expect(diagram, *[("transcritical", b) for b in (0.2, 0.4, 0.4)])


def test_a_branch_ends_at_its_bifurcation_point():
    diagram = es.bifurcations(SIR.with_parameters(N=1e6), "beta", (-1, 1))
    assert diagram.branches[1].values.min() == approx(5e-7, rel=1e-4)


@pytest.mark.parametrize("width", [1, 1e-2, 1e-4])
def test_hysteresis_however_narrow(width):
    model = one_equation("p - 1 + 3*w*(x - 3) - (x - 3)**3", w=width)
    jump = 2 * width**1.5
    expect(es.bifurcations(model, "p", (-4, 5)), ("fold", 1 - jump), ("fold", 1 + jump), rel=1e-9)


@pytest.mark.parametrize(
    ("rate", "direction"),
    [
        ("(x - 2)*(p + 1 - x)", "forward"),
        ("(x - 2)*(3 - p - x)", "forward"),
        ("(x - 2)*(p - 3 + x)", "backward"),
        ("(x - 2)*(p - 1 - (x - 2)**2)", "pitchfork"),
        ("(x - 2)*(p - 1 + (x - 2)**2)", "pitchfork"),
        ("x*(1 - x) - p*x", "forward"),  # the parameter lowers R0
        ("x*(1 + x) - p*x", "backward"),
        ("x*(p - 1 - x**2)", "pitchfork"),
    ],
)
def test_the_direction_of_a_crossing(rate, direction):
    diagram = es.bifurcations(one_equation(rate), "p", (0.1, 2))
    expect(diagram, ("transcritical", 1))
    assert len(diagram.branches) == 2
    assert (diagram.points[0].direction, diagram.points[0].changes_stability) == (direction, True)


def test_a_near_miss_is_no_crossing():
    expect(es.bifurcations(one_equation("(x - 2)*(p + 1 - x) + 1e-6"), "p", (0, 2)))
    expect(es.bifurcations(one_equation("p*x*(1 - x) - x + 1e-9"), "p", (0, 2)))


@pytest.mark.parametrize("rate", ["p - 1 - x", "1 - (p - 1)*x"])
def test_a_branch_that_goes_negative_or_infinite_just_ends(rate):
    diagram = es.bifurcations(one_equation(rate), "p", (0, 2))
    expect(diagram)
    assert diagram.branches[0].values[[0, -1]] == approx([1, 2])


def test_a_closed_population():
    flows = [("S", "I", "beta*S*I"), ("I", "R", "0.1*I"), ("R", "S", "0.01*R")]
    model = es.Model.from_flows(flows, parameters={"beta": 1})
    diagram = es.bifurcations(model, "beta", (1e-5, 1e-3), total=1000)
    expect(diagram, ("transcritical", 1e-4))
    endemic = diagram.branches[1]
    assert endemic["S"] + endemic["I"] + endemic["R"] == approx(1000)
    assert endemic.stable[1:].all()
    with pytest.raises(ValueError, match="total"):
        es.bifurcations(model, "beta", (1e-5, 1e-3))


def test_two_equal_patches_cross_together():
    equations = {}
    for i, j in ("12", "21"):
        new = f"beta*S{i}*I{i}/(S{i} + I{i})"
        equations[f"S{i}"] = f"1 - {new} - S{i} + I{i} + S{j} - S{i}"
        equations[f"I{i}"] = f"{new} - 3*I{i}"
    diagram = es.bifurcations(es.Model(equations, parameters={"beta": 4}), "beta", (1, 6))
    expect(diagram, ("transcritical", 3))
    assert [b.stable[-1] for b in diagram.branches] == [False, False, False, True]


def test_a_short_branch_between_two_others():
    model = es.Model({"x": "x*(1 - x - 0.99*y)", "y": "y*(p - y - 0.99*x)"}, parameters={"p": 1})
    diagram = es.bifurcations(model, "p", (0.3, 3))
    expect(diagram, ("transcritical", 0.99), ("transcritical", 1 / 0.99))
    assert diagram.branches[-1].values[[0, -1]] == approx([0.99, 1 / 0.99])


def test_eigenvalues_that_cross_each_way_at_once():
    model = es.Model({"x": "x*(p - 1 - x)", "y": "y*(1 - p - y)"}, parameters={"p": 1})
    expect(es.bifurcations(model, "p", (0, 2)), ("transcritical", 1))


def test_a_slow_model_with_standard_incidence():
    flows = [(None, "S", "3.3e-5"), ("S", "E", "beta*(I + 0.1*E + 0.38*J)*S/(S + E + I + J + R)")]
    flows += [("E", "I", "0.33*E"), ("I", "J", "0.33*I"), ("I", "R", "I/8"), ("J", "R", "J/5")]
    flows += [(c, None, f"(3.4e-5 + {0.006 * (c in 'IJ')})*{c}") for c in "SEIJR"]
    model = es.Model.from_flows(flows, parameters={"beta": 0.75})
    e, i, j = 0.330034, 0.461034, 0.206034
    threshold = 1 / (0.1 / e + 0.33 / (e * i) + 0.38 * 0.33**2 / (e * i * j))
    diagram = es.bifurcations(model, "beta", (0.1, 1.1))
    expect(diagram, ("transcritical", threshold))
    assert diagram.branches[1].stable[1:].all()


def test_the_fold_and_hopf_point_of_saturated_incidence():
    b1, b2, m = 0.1, 15, 3
    diagram = es.bifurcations(SIRS, "A", (12, 26))
    hopf = (m * b2 + 2 * m - 1 - b2 + 2 * m**2 * b1) / np.sqrt((m - 1) * (b1 * (m + 1) + 1))
    expect(diagram, ("fold", np.sqrt(4 * m * (b1 * m + b2 + 1))), ("hopf", hopf))
    fold, point = diagram.points
    assert point.frequency == approx(np.sqrt(b2 * (m - 1) / (2 * m * b1 + 1) - 1))
    assert point.lyapunov < 0
    assert fold.frequency is fold.lyapunov is None
    assert (fold.changes_stability, point.changes_stability) == (False, True)


@settings(derandomize=True, max_examples=3, deadline=None)
@given(st.floats(0.2, 5), st.floats(0.1, 2), st.sampled_from([-1, 1]))
def test_the_hopf_normal_form(frequency, size, sign):
    model = NORMAL_FORM.with_parameters(w=frequency, a=sign * size)
    (point,) = es.bifurcations(model, "p", (-1, 2)).points
    assert (point.kind, point.value) == ("hopf", approx(0, abs=1e-9))
    assert point.frequency == approx(frequency)
    assert point.lyapunov == approx(2 * sign * size / frequency)


def test_quadratic_terms_and_a_third_dimension_enter_the_lyapunov_coefficient():
    # On the centre manifold z - 1 = r**2/4, so r' = (1/4 + 1/8) r**3; the 1/8 is f_uv f_uu/16.
    model = es.Model(
        {
            "x": "(p - 1)*u - v + u*(z - 1) + u**2 + u*v",
            "y": "u + (p - 1)*v + v*(z - 1)",
            "z": "-4*(z - 1) + u**2 + v**2",
        },
        parameters={"p": 1},
        definitions={"u": "x - 1", "v": "y - 1"},
    )
    (point,) = (p for p in es.bifurcations(model, "p", (0.9, 1.1)).points if p.kind == "hopf")
    assert point.lyapunov == approx(2 * (1 / 4 + 1 / 8))


def test_a_hopf_point_in_a_closed_population_matches_the_reduced_model():
    flows = [("S", "I", "I**2*S/(1 + 0.01*I**2)"), ("I", "R", "m*I"), ("R", "S", "R")]
    closed = es.bifurcations(es.Model.from_flows(flows, parameters={"m": 6}), "m", (3, 7), 17)
    equations = {"I": "I**2*(17 - I - R)/(1 + 0.01*I**2) - m*I", "R": "m*I - R"}
    reduced = es.bifurcations(es.Model(equations, parameters={"m": 6}), "m", (3, 7))
    (a,), (b,) = closed.points, reduced.points
    assert (a.kind, a.value, a.frequency) == ("hopf", approx(b.value), approx(b.frequency))
    # The closed model's eigenvector has one more entry, S = -I - R.
    q = np.array([1 + 1j * b.frequency, b.value])
    assert a.lyapunov * (1 + abs(q.sum()) ** 2 / np.vdot(q, q).real) == approx(b.lyapunov)


def test_two_hopf_points_close_together():
    model = es.Model(
        {"x": "g*(x - 1) - (y - 1)", "y": "x - 1 + g*(y - 1)"},
        parameters={"p": 1},
        definitions={"g": "1e-6 - (p - 1.3)**2"},
    )
    diagram = es.bifurcations(model, "p", (0, 5))
    expect(diagram, ("hopf", 1.299), ("hopf", 1.301))
    assert diagram.points[0].lyapunov == 0


def test_a_repeated_pair_has_no_lyapunov_coefficient():
    equations = {}
    for i in "12":
        equations |= {
            f"x{i}": f"1 - (p + 1)*x{i} + x{i}**2*y{i}",
            f"y{i}": f"p*x{i} - x{i}**2*y{i}",
        }
    diagram = es.bifurcations(es.Model(equations, parameters={"p": 1}), "p", (1, 3))
    expect(diagram, ("hopf", 2))
    assert diagram.points[0].lyapunov is None


def test_a_centre_is_neither_stable_nor_a_hopf_point():
    model = es.Model({"x": "p*x - 2*x*y", "y": "-4*y + 3*x*y"}, parameters={"p": 1})
    diagram = es.bifurcations(model, "p", (0.5, 2))
    expect(diagram)
    assert [b.stable.any() for b in diagram.branches] == [False, False]


def test_limited_treatment_bends_the_branch():
    # Past the capacity, p (1 - x) = 1 + 0.1/x, whose fold is at x = sqrt(0.11) - 0.1.
    diagram = es.bifurcations(one_equation("p*x*(1 - x) - x - 2*Min(x, 0.05)"), "p", (1, 4))
    x = np.sqrt(0.11) - 0.1
    expect(diagram, ("fold", (1 + 0.1 / x) / (1 - x)), ("transcritical", 3), ("fold", 3 / 0.95))


def test_a_jump_is_refused():
    model = one_equation("Piecewise((1, p < 1), (2, True)) - x")
    with pytest.raises(RuntimeError, match="could not be followed past p = 1.*avoids"):
        es.bifurcations(model, "p", (0, 2))
    assert es.bifurcations(model, "p", (1.1, 2)).branches[0]["x"] == approx(2)


def test_a_branch_that_is_too_long_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "BRANCH_STEPS", 80)
    with pytest.raises(RuntimeError, match="narrower range"):
        es.bifurcations(one_equation("p - x"), "p", (1e-20, 1))
    assert len(es.bifurcations(one_equation("p - x"), "p", (0.5, 1)).branches) == 1


def test_the_plot_changes_style_exactly_at_the_points():
    diagram = es.bifurcations(SIRS, "A", (12, 26))
    ax = diagram.plot(Figure().add_subplot(), show="R")
    solid = [line.get_xdata() for line in ax.lines if line.get_linestyle() == "-"]
    assert sorted(x.min() for x in solid) == approx([12, diagram.points[1].value])
    assert [text.get_text() for text in ax.texts] == ["fold", "Hopf"]
    assert ax.get_legend_handles_labels()[1] == ["stable", "unstable"]
    assert "Lyapunov coefficient" in diagram._repr_html_()
    with pytest.raises(ValueError, match="Unknown compartment"):
        diagram.plot(ax, show="S")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SIR, "betta", (0, 1)), "Did you mean 'beta'"),
        ((SIR, "beta", (1, 1)), "low < high"),
        ((SIR, "beta", (0, 1, 2)), "low < high"),
        ((SIR, "beta", (0, np.inf)), "finite"),
        ((SIR, "beta", 3), "interval"),
        ((one_equation("p*sin(t) - x"), "p", (0, 1)), "bifurcations"),
        (("SIR", "beta", (0, 1)), "needs a Model"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        es.bifurcations(*arguments)


def test_hosts_and_vectors_keep_two_totals():
    flows = [
        ("S", "I", "b*S*V/1000"),
        ("I", "S", "I/10"),
        ("U", "V", "b*U*I/1000"),
        ("V", "U", "V/2"),
    ]
    model = es.Model.from_flows(flows, parameters={"b": 1})
    diagram = es.bifurcations(model, "b", (0.01, 1), total={"S + I": 1000, "U + V": 5000})
    expect(diagram, ("transcritical", 0.1))  # R0 squared is 100 b**2


def test_a_short_branch_that_ends_in_extinction():
    equations = {"S": "0.1*N*(1 - N/1000) - b*S*I/N", "I": "b*S*I/N - 0.5*I"}
    model = es.Model(equations, parameters={"b": 1}, definitions={"N": "S + I"})
    diagram = es.bifurcations(model, "b", (0.1, 2))
    expect(diagram, ("transcritical", 0.5))
    assert diagram.branches[1].values[[0, -1]] == approx([0.5, 0.625])


@pytest.mark.parametrize(
    ("rate", "kind"),
    [("p - x**2", "fold"), ("p*x - x**2", "transcritical"), ("p*x - x**3", "transcritical")]
    + [("(1 + p)*x*(1 - x) - x", "transcritical"), ("exp(p) - 1 - x**2", "fold")],
)
def test_normal_forms_at_the_origin(rate, kind):
    (point,) = es.bifurcations(one_equation(rate), "p", (-1, 1)).points
    assert (point.kind, point.value, point.state) == (kind, approx(0, abs=1e-14), {"x": 0})


def test_an_exponent_as_the_parameter():
    model = one_equation("4*(1 - x)*x**p - x")
    expect(es.bifurcations(model, "p", (0.5, 4)), ("transcritical", 1), ("fold", 2))


def test_a_slope_that_is_only_a_limit_does_not_give_a_wrong_point():
    model = one_equation("4*(1 - x)*sqrt(x)*x**p - x")
    with pytest.raises(RuntimeError, match="no slope.*avoids"):
        es.bifurcations(model, "p", (0.2, 0.8))
    assert [b.stable.all() for b in es.bifurcations(model, "p", (0.2, 0.4)).branches] == [
        False,
        True,
    ]


def test_the_lorenz_hopf_point_is_subcritical():
    model = es.Model({"x": "10*(y - x)", "y": "r*x - y - x*z", "z": "x*y - 8*z/3"}, {"r": 1})
    diagram = es.bifurcations(model, "r", (0, 30))
    expect(diagram, ("transcritical", 1), ("hopf", 470 / 19))
    assert diagram.points[1].frequency == approx(np.sqrt(8 / 3 * (10 + 470 / 19)))
    assert diagram.points[1].lyapunov > 0 and diagram.points[0].direction == "pitchfork"
    assert diagram.branches[0].values[[0, -1]].tolist() == [0, 30]


@pytest.mark.parametrize(("beta", "high"), [(1, 1e-4), (1, 1e-6), (0.1, 1e-4)])
def test_a_birth_rate_that_tends_to_zero_leaves_each_branch_single(beta, high):
    flows = [(None, "S", "mu"), ("S", "I", f"{beta}*S*I"), ("I", "R", "0.3*I"), ("R", "S", "R/10")]
    flows += [(name, None, f"mu*{name}") for name in "SIR"]
    diagram = es.bifurcations(es.Model.from_flows(flows, {"mu": 1}), "mu", (0, high))
    assert diagram.points == [] and len(diagram.branches) == 1 + (beta > 0.3)
    last = diagram.branches[-1]
    assert last.values[0] < 1e-8 and last.values[-1] == high and last.stable[1:].all()
    assert last["S"] == approx(np.minimum((0.3 + last.values) / beta, 1), rel=1e-6)


def test_a_crossing_on_an_unstable_branch_is_no_threshold():
    equations = {"I": "b*(1 - I)*(3*I + J) - I", "J": "b*(1 - J)*(I + 2*J) - J"}
    diagram = es.bifurcations(es.Model(equations, {"b": 1}), "b", (0.1, 1))
    expect(diagram, *[("transcritical", 2 / (5 + s * np.sqrt(5))) for s in (1, -1)])
    found = [(p.direction, p.changes_stability) for p in diagram.points]
    assert found == [("forward", True), (None, False)]
    assert "changes_stability=False" in repr(diagram.points[1])
    assert [text.get_text() for text in diagram.plot(Figure().add_subplot()).texts] == [
        "transcritical"
    ]


def test_tallies_are_left_out():
    equations = {"cost": "deaths", "deaths": "sqrt(I)"} | dict(zip("IR", SIRS.rhs, strict=True))
    diagram = es.bifurcations(es.Model(equations, SIRS.parameters), "A", (12, 26))
    plain = es.bifurcations(SIRS, "A", (12, 26))
    expect(diagram, *[(p.kind, p.value) for p in plain.points])
    assert diagram.points[1].lyapunov == approx(plain.points[1].lyapunov)
    assert list(diagram.points[0].state) == list(diagram.branches[1].to_frame()) == ["I", "R"]


def test_the_results_take_formulas_and_can_be_stored():
    diagram = pickle.loads(pickle.dumps(copy.deepcopy(es.bifurcations(SIR, "gamma", (0.1, 2)))))
    (point,), (_, endemic), r0 = diagram.points, diagram.branches, "beta*N/(gamma + mu)"
    assert point[r0] == approx(1) and point.direction == "forward"
    assert endemic[f"S*{r0}"] == approx(1) and "cases" in endemic and "E" not in endemic
    assert endemic.to_frame().index.name == "gamma"
    assert diagram.to_frame()["direction"].tolist() == ["forward"]
    for formula in (r0, es.next_generation(SIR).r0):
        ax = diagram.plot(Figure().add_subplot(), show=["S", "I + R"], x=formula)
        assert ax.get_xlim() == approx((1 / 2.1, 5))
        dots = [line.get_xydata()[0] for line in ax.lines if line.get_marker() == "o"]
        assert np.array(dots) == approx(np.array([[1, 1], [1, 0]]))
        ax.figure.draw_without_rendering()


def test_a_switch_that_makes_the_eigenvalues_jump_can_be_smoothed():
    def spiral(growth):
        equations = {"x": "g*(x - 1) - (y - 1)", "y": "x - 1 + g*(y - 1)"}
        return es.Model(equations, {"p": 1}, definitions={"g": growth})

    with pytest.raises(RuntimeError, match="smooth the switch"):
        es.bifurcations(spiral("Piecewise((-0.5, p < 1), (0.5, True))"), "p", (0, 2))
    expect(es.bifurcations(spiral("tanh(20*(p - 1))/2"), "p", (0, 2)), ("hopf", 1))


def test_a_total_that_moves_with_the_parameter_is_refused():
    model = es.Model({"A": "p*(B - A)", "B": "A - B"}, {"p": 1})
    with pytest.raises(ValueError, match="depends on p.*in place of"):
        es.bifurcations(model, "p", (1, 2), {"A + p*B": 1})
    rescaled = es.Model({"A": "C - p*A", "C": "p*A - C"}, {"p": 1})  # C in place of p*B
    assert es.bifurcations(rescaled, "p", (1, 2), 1).branches[0]["A*(1 + p)"] == approx(1)


def test_a_formula_may_be_infinite_at_the_end_of_the_range():
    model = es.Model({"I": "(1 - I)*I - g*I", "C": "sqrt(I)"}, {"g": 1}, definitions={"R0": "1/g"})
    diagram = es.bifurcations(model, "g", (0, 2))
    assert diagram.branches[0]["R0"][[0, -1]] == approx([np.inf, 0.5])
    ax = diagram.plot(Figure().add_subplot(), x="R0")
    assert ax.get_xscale() == "log" and ax.get_xlim()[0] == approx(0.5)
    with pytest.raises(ValueError, match="undefined"):
        diagram.branches[0]["sqrt(1 - g)"]


def test_the_logarithm_of_an_empty_compartment_is_refused_with_a_remedy():
    with pytest.raises(RuntimeError, match="add a tiny number"):
        es.bifurcations(one_equation("-x*log(x/p)"), "p", (1, 2))
    _, full = es.bifurcations(one_equation("-x*log((x + 1e-12)/p)"), "p", (1, 2)).branches
    assert full["x"] == approx(full.values)


@pytest.mark.parametrize(
    ("power", "direction"), [(1, "forward"), (2, "pitchfork"), (4, "pitchfork")]
)
def test_a_branch_that_leaves_at_right_angles_is_a_pitchfork(power, direction):
    model = es.Model({"u": f"u*(p - 1 - u**{power})"}, {"p": 0})
    (point,) = es.bifurcations(model, "p", (0.2, 2)).points
    assert (point.value, point.direction) == (approx(1), direction)


def test_a_branch_draws_itself_against_the_parameter():
    model = es.Model({"I": "b*(1 - I)*I - I/2"}, {"b": 1})
    healthy, endemic = es.bifurcations(model, "b", (0.1, 2)).branches
    ax = endemic.plot(Figure().add_subplot(), show="1 - I")
    b, susceptible = ax.lines[0].get_data()
    assert susceptible == approx(0.5 / b) and ax.get_xlabel() == "$b$"
    lines = healthy.plot(Figure().add_subplot()).lines
    assert {line.get_linestyle(): max(line.get_xdata()) for line in lines} == approx(
        {"-": 0.5, "--": 2}
    )

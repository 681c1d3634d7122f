"""Phase portraits, read back from the lines that they draw."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from pytest import approx

import episupport as es

SPRING = es.Model({"x": "y", "y": "-x/4"})


def draw(model, *arguments, **keywords):
    model = model if isinstance(model, es.Model) else es.Model(model)
    return es.phase_portrait(model, *arguments, ax=Figure().add_subplot(), **keywords)


def marked(ax):
    lines = [line for line in ax.lines if not line.get_label().startswith(("_", "$"))]
    return {line.get_label(): np.array(sorted(line.get_xydata().tolist())) for line in lines}


def curve(ax, label):
    (points,) = (line.get_xydata() for line in ax.lines if line.get_label() == label)
    return points[np.isfinite(points).all(axis=1)].T


def orbits(ax):
    return [line.get_xydata().T for line in ax.lines if line.get_markevery() == [0]]


def test_a_centre_with_negative_coordinates():
    ax = draw(SPRING, (-5, 5), (-3, 3), [{"x": -2}, {"y": 2}], [0, 4 * np.pi])
    assert marked(ax) == {"not hyperbolic": approx(np.zeros((1, 2)))}
    for (x, y), level in zip(orbits(ax), (1, 4), strict=True):
        assert y**2 + x**2 / 4 == approx(level, rel=1e-5)
        assert (x[-1], y[-1]) == approx((x[0], y[0]), abs=1e-4)
    (field,) = (c for c in ax.collections if isinstance(c, Quiver))
    assert np.arctan2(field.V, field.U) == approx(np.arctan2(-field.X / 4, field.Y))
    assert (ax.get_xlim(), ax.get_ylim()) == ((-5, 5), (-3, 3))


def test_each_equilibrium_in_the_window_is_marked_by_its_kind():
    found = marked(draw({"x": "y", "y": "-sin(x) - y/2"}, (-4, 7), (-2, 2)))
    assert found == {
        "stable": approx(np.array([[0, 0], [2 * np.pi, 0]])),
        "unstable": approx(np.array([[-np.pi, 0], [np.pi, 0]])),
    }


def test_head_counts_and_an_equilibrium_on_the_edge():
    model = {"S": "1e4 - 3e-7*S*I - S/100", "I": "3e-7*S*I - I/10"}
    found = marked(draw(model, (0, 1.2e6), (0, 2e5)))
    assert found["unstable"] == approx(np.array([[1e6, 0]]), abs=1e-6)
    assert found["stable"] == approx(np.array([[1e6 / 3, 2e5 / 3]]))


@pytest.mark.parametrize("rate", ["-(x - 0.3)**2", "-(x - 0.3)**3"])
def test_a_multiple_root_is_marked_once_as_undecided(rate):
    found = marked(draw({"x": rate, "y": "-y"}, (-1, 1), (-1, 1)))
    assert found == {"not hyperbolic": approx(np.array([[0.3, 0]]), abs=1e-6)}


def test_a_line_of_equilibria_is_called_one():
    found = marked(draw({"S": "-3*S*I", "I": "3*S*I - I"}, (0, 1), (0, 1)))
    assert list(found) == ["curve of equilibria"]
    assert found["curve of equilibria"][:, 1] == approx(0, abs=1e-9)


def test_a_pole_is_no_nullcline():
    ax = draw({"x": "y - 1/x", "y": "1"}, (-2, 2.1), (-3, 3))
    x, y = curve(ax, "$x' = 0$")
    assert x * y == approx(1, abs=0.01)
    assert (x.min(), x.max()) == approx((-2, 2.1), abs=0.05)
    assert marked(ax) == {}


def test_an_orbit_that_blows_up_is_drawn_until_it_has_left():
    ((x, y),) = orbits(draw({"x": "x**2", "y": "-y"}, (0, 3), (0, 1), [{"x": 1, "y": 1}], [0, 5]))
    assert x[-1] > 3
    assert x == approx(1 / (1 + np.log(y)), rel=1e-4)


def test_times_and_nullclines_are_optional():
    ax = draw(SPRING, (-5, 5), (-3, 3), {"x": 2}, nullclines=False)
    assert orbits(ax)[0][0].min() == approx(-2, abs=1e-3)
    assert ax.get_legend_handles_labels()[1] == ["not hyperbolic"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"x": "-x"}, (0, 1), (0, 1)), "two compartments"),
        (({"x": "t", "y": "x"}, (0, 1), (0, 1)), "phase_portrait"),
        (({"x": "sqrt(x)", "y": "1"}, (-2, -1), (0, 1)), "undefined"),
        ((SPRING, (1, 0), (0, 1)), "xlim"),
        ((SPRING, (0, 1), (0, np.nan)), "ylim"),
        ((SPRING, (0, 1), (0, 1), [{"z": 1}]), "'z'"),
        ((SPRING, (0, 1), (0, 1), [(1, 0)]), "dict"),
        ((SPRING, (0, 1), (0, 1), [], [1, 0]), "increase"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        draw(*arguments)


def test_a_start_may_hold_formulas():
    model = es.Model({"S": "-S*I", "I": "S*I - I"}, {"N": 3})
    ((s, i),) = orbits(draw(model, (0, 3), (0, 3), [{"S": "N - I", "I": 0.5}], [0, 1]))
    assert (s[0], i[0]) == approx((2.5, 0.5))


def test_a_steep_nullcline_is_no_curve_of_equilibria():
    model = es.Model({"u": "f - u", "v": "14*f - 3*v"}, definitions={"f": "0.1*(1 - u)*exp(v)"})
    found = np.vstack(list(marked(draw(model, (0, 1), (0, 50), nullclines=False)).values()))
    assert np.sort(found[:, 1]) == approx(sorted(e["v"] for e in es.equilibria(model)))


def test_a_tally_is_left_out_of_the_plane():
    sir = {"R": "I/10", "S": "-0.3*S*I", "I": "0.3*S*I - I/10"}
    ax = draw(sir, (0, 1), (0, 0.5), [{"R": 0.1, "I": 0.01, "S": "1 - I - R"}], [0, 300])
    ((s, i),) = orbits(ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("$S$", "$I$")
    assert s + i - np.log(s) / 3 == approx(0.9 - np.log(0.89) / 3)
    assert i.max() > 0.2
    with pytest.raises(ValueError, match="this model has 3"):
        draw(sir | {"S": "R - S*I"}, (0, 1), (0, 1))

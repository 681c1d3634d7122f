import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import episupport as es
from episupport import limits
from episupport._model.system import system
from episupport._solvers.pde import integrator, steppers
from episupport._solvers.pde.grid import Stencil
from episupport._solvers.pde.steppers import Banded, Chebyshev, Cosine, Piece, Tolerance

HEAT = es.Model({"u": 0}, {"D": 1}, diffusion={"u": "D"})
FISHER = es.Model({"I": "I*(1 - I)"}, diffusion={"I": 0.01})
SIR = es.Model(
    {"S": "mu - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I", "R": "gamma*I - mu*R"},
    {"beta": 0.3, "gamma": 0.1, "mu": 0, "D": 0.01},
    definitions={"N": "S + I + R", "share": "I/N", "moment": "x*t*I"},
    diffusion={"S": "D", "I": "D"},
)
LINE, BOX = es.Grid([(0, 1)], cells=[20]), es.Grid([(0, 1), (0, 2)], cells=[6, 8])


@pytest.fixture(params=[Banded, Chebyshev, Cosine])
def solve(request, monkeypatch):
    """`simulate_pde` held to one method; the transform still gives way where it is not safe."""

    def choose(piece, t, u, present):
        fit = len(piece.stencil.axes) == 2 and piece.stencil.modes.safe(u, 1e-5)
        return present or (Banded if request.param is Cosine and not fit else request.param)

    def run(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(integrator, "choose_method", choose)
            return es.simulate_pde(*arguments, **options)

    return run


stencils = pytest.mark.parametrize("solve", [Banded, Chebyshev], indirect=True)


@pytest.fixture
def used(monkeypatch):
    """The methods that take steps, in the order in which they take over."""
    names = []
    for kind in Banded, Chebyshev, Cosine:

        def step(self, target, original=kind.step):
            if names[-1:] != [type(self).__name__]:
                names.append(type(self).__name__)
            return original(self, target)

        monkeypatch.setattr(kind, "step", step)
    return names


def laplacian(grid):
    """The stencil as a dense matrix."""
    parts = []
    for n, h in zip(grid.cells, grid.spacing, strict=True):
        difference = np.diff(np.eye(n), axis=0) / h
        parts.append(-difference.T @ difference)
    if len(parts) == 1:
        return parts[0]
    return np.kron(parts[0], np.eye(grid.cells[1])) + np.kron(np.eye(grid.cells[0]), parts[1])


@pytest.mark.parametrize(("cells", "D"), [(100, 1), (2000, 1), (100, 1e6)])
def test_no_grid_or_coefficient_makes_the_steps_unstable(cells, D):
    grid = es.Grid([(0, 1)], cells=[cells])
    run = es.simulate_pde(HEAT.with_parameters(D=D), {"u": "1 + cos(pi*x)"}, [0, 0.1 / D, 3], grid)
    assert run["u"][1] == pytest.approx(1 + 0.372708 * np.cos(np.pi * grid.x), abs=6e-5)
    assert run["u"][2] == pytest.approx(1, abs=1e-6)


def test_no_setting_of_one_species_is_dropped_or_given_to_another():
    model = es.Model({"u": 0, "v": 0, "w": 0}, diffusion={"w": 2, "v": 1})
    start, grid = {"w": "cos(pi*x)", "v": "sin(pi*x)", "u": "x"}, es.Grid([(0, 1)], cells=[400])
    run = es.simulate_pde(model, start, [0, 0.1], grid)
    assert run.total("v")[-1] == pytest.approx(0.636620, abs=3e-6)
    assert np.array_equal(run["u"][-1], grid.x)
    assert run["w"][-1, 0] == pytest.approx(np.exp(-0.2 * np.pi**2), rel=1e-4)
    with pytest.raises(TypeError, match="boundary"):
        es.simulate_pde(model, start, [0, 0.1], grid, boundary={"u": 0})
    with pytest.raises(ValueError, match="real numbers"):
        es.simulate_pde(model, {"u": {"value": 1, "boundary": 0}}, [0, 0.1], grid)


def test_second_order_in_space(solve):
    errors = []
    for n in 4, 8, 16:
        grid = es.Grid([(0, 1), (0, 2)], cells=[n, 3 * n // 2])
        run = solve(HEAT, {"u": "2 + cos(pi*x)*cos(pi*y/2)"}, [0, 0.1], grid, rtol=1e-7)
        errors.append(abs(run["u"][1] - 2 - (run["u"][0] - 2) * np.exp(-0.125 * np.pi**2)).max())
    assert np.log2(errors[1] / errors[2]) == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "D",
    [
        [[0.3, 0], [0, 0]],
        [[0.01, 0], [0.99, 2]],
        [[1, 0.5], [0.2, 0.4]],
        [[1, 0], [0.7, 1]],  # defective
        [[1, 0], [0.7, 1 + 1e-9]],  # nearly so
        [[0.5, -0.8], [0.8, 0.5]],  # complex
        [[0, 0], [0.5, 0]],  # nilpotent
    ],
    ids=str,
)
def test_cross_diffusion_against_the_matrix_exponential(D, solve):
    rows = {a: dict(zip("uv", row, strict=True)) for a, row in zip("uv", D, strict=True)}
    model = es.Model({"u": "v - 2*u", "v": "3*u - v"}, diffusion=rows)
    start = np.random.default_rng(1).uniform(5, 6, (2, *BOX.cells))
    run = solve(model, {"u": start[0], "v": start[1]}, [0, 0.02, 0.3], BOX, rtol=1e-7)
    matrix = np.kron([[-2, 1], [3, -1]], np.eye(48)) + np.kron(D, laplacian(BOX))
    for k in 1, 2:
        found = np.array([run["u"][k], run["v"][k]]).ravel()
        assert found == pytest.approx(expm(run.t[k] * matrix) @ start.ravel(), abs=1e-5)


@pytest.mark.parametrize("rtol", [1e-3, 1e-5, 1e-8])
def test_the_error_follows_rtol_with_rates_in_time_and_space(rtol, solve):
    rate = "(2 + sin(5*t) + x*y)*u*(1 - u) + 0.1*cos(9*t)**2"
    model, matrix = es.Model({"u": rate}, diffusion={"u": 0.2}), 0.2 * laplacian(BOX)
    run = solve(model, {"u": "0.1 + 0.1*x"}, [1, 1.7, 3], BOX, rtol=rtol)
    xy = np.outer(BOX.x, BOX.y).ravel()

    def rates(t, u):
        return matrix @ u + (2 + np.sin(5 * t) + xy) * u * (1 - u) + 0.1 * np.cos(9 * t) ** 2

    exact = solve_ivp(rates, (1, 3), run["u"][0].ravel(), "DOP853", run.t, rtol=1e-12, atol=1e-14)
    assert run["u"].reshape(3, -1) == pytest.approx(exact.y.T, rel=10 * rtol)


@pytest.mark.parametrize("cells", [[7], [3, 5], [5, 3]])
def test_the_band_is_the_jacobian(cells):
    grid = es.Grid([(0, 1), (0, 2)][: len(cells)], cells)
    model = es.Model(
        {"a": "a*c", "b": "x*a - b**2", "c": "a*b"},
        diffusion={"a": {"a": 1, "c": 0.3}, "b": {"a": 2}},
    )
    u = np.random.default_rng(0).uniform(1, 2, (3, *cells))
    stencil = Stencil(system(model, "", space=True), grid, grid.cells)
    solver = Banded(Piece(stencil, Tolerance(u, 1e-5), 1.0, np.inf), 0.0, u, 1.0)
    order = solver._fields(np.arange(u.size)).argsort(axis=None)
    y, width = u.take(order), steppers.half_width(stencil)
    band = solver._jacobian(0.0, y)
    for j, nudge in enumerate(1e-4 * np.eye(len(y))):
        up, down = (stencil.rates(0.0, solver._fields(y + s * nudge)) for s in (1, -1))
        found = [band[width + i - j, j] if abs(i - j) <= width else 0 for i in range(len(y))]
        assert found == pytest.approx((up - down).take(order) / 2e-4, abs=1e-5)


@settings(derandomize=True, max_examples=12, deadline=None)
@given(st.lists(st.integers(1, 14), min_size=1, max_size=2), st.floats(-4, 1), st.booleans())
def test_the_population_is_conserved(cells, log_D, gaps):
    grid, random = es.Grid([(0, 1), (0, 2)][: len(cells)], cells), np.random.default_rng(3)
    start = {name: random.uniform(0.1, 1, cells) for name in "SIR"}
    start["I"] *= random.random(cells) < (0.3 if gaps else 1)
    run = es.simulate_pde(SIR.with_parameters(D=10**log_D), start, [0, 1, 5], grid)
    assert run.total("N") == pytest.approx(run.total("N")[0], rel=1e-10)
    assert run["I"].min() >= 0


@stencils
def test_no_infection_grows_ahead_of_a_front(solve):
    run = solve(FISHER, {"I": "exp(-50*x**2)"}, [0, 40], es.Grid([(0, 30)], cells=[600]))
    assert run.total("I")[-1] == pytest.approx(7.426, abs=1e-3)
    assert abs(run["I"][-1, 400:]).max() < 1e-30


def test_a_front_on_a_rectangle_keeps_off_the_transform(used):
    grid = es.Grid([(0, 30), (0, 0.1)], cells=[600, 2])
    run = es.simulate_pde(FISHER, {"I": "exp(-50*x**2)*(1 + y/1000)"}, [0, 40], grid)
    assert run.total("I")[-1] == pytest.approx(0.7426, abs=1e-4)
    assert "Cosine" not in used


def test_pivoting_leaks_no_infection_ahead_of_a_front():
    model = es.Model(
        {"W": "1e6*I - W + 1e6*(1 + sin(t))", "I": "I*(1 - I)"}, diffusion={"I": 0.01, "W": 5}
    )
    run = es.simulate_pde(model, {"I": "exp(-50*x**2)"}, [0, 60], es.Grid([(0, 30)], cells=[300]))
    assert abs(run["I"][-1, 250:]).max() < 1e-20


def test_the_transform_takes_over_when_safe_and_gives_way_when_not(used):
    model = es.Model(
        {"u": "-Piecewise((400*(t - 1)**2, (t > 1) & (x > 0.5)), (0, True))*u"},
        diffusion={"u": 0.02},
    )
    grid = es.Grid([(0, 1), (0, 1)], cells=[30, 2])
    times, matrix = [0, 0.9, 2], 0.02 * laplacian(grid)
    run = es.simulate_pde(model, {"u": "1 + y"}, times, grid)
    assert used[0] == "Cosine" != used[-1]
    right = np.repeat(grid.x > 0.5, 2)
    exact = solve_ivp(
        lambda t, u: matrix @ u - 400 * max(t - 1, 0) ** 2 * right * u,
        (0, 2), run["u"][0].ravel(), t_eval=times, rtol=1e-9, atol=1e-30,
    )  # fmt: skip
    assert exact.y.min() < 1e-12
    assert run["u"].reshape(3, -1) == pytest.approx(exact.y.T, rel=1e-3, abs=1e-10)
    used.clear()
    es.simulate_pde(HEAT, {"u": "Max(0, x + y - 1)"}, [0, 1], BOX)
    assert used[0] != "Cosine" == used[-1]


@pytest.mark.parametrize("people", [1, 1e7])
def test_a_tiny_seed_peaks_on_time_in_any_unit(people, solve):
    start = {"S": people, "I": f"{people}*1e-9*(1 + 0.5*cos(pi*x)*cos(pi*y))", "R": 1e-9 * people}
    model = SIR.with_parameters(beta=0.3 / people, D=0.1)
    run = solve(model, start, [0, 106.47, 107.47, 108.47, 400], BOX, rtol=1e-7)
    before, peak, after = run["I"][1:4, 0, 0] / people
    assert peak == pytest.approx(0.300463, abs=2e-6)
    assert (after - before) / (2 * (2 * peak - after - before)) == pytest.approx(0, abs=0.03)
    assert run["R"][-1] / people == pytest.approx(0.940480, abs=3e-6)


@stencils
def test_a_tiny_seed_beside_a_settled_outbreak_still_grows(solve):
    model, start = es.Model({"I": "I*(1 - I)"}), np.array([1, 0, 1e-20, 0])
    run = solve(model, {"I": start}, [0, 20 * np.log(10)], es.Grid([(0, 1)], cells=[4]))
    assert run["I"][-1] == pytest.approx([1, 0, 0.5, 0], rel=2e-3, abs=0)


def test_a_deep_trough_is_followed():
    model = SIR.with_parameters(beta=0.4, mu=5e-5, D=1e-3)
    start = {"S": 0.999, "I": [1e-3 - 1e-9, 1e-3 + 1e-9]}
    run = es.simulate_pde(model, start, [0, 5403.6, 11295.7], es.Grid([(0, 1)], cells=[2]))
    assert run["I"][1] == pytest.approx(4.906e-104, rel=0.02, abs=0)
    assert run["I"][2] == pytest.approx(0.049076, rel=1e-3)


def test_every_method_follows_a_trough(solve):
    model = es.Model({"u": "(t - 10)*u"}, diffusion={"u": 0.01})
    total = solve(model, {"u": "1 + x*y"}, [0, 10, 20], BOX).total("u")
    assert total == pytest.approx(3 * np.exp([0, -50, 0]), rel=2e-3, abs=0)


def test_a_field_may_die_out_for_good():
    run = es.simulate_pde(SIR, {"S": 1, "I": "x"}, [0, 1e5], LINE)
    assert abs(run["I"][-1]).max() < 1e-280


def test_a_trough_too_deep_for_floats_is_refused():
    model = es.Model({"u": "(t - 38)*u"}, diffusion={"u": 0.1})
    with pytest.raises(RuntimeError, match="too low to follow"):
        es.simulate_pde(model, {"u": "1 + x"}, [0, 76], LINE)


def test_a_brief_pulse_is_not_stepped_over(solve):
    model = es.Model(
        {"S": "-Piecewise((0.5, (t >= 50) & (t < 52)), (0, True))*S"}, diffusion={"S": 0.01}
    )
    total = solve(model, {"S": "1 + x*y"}, [0, 50, 200], BOX).total("S")
    assert total / total[0] == pytest.approx([1, 1, np.exp(-1)], rel=1e-4)


@stencils
@pytest.mark.parametrize(
    ("rate", "added"),
    [
        ("Piecewise((1, (t > 50) & (t < 50.1) & (x < 0.5)), (0, True))", 0.05),
        ("Piecewise((1, (t > 50 + x) & (t < 50.01 + x)), (0, True))", 0.01),
        ("Piecewise((1, Abs(x - t + 50) < 0.005), (0, True))", 0.01),
        ("exp(-((t - 50)/0.1)**2)", 0.1 * np.pi**0.5),
        ("exp(-((t - 50 - x)/0.1)**2)", 0.1 * np.pi**0.5),
    ],
)
def test_imports_into_an_empty_domain(rate, added, solve):
    model = es.Model({"I": rate}, diffusion={"I": 0.01})
    run = solve(model, {}, [0, 200], es.Grid([(0, 1)], cells=[4]))
    assert run.total("I")[-1] == pytest.approx(added, rel=2e-4)


@stencils
def test_cells_where_nobody_lives(solve):
    model = es.Model(
        {"S": "-2*S*I/N", "I": "2*S*I/N"},
        definitions={"N": "S + I", "share": "I/N"},
        diffusion={"S": 1e-3, "I": 1e-3},
    )
    start = {name: f"Piecewise(({v}, x < 0.2), (0, True))" for name, v in (("S", 0.9), ("I", 0.1))}
    run = solve(model, start, [0, 1], es.Grid([(0, 10)], cells=[200]))
    assert run["share"][0, [0, -1]].tolist() == [0.1, 0]
    assert run.total("I")[-1] == pytest.approx(0.2 / (1 + 9 * np.exp(-2)), rel=1e-4)


@stencils
def test_roots_and_logarithms_of_empty_cells(solve):
    grid, start = es.Grid([(0, 1)], cells=[3]), {"u": [0, 1, 4]}
    run = solve(es.Model({"u": "-sqrt(u)"}), start, [0, 3, 5], grid)
    assert run["u"][1:] == pytest.approx(np.array([[0, 0, 0.25], [0, 0, 0]]), abs=2e-4)
    run = solve(es.Model({"u": "-u*log(u)"}), start, [0, 1], grid)
    assert run["u"][1] == pytest.approx([0, 1, 4 ** np.exp(-1)], rel=1e-4)
    with pytest.raises(RuntimeError, match="negative"):
        solve(es.Model({"u": "-1 - sqrt(u)"}), start, [0, 1], grid)


@pytest.mark.parametrize("cells", [[50], [24, 24]])
def test_stiff_reactions(cells):
    model = es.Model({"a": "1e7*(b - a)", "b": "1e7*(a - b)"}, diffusion={"a": 0.2})
    grid = es.Grid([(0, 1)] * len(cells), cells)
    wave = "cos(pi*x)" if len(cells) == 1 else "cos(pi*x)*cos(pi*y)"
    run = es.simulate_pde(model, {"a": f"4 + 2*{wave}"}, [0, 1], grid)
    decay = np.exp(-0.1 * len(cells) * (2 * cells[0] * np.sin(np.pi / 2 / cells[0])) ** 2)
    assert run["b"][1] == pytest.approx(2 + decay * (run["a"][0] / 2 - 2), rel=5e-5)


@stencils
def test_a_field_that_fades_into_rounding_error_does_not_stall(solve):
    model = es.Model(
        {"a": "-a/50", "b": "-b/50", "w": "a - 3*b - 5*w"}, diffusion=dict.fromkeys("abw", 0.001)
    )
    run = solve(model, {"a": "3 + 3*x", "b": "1 + x", "w": 1}, [0, 50], LINE)
    assert abs(run["w"][-1]).max() < 1e-12


def test_a_uniform_state_grows_no_pattern_from_rounding_error():
    model = es.Model({"u": "2 - 5*u + u**2*v", "v": "4*u - u**2*v"}, diffusion={"u": 1, "v": 8})
    run = es.simulate_pde(model, {"u": 2.1, "v": 2}, [0, 200], es.Grid([(0, 20)] * 2, [30, 21]))
    assert run["u"].shape == (2, 30, 21)
    assert run["u"][-1] == pytest.approx(2, rel=1e-6)


def test_blow_up_is_an_error(solve):
    model = es.Model({"u": "u**2"}, diffusion={"u": 10})
    with pytest.raises(RuntimeError, match=r"past t = (0\.99|1)"):
        solve(model, {"u": "1 + 1e-4*x*y"}, [0, 2], BOX, rtol=1e-4)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("1/(u - 2)", "not finite"),
        ("sqrt(1 - t)", "not finite at t = 1"),
        ("1000*u", "cannot get past"),
        ("Piecewise((-1, u > 0.5), (1, True))", "cannot get past"),
    ],
)
def test_failures_are_errors(rate, message):
    with pytest.raises(RuntimeError, match=message):
        es.simulate_pde(es.Model({"u": rate}), {"u": [1, 2]}, [0, 2], es.Grid([(0, 1)], cells=[2]))


def test_the_limit_on_steps(monkeypatch):
    monkeypatch.setattr(limits, "PDE_STEPS", 20)
    with pytest.raises(RuntimeError, match="limit of 20 steps"):
        es.simulate_pde(SIR, {"S": 1, "I": "x"}, [0, 100], LINE)


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        ({"u": 1, "v": -1e-12}, "ill-posed"),
        ({"u": {"u": 1, "v": 2}, "v": {"u": 2, "v": 1}}, "ill-posed"),
        ({"u": "1/p"}, "finite real number"),
        ({"u": "sqrt(p - 1)"}, "finite real number"),
    ],
)
def test_unsound_diffusion_is_refused(diffusion, message):
    with pytest.raises(ValueError, match=message):
        es.simulate_pde(es.Model({"u": 0, "v": 0}, {"p": 0}, diffusion=diffusion), {}, [0, 1], LINE)


def test_y_needs_a_rectangle():
    with pytest.raises(ValueError, match="interval"):
        es.simulate_pde(es.Model({"u": "y"}, diffusion={"u": 1}), {}, [0, 1], LINE)


@pytest.fixture(scope="module")
def runs():
    return [es.simulate_pde(SIR, {"S": 1, "I": "x/10"}, [0, 1, 3], grid) for grid in (LINE, BOX)]


def test_definitions_are_fields(runs):
    line, box = runs
    assert box["share"] == pytest.approx(box["I"] / (box["S"] + box["I"] + box["R"]))
    assert line["moment"] == pytest.approx(np.outer(line.t, LINE.x) * line["I"])
    assert box.total("N") == pytest.approx(2.1)
    assert repr(box) == "Fields(S, I, R; 6 x 8 cells; 3 times from 0 to 3)"
    with pytest.raises(ValueError, match="Did you mean 'share'"):
        line["shar"]


def test_formulas_start_a_run_and_are_read_from_it():
    run = es.simulate_pde(SIR, {"S": "1 - I", "I": "beta*x*y"}, [0, 1], BOX)
    run = pickle.loads(pickle.dumps(run))
    assert run["S + beta*x*y"][0] == pytest.approx(1)
    assert run.to_frame().loc[(1, BOX.x[2], BOX.y[3]), "I"] == run["I"][1, 2, 3]
    assert "I/N" in run and "Q" not in run


def test_the_remedies_work(monkeypatch):
    def last(rate, end, **options):
        grid = es.Grid([(0, 1)], cells=[2])
        return es.simulate_pde(es.Model({"u": rate}), {"u": [1, 2]}, [0, end], grid, **options)[
            "u"
        ][1]

    assert last("1000*u", 0.01) == pytest.approx(np.exp(10) * np.array([1, 2]), rel=1e-3)  # earlier
    assert last("-tanh(1000*(u - 0.5))", 2) == pytest.approx(0.5, rel=1e-4)  # a smooth switch
    assert last("(t - 38)*u + 1e-100", 60) == pytest.approx(  # a small steady inflow
        1e-100 * (2 * np.pi) ** 0.5 * np.exp(22**2 / 2), rel=2e-2
    )
    assert last("-(1 + sqrt(u))*tanh(100*u)", 3) == pytest.approx(0, abs=1e-6)  # losses that stop
    monkeypatch.setattr(limits, "PDE_STEPS", 40)
    with pytest.raises(RuntimeError, match="Shorten it, or raise rtol"):
        last("-u", 3, rtol=1e-10)
    assert last("-u", 3, rtol=1e-3)[0] == pytest.approx(np.exp(-3), rel=1e-2)
    assert last("-u", 0.01, rtol=1e-10)[0] == pytest.approx(np.exp(-0.01))


def test_plots_show_the_fields(runs):
    line, box = runs
    assert np.array_equal(line.plot().collections[0].get_array(), line["I"])
    assert np.array_equal(box.plot(show="S", t=1).collections[0].get_array(), box["S"][1].T)
    assert np.array_equal(
        [l.get_ydata() for l in line.plot(t=1).lines], [line[n][1] for n in "SIR"]
    )
    ax = line.plot(show="N", t=[0, 3])
    assert np.array_equal([l.get_ydata() for l in ax.lines], line["N"][[0, 2]])
    assert line.plot(ax, show=["S", "I"]) is ax
    with pytest.raises(ValueError, match="nearest is 3"):
        line.plot(t=2.5)
    with pytest.raises(ValueError, match="exactly one"):
        box.plot(show=["S", "I"])


@pytest.mark.parametrize(
    ("live", "patience", "shown"), [(True, 0, True), (True, 1e9, False), (False, 0, False)]
)
def test_the_progress_bar_needs_a_long_run_and_a_live_notebook(
    live, patience, shown, monkeypatch, capsys
):
    kernel = SimpleNamespace(get_parent=lambda: {"content": {"allow_stdin": live}})
    ipython = SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=kernel))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr("episupport._progress._PATIENCE", patience)
    es.simulate_pde(HEAT, {"u": "x"}, [0, 1], LINE)
    assert ("simulate_pde" in capsys.readouterr().err) is shown


@pytest.mark.parametrize("gap", [2e-15, 1e-13, 1e-9])
def test_an_output_may_fall_just_after_a_switch(gap):
    model = es.Model({"u": "-(t > 10)*u"}, diffusion={"u": 0.01})
    times = [0, 10 + gap, 10 + 2 * gap, 12]
    run = es.simulate_pde(model, {"u": "2*x"}, times, es.Grid([(0, 1)], cells=[20]), 1e-7)
    assert run.total("u") == pytest.approx([1, 1, 1, np.exp(-2)], rel=1e-5)


@pytest.mark.parametrize("cross", [0, 0.02, -0.2])
def test_every_kind_of_term_against_equations_written_by_hand(cross, solve):
    """An inner sum, a constant, a rate of position alone, and an equation that is all linear."""
    model = es.Model(
        {"S": "1 - 2*S*I/N - S/2", "I": "2*S*I/N - I", "R": "I - R/2", "W": "x - W"},
        definitions={"N": "S + I + R"},
        diffusion={"S": {"S": 0.1, "I": cross}, "I": {"I": 0.05, "S": 0.01}, "W": 0.2},
    )
    start = 1 + np.random.default_rng(0).random((4, *BOX.cells))

    def laplacian(u):
        u = np.pad(u, 1, "edge")
        return np.diff(u, 2, 0)[:, 1:-1] * 6**2 + np.diff(u, 2, 1)[1:-1] * 4**2

    def rates(t, flat):
        S, I, R, W = flat.reshape(start.shape)
        cases = 2 * S * I / (S + I + R)
        dS = 1 - cases - S / 2 + laplacian(0.1 * S + cross * I)
        dI = cases - I + laplacian(0.05 * I + 0.01 * S)
        return np.ravel([dS, dI, I - R / 2, BOX.x[:, None] - W + 0.2 * laplacian(W)])

    expected = solve_ivp(rates, (0, 1), start.ravel(), "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    run = solve(model, dict(zip("SIRW", start, strict=True)), [0, 1], BOX, 1e-8)
    assert np.ravel([run[name][-1] for name in "SIRW"]) == pytest.approx(expected, rel=1e-6)

import copy
import itertools
import pickle
import re

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings, strategies as st
from scipy.optimize import brentq

import episupport as es
from episupport import limits


def states(model, **options):
    return np.array([list(e.state.values()) for e in es.equilibria(model, **options)])


def verdicts(model, **options):
    return [e.stable for e in es.equilibria(model, **options)]


def assert_states(found, expected, rtol=1e-9):
    """The same states in any order, with zeros exact."""
    assert len(found) == len(expected)
    for state in np.array(expected, dtype=float):
        assert sum(np.allclose(other, state, rtol=rtol, atol=0) for other in found) == 1


def groebner_states(model):
    """Every non-negative equilibrium of a rational model, by exact algebra on each face."""
    names = [model.symbols[name] for name in model.compartments]
    z, u = sp.symbols("z u")
    fractions = [sp.fraction(sp.together(e.xreplace(model.values))) for e in model.rhs]
    found = []
    for occupied in itertools.product([False, True], repeat=len(names)):
        free = list(itertools.compress(names, occupied))
        empty = {name: 0 for name in names if name not in free}
        tops, bottoms = ([e.subs(empty) for e in side] for side in zip(*fractions, strict=True))
        tops = [sp.Poly(top, *names) for top in tops if sp.expand(top) != 0]
        if 0 in bottoms or any(len({sp.sign(c) for c in top.coeffs()}) == 1 for top in tops):
            continue
        if not free:
            found.append([0] * len(names))
            continue
        factors = {f for bottom in bottoms for f, _ in sp.factor_list(bottom)[1]} | set(free)
        form = sum((7**k + k) * name for k, name in enumerate(free))
        ideal = [top.terms_gcd()[1].as_expr() for top in tops]
        ideal += [z * sp.Mul(*factors) - 1, u - form]
        basis = sp.groebner(ideal, z, *free, u, order="grevlex", domain="QQ")
        if basis.exprs == [1]:
            continue
        *shape, last = basis.fglm("lex").exprs
        for root in sp.Poly(last, u).nroots(n=50, maxsteps=500):
            state = [(name - e).subs(u, root) for name, e in zip(free, shape[1:], strict=True)]
            if root.is_real and min(state) > 0:
                values = dict(zip(free, state, strict=True))
                found.append([values.get(name, 0) for name in names])
    return found


SIR = es.Model(
    {"S": "A - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I", "R": "gamma*I - mu*R"},
    {"A": 0.01, "beta": 0.3, "gamma": 0.1, "mu": 0.01},
)
SATURATED = es.Model(
    {"I": "I**2*(A - I - R)/(1 + b1*I**2) - m*I", "R": "b2*I - R"},
    {"A": 21.5, "b1": 0.1, "b2": 15, "m": 3},
)
SIS = es.Model(
    {"S": "gamma*I - beta*S*I/N", "I": "beta*S*I/N - gamma*I"},
    {"beta": 0.4, "gamma": 0.1},
    definitions={"N": "S + I"},
)
RATIONAL = {
    "backward bifurcation": es.Model(
        {
            "S": "m - 9*a*S*I - (b + m)*S + I + c*V/9",
            "I": "9*a*(S + d*V/9)*I - (1 + m)*I",
            "V": "b*S - a*d*V*I - (c/9 + m)*V",
        },
        dict.fromkeys("abcdm", 1),
    ),
    "reinfection": es.Model(
        {
            "S": "1 - 5*a*S*I - m*S",
            "E": "5*a*S*I - 30*b*E*I - (c/9 + m)*E",
            "I": "30*b*E*I + c*E/9 - (d + m)*I",
        },
        dict.fromkeys("abcdm", 1),
    ),
    "superinfection": es.Model(
        {
            "S": "1 - (3*a*I + 7*b*J)*S - m*S",
            "I": "3*a*S*I + 2*c*I*J - (d + m)*I",
            "J": "7*b*S*J - 2*c*I*J - (1/11 + m)*J",
        },
        dict.fromkeys("abcdm", 1),
    ),
    "Allee effect": es.Model(
        {"S": "a*S*(S - m/21)*(1 - S - I) - 3*b*S*I/(1 + c*S)", "I": "3*b*S*I/(1 + c*S) - d*I/7"},
        dict.fromkeys("abcdm", 1),
    ),
}


@pytest.mark.parametrize("name", RATIONAL)
@settings(max_examples=8)
@given(values=st.lists(st.integers(1, 19), min_size=5, max_size=5))
def test_agrees_with_groebner_bases(name, values):
    exact = [sp.Rational(v, q) for v, q in zip(values, (13, 17, 23, 29, 97), strict=True)]
    model = RATIONAL[name].with_parameters(**dict(zip("abcdm", exact, strict=True)))
    assert_states(states(model), groebner_states(model), rtol=1e-8)


@given(size=st.floats(-6, 12), excess=st.floats(-8, 3), life=st.floats(-7, 0))
def test_sir_in_any_units_and_however_near_its_threshold(size, excess, life):
    n, r0, mu = 10**size, 1 + 10**excess, 10**life
    model = SIR.with_parameters(A=mu * n, mu=mu, beta=r0 * (0.1 + mu) / n)
    i = mu * n * (1 - 1 / r0) / (0.1 + mu)
    assert_states(states(model), [[n, 0, 0], [n / r0, i, 0.1 * i / mu]], rtol=1e-6)
    assert verdicts(model) == [False, True]


@pytest.mark.parametrize(("r0", "stable"), [(0.5, True), (1 - 1e-9, True), (1, False)])
@pytest.mark.parametrize("n", [1, 1e9])
def test_no_endemic_state_up_to_the_threshold(r0, stable, n):
    (only,) = es.equilibria(SIR.with_parameters(A=0.01 * n, beta=0.11 * r0 / n))
    assert only.state == pytest.approx({"S": n, "I": 0, "R": 0}, rel=1e-12, abs=0)
    assert only.stable is stable
    assert (only.eigenvalues[0] == 0) == (r0 == 1)


def test_two_groups_that_sympy_cannot_solve():
    equations = {}
    for g, inflow in ((1, 13), (2, 6.5)):
        equations |= {
            f"S{g}": f"{inflow} - f{g}*S{g} - 0.013*S{g}",
            f"E{g}": f"f{g}*S{g} - 0.223*E{g}",
            f"I{g}": f"0.21*E{g} - 0.17*I{g}",
            f"R{g}": f"0.12*I{g} - 0.013*R{g}",
        }
    names = {f"N{g}": f"S{g} + E{g} + I{g} + R{g}" for g in (1, 2)}
    names |= {"f1": "0.41*I1/N1 + 0.07*I2/N2", "f2": "0.11*I1/N1 + 0.29*I2/N2"}
    free, endemic = es.equilibria(es.Model(equations, definitions=names))
    assert list(free.state.values()) == pytest.approx(
        [1000, 0, 0, 0, 500, 0, 0, 0], rel=1e-12, abs=0
    )
    found = [endemic.state[name] for name in ("S1", "I1", "S2", "I2")]
    assert found == pytest.approx([328.822, 48.3333, 191.723, 22.1999], rel=3e-6)
    assert (free.stable, endemic.stable) == (False, True)


@pytest.mark.parametrize("excess", [-1e-7, 0, 1e-10, 1e-7, 0.5])
def test_a_fold_is_one_point_and_not_a_continuum(excess):
    k, fold = 16.3, np.sqrt(4 * 3 * 16.3)
    a = fold * (1 + excess)
    levels = {(a + s * np.sqrt(a**2 - fold**2)) / (2 * k) for s in (1, -1) if excess >= 0}
    model = SATURATED.with_parameters(A=a)
    assert_states(states(model), [[0, 0], *([i, 15 * i] for i in levels)], rtol=1e-6)


@pytest.mark.parametrize("rate", ["-(x - 2)**2", "4*x - x**2 - 4", "6*x**2 - x**3 - 12*x + 8"])
def test_a_multiple_root_is_listed_once_and_is_not_stable(rate):
    (only,) = es.equilibria(es.Model({"x": rate}))
    assert only.state["x"] == pytest.approx(2, rel=1e-4)
    assert not only.stable


def test_a_centre_is_not_stable():
    origin, centre = es.equilibria(es.Model({"x": "x - 2*x*y", "y": "3*x*y - 4*y"}))
    assert origin.eigenvalues == pytest.approx([1, -4])
    assert centre.eigenvalues == pytest.approx([2j, -2j])
    assert not centre.stable


def test_close_competitors_have_their_boundary_equilibria():
    model = es.Model({"x": "x*(1 - x - 0.99*y)", "y": "y*(1 - y - 0.99*x)"})
    np.testing.assert_allclose(states(model), [[0, 0], [1, 0], [0, 1], [1 / 1.99] * 2])


@pytest.mark.parametrize("r0", [1, 1 + 1e-6, 1.01, 100])
def test_a_long_chain_of_ever_smaller_groups(r0):
    equations = {}
    for g in range(12):
        force = "beta*(" + " + ".join(f"I{h}/(S{h} + I{h})" for h in range(12) if abs(g - h) < 2)
        equations[f"S{g}"] = f"{f'1e-7*S{g - 1}' if g else 1e6} - {force})*S{g} - S{g}/1000"
        equations[f"I{g}"] = f"{force})*S{g} - I{g}"
    model = es.Model(equations, {"beta": r0 / (1 + 2 * np.cos(np.pi / 13))})
    found = states(model)
    assert len(found) == (1 if r0 == 1 else 2)
    assert (abs(model.function(0, found[-1])) <= 1e-12 * found[-1]).all()


def test_a_root_with_a_chance_zero():
    assert_states(states(es.Model({"U": "V - 1", "V": "-U"})), [[0, 1]])
    assert_states(states(es.Model({"U": "V - 1", "V": "V - U - 1"})), [[0, 1]])


def test_no_root_at_infinity_or_from_underflow():
    with pytest.warns(UserWarning, match="signs of the terms allow one"):
        assert es.equilibria(es.Model({"x": "x/(1 + x) - 1"})) == []
    assert_states(states(es.Model({"x": "(1 - x)*exp(-x)"})), [[1]])


def test_two_patches_have_their_four_equilibria():
    equations = {}
    for i, j in ("12", "21"):
        new = f"S{i}*I{i}/(S{i} + I{i})"
        equations[f"S{i}"] = f"1 - {new} - S{i}/8 + I{i}/2 - S{i} + S{j}"
        equations[f"I{i}"] = f"{new} - 3*I{i}/4"
    b, c, r = 1 / 8, 1 / 4, 1 / 3
    s, v = 1 / (b + c * r), (b + 2) / (b * (b + 2) + c * (b + 1) * r)
    u = (1 + v) / (b + 1)
    expected = [[8, 0, 8, 0], [v, r * v, u, 0], [u, 0, v, r * v], [s, r * s, s, r * s]]
    model = es.Model(equations)
    np.testing.assert_allclose(states(model), expected, rtol=1e-12)
    assert verdicts(model) == [False, False, False, True]


@pytest.mark.parametrize(("rates", "count"), [([2, 3, 4, 5, 0.5], 16), ([1, 1, 1, 3], 2)])
def test_each_patch_above_threshold_doubles_the_equilibria(rates, count):
    equations = {}
    for i, beta in enumerate(rates):
        new = f"{beta}*S{i}*I{i}/(S{i} + I{i})"
        equations[f"S{i}"] = f"{i + 1} - {new} + I{i}/2 - 1.1*S{i} + S{(i + 1) % len(rates)}"
        equations[f"I{i}"] = f"{new} - I{i}"
    assert len(es.equilibria(es.Model(equations))) == count


def test_bistable_patches_have_every_combination_of_their_levels():
    model = es.Model({n: f"0.01 + 4*{n}**2/(1 + {n}**2) - {n}" for n in "uvw"})
    levels = np.roots([-1, 4.01, -1, 0.01])
    assert_states(states(model), list(itertools.product(levels, repeat=3)))


def test_sixteen_age_groups_agree_with_the_fixed_point_of_the_force():
    contact = np.random.default_rng(1).uniform(0.002, 0.05, (16, 16)).round(4)
    equations = {}
    for g in range(16):
        force = " + ".join(f"{contact[g, h]}*I{h}/(S{h} + I{h} + R{h})" for h in range(16))
        equations[f"S{g}"] = f"{10 * (g + 1)} - ({force})*S{g} - 0.001*S{g}"
        equations[f"I{g}"] = f"({force})*S{g} - 0.201*I{g}"
        equations[f"R{g}"] = f"0.2*I{g} - 0.001*R{g}"
    share = np.ones(16)
    for _ in range(200):
        share = 0.001 / 0.201 * (contact @ share) / (contact @ share + 0.001)
    free, endemic = es.equilibria(es.Model(equations))
    found = [endemic.state[f"I{g}"] for g in range(16)]
    assert found == pytest.approx(share * 1e4 * np.arange(1, 17), rel=1e-10)
    assert (free.stable, endemic.stable) == (False, True)


@pytest.mark.parametrize(
    ("force", "function"),
    [
        ("1 - exp(-2*I)", lambda i: 1 - np.exp(-2 * i)),
        ("1 - 0.2**I", lambda i: 1 - 0.2**i),
        ("log(1 + 3*I)", lambda i: np.log(1 + 3 * i)),
        ("sqrt(I)", np.sqrt),
        ("I**p", lambda i: i**0.7),
        ("Min(2*I, 0.1)", lambda i: min(2 * i, 0.1)),
        ("2*Abs(I)*exp(-5*I)", lambda i: 2 * i * np.exp(-5 * i)),
        ("Piecewise((2*I, I < 0.01), (I + 0.01, True))", lambda i: min(2 * i, i + 0.01)),
    ],
)
def test_incidence_that_is_not_rational(force, function):
    equations = {"S": "0.1 - f*S - 0.1*S", "I": "f*S - 0.5*I"}
    model = es.Model(equations, {"p": 0.7}, definitions={"f": force})
    i = brentq(lambda i: function(i) * (1 - 5 * i) - 0.5 * i, 1e-6, 0.2, xtol=1e-15)
    assert_states(states(model), [[1, 0], [1 - 5 * i, i]])
    assert verdicts(model) == [False, True]


def test_an_infinite_slope_is_an_infinite_eigenvalue():
    free, _ = es.equilibria(es.Model({"S": "1 - S*sqrt(I) - S", "I": "S*sqrt(I) - 2*I"}))
    assert list(free.eigenvalues) == [np.inf, -1]


def test_removal_at_a_constant_rate_makes_the_disease_free_state_stable():
    removal = "Piecewise((0.1, I > 0), (0, True))"
    model = es.Model({"S": "1 - S*I/10 - S/10", "I": f"S*I/10 - 0.3*I - {removal}"})
    levels = np.roots([0.3, -0.6, 0.1])
    assert_states(states(model), [[10, 0], *([10 / (1 + i), i] for i in levels)])
    assert list(es.equilibria(model)[0].eigenvalues) == [-0.1, -np.inf]


def test_eigenvalues_are_those_of_the_symbolic_jacobian():
    for point in es.equilibria(SATURATED):
        expected = np.linalg.eigvals(np.array(SATURATED.jacobian(point.state), dtype=float))
        assert point.eigenvalues == pytest.approx(np.sort_complex(expected)[::-1])


def test_the_origin_is_left_out_where_the_incidence_is_undefined():
    model = es.Model(
        {"S": "r*N*(1 - N/100) - 3*S*I/N - S/10", "I": "3*S*I/N - I"},
        {"r": 1},
        definitions={"N": "S + I"},
    )
    assert_states(states(model), [[90, 0], [10, 20]])
    with pytest.warns(UserWarning, match="undefined when every compartment is empty"):
        assert es.equilibria(model.with_parameters(r=0.05)) == []


@pytest.mark.parametrize("total", [1e-3, 1, 1e9])
def test_a_closed_population_is_studied_at_its_total(total):
    free, endemic = es.equilibria(SIS, total=total)
    assert free.state == pytest.approx({"S": total, "I": 0}, rel=1e-12, abs=0)
    assert endemic.state == pytest.approx({"S": total / 4, "I": 3 * total / 4})
    assert (free.eigenvalues, endemic.eigenvalues) == (pytest.approx([0.3]), pytest.approx([-0.3]))
    assert (free.stable, endemic.stable) == (False, True)
    assert verdicts(SIS.with_parameters(beta=0.1), total=total) == [False]


def test_births_that_balance_deaths_close_a_population():
    flows = [("S", "I", "0.9*S*I/N"), ("I", "R", "0.29*I"), (None, "S", "0.01*N")]
    flows += [(name, None, f"0.01*{name}") for name in "SIR"]
    model = es.Model.from_flows(flows, definitions={"N": "S + I + R"})
    assert_states(states(model, total=900), [[900, 0, 0], [300, 20, 580]])
    assert verdicts(model, total=900) == [False, True]


def test_several_totals_are_named():
    flows = [("S", "I", "S*W/H"), ("I", "S", "I/2"), ("V", "W", "V*I/H"), ("W", "V", "W")]
    model = es.Model.from_flows(flows, definitions={"H": "S + I"})
    with pytest.raises(ValueError, match=r"total=\{'S \+ I': \.\.\., 'V \+ W': \.\.\.\}"):
        es.equilibria(model, total=10)
    with pytest.raises(ValueError, match="continuum"):
        es.equilibria(model, total={"H": 10})
    found = states(model, total={"H": 10, "V + W": 20})
    assert_states(found, [[10, 0, 20, 0], [4, 6, 12.5, 7.5]])


@pytest.mark.parametrize(
    ("model", "total", "remedy"),
    [
        (SIS, None, r"total=\.\.\., the value of S \+ I"),
        (SIR.with_parameters(A=0, mu=0), None, "use simulate"),
        (SIR.with_parameters(A=0, mu=0), 1, "use simulate"),
        (SIR.with_parameters(A=0, mu=0), 1e9, "use simulate"),
        (
            es.Model({"S": "1 - 3*S*(I + J) - S", "I": "3*S*I - I", "J": "3*S*J - J"}),
            None,
            "[IJ] can",
        ),
        (es.Model({"x": "Max(0, x - 5) - Max(0, 2 - x)"}), None, "x can"),
        (es.Model({"x": "0"}), None, "x can"),
    ],
)
def test_a_continuum_is_refused_by_name(model, total, remedy):
    with pytest.raises(ValueError, match=f"continuum.*{remedy}"):
        es.equilibria(model, total=total)


@pytest.mark.parametrize(
    ("model", "total", "message"),
    [
        (SIR, 1, "conserve no total"),
        (SIS, 0, "must be positive"),
        (SIS, float("nan"), "NaN"),
        (SIS, "many", "number"),
        (SIS, {"S": 1}, "do not conserve S"),
        (SIS, {"S*I": 1}, "sum of compartments"),
        (SIS, {"N": 1, "2*N": 2}, "follows from the others"),
        (es.Model({"x": "sin(t) - x"}), None, "depend on the time"),
        (es.Model({"x": "1 - x/a"}, {"a": 0}), None, "not a finite number"),
    ],
)
def test_bad_input_is_refused(model, total, message):
    with pytest.raises(ValueError, match=message):
        es.equilibria(model, total=total)


def test_too_many_faces_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "FACES", 16)
    with pytest.raises(ValueError, match="more than 16 combinations"):
        es.equilibria(es.Model({f"x{k}": f"x{k}*(1 - x{k})" for k in range(30)}))


def test_rates_lost_in_rounding_are_not_passed_off_as_no_equilibrium():
    model = es.Model({"x": "y - x + 1e-13*(1 - x)", "y": "x - y"})
    with pytest.raises(RuntimeError, match="lost in rounding"):
        es.equilibria(model)


def test_repr_is_short():
    assert repr(es.equilibria(SIR)[0]) == "Equilibrium(S=1, I=0, R=0; not stable)"


def test_a_steep_rate_is_not_taken_for_a_vanishing_one():
    equations = {"I": "0.5*S**2*I - 0.1*I", "V": "0.01*S - 0.1*V"}
    s = np.sqrt(0.2)
    found = states(es.Model(equations, definitions={"S": "1 - I - V"}))
    assert_states(found, [[0, 1 / 11], [1 - 1.1 * s, 0.1 * s]])


@pytest.mark.parametrize(
    ("rate", "roots"),
    [
        ("0.5*sqrt(1 - I)*I - 0.1*I", [0, 0.96]),
        ("100*sqrt(1 - I)*I - 0.1*I", [0, 1 - 1e-6]),
        ("0.5*sqrt(1 - I/1e7)*I - 0.1*I", [0, 9.6e6]),
        ("0.5*(1 - I)**0.2*I - 0.1*I", [0, 1 - 0.2**5]),
        ("I*(acos(I) - 0.1)", [0, np.cos(0.1)]),
        ("sqrt(1 - I)*I", [0, 1]),
        ("-I*log(I/3)", [0, 3]),
    ],
)
def test_a_root_near_the_end_of_the_domain(rate, roots):
    model = es.Model({"I": rate})
    assert states(model).ravel() == pytest.approx(roots, rel=1e-9, abs=0)
    assert verdicts(model) == [False, True]


@pytest.mark.parametrize(("d", "heat", "loss"), [(0.1, 14, 3), (0.05, 22, 3), (0.3, 20, 1)])
def test_huge_terms_that_cancel_are_no_continuum(d, heat, loss):
    model = es.Model(
        {"u": "-u + f", "v": f"{heat}*f - {loss}*v"}, definitions={"f": f"{d}*(1 - u)*exp(v)"}
    )

    def rate(u):
        return d * (1 - u) * np.exp(heat * u / loss) - u

    grid = np.linspace(0, 1, 200)
    crossed = np.flatnonzero(np.diff(np.sign(rate(grid))))
    roots = [brentq(rate, *grid[i : i + 2], xtol=1e-14) for i in crossed]
    assert_states(states(model), [[u, heat * u / loss] for u in roots], rtol=1e-6)


@pytest.mark.parametrize(("d", "heat"), [(0.1, 15), (0.1, 9), (0.001, 0.15), (0.001, 1.8)])
def test_an_equilibrium_lost_among_huge_terms_is_not_left_out_in_silence(d, heat):
    # One lies at v = heat/(3*d), where 1 - u is at most 1e-12. For d = 0.001 there are two more.
    model = es.Model({"u": f"-u + {d}*(1 - u)*exp(v)", "v": f"-3*v + {heat}*(1 - u)*exp(v)"})
    with pytest.raises(RuntimeError, match="lost in rounding.*instantaneous"):
        es.equilibria(model)
    # If u reaches 1 at once, the fast flow only has to replace what u loses.
    assert_states(states(es.Model({"v": f"-3*v + {heat}/{d}"})), [[heat / (3 * d)]])


@pytest.mark.filterwarnings("error")
def test_an_empty_list_is_silent_only_where_the_signs_prove_it():
    assert es.equilibria(es.Model({"x": "1 + x"})) == []
    far = es.Model({"x": "1 - x/1e50"})
    with pytest.warns(UserWarning, match="signs of the terms allow one.*use simulate"):
        assert es.equilibria(far) == []
    assert es.simulate(far, {"x": 1e49}, [0, 1e52]).final["x"] == pytest.approx(1e50)


OPEN_SI = {"S": "1 - 3*S*I - S", "I": "3*S*I - 2*I"}
CLOSED_SI = {"S": "I - 3*S*I", "I": "3*S*I - I"}


@pytest.mark.parametrize(
    ("equations", "tallies", "total"),
    [
        (OPEN_SI, {"deaths": "I"}, None),
        (OPEN_SI, {"deaths": "0*I"}, None),
        (OPEN_SI, {"cases": "3*S*I", "again": "3*S*I", "cost": "cases", "clock": "1"}, None),
        (OPEN_SI, {"born": "1", "died": "S + 2*I"}, None),  # S + I - born + died is constant
        (CLOSED_SI, {"cases": "3*S*I", "cured": "I"}, 1),
        (CLOSED_SI, {"cases": "3*S*I"}, {"S + I": 1}),
    ],
)
def test_tallies_are_left_out(equations, tallies, total):
    plain = es.equilibria(es.Model(equations), total)
    counted = es.equilibria(es.Model(tallies | equations), total)
    assert len(plain) == 2
    for a, b in zip(plain, counted, strict=True):
        assert b.state == pytest.approx(a.state) and b.eigenvalues == pytest.approx(a.eigenvalues)
    name = next(iter(tallies))
    assert name not in b and list(b.to_frame()) == ["S", "I"]
    with pytest.raises(ValueError, match="only counts events.*formula of its rate"):
        b[f"2*{name}"]
    assert b["3*S*I"] == pytest.approx(3 * a.state["S"] * a.state["I"])


def test_part_of_a_total_or_a_compartment_with_an_outflow_is_no_tally():
    decay = es.Model({"I": "-I", "R": "I"})
    for total in (5, {"I + R": 5}):
        assert [e.state for e in es.equilibria(decay, total)] == [pytest.approx({"I": 0, "R": 5})]
    with pytest.raises(ValueError, match=r"the value of I \+ R"):
        es.equilibria(decay)
    assert_states(states(es.Model({"I": "-I", "K": "0"}), total=2), [[0, 2]])
    assert list(es.equilibria(SIR)[1].state) == ["S", "I", "R"]


def test_an_equilibrium_is_a_result():
    endemic = pickle.loads(pickle.dumps(copy.deepcopy(es.equilibria(SIS, total=1000)[1])))
    assert isinstance(endemic, es.Equilibrium)
    assert (endemic["N"], endemic["I/N"], endemic["beta/gamma"]) == pytest.approx((1000, 0.75, 4))
    assert "N" in endemic and "R" not in endemic
    assert endemic.to_frame().iloc[0].to_dict() == pytest.approx({"S": 250, "I": 750, "N": 1000})
    assert endemic.model.parameters == SIS.parameters
    assert es.simulate(SIS, endemic, [0, 50]).final == pytest.approx(endemic.state)


@pytest.mark.parametrize(
    ("equations", "total"),
    [
        (CLOSED_SI | {"V": "W - V*I", "W": "V*I - W"}, None),
        (CLOSED_SI | {"V": "W - V*I", "W": "V*I - W"}, 1),
        (CLOSED_SI | {"cases": "3*S*I"}, {"S": 1}),
        ({"A": "2*B - 2*A**2", "B": "A**2 - B"}, 1),
        (CLOSED_SI, None),
    ],
)
def test_the_total_that_a_message_advises_is_accepted(equations, total):
    model = es.Model(equations)
    with pytest.raises(ValueError, match="ass total=") as refusal:
        es.equilibria(model, total)
    advised = dict.fromkeys(re.findall(r"'([^']+)': \.\.\.", str(refusal.value)), 2)
    found = es.equilibria(model, advised or 2)[-1]
    assert [found[text] for text in advised or ["S + I"]] == pytest.approx(
        [2] * (len(advised) or 1)
    )


def test_the_other_remedies_work():
    closed = SIR.with_parameters(A=0, mu=0)
    end = es.simulate(closed, {"S": 0.99, "I": 0.01}, [0, 2000]).final
    assert float(closed.jacobian(end)[1, 1]) == pytest.approx(0.3 * end["S"] - 0.1)
    waning = es.Model({"S": "R - 3*S*I", "I": "3*S*I - I", "R": "I - R"})
    assert verdicts(waning, total=1) == verdicts(SIR) == [False, True]
    # The slow rate that was lost in rounding, set to 0; and a total left out as superfluous.
    assert_states(states(es.Model({"x": "y - x", "y": "x - y"}), total=2), [[1, 1]])
    assert verdicts(SIS, total={"N": 1}) == [False, True]
    linked = {f"x{k}": f"x{k}*(1 - x{k}) + (x{(k + 1) % 30} - x{k})/9" for k in range(30)}
    assert_states(states(es.Model(linked)), [[0] * 30, [1] * 30])


def test_a_state_at_which_a_vanishing_term_is_undefined_is_left_out():
    model = es.Model({"S": "S*(1 - S) - S*I", "I": "I*sqrt(S - 0.2) - g*I"}, {"g": 0.1})
    assert_states(states(model), [(1, 0), (0.21, 0.79)])


def test_a_total_is_seen_through_two_spellings_of_a_saturating_flow():
    model = es.Model({"S": "I/10 - S*(1 - exp(-I/2))", "I": "S - S*exp(-I/2) - I/10"})
    endemic = brentq(lambda i: (1 - i) * (1 - np.exp(-i / 2)) - i / 10, 0.1, 1, xtol=1e-14)
    assert_states(states(model, total=1), [(1, 0), (1 - endemic, endemic)])

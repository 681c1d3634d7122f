import math
import re

import pytest
import sympy as sp
from hypothesis import given, settings, strategies as st

import episupport as es
from episupport import limits

VALUES = {"beta": 0.5, "S": 3.0, "I": 2.0}
MODEL = es.Model({"S": "0", "I": "0"}, {"beta": 0.5})


def rate(text, t=1.5):
    return es.Model({"S": text, "I": "0"}, {"beta": 0.5}).function(t, [3, 2])[0]


def test_everyday_names_are_the_readers_own():
    model = es.Model(
        {"E": "lambda*S/N", "I": "sigma*E - k*I", "S": "β*pi + gamma + None + exp + x"},
        {"sigma": 0.2, "k": 0.1, "lambda": 2, "N": 4, "β": 2, "pi": 3}
        | {"gamma": 10, "None": 100, "exp": 1000, "x": 0.5},
    )
    assert model.function(0, [10, 5, 6]) == pytest.approx([3, 1.5, 1116.5])


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2*S^2", 18),
        ("-S**2", -9),
        ("2**S**2", 512),
        ("S/I/2*4", 3),
        ("S - I - 1 + 4", 4),
        ("S − β·I".replace("β", "beta"), 2),
        ("1e-3*S + .5 + 007", 7.503),
        ("S\n  + I", 5),
        ("Min(S, I, 7) + max(S, t) + Abs(I - S)", 6),
        ("sech(I)*cosh(I) + cot(S)*tan(S) + cos(pi)", 1),
        ("log(exp(S)) + sqrt(8*I)", 7),
        ("Piecewise((1, t < 1), (2, t < 2 & S > I), (3, True))", 2),
        ("(t > 2 | S > 2)*5", 5),
        ("(Piecewise((S, t > 2), (I, t > 1), (9, True)) < 2.5)*5", 5),
        ("Max(" * 20 + "S" + ", t)*2" * 20, 3 * 2**20),
        ("Abs(2**(t**I))", 2**2.25),
        ("+".join(["S*t"] * 900), 4050),
        ("12**0.876543211", 12**0.876543211),
    ],
    ids=lambda value: str(value)[:20],
)
def test_text_means_what_it_says(text, value):
    assert rate(text) == pytest.approx(value)


def test_decimals_are_exact():
    assert MODEL.expression("0.1 + 0.2 - 0.3") == 0


def test_sympy_input_is_matched_by_name():
    beta, S, t = sp.symbols("beta S t", positive=True)
    assert rate(0.1 * beta * S * sp.Function("I")(t) * sp.Heaviside(t - 1)) == pytest.approx(0.3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("beta S I", r"missing between 'beta' and 'S'.*beta\*S"),
        ("2S", r"2\*S"),
        ("beta(1 - S)", "operator is missing"),
        ("bta*S", "'bta' is not declared. Did you mean 'beta'"),
        ("E*S", "'E' is not declared"),
        ("expp(S)", "Did you mean 'exp'"),
        ("exp*S", "is a function"),
        ("(S + I", "brackets"),
        ("S +", "lacks a value"),
        ("", "empty"),
        ("0,5*S", "decimals take a point"),
        ("S = I", "right-hand side alone"),
        ("S/0", "divides by zero"),
        ("S/(t > 1)", "divides by zero"),
        ("Piecewise((99999, I < t), (t, True))**1e300", "limit"),
        ("+".join(f"(t > {k})" for k in range(30)) + " > S", "limit"),
        ("(" * 15 + "S" + " > t)" * 15, "limit"),
        ("sqrt(-1)*S", "not a real number"),
        ("log(S, 2)", "one argument"),
        ("Piecewise((1, t < 2))", "cover every case"),
        ("Piecewise((1, S), (0, True))", "must be a comparison"),
        ("Piecewise(1, 2)", "takes pairs"),
        (math.nan, "NaN"),
        (None, "one real number"),
        (sp.I * sp.Symbol("S"), "imaginary unit"),
        (sp.LambertW(sp.Symbol("S")), "LambertW is not offered"),
        ("9**9**9", "limit"),
        ("(9*S)**(9**9)", "limit"),
        ("exp(9**9*log(9))", "limit"),
        ("1e999999999", "limit"),
        ("(" * 500 + "S" + ")" * 500, "limit"),
        ("-" * 9000 + "S", "limit"),
        ("S**" * 300 + "S", "limit"),
        ("S+" * limits.EQUATION_LENGTH + "S", "limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_slip_names_its_place_and_cause(text, message):
    with pytest.raises(ValueError, match=f"(?s)the equation for S.*{message}"):
        rate(text)


def test_text_is_never_executed(tmp_path):
    target = tmp_path / "ran"
    for text in (f"open({str(target)!r}, 'w')", "S.__class__", "(lambda: 1)()", "[S for S in I]"):
        with pytest.raises(ValueError, match="Cannot read"):
            rate(text)
    assert not target.exists()


def test_definitions_cannot_double_without_end():
    chain = {f"d{i + 1}": f"sin(d{i}) + cos(d{i})" for i in range(25)}
    with pytest.raises(ValueError, match="limit"):
        es.Model({"S": "d25"}, definitions={"d0": "S"} | chain)


def formulas():
    """Pairs of a text and its value."""
    leaves = st.sampled_from([*VALUES.items(), ("0.25", 0.25), ("7", 7.0)])

    def grow(parts):
        two = st.tuples(parts, parts)
        return st.one_of(
            two.map(lambda p: (f"({p[0][0]} + {p[1][0]})", p[0][1] + p[1][1])),
            two.map(lambda p: (f"({p[0][0]} - {p[1][0]})", p[0][1] - p[1][1])),
            two.map(lambda p: (f"{p[0][0]}*{p[1][0]}", p[0][1] * p[1][1])),
            two.map(lambda p: (f"{p[0][0]}/(1 + ({p[1][0]})^2)", p[0][1] / (1 + p[1][1] ** 2))),
            two.map(lambda p: (f"Max({p[0][0]}, {p[1][0]})", max(p[0][1], p[1][1]))),
            parts.map(lambda p: (f"tanh({p[0]})", math.tanh(p[1]))),
        )

    return st.recursive(leaves, grow, max_leaves=10)


@given(formulas())
def test_a_formula_has_the_value_of_its_parts(formula):
    assert rate(formula[0]) == pytest.approx(formula[1], abs=1e-9)


PIECES = re.findall(
    r"\S+",
    "S I beta t pi True 0 1 9 0.5 1e300 1e-300 + - * / ** ^ ( ) , < >= & | ( ) , * - "
    "exp( log( sqrt( Abs( Min( tan( asin( acosh( coth( Piecewise((",
)
NESTED = st.recursive(
    st.sampled_from(PIECES[:12]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^<>&|"), inner)
        | st.builds("{}{})".format, st.sampled_from(PIECES[-10:-1]), inner)
        | st.builds("Piecewise(({}, {} < {}), ({}, True))".format, inner, inner, inner, inner)
        | st.builds("Max({}, {})".format, inner, inner)
    ),
    max_leaves=10,
)


@settings(max_examples=400)
@given(st.text(max_size=30) | st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join) | NESTED)
def test_any_text_gives_a_real_expression_or_a_value_error(text):
    try:
        result = MODEL.expression(text)
    except ValueError as error:
        assert str(error).startswith("Cannot read the expression")
    else:
        assert result.free_symbols <= set(MODEL.symbols.values())
        assert not result.has(sp.nan, sp.zoo, sp.I)


@pytest.mark.parametrize("name", ["sign", "log10", "round"])
def test_a_function_that_is_not_offered_is_not_taken_for_a_slip(name):
    with pytest.raises(ValueError, match="is not a function") as refusal:
        es.Model({"I": f"{name}(I)"})
    assert "Did you mean" not in str(refusal.value)
    with pytest.raises(ValueError, match="Did you mean 'sqrt'"):
        es.Model({"I": "sqr(I)"})

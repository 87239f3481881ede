import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpcrbto.job.expression import Expression
from hpcrbto.job.program import ExpressionError


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("2^x^2", 512),
        ("2^-x", 0.125),
        ("x - 1 - 1", 1),
        ("x / 2 / 3", 0.5),
        ("1 + 2 * x", 7),
        ("x^5", 243),
        ("1 < x < 2", 0),
        ("1 < x <= 3", 1),
        ("not x > 4 and x == 3 or 0", 1),
        ("min(x, 5, 2) + max(x, -1)", 5),
        ("where(x > 4, sqrt(-1), abs(-x))", 3),
        ("SQRT(x * 3) * cos(pi)", -3),
        ("atan(tan(x / 4)) + log(exp(.5e0))", 1.25),
        ("2 × x − x²", -3),
    ],
)
def test_an_expression_follows_the_rules_of_arithmetic(text, value):
    assert Expression.of(text)({"x": np.array([3.0])}) == pytest.approx([value])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x.__class__", "no attributes"),
        ("__import__('os')", "not allowed"),
        ("open(x)", "unknown function"),
        ("x[0]", "no indexing"),
        ("lambda: 1", "not allowed"),
        ("9^9^9^9", "limit of 1000"),
        ("(9^999)^999", "largest number"),
        ("(" * 51 + "x" + ")" * 51, "50 levels"),
        ("-" * 5000 + "x", "50 levels"),
        ("x^" * 5000 + "x", "50 levels"),
        ("x+" * 50_000 + "x", "100,000"),
        ("1,5", "decimal mark"),
        ("2 x", "expected an operator"),
        ("", "found the end"),
        ("min(x)", "two or more"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_arithmetic_is_refused_with_its_cause(text, cause):
    with pytest.raises(ExpressionError, match=cause):
        Expression.of(text)


def test_a_long_flat_sum_and_the_deepest_nesting_are_accepted():
    assert Expression.of("+".join(["x"] * 5000))({"x": 2.0}) == 10_000
    assert Expression.of("abs(" * 50 + "x" + ")" * 50)({"x": -2.0}) == 2


def test_comparisons_forgive_the_stated_round_off():
    x = {"x": np.array([0.1 + 0.2])}
    assert [Expression.of(f"x {sign} 0.3")(x, 1e-9)[0] for sign in ("==", "<=", ">", "!=")] == [1, 1, 0, 0]


def test_affine_expressions_give_their_coefficients():
    assert Expression.of("2 * (a - b / 4) - 3 + w^2 * a").affine({"w": 3}) == (-3, {"a": 11, "b": -0.5})
    assert Expression.of("a * b").affine() is None


def _grown(parts):
    pairs = st.tuples(parts, parts)
    return st.one_of(
        st.tuples(parts, st.sampled_from("+-*"), parts).map(lambda p: f"({p[0]} {p[1]} {p[2]})"),
        st.tuples(st.sampled_from(["sin", "cos", "atan", "-"]), parts).map(lambda p: f"{p[0]}({p[1]})"),
        st.tuples(st.sampled_from(["sqrt", "log"]), parts).map(lambda p: f"{p[0]}(1 + {p[1]}**2)"),
        pairs.map(lambda p: f"({p[0]} / exp(sin({p[1]})))"),
        pairs.map(lambda p: f"((2 + cos({p[0]})) ** sin({p[1]}))"),
    )


smooth_texts = st.recursive(st.sampled_from(["a", "b", "0.5", "3"]), _grown, max_leaves=10)


@given(smooth_texts)
def test_values_terms_and_gradients_agree_with_python_and_differences(text):
    def python(**values):
        return eval(text, vars(math).copy(), values)  # text of our own making

    point, expression = {"a": 0.7, "b": -1.3}, Expression.of(text)
    assert expression(point) == pytest.approx(python(**point), abs=1e-9)
    assert sum(sign * term(point) for sign, term in expression.terms()) == pytest.approx(python(**point), abs=1e-9)
    for name, slope in expression.gradient(point).items():
        above, below = (python(**{**point, name: point[name] + step}) for step in (1e-6, -1e-6))
        assert slope == pytest.approx((above - below) / 2e-6, rel=1e-5, abs=1e-6)


def test_a_branch_that_is_not_taken_leaves_no_nan_in_the_gradient():
    slope = Expression.of("where(x > 0, sqrt(x), max(2 * x, -9))").gradient({"x": np.array([-1.0, 4.0])})["x"]
    assert slope == pytest.approx([2, 0.25])


WORDS = [*"+-*/^(),<>x1 .e_0", "**", "==", "and", "not ", "min(", "where(", "sqrt", "pi", "1e308", "999", "٣", "\0"]


@settings(max_examples=400)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(WORDS), max_size=12).map("".join)))
def test_any_text_is_either_evaluated_or_refused(text):
    try:
        expression = Expression.of(text)
    except ExpressionError as error:
        assert str(error)
    else:
        values = dict.fromkeys(expression.names, np.array([0.0, -1.5]))
        assert expression(values).shape == ((2,) if expression.names else ())
        assert set(expression.gradient(values)) == expression.names

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parshift.errors import InputError
from parshift.expressions import Expression, parse_number

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "text, value",
    [
        ("-pi/2", -math.pi / 2),
        ("1 + 2^3*2", 17),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        (" max(1, 5, 3)\n + 7 % 4", 8),
        ("log(e) + atan2(1, 1)", 1 + math.pi / 4),
        ("erf(1)", math.erf(1)),
        ("(1 < 2) + (1 < 2 < 3) - (not 1)", 2),
    ],
)
def test_numbers(text, value):
    # NumPy's vectorised functions may each be off by 4 ulps.
    assert parse_number(text) == pytest.approx(value, rel=0, abs=16 * math.ulp(value))


@pytest.mark.parametrize(
    "text, values",
    [
        ("2", [[2, 2], [2, 2]]),
        ("x", [[0, 3], [0, 3]]),
        ("r", [[0, 3], [4, 5]]),
        ("-(x > 1) - (y > 1)", [[0, -1], [-1, -2]]),
        ("where(0 < x < y or not x + y, 7, y)", [[7, 0], [4, 7]]),
        ("sqrt(x - 2) + 1/y", [[np.nan, np.inf], [np.nan, 1.25]]),
    ],
)
def test_values_take_the_shape_of_the_coordinates(text, values):
    expression = pickle.loads(pickle.dumps(Expression(text)))
    np.testing.assert_array_equal(expression([[0, 3]], [[0], [4]]), values)


def test_the_result_is_not_the_callers_array():
    x = np.zeros(3)
    Expression("x")(x)[:] = 1
    assert not x.any()


def test_a_variable_beyond_the_dimension_is_refused():
    with pytest.raises(InputError, match="uses z, but the domain is 2D"):
        Expression("x + z")(0.0, 0.0)


@pytest.mark.parametrize(
    "text, cause",
    [
        ("", "empty"),
        ("sine(x)", "did you mean 'sin'"),
        ("Pi", "did you mean 'pi'"),
        ("xy", r"did you mean 'x\*y'"),
        ("2x", r"needs its \*"),
        ("x(1 - x)", "not a function"),
        ("sin(x, y)", "takes 1 argument, not 2"),
        ("np.sin(x)", "no prefix"),
        ("(x < 1) & (y < 1)", "'and'"),
        ("1,5", "comma"),
        ("x # y", "no meaning"),
        ("nan", "finite"),
        ("x + 1/0", "finite"),
        ("9**9**9**9", "too large"),
        ("9" * 400, "too large"),
        ("open('f')", "unknown function"),
        ("x.real", "only real numbers"),
        ("[x][0]", "only real numbers"),
        ("(lambda: 1)()", "only real numbers"),
        ("1j", "only real numbers"),
        ("sin(x, out=x)", "only real numbers"),
        ("-" * 9000 + "x", "too deeply"),
        ("x" + "+x" * 4000, "too deeply"),
        ("(" * 1000 + "x" + ")" * 1000, "nested"),
        ("(0<" * 60 + "x" + "<1)" * 60, "chain"),
        ("x" * 20_000, "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_not_a_formula_is_refused_in_one_line(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        Expression(text)
    assert len(str(caught.value).splitlines()) == 1
    assert len(str(caught.value)) < 250


TOKENS = [*"xyr()+-*/^<>=,.:[]'%\\\0 019e", "sin", "max", " and ", " not ", " if ", "é", "\ud800"]


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(st.sampled_from(TOKENS), max_size=8).map("".join))
def test_any_text_is_evaluated_or_refused(text):
    try:
        expression = Expression(text)
    except InputError as error:
        assert len(str(error).splitlines()) == 1
    else:
        assert expression(np.arange(3), 0.5).shape == (3,)

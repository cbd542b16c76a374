"""A parameter may stand wherever a number may."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import parshift

BOX = np.pi**2 * (1 / 1.5**2 + 1)


@pytest.mark.parametrize(
    ("problem", "exact"),
    [
        ({"domain": "box:a,1"}, BOX),
        ({"domain": "x < a", "box": "0:2,0:1"}, BOX),
        ({"domain": "x > -9", "box": "-a/2:a/2,0:1"}, BOX),
        ({"domain": lambda a: parshift.Polygon([(0, 0), (a, 0), (a, 1), (0, 1)])}, BOX),
        ({"domain": "square", "diffusion": ["1/a^2", "1"]}, BOX),
        ({"domain": "interval:-9,9", "potential": "a^2*x^2"}, 1.5),
        ({"domain": "interval", "periodic": "x", "bloch": "a"}, 1.5**2),
        ({"domain": "cell", "lattice": "[[a]]", "bloch": "pi/a"}, (np.pi / 1.5) ** 2),
        ({"domain": "interval", "neumann": "x > a/2"}, np.pi**2 / 4),
    ],
)
def test_it_stands_in_any_text(problem, exact):
    result = parshift.solve(**problem, parameters={"a": 1.5}, lowest=1, accuracy=1e-8)
    assert result.eigenvalues[0] == pytest.approx(exact, rel=1e-8)
    assert result.parameters == {"a": 1.5}


@given(st.floats(-50, 50), st.sampled_from(["e5", "lambda", "α", "ex", "a_1"]))
def test_it_is_one_number_whatever_its_sign_and_name(value, name):
    potential = f"{name}^2 - 1e5*1.e-5*exp(0) - {name}"
    result = parshift.solve(
        "interval", potential=potential, parameters={name: value}, grid=3, lowest=1
    )
    assert_allclose(result.eigenvalues, 8 + value**2 - 1 - value, rtol=1e-9)


def test_a_file_keeps_its_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("0,0\n1,0\n1,1\n0,1\n")
    np.save("a.npy", np.ones((5, 5)))
    given = {"potential": "a.npy", "density": "a", "parameters": ["a=1+1"]}
    result = parshift.solve("a.csv", **given, lowest=1, accuracy=1e-8)
    assert result.eigenvalues[0] == pytest.approx(np.pi**2 + 0.5, rel=1e-8)


def test_one_that_stands_nowhere_gets_a_warning():
    result = parshift.solve("interval", parameters={"b": 1}, grid=33, lowest=1)
    assert result.warnings == ["the parameter b stands nowhere in the problem"]


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"x": 1}, "x already has a meaning"),
        ({"sin": 1}, "sin already has a meaning"),
        ({"a b": 1}, "no name for a parameter"),
        ({"a": "q"}, "the parameter a: .*unknown name"),
        ({"a": float("nan")}, "finite"),
        (["a=1", "a=2"], "given twice"),
        (["a"], "NAME=VALUE"),
    ],
)
def test_bad_parameters_are_named(parameters, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve("disk", parameters=parameters)


def test_a_path_gives_no_value_to_a_domains_function():
    with pytest.raises(parshift.InputError, match="takes 'a', which has no value"):
        parshift.sweep(lambda a: f"interval:0,{a}", periodic="x", path="[[0], [1]]")

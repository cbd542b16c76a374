"""Bad vectors, tensors, periods and axes are named, with their place."""

import re

import numpy as np
import pytest

import parshift

HEXAGONAL = "[[1, 0], [1/2, sqrt(3)/2]]"
FLUX = "[-{0}*y/r^2, {0}*x/r^2]"


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "keywords", "message"),
    [
        ("square", {"diffusion": "[[2, x], [0.5, 1]]"}, r"at x = .*; it must be symmetric"),
        ("square", {"diffusion": "[[1, 2*x], [2*x, 1]]"}, r"at x = 0\.5.*positive definite"),
        ("cube", {"diffusion": "[1, 1, -1]"}, "positive definite"),
        ("square", {"diffusion": "[1, log(x - 0.5)]"}, "the diffusion is nan at x = "),
        ("square", {"diffusion": "[1, 2, 3]"}, "2 rows of 2 entries"),
        ("square", {"diffusion": "[[1, 0], [1]]"}, "2 rows of 2 entries"),
        ("square", {"diffusion": "[1, 2"}, "diffusion: .*square brackets"),
        ("square", {"diffusion": "[1, z]"}, "uses z"),
        ("square", {"vector_potential": "[x]"}, r"takes \[AX, AY\] in this 2D"),
        ("square", {"vector_potential": "x"}, r"takes \[AX, AY\]"),
        ("square", {"vector_potential": lambda x, y: (x,)}, "must return 2 components"),
        ("square", {"magnetic": "[0, 1]"}, "one number in the plane"),
        ("square", {"magnetic": "x"}, "must be a number"),
        ("cube", {"magnetic": 1}, r"\[BX, BY, BZ\]"),
        ("interval", {"magnetic": 1}, "no magnetic field"),
        ("square", {"bloch": 1}, "needs a period"),
        ("square", {"bloch": 1, "periodic": "x,y"}, r"each periodic axis \(x, y\)"),
        ("square", {"bloch": 1, "periodic": "x", "symmetry": "x:odd"}, "breaks the symmetry"),
        ("square", {"magnetic": 2, "periodic": "x"}, r"breaks the period.*\(1, .*\[-B\*y, 0\]"),
        ("square", {"vector_potential": "[0, x]", "periodic": "x"}, "breaks the period"),
        ("cell", {"magnetic": 2, "lattice": HEXAGONAL}, "breaks the period"),
        ("disk", {"magnetic": 2, "symmetry": "x:odd"}, "not symmetric about x = 0"),
        ("disk", {"vector_potential": "[1, 0]", "symmetry": "x:even"}, "not symmetric"),
        ("disk", {"diffusion": "[[2, 1], [1, 2]]", "symmetry": "y:even"}, "entry xy is not symm"),
        ("disk", {"diffusion": "[2 + x, 1]", "symmetry": "x:even"}, "entry xx is not symm"),
        ("disk", {"vector_potential": FLUX.format(1)}, r"flux line at \(0, 0\) has a whole"),
        ("disk", {"revolve": 0}, "crosses the axis.*x = -1 at y = 0"),
        ("cube", {"revolve": 0}, "plane domain"),
        ("square", {"revolve": 0.5}, "whole number or all"),
        ("square", {"revolve": 1, "periodic": "x"}, "no period and no mirror along x"),
        ("square", {"revolve": 1, "magnetic": "[1, 0, 0]"}, "along its axis"),
        ("square", {"revolve": 0, "potential": "-1/x^2"}, "no lowest eigenvalue"),
        ("square", {"revolve": 0, "neumann": "x == 0"}, "holds on no stretch"),
        ("cell", {"lattice": "[[1, 0], [2, 0]]"}, "span no cell"),
        ("cell", {"lattice": "[1, 0]"}, "a vector for each axis"),
        ("disk", {"lattice": HEXAGONAL}, "the domain is a condition"),
        ("cell", {"lattice": HEXAGONAL, "box": "0:1,0:1"}, "can't go with box"),
        ("x > 0", {"lattice": HEXAGONAL}, "not periodic"),
        ("cell", {"lattice": HEXAGONAL, "density": "x + 0.6"}, r"at x = -0\.[67]"),
        ("cell", {"lattice": HEXAGONAL, "order": 2}, "order 2 can't serve an oblique lattice"),
        ("interval", {"density": "x > 0.5", "potential": -1, "order": 4}, "potential is negative"),
        ("interval", {"density": 0, "accuracy": 1e-3}, "density is 0"),
    ],
)
def test_the_cause_is_named(domain, keywords, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve(domain, lowest=1, **keywords)


def _refusal_and_points(domain, **keywords):
    with pytest.raises(parshift.InputError) as caught:
        parshift.solve(domain, lowest=1, **keywords)
    message = str(caught.value)
    return message, np.array(re.findall(r"\(([-.\de]+), ([-.\de]+)\)", message), float)


@pytest.mark.collective
def test_unmatched_faces_of_a_lattice_are_named_in_cartesian_coordinates():
    message, (vector, point, image) = _refusal_and_points("r < 0.45", lattice="[[1, 0], [2.5, 1]]")
    assert "not periodic along the lattice vector (1, 0)" in message
    assert "box" not in message
    assert np.hypot(*point) < 0.45 < np.hypot(*image)
    assert np.abs(image - point) == pytest.approx(vector, abs=1e-5)


@pytest.mark.collective
def test_other_refusals_of_walls_give_no_skew_coordinates():
    message, _ = _refusal_and_points("r < 0.2", lattice=HEXAGONAL)
    assert re.search(r"lattice vector \(1, 0\): no stretch .* faces of its cell", message)
    message, (point,) = _refusal_and_points("r > 0.3", lattice=HEXAGONAL, neumann="x > 5")
    assert "spans" not in message
    assert np.hypot(*point) == pytest.approx(0.3, abs=1e-5)


@pytest.mark.parametrize("keywords", [{"magnetic": 1}, {"revolve": 0}, {"diffusion": "[2, 1]"}])
def test_the_paper_s_algorithms_refuse_by_name(keywords):
    with pytest.raises(parshift.InputError, match=f"don't take .*{next(iter(keywords))}"):
        parshift.iterate("square", shift=1, **keywords)
    with pytest.raises(parshift.InputError, match="don't take"):
        parshift.decompose("square", function="x", below=50, **keywords)


def test_a_square_of_numbers_is_still_samples():
    result = parshift.solve("square", diffusion=[[2, 2], [2, 2]], lowest=1, accuracy=1e-6)
    assert result.eigenvalues[0] == pytest.approx(4 * np.pi**2, rel=1e-6)
    assert 'diffusion="[[2.0, 2.0], [2.0, 2.0]]"' in result.warnings[0]


def test_a_plain_solve_says_when_it_takes_splines():
    result = parshift.solve("cell", lattice=HEXAGONAL, index=2)
    assert result.eigenvalues[0] == pytest.approx(16 * np.pi**2 / 3, rel=1e-6)
    assert "splines of order 6" in result.warnings[0]

"""Conditions that a problem does not have are refused, each with its place."""

import numpy as np
import pytest
from wall_oracles import BOX, SQUARE

import parshift

pytestmark = pytest.mark.collective
HOLED = parshift.Polygon(SQUARE, holes=[np.multiply(SQUARE, 1e-5) + 0.3])


@pytest.mark.parametrize(
    ("domain", "keywords", "message"),
    [
        ("square", {"neumann": "x > 2"}, r"'x > 2' holds on no stretch .* x = 0 to 1"),
        ("disk", {"neumann": "x == 1"}, "holds on no stretch"),
        ("disk", {"neumann": "r < 1"}, "holds on no stretch"),
        ("ball", {"neumann": "r < 0.9"}, "holds on no stretch"),
        ("radial:3", {"neumann": "r == 0"}, "holds on no stretch"),
        ("square", {"neumann": "x == 0", "periodic": "x"}, "no stretch .* faces are not walls"),
        ("square", {"neumann": "x = 0"}, "write == to compare"),
        ("square", {"robin": 1, "periodic": "x,y"}, "leave no wall"),
        ("lshape", {"periodic": "x"}, r"at \(-1, 0.5\), but not at \(1, 0.5\)"),
        ("fichera", {"periodic": "z"}, r"not periodic in z: it reaches its box at \(0.*, -1\)"),
        ("x < 0.5", {"box": "0:1", "periodic": "x"}, r"at \(0\), but not at \(1\)"),
        ("disk", {"periodic": "y"}, "no stretch of its boundary lies in the faces y = -1"),
        ("ball", {"periodic": "y"}, "no stretch of its boundary lies in the faces y = -1"),
        ("lshape", {"symmetry": "x:odd"}, r"domain is not symmetric about x = 0: \("),
        ("fichera", {"symmetry": "z:even"}, "domain is not symmetric about z = 0"),
        (HOLED, {"symmetry": "y:even"}, r"\(0.3.*\) is on its boundary, and \(0.3.*, 0.(7|69)"),
        ("x != 0.1", {"box": "-1:1", "symmetry": "x:odd"}, "domain is not symmetric"),
        ("hypot(x - 1e-6, y) < 0.9", {"box": BOX, "symmetry": "x:odd"}, "domain is not symmetric"),
        ("square", {"symmetry": "x:odd", "density": "1 + 1e-6*x"}, "density is not symmetric"),
        ("cube", {"symmetry": "y:odd", "diffusion": lambda x, y, z: 1 + y}, "diffusion is not"),
        (
            "square",
            {"symmetry": "x:odd", "potential": "-3e6*(hypot(x - 0.7, y - 0.5) < 1e-4)"},
            r"it is -3000000 at \(0.7",
        ),
        ("square", {"symmetry": "x:odd", "neumann": "x == 0"}, "holds at only one of"),
        ("cube", {"symmetry": "x:even", "robin": "x"}, "robin coefficient is not symmetric"),
        ("square", {"symmetry": "x:even", "robin": "exp(-((x-0.7)/1e-6)^2)"}, "robin .* not symm"),
        ("radial:2", {"symmetry": "x:even"}, "radial problem has no"),
        ("square", {"robin": "1/x"}, "robin coefficient is inf at x = 0.*on the walls"),
        ("square", {"neumann": "x"}, "must be all, or a condition"),
        ("square", {"neumann": True}, "must be all, or a condition"),
        ("square", {"neumann": "z > 0"}, "uses z"),
        ("square", {"periodic": "z"}, "not an axis of this 2D domain"),
        ("square", {"periodic": "x,x"}, "twice"),
        ("square", {"periodic": 0}, "must be text"),
        ("square", {"symmetry": "x"}, "a parity for each axis"),
        ("square", {"symmetry": "x:odd,x:even"}, "twice"),
    ],
)
def test_it_is_refused(domain, keywords, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve(domain, grid=9, lowest=1, **keywords)


def test_equality_allows_for_rounding_and_a_tangent_fixes_nothing():
    def ground(domain, **keywords):
        return parshift.solve(domain, lowest=1, accuracy=1e-8, **keywords).eigenvalues[0]

    shifted = parshift.Polygon(np.add(SQUARE, 0.1) + 0.2)
    assert ground(shifted, neumann="x == 0.3") == pytest.approx(1.25 * np.pi**2, rel=1e-8)
    assert ground(shifted, neumann="x > 0.3") == pytest.approx(0.25 * np.pi**2, rel=1e-8)
    assert ground("disk", neumann="y < 1") == ground("disk", neumann="r >= 1") == 0
    # No sample of the rim falls within this short fixed arc.
    assert ground("disk", neumann="(x - 0.6)^2 + (y - 0.8)^2 > 1e-10") > 0.05


def test_python_forms_of_the_keywords():
    forms = [("x,y", "y:odd"), (["Y", "x"], {"y": "odd"}), (("x", "y"), ["y : odd"])]
    for periodic, symmetry in forms:
        result = parshift.solve("square", grid=5, lowest=1, periodic=periodic, symmetry=symmetry)
        assert result.eigenvalues == pytest.approx([32])

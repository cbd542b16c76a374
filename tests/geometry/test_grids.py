import numpy as np
import pytest
from geometry.sampling import EPS
from hypothesis import given, settings
from hypothesis import strategies as st

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.readers.parse import parse_domain


@pytest.mark.parametrize(
    "name, asked, shape",
    [
        ("interval", {"grid": 101}, (101,)),
        ("ellipse:2,1", {"grid": np.int32(129)}, (129, 65)),
        ("box:1,3,2", {"grid": [7]}, (3, 7, 5)),
        ("square", {"grid": (4, 9)}, (4, 9)),
        ("box:1,0.001", {"grid": 11}, (11, 3)),
        ("box:0.3,0.7", {"spacing": 0.1}, (4, 8)),
        ("box:max(1,2),1", {"spacing": 0.5}, (5, 3)),
    ],
)
def test_the_lattice_spans_the_box(name, asked, shape):
    domain = parse_domain(name)
    lattice = lattice_for(domain, **asked)
    assert lattice.shape == shape
    for axis, side in enumerate(domain.bounds):
        assert lattice.coordinates(axis)[[0, -1]] == pytest.approx(side)


@settings(derandomize=True, deadline=None)
@given(st.floats(0.01, 1), st.integers(3, 300))
def test_other_axes_take_the_nearest_spacing(height, grid):
    along, across = lattice_for(parse_domain(f"box:1,{height!r}"), grid).spacing
    best = np.abs(height / np.arange(2, 400) - along).min()
    # The rule for ties may cost 8 ε of the spacing, and the divisions a few more.
    assert abs(across - along) <= best + 16 * EPS * along


@pytest.mark.parametrize(
    "asked, cause",
    [
        ({"grid": 2}, "at least 3"),
        ({"grid": (5, -1)}, "at least 3"),
        ({"grid": (5, 5, 5)}, "3 sizes"),
        ({"grid": 4.5}, "whole number"),
        ({"grid": "9"}, "whole number"),
        ({"grid": 10**9}, "too large"),
        ({"grid": 10**400}, "too large"),
        ({"spacing": 1e-320}, "too large"),
        ({"spacing": 0}, "positive"),
        ({"spacing": float("nan")}, "finite"),
        ({"spacing": 1.0}, "no node inside"),
        ({"grid": 9, "spacing": 0.1}, "not both"),
    ],
)
def test_a_bad_grid_is_refused(asked, cause):
    with pytest.raises(InputError, match=cause):
        lattice_for(parse_domain("square"), **asked)


def test_a_spacing_lost_in_rounding_is_refused():
    with pytest.raises(InputError, match="far from the origin"):
        lattice_for(parse_domain("interval:1e15,1e15+1"), 101)

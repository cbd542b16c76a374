import pickle

import numpy as np
import pytest
from geometry.sampling import EPS, assert_same, dense, eigenvalue_rounding, lowest, matrix, sampled
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jn_zeros

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.records import from_record, to_record
from parshift.readers.parse import parse_domain

NAMES = [
    "interval:-pi/2,pi/2",
    "square",
    "cube",
    "box:1,2",
    "box:3,1,2",
    "disk",
    "ball:2",
    "ellipse:2,1",
    "annulus:0.02,1",
    "lshape",
    "fichera",
    "polygon:5",
    "stadium",
    "gww1",
    "gww2",
    "slit",
]
DOMAINS = [parse_domain(name) for name in NAMES] + [
    parse_domain("abs(x - 0.01) > 1e-4", "-1:1"),
    parse_domain("r < 1 and (abs(y) > 1e-4 or x < 0)", "-1:1,-1:1"),
    parse_domain("0 < x < y < z", "0:1,0:1,0:1"),
    parse_domain("min(x, y, z - 0.1) <= 0", "-1:1,-1:1,-1:1"),
]


@settings(derandomize=True, deadline=None, max_examples=120)
@given(st.sampled_from(DOMAINS), st.integers(3, 14), st.data())
def test_a_patch_sees_what_the_whole_lattice_sees(domain, grid, data):
    lattice = lattice_for(domain, grid)
    ends = [sorted(data.draw(st.integers(0, count)) for _ in "ab") for count in lattice.shape]
    slices = tuple(slice(*pair) for pair in reversed(ends))
    inside, fractions = dense(domain, lattice)
    part = dense(domain, lattice, tuple(range(*pair) for pair in ends))
    assert_same(part, (inside[slices], fractions[(slice(None), *slices)]), tolerance=0)


@pytest.mark.parametrize("domain", DOMAINS, ids=lambda domain: domain.description)
def test_records_and_pickles_rebuild_the_domain(domain):
    for copy in (from_record(to_record(domain)), pickle.loads(pickle.dumps(domain))):
        assert copy.description == domain.description
        assert_same(sampled(copy, 12), sampled(domain, 12), tolerance=0)


def test_a_function_has_no_record_and_a_damaged_record_is_refused():
    assert to_record(Implicit(lambda x: x < 1, (0, 2))) is None
    record = to_record(parse_domain("slit"))
    for damage in ({"kind": "blob"}, {"ring_sizes": [3]}, {"kind": "named", "description": "?"}):
        with pytest.raises(InputError, match="stored domain"):
            from_record(record | damage)


@pytest.mark.parametrize("name, dim", [("disk", 2), ("ball", 3)])
@pytest.mark.parametrize("cells", [10, 13, 26, 50])
def test_round_shapes_match_integer_arithmetic(name, dim, cells):
    """Nodes such as (3/5, 4/5) lie on the boundary exactly, and some lines are tangent."""
    doubled = 2 * np.indices((cells + 1,) * dim) - cells
    margin = cells**2 - (doubled**2).sum(axis=0)
    inside, fractions = sampled(name, cells + 1)
    np.testing.assert_array_equal(inside, margin > 0)
    # A half-chord is (cells / 2) √d, where d ≥ 1 / cells² is known to about 4 ε.
    atol = cells**2 * EPS
    for axis, along in enumerate(doubled[::-1]):
        half_chord = np.sqrt(np.maximum(margin + along**2, 0))
        for forward, ahead in enumerate([(half_chord + along) / 2, (half_chord - along) / 2]):
            expected = np.where(inside & (ahead <= 1), ahead, 0)
            np.testing.assert_allclose(fractions[2 * axis + forward], expected, rtol=0, atol=atol)


@pytest.mark.parametrize(
    "name, exact",
    [
        ("disk", jn_zeros(0, 1)[0] ** 2),
        # The next two are from the reference tables of github.com/hjrrockies/lappy.
        ("ellipse:2,1", 3.56672660292888),
        ("polygon:5", 7.95708938934946),
    ],
)
def test_curved_and_slanted_boundaries_are_second_order(name, exact):
    coarse, fine = (abs(lowest(name, grid)[0] - exact) for grid in (33, 129))
    assert np.log2(coarse / fine) / 2 == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("grid", [13, 25])
def test_the_drums_are_isospectral(grid):
    differences = lowest("gww1", grid, 20) - lowest("gww2", grid, 20)
    assert np.abs(differences).max() <= eigenvalue_rounding("gww1", grid)


@pytest.mark.parametrize("name", ["disk:0.3", "annulus:0.4,1", "polygon:8", "ball:1e-6"])
@pytest.mark.parametrize("grid", [11, 12])
def test_symmetry_keeps_an_eigenvalue_multiple(name, grid):
    values = lowest(name, grid, 3)
    assert values[2] - values[1] <= eigenvalue_rounding(name, grid)


def test_a_slit_between_rows_cuts_the_edges_across_it():
    inside, fractions = sampled("slit", 10)
    assert inside[1:-1, 1:-1].all()
    halves = [0, 0, 0, 0, 0, 0.5, 0.5, 0.5, 0.5, 0]
    assert fractions[3, 4].tolist() == fractions[2, 5].tolist() == halves


def test_a_hole_smaller_than_a_cell_cuts_the_edge_through_it():
    _, fractions = sampled("annulus:0.01,1", (10, 11))
    assert fractions[1, 5, 4] == fractions[0, 5, 5] == pytest.approx(0.5 - 0.01 * 4.5)


@pytest.mark.parametrize("name", ["square", "lshape", "disk", "fichera"])
def test_a_lattice_need_not_fit_the_box(name):
    domain = parse_domain(name)
    fitted = lattice_for(domain, 8)
    origin = tuple(low - 2 * h for low, h in zip(fitted.origin, fitted.spacing, strict=True))
    wider = Lattice((13,) * domain.dim, origin, fitted.spacing)
    assert abs(matrix(domain, wider) - matrix(domain, fitted)).max() < 1e-9


@pytest.mark.parametrize(
    "text, box, cause",
    [
        (" ", None, "empty"),
        ("lshap", None, "did you mean 'lshape'"),
        ("L-shape", None, "did you mean 'lshape'"),
        ("circle:2", None, "did you mean 'disk'"),
        ("qqq", None, "one of interval"),
        ("disk:", None, "disk or disk:R"),
        ("lshape:2", None, "write lshape"),
        ("box:1", None, "box:LX,LY or box:LX,LY,LZ"),
        ("disk:0", None, "positive"),
        ("disk:nan", None, "finite"),
        ("disk:1e400", None, "finite"),
        ("disk:1e-200", None, "use units"),
        ("disk:x", None, "must be a number"),
        ("interval:1,1", None, "empty"),
        ("annulus:2,1", None, "inner radius"),
        ("polygon:2", None, "from 3"),
        ("polygon:4.5", None, "whole number"),
        ("polygon:1e12", None, "whole number"),
        ("disk", "0:1,0:1", "its own size"),
        ("x < 1", None, "needs a box"),
        ("x**2 + y**2", "0:1,0:1", "not an inequality"),
        ("(x < 1) + y", "0:1,0:1", "not an inequality"),
        ("z < 1", "0:1,0:1", "uses z"),
        ("x < 1", "0,1", "LOW:HIGH"),
        ("x < 1", "1:0", "empty"),
        ("x < 1", [(0, np.inf)], "finite"),
        ("x < 1", [(0, 1)] * 4, "1, 2 or 3 axes"),
        ("part.xyz", None, "file kinds"),
        ("absent.csv", None, "No such file"),
    ],
)
def test_a_bad_domain_gets_one_line_naming_the_cause(text, box, cause):
    with pytest.raises(InputError, match=cause) as caught:
        parse_domain(text, box)
    assert "\n" not in str(caught.value)

"""Interfaces, poles and small wells, against separation of variables."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import jn_zeros

import parshift
from benchmarks.calibration import exact
from benchmarks.calibration.exact_materials import (
    PRECISION,
    Material,
    confined_hydrogen,
    layered_ball,
    quartered_disk,
)
from benchmarks.calibration.exact_walls import sums

from oracles import assert_within_bars

HYDROGEN = {"diffusion": 0.5, "potential": "-1/r"}
WELL = layered_ball(1, Material(), 0.4, Material(1, 50), 1, 100)
KNOWN = {
    "finite well": (
        "interval:-3,3",
        {"diffusion": 0.01, "potential": "10*(abs(x)>1)"},
        [0.023183959592142],
        1e-10,
    ),
    "stiff core": (
        "disk",
        {"diffusion": "where(r<0.5,10,1)"},
        [6.4534762633663, *[33.243740189964] * 2],
        1e-9,
    ),
    "round well": (
        "disk:2",
        {"potential": "where(r<1,-40,0)"},
        [-35.711177583196, *[-29.196905193267] * 2],
        1e-9,
    ),
    "crossing steps": (
        "square:2",
        {"potential": "50*(abs(x-1)>0.4) + 50*(abs(y-1)>0.4)"},
        sums(WELL, WELL)[:3],
        1e-7,
    ),
    "small well": (
        "square",
        {"potential": "-3e6*(hypot(x-0.5,y-0.5)<1e-3)"},
        layered_ball(2, Material(1, -3e6), 1e-3, Material(), 0.5, -1e5),
        1e-5,
    ),
    "dense speck": (
        "disk",
        {"density": "1 + 99999*(r < 0.0015)"},
        layered_ball(2, Material(1, 0, 1e5), 0.0015, Material(), 1, 16)[:2],
        1e-6,
    ),
    "hydrogen": ("radial:3,120", HYDROGEN, [-1 / 2, -1 / 8, -1 / 18], 1e-9),
    "hydrogen with l = 1": (
        "radial:3,120",
        HYDROGEN | {"potential": "1/r^2 - 1/r"},
        [-1 / 8, -1 / 18],
        1e-9,
    ),
    "guarded pole": ("radial:3,80", HYDROGEN | {"potential": "-1/max(r,1e-9)"}, [-1 / 2], 1e-8),
    "pole on a wall": ("interval:0,100", {"potential": "-2/x"}, [-1, -1 / 4], 1e-9),
    "pole in the plane": ("disk:2", HYDROGEN, confined_hydrogen(2, 2, 5)[:3], 1e-6),
    "inverse square": ("disk", {"potential": "0.3/r^2"}, exact.bessel([0.3**0.5])[:1], 1e-5),
}


@pytest.mark.collective
@pytest.mark.parametrize("name", KNOWN)
def test_known_values(name):
    domain, keywords, expected, accuracy = KNOWN[name]
    result = parshift.solve(domain, lowest=len(expected), accuracy=accuracy, **keywords)
    assert_within_bars(result, expected, accuracy, PRECISION)


@settings(max_examples=8)
@given(
    dim=st.sampled_from([1, 2]),
    joint=st.floats(0.05, 0.95),
    diffusion=st.floats(0.1, 100),
    density=st.floats(0.1, 10),
    potential=st.floats(0, 50),
)
def test_any_two_concentric_materials(dim, joint, diffusion, density, potential):
    core = Material(diffusion, potential, density)
    keywords = {
        name: f"where(r < {joint!r}, {inner!r}, {outer})"
        for name, inner, outer in zip(core._fields, core, Material(), strict=True)
    }
    result = parshift.solve(("interval:-1,1", "disk")[dim - 1], lowest=2, accuracy=1e-6, **keywords)
    expected = layered_ball(dim, core, joint, Material(), 1, 1.1 * result.eigenvalues[-1])
    assert_within_bars(result, expected[:2], 1e-6, PRECISION)


def test_materials_that_meet_at_a_point_get_a_bar_that_holds():
    weight = "where(x*y > 0, 100, 1)"
    result = parshift.solve("disk", diffusion=weight, density=weight, lowest=3, accuracy=1e-2)
    assert_within_bars(result, quartered_disk(100)[:3], 1e-2)


def test_the_jump_of_a_python_function_widens_the_bar():
    keywords = {"diffusion": 0.01, "potential": lambda x: 10.0 * (abs(x) > 1)}
    result = parshift.solve("interval:-3.1,3", lowest=1, accuracy=1e-4, **keywords)
    assert_within_bars(result, [0.023183959592142], 1e-4)


@pytest.mark.parametrize(
    ("domain", "potential"),
    [
        ("radial:3", "-1/r^2"),
        ("disk", "-0.01/r^2"),
        ("interval:-1,1", "-1/abs(x)"),
        ("ball", "-1/r^3"),
    ],
)
def test_a_potential_without_a_lowest_eigenvalue_is_refused(domain, potential):
    with pytest.raises(parshift.InputError, match="no lowest eigenvalue"):
        parshift.solve(domain, potential=potential, grid=9)


@pytest.mark.parametrize(
    ("domain", "potential", "strongest"),
    [
        ("radial:3", "-{}/r^2", 1 / 4),
        ("square", "-{}/x^2", 1 / 4),
        ("square", "-{}/r^2", 4),
        ("lshape", "-{}/r^2", 4 / 9),
    ],
)
def test_hardys_bound_decides_at_an_inverse_square(domain, potential, strongest):
    allowed = parshift.solve(domain, potential=potential.format(0.9 * strongest), grid=9, lowest=1)
    assert allowed.eigenvalues[0] > 0
    with pytest.raises(parshift.InputError, match="no lowest eigenvalue"):
        parshift.solve(domain, potential=potential.format(1.1 * strongest), grid=9)


def test_only_the_potential_inside_the_domain_counts():
    repelled = parshift.solve("interval", potential="1/x^3", grid=33, lowest=1)
    assert repelled.eigenvalues[0] > np.pi**2


@pytest.mark.collective
def test_differences_converge_with_a_node_on_a_pole():
    # The mode 2s of hydrogen has its node at r = 2.
    values = [
        parshift.solve("ball:2", grid=n, lowest=1, **HYDROGEN).eigenvalues[0] for n in (9, 17, 33)
    ]
    errors = np.abs(np.add(values, 1 / 8))
    assert errors[2] < errors[1] / 2.5 and errors[2] < 5e-3


@pytest.mark.parametrize("potential", ["-1/r", "-1/max(r,1e-6)"])
def test_a_pole_does_not_derail_the_choice_of_grid(potential):
    result = parshift.solve("radial:3,30", diffusion=0.5, potential=potential, lowest=1)
    assert result.grid[0] < 5000 and not result.warnings
    assert result.eigenvalues == pytest.approx([-0.5], rel=3e-3)


@pytest.mark.parametrize(
    ("domain", "lowest"),
    [
        ("square:2", np.pi**2 / 2),
        ("cube:2", 3 * np.pi**2 / 4),
        ("radial:3,2", np.pi**2 / 4),
        ("cylinder:2,3", (jn_zeros(0, 1)[0] / 2) ** 2 + np.pi**2 / 9),
    ],
)
def test_named_shapes_take_their_sizes(domain, lowest):
    assert parshift.solve(domain, grid=25, lowest=1).eigenvalues == pytest.approx(
        [lowest], rel=5e-3
    )

"""Splines and `--accuracy` in three dimensions, against closed forms."""

import h5py
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

import parshift
from benchmarks.calibration import exact, exact_walls, published
from benchmarks.calibration.exact_materials import Material, layered_ball
from benchmarks.calibration.exact_walls import circle, sums
from parshift.file_check.driver import verify_file

from oracles import assert_within_bars

BALL = sorted(exact.ball())
PRISM = sums(published.LSHAPE.eigenvalues, exact.box(1))
UNIT = [(-1, 1)] * 3
SOLIDS = {
    "ball": ("ball", {}, BALL),
    "cylinder": ("cylinder:1,2", {}, sums(exact.disk(), exact.box(2))),
    "periodic cylinder": ("cylinder:1,2", {"periodic": "z"}, sums(exact.disk(), circle(2))),
    "Robin ball": ("ball", {"robin": 2}, sorted(exact_walls.radial(3, 2, [0, 1, 1, 1]))),
    "octant": ("ball", {"symmetry": "x:odd,y:even,z:even"}, sorted(exact.bessel([1.5, 3.5, 3.5]))),
}


@pytest.mark.collective
@pytest.mark.parametrize("name", SOLIDS)
def test_closed_forms(name):
    domain, keywords, expected = SOLIDS[name]
    result = parshift.solve(domain, lowest=2, accuracy=1e-3, eigenfunctions=False, **keywords)
    assert_within_bars(result, expected[:2], 1e-3)
    assert result.certified


@pytest.mark.slow
def test_the_bar_of_a_robin_wall_covers_the_error_of_its_area():
    result = parshift.solve("ball", robin=-0.7, lowest=4, accuracy=1e-6, eigenfunctions=False)
    assert_within_bars(result, sorted(exact_walls.radial(3, -0.7, [0, 1, 1, 1]))[:4], 1e-6)


def test_a_solid_that_follows_the_axes_is_extrapolated():
    result = parshift.solve("x < 0 or y < 0", box="-1:1,-1:1,0:1", lowest=2, accuracy=1e-4)
    assert_within_bars(result, PRISM[:2], 1e-4)
    assert result.solver == "extrapolation" and not result.certified
    assert "accuracy 0.0001, grids up to" in str(result)


def test_a_voxel_mask(tmp_path):
    np.save(tmp_path / "block.npy", np.pad(np.ones((4, 5, 6), dtype=bool), 1))
    result = parshift.solve(
        str(tmp_path / "block.npy"), box="0:8,0:7,0:6", lowest=2, accuracy=1e-4, order=8
    )
    assert_within_bars(result, sorted(exact.box(6, 5, 4))[:2], 1e-4)


def test_a_turned_box_from_triangles(tmp_path):
    turn = trimesh.transformations.rotation_matrix(0.7, [1, 2, 3])
    trimesh.creation.box((1, 0.8, 0.6), turn).export(tmp_path / "box.stl")
    result = parshift.solve(str(tmp_path / "box.stl"), lowest=1, accuracy=1e-4)
    assert_within_bars(result, [min(exact.box(1, 0.8, 0.6))], 1e-4)


@pytest.mark.parametrize(
    ("function", "accuracy"),
    [
        (lambda x, y, z: x * x + y * y + z * z - 1, 1e-4),
        (lambda x, y, z: x * x + y * y + z * z < 1, 1e-2),
    ],
)
def test_a_python_function(function, accuracy):
    result = parshift.solve(parshift.Implicit(function, UNIT), lowest=1, accuracy=accuracy)
    assert_within_bars(result, BALL[:1], accuracy)


def test_a_wall_of_no_thickness_parts_a_ball():
    result = parshift.solve("r < 1 and x + y/3 != 0", box=UNIT, lowest=2, order=8, grid=8)
    assert result.eigenvalues == pytest.approx(BALL[1:3], rel=1e-4)


@pytest.mark.collective
def test_an_interface_keeps_the_order():
    expected = layered_ball(3, Material(3, 0, 2), 0.7, Material(), 1, 20)[0]
    keywords = {"diffusion": "where(r < 0.7, 3, 1)", "density": "1 + (r < 0.7)", "order": 4}
    coarse, fine = (
        abs(parshift.solve("ball", lowest=1, grid=grid, **keywords).eigenvalues[0] / expected - 1)
        for grid in (7, 13)
    )
    assert fine < coarse / 10 and fine < 1e-4


def test_a_coulomb_centre():
    # The mode 2s of hydrogen has its node at r = 2.
    result = parshift.solve("ball:2", diffusion=0.5, potential="-1/r", lowest=1, accuracy=2e-2)
    assert_within_bars(result, [-1 / 8], 2e-2)


@settings(max_examples=5)
@given(
    margins=st.lists(st.sampled_from([0, 1e-12, 1e-6, 0.013, 0.2]), min_size=6, max_size=6),
    grid=st.integers(7, 10),
)
def test_a_cylinder_may_touch_its_box_anywhere(margins, grid):
    box = np.reshape(margins, (3, 2)) * [-1, 1] + UNIT
    domain = "hypot(x, y) < 1 and abs(z) < 1"
    result = parshift.solve(domain, box=box.tolist(), lowest=1, order=6, grid=grid)
    assert result.eigenvalues == pytest.approx([min(exact.disk()) + np.pi**2 / 4], rel=1e-5)


def test_a_saved_solid_is_loaded_and_checked(tmp_path):
    result = parshift.solve("ball", lowest=1, accuracy=1e-4)
    result.save(tmp_path / "ball.h5")
    with h5py.File(tmp_path / "ball.h5") as file:
        assert file.attrs["format_version"] == 5
    loaded = parshift.load(tmp_path / "ball.h5")
    assert_within_bars(loaded, BALL[:1], 1e-4)
    # The mode is sin(πr) / r, over √(2π).
    assert loaded.eigenfunction(0).max() == pytest.approx(np.sqrt(np.pi / 2), rel=1e-3)
    pytest.importorskip("slepc4py")
    assert verify_file(str(tmp_path / "ball.h5"), MPI.COMM_SELF).check.agrees

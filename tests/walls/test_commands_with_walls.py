"""Eigenfunctions, files, checkpoints and the other commands, with walls and symmetry classes."""

import json
from collections import ChainMap

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from wall_oracles import SMOOTH, SOLIDS, SQUARE, peer

import parshift
from parshift.file_check.driver import verify_file

SCHEMES = pytest.mark.parametrize("order", [2, 8])


@pytest.mark.collective
@pytest.mark.parametrize("grid", [(33, 25), (34, 26)])
@pytest.mark.parametrize(
    ("keywords", "mode"),
    [
        ({"symmetry": "x:odd,y:even"}, lambda x, y: 2 * np.sin(2 * x) * np.sin(y)),
        ({"symmetry": "y:odd", "neumann": "all"}, lambda x, y: 2**0.5 * np.cos(y) + 0 * x),
        ({"periodic": "x", "neumann": "y == 1"}, lambda x, y: 2**0.5 * np.sin(y / 2) + 0 * x),
        ({"periodic": "x,y", "symmetry": "x:odd"}, lambda x, y: 2**0.5 * np.sin(2 * x) + 0 * y),
    ],
)
@SCHEMES
def test_an_eigenfunction_covers_the_whole_domain(shared_tmp, order, keywords, mode, grid):
    result = parshift.solve("square", grid=grid, order=order, lowest=2, **keywords)
    result.save(shared_tmp / "u.h5")
    x, y = (np.linspace(0, np.pi, count) for count in grid)
    u, expected = result.eigenfunction(0), mode(x, y[:, None])
    assert u * np.sign(np.vdot(u, expected)) == pytest.approx(expected, abs=1e-5)
    with h5py.File(shared_tmp / "u.h5") as file:
        assert (file["eigenfunctions"][0] == u).all()
        assert file["inside"][1:-1, 1:-1].all()
    nodes = (range(1, grid[0], 3), range(0, grid[1], 2))
    assert (result._field("eigenfunctions").subsample([0], nodes)[0] == u[::2, 1::3]).all()
    pytest.importorskip("slepc4py")
    assert verify_file(str(shared_tmp / "u.h5"), MPI.COMM_WORLD).check.agrees


@pytest.mark.collective
@SCHEMES
def test_a_long_spectrum_in_groups_and_from_its_checkpoint(shared_tmp, order):
    keywords = {"neumann": "all", "symmetry": "y:odd", "periodic": "x", "lowest": 170, "grid": 41}
    keywords |= {"order": order, "checkpoint": shared_tmp / "work"}
    first = parshift.solve("square", groups=MPI.COMM_WORLD.size, **keywords)
    again = parshift.solve("square", resume=True, **keywords)
    assert (again.eigenvalues == first.eigenvalues).all()
    expected = 2**0.5 * np.cos(np.linspace(0, np.pi, 41))[:, None] * np.ones(41)
    assert again.eigenfunction(0) == pytest.approx(expected, abs=1e-5)
    with pytest.raises(parshift.InputError, match="another problem"):
        parshift.solve("square", resume=True, **keywords | {"symmetry": "y:even"})


@pytest.mark.collective
@SCHEMES
def test_iterate(order):
    common = {"order": order, "grid": 41}
    run = parshift.iterate("square", neumann="all", shift=0, start="1 + x", **common)
    assert run.eigenvalue == pytest.approx(0, abs=1e-9)
    assert run.projection() == pytest.approx(np.full((41, 41), 1.5), abs=1e-6)
    run = parshift.iterate("square", symmetry="x:odd", shift=10, point="0.8,0.5", **common)
    assert run.eigenvalue == pytest.approx(5 * np.pi**2, rel=2e-3)
    assert run.coefficient == pytest.approx(
        -np.sign(run.eigenfunction()[20, 10]) * 2 / np.pi**2, rel=5e-3
    )
    start = "cos(2*pi*x) * cos(2*pi*y)"
    run = parshift.iterate(
        "square", periodic="x,y", shift=70, start=start, keep_symmetry=True, **common
    )
    assert run.eigenvalue == pytest.approx(8 * np.pi**2, rel=3e-3)
    assert len(run.symmetries) == 3
    with pytest.raises(parshift.InputError, match="no part of the symmetry x:odd"):
        parshift.iterate("square", symmetry="x:odd", shift=10, start=1, **common)


@pytest.mark.collective
@SCHEMES
def test_decompose(order):
    series = parshift.decompose("interval", neumann="all", function="x", below=100, order=order)
    assert series.coefficients == pytest.approx([0.5, *(8**0.5 / (np.pi * np.r_[1, 3]) ** 2)], 1e-4)
    series = parshift.decompose("interval", symmetry="x:odd", function="x", below=200, order=order)
    assert series.coefficients == pytest.approx(2**0.5 / (np.pi * np.r_[2, 4]), rel=1e-4)
    assert series.norm == pytest.approx(12**-0.5, rel=2e-2)
    assert series.warnings == [
        "the function is not x:odd, so only its part of that symmetry is taken"
    ]
    dome = parshift.decompose(
        "disk", neumann="all", function="sqrt(1 - r^2)", below=1, order=order, grid=41
    )
    assert dome.coefficients == pytest.approx([2 * np.pi**0.5 / 3], rel=1e-2)


CORNERS = {
    "free L": ("lshape", {"neumann": "all"}, peer("lshape-neumann")),
    "half a side free": ("square", {"neumann": "y == 0 and x < 0.5"}, peer("square-half-free")),
}


@pytest.mark.parametrize(
    ("name", "accuracy"),
    [
        ("Mathieu", 1e-7),
        ("attracting disk", 1e-4),
        ("tube", 1e-7),
        ("quarter of a free disk", 1e-4),
        ("two half disks", 1e-3),
        ("free L", 1e-6),
        ("half a side free", 1e-5),
        ("room", 1e-6),
        ("octant", 1e-3),
    ],
)
def test_refine(name, accuracy):
    domain, keywords, expected = ChainMap(SMOOTH, SOLIDS, CORNERS)[name]
    study = parshift.refine(domain, lowest=3, accuracy=accuracy, order=2, **keywords)
    expected = np.sort(expected)[:3]
    assert (np.abs(study.eigenvalues - expected) <= study.errors + 1e-12).all()
    assert study.eigenfunction(2).shape == study.grid[::-1]


def test_refine_allows_for_the_first_order_of_a_thin_wall():
    halves = parshift.Polygon(SQUARE, slits=[[(0, 0.3), (1, 0.7)]])
    study = parshift.refine(halves, neumann="all", index=3, grids=[30, 37, 44, 53, 64, 77, 92])
    trapezium = parshift.Polygon([(0, 0), (1, 0), (1, 0.7), (0, 0.3)])
    expected = parshift.solve(trapezium, neumann="all", index=2, accuracy=1e-9).eigenvalues
    assert abs(study.eigenvalues - expected) <= study.errors


def test_the_flags(parshift_cli, tmp_path):
    words = "solve square --periodic x --neumann y==0 --robin -1 --symmetry x:even --grid 21 --json"
    done = parshift_cli(*words.split(), "-o", tmp_path / "r.h5", "--lowest", "1", ranks=2)
    # u = 1 − y meets both conditions.
    assert json.loads(done.stdout)["eigenpairs"][0]["eigenvalue"] == pytest.approx(0, abs=1e-10)
    heading = parshift_cli("show", tmp_path / "r.h5").stdout
    assert heading.startswith("square, neumann y==0, robin -1, periodic x, symmetry x:even: grid")
    done = parshift_cli("solve", "lshape", "--periodic", "x", ranks=2)
    assert (done.returncode, done.stderr.count("not periodic")) == (2, 1)

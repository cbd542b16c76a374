"""The matrices for a user's own solver, and the table of grids."""

import json
import sys

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import parshift

from launching import launch

SCRIPT = """\
from petsc4py import PETSc
from slepc4py import SLEPc
viewer = PETSc.Viewer().createBinary("pencil.bin")
A, M = PETSc.Mat().load(viewer), PETSc.Mat().load(viewer)
eps = SLEPc.EPS().create()
eps.setOperators(A, M); eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
eps.getST().setType("sinvert"); eps.setTarget(0); eps.setDimensions(4)
eps.solve()
PETSc.Sys.Print([eps.getEigenvalue(k).real for k in range(4)])
"""


def lowest(stiffness, mass, count):
    """By LAPACK, on the inverse problem, since the M of splines is nearly singular."""
    return 1 / scipy.linalg.eigvalsh(mass.toarray(), stiffness.toarray())[::-1][:count]


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "keywords"),
    [
        ("disk", {"grid": 13, "density": "2 + x", "robin": 1}),
        ("lshape", {"accuracy": 1e-4}),
        ("disk", {"grid": 13, "magnetic": 3, "eigenfunctions": False}),
        ("square", {"grid": 7, "order": 4, "periodic": "x", "bloch": 1}),
    ],
)
def test_the_matrices_have_the_eigenvalues(domain, keywords):
    spectrum = parshift.solve(domain, lowest=3, **keywords)
    stiffness, mass = spectrum.matrices()
    assert stiffness.shape == mass.shape == (spectrum.unknowns,) * 2
    assert abs(stiffness - stiffness.conj().T).max() < 1e-12 * abs(stiffness).max()
    assert_allclose(lowest(stiffness, mass, 3), spectrum.eigenvalues, rtol=1e-9)


def test_the_rows_of_differences_are_the_nodes_inside(tmp_path):
    parshift.solve("lshape", grid=17, lowest=1).save(tmp_path / "l.h5")
    loaded = parshift.load(tmp_path / "l.h5")
    (stiffness, mass), u = loaded.matrices(), loaded.eigenfunction(0)[loaded.inside]
    assert mass.nnz == len(u)
    assert_allclose(stiffness @ u, loaded.eigenvalues[0] * (mass @ u), atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "ranks", "copies"),
    [("--grid 33", 2, 1), ("--accuracy 1e-6", 1, 1), ("--grid 9 --order 4 --magnetic 2", 2, 2)],
)
def test_slepc_loads_the_file(flags, ranks, copies, parshift_cli, tmp_path):
    pytest.importorskip("slepc4py")
    words = f"solve lshape --lowest 4 --json --matrices pencil.bin {flags}".split()
    done = parshift_cli(*words, ranks=ranks, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["pencil.bin"]
    ours = [pair["eigenvalue"] for pair in json.loads(done.stdout)["eigenpairs"]]
    theirs = json.loads(launch([sys.executable, "-c", SCRIPT], cwd=tmp_path).stdout)
    # A Krylov method may miss the second copy of an eigenvalue of a real form.
    assert theirs[0] == pytest.approx(ours[0], rel=1e-9)
    assert np.abs(np.divide.outer(theirs, ours) - 1).min(axis=1).max() < 1e-9
    assert copies > 1 or theirs == pytest.approx(ours, rel=1e-9)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--matrices taken", "already exists"),
        ("--matrices a.csv -o a.csv", "a file of its own"),
        ("--matrices a.bin --revolve all", "one M"),
    ],
)
def test_a_bad_request_is_refused_before_the_work(flags, cause, parshift_cli, tmp_path):
    (tmp_path / "taken").write_text("mine")
    done = parshift_cli("solve", "square", *flags.split(), cwd=tmp_path)
    assert (done.returncode, done.stdout, cause in done.stderr) == (2, "", True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_petscs_own_option_leaves_no_empty_file(parshift_cli, tmp_path):
    words = "solve square --grid 9 -- -ksp_view_mat binary:A.bin"
    done = parshift_cli(*words.split(), cwd=tmp_path)
    assert (done.returncode, "--matrices" in done.stderr) == (0, True)
    assert not (tmp_path / "A.bin").exists()


def test_the_table_of_grids(parshift_cli, tmp_path):
    words = "refine interval --index 2:3 --grids 17 33 65 -o limits.csv --levels grids.csv"
    assert parshift_cli(*words.split(), cwd=tmp_path).returncode == 0
    assert (tmp_path / "limits.csv").read_text().startswith("index,eigenvalue,error,order\n")
    table = np.genfromtxt(tmp_path / "grids.csv", delimiter=",", names=True)
    assert table.dtype.names == ("nx", "hx", "eigenvalue_2", "eigenvalue_3")
    h = 1 / (table["nx"] - 1)
    assert_allclose([table["hx"], h], [[1 / 16, 1 / 32, 1 / 64]] * 2)
    assert_allclose(table["eigenvalue_3"], (2 / h * np.sin(3 * np.pi * h / 2)) ** 2, rtol=1e-10)

import pickle
import re
import sys
import typing

import numpy as np
import pytest
from mpi4py import MPI

import parshift

from launching import launch
from oracles import box_spectrum

EXACT = box_spectrum((2, 1), (17, 9))


@pytest.mark.collective
@pytest.mark.parametrize(
    ("keywords", "first", "last"),
    [
        ({}, 1, 6),
        ({"lowest": np.int32(2)}, 1, 2),
        ({"index": 3}, 3, 3),
        ({"index": (2, 4)}, 2, 4),
        ({"index": "2:4"}, 2, 4),
        ({"between": (-5, "2*pi**2")}, 1, 2),
        ({"shift": 0}, 1, 1),
        ({"shift": EXACT[1], "count": 2}, 1, 2),
    ],
)
def test_selections(keywords, first, last):
    spectrum = parshift.solve("box:2,1", spacing=1 / 8, **keywords)
    assert spectrum.indices.tolist() == list(range(first, last + 1))
    np.testing.assert_allclose(spectrum.eigenvalues, EXACT[first - 1 : last], rtol=1e-9)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"domain": 3}, "domain must be"),
        ({"grid": 9.5}, "whole number"),
        ({"grid": True}, "must be a number"),
        ({"grid": (9, 9, 9)}, "2D"),
        ({"grid": 10**400}, "too large"),
        ({"grid": 9, "spacing": 0.1}, "not both"),
        ({"spacing": -1}, "positive"),
        ({"lowest": 0}, "at least 1"),
        ({"lowest": 2, "shift": 0}, "only one"),
        ({"count": 2}, "goes with shift"),
        ({"index": (4, 2)}, "lower index"),
        ({"index": "1:2:3"}, "first and a last"),
        ({"between": 5}, "two numbers"),
        ({"between": (0, np.inf)}, "finite"),
        ({"shift": np.nan}, "finite"),
        ({"shift": 1j}, "must be a number"),
        ({"tol": 0}, "positive"),
        ({"tol": 2}, "below 1"),
        ({"effort": 2}, "give accuracy too"),
        ({"accuracy": 1e-3, "effort": 0}, "effort must be positive"),
        ({"accuracy": 1e-3, "effort": np.inf}, "finite"),
        ({"invert": None}, "True or False"),
        ({"solver": "multigird"}, "did you mean multigrid"),
        ({"certify": "no"}, "True or False"),
        ({"comm": 2}, "communicator"),
        ({"comm": MPI.COMM_NULL}, "null communicator"),
    ],
)
def test_bad_keywords(keywords, cause):
    with pytest.raises(parshift.InputError, match=cause):
        parshift.solve(**{"domain": "square", **keywords})


@pytest.mark.collective
def test_eigenfunctions_that_are_not_there():
    spectrum = parshift.solve("interval", grid=9, lowest=2, eigenfunctions=False)
    with pytest.raises(parshift.InputError, match="eigenfunctions=False"):
        spectrum.eigenfunction(0)
    with pytest.raises(parshift.InputError, match="holds 2"):
        spectrum.eigenfunction(2)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "keywords", "exact"),
    [
        ("interval", {"index": 300}, (300 * np.pi) ** 2),
        ("box:40,1", {"lowest": 1}, np.pi**2 * (1 + 1 / 1600)),
        # A thin ring's lowest mode is nearly that of a strip of its width.
        ("annulus:0.96,1", {"lowest": 1}, (np.pi / 0.04) ** 2),
    ],
)
def test_automatic_grid_resolves_the_request(domain, keywords, exact):
    spectrum = parshift.solve(domain, **keywords)
    assert spectrum.warnings == []
    assert "chosen automatically" in str(spectrum)
    assert spectrum.eigenvalues[0] == pytest.approx(exact, rel=0.05)


@pytest.mark.collective
@pytest.mark.parametrize("keywords", [{"index": 18}, {"between": (3150, 3250)}])
def test_unresolved_mode_names_a_grid_that_resolves_it(keywords):
    (warning,) = parshift.solve("interval", grid=21, **keywords).warnings
    finer = parshift.solve("interval", grid=re.search(r"--grid (\d+)", warning)[1], **keywords)
    assert finer.warnings == []
    assert finer.eigenvalues == pytest.approx([(18 * np.pi) ** 2], rel=0.02)


def test_some_ranks_can_solve_and_save_without_the_others(tmp_path):
    program = """
import parshift
from mpi4py import MPI
comm = MPI.COMM_WORLD.Split(MPI.COMM_WORLD.rank > 0)
if comm.size == 2:
    parshift.solve("box:2,1", grid=17, comm=comm).save("r.h5")
comm.Free()
"""
    run = launch([sys.executable, "-c", program], ranks=3, cwd=tmp_path, timeout=60)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", "")
    spectrum = parshift.load(tmp_path / "r.h5")
    assert spectrum.ranks == 2
    np.testing.assert_allclose(spectrum.eigenvalues, EXACT[:6], rtol=1e-9)


def test_import_starts_nothing():
    program = "import parshift, sys; print({'numpy', 'mpi4py', 'petsc4py'} & set(sys.modules))"
    assert launch([sys.executable, "-c", program]).stdout == "set()\n"
    assert all(getattr(parshift, name).__name__ == name for name in parshift.__all__)


@pytest.mark.collective
def test_slices_kept_on_disk_give_the_same_spectrum(shared_tmp):
    request = {"domain": "square", "grid": 20, "index": (3, 280)}
    held = parshift.solve(**request)
    parshift.solve(**request, checkpoint=shared_tmp / "slices").save(shared_tmp / "a.h5")
    streamed = parshift.load(shared_tmp / "a.h5")
    assert len(list((shared_tmp / "slices").glob("slice-*"))) > 1
    np.testing.assert_allclose(streamed.eigenvalues, box_spectrum((1, 1), (20, 20))[2:280], 1e-9)
    for position in (0, 99, 150, 277):
        expected = held.eigenfunction(position)
        np.testing.assert_allclose(streamed.eigenfunction(position), expected, atol=1e-6)


@pytest.mark.parametrize("name", ["solve", "refine", "iterate", "decompose"])
def test_the_keywords_of_the_problem_behave_like_any_others(name):
    function = getattr(parshift, name)
    with pytest.raises(TypeError, match=f"{name}.*'potental'. Did you mean 'potential'"):
        function("square", potental=1)
    with pytest.raises(TypeError, match="positional"):
        function("square", "0:1,0:1")
    assert typing.get_type_hints(function)["invert"] is bool
    assert pickle.loads(pickle.dumps(function)) is function

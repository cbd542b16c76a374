"""Every later version must resume the checkpoints in format1/. Never write them again.

They came from parshift 0.1.0, by the requests below with `checkpoint=FOLDER`.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import parshift
from parshift.file_check.driver import verify_file
from parshift.parallel import on_root

from oracles import box_spectrum

pytestmark = pytest.mark.collective

COMM = MPI.COMM_WORLD
FOLDER = Path(__file__).parent / "format1"
SLICED = {"domain": "box:2,1", "grid": (21, 11), "lowest": 165}


def pieces(folder):
    """Each piece's identity, which changes if it is written again."""
    return on_root(COMM, lambda: {path.name: path.stat().st_ino for path in folder.glob("*.h5")})


@pytest.fixture
def released(shared_tmp):
    def copy(name):
        return on_root(COMM, lambda: shutil.copytree(FOLDER / name, shared_tmp / name))

    return copy


@pytest.mark.parametrize("lost", [0, 1])
def test_solve_resumes_and_computes_only_the_missing_slices(released, lost):
    folder = released("solve.partial")
    on_root(COMM, lambda: [path.unlink() for path in sorted(folder.glob("*.h5"))[:lost]])
    before = pieces(folder)
    spectrum = parshift.solve(**SLICED, checkpoint=folder, resume=True)
    after = pieces(folder)
    assert (len(before), len(after)) == (2 - lost, 2)
    assert before.items() <= after.items()
    assert_allclose(spectrum.eigenvalues, box_spectrum((2, 1), (21, 11))[:165], rtol=1e-9)
    waves = [np.sin(np.linspace(0, np.pi, nodes)) for nodes in (11, 21)]
    assert_allclose(spectrum.eigenfunction(0), 2**0.5 * np.outer(*waves), atol=1e-6)


def test_refine_resumes_without_solving_a_grid_again(released):
    folder = released("refine.partial")
    before = pieces(folder)
    study = parshift.refine("box:2,1", lowest=2, grids=[9, 17, 33], checkpoint=folder, resume=True)
    assert len(before) == 3
    assert pieces(folder) == before
    assert_allclose(study.levels[-1]["eigenvalues"], box_spectrum((2, 1), (33, 17))[:2], rtol=1e-9)


def test_refine_resumes_with_a_python_function(released):
    folder = released("function.partial")
    before = pieces(folder)
    study = parshift.refine(
        parshift.Polygon([(0, 0), (1, 0), (1, 1), (0, 1)]),
        potential=lambda x, y: 3 + 0 * x,
        shift=20,
        grids=[9, 17],
        checkpoint=folder,
        resume=True,
    )
    assert len(before) == 2
    assert pieces(folder) == before
    expected = box_spectrum((1, 1), (17, 17))[:1] + 3
    assert_allclose(study.levels[-1]["eigenvalues"], expected, rtol=1e-9)


def test_a_study_whose_grids_a_release_chose_otherwise_resumes_and_is_checked(shared_tmp):
    """From parshift 0.2.0, which anchored other corners. The checkpoint was cut short."""
    released = Path(__file__).parent / "grids_0.2"
    folder = on_root(COMM, lambda: shutil.copytree(released / "corners.partial", shared_tmp / "c"))
    shape = {"domain": "x<0.3 or y<0.1 or r<0.6", "box": "-1:1,-1:1"}
    request = {"potential": lambda x, y: 3 + 0 * x, "lowest": 1, "accuracy": 3e-2, "order": 2}
    study = parshift.refine(**shape, **request, checkpoint=folder, resume=True)
    earlier = parshift.load(released / "corners.h5")
    assert abs(study.eigenvalues - 3 - earlier.eigenvalues) <= study.errors + earlier.errors
    pytest.importorskip("slepc4py")
    report = verify_file(str(released / "corners.h5"), COMM)
    assert report.check.agrees and not report.warnings

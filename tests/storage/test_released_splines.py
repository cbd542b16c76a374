"""Spline files of parshift 0.2.0, which must mean the same modes for ever. Never write them again.

Those files do not say which basis function a coefficient belongs to, so a new numbering would
corrupt their modes without a sign. pinned*.json hold the values and gradients that 0.2.0 itself
gave. The files came from these requests, with `--grid 9` in the plane and `--grid 5` in a solid:

    graded         solve lshape --lowest 2 --accuracy 1e-7
    split          solve (a room with a notch 0.02 wide) --lowest 2 --accuracy 1e-4
    periodic       solve "hypot(x-0.1,y)>0.25" --box=-0.5:0.5,-0.5:0.5 --periodic x,y --lowest 2
                       --accuracy 1e-6
    mirrored       solve stadium --symmetry x:odd,y:even --lowest 2 --accuracy 1e-6
    interface      solve square --diffusion "where(hypot(x-0.4,y-0.55)<0.25,10,1)" --lowest 2
                       --accuracy 1e-5
    drawing        solve keyhole.svg --lowest 2 --accuracy 1e-5
    radial         solve radial:3,30 --potential=-2/r --lowest 2 --accuracy 1e-7
    solid          solve fichera --lowest 1 --order 4 --accuracy 5e-2
    curved_solid   solve ball --potential="-2/hypot(x-0.1,hypot(y,z))" --lowest 1 --order 4
                       --accuracy 3e-2
    split_line     solve interval --diffusion "where(x<0.37,5,1)" --lowest 2 --order 4
    split_solid    solve "x^2+y^2+z^2<1" --box=-1.1:1.1,-1.2:1.2,-1:1.3 --lowest 1 --order 4
                       --diffusion "where(x+0.3*y+0.2*z<0.1,3,1)"
    refinement     refine lshape --lowest 1 --order 4 --grids 5 9
    iteration      iterate disk --shift 5 --order 4 --grid 7
    decomposition  decompose slit --function 1 --order 4 --below 12
"""

import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi4py import MPI
from numpy.testing import assert_allclose

import parshift
from parshift.file_check.driver import verify_file
from parshift.parallel import on_root

from stored import assert_holds_all_of

FOLDER = Path(__file__).parent / "splines_0.2"
PINNED = {
    name: pinned
    for path in FOLDER.glob("pinned*.json")
    for name, pinned in json.loads(path.read_text()).items()
}
RESULTS = sorted(path.stem for path in FOLDER.glob("*.h5"))
CHECKPOINTS = {
    "accuracy.partial": {
        "domain": "interval",
        "potential": "-3e6*exp(-((x-0.3)/0.0005)^2)",
        "accuracy": 1e-3,
    },
    "order.partial": {"domain": "slit", "order": 4, "grid": 17},
}


def assert_has_pinned_modes(result, pinned, tolerance, solved_again=()):
    """A mode that is solved again has the sign that today's random vectors give it."""
    signs = [
        np.sign(result.evaluate(mode, pinned["points"]) @ values) if mode in solved_again else 1
        for mode, values in zip(pinned["modes"], pinned["values"], strict=True)
    ]
    assert_allclose(result.eigenvalues[pinned["modes"]], pinned["eigenvalues"], rtol=tolerance)
    for name, method in [("values", result.evaluate), ("gradients", result.gradient)]:
        for mode, sign, expected in zip(pinned["modes"], signs, pinned[name], strict=True):
            error = tolerance * np.abs(expected).max()
            assert_allclose(sign * method(mode, pinned["points"]), expected, rtol=0, atol=error)


@pytest.mark.parametrize("name", [name for name in RESULTS if name in PINNED])
def test_modes_keep_their_values_and_gradients_also_when_saved_again(name, tmp_path):
    result = parshift.load(FOLDER / f"{name}.h5")
    assert_has_pinned_modes(result, PINNED[name], 1e-10)
    result.save(tmp_path / "again.h5")
    assert_holds_all_of(tmp_path / "again.h5", FOLDER / f"{name}.h5")
    assert_has_pinned_modes(parshift.load(tmp_path / "again.h5"), PINNED[name], 1e-10)


@pytest.mark.parametrize("name", [name for name in RESULTS if name not in ("solid", "split_solid")])
def test_check_finds_them_to_be_eigenpairs(name):
    pytest.importorskip("slepc4py")
    check = verify_file(str(FOLDER / f"{name}.h5"), MPI.COMM_SELF).check
    assert check.agrees, check.findings


@pytest.mark.collective
@pytest.mark.parametrize("lost", [0, 1])
@pytest.mark.parametrize("name", CHECKPOINTS)
def test_a_checkpoint_resumes_to_the_same_modes(name, lost, shared_tmp):
    def copy():
        folder = shutil.copytree(FOLDER / name, shared_tmp / name)
        modes = []
        for path in sorted(folder.glob("*.h5"))[:lost]:
            with h5py.File(path) as file:
                modes += list(file["sealed/content/indices"][()] - 1)
            path.unlink()
        return folder, modes

    def pieces():
        return {path.name: path.stat().st_ino for path in folder.glob("*.h5")}

    folder, lost_modes = on_root(MPI.COMM_WORLD, copy)
    before = on_root(MPI.COMM_WORLD, pieces)
    spectrum = parshift.solve(**CHECKPOINTS[name], lowest=162, checkpoint=folder, resume=True)
    assert len(before) == 2 - lost
    assert before.items() <= on_root(MPI.COMM_WORLD, pieces).items()
    assert_has_pinned_modes(spectrum, PINNED[name], 1e-6, lost_modes)

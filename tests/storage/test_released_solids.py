"""Solids of parshift 0.3.0, whose cutter found other patches and slivers. Never write them again.

The checkpoint is that of `REQUEST`, less one of its two slices. The pyramid came from

    solve box:2,2,2 --lowest 1 --order 4 --grid 5
        --diffusion "where(z > 0.5 and abs(x - 1) + z < 1.5 and abs(y - 1) + z < 1.5, 3, 1)"

The expected values are those that 0.3.0 itself gave.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import parshift

FOLDER = Path(__file__).parent / "solids_0.3"
REQUEST = {
    "domain": "r < 1.5 or (x > 0 and abs(y) < 0.9)",
    "box": "-1:1,-1:1,-1:1",
    "potential": lambda x, y, z: np.where(x + 0.3 * y > 0.11, 3.0, 2.0),
    "lowest": 162,
    "order": 4,
    "grid": 7,
}


def test_a_pyramid_whose_edges_pass_through_nodes_keeps_its_mode(tmp_path):
    points = [[1.1, 0.9, 0.7], [0.3, 0.6, 1.2], [1.45, 1.4, 0.52]]
    expected = [0.6816373865214603, 0.4036904849878773, 0.46512330906276017]
    result = parshift.load(FOLDER / "pyramid.h5")
    assert_allclose(result.evaluate(0, points), expected, rtol=1e-10)
    result.save(tmp_path / "again.h5")
    assert_allclose(parshift.load(tmp_path / "again.h5").evaluate(0, points), expected, rtol=1e-10)


def test_a_checkpoint_with_a_python_function_resumes_and_refuses_another(tmp_path):
    """Its fingerprint sums the potential over the released quadrature points."""
    folder = shutil.copytree(FOLDER / "function.partial", tmp_path / "checkpoint")
    (piece,) = folder.glob("*.h5")
    inode = piece.stat().st_ino
    other = {"potential": lambda x, y, z: np.where(x + 0.3 * y > 0.21, 3.0, 2.0)}
    with pytest.raises(parshift.InputError, match="another problem"):
        parshift.solve(**REQUEST | other, checkpoint=folder, resume=True)
    result = parshift.solve(**REQUEST, checkpoint=folder, resume=True)
    assert piece.stat().st_ino == inode
    expected = [9.773621431279857, 97.48646935747591, 163.14349877404652]
    assert_allclose(result.eigenvalues[[0, 80, 161]], expected, rtol=1e-9)
    values = [result.evaluate(mode, [[0.1, 0.2, 0.3]])[0] for mode in (0, 161)]
    assert_allclose(values, [0.81412928, 0.08242061], atol=1e-6)

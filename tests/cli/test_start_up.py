"""What a small solve must not load, since loading it would take longer than the solve."""

import json
import sys

import pytest

from parshift.linalg.sparse import kernels

from launching import launch

PROGRAM = """
import json, sys
from parshift.cli.main import main
assert main("solve lshape --lowest 2 --accuracy 1e-5 --quiet".split()) == 0
loaded = list(sys.modules)
import numpy
from numpy.ma.core import MaskedArray
assert isinstance(numpy.ma.masked_invalid(numpy.fft.fft(numpy.random.rand(2))), MaskedArray)
print(json.dumps(loaded))
"""
UNWANTED = (
    *("h5py", "matplotlib", "numpy.random", "scipy", "slepc4py"),
    *("parshift.eigen.nested", "parshift.multigrid", "parshift.stencil", "parshift.splines.solid."),
)


@pytest.mark.skipif(kernels.compiled is None, reason="SciPy stands in for the kernels")
def test_a_plane_solve_loads_only_what_it_uses():
    run = launch([sys.executable, "-c", PROGRAM])
    assert run.returncode == 0, run.stderr
    loaded = json.loads(run.stdout.splitlines()[-1])
    assert "parshift.splines.pencil" in loaded
    assert [name for name in loaded if name.startswith(UNWANTED)] == []

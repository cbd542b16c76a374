"""Supernode amalgamation by explicit zeros, so that MUMPS eliminates whole tiles of nodes.

A five-point stencil gives tens of thousands of fronts of one or two unknowns, and a solve then
spends most of its time between them. MUMPS eliminates rows with equal patterns together. So, by a
device of ours, A is stored with the pattern of G Gᵀ A G Gᵀ, where G maps each unknown to its group:
the interior of a tile, a side between tiles, or a corner.

The constants affect time and memory alone. `benchmarks.alternatives` measures the gain.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Integers
from parshift.linalg.matrices import owned
from parshift.linalg.pencil import Pencil

_TILE_SIDES = {1: 12, 2: 4, 3: 1}
"""In nodes, by dimension. Larger tiles give fewer fronts, and more arithmetic on zeros."""
TILED_SIZES = range(500, 1_500_000)
"""Smaller grids have little to gain, and on larger ones the zeros take too much memory."""


def worth_tiling(pencil: Pencil) -> bool:
    return pencil.hints.reach == 1 and _TILE_SIDES[pencil.dim] > 1 and pencil.size in TILED_SIZES


def tile_keys(pencil: Pencil) -> Integers:
    """A number for each local unknown, shared by those of one interior, side or corner."""
    keys = np.zeros(pencil.local_size, dtype=np.int64)
    for index in pencil.indices:
        tile, within = np.divmod(index, _TILE_SIDES[pencil.dim])
        keys = (keys << 31) + 2 * tile + (within > 0)
    return keys


def tiled(matrix: PETSc.Mat, keys: Integers) -> PETSc.Mat:
    """The same matrix with the wider pattern. Collective; the caller destroys it."""
    distinct, groups = np.unique(keys, return_inverse=True)
    comm = matrix.comm.tompi4py()
    columns = (groups + comm.scan(len(distinct)) - len(distinct)).astype(PETSc.IntType)
    csr = (np.arange(len(keys) + 1, dtype=PETSc.IntType), columns, np.ones(len(keys)))
    with ExitStack() as cleanup:
        sizes = ((len(keys), None), (len(distinct), None))
        members = owned(cleanup, PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))
        transposed = owned(cleanup, members.transpose(PETSc.Mat()))
        coupling = owned(cleanup, transposed.matMult(owned(cleanup, matrix.matMult(members))))
        pattern = owned(cleanup, members.matMult(owned(cleanup, coupling.matMult(transposed))))
        result = pattern.duplicate()
    result.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    result.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return result

"""Explicit zeros that make MUMPS work on tiles of nodes instead of single ones.

A thin stencil gives tens of thousands of fronts of one or two unknowns, and a solve then spends
most of its time between them. Rows with the same pattern are eliminated together, so each
tile's interior, and each side between tiles, is given one.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Integers
from parshift.discretization.pencil import Pencil

_TILE_SIDES = {1: 12, 2: 4, 3: 1}
_SIZES = range(500, 1_500_000)
"""On larger grids the zeros' memory costs more than their speed gains."""


def worth_tiling(pencil: Pencil) -> bool:
    return pencil.coupling_width == 1 and _TILE_SIDES[pencil.dim] > 1 and pencil.size in _SIZES


def tile_keys(pencil: Pencil) -> Integers:
    """A number for each local unknown, shared by those of one interior, side or corner."""
    keys = np.zeros(pencil.local_size, dtype=np.int64)
    for index in pencil.indices:
        tile, within = np.divmod(index, _TILE_SIDES[pencil.dim])
        keys = (keys << 31) + 2 * tile + (within > 0)
    return keys


def tiled(matrix: PETSc.Mat, keys: Integers) -> PETSc.Mat:
    """The same matrix with the wider pattern. Collective; the caller destroys it."""
    names, groups = np.unique(keys, return_inverse=True)
    comm = matrix.comm.tompi4py()
    columns = (groups + comm.scan(len(names)) - len(names)).astype(PETSc.IntType)
    csr = (np.arange(len(keys) + 1, dtype=PETSc.IntType), columns, np.ones(len(keys)))
    with ExitStack() as cleanup:

        def own(product: PETSc.Mat) -> PETSc.Mat:
            cleanup.callback(product.destroy)
            return product

        sizes = ((len(keys), None), (len(names), None))
        members = own(PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))
        transposed = own(members.transpose(PETSc.Mat()))
        touching = own(transposed.matMult(own(matrix.matMult(members))))
        pattern = own(members.matMult(own(touching.matMult(transposed))))
        result = pattern.duplicate()
    result.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    result.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    return result

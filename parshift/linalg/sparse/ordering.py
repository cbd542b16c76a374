"""The order of elimination for the unpivoted factors. It affects time and memory alone.

A stencil gets PETSc's nested dissection, which cuts along levels of the graph. Those are thick
where rows are long, so splines get approximate minimum degree, or a dissection along grid lines
(George, SIAM J. Numer. Anal. 10 (1973) 345-363). That halves the work on a large uniform mesh, but
cannot divide the unknowns of a refined cell. Nothing here communicates.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Integers, Mask, range_starts
from parshift.linalg.matrices import owned, sharing_values
from parshift.linalg.pencil import Rows
from parshift.linalg.sparse.ldl import EliminationTree

_ORDERING_FLOPS_PER_ENTRY = 500
"""If the factors take fewer, looking for a better order would not pay."""
_LARGEST_LEAF = 32


def elimination_tree(rows: Rows, indices: Integers, is_stencil: bool) -> EliminationTree:
    """For all the rows of a matrix. `indices` are as `Pencil` has them."""
    size, cheap = len(rows.counts), _ORDERING_FLOPS_PER_ENTRY * len(rows.columns)
    if is_stencil:
        return EliminationTree(*rows[:2], _petsc_order(rows, "nd"))
    # The factors fill each row from its first entry on, at the most.
    firsts = rows.columns[range_starts(rows.counts)[:-1]]
    heights = np.cumsum(np.bincount(firsts, minlength=size) - 1.0)
    if heights @ heights < cheap:
        return EliminationTree(*rows[:2], np.arange(size))
    method = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"
    tree = EliminationTree(*rows[:2], _petsc_order(rows, method))
    if tree.flops < cheap:
        return tree
    other = EliminationTree(*rows[:2], dissection(rows, indices))
    return other if other.flops < tree.flops else tree


def dissection(rows: Rows, indices: Integers) -> Integers:
    """Each part is halved across the axis that gives the fewest unknowns in the separator."""
    starts = range_starts(rows.counts)[:-1]
    furthest = np.array([np.maximum.reduceat(each[rows.columns], starts) for each in indices])

    def sides(own: Integers, reached: Integers) -> tuple[Mask, Mask, Mask]:
        cut = np.sort(own + reached)[len(own) // 2] // 2
        return reached <= cut, own > cut, (own <= cut) & (cut < reached)

    def ordered(part: Integers) -> Integers:
        if len(part) <= _LARGEST_LEAF:
            return part
        cuts = map(sides, indices[:, part], furthest[:, part])
        if not (proper := [each for each in cuts if each[0].any() and each[1].any()]):
            return part
        before, beyond, separator = min(proper, key=lambda each: each[2].sum())
        return np.concatenate([ordered(part[before]), ordered(part[beyond]), part[separator]])

    return ordered(np.arange(len(starts)))


def _petsc_order(rows: Rows, method: str) -> Integers:
    with ExitStack() as cleanup:
        matrix = owned(cleanup, sharing_values(*rows[:3]))
        order, _ = (owned(cleanup, each) for each in matrix.getOrdering(method))
        return np.array(order.getIndices())

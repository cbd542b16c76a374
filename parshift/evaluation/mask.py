"""The nodes at which a result's functions have values, found without communication."""

import numpy as np
from mpi4py import MPI

from parshift.arrays import Mask
from parshift.geometry.lattice import Lattice
from parshift.problem.problem import Problem
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import solved_shape
from parshift.splines.nodes import nodes_in_closure
from parshift.stencil.volumes.assembly import CutCells
from parshift.storage.fields import HeldFields
from parshift.storage.unfolding import UnfoldedFields


def node_mask(problem: Problem, lattice: Lattice, has_splines: bool) -> Mask:
    """What a file holds as /inside."""
    domain, walls = problem.domain, problem.walls
    if walls.are_all_fixed:
        return domain.sample(lattice, lattice.whole).inside
    folding = Folding(lattice, walls)
    patch = folding.lattice.whole
    if has_splines:
        positions, _ = nodes_in_closure(problem, lattice, patch)
    else:
        shape = solved_shape(domain, walls) if domain.dim < 3 else None
        positions = np.flatnonzero(CutCells(problem, shape, lattice, patch).has_unknown)
    no_functions = HeldFields(
        folding.lattice, patch, positions, np.empty((len(positions), 0)), MPI.COMM_SELF
    )
    return UnfoldedFields(no_functions, folding, domain).subsample([], lattice.whole)[1]

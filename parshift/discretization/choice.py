"""The discretisation that a request asks for: differences at order 2, and splines above it."""

import math

import numpy as np
from mpi4py import MPI

from parshift.discretization.differences.scheme import (
    FiniteDifferences,
    first_lattice,
)
from parshift.discretization.scheme import Discretization
from parshift.discretization.splines.design import Shape, SplineDesign, trace
from parshift.discretization.splines.mesh import Mesh
from parshift.discretization.splines.scheme import AMPLE_CELLS_PER_WAVELENGTH, Splines
from parshift.discretization.weyl import WeylLaw
from parshift.errors import InputError
from parshift.geometry.boundary import Boundary
from parshift.geometry.grids import MAX_NODES, grid_for_spacing, lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.problem import Problem
from parshift.selection import Selection

_TRIAL_NODES = {1: 513, 2: 33}
"""Of the grid on which the coefficients are first sampled. Affects only speed."""
_LEAST_SPLINE_CELLS = {1: 128, 2: 32}
"""Along the longest side of a grid that we choose for `--order`."""


def discretize(problem: Problem, lattice: Lattice, order: int, comm: MPI.Comm) -> Discretization:
    """Collective."""
    if order == 2:
        return FiniteDifferences(problem, lattice, comm)
    design = SplineDesign(trace(problem.domain, comm), Mesh(lattice), order // 2)
    return Splines(problem, lattice, design, comm)


def choose_lattice(problem: Problem, selection: Selection, order: int, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection, going by Weyl's law. Collective."""
    if order == 2:
        return first_lattice(problem, selection, comm)
    domain = problem.domain
    law = trial_weyl_law(problem, trace(domain, comm), comm)
    longest, top = longest_side(domain), law.span(selection)[1]
    cells = longest * law.wave_number(top) / (2 * math.pi) * AMPLE_CELLS_PER_WAVELENGTH
    if cells > MAX_NODES:
        raise InputError(f"no grid that fits in memory resolves eigenvalues near {top:g}")
    spacing = longest / max(cells, _LEAST_SPLINE_CELLS[domain.dim])
    return lattice_for(domain, grid=grid_for_spacing(domain, spacing))


def trial_weyl_law(problem: Problem, shape: Shape, comm: MPI.Comm) -> WeylLaw:
    """Weyl's law before any grid is chosen. Collective."""
    dim = problem.domain.dim
    if not problem.has_coefficients:
        if isinstance(shape, Boundary):
            return WeylLaw(dim, *shape.measures())
        return WeylLaw(dim, float(np.ptp(shape, axis=1).sum()), shape.size)
    lattice = lattice_for(problem.domain, grid=_TRIAL_NODES[dim])
    with Splines(problem, lattice, SplineDesign(shape, Mesh(lattice), 2), comm) as trial:
        return trial.pencil.weyl_law

"""Splines on a uniform grid, as `--order` asks for them, and the choice of that grid."""

import math

from mpi4py import MPI

from parshift.errors import InputError
from parshift.geometry.grids import MAX_NODES, lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.linalg.weyl import WeylLaw
from parshift.problem.problem import Problem
from parshift.problem.selection import Selection
from parshift.problem.walls.conditions import weyl_signs
from parshift.splines.design import Region, SplineDesign, plain_mesh, trace
from parshift.splines.scheme import AMPLE_CELLS_PER_WAVELENGTH, Splines, spline_grid

_TRIAL_NODES = {1: 513, 2: 33, 3: 9}
"""Of the grid on which the coefficients are first sampled. Affects only speed."""
_LEAST_SPLINE_CELLS = {1: 128, 2: 32, 3: 8}
"""Along the longest side of a grid that we choose for `--order`."""


def plain_splines(problem: Problem, lattice: Lattice, order: int, comm: MPI.Comm) -> Splines:
    """Collective."""
    design = SplineDesign(trace(problem, comm), plain_mesh(problem, lattice), order // 2)
    return Splines(problem, lattice, design, comm)


def spline_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection, going by Weyl's law. Collective."""
    domain = problem.domain
    law = trial_weyl_law(problem, trace(problem, comm), comm)
    longest, top = longest_side(domain), law.span(selection)[1]
    cells = longest * law.wave_number(top) / (2 * math.pi) * AMPLE_CELLS_PER_WAVELENGTH
    if cells > MAX_NODES:
        raise InputError(
            f"no grid that fits in memory resolves eigenvalues near {top:g}; ask for lower ones"
        )
    spacing = longest / max(cells, _LEAST_SPLINE_CELLS[domain.dim])
    return lattice_for(domain, grid=spline_grid(domain, spacing))


def trial_weyl_law(problem: Problem, shape: Region, comm: MPI.Comm) -> WeylLaw:
    """Weyl's law before any grid is chosen. Collective."""
    dim = problem.domain.dim
    if not problem.has_coefficients and problem.walls.robin is None:
        boundary = float(weyl_signs(shape.kinds) @ shape.wall_sizes)
        return WeylLaw(dim, shape.measures()[0], boundary, length=longest_side(problem.domain) / 2)
    lattice = lattice_for(problem.domain, grid=_TRIAL_NODES[dim])
    with Splines(
        problem, lattice, SplineDesign(shape, plain_mesh(problem, lattice), 2), comm
    ) as trial:
        return trial.pencil.weyl_law

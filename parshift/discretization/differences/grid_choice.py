"""The grid for finite differences when the user gives none.

The constants here set that grid, and so the discretisation error of what is printed.
"""

from mpi4py import MPI

from parshift.discretization.differences.scheme import AMPLE_NODES_PER_WAVELENGTH, FiniteDifferences
from parshift.discretization.weyl import WeylLaw
from parshift.errors import InputError
from parshift.geometry.grids import MAX_NODES, grid_for_spacing, lattice_for
from parshift.geometry.lattice import Lattice
from parshift.problem import Problem
from parshift.selection import Between, Indices, Selection

_LEAST_CELLS = {1: 1024, 2: 128, 3: 32}
"""Along the longest side, by dimension: the finest grids that still take about a second."""
_LEAST_CELLS_ACROSS = 4
"""Along the shortest side."""
_MOST_NODES_FOR_FEATURES = {1: 70_000, 2: 300_000, 3: 300_000}
"""By dimension: up to here the grid is refined to resolve a narrow feature of a coefficient."""


def first_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection, going by Weyl's law. Collective."""
    domain = problem.domain
    sides = [high - low for low, high in domain.bounds]
    spacing = min(max(sides) / _LEAST_CELLS[domain.dim], min(sides) / _LEAST_CELLS_ACROSS)
    while True:
        lattice = lattice_for(domain, grid=grid_for_spacing(domain, spacing))
        with FiniteDifferences(problem, lattice, comm) as trial:
            top = _highest_estimate(trial.pencil.weyl_law, selection)
            ample = trial.pencil.resolving_spacing(top, AMPLE_NODES_PER_WAVELENGTH)
            may_grow = lattice.node_count * 2**domain.dim <= _MOST_NODES_FOR_FEATURES[domain.dim]
            if not (may_grow and trial.unresolved_coefficients(top)):
                break
        spacing /= 2
    if ample * MAX_NODES < max(sides):
        raise InputError(f"no grid that fits in memory resolves eigenvalues near {top:g}")
    return lattice_for(domain, grid=grid_for_spacing(domain, min(spacing, ample)))


def _highest_estimate(law: WeylLaw, selection: Selection) -> float:
    if isinstance(selection, Indices):
        return law.eigenvalue(selection.last)
    if isinstance(selection, Between):
        return selection.high
    ground = law.eigenvalue(1)
    return max(selection.shift, ground) + law.eigenvalue(selection.count) - ground

"""Whether a grid resolves a mode, and which grid would.

With n nodes to a wavelength an eigenvalue is too low by up to (2 pi / n)^2 / 12 of itself.
"""

import math

from mpi4py import MPI

from parshift.discrete.discretization import Discretization
from parshift.discrete.operator import Operator
from parshift.discrete.resolution import eigenvalue_estimate, resolving_spacing
from parshift.discrete.spikes import unresolved_coefficients
from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.problem import Problem
from parshift.selection import Between, Indices, Selection

_TOO_FEW_NODES = 8  # an error of 5 %
_AMPLE_NODES = 20  # 0.8 %
_LEAST_CELLS = {1: 1024, 2: 128, 3: 32}
_LEAST_CELLS_ACROSS = 4
# Counts are rounded up to a multiple of this, which puts a box's halves and quarters on nodes.
_ROUND_CELLS = 16
_MOST_CELLS = 1e15
_MOST_NODES_FOR_SPIKES = {1: 70_000, 2: 300_000, 3: 300_000}


def first_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection, going by Weyl's law. Collective."""
    domain = problem.domain
    sides = _sides(domain)
    least = min(max(sides) / _LEAST_CELLS[domain.dim], min(sides) / _LEAST_CELLS_ACROSS)
    while True:
        lattice = lattice_for(domain, grid=_grid(domain, least))
        with Discretization(problem, lattice, comm) as probe:
            top = _highest_estimate(probe.operator, selection)
            ample = resolving_spacing(probe.operator, top, _AMPLE_NODES)
            may_grow = lattice.node_count * 2**domain.dim <= _MOST_NODES_FOR_SPIKES[domain.dim]
            if not (may_grow and unresolved_coefficients(probe, top)):
                break
        least /= 2
    if ample * _MOST_CELLS < max(sides):
        raise InputError(f"no grid that fits in memory resolves eigenvalues near {top:g}")
    return lattice_for(domain, grid=_grid(domain, min(least, ample)))


def _highest_estimate(op: Operator, selection: Selection) -> float:
    if isinstance(selection, Indices):
        return eigenvalue_estimate(op, selection.last)
    if isinstance(selection, Between):
        return selection.high
    ground = eigenvalue_estimate(op, 1)
    return max(selection.shift, ground) + eigenvalue_estimate(op, selection.count) - ground


def finer_grid(disc: Discretization, value: float) -> int | None:
    """The `grid` that resolves eigenvalue `value`, or None if this one does. Collective."""
    ample = resolving_spacing(disc.operator, value, _AMPLE_NODES)
    if max(disc.lattice.spacing) * _TOO_FEW_NODES <= ample * _AMPLE_NODES:
        return None
    return _grid(disc.problem.domain, ample)


def resolution_warning(disc: Discretization, value: float) -> list[str]:
    """Warnings if the grid is too coarse for eigenvalue `value`. Collective."""
    grid = finer_grid(disc, value)
    if grid is None:
        return [
            f"the grid does not resolve the {name}: it has a peak, a dip or a layer of a few "
            "spacings or less, so eigenvalues may be far off; compare with a finer grid"
            for name in unresolved_coefficients(disc, value)
        ]
    nodes = resolving_spacing(disc.operator, value, 1) / max(disc.lattice.spacing)
    return [
        f"the grid does not resolve modes near eigenvalue {value:.6g}: with {nodes:.2g} nodes a "
        f"wavelength they are the grid's, not the domain's; --grid {grid} would resolve them"
    ]


def _sides(domain: Domain) -> list[float]:
    return [high - low for low, high in domain.bounds]


def _grid(domain: Domain, spacing: float) -> int:
    longest = max(_sides(domain))
    cells = longest / max(spacing, longest / _MOST_CELLS)
    return _ROUND_CELLS * math.ceil(cells / _ROUND_CELLS * (1 - 1e-12)) + 1

"""Carrying functions from one spline space to another, by quasi-interpolation.

Each new coefficient is the dual functional of its B-spline (de Boor and Fix, J. Approx. Theory 8
(1973) 19-45), applied to the polynomial that the function is on one element of the support. That
element has the B-spline's own level, so truncation changes nothing (Speleers and Manni, Numer.
Math. 132 (2016) 155-184). A function that the new space contains is reproduced to rounding. One of
a lower degree has too few continuous derivatives for that, and is approximated to its own order,
least well on cut cells, where its polynomials are extrapolated.
"""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.lattice import Lattice
from parshift.linalg.exchange import send
from parshift.parallel import together
from parshift.splines.basis import dual_weights, splines
from parshift.splines.mesh import Cells, Mesh, cells_at, row_keys
from parshift.splines.numbering import Numbering
from parshift.splines.pencil import SplinePencil


def transfer(source: SplinePencil, block: Floats, target: SplinePencil) -> Floats:
    """The target's vectors for the functions that a block of the source's stands for. Collective.

    Both discretise one shape on the same ranks, and the source may have been closed. The result
    is best where the target's cells lie within the source's. It is not normalised, and it lacks the
    corner functions, which add little to a mode but at the corner itself.
    """
    old = source.numbering
    return carry(old, source.scale[:, None] * block, target, old.elements.mesh.lattice)


def carry(old: Numbering, unknowns: Floats, target: SplinePencil, lattice: Lattice) -> Floats:
    """The same from unscaled unknowns, with their mesh laid on this lattice. Collective.

    The shapes may differ. A B-spline whose element lies outside the old one gets 0.
    """
    new, comm = target.numbering, target.comm
    coefficients = old.coefficients(unknowns, comm)
    mesh, old_mesh = new.elements.mesh, replace(old.elements.mesh, lattice=lattice)
    with together(comm):
        element, *local = np.unravel_index(new.anchors, new.space.functions.shape)
        points = _in_units_of(old_mesh, mesh, new.elements.inner_points(element))
        ranks = old.partition.owners(0, cells_at(points, 0))
        levels, cells = new.elements.levels[element], new.elements.cells[element]
    questions = levels, cells, np.transpose(local), points.T
    origins = np.full(len(ranks), comm.rank), np.arange(len(ranks))
    askers, places, *parts = send(comm, ranks, *origins, *questions)
    with together(comm):
        answers = _functionals(old, coefficients, old_mesh, mesh, new.space.degree, *parts)
    places, answers = send(comm, askers, places, answers)
    found = np.zeros((target.local_size, unknowns.shape[1]), unknowns.dtype)
    found[places] = answers
    return found / target.scale[:, None]


def _in_units_of(other: Mesh, mesh: Mesh, points: Floats) -> Floats:
    """Unchanged on the same lattice, since a point in a deep cell has no digit to spare."""
    if other.lattice == mesh.lattice:
        return points
    return other.to_grid_units(mesh.lattice.points(points[: mesh.dim]))


def _functionals(
    old: Numbering,
    coefficients: Floats,
    old_mesh: Mesh,
    mesh: Mesh,
    degree: int,
    levels: Integers,
    cells: Cells,
    local: Integers,
    points: Floats,
) -> Floats:
    """The coefficients of the B-splines `local` of some cells of a mesh, in old functions.

    Each is taken from the old element that holds one of the `points`.
    """
    elements, orders = old.elements, range(min(degree, old.space.degree) + 1)
    element, _ = elements.locate(points.T)
    at = np.flatnonzero(element >= 0)
    levels, cells, local = levels[at], cells[at], local[at]
    old_levels, old_cells, factors = elements.levels[element[at]], elements.cells[element[at]], []
    for axis, ratio in enumerate(np.divide(mesh.lattice.spacing, old_mesh.lattice.spacing)):
        # Along one axis, few of the cases differ.
        cases = np.array([levels, old_levels, cells[:, axis], old_cells[:, axis], local[:, axis]])
        _, first, case = np.unique(row_keys(cases.T), return_index=True, return_inverse=True)
        side, scale = 0.5 ** levels[first], 2.0 ** old_levels[first]
        middles = _in_units_of(old_mesh, mesh, np.asarray((cells[first].T + 0.5) * side))[axis]
        weights = dual_weights(degree)[local[first, axis], : len(orders)]
        weights = weights * (ratio * side * scale)[:, None] ** np.array(orders)
        derivatives = splines(old.space.degree, middles * scale - old_cells[first, axis], *orders)
        factors.append(np.einsum("nk,kna->na", weights, derivatives)[case])
    found = np.zeros((len(element), coefficients.shape[1]), coefficients.dtype)
    found[at] = old.space.combine(coefficients, element[at], factors)
    return found

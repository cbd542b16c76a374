"""The symmetric cut-edge (ghost fluid) stencil for a Dirichlet boundary, on one rank's patch.

Where the boundary cuts an edge at a fraction θ of the spacing h, the neighbour is dropped and the
edge's conductance is a / (θh²) in place of a / h². Gibou, Fedkiw, Cheng and Kang, J. Comput. Phys.
176 (2002) 205-227. A radial problem uses finite volumes on spherical shells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask, constant
from parshift.geometry.domain import Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate
from parshift.problem.problem import Problem
from parshift.stencil.cell_means import node_potentials
from parshift.stencil.runs import WALL, Stencil
from parshift.stencil.stencil import parities


class CutRows(NamedTuple):
    """The unknowns whose edge in one direction meets the boundary, and how far along it."""

    rows: Integers
    fractions: Floats


class Edges(NamedTuple):
    """Runs of rows as `Stencil` has them, in global numbers. A cut row is a run of its own."""

    starts: Integers
    first_neighbours: Integers
    cuts: list[CutRows]


def _sublattices(
    inside: Mask, patch: Patch, coloured: bool
) -> Iterator[tuple[tuple[slice, ...], Mask, slice]]:
    """In storage order: the nodes of each parity, which of them are inside, and their rows."""
    stride, filled = 2 if coloured else 1, 0
    for parity in parities(len(patch)) if coloured else [0]:
        skips = [((parity >> axis) - nodes.start) % stride for axis, nodes in enumerate(patch)]
        nodes = tuple(slice(skip, None, stride) for skip in skips[::-1])
        chosen = np.ascontiguousarray(inside[nodes])
        rows = slice(filled, filled + np.count_nonzero(chosen))
        yield nodes, chosen, rows
        filled = rows.stop


def unknown_indices(inside: Mask, patch: Patch, coloured: bool) -> Integers:
    """The lattice indices (axes, unknowns) of the inside nodes, in storage order."""
    indices = np.empty((len(patch), np.count_nonzero(inside)), dtype=np.int32)
    for nodes, chosen, rows in _sublattices(inside, patch, coloured):
        for axis, (whole, part) in enumerate(zip(patch, nodes[::-1], strict=True)):
            line = np.arange(whole.start, whole.stop, dtype=np.int32)[part]
            everywhere = np.broadcast_to(line.reshape([-1] + [1] * axis), chosen.shape)
            indices[axis, rows] = np.ascontiguousarray(everywhere)[chosen]
    return indices


def fill_numbers(inside: Mask, patch: Patch, coloured: bool, first: int, out: Integers) -> None:
    """Number the inside nodes in storage order, in an array over the patch."""
    for nodes, chosen, rows in _sublattices(inside, patch, coloured):
        numbers = np.full(chosen.shape, WALL, out.dtype)
        numbers[chosen] = np.arange(first + rows.start, first + rows.stop, dtype=out.dtype)
        out[nodes] = numbers


def flat_positions(indices: Integers, patch: Patch) -> Integers:
    """Where nodes lie in a flattened array over the patch."""
    positions = np.zeros(indices.shape[1], dtype=np.intp)
    for index, nodes in zip(indices[::-1], patch[::-1], strict=True):
        positions *= len(nodes)
        positions += index - nodes.start
    return positions


def edges_on_patch(
    patch: Patch, sample: Sample, indices: Integers, numbers: Integers, first_row: int, stride: int
) -> Edges:
    """`numbers` holds the global unknown numbers on the patch and one more node all round.

    Nodes in a run are `stride` apart along x. With 0, each row is a run of its own.
    """
    dim, count = indices.shape
    own_numbers = numbers[(slice(1, -1),) * dim]
    cuts = [CutRows(own_numbers.flat[c.nodes] - first_row, c.fractions) for c in sample.cuts]
    is_start = np.ones(count + 1, dtype=bool)
    is_start[1:-1] = indices[0, 1:] != indices[0, :-1] + stride if stride else True
    for index in indices[1:]:
        is_start[1:-1] |= index[1:] != index[:-1]
    # At the two ends of the patch, a neighbour along x is another rank's.
    ends = own_numbers[..., :1], own_numbers[..., -1:]
    for rows in [each[each != WALL] - first_row for each in ends] + [cut.rows for cut in cuts]:
        is_start[rows] = is_start[rows + 1] = True
    starts = np.flatnonzero(is_start).astype(np.int32)
    grown = tuple(range(nodes.start - 1, nodes.stop + 1) for nodes in patch)
    padded = flat_positions(indices[:, starts[:-1]], grown)
    neighbours = np.empty((2 * dim, len(padded)), dtype=numbers.dtype)
    for direction, cut in enumerate(cuts):
        axis, sign = direction // 2, direction % 2 * 2 - 1
        step = numbers.strides[dim - 1 - axis] // numbers.itemsize
        numbers.take(padded + sign * step, out=neighbours[direction], mode="clip")
        neighbours[direction, np.searchsorted(starts, cut.rows)] = WALL
    return Edges(starts, neighbours, cuts)


def build_stencil(problem: Problem, lattice: Lattice, indices: Integers, edges: Edges) -> Stencil:
    count = indices.shape[1]
    varies = problem.diffusion is not None or isinstance(problem.domain, Radial)
    conductance = np.empty((len(edges.cuts), count if varies else len(edges.starts) - 1))
    for direction, (cut_rows, fractions) in enumerate(edges.cuts):
        axis, sign = direction // 2, direction % 2 * 2 - 1
        columns = cut_rows if varies else np.searchsorted(edges.starts, cut_rows)
        conductance[direction] = lattice.spacing[axis] ** -2
        conductance[direction, columns] /= fractions
        if problem.diffusion is not None:
            to_midpoint = np.full(count, sign / 2)
            to_midpoint[cut_rows] *= fractions
            if isinstance(problem.domain, Radial):
                to_midpoint = np.maximum(
                    to_midpoint, -indices[0]
                )  # There is no radius below the centre.
            midpoints = [index + to_midpoint * (k == axis) for k, index in enumerate(indices)]
            points = lattice.points(midpoints)
            conductance[direction] *= evaluate("diffusion", problem.diffusion, points, True)

    potential, mass = constant(0, count), constant(1, count)
    if problem.has_coefficients:
        points = lattice.points(indices)
        if problem.potential is not None:
            potential = node_potentials(problem, lattice, indices)
        if problem.density is not None:
            mass = np.full(count, evaluate("density", problem.density, points, True))
        if problem.diffusion is not None:  # Only to refuse one that is invalid at a node.
            evaluate("diffusion", problem.diffusion, points, True)
    if isinstance(problem.domain, Radial):
        # Each edge gets its sphere's area, and each node its shell's volume over the spacing.
        ball, nodes, spacing = problem.domain, indices[0], lattice.spacing[0]
        weights = ball.shell_volumes(nodes * spacing, spacing) / spacing
        mass, potential = mass * weights, potential * weights
        conductance *= ball.sphere_areas((nodes + np.array([[-0.5], [0.5]])) * spacing)
    return Stencil(edges.starts, edges.first_neighbours, conductance, potential, mass)

"""The symmetric cut-edge stencil (Gibou, Fedkiw, Cheng and Kang, 2002) on one rank's patch.

Where the boundary cuts an edge at a fraction t of the spacing h, the neighbour is dropped and
the edge's conductance is a / (t h^2) in place of a / h^2. A radial problem is the
finite-volume scheme on spherical shells.
"""

import numpy as np

from parshift.arrays import Integers, Mask
from parshift.discretization.coefficients import evaluate
from parshift.discretization.differences.colouring import parities
from parshift.discretization.differences.kernels import Stencil
from parshift.discretization.differences.stencil import WALL
from parshift.geometry.domain import Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.radial import Radial
from parshift.problem import Problem


def unknown_indices(inside: Mask, patch: Patch, coloured: bool) -> Integers:
    """The lattice indices (axes, unknowns) of the inside nodes, in storage order."""
    stride = 2 if coloured else 1
    indices = np.empty((len(patch), np.count_nonzero(inside)), dtype=np.int32)
    filled = 0
    for parity in parities(len(patch)) if coloured else [0]:
        skips = [((parity >> axis) - nodes.start) % stride for axis, nodes in enumerate(patch)]
        chosen = np.ascontiguousarray(inside[tuple(slice(s, None, stride) for s in skips[::-1])])
        rows = slice(filled, filled + np.count_nonzero(chosen))
        for axis, (nodes, skip) in enumerate(zip(patch, skips, strict=True)):
            line = np.arange(nodes.start + skip, nodes.stop, stride, dtype=np.int32)
            spread = np.broadcast_to(line.reshape([-1] + [1] * axis), chosen.shape)
            indices[axis, rows] = spread[chosen]
        filled = rows.stop
    return indices


def flat_positions(indices: Integers, patch: Patch) -> Integers:
    """Where nodes lie in a flattened array over the patch."""
    positions = np.zeros(indices.shape[1], dtype=np.intp)
    for index, nodes in zip(indices[::-1], patch[::-1], strict=True):
        positions *= len(nodes)
        positions += index - nodes.start
    return positions


def build_stencil(
    problem: Problem,
    lattice: Lattice,
    patch: Patch,
    sample: Sample,
    indices: Integers,
    numbers: Integers,
    first_row: int,
) -> Stencil:
    """`numbers` holds the global unknown numbers on the patch and one more node all round."""
    dim, count = indices.shape
    padded = flat_positions(indices, tuple(range(n.start - 1, n.stop + 1) for n in patch))
    own_numbers = numbers[(slice(1, -1),) * dim]
    neighbours = np.empty((2 * dim, count), dtype=numbers.dtype)
    conductance = np.empty((2 * dim, count))
    for direction, cuts in enumerate(sample.cuts):
        axis, sign = direction // 2, direction % 2 * 2 - 1
        step = numbers.strides[dim - 1 - axis] // numbers.itemsize
        numbers.take(padded + sign * step, out=neighbours[direction], mode="clip")
        conductance[direction] = lattice.spacing[axis] ** -2
        cut_rows = own_numbers.flat[cuts.nodes] - first_row
        neighbours[direction, cut_rows] = WALL
        conductance[direction, cut_rows] /= cuts.fractions
        if problem.diffusion is not None:
            reach = np.full(count, sign / 2)
            reach[cut_rows] *= cuts.fractions
            if isinstance(problem.domain, Radial):
                reach = np.maximum(reach, -indices[0])  # There is no radius below the centre.
            midpoints = [index + reach * (k == axis) for k, index in enumerate(indices)]
            points = lattice.points(midpoints)
            conductance[direction] *= evaluate("diffusion", problem.diffusion, points, True)

    potential, mass = np.zeros(count), np.ones(count)
    if any(part is not None for part in (problem.potential, problem.density, problem.diffusion)):
        points = lattice.points(indices)
        if problem.potential is not None:
            potential[:] = evaluate("potential", problem.potential, points, False)
        if problem.density is not None:
            mass[:] = evaluate("density", problem.density, points, True)
        if problem.diffusion is not None:
            evaluate("diffusion", problem.diffusion, points, True)
    stencil = Stencil(neighbours, conductance, potential, mass)
    if isinstance(problem.domain, Radial):
        _weigh_shells(stencil, problem.domain, indices[0], lattice.spacing[0])
    return stencil


def _weigh_shells(stencil: Stencil, ball: Radial, nodes: Integers, step: float) -> None:
    """Give each edge its sphere's area, and each node its shell's volume over the spacing."""
    weights = ball.shell_volumes(nodes * step, step) / step
    stencil.mass[:] *= weights
    stencil.potential[:] *= weights
    stencil.conductance[:] *= ball.sphere_areas((nodes + np.array([[-0.5], [0.5]])) * step)

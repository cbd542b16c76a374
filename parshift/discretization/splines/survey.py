"""Refining a mesh, before any solve, until its quadrature sees each feature of the coefficients.

The error indicator can only respond to what the quadrature points see. So each coefficient is
sampled on a much finer grid. A cell is halved while its samples have an extremum that is missed by
a subsample as coarse as those points. A feature narrower than the fine grid is looked for only
where a comparison in an expression describes it. This is a heuristic of ours.
"""

from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.discretization.splines.mesh import Cells, Mesh
from parshift.expressions import Expression
from parshift.expressions.extremes import comparisons, find_sign_change
from parshift.expressions.tree import Tree
from parshift.geometry.lattice import Lattice
from parshift.problem import Problem

_MOST_SAMPLES = {1: 1 << 17, 2: 1 << 20}
"""More would find narrower features, and take longer than a small solve."""
_SEEN_PER_CELL = 4
"""The samples along a cell's side that stand for its quadrature points."""
_MISSED_FRACTION = 0.25
"""The subsample may miss this fraction of a cell's range of values, as at a smooth extremum."""
_OFFSET = (5**0.5 - 2) / 64
"""Of the samples, in their spacing: keeps them off a singularity at a round number."""


def resolve_coefficients(problem: Problem, mesh: Mesh) -> Mesh:
    """Rank-local, and of bounded cost."""
    functions = [part for part in (problem.potential, problem.density, problem.diffusion) if part]
    depth = int(np.log2(_MOST_SAMPLES[mesh.dim] / np.prod(mesh.shape)) / mesh.dim)
    if not functions or 2**depth <= _SEEN_PER_CELL:
        return mesh
    spacing = tuple(step * 0.5**depth for step in mesh.lattice.spacing)
    origin = tuple(np.add(mesh.lattice.origin, np.multiply(spacing, 0.5 + _OFFSET) - spacing))
    counts = tuple(count * 2**depth + 2 for count in mesh.shape[: mesh.dim])
    fine = Lattice(counts, origin, spacing)
    patch = tuple(range(1, count - 1) for count in counts)
    inside = problem.domain.sample(fine, patch).inside.T
    points = fine.points(index + 1 for index in np.nonzero(inside))
    if not inside.any():
        return mesh
    for function in functions:
        values = np.full(inside.shape, np.nan)
        try:
            with np.errstate(all="ignore"):
                values[inside] = function(*(axis.copy() for axis in points))
        except Exception:  # Assembly meets the same fault, and names it.
            return mesh
        mesh = mesh.with_refined(list(_unresolved(values, mesh, depth)))
        for level in comparisons(function.tree) if isinstance(function, Expression) else ():
            mesh = mesh.with_refined(
                _around_small_region(level, np.array(points), max(spacing), mesh)
            )
    return mesh


def _unresolved(values: Floats, mesh: Mesh, depth: int) -> Iterator[Cells]:
    """For each level, the cells in which an extreme sample is far outside the subsample's range."""
    values = values.reshape(len(values), -1)
    noise = 1e-12 * float(np.nanmax(np.abs(values[np.isfinite(values)]), initial=0))
    for level in range(depth - 2):
        side = 2 ** (depth - level)
        tall = side if mesh.dim == 2 else 1
        blocks = values.reshape(-1, side, values.shape[1] // tall, tall)
        picks = np.rint(
            np.linspace(0, 1, _SEEN_PER_CELL + 1) * (np.array([[side], [tall]]) - 1)
        ).astype(int)
        subsample = blocks[:, picks[0]][..., picks[1]]
        (low, high), (seen_low, seen_high) = (
            [pick.reduce(pick.reduce(part, axis=1), axis=2) for pick in (np.fmin, np.fmax)]
            for part in (blocks, subsample)
        )
        with np.errstate(invalid="ignore"):
            hidden = (
                np.maximum(seen_low - low, high - seen_high)
                > _MISSED_FRACTION * (high - low) + noise
            )
        # Beside a wall, the subsample may miss the extreme only because it lies next to the wall.
        at_wall: Mask = np.isnan(subsample).any(axis=(1, 3))
        i, j = np.nonzero(hidden & (~at_wall | _has_inner_peak(values, side, tall)))
        yield i + 1j * j


def _has_inner_peak(values: Floats, side: int, tall: int) -> Mask:
    """For each cell, whether its highest or lowest sample has all its neighbours inside."""
    padded = np.pad(np.isnan(values), 1, constant_values=True)
    beside = padded[2:, 1:-1] | padded[:-2, 1:-1]
    if tall > 1:
        beside |= padded[1:-1, 2:] | padded[1:-1, :-2]
    shape = (-1, side, values.shape[1] // tall, tall)
    blocks, outer = values.reshape(shape), np.where(beside, values, np.nan).reshape(shape)
    found = np.zeros(blocks.shape[::2], dtype=bool)
    for pick in (np.fmin, np.fmax):
        extreme, at_wall = (
            pick.reduce(pick.reduce(part, axis=1), axis=2) for part in (blocks, outer)
        )
        found |= extreme != at_wall
    return found


def _around_small_region(level: Tree, points: Floats, step: float, mesh: Mesh) -> list[Cells]:
    """The cells around a change of sign that no sample shows."""
    found = find_sign_change(level, points, step)
    if found is None or found[2] == step:
        return []
    points, values, step = found
    units = mesh.to_grid_units(list(points[:, [np.nanargmin(np.abs(values))]]))
    depth = int(np.ceil(np.log2(max(mesh.lattice.spacing) / step)))
    return [mesh.dilated(mesh.cells_at(units, k), 2) for k in range(depth)]

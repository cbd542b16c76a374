"""Refining a mesh, before any solve, until its quadrature sees each feature of the coefficients.

The error indicator can only respond to what the quadrature points see. So each coefficient is
sampled on a much finer grid. A cell is halved while its samples have an extremum that is missed by
a subsample as coarse as those points. A feature narrower than the fine grid is found only where
a comparison describes it, or `geometry/features.py` finds it. A mesh about as fine as that grid is
left alone: cutting its cells still finds every interface. This is a heuristic of ours.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.expressions import Expression
from parshift.expressions.extremes import comparisons, find_sign_change
from parshift.expressions.tree import Tree
from parshift.geometry.lattice import Lattice
from parshift.geometry.sampling import values_at
from parshift.problem.features import Feature
from parshift.problem.problem import Problem
from parshift.problem.walls.solid import Solid
from parshift.splines.mesh import Cells, Mesh
from parshift.splines.solid.cutting import Forest

_MOST_SAMPLES = {1: 1 << 17, 2: 1 << 20, 3: 1 << 21}
"""More would find narrower features, and take longer than a small solve."""
_SEEN_PER_CELL = 4
"""The samples along a cell's side that stand for its quadrature points."""
_MISSED_FRACTION = 0.25
"""The subsample may miss this fraction of a cell's range of values, as at a smooth extremum."""
_FEW_STEPS = 4
"""Of the problem's own sample. A wider peak is found by the samples here."""
_WIDTHS_PER_CELL = 12
"""Some quadrature point feels a peak, if its cell is at most this many times as wide."""
_SHIFT = 0.37
"""Of a cell: the samples are also divided into blocks that are moved by this much."""
_MOST_CURVED_CELLS = 200
"""At one level. More lie along a thin wire or sheet, which is too costly to follow."""
_OFFSET = (5**0.5 - 2) / 64
"""Of the samples, in their spacing: keeps them off a singularity at a round number."""


def resolve_coefficients(problem: Problem, mesh: Mesh) -> Mesh:
    """Rank-local, and of bounded cost."""
    functions, mesh = problem.coefficients, _around_narrow_features(problem, mesh)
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


def _around_narrow_features(problem: Problem, mesh: Mesh) -> Mesh:
    """Refined at each peak or dip that is too narrow for the samples. A layer is left to them."""
    for _, feature in problem.narrow_features:
        cells_across = feature.widths / mesh.lattice.spacing
        if (feature.widths < _FEW_STEPS * np.array(problem.sample.lattice.spacing)).all():
            depth = int(np.ceil(-np.log2(_SEEN_PER_CELL * cells_across.max())))
            units = mesh.to_grid_units(list(feature.point[:, None]))
            levels = range(min(depth, mesh.deepest_level))
            mesh = mesh.with_refined([mesh.dilated(mesh.cells_at(units, k), 1) for k in levels])
    return mesh


def missed_features(
    problem: Problem, mesh: Mesh, has_interfaces: bool
) -> list[tuple[str, Feature]]:
    """Those that may lie between the quadrature points, each with its coefficient's name."""
    missed = []
    for name, feature in problem.narrow_features:
        is_expression = isinstance(problem.named_coefficients[name], Expression)
        units, level = mesh.to_grid_units(list(feature.point[:, None])), 0
        while level < len(mesh.refined) and mesh.is_refined(level, mesh.cells_at(units, level))[0]:
            level += 1
        is_seen = (_WIDTHS_PER_CELL * 2.0**level * feature.widths > mesh.lattice.spacing).all()
        if not (is_seen or (feature.has_jumps and is_expression and has_interfaces)):
            missed.append((name, feature))
    return missed


def resolve_solid(solid: Solid, mesh: Mesh) -> Mesh:
    """Refined around the walls and interfaces that are far more curved than its cells are wide."""
    rows, most = np.ones(mesh.shape[mesh.strip_axis], dtype=bool), mesh.deepest_level
    tree = Forest(solid, replace(mesh, refined=()), rows, np.empty((3, 0)), most).tree
    # At the tip of a cone no depth is enough, so the error indicator must decide.
    is_endless = np.isin(tree.root, tree.root[tree.is_bent & (tree.depth == most)])
    marked = []
    for depth in range(1, most):
        low, size = tree.boxes.take(tree.is_bent & (tree.depth == depth) & ~is_endless)
        cells = np.unique(mesh.cells_at(low + size / 2, depth - 1))
        if not 0 < len(cells) <= _MOST_CURVED_CELLS:
            break
        marked.append(mesh.dilated(cells, 1))
    return mesh.with_refined(marked)


def resolve_wells(
    problem: Problem, mesh: Mesh, value: float, waves: Floats, margin: int, points: Floats
) -> Mesh:
    """Halved where a mode's local wave number is above each level's, and `margin` cells around.

    A well too small for the samples is looked for in refined cells, and at the singular `points`.
    """
    seeds = mesh.to_grid_units(list(points))
    if not (len(waves) and problem.has_coefficients):
        return mesh
    box, dim = np.transpose(problem.domain.bounds)[..., None], mesh.dim
    cells, wells = mesh.names(np.indices(mesh.shape[:dim]).reshape(dim, -1)), []
    places = np.indices((_SEEN_PER_CELL,) * dim).reshape(dim, 1, -1)
    for level, wave in enumerate(waves):
        units = mesh.indices(cells)[:dim, :, None] + (places + 0.5 + _OFFSET) / _SEEN_PER_CELL
        samples = list(np.clip(mesh.lattice.points(units.reshape(dim, -1) * 0.5**level), *box))
        potential, density, diffusion = (
            values_at("coefficient", each, samples) if each else plain
            for each, plain in (
                (problem.potential, 0),
                (problem.density, 1),
                (problem.diffusion, 1),
            )
        )
        is_in_well = value * density - potential > wave**2 * diffusion
        wells.append(cells[np.reshape(is_in_well, units.shape[1:]).any(axis=1)])
        around = mesh.dilated(np.r_[wells[-1], mesh.cells_at(seeds, level)], 1)
        near = [mesh.within_grid(level, around), *mesh.refined[level:][:1]]
        takes_all = places.size * np.prod(mesh.shape) * 2 ** (dim * level) < _MOST_SAMPLES[dim] / 4
        cells = mesh.children(cells if takes_all else np.unique(np.concatenate(near)))
    for level in reversed(range(len(waves) - 1)):
        wells[level] = np.union1d(wells[level], mesh.cells_at(mesh.indices(wells[level + 1]), -1))
    return mesh.with_refined([mesh.dilated(each, margin) for each in wells])


def _unresolved(values: Floats, mesh: Mesh, depth: int) -> Iterator[Cells]:
    """For each level, the cells in which an extreme sample is far outside the subsample's range."""
    noise = 1e-12 * float(np.nanmax(np.abs(values[np.isfinite(values)]), initial=0))
    padded, beside = (
        np.pad(np.isnan(values), 1, constant_values=True),
        np.zeros(values.shape, dtype=bool),
    )
    for axis, step in itertools.product(range(mesh.dim), (-1, 1)):
        beside |= np.roll(padded, step, axis)[(slice(1, -1),) * mesh.dim]
    by_walls = np.where(beside, values, np.nan)
    for level in range(depth - 2):
        side = 2 ** (depth - level)
        # A peak on a cell's edge is in its subsample, though no quadrature point is there.
        shift = round(_SHIFT * side)
        moved = (
            np.pad(each, (0, shift), "edge")[(slice(shift, None),) * mesh.dim]
            for each in (values, by_walls)
        )
        own, straddling = (
            np.array(np.nonzero(_hides_a_peak(samples, beside_walls, side, noise)))
            for samples, beside_walls in ((values, by_walls), moved)
        )
        corners = np.indices((2,) * mesh.dim).reshape(mesh.dim, 1, -1)
        covered = (straddling[..., None] + corners).reshape(mesh.dim, -1)
        is_new = ~np.isin(mesh.names(straddling), mesh.dilated(mesh.names(own), 1))
        cells = np.hstack([own, covered[:, np.repeat(is_new, corners.shape[2])]])
        yield mesh.within_grid(level, np.unique(mesh.names(cells)))


def _hides_a_peak(values: Floats, by_walls: Floats, side: int, noise: float) -> Mask:
    """For each block with this many samples a side."""
    shape = [size for count in values.shape for size in (count // side, side)]
    subsample = values.reshape(shape)
    for axis in range(1, len(shape), 2):
        subsample = subsample.take(
            np.rint(np.linspace(0, side - 1, _SEEN_PER_CELL + 1)).astype(int), axis
        )
    (low, high), (seen_low, seen_high), at_walls = map(
        _extremes, (values.reshape(shape), subsample, by_walls.reshape(shape))
    )
    with np.errstate(invalid="ignore"):
        missed = np.maximum(seen_low - low, high - seen_high)
        is_hidden = missed > _MISSED_FRACTION * (high - low) + noise
    # Beside a wall, the subsample may miss the extreme only because it lies next to the wall.
    has_wall = np.isnan(subsample).any(axis=tuple(range(1, len(shape), 2)))
    has_inner_peak = (np.array([low, high]) != at_walls).any(axis=0)
    return np.asarray(is_hidden & (~has_wall | has_inner_peak))


def _extremes(blocks: Floats) -> list[Floats]:
    """The least and the greatest value in each block. Every other axis runs within the blocks."""
    least = most = blocks
    for axis in range(1, blocks.ndim // 2 + 1):
        least, most = np.fmin.reduce(least, axis), np.fmax.reduce(most, axis)
    return [least, most]


def _around_small_region(level: Tree, points: Floats, step: float, mesh: Mesh) -> list[Cells]:
    """The cells around a change of sign that no sample shows."""
    found = find_sign_change(level, points, step)
    if found is None or found[2] == step:
        return []
    points, values, step = found
    units = mesh.to_grid_units(list(points[:, [np.nanargmin(np.abs(values))]]))
    depth = int(np.ceil(np.log2(max(mesh.lattice.spacing) / step)))
    return [mesh.dilated(mesh.cells_at(units, k), 2) for k in range(depth)]

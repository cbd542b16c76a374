"""Refining a mesh, before any solve, until its quadrature sees each feature of the problem.

The error indicator can only respond to what the quadrature points see. The problem's survey says
where they would miss a peak of a coefficient. A narrow spot is refined to its own size, but a layer
only as far as the survey's sample can follow it. What is then still missed goes into the bars.
"""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Mask, expand_ranges
from parshift.geometry.arcs import projections
from parshift.geometry.boundary import CUSP_ANGLE
from parshift.geometry.graphs import as_points
from parshift.geometry.necks import necks_of
from parshift.problem.features import Feature, Term, sampled
from parshift.problem.problem import Problem
from parshift.problem.survey import Surveyed
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.polyhedron import Polyhedron
from parshift.problem.walls.shape import TypedBoundary
from parshift.problem.walls.solid import Solid
from parshift.splines.edges.necks import ringed_necks
from parshift.splines.edges.singular import Edges
from parshift.splines.mesh import Mesh, cells_at, distinct
from parshift.splines.spec import Region

_SEEN_PER_CELL = 4
"""The points along a cell's side that stand for its quadrature points."""
_WIDTHS_PER_CELL = 12
"""Some quadrature point feels a peak, if its cell is at most this many times as wide."""
_SPOT_MARGIN = 4.0
"""A plain solve states a quarter of its bar, since the indicator overstates an error. The effect of
a spot inside the domain is not overstated, and only a mesh that is not refined misses one."""
_MOST_CURVED_CELLS = 200
"""At one level. More lie along a thin wire or sheet, which is too costly to follow."""
_WAVE_MARGIN = 2.0
"""On the wave number that is expected, in the search for resonators."""
_CHANNEL = 4
"""A channel is at least this many times as long as wide, and gets this many cells along it."""
_CELLS_PER_NECK = 3.0
"""To the width of a resonator's neck. With fewer, its mode may be too high to be computed."""


def resolve_coefficients(problem: Problem, shape: Region, mesh: Mesh) -> Mesh:
    """Rank-local, and of bounded cost."""
    if not problem.varies:
        return mesh
    survey, spacing, marked = problem.survey, np.array(mesh.lattice.spacing), []
    spots = [
        feature
        for each, feature in survey.features
        if each.is_spot(feature)
        and not _are_in_layers(each, shape, feature.point[:, None], feature.widths.max())[0]
    ]
    centres = _in_grid_units(spots, mesh)
    sizes = np.array([(each.widths / spacing).max() for each in spots])
    for level in range(mesh.deepest_level):
        is_small = _SEEN_PER_CELL * sizes * 2.0**level < 1
        cells = mesh.dilated(cells_at(centres[:, is_small], level), 1)
        apart = spacing / _SEEN_PER_CELL / 2.0**level
        if (hidden := survey.hidden_points(apart)) is not None:
            for each, probe in zip(survey.coefficients, hidden, strict=True):
                points = probe.points[:, ~_are_in_layers(each, shape, probe.points, apart.max())]
                cells = np.r_[cells, cells_at(mesh.to_grid_units(list(points)), level)]
        elif not len(cells):
            break
        marked.append(cells)
    return mesh.with_refined(marked)


def _are_in_layers(of: Surveyed, shape: Region, points: Floats, width: float) -> Mask:
    """Whether each of (dim, n) points lies in a layer of a diffusion that the cutter follows.

    Such a layer has quadrature points of its own. It is told by a constant value, and by long
    interfaces within its width. A well in the potential needs cells for the modes that it binds.
    """
    count = points.shape[1]
    if not (isinstance(shape, TypedBoundary) and of.term is Term.STIFFNESS and of.has_breaks):
        return np.zeros(count, dtype=bool)
    interfaces = shape[shape.kinds == Kind.INTERFACE]
    if not (count and len(interfaces)):
        return np.zeros(count, dtype=bool)
    point, piece, _ = projections(interfaces, points, width)
    is_long = interfaces.chords[piece] > _SEEN_PER_CELL * width
    long, short = (np.bincount(point, each, count) > 0 for each in (is_long, ~is_long))
    here, beside = (
        sampled(of.function, points + np.multiply(step, width)) for step in (0, [[7e-7], [3e-7]])
    )
    return np.asarray(long & ~short & (here == beside))


def unseen_errors(
    problem: Problem, mesh: Mesh, has_interfaces: bool, volume: float, values: Floats, bottom: float
) -> tuple[Floats, str]:
    """Of eigenvalues, from the worst feature that may lie between the quadrature points.

    Also what to say of it. `bottom` is that of the spectrum. Rank-local.
    """
    errors, cause = np.zeros(len(values)), ""
    for each in problem.survey.coefficients if problem.varies else ():
        # A wall is always cut where an expression on it jumps.
        missed = _missed(
            each.features, mesh, each.has_breaks and (has_interfaces or each.is_on_walls)
        )
        effect = problem.survey.effect(each, missed, volume, values, values - bottom)
        if not each.is_on_walls and any(map(each.is_spot, missed)):
            effect *= _SPOT_MARGIN
        if effect.sum() > errors.sum():
            worst = max(missed, key=lambda one: one.size * abs(one.value - one.around))
            errors, place = effect, ", ".join(f"{x:.4g}" for x in worst.point)
            cause = (
                f"the {each.name} has a layer about {worst.widths.min():.1g} wide near ({place}), "
                "too thin for the cells"
            )
            if not each.is_on_walls:
                cause += "; write it with comparisons, as in abs(x - a) < w"
    return errors, cause


def _missed(features: list[Feature], mesh: Mesh, are_jumps_cut: bool) -> list[Feature]:
    levels, _ = mesh.locate(_in_grid_units(features, mesh))
    return [
        each
        for each, level in zip(features, levels, strict=True)
        if (_WIDTHS_PER_CELL * 2.0**level * each.widths <= mesh.lattice.spacing).any()
        and not (each.has_jumps and are_jumps_cut)
    ]


def _in_grid_units(features: list[Feature], mesh: Mesh) -> Floats:
    return mesh.to_grid_units(list(np.reshape([each.point for each in features], (-1, mesh.dim)).T))


def resolve_solid(solid: Solid, mesh: Mesh) -> Mesh:
    """Refined around the walls and interfaces that are far more curved than its cells are wide."""
    if isinstance(solid, Polyhedron):  # Its cutter misses no wall, so the indicator sees them all.
        return mesh
    from parshift.splines.solid.cutting import find_bends

    most, marked = mesh.deepest_level, []
    bends = find_bends(solid, replace(mesh, refined=()), most)
    # At the tip of a cone no depth is enough, so the error indicator must decide.
    is_endless = np.isin(bends.cell, bends.cell[bends.depth == most])
    for depth in range(1, most):
        low, size = bends.boxes.take((bends.depth == depth) & ~is_endless)
        cells = distinct(cells_at(low + size / 2, depth - 1))
        if not 0 < len(cells) <= _MOST_CURVED_CELLS:
            break
        marked.append(mesh.dilated(cells, 1))
    return mesh.with_refined(marked)


def resolve_necks(solid: Solid, edges: Edges, mesh: Mesh, wave: float) -> Mesh:
    """Refined at the necks of the resonators that may have a mode below a wave number.

    A spline that spans a neck ties the cavity to the rest. The space then lacks the resonator's
    mode, and the indicators of the other modes give no sign of it.
    """
    if solid.walls.are_all_fixed:
        return mesh
    if isinstance(solid, Polyhedron):
        ends, widths = necks_of(solid.shells, _WAVE_MARGIN * wave)
    else:
        ends, widths = ringed_necks(solid, edges)
    starts, stops = (mesh.to_grid_units(list(ends[:, k].T)) for k in range(2))
    lengths, marked = np.abs(stops - starts).max(axis=0), []
    for level in range(mesh.deepest_level):
        is_narrow = widths * 2.0**level < _CELLS_PER_NECK * max(mesh.lattice.spacing)
        counts = np.ceil(lengths * 2.0**level).astype(np.int64) * is_narrow
        side, step = expand_ranges(0 * counts, counts)
        if not len(side):
            break
        points = starts[:, side] + (stops - starts)[:, side] * step / counts[side]
        marked.append(mesh.dilated(distinct(cells_at(points, level)), 1))
    return mesh.with_refined(marked)


def resolve_channels(shape: TypedBoundary, mesh: Mesh) -> Mesh:
    """The same in the plane, where only a channel much longer than wide makes a mode so low.

    The mode falls along the channel, so the cells at its mouths must be shorter than it.
    """
    is_free = shape.kinds == Kind.FREE
    if not is_free.any():
        return mesh
    wedges = shape.junctions()
    sides = np.array([wedges.incoming, wedges.outgoing])
    at = np.flatnonzero((wedges.angles > np.pi + CUSP_ANGLE) & is_free[sides].all(axis=0))
    points, sides, lengths = as_points(wedges.points[at]), sides[:, at], shape.wall_sizes
    mouth, facing, t = shape.locate(points, lengths / _CHANNEL)
    walls = shape[facing]
    offsets = (points[mouth] - walls.points(t[:, None])[:, 0]) / walls.tangents(t[:, None])[:, 0]
    # The domain is on the left of a wall.
    is_across = is_free[facing] & (offsets.imag > np.abs(offsets.real))
    is_across &= (facing != sides[:, mouth]).all(axis=0)
    own = lengths[sides[:, mouth]]
    lengths = np.minimum(np.where(own > _CHANNEL * offsets.imag, own, np.inf), lengths[facing])
    is_across &= own.max(axis=0, initial=0) > _CHANNEL * offsets.imag
    units = mesh.to_grid_units(list(wedges.points[at[mouth[is_across]]].T))
    cells, marked = lengths.min(axis=0)[is_across] / max(mesh.lattice.spacing), []
    for level in range(mesh.deepest_level):
        if not (is_short := cells * 2.0**level < _CHANNEL).any():
            break
        marked.append(mesh.dilated(cells_at(units[:, is_short], level), _CHANNEL // 2))
    return mesh.with_refined(marked)

"""Weyl's law for a problem's own walls and symmetry class, accurate enough to be drawn.

The solvers take the law's integrals from their own grids. A picture needs them to a fraction of
one eigenvalue, so here they come from the traced boundary, or else from a fine lattice.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import ConvergenceError
from parshift.geometry.domain import Sample
from parshift.geometry.lattice import Lattice
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary, solved_shape
from parshift.problem.weyl import WallRule, WeylLaw

_QUADRATURE_NODES = {1: 4001, 2: 301, 3: 97}
"""By dimension, along each axis. The tests find Weyl's count to 1 % with these."""
_LEAST_SLOPE = 1e-3
"""Per spacing. It gives a normal to a thin wall, across which the indicator has no slope."""
_WALL_POINTS = 2000
"""In all, along a plane boundary."""


class _Rule(NamedTuple):
    points: Floats
    weights: Floats


def weyl_count(problem: Problem, values: Floats) -> Floats:
    """The smooth count of eigenvalues below each of `values`."""
    domain, measure, dim = problem.domain, problem.measure, problem.domain.dim
    (low, high), cells = np.transpose(domain.bounds), _QUADRATURE_NODES[dim] - 1
    if measure.least_spacing * cells > high[0] - low[0]:
        cells = int((high[0] - low[0]) / measure.least_spacing)
    fine = Lattice((cells + 1,) * dim, tuple(low), tuple((high - low) / cells))
    volume, wall, kinds = _from_lattice(problem, fine)
    size = float(volume.weights.sum())
    if dim < 3:
        with suppress(ConvergenceError):  # A boundary may be too rough to trace.
            size, wall, kinds = _from_shape(problem)
    law = WeylLaw(dim, size, 0.0)
    if problem.has_coefficients and volume.weights.size:
        sample = problem.values_at(volume.points)
        # A point may meet a singularity that the grid missed. It then counts no modes.
        sample[:, np.isnan(sample).any(axis=0) | (sample[2] <= 0)] = [[0], [0], [1]]
        law = WeylLaw(dim, size, 0.0, sample, weights=volume.weights)
    alpha, is_free = np.where(vanishes(kinds), np.inf, 0.0), kinds == Kind.FREE
    alpha[is_free] = problem.walls.alpha(domain, list(wall.points[:, is_free]))
    is_centre = measure.has_centre & (wall.points[0] == 0)
    weights = wall.weights * (kinds != Kind.SEAM) * ~is_centre
    walls = WallRule(weights, problem.values_at(wall.points), alpha)
    # The centre's share is from McMahon's expansion of the Bessel zeros.
    centre = (1 - measure.power) / 4 * is_centre.sum()
    return np.array([law.two_terms(value, walls) + centre for value in values])


def _from_shape(problem: Problem) -> tuple[float, _Rule, Integers]:
    """The exact size of the region that is solved on, and a rule on its boundary."""
    shape = solved_shape(problem.domain, problem.walls)
    if not isinstance(shape, TypedBoundary):
        return shape.measures()[0], _Rule(shape.ends.reshape(1, -1), shape.wall_sizes), shape.kinds
    nodes, weights = np.polynomial.legendre.leggauss(min(max(_WALL_POINTS // len(shape), 1), 50))
    pieces, t = np.arange(len(shape)), np.tile(nodes, (len(shape), 1))
    lengths = np.hypot(*shape.at(pieces, t, 1)) * weights
    rule = _Rule(shape.at(pieces, t).reshape(2, -1), lengths.ravel())
    return shape.measures()[0], rule, np.repeat(shape.kinds, len(nodes))


def _from_lattice(problem: Problem, lattice: Lattice) -> tuple[_Rule, _Rule, Integers]:
    """Rules for the volume and for the boundary, from the inside nodes and their cut edges."""
    domain, walls = problem.domain, problem.walls
    sample = domain.sample(lattice, lattice.whole)
    volumes, places, areas = _weights(sample, lattice)
    points = np.array(lattice.points(places))
    kinds = walls.kinds(domain, points)
    nodes = np.array(np.nonzero(sample.inside)[::-1])
    volume = _Rule(np.array(lattice.points(nodes)), volumes[sample.inside.ravel()] / walls.copies)
    areas /= walls.copies
    for axis, _, kind in walls.mirrors(domain):
        on_mirror = nodes[axis] == lattice.shape[axis] // 2
        points = np.hstack([points, volume.points[:, on_mirror]])
        areas = np.r_[areas, 2 * volume.weights[on_mirror] / lattice.spacing[axis]]
        kinds = np.r_[kinds, np.full(np.count_nonzero(on_mirror), kind)]
    return volume, _Rule(points, areas), kinds


def _weights(sample: Sample, lattice: Lattice) -> tuple[Floats, Floats, Floats]:
    """Each node's volume, and the place in grid units and the area of each cut.

    The boundary's normal n is estimated from the gradient of the smoothed indicator function.
    """
    from scipy.ndimage import gaussian_filter

    slopes = np.array(
        [
            gaussian_filter(sample.inside * 1.0, 1, order=order, mode="constant").ravel() / step
            for order, step in zip(
                np.eye(lattice.dim, dtype=int)[::-1], lattice.spacing, strict=True
            )
        ]
    )
    volumes, places, areas = sample.inside.ravel() * lattice.cell_volume, [], []
    for direction, cuts in enumerate(sample.cuts):
        axis = direction // 2
        normals = np.abs(slopes[:, cuts.nodes])
        normals[axis] += _LEAST_SLOPE / lattice.spacing[axis]
        normals /= np.linalg.norm(normals, axis=0)
        # The boundary's projections along all the axes add up to its area times |n|₁.
        areas.append(lattice.cell_volume / lattice.spacing[axis] / normals.sum(axis=0))
        volumes[cuts.nodes] += lattice.cell_volume * (cuts.fractions - 0.5) * normals[axis] ** 2
        places.append(cuts.places(sample.inside.shape, direction))
    return volumes, np.hstack(places), np.concatenate(areas)

"""Weyl's law with its boundary term, for the problem's own walls and symmetry class.

With k² = (λρ − V) / a, and c(d) the volume of the unit ball over (2π)^d,

    N(λ) ≈ c(d) ∫ k^d dx ∓ c(d − 1) / 4 ∮ k^(d − 1) ds,

with − on fixed walls and + on Neumann walls (Baltes and Hilf, Spectra of Finite Systems, 1976, for
constant coefficients). A Robin wall lies between them, by the phase with which it reflects.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import ConvergenceError
from parshift.geometry.domain import Sample
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary, solved_shape

_QUADRATURE_NODES = {1: 4001, 2: 301, 3: 97}
"""By dimension, along each axis. The tests find Weyl's count to 1 % with these."""
_LEAST_SLOPE = 1e-3
"""Per spacing. It gives a normal to a thin wall, across which the indicator has no slope."""
_WALL_POINTS = 2000
"""In all, along a plane boundary."""


class _Rule(NamedTuple):
    points: Floats
    weights: Floats


def weyl_count(problem: Problem, lattice: Lattice, values: Floats) -> Floats:
    """The smooth count of eigenvalues below each of `values`."""
    domain, dim = problem.domain, lattice.dim
    shape = (_QUADRATURE_NODES[dim],) * dim
    if isinstance(domain, Radial):
        shape = (min(shape[0], lattice.shape[0]),)
    low, high = np.transpose(domain.bounds)
    fine = Lattice(shape, tuple(low), tuple((high - low) / (np.array(shape) - 1)))
    volume, wall, kinds = _from_lattice(problem, fine)
    size = float(volume.weights.sum())
    if dim < 3:
        with suppress(ConvergenceError):  # A boundary may be too rough to trace.
            size, wall, kinds = _from_shape(problem)
            volume = volume._replace(weights=volume.weights * size / (volume.weights.sum() or 1))
    if not problem.has_coefficients:
        volume = _Rule(np.zeros((dim, 1)), np.array([size]))
    inner, outer = _coefficients(problem, volume.points), _coefficients(problem, wall.points)
    alpha, is_free = np.where(vanishes(kinds), np.inf, 0.0), kinds == Kind.FREE
    alpha[is_free] = problem.walls.alpha(domain, list(wall.points[:, is_free]))
    weights, counts = wall.weights * (kinds != Kind.SEAM), []
    for value in values:
        with np.errstate(all="ignore"):
            # These points may meet a singularity that the grid missed.
            inside, at_wall = (
                np.nan_to_num((value * rho - v) / a, posinf=0) for v, rho, a in (inner, outer)
            )
            terms = np.nan_to_num(_wall_terms(dim, at_wall, alpha / outer[2]))
        count = _weyl_constant(dim) * volume.weights @ np.maximum(inside, 0) ** (dim / 2)
        if isinstance(domain, Radial):  # From McMahon's expansion of the Bessel zeros.
            terms[0] = (2 - domain.space_dim) / 4
        counts.append(count + _weyl_constant(dim - 1) * weights @ terms)
    return np.array(counts)


def _wall_terms(dim: int, squares: Floats, rates: Floats) -> Floats:
    """For k² and κ = α / a: the integral of θ / π − 1/4 over the wave vectors along the wall.

    θ = arccot(κ / q) is the phase of a wave with the normal wave number q. A negative κ also binds
    a mode to the wall for each wave vector shorter than √(k² + κ²).
    """
    k, totals = np.sqrt(np.maximum(squares, 0)), np.maximum(squares + rates**2, 0)
    phases = np.arctan2(k, rates)
    softening = (
        phases / np.pi,
        (np.sqrt(totals) - rates) / 2,
        (totals * phases - rates * k) / np.pi,
    )
    # Rounding would spoil these differences for a wall that is all but fixed.
    terms = np.where(rates > 1e6 * k, 0.0, softening[dim - 1]) - k ** (dim - 1) / 4
    return np.where(
        squares > 0, terms, np.where((rates < 0) & (totals > 0), totals ** ((dim - 1) / 2), 0)
    )


def _weyl_constant(dim: int) -> float:
    return float(math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / (2 * math.pi) ** dim)


def _coefficients(problem: Problem, points: Floats) -> Floats:
    given = (problem.potential, 0), (problem.density, 1), (problem.diffusion, 1)
    with np.errstate(all="ignore"):
        values = (default if f is None else f(*points.copy()) for f, default in given)
        return np.array([np.broadcast_to(each, points.shape[1]) for each in values], np.float64)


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

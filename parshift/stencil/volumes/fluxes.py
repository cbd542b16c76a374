"""The parts of cut cells, weighed by the coefficients. All amounts are per volume of a cell.

A wall is described by its extrapolation length b = a / α: a mode that keeps its slope vanishes that
far beyond the wall. It is 0 at a fixed wall, and a wall without flux has no term at all.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.splines.elements import Links
from parshift.stencil.cell_means import node_potentials
from parshift.stencil.volumes.parts import Parts

LEAST_SHARE = 1e-7
"""A smaller part gets no unknown of its own. Less would allow larger entries in M⁻¹A."""
_WALL_DEPTH = 1e-6
"""In spacings. The diffusion is taken this far inside a wall, since it may be undefined outside."""


class WallFluxes(NamedTuple):
    """At each point, the flux is strength · u(node) / (distance of the wall + length)."""

    part: Integers
    offset: Floats
    """(dim, points): from the part's node, in the problem's units."""
    normal: Floats
    strength: Floats
    length: Floats


class WallEdges(NamedTuple):
    """Edges from unknowns to where a mode vanishes. Each conducts |strength| / distance."""

    row: Integers
    direction: Integers
    strength: Floats
    """It is negative where α is, and so is the distance."""
    distance: Floats
    """In spacings."""

    def conductances(self, least: float) -> Floats:
        """A zero on the wrong side of its node, or nearer than this, is taken to be this far."""
        return np.asarray(self.strength / np.maximum(self.distance * np.sign(self.strength), least))


def amounts(
    problem: Problem, lattice: Lattice, places: Floats | Integers, shares: Floats
) -> Floats:
    """Rows of the shares, and of V, ρ and a times the volume, for (dim, n) places in grid units."""
    volumes, domain = shares, problem.domain
    points = lattice.points(places) if problem.has_coefficients or lattice.dim == 1 else []
    if isinstance(domain, Radial):
        (step,) = lattice.spacing
        volumes = domain.shell_volumes(points[0], shares * step) / step
    rows = np.array([shares, 0 * volumes, volumes, volumes])
    if problem.potential is not None:
        rows[1] = volumes * node_potentials(problem, lattice, places)
    for row, name in zip(rows[2:], ("density", "diffusion"), strict=True):
        if (function := getattr(problem, name)) is not None:
            row[:] = volumes * evaluate(name, function, points, True)
    return rows


def face_diffusion(problem: Problem, lattice: Lattice, places: Floats) -> Floats:
    """a, times the sphere's area in a radial problem."""
    values = _sphere_areas(problem, lattice, places)
    if problem.diffusion is None:
        return values
    return values * evaluate("diffusion", problem.diffusion, lattice.points(places), True)


def part_amounts(problem: Problem, lattice: Lattice, parts: Parts) -> Floats:
    """The coefficients are taken at the centroids, since a node may be outside."""
    rows, at = np.zeros((4, len(parts.share))), np.flatnonzero(parts.share >= LEAST_SHARE)
    rows[:, at] = amounts(
        problem, lattice, centres_of(problem, lattice, parts)[:, at], parts.share[at]
    )
    return rows


def link_conductances(problem: Problem, lattice: Lattice, parts: Parts) -> Links:
    """The links, each with its conductance in place of its size."""
    links = parts.links
    shares = parts.share[np.array(links[:2])]
    links = Links(*(each[shares.max(axis=0, initial=0) >= LEAST_SHARE] for each in links))
    ends = np.array(links[:2])
    centres, shares = centres_of(problem, lattice, parts), parts.share[ends]
    places = (centres[:, ends] * shares).sum(axis=1) / shares.sum(axis=0)
    at = np.flatnonzero(shares.min(axis=0, initial=1) >= LEAST_SHARE)
    places[links.axis[at], at] = parts.node[links.axis[at], links.before[at]] + 0.5
    squares = np.square(lattice.spacing)[links.axis]
    return links._replace(size=links.size * face_diffusion(problem, lattice, places) / squares)


def wall_fluxes(problem: Problem, lattice: Lattice, parts: Parts) -> WallFluxes:
    part, offset, area, kind = parts.walls
    sizes, places = np.linalg.norm(area, axis=0), parts.node[:, part] + offset
    if isinstance(problem.domain, Radial):
        sizes = sizes * (places[0] > 0.5)  # The centre is no wall.
    alpha, is_free = np.where(vanishes(kind), np.inf, 0.0), (kind == Kind.FREE) & (sizes > 0)
    alpha[is_free] = problem.walls.alpha(problem.domain, lattice.points(places[:, is_free]))
    at = np.flatnonzero((alpha != 0) & (sizes > 0))
    normal, spacing = area[:, at] / sizes[at], np.array(lattice.spacing)[:, None]
    inner = places[:, at] - _WALL_DEPTH * normal * spacing.min() / spacing
    diffusion = face_diffusion(problem, lattice, inner) / _sphere_areas(problem, lattice, inner)
    weights = sizes[at] * _sphere_areas(problem, lattice, places[:, at]) / lattice.cell_volume
    return WallFluxes(
        part[at], offset[:, at] * spacing, normal, weights * diffusion, diffusion / alpha[at]
    )


def centres_of(problem: Problem, lattice: Lattice, parts: Parts) -> Floats:
    """In grid units. A cell that a seam or a mirror halves keeps the centre of the whole cell."""
    centres = parts.node + parts.centroid
    domain, walls = problem.domain, problem.walls
    for axis, position, _ in (*walls.faces(domain), *walls.mirrors(domain)):
        plane = round(2 * (position - lattice.origin[axis]) / lattice.spacing[axis]) / 2
        centres[axis, parts.node[axis] == plane] = plane
    return centres


def _sphere_areas(problem: Problem, lattice: Lattice, places: Floats) -> Floats:
    if isinstance(problem.domain, Radial):
        return problem.domain.sphere_areas(lattice.points(places)[0])
    return np.ones(places.shape[1])

"""The cells that a concave wall needs, before any solve.

A mode continues beyond a smooth wall only as far as the singular points of the wall's Schwarz
function: the centre of a circular hole, or the focus of the conic that fits a bend. If such a
point lies q cells behind the wall, the mode's Fourier transform along the wall falls like
exp(−q θ), with θ = k h. Splines of degree p miss all beyond θ = π, and (θ / 2π)^(2p) of the rest.
That leaves the relative error

    e(q) = S (exp(−2π q) + 3 (2p)! / (4π q)^(2p)),

so no degree makes up for cells that are wider than the bend. S is about the share of the mode's
energy that lies within the bend. The factors are fitted to the error bars of annuli and of wavy
disks. They only propose a mesh, whose error is then estimated afresh, so they affect time alone.
"""

import math

import numpy as np

from parshift.arrays import Floats
from parshift.frozen import frozen
from parshift.geometry.arcs import Enclosure
from parshift.geometry.boundary import FAINT_ANGLE
from parshift.geometry.graphs import Points, as_coordinates, components, least_of_each
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary
from parshift.splines.mesh import Cells, Mesh, distinct, row_keys
from parshift.splines.spec import Region

_STRENGTH = 300.0
"""S, over the square of the focus's depth and for a mode that is spread over a unit area."""
_SAMPLES = np.linspace(-1, 1, 11)
"""The parameters at which the curvature of each piece is taken."""
_SAME_DEPTH = 1.02
"""A piece is left out if the next one has a focus that is nearer by more than this factor."""
_WIDENING = 1.25
"""Of the halved region, since the splines just within its rim are those of the coarser level."""
_NECK = 16
"""A wall is in a neck if the domain ends within this many depths of its focus in front of it."""
_MOST_CELLS = 64
"""To the depth of a focus."""
_MOST_NEARER = 1.5
"""The factor by which the foci of a perforated plate were seen to act nearer than they are."""


@frozen(eq=False)
class Foci:
    points: Floats
    """(2, foci)."""
    depths: Floats
    """Their distances from the wall."""
    exponents: Floats
    """From afar a bend is a corner, at which a mode is like r^ν. At a fixed hole, or in a neck
    between free walls, it is like log r, and ν is 0."""
    extents: Floats
    """How far that holds."""
    area: float
    """Of the domain."""

    @classmethod
    def of(cls, shape: Region) -> "Foci":
        if not (isinstance(shape, TypedBoundary) and shape.is_curved.any()):
            return cls(np.empty((2, 0)), np.empty(0), np.empty(0), np.empty(0), 1.0)
        walls, steps, turns = _nearest_foci(shape)
        depths = np.where(steps != 0, np.abs(steps), np.inf)
        wedges, is_nearest = shape.junctions(), steps != 0
        pairs = np.array([wedges.incoming, wedges.outgoing])[:, wedges.angles == np.pi]
        for own, next_to in pairs, pairs[::-1]:
            is_nearest[own[depths[own] > _SAME_DEPTH * depths[next_to]]] = False
        if not len(at := np.flatnonzero(is_nearest)):
            return cls(np.empty((2, 0)), np.empty(0), np.empty(0), np.empty(0), 1.0)
        # The pieces of a circle share their focus. The offset keeps it off the edges of the bins.
        points = as_coordinates(walls + steps)
        octaves = np.rint(np.log2(depths[at]) + math.sqrt(0.02))[:, None]
        bins = np.floor((points[at] - shape.ends[0, 0]) / 2**octaves + math.sqrt(0.13))
        at = at[least_of_each(row_keys(np.hstack([octaves, bins]).astype(np.int64)), depths[at])]

        # A bend reaches as far as the wall is nowhere convex.
        runs = components(len(shape), *pairs[:, (turns[pairs] > -FAINT_ANGLE).all(axis=0)])
        turn, extents = (np.bincount(runs, each)[runs[at]] for each in (turns, shape.wall_sizes))
        kinds, is_hole = shape.kinds[at], turn > 2 * np.pi - 1
        is_logarithmic = is_hole & vanishes(kinds)
        if len(free := np.flatnonzero(~is_hole & (kinds == Kind.FREE))):
            facing = as_coordinates(walls[at[free]] - _NECK * steps[at[free]])
            is_logarithmic[free] = ~Enclosure(shape)(facing.T)
        exponents = np.where(is_logarithmic, 0, np.pi / (np.pi + turn.clip(0, np.pi)))
        extents = np.where(is_logarithmic, np.inf, extents * ~(is_hole | (kinds == Kind.INTERFACE)))
        return cls(points[at].T, depths[at], exponents, extents, shape.measures()[0])

    def __len__(self) -> int:
        return len(self.depths)

    def radii(
        self, spacing: float, degree: int, waves: tuple[float, float], budget: float
    ) -> Floats:
        """(levels, foci): within how many of its cells each level is halved, or 0."""
        count = math.ceil(math.log2(max(_MOST_CELLS * spacing / self.depths.min(), 2)))
        sides = spacing * 0.5 ** np.arange(count)[:, None]
        excesses = np.maximum(2 * len(self) * self._strengths(sides, waves[0]) / budget, 1)
        # The q at which the errors add up to the budget.
        by_degree = (3 * math.factorial(2 * degree) * excesses) ** (0.5 / degree) / (4 * np.pi)
        least = np.maximum(np.log(excesses) / (2 * np.pi), by_degree) * (excesses > 1)
        # The multipoles that a wave or a neighbour induces act as if the focus were nearer.
        is_halved = (
            least * sides * np.minimum(1 + waves[1] * self.depths / 3, _MOST_NEARER) > self.depths
        )
        # A finer B-spline is an unknown only if all its support is halved.
        radii = _WIDENING * np.maximum(least, (degree + 1) / 2)
        radii = np.maximum(radii, self.depths / sides + (degree + 3) / 4) * is_halved
        return np.asarray(radii[: np.count_nonzero(is_halved.any(axis=1))])

    def _strengths(self, sides: Floats, wave: float) -> Floats:
        """S, for cells of these sides."""
        reaches = np.maximum(np.minimum(self.extents, 1 / wave), self.depths)
        shares = np.clip(sides, self.depths, reaches) / reaches
        logarithms = np.where(self.exponents > 0, 1, np.maximum(np.log(reaches / self.depths), 1))
        return np.asarray(
            _STRENGTH / self.area * (reaches * shares**self.exponents / logarithms) ** 2
        )

    def halved_cells(self, spacing: float, radii: Floats) -> float:
        """About how many of them lie in the domain."""
        sides = spacing * 0.5 ** np.arange(len(radii))
        rings = np.pi * np.maximum(radii**2 - (self.depths / sides[:, None]) ** 2, 0)
        return float(np.minimum(rings.sum(axis=1), self.area / sides**2).sum())

    def cells(self, mesh: Mesh, radii: Floats) -> list[Cells]:
        """To halve at each level."""
        units, marked = mesh.to_grid_units(list(self.points[: mesh.dim])).T, []
        for level, radius in enumerate(radii[: mesh.deepest_level]):
            centres, radius = units[radius > 0, None] * 2.0**level, radius[radius > 0, None]
            steps = mesh.dilated(np.zeros((1, 2), np.int64), math.ceil(radius.max()))
            cells = np.floor(centres).astype(np.int64) + steps
            marked.append(distinct(cells[np.linalg.norm(cells + 0.5 - centres, axis=2) < radius]))
        return marked


def _nearest_foci(shape: TypedBoundary) -> tuple[Points, Points, Floats]:
    """For each piece: a point of it, the step from there to a focus, and its concave turn.

    The step is 0 if the piece is nowhere concave.

    At the vertex of a conic with the eccentricity e, the curvature κ has the second derivative
    −3 e² κ³ along the arc, and the focus has the depth 1 / (κ (1 + e)).
    """
    points, velocities, accelerations = (shape.points(_SAMPLES, order) for order in range(3))
    with np.errstate(all="ignore"):  # A Bézier curve may have no speed at its end.
        speeds = np.abs(velocities)
        bends = -(accelerations / velocities).imag / speeds
        slopes = np.gradient(bends, _SAMPLES, axis=1, edge_order=2) / speeds
        changes = np.gradient(slopes, _SAMPLES, axis=1, edge_order=2) / speeds
        depths = 1 / (bends * (1 + np.sqrt(np.clip(-changes / (3 * bends**3), 0, 1))))
    # A bend that turns through a small angle acts as a mild corner, and not through its focus.
    turns = np.nan_to_num(bends) * shape.wall_sizes[:, None]
    depths = np.where((turns > 1e-2) & (turns < 1e2) & (depths > 0), depths, np.inf)
    at = np.arange(len(shape)), depths.argmin(axis=1)
    outward = -1j * velocities[at] / np.maximum(speeds[at], 1e-300)
    total = -np.angle(velocities[:, 1:] * velocities[:, :-1].conj()).sum(axis=1)
    return points[at], outward * np.nan_to_num(depths[at], posinf=0), total

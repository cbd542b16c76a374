"""One rank's quadrature points in the volume, on the walls and on the interfaces, in batches.

`Quadrature` puts a cutter's rules into the problem's units and measure. Each cutter has a
subclass, which `cutters.py` picks. Nothing here communicates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from parshift.arrays import Floats, Integers, Mask, NDArray
from parshift.errors import InputError
from parshift.expressions.parser import Expression
from parshift.frozen import frozen
from parshift.geometry.sampling import evaluate
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.splines.corners.basis import corner_basis
from parshift.splines.elements import NEGLIGIBLE, CellParts, batches
from parshift.splines.mesh import Box
from parshift.splines.rules import Rule
from parshift.splines.spec import SplineSpec

EXTRA_POINTS = 3
"""Beyond the degree, along the base of a solid's curved patch. No affordable rule is exact there,
so the error indicator tests this one."""
SLIVER_STIFFNESS = 1e-16
"""Added to the diagonal of each element at a wall, where 1 is the stiffness of a whole cell. It
stabilises the B-splines that barely reach the domain, and moves eigenvalues by about as much."""
_LEAST_BULK = 1e-20
"""In cells. A part that only touches a cell has no volume, and still needs some stiffness."""
_ISLAND = 30
"""An element is on an island if all the walls around it are this much smaller than a cell."""
_LAYER = 4
"""A material is a thin layer where the cells are this many times as wide."""
_OFF_ZEROS = 0.01 * np.sqrt([2, 3, 5])
"""An offset in cells. Its irrational direction leaves any line on which a is likely to be 0."""
_FEWEST_POINTS_AT_POLES = 6
"""From fewer, the error indicator can't tell a steep potential from one that jumps."""


@frozen(eq=False)
class Points:
    """A batch in the volume. Arrays over its points broadcast to `rule.shape`."""

    quadrature: "Quadrature"
    rule: Rule

    @property
    def dim(self) -> int:
        return len(self.rule.axes)

    @property
    def element(self) -> Integers:
        return self.rule.element

    def take(self, patches: Integers) -> Self:
        return replace(self, rule=self.rule[patches])

    def spread(self, each: NDArray[Any]) -> NDArray[Any]:
        """From a last axis over the patches to axes that broadcast to their points."""
        return each[(..., *[None] * self.dim)]

    @cached_property
    def sides(self) -> Floats:
        """(dim, ...): of the cells, in the problem's units."""
        return self.spread(self.quadrature.sides[:, self.element])

    @cached_property
    def sizes(self) -> Floats:
        """The weights without the measure."""
        return np.asarray(self.rule.weights * self.sides.prod(axis=0))

    @cached_property
    def measure(self) -> Floats | float:
        measure = self.quadrature.problem.measure
        return measure.weight(self.positions[0]) if measure.has_centre else 1.0

    @cached_property
    def weights(self) -> Floats:
        return self.sizes * self.measure if np.ndim(self.measure) else self.sizes

    @cached_property
    def positions(self) -> Floats:
        """(dim, *shape), in the problem's coordinates."""
        elements, positions = self.quadrature.elements, np.empty((self.dim, *self.rule.shape))
        corners = self.spread(elements.cells[self.element].T)
        side = self.spread(0.5 ** elements.levels[self.element])
        units = [(corner + x) * side for corner, x in zip(corners, self.rule.places, strict=False)]
        for row, x in zip(positions, elements.mesh.lattice.points(units), strict=True):
            row[...] = x
        return self.quadrature.moved(positions.reshape(self.dim, -1)).reshape(positions.shape)

    @property
    def inside(self) -> Floats:
        """Where the coefficients are evaluated."""
        return self.positions

    def evaluate(
        self, name: str, function: Coefficient | None, default: float = 0.0, positive: bool = False
    ) -> Floats | float:
        """A function of position, or the default if there is none. Errors call it `name`.

        If it is constant on each patch, only one value for each is kept, which saves later work.
        """
        if function is None:
            return default
        if isinstance(function, Expression):
            function = function.with_products
        points = self.quadrature.off_corners(self).reshape(self.dim, -1)
        try:
            values = evaluate(name, function, list(points), positive)
        except InputError:
            points = self._without_slivers(points)
            if positive and not isinstance(self, SurfacePoints):
                points = self._off_zeros(points, evaluate(name, function, list(points)))
            values = evaluate(name, function, list(points), positive)
        values = values.reshape(len(self.rule), -1)
        first = values[:, :1]
        if (values[:, -1:] == first).all() and (values == first).all():
            return self.spread(first[:, 0].copy())
        return values.reshape(self.rule.shape)

    def _without_slivers(self, points: Floats) -> Floats:
        """Rounding can put a point of a sliver outside the domain, where a function may be
        undefined. Such a point has no weight to speak of, so the heaviest stands in for it."""
        shares = np.broadcast_to(self.sizes / self.sides.prod(axis=0), self.rule.shape).ravel()
        return np.where(shares < NEGLIGIBLE / 100, points[:, [shares.argmax()]], points)

    def _off_zeros(self, points: Floats, values: Floats) -> Floats:
        """Move points off the zeros of a diffusion, which may vanish at a cell's centre."""
        sides = np.broadcast_to(self.sides, (self.dim, *self.rule.shape)).reshape(self.dim, -1)
        return np.asarray(points + (values == 0) * sides * _OFF_ZEROS[: self.dim, None])

    def sums(self, values: Floats | float) -> Floats:
        """Over each patch's points."""
        each = np.broadcast_to(values, self.rule.shape).reshape(len(self.rule), -1)
        return np.asarray(np.einsum("ij->i", each))


@frozen(eq=False)
class SurfacePoints(Points):
    """A batch on walls, or on one side of interfaces."""

    kinds: Integers
    extents: Floats | float = math.inf
    """The lengths of the pieces of a plane boundary that the points lie on."""

    def take(self, patches: Integers) -> Self:
        extents = self.extents[patches] if isinstance(self.extents, np.ndarray) else self.extents
        return replace(self, rule=self.rule[patches], kinds=self.kinds[patches], extents=extents)

    @cached_property
    def _areas(self) -> Floats:
        return np.asarray(self.rule.weights * (self.sides.prod(axis=0) / self.sides))

    @cached_property
    def sizes(self) -> Floats:
        return np.asarray(np.linalg.norm(self._areas, axis=0))

    @cached_property
    def normals(self) -> Floats:
        """(dim, ...): outward, and of unit length."""
        return np.asarray(self._areas / np.maximum(self.sizes, 1e-300))

    @property
    def thickness(self) -> Floats:
        return self.spread(self.quadrature.thicknesses.of_element[self.element])

    @cached_property
    def inside(self) -> Floats:
        return self.quadrature.behind(self.positions, self.normals)

    @property
    def rays(self) -> tuple[Floats, Floats, float]:
        """The points and their normals as (dim, n), and the quadrature's `rounding`."""
        points, normals = (
            np.broadcast_to(x, self.positions.shape).reshape(self.dim, -1)
            for x in (self.positions, self.normals)
        )
        return points, normals, self.quadrature.rounding

    def alpha(self) -> Floats | float:
        """The Robin coefficient, which is 0 but on the free walls."""
        problem = self.quadrature.problem
        if problem.walls.robin is None:
            return 0.0
        alpha = np.zeros(self.rule.shape)
        is_free = np.broadcast_to(self.kinds == Kind.FREE, alpha.shape)
        alpha[is_free] = problem.walls.alpha(problem.domain, list(self.positions[:, is_free]))
        if problem.cell and problem.cell.is_skew:  # α is per unit of Cartesian area.
            alpha *= np.linalg.norm(np.tensordot(problem.cell.inverse.T, self.normals, 1), axis=0)
        return alpha


class Thicknesses(NamedTuple):
    """For each element: volumes over the measure of their walls and interfaces."""

    of_element: Floats
    of_domain: Floats


class Quadrature(ABC):
    """Over the elements `own` of a box. `chosen` is always a mask of elements."""

    is_exact = True
    """Whether the cutter's rules integrate products of splines to rounding. If not, the error
    indicator tests them."""

    def __init__(self, problem: Problem, spec: SplineSpec, elements: CellParts, box: Box) -> None:
        self.problem, self.shape, self.elements = problem, spec.shape, elements
        self.degree, self.dim = spec.degree, elements.mesh.dim
        self.is_own: Mask = elements.mesh.cells_meet(box, elements.levels, elements.cells)
        self.own = np.flatnonzero(self.is_own)
        self.sides = np.array(elements.mesh.sides(elements.levels)[: self.dim])
        """(dim, elements): of their cells."""
        self._has_thin_rules = spec.has_thin_rules
        self.corners = corner_basis(spec.corners, elements, spec.degree)

    def volumes(
        self, chosen: Mask, count: int, curved: int = 0, is_polynomial: bool = False
    ) -> Iterator[Points]:
        """With `count` points along each span that the cutter has left open.

        Under a curved bound, a solid has at least `curved`. A polynomial is integrated over a cell
        without walls in one piece.
        """
        count = gauss_count(self.problem, count)
        is_whole = chosen & (self.is_filled if is_polynomial else self._is_uncut)
        yield from self.whole_cells(is_whole, count)
        if (rest := chosen & ~is_whole).any():
            for rule in self._volume_rules(rest, count, curved):
                yield from self._batches(rule)

    def whole_cells(self, chosen: Mask, count: int) -> Iterator[Points]:
        """Gauss's rule on the cells of some elements, whatever walls they have."""
        return self._batches(Rule.on_whole_cells(np.flatnonzero(chosen), self.dim, count))

    def _batches(self, rule: Rule) -> Iterator[Points]:
        return (Points(self, rule[rows]) for rows in batches(len(rule), math.prod(rule.shape[1:])))

    @cached_property
    def interfaces(self) -> Integers:
        """(2, pairs): the own elements that are first at some interface, and those beyond."""
        count, codes = len(self.elements), [np.empty(0, np.int64)]
        if any((kinds == Kind.INTERFACE).any() for _, kinds in self._banks):
            for near, *far in self.surfaces(self.is_own, 2):
                codes += [near.element.astype(np.int64) * count + at.element for at in far]
        return np.array(np.divmod(np.unique(np.concatenate(codes)), max(count, 1)))

    @abstractmethod
    def surfaces(self, chosen: Mask, count: int) -> Iterator[tuple[SurfacePoints, ...]]:
        """A wall, or both sides of an interface whose first is among the chosen elements.

        A solid has `count` points along each span.
        """

    @abstractmethod
    def _volume_rules(self, chosen: Mask, count: int, curved: int) -> Iterator[Rule]: ...

    @abstractmethod
    def behind(self, points: Floats, normals: Floats) -> Floats:
        """Points of a surface, moved just far enough to be sure of their side of it."""

    @cached_property
    def rounding(self) -> float:
        """A depth that is clearly more than the error in the points of a surface."""
        bounds = np.array(self.problem.domain.bounds)
        middle = bounds.mean(axis=1)[:, None]
        depth = np.linalg.norm(self.behind(middle, np.eye(self.dim, 1)) - middle)
        error = max(np.spacing(np.abs(bounds).max()), getattr(self.shape, "uncertainty", 0.0))
        return float(max(depth, 8 * error))

    def off_corners(self, at: Points) -> Floats:
        """A batch's `inside`, moved just far enough to be sure of its wedge of a corner."""
        return at.inside

    def moved(self, points: Floats) -> Floats:
        """From (dim, n) points of the mesh to those of the domain for which they stand."""
        return points

    @property
    @abstractmethod
    def _banks(self) -> list[tuple[Rule, Integers]]:
        """Rough rules for the walls and each side of the interfaces, with their kinds."""

    @property
    def _is_uncut(self) -> Mask:
        """The elements for which the cutter has no rules."""
        return np.zeros(len(self.elements), dtype=bool)

    @cached_property
    def shares(self) -> Floats:
        """Of its cell that each element fills."""
        return self.elements.cell_shares()

    @cached_property
    def wall_points(self) -> Floats:
        """How many points each element has in `over_walls`."""
        return self.over_walls(lambda at: 1.0)

    @cached_property
    def at_wall(self) -> Mask:
        """Whether each element has a wall or an interface."""
        return self.wall_points > 0

    @cached_property
    def is_filled(self) -> Mask:
        """Whether each fills its cell. One without walls does, unless it is too small for any."""
        return np.asarray(self._is_uncut | (~self.at_wall & (self.shares > 0.5)))

    def over_walls(self, values: Callable[[SurfacePoints], Floats | float]) -> Floats:
        """For every element, a plain sum over a few points of its walls and interfaces."""
        sums = np.zeros(len(self.elements))
        for at in (SurfacePoints(self, *bank) for bank in self._banks):
            sums += np.bincount(at.element, at.sums(values(at)), len(sums))
        return sums

    @property
    def element_volumes(self) -> Floats:
        return np.asarray(self.shares * self.sides.prod(axis=0))

    def sums_nearby(self, rows: Floats, from_owners: Callable[[Floats], Floats]) -> Floats:
        """Of a row for each element: weighted sums over those within two links. Collective."""
        links = self.elements.links
        one, other = np.r_[links.before, links.after], np.r_[links.after, links.before]
        for _ in range(2):
            rows = from_owners(
                rows + np.transpose([np.bincount(one, x[other], len(x)) for x in rows.T])
            )
        return rows

    def measure_thicknesses(
        self, wall_sizes: Floats, from_owners: Callable[[Floats], Floats]
    ) -> None:
        """Sets `thicknesses`. The element's is the thickness t in Nitsche's penalty. Collective.

        `from_owners` replaces the rows of the elements beyond the box, which lack some neighbours.

        In a small cut cell that t gives a penalty so large that rounding spoils the eigenvalues,
        so t has a floor. The B-splines that extend into a thick neighbour get their coercivity
        there. The outermost does not: in cell units it is x^p / p!, with the normal derivative
        t^(p−1) / (p−1)!. Coercivity needs the square of that, over the penalty (p + 1)² / t, to be
        below the stabilisation ε = `SLIVER_STIFFNESS`. So the floor has

            t^(2p−1) = ε (p + 1)² (p − 1)!²,

        unless the neighbours are thinner still.
        """
        degree, side = self.degree, self.sides.min(axis=0)
        sums = from_owners(np.column_stack([self.element_volumes, wall_sizes]))
        volumes, wall_sizes = sums.T
        own = np.minimum(volumes / np.maximum(wall_sizes, 1e-200), side)

        volumes, wall_sizes = self.sums_nearby(sums, from_owners).T
        nearby = volumes / np.maximum(wall_sizes, 1e-200) / 2
        power = SLIVER_STIFFNESS * (degree + 1) ** 2 * math.factorial(degree - 1) ** 2
        sliver = power ** (1 / (2 * degree - 1)) * side
        both = [np.maximum(own, np.minimum(sliver, nearby)), np.maximum(own, 2 * nearby)]
        self.thicknesses = Thicknesses(*np.maximum(both, 1e-12 * side))
        self._nearby = volumes, wall_sizes

    @cached_property
    def _free_bulks(self) -> Floats:
        """For each element whose walls are all free, the volume around it in cells, or else 1."""
        bulks = np.where(self.at_wall, self._nearby[0] / self.sides.prod(axis=0), 1.0)
        if (bulks < 1).any():
            held = self.over_walls(
                lambda at: vanishes(at.kinds) + 1.0 * (at.kinds == Kind.INTERFACE)
            )
            bulks[held > 0] = 1
        return np.clip(bulks, _LEAST_BULK, 1)

    @property
    def sliver_stiffnesses(self) -> Floats:
        """For each element, ε or less.

        A part with free walls has a mode of no energy at all, which ε raises by its ratio to the
        mass. So it shrinks with a part that fills little of the cells around. At other walls,
        Nitsche's penalty counts on all of it.
        """
        shares = self._free_bulks if self._has_thin_rules else np.ones(len(self.elements))
        return SLIVER_STIFFNESS * shares

    @cached_property
    def layer_thicknesses(self) -> Floats:
        """For each element of a plane layer much thinner than its cell, or else infinite."""
        thicknesses = 2 * self.thicknesses.of_domain
        is_thin = thicknesses < self.sides.max(axis=0) / _LAYER
        is_thin &= self.dim == 2 and self.problem.has_interfaces
        if is_thin.any():
            is_thin &= self.over_walls(lambda at: 1.0 * (at.kinds == Kind.INTERFACE)) > 0
        return np.where(is_thin, thicknesses, np.inf)

    @cached_property
    def has_layers(self) -> bool:
        return bool(np.isfinite(self.layer_thicknesses).any())

    @cached_property
    def reaches(self) -> Floats:
        """For each element, the wavelength over 2π of what the splines miss there.

        That is set by its cell, unless it is all of an island with free walls. An island has far
        less wall around it than anything that leaves its cells.
        """
        (volumes, walls), reaches = self._nearby, self.sides.max(axis=0) / (2 * np.pi)
        sizes = walls ** (1 / (self.dim - 1)) if self.dim > 1 else volumes
        is_island = (self._free_bulks < 1) & (sizes < self.sides.min(axis=0) / _ISLAND)
        return np.where(is_island, sizes, reaches)


def gauss_count(problem: Problem, least: int) -> int:
    """An even rule has no point in the middle of a cell, where a pole is likely to be."""
    return max(least + least % 2, _FEWEST_POINTS_AT_POLES) if problem.may_have_poles else least

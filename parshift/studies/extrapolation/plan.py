"""What is known of a problem's discretisation error before any solve, and the grids to use.

The grids have the vertices on nodes if they can. Otherwise the boundary's place in its cells varies
quasi-randomly from grid to grid. The error that depends on that place then shows as scatter, and
can't be mistaken for a trend.

The constants were chosen, not derived. They select the grids, and so change the time, and the
limits within their error bars. The tables are by dimension.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers
from parshift.errors import ConvergenceError, InputError
from parshift.expressions import Expression
from parshift.frozen import frozen
from parshift.geometry.boundary import HALF_DIGITS, rounding
from parshift.geometry.conditions import switches
from parshift.geometry.domain import (
    MOST_LANDMARK_VERTICES,
    Bounds,
    Corner,
    Domain,
    Landmarks,
    corners_at,
)
from parshift.geometry.edge_search import GOLDEN
from parshift.geometry.grids import lattice_for, longest_side
from parshift.geometry.lattice import Lattice
from parshift.geometry.named import Box
from parshift.problem.features import CHESSBOARD
from parshift.problem.poles import interface_levels
from parshift.problem.problem import Problem
from parshift.problem.smoothness import Smoothness
from parshift.problem.walls.conditions import Kind, box_inset, rounding_distance
from parshift.problem.walls.crossings import Crossings
from parshift.problem.walls.interfaces import with_interfaces
from parshift.problem.walls.shape import TypedBoundary, solved_shape, whole_shape
from parshift.splines.wedges import corners_of

_ALIGNED_CELLS = {1: 16, 2: 16, 3: 8}
_UNALIGNED_CELLS = {1: 64, 2: 32, 3: 14}
"""Along the longest side of the first grid. Fewer are cheaper, and further from asymptotic."""
_MOST_FIRST_CELLS = {1: 4096, 2: 256, 3: 40}
"""A small feature makes the first grid finer, but not beyond this."""
_FINER_THAN_FIRST = 2
"""A study is not tried if a coefficient needs a first grid this many times finer than that."""
_ALIGNED_GROWTH = {1: 1.4, 2: 1.25, 3: 1.22}
_UNALIGNED_GROWTH = {1: 1.35, 2: 1.2, 3: 1.15}
"""The ratio of successive spacings. Less gives cheaper levels, and a worse-conditioned fit."""
_ALIGNED_LEVELS, _UNALIGNED_LEVELS = 5, 7
"""A study stops on no fewer levels, since their error bar could be small by accident."""
_CELLS_PER_FEATURE, _CELLS_PER_GAP = 1.5, 2
"""The fewest cells across the smallest hole or detail, and across the narrowest slot or neck."""
_THIN = 1 / 25
"""Of the longest side. The first grids of a study do not resolve a thinner wall."""
_LEAST_EXPONENT = 0.49
"""Below 1/2, differences converge more slowly than h, and may seem to tend to another limit."""
_MOST_ASPECT_RATIO = 4.0
"""Between the cell counts along the sides of a thin domain. More gives squarer cells, and leaves
fewer of them across the domain."""
_MOST_ALIGNED_CELLS = {1: 4096, 2: 128, 3: 24}
"""Along an axis of the coarsest aligned lattice, by dimension. More would let more shapes use
Richardson extrapolation, on multiples of that lattice that are too costly."""
_MOST_SUBDIVISIONS = 8
"""Of the shortest aligned step, in the search for square cells."""
_ON_NODE = 1e-12
"""Relative to the size of the coordinates."""
_IRRATIONALS = np.sqrt([2.0, 3.0, 7.0])
"""By axis. Their multiples shift the origin of a grid that has no anchor."""


@frozen
class Plan:
    problem: Problem
    landmarks: Landmarks
    coefficients: Smoothness
    wall_power: float = math.inf
    """Of h, in an error that the walls cause and the landmarks do not describe."""

    @property
    def domain(self) -> Domain:
        return self.problem.domain

    def lattice(self, grid: int) -> Lattice:
        return lattice_for(self.domain, grid)

    @property
    def powers_are_known(self) -> bool:
        """Whether the geometry alone accounts for every power in the error."""
        is_plain = not self.problem.has_coefficients and self.problem.walls.robin is None
        return self.landmarks.complete and is_plain

    @property
    def spanned_axes(self) -> tuple[int, ...]:
        """Along these, every lattice must fit the bounding box exactly."""
        walls = self.problem.walls
        return (0, 1, 2) if self.domain.dim == 3 and not walls.are_all_fixed else walls.periodic

    @property
    def shape_error(self) -> float:
        """The relative error that no grid removes, since marching cubes enlarge a solid."""
        if len(self.spanned_axes) < 3 or isinstance(self.domain, Box):
            return 0.0
        return 4 * box_inset(self.domain) / float(self._lengths.min())

    @property
    def has_aligned_grids(self) -> bool:
        """Whether there are lattices on which the error is a series in h."""
        return self._aligned_cells is not None and math.isinf(self.wall_power)

    @property
    def least_levels(self) -> int:
        return _ALIGNED_LEVELS if self._aligned_cells else _UNALIGNED_LEVELS

    @property
    def coarsest_spacing(self) -> float:
        """A coarser grid may miss a hole or a well altogether, so its values say nothing."""
        smallest = min(self.landmarks.hole, self.landmarks.detail)
        return min(smallest / _CELLS_PER_FEATURE, self.coefficients.spacing)

    @property
    def obstacle(self) -> str:
        """Why grids of our own choice can't give an error bar, if that is known beforehand."""
        spacing, finest = self.coefficients.spacing, self._first_spacing(1, 0.0)
        if not self.coefficients.obstacle and _FINER_THAN_FIRST * spacing < finest:
            return (
                f"a coefficient has a peak, a dip or a layer about {2 * spacing:.1g} wide, too "
                "narrow for uniform grids"
            )
        return self.coefficients.obstacle

    @property
    def cause_of_slowness(self) -> str:
        """What makes the grids converge more slowly than h², if anything known does."""
        if self.coefficients.power == 1:
            return "a coefficient jumps"
        is_singular = any(corner.exponent < 1 for corner in self.landmarks.corners)
        if is_singular and not self.has_aligned_grids:
            return "the shape's inward corners do not lie on the nodes of any grid"
        return ""

    def grid_sequence(self) -> Iterator[Lattice]:
        """Ever finer lattices that cover the domain, without end."""
        bounds, dim = self.domain.bounds, self.domain.dim
        if cells := self._aligned_cells:
            first = self._first_spacing(_ALIGNED_CELLS[dim], self.coarsest_spacing)
            return _aligned_sequence(bounds, cells, first, _ALIGNED_GROWTH[dim])
        needed = min(self.coarsest_spacing, self.landmarks.gap / _CELLS_PER_GAP)
        first, growth = self._first_spacing(_UNALIGNED_CELLS[dim], needed), _UNALIGNED_GROWTH[dim]
        if self.problem.measure.has_centre:
            return _prime_sequence(bounds, first, growth)
        across = self._lengths * _MOST_ASPECT_RATIO / _UNALIGNED_CELLS[dim] / 2
        spacing = np.minimum(first, across)
        axes = self.spanned_axes, self.problem.walls.mirrored
        return _unaligned_sequence(bounds, self._anchor, spacing, growth, *axes)

    def lattice_beside(self, finest: Lattice, shape: Integers, spacing: Floats) -> Lattice:
        """A coarser lattice of a stored study, whose file has the origin of the finest alone.

        Another release may have chosen it. The origin is right as far as extrapolation asks: the
        lattice fits the box, or has the same singular corner on a node as the finest, or neither.
        """
        low, shared = np.transpose(self.domain.bounds)[0], self.singular_corners([finest])[0]
        node = np.array(shared[0].point if shared else finest.origin)
        fits = np.abs((shape - 1) * spacing - self._lengths) <= rounding(self._lengths)
        origin = np.where(fits, low, node - np.ceil((node - low) / spacing) * spacing)
        return _lattice(shape - 1, origin, spacing)

    def is_aligned(self, lattice: Lattice) -> bool:
        """Whether the error on this lattice and its multiples is a series in h."""
        vertices = self.landmarks.vertices
        smooth = math.isinf(self.coefficients.power)
        return smooth and vertices is not None and on_nodes(vertices, lattice)

    def singular_corners(self, lattices: Sequence[Lattice]) -> tuple[list[Corner], list[Corner]]:
        """Those with an unbounded gradient that are on a node of every lattice, and the others."""
        on_grid: list[Corner] = []
        off_grid: list[Corner] = []
        for corner in self.landmarks.corners:
            if corner.exponent < 1:
                stays = all(on_nodes(corner.point, lattice) for lattice in lattices)
                (on_grid if stays else off_grid).append(corner)
        return on_grid, off_grid

    @property
    def _lengths(self) -> Floats:
        return np.asarray(np.ptp(self.domain.bounds, axis=1))

    def _first_spacing(self, cells: int, needed: float) -> float:
        longest = float(self._lengths.max())
        return max(min(longest / cells, needed), longest / _MOST_FIRST_CELLS[self.domain.dim])

    @cached_property
    def _aligned_cells(self) -> tuple[int, ...] | None:
        if self.landmarks.vertices is None or math.isfinite(self.coefficients.power):
            return None
        return _fewest_aligned_cells(self.domain.bounds, self.landmarks.vertices)

    @property
    def _anchor(self) -> tuple[float, ...] | None:
        """The point that is a node of every unaligned grid, if any.

        At the worst singular corner, its powers of h can be fitted. The centre keeps the
        symmetries, but only serves if no unknown corner, jump or gap could stay in place with it.
        """
        narrow_gap = self.landmarks.gap < _CELLS_PER_GAP * self._first_spacing(1, 0.0)
        if narrow_gap or math.isfinite(self.coefficients.power):
            return None
        # Of corners that are equal but for rounding, the first is taken.
        worst = min(self.landmarks.corners, key=lambda c: round(c.exponent, 6), default=None)
        if worst is not None and worst.exponent < 1:
            return worst.point
        return tuple(np.mean(self.domain.bounds, axis=1)) if self.landmarks.complete else None


def plan_for(problem: Problem, share: Callable[..., Any] = lambda work: work()) -> Plan:
    """On several ranks, `share` must do its work on one of them and give all the result.

    Tracing is not repeatable bit for bit, since NumPy's choice of vector instructions depends on
    where arrays lie in memory. The ranks' lattices would then differ.
    """
    (landmarks, power), found = share(lambda: (_wall_landmarks(problem), _smoothness(problem)))
    return Plan(problem, landmarks, found, power)


def _wall_landmarks(problem: Problem) -> tuple[Landmarks, float]:
    """The domain's landmarks, as free walls and periods change them.

    Also returns the power of h in an error that they can't describe, or infinity. A symmetry
    class has the same errors as the whole problem, so mirrors play no part.
    """
    domain, walls = problem.domain, replace(problem.walls, symmetry=())
    landmarks, power = domain.landmarks(), math.inf
    if walls.are_all_fixed or domain.dim == 1:
        return landmarks, power
    survey = Crossings(domain, walls)
    if domain.dim == 2:
        shape = whole_shape(domain, walls)
        assert isinstance(shape, TypedBoundary)
        landmarks = _of_a_plane_domain(landmarks, shape)
    elif walls.are_mixed and not _changes_only_at_the_box(domain, survey):
        landmarks, power = replace(landmarks, vertices=None, complete=False), 1.0
    elif walls.robin is not None and not landmarks.complete:
        power = 1.0  # Marching cubes bevel the sharp edges, which takes from the area.
    elif walls.are_mixed and not isinstance(domain, Box):
        landmarks = replace(landmarks, complete=False)
    robin = walls.robin
    if robin is not None and (not isinstance(robin, Expression) or switches(robin.tree)):
        # α may jump. In the plane, the jumps of an expression are among the vertices.
        landmarks = replace(landmarks, complete=False)
        if not (domain.dim == 2 and isinstance(robin, Expression)):
            landmarks, power = replace(landmarks, vertices=None), 1.0
        power = min(power, 2.0)
    # The parts of the cells that a thin wall divides are merged, which is of first order.
    thickness = survey.thinnest_wall(_THIN * longest_side(domain))
    if thickness < math.inf and walls.has_free_walls:
        landmarks = replace(landmarks, complete=False, gap=min(landmarks.gap, thickness))
    return landmarks, power


def _of_a_plane_domain(landmarks: Landmarks, shape: TypedBoundary) -> Landmarks:
    wedges, _ = shape.wedges()
    is_mixed = shape.changes_kind(wedges)
    shortest = shape.run_lengths(wedges)[:, is_mixed].min(initial=np.inf)
    # The corners of a finely drawn outline are too many, and too slight, to be followed.
    lists_all = landmarks.complete and len(shape) <= MOST_LANDMARK_VERTICES
    listed = is_mixed | (lists_all & (np.abs(wedges.angles - np.pi) > HALF_DIGITS))
    corners = corners_at(shape, wedges, listed, is_mixed)
    vertices = landmarks.vertices
    if vertices is not None and (lists_all or is_mixed.any()):
        vertices = np.vstack([vertices, shape.ends[:, 0]])
    return replace(
        landmarks,
        vertices=vertices,
        corners=(*corners, *(() if lists_all else landmarks.corners)),
        detail=min(landmarks.detail, float(shortest)),
    )


def _changes_only_at_the_box(domain: Domain, survey: Crossings) -> bool:
    """Whether each face of a solid's box has one kind of wall, and so has the rest."""
    points, kinds = survey.wall_points()
    distances = np.abs(points[:, None] - np.array(domain.bounds)[..., None])
    in_face = distances <= rounding_distance(domain)
    groups = [*in_face.reshape(6, -1), ~in_face.any(axis=(0, 1))]
    return all(len(np.unique(kinds[group] == Kind.FREE)) < 2 for group in groups)


def _smoothness(problem: Problem) -> Smoothness:
    """What the survey found, unless materials meet in a corner that is too sharp."""
    found = problem.survey.smoothness
    if not found.obstacle and _has_sharp_junction(problem):
        return found._replace(obstacle=CHESSBOARD)
    return found


def _has_sharp_junction(problem: Problem) -> bool:
    """Whether a mode behaves like a power of r below 1/2 where materials meet, at any angles."""
    if problem.domain.dim != 2 or not isinstance(problem.diffusion, Expression):
        return False
    if not interface_levels(problem.diffusion.tree, problem.domain.bounds):
        return False
    try:
        shape = solved_shape(problem.domain, problem.walls)
    except (ConvergenceError, InputError):
        return False
    shape = with_interfaces(shape, problem.domain, [problem.diffusion])
    assert isinstance(shape, TypedBoundary)
    corners = corners_of(shape, problem)
    return bool((corners.exponents[corners.is_material] < _LEAST_EXPONENT).any())


def on_nodes(points: ArrayLike, lattice: Lattice) -> bool:
    """Whether all the points are nodes, up to the rounding of their coordinates."""
    steps = (np.asarray(points) - lattice.origin) / lattice.spacing
    magnitude = np.abs(lattice.origin) / lattice.spacing + lattice.shape
    return bool((np.abs(steps - np.rint(steps)) <= _ON_NODE * magnitude).all())


def _spanning(bounds: Bounds, cells: ArrayLike) -> Lattice:
    low, high = np.transpose(bounds)
    return _lattice(np.asarray(cells), low, (high - low) / cells)


def _fewest_aligned_cells(bounds: Bounds, vertices: Floats) -> tuple[int, ...] | None:
    """The fewest cells per axis that put the vertices on nodes, in cells as square as possible."""
    low, high = np.transpose(bounds)
    most, lengths = _MOST_ALIGNED_CELLS[len(bounds)], high - low
    periods = [
        math.lcm(*(Fraction(share).limit_denominator(most).denominator for share in set(shares)))
        for shares in ((vertices - low) / lengths).T
    ]
    if max(periods) > most or not on_nodes(vertices, _spanning(bounds, periods)):
        return None
    steps = lengths / periods
    # A box has nothing to gain from square cells, and a thin one much to lose.
    if max(periods) == 1:
        return tuple(round(min(length / lengths.min(), _MOST_ASPECT_RATIO)) for length in lengths)
    for divisor in range(1, _MOST_SUBDIVISIONS + 1):
        cells = lengths / steps.min() * divisor
        if cells.max() <= most and np.allclose(cells / periods, np.rint(cells / periods), 1e-10):
            return tuple(map(round, cells))
    return tuple(int(n * round(h / steps.min())) for n, h in zip(periods, steps, strict=True))


def _aligned_sequence(
    bounds: Bounds, cells: tuple[int, ...], coarsest: float, growth: float
) -> Iterator[Lattice]:
    """Multiples of the cell counts, from a spacing of at most `coarsest`."""
    multiple = math.ceil(max(_spanning(bounds, cells).spacing) / coarsest - 1e-9)
    while True:
        yield _spanning(bounds, np.multiply(cells, multiple))
        multiple = max(multiple + 1, round(multiple * growth))


def _prime_sequence(bounds: Bounds, coarsest: float, growth: float) -> Iterator[Lattice]:
    """In one dimension, with prime numbers of cells, so that no point stays on a node."""
    cells = math.ceil((bounds[0][1] - bounds[0][0]) / coarsest)
    while True:
        while any(cells % factor == 0 for factor in range(2, math.isqrt(cells) + 1)):
            cells += 1
        yield _spanning(bounds, [cells])
        cells = math.ceil(cells * growth)


def _unaligned_sequence(
    bounds: Bounds,
    anchor: tuple[float, ...] | None,
    coarsest: Floats,
    growth: float,
    spanned: tuple[int, ...],
    mirrored: tuple[int, ...],
) -> Iterator[Lattice]:
    """Cells of one shape, with a node at the anchor. Without one, the origin varies too.

    Along the `spanned` axes the lattices fit the box, and along the `mirrored` ones are symmetric.
    """
    low, high = np.transpose(bounds)
    is_spanned = np.isin(range(len(low)), spanned)
    half = float(((high - low) / coarsest).max()) / 2
    for level in itertools.count():
        offsets = (level + 1) ** 2 * _IRRATIONALS % 1
        # The golden ratio spreads the outer boundary's place in its cell most evenly.
        radius = math.floor(half * growth**level) + 1 + (level + 1) * GOLDEN % 1
        spacing = coarsest * half / radius
        cells = np.maximum(np.rint((high - low) / spacing), 2)
        if spanned:
            fitting = (high - low) / cells
            spacing = np.where(is_spanned, fitting, spacing * (fitting / spacing)[spanned[0]])
        node = low + offsets[: len(low)] * spacing if anchor is None else np.array(anchor)
        # Without an anchor, a mirror lies midway between nodes on every other grid.
        is_midway = anchor is None and level % 2 == 1
        for axis in mirrored:
            node[axis] = (low + high + is_midway * spacing)[axis] / 2
        before, after = np.ceil((node - low) / spacing), np.ceil((high - node) / spacing)
        before[list(mirrored)] = after[list(mirrored)] + is_midway
        origin = np.where(is_spanned, low, node - before * spacing)
        yield _lattice(np.where(is_spanned, cells, before + after), origin, spacing)


def _lattice(cells: Floats | Integers, origin: Floats, spacing: Floats) -> Lattice:
    shape = tuple(int(count) + 1 for count in cells)
    return Lattice(shape, tuple(map(float, origin)), tuple(map(float, spacing)))

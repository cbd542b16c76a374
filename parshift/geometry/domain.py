"""What the discretisation needs to know of a shape, and bounding boxes as users give them."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.expressions import AXES, parse_number, split_list
from parshift.expressions.wording import quoted
from parshift.frozen import frozen
from parshift.geometry.boundary import CUSP_ANGLE, FAINT_ANGLE, HALF_DIGITS, Boundary, Junctions
from parshift.geometry.graphs import as_points, components
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.measure import Measure

Bounds: TypeAlias = tuple[tuple[float, float], ...]

_SHARP_ANGLE = 1.15 * math.pi
"""Only a re-entrant corner wider than this counts towards `Landmarks.gap`, so that the short sides
of a polygonal curve are not taken for a slot. It can change the grids and errors of `refine`."""
_TIGHT_BEND = 1 / 75
"""Of the longest side. On the grids of `refine`, a bend of smaller radius acts as a corner."""
MOST_LANDMARK_VERTICES = 5000
"""More vertices than this take too long to analyse, and `refine` then does without them."""
SMALLEST_SIZE, LARGEST_SIZE = 1e-30, 1e30
"""Eigenvalues scale as 1/size². Their squares and the cell volume must stay in floating point."""


@frozen
class Cuts:
    """The inside nodes whose edge in one direction meets the boundary."""

    nodes: Integers
    """Flat positions in `Sample.inside`, each at most once."""
    fractions: Floats
    """How far along the edge the boundary is first met, in (0, 1]."""

    def places(self, shape: tuple[int, ...], direction: int) -> Floats:
        """(dim, cuts): where they lie, in grid units from the start of a patch of this shape."""
        places = np.array(np.unravel_index(self.nodes, shape)[::-1], dtype=np.float64)
        places[direction // 2] += (direction % 2 * 2 - 1) * self.fractions
        return places


@frozen
class Sample:
    """The inside nodes and the cut edges of a domain, on one patch of a lattice.

    The result for a node does not depend on the patch. An edge from an inside node is cut if
    its other end is not inside, or if the boundary crosses it. An edge between two inside nodes
    is cut from both ends or from neither.
    """

    inside: Mask
    """Shape ([nz,] [ny,] nx). A node on the boundary, up to rounding, is not inside."""
    cuts: tuple[Cuts, ...]
    """One entry per direction: -x, +x, -y, +y, -z, +z."""


class Corner(NamedTuple):
    """A corner of a plane domain. Its interior angle runs anticlockwise from direction `start`."""

    point: tuple[float, ...]
    start: float
    angle: float
    is_mixed: bool = False
    """Whether u vanishes on one of its sides only."""

    @property
    def exponent(self) -> float:
        """A mode behaves like this power of the distance from the corner."""
        return math.pi / max(self.angle, CUSP_ANGLE) / (1 + self.is_mixed)


@frozen
class Landmarks:
    """The corners and small features of a boundary, which govern the discretisation error.

    They choose the grids and the error model of `refine`, and raise warnings. They never change
    the eigenvalues of a given grid. The default describes a shape of which nothing is known.
    """

    vertices: Floats | None = None
    """(n, dim) points that determine the boundary, if it is piecewise flat."""
    corners: tuple[Corner, ...] = ()
    complete: bool = False
    """Whether the boundary is known to have no singular point other than `corners`."""
    hole: float = math.inf
    """The size of the smallest hole, which a coarser grid may miss altogether."""
    gap: float = math.inf
    """The width of the narrowest slot or neck, which a coarser grid takes for a slit or a wall."""
    detail: float = math.inf
    """The size of other features that a coarser grid may miss, such as a mask's pixels."""

    @staticmethod
    def of(boundary: Boundary) -> "Landmarks":
        """Of any plane domain. A side runs from one corner to the next, in any number of pieces."""
        *smaller, size = np.sort(boundary.loops.sizes).tolist()
        hole = min(smaller, default=math.inf)
        if len(boundary) > MOST_LANDMARK_VERTICES:
            return Landmarks(hole=hole)
        wedges = boundary.junctions()
        pieces, turns = np.array([wedges.incoming, wedges.outgoing]), np.abs(wedges.angles - np.pi)
        is_corner = turns > HALF_DIGITS
        sides = components(len(boundary), *pieces[:, ~is_corner])
        is_curved = (np.bincount(sides, boundary.is_curved) > 0)[sides[pieces]].any(axis=0)
        # The error models know neither a wall that tapers nor a kink that may be rounding.
        is_unknown = (wedges.angles > 2 * np.pi - CUSP_ANGLE) | (turns < FAINT_ANGLE)
        is_unknown &= is_corner & is_curved
        is_tight = boundary.least_curvature() * _TIGHT_BEND * size < -1
        is_blurred = boundary.uncertainty > HALF_DIGITS * size
        return Landmarks(
            None if is_curved.any() else wedges.points[is_corner],
            corners_at(boundary, wedges, is_corner & ~is_unknown),
            complete=not (is_unknown.any() or is_tight or is_blurred),
            hole=hole,
            gap=_gap(boundary, sides, wedges.points[is_corner], wedges.angles[is_corner]),
        )


def corners_at(
    boundary: Boundary, wedges: Junctions, chosen: Mask, is_mixed: Mask | bool = False
) -> tuple[Corner, ...]:
    starts, mixed = boundary.directions()[wedges.outgoing], is_mixed & chosen
    columns = (each[chosen].tolist() for each in (wedges.points, starts, wedges.angles, mixed))
    return tuple(Corner(tuple(point), *rest) for point, *rest in zip(*columns, strict=True))


def _gap(boundary: Boundary, sides: Integers, corners: Floats, angles: Floats) -> float:
    """The least distance from a sharp corner to another, or to a side that does not end there."""
    piece, spans = boundary.steps()
    (starts, stops), points = as_points(boundary.at(piece, spans).T), as_points(corners)
    gap = math.inf
    for point in points[angles > _SHARP_ANGLE]:
        is_own = np.zeros(len(sides), dtype=bool)
        is_own[sides[(boundary.vertices == point).any(axis=1)]] = True
        shares = np.clip(((point - starts) / (stops - starts)).real, 0, 1)
        feet = (starts + shares * (stops - starts))[~is_own[sides[piece]]]
        gap = np.abs(np.r_[feet, points[points != point]] - point).min(initial=gap)
    return float(gap)


class Domain(ABC):
    """A bounded open set in one, two or three dimensions."""

    description: str = "domain"
    """How reports name it: the user's own words, where there were any."""
    layout: str = ""
    """Of a shape read from several loops: how many parts and holes they made."""
    doubts: tuple[str, ...] = ()
    """Warnings that its file could have been read in another way, and how to get that."""

    @property
    @abstractmethod
    def bounds(self) -> Bounds:
        """The bounding box: (low, high) for each axis, x first."""

    @property
    def measure(self) -> Measure:
        return Measure()

    @property
    def dim(self) -> int:
        return len(self.bounds)

    def landmarks(self) -> Landmarks:
        """From the boundary or the intervals. A solid has neither, and needs a rule of its own."""
        if self.dim == 2:
            return Landmarks.of(self.boundary())
        ends = self.intervals()
        holes = ends[1:, 0] - ends[:-1, 1]
        hole = float(holes[holes > 0].min(initial=math.inf))
        return Landmarks(ends.reshape(-1, 1), complete=True, hole=hole)

    def may_reach(self, boxes: Sequence[tuple[Floats, Floats]]) -> Mask:
        """False for boxes that surely hold none of it, from their ends along each axis."""
        return np.asarray(True)

    def boundary(self) -> Boundary:
        """Of a plane domain, as smooth pieces. It may be slow, so callers keep the result."""
        raise NotImplementedError

    def inequality(self) -> str:
        """Of a named solid or an expression: what holds inside, within the bounding box."""
        raise NotImplementedError

    def intervals(self) -> Floats:
        """Of a domain in one dimension: the (n, 2) ends of its parts, ascending."""
        return np.array(self.bounds)

    @abstractmethod
    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        """Classify the patch's nodes, and its edges, those that leave the patch included."""


def parse_box(box: str | Sequence[Any]) -> Bounds:
    """From "-2:2,-1:1", from [(-2, 2), (-1, 1)], or in 1D from a bare pair."""
    try:
        if isinstance(box, str):
            sides: Sequence[Any] = split_list(box)
        else:
            is_pair = not any(_is_side(item) for item in box)
            sides = [box] if is_pair else box
        pairs = [side.split(":") if isinstance(side, str) else side for side in sides]
        bounds = tuple((_number(low), _number(high)) for low, high in pairs)
    except InputError as cause:
        raise InputError(f"in the box, {cause}") from None
    except (TypeError, ValueError, OverflowError):
        raise InputError(
            f"the box needs LOW:HIGH for each axis, as in -2:2,-1:1, not {quoted(str(box))}"
        ) from None
    if not 1 <= len(bounds) <= len(AXES):
        raise InputError(f"the box must have 1, 2 or 3 axes, not {len(bounds)}")
    check_bounds(bounds, "the box")
    return bounds


def check_bounds(bounds: Bounds, subject: str) -> None:
    for name, (low, high) in zip(AXES, bounds, strict=False):
        if not (math.isfinite(low) and math.isfinite(high)):
            raise InputError(f"{subject} must be finite, but {name} runs from {low} to {high}")
        if low >= high:
            raise InputError(f"{subject} is empty: {name} runs from {low:g} to {high:g}")
        if not SMALLEST_SIZE <= high - low <= LARGEST_SIZE:
            raise InputError(
                f"{subject} measures {high - low:g} along {name}; use units that bring it "
                f"between {SMALLEST_SIZE:g} and {LARGEST_SIZE:g}"
            )


def _is_side(item: Any) -> bool:
    return ":" in item if isinstance(item, str) else hasattr(item, "__len__")


def _number(value: Any) -> float:
    return parse_number(value) if isinstance(value, str) else float(value)

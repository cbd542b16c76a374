"""The part of a domain that a picture shows, the planes that cut it, and fine grids on those."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions import AXES
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice, Patch
from parshift.pictures.choice import Choice
from parshift.problem.problem import Problem

_SMALLEST_VIEW = 1e-6
"""Of the domain, along each axis. The pixels of a smaller view would be lost in rounding."""
_INSET = 1e-4
"""Of the domain. A section in a face of its box would be empty, so it is sampled this far in."""
_MOST_LAYERS = 10**6
"""Of a grid that has a layer of nodes in a section."""
_ROUNDING = 1e-9


class Plane(NamedTuple):
    """The whole of a line or of a plane domain, or a section of a solid."""

    axes: tuple[int, ...]
    """Those of the grid that it extends along."""
    level: float = 0.0
    """In a solid, its place along the third."""


@frozen(eq=False)
class Window:
    """Its arrays are (dim, 2), and all but `box` are in the coordinates of the grid."""

    whole: Floats
    """The domain's box."""
    bounds: Floats
    box: Floats | None = None
    """The Cartesian box that was asked for."""
    section: Plane | None = None

    @classmethod
    def of(cls, problem: Problem, choice: Choice | None = None) -> "Window":
        whole, choice = np.array(problem.domain.bounds), choice or Choice()
        matrix = problem.cell.matrix if problem.cell else np.eye(len(whole))
        extent = _image(whole, matrix)
        section = None if choice.section is None else _plane(*choice.section, matrix, extent)
        if choice.box is None:
            return cls(whole, whole, section=section)
        box = _whole_box(np.array(choice.box), choice, extent)
        low, high = _image(box, np.linalg.inv(matrix)).T
        bounds = np.column_stack([np.maximum(low, whole[:, 0]), np.minimum(high, whole[:, 1])])
        if (bounds[:, 0] >= bounds[:, 1]).any():
            raise InputError(f"the view {_text(np.array(choice.box))} misses the domain")
        if (np.ptp(bounds, axis=1) < _SMALLEST_VIEW * np.ptp(whole, axis=1)).any():
            raise InputError(f"the view must span {_SMALLEST_VIEW:g} of the domain along each axis")
        return cls(whole, bounds, box, section)

    @property
    def dim(self) -> int:
        return len(self.whole)

    @property
    def needs_peak(self) -> bool:
        """Whether `planes` depends on its point."""
        return self.dim == 3 and self.section is None

    def planes(self, point: Floats | None = None) -> list[Plane]:
        """Those to draw. Without a section, a solid has three through the point or the middle."""
        if not self.needs_peak:
            return [self.section or Plane(tuple(range(self.dim)))]
        point = self.bounds.mean(axis=1) if point is None else np.clip(point, *self.bounds.T)
        return [Plane(axes, float(point[3 - sum(axes)])) for axes in combinations(range(3), 2)]

    @property
    def shares(self) -> Floats:
        """Of the domain's box that it takes along each axis."""
        return np.asarray(np.ptp(self.bounds, axis=1) / np.ptp(self.whole, axis=1))

    def nodes(self, axis: int, cells: int) -> range:
        """Those that cover it, of a grid with this many cells across the domain's box."""
        low, high = (self.bounds[axis] - self.whole[axis, 0]) / np.ptp(self.whole[axis]) * cells
        return range(math.floor(low), min(math.ceil(high), cells) + 1)

    def grid(self, plane: Plane, cells: Sequence[int]) -> tuple[Lattice, Patch]:
        """A lattice with these cells along the plane's axes, and its nodes in this window there.

        It spans the domain's box, as `Domain.sample` needs, but only the patch is ever held.
        """
        counts = list(cells)
        patch = [self.nodes(axis, count) for axis, count in zip(plane.axes, cells, strict=True)]
        if self.dim == 3:
            share = Fraction(self._share(plane)).limit_denominator(_MOST_LAYERS)
            layers = share.denominator * math.ceil(max(cells) / share.denominator)
            counts.insert(3 - sum(plane.axes), layers)
            patch.insert(3 - sum(plane.axes), range(int(share * layers), int(share * layers) + 1))
        origin, spacing = self.whole[:, 0].tolist(), (np.ptp(self.whole, axis=1) / counts).tolist()
        return Lattice(tuple(n + 1 for n in counts), tuple(origin), tuple(spacing)), tuple(patch)

    def points(self, plane: Plane, coordinates: Sequence[Floats]) -> list[Floats]:
        """From the coordinates within a plane to all of them."""
        points = list(coordinates)
        if self.dim == 3:
            low, high = self.whole[normal := 3 - sum(plane.axes)]
            points.insert(normal, np.asarray(low + self._share(plane) * (high - low)))
        return points

    def _share(self, plane: Plane) -> float:
        low, high = self.whole[3 - sum(plane.axes)]
        return float(np.clip((plane.level - low) / (high - low), _INSET, 1 - _INSET))


def _image(box: Floats, matrix: Floats) -> Floats:
    """The smallest box around the image of another."""
    corners = np.array(list(product(*box))) @ matrix.T
    return np.column_stack([corners.min(axis=0), corners.max(axis=0)])


def _plane(axis: int, place: float, matrix: Floats, extent: Floats) -> Plane:
    text = f"the section {AXES[axis]}={place:g}"
    if len(matrix) < 3:
        raise InputError(f"{text} needs a solid, but this domain is {len(matrix)}D")
    low, high = extent[axis]
    if abs(place - (low + high) / 2) > (0.5 + _ROUNDING) * (high - low):
        raise InputError(f"{text} misses the solid, in which {AXES[axis]} is {low:g} to {high:g}")
    normal, *others = np.flatnonzero(np.abs(matrix[axis]) > _ROUNDING).tolist()
    if others:
        raise InputError(f"{text} must be parallel to two of the lattice vectors")
    return Plane(tuple(k for k in range(3) if k != normal), place / float(matrix[axis, normal]))


def _whole_box(box: Floats, choice: Choice, extent: Floats) -> Floats:
    """With all the domain's axes. A section's view may have only two."""
    given, dim = _text(box), len(extent)
    if choice.section and len(box) == 2:
        box = np.insert(box, choice.section[0], extent[choice.section[0]], axis=0)
    elif len(box) != dim:
        raise InputError(f"the view {given} needs LOW:HIGH for each axis of this {dim}D domain")
    elif choice.section:
        axis, place = choice.section
        if not box[axis, 0] <= place <= box[axis, 1]:
            raise InputError(f"the section {AXES[axis]}={place:g} misses the view {given}")
    if ((box[:, 0] >= extent[:, 1]) | (box[:, 1] <= extent[:, 0])).any():
        raise InputError(f"the view {given} misses the domain, which lies in {_text(extent)}")
    return box


def _text(box: Floats) -> str:
    return ",".join(f"{low:g}:{high:g}" for low, high in box)

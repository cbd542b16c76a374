"""The values of corner functions e = w (s − Qs) on one rank's elements."""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers, expand_ranges, range_starts
from parshift.geometry.graphs import Points, as_points, least_of_each, overlapping, squares
from parshift.splines.basis import refinement, splines
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.corners.quasi_interpolant import spline_coefficients
from parshift.splines.elements import CellParts, Elements, rounding_within
from parshift.splines.rules import Rule

_VALUES_AT_ONCE = 1 << 15
"""Time only: the temporary arrays of a batch then stay in the cache."""
_NUDGE = 1e-6
"""Of its distance from the corner. A point of a wall is moved this far inwards to find its θ."""
_TOUCH = 1e-3
"""In cells. An element this near its corner may reach all round it."""


class Apex(NamedTuple):
    """For patches that end in a corner, where their points are too near it for rounding."""

    corner: Integers
    offsets: Points
    """(patches, *points): from that corner, in grid units."""


class CornerBasis:
    """A cover is an element in the patch of a corner, and a row one of that corner's functions on
    it. Both are sorted by element. The last of each is a blank, which pads ragged lists."""

    def __init__(self, functions: CornerFunctions, elements: Elements, degree: int) -> None:
        self.functions, self.elements, self.degree = functions, elements, degree
        mesh = elements.mesh
        self.aspect = mesh.lattice.spacing[1] / mesh.lattice.spacing[0]
        self.places = functions.places(mesh)
        nodes, sides = as_points(functions.nodes(mesh)), 0.5**functions.levels
        middles = as_points(elements.cells + 0.5) * 0.5**elements.levels
        element, corner = overlapping(
            squares(middles, 0.0), squares(nodes * sides, functions.radii * sides)
        )
        order = np.lexsort((corner, element))
        element, corner = element[order], corner[order]
        sector, angles = self._sectors(element, corner)
        inside = sector < functions.middles.shape[1]
        element, corner, sector, angles = (x[inside] for x in (element, corner, sector, angles))
        self._cover_starts = np.searchsorted(element, np.arange(len(elements) + 1))
        self._element, self._corner = np.append(element, 0), np.append(corner, 0)
        self._sector, self._angles = np.append(sector, 0), np.append(angles, 0.0)

        firsts = np.searchsorted(functions.corner, np.arange(len(nodes) + 1))
        cover, numbers = expand_ranges(firsts[corner], firsts[corner + 1])
        self.counts = np.bincount(element[cover], minlength=len(elements))
        """Of the functions on each element."""
        self._row_starts = range_starts(self.counts)
        self._cover, self._numbers = np.append(cover, -1), np.append(numbers, 0)
        self._amplitudes = np.vstack([functions.amplitudes[numbers, sector[cover]], [0, 0]])
        self._powers = np.vstack([functions.powers[numbers], [0, 0]])

    @property
    def present(self) -> Integers:
        """The functions that are not zero on these elements."""
        return np.unique(self._numbers[:-1])

    def corners_on(self, element: Integers) -> tuple[Integers, Integers]:
        """Pairs of a place in a list of elements, and a corner that has functions there."""
        which, cover = expand_ranges(*(self._cover_starts[element + k] for k in (0, 1)))
        return which, self._corner[cover]

    def batches(self, points: int, *sides: Integers) -> Iterator[Integers]:
        """Of the patches that have functions, given their elements on each side and how many points
        each has. Those in a batch have about equally many functions."""
        counts = np.max([self.counts[element] for element in sides], axis=0)
        order = np.argsort(2 * counts + self._is_at_rim[sides[0]], kind="stable")
        order = order[counts[order] > 0]
        batch = (np.cumsum(counts[order]) - 1) * points // _VALUES_AT_ONCE
        yield from np.split(order, np.flatnonzero(np.diff(batch)) + 1) if len(order) else ()

    def at(
        self, rule: Rule, normals: Floats | None = None, apex: Apex | None = None
    ) -> "CornerValues":
        """The points of a wall come with their outward normals."""
        element = rule.element
        rows, covers = (_padded(each, element) for each in (self._row_starts, self._cover_starts))
        corner, scales = self._corner[covers], self._scales[covers][..., None, None]
        local = [x[:, None] for x in rule.places]
        x, y = (
            start[covers][..., None, None] + scales * each
            for start, each in zip(self._offsets.T, local, strict=True)
        )
        if apex:
            is_apex = ((corner == apex.corner[:, None]) & (covers >= 0))[..., None, None]
            exact = apex.offsets[:, None] * 2.0 ** self.functions.levels[corner][..., None, None]
            x, y = np.where(is_apex, exact.real, x), np.where(is_apex, exact.imag, y)
        y = y * self.aspect
        near = self._angles[covers]
        if len((held := np.nonzero(self._holds_corner[covers]))[0]):
            line, point = x.shape[2] // 2, y.shape[3] // 2
            offsets = x[(*held, line, 0)] + 1j * y[(*held, y.shape[2] // 2, point)]
            if normals is not None:
                outwards = np.broadcast_to(normals, (2, *rule.shape))[:, held[0], line, point]
                offsets -= _NUDGE * np.abs(offsets) * as_points(outwards.T)
            near[held] = self._angles_within(covers[held], offsets)
        angles = _branch(np.arctan2(y, x), near[..., None, None])
        slot = np.maximum(self._cover[rows] - self._cover_starts[element, None], 0)
        windows = None
        if self._is_at_rim[element].any():
            ramps = self._ramps[self._cover[rows]]
            windows = [_window(ramps[..., axis, :], each) for axis, each in enumerate(local)]
        return CornerValues(
            rule,
            np.where(rows < 0, -1, self._numbers[rows]),
            len(self.functions),
            _Powers(
                x, y, angles, slot, scales, self.aspect, self._powers[rows], self._amplitudes[rows]
            ),
            self._coefficients[rows],
            windows,
        )

    def combined(
        self, rule: Rule, coefficients: NDArray[Any], axes: tuple[int, ...] = ()
    ) -> NDArray[Any]:
        """(*shape, modes): a derivative of the part of some modes that corner functions make up.

        The last rows of `coefficients` are those of the space's corner functions.
        """
        sums = np.zeros((*rule.shape, coefficients.shape[1]), coefficients.dtype)
        for at in self.batches(math.prod(rule.shape[1:]), rule.element):
            sums[at] = self.at(rule[at]).combined(coefficients, axes)
        return sums

    def values(
        self, coefficients: Floats, element: Integers, local: Floats, along: int | None = None
    ) -> Floats:
        """As `Space.values`, for the same part."""
        out = np.zeros((len(element), coefficients.shape[1]), coefficients.dtype)
        at = np.flatnonzero((element >= 0) & (self.counts[element] > 0))
        x, y = local[:, at, None]
        rule = Rule(element[at], (0, 1), [x, y[..., None]], np.ones((len(at), 1, 1)))
        out[at] = self.combined(rule, coefficients, () if along is None else (along,))[:, 0, 0]
        return out

    def _sectors(self, element: Integers, corner: Integers) -> tuple[Integers, Floats]:
        """The sector that each element lies in, and the angle θ of a point of it.

        An element may be thinner than the error in a sector's bounds. So if it has walls, the
        point is taken a little way behind the longest.
        """
        elements, walls = self.elements, self.elements.walls
        local, inwards = np.full(len(elements), 0.5 + 0.5j), np.zeros(len(elements), complex)
        middle = walls.x.shape[1] // 2
        normals = walls.normal_x[:, middle] + 1j * walls.normal_y[:, middle]
        longest = least_of_each(walls.element, -np.abs(normals))
        local[walls.element[longest]] = (walls.x + 1j * walls.y)[longest, middle]
        inwards[walls.element[longest]] = -np.exp(1j * np.angle(normals[longest]))
        sides = 0.5 ** elements.levels[element]
        offsets = as_points(elements.cells[element]) * sides - self.places[corner]
        offsets += local[element] * sides
        least = rounding_within(float(max(elements.mesh.shape)))
        offsets += inwards[element] * (_NUDGE * np.abs(offsets) + least)
        spacing = elements.mesh.lattice.spacing
        offsets = offsets.real * spacing[0] + 1j * offsets.imag * spacing[1]
        bounds = self.functions.bounds_at(corner, np.abs(offsets))
        angles = bounds[0] + (np.angle(offsets) - bounds[0]) % (2 * np.pi)
        return (angles > bounds[1:]).sum(axis=0), angles

    def _angles_within(self, cover: Integers, offsets: Points) -> Floats:
        """θ at some points of the covers' sectors, which are given as for `_offsets`."""
        corner, every = self._corner[cover], np.arange(len(cover))
        width = self.elements.mesh.lattice.spacing[0] * 0.5 ** self.functions.levels[corner]
        bounds = self.functions.bounds_at(corner, np.abs(offsets) * width)
        middles = (bounds[self._sector[cover], every] + bounds[self._sector[cover] + 1, every]) / 2
        return _branch(np.angle(offsets), middles)

    @cached_property
    def _depths(self) -> Integers:
        """How many levels finer than its patch each cover's element is."""
        depths = self.elements.levels[self._element] - self.functions.levels[self._corner]
        depths[-1] = 0
        assert (depths >= 0).all(), "the mesh is coarser than a patch of its corner functions"
        return np.asarray(depths)

    @cached_property
    def _scales(self) -> Floats:
        return np.asarray(0.5**self._depths)

    @cached_property
    def _offsets(self) -> Floats:
        """(covers, 2): from the corner to the lowest point of the cell, in cells of the patch."""
        places = (self.places * 2.0**self.functions.levels)[self._corner]
        offsets = self.elements.cells[self._element] * self._scales[:, None]
        offsets -= np.column_stack([places.real, places.imag])
        offsets[-1] = 1
        return np.asarray(offsets)

    @cached_property
    def _holds_corner(self) -> NDArray[np.bool_]:
        local = -self._offsets / self._scales[:, None]
        return np.asarray((np.abs(local - 0.5) < 0.5 + _TOUCH).all(axis=1))

    @cached_property
    def _cells(self) -> tuple[Integers, Integers]:
        """Each cover's cell of the patch, counted from its lowest, and its own cell within that."""
        cells, depths = self.elements.cells[self._element], self._depths[:, None]
        lowest = self.functions.nodes(self.elements.mesh) - self.functions.radii[:, None]
        in_patch = (cells >> depths) - lowest[self._corner]
        in_patch[-1] = 1
        return in_patch, cells - (cells >> depths << depths)

    @cached_property
    def _ramps(self) -> Floats:
        """(covers, axes, 2): the window's argument at the start of the cell, and its rise."""
        (in_patch, within), scales = self._cells, self._scales[:, None]
        is_last = in_patch == 2 * self.functions.radii[self._corner, None] - 1
        signs = (in_patch == 0) * 1.0 - is_last
        return np.stack([(signs <= 0) + signs * within * scales, signs * scales], axis=-1)

    @cached_property
    def _is_at_rim(self) -> NDArray[np.bool_]:
        """Whether some window is not 1 on each element."""
        at_rim = self._element[self._ramps[..., 1].any(axis=1)]
        return np.bincount(at_rim, minlength=len(self.elements)) > 0

    @cached_property
    def _coefficients(self) -> Floats:
        """(rows, splines along x, splines along y): those of Qs, for the element's own B-splines."""
        (in_patch, within), cover = self._cells, self._cover[:-1]
        found = spline_coefficients(
            self.functions,
            self.elements.mesh,
            self.degree,
            self._corner[:-1],
            self._sector[:-1],
            self._angles[:-1],
            in_patch[:-1],
            cover,
            self._numbers[:-1],
        )
        if len(at := np.flatnonzero(self._depths[cover])):
            along_x, along_y = (
                refinement(self.degree, self._depths, each)[cover[at]] for each in within.T
            )
            found[at] = along_x @ found[at] @ along_y.swapaxes(1, 2)
        return np.concatenate([found, np.zeros((1, *found.shape[1:]))])


def corner_basis(
    functions: CornerFunctions, elements: CellParts, degree: int
) -> CornerBasis | None:
    """None if the space has no corner functions, or there are no elements."""
    if not (len(functions) and len(elements)):
        return None
    assert isinstance(elements, Elements)
    return CornerBasis(functions, elements, degree)


class _Powers:
    """s and its derivatives along the axes of the cell, from polar coordinates about each corner."""

    def __init__(
        self,
        x: Floats,
        y: Floats,
        angles: Floats,
        slot: Integers,
        scales: Floats,
        aspect: float,
        powers: Floats,
        amplitudes: Floats,
    ) -> None:
        """The first three are (patches, corners, *points). `slot` has the corner of each function."""
        is_single = x.shape[1] == 1
        self._of_function = slice(None) if is_single else (np.arange(len(slot))[:, None], slot)
        self._x, self._y, self._squares = x, y, x * x + y * y + 1e-300
        self._scales, self._aspect = scales[self._of_function], aspect
        self._radial, self._angular = np.moveaxis(powers, -1, 0)[..., None, None]
        sizes, phases = np.moveaxis(amplitudes, -1, 0)[..., None, None]
        self._sizes = sizes * np.exp(self._radial / 2 * np.log(self._squares)[self._of_function])
        self._phases = self._angular * angles[self._of_function] + phases
        self._value = self._sizes * np.cos(self._phases)

    def derivative(self, orders: tuple[int, ...]) -> Floats:
        """`orders` is how often along each axis."""
        if not any(orders):
            return self._value
        factor = self._scales ** sum(orders) * self._aspect ** orders[1]
        if sum(orders) == 1:
            (x, y), (outward, around) = self._inverses, self._polar_slopes
            return factor * (outward * x + around * y if orders[0] else outward * y - around * x)
        mean, (straight, skew), (cosine, sine) = self._hessian
        if orders == (1, 1):
            return factor * (straight * sine - skew * cosine)
        deviation = straight * cosine + skew * sine
        return factor * (mean + deviation if orders[0] else mean - deviation)

    @cached_property
    def _inverses(self) -> tuple[Floats, Floats]:
        """x / r² and y / r²."""
        return (self._x / self._squares)[self._of_function], (self._y / self._squares)[
            self._of_function
        ]

    @cached_property
    def _polar_slopes(self) -> tuple[Floats, Floats]:
        """r ∂s/∂r and −∂s/∂θ."""
        return self._radial * self._value, self._angular * self._sizes * np.sin(self._phases)

    @cached_property
    def _hessian(self) -> tuple[Floats, tuple[Floats, Floats], tuple[Floats, Floats]]:
        """Half its trace; r² times its traceless part in polar axes; (cos 2θ, sin 2θ) / r²."""
        radial, angular, (x, y) = self._radial, self._angular, self._inverses
        mean = (radial**2 - angular**2) / 2 * self._value / self._squares[self._of_function]
        straight = ((radial**2 + angular**2) / 2 - radial) * self._value
        return mean, (straight, (radial - 1) * self._polar_slopes[1]), (x * x - y * y, 2 * x * y)


class CornerValues:
    """The functions on a batch of patches. Arrays are (patches, functions, *points)."""

    def __init__(
        self,
        rule: Rule,
        numbers: Integers,
        count: int,
        powers: _Powers,
        coefficients: Floats,
        windows: list[list[Floats]] | None,
    ) -> None:
        self.numbers = numbers
        """(patches, functions). They ascend, and −1 pads them."""
        self.rows = np.maximum(numbers, 0) - count
        """Theirs among the coefficients, counted from the end. A function that pads is zero."""
        self._rule, self._powers, self._coefficients = rule, powers, coefficients
        self._windows = windows
        self._differences: dict[tuple[int, ...], Floats] = {}
        self._along_x: dict[int, Floats] = {}

    def derivative(self, axes: tuple[int, ...]) -> Floats:
        """Along these axes in turn, at most two, in the coordinates of the cell."""
        across, up = axes.count(0), axes.count(1)
        if self._windows is None:
            return self._difference(across, up)
        along_x, along_y = self._windows
        terms = (
            math.comb(across, i)
            * math.comb(up, j)
            * along_x[across - i]
            * along_y[up - j]
            * self._difference(i, j)
            for i, j in product(range(across + 1), range(up + 1))
        )
        return np.asarray(sum(terms))

    def combined(self, coefficients: NDArray[Any], axes: tuple[int, ...]) -> NDArray[Any]:
        """As `CornerBasis.combined`."""
        values = self.derivative(axes)
        flat = values.reshape(*self.numbers.shape, -1).swapaxes(1, 2)
        return np.asarray(flat @ coefficients[self.rows]).reshape(*self._rule.shape, -1)

    @cached_property
    def tables(self) -> list[list[Floats]]:
        """For each span, the B-splines at the points and their first two derivatives."""
        return [splines(self._coefficients.shape[-1] - 1, x, 0, 1, 2) for x in self._rule.local]

    def _difference(self, across: int, up: int) -> Floats:
        """That derivative of s − Qs."""
        if (across, up) not in self._differences:
            if across not in self._along_x:
                self._along_x[across] = self.tables[0][across][:, None] @ self._coefficients
            lines, table = self._along_x[across], self.tables[1][up]
            if self._rule.are_whole:
                spline = lines.reshape(-1, lines.shape[-1]) @ table[0, 0].T
                spline = spline.reshape(*lines.shape[:-1], -1)
            else:
                spline = (lines.swapaxes(1, 2) @ table.swapaxes(2, 3)).swapaxes(1, 2)
            self._differences[across, up] = self._powers.derivative((across, up)) - spline
        return self._differences[across, up]


def _padded(starts: Integers, element: Integers) -> Integers:
    """A row for each element: the members of its range, and then −1."""
    first, stop = starts[element, None], starts[element + 1, None]
    members = first + np.arange((stop - first).max(initial=1))
    return np.where(members < stop, members, -1)


def _branch(angles: Floats, near: Floats) -> Floats:
    return np.asarray(angles + 2 * np.pi * np.rint((near - angles) / (2 * np.pi)))


def _window(ramps: Floats, local: Floats) -> list[Floats]:
    """3t² − 2t³ and its first two derivatives along one axis. It is 1 where t does not rise."""
    start, rise = np.moveaxis(ramps, -1, 0)[..., None, None]
    t = start + rise * local
    return [t * t * (3 - 2 * t), 6 * rise * t * (1 - t), rise**2 * (6 - 12 * t)]

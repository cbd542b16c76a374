"""The corner functions e = w (s − Qs) on one rank's elements."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import IN_CACHE, Floats, Integers, Mask, NDArray, expand_ranges, range_starts
from parshift.geometry.graphs import Points, as_points, least_of_each, overlapping, squares
from parshift.splines.basis import refinement
from parshift.splines.corners import kernels
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.corners.kernels import DERIVATIVES, LANES, Apex, Parameters, Table
from parshift.splines.corners.quasi_interpolant import PatchCells, spline_coefficients
from parshift.splines.elements import CellParts, Elements, rounding_within
from parshift.splines.rules import Rule

_NUDGE = 1e-6
"""Of its distance from the corner. A point of a wall is moved this far inwards to find its θ."""
_TOUCH = 1e-3
"""In cells. An element this near its corner may reach all round it."""


class CornerValues(NamedTuple):
    """On a batch of patches. Each patch's functions ascend, and are padded with zeros."""

    values: Floats
    """(derivatives, patches, *points, functions), for the first of `DERIVATIVES`."""
    counts: Integers
    """Of each patch's functions."""
    rows: Integers
    """(patches, functions): theirs among a space's coefficients, counted from the end."""

    def combined(self, coefficients: NDArray[Any], axes: tuple[int, ...]) -> NDArray[Any]:
        """As `CornerBasis.combined`."""
        return np.asarray(self.values[DERIVATIVES.index(axes)] @ coefficients[self.rows[:, None]])


class CornerBasis:
    """A cover is a pair of a corner and an element in its functions' support. A row is one of those
    functions on that element. Both are sorted by element, and a last row of zeros pads lists of
    rows. In `batches` and `at`, a patch is one group of a `Rule`'s points, as everywhere else.
    """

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
        kept = sector < functions.middles.shape[1]
        self._element, self._corner = element[kept], corner[kept]
        self._sector, self._angles = sector[kept], angles[kept]

        firsts = np.searchsorted(functions.corner, np.arange(len(nodes) + 1))
        self._cover, self._numbers = expand_ranges(firsts[self._corner], firsts[self._corner + 1])
        self.counts = np.bincount(self._element[self._cover], minlength=len(elements))
        """Of the functions on each element."""
        self._row_starts = range_starts(self.counts)

    @cached_property
    def _nearest(self) -> tuple[Points, Floats]:
        """For each element, the nearest corner that has functions there, from its cell's middle.

        With it comes the angle of the middle of the element's sector.
        """
        cells, scales = self.elements.cells[self._element], 2.0**self.elements.levels
        offsets = self.places[self._corner] * scales[self._element] - as_points(cells + 0.5)
        at = least_of_each(self._element, np.abs(offsets))
        nearest, middles = np.full(len(scales), 1e9 + 0j), np.zeros(len(scales))
        nearest[self._element[at]] = offsets[at]
        middles[self._element[at]] = self.functions.middles[self._corner[at], self._sector[at]]
        return nearest, middles

    @cached_property
    def is_at_corner(self) -> Mask:
        """Whether each element has a function whose corner is within 3/4 of a cell of its own."""
        offsets, _ = self._nearest
        return np.asarray(np.maximum(np.abs(offsets.real), np.abs(offsets.imag)) < 1.25)

    @cached_property
    def bisectors(self) -> Points:
        """The unit bisector of the sector of each of those elements, and 0 for the others."""
        return np.asarray(self.is_at_corner * np.exp(1j * self._nearest[1]))

    def residual_shares(self, rule: Rule) -> Floats:
        """A factor on the weights of residuals. It is 1, except very near a corner.

        The residual of s is a difference of infinite terms there, so rounding swamps it. By Hardy's
        inequality, it also counts for little. Only a sliver has points so near.
        """
        return np.asarray(np.minimum(self.distances(rule) / _TOUCH, 1) ** 4)

    def distances(self, rule: Rule) -> Floats:
        """Of the points from the nearest corner that has functions there, in cells."""
        corners, (x, y) = self._nearest[0][rule.element, None, None] + (0.5 + 0.5j), rule.places
        return np.asarray(np.hypot(x - corners.real, y - corners.imag))

    def sums(self, values: Floats) -> Floats:
        """For each function, of values on its elements."""
        rows = values[self._element[self._cover]]
        return np.asarray(np.bincount(self._numbers, rows, len(self.functions)))

    def sizes_on(self, element: Integers) -> tuple[Integers, Integers, Floats]:
        """Triples of a place in a list of elements, a function, and its size in that sector."""
        which, row = expand_ranges(self._row_starts[element], self._row_starts[element + 1])
        numbers = self._numbers[row]
        return which, numbers, self.functions.amplitudes[numbers, self._sector[self._cover[row]], 0]

    def corners_on(self, element: Integers) -> tuple[Integers, Integers]:
        """Pairs of a place in a list of elements, and a corner that has functions there."""
        which, cover = expand_ranges(*(np.searchsorted(self._element, element + k) for k in (0, 1)))
        return which, self._corner[cover]

    def batches(self, points: int, *sides: Integers) -> Iterator[Integers]:
        """Of the patches that have functions, given their elements on each side and how many points
        each has. Those of a batch are padded to the same length."""
        widths = -(-np.max([self.counts[element] for element in sides], axis=0) // LANES)
        for width in np.flatnonzero(np.bincount(widths)[1:]) + 1:
            at = np.flatnonzero(widths == width)
            size = max(2 * IN_CACHE // (width * LANES * points), 1)
            yield from (at[start : start + size] for start in range(0, len(at), size))

    def at(
        self, rule: Rule, order: int, normals: Floats | None = None, apex: Apex | None = None
    ) -> CornerValues:
        """With derivatives up to an order. The points of a wall come with their outward normals."""
        counts, table = self.counts[rule.element], self._table
        slots = np.arange(LANES * max(-(-counts.max() // LANES), 1))
        rows = self._row_starts[rule.element, None] + slots
        rows[slots >= counts[:, None]] = len(self._cover)
        numbers, angles, holds_corner = self._of_rows
        near = angles[rows]
        if len((held := np.nonzero(holds_corner[rows]))[0]):
            near[held] = self._angles_at(rule, held[0], rows[held], normals, apex)
        values = kernels.values(table, rule, order, rows, near, apex)
        return CornerValues(values, counts, numbers[rows] - len(self.functions))

    def combined(
        self, rule: Rule, coefficients: NDArray[Any], axes: tuple[int, ...] = ()
    ) -> NDArray[Any]:
        """(*shape, modes): a derivative of the part of some modes that corner functions make up.

        The last rows of `coefficients` are those of the space's corner functions.
        """
        sums = np.zeros((*rule.shape, coefficients.shape[1]), coefficients.dtype)
        for at in self.batches(math.prod(rule.shape[1:]), rule.element):
            sums[at] = self.at(rule[at], len(axes)).combined(coefficients, axes)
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
        local[walls.element[longest]] = walls.x[longest, middle] + 1j * walls.y[longest, middle]
        inwards[walls.element[longest]] = -np.exp(1j * np.angle(normals[longest]))
        sides = 0.5 ** elements.levels[element]
        offsets = as_points(elements.cells[element]) * sides - self.places[corner]
        offsets += local[element] * sides
        least = rounding_within(float(max(elements.mesh.shape)))
        offsets += inwards[element] * (_NUDGE * np.abs(offsets) + least)
        width, height = elements.mesh.lattice.spacing
        offsets = width * offsets.real + 1j * height * offsets.imag
        bounds = self.functions.bounds_at(corner, np.abs(offsets))
        angles = bounds[0] + (np.angle(offsets) - bounds[0]) % (2 * np.pi)
        return (angles > bounds[1:]).sum(axis=0), angles

    def _angles_at(
        self, rule: Rule, patch: Integers, rows: Integers, normals: Floats | None, apex: Apex | None
    ) -> Floats:
        """θ in the middle of some patches, for a row on each. At a slit's tip, one element has both
        banks, so its own θ does not tell those of its patches."""
        middle = patch, rule.shape[1] // 2, rule.shape[2] // 2
        each, cover = Parameters(*self._table.parameters[rows].T), self._cover[rows]
        x, y = (np.broadcast_to(local, rule.shape)[middle] for local in rule.places)
        offsets: Points = each.x + each.scale * x + 1j * (each.y + each.scale * y)
        corner, sector, every = self._corner[cover], self._sector[cover], np.arange(len(rows))
        if apex:
            offsets = np.where(
                corner == apex.corner[patch], apex.offsets[middle] * each.unit, offsets
            )
        offsets.imag *= self.aspect
        if normals is not None:
            outwards = np.broadcast_to(normals, (2, *rule.shape))[(slice(None), *middle)]
            offsets -= _NUDGE * np.abs(offsets) * as_points(outwards.T)
        distances = np.abs(offsets) / each.unit * self.elements.mesh.lattice.spacing[0]
        bounds = self.functions.bounds_at(corner, distances)
        middles = (bounds[sector, every] + bounds[sector + 1, every]) / 2
        return kernels.branch(np.angle(offsets), middles)

    @cached_property
    def _of_rows(self) -> tuple[Integers, Floats, Mask]:
        """Each one's function, the θ of its element, and whether that holds the corner."""
        each = Parameters(*self._table.parameters.T)
        farthest = np.maximum(np.abs(each.x / each.scale + 0.5), np.abs(each.y / each.scale + 0.5))
        angles = np.append(self._angles[self._cover], 0.0)
        return np.append(self._numbers, 0), angles, farthest < 0.5 + _TOUCH

    @cached_property
    def _table(self) -> Table:
        functions, elements = self.functions, self.elements
        corner, cover = self._corner, self._cover
        cells, units = elements.cells[self._element], 2.0 ** functions.levels[corner]
        depths = elements.levels[self._element] - functions.levels[corner]
        assert (depths >= 0).all(), "the mesh is coarser than a patch of its corner functions"
        scales, radii = 0.5**depths, functions.radii[corner]
        offsets = as_points(cells) * scales - self.places[corner] * units
        in_patch = (cells.T >> depths) - functions.nodes(elements.mesh)[corner].T + radii
        within = cells.T - (cells.T >> depths << depths)
        signs = (in_patch == 0) * 1.0 - (in_patch == 2 * radii - 1)
        ramps, rises = (signs <= 0) + signs * within * scales, signs * scales
        parameters = Parameters(
            *np.array([offsets.real, offsets.imag, scales])[:, cover],
            *functions.powers[self._numbers].T,
            *functions.amplitudes[self._numbers, self._sector[cover]].T,
            *np.array([ramps[0], rises[0], ramps[1], rises[1], corner, units])[:, cover],
        )
        blank = [1, 1, 1, *[0] * 8, -1, 1]  # Of size 0, and at no corner.

        of_patches = PatchCells(corner, self._sector, self._angles, in_patch)
        found = spline_coefficients(
            functions, elements.mesh, self.degree, of_patches, cover, self._numbers
        )
        if len(at := np.flatnonzero(depths[cover])):
            along_x, along_y = (refinement(self.degree, depths, x)[cover[at]] for x in within)
            found[at] = along_x @ found[at] @ along_y.swapaxes(1, 2)
        coefficients = np.concatenate([found, np.zeros((1, *found.shape[1:]))])
        rows = np.ascontiguousarray(np.vstack([np.transpose(parameters), blank]))
        return Table(rows, coefficients, self.aspect)


def corner_basis(
    functions: CornerFunctions, elements: CellParts, degree: int
) -> CornerBasis | None:
    """None if the space has no corner functions on these elements."""
    if not (len(functions) and len(elements)):
        return None
    assert isinstance(elements, Elements)
    basis = CornerBasis(functions, elements, degree)
    return basis if basis.counts.any() else None

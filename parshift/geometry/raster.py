"""A domain given by a mask of pixels or voxels.

With two levels it is the interior of the union of the inside pixels. With more, it is where the
multilinear interpolant of the levels at the pixels' centres is over one half.

A soft plane mask is contoured by marching squares, with the asymptotic decider of Nielson and
Hamann (Proc. IEEE Visualization, 1991). Within a cell, a contour of the bilinear interpolant is an
arc of a hyperbola whose asymptotes are parallel to the axes.
"""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers, Mask, expand_ranges
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.geometry.boundary import SHARES, Boundary
from parshift.geometry.domain import Bounds, Landmarks, check_bounds
from parshift.geometry.graphs import as_points
from parshift.geometry.lattice import GridWindow
from parshift.geometry.outlines import merged_boundary
from parshift.geometry.scanning import Crossings, ScannedDomain, contour_segments

MAX_PIXELS = {2: 2**26, 3: 2**28}
"""By dimension. A larger mask is refused, since one rank must decode all of it."""
_FULL = 2**16 - 1
_NOISE = 0.1
"""A mask whose levels are all this near 0 or 1 has two levels. This changes the domain: more would
turn faint anti-aliasing into steps, and less would let noise round the corners."""
_MOST_PLANES = 40
"""A two-level mask whose boundary lies in at most this many planes per axis has the landmarks of
a polygon or polyhedron. With more, `refine` takes it for a picture of a curved shape."""
_MOST_SIDES, _MOST_ARCS = 2_000_000, 500_000
"""A mask with more straight sides, or more cells on its contour, is refused to bound the memory."""
_WIDEST_SPAN = 2.0
"""Of s on one piece of the hyperbola (exp(s), exp(−s)). Its series then converges to rounding."""


def check_pixel_count(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_PIXELS[len(shape)]:
        raise InputError(
            f"its {' x '.join(map(str, shape))} pixels are over the limit of "
            f"{MAX_PIXELS[len(shape)]:,}; scale it down"
        )


@frozen(eq=False)
class Pixels:
    """A mask's levels, compressed by layer so that a rank unpacks only the layers that it needs.

    They are integers from 0 (outside) to `full` (inside). Index 0 is the low end of an axis.
    """

    shape: tuple[int, ...]
    """([nz,] ny, nx)."""
    soft: bool
    """Whether there are more than two levels."""
    data: Integers
    """The bytes of the layers across the first axis, each deflated by itself."""
    offsets: Integers

    @classmethod
    def of(cls, levels: Floats) -> "Pixels":
        """From levels between 0 and 1, or booleans."""
        soft = bool(((levels > _NOISE) & (levels < 1 - _NOISE)).any())
        layers = (np.rint(each * _FULL).astype("<u2") if soft else each > 0.5 for each in levels)
        parts = [zlib.compress(layer.tobytes(), 1) for layer in layers]
        offsets = np.cumsum([0, *map(len, parts)])
        return cls(levels.shape, soft, np.frombuffer(b"".join(parts), np.uint8), offsets)

    @property
    def full(self) -> int:
        return _FULL if self.soft else 1

    def layer(self, index: int) -> Integers:
        packed = self.data[self.offsets[index] : self.offsets[index + 1]].tobytes()
        values = np.frombuffer(zlib.decompress(packed), "<u2" if self.soft else "u1")
        return values.reshape(self.shape[1:])

    def whole(self) -> Integers:
        return np.stack([self.layer(index) for index in range(self.shape[0])])

    def take(self, indices: Sequence[Integers]) -> Integers:
        """The block at these indices, one array per axis."""
        within = np.ix_(*indices[1:])
        return np.stack([self.layer(index)[within] for index in indices[0]])


class Raster(ScannedDomain):
    """The pixels tile the box `frame`. In pixel units, pixel i spans (i, i + 1)."""

    def __init__(self, pixels: Pixels, frame: Bounds) -> None:
        self.pixels, self.frame = pixels, frame
        self._counts = pixels.shape[::-1]
        self._pixel_sizes = np.ptp(frame, axis=1) / self._counts
        self._bounds = tuple(
            (float(self._coordinates(axis, low)), float(self._coordinates(axis, high)))
            for axis, (low, high) in enumerate(_extent(pixels))
        )
        check_bounds(self._bounds, "the shape")

    @property
    def bounds(self) -> Bounds:
        return self._bounds

    def contains(self, points: Floats) -> Mask:
        """For (dim, n) points within the frame. Only the pixels round them are unpacked."""
        from scipy import ndimage

        (low, high), counts = np.transpose(self.frame)[..., None], np.array(self._counts)[:, None]
        places = np.clip((points - low) / (high - low) * counts - 0.5, 0, counts - 1)[::-1]
        spans = [np.arange(int(each.min()), math.ceil(each.max()) + 1) for each in places]
        levels = ndimage.map_coordinates(
            self.pixels.take(spans),
            places - [span[:1] for span in spans],
            output=np.float64,
            order=int(self.pixels.soft),
            mode="nearest",
        )
        return np.asarray(levels > self.pixels.full / 2)

    def blocks(self) -> tuple[list[Floats], Mask] | None:
        """The planes of the boundary along each axis, and which boxes between them are inside.

        None if the mask has grey levels, or so many planes that it is a picture of a curved shape.
        """
        indices = [] if self.pixels.soft else _boundary_planes(self.pixels)
        if not indices or max(map(len, indices)) > _MOST_PLANES:
            return None
        planes = [self._coordinates(axis, each.astype(float)) for axis, each in enumerate(indices)]
        return planes, self.pixels.take([each[:-1] for each in indices[::-1]]) > 0

    def smallest_hole(self) -> float:
        """The extent of the smallest enclosed component of outside pixels."""
        from scipy import ndimage

        outside = np.pad(self.pixels.whole() < self.pixels.full / 2, 1, constant_values=True)
        labels, _ = ndimage.label(outside, np.ones((3,) * outside.ndim))
        boxes = ndimage.find_objects(labels)[1:]  # The first is that of the exterior.
        counts = [[span.stop - span.start for span in reversed(box)] for box in boxes]
        extents = np.reshape(counts, (-1, outside.ndim)) * self._pixel_sizes
        return float(extents.max(axis=1).min(initial=math.inf))

    def landmarks(self) -> Landmarks:
        if (blocks := self.blocks()) is None:
            # A 3D mask is too large to unpack whole.
            hole = self.smallest_hole() if self.dim == 2 else math.inf
            # Grids that don't resolve the pixels tend to the eigenvalues of a smoother shape.
            return Landmarks(hole=hole, detail=float(self._pixel_sizes.max()))
        if self.dim == 2:
            return super().landmarks()
        vertices = np.transpose([np.resize(each, _MOST_PLANES) for each in blocks[0]])
        thinnest = [float(np.diff(each).min()) for each in blocks[0] if len(each) > 2]
        return Landmarks(vertices, detail=min(thinnest, default=math.inf))

    def boundary(self) -> Boundary:
        levels = self.pixels.whole()
        found = bilinear_contour(levels, _FULL / 2) if self.pixels.soft else staircase(levels > 0)
        series = found.series * self._pixel_sizes
        series[:, 0] += np.array(self.frame)[:, 0]
        ends = [self._coordinates(axis, found.ends[..., axis]) for axis in (0, 1)]
        return Boundary(np.stack(ends, axis=-1), series)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        places = [self._nodes_in_pixels(window, each) for each in range(self.dim)]
        # The ends of this range of pixels count as boundary, so a margin keeps them out of view.
        first = int(np.clip(np.floor(places[axis][0]) - 2, 0, self._counts[axis] - 1))
        stop = int(np.clip(np.ceil(places[axis][-1]) + 2, first + 1, self._counts[axis]))
        across = window.other_axes(axis)[::-1]
        neighbours = {other: self._neighbours(other, places[other]) for other in across}
        needed = {other: np.unique(pair) for other, (pair, _) in neighbours.items()}
        needed[axis] = np.arange(first, stop)
        block = self.pixels.take([needed[each] for each in reversed(range(self.dim))])
        block = np.moveaxis(block, -1 - axis, -1)

        starts = np.squeeze(window.lines(axis), -1 - axis)
        in_frame = [np.flatnonzero((places[o] > 0) & (places[o] < self._counts[o])) for o in across]
        values = math.prod(map(len, in_frame)) * (stop - first)
        parts = []
        for rows in np.array_split(in_frame[0], 1 + values // AT_ONCE):
            chosen, levels = [rows, *in_frame[1:]], block
            for at, (other, (pair, weight)) in enumerate(neighbours.items()):
                pair = np.searchsorted(needed[other], pair[:, chosen[at]])
                levels = self._interpolate(levels, at, pair, weight[chosen[at]])
            levels = levels.reshape(-1, stop - first)
            line, found = _contour_points(levels, self.pixels.full / 2, first)
            positions = window.grid_units(axis, self._coordinates(axis, found))
            parts.append(Crossings(starts[np.ix_(*chosen)].ravel()[line], positions))
        return Crossings.joined(parts)

    def _coordinates(self, axis: int, pixels: Floats | float) -> Floats:
        low, high = self.frame[axis]
        return np.asarray(low + (high - low) * pixels / self._counts[axis])

    def _nodes_in_pixels(self, window: GridWindow, axis: int) -> Floats:
        """The nodes in pixel units, exact for those on a pixel's face or centre."""
        (low, high), lattice = self.frame[axis], window.lattice
        nodes = window.indices(axis).ravel()
        offsets = lattice.origin[axis] - low + lattice.spacing[axis] * nodes
        places = offsets * self._counts[axis] / (high - low)
        nearest = np.rint(2 * places) / 2
        distances = np.abs(window.grid_units(axis, self._coordinates(axis, nearest)) - nodes)
        return np.where(distances <= lattice.tolerance(axis), nearest, places)

    def _neighbours(self, axis: int, places: Floats) -> tuple[Integers, Floats]:
        """The two pixels that decide each position, as (2, n), and the weight of the second."""
        if self.pixels.soft:
            below = np.floor(places - 0.5)
            pair = np.array([below, below + 1])
        else:
            pair = np.array([np.ceil(places) - 1, np.floor(places)])
        return np.clip(pair, 0, self._counts[axis] - 1).astype(np.int64), places - 0.5 - pair[0]

    def _interpolate(self, levels: Integers, at: int, pair: Integers, weight: Floats) -> Integers:
        below, above = (levels.take(each, axis=at) for each in pair)
        if not self.pixels.soft:
            return np.asarray(below & above)
        weight = weight.reshape(-1, *[1] * (levels.ndim - 1 - at))
        return np.asarray(below + weight * (above.astype(np.float64) - below))


def _contour_points(levels: Integers, half: float, first: int = 0) -> tuple[Integers, Floats]:
    """The row and the position of each crossing of the half level. Beyond a row is outside."""
    line, face = np.nonzero(np.diff(levels > half, axis=1, prepend=False, append=False))
    places = (first + face).astype(np.float64)
    inner = (face > 0) & (face < levels.shape[1])
    before, after = (levels[line[inner], face[inner] + step] - half for step in (-1, 0))
    places[inner] += before / (before - after) - 0.5
    return line, places


def _extent(pixels: Pixels) -> Sequence[tuple[float, float]]:
    """The bounding box in pixel units. The extremes lie on lines through pixel centres."""
    half, dim = pixels.full / 2, len(pixels.shape)
    found: list[list[float]] = [[] for _ in range(dim)]
    occupied = []
    for index in range(pixels.shape[0]):
        layer = pixels.layer(index)
        if layer.max() > half:
            occupied.append(index)
            for axis in range(dim - 1):
                rows = np.moveaxis(layer, -1 - axis, -1).reshape(-1, layer.shape[-1 - axis])
                places = _contour_points(rows, half)[1]
                found[axis] += [places.min(), places.max()]
    if not occupied:
        raise InputError("no pixel is inside; --invert swaps inside and outside")
    for end, pick in ((occupied[0], np.min), (occupied[-1], np.max)):
        near = range(max(end - 1, 0), min(end + 2, pixels.shape[0]))
        columns = np.stack([pixels.layer(index).ravel() for index in near], axis=1)
        found[-1].append(float(pick(_contour_points(columns, half, near.start)[1])))
    return [(min(places), max(places)) for places in found]


def _boundary_planes(pixels: Pixels) -> list[Integers]:
    """For each axis, x first, the pixel faces in whose plane some of the boundary lies."""
    marks = [np.zeros(count + 1, dtype=bool) for count in pixels.shape]
    previous = np.zeros(pixels.shape[1:], dtype=bool)
    for index in range(pixels.shape[0]):
        layer = pixels.layer(index) > 0
        marks[0][index] = (layer != previous).any()
        for axis, marked in enumerate(marks[1:]):
            marked[np.nonzero(np.diff(layer, axis=axis, prepend=False, append=False))[axis]] = True
        previous = layer
    marks[0][-1] = previous.any()
    return [np.flatnonzero(marked) for marked in reversed(marks)]


def staircase(inside: Mask) -> Boundary:
    """Of the union of the (ny, nx) pixels, with one piece for each straight run of their sides."""
    padded, parts = np.pad(inside, 1).view(np.int8), []
    for transposed in (False, True):
        levels = np.ascontiguousarray(padded.T) if transposed else padded
        steps = levels[1:] - levels[:-1]
        changes = steps[:, 1:] != steps[:, :-1]
        _check_count(np.count_nonzero(changes), _MOST_SIDES)
        row, column = np.divmod(np.flatnonzero(changes), changes.shape[1])
        direction = steps[row, column + 1]
        runs = np.flatnonzero(direction)
        ends = np.column_stack([row, column] if transposed else [column, row]).astype(np.float64)
        forward = (direction[runs] > 0) != transposed
        parts.append(Boundary.straight(ends[runs + ~forward], ends[runs + forward]))
    return Boundary.joined(parts)


def bilinear_contour(levels: Integers, half: float) -> Boundary:
    """Of where the interpolant of the (ny, nx) levels exceeds `half`, which none of them equals."""
    # The levels are constant from the outermost centres to the frame, and there drop to zero.
    padded = np.pad(np.pad(levels, 1, mode="edge"), 1)
    x, y = (np.clip(np.arange(count + 4) - 1.5, 0, count) for count in levels.shape[::-1])
    width = len(x)

    def corner_levels(cells: Integers) -> Floats:
        return np.asarray(padded.ravel()[cells + np.c_[[0, 1, width, width + 1]]] - half)

    def are_joined(cells: Integers) -> Mask:
        f00, f10, f01, f11 = corner_levels(cells)
        return np.asarray((f00 * f11 - f10 * f01) * f00 > 0)

    cells, nodes = contour_segments(padded > half, are_joined)
    _check_count(len(cells), _MOST_ARCS)
    heights = padded.ravel()[nodes][..., None] - half
    shares = heights[:, 0] / (heights[:, 0] - heights[:, 1])
    places = np.stack([x[nodes % width], y[nodes // width]], axis=-1)
    ends = places[:, 0] + shares * (places[:, 1] - places[:, 0])
    offsets = nodes - cells
    units = np.stack([offsets % width, offsets // width], axis=-1)
    local = units[:, 0] + shares * (units[:, 1] - units[:, 0])

    # These products are exact. On the contour, the two partial derivatives multiply to `product`.
    f00, f10, f01, f11 = corner_levels(cells)
    twist, product = f00 + f11 - f10 - f01, f10 * f01 - f00 * f11
    slopes = np.abs([f10 - f00 + twist * local[..., 1], f01 - f00 + twist * local[..., 0]])
    bends = (twist != 0) & (ends[0] != ends[1]).all(axis=1)
    is_arc, is_crossing = bends & (product != 0), bends & (product == 0)

    # Where the hyperbola is its own asymptotes, the contour turns at their crossing.
    first, last = ends[:, is_crossing]
    is_upright = (offsets[0, 0] // width == offsets[0, 1] // width)[is_crossing, None]
    turns = np.where(is_upright == [True, False], first, last)
    starts = as_points(np.vstack([ends[0, ~bends], first, turns]))
    stops = as_points(np.vstack([ends[1, ~bends], turns, last]))
    moves = starts != stops
    parts = [merged_boundary(starts[moves], stops[moves])] if len(starts) else []
    if is_arc.any():
        # The smaller derivative suffers cancellation, so it is taken from the larger.
        along_x, along_y = slopes[:, :, is_arc]
        larger = np.maximum(along_x, along_y)
        logs = np.log(np.where(along_y >= along_x, larger, np.abs(product[is_arc]) / larger))
        parts.append(_hyperbolas(ends[:, is_arc], logs[1] - logs[0]))
    return Boundary.joined(parts)


def _hyperbolas(ends: Floats, spans: Floats) -> Boundary:
    """Between (2, n, 2) ends, with x affine in exp(s) and y in exp(−s), for s up to the span."""
    counts = np.ceil(np.abs(spans) / _WIDEST_SPAN).astype(np.int64).clip(1)
    arc, part = expand_ranges(np.zeros_like(counts), counts)
    shares = (part[:, None] + SHARES) / counts[arc, None]
    rates = np.where(spans == 0, 1e-100, spans)[arc, None, None] * [1, -1]
    weights = np.expm1(rates * shares[..., None]) / np.expm1(rates)
    first, last = ends[:, arc, None]
    return Boundary.through(np.where(shares[..., None] < 1, first + (last - first) * weights, last))


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise InputError(
            f"the mask's boundary has over {most:,} pieces; remove its noise or scale it down"
        )

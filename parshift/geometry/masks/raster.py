"""A domain given by pixels, which tile a frame.

With two levels it is the interior of the union of the inside pixels. With more, it is where the
multilinear interpolant of the levels at the pixels' centres is over one half.
"""

import math
from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.geometry.bounds import check_bounds
from parshift.geometry.domain import Bounds
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.masks.pixel_corners import pixel_landmarks
from parshift.geometry.masks.pixels import Pixels
from parshift.geometry.scanning import Crossings, ScannedDomain
from parshift.geometry.window import GridWindow, tolerance

_VALUES_AT_ONCE = 2**21


class Raster(ScannedDomain):
    def __init__(self, pixels: Pixels, frame: Bounds) -> None:
        self.pixels, self.frame = pixels, frame
        self._counts = pixels.shape[::-1]
        self._bounds = tuple(
            (float(self._place(axis, low)), float(self._place(axis, high)))
            for axis, (low, high) in enumerate(_extent(pixels))
        )
        check_bounds(self._bounds, "the shape")

    @property
    def bounds(self) -> Bounds:
        return self._bounds

    def landmarks(self) -> Landmarks:
        faces = [self._place(axis, np.arange(n + 1.0)) for axis, n in enumerate(self._counts)]
        return pixel_landmarks(self.pixels, faces)

    def crossings(self, window: GridWindow, axis: int) -> Crossings:
        places = [self._nodes_in_pixels(window, each) for each in range(self.dim)]
        # The margin keeps the ends of the stretch, which count as walls, out of the window.
        first = int(np.clip(np.floor(places[axis][0]) - 2, 0, self._counts[axis] - 1))
        stop = int(np.clip(np.ceil(places[axis][-1]) + 2, first + 1, self._counts[axis]))
        across = window.across(axis)[::-1]
        beside = [self._beside(other, places[other]) for other in across]
        needed = {other: np.unique(pair) for other, (pair, _) in zip(across, beside, strict=True)}
        needed[axis] = np.arange(first, stop)
        block = self.pixels.take([needed[each] for each in reversed(range(self.dim))])
        block = np.moveaxis(block, -1 - axis, -1)

        starts = np.squeeze(window.lines(axis), -1 - axis)
        in_frame = [np.flatnonzero((places[o] > 0) & (places[o] < self._counts[o])) for o in across]
        values = math.prod(map(len, in_frame)) * (stop - first)
        parts = []
        for rows in np.array_split(in_frame[0], 1 + values // _VALUES_AT_ONCE):
            chosen = [rows, *in_frame[1:]]
            levels = block
            for at, (other, lines, (pair, share)) in enumerate(
                zip(across, chosen, beside, strict=True)
            ):
                pair = np.searchsorted(needed[other], pair[:, lines])
                levels = self._between(levels, at, pair, share[lines])
            levels = levels.reshape(-1, stop - first)
            line, found = _half_levels(levels, self.pixels.full / 2, first)
            positions = window.steps(axis, self._place(axis, found))
            parts.append(Crossings(starts[np.ix_(*chosen)].ravel()[line], positions))
        return Crossings.joined(parts)

    def _place(self, axis: int, pixels: Floats | float) -> Floats:
        low, high = self.frame[axis]
        return np.asarray(low + (high - low) * pixels / self._counts[axis])

    def _nodes_in_pixels(self, window: GridWindow, axis: int) -> Floats:
        """Exact for nodes on a pixel's face or centre."""
        (low, high), lattice = self.frame[axis], window.lattice
        nodes = window.indices(axis).ravel()
        offsets = lattice.origin[axis] - low + lattice.spacing[axis] * nodes
        places = offsets * self._counts[axis] / (high - low)
        nearest = np.rint(2 * places) / 2
        distances = np.abs(window.steps(axis, self._place(axis, nearest)) - nodes)
        return np.where(distances <= tolerance(lattice, axis), nearest, places)

    def _beside(self, axis: int, places: Floats) -> tuple[Integers, Floats]:
        """The two pixels that decide each place, as (2, n), and the share of the second."""
        if self.pixels.soft:
            below = np.floor(places - 0.5)
            pair = np.array([below, below + 1])
        else:
            pair = np.array([np.ceil(places) - 1, np.floor(places)])
        return np.clip(pair, 0, self._counts[axis] - 1).astype(np.int64), places - 0.5 - pair[0]

    def _between(self, levels: Integers, at: int, pair: Integers, share: Floats) -> Integers:
        below, above = (levels.take(each, axis=at) for each in pair)
        if not self.pixels.soft:
            return np.asarray(below & above)
        share = share.reshape(-1, *[1] * (levels.ndim - 1 - at))
        return np.asarray(below + share * (above.astype(np.float64) - below))


def _half_levels(levels: Integers, half: float, first: int = 0) -> tuple[Integers, Floats]:
    """The row and the place of each passage through the half level. Rows end in walls."""
    line, face = np.nonzero(np.diff(levels > half, axis=1, prepend=False, append=False))
    places = (first + face).astype(np.float64)
    inner = (face > 0) & (face < levels.shape[1])
    before, after = (levels[line[inner], face[inner] + step] - half for step in (-1, 0))
    places[inner] += before / (before - after) - 0.5
    return line, places


def _extent(pixels: Pixels) -> Sequence[tuple[float, float]]:
    """The shape's bounding box, in pixels. It touches it on lines through pixels' centres."""
    half, dim = pixels.full / 2, len(pixels.shape)
    found: list[list[float]] = [[] for _ in range(dim)]
    occupied = []
    for index in range(pixels.shape[0]):
        layer = pixels.layer(index)
        if layer.max() > half:
            occupied.append(index)
            for axis in range(dim - 1):
                rows = np.moveaxis(layer, -1 - axis, -1).reshape(-1, layer.shape[-1 - axis])
                places = _half_levels(rows, half)[1]
                found[axis] += [places.min(), places.max()]
    if not occupied:
        raise InputError("no pixel is inside; --invert swaps inside and outside")
    for end, pick in ((occupied[0], np.min), (occupied[-1], np.max)):
        near = range(max(end - 1, 0), min(end + 2, pixels.shape[0]))
        columns = np.stack([pixels.layer(index).ravel() for index in near], axis=1)
        found[-1].append(float(pick(_half_levels(columns, half, near.start)[1])))
    return [(min(places), max(places)) for places in found]

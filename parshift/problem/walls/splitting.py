"""Cutting the pieces of a plane boundary where a function changes sign along them."""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import CHEBYSHEV_POINTS, DEGREE, Boundary, bisect
from parshift.geometry.conditions import LevelFunction
from parshift.geometry.edge_search import DIP_RATIO

_SAMPLES, _FEWEST_PER_PIECE, _MOST_PER_PIECE = 200_000, 5, 2049
"""In all, and on each piece. A stretch that lies between two samples is found only if the samples
of |level| have a local minimum there, so more samples would find shorter stretches."""
_DIP_STEPS = 80
"""Each keeps two thirds of the interval around a minimum."""
_SAME_PARAMETER = 1e-12


class Cutter:
    """The places at which to cut are pairs of a piece and its parameter, as complex numbers.

    Every piece is followed from its lower end to its upper. The two banks of a slit are then cut
    at the very same points.
    """

    def __init__(self, boundary: Boundary, distance: float) -> None:
        """A level counts as zero at a point if a step of `distance` could make it so."""
        self._is_reversed = boundary.runs_backwards
        self._boundary, self._distance = boundary.reversed(self._is_reversed), distance
        count = int(np.clip(_SAMPLES // len(boundary), _FEWEST_PER_PIECE, _MOST_PER_PIECE))
        self._samples = np.arange(len(boundary))[:, None] + 1j * np.linspace(-1, 1, count)

    def sign_changes(self, level: LevelFunction) -> np.ndarray:
        places = np.sort(np.r_[self._samples.ravel(), self._dips(level)])
        signs = self._signs(level, places)
        places, signs = places[signs != 0], signs[signs != 0]
        at = np.flatnonzero((np.diff(signs) != 0) & (np.diff(places.real) == 0))
        piece = places[at].real

        def is_before(t: Floats) -> Mask:
            return np.asarray(_codes(level(self.points(piece + 1j * t))) == signs[at])

        return np.asarray(piece + 1j * bisect(is_before, places[at].imag, places[at + 1].imag))

    def touches(self, level: LevelFunction) -> np.ndarray:
        """Where the level comes to zero between a piece's ends, and keeps its sign."""
        places, step = self._dips(level), 1j * (self._samples[0, 1] - self._samples[0, 0]).imag / 2
        places = places[np.abs(places.imag) < 1 - step.imag]
        before, here, after = (self._signs(level, places + k * step) for k in (-1, 0, 1))
        places = np.sort(places[(here == 0) & (before == after) & (before != 0)])
        return np.asarray(places[np.abs(np.diff(places, prepend=-1)) > 2 * step.imag])

    def points(self, places: np.ndarray) -> list[Floats]:
        return list(self._boundary.at(places.real.astype(np.int64), places.imag))

    def stretches(self, cuts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the parts between the cuts begin and end, in order along each piece."""
        pieces = np.arange(len(self._boundary))
        cuts = np.sort(cuts[np.abs(cuts.imag) < 1 - _SAME_PARAMETER])
        cuts = cuts[np.abs(np.diff(cuts, prepend=-1)) > _SAME_PARAMETER]
        return np.sort(np.r_[pieces - 1j, cuts]), np.sort(np.r_[cuts, pieces + 1j])

    def cut(self, cuts: np.ndarray) -> Boundary:
        """One piece for each of the `stretches`, with the orientation that it had."""
        boundary, (starts, stops) = self._boundary, self.stretches(cuts)
        piece, bounds = starts.real.astype(np.int64), np.column_stack([starts.imag, stops.imag])
        ends = np.moveaxis(boundary.at(piece, bounds), 0, -1)
        ends = np.where((np.abs(bounds) == 1)[..., None], boundary.ends[piece], ends)
        parts, is_part = boundary[piece], np.ptp(bounds, axis=1) < 2
        series = np.where(is_part[:, None, None], parts.with_ends(ends).series, parts.series)
        parts = replace(parts, ends=ends, series=series)
        if len(curved := np.flatnonzero(is_part & parts.is_curved)):
            low, high = bounds[curved].T[..., None]
            t = (low + high) / 2 + (high - low) / 2 * CHEBYSHEV_POINTS
            series = parts.padded(DEGREE + 1)
            series[curved] = Boundary.through(
                np.moveaxis(boundary.at(piece[curved], t), 0, -1)
            ).series
        return replace(parts, series=series).reversed(self._is_reversed[piece])

    def _signs(self, level: LevelFunction, places: np.ndarray) -> Integers:
        x, y = self.points(places)
        values, step = level([x, y]), self._distance
        with np.errstate(invalid="ignore"):
            change = np.fmax(*(np.abs(level(p) - values) for p in ([x + step, y], [x, y + step])))
            # A Python function's values only jump, and none of them is rounding.
            return np.where((np.abs(values) <= change) & (np.abs(values) != 1), 0, _codes(values))

    def _dips(self, level: LevelFunction) -> np.ndarray:
        """Where the level may cross zero and return between two samples, by ternary search."""
        samples = self._samples
        values = level(self.points(samples.ravel())).reshape(samples.shape)
        sizes = np.pad(np.abs(values), [(0, 0), (1, 1)], mode="edge")
        lower, higher = (pick(sizes[:, :-2], sizes[:, 2:]) for pick in (np.minimum, np.maximum))
        piece, at = np.nonzero((np.abs(values) <= lower) & (DIP_RATIO * np.abs(values) < higher))
        last = samples.shape[1] - 1
        side = np.sign(sum(values[piece, np.clip(at + step, 0, last)] for step in (-1, 0, 1)))
        low, high = (samples[piece, np.clip(at + step, 0, last)] for step in (-1, 1))
        for _ in range(_DIP_STEPS if len(piece) else 0):
            near, far = low + (high - low) / 3, high - (high - low) / 3
            nearer = side * level(self.points(near)) < side * level(self.points(far))
            low, high = np.where(nearer, low, near), np.where(nearer, far, high)
        return np.asarray(low)


def _codes(values: Floats) -> Integers:
    """The sign, and 2 where the value is undefined."""
    return np.where(np.isnan(values), 2, np.sign(values)).astype(np.int64)

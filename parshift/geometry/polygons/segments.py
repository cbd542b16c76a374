"""Directed segments in the plane: winding numbers, and the merging of collinear runs.

Winding numbers are counted along a ray (Hormann and Agathos, Comput. Geom. 20, 2001). Points are
complex numbers, which NumPy sorts by x and then by y.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.geometry.boundary import Boundary

Points: TypeAlias = NDArray[np.complexfloating[Any, Any]]

_PAIRS_AT_ONCE = 1 << 21
"""Time and memory only: the pairs of a segment and a ray in one batch."""


def as_points(coordinates: Floats) -> Points:
    """From (..., 2) coordinates."""
    return np.asarray(coordinates[..., 0] + 1j * coordinates[..., 1])


def as_coordinates(points: Points) -> Floats:
    return np.stack([points.real, points.imag], axis=-1)


def cross(first: Points, second: Points) -> Floats:
    """Positive where the second vector lies anticlockwise of the first."""
    return np.asarray(first.real * second.imag - first.imag * second.real)


def ray_crossings(
    starts: Points, stops: Points, points: Points
) -> Iterator[tuple[Integers, Integers]]:
    """Batches of pairs of a segment and a point whose ray towards +x crosses it."""
    order = np.argsort(points.imag)
    first, last = np.sort(np.searchsorted(points.imag[order], [starts.imag, stops.imag]), axis=0)
    batches = np.cumsum(last - first) // _PAIRS_AT_ONCE
    for batch in np.split(np.arange(len(starts)), np.flatnonzero(np.diff(batches)) + 1):
        owners, places = expand_ranges(first[batch], last[batch])
        segment, point = batch[owners], order[places]
        along = stops[segment] - starts[segment]
        crosses = (cross(along, points[point] - starts[segment]) > 0) == (along.imag > 0)
        yield segment[crosses], point[crosses]


def winding_numbers(starts: Points, stops: Points, points: Points) -> Integers:
    """How often closed loops of segments go round each point, anticlockwise."""
    total, rises = np.zeros(len(points)), np.sign(stops.imag - starts.imag)
    for segment, point in ray_crossings(starts, stops, points):
        total += np.bincount(point, rises[segment], len(points))
    return total.astype(np.int64)


def chain_ends(following: Integers) -> Integers:
    """The last link of each open chain, by pointer jumping. A last link follows itself."""
    for _ in range(len(following).bit_length()):
        previous, following = following, following[following]
        if np.array_equal(previous, following):
            break
    return following


def merged_boundary(starts: Points, stops: Points) -> Boundary:
    """One piece for each run of exactly collinear segments that no other segment meets."""
    vertices, names = np.unique(np.r_[starts, stops], return_inverse=True)
    tails, heads = names.reshape(2, -1)
    links = np.unique(np.minimum(tails, heads) * len(vertices) + np.maximum(tails, heads))
    neighbours = np.bincount(np.concatenate(np.divmod(links, len(vertices))))
    order = np.argsort(tails, kind="stable")
    offsets = np.searchsorted(tails[order], np.arange(len(vertices) + 1))
    candidates = np.flatnonzero(neighbours[heads] == 2)
    owners, places = expand_ranges(offsets[heads[candidates]], offsets[heads[candidates] + 1])
    before, after, along = candidates[owners], order[places], stops - starts
    runs_on = cross(along[before], along[after]) == 0
    runs_on &= (along[before].conj() * along[after]).real > 0
    following, is_first = np.arange(len(starts)), np.ones(len(starts), dtype=bool)
    following[before[runs_on]], is_first[after[runs_on]] = after[runs_on], False
    last = chain_ends(following)[is_first]
    return Boundary.straight(as_coordinates(starts[is_first]), as_coordinates(stops[last]))

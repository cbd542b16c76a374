"""The oriented boundary of rings and slits, by noding and the even-odd rule.

Noding splits segments wherever they meet, as in the overlay of two planar subdivisions (de Berg,
Cheong, van Kreveld and Overmars, Computational Geometry, 3rd edition, section 2.3). Shapely's own
noding is exact, so it would leave a gap at a slit that reaches a side only up to rounding.
"""

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.geometry.boundary import Boundary
from parshift.geometry.graphs import chain_ends

_SNAP_ULPS = 16
"""Paths that come this near each other meet. It allows for the rounding of turned and moved
coordinates. It can change an answer, since a gap narrower than this is closed."""
Points: TypeAlias = NDArray[np.complexfloating[Any, Any]]

_PAIRS_AT_ONCE = 1 << 21
"""Time and memory only: the pairs of a segment and a ray in one batch."""


def oriented_boundary(rings: Sequence[Floats], slits: Sequence[Floats]) -> Boundary:
    """Of what lies inside an odd number of the rings, less the slits."""
    paths = [*rings, *slits]
    sizes = np.array([len(path) for path in paths])
    starts, owners = as_points(np.concatenate(paths)), np.repeat(np.arange(len(paths)), sizes)
    stops, lasts = np.roll(starts, -1), np.cumsum(sizes) - 1
    stops[lasts] = starts[np.where(owners[lasts] < len(rings), lasts + 1 - sizes, lasts)]
    starts, stops, owners = (each[starts != stops] for each in (starts, stops, owners))
    if len(paths) == 1:
        return merged_boundary(*_oriented(starts, stops, owners))

    # A ring does not meet itself, so the longest one need not be searched against the others.
    searched = np.flatnonzero(owners != np.argmax(sizes[: len(rings)]))
    starts, stops, parents = _noded(starts, stops, owners, searched, len(rings))
    on_ring = owners[parents] < len(rings)
    sides = np.array(_oriented(starts[on_ring], stops[on_ring], owners[parents][on_ring]))
    starts, stops = np.hstack([sides, [starts[~on_ring], stops[~on_ring]]])

    vertices, names = np.unique(np.r_[starts, stops], return_inverse=True)
    tails, heads = names.reshape(2, -1)
    keys = np.minimum(tails, heads) * len(vertices) + np.maximum(tails, heads)
    _, first, link = np.unique(keys, return_index=True, return_inverse=True)
    # Sides that were snapped onto each other cancel, and are then a slit like any other.
    is_side = (
        np.bincount(link, np.sign(heads - tails) * (np.arange(len(link)) < on_ring.sum())) != 0
    )
    side, slit = first[is_side], first[~is_side]
    slit = slit[winding_numbers(starts[side], stops[side], (starts + stops)[slit] / 2) > 0]
    kept = np.sort(np.r_[side, slit])
    return merged_boundary(np.r_[starts[kept], stops[slit]], np.r_[stops[kept], starts[slit]])


def _oriented(starts: Points, stops: Points, rings: Integers) -> tuple[Points, Points]:
    """The sides, anticlockwise on rings that lie inside an even number of others."""
    _, first, rings = np.unique(rings, return_index=True, return_inverse=True)
    areas = np.bincount(rings, cross(starts - starts[first][rings], stops - starts))
    longest = np.lexsort((-np.abs(stops - starts), rings))[first] if len(first) > 1 else first
    depths = np.zeros(len(first), dtype=np.int64)
    for side, ring in ray_crossings(starts, stops, np.mean([starts[longest], stops[longest]], 0)):
        depths += np.bincount(ring[rings[side] != ring], minlength=len(first))
    forward = ((areas > 0) == (depths % 2 == 0))[rings]
    return np.where(forward, starts, stops), np.where(forward, stops, starts)


def _noded(
    starts: Points, stops: Points, owners: Integers, searched: Integers, ring_count: int
) -> tuple[Points, Points, Integers]:
    """The segments split where they meet, in order, and the segment that each part came from."""
    import shapely

    ends, along = np.stack([starts, stops], axis=1), stops - starts
    on_rings = as_coordinates(starts[owners < ring_count])
    tolerance = _SNAP_ULPS * float(np.spacing(np.abs(on_rings).max()))
    lines = shapely.linestrings(as_coordinates(ends))
    one, other = shapely.STRtree(lines).query(lines[searched], "dwithin", tolerance)
    one = searched[one]
    distinct = (owners[one] != owners[other]) | ((owners[one] >= ring_count) & (one != other))
    one, other = np.r_[one[distinct], other[distinct]], np.r_[other[distinct], one[distinct]]

    # The ends of the other segment, as distances along this one and to its left.
    lengths = np.abs(along[one, None])
    local = (ends[other] - starts[one, None]) * along[one, None].conj() / lengths
    touches = (np.abs(local.imag) <= tolerance) & (local.real > 0) & (local.real < lengths)
    apart = (np.abs(local.imag) > tolerance).all(axis=1) & (local.imag.prod(axis=1) < 0)
    crossing = np.flatnonzero(apart & np.roll(apart, len(one) // 2) & (one < other))
    share = local.imag[crossing, 0] / (local.imag[crossing, 0] - local.imag[crossing, 1])
    reach = local.real[crossing, 0] + share * np.diff(local.real[crossing])[:, 0]
    crossings = starts[one[crossing]] + reach * (along[one] / lengths[:, 0])[crossing]

    count = len(starts)
    parents = np.r_[np.repeat(np.arange(count), 2), one[np.nonzero(touches)[0]]]
    parents = np.r_[parents, one[crossing], other[crossing]]
    points = np.r_[ends.ravel(), ends[other][touches], crossings, crossings]
    places = ((points - starts[parents]) / along[parents]).real
    # Rings come first in the list, so their vertices are the ones that stay where they are.
    near = np.flatnonzero(np.isin(points, np.r_[ends[one].ravel(), crossings]))
    points[near] = points[near][representatives(points[near], 2 * tolerance)]
    order = np.lexsort((places, parents))
    points, parents = points[order], parents[order]
    parts = np.flatnonzero((parents[:-1] == parents[1:]) & (points[:-1] != points[1:]))
    return points[parts], points[parts + 1], parents[parts]


def representatives(points: Points, distance: float) -> Integers:
    """For each point, the first one of its single-linkage cluster."""
    if not len(points):
        return np.empty(0, dtype=np.int64)
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    distinct, names = np.unique(points, return_inverse=True)
    pairs = KDTree(as_coordinates(distinct)).query_pairs(distance, output_type="ndarray")
    graph = coo_matrix((np.ones(len(pairs)), pairs.T), shape=(len(distinct),) * 2)
    labels = connected_components(graph, directed=False)[1][names]
    return np.asarray(np.unique(labels, return_index=True)[1][labels])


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

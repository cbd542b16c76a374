"""Periodic faces become interfaces where a coefficient jumps or has a kink across them.

A layered cell is usually written with a comparison such as x < 0.3, whose second interface is the
face itself. The splines are then joined there as at any interface, and are no longer smooth. The
cutters of solids can't do that, so there the error bars allow for the jump.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.boundary import Boundary
from parshift.geometry.domain import Domain
from parshift.problem.features import sampled
from parshift.problem.walls.conditions import Function, Kind, rounding_distance
from parshift.problem.walls.shape import Shape, TypedBoundary, TypedIntervals

_STEP = 1e-5
"""The spacing of the samples that test a coefficient's smoothness, over the period."""
_ROUNDING = 1e-11
"""A fifth difference below this share of the coefficient's largest value is only rounding."""
_SAMPLES, _SAMPLES_IN_SOLIDS = 257, 33
"""Along a side of a face."""


def with_periodic_interfaces(
    shape: Shape, domain: Domain, coefficients: Sequence[Function]
) -> Shape:
    is_seam = shape.kinds == Kind.SEAM
    if isinstance(shape, TypedIntervals):
        if not (
            is_seam[[0, -1]].all() and _is_nonsmooth(coefficients, domain, 0, np.zeros((1, 1)))
        ):
            return shape
        return TypedIntervals(shape.ends, np.where(is_seam, Kind.INTERFACE, shape.kinds))
    for axis in range(2):
        shape = _with_interfaces_along(shape, axis, domain, coefficients)
    return shape


def jumps_across(function: Function, domain: Domain, axes: Sequence[int]) -> bool:
    """Whether it differs between the two faces of any of these axes."""
    return any(_unequal_shares(function, domain, axes))


def cut_inclusions(coefficients: Sequence[Function], domain: Domain) -> list[str]:
    """A warning if a coefficient jumps across only a part of a cell's face. A layer spans it."""
    shares = (_unequal_shares(each, domain, range(domain.dim)) for each in coefficients)
    if not any(0 < share < 0.9 for each in shares for share in each):
        return []
    return [
        "a coefficient differs between parts of two opposite faces of the cell; an inclusion that "
        "crosses a face is cut off there, unless it is written on both sides"
    ]


def _unequal_shares(function: Function, domain: Domain, axes: Sequence[int]) -> Iterator[float]:
    """For each axis, the share of its faces on which the function differs between them."""
    shares = (np.indices((_SAMPLES_IN_SOLIDS,) * domain.dim) + 0.4871) / _SAMPLES_IN_SOLIDS
    low, high = np.transpose(domain.bounds)[..., None, None]
    for axis in axes:
        faces = shares.take([0, -1], axis + 1).swapaxes(1, axis + 1).reshape(domain.dim, 2, -1)
        faces[axis] = [[_STEP**2], [1 - _STEP**2]]
        first, last = sampled(function, low + (high - low) * faces)
        yield float(np.mean(np.abs(first - last) > _STEP * np.abs(first + last)))


def _with_interfaces_along(
    shape: TypedBoundary, axis: int, domain: Domain, coefficients: Sequence[Function]
) -> TypedBoundary:
    in_faces = [
        (shape.kinds == Kind.SEAM) & (shape.ends[..., axis] == end).all(axis=1)
        for end in domain.bounds[axis]
    ]
    if not all(each.any() for each in in_faces):
        return shape
    spans = [np.sort(shape.ends[each, :, 1 - axis]) for each in in_faces]
    low, high = (_parts(spans[k], spans[1 - k], rounding_distance(domain)) for k in range(2))
    shares = (np.arange(count := _SAMPLES // len(low) + 3) + 0.4871) / count
    places = (low[:, :1] + np.diff(low) * shares).ravel()
    if len(low) != len(high) or not _is_nonsmooth(
        coefficients, domain, axis, np.array([places] * 2)
    ):
        return shape
    # The domain is on the left of each piece.
    faces = []
    for parts, end, way in zip((low, high), domain.bounds[axis], (-1, 1), strict=True):
        ends = np.full((2, len(parts), 2), end)
        ends[..., 1 - axis] = parts.T[:: way * (1 - 2 * axis)]
        faces.append(Boundary.straight(*ends))
    # The second half of the interfaces are the other sides of the first.
    is_interface, (first, second) = shape.kinds == Kind.INTERFACE, shape.interface_sides
    kept = np.flatnonzero(~(is_interface | in_faces[0] | in_faces[1]))
    whole = Boundary.joined([shape[np.r_[kept, first]], faces[0], shape[second], faces[1]])
    kinds = np.r_[shape.kinds[kept], np.full(len(whole) - len(kept), Kind.INTERFACE)]
    return TypedBoundary.of(whole, kinds)


def _parts(spans: Floats, opposite: Floats, distance: float) -> Floats:
    """(n, 2), ascending: a face's spans, cut wherever only the opposite face has a vertex."""
    own, others = np.unique(spans), np.unique(opposite)
    places = np.sort(np.r_[own, others[np.abs(others[:, None] - own).min(axis=1) > distance]])
    parts = np.column_stack([places[:-1], places[1:]])
    return parts[np.searchsorted(np.sort(spans, axis=None), parts.mean(axis=1)) % 2 == 1]


def _is_nonsmooth(
    coefficients: Sequence[Function], domain: Domain, axis: int, points: Floats
) -> bool:
    """Whether a coefficient is not smooth across the axis's faces, level with (dim, n) points."""
    low, high = domain.bounds[axis]
    shares = np.r_[_STEP * (np.arange(6) - 2.5) % 1, (np.arange(6) + 0.4871) / 6]
    lines = np.repeat(points[..., None], len(shares), axis=2)
    lines[axis] = low + (high - low) * shares
    for coefficient in coefficients:
        values = sampled(coefficient, lines)
        if (np.abs(np.diff(values[:, :6], 5)) > _ROUNDING * np.nan_to_num(abs(values)).max()).any():
            return True
    return False

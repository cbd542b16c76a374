"""Keys that say which basis function an unknown belongs to, however the unknowns are numbered.

A key is a row of 2 d + 2 numbers: the B-spline's level, its index along each axis, and then a
centroid and a radius of gyration. Those are zero unless walls or interfaces split the B-spline
into several unknowns. Then they describe the part of the support that belongs to this copy, in
cells from the support's lowest corner. The radius tells a core from the shell around it.

The key of a corner function has the level and the middle node of its patch, its own number, 0, and
minus the patch's radius. Nothing here communicates.
"""

from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.geometry.graphs import matches
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.elements import NEGLIGIBLE, CellParts, ElementGraph, rounding_within
from parshift.splines.mesh import Box, row_keys
from parshift.splines.space import Space


class KeyMismatchError(InputError):
    """Stored coefficients are not those of the space that their shape and mesh give."""


def mismatch(fault: str) -> KeyMismatchError:
    return KeyMismatchError(
        f"the stored spline coefficients do not fit their shape and mesh: {fault}; solve again"
    )


@frozen(eq=False)
class SpacePart:
    """A space on a box of a mesh and on the cells around it.

    A key is right if the elements cover its B-spline's whole support.
    """

    box: Box
    elements: ElementGraph
    space: Space
    moments: Floats
    """As `element_moments` gives them, for the elements `on_split_splines`."""
    corners: CornerFunctions
    """All of them. They follow the space's unknowns."""

    @cached_property
    def owned(self) -> Integers:
        """The unknowns whose anchors are in the box."""
        elements = self.elements
        is_own = elements.mesh.cells_meet(self.box, elements.levels, elements.cells)
        homes = elements.mesh.cells_meet(self.box, 0, self.corners.homes(elements.mesh))
        return np.flatnonzero(np.r_[is_own[self.space.anchors // self.space.element_size], homes])

    @cached_property
    def keys(self) -> Floats:
        shapes = np.zeros(self.space.names.shape)
        if len(split := _split(self.space)):
            shapes[split] = self._shapes(split)
        return np.vstack([np.c_[self.space.names, shapes], self.corners.keys(self.elements.mesh)])

    def _shapes(self, unknowns: Integers) -> Floats:
        """The centroid and the radius of gyration of the elements on which each one lives."""
        functions, dim = self.space.functions, self.elements.mesh.dim
        element, *local = where = np.nonzero(_lives_on(self.space, unknowns))
        which = np.searchsorted(functions.take(self.space.anchors[unknowns]), functions[where])
        volumes, variances, *centroids = self.moments[element].T
        moved = np.array(centroids) + (self.space.degree - np.array(local[:dim]))
        _, means, variances = _combined(which, volumes, moved, variances)
        return np.column_stack([*means, np.sqrt(variances)])

    def places_among(self, stored: Floats, wanted: Integers) -> Integers:
        """For some of the unknowns, which of the stored keys is each one's own.

        Another quadrature gives a slightly different centroid. So a key is taken if it lies within
        half the distance to the B-spline's next copy, and then no two unknowns take the same.
        Copies that differ only by rounding have no extent, and are taken in their order.
        """
        mesh, keys = self.elements.mesh, self.keys
        rounding = NEGLIGIBLE + rounding_within(max(mesh.shape) * 2.0 ** keys[wanted, 0])
        one, other, distances = _same_splines(keys[wanted], keys)
        is_twin = distances <= rounding[one]
        twins = np.bincount(one[is_twin], minlength=len(wanted))
        earlier = np.bincount(one[is_twin & (other < wanted[one])], minlength=len(wanted))
        reach = np.full(len(wanted), np.inf)
        np.minimum.at(reach, one[~is_twin], distances[~is_twin] / 2)

        one, other, distances = _same_splines(keys[wanted], stored)
        is_near = distances < reach[one]
        if len(lost := np.flatnonzero(np.bincount(one[is_near], minlength=len(wanted)) != twins)):
            level, *indices = keys[wanted[lost[0]], : 1 + mesh.dim].astype(np.int64).tolist()
            raise mismatch(
                f"not exactly one coefficient belongs to the B-spline {indices} of level {level}"
            )
        return other[is_near][np.cumsum(twins) - twins + earlier]


def supports(degree: int, keys: Floats) -> tuple[Floats, Floats]:
    """The corners of each one's support in grid units, as rows. A damaged key gives any box."""
    with np.errstate(all="ignore"):
        sides, last = 0.5 ** keys[:, :1], keys[:, 1 : keys.shape[1] // 2]
        radii = -keys[:, -1:]
        ends = last - np.where(radii > 0, radii, degree), last + np.where(radii > 0, radii, 1)
        low, high = np.nan_to_num(ends * sides, posinf=0, neginf=0)
    return low, high


def on_split_splines(space: Space) -> Mask:
    """For each element, whether it has an unknown that shares its B-spline with another."""
    if not len(split := _split(space)):
        return np.zeros(len(space.functions), dtype=bool)
    return np.asarray(_lives_on(space, split).reshape(-1, space.element_size).any(axis=1))


def element_moments(elements: CellParts, chosen: Mask) -> Floats:
    """Rows of the volume, variance and centroid in cells, which are right for the chosen ones."""
    dim = elements.mesh.dim
    moments = np.tile([1, dim / 12, *[0.5] * dim], (len(elements), 1))
    if (is_cut := chosen & ~elements.fills_cell).any():
        owner, points, weights = elements.sample(is_cut, 3)
        group = (np.cumsum(is_cut) - 1)[owner]
        volumes, centroids, variances = _combined(group, weights, points[:dim], 0.0)
        moments[is_cut] = np.column_stack([volumes, variances, *centroids])
    return moments


def _split(space: Space) -> Integers:
    """The unknowns that share their B-spline with another."""
    return np.flatnonzero(space.copies + np.roll(space.copies, -1))


def _lives_on(space: Space, unknowns: Integers) -> Mask:
    """For each place of `space.functions`, whether it has the coefficient of one of them."""
    is_chosen = np.zeros(len(space.splines), dtype=bool)
    is_chosen[space.functions.take(space.anchors[unknowns])] = True
    return is_chosen[space.functions]


def _combined(
    group: Integers, volumes: Floats, centroids: Floats, variances: Floats | float
) -> tuple[Floats, Floats, Floats]:
    """The volume, centroid and variance of each group of bodies, by the parallel axis theorem."""
    totals = np.bincount(group, volumes).astype(np.float64)
    shares = volumes / totals[group]
    means: Floats = np.array([np.bincount(group, shares * x) for x in centroids], np.float64)
    squares = variances + ((centroids - means[:, group]) ** 2).sum(axis=0)
    return totals, means, np.bincount(group, shares * squares).astype(np.float64)


def _same_splines(keys: Floats, others: Floats) -> tuple[Integers, Integers, Floats]:
    """All pairs with one level and index, in ascending order, and how far their shapes differ."""
    names, shapes = np.hsplit(np.vstack([keys, others]), 2)
    is_whole: Mask = (np.abs(names) < 2**53) & (names == np.rint(names))
    mine, theirs = np.split(row_keys(np.where(is_whole, names, -1).astype(np.int64)), [len(keys)])
    one, other = matches(mine, theirs)
    with np.errstate(all="ignore"):
        return one, other, np.linalg.norm(shapes[one] - shapes[len(keys) + other], axis=1)

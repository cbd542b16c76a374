"""Keys that say which basis function an unknown belongs to, however the unknowns are numbered.

A key is a row of 2 d + 2 numbers: the B-spline's level, its index along each axis, and then a
centroid and a radius of gyration. Those are zero unless walls or interfaces split the B-spline
into several unknowns. Then they describe the part of the support that belongs to this copy, in
cells from the support's lowest corner. The radius tells a core from the shell around it.
Nothing here communicates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.geometry.graphs import matches
from parshift.splines.elements import NEGLIGIBLE, CellParts, rounding_within
from parshift.splines.mesh import Mesh, row_keys
from parshift.splines.space import Space


class KeyMismatchError(InputError):
    """Stored coefficients are not those of the space that their shape and mesh give."""


def mismatch(fault: str) -> KeyMismatchError:
    return KeyMismatchError(
        f"the stored spline coefficients do not fit their shape and mesh: {fault}; solve again"
    )


@dataclass(frozen=True, eq=False)
class Strip:
    """A space on some `rows` of a mesh and on the rows around them.

    A key is right if the elements cover its B-spline's whole support.
    """

    rows: range
    elements: CellParts
    space: Space

    @cached_property
    def owned(self) -> Integers:
        """The unknowns whose anchors are in the strip's own rows."""
        own, size = self.elements.in_rows(self.rows), self.space.element_size
        return np.arange(*self.space.anchors.searchsorted([own.start * size, own.stop * size]))

    @cached_property
    def keys(self) -> Floats:
        """Of the space's unknowns."""
        elements, mesh = self.elements, self.elements.mesh
        element, *local = np.unravel_index(self.space.anchors, self.space.functions.shape)
        levels = elements.levels[element]
        indices = mesh.wrap(levels, elements.cells[element] + np.transpose(local))
        names = np.column_stack([levels, indices[:, : mesh.dim]])
        _, spline, copies = np.unique(row_keys(names), return_inverse=True, return_counts=True)
        shapes = np.zeros(names.shape)
        if len(split := np.flatnonzero(copies[spline] > 1)):
            shapes[split] = self._shapes(split)
        return np.hstack([names, shapes])

    def _shapes(self, unknowns: Integers) -> Floats:
        """The centroid and the radius of gyration of the elements on which each one lives."""
        functions, dim = self.space.functions, self.elements.mesh.dim
        numbers = np.full(len(self.space.expansion), -1)
        numbers[functions.ravel()[self.space.anchors[unknowns]]] = np.arange(len(unknowns))
        element, *local = where = np.nonzero(numbers[functions] >= 0)
        chosen, part = np.unique(element, return_inverse=True)
        owner, points, weights = self.elements.sample(np.isin(range(len(functions)), chosen), 3)
        volumes, centroids, variances = (
            each[..., part]
            for each in _combined(np.searchsorted(chosen, owner), weights, points[:dim], 0.0)
        )
        centroids += self.space.degree - np.array(local[:dim])
        _, centroids, variances = _combined(
            numbers[functions[tuple(where)]], volumes, centroids, variances
        )
        return np.column_stack([*centroids, np.sqrt(variances)])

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


def key_rows(mesh: Mesh, keys: Floats) -> Integers:
    """The last row of the mesh that each B-spline reaches, or for a damaged key any row."""
    with np.errstate(all="ignore"):
        rows = np.nan_to_num(keys[:, 1 + mesh.strip_axis] * 0.5 ** keys[:, 0])
    return np.asarray(np.clip(rows, 0, mesh.shape[mesh.strip_axis] - 1), dtype=np.int64)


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

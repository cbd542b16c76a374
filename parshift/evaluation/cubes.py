"""Gauss rules on the regions of spline elements, each of which is the image of a cube.

The map from the cube is known at its Gauss points, and is interpolated between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers, Mask
from parshift.splines.basis import gauss
from parshift.splines.elements import CellParts, Elements, Regions
from parshift.splines.solid.cutting import SolidElements
from parshift.splines.solid.rules import volume_rule

_POINTS_IN_A_BATCH = 1 << 19
"""Time and memory only."""


@dataclass(frozen=True, eq=False)
class Cubes:
    element: Integers
    maps: Floats
    """(axes + 1, cubes, points, ...): the coordinates in the cell, and then the map's Jacobian."""

    def __len__(self) -> int:
        return len(self.element)

    def __getitem__(self, which: Mask | slice) -> "Cubes":
        return Cubes(self.element[which], self.maps[:, which])

    @classmethod
    def of(cls, element: Integers, local: list[Floats], weights: Floats) -> "Cubes":
        jacobian = weights / _gauss_weights(weights.shape[1:])
        return cls(element, np.array(np.broadcast_arrays(*local, jacobian)))

    @property
    def weights(self) -> Floats:
        return np.asarray(self.maps[-1] * _gauss_weights(self.maps.shape[2:]))

    def halved(self, axes: Integers) -> "Cubes":
        """All the lower halves, and then all the upper."""
        halves = np.empty((2, *self.maps.shape))
        for axis in np.unique(axes):
            nodes, _ = gauss(self.maps.shape[2 + axis])
            whole = self.maps[:, axes == axis]
            for half, offset in zip(halves, (0, 1), strict=True):
                half[:, axes == axis] = interpolated(whole, 2 + axis, (nodes + offset) / 2)
        halves[:, -1] /= 2
        return Cubes(np.tile(self.element, 2), np.concatenate(list(halves), axis=1))


def gauss_points(degree: int, dim: int) -> int:
    """Along each axis. An even rule has no point in the middle, where a pole is likely to be."""
    return 2 * degree + 4 if dim < 3 else (degree + 5) // 2 * 2


def cell_rules(elements: CellParts, own: range, degree: int) -> Iterator[Cubes]:
    """The cubes of the elements `own`, in batches. Weights are in units of a cell's volume."""
    dim, count = elements.mesh.dim, gauss_points(degree, elements.mesh.dim)

    def batches(owners: Integers) -> list[Integers]:
        at = np.flatnonzero((owners >= own.start) & (owners < own.stop))
        return np.array_split(at, 1 + len(at) * count**dim // _POINTS_IN_A_BATCH) if len(at) else []

    def of_regions(regions: Regions) -> Cubes:
        if dim == 1:
            return Cubes.of(regions.element, [regions.x, regions.low], regions.weight)
        y, weights = regions.points(count)
        return Cubes.of(regions.element, [regions.x[..., None], y], weights)

    if isinstance(elements, SolidElements):
        for at in batches(elements.owner):
            rule = volume_rule(elements, elements.volumes[at], elements.owner[at], [count] * 3)
            yield Cubes.of(rule.element, list(rule.places), rule.weights)
        return
    assert isinstance(elements, Elements)
    for at in batches(elements.whole):
        yield of_regions(Regions.whole_cells(elements.whole[at], count))
    for at in batches(elements.regions.element):
        yield of_regions(elements.regions[at])


def _gauss_weights(counts: tuple[int, ...]) -> Floats:
    return np.asarray(reduce(np.multiply.outer, [gauss(count)[1] for count in counts]))


def interpolated(values: Floats, axis: int, points: Floats) -> Floats:
    """From Gauss points along an axis to other points between 0 and 1."""
    degree = values.shape[axis] - 1
    known, wanted = (legendre.legvander(2 * x - 1, degree) for x in (gauss(degree + 1)[0], points))
    matrix = np.linalg.solve(known.T, wanted.T)
    return np.moveaxis(np.tensordot(values, matrix, (axis, 0)), -1, axis)

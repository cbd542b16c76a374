"""Functions on a whole lattice, from their values at its independent nodes."""

from collections.abc import Sequence

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Patch
from parshift.problem.walls.folding import Folding, Image
from parshift.storage.fields import Fields, array_shape


class UnfoldedFields(Fields):
    """Mirror images and periodic copies are made only as they are read."""

    def __init__(self, source: Fields, folding: Folding, domain: Domain) -> None:
        self.lattice, self.patch, self.count = folding.whole, source.patch, source.count
        self.collective = source.collective
        self._source, self._folding, self._domain = source, folding, domain

    @property
    def patches(self) -> list[Patch]:
        return self._folding.targets(self.patch)

    def inside(self, slab: Patch) -> Mask:
        _, source, picked = self._within_patch(slab)
        return self._with_mirrors(self._source.inside(source)[picked], slab)

    def values(self, numbers: slice, slab: Patch) -> Floats:
        image, source, picked = self._within_patch(slab)
        return image.sign * self._source.values(numbers, source)[(slice(None), *picked)] + 0.0

    def box(self, numbers: slice, nodes: Patch) -> tuple[Floats, Mask]:
        if self.collective:
            return super().box(numbers, nodes)
        values = [self.subsample([k], nodes)[0] for k in range(self.count)[numbers]]
        return np.array(values), self.subsample([], nodes)[1]

    def whole(self, number: int) -> Floats:
        part, nodes = self._source.whole(number), self.lattice.whole
        values = np.empty(array_shape(nodes))
        for target, source, sign in self._folding.sources(nodes):
            values[_places(target, nodes)] = sign * part[_places(source, nodes)] + 0.0
        return values

    def subsample(self, numbers: Sequence[int], nodes: Patch) -> tuple[Floats, Mask]:
        values, inside = np.empty(array_shape(nodes)), np.empty(array_shape(nodes), dtype=np.bool_)
        for target, source, sign in self._folding.sources(nodes):
            ascending = tuple(map(_ascending, source))
            part, mask = self._source.subsample(numbers, ascending)
            here, there = _places(target, nodes), _places(source, ascending)
            values[here], inside[here] = sign * part[there], mask[there]
        return values, self._with_mirrors(inside, nodes)

    def _within_patch(self, slab: Patch) -> tuple[Image, Patch, tuple[np.ndarray, ...]]:
        """A slab's origin, the slab of this rank's patch that holds it, and its places there."""
        (image,) = self._folding.sources(slab)
        source = (*self.patch[:-1], _ascending(image.source[-1]))
        return image, source, _places(image.source, source)

    def _with_mirrors(self, inside: Mask, nodes: Patch) -> Mask:
        """The nodes on a mirror in which the functions are odd are no unknowns, yet inside."""
        for axis, parity in self._folding.walls.symmetry:
            middle, is_between = divmod(self.lattice.shape[axis] - 1, 2)
            if parity < 0 and not is_between and middle in nodes[axis]:
                plane = (*nodes[:axis], range(middle, middle + 1), *nodes[axis + 1 :])
                dense = tuple(range(line[0], line[-1] + 1) for line in plane)
                found = self._domain.sample(self.lattice, dense).inside[_places(plane, dense)]
                inside[_places(plane, nodes)] |= found
        return inside


def _ascending(line: range) -> range:
    return range(min(line[0], line[-1]), max(line[0], line[-1]) + 1, abs(line.step))


def _places(part: Patch, whole: Patch) -> tuple[np.ndarray, ...]:
    """The indices of some nodes in an array over others."""
    pairs = zip(part[::-1], whole[::-1], strict=True)
    return np.ix_(*((np.arange(a.start, a.stop, a.step) - b.start) // b.step for a, b in pairs))

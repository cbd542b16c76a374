"""Which nodes of a lattice repeat others, under mirrors and periods."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Integers
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.walls.conditions import WallConditions


class Image(NamedTuple):
    """Nodes that take their values from independent ones, in the same order, times a sign."""

    target: Patch
    source: Patch
    """Its ranges run backwards along a mirrored axis."""
    sign: int


@frozen
class Folding:
    """The independent nodes are those up to each mirror, less the last of each period.

    Along those axes the lattice must span the bounding box exactly.
    """

    whole: Lattice
    walls: WallConditions

    def __bool__(self) -> bool:
        return bool(self.walls.symmetry or self.walls.periodic)

    @property
    def lattice(self) -> Lattice:
        """Of the independent nodes, which keep their indices."""
        shape = tuple(
            (count + 1) // 2
            if axis in self.walls.mirrored
            else count - (axis in self.walls.wrapped)
            for axis, count in enumerate(self.whole.shape)
        )
        return Lattice(shape, self.whole.origin, self.whole.spacing)

    @property
    def periods(self) -> tuple[int, ...]:
        """In nodes, for each axis; 0 where there is none."""
        shape = enumerate(self.lattice.shape)
        return tuple(count * (axis in self.walls.wrapped) for axis, count in shape)

    def independent(self, node: Integers) -> Integers:
        """The node whose value this one has, up to its sign."""
        mirrored = np.isin(np.arange(len(node)), self.walls.mirrored)
        image = np.where(mirrored, np.subtract(self.whole.shape, 1) - node, 0)
        return np.where((node >= self.lattice.shape) & (node < self.whole.shape), image, node)

    def sources(self, nodes: Patch) -> Iterator[Image]:
        """A box of the whole lattice, whose ranges may have steps, in parts of one sign each."""
        by_axis = []
        for axis, (line, count) in enumerate(zip(nodes, self.lattice.shape, strict=True)):
            own = range(line.start, min(line.stop, count), line.step)
            rest, last = line[len(own) :], self.whole.shape[axis] - 1
            source = range(last - rest.start, last - rest.stop, -rest.step)
            by_axis.append([(own, own, 1), (rest, source, dict(self.walls.symmetry).get(axis, 1))])
        for parts in itertools.product(*by_axis):
            target, sources, signs = zip(*parts, strict=True)
            if all(target):
                yield Image(target, sources, math.prod(signs))

    def targets(self, patch: Patch) -> list[Patch]:
        """A box of independent nodes, and all the boxes that repeat it."""
        by_axis = []
        for line, count, total in zip(patch, self.lattice.shape, self.whole.shape, strict=True):
            by_axis.append([line, range(max(total - line.stop, count), total - line.start)])
        return [boxes for boxes in itertools.product(*by_axis) if all(boxes)]

"""A function on a line or a plane of its grid, thinned to what a figure can show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.lattice import Patch
from parshift.io.fields import Fields

_MOST_NODES = {1: 20_001, 2: 513, 3: 257}
_MOST_NODES_IN_A_SEARCH = 49
_PLANES = ((0, 1), (0, 2), (1, 2))


@dataclass(frozen=True)
class Section:
    plane: tuple[int, ...]
    """The axes that it extends along."""
    nodes: Patch
    values: Floats
    inside: Mask


def thinned_nodes(shape: Sequence[int], most: int) -> Patch:
    return tuple(range(0, count, math.ceil((count - 1) / (most - 1))) for count in shape)


def section(
    fields: Fields, numbers: Sequence[int], plane: tuple[int, ...], nodes: Patch
) -> Section:
    """Of the sum of the functions with these numbers. As collective as `fields`."""
    shape = [len(nodes[axis]) for axis in reversed(plane)]
    values, inside = fields.subsample(numbers, nodes)
    return Section(plane, nodes, values.reshape(shape), inside.reshape(shape))


def places(
    shape: Sequence[int], read: Callable[[Patch], Floats]
) -> list[tuple[tuple[int, ...], Patch]]:
    """Where to look at a function: all of it, or in 3D three planes through its peak.

    The planes through the middle would often be nodal, and show nothing.
    """
    nodes = thinned_nodes(shape, _MOST_NODES[len(shape)])
    if len(shape) < 3:
        return [(tuple(range(len(shape))), nodes)]
    sparse = thinned_nodes(shape, _MOST_NODES_IN_A_SEARCH)
    sizes = np.abs(read(sparse))
    # Of equal peaks the most central, so that rounding does not choose.
    peaks = np.argwhere(sizes >= (1 - 1e-4) * sizes.max())
    peak = peaks[np.abs(2 * peaks + 1 - sizes.shape).sum(axis=1).argmin()][::-1]
    fixed = [range(line[at], line[at] + 1) for line, at in zip(sparse, peak.tolist(), strict=True)]
    return [
        (plane, tuple(nodes[axis] if axis in plane else fixed[axis] for axis in range(3)))
        for plane in _PLANES
    ]

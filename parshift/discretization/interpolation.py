"""Multilinear interpolation of distributed functions between any two lattices, axis by axis."""

import math

import numpy as np
from mpi4py import MPI

from parshift.arrays import AT_ONCE, Floats, Integers
from parshift.discretization.scheme import Layout
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice, Patch, overlap
from parshift.linalg.exchange import Exchange


@frozen
class GridFunctions:
    """This rank's part of some functions. Unlike a discretization, it holds no pencil."""

    lattice: Lattice
    patch: Patch
    positions: Integers
    columns: Floats
    """(local unknowns, functions); they are zero at every other node."""


def interpolate(source: GridFunctions, target: Layout, comm: MPI.Comm) -> Floats:
    """The functions at the target's rows. Collective.

    Each rank fetches only the box of source nodes that lies around its own patch.
    """
    axes = [
        _AxisInterpolation(source.lattice, axis, target.lattice.coordinates(axis, nodes))
        for axis, nodes in enumerate(target.patch)
    ]
    box = tuple(axis.nodes for axis in axes)
    exchange = _box_exchange(comm, source.patch, box)
    count, dtype = source.columns.shape[1], source.columns.dtype
    # A step along an axis holds two arrays. Wider batches take fewer messages and more memory.
    width = max(1, AT_ONCE * comm.size // (2 * target.lattice.node_count))
    result = np.empty((len(target.positions), count), dtype)
    for start in range(0, count, width):
        columns = source.columns[:, start : start + width]
        owned = np.zeros((_size(source.patch), columns.shape[1]), dtype)
        owned[source.positions] = columns
        values: Floats = np.empty((_size(box), columns.shape[1]), dtype)
        exchange.fetch(owned, values)
        values = values.reshape(*map(len, box[::-1]), columns.shape[1])
        for axis, interpolation in enumerate(axes):
            values = interpolation.along(values, len(axes) - 1 - axis)
        result[:, start : start + width] = values.reshape(-1, columns.shape[1])[target.positions]
    return result


class _AxisInterpolation:
    """Linear interpolation along one axis; beyond the lattice, its end value is used."""

    def __init__(self, lattice: Lattice, axis: int, points: Floats) -> None:
        cells = lattice.shape[axis] - 1
        places = np.clip((points - lattice.origin[axis]) / lattice.spacing[axis], 0, cells)
        below = np.minimum(places.astype(np.intp), cells - 1)
        self.nodes = range(below[0], below[-1] + 2) if len(points) else range(0)
        self._below = below - self.nodes.start
        self._share = places - below

    def along(self, values: Floats, axis: int) -> Floats:
        share = self._share.reshape([-1] + [1] * (values.ndim - axis - 1))
        result: Floats = values.take(self._below, axis)
        result *= 1 - share
        result += share * values.take(self._below + 1, axis)
        return result


def _box_exchange(comm: MPI.Comm, patch: Patch, box: Patch) -> Exchange:
    """Reads a box of nodes from the patches that tile their lattice, with one row per node."""
    patches = comm.allgather(patch)
    offsets = np.cumsum([0, *map(_size, patches)], dtype=np.int64)
    numbers = np.empty([len(nodes) for nodes in box[::-1]], dtype=np.int64)
    for offset, theirs in zip(offsets, patches, strict=False):
        shared = overlap(box, theirs)
        if _size(shared):
            sides = [len(nodes) for nodes in theirs[::-1]]
            flat = np.ravel_multi_index(_mesh(shared, theirs), sides)
            numbers[_mesh(shared, box)] = offset + flat
    return Exchange(comm, offsets, numbers.reshape(-1))


def _mesh(part: Patch, whole: Patch) -> tuple[Integers, ...]:
    """The indices of a part in an array over the whole."""
    pairs = zip(part[::-1], whole[::-1], strict=True)
    return np.ix_(*(np.arange(inner.start, inner.stop) - outer.start for inner, outer in pairs))


def _size(patch: Patch) -> int:
    return math.prod(map(len, patch))

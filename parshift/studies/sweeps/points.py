"""What a sweep keeps of the solve at one point: its numbers, and a few samples of its modes.

The samples lie on a grid that spans the bounding box. So they move with the shape, and they can be
compared with a neighbour's on any rank, and after a restart.
"""

from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, NDArray, adjoint
from parshift.frozen import frozen
from parshift.problem.selection import Indices, cluster_edges
from parshift.results.spectrum import Spectrum
from parshift.storage.layout import Tree, lattice_tree

_FIRST_CELLS = {1: 256, 2: 32, 3: 16}
"""Along each axis of the first grid of samples. Each further grid halves them."""
_MOST_SAMPLES = 2**23
"""Of all the modes of a point together."""
_GRAM_ERROR = 0.2
"""Samples that are this near to orthonormal tell the modes apart."""
_RESOLUTION = 5e-7
"""Of an eigenvalue. Two that are nearer than twice this may mix, within the default residual."""


@frozen(eq=False)
class Point:
    """The same on all ranks of the group that solved it."""

    value: float
    record: Tree
    """What the result shows of it. Its arrays have an entry for each pair that was selected,
    but those of derivatives one for each of `eigenvalues`."""
    eigenvalues: Floats
    """Of those pairs, and of the rest of any multiple eigenvalue that the selection cuts."""
    widths: Floats
    """Two eigenvalues within the sum of their widths count as one."""
    m: Integers
    first: int
    """The position in `eigenvalues` of the first selected pair."""
    samples: NDArray[Any]
    """(modes, *nodes), times the square root of the weight in which the modes are orthonormal."""

    @property
    def edges(self) -> Integers:
        return cluster_edges(self.eigenvalues, self.widths)


def completed(spectrum: Spectrum) -> Indices | None:
    """A wider selection, if this one cuts a multiple eigenvalue.

    A part of an eigenspace is an arbitrary subspace, so its overlaps would mean nothing.
    """
    indices, sizes = spectrum.indices, spectrum.multiplicities
    if not len(indices) or not indices.all():
        return None
    counts = np.diff(cluster_edges(spectrum.eigenvalues, _widths(spectrum)))
    below, above = (max(int(sizes[end] - counts[end]), 0) for end in (0, -1))
    wider = Indices(max(int(indices[0]) - below, 1), int(indices[-1]) + above)
    return wider if wider.last - wider.first >= len(indices) else None


def point_of(value: float, selected: Spectrum, whole: Spectrum) -> Point:
    """`whole` holds the selected pairs, and perhaps more. Collective."""
    samples, is_resolved = _samples(whole)
    doubt = "the modes are too narrow or too many to compare, so their branches may be mislabelled"
    record = {
        "eigenvalues": selected.eigenvalues,
        "errors": selected.errors,
        "indices": selected.indices,
        "m": selected.m,
        "derivatives": next(iter((whole.derivatives or {}).values()), None),
        "derivative_errors": next(iter((whole.derivative_errors or {}).values()), None),
        "certified": selected.certified,
        "warnings": selected.warnings + [doubt] * (not is_resolved),
        "unknowns": selected.unknowns,
        "grid_error": selected._grid_error,
        "grid": lattice_tree(selected._lattice)["grid"],
    }
    return Point(
        value,
        {key: entry for key, entry in record.items() if entry is not None},
        whole.eigenvalues,
        _widths(whole),
        np.zeros_like(whole.indices) if whole.m is None else whole.m,
        0 if whole is selected else int(selected.indices[0] - whole.indices[0]),
        samples,
    )


def _widths(spectrum: Spectrum) -> Floats:
    errors = 0.0 if spectrum.errors is None else spectrum.errors
    return np.asarray(np.maximum(errors, _RESOLUTION * spectrum._scales))


def _samples(spectrum: Spectrum) -> tuple[NDArray[Any], bool]:
    """On the first grid that resolves the modes, and whether there was one. Collective."""
    problem, count = spectrum._problem, len(spectrum.eigenvalues)
    bounds, cells = np.array(problem.domain.bounds), _FIRST_CELLS[problem.domain.dim]
    m = np.zeros(count) if spectrum.m is None else spectrum.m
    while True:
        # The grid has the box's mirrors, so modes of different parities are exactly orthogonal.
        axes = [np.linspace(low, high, cells + 1)[1:-1] for low, high in bounds]
        nodes = np.array(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
        places = problem.cell.matrix @ nodes if problem.cell else nodes
        weights = np.nan_to_num(problem.values_at(nodes)[1]).clip(0) * problem.measure.weight(
            nodes[0]
        )
        values = spectrum._kept.at_nodes(spectrum, cells) if spectrum._kept else None
        if values is None:
            values = spectrum.evaluate(range(count), places.T)
        samples = values.reshape(count, len(weights)) * np.sqrt(weights)
        if any(problem.bloch):  # The periodic factor changes more slowly than the mode.
            phases = np.array(problem.bloch) @ places[list(problem.walls.periodic)]
            samples = samples * np.exp(-1j * phases)
        samples = samples * np.sqrt(np.ptp(bounds, axis=1).prod() / cells ** len(axes))
        gram = (samples @ adjoint(samples)) * (m[:, None] == m)
        is_resolved = np.abs(gram - np.eye(count)).max(initial=0) < _GRAM_ERROR
        is_last = is_resolved or samples.size * 2 ** len(axes) > _MOST_SAMPLES
        is_resolved, is_last = spectrum._comm.bcast((bool(is_resolved), bool(is_last)))
        if is_last:
            return samples.reshape(count, *[cells - 1] * len(axes)), is_resolved
        cells *= 2


def overlaps(one: Point, other: Point) -> NDArray[Any]:
    """Of the modes of two points, on the coarser of their two grids."""
    cells = min(one.samples.shape[1], other.samples.shape[1]) + 1
    left, right = (_orthonormal(point, cells) for point in (one, other))
    return np.asarray((left.conj() @ right.T) * (one.m[:, None] == other.m))


def _orthonormal(point: Point, cells: int) -> NDArray[Any]:
    """By Löwdin's symmetric method, which takes out the first order of the error of sampling."""
    step, dim = (point.samples.shape[1] + 1) // cells, point.samples.ndim - 1
    rows = point.samples[(slice(None), *[slice(step - 1, None, step)] * dim)]
    rows = rows.reshape(len(rows), (cells - 1) ** dim)
    squares, basis = np.linalg.eigh((rows @ adjoint(rows)) * (point.m[:, None] == point.m))
    scales = np.maximum(squares, 1e-6 * squares.max(initial=0) + 1e-300) ** -0.5
    return np.asarray((basis * scales) @ adjoint(basis) @ rows)

"""From a pencil's eigenvectors to the functions that a result or a checkpoint holds."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.discretization.scheme import Discretization
from parshift.geometry.lattice import Patch
from parshift.linalg.exchange import Exchange
from parshift.parallel import together
from parshift.problem.walls.folding import Folding
from parshift.storage.fields import (
    ChainedFields,
    Fields,
    HeldFields,
    MappedFields,
    UnfoldedFields,
    read_columns,
)
from parshift.storage.layout import COEFFICIENTS

if TYPE_CHECKING:
    from parshift.splines.keys import SpacePart

_COLUMNS_AT_ONCE = 16
"""Time and memory only. A column is computed at all of a rank's nodes, however few are read."""


def stored_vectors(disc: Discretization, vectors: Floats) -> HeldFields:
    """Eigenvectors as files hold them, of L2 norm 1. Scaling them in place halves the memory."""
    vectors *= disc.storage_scale
    return held_vectors(disc, vectors)


def held_vectors(disc: Discretization, vectors: Floats) -> HeldFields:
    """A block as it is. Spline coefficients get keys, finished only once read. Collective."""
    fields = HeldFields(*disc.unknowns, vectors, disc.comm)
    if part := spline_part(disc):
        shape = len(vectors), 2 * disc.lattice.dim + 2
        keys: Any = _ComputedColumns(
            shape, np.dtype(float), lambda numbers: part.keys[:, numbers][part.owned]
        )
        fields.keys = HeldFields(*disc.unknowns, keys, disc.comm)
    return fields


def spline_part(disc: Discretization) -> "SpacePart | None":
    """This rank's part of a spline space. None if the unknowns are values at nodes. Collective."""
    pencil: Any = disc.pencil  # Naming `SplinePencil` would make storage depend on PETSc.
    return None if disc.record() is None else pencil.numbering.part()


def stored_places(disc: Discretization, stored: Fields) -> tuple[Patch, Integers]:
    """Where a file holds this rank's unknowns, as for `read_columns`. Collective.

    KeyMismatchError if it holds those of another space.
    """
    if (part := spline_part(disc)) is None:
        return disc.unknowns.patch, disc.unknowns.positions
    from parshift.storage.coefficients import own_places  # Late: it loads the splines.

    return _spanning(own_places(stored, part, disc.comm))


def _spanning(places: Integers) -> tuple[Patch, Integers]:
    """The shortest patch that holds some places of a row of values, and their positions in it."""
    span = range(places.min(), places.max() + 1) if len(places) else range(0)
    return (span,), places - span.start


def read_vectors(disc: Discretization, stored: Fields) -> Floats:
    """This rank's rows of the vectors in a file, still scaled as it holds them. Collective."""
    patch, positions = stored_places(disc, stored)
    with together(disc.comm):
        return read_columns(stored, patch, positions)


def relative_grid_error(
    disc: Discretization, errors: Floats | None, scales: Floats
) -> float | None:
    """The likely size of the largest error, from what `disc.error_estimator` gave."""
    if errors is None or not len(errors):
        return None
    largest = float(np.max(errors / scales)) / disc.ESTIMATOR_MARGIN
    return largest if np.isfinite(largest) else None


def node_fields(disc: Discretization, values: Floats) -> Fields:
    """Functions on the whole lattice, from their values at this rank's `disc.nodes`."""
    return _unfolded(disc, HeldFields(*disc.nodes, values, disc.comm))


def _unfolded(disc: Discretization, fields: Fields) -> Fields:
    """Add the mirror images and periodic copies, and restore the phase of the gauge."""
    problem, folding = disc.problem, Folding(disc.lattice, disc.problem.walls)
    are_node_values = disc.record() is None
    is_phased = problem.is_complex and bool(folding or not are_node_values)
    if is_phased and are_node_values:  # Differences hold u, but only exp(−ik·x) u is periodic.
        fields = MappedFields(fields, lambda u, x: u * problem.gauge.phases(x).conj(), complex)
    fields = UnfoldedFields(fields, folding, problem.domain) if folding else fields
    if not is_phased:
        return fields
    gauge, lines = problem.gauge, problem.flux_lines
    return MappedFields(fields, lambda v, x: v * gauge.phases(x) * lines.phases(x) + 0.0, complex)


def result_fields(disc: Discretization, stored: Fields) -> dict[str, Fields]:
    """A result's datasets, from those vectors in memory or in a checkpoint. Collective.

    Where the unknowns are not node values, those are computed when they are asked for: they take
    many times the memory.
    """
    evaluation = disc.evaluation()
    if evaluation is None:
        return {"eigenfunctions": _unfolded(disc, stored)}
    rows = evaluation.rows
    if isinstance(stored, HeldFields):
        copies = np.empty((len(rows), stored.count), stored.dtype)
        if stored.count:
            exchange = Exchange(disc.pencil.comm, disc.pencil.offsets, rows)
            exchange.fetch(np.ascontiguousarray(stored.columns), copies)

    def values_of(numbers: range) -> Floats:
        if isinstance(stored, HeldFields):
            return evaluation.apply(copies[:, numbers.start : numbers.stop])
        return evaluation.apply(read_columns(ChainedFields([stored], numbers), *_spanning(rows)))

    shape = (len(disc.nodes.positions), stored.count)
    values: Any = _ComputedColumns(shape, stored.dtype, values_of)
    return {"eigenfunctions": node_fields(disc, values), COEFFICIENTS: stored}


class _ComputedColumns:
    """Stands in for a block that is indexed as `block[rows, columns]`. Rank-local."""

    def __init__(
        self, shape: tuple[int, int], dtype: np.dtype[Any], compute: Callable[[range], Floats]
    ) -> None:
        self.shape, self.dtype, self._compute = shape, dtype, compute

    def __getitem__(self, where: tuple[Integers | slice, slice]) -> Floats:
        rows, columns = where
        numbers = range(self.shape[1])[columns]
        starts = range(0, len(numbers), _COLUMNS_AT_ONCE)
        return np.hstack([self._compute(numbers[k : k + _COLUMNS_AT_ONCE])[rows] for k in starts])

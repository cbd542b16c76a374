"""What the two ways to a derivative share: further solves, and whole multiple eigenvalues."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.tolerances import SAME_EIGENVALUE
from parshift.errors import ConvergenceError
from parshift.problem.selection import Indices, Nearest, Selection, cluster_edges
from parshift.results.spectrum import Spectrum
from parshift.studies.request import SpectrumRequest

Solve: TypeAlias = Callable[[SpectrumRequest], Spectrum]


class Slopes(NamedTuple):
    values: Floats
    errors: Floats

    def take(self, rows: slice) -> "Slopes":
        return Slopes(self.values[rows], self.errors[rows])

    def or_better(self, other: "Slopes | None") -> "Slopes":
        """For each eigenvalue, the one with the smaller error."""
        if other is None:
            return self
        return Slopes(*np.where(other.errors < self.errors, other, self))


def best_effort(solve: Solve, request: SpectrumRequest) -> Spectrum:
    """A result that misses its accuracy still has error bars, and so still serves. Collective."""
    try:
        return solve(request)
    except ConvergenceError as error:
        if isinstance(error.result, Spectrum):
            return error.result
        raise


def clusters(spectrum: Spectrum, wider: Spectrum) -> list[slice]:
    """The rows of a wider selection's distinct eigenvalues, as the spectrum tells them apart."""
    rows, values = rows_within(spectrum, wider), wider.eigenvalues.copy()
    own = SAME_EIGENVALUE / 2 * spectrum._scales if spectrum.errors is None else spectrum.errors
    bars = np.pad(own, (rows.start, len(values) - rows.stop), mode="edge")
    if wider.errors is not None:
        bars = np.maximum(bars, wider.errors)
    values[rows], bars[rows] = spectrum.eigenvalues, own
    return [slice(*ends) for ends in pairwise(cluster_edges(values, bars).tolist())]


def widened(spectrum: Spectrum) -> Selection:
    """A selection with the rest of any multiple eigenvalue at each end, and a neighbour or two."""
    values, (below, above) = spectrum.eigenvalues, (spectrum.multiplicities[[0, -1]] + 1).tolist()
    available = spectrum.unknowns if spectrum.errors is None else np.inf
    if not spectrum.indices.all():
        count = min(len(values) + 2 * (below + above), available)
        return Nearest(float(values[0] + values[-1]) / 2, int(count))
    first, last = spectrum.indices[[0, -1]].tolist()
    return Indices(max(first - below, 1), int(min(last + above, available)))


def rows_within(spectrum: Spectrum, wider: Spectrum) -> slice:
    """Where a spectrum's pairs are among those of a wider selection."""
    count = len(spectrum.eigenvalues)
    if spectrum.indices.all() and wider.indices.all():
        start = int(spectrum.indices[0] - wider.indices[0])
    else:
        windows = np.lib.stride_tricks.sliding_window_view(wider.eigenvalues, count)
        start = int(np.abs(windows - spectrum.eigenvalues).sum(axis=1).argmin())
    return slice(start, start + count)

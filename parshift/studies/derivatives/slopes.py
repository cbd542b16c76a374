"""What the two ways to a derivative share: the parameter, and whole multiple eigenvalues."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.tolerances import SAME_EIGENVALUE
from parshift.errors import ConvergenceError
from parshift.expressions import Expression
from parshift.expressions.tree import Tree
from parshift.geometry.grids import longest_side
from parshift.geometry.records import to_record
from parshift.problem.poles import interface_levels
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices, Nearest, Selection, cluster_edges
from parshift.problem.walls.conditions import rounding_distance
from parshift.results.spectrum import Spectrum
from parshift.storage.checksums import digest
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


class Parameter(NamedTuple):
    name: str
    value: float
    problem: Problem
    problem_at: Callable[[float], Problem]
    """Collective. It raises InputError for a value out of range."""

    @property
    def unit(self) -> float:
        """A guess at a large change. The value alone would not do, since it may pass through 0."""
        return max(abs(self.value), min(longest_side(self.problem.domain), 1.0))


def best_effort(solve: Solve, request: SpectrumRequest) -> Spectrum:
    """A result that misses its accuracy still has error bars, and so still serves. Collective."""
    try:
        return solve(request)
    except ConvergenceError as error:
        if isinstance(error.result, Spectrum):
            return error.result
        raise


def clusters(spectrum: Spectrum) -> list[slice]:
    """The rows of each distinct eigenvalue."""
    bars = SAME_EIGENVALUE / 2 * spectrum._scales if spectrum.errors is None else spectrum.errors
    return [slice(*ends) for ends in pairwise(cluster_edges(spectrum.eigenvalues, bars).tolist())]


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


def breaks_of(problem: Problem, *functions: object) -> list[Tree]:
    """The levels at whose zeros some of its functions may jump or have a kink."""
    trees = (each.tree for each in functions if isinstance(each, Expression))
    return [level for tree in trees for level in interface_levels(tree, problem.domain.bounds)]


def is_in_place(problem: Problem, other: Problem) -> bool:
    """Whether they have the same walls, interfaces and poles. Rank-local."""

    def places(each: Problem) -> list[object]:
        record, walls = to_record(each.domain), each.walls
        return [
            digest(record) if record else id(each.domain),
            each.domain.bounds,
            getattr(walls.neumann, "tree", None),
            breaks_of(each, *each.coefficients, walls.robin),
            each.poles.points.shape,
        ]

    distance = rounding_distance(problem.domain)
    return places(problem) == places(other) and bool(
        (np.abs(problem.poles.points - other.poles.points) <= distance).all()
    )

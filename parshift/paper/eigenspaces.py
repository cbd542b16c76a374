"""The spectral projections P u = X Xᵀ M u of one function, an eigenspace X at a time.

Eigenpairs are computed in overlapping batches of consecutive indices. The part of a batch that is
used ends in a wide gap, so no eigenspace is split, and the distance to every eigenvalue outside
the batch is known. First-order perturbation theory, residual / gap, then estimates the error of
each coefficient ‖P u‖ (Parlett, The Symmetric Eigenvalue Problem, 1998, chapter 11). A term whose
coefficient is within that error is taken to be absent from the function.
"""

import logging
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from parshift.arrays import Floats, Integers, column_squares
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.tolerances import (
    DEFAULT_TOLERANCE,
    ROUNDING_MARGIN,
    SAME_EIGENVALUE,
    Tolerances,
)
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes
from parshift.paper.projection import l2_norm
from parshift.parallel import global_sum
from parshift.problem.selection import Indices, Nearest

_log = logging.getLogger("parshift")

# These can change which small terms are reported.
TERM_TOLERANCE = 1e-10
"""The residual asked for, and so about the error of the terms. A lower one shows smaller terms, and
costs iterations."""
_TOLERANCE_STEP = 30
"""The factor by which it is relaxed after a solver fails to reach it."""
_SAFETY = 2
"""On the first-order error. More drops small true terms; less reports spurious ones."""
TERM_ROUNDING = 1e-12
"""Coefficients below this can come from rounding in the function and the geometry."""

# These affect time and memory, and the error estimates a little.
_SMALLEST_BATCH, _LARGEST_BATCH = 8, 240
"""Batches double between these sizes. Large ones save set-up, and may compute unwanted pairs."""
_FIRST_BATCH_MARGIN = 1.2
"""On the expected count, so that one batch mostly suffices."""
_VECTORS_PER_PAIR = 16
"""The memory allowed for each pair of a batch."""
_OVERLAP = 3
"""Pairs of the previous batch that are computed again, to check the indices and know the gap."""


@frozen(eq=False)
class Term:
    """The part of a function of norm 1 that lies in one eigenspace."""

    eigenvalue: float
    below: int
    """The number of eigenvalues below this one."""
    multiplicity: int
    coefficient: float
    error: float
    """How far the eigenvectors' errors may have moved the coefficient."""
    projection: Floats

    @property
    def present(self) -> bool:
        """A coefficient above the loosest residual is kept, however large its error may be."""
        return self.coefficient > min(self.error, DEFAULT_TOLERANCE)


class Eigenspaces:
    """The terms of one function, of norm 1 in M. Everything here is collective."""

    def __init__(self, pencil: Pencil, function: Floats, solver: str) -> None:
        self.pencil = pencil
        self.function = function
        self.tolerances = Tolerances(pencil, None)
        self.warnings: list[str] = []
        self._solver = solver

    def count_below_nearest(self, shift: float) -> int:
        """The number of eigenvalues below the one nearest the shift."""
        pairs = find_eigenpairs(self.pencil, Nearest(shift), self._solver, keep_vectors=False)
        return int(pairs.indices[0]) - 1

    def walk(self, position: int, upwards: bool = True, expected: float = 0) -> Iterator[Term]:
        """Every eigenspace above the lowest `position` eigenvalues, or among them going down.

        `expected` is about how many eigenvalues the caller will want.
        """
        pencil, start = self.pencil, position
        wanted = min(_FIRST_BATCH_MARGIN * expected + _SMALLEST_BATCH, _LARGEST_BATCH)
        size = self._affordable(int(wanted))
        last_term: Term | None = None
        while position != (pencil.usable_pairs if upwards else 0):
            behind, ahead = (_OVERLAP, size) if upwards else (size, _OVERLAP)
            below = max(position - behind, 0)
            pairs = self._pairs(below + 1, min(position + ahead, pencil.usable_pairs))
            if last_term is not None:
                self._require_same_eigenvalue(last_term, pairs.values[position - below - upwards])
            edges = self._usable_edges(pairs.values, below, position - below, upwards)
            if len(edges) < 2:  # One eigenspace fills the batch.
                size *= 2
                continue
            for last_term in self._terms(pairs, below, edges, upwards):
                yield last_term
            position = below + int(edges[-1] if upwards else edges[0])
            _log.info("projected on %d eigenfunctions", abs(position - start))
            size = self._affordable(min(2 * size, _LARGEST_BATCH))

    def _affordable(self, size: int) -> int:
        room = available_bytes(self.pencil.comm) // (_VECTORS_PER_PAIR * 8 * self.pencil.size)
        return max(_SMALLEST_BATCH, min(size, room))

    def _pairs(self, first: int, last: int) -> Eigenpairs:
        """As accurate as rounding lets them be, which sets how small a term can be seen."""
        pencil, selection = self.pencil, Indices(first, last)
        scale = self.tolerances.scale(pencil.weyl_law.eigenvalue(first))
        tol = max(TERM_TOLERANCE, 2 * pencil.rounding / scale)
        while tol < DEFAULT_TOLERANCE:
            try:
                pairs = find_eigenpairs(pencil, selection, self._solver, tol)
                break
            except ConvergenceError as error:
                _log.info("%s; asking for less", error)
                tol *= _TOLERANCE_STEP
        else:
            pairs = find_eigenpairs(pencil, selection, self._solver)
        self.warnings += [text for text in pairs.warnings if text not in self.warnings]
        return pairs

    def _require_same_eigenvalue(self, term: Term, found_again: float) -> None:
        """Twice the width of a cluster, and rounding, is the most that two batches may differ."""
        margin = (
            2 * SAME_EIGENVALUE * self.tolerances.scale(found_again)
            + ROUNDING_MARGIN * self.tolerances.floor
        )
        if not abs(term.eigenvalue - found_again) <= margin:
            raise ConvergenceError(
                f"two batches of eigenpairs disagree on the index of {term.eigenvalue:.12g}; "
                "the direct solver proves its counts"
            )

    def _usable_edges(self, values: Floats, below: int, position: int, upwards: bool) -> Integers:
        """Where the eigenspaces start and end, from `position` to the widest of the last gaps."""
        start, stop = (position, len(values)) if upwards else (0, position)
        edges: Integers = start + self.tolerances.cluster_edges(values[start:stop])
        spectrum_ends = below + stop == self.pencil.usable_pairs if upwards else below == 0
        if spectrum_ends:
            return edges
        inner = edges[1:-1]
        if not len(inner):
            return inner
        choices = max(2, len(inner) // 8)  # More would find a wider gap, and waste more pairs.
        far = inner[-choices:] if upwards else inner[:choices]
        end = far[np.argmax(values[far] - values[far - 1])]
        usable: Integers = edges[edges <= end if upwards else edges >= end]
        return usable

    def _terms(
        self, pairs: Eigenpairs, below: int, edges: Integers, upwards: bool
    ) -> Iterator[Term]:
        pencil, values, vectors = self.pencil, pairs.values, pairs.vectors
        assert vectors is not None
        weights = pencil.gram(vectors, self.function[:, None])[:, 0]
        rest_norm = l2_norm(pencil, self.function - vectors @ weights)
        residuals = pencil.apply(vectors, values)
        couplings = np.abs(global_sum(pencil.comm, vectors.T @ residuals)) + pencil.rounding
        residuals /= np.sqrt(pencil.mass_diagonal)[:, None]
        residual_norms = np.sqrt(global_sum(pencil.comm, column_squares(residuals)))
        residual_norms += pencil.rounding
        del residuals
        lowest = values[0] if below else -np.inf
        highest = values[-1] if below + len(values) < pencil.size else np.inf
        spans = list(pairwise(map(int, edges)))
        for start, stop in spans if upwards else reversed(spans):
            own, others = slice(start, stop), np.r_[:start, stop : len(values)]
            value = float(values[own].mean())
            # To first order, a vector holds (its residual's share in a mode) / gap of that mode.
            gaps = np.maximum(np.abs(values[others] - value), pencil.rounding)
            from_batch = np.linalg.norm(np.abs(weights[others] / gaps) @ couplings[others, own])
            clearance = max(min(value - lowest, highest - value), pencil.rounding)
            from_outside = np.linalg.norm(residual_norms[own]) * rest_norm / clearance
            error = float(_SAFETY * (from_batch + from_outside) + TERM_ROUNDING)
            yield Term(
                eigenvalue=value,
                below=below + start,
                multiplicity=stop - start,
                coefficient=float(np.linalg.norm(weights[own])),
                error=pencil.comm.bcast(error),
                projection=vectors[:, own] @ weights[own],
            )

"""Spectrum slicing: between two inertia counts, find exactly as many pairs as they differ by.

Neighbouring slices share an end and its count, so no pair is lost or found twice. A slice in which
Lanczos does not converge is bisected. Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15
(1994) 228-272; Campos and Roman, Numer. Algorithms 60 (2012) 279-295.

The constants affect time and memory alone, unless they say otherwise.
"""

import logging
import math
from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.pairs import SpectralWindow, join_windows
from parshift.eigen.selecting import deciding_interval
from parshift.eigen.slicing.inertia import InertiaCounts, InertiaPoint
from parshift.eigen.slicing.lanczos import basis_size, pairs_in_interval
from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.errors import ConvergenceError
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes
from parshift.parallel import global_max
from parshift.problem.selection import Nearest

_log = logging.getLogger("parshift")

PAIRS_PER_SLICE = 100
"""Larger slices need fewer factorisations, and more orthogonalisation and memory."""
_WIDE_SLICE_FACTOR, _WIDE_ABOVE_UNKNOWNS = 2.5, 15_000
"""On a large pencil with a wide stencil, a factorisation costs hundreds of solves."""
_FEWEST_PAIRS_PER_SLICE = 8
"""Where memory is short, slices are halved down to about this."""
_LONGEST_SLICE = 1.5
"""A slice may hold up to this multiple of the pairs that were aimed at."""
_MOST_FAILURES = 12
"""Bisections of one slice after Lanczos failed in it, before the run fails."""
_SHIFT_SPREAD, _BISECTION_SPREAD = 1 / 50, 1 / 8
"""How far from a slice's centre its shift, and its bisection, may lie, in slice widths."""
_NARROWEST_ROUNDINGS = 1000
"""A slice no wider than this many rounding errors is not narrowed down before Lanczos."""
_MOST_POINTWISE_STEPS = 12
_POINTWISE_OFFSET = 1e-8
"""Of the shift from the eigenvalue, relatively: about what one step leaves of other modes."""
_POINTWISE_ROUNDINGS = 1000
"""Added to the pointwise tolerance. The central row is N times as stiff as the others."""


def pairs_per_slice(pencil: Pencil) -> int:
    is_wide = pencil.hints.reach > 1 and pencil.size > _WIDE_ABOVE_UNKNOWNS
    return round(PAIRS_PER_SLICE * (_WIDE_SLICE_FACTOR if is_wide else 1))


def slice_vectors(pairs: int) -> int:
    """The most vectors that solving a slice takes: its Lanczos basis, and three blocks of pairs."""
    longest = math.ceil(_LONGEST_SLICE * pairs)
    return basis_size(longest) + 3 * longest


def fewest_slice_vectors(pencil: Pencil) -> int:
    """Where memory is short, a slice is solved in the smallest parts, which are then joined."""
    joined = 2 * math.ceil(_LONGEST_SLICE * pairs_per_slice(pencil))
    return slice_vectors(_FEWEST_PAIRS_PER_SLICE) + joined


class Slicer:
    """Finds the eigenpairs between inertia points. Collective."""

    def __init__(self, inertia: InertiaCounts, guesses: Floats | None = None) -> None:
        """`guesses` are approximate eigenvectors, for Lanczos to start from."""
        self.inertia = inertia
        self._guesses = guesses

    def window(self, low: InertiaPoint, high: InertiaPoint) -> SpectralWindow:
        """All the pairs between two points."""
        return join_windows(list(self.windows(low, high)))

    def windows(
        self, low: InertiaPoint, high: InertiaPoint, needed: range | None = None
    ) -> Iterator[SpectralWindow]:
        """The pairs between two points, a slice at a time.

        Slices with none of the `needed` places in the spectrum, counted from 0, are left out.
        """
        pencil = self.inertia.solver.pencil
        needed = needed or range(pencil.size)
        if low.below or needed.start:
            self.inertia.confirm_bottom()
        if min(high.below, needed.stop) <= max(low.below, needed.start):
            yield SpectralWindow(np.empty(0), np.empty((pencil.local_size, 0)), low.below)
            return
        size, first = self._affordable_pairs(), low.below
        while low.below < high.below:
            if low.below > first:  # A single slice is the caller's to report.
                progress = (low.below - first, high.below - first)
                _log.info("finding pairs on %d unknowns", pencil.size, extra={"progress": progress})
            end = high
            if high.below - low.below > _LONGEST_SLICE * size:
                aim, leeway = low.below + size, size // 4
                end = min(high, self.inertia.find_count(aim - leeway, aim + leeway, upper=True))
            yield from self._solve(low, end, needed)
            low = end

    def nearest_window(
        self, selection: Nearest, low: InertiaPoint, high: InertiaPoint
    ) -> SpectralWindow:
        """The pairs between two points, and more if one nearer the shift could lie outside."""
        inertia, window = self.inertia, self.window(low, high)
        needed = deciding_interval(window, selection, inertia.tolerances)
        if needed is None or not (
            (low.below == 0 or low.value < needed[0])
            and (high.below == inertia.top.below or needed[1] < high.value)
        ):
            window, *_ = self.widened(window, low, high, *inertia.bracket_by_index(selection))
        return window

    def widened(
        self,
        window: SpectralWindow,
        low: InertiaPoint,
        high: InertiaPoint,
        lower: InertiaPoint,
        higher: InertiaPoint,
    ) -> tuple[SpectralWindow, InertiaPoint, InertiaPoint]:
        """The window from `low` to `high`, extended to the other two where they lie further out."""
        lower, higher = min(low, lower), max(high, higher)
        parts = [*self.windows(lower, low), window, *self.windows(high, higher)]
        return join_windows(parts), lower, higher

    def _affordable_pairs(self) -> int:
        """A slice may take half of the free memory."""
        pencil = self.inertia.solver.pencil
        size = pairs_per_slice(pencil)
        vectors = available_bytes(pencil.comm) / 2 / (8 * pencil.size)
        while size > _FEWEST_PAIRS_PER_SLICE and slice_vectors(size) > vectors:
            size //= 2
        return size

    def _solve(
        self, low: InertiaPoint, high: InertiaPoint, needed: range
    ) -> Iterator[SpectralWindow]:
        inertia, tolerances = self.inertia, self.inertia.tolerances
        pending = [(low, high, 0)]
        while pending:
            low, high, failures = pending.pop()
            count, width = high.below - low.below, high.value - low.value
            if count == 0 or high.below <= needed.start or low.below >= needed.stop:
                continue
            if count < 0 or failures > _MOST_FAILURES:
                raise ConvergenceError(
                    f"the iteration did not converge between {low.value:.12g} and {high.value:.12g}"
                    "; loosen --tol, check any PETSc options, or try another grid"
                )
            centre, spread = low.value + width / 2, _SHIFT_SPREAD * width
            middle = inertia.count_within(centre - spread, centre + spread, for_solving=True)
            # If one half of a wide slice is empty, a shift nearer the pairs converges sooner.
            half_empty = middle.below in (low.below, high.below)
            # Once Lanczos has failed, Weyl's law is no longer believed.
            expected_width = 0.0 if failures else inertia.law.reach(centre, count + 1)
            wide = width > max(2 * expected_width, _NARROWEST_ROUNDINGS * tolerances.floor)
            if not (half_empty and wide) or inertia.is_isolated(low, high):
                found = pairs_in_interval(
                    inertia.solver, low.value, high.value, count, tolerances, self._guesses
                )
                if found is not None:
                    if inertia.solver.pencil.converges_pointwise:
                        self._converge_pointwise(*found)
                    yield SpectralWindow(*found, below=low.below)
                    continue
                # The shift may have failed by being too near an eigenvalue, so bisect elsewhere.
                failures += 1
                inertia.confirm_bottom()
                spread = _BISECTION_SPREAD * width
                middle = inertia.count_within(centre - spread, centre + spread)
            pending += [(middle, high, failures), (low, middle, failures)]

    def _converge_pointwise(self, values: Floats, block: Floats) -> None:
        """Inverse iteration on each column, in place, until it has converged in every row.

        In N dimensions a normalised radial mode of wave number k has a central value like
        k^(N/2). A share of a high mode too small for any norm can swamp a low mode there.
        """
        solver, tolerances = self.inertia.solver, self.inertia.tolerances
        pencil = solver.pencil

        def peak(vector: Floats) -> float:
            return global_max(pencil.comm, np.abs(vector * pencil.unknown_units))

        for k, value in enumerate(values):
            column, scale = block[:, k : k + 1], tolerances.scale(value)
            limit = DEFAULT_TOLERANCE * scale + _POINTWISE_ROUNDINGS * tolerances.floor
            for _ in range(_MOST_POINTWISE_STEPS):
                residual = pencil.apply(column, value)[:, 0] / pencil.mass_diagonal
                if peak(residual) <= limit * peak(column[:, 0]):
                    break
                solver.set_shift(value - _POINTWISE_OFFSET * scale - 10 * tolerances.floor)
                rhs = pencil.apply_mass(column)
                solution = solver.solve(rhs)
                # The factors' rounding is largest in the central rows; refinement takes it out.
                solution += solver.solve(rhs - pencil.apply(solution, solver.shift))
                solution /= np.sqrt(pencil.gram(solution, solution))
                change = peak((solution - column)[:, 0])
                column[:] = solution
                # With splines, rounding can hold the central rows' residual above the limit.
                if change <= DEFAULT_TOLERANCE * peak(column[:, 0]):
                    break
            else:
                raise ConvergenceError(f"the mode at {value:.12g} did not converge near r = 0")

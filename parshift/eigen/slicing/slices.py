"""Spectrum slicing: between two inertia counts, find exactly as many pairs as they differ by.

Neighbouring slices share an end and its count, so no pair is lost or found twice. A slice in which
Lanczos does not converge is bisected. Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15
(1994) 228-272; Campos and Roman, Numer. Algorithms 60 (2012) 279-295.

Only the two counts that enclose a whole selection must be proven. No slice can find more pairs than
it holds, unless an eigenvalue is within rounding of an end, and the numbers that the counts demand
add up to the proven total. So if every slice finds its number, the counts between them were right.

From random vectors, Lanczos needs a shift at the centre of the slice. From approximate
eigenvectors, the lowest slice converges with the shift at its upper end too, so that one
factorisation gives both its count and its solves.

The constants affect time and memory alone, unless they say otherwise.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.pairs import SpectralWindow, deciding_interval, join_windows, positions
from parshift.eigen.ritz import rayleigh_ritz
from parshift.eigen.slicing.inertia import (
    AIM_SPREAD,
    LEAST_SPARE,
    PAIRS_PER_SLICE,
    InertiaCounts,
    InertiaPoint,
)
from parshift.eigen.slicing.lanczos import basis_size, pairs_in_interval
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, Tolerances
from parshift.errors import ConvergenceError
from parshift.linalg.cost import MUMPS_FLOPS_PER_SECOND, factor_cost
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import has_small_fronts
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes
from parshift.parallel import global_max
from parshift.problem.selection import Between, Indices, Nearest, Selection

_log = logging.getLogger("parshift")

_MOST_PAIRS_PER_SLICE = 400
"""Longer slices would gain little time, for much memory."""
_FLOPS_PER_SQUARED_PAIR, _UNKNOWNS_PER_PAIR = 4, 40
"""A slice's dense algebra grows with its squared length, and should cost about as much as its
factors. With fewer unknowns for each pair, Lanczos's dense eigenproblem costs more than both."""
_FEWEST_PAIRS_PER_SLICE = 8
"""Where memory is short, slices are halved down to about this."""
_LONGEST_SLICE = 1.5
"""A slice may hold up to this multiple of the pairs that were aimed at."""
_MOST_FAILURES = 12
"""Bisections of one slice after Lanczos failed in it, before the run fails."""
_WIDE_BLOCK_FLOPS = 30
"""What a start from guesses adds to the orthogonalisation, per unknown and squared count of pairs.
It must cost less than the factorisation that it saves."""
_FAR_ABOVE_ROUNDING = 1000
"""In rounding errors. A slice this narrow is not narrowed down before Lanczos, and the residual of
a radial mode may keep this much in its central row, which is N times as stiff as the others."""
_MOST_POINTWISE_STEPS = 12
_POINTWISE_OFFSET = 1e-8
"""Of the shift from the eigenvalue, relatively: about what one step leaves of other modes."""


def pairs_per_slice(pencil: Pencil) -> int:
    """Collective."""
    if has_small_fronts(pencil):
        return PAIRS_PER_SLICE
    balanced = math.sqrt(factor_cost(pencil).flops / (_FLOPS_PER_SQUARED_PAIR * pencil.size))
    longest = min(_MOST_PAIRS_PER_SLICE, pencil.size / _UNKNOWNS_PER_PAIR)
    return round(max(PAIRS_PER_SLICE, min(balanced, longest)))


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

    def __init__(
        self,
        solver: Factor,
        tolerances: Tolerances,
        guesses: Floats | None = None,
        guessed_values: Floats | None = None,
        certifies: bool = True,
    ) -> None:
        """`guesses` are approximate eigenvectors. Poor ones cost time, but change no answer.

        `guessed_values` are their eigenvalues on the space that they come from. A vector that was
        carried over may be rough at the walls, which spoils its quotient but not the iteration.

        Without `certifies`, the counts that enclose the pairs are not proven.
        """
        self._certifies = certifies
        self.solver, self.tolerances, pencil = solver, tolerances, solver.pencil
        self.inertia = InertiaCounts(solver, tolerances)
        self._estimates, self._guesses = np.empty(0), np.empty((pencil.local_size, 0))
        if guesses is not None and guesses.shape[1]:
            block = np.array(guesses, pencil.dtype, order="C")
            with suppress(ConvergenceError):  # They are not finite, or not independent.
                self._estimates, _ = rayleigh_ritz(pencil, block, pencil.likely_bottom)
                self._guesses = block
                if guessed_values is not None:
                    self._estimates = np.minimum(self._estimates, guessed_values)

    def bracket(self, selection: Selection) -> tuple[InertiaPoint, InertiaPoint]:
        """As `InertiaCounts.bracket`, but the first counts are taken where the guesses point."""
        if isinstance(selection, Indices) and len(self._estimates):
            self.inertia.count_round(selection, self._estimates)
        return self.inertia.bracket(selection)

    def window(self, low: InertiaPoint, high: InertiaPoint) -> SpectralWindow:
        """All the pairs between two points."""
        return join_windows(list(self.windows(low, high)))

    def windows(
        self, low: InertiaPoint, high: InertiaPoint, needed: range | None = None
    ) -> Iterator[SpectralWindow]:
        """The pairs between two points, a slice at a time.

        Slices with none of the `needed` places in the spectrum, counted from 0, are left out.
        """
        pencil = self.solver.pencil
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
            found = self._from_guesses(low, end, needed, size)
            yield from self._solve(low, end, needed) if found is None else [found]
            low = end

    def nearest_window(
        self, selection: Nearest, low: InertiaPoint, high: InertiaPoint
    ) -> SpectralWindow:
        """The pairs between two points, and more if one nearer the shift could lie outside."""
        inertia, window = self.inertia, self.window(low, high)
        needed = deciding_interval(window, selection, self.tolerances)
        if needed is None or not (
            (low.below == 0 or low.value < needed[0])
            and (high.below == inertia.top.below or needed[1] < high.value)
        ):
            window, low, high = self.widened(
                window, low, high, *inertia.bracket_by_index(selection)
            )
        self.prove_ends(low, high, range(low.below, high.below))
        return window

    def prove_ends(self, low: InertiaPoint, high: InertiaPoint, needed: range) -> None:
        """Prove whichever of the two counts bounds the `needed` places.

        A lower count of 0 is confirmed by finding all the pairs below the upper end.
        """
        if not self._certifies:
            return
        if 0 < low.below <= needed.start:
            self.inertia.prove(low)
        if high.below >= needed.stop:
            self.inertia.prove(high, upper_bound_suffices=needed.start == 0 < needed.stop)

    def indices(self, selection: Between | Nearest) -> Indices:
        """The pairs that a selection takes. For none, `last` is `first` − 1."""
        assert self.solver.pivots  # No count is proven afterwards.
        inertia = self.inertia
        if isinstance(selection, Between):
            inertia.confirm_bottom()
            low, high = inertia.count_past(selection.low, -1), inertia.count_past(selection.high, 1)
            return Indices(low.below + 1, high.below)
        if found := self._indices_by_ends(selection):
            return found
        window = self.nearest_window(selection, *inertia.bracket(selection))
        picked = positions(window, selection, self.tolerances)
        return Indices(window.below + picked.start + 1, window.below + picked.stop)

    def _indices_by_ends(self, selection: Nearest) -> Indices | None:
        """Of many pairs near a shift only the two ends are in doubt, and a few pairs settle each.

        None if that would take about as many pairs as are selected.
        """
        inertia, count, reach = self.inertia, selection.count, LEAST_SPARE
        if 4 * reach >= count:
            return None
        top = min(inertia.top.below, self.solver.pencil.usable_pairs)
        below = min(max(inertia.expected_below(selection), 0), top - count)
        while 4 * reach < count:
            ends = (
                Indices(max(k - reach, 0) + 1, min(k + reach, top)) for k in (below, below + count)
            )
            lower, upper = (self.window(*inertia.bracket(end)) for end in ends)
            if found := _settled(lower, upper, selection, self.tolerances, inertia.top.below):
                return found
            reach *= 4
        return None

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
        pencil = self.solver.pencil
        size = pairs_per_slice(pencil)
        vectors = available_bytes(pencil.comm) / 2 / (pencil.dtype.itemsize * pencil.size)
        while size > _FEWEST_PAIRS_PER_SLICE and slice_vectors(size) > vectors:
            size //= 2
        return size

    def _from_guesses(
        self, low: InertiaPoint, high: InertiaPoint, needed: range, size: int
    ) -> SpectralWindow | None:
        """None if the guesses don't suit this slice, or would not pay, or Lanczos fails.

        The basis may be as large as that of the longest slice, where `size` pairs are aimed at.
        """
        count, solver = high.below - low.below, self.solver
        start, stop = np.searchsorted(self._estimates, [low.value, high.value])
        if 2 * (stop - start) < count:
            return None
        extra_seconds = _WIDE_BLOCK_FLOPS * solver.pencil.size * count**2 / MUMPS_FLOPS_PER_SECOND
        fits = basis_size(count, has_guesses=True) <= basis_size(round(_LONGEST_SLICE * size))
        if not fits or extra_seconds > factor_cost(solver.pencil).factor_seconds:
            return None
        self.prove_ends(low, high, needed)
        if low.below or solver.shift != high.value:
            self.inertia.factor_near((low.value + high.value) / 2, high.value - low.value)
        has_neighbours = needed.start < low.below or high.below < needed.stop
        return self._lanczos(low, high, self._guesses[:, start:stop][:, :count], has_neighbours)

    def _lanczos(
        self,
        low: InertiaPoint,
        high: InertiaPoint,
        guesses: Floats | None = None,
        has_neighbours: bool = True,
    ) -> SpectralWindow | None:
        solver, count = self.solver, high.below - low.below
        found = pairs_in_interval(
            solver, low.value, high.value, count, self.tolerances, guesses, has_neighbours
        )
        if found is None:
            return None
        if solver.pencil.converges_pointwise:
            self._converge_pointwise(*found)
        return SpectralWindow(*found, below=low.below)

    def _solve(
        self, low: InertiaPoint, high: InertiaPoint, needed: range
    ) -> Iterator[SpectralWindow]:
        """Lanczos from random vectors, in as many parts of the slice as that takes."""
        inertia, pending = self.inertia, [(self.inertia.raised(low, high), high, 0)]
        while pending:
            low, high, failures = pending.pop()
            count, width = high.below - low.below, high.value - low.value
            if count == 0 or high.below <= needed.start or low.below >= needed.stop:
                continue
            if count < 0 or failures > _MOST_FAILURES:
                self._recount(low, high)
                raise ConvergenceError(
                    f"the iteration did not converge between {low.value:.12g} and {high.value:.12g}"
                    "; loosen --tol, check any PETSc options, or try another grid"
                )
            self.prove_ends(low, high, needed)
            centre = (low.value + high.value) / 2
            middle = inertia.factor_near(centre, width)
            # If one half of a wide slice is empty, a shift nearer the pairs converges sooner.
            half_empty = middle.below in (low.below, high.below)
            # Once Lanczos has failed, Weyl's law is no longer believed.
            expected_width = 0.0 if failures else inertia.law.reach(centre, count + 1)
            wide = width > max(2 * expected_width, _FAR_ABOVE_ROUNDING * self.tolerances.floor)
            if not (half_empty and wide) or inertia.is_isolated(low, high):
                if (found := self._lanczos(low, high)) is not None:
                    yield found
                    continue
                # The shift may have failed by being too near an eigenvalue, so bisect elsewhere.
                failures += 1
                self._recount(low, high)
                spread = AIM_SPREAD * width
                middle = inertia.count_within(centre - spread, centre + spread)
            pending += [(middle, high, failures), (low, middle, failures)]

    def _recount(self, low: InertiaPoint, high: InertiaPoint) -> None:
        """After a failure, for which the counts themselves may be at fault."""
        for point in (self.inertia.bottom, low, high):
            self.inertia.prove(point)

    def _converge_pointwise(self, values: Floats, block: Floats) -> None:
        """Inverse iteration on each column, in place, until it has converged in every row.

        In N dimensions a normalised radial mode of wave number k has a central value like
        k^(N/2). A share of a high mode too small for any norm can swamp a low mode there.
        """
        solver, tolerances, pencil = self.solver, self.tolerances, self.solver.pencil

        def peak(vector: Floats) -> float:
            return global_max(pencil.comm, np.abs(vector * pencil.unknown_units))

        for k, value in enumerate(values):
            column, scale = block[:, k : k + 1], tolerances.scale(value)
            limit = DEFAULT_TOLERANCE * scale + _FAR_ABOVE_ROUNDING * tolerances.floor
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


def _settled(
    lower: SpectralWindow,
    upper: SpectralWindow,
    selection: Nearest,
    tolerances: Tolerances,
    total: int,
) -> Indices | None:
    """The range, if these windows hold each of its ends with the next eigenvalue beyond it."""
    between = upper.below - lower.below - len(lower)
    if between < 0:
        return None
    # If the range takes in all the values between the windows, it does not matter what they are.
    unknown = np.linspace(lower.values[-1], upper.values[0], between + 2)[1:-1]
    values = np.concatenate([lower.values, unknown, upper.values])
    picked = positions(SpectralWindow(values, lower.vectors, lower.below), selection, tolerances)
    starts_within = int(lower.below > 0) <= picked.start < len(lower)
    spare = len(values) - picked.stop
    stops_within = int(upper.below + len(upper) < total) <= spare < len(upper)
    if not (starts_within and stops_within):
        return None
    return Indices(lower.below + picked.start + 1, lower.below + picked.stop)

"""What a sequence of spline solves says of the continuous problem's eigenvalues.

Nothing is extrapolated. A value is that of the last solve, and its bar comes from the residual
indicator, times a safety factor that grows if the values move between two solves by more than
their bars suggested. `UniformSplines` takes the spaces from the user's grids, and `adaptive.py`
chooses them. Everything here is collective.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.eigen.find import EarlyStop, find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.ritz import rayleigh_ritz
from parshift.eigen.slicing.plan import SliceSchedule
from parshift.geometry.boundary import bisect
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.selection import Indices, Selection
from parshift.splines.error_bars import ErrorEstimate, estimate_errors
from parshift.splines.scheme import Splines
from parshift.splines.spec import DEGREES, SplineSpec, plain_mesh, trace
from parshift.splines.survey import resolve_coefficients
from parshift.studies.bars import deciding_range, ranked_bars
from parshift.studies.choice import GivenGrids
from parshift.studies.kept_splines import Design, SplineStart, wave_number_times_spacing
from parshift.studies.loop import Estimates, Strategy
from parshift.studies.request import SpectrumRequest

_log = logging.getLogger("parshift")

_CHANGE_MARGIN = 2
"""The bars of two solves must cover the change between them this many times."""
_ALGEBRAIC_SHARE = 1e-2
"""Of the accuracy, for the error at which multigrid stops. Its square root is about the error that
this leaves in an eigenfunction."""
_INFORMATIVE_GAIN = 4
"""A solve whose bars fell by less can raise the safety factor, but not lower it again."""
_GUARD_SHARE = 1e-2
"""A guard pair's bar may be this share of its distance from the selection."""


class Indicated(NamedTuple):
    estimates: Estimates
    indicators: ErrorEstimate
    error: float
    """The largest relative bar, with those of the guard pairs scaled down."""
    is_selected: Mask


class _Solve(NamedTuple):
    spec: SplineSpec
    indices: Integers
    values: Floats
    bars: Floats
    """From the indicator alone."""


class SplineStrategy(Strategy[Splines]):
    guards = 3
    schedule: SliceSchedule | None = None
    """As for `find_eigenpairs`."""

    def __init__(
        self, request: SpectrumRequest, comm: MPI.Comm, start: SplineStart | None = None
    ) -> None:
        self.accuracy, self._request, self._comm = request.accuracy, request, comm
        self._start = start
        self._shape = start.shape if start else trace(request.problem, comm)
        self._solves: list[_Solve] = []
        self._last_values: Floats = np.empty(0)
        self._safety = self._least_safety = 1.0
        """The safety factor on the indicator's bars, and what other pairs have needed of it."""

    def margin(self, disc: Splines, pairs: Eigenpairs) -> float:
        """Two bars that meet the accuracy are narrower than this, and mostly than a mean gap.

        Pairs from an earlier space may be split by as much as their own bars. Taking in the whole
        cluster at once spares a second solve.
        """
        gap = disc.pencil.weyl_law.reach(float(pairs.values[-1]), 1.0)
        margin = 3 * (self.accuracy or 0.0) * float(pairs.scales.max())
        if self.accuracy and self._solves and self._solves[-1].values is pairs.values:
            margin = max(margin, float(self._solves[-1].bars.max()))
        return min(margin, gap)

    def indices(self, disc: Splines, selection: Selection) -> Indices:
        if disc.problem.revolve != "all":
            return super().indices(disc, selection)
        from parshift.studies.revolved import indices_of

        return (
            selection
            if isinstance(selection, Indices)
            else indices_of(disc, selection, self._request)
        )

    def first_guesses(self, disc: Splines) -> Floats | None:
        if self._start is None:
            return None
        vectors, values = self._start.kept.guesses(disc)
        if values is not None:
            self._last_values = values
        return vectors

    def design(self, disc: Splines, pairs: Eigenpairs) -> Design:
        """What a later solve needs to judge whether it can reuse this final space."""
        asked, spacing = (self.accuracy, self._request.order), disc.spec.mesh.lattice.spacing
        return Design(
            asked, self._safety, spacing, wave_number_times_spacing(disc, float(pairs.values[-1]))
        )

    def find(self, disc: Splines, indices: Indices, guesses: Floats | None) -> Eigenpairs:
        _log.info("splines of order %d with %d unknowns", 2 * disc.spec.degree, disc.pencil.size)
        request, stop = self._request, None
        if disc.problem.revolve == "all":
            from parshift.studies.revolved import find_revolved

            known = self._last_values if len(self._last_values) else None
            pairs = find_revolved(disc, indices, request, known)
            self._last_values = pairs.values
            return pairs
        # A cross-check compares the pencil's own eigenvalues, to more digits than were asked for.
        if self.accuracy and not request.check:
            stop = EarlyStop(_ALGEBRAIC_SHARE * self.accuracy, request.selection)
        options = request.solver, request.tol, request.certify
        are_last = guesses is not None and guesses.shape[1] == len(self._last_values)
        before = self._last_values if are_last else None
        pairs = find_eigenpairs(
            disc.pencil,
            indices,
            *options,
            guesses=guesses,
            schedule=self.schedule,
            early_stop=stop,
            guessed_values=before,
        )
        self._last_values = pairs.values
        return pairs

    def indicated(
        self, disc: Splines, pairs: Eigenpairs, selection: Selection, aim: float
    ) -> Indicated:
        """Record a solve and its bars. Its space was made for the relative error `aim`."""
        values = pairs.values
        low, high = deciding_range(selection, int(pairs.indices[0]), values)
        distances = np.maximum(low - values, values - high)
        scales = np.maximum(pairs.scales, _GUARD_SHARE * distances / aim)
        vectors = ritz_vectors(disc, pairs)
        indicators = estimate_errors(disc.pencil, values, vectors, scales, pairs.azimuthal)
        found = self.estimates_from(disc, pairs, indicators.bars)
        errors, is_selected = found.bars / scales, distances <= 0
        # A guard pair that is much less accurate than the selected ones might belong among them.
        guards_hold = errors.max() <= errors.max(where=is_selected, initial=self.accuracy)
        found = replace(found, is_confirmed=bool(guards_hold))
        return Indicated(found, indicators, float(errors.max()), is_selected)

    def estimates_from(self, disc: Splines, pairs: Eigenpairs, bars: Floats) -> Estimates:
        """Add a solve with the indicator's bars. It replaces an earlier one on the same space."""
        bars = bars + pairs.algebraic_errors
        solve = _Solve(disc.spec, pairs.indices, pairs.values, bars)
        self._solves = [each for each in self._solves if each.spec is not disc.spec]
        if self._solves:
            needed = _needed_safety(self._solves[-1], solve, self._safety)
            self._safety = max(needed, self._least_safety)
        self._solves.append(solve)
        count = len(pairs.values)
        sequences = np.full((len(self._solves), count), np.nan)
        for row, each in zip(sequences, self._solves, strict=True):
            _, there, here = np.intersect1d(each.indices, pairs.indices, return_indices=True)
            row[here] = each.values[there]
        return Estimates(
            values=pairs.values,
            bars=ranked_bars(pairs.values, self._safety * bars),
            scales=pairs.scales,
            columns=np.arange(count),
            doubts=[""] * count,
            is_confirmed=True,
            lattices=[each.spec.mesh.lattice for each in self._solves],
            sequences=sequences,
            orders=np.full(count, np.nan),
            warnings=[*disc.shape_warnings(), *pairs.warnings],
        )

    def _assembled(self, spec: SplineSpec) -> Splines:
        return Splines(self._request.problem, spec.mesh.lattice, spec, self._comm)


def _needed_safety(before: _Solve, after: _Solve, so_far: float) -> float:
    """By how much the earlier bars fell short of the change to the later values."""
    _, old, new = np.intersect1d(before.indices, after.indices, return_indices=True)
    old_bars, new_bars = (ranked_bars(each.values, each.bars) for each in (before, after))
    changes = np.abs(before.values[old] - after.values[new])
    needed = float(np.max(_CHANGE_MARGIN * changes / (old_bars[old] + new_bars[new]), initial=1.0))
    is_informative = new_bars[new].sum() * _INFORMATIVE_GAIN < old_bars[old].sum()
    return needed if is_informative else max(needed, so_far)


class UniformSplines(SplineStrategy):
    """At these orders each grid is far better than the one before, and its indicator says so."""

    def __init__(
        self, request: SpectrumRequest, lattices: Sequence[Lattice], comm: MPI.Comm
    ) -> None:
        super().__init__(request, comm)
        self._grids = GivenGrids(lattices, self._if_fine_enough)

    def next_space(self) -> Splines | None:
        return self._grids.next_space()

    def estimate(
        self, disc: Splines, pairs: Eigenpairs, guesses: Floats | None, selection: Selection
    ) -> Estimates:
        assert pairs.vectors is not None
        bars = disc.error_estimator(disc.pencil, pairs.values, ritz_vectors(disc, pairs))
        found, problem, mesh = (
            self.estimates_from(disc, pairs, bars),
            disc.problem,
            disc.spec.mesh,
        )
        warnings = [*found.warnings, *self._grids.warnings]
        if on_root(
            self._comm, lambda: bool(resolve_coefficients(problem, self._shape, mesh).refined)
        ):
            found = replace(found, bars=np.full(len(bars), np.inf))
            warnings.append(
                "no error bars: a coefficient has a peak, a dip or a layer too narrow for the "
                "finest grid; try solve --accuracy"
            )
        return replace(found, orders=_observed_orders(found), warnings=warnings)

    def _if_fine_enough(self, lattice: Lattice) -> Splines | None:
        request = self._request
        assert request.order is not None
        mesh = plain_mesh(request.problem, lattice)
        disc = self._assembled(SplineSpec(self._shape, mesh, request.order // 2))
        if disc.finer_grid(disc.pencil.weyl_law.span(request.selection)[1]) is None:
            return disc
        disc.close()
        return None


def _observed_orders(estimates: Estimates) -> Floats:
    """The q for which λ + C h^q passes through the last three values, where rounding allows."""
    values = estimates.sequences[-3:]
    if len(values) < 3:
        return estimates.orders
    steps = np.array([max(lattice.spacing) for lattice in estimates.lattices[-3:]])
    earlier, later = np.diff(values, axis=0)
    visible = (earlier * later > 0) & (np.abs(later) > 1e-12 * np.abs(values[-1]))

    def is_too_low(orders: Floats) -> Mask:
        first, second = np.diff((steps / steps[0])[:, None] ** orders, axis=0)
        return np.asarray(first / second * np.abs(later) < np.abs(earlier))

    orders = bisect(is_too_low, np.full(len(later), 0.01), np.full(len(later), 5.0 * DEGREES[-1]))
    return np.where(visible, orders, np.nan)


def ritz_vectors(disc: Splines, pairs: Eigenpairs) -> Floats:
    """The pairs' own vectors are mixed within a cluster, which would average their errors."""
    block = np.array(pairs.vectors, order="C")
    if (pairs.multiplicities > 1).any() and pairs.azimuthal is None:
        rayleigh_ritz(disc.pencil, block, float(pairs.values.mean()))
    return block

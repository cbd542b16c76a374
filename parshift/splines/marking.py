"""From the error indicator of one solve to the next space, on a line or in the plane.

The indicator first corrects the modelled strength of each singular point, and the mesh is graded
anew. Of the other cells, those with the largest indicators are halved, as by Dörfler (SIAM J.
Numer. Anal. 33, 1996), but until the predicted remainder meets a target rather than a fixed
fraction. That is tried at a few degrees, and the space with the least work is taken.

Everything here is collective. The constants only steer the refinement, and do not enter the bars.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.graphs import as_points, matches, overlapping, squares
from parshift.parallel import global_sum
from parshift.splines.corners.choice import rim_share
from parshift.splines.cost import work
from parshift.splines.error_bars import IRREGULAR_SAFETY, SMOOTH_SAFETY, ErrorEstimate
from parshift.splines.mesh import Cells, row_keys
from parshift.splines.planning import Forecast, NextSpace
from parshift.splines.scheme import Splines
from parshift.splines.spec import SplineSpec

_UNMARKED_SHARE = 1 / 2
"""Of the target, which the unmarked cells may keep."""
_MOST_HALVINGS = 3
"""Of one cell between two solves. A forecast beyond that is not to be trusted."""
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 1e4
"""On a singular point's strength, from one measurement."""
_MILD_EXPONENT = 1.4
"""A milder term is never weakened: a low degree measures it poorly, and its levels are few."""
_STANDS_OUT = 10
"""A point's error must be this many times a typical wall cell's to count as the point's own."""


class Offer(NamedTuple):
    """The cheapest space that is expected to meet a target. It may not have been built yet."""

    work: float
    build: Callable[[], NextSpace]


class Marker:
    def __init__(
        self, disc: Splines, estimate: ErrorEstimate, forecast: Forecast, degree_trust: float
    ) -> None:
        """`degree_trust` is the share of the digits that a higher degree would give a smooth mode
        which it is expected to give these."""
        self._disc, self._estimate, self._degree_trust = disc, estimate, degree_trust
        self.forecast = corrected(forecast, disc, estimate)

    def offer(self, target: float, degrees: range) -> Offer:
        """The present mesh suits the first degree."""
        spec = replace(self._disc.spec, degree=degrees[0])
        best = self._refined(spec, target)
        for rise in range(1, len(degrees)):
            # The wider B-splines of a higher degree need wider patches to be as fine.
            patches = [spec.mesh.dilated(cells, (rise + 1) // 2) for cells in spec.mesh.refined]
            wider = replace(spec, mesh=spec.mesh.with_refined(patches), degree=degrees[rise])
            if work(wider) >= work(best):
                break
            best = min(best, self._refined(wider, target), key=work)
        return Offer(work(best), lambda: NextSpace(best, self.forecast))

    def _refined(self, spec: SplineSpec, target: float) -> SplineSpec:
        graded = self.forecast.graded(spec, target)
        marked = self._marked(graded, _UNMARKED_SHARE * target)
        return replace(graded, mesh=graded.mesh.with_refined(marked))

    def _expected_errors(self, proposal: SplineSpec) -> Floats:
        """(this rank's elements, modes), on a proposed space."""
        mesh, local = proposal.mesh, self._estimate.local
        levels, cells = self._estimate.levels, self._estimate.cells
        # Where the mode is smooth, a cell's error per unit of volume is about θ^(2p), with θ the
        # ratio of the cell to the wavelength. That gives θ. A degree higher by Δp then multiplies
        # the error by θ^(2 t Δp), where t is the trust in that forecast.
        volume = self._disc.pencil.cell_count * self.forecast.well_share
        powers = np.minimum(local / SMOOTH_SAFETY * volume * 2.0 ** (mesh.dim * levels[:, None]), 1)
        rise = proposal.degree / self._disc.spec.degree - 1
        errors: Floats = local * powers ** (self._degree_trust * rise)
        for level in np.unique(levels):
            at = np.flatnonzero(levels == level)
            errors[at[mesh.is_refined(level, cells[at])]] = 0
        return errors

    def _marked(self, proposal: SplineSpec, budget: float) -> list[Cells]:
        """The fewest cells, level by level, to halve beyond a proposal so that a budget is met."""
        comm, mesh, errors = self._disc.comm, proposal.mesh, self._expected_errors(proposal)
        # A histogram by powers of 2 stands in for sorting all the ranks' cells.
        bits = np.finfo(float).nmant
        worst = np.maximum(errors.max(axis=1, initial=0) / budget, 0.5**bits)
        bins = np.minimum(np.log2(worst).astype(np.int64) + bits, 2 * bits - 1)
        sums = global_sum(comm, [np.bincount(bins, column, 2 * bits) for column in errors.T])
        first_marked = int(np.searchsorted(np.cumsum(sums, axis=1).max(axis=0), budget))
        at = np.flatnonzero(bins >= first_marked)
        # Halving a cell divides its error by 2^(2p).
        times = np.minimum((bins[at] - first_marked) // (2 * proposal.degree) + 1, _MOST_HALVINGS)
        levels, cells, times = (
            np.concatenate(comm.allgather(part))
            for part in (self._estimate.levels[at], self._estimate.cells[at], times)
        )
        marked: list[Cells] = []
        now, left = cells[:0], times[:0]
        for level in range(int((levels + times).max(initial=0))):
            now, left = np.r_[cells[levels == level], now], np.r_[times[levels == level], left]
            # A finer B-spline is an unknown only if all its support has been halved.
            marked.append(mesh.dilated(now, (proposal.degree + 1) // 2))
            now, left = mesh.children(now[left > 1]), np.repeat(left[left > 1] - 1, 2**mesh.dim)
        return marked


def corrected(forecast: Forecast, disc: Splines, estimate: ErrorEstimate) -> Forecast:
    """With the strengths that a solve has shown the singular points to have."""
    strengths = _strengths(forecast, disc, estimate) * _rim_factors(forecast, disc, estimate)
    return replace(forecast, corners=forecast.corners.with_strengths(strengths))


def _strengths(forecast: Forecast, disc: Splines, estimate: ErrorEstimate) -> Floats:
    """Each is multiplied by the measured error at its point over the modelled one."""
    corners, comm, mesh = forecast.corners, disc.comm, disc.spec.mesh
    if not len(corners):
        return np.ones(0)
    units = mesh.to_grid_units(list(corners.points))
    levels, _ = mesh.locate(units)
    nodes = mesh.cells(np.rint(units * 2.0**levels))
    around = (nodes[:, None] - mesh.children(0 * nodes[:1])).reshape(-1, nodes.shape[1])
    cells = np.column_stack(
        [np.r_[np.repeat(levels, 2**mesh.dim), estimate.levels], np.r_[around, estimate.cells]]
    )
    places = np.unique(row_keys(cells), return_inverse=True)[1]
    at_points = places[: len(around)].reshape(len(corners), -1)
    errors = estimate.local.max(axis=1, initial=0) / IRREGULAR_SAFETY
    by_cell = np.bincount(places[len(around) :], errors, len(places))
    measured = global_sum(comm, by_cell[at_points].sum(axis=1))
    # Terms that share a node share its error.
    is_left = corners.are_left_by(disc.spec.corners.points)
    present = corners.with_strengths(np.where(corners.is_remainder, 1, corners.strengths) * is_left)
    modelled = present.errors(max(mesh.lattice.spacing) * 0.5**levels, forecast.waves)
    modelled = np.bincount(at_points[:, 0], modelled)[at_points[:, 0]]
    at_walls = np.concatenate(comm.allgather(errors[estimate.at_wall]))
    typical = np.quantile(at_walls if len(at_walls) else 0, 0.75)
    stands_out, ratios = measured > _STANDS_OUT * typical, measured / np.maximum(modelled, 1e-300)
    least = np.where(corners.exponents < _MILD_EXPONENT, _LEAST_FACTOR, 1.0)
    found = corners.strengths * np.clip(ratios, least, np.where(stands_out, _MOST_FACTOR, 1.0))
    found = np.where(corners.is_remainder & stands_out, np.minimum(ratios, _MOST_FACTOR), found)
    # A hole's term lies in the cells around it, not in those at one point of its rim.
    return np.where(is_left & (corners.exponents > 0), found, corners.strengths)


def _rim_factors(forecast: Forecast, disc: Splines, estimate: ErrorEstimate) -> Floats:
    """For the terms that corner functions took: the error at their patch's rim over the modelled.

    A stronger corner gets a wider patch, which removes that error far sooner than finer cells do.
    """
    corners, functions, mesh = forecast.corners, disc.spec.corners, disc.spec.mesh
    factors, count = np.ones(len(corners)), len(functions.levels)
    if not count:
        return factors
    sides, errors = 0.5**functions.levels, estimate.local.max(axis=1, initial=0) / IRREGULAR_SAFETY
    nodes = as_points(functions.nodes(mesh)) * sides
    middles = as_points(estimate.cells + 0.5) * 0.5**estimate.levels
    cell, patch = overlapping(squares(middles, 0.0), squares(nodes, (functions.radii + 1) * sides))
    offsets = (middles[cell] - nodes[patch]) / sides[patch]
    is_at_rim = np.maximum(np.abs(offsets.real), np.abs(offsets.imag)) > functions.radii[patch] - 1
    at_rims, within = global_sum(
        disc.comm, [np.bincount(patch, errors[cell] * x, count) for x in (is_at_rim, ~is_at_rim)]
    )
    term, patch = matches(as_points(corners.points.T), as_points(functions.points))
    is_taken = ~corners.are_left_by(functions.points)[term]
    term, patch, sizes = term[is_taken], patch[is_taken], np.zeros(len(corners))
    sizes[term] = max(mesh.lattice.spacing) * sides[patch]
    in_cells = np.bincount(patch, corners.errors(sizes, forecast.waves)[term], count)
    modelled = in_cells * rim_share(disc.spec.degree, functions.radii)
    # An error that is as large within the patch is that of the waves.
    ratios = (at_rims - within) / np.maximum(modelled, 1e-300)
    factors[term] = np.clip(ratios, 1, _MOST_FACTOR)[patch]
    return factors

"""From the error indicator of one solve to the cells that the next should halve.

The constants only steer the refinement, and do not enter the bars. Both functions are collective.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.parallel import global_sum
from parshift.splines.design import SplineDesign
from parshift.splines.grading import SingularPoints
from parshift.splines.indicator import IRREGULAR_SAFETY, SMOOTH_SAFETY, ErrorEstimate
from parshift.splines.mesh import Cells, centres
from parshift.splines.scheme import Splines

_BINS = 200
"""Errors are sorted into powers of 2, from 2^−160 upwards."""
_MOST_HALVINGS = 3
"""Of one cell between two solves. A forecast beyond that is not to be trusted."""
_LEAST_FACTOR, _MOST_FACTOR = 0.1, 1e4
"""On a singular point's strength, from one measurement."""
_MILD_EXPONENT = 1.4
"""A milder term is never weakened: a low degree measures it poorly, and its levels are few."""
_STANDS_OUT = 10
"""A point's error must be this many times a typical wall cell's to count as the point's own."""


def mark_cells(
    disc: Splines, estimate: ErrorEstimate, proposal: SplineDesign, budget: float, well_share: float
) -> tuple[list[Cells], float]:
    """The fewest cells, level by level, to halve beyond a proposal so that the budget is met.

    Also returns their share of the domain. `well_share` is the share in which the modes lie.
    """
    comm, forms, mesh = disc.comm, disc.pencil.forms, proposal.mesh
    levels, cells = forms.levels, forms.cells
    # Where the mode is smooth, a cell's error per unit of volume is about θ^(2p), with θ the ratio
    # of the cell to the wavelength. That gives θ, and so the error at the proposal's degree.
    shares = 0.5 ** (mesh.dim * levels[:, None]) / disc.pencil.cell_count
    power = np.minimum(estimate.local / SMOOTH_SAFETY / shares * well_share, 1)
    gain = power ** (proposal.degree / forms.degree - 1)
    errors = estimate.local * gain
    for level in np.unique(levels):
        at = np.flatnonzero(levels == level)
        errors[at[mesh.is_refined(level, cells[at])]] = 0

    worst = errors.max(axis=1, initial=0)
    bins = np.clip(np.frexp(np.maximum(worst, 1e-300))[1] + 160, 0, _BINS - 1)
    sums = global_sum(comm, [np.bincount(bins, column, _BINS) for column in errors.T])
    left = np.cumsum(sums.reshape(-1, _BINS), axis=1).max(axis=0, initial=0)
    first_marked = int(np.searchsorted(left, budget))
    at = np.flatnonzero(bins >= first_marked)
    halvings = np.minimum((bins[at] - first_marked) // (2 * proposal.degree) + 1, _MOST_HALVINGS)
    volume = global_sum(comm, forms.cell_shares[at] @ shares[at, 0])
    levels, cells, halvings = (
        np.concatenate(comm.allgather(part)) for part in (levels[at], cells[at], halvings)
    )

    marked: list[Cells] = []
    again, times = cells[:0], halvings[:0]
    for level in range(int((levels + halvings).max(initial=0))):
        now, times = np.r_[cells[levels == level], again], np.r_[halvings[levels == level], times]
        # A finer B-spline is an unknown only if all its support has been halved.
        marked.append(mesh.dilated(now, (proposal.degree + 1) // 2))
        again = mesh.children(now[times > 1])
        times = np.repeat(times[times > 1] - 1, 2**mesh.dim)
    return marked, float(volume)


def strength_factors(
    disc: Splines, estimate: ErrorEstimate, corners: SingularPoints, waves: tuple[float, float]
) -> Floats:
    """For each singular term, the measured error at its point over the modelled one."""
    if not len(corners):
        return np.ones(0)
    forms, mesh = disc.pencil.forms, disc.design.mesh
    units = mesh.to_grid_units(list(corners.points))
    levels, _ = mesh.locate(units)
    nodes = mesh.names(np.rint(units * 2.0**levels))
    around = centres(levels[:, None], nodes[:, None] - mesh.children(np.zeros(1, complex)))
    names, places = np.unique(
        np.r_[around.ravel(), centres(forms.levels, forms.cells)],
        return_inverse=True,
    )
    errors = estimate.local.max(axis=1, initial=0) / IRREGULAR_SAFETY
    by_cell = np.bincount(places[around.size :], errors, len(names))
    measured = global_sum(
        disc.comm, by_cell[places[: around.size]].reshape(around.shape).sum(axis=1)
    )
    group = np.unique(around[:, 0], return_inverse=True)[1]
    modelled = np.bincount(group, corners.errors(max(mesh.lattice.spacing) * 0.5**levels, waves))[
        group
    ]
    at_walls = np.concatenate(
        disc.comm.allgather(errors[np.unique(forms.wall_elements) - forms.own.start])
    )
    most = np.where(
        measured > _STANDS_OUT * np.quantile(at_walls if len(at_walls) else 0, 0.75),
        _MOST_FACTOR,
        1.0,
    )
    least = np.where(corners.exponents < _MILD_EXPONENT, _LEAST_FACTOR, 1.0)
    factors = np.clip(measured / np.maximum(modelled, 1e-300), least, most)
    # A hole's term lies in the cells around it, not in those at one point of its rim.
    return np.where(corners.exponents > 0, factors, 1.0)

"""The strategies for splines: adaptive refinement, and the uniform grids that a user gives.

Nothing is extrapolated. A value is that of the last solve, and its bar comes from the residual
indicator, times a safety factor that grows if the values move between two solves by more than
their bars suggested.

Adaptive refinement begins with a pilot solve of low degree, on a mesh that `splines/planning.py`
lays out. That solve measures the wavelength, the strength of each singular point, and what else
needs finer cells. Each later space is the one that the cost model finds cheapest, among those that
`splines/marking.py` expects to meet a target. The target is the accuracy at first, and is lowered
by as much as a solve misses it. If that space is beyond the effort allowed, the effort is spent on
the best spaces within it, so that asking for more digits does not return fewer.

Everything here is collective. The constants steer the refinement, and all but the first two leave
the bars alone.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.ritz import rayleigh_ritz
from parshift.errors import ConvergenceError
from parshift.geometry.boundary import bisect
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.selection import Indices, Selection
from parshift.splines.indicator import ErrorEstimate, estimate_errors
from parshift.splines.marking import Marker
from parshift.splines.planning import Forecast, work
from parshift.splines.scheme import Splines
from parshift.splines.spec import DEGREES, SplineSpec, plain_mesh, trace
from parshift.splines.survey import resolve_coefficients
from parshift.studies.bars import deciding_range, ranked_bars
from parshift.studies.choice import GivenGrids
from parshift.studies.loop import Estimates, Strategy
from parshift.studies.request import SpectrumRequest

_log = logging.getLogger("parshift")

_CHANGE_MARGIN = 2
"""The bars of two solves must cover the change between them this many times."""
_INFORMATIVE_GAIN = 4
"""A solve whose bars fell by less can raise the safety factor, but not lower it again."""
_GUARD_SHARE = 1e-2
"""A guard pair's bar may be this share of its distance from the selection."""
_WORK_ALLOWED = {1: 6e7, 2: 6e7, 3: 4e8}
"""By dimension, for all solves together with `--effort 1`, in the units of `work`."""
_UNIFORM_SPACES_ALLOWED = 6
"""If that is more, the work of this many spaces that only resolve the waves, as high modes need."""
_GROWTH = 4
"""Of the work from solve to solve, where the accuracy is out of reach. The last then takes three
quarters of the whole, and no solve may take more."""
_MOST_SOLVES = 14
"""With `--effort 1`. It ends a refinement whose spaces stay small, and yet gain nothing."""
_WAVE_MISJUDGED = 1.15
"""If the pilot finds a wave number this much higher than was planned for, the plan is made anew."""
_MOST_RAISE = 2
"""Of the degree in one step, beyond what the waves need. A forecast for more is not trusted."""
_NEAR_FLOOR = 1.5
"""Refinement ends if a bar is within this factor of the part of it that no refinement removes."""


class _Solve(NamedTuple):
    spec: SplineSpec
    indices: Integers
    values: Floats
    bars: Floats
    """From the indicator alone."""


class _SplineStrategy(Strategy[Splines]):
    guards = 3

    def __init__(self, request: SpectrumRequest, comm: MPI.Comm) -> None:
        self.accuracy, self._request, self._comm = request.accuracy, request, comm
        self._shape = trace(request.problem, comm)
        self._solves: list[_Solve] = []
        self._inflation = 1.0
        """The safety factor on the indicator's bars."""

    def margin(self, disc: Splines, scale: float) -> float:
        """Once the accuracy is reached, two bars together are narrower than this."""
        return 3 * (self.accuracy or 0.0) * scale

    def find(self, disc: Splines, indices: Indices, guesses: Floats | None) -> Eigenpairs:
        _log.info("splines of order %d with %d unknowns", 2 * disc.design.degree, disc.pencil.size)
        return find_eigenpairs(disc.pencil, indices, "direct", self._request.tol, guesses=guesses)

    def estimates_from(self, disc: Splines, pairs: Eigenpairs, bars: Floats) -> Estimates:
        """Add a solve with the indicator's bars. It replaces an earlier one on the same space."""
        solve = _Solve(disc.design, pairs.indices, pairs.values, bars)
        self._solves = [each for each in self._solves if each.spec is not disc.design]
        if self._solves:
            self._inflation = _safety_factor(self._solves[-1], solve, self._inflation)
        self._solves.append(solve)
        count = len(pairs.values)
        sequences = np.full((len(self._solves), count), np.nan)
        for row, each in zip(sequences, self._solves, strict=True):
            _, there, here = np.intersect1d(each.indices, pairs.indices, return_indices=True)
            row[here] = each.values[there]
        return Estimates(
            values=pairs.values,
            bars=ranked_bars(pairs.values, self._inflation * bars),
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


def _safety_factor(before: _Solve, after: _Solve, so_far: float) -> float:
    """By how much the earlier bars fell short of the change to the later values."""
    _, old, new = np.intersect1d(before.indices, after.indices, return_indices=True)
    old_bars, new_bars = (ranked_bars(each.values, each.bars) for each in (before, after))
    changes = np.abs(before.values[old] - after.values[new])
    needed = float(np.max(_CHANGE_MARGIN * changes / (old_bars[old] + new_bars[new]), initial=1.0))
    is_informative = new_bars[new].sum() * _INFORMATIVE_GAIN < old_bars[old].sum()
    return needed if is_informative else max(needed, so_far)


class UniformSplines(_SplineStrategy):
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
        bars = disc.error_estimator(disc.pencil, pairs.values, _ritz_vectors(disc, pairs))
        found, problem, mesh = (
            self.estimates_from(disc, pairs, bars),
            disc.problem,
            disc.design.mesh,
        )
        warnings = [*found.warnings, *self._grids.warnings]
        if on_root(self._comm, lambda: bool(resolve_coefficients(problem, mesh).refined)):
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


def _ritz_vectors(disc: Splines, pairs: Eigenpairs) -> Floats:
    """The pairs' own vectors are mixed within a cluster, which would average their errors."""
    block = np.array(pairs.vectors, order="C")
    if (pairs.multiplicities > 1).any():
        rayleigh_ritz(disc.pencil, block, float(pairs.values.mean()))
    return block


class _Proposal(NamedTuple):
    spec: SplineSpec | None
    """The next space; None if there is none worth solving on."""
    aim: float
    """The relative error that is expected of it."""
    is_in_reach: bool
    """Whether the effort that is left would pay for the accuracy itself."""


class AdaptiveSplines(_SplineStrategy):
    accuracy: float
    _disc: Splines
    """The space of the last solve."""
    _indicators: ErrorEstimate
    _error: float
    """The largest relative bar of the last solve, with the guard pairs' scaled down."""

    def __init__(self, request: SpectrumRequest, comm: MPI.Comm) -> None:
        super().__init__(request, comm)
        self._degrees = range(request.order // 2, request.order // 2 + 1) if request.order else None
        self._forecast = Forecast.of(request.problem, self._shape, request.selection, comm)
        self.expected_span = self._forecast.law.span(request.selection)
        self.expected_pairs = float(
            np.diff(list(map(self._forecast.law.count, self.expected_span)))
        )
        self._is_pilot, self._needs_pilot = False, True
        self._spent, self._solves_left = 0.0, _MOST_SOLVES * max(request.effort, 1)
        self._allowed = request.effort * _WORK_ALLOWED[request.problem.domain.dim]
        self._tightening = 1.0
        """Of the target, for the misses so far."""
        self._degree_trust = 1.0
        """The share of the digits expected from the last rise of the degree that it gave."""
        self._aim = math.inf
        """The error that the last space was expected to give."""

    def next_space(self) -> Splines:
        if self._needs_pilot:
            disc = self._pilot()
        else:
            spec, self._aim, _ = self._proposal
            del self._proposal
            if spec is None:
                raise ConvergenceError(self._reason_to_stop())
            disc = self._assembled(spec)
        self._is_pilot, self._needs_pilot = self._needs_pilot, False
        self._spent += work(disc.design)
        self._solves_left -= 1
        return disc

    def is_promising(self) -> bool:
        return self._needs_pilot or self._proposal.is_in_reach

    def estimate(
        self, disc: Splines, pairs: Eigenpairs, guesses: Floats | None, selection: Selection
    ) -> Estimates:
        values = pairs.values
        low, high = deciding_range(selection, int(pairs.indices[0]), values)
        distances = np.maximum(low - values, values - high)
        aim = self._aim if self._aim < math.inf else self.accuracy
        scales = np.maximum(pairs.scales, _GUARD_SHARE * distances / aim)
        indicators = estimate_errors(disc.pencil, values, _ritz_vectors(disc, pairs), scales)
        found = self.estimates_from(disc, pairs, indicators.bars)
        error = float(np.max(found.bars / scales))
        if self._is_pilot:
            self._check_plan(disc, values[distances <= 0], found.bars[distances <= 0])
        elif error > self._aim:
            self._learn_from_miss(disc, error)
        self._disc, self._indicators, self._error, self._aim = disc, indicators, error, math.inf
        vars(self).pop("_proposal", None)
        return replace(found, is_confirmed=not self._is_pilot and self._guards_hold(found, scales))

    def _guards_hold(self, found: Estimates, scales: Floats) -> bool:
        """A guard pair that is much less accurate than the others might belong among them."""
        selected = np.max(found.bars / scales, initial=0, where=scales == found.scales)
        return self._error <= max(self.accuracy, selected)

    def record(self, disc: Splines) -> dict[str, Any]:
        """What `resumed` needs. Released checkpoints have these names."""
        record = disc.design.record()
        space = {name: record[name] for name in ("degree", "penalty", "grid", "refined")}
        return {"space": space, "inflation": self._inflation}

    def resumed(self, space: Mapping[str, Any], inflation: float) -> Splines:
        """The space that an earlier run arrived at."""
        self._inflation, self._is_pilot, self._needs_pilot = inflation, False, False
        self._plan = self._forecast.plan(self.accuracy, self._degrees)
        return self._assembled(SplineSpec.from_record(space, self._request.problem, self._shape))

    # The pilot solve

    def _pilot(self) -> Splines:
        self._solves.clear()
        effort, forecast = self._request.effort, self._forecast
        uniform = forecast.plan(self.accuracy, self._degrees).uniform_work
        self._allowed = max(self._allowed, effort * _UNIFORM_SPACES_ALLOWED * uniform)
        while True:
            self._plan = forecast.affordable_plan(self.accuracy, self._degrees, self._most_work)
            disc = self._assembled(
                forecast.pilot(self._plan, self._most_work / _GROWTH, self._comm)
            )
            # A space has a usable pair for each cell, and the plan knows only the cells of the box.
            wanted = 2 * (disc.pencil.weyl_law.count(forecast.highest) + self.guards)
            if (shortage := wanted / disc.pencil.usable_pairs) <= 1:
                return disc
            disc.close()
            spacing = max(self._plan.lattice.spacing) / (2 * shortage) ** (1 / disc.lattice.dim)
            forecast = self._forecast = replace(forecast, widest_spacing=spacing)

    def _check_plan(self, disc: Splines, values: Floats, bars: Floats) -> None:
        """Weyl's law may have misjudged the wavelength, or whether the modes keep to wells."""
        if not len(values):
            return
        before, plan = self._forecast, self._plan
        self._forecast = after = before.measured(disc.pencil.weyl_law, values, bars)
        halvings = after.plan(plan.target, self._degrees).halvings
        is_misjudged = after.waves[1] > _WAVE_MISJUDGED * before.waves[1]
        is_misjudged |= bool(halvings) != bool(plan.halvings)
        self._needs_pilot = is_misjudged and self._solves_left > _MOST_SOLVES - _GROWTH

    # The later solves

    @property
    def _most_work(self) -> float:
        """For the next solve."""
        return min((1 - 1 / _GROWTH) * self._allowed, self._allowed - self._spent)

    def _learn_from_miss(self, disc: Splines, error: float) -> None:
        if disc.design.degree > self._disc.design.degree and self._error > self._aim:
            gained, expected = (math.log(self._error / each) for each in (error, self._aim))
            self._degree_trust = max(gained / expected, 0.0)
        if self._aim <= self.accuracy:
            self._tightening *= 2 * error / self._aim

    @property
    def _is_at_floor(self) -> bool:
        floor = self._inflation * self._indicators.relative_floor
        return not self._is_pilot and self._error < _NEAR_FLOOR * floor and floor > self.accuracy

    @cached_property
    def _proposal(self) -> _Proposal:
        if self._is_at_floor or self._solves_left <= 0:
            return _Proposal(None, math.inf, False)
        last, indicators = self._disc.design, self._indicators
        marker = Marker(self._disc, indicators, self._forecast, self._degree_trust)
        self._forecast = marker.forecast

        def cheapest(aim: float) -> SplineSpec:
            # Marking for less than rounding allows would only waste work.
            target = max(aim / self._tightening / self._inflation, indicators.relative_floor)
            least = max(last.degree, marker.forecast.least_degree(self._plan, target))
            degrees = self._degrees or range(least, min(least + _MOST_RAISE, DEGREES[-1]) + 1)
            return marker.cheapest_space(target, degrees)

        aim, most = self.accuracy, self._most_work
        spec: SplineSpec | None
        needed = work(spec := cheapest(aim))
        while most > 2 * _GROWTH * max(work(last), self._plan.work):
            most /= _GROWTH
        if needed > most:
            too_tight, aim, spec = aim, max(self._error, aim) * self._tightening, None
            while aim > 2 * too_tight:
                middle = math.sqrt(aim * too_tight)
                if work(trial := cheapest(middle)) > most:
                    too_tight = middle
                else:
                    aim, spec = middle, trial
        return _Proposal(spec, aim, needed <= self._most_work)

    def _reason_to_stop(self) -> str:
        return self._indicators.limit if self._is_at_floor else self.unresolved_feature()

    def unresolved_feature(self) -> str:
        """A message that names what keeps the bars wide, and where it is."""
        indicators, corners = self._indicators, self._forecast.corners
        limit = (
            f"more than the {self._disc.pencil.size:,} unknowns that were spent; raise --effort "
            f"above {self._request.effort:g}, or ask for fewer digits"
        )
        is_at_walls = indicators.wall_share > 0.5
        if is_at_walls and (count := np.count_nonzero(corners.exponents)) > 50:
            return (
                f"the outline has {count:,} corners, and resolving them all takes {limit}; if they "
                "stand for a smooth curve, give that curve as an inequality, SVG or DXF"
            )
        cause = "the boundary has a very small or sharp feature"
        if not is_at_walls and self._request.problem.has_coefficients:
            cause = "a coefficient has a jump, a kink or a singularity"
        point = ", ".join(f"{x:.4g}" for x in indicators.worst_point)
        return f"{cause} near ({point}), and resolving it takes {limit}"

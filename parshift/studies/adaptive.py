"""The strategy of adaptive splines: which space to solve on next, and when to give up.

It begins with a pilot solve of low degree, on a mesh that `splines/planning.py` lays out. That
solve measures the wavelength, the strength of each singular point and edge, and what else needs
finer cells. Each later space is the cheapest that `splines/marking.py`, or `solid_marking.py`,
expects to reach the accuracy, by the cost model `work`. A plain problem in the plane begins with
the planned space itself, after a rough solve if that space is large. Three relative errors steer
this:

    accuracy    what the user asked for
    aim         what the next space is expected to reach: the accuracy, if that is affordable
    target      what it is marked for: the aim, tightened for each miss so far

A forecast from a space that is far too coarse marks far too many cells. So a space may cost only a
few times as much as the last one or the plan, and aims at what that much work can reach. An
accuracy that is out of reach thus ends on the best space that the effort allows, and asking for
more digits does not return fewer.

Everything here is collective. The constants only steer the refinement, and do not enter the bars.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum
from parshift.problem.selection import Selection
from parshift.splines.cost import work
from parshift.splines.error_bars import (
    AT_CORNERS,
    ErrorEstimate,
    has_untraced_jump,
)
from parshift.splines.marking import Marker, Offer
from parshift.splines.planning import Forecast
from parshift.splines.scheme import Splines
from parshift.splines.spec import DEGREES, SplineSpec
from parshift.studies.effort import GROWTH, Effort, require_few_corners
from parshift.studies.kept_splines import SplineStart
from parshift.studies.loop import Estimates
from parshift.studies.request import SpectrumRequest
from parshift.studies.spline_solves import SplineStrategy

_MOST_PILOTS = 4
_MOST_RAISE = 2
"""Of the degree in one step, beyond what the waves need. A forecast for more is not trusted."""
_TRUST_IN_WELLS = 0.6
"""A solid's modes decay steeply at the rim of a well, where a higher degree gains less."""
_PILOT_GAIN = 3
"""In a solid, the second solve's bars are to be at least this much narrower than the pilot's."""
_SHORT_STEP = 4
"""A miss in a solid tightens the target only if the step was to divide the error by less than this.
After a longer step that misses, the next is short, and its forecast is far better anyway."""
_WAVE_MISJUDGED = {False: 1.15, True: 1.6}
"""If the pilot finds a wave number this much higher than was planned for, the plan is made anew.
The second factor is for a solid, whose later spaces can have a finer grid."""


class _Measurement(NamedTuple):
    """What a solve has shown."""

    disc: Splines
    indicators: ErrorEstimate
    error: float
    """The largest relative bar, with those of the guard pairs scaled down."""
    is_pilot: bool
    reducible: float
    """The largest sum of a mode's indicators."""

    @property
    def is_at_floor(self) -> bool:
        """Whether most of the largest bar is a part that no refinement removes."""
        indicators = self.indicators
        return bool(2 * indicators.relative_floor > np.max(indicators.bars / indicators.scales))


class _Floor(NamedTuple):
    error: float
    cause: str


class _Proposal(NamedTuple):
    spec: SplineSpec | None
    """The next space; None if there is none worth solving on."""
    aim: float = math.inf
    """The relative error that is expected of it."""
    is_in_reach: bool = False
    """Whether the effort that is left would pay for the accuracy itself."""


class AdaptiveSplines(SplineStrategy):
    accuracy: float

    def __init__(
        self, request: SpectrumRequest, comm: MPI.Comm, start: SplineStart | None = None
    ) -> None:
        super().__init__(request, comm, start)
        self._degrees = range(request.order // 2, request.order // 2 + 1) if request.order else None
        require_few_corners(request, self._shape, comm)
        self.forecast = Forecast.of(request.problem, self._shape, request.selection, comm)
        self._accuracy_margin = start.accuracy_margin(self.accuracy) if start else 1.0
        self._plan = self.forecast.plan(self.accuracy / self._accuracy_margin, self._degrees)
        self._is_solid = request.problem.domain.dim == 3
        self._effort = Effort(request, comm)
        self._effort.allow_for(self._plan, self.forecast)
        self._pilots = 0
        self._last: _Measurement | None = None
        self._proposal: _Proposal | None = None
        """What follows from the last solve, once that has been worked out."""
        self._awaits_pilot = True
        self._stands_alone = False
        """Whether the first space is the planned one, whose bars need no second solve."""
        self._is_rough = False
        """Whether the last space only located the eigenvalues for such a one."""
        self._has_worsened = False
        """Whether a finer space had wider bars. Nitsche's penalty does that to a wall whose facets
        the cells do not resolve, and another method may then be much cheaper."""
        self._at_floor: list[_Floor] = []
        """The solve that met the floor, and those since."""
        self._tightening = self._accuracy_margin
        """The factor by which a space is made for less than its aim, for the misses so far."""
        self._degree_trust = 1.0
        """The digits that the last rise of the degree gained, over those that were predicted."""
        if self._is_solid and self._plan.halvings:
            self._degree_trust = _TRUST_IN_WELLS

    def next_space(self) -> Splines:
        if self._awaits_pilot:
            disc = self._pilot()
        elif spec := self._proposed().spec:
            disc = self._assembled(spec)
        else:
            raise ConvergenceError(self.stop_reason())
        self._effort.spend(disc.spec)
        return disc

    def is_promising(self) -> bool:
        return self._awaits_pilot or (not self._has_worsened and self._proposed().is_in_reach)

    def estimate(
        self, disc: Splines, pairs: Eigenpairs, guesses: Floats | None, selection: Selection
    ) -> Estimates:
        proposal, values, is_pilot = self._proposal, pairs.values, self._awaits_pilot
        aim = proposal.aim if proposal and proposal.spec else self.accuracy
        found, indicators, error, is_selected = self.indicated(disc, pairs, selection, aim)
        reducible = float(global_sum(self._comm, indicators.local.sum(axis=0)).max())
        measured = _Measurement(disc, indicators, error, is_pilot, reducible)
        is_tested = not is_pilot
        if is_pilot:
            before = self.forecast
            if is_selected.any():
                law, bars = disc.pencil.weyl_law, found.bars[is_selected]
                self.forecast = before.measured(law, values[is_selected], bars)
            # If the waves are not resolved everywhere, the modes of a thin shape keep to where
            # they are, and their indicators miss what that costs.
            is_resolved = self.forecast.wave_error(self._plan, self._plan.degree) <= self.accuracy
            is_tested = self._stands_alone and (is_resolved or not self._is_misjudged(before))
            is_done = is_tested and measured.error <= self.accuracy
            self._awaits_pilot = not is_done and (self._is_rough or self._is_misjudged(before))
        elif self._last and proposal and proposal.spec and measured.error > aim:
            self._learn_from_miss(self._last, measured, aim)
        if self._last and not self._last.is_pilot:
            self._has_worsened = measured.error > self._last.error
        self._last, self._proposal = measured, None
        return replace(found, is_confirmed=found.is_confirmed and is_tested)

    def stop_reason(self) -> str:
        """A message that names what keeps the bars wide, and where it is."""
        if self._at_floor:
            return self._at_floor[0].cause
        if self._last is None:
            return "an earlier run came no nearer; start afresh, with a larger --effort"
        disc, indicators = self._last.disc, self._last.indicators
        if self._last.is_at_floor:
            return indicators.limit
        limit = (
            f"more than the {disc.pencil.size:,} unknowns that were spent; {self._effort.remedy}, "
            "or ask for fewer digits"
        )
        is_at_walls = indicators.wall_share > 0.5
        if is_at_walls and (corners := self.forecast.corners.corner_count) > 50:
            return (
                f"the outline has {corners:,} corners, and resolving them all takes {limit}; if "
                "they stand for a smooth curve, give that curve as an inequality, SVG or DXF"
            )
        cause = "the boundary may have a very small or sharp feature"
        if self._request.problem.diffusion is not None:
            cause += ", or the diffusion may vanish"
        if not is_at_walls and self._request.problem.has_coefficients:
            cause = "a coefficient may have a jump, a kink or a singularity"
        if has_untraced_jump(self._request.problem):
            cause = "the diffusion jumps across a periodic face (shift the cell to avoid that)"
        exponent = self.forecast.edges.exponent_near(indicators.worst_point, disc.lattice)
        if exponent < 1:
            cause = f"the modes behave like r^{exponent:.2g} along an edge"
        point = ", ".join(f"{x:.4g}" for x in indicators.worst_point)
        return f"the error is largest near ({point}), where {cause}, and reducing it takes {limit}"

    def record(self, disc: Splines) -> dict[str, Any]:
        """What `resumed` needs. Released checkpoints have these names."""
        return {"space": disc.spec.space_record(), "inflation": self._safety}

    def resumed(self, record: Mapping[str, Any]) -> Splines:
        """The space that an earlier run arrived at."""
        self._safety, self._awaits_pilot = record["inflation"], False
        spec = SplineSpec.from_record(record["space"], self._request.problem, self._shape)
        return self._assembled(spec)

    def space_before(self) -> Splines | None:
        """The last space but one, on which the bars of other pairs can be tested too.

        The safety factor that the pairs so far have needed stays.
        """
        self._least_safety = self._safety
        return self._assembled(self._solves[-2].spec) if len(self._solves) > 1 else None

    def _pilot(self) -> Splines:
        self._solves.clear()
        self._pilots += 1
        forecast, effort = self.forecast, self._effort
        if self._pilots > 1:
            self._plan = forecast.plan(self.accuracy / self._accuracy_margin, self._degrees)
            effort.allow_for(self._plan, forecast)
        while True:
            self._plan = forecast.affordable_plan(self._plan, self._degrees, effort.most)
            spec = forecast.sole_space(self._plan, self._comm)
            self._stands_alone = spec is not None and work(spec) <= effort.most / GROWTH
            is_first = self._stands_alone and self._pilots == 1
            rough = forecast.rough_space(self._plan, self._comm) if is_first else None
            self._is_rough = rough is not None
            if rough:
                spec, self._stands_alone = rough, False
            elif spec is None or not self._stands_alone:
                spec, self.forecast = forecast.pilot(self._plan, effort.most / GROWTH, self._comm)
            disc = self._assembled(spec)
            # A space has one usable pair for each cell, and a shape may fill few cells of its box.
            wanted = 2 * (disc.pencil.weyl_law.count(forecast.highest) + self.guards)
            if (shortage := wanted / disc.pencil.usable_pairs) <= 1:
                return disc
            disc.close()
            spacing = max(disc.lattice.spacing) / (2 * shortage) ** (1 / disc.lattice.dim)
            forecast = self.forecast = replace(forecast, widest_spacing=spacing)
            self._plan = forecast.plan(self.accuracy / self._accuracy_margin, self._degrees)

    def _is_misjudged(self, before: Forecast) -> bool:
        """Whether the pilot has shown that Weyl's law mistook the wavelength, or missed a well."""
        after, plan = self.forecast, self._plan
        if after is before:
            return False
        has_wells = after.plan(plan.target, self._degrees).halvings > 0
        is_short = any(after.axis_waves > _WAVE_MISJUDGED[self._is_solid] * before.axis_waves)
        return (is_short or has_wells != (plan.halvings > 0)) and self._pilots < _MOST_PILOTS

    def _learn_from_miss(self, before: _Measurement, after: _Measurement, aim: float) -> None:
        if after.disc.spec.degree > before.disc.spec.degree and before.error > aim:
            gained, expected = (math.log(before.error / each) for each in (after.error, aim))
            self._degree_trust = max(gained / expected, 0.0)
        if aim > self.accuracy:
            return
        if not self._is_solid:
            self._tightening *= 2 * after.error / aim
        elif before.error < _SHORT_STEP * aim:
            self._tightening *= after.error / aim

    def _proposed(self) -> _Proposal:
        assert self._last is not None
        self._proposal = self._proposal or self._propose(self._last)
        return self._proposal

    def _propose(self, last: _Measurement) -> _Proposal:
        floor = self._safety * last.indicators.relative_floor
        if last.indicators.limit == AT_CORNERS and not self._at_floor:
            # A higher degree lowers that floor. If it stays, grading may reach further.
            if floor > self.accuracy / 2 and last.is_at_floor:
                self.forecast = self.forecast.without_corner_functions()
            floor = 0.0
        if self._at_floor or (floor > self.accuracy and last.is_at_floor and not last.is_pilot):
            return self._step_back(last)
        from parshift.splines.solid_marking import SolidMarker

        kind = SolidMarker if self._is_solid else Marker
        marker = kind(last.disc, last.indicators, self.forecast, self._degree_trust)
        self.forecast, present, effort = marker.forecast, last.disc.spec, self._effort

        def cheapest(aim: float) -> Offer:
            # Marking for much less than rounding allows would only raise that floor.
            target = max(aim / self._tightening, floor / 2) / self._safety
            least = max(present.degree, self.forecast.least_degree(self._plan, target))
            if self._is_solid:
                # The pilot's bars are tested by a solve with much narrower ones.
                target = min(target, last.reducible / (_PILOT_GAIN if last.is_pilot else 1))
                degrees = range(present.degree, max(least, self._plan.degree) + _MOST_RAISE + 1)
            else:
                # On a line or in the plane, a higher degree costs little and tests those bars best.
                least = min(max(least, present.degree + last.is_pilot), DEGREES[-1])
                degrees = range(least, least + _MOST_RAISE + 1)
            degrees = range(degrees.start, min(degrees.stop, DEGREES.stop))
            return marker.offer(target, self._degrees or degrees)

        full = cheapest(self.accuracy)
        while found := self._next_step(last, cheapest, full):
            spec, forecast = found[0].build()
            if effort.admits(spec):
                self.forecast = forecast
                return _Proposal(spec, found[1], is_in_reach=full.work <= effort.most)
        return _Proposal(None)

    def _next_step(
        self, last: _Measurement, cheapest: Callable[[float], Offer], full: Offer
    ) -> tuple[Offer, float] | None:
        """The first step towards `full`, the accuracy's offer, that gains anything, and its aim."""
        effort, spent = self._effort, work(last.disc.spec)
        if self._is_solid:
            limits = effort.solid_steps(spent, full.work, not self.forecast.edges.are_reentrant)
        else:
            limits = effort.steps(max(spent, self._plan.work))
        for limit in limits:
            offer, aim = full, self.accuracy
            if full.work > limit:
                offer, aim = _best_within(cheapest, limit, aim, last.error * self._tightening)
            # A solid's mesh is graded anew, and may be better at less work.
            gains = last.is_pilot or offer.work > spent or (self._is_solid and offer is full)
            if offer.work <= limit and gains:
                return offer, aim
        return None

    def _step_back(self, last: _Measurement) -> _Proposal:
        """From the floor, drop the deepest levels for as long as that narrows the bars.

        Rounding can spoil the smallest cells, which a request for fewer digits would not have had.
        """
        spec, mesh = last.disc.spec, last.disc.spec.mesh
        if self._at_floor:
            may_gain = last.error < self._at_floor[-1].error
        else:
            may_gain = len(mesh.refined) == mesh.deepest_level
        self._at_floor.append(_Floor(last.error, last.indicators.limit))
        shallower = replace(spec, mesh=replace(mesh, refined=mesh.refined[:-2]))
        shallower = shallower.with_corners(spec.corners)
        if may_gain and work(shallower) <= self._effort.most:
            return _Proposal(shallower, self.accuracy)
        return _Proposal(None)


def _best_within(
    offer_for: Callable[[float], Offer], most_work: float, tight: float, loose: float
) -> tuple[Offer, float]:
    """By bisection between two aims, the tightest whose space is affordable, or else the loose."""
    offer, loose = None, max(loose, tight)
    while loose > 2 * tight:
        middle = math.sqrt(loose * tight)
        if (trial := offer_for(middle)).work > most_work:
            tight = middle
        else:
            offer, loose = trial, middle
    return offer or offer_for(loose), loose

"""Counting eigenvalues by Sylvester's law of inertia, and searching for a given count.

If A − σM = L D Lᵀ, the number of negative eigenvalues of D is the number of eigenvalues of the
pencil below σ (Parlett, The Symmetric Eigenvalue Problem, 1998, section 3.3). Weyl's law suggests
where to count, and bisection takes over where it misleads.

The constants decide where counts are taken, and so affect time alone, unless they say otherwise.
"""

import math
from functools import partial
from typing import NamedTuple

from parshift.arrays import Floats
from parshift.eigen.tolerances import ROUNDING_MARGIN, SAME_EIGENVALUE, Tolerances
from parshift.errors import IndefinitePencil
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import MOST_SHIFTS_TRIED, UnusableShift, has_small_fronts
from parshift.problem.selection import Between, Indices, Nearest, Selection

PAIRS_PER_SLICE = 100
"""Larger slices need fewer factorisations, and more orthogonalisation and memory."""
_GOLDEN = (math.sqrt(5) - 1) / 2
_CLUSTER_CLEARANCE, _ROUNDING_CLEARANCE = 30, 8
"""A count keeps this many cluster widths, and rounding errors, from a given value. Less could
split a multiple eigenvalue, and so change the multiplicity that is reported."""
_NARROWEST_CLUSTERS = 1000
"""The search never splits a bracket of fewer cluster widths, or one within rounding. A step of this
width leaves an eigenvalue behind, and passes few others."""
LEAST_SPARE, _MOST_SPARE = 4, 16
"""Pairs beyond a selection that may be computed, to spare the factorisations of a closer search."""
AIM_SPREAD = 1 / 8
"""Of a mean gap or the bracket: how far from its aim a count may be taken."""
SHIFT_SPREAD = 1 / 50
"""The same for a shift at the centre of a slice or a window, as a share of its size."""
_WEYL_GUESSES = 2
"""Guesses by Weyl's law within a bracket, before bisection takes over."""


class DoubtfulCount(UnusableShift):
    """A provisional count was wrong, or could not be proven. Pivoted factors may do better."""


class InertiaPoint(NamedTuple):
    """A point of the real line, and the number of eigenvalues below it."""

    value: float
    below: int


class InertiaCounts:
    """Every count taken on one pencil, so that none is paid for twice. Collective.

    If the solver does not pivot, a count is provisional until it has passed `prove`.
    """

    def __init__(self, solver: Factor, tolerances: Tolerances) -> None:
        pencil = solver.pencil
        self.solver = solver
        self.tolerances = tolerances
        self.law = pencil.weyl_law
        self.bottom = InertiaPoint(pencil.lower_bound, 0)
        # The highest eigenvalue may equal its bound.
        top = pencil.upper_bound + self._narrowest(pencil.lower_bound, pencil.upper_bound)
        self.top = InertiaPoint(top, pencil.size)
        self._points = [self.bottom, self.top]
        self._draws = 0
        self.proven = dict(self._points if pencil.has_proven_bounds else [self.top])
        """The counts that are not provisional, by their values."""
        self._raise_bottom(pencil.likely_bottom)

    def _raise_bottom(self, guess: float) -> None:
        """Go down from a guess in growing steps, until no eigenvalue is left below."""
        step = self.law.value(1) - guess
        while guess > self.bottom.value:
            point = self.count_within(guess - step / 100, guess)
            if point.below == 0:
                self._points = [each for each in self._points if each >= point]
                self.bottom = point
            guess, step = guess - step, 4 * step

    def confirm_bottom(self) -> None:
        """Prove that no eigenvalue lies below `bottom`.

        One below the pencil's own lower bound raises IndefinitePencil. Finding every pair from the
        first on shows the same, and spares this factorisation.
        """
        pencil = self.solver.pencil
        if self.bottom.value > pencil.lower_bound:
            self.prove(self.bottom)
        elif self.bottom.value not in self.proven:
            count = partial(self.solver.proven_count, self.bottom.value)
            if spurious := count(upper_bound_suffices=True) and count():
                raise IndefinitePencil(f"the discretisation has {spurious} spurious eigenvalues")
            self.proven[self.bottom.value] = 0
            pencil.has_proven_bounds = True  # Later solves of this pencil need not repeat it.

    def prove(self, point: InertiaPoint, upper_bound_suffices: bool = False) -> None:
        """Raises DoubtfulCount if the proof fails. `upper_bound_suffices` is as for `Factor`."""
        if point.value == self.solver.pencil.lower_bound:
            self.confirm_bottom()
        elif point.value not in self.proven:
            try:
                below = self.solver.proven_count(point.value, upper_bound_suffices)
            except UnusableShift as error:
                raise DoubtfulCount(str(error)) from error
            if below != point.below:
                raise DoubtfulCount(f"the eigenvalue count at {point.value:.12g} was wrong")
            if not upper_bound_suffices:
                self.proven[point.value] = below

    def count_within(self, start: float, stop: float, for_solving: bool = False) -> InertiaPoint:
        """A count at an irrational share of the way from start to stop, so off the eigenvalues.

        With `for_solving`, the solver is left factored at that point.
        """
        if max(start, stop) <= self.bottom.value and not for_solving:
            return self.bottom
        if min(start, stop) >= self.top.value and not for_solving:
            return self.top
        attempts_left = MOST_SHIFTS_TRIED
        while True:
            self._draws += 1
            attempts_left -= 1
            value = start + (stop - start) * (self._draws * _GOLDEN % 1)
            try:
                if for_solving:
                    self.solver.set_shift(value)
                return self._count(value)
            except UnusableShift:
                if not attempts_left:
                    raise

    def factor_near(self, centre: float, size: float) -> InertiaPoint:
        """Leave the solver factored near the centre of an interval of this size."""
        spread = SHIFT_SPREAD * size
        point = self.count_within(centre - spread, centre + spread, for_solving=True)
        if self.solver.pivots or self.solver.solves_without_pivots():
            return point
        # The pivot that was too small is most likely harmless at another shift.
        return self.count_within(centre - spread, centre + spread, for_solving=True)

    def count_at(self, value: float, retries: int = MOST_SHIFTS_TRIED) -> InertiaPoint:
        """The count at a value, or just above it if no factorisation succeeds there."""
        known = next((point for point in self._points if point.value == value), None)
        if known is not None:
            return known
        if not self.bottom.value < value < self.top.value:
            return self.bottom if value < self.top.value else self.top
        try:
            return self._count(value)
        except UnusableShift:
            if not retries:
                raise
            return self.count_at(value + self._narrowest(value), retries - 1)

    def count_past(self, value: float, direction: int, room: float = 0.0) -> InertiaPoint:
        """A count above (direction 1) or below (−1) a value, and clear of an eigenvalue there.

        It may be taken up to `room` further on.
        """
        value = self._clipped(value)
        clear = self._resolution(_CLUSTER_CLEARANCE, _ROUNDING_CLEARANCE, value)
        start = value + direction * clear
        return self.count_within(start, value + direction * (clear + max(room, clear)))

    def is_isolated(self, low: InertiaPoint, high: InertiaPoint) -> bool:
        """Whether the counts show no eigenvalue within half the interval's width outside it."""
        room = (high.value - low.value) / 2
        under = min(point.value for point in self._points if point.below == low.below)
        over = max(point.value for point in self._points if point.below == high.below)
        return (low.below == 0 or under < low.value - room) and over > high.value + room

    def raised(self, low: InertiaPoint, high: InertiaPoint) -> InertiaPoint:
        """A higher point with the same count, where a thin domain's spectrum begins far above."""
        if low.below or not self.law.box:
            return low
        start = self.law.value(0)
        span = max(high.value - start, self.law.reach(start, high.below))
        while (guess := high.value - 1.1 * span) > (low.value + high.value) / 2:
            if not (point := self.count_within(guess - span / 10, guess)).below:
                return point
            span *= 3
        return low

    def count_round(self, selection: Indices, estimates: Floats) -> None:
        """Count just outside ascending estimates of the selected eigenvalues.

        If they are good, `bracket` needs no other count, and the solver is left factored at the
        upper end. Weyl's law stands in for those that are missing at that end.
        """
        count = selection.last - selection.first + 1
        lowest, highest = float(estimates[0]), float(estimates[:count][-1])
        if len(estimates) < count:
            highest += self.law.reach(self._clipped(highest), count - len(estimates) + 1)
        if selection.first > 1:
            self.count_past(lowest, -1, self._mean_gap(lowest) / 2)
        self.count_past(highest, 1, AIM_SPREAD * self._mean_gap(highest))

    def bracket(self, selection: Selection) -> tuple[InertiaPoint, InertiaPoint]:
        """Two points that enclose the selected eigenvalues and not many others."""
        if isinstance(selection, Between):
            ends = ((selection.low, -1), (selection.high, 1))
            low, high = (self.count_past(x, side, self._mean_gap(x) / 4) for x, side in ends)
            return low, high
        if isinstance(selection, Nearest):
            return self._bracket_by_distance(selection)
        first, last = selection.first, selection.last
        spare, pencil = _usual_spare(last - first), self.solver.pencil
        if pencil.dim == 3 and not has_small_fronts(pencil):
            spare = _MOST_SPARE  # Its factors are nearly dense.
        elif pencil.dim == 2 and not has_small_fronts(pencil):
            spare = max(spare, round(math.sqrt(last) / 2))  # That is about how Weyl's law errs.
        high = self.find_count(last, last + spare, upper=True)
        return self.find_count(first - 1 - spare, first - 1, upper=False), high

    def bracket_by_index(self, selection: Nearest) -> tuple[InertiaPoint, InertiaPoint]:
        """Points with `count` eigenvalues on each side of the shift, as far as there are any."""
        middle = self.count_past(selection.shift, 1).below
        first = max(1, middle - selection.count)
        return self.bracket(Indices(first, min(middle + selection.count, self.top.below)))

    def expected_below(self, selection: Nearest) -> int:
        """About how many eigenvalues lie below the selection, by regula falsi on its radius."""
        shift, count = self._clipped(selection.shift), selection.count
        radius = self.law.reach(shift, count / 2)
        inner, outer = (0.0, 0), None
        for _ in range(MOST_SHIFTS_TRIED):
            low, high = (
                self.count_past(shift + side * radius, side, radius / count).below
                for side in (-1, 1)
            )
            excess = high - low - count
            if abs(excess) <= LEAST_SPARE or (excess < 0 and (low == 0 or high == self.top.below)):
                break
            if excess > 0:
                outer = radius, high - low
            else:
                inner = radius, high - low
            if outer is None:
                radius *= min(count / max(high - low, 1), 4)
            else:
                share = (count - inner[1]) / (outer[1] - inner[1])
                radius = inner[0] + share * (outer[0] - inner[0])
        if high == self.top.below:
            return high - count
        return low + excess // 2 if low else 0

    def find_count(self, least: int, most: int, upper: bool) -> InertiaPoint:
        """A point with from `least` to `most` eigenvalues below it.

        If a cluster spans that whole range, the point is just above it (`upper`) or just below.
        """
        attempt = 0
        while True:
            under = max((p for p in self._points if p.below < least), default=self.bottom)
            over = min((p for p in self._points if p.below > most), default=self.top)
            if hits := [point for point in self._points if least <= point.below <= most]:
                return min(hits) if upper else max(hits)
            width = over.value - under.value
            # More pairs than a slice holds are split even if Weyl's law calls their bracket narrow.
            is_crowded = over.below - under.below > PAIRS_PER_SLICE
            is_narrow = width < self._mean_gap(under.value) / 2 and not is_crowded
            if is_narrow or width < self._narrowest(under.value, over.value):
                return over if upper else under
            guess = self._guess(under, over, (least + most) / 2, attempt)
            room = AIM_SPREAD * min(guess - under.value, over.value - guess, self._mean_gap(guess))
            self.count_within(guess - room, guess + room)
            attempt += 1

    def _count(self, value: float) -> InertiaPoint:
        known = self.proven.get(value)
        new = InertiaPoint(value, self.solver.count_below(value) if known is None else known)
        if any((old.value - new.value) * (old.below - new.below) < 0 for old in self._points):
            fault = UnusableShift if self.solver.pivots else DoubtfulCount
            raise fault(f"the eigenvalue count at {new.value:.12g} contradicts another")
        self._points.append(new)
        if self.solver.pivots:
            self.proven[value] = new.below
        return new

    def _guess(self, under: InertiaPoint, over: InertiaPoint, aim: float, attempt: int) -> float:
        """Where the count may be `aim`. With no count above it yet, the steps double."""
        law, width = self.law, over.value - under.value
        start = law.count(under.value)
        if over == self.top:
            guess = law.value(start + (aim - under.below) * 2 ** max(0, attempt - 1))
        else:
            share = (aim - under.below) / (over.below - under.below)
            guess = law.value(start + share * (law.count(over.value) - start))
        if not under.value < guess < over.value or (attempt >= _WEYL_GUESSES and over != self.top):
            return under.value + width / 2
        return guess

    def _bracket_by_distance(self, selection: Nearest) -> tuple[InertiaPoint, InertiaPoint]:
        shift, count = self._clipped(selection.shift), selection.count
        radius = self.law.reach(shift, (count + _usual_spare(count)) / 2)
        low = self.count_past(shift - radius, -1, radius / 1000)
        high = self.count_past(shift + radius, 1, radius / 1000)
        # One spare pair allows for the two points not being quite symmetric; the caller checks.
        if count + 1 <= high.below - low.below <= 2 * count + _MOST_SPARE:
            return low, high
        return self.bracket_by_index(selection)

    def _narrowest(self, *values: float) -> float:
        return self._resolution(_NARROWEST_CLUSTERS, ROUNDING_MARGIN, *values)

    def _resolution(self, clusters: float, roundings: float, *values: float) -> float:
        cluster = SAME_EIGENVALUE * self.tolerances.scale(*values)
        return clusters * cluster + roundings * self.tolerances.floor

    def _mean_gap(self, value: float) -> float:
        return self.law.reach(self._clipped(value), 1.0)

    def _clipped(self, value: float) -> float:
        return min(max(value, self.bottom.value), self.top.value)


def _usual_spare(count: int) -> int:
    """How far a count may pass a selection of this many pairs. Weyl's law errs more for more."""
    return min(LEAST_SPARE + count // 4, _MOST_SPARE)

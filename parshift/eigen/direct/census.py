"""Finding points of the real line with a known number of eigenvalues below them."""

import math
from typing import NamedTuple

from parshift.arrays import Floats
from parshift.discrete.resolution import weyl_law
from parshift.eigen.accuracy import SAME_EIGENVALUE, Accuracy
from parshift.selection import Between, Indices, Nearest, Selection
from parshift.shifted.direct import DirectSolver
from parshift.shifted.factorisation import UnusableShift

_GOLDEN = (math.sqrt(5) - 1) / 2


class Cut(NamedTuple):
    value: float
    below: int


class Census:
    """Every count taken on one operator, so that none is paid for twice. Collective."""

    def __init__(
        self, solver: DirectSolver, accuracy: Accuracy, guesses: Floats | None = None
    ) -> None:
        """`guesses` are approximate eigenvectors, for the iterations to start from."""
        op = solver.op
        self.guesses = guesses
        self.solver = solver
        self.accuracy = accuracy
        self.law = weyl_law(op)
        self.bottom = Cut(op.lower_bound, 0)
        self.top = Cut(op.upper_bound + 1e-3 * (op.upper_bound - op.lower_bound), op.size)
        self._cuts = [self.bottom, self.top]
        self._draws = 0

    def cut(self, start: float, stop: float, for_solving: bool = False) -> Cut:
        """A count at an irrational share of the way from start to stop, so off the eigenvalues."""
        if max(start, stop) <= self.bottom.value and not for_solving:
            return self.bottom
        if min(start, stop) >= self.top.value and not for_solving:
            return self.top
        attempts_left = 6
        while True:
            self._draws += 1
            attempts_left -= 1
            value = start + (stop - start) * (self._draws * _GOLDEN % 1)
            try:
                if for_solving:
                    self.solver.set_shift(value)
                return self._record(Cut(value, self.solver.count_below(value)))
            except UnusableShift:
                if not attempts_left:
                    raise

    def at(self, value: float, retries: int = 6) -> Cut:
        """The cut at a value, or just above it if no factorisation succeeds there."""
        known = next((cut for cut in self._cuts if cut.value == value), None)
        if known is not None or not self.bottom.value < value < self.top.value:
            return known or (self.bottom if value < self.top.value else self.top)
        try:
            return self._record(Cut(value, self.solver.count_below(value)))
        except UnusableShift:
            if not retries:
                raise
            return self.at(value + 1e-6 * self.accuracy.scale(value), retries - 1)

    def _record(self, new: Cut) -> Cut:
        if any((cut.value - new.value) * (cut.below - new.below) < 0 for cut in self._cuts):
            raise UnusableShift(f"the eigenvalue count at {new.value:.12g} contradicts another")
        self._cuts.append(new)
        return new

    def beyond(self, value: float, direction: int, room: float = 0.0) -> Cut:
        """A cut just past a value, clear of an eigenvalue there and of all its copies."""
        value = min(max(value, self.bottom.value), self.top.value)
        clear = 30 * SAME_EIGENVALUE * self.accuracy.scale(value) + 8 * self.accuracy.floor
        room = max(room, clear)
        return self.cut(value + direction * clear, value + direction * (clear + room))

    def is_isolated(self, low: Cut, high: Cut) -> bool:
        """Whether no eigenvalue is known to be within half the interval's width outside it."""
        room = (high.value - low.value) / 2
        under = min(cut.value for cut in self._cuts if cut.below == low.below)
        over = max(cut.value for cut in self._cuts if cut.below == high.below)
        return (low.below == 0 or under < low.value - room) and over > high.value + room

    def around(self, selection: Selection) -> tuple[Cut, Cut]:
        """Two cuts that enclose the selected eigenvalues and not many others."""
        if isinstance(selection, Between):
            ends = ((selection.low, -1), (selection.high, 1))
            low, high = (self.beyond(x, side, self._gap(x) / 4) for x, side in ends)
            return low, high
        if isinstance(selection, Nearest):
            return self._around_shift(selection)
        slack = 4 + min(12, (selection.last - selection.first) // 4)
        high = self.seek(selection.last, selection.last + slack, upper=True)
        return self.seek(selection.first - 1 - slack, selection.first - 1, upper=False), high

    def seek(self, least: int, most: int, upper: bool) -> Cut:
        """A cut with a count in this range; if a cluster spans it, the one above or below."""
        attempt = 0
        while True:
            under = max((cut for cut in self._cuts if cut.below < least), default=self.bottom)
            over = min((cut for cut in self._cuts if cut.below > most), default=self.top)
            if hits := [cut for cut in self._cuts if least <= cut.below <= most]:
                return min(hits) if upper else max(hits)
            width = over.value - under.value
            crowded = over.below - under.below > 100
            blur = 1e3 * SAME_EIGENVALUE * self.accuracy.scale(under.value, over.value)
            if width < blur + 16 * self.accuracy.floor or (
                width < self._gap(under.value) / 2 and not crowded
            ):
                return over if upper else under
            guess = self._guess(under, over, (least + most) / 2, attempt)
            room = min(guess - under.value, over.value - guess, self._gap(guess)) / 8
            self.cut(guess - room, guess + room)
            attempt += 1

    def _guess(self, under: Cut, over: Cut, aim: float, attempt: int) -> float:
        law, width = self.law, over.value - under.value
        start = law.count(under.value)
        if over == self.top:
            guess = law.value(start + (aim - under.below) * 2 ** max(0, attempt - 1))
        else:
            share = (aim - under.below) / (over.below - under.below)
            guess = law.value(start + share * (law.count(over.value) - start))
        if not under.value < guess < over.value or (attempt >= 2 and over != self.top):
            return under.value + width / 2
        return guess

    def _gap(self, value: float) -> float:
        return self.law.reach(min(max(value, self.bottom.value), self.top.value), 1.0)

    def _around_shift(self, selection: Nearest) -> tuple[Cut, Cut]:
        shift, count = min(max(selection.shift, self.bottom.value), self.top.value), selection.count
        radius = self.law.reach(shift, 0.55 * count + 2)
        low = self.beyond(shift - radius, -1, radius / 1e3)
        high = self.beyond(shift + radius, 1, radius / 1e3)
        # Spare pairs allow for the two cuts not being quite symmetric; the caller checks.
        if count + 1 <= high.below - low.below <= 2 * count + 12:
            return low, high
        return self.around_index_of(selection)

    def around_index_of(self, selection: Nearest) -> tuple[Cut, Cut]:
        """Cuts with `count` eigenvalues on each side of the shift, as far as there are any."""
        middle = self.beyond(selection.shift, 1).below
        first = max(1, middle - selection.count)
        return self.around(Indices(first, min(middle + selection.count, self.top.below)))

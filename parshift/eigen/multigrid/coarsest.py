"""Where the nested iteration starts: a wide window of the coarsest grid's spectrum."""

import math
from dataclasses import dataclass

import numpy as np

from parshift.discrete.operator import Operator
from parshift.discrete.resolution import wave_number
from parshift.eigen.accuracy import SAME_EIGENVALUE, Accuracy
from parshift.eigen.choice import deciding_interval
from parshift.eigen.direct.census import Census, Cut
from parshift.eigen.direct.slicing import widened, windows_between
from parshift.eigen.multigrid.carried import Fence
from parshift.eigen.multigrid.hierarchy import COARSEST_PHASE
from parshift.eigen.pairs import Window, join_windows
from parshift.errors import ConvergenceError
from parshift.parallel import largest, total
from parshift.selection import Between, Nearest, Selection


@dataclass
class Caution:
    """What one attempt has learnt, for the next."""

    krylov: bool = False
    least_drift: float = 0.0
    widening: float = 1.0

    def margin(self, drift: float) -> float:
        """How far from the wanted modes to carry guards, with this drift still to come."""
        return 2 * self.widening * drift


@dataclass(frozen=True)
class Target:
    """The selection, and the grid on which it is wanted."""

    fine: Operator
    selection: Selection
    accuracy: Accuracy

    def interval(self, window: Window) -> tuple[float, float] | None:
        """The deciding interval, with room for copies, less the part under the whole spectrum."""
        interval = deciding_interval(window, self.selection, self.accuracy)
        if interval is None:
            return None
        low, high = (max(end, self.fine.lower_bound) for end in interval)
        if window.below == 0 and len(window):
            low = min(max(low, float(window.values[0])), high)
        room = 3 * SAME_EIGENVALUE * self.accuracy.scale(low, high)
        return low - room, high + room


@dataclass(frozen=True)
class Start:
    window: Window
    fence: Fence
    drift: float
    """The most that the wanted modes should move on the way to the fine grid."""
    reach: float
    """How far the window extends on each side of the shift that is left factored."""


def coarsest_window(census: Census, target: Target, caution: Caution) -> Start:
    """Collective."""
    op, law = census.solver.op, census.law
    low, high = _first_cuts(census, target.selection, caution)
    window = join_windows(list(windows_between(census, low, high)))
    needed = target.interval(window)
    if needed is None:
        window, low, high = widened(census, window, low, high, *census.around(target.selection))
        needed = target.interval(window)
    phase = wave_number(target.fine, needed[1]) * min(op.spacing) if needed else math.inf
    if needed is None or phase > 1.2 * COARSEST_PHASE:
        raise ConvergenceError("the coarsest grid does not resolve the modes asked for")

    # A drift like the whole spectrum's height calls for a finer grid, not for more guards.
    height = max(needed[1], law.value(1)) - law.value(0) + law.reach(needed[1], 1)
    drift = max(_expected_drift(op, window, needed[1]), min(caution.least_drift, height / 4))
    centre, reach = _extent(census, needed, caution.margin(drift))
    lower = low if low.value < centre - 0.85 * reach else _cut(census, centre, -reach)
    upper = high if high.value > centre + 0.85 * reach else _cut(census, centre, reach)
    if upper.below - lower.below > op.size / 2:
        raise ConvergenceError("the coarsest grid leaves too many modes in doubt")
    if upper.below == lower.below:
        upper = census.seek(upper.below + 1, upper.below + 4, upper=True)
    window, low, high = widened(census, window, low, high, lower, upper)
    if not abs(census.solver.shift - centre) < reach / 20:
        census.cut(centre - reach / 50, centre + reach / 50, for_solving=True)
    return Start(window, Fence(low.value if low.below else -math.inf, high.value), drift, reach)


def _first_cuts(census: Census, selection: Selection, caution: Caution) -> tuple[Cut, Cut]:
    """Where the selection says where to look, aim at the whole window at once."""
    op = census.solver.op
    if isinstance(selection, Between):
        ends = selection.low, selection.high
    elif isinstance(selection, Nearest):
        radius = census.law.reach(selection.shift, 0.6 * selection.count)
        ends = selection.shift - radius, selection.shift + radius
    else:
        return census.around(selection)
    if ends[0] < census.law.value(1):
        return census.around(selection)
    # No mode is known yet, so this supposes one spread evenly over where it is allowed.
    allowed = (ends[1] * op.mass > op.potential)[:, None].astype(np.float64)
    spread = allowed / math.sqrt(max(float(op.gram(allowed, allowed)[0, 0]), 1e-300))
    drift = _expected_drift(op, Window(np.zeros(1), spread, 0), ends[1])
    centre, reach = _extent(census, ends, caution.margin(drift))
    return _cut(census, centre, -reach), _cut(census, centre, reach)


def _extent(census: Census, needed: tuple[float, float], margin: float) -> tuple[float, float]:
    """The window's centre and reach.

    The coarsest solve is factored at one shift, and is good for others only outside a window
    that is wide compared with their spread.
    """
    centre = (needed[0] + needed[1]) / 2
    return centre, max(1.25 * (needed[1] - needed[0]) + 1.5 * margin, census.law.reach(centre, 1))


def _cut(census: Census, centre: float, offset: float) -> Cut:
    return census.beyond(centre + offset, 1 if offset > 0 else -1, abs(offset) / 50)


def _expected_drift(op: Operator, window: Window, top: float) -> float:
    """A bound on the leading error of second differences: h^2 / 12 times the Laplacian squared."""
    kinetic = top * op.mass - op.potential
    # Inside a barrier the mode is too small to matter, however steeply it decays.
    kinetic = np.maximum(kinetic, -max(largest(op.comm, kinetic), 0.0))
    density = kinetic**2 / op.stencil.conductance.mean(axis=0) / 12
    if not len(window):
        return largest(op.comm, density / op.mass)
    nearby = window.vectors[:, : max(1, int(np.searchsorted(window.values, top)))]
    return float(total(op.comm, density @ nearby**2).max())

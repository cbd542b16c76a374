"""Where the nested iteration starts: a wide window of the coarsest grid's spectrum."""

import math
from dataclasses import dataclass

import numpy as np

from parshift.discretization.differences.stencil import StencilPencil
from parshift.eigen.nested.block import GapBounds
from parshift.eigen.nested.hierarchy import COARSEST_PHASE
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.selecting import deciding_interval
from parshift.eigen.slicing.inertia import InertiaCounts, InertiaPoint
from parshift.eigen.slicing.slices import Slicer
from parshift.eigen.tolerances import SAME_EIGENVALUE, Tolerances
from parshift.errors import ConvergenceError
from parshift.parallel import global_max, global_sum
from parshift.selection import Between, Nearest, Selection


@dataclass
class RetryPolicy:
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

    fine: StencilPencil
    selection: Selection
    tolerances: Tolerances

    def interval(self, window: SpectralWindow) -> tuple[float, float] | None:
        """The deciding interval, with room for copies, less the part under the whole spectrum."""
        interval = deciding_interval(window, self.selection, self.tolerances)
        if interval is None:
            return None
        low, high = (max(end, self.fine.lower_bound) for end in interval)
        if window.below == 0 and len(window):
            low = min(max(low, float(window.values[0])), high)
        room = 3 * SAME_EIGENVALUE * self.tolerances.scale(low, high)
        return low - room, high + room


@dataclass(frozen=True)
class Start:
    window: SpectralWindow
    fence: GapBounds
    drift: float
    """The most that the wanted modes should move on the way to the fine grid."""
    reach: float
    """How far the window extends on each side of the shift that is left factored."""


def coarsest_window(slicer: Slicer, target: Target, caution: RetryPolicy) -> Start:
    """Collective."""
    inertia = slicer.inertia
    pencil, law = inertia.solver.pencil, inertia.law
    assert isinstance(pencil, StencilPencil)
    low, high = _first_cuts(inertia, target.selection, caution)
    window = slicer.window(low, high)
    needed = target.interval(window)
    if needed is None:
        window, low, high = slicer.widened(window, low, high, *inertia.bracket(target.selection))
        needed = target.interval(window)
    phase = target.fine.wave_number(needed[1]) * min(pencil.spacing) if needed else math.inf
    if needed is None or phase > 1.2 * COARSEST_PHASE:
        raise ConvergenceError("the coarsest grid does not resolve the modes asked for")

    # A drift like the whole spectrum's height calls for a finer grid, not for more guards.
    height = max(needed[1], law.value(1)) - law.value(0) + law.reach(needed[1], 1)
    drift = max(_expected_drift(pencil, window, needed[1]), min(caution.least_drift, height / 4))
    centre, reach = _extent(inertia, needed, caution.margin(drift))
    lower = low if low.value < centre - 0.85 * reach else _cut(inertia, centre, -reach)
    upper = high if high.value > centre + 0.85 * reach else _cut(inertia, centre, reach)
    if upper.below - lower.below > pencil.size / 2:
        raise ConvergenceError("the coarsest grid leaves too many modes in doubt")
    if upper.below == lower.below:
        upper = inertia.find_count(upper.below + 1, upper.below + 4, upper=True)
    window, low, high = slicer.widened(window, low, high, lower, upper)
    if not abs(inertia.solver.shift - centre) < reach / 20:
        inertia.count_within(centre - reach / 50, centre + reach / 50, for_solving=True)
    return Start(window, GapBounds(low.value if low.below else -math.inf, high.value), drift, reach)


def _first_cuts(
    inertia: InertiaCounts, selection: Selection, caution: RetryPolicy
) -> tuple[InertiaPoint, InertiaPoint]:
    """Where the selection says where to look, aim at the whole window at once."""
    pencil = inertia.solver.pencil
    assert isinstance(pencil, StencilPencil)
    if isinstance(selection, Between):
        ends = selection.low, selection.high
    elif isinstance(selection, Nearest):
        radius = inertia.law.reach(selection.shift, 0.6 * selection.count)
        ends = selection.shift - radius, selection.shift + radius
    else:
        return inertia.bracket(selection)
    if ends[0] < inertia.law.value(1):
        return inertia.bracket(selection)
    # No mode is known yet, so this supposes one spread evenly over where it is allowed.
    allowed = (ends[1] * pencil.mass > pencil.potential)[:, None].astype(np.float64)
    spread = allowed / math.sqrt(max(float(pencil.gram(allowed, allowed)[0, 0]), 1e-300))
    drift = _expected_drift(pencil, SpectralWindow(np.zeros(1), spread, 0), ends[1])
    centre, reach = _extent(inertia, ends, caution.margin(drift))
    return _cut(inertia, centre, -reach), _cut(inertia, centre, reach)


def _extent(
    inertia: InertiaCounts, needed: tuple[float, float], margin: float
) -> tuple[float, float]:
    """The window's centre and reach.

    The coarsest solve is factored at one shift, and is good for others only outside a window
    that is wide compared with their spread.
    """
    centre = (needed[0] + needed[1]) / 2
    return centre, max(1.25 * (needed[1] - needed[0]) + 1.5 * margin, inertia.law.reach(centre, 1))


def _cut(inertia: InertiaCounts, centre: float, offset: float) -> InertiaPoint:
    return inertia.count_past(centre + offset, 1 if offset > 0 else -1, abs(offset) / 50)


def _expected_drift(pencil: StencilPencil, window: SpectralWindow, top: float) -> float:
    """A bound on the leading error of second differences: h^2 / 12 times the Laplacian squared."""
    kinetic = top * pencil.mass - pencil.potential
    # Inside a barrier the mode is too small to matter, however steeply it decays.
    kinetic = np.maximum(kinetic, -max(global_max(pencil.comm, kinetic), 0.0))
    density = kinetic**2 / pencil.stencil.conductance.mean(axis=0) / 12
    if not len(window):
        return global_max(pencil.comm, density / pencil.mass)
    nearby = window.vectors[:, : max(1, int(np.searchsorted(window.values, top)))]
    return float(global_sum(pencil.comm, density @ nearby**2).max())

"""The start of nested iteration: a window of the coarsest grid's spectrum, by spectrum slicing.

The window's size is a heuristic of ours. Second differences put an eigenvalue too low by at most
about h²/12 ∫ (Δu)², so that is the drift expected on the way to the fine grid. The window holds
the wanted modes and all within a few times that drift of them.

The constants were chosen, not derived. A window that is too narrow fails the later checks and
costs a retry; one that is too wide costs time on every grid.
"""

import math
from dataclasses import dataclass

import numpy as np

from parshift.eigen.nested.hierarchy import MOST_RADIANS_PER_CELL
from parshift.eigen.nested.target import GapBounds, Target
from parshift.eigen.pairs import SpectralWindow
from parshift.eigen.slicing.inertia import InertiaCounts, InertiaPoint
from parshift.eigen.slicing.slices import Slicer
from parshift.errors import ConvergenceError
from parshift.parallel import global_max, global_sum
from parshift.problem.selection import Between, Nearest, Selection
from parshift.stencil.pencil import StencilPencil

_RESOLUTION_SLACK = 1.2
"""On `MOST_RADIANS_PER_CELL`, as the grid was chosen from an estimate of the eigenvalues."""
_MOST_DRIFT_SHARE = 0.25
"""Of the wanted modes' height in the spectrum. More drift needs a finer grid, not more guards."""
_RADIUS_WIDTHS, _RADIUS_MARGINS = 1.25, 1.5
"""The window's radius, in widths of the wanted interval plus guard margins. The V-cycle factors one
shift and expands about it, which converges faster the further away the modes left out are."""
_ENOUGH_RADIUS = 0.85
"""An existing count this far out serves as an end of the window, which saves a factorisation."""
_COUNT_SPREAD, _SHIFT_OFFSET = 1 / 50, 1 / 20
"""In radii: how far from its aim a count may be, and from the centre a shift that is reused."""
_SHIFT_RADIUS_SHARE = 0.6
"""Of the pairs asked for, how many are first expected on each side of a user's shift."""
_SPARE_PAIRS = 3
"""An empty window is extended to one pair, and by up to this many more to shorten the search."""


@dataclass
class RetryPolicy:
    """How an attempt is made. Later ones are slower and more robust."""

    krylov: bool = False
    """Whether the V-cycles precondition FGMRES from the start."""
    slowest_rate: float = math.inf
    """If a V-cycle leaves more of a residual, another route would be the quicker."""
    least_drift: float = 0.0
    """Set from the drift that earlier attempts saw."""
    margin_in_drifts: float = 2.0
    """Guard vectors are the modes within this many expected drifts of the wanted interval."""


def coarsest_window(
    slicer: Slicer, target: Target, policy: RetryPolicy
) -> tuple[SpectralWindow, GapBounds, float, float]:
    """The window, its bounds, the drift to expect, and its radius. Collective.

    The slicer's solver is left factored near the window's centre.
    """
    inertia, selection = slicer.inertia, target.selection
    pencil, law = inertia.solver.pencil, inertia.law
    assert isinstance(pencil, StencilPencil)
    low, high = _first_bracket(pencil, inertia, selection, policy)
    window = slicer.window(low, high)
    wanted = target.interval(window)
    if wanted is None:
        window, low, high = slicer.widened(window, low, high, *inertia.bracket(selection))
        wanted = target.interval(window)
    radians = target.fine.wave_number(wanted[1]) * min(pencil.spacing) if wanted else math.inf
    if wanted is None or radians > _RESOLUTION_SLACK * MOST_RADIANS_PER_CELL:
        raise ConvergenceError("the coarsest grid does not resolve the modes asked for")

    height = max(wanted[1], law.value(1)) - law.value(0) + law.reach(wanted[1], 1)
    # Modes that a wall attracts lie below the potential, and vary as fast as they decay.
    depth = (law.value(0) - pencil.likely_bottom) * bool(law.attraction)
    height += depth
    least_drift = min(policy.least_drift, _MOST_DRIFT_SHARE * height)
    drift = max(_expected_drift(pencil, window, wanted[1]), least_drift)
    drift += depth * (law.attraction * min(pencil.spacing)) ** 2 / 12
    centre, radius = _centre_and_radius(inertia, wanted, policy.margin_in_drifts * drift)
    enough = _ENOUGH_RADIUS * radius
    lower = low if low.value < centre - enough else _count_beyond(inertia, centre, radius, -1)
    upper = high if high.value > centre + enough else _count_beyond(inertia, centre, radius, 1)
    if upper.below - lower.below > pencil.size / 2:
        raise ConvergenceError("the coarsest grid leaves too many modes in doubt")
    if upper.below == lower.below:
        upper = inertia.find_count(upper.below + 1, upper.below + 1 + _SPARE_PAIRS, upper=True)
    window, low, high = slicer.widened(window, low, high, lower, upper)
    if not abs(inertia.solver.shift - centre) < _SHIFT_OFFSET * radius:
        spread = _COUNT_SPREAD * radius
        inertia.count_within(centre - spread, centre + spread, for_solving=True)
    return window, GapBounds(low.value if low.below else -math.inf, high.value), drift, radius


def _first_bracket(
    pencil: StencilPencil, inertia: InertiaCounts, selection: Selection, policy: RetryPolicy
) -> tuple[InertiaPoint, InertiaPoint]:
    """A selection by value tells where the window will be, so one slice may cover all of it."""
    if isinstance(selection, Between):
        ends = selection.low, selection.high
    elif isinstance(selection, Nearest):
        distance = inertia.law.reach(selection.shift, _SHIFT_RADIUS_SHARE * selection.count)
        ends = selection.shift - distance, selection.shift + distance
    else:
        return inertia.bracket(selection)
    if ends[0] < inertia.law.value(1):
        return inertia.bracket(selection)
    # No mode is known yet, so suppose one that is constant where λρ > V, and zero elsewhere.
    mode = (ends[1] * pencil.mass > pencil.potential)[:, None].astype(np.float64)
    mode /= math.sqrt(max(float(pencil.gram(mode, mode)[0, 0]), 1e-300))
    drift = _expected_drift(pencil, SpectralWindow(np.zeros(1), mode, 0), ends[1])
    centre, radius = _centre_and_radius(inertia, ends, policy.margin_in_drifts * drift)
    return _count_beyond(inertia, centre, radius, -1), _count_beyond(inertia, centre, radius, 1)


def _centre_and_radius(
    inertia: InertiaCounts, wanted: tuple[float, float], margin: float
) -> tuple[float, float]:
    centre = (wanted[0] + wanted[1]) / 2
    radius = _RADIUS_WIDTHS * (wanted[1] - wanted[0]) + _RADIUS_MARGINS * margin
    return centre, max(radius, inertia.law.reach(centre, 1))


def _count_beyond(inertia: InertiaCounts, centre: float, radius: float, side: int) -> InertiaPoint:
    return inertia.count_past(centre + side * radius, side, _COUNT_SPREAD * radius)


def _expected_drift(pencil: StencilPencil, window: SpectralWindow, value: float) -> float:
    """The largest h²/12 ∫ (λρ − V)² u² / a over the window's modes u below λ = `value`."""
    kinetic = value * pencil.mass - pencil.potential
    # Inside a barrier the mode is too small to matter, however steeply it decays.
    kinetic = np.maximum(kinetic, -max(global_max(pencil.comm, kinetic), 0.0))
    weights = kinetic**2 / pencil.typical_conductance() / 12
    if not len(window):
        return global_max(pencil.comm, weights / pencil.mass)
    modes = window.vectors[:, : max(1, int(np.searchsorted(window.values, value)))]
    return float(global_sum(pencil.comm, weights @ modes**2).max())

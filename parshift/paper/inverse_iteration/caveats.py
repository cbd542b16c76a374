"""Warnings on a single-vector iteration whose figures may mislead.

The rules are heuristics of ours. Their constants decide whether a warning is given, and no number.
"""

import math

from parshift.arrays import Floats
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, SAME_EIGENVALUE
from parshift.paper.inverse_iteration.estimates import Estimator, Step
from parshift.paper.inverse_iteration.loop import MIDWAY_RATE, has_converged, midway_message
from parshift.paper.inverse_iteration.resolvent import Resolvent

_LEAST_SHARE = 1e-11
"""A mode with a smaller coefficient in the normalised start function is taken to be absent."""
_NODAL = 1e-6
"""The point is on the nodal set if the iterate there is below this share of its peak."""
_SMALL_SHARE = 0.1
"""An eigenvalue is known well enough once its error is below this share of |λ − σ|."""


def estimate_warnings(history: list[Step], iterate: Floats, estimator: Estimator) -> list[str]:
    """On the estimates of the last step. Collective."""
    last, tolerances, warnings = history[-1], estimator.tolerances, []
    if last.residual > DEFAULT_TOLERANCE:
        cause = "not converged"
        if has_converged(history):
            cause = "rounding allows no less on a grid this fine"
        warnings.append(f"the residual is {last.residual:.1e} at step {len(history)}: {cause}")
    if last.shift - last.rayleigh > SAME_EIGENVALUE * tolerances.scale(last.rayleigh):
        warnings.append(
            "the norm ratio is invalid: the shift is above the eigenvalue, so it tends to "
            "2 shift - eigenvalue"
        )
    if abs(estimator.at_point(iterate)) <= _NODAL * estimator.peak(iterate):
        warnings.append(
            "the pointwise estimate is unreliable: the point is on the nodal set, or where the "
            "eigenfunction all but vanishes"
        )
    return warnings


def midway_warnings(history: list[Step], resolvent: Resolvent | None) -> list[str]:
    """Whether the shift is about midway between two eigenvalues. Collective.

    With a resolvent, inertia counts also find a neighbour that is absent from the iterate.
    """
    last = history[-1]
    # Near convergence rounding hides the second Ritz value, so take the last step that has one.
    earlier = next((step for step in reversed(history) if step.ritz), last)
    same_mode = abs(earlier.rayleigh - last.rayleigh) <= _SMALL_SHARE * last.distance
    if same_mode and (message := midway_message(earlier)):
        return [message]
    shift, offset = last.shift, last.shift - last.rayleigh
    if resolvent is None or last.residual * abs(last.rayleigh) > _SMALL_SHARE * abs(offset):
        return []
    near, far = shift + offset * MIDWAY_RATE, shift + offset / MIDWAY_RATE
    if not resolvent.count_between(shift, far) or resolvent.count_between(shift, near) != 0:
        return []
    return [
        f"the shift {shift:.9g} is about midway between the eigenvalue {last.rayleigh:.6g} and "
        f"one near {shift + offset:.3g}, so the start function decides which is reached"
    ]


def rayleigh_shift_warnings(history: list[Step], resolvent: Resolvent) -> list[str]:
    """Rayleigh shifts can pass the eigenvalue nearest the first shift. Collective."""
    shift, last = history[0].shift, history[-1]
    error = (last.residual + DEFAULT_TOLERANCE) * resolvent.tolerances.scale(last.rayleigh)
    radius = abs(last.rayleigh - shift) - 2 * error
    if radius > 0 and (nearer := resolvent.count_between(shift - radius, shift + radius)):
        return [
            f"the Rayleigh shifts reached {last.rayleigh:.9g}, which is not the eigenvalue "
            f"nearest {shift:.9g}: the grid has {nearer} nearer"
        ]
    return []


def absent_mode_warnings(history: list[Step], overlap: float, estimator: Estimator) -> list[str]:
    """Whether a mode has grown from rounding errors, and not from the start function. Collective.

    `overlap` is the cosine between the start function and the last iterate.
    """
    last, pencil = history[-1], estimator.pencil
    value, share = last.rayleigh, _initial_share(history, last.rayleigh, last.distance)
    if (ritz := last.ritz) and (distance := abs(ritz.second - last.shift)) < last.distance:
        second_share = ritz.second_coefficient * _initial_share(history, ritz.second, distance)
        if second_share < share:
            value, share = ritz.second, second_share
    elif has_converged(history):
        share = min(share, abs(overlap))
    elif last.residual * abs(last.rayleigh) > last.distance:
        return []  # No single mode dominates yet.
    rounding = 2 * last.residual_floor * estimator.tolerances.scale(last.rayleigh)
    if share > max(_LEAST_SHARE, rounding / pencil.weyl_law.reach(value, 1.0)):
        return []
    return [
        f"rounding has seeded the mode at {value:.6g}, which is absent from the start function; "
        "--keep-symmetry shuts out modes that a symmetry excludes"
    ]


def _initial_share(history: list[Step], value: float, distance: float) -> float:
    """The share of the start function from which a mode would have grown to fill the iterate.

    A step multiplies it by ‖v‖ / (‖w‖ |value − σ|). `distance` is |value − σ| for the
    last shift, where a difference could have lost its digits.
    """
    shift = history[-1].shift
    growth = sum(
        math.log(step.distance)
        - math.log(distance if step.shift == shift else max(abs(value - step.shift), distance))
        for step in history
    )
    return math.exp(-max(growth, 0.0))

"""Why the figures of a single-vector iteration may not mean what they seem to."""

import math

from parshift.arrays import Floats
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, SAME_EIGENVALUE
from parshift.paper.inverse_iteration.estimates import Estimator, Step
from parshift.paper.inverse_iteration.resolvent import Resolvent
from parshift.paper.inverse_iteration.stopping import MIDWAY_RATE, has_converged, midway

_LEAST_SHARE = 1e-11
_NODAL = 1e-6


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
    """Inertia, where given and cheap, also finds a neighbour that the iterate lacks. Collective."""
    last = history[-1]
    # Near convergence the rival is lost in rounding, so an earlier step may have to name it.
    seen = next((step for step in reversed(history) if step.rival), last)
    same_mode = abs(seen.rayleigh - last.rayleigh) <= 0.1 * last.shrinkage
    if same_mode and (said := midway(seen)):
        return [said]
    shift, across = last.shift, last.shift - last.rayleigh
    if resolvent is None or last.residual * abs(last.rayleigh) > 0.1 * abs(across):
        return []
    near, far = shift + across * MIDWAY_RATE, shift + across / MIDWAY_RATE
    if not resolvent.count_between(shift, far) or resolvent.count_between(shift, near) != 0:
        return []
    return [
        f"the shift {shift:.9g} is about midway between the eigenvalue {last.rayleigh:.6g} and "
        f"one near {shift + across:.3g}, so the start function decides which is reached"
    ]


def straying_warnings(history: list[Step], resolvent: Resolvent) -> list[str]:
    """Rayleigh shifts can pass the eigenvalue nearest the first shift. Collective."""
    shift, last = history[0].shift, history[-1]
    doubt = (last.residual + DEFAULT_TOLERANCE) * resolvent.tolerances.scale(last.rayleigh)
    radius = abs(last.rayleigh - shift) - 2 * doubt
    if radius > 0 and (nearer := resolvent.count_between(shift - radius, shift + radius)):
        return [
            f"the Rayleigh shifts reached {last.rayleigh:.9g}, which is not the eigenvalue "
            f"nearest {shift:.9g}: the grid has {nearer} nearer"
        ]
    return []


def seeding_warnings(history: list[Step], overlap: float, estimator: Estimator) -> list[str]:
    """`overlap` is the cosine between the start function and the last iterate. Collective."""
    last, pencil = history[-1], estimator.pencil
    value, share = last.rayleigh, _traced_share(history, last.rayleigh, last.shrinkage)
    if last.rival and (distance := abs(last.rival.value - last.shift)) < last.shrinkage:
        rising = last.rival.weight * _traced_share(history, last.rival.value, distance)
        value, share = min((value, share), (last.rival.value, rising), key=lambda pair: pair[1])
    elif has_converged(history):
        share = min(share, abs(overlap))
    elif last.residual * abs(last.rayleigh) > last.shrinkage:
        return []  # No single mode leads yet.
    rounding = 2 * last.floor * estimator.tolerances.scale(last.rayleigh)
    if share > max(_LEAST_SHARE, rounding / pencil.weyl_law.reach(value, 1.0)):
        return []
    return [
        f"rounding has seeded the mode at {value:.6g}, which is absent from the start function; "
        "--keep-symmetry shuts out modes that a symmetry excludes"
    ]


def _traced_share(history: list[Step], value: float, distance: float) -> float:
    """The share of the start function from which a mode would have grown to fill the iterate.

    A step multiplies it by shrinkage / |value - shift|. `distance` is that denominator for the
    last shift, where a difference could have lost its digits.
    """
    shift = history[-1].shift
    growth = sum(
        math.log(step.shrinkage)
        - math.log(distance if step.shift == shift else max(abs(value - step.shift), distance))
        for step in history
    )
    return math.exp(-max(growth, 0.0))

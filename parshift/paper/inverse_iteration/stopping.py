"""When the single-vector iteration has converged, how fast it goes, and when it never will.

It stops at residual <= max(1e-9, rounding / |lambda|). A single vector can't see the gap to the
next eigenvalue, so only a residual this small promises the eigenvalue to 1e-9.
"""

from parshift.eigen.tolerances import DEFAULT_TOLERANCE, SAME_EIGENVALUE
from parshift.errors import ConvergenceError
from parshift.paper.inverse_iteration.estimates import Step

MIDWAY_RATE = 0.9
_MOST_STEPS = 2000
_MOST_SHIFTS = 100
_PATIENCE = 50
_ROUNDING_SLACK = 16
_WORST_RESIDUAL = 1e-3


def has_converged(history: list[Step]) -> bool:
    last = history[-1]
    stalled = len(history) > 1 and last.residual >= history[-2].residual
    limit = min(last.floor * (_ROUNDING_SLACK if stalled else 1), _WORST_RESIDUAL)
    return last.residual <= SAME_EIGENVALUE or (
        last.residual <= limit and (stalled or last.residual <= DEFAULT_TOLERANCE)
    )


def is_finished(history: list[Step]) -> bool:
    """Whether it has converged. Raises ConvergenceError once that is out of reach."""
    if has_converged(history):
        return True
    last, count = history[-1], len(history)
    left = _MOST_STEPS - count
    hopeless = left <= 0 or len({step.shift for step in history}) >= _MOST_SHIFTS
    if count >= _PATIENCE and last.rival:
        hopeless |= last.residual * contest_rate(last) ** left > max(DEFAULT_TOLERANCE, last.floor)
    if hopeless:
        raise ConvergenceError(
            f"no convergence in {count} steps (residual {last.residual:.1e}): {_cause(last)}"
        )
    return False


def contest_rate(step: Step) -> float:
    """|lambda - shift| / |lambda' - shift| for the two modes left in the iterate."""
    assert step.rival
    near, far = sorted(abs(value - step.shift) for value in (step.rival.leader, step.rival.value))
    return near / far


def midway(step: Step) -> str | None:
    """Says so if two modes on either side of the shift hold each other in check."""
    if not step.rival or contest_rate(step) < MIDWAY_RATE:
        return None
    low, high = sorted((step.rival.leader, step.rival.value))
    if not low < step.shift < high:
        return None
    return (
        f"the shift {step.shift:.9g} is about midway between eigenvalues near {low:.6g} and "
        f"{high:.6g}; move it towards the one you want"
    )


def _cause(step: Step) -> str:
    if said := midway(step):
        return said
    if step.residual <= _ROUNDING_SLACK * step.floor:
        return "rounding allows no less on a grid this fine"
    which = "several eigenvalues"
    if step.rival:
        which = f"eigenvalues near {step.rival.leader:.9g} and {step.rival.value:.9g}"
    return (
        f"{which} are almost equally far from the shift {step.shift:.9g}; move it nearer to the "
        "one you want, or use solve, which separates close eigenvalues"
    )


def observed_rate(history: list[Step]) -> float | None:
    """The last ratio of successive residuals that rounding did not blur, if there is one."""
    for before, after in zip(history[-2::-1], history[::-1], strict=False):
        if min(before.residual, after.residual) > max(_ROUNDING_SLACK * after.floor, 1e-11):
            return after.residual / before.residual
    return None

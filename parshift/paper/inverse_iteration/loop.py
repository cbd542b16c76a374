"""Inverse iteration with shift on one vector: solve (A − σM) w = M v, and set v = w / ‖w‖.

Algorithm 1 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput. 219 (2012) 360-375,
normalised at each step as in their Section 5. The error falls by |λ − σ| / |λ' − σ| per step, where
λ and λ' are the nearest and second nearest eigenvalues present in v. The stopping rules are ours.
"""

import logging
from collections.abc import Callable

from parshift.arrays import Floats
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, SAME_EIGENVALUE
from parshift.errors import ConvergenceError
from parshift.paper.inverse_iteration.estimates import Estimator, Step
from parshift.paper.inverse_iteration.resolvent import Resolvent

_log = logging.getLogger("parshift")

MIDWAY_RATE = 0.9
"""At a rate above this, a shift between two eigenvalues is called midway. For messages only."""
_MOST_STEPS, _MOST_SHIFTS = 2000, 100
"""The run fails after this many solves, or distinct shifts, each of which costs a factorisation."""
_STEPS_BEFORE_PREDICTING = 50
"""From then on, a run fails early if its predicted rate can't converge in the steps left."""
_ROUNDING_SLACK, _WORST_RESIDUAL = 16, 1e-3
"""A residual that has stopped falling is accepted within this factor of its rounding floor, but
never above the second number. Larger values accept less accurate answers; smaller fail more."""
_LEAST_RESIDUAL_FOR_RATE = 1e-11
"""Smaller residuals may be mostly rounding, and are left out of the reported rate."""


def inverse_iteration(
    start: Floats,
    shift: float,
    resolvent: Resolvent,
    estimator: Estimator,
    *,
    steps: int | None = None,
    rayleigh_shift: bool = False,
    symmetrise: Callable[[Floats], Floats] | None = None,
) -> tuple[Floats, list[Step]]:
    """The last iterate and each step's estimates. Collective.

    Without `steps` it runs to convergence, or raises ConvergenceError.
    """
    history: list[Step] = []
    v = start / estimator.norm(start)
    while True:
        w, shift = resolvent(v, shift)  # (A − σM) w = M v
        if symmetrise:
            w = symmetrise(w)
        step = estimator.step(v, w, shift)
        history.append(step)
        v = w / estimator.norm(w)
        _log.info("step %d: %.12g, residual %.1e", len(history), step.rayleigh, step.residual)
        if len(history) == steps or (not steps and _is_finished(history)):
            return v, history
        if rayleigh_shift:
            shift = step.rayleigh


def has_converged(history: list[Step]) -> bool:
    """Whether the residual is at most 1e-9, or as small as rounding allows.

    A single vector can't see the gap to the next eigenvalue, so only a residual this small
    promises the eigenvalue to 1e-9.
    """
    last = history[-1]
    stalled = len(history) > 1 and last.residual >= history[-2].residual
    limit = min(last.residual_floor * (_ROUNDING_SLACK if stalled else 1), _WORST_RESIDUAL)
    return last.residual <= SAME_EIGENVALUE or (
        last.residual <= limit and (stalled or last.residual <= DEFAULT_TOLERANCE)
    )


def _is_finished(history: list[Step]) -> bool:
    """Whether it has converged. Raises ConvergenceError once that is out of reach."""
    if has_converged(history):
        return True
    last, count = history[-1], len(history)
    left = _MOST_STEPS - count
    give_up = left <= 0 or len({step.shift for step in history}) >= _MOST_SHIFTS
    if count >= _STEPS_BEFORE_PREDICTING and last.ritz:
        predicted = last.residual * _predicted_rate(last) ** left
        give_up |= predicted > max(DEFAULT_TOLERANCE, last.residual_floor)
    if give_up:
        raise ConvergenceError(
            f"no convergence in {count} steps (residual {last.residual:.1e}): {_cause(last)}"
        )
    return False


def _predicted_rate(step: Step) -> float:
    """|λ − σ| / |λ' − σ| for the two Ritz values, the nearer one first."""
    assert step.ritz
    near, far = sorted(abs(value - step.shift) for value in (step.ritz.dominant, step.ritz.second))
    return near / far


def midway_message(step: Step) -> str | None:
    """A sentence, if the two Ritz values lie on either side of the shift and about equally far."""
    if not step.ritz or _predicted_rate(step) < MIDWAY_RATE:
        return None
    low, high = sorted((step.ritz.dominant, step.ritz.second))
    if not low < step.shift < high:
        return None
    return (
        f"the shift {step.shift:.9g} is about midway between eigenvalues near {low:.6g} and "
        f"{high:.6g}; move it towards the one you want"
    )


def _cause(step: Step) -> str:
    if message := midway_message(step):
        return message
    if step.residual <= _ROUNDING_SLACK * step.residual_floor:
        return "rounding allows no less on a grid this fine"
    which = "several eigenvalues"
    if step.ritz:
        which = f"eigenvalues near {step.ritz.dominant:.9g} and {step.ritz.second:.9g}"
    return (
        f"{which} are almost equally far from the shift {step.shift:.9g}; move it nearer to the "
        "one you want, or use solve, which separates close eigenvalues"
    )


def observed_rate(history: list[Step]) -> float | None:
    """The last ratio of successive residuals that rounding did not blur, if there is one."""
    for before, after in zip(history[-2::-1], history[::-1], strict=False):
        least = max(_ROUNDING_SLACK * after.residual_floor, _LEAST_RESIDUAL_FOR_RATE)
        if min(before.residual, after.residual) > least:
            return after.residual / before.residual
    return None

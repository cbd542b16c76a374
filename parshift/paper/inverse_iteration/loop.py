"""Inverse iteration with shift on one vector.

Algorithm 1 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput. 219 (2012) 360-375,
normalised at each step as in their Section 5.
"""

import logging
from collections.abc import Callable

from parshift.arrays import Floats
from parshift.paper.inverse_iteration.estimates import Estimator, Step
from parshift.paper.inverse_iteration.resolvent import Resolvent
from parshift.paper.inverse_iteration.stopping import is_finished

_log = logging.getLogger("parshift")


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
        w, shift = resolvent(v, shift)  # (A - shift M) w = M v
        if symmetrise:
            w = symmetrise(w)
        step = estimator.step(v, w, shift)
        history.append(step)
        v = w / estimator.norm(w)
        _log.info("step %d: %.12g, residual %.1e", len(history), step.rayleigh, step.residual)
        if len(history) == steps or (not steps and is_finished(history)):
            return v, history
        if rayleigh_shift:
            shift = step.rayleigh

"""Inverse iteration with shift on one vector: solve (A − σM) w = M v, and set v = w / ‖w‖.

Algorithm 1 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput. 219 (2012) 360-375,
normalised at each step as in their Section 5. The error falls by |λ − σ| / |λ' − σ| per step, where
λ and λ' are the nearest and second nearest eigenvalues present in v. Each solve gives the paper's
estimates of the eigenvalue, with ⟨x, y⟩ = xᵀ M y:

    pointwise      σ + v(x₀) / w(x₀)        weak_rayleigh  σ + ⟨w, v⟩ / ⟨w, w⟩
    norm_ratio     σ + ‖v‖ / ‖w‖            rayleigh       wᵀ A w / ⟨w, w⟩

The stopping rules are ours, and so is the Rayleigh-Ritz step on span(v, w), which estimates the
eigenvalue that slows the convergence.
"""

import logging
import math
from collections.abc import Callable, Sequence

import numpy as np

from parshift.arrays import Floats, symmetric_eigenpairs
from parshift.eigen.tolerances import (
    DEFAULT_TOLERANCE,
    ROUNDING_MARGIN,
    SAME_EIGENVALUE,
    Tolerances,
)
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.linalg.pencil import Pencil, noise
from parshift.paper.projection import MOSTLY_ROUNDING, inner, l2_norm
from parshift.paper.resolvent import Resolvent
from parshift.parallel import global_max, global_sum, on_root

_log = logging.getLogger("parshift")

_NEAR_NODAL = 0.25
"""The default x₀ moves to the peak when |w(x₀)| falls below this share of it. A lower share moves
it less often, and lets the pointwise estimate divide by smaller numbers."""
_TIE_BREAK = 1e-3
"""Relative noise on the peaks, so that any number of ranks picks the same of two mirror images."""
_LEAST_ANGLE = 1e-10
"""Iterates at a smaller angle differ by little but rounding, and give no second Ritz value."""
SMALL_SHARE = 0.1
"""An eigenvalue is known well enough for a warning, or for giving up, once its error is below this
share of its distances from σ and from the other eigenvalue. No estimate depends on it."""

MIDWAY_RATE = 0.9
"""At a rate above this, a shift between two eigenvalues is called midway. For messages only."""
_MOST_STEPS, _MOST_SHIFTS = 2000, 100
"""The run fails after this many solves, or distinct shifts, each of which costs a factorisation."""
_STEPS_BEFORE_PREDICTING = 50
"""From then on, a run fails early if its predicted rate can't converge in the steps left."""
_WORST_RESIDUAL = 1e-3
"""A residual that rounding keeps from falling is accepted, but never above this."""


@frozen
class RitzValues:
    """Of the span of two successive iterates."""

    dominant: float
    """The one whose vector makes up most of w."""
    second: float
    second_coefficient: float
    """The size of the second one's vector in w / ‖w‖."""


@frozen
class Step:
    shift: float
    pointwise: float | None
    """None where w vanishes at the point."""
    norm_ratio: float
    weak_rayleigh: float
    rayleigh: float
    residual: float
    residual_floor: float
    """The residual that rounding alone would leave."""
    distance: float
    """‖v‖ / ‖w‖ in L2, which tends to |λ − σ|."""
    ritz: RitzValues | None
    """None unless span(v, w) nearly holds a second eigenvector."""


class Estimator:
    """Collective. `node` holds the grid indices of the point x₀; None lets it be chosen."""

    def __init__(
        self, pencil: Pencil, tolerances: Tolerances, norm: str, node: Sequence[int] | None
    ) -> None:
        self.pencil = pencil
        self.tolerances = tolerances
        self._norm = norm
        self._movable = node is None
        self._place(node)

    def _place(self, node: Sequence[int] | None) -> None:
        self.node = node
        if node is not None:
            self._at_node = np.flatnonzero(np.equal(self.pencil.node_indices.T, node).all(axis=1))

    def _node_values(self, vector: Floats) -> Floats:
        return self.pencil.node_values(vector[:, None])[:, 0]

    def peak(self, vector: Floats) -> float:
        """The function's largest absolute value at the nodes."""
        return global_max(self.pencil.comm, np.abs(self._node_values(vector)))

    def norm(self, values: Floats) -> float:
        return self.peak(values) if self._norm == "max" else l2_norm(self.pencil, values)

    def at_point(self, vector: Floats) -> float:
        return float(global_sum(self.pencil.comm, self._node_values(vector)[self._at_node].sum()))

    def step(self, v: Floats, w: Floats, shift: float) -> Step:
        pencil = self.pencil
        v_norm, w_norm = l2_norm(pencil, v), l2_norm(pencil, w)
        old, new, distance = v / v_norm, w / w_norm, v_norm / w_norm
        if self._movable:
            self._keep_off_nodal_set(new)
        here = self.at_point(w)
        pointwise = shift + self.at_point(v) / here if here else math.inf
        cosine = inner(pencil, old, new)
        image = pencil.apply(new[:, None])[:, 0]
        rayleigh = float(global_sum(pencil.comm, [new @ image])[0])
        defect = image - rayleigh * pencil.apply_mass(new[:, None])[:, 0]
        residual, floor = (
            float(pencil.relative_norms(part, new[:, None])[0])
            / (self.tolerances.scale(rayleigh) or 1.0)
            for part in (defect[:, None], pencil.rounding_defect(new[:, None]))
        )
        return Step(
            shift=shift,
            pointwise=pointwise if math.isfinite(pointwise) else None,
            norm_ratio=shift + self.norm(v) / self.norm(w),
            weak_rayleigh=shift + cosine * distance,
            rayleigh=rayleigh,
            residual=residual,
            residual_floor=floor,
            distance=distance,
            ritz=self._ritz_values(new, old - cosine * new, rayleigh, shift),
        )

    def _keep_off_nodal_set(self, w: Floats) -> None:
        pencil = self.pencil
        if self.node is not None and abs(self.at_point(w)) >= _NEAR_NODAL * self.peak(w):
            return
        nodes = pencil.node_indices
        heights = np.abs(self._node_values(w)) * (1 + _TIE_BREAK * noise(nodes, range(1))[0])
        best = (heights.max(), nodes[:, heights.argmax()].tolist()) if len(heights) else (-1, [])
        self._place(max(pencil.comm.allgather(best))[1])

    def _ritz_values(
        self, new: Floats, normal: Floats, rayleigh: float, shift: float
    ) -> RitzValues | None:
        """`normal` is the part of the old iterate that is orthogonal to the new one."""
        pencil, angle = self.pencil, l2_norm(self.pencil, normal)
        if angle < _LEAST_ANGLE:
            return None
        normal = (normal - inner(pencil, normal, new) * new) / angle
        image = pencil.apply(normal[:, None])[:, 0]
        coupling, energy = global_sum(pencil.comm, [new @ image, normal @ image])
        projected = [[rayleigh, coupling], [coupling, energy]]
        values, rotation = on_root(pencil.comm, lambda: symmetric_eigenpairs(np.array(projected)))
        second = int(np.argmin(np.abs(rotation[0])))
        mode = rotation[0, second] * new + rotation[1, second] * normal
        error = pencil.residual_norms(mode[:, None], values[second : second + 1])[0]
        dominant, value = float(values[1 - second]), float(values[second])
        if not error < SMALL_SHARE * min(abs(value - shift), abs(value - dominant)):
            return None
        return RitzValues(dominant, value, abs(rotation[0, second]))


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
    limit = min(last.residual_floor * (ROUNDING_MARGIN if stalled else 1), _WORST_RESIDUAL)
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
    if step.residual <= ROUNDING_MARGIN * step.residual_floor:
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
        least = max(ROUNDING_MARGIN * after.residual_floor, MOSTLY_ROUNDING)
        if min(before.residual, after.residual) > least:
            return after.residual / before.residual
    return None

"""What one solve (A - shift M) w = M v says of the eigenvalue."""

import math
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.noise import noise
from parshift.discrete.operator import Operator
from parshift.discrete.rounding import rounding_defect
from parshift.eigen.accuracy import Accuracy
from parshift.parallel import largest, on_root, total

_NEAR_NODAL = 0.25
"""The default point moves when the iterate there falls below this share of its peak."""
_LEAST_TURN = 1e-10
"""Iterates at a smaller angle differ by little but rounding."""


@dataclass(frozen=True)
class Rival:
    """The second mode in the plane of two successive iterates, by Rayleigh-Ritz."""

    value: float
    leader: float
    """The eigenvalue of the first."""
    weight: float
    """Its coefficient in the normalised iterate."""


@dataclass(frozen=True)
class Step:
    shift: float
    pointwise: float | None
    """None where w vanishes at the point."""
    norm_ratio: float
    weak_rayleigh: float
    rayleigh: float
    residual: float
    floor: float
    """The residual that rounding alone would leave."""
    shrinkage: float
    """||v|| / ||w|| in L2, which tends to |lambda - shift|."""
    rival: Rival | None
    """None unless the plane holds two eigenvectors nearly enough."""


class Estimator:
    """Collective. `row` is the global number of the unknown at x0; None lets it be chosen."""

    def __init__(self, op: Operator, accuracy: Accuracy, norm: str, row: int | None) -> None:
        self.op = op
        self.accuracy = accuracy
        self.row = row or 0
        self._norm = norm
        self._movable, self._placed = row is None, row is not None

    def peak(self, values: Floats) -> float:
        return largest(self.op.comm, np.abs(values))

    def inner(self, left: Floats, right: Floats) -> float:
        return float(self.op.gram(left[:, None], right[:, None])[0, 0])

    def length(self, values: Floats) -> float:
        """The norm in M; scaled first, since squares may overflow or underflow."""
        peak = self.peak(values)
        return peak and peak * math.sqrt(self.inner(values / peak, values / peak))

    def norm(self, values: Floats) -> float:
        return self.peak(values) if self._norm == "max" else self.length(values)

    def at_point(self, values: Floats) -> float:
        local = self.row - self.op.first_row
        return float(total(self.op.comm, [values[local] if 0 <= local < len(values) else 0])[0])

    def step(self, v: Floats, w: Floats, shift: float) -> Step:
        op, v_length, w_length = self.op, self.length(v), self.length(w)
        old, new, shrinkage = v / v_length, w / w_length, v_length / w_length
        if self._movable:
            self._keep_off_nodal_set(new)
        here = self.at_point(w)
        pointwise = shift + self.at_point(v) / here if here else math.inf
        cosine = self.inner(old, new)
        image = op.apply(new[:, None])[:, 0]
        rayleigh = float(total(op.comm, [new @ image])[0])
        defect = image - rayleigh * op.mass * new
        residual, floor = (
            float(op.relative_norms(part, new[:, None])[0]) / (self.accuracy.scale(rayleigh) or 1.0)
            for part in (defect[:, None], rounding_defect(op, new[:, None]))
        )
        return Step(
            shift=shift,
            pointwise=pointwise if math.isfinite(pointwise) else None,
            norm_ratio=shift + self.norm(v) / self.norm(w),
            weak_rayleigh=shift + cosine * shrinkage,
            rayleigh=rayleigh,
            residual=residual,
            floor=floor,
            shrinkage=shrinkage,
            rival=self._rival(new, old - cosine * new, rayleigh, shift),
        )

    def _keep_off_nodal_set(self, w: Floats) -> None:
        op = self.op
        if self._placed and abs(self.at_point(w)) >= _NEAR_NODAL * self.peak(w):
            return
        # The noise breaks ties between mirror images alike on any number of ranks.
        heights = np.abs(w) * (1 + 1e-3 * noise(op.indices, range(1))[0])
        best = (float(heights.max()), op.first_row + int(heights.argmax())) if len(w) else (-1, 0)
        self.row, self._placed = max(op.comm.allgather(best))[1], True

    def _rival(self, new: Floats, turn: Floats, rayleigh: float, shift: float) -> Rival | None:
        op, angle = self.op, self.length(turn)
        if angle < _LEAST_TURN:
            return None
        turn = (turn - self.inner(turn, new) * new) / angle
        image = op.apply(turn[:, None])[:, 0]
        coupling, energy = total(op.comm, [new @ image, turn @ image])
        pencil = [[rayleigh, coupling], [coupling, energy]]
        values, rotation = on_root(op.comm, lambda: np.linalg.eigh(pencil))
        second = int(np.argmin(np.abs(rotation[0])))
        mode = rotation[0, second] * new + rotation[1, second] * turn
        error = op.residual_norms(mode[:, None], values[second : second + 1])[0]
        if not error < 0.1 * min(abs(values[second] - shift), values[1] - values[0]):
            return None
        return Rival(float(values[second]), float(values[1 - second]), abs(rotation[0, second]))

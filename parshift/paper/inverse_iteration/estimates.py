"""Estimates of the eigenvalue from one solve (A − σM) w = M v.

    pointwise      σ + v(x₀) / w(x₀)        weak_rayleigh  σ + ⟨w, v⟩ / ⟨w, w⟩
    norm_ratio     σ + ‖v‖ / ‖w‖            rayleigh       wᵀ A w / ⟨w, w⟩

with ⟨x, y⟩ = xᵀ M y (Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput. 219 (2012)
360-375). Rayleigh-Ritz on span(v, w) also estimates the eigenvalue that slows the convergence.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.tolerances import Tolerances
from parshift.linalg.pencil import Pencil, noise
from parshift.parallel import global_max, global_sum, on_root

_NEAR_NODAL = 0.25
"""The default x₀ moves to the peak when |w(x₀)| falls below this share of it. A lower share moves
it less often, and lets the pointwise estimate divide by smaller numbers."""
_TIE_BREAK = 1e-3
"""Relative noise on the peaks, so that any number of ranks picks the same of two mirror images."""
_LEAST_ANGLE = 1e-10
"""Iterates at a smaller angle differ by little but rounding, and give no second Ritz value."""
_RITZ_RESIDUAL_SHARE = 0.1
"""The second Ritz value counts if its residual is below this share of its distance from σ and from
the first. Ritz values go into warnings and into the decision to give up, never into an estimate."""


@dataclass(frozen=True)
class RitzValues:
    """Of the span of two successive iterates."""

    dominant: float
    """The one whose vector makes up most of w."""
    second: float
    second_coefficient: float
    """The size of the second one's vector in w / ‖w‖."""


@dataclass(frozen=True)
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

    def inner(self, left: Floats, right: Floats) -> float:
        return float(self.pencil.gram(left[:, None], right[:, None])[0, 0])

    def l2_norm(self, values: Floats) -> float:
        """The norm in M; scaled first, since squares may overflow or underflow."""
        peak = global_max(self.pencil.comm, np.abs(values))
        return peak and peak * math.sqrt(self.inner(values / peak, values / peak))

    def norm(self, values: Floats) -> float:
        return self.peak(values) if self._norm == "max" else self.l2_norm(values)

    def at_point(self, vector: Floats) -> float:
        return float(global_sum(self.pencil.comm, self._node_values(vector)[self._at_node].sum()))

    def step(self, v: Floats, w: Floats, shift: float) -> Step:
        pencil, v_norm, w_norm = self.pencil, self.l2_norm(v), self.l2_norm(w)
        old, new, distance = v / v_norm, w / w_norm, v_norm / w_norm
        if self._movable:
            self._keep_off_nodal_set(new)
        here = self.at_point(w)
        pointwise = shift + self.at_point(v) / here if here else math.inf
        cosine = self.inner(old, new)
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
        pencil, angle = self.pencil, self.l2_norm(normal)
        if angle < _LEAST_ANGLE:
            return None
        normal = (normal - self.inner(normal, new) * new) / angle
        image = pencil.apply(normal[:, None])[:, 0]
        coupling, energy = global_sum(pencil.comm, [new @ image, normal @ image])
        projected = [[rayleigh, coupling], [coupling, energy]]
        values, rotation = on_root(pencil.comm, lambda: np.linalg.eigh(projected))
        second = int(np.argmin(np.abs(rotation[0])))
        mode = rotation[0, second] * new + rotation[1, second] * normal
        error = pencil.residual_norms(mode[:, None], values[second : second + 1])[0]
        dominant, value = float(values[1 - second]), float(values[second])
        if not error < _RITZ_RESIDUAL_SHARE * min(abs(value - shift), abs(value - dominant)):
            return None
        return RitzValues(dominant, value, abs(rotation[0, second]))

"""What one solve (A - shift M) w = M v says of the eigenvalue."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.pencil import Pencil, noise
from parshift.eigen.tolerances import Tolerances
from parshift.parallel import global_max, global_sum, on_root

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
    """Collective. `node` holds the grid indices of the point x0; None lets it be chosen."""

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

    def length(self, values: Floats) -> float:
        """The norm in M; scaled first, since squares may overflow or underflow."""
        peak = global_max(self.pencil.comm, np.abs(values))
        return peak and peak * math.sqrt(self.inner(values / peak, values / peak))

    def norm(self, values: Floats) -> float:
        return self.peak(values) if self._norm == "max" else self.length(values)

    def at_point(self, vector: Floats) -> float:
        return float(global_sum(self.pencil.comm, self._node_values(vector)[self._at_node].sum()))

    def step(self, v: Floats, w: Floats, shift: float) -> Step:
        pencil, v_length, w_length = self.pencil, self.length(v), self.length(w)
        old, new, shrinkage = v / v_length, w / w_length, v_length / w_length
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
            weak_rayleigh=shift + cosine * shrinkage,
            rayleigh=rayleigh,
            residual=residual,
            floor=floor,
            shrinkage=shrinkage,
            rival=self._rival(new, old - cosine * new, rayleigh, shift),
        )

    def _keep_off_nodal_set(self, w: Floats) -> None:
        pencil = self.pencil
        if self.node is not None and abs(self.at_point(w)) >= _NEAR_NODAL * self.peak(w):
            return
        # The noise breaks ties between mirror images alike on any number of ranks.
        nodes = pencil.node_indices
        heights = np.abs(self._node_values(w)) * (1 + 1e-3 * noise(nodes, range(1))[0])
        best = (
            (float(heights.max()), nodes[:, heights.argmax()].tolist())
            if len(heights)
            else (-1, [])
        )
        self._place(max(pencil.comm.allgather(best))[1])

    def _rival(self, new: Floats, turn: Floats, rayleigh: float, shift: float) -> Rival | None:
        pencil, angle = self.pencil, self.length(turn)
        if angle < _LEAST_TURN:
            return None
        turn = (turn - self.inner(turn, new) * new) / angle
        image = pencil.apply(turn[:, None])[:, 0]
        coupling, energy = global_sum(pencil.comm, [new @ image, turn @ image])
        projected = [[rayleigh, coupling], [coupling, energy]]
        values, rotation = on_root(pencil.comm, lambda: np.linalg.eigh(projected))
        second = int(np.argmin(np.abs(rotation[0])))
        mode = rotation[0, second] * new + rotation[1, second] * turn
        error = pencil.residual_norms(mode[:, None], values[second : second + 1])[0]
        if not error < 0.1 * min(abs(values[second] - shift), values[1] - values[0]):
            return None
        return Rival(float(values[second]), float(values[1 - second]), abs(rotation[0, second]))

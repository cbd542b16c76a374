"""How smooth a coefficient is, from its values on a lattice, which are NaN outside the domain.

If f has s derivatives, its largest difference of an order above s scales like (step)^s: this is its
modulus of smoothness (DeVore and Lorentz, Constructive Approximation, 1993). Two steps give s. The
thresholds are heuristics of ours. They choose the error model and the grids of an extrapolation,
and so its bars too.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.problem.samples import NARROW

_ORDER, _STRIDE = 6, 3
"""Differences of this order are taken over one node, and over this many."""
_SMOOTH = 4.0
"""From this s on, a coefficient counts as smooth. Rough ones get wider bars and cost more."""
_JUMP, _DIFFUSION_JUMP = 0.6, 0.8
"""Below this s it has a jump (s = 0), and otherwise a kink (s = 1)."""
_ROUNDING = 1e-11
"""Differences below this share of the largest value count as zero."""
_VANISHING_RATIOS = (0.8, 0.9)
"""Successive values fall by more than this towards a zero. Higher ratios flag more diffusions."""
_CHESSBOARD_CONTRAST = 5.0
"""Where diffusions alternate round a point by more than 5.8, grids converge more slowly than h."""


class Smoothness(NamedTuple):
    power: float = math.inf
    """Of h, in the error from sampling them: 1 at a jump, 2 at a kink, infinite if smooth."""
    spacing: float = math.inf
    """Coarser grids don't resolve them."""
    obstacle: str = ""
    """Why no grid's values allow an error bar, if that is so."""

    def joined(self, other: "Smoothness") -> "Smoothness":
        power, spacing = min(self.power, other.power), min(self.spacing, other.spacing)
        return Smoothness(power, spacing, self.obstacle or other.obstacle)


def smoothness_of(values: Floats, step: float, is_diffusion: bool) -> Smoothness:
    known = values[np.isfinite(values)]
    fine = _largest_difference(values, 1)
    if fine > _ROUNDING * np.abs(known).max(initial=0.0):
        coarse = max(_largest_difference(values, _STRIDE), fine / _STRIDE)
        derivatives = math.log(coarse / fine, _STRIDE)
        if derivatives < _SMOOTH:
            jumps = derivatives < (_DIFFUSION_JUMP if is_diffusion else _JUMP)
            # The side of a cube as large as the well or barrier. A singularity has no width, and
            # affects every grid.
            is_high = known > (known.min() + known.max()) / 2
            nodes = min(is_high.sum(), (~is_high).sum()) ** (1 / values.ndim)
            return Smoothness(1.0 if jumps else 2.0, float(max(nodes, NARROW - 1) * step))
    # A step resolves a smooth coefficient while its differences are below half of its range.
    stride, spread = 1, np.ptp(known) if len(known) else 0.0
    while _ORDER * stride < len(values):
        if _largest_difference(values, 2 * stride) > spread / 2:
            return Smoothness(spacing=2 * stride * step)
        stride *= 2
    return Smoothness()


def vanishes(values: Floats) -> bool:
    """Whether they fall to their minimum as steeply as a power of the distance does."""
    lines = (np.moveaxis(values, axis, 0)[::way] for axis in range(values.ndim) for way in (1, -1))
    least = np.fmin.reduce(values, axis=None)
    last, before = _VANISHING_RATIOS
    return any(
        ((v[:-2] <= least) & (v[:-2] < last * v[1:-1]) & (v[1:-1] < before * v[2:])).any()
        for v in lines
    )


def has_chessboard(values: Floats) -> bool:
    """Whether high and low values alternate round some point, in a plane of two axes."""
    for axes in itertools.combinations(range(values.ndim), 2):
        plane = np.moveaxis(values, axes, (0, 1))
        square = plane[:-1, :-1], plane[1:, 1:], plane[1:, :-1], plane[:-1, 1:]
        diamond = plane[:-2, 1:-1], plane[2:, 1:-1], plane[1:-1, :-2], plane[1:-1, 2:]
        for a, b, c, d in (square, diamond):
            for one, other in (((a, b), (c, d)), ((c, d), (a, b))):
                if (np.minimum(*one) > _CHESSBOARD_CONTRAST * np.maximum(*other)).any():
                    return True
    return False


def _largest_difference(values: Floats, stride: int) -> float:
    largest = 0.0
    for axis in range(values.ndim):
        line = np.moveaxis(values, axis, 0)
        for _ in range(_ORDER):
            line = line[stride:] - line[:-stride]
        largest = max(largest, float(np.fmax.reduce(np.abs(line), axis=None, initial=0.0)))
    return largest

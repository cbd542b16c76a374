"""How smooth a problem's coefficients are, from their finite differences on one fine sample.

If f has s derivatives, its largest difference of an order above s scales like (step)^s: this is its
modulus of smoothness (DeVore and Lorentz, Constructive Approximation, 1993). Two steps give s. The
thresholds are heuristics of ours. They choose the error model and the grids, and so the bars too.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.errors import ConvergenceError, InputError
from parshift.expressions import Expression
from parshift.problem.features import CHESSBOARD, Feature
from parshift.problem.poles import interface_levels
from parshift.problem.problem import Problem
from parshift.problem.walls.interfaces import with_interfaces
from parshift.problem.walls.shape import TypedBoundary, solved_shape
from parshift.splines.wedges import corners_of

_LEAST_EXPONENT = 0.49
"""Below 1/2, differences converge more slowly than h, and may seem to tend to another limit."""
_ORDER, _STRIDE = 6, 3
"""Differences of this order are taken over one node, and over this many."""
_SMOOTH = 4.0
"""From this s on, a coefficient counts as smooth. Rough ones get wider bars and cost more."""
_JUMP, _DIFFUSION_JUMP = 0.6, 0.8
"""Below this s it has a jump (s = 0), and otherwise a kink (s = 1)."""
_ROUNDING = 1e-11
"""Differences below this share of the largest value count as zero."""
_RESOLVED = 0.5
"""A step resolves a smooth coefficient while its differences are below this share of its range."""
_NARROWEST = 3
"""The least width of a feature, in nodes. A singularity has no width, and affects every grid."""
_VANISHING_RATIOS = (0.8, 0.9)
"""Successive values fall by more than this towards a zero. Higher ratios flag more diffusions."""


class Smoothness(NamedTuple):
    power: float = math.inf
    """Of h, in the error from sampling them: 1 at a jump, 2 at a kink, infinite if smooth."""
    spacing: float = math.inf
    """Coarser grids don't resolve them."""
    obstacle: str = ""
    """Why no grid's values allow an error bar, if that is so."""

    def with_features(self, problem: Problem, features: Iterable[Feature]) -> "Smoothness":
        """A feature that the sample is too coarse to classify is taken to have jumps."""
        width = min((float(each.widths.min()) for each in features), default=math.inf)
        if width > _NARROWEST * max(problem.sample.lattice.spacing):
            return self
        return self._replace(power=1.0, spacing=min(self.spacing, width / 2))


def smoothness(problem: Problem) -> Smoothness:
    if not problem.has_coefficients:
        return Smoothness()
    found, obstacle = [], ""
    for name, coefficient in problem.named_coefficients.items():
        values = problem.sample.values(coefficient)
        found.append(_classify(values, max(problem.sample.lattice.spacing), name == "diffusion"))
        if name == "diffusion" and _vanishes(values):
            obstacle = "the diffusion vanishes somewhere, so grids may converge arbitrarily slowly"
        elif name == "diffusion" and (problem.has_chessboard or _has_sharp_junction(problem)):
            obstacle = CHESSBOARD
    power, spacing = min(each.power for each in found), min(each.spacing for each in found)
    features = (feature for _, feature in problem.narrow_features)
    return Smoothness(power, spacing, obstacle).with_features(problem, features)


def _has_sharp_junction(problem: Problem) -> bool:
    """Whether a mode behaves like a power of r below 1/2 where materials meet, at any angles."""
    if problem.domain.dim != 2 or not isinstance(problem.diffusion, Expression):
        return False
    if not interface_levels(problem.diffusion.tree, problem.domain.bounds):
        return False
    try:
        shape = solved_shape(problem.domain, problem.walls)
    except (ConvergenceError, InputError):
        return False
    shape = with_interfaces(shape, problem.domain, [problem.diffusion])
    assert isinstance(shape, TypedBoundary)
    corners = corners_of(shape, problem)
    return bool((corners.exponents[corners.is_material] < _LEAST_EXPONENT).any())


def _vanishes(values: Floats) -> bool:
    """Whether they fall to their minimum as steeply as a power of the distance does."""
    lines = (np.moveaxis(values, axis, 0)[::way] for axis in range(values.ndim) for way in (1, -1))
    least = np.fmin.reduce(values, axis=None)
    last, before = _VANISHING_RATIOS
    return any(
        ((v[:-2] <= least) & (v[:-2] < last * v[1:-1]) & (v[1:-1] < before * v[2:])).any()
        for v in lines
    )


def _classify(values: Floats, step: float, is_diffusion: bool) -> Smoothness:
    known = values[np.isfinite(values)]
    fine = _largest_difference(values, 1)
    if fine > _ROUNDING * np.abs(known).max(initial=0.0):
        coarse = max(_largest_difference(values, _STRIDE), fine / _STRIDE)
        derivatives = math.log(coarse / fine, _STRIDE)
        if derivatives < _SMOOTH:
            jumps = derivatives < (_DIFFUSION_JUMP if is_diffusion else _JUMP)
            return Smoothness(1.0 if jumps else 2.0, _width(values, step))
    stride, spread = 1, np.ptp(known) if len(known) else 0.0
    while _ORDER * stride < len(values):
        if _largest_difference(values, 2 * stride) > _RESOLVED * spread:
            return Smoothness(spacing=2 * stride * step)
        stride *= 2
    return Smoothness()


def _width(values: Floats, step: float) -> float:
    """The side of a cube as large as the well or barrier in a rough coefficient."""
    known = values[np.isfinite(values)]
    low, high = known.min(), known.max()
    share = min(np.count_nonzero(known > (low + high) / 2), np.sum(known <= (low + high) / 2))
    return float(max(share ** (1 / values.ndim), _NARROWEST) * step)


def _largest_difference(values: Floats, stride: int) -> float:
    largest = 0.0
    for axis in range(values.ndim):
        line = np.moveaxis(values, axis, 0)
        for _ in range(_ORDER):
            line = line[stride:] - line[:-stride]
        largest = max(largest, float(np.fmax.reduce(np.abs(line), axis=None, initial=0.0)))
    return largest

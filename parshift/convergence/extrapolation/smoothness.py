"""How smooth a problem's coefficients are, from their finite differences on one fine sample.

If f has s derivatives, its largest difference of an order above s scales like (step)^s: this is its
modulus of smoothness (DeVore and Lorentz, Constructive Approximation, 1993). Two steps give s. The
thresholds are heuristics of ours. They choose the error model and the grids, and so the bars too.
"""

import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.problem import Coefficient, Problem

_NODES = {1: 4096, 2: 320, 3: 56}
"""Per axis, by dimension. More see narrower features, and cost time."""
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
    diffusion_vanishes: bool = False


def smoothness(problem: Problem) -> Smoothness:
    given = [c for c in (problem.potential, problem.density, problem.diffusion) if c is not None]
    if not given:
        return Smoothness()
    domain, count = problem.domain, _NODES[problem.domain.dim]
    spacing = tuple((high - low) / count for low, high in domain.bounds)
    # Off the round coordinates, where singular points tend to be.
    origin = tuple(low + 0.382 * h for (low, _), h in zip(domain.bounds, spacing, strict=True))
    lattice = Lattice((count,) * domain.dim, origin, spacing)
    radial = isinstance(domain, Radial)
    inside = np.ones(count, bool) if radial else domain.sample(lattice, lattice.whole).inside
    indices = np.nonzero(inside)[::-1]
    points = [lattice.coordinates(axis)[index] for axis, index in enumerate(indices)]
    found, diffusion_vanishes = [], False
    for coefficient in given:
        values = np.full(inside.shape, np.nan)
        values[inside] = _sampled(coefficient, points)
        is_diffusion = coefficient is problem.diffusion
        found.append(_classify(values, max(spacing), is_diffusion))
        diffusion_vanishes |= is_diffusion and _vanishes(values)
    power = min(each.power for each in found)
    return Smoothness(power, min(each.spacing for each in found), diffusion_vanishes)


def _vanishes(values: Floats) -> bool:
    """Whether they fall to their minimum as steeply as a power of the distance does."""
    lines = (np.moveaxis(values, axis, 0)[::way] for axis in range(values.ndim) for way in (1, -1))
    least = np.fmin.reduce(values, axis=None)
    last, before = _VANISHING_RATIOS
    return any(
        ((v[:-2] <= least) & (v[:-2] < last * v[1:-1]) & (v[1:-1] < before * v[2:])).any()
        for v in lines
    )


def _sampled(coefficient: Coefficient, points: list[Floats]) -> Floats:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(coefficient(*(axis.copy() for axis in points))).real.astype(float)
        return np.where(np.isfinite(values), values, np.nan) * np.ones(len(points[0]))
    except Exception:  # The first solve reports what is wrong with a user's function.
        return np.full(len(points[0]), np.nan)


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

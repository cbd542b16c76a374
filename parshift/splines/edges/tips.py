"""The tips of cones on a solid's walls, and the power r^ν with which a mode behaves there.

Where edges meet, the cells that are graded towards them serve the vertex too. A tip has no such
edges. It is a point about which a level stays far from linear in ever smaller cells, or a vertex of
a surface with a large angle defect.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.boundary import bisect
from parshift.geometry.surface import Surface
from parshift.problem.problem import Problem
from parshift.splines.edges.levels import CELLS, Levels

_HALVINGS = 14
_MOST_CELLS = 400
"""If more cells of one size are bent, they lie along a kink and not at tips."""
_BENT = 0.1
"""A cell is bent if a level differs from its best linear fit by this share of its range there."""
_SAMPLES = np.indices((3,) * 3).reshape(3, -1) - 1
_REACH = 0.75
"""Of the samples from a cell's centre, so that a tip in a face of a cell shows too."""
_CHILDREN = np.indices((2,) * 3).reshape(3, -1)
_LEAST_DEFECT = 0.5
"""2π less the sum of the angles about a vertex."""
_LEAST_TRIANGLES = 8
"""About a tip. Fewer triangles meet in sharp edges, whose grading serves the vertex."""
_MOST_TIPS, _DIRECTIONS = 64, 400
MOST_EXPONENT = 3.0
"""A tip or an edge with a larger one is treated as smooth."""


class Tips(NamedTuple):
    points: Floats
    """(3, n)."""
    exponents: Floats


def find_tips(levels: Levels, problem: Problem) -> Tips:
    found = [_of_function(levels, level) for level in range(len(levels.functions))]
    if isinstance(problem.domain, Surface):
        found.append(_of_surface(problem.domain))
    points = np.hstack([np.empty((3, 0)), *found])[:, :_MOST_TIPS]
    if not points.size:
        return Tips(points, np.empty(0))
    # Fibonacci's points on a sphere.
    heights = (2 * np.arange(_DIRECTIONS) + 1) / _DIRECTIONS - 1
    around = np.sqrt(1 - heights**2) * np.exp(1j * np.pi * (3 - 5**0.5) * np.arange(_DIRECTIONS))
    directions = np.array([around.real, around.imag, heights])[:, None]
    samples = (points[..., None] + 30 * levels.resolution * directions).reshape(3, -1)
    shares = levels.holds(samples).reshape(-1, _DIRECTIONS).mean(axis=1)
    is_tip = (shares > 0) & (shares < 1)
    exponents = _cone_exponents(np.minimum(shares * problem.walls.copies, shares.clip(min=0.9)))
    if problem.walls.has_free_walls and not problem.walls.are_mixed:
        exponents = np.maximum(exponents, 1)  # That of a free cone is never far below 1.
    is_tip &= exponents < MOST_EXPONENT
    return Tips(points[:, is_tip], exponents[is_tip])


def _cone_exponents(shares: Floats) -> Floats:
    """For fixed circular cones that fill these shares of a sphere: the least ν with P_ν(cos θ) = 0.

    By the inequality of Faber and Krahn, no other cone of that share has a lower one.
    """
    from scipy.special import hyp2f1

    # The second zero lies beyond twice the first, which is below this bound.
    highest = 2.405 / np.arccos(1 - 2 * shares.clip(1e-6)) - 0.5
    return bisect(lambda nu: hyp2f1(-nu, nu + 1, 1, shares) > 0, 0 * shares, highest, 20)


def _of_function(levels: Levels, level: int) -> Floats:
    """Cells are halved for as long as the level is near zero in them, and far from linear."""
    basis = np.linalg.qr(np.vstack([np.ones(_SAMPLES.shape[1]), _SAMPLES]).T)[0]
    cells = np.indices((CELLS // 2,) * 3).reshape(3, -1)
    values = levels.samples[level][tuple(2 * cells[..., None] + _SAMPLES[:, None] + 1)]
    origin, stop = levels.nodes(np.array([[0, CELLS]] * 3)).T[..., None]
    side = 2 * (stop - origin) / CELLS
    for _ in range(_HALVINGS):
        misfits, ranges = np.abs(values - values @ basis @ basis.T).max(axis=1), np.ptp(values, 1)
        is_bent = (misfits > _BENT * ranges) & (np.abs(values).min(axis=1) < ranges / 4)
        if not 0 < is_bent.sum() <= _MOST_CELLS:
            return np.empty((3, 0))
        centres = origin + side * (cells[:, is_bent] + 0.5)
        cells, side = (2 * cells[:, is_bent, None] + _CHILDREN[:, None]).reshape(3, -1), side / 2
        places = cells[..., None] + 0.5 + _REACH * _SAMPLES[:, None]
        values = levels.of(level, origin[..., None] + side[..., None] * places)
    tips: list[Floats] = []
    while centres.size and len(tips) < _MOST_TIPS:
        is_same = np.abs(centres - centres[:, :1]).max(axis=0) < 100 * side.max()
        tips.append(centres[:, is_same].mean(axis=1))
        centres = centres[:, ~is_same]
    return np.transpose(tips)


def _of_surface(surface: Surface) -> Floats:
    corners, count = surface.vertices[surface.faces], len(surface.vertices)
    one, other = (np.roll(corners, step, axis=1) - corners for step in (1, -1))
    angles = np.arctan2(np.linalg.norm(np.cross(one, other), axis=2), (one * other).sum(axis=2))
    defects = 2 * np.pi - np.bincount(surface.faces.ravel(), angles.ravel(), count)
    is_round = np.bincount(surface.faces.ravel(), minlength=count) >= _LEAST_TRIANGLES
    return np.asarray(surface.vertices[is_round & (defects > _LEAST_DEFECT)].T)

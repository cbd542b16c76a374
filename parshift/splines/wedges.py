"""The corners at which materials meet, and the power r^ν with which a mode behaves there.

In each wedge a mode is r^ν times a sinusoid of ν θ, and its value and its flux are continuous from
one wedge to the next. Kellogg, Applicable Anal. 4 (1974) 101-129. ν can be far below 1/2 where
materials alternate around a point.
"""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import Junctions, bisect
from parshift.geometry.sampling import values_at
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary

_LEAST_EXPONENT, _MOST_EXPONENT = 1e-4, 32.0


class Corners(NamedTuple):
    wedges: Junctions
    """Each reaches from wall to wall, or all round a point inside."""
    exponents: Floats
    parts: Integers
    """(most wedges, corners): the piece that arrives in each of its single wedges, with repeats."""
    is_material: Mask
    """Whether an interface has a corner or an end there."""


def corners_of(shape: TypedBoundary, problem: Problem) -> Corners:
    wedges, exponents = shape.wedges()
    is_interface, count = shape.kinds == Kind.INTERFACE, len(exponents)
    if not is_interface.any():
        return Corners(wedges, exponents, wedges.incoming[None], np.zeros(count, dtype=bool))
    # The next wedge, anticlockwise, begins at the other side of the interface at which this ends.
    twin, leaving = np.full((2, len(shape)), -1)
    twin[is_interface] = np.roll(np.flatnonzero(is_interface), is_interface.sum() // 2)
    leaving[wedges.outgoing] = np.arange(count)
    following = np.where(is_interface[wedges.incoming], leaving[twin[wedges.incoming]], -1)
    chain, goes_on = [np.arange(count)], [np.ones(count, dtype=bool)]
    while goes_on[-1].any():  # No two wedges lead to the same one, so each chain ends or closes.
        ahead = following[chain[-1]]
        goes_on.append((ahead >= 0) & (ahead != chain[0]))
        chain.append(np.where(goes_on[-1], ahead, chain[-1]))
    is_ring = following[chain[-1]] == chain[0]
    kept = np.where(is_ring, np.min(chain, axis=0) == chain[0], ~is_interface[wedges.outgoing])
    members, is_ring = np.array(chain)[:, kept], is_ring[kept]
    angles = wedges.angles[members] * np.array(goes_on)[:, kept]
    first, last = members[[0, -1]]

    is_smooth = is_ring & (np.abs(angles[:2] - np.pi) < 1e-6).all(axis=0)
    closing, total = np.where(is_smooth, first, last), angles.sum(axis=0)
    bends = np.column_stack([wedges.curvatures[closing, 0], wedges.curvatures[first, 1]])
    incoming, outgoing = wedges.incoming[closing], wedges.outgoing[first]
    joined = Junctions(wedges.points[first], total, incoming, outgoing, bends)
    ends = vanishes(shape.kinds[np.array([outgoing, incoming])])
    found = least_exponents(angles, _diffusions(shape, wedges, problem)[members], ends, is_ring)
    is_material = (first != last) & ~is_smooth
    found = np.where(is_material, found, exponents[first])
    return Corners(joined, found, wedges.incoming[members], is_material)


def _diffusions(shape: TypedBoundary, wedges: Junctions, problem: Problem) -> Floats:
    """Just inside each wedge, beside the piece that leaves it."""
    if problem.diffusion is None:
        return np.ones(len(wedges.angles))
    t = np.full(len(wedges.angles), -0.999)
    (x, y), (dx, dy) = (shape.at(wedges.outgoing, t, k) for k in (0, 1))
    values = values_at("diffusion", problem.diffusion, [x - 1e-5 * dy, y + 1e-5 * dx])
    return np.where(np.isfinite(values) & (values > 0), values, 1.0)


def least_exponents(angles: Floats, diffusions: Floats, is_fixed: Mask, is_ring: Mask) -> Floats:
    """The least positive ν, by bisection. `is_fixed` is for the first wall and for the last.

    Prüfer's angle of (u, ∂u/∂θ / ν) rises by ν times the angle of each wedge, and stays in its
    quadrant at an interface. Around a point inside, the transfer matrix must have the trace 2.
    """
    start = np.where(is_fixed[0], 0, np.pi / 2)
    at_last_wall = np.where(is_fixed[1], np.pi, np.pi / 2 + 2 * start)
    goal = np.where(is_ring, start + 2 * np.pi, at_last_wall)
    ratios = diffusions / np.roll(diffusions, -1, axis=0)
    ratios[-1, ~is_ring] = 1

    def is_below(exponents: Floats) -> Mask:
        phase, columns = start, np.array([[1], [1j]]) * np.ones(len(start))
        for angle, ratio in zip(angles, ratios, strict=True):
            phase, columns = phase + exponents * angle, columns * np.exp(1j * exponents * angle)
            beyond = ratio * np.cos(phase) + 1j * np.sin(phase)
            phase = phase + np.angle(beyond * np.exp(-1j * phase))
            columns = ratio * columns.real + 1j * columns.imag
        return np.asarray((phase < goal) & ~(is_ring & (columns[0].real + columns[1].imag > 2)))

    ones = np.ones(len(start))
    return bisect(is_below, _LEAST_EXPONENT * ones, _MOST_EXPONENT * ones)

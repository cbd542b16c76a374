"""The corners at which materials meet, and the power r^ν with which a mode behaves there.

In each wedge a mode is r^ν times a sinusoid of ν θ, and its value and its flux are continuous from
one wedge to the next. Kellogg, Applicable Anal. 4 (1974) 101-129. ν can be far below 1/2 where
materials alternate around a point. A tensor changes the angle of its wedge.
"""

import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.boundary import CUSP_ANGLE, Junctions, bisect
from parshift.geometry.graphs import Points
from parshift.geometry.sampling import values_at
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary

_LEAST_EXPONENT, _MOST_EXPONENT = 1e-4, 32.0
_DOUBLE = 1e-6
"""A transfer matrix this near the identity is one. A double exponent has only half the digits."""


class Corners(NamedTuple):
    wedges: Junctions
    """Each reaches from wall to wall, or all round a point inside."""
    exponents: Floats
    parts: Integers
    """(most wedges, corners): the piece that arrives in each of its single wedges, with repeats."""
    is_material: Mask
    """Whether an interface has a corner or an end there."""
    leaving: Integers
    """As `parts`: the piece at which each single wedge begins."""
    openings: Floats
    """Likewise, their angles. Those of repeats are 0."""
    diffusions: Floats
    directions: Floats
    """(most wedges + 1, corners): the angles from the x axis between which they lie."""
    is_fixed: Mask
    """(2, corners): whether u vanishes on the first wall, and on the last."""
    is_ring: Mask
    """Whether the wedges lie all round a point inside."""


def corners_of(shape: TypedBoundary, problem: Problem) -> Corners:
    wedges, exponents = shape.wedges()
    is_interface, count = shape.kinds == Kind.INTERFACE, len(exponents)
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
    pieces, found, is_material = wedges.outgoing[members], exponents[first], first != last
    diffusions = diffusions_of(shape, problem)[pieces]
    directions = np.cumsum(np.vstack([shape.directions()[outgoing], angles]), axis=0)
    is_material, openings = is_material & ~is_smooth, angles
    if problem.is_anisotropic:
        tensors = problem.tensors_at(_beside(shape, -0.999))[..., pieces]
        openings = isotropic_angles(tensors, directions)
        found = found * np.maximum(total, CUSP_ANGLE) / np.maximum(openings.sum(axis=0), CUSP_ANGLE)
    if len(at := np.flatnonzero(is_material)):
        found[at] = least_exponents(openings[:, at], diffusions[:, at], ends[:, at], is_ring[at])
    if len(at := np.flatnonzero(is_on_axis(shape, joined))):
        is_flat = (np.abs(openings[:, at] - np.pi / 2) * (angles[:, at] > 0) < 1e-6).all(axis=0)
        tips = _tip_exponents(problem, openings[:, at].sum(axis=0), ends[:, at].any(axis=0))
        found[at], is_material[at] = np.where(is_flat, _MOST_EXPONENT, tips), False
    chains = pieces, angles, diffusions, directions, ends, is_ring
    return Corners(joined, found, wedges.incoming[members], is_material, *chains)


def is_on_axis(shape: TypedBoundary, wedges: Junctions) -> Mask:
    return np.asarray((shape.kinds[[wedges.incoming, wedges.outgoing]] == Kind.AXIS).any(axis=0))


def _tip_exponents(problem: Problem, angles: Floats, is_fixed: Mask) -> Floats:
    """The plane exponent, about ν + 1/2, that has the error of a term r^ν at the tip of a cone.

    It is a Bessel function's zero over the half-angle (Macdonald, Proc. London Math. Soc. 31,
    1899), here for the worst M, and kept off the whole numbers, which stand for smooth terms.
    """
    m = abs(problem.revolve) if isinstance(problem.revolve, int) else 0
    free = 3.83 if problem.revolve == 0 else 1.84 + 1.15 * max(m - 1, 0)
    zeros = np.where(is_fixed, 2.4 + 1.35 * m, free)
    found = np.clip(zeros / np.maximum(angles, CUSP_ANGLE), m + 0.5, _MOST_EXPONENT - 1)
    return np.asarray(np.floor(found) + np.clip(found % 1, 0.2, 0.8))


def isotropic_angles(tensors: Floats, directions: Floats) -> Floats:
    """The angles between successive directions, in coordinates that make a isotropic there."""
    (a, b), (_, d) = np.nan_to_num(tensors)
    root = np.sqrt(np.maximum(a * d - b * b, 1e-300))

    def mapped(angles: Floats) -> Floats:
        x, y = np.cos(angles), np.sin(angles)
        return np.asarray(angles + np.angle((root * x + 1j * (a * y - b * x)) / (x + 1j * y)))

    return np.asarray(mapped(directions[1:]) - mapped(directions[:-1]))


def _beside(shape: TypedBoundary, t: float) -> Floats:
    pieces = np.arange(len(shape))
    (x, y), (dx, dy) = (shape.at(pieces, np.full(len(shape), t), k) for k in (0, 1))
    return np.array([x - 1e-5 * dy, y + 1e-5 * dx])


def diffusions_of(shape: TypedBoundary, problem: Problem, t: float = -0.999) -> Floats:
    """Just inside the domain beside each piece, by default near its start."""
    if problem.diffusion is None:
        return np.ones(len(shape))
    values = values_at("diffusion", problem.diffusion, list(_beside(shape, t)))
    return np.where(np.isfinite(values) & (values > 0), values, 1.0)


def least_exponents(
    angles: Floats, diffusions: Floats, is_fixed: Mask, is_ring: Mask, below: Integers | int = 0
) -> Floats:
    """The positive ν that has so many below it, by bisection. The others are as in `Corners`.

    Prüfer's angle of (u, ∂u/∂θ / ν) rises by ν times the angle of each wedge, and stays in its
    quadrant at an interface. Around a point inside, the transfer matrix must have the trace 2. It
    has a larger one between two such ν, and there the angle passes a whole number of turns.
    """
    start = np.where(is_fixed[0], 0, np.pi / 2)
    at_last_wall = np.where(is_fixed[1], np.pi, np.pi / 2 + 2 * start) + below * np.pi
    goal = np.where(is_ring, start + 2 * np.pi * (below // 2 + 1), at_last_wall)
    ratios = _ratios(diffusions, is_ring)

    def is_below(exponents: Floats) -> Mask:
        phase = start
        for angle, ratio in zip(angles, ratios, strict=True):
            phase = phase + exponents * angle
            beyond = ratio * np.cos(phase) + 1j * np.sin(phase)
            phase = phase + np.angle(beyond * np.exp(-1j * phase))
        columns = _transferred(exponents, angles, ratios)[-1]
        is_between = is_ring & (columns[0].real + columns[1].imag > 2)
        return np.where(is_between & (np.abs(phase - goal) < np.pi), below % 2 == 1, phase < goal)

    ones = np.ones(len(start))
    return bisect(is_below, _LEAST_EXPONENT * ones, _MOST_EXPONENT * ones)


def angular_modes(corners: Corners, highest: float) -> tuple[Floats, Points]:
    """(modes, corners): all exponents ν below the highest, and perhaps more.

    Also (modes, corners, wedges): the C for which the term is the real part of C z^ν in each wedge.
    """
    is_fixed, is_ring, totals = corners.is_fixed, corners.is_ring, corners.wedges.angles
    below = np.arange(math.ceil(2 * highest) + len(corners.openings))[:, None]
    exponents = corners.exponents + below * np.pi / np.maximum(totals, CUSP_ANGLE)
    if len(at := np.flatnonzero(corners.is_material)):
        each = np.tile(at, len(below))
        wedges = corners.openings[:, each], corners.diffusions[:, each]
        found = least_exponents(*wedges, is_fixed[:, each], is_ring[each], below.repeat(len(at)))
        exponents[:, at] = found.reshape(len(below), -1)
    ratios = _ratios(corners.diffusions, is_ring)
    columns = _transferred(exponents, corners.openings, ratios)
    start = np.zeros((2, *exponents.shape)) + np.array([is_fixed[0], ~is_fixed[0]])[:, None]
    if len(at := np.flatnonzero(is_ring)):
        # The start that a whole turn gives back. At a double exponent any two will do.
        turn = columns[-1][..., at]
        defects = np.array([turn.real, turn.imag]).transpose(2, 3, 0, 1) - np.eye(2)
        _, sizes, vectors = np.linalg.svd(defects)
        is_double = sizes[..., :1] < _DOUBLE
        start[..., at] = np.where(is_double, np.eye(2)[below % 2], vectors[..., 1, :]).transpose(
            2, 0, 1
        )
    states = (np.array(columns[:-1]) * start).sum(axis=1)
    amplitudes = -1j * states * np.exp(-1j * exponents * corners.directions[:-1, None])
    return exponents, np.moveaxis(amplitudes / np.abs(amplitudes).max(axis=0), 0, -1)


def _ratios(diffusions: Floats, is_ring: Mask) -> Floats:
    """By which ∂u/∂θ grows at the end of each wedge."""
    ratios = diffusions / np.roll(diffusions, -1, axis=0)
    ratios[-1, ~is_ring] = 1
    return ratios


def _transferred(exponents: Floats, angles: Floats, ratios: Floats) -> list[Points]:
    """∂u/∂θ / ν + iu at the start of each wedge and after the last, if it begins as 1 or as i."""
    columns = [np.multiply.outer([1, 1j], np.ones(exponents.shape))]
    for angle, ratio in zip(angles, ratios, strict=True):
        turned = columns[-1] * np.exp(1j * exponents * angle)
        columns.append(ratio * turned.real + 1j * turned.imag)
    return columns

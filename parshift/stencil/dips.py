"""Finding where the diffusion falls towards 0 within a cell of a grid."""

from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.lattice import Lattice
from parshift.geometry.level_sets import point_test
from parshift.parallel import together
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import rounding_distance
from parshift.stencil.coefficients import diffusions
from parshift.stencil.kernels import at_neighbours
from parshift.stencil.layers import Field, dips, field_of, mean_inverses
from parshift.stencil.pencil import StencilPencil

_REACH = 1.03
"""In spacings, to either side of a node. A wall may lie on the next one."""
_UNEVEN = 1.01
"""A node is examined if a is this much larger at a neighbour, and smaller at none of them."""


class Dip(NamedTuple):
    """A sharp local minimum of the diffusion. Dips compare as tuples, and the worst is largest."""

    has_infinite_travel_time: bool
    """Whether the time of travel to it, ∫ √(ρ / a) ds, is infinite. The modes then oscillate ever
    faster, and the spectrum need not be discrete."""
    reaches_zero: bool
    """Whether a still falls a millionth of a spacing from it."""
    depth: float
    """The mean of 1 / a beside it, times a half a spacing away."""
    point: tuple[float, ...]
    is_at_axis: bool = False
    """Whether it is the weight x that vanishes, at a wall round the axis of revolution."""


def deepest_dip(problem: Problem, lattice: Lattice, pencil: StencilPencil) -> Dip | None:
    """Collective. Only the nodes beside a wall and at a minimum along an axis are examined."""
    found: list[Dip] = []
    points, entries = np.array(lattice.points(pencil.indices)), diffusions(problem)
    if problem.revolve == 0:
        with together(pencil.comm):
            found += _beside_the_axis(problem, points, lattice.spacing[0])
    for axis in range(lattice.dim if entries else 0):
        diffusion = field_of(problem, entries[axis % len(entries)])
        if axis < len(entries):
            values = diffusion(points)
            ghosts = pencil.ghosts(values, np.nan)
        one, other = (
            at_neighbours(pencil.stencil, way, slice(None), values, ghosts)
            for way in (2 * axis, 2 * axis + 1)
        )
        is_least = ~(np.fmin(one, other) < values) & ~(np.fmax(one, other) <= _UNEVEN * values)
        step = np.eye(lattice.dim)[:, [axis]] * lattice.spacing[axis]
        with together(pencil.comm):
            found += _along(problem, diffusion, points[:, is_least], step)
    by_rank = pencil.comm.allgather(found)
    return max((each for some in by_rank for each in some), default=None)


def _beside_the_axis(problem: Problem, nodes: Floats, step: float) -> list[Dip]:
    """A fixed wall round the axis, within a cell of it. The weight x falls there as a would."""
    first = nodes[:, (nodes[0] > 0.01 * step) & (nodes[0] < 2 * step)]
    on_axis = np.array([np.full(first.shape[1], 4 * rounding_distance(problem.domain)), first[1]])
    if not first.size or problem.walls.neumann == "all":
        return []
    is_inside = point_test(problem.domain)
    heights = first[1, is_inside(first) & ~is_inside(on_axis)]
    return [Dip(False, False, 0.0, (0.0, float(heights.max())), True)] if len(heights) else []


def _along(problem: Problem, diffusion: Field, nodes: Floats, step: Floats) -> list[Dip]:
    """The worst dip within a step of these nodes, in a list that is empty if there is none."""
    shares, is_dip = dips(diffusion, nodes - _REACH * step, 2 * _REACH * step)
    offsets = _REACH * (2 * shares[is_dip] - 1)
    points, back = nodes[:, is_dip] + offsets * step, np.where(offsets > 0, -0.5, 0.5) * step
    low, high = np.transpose(problem.domain.bounds)[..., None]
    points = np.clip(points, low, high)
    back = np.where((points + back < low) | (points + back > high), -back, back)
    density = field_of(problem, problem.density or (lambda *_: 1.0))
    times = mean_inverses(lambda x: np.sqrt(np.abs(diffusion(x) / density(x))), points, back)
    with np.errstate(all="ignore"):
        depths = mean_inverses(diffusion, points, back) * diffusion(points + back)
    reaches_zero = diffusion(points + 1e-6 * back) > _UNEVEN * diffusion(points + 1e-9 * back)
    # Depths are rounded so that equal ones tie, and the position decides on any partition.
    depths = np.nan_to_num(np.minimum(depths, 1e3)).round(2)
    keys = np.isinf(times), reaches_zero, depths
    last = np.lexsort((*points[::-1], *keys[::-1]))[-1:]
    return [Dip._make([*(key[k].item() for key in keys), tuple(points[:, k]), False]) for k in last]

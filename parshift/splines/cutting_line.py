"""The elements of a domain in one dimension."""

import numpy as np

from parshift.arrays import Mask
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.shape import TypedIntervals
from parshift.splines.basis import gauss
from parshift.splines.elements import (
    Elements,
    Links,
    Regions,
    Walls,
    element_numbers,
)
from parshift.splines.mesh import Mesh, WithParts


def cut_line(
    shape: TypedIntervals, mesh: Mesh, window: Mask, points: int, centred: bool
) -> Elements:
    """Those in the cells of level 0 that `window` marks. If `centred`, the first end is no wall."""
    ends = mesh.to_grid_units([shape.ends.ravel()])[0]
    nearest = np.rint(ends)
    on_node = np.abs(ends - nearest) <= 4 * np.spacing(float(mesh.shape[0]))
    starts, stops = np.clip(np.where(on_node, nearest, ends), 0, mesh.shape[0]).reshape(-1, 2).T
    middles = [(cells[:, 0] + 0.5) * 0.5**level for level, cells in enumerate(mesh.refined)]
    wanted = np.flatnonzero(window)
    cuts = np.unique(np.concatenate([wanted, wanted + 1, starts, stops, *middles]))
    interval = np.searchsorted(starts, cuts[:-1], "right") - 1
    is_inside = (interval >= 0) & (cuts[:-1] < stops[interval])
    kept = np.flatnonzero(is_inside & window[cuts[:-1].astype(np.int64)])
    left, right, interval = cuts[kept], cuts[kept + 1], interval[kept]
    levels, cells = mesh.locate(np.array([left, 0 * left]))
    order, element = element_numbers(mesh, levels, cells)
    first, last = (x * 2.0**levels - cells[:, 0] for x in (left, right))
    joined = np.flatnonzero((interval[:-1] == interval[1:]) & (right[:-1] == left[1:]))
    if mesh.wrapped and window[0] and window[-1]:
        joined = np.append(joined, -1)
    nodes, weights = gauss(points)
    width, ones = (last - first)[:, None], np.ones((len(kept), points))
    regions = Regions(element, first[:, None] + width * nodes, 0 * ones, ones, width * weights)
    walls = []
    for normal, x, is_wall in (
        (-1.0, first, (left == starts[interval]) & ((interval > 0) | (not centred))),
        (1.0, last, right == stops[interval]),
    ):
        is_wall &= (shape.kinds[2 * interval + (normal > 0)] != Kind.SEAM) | (not mesh.wrapped)
        place = x[is_wall, None]
        walls.append(
            Walls(
                element[is_wall],
                place,
                0 * place,
                normal + 0 * place,
                0 * place,
                2 * interval[is_wall] + (normal > 0),
            )
        )
    links = Links(element[joined], element[joined + 1], 0 * joined, np.ones(len(joined)))
    # Interfaces come in pairs: the end of one interval, and the start of the next.
    starting, ending = (each[shape.kinds[each.piece] == Kind.INTERFACE] for each in walls)
    _, one, other = np.intersect1d(ending.piece + 1, starting.piece, return_indices=True)
    no_elements = element[:0]
    return Elements(
        mesh,
        levels[order],
        cells[order].view(WithParts),  # SHIM
        links,
        no_elements,
        regions,
        Walls.joined(walls),
        (ending[one], starting[other]),
    )

"""Boundaries of a condition that run along a grid line.

On such a line the condition may hold throughout, through rounding or because it says <=. No
change of sign then marks the corner where the line leaves the boundary and enters the interior.
The corner is found from the boundary nodes beside it, which lines across the boundary do show.
"""

import itertools

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.inequalities.probing import Probe
from parshift.geometry.window import GridWindow


def flush_corners(
    probe: Probe, window: GridWindow, holds: Mask, found: list[Floats]
) -> list[Floats]:
    """More boundary points for each axis, complete except in the window's outer layer.

    `holds` marks the nodes where the condition is true; `found` are the points known so far.
    """
    points = np.hstack(found)
    nodes = np.rint(points)
    on_node = (np.abs(points - nodes) <= probe.radii[:, None]).all(axis=0)
    flush = _marked(window, holds, nodes[:, on_node])
    offsets = np.array(list(itertools.product((-1, 0, 1), repeat=window.dim))).T
    around = (flush[:, :, None] + offsets[:, None]).reshape(window.dim, -1)
    around = _marked(window, holds, around)
    interior = probe.is_interior(around)
    within, on_boundary = around[:, interior], around[:, ~interior]

    is_within = np.zeros_like(holds)
    is_within[_index(window, within)] = True
    corners = []
    for axis in range(window.dim):
        more = [on_boundary]
        for step in np.outer((-1, 1), np.eye(window.dim)[axis])[..., None]:
            starts = _marked(window, is_within, on_boundary - step)
            more.append(probe.early_exits(starts, starts + step))
        corners.append(np.hstack(more))
    return corners


def _index(window: GridWindow, nodes: Floats) -> tuple[Integers, ...]:
    first = np.array([[indices.start] for indices in window.ranges])
    return tuple(nodes.astype(np.int64)[::-1] - first[::-1])


def _marked(window: GridWindow, mask: Mask, nodes: Floats) -> Floats:
    """Those of the nodes that the window holds and the mask marks, once each."""
    flat = np.unique(
        np.ravel_multi_index(_index(window, nodes[:, window.covers(nodes)]), mask.shape)
    )
    flat = flat[mask.ravel()[flat]]
    return np.array([window.indices_at(flat, axis) for axis in range(window.dim)], dtype=np.float64)

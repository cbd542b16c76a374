"""The boundary of any domain in a plane, by marching squares through its cut edges."""

from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.domain import Domain, Sample
from parshift.geometry.lattice import Lattice, Patch

_NODES = {2: 701, 3: 351}
_FEWEST_NODES = 65


@dataclass(frozen=True)
class Outline:
    across: Floats
    up: Floats
    inside: Mask
    """At the nodes (up, across)."""
    segments: Floats
    """(segments, 2 ends, 2 coordinates). A slit is traced along both its faces."""


def traced(domain: Domain, lattice: Lattice, plane: tuple[int, int], nodes: Patch) -> Outline:
    """The true outline in the plane of two axes through `nodes`, finer than a figure shows."""
    shape, spacing, patch = list(lattice.shape), list(lattice.spacing), list(nodes)
    lengths = [spacing[axis] * (shape[axis] - 1) for axis in plane]
    for axis, length in zip(plane, lengths, strict=True):
        shape[axis] = max(_FEWEST_NODES, round(_NODES[lattice.dim] * length / max(lengths)))
        spacing[axis], patch[axis] = length / (shape[axis] - 1), range(shape[axis])
    fine = Lattice(tuple(shape), lattice.origin, tuple(spacing))
    sample = domain.sample(fine, tuple(patch))
    across, up = (fine.coordinates(axis) for axis in plane)
    inside = sample.inside.reshape(len(up), len(across))
    reach = [_reach(sample, 2 * axis + side, inside) for axis in plane for side in (0, 1)]
    return Outline(across, up, inside, _segments(across, up, reach))


def around_nodes(across: Floats, up: Floats, inside: Mask) -> Outline:
    """The outline through the outside nodes next to `inside`, which its edge must not touch."""
    neighbours = (np.roll(inside, step, axis) for axis in (1, 0) for step in (1, -1))
    reach = [np.where(inside & ~beyond, 1.0, np.nan) for beyond in neighbours]
    return Outline(across, up, inside, _segments(across, up, reach))


def _reach(sample: Sample, direction: int, inside: Mask) -> Floats:
    fractions = np.full(inside.size, np.nan)
    fractions[sample.cuts[direction].nodes] = sample.cuts[direction].fractions
    return fractions.reshape(inside.shape)


def _segments(across: Floats, up: Floats, reach: list[Floats]) -> Floats:
    """`reach` says how far each node is from the boundary to the left, right, down and up.

    A walk around a cell enters and leaves the domain by turns. Each stretch inside is closed
    by a chord, so a wall thinner than the cell keeps both its faces.
    """
    left, right, down, upward = reach
    walk = (
        (right[:-1, :-1], left[:-1, 1:]),
        (upward[:-1, 1:], down[1:, 1:]),
        (left[1:, 1:], right[1:, :-1]),
        (down[1:, :-1], upward[:-1, :-1]),
    )
    cells = np.nonzero(np.logical_or.reduce([np.isfinite(end) for side in walk for end in side]))
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
    events = []  # Even ones leave the domain, and odd ones enter it.
    for start, stop, (leave, enter) in zip(corners, corners[1:], walk, strict=False):
        events.append(start + np.outer(leave[cells], stop - start))
        events.append(stop + np.outer(enter[cells], start - stop))
    points = np.stack(events, axis=1) + np.column_stack(cells[::-1])[:, None]
    met = np.isfinite(points[..., 0])
    cell, entry = np.nonzero(met & (np.arange(8) % 2 == 1))
    later = (entry[:, None] + np.arange(1, 8, 2)) % 8
    leaving = later[np.arange(len(cell)), met[cell[:, None], later].argmax(axis=1)]
    ends = np.stack([points[cell, entry], points[cell, leaving]], axis=1)
    ends = ends[np.isfinite(ends).all(axis=(1, 2))]
    segments: Floats = ends * (across[1] - across[0], up[1] - up[0]) + (across[0], up[0])
    return segments

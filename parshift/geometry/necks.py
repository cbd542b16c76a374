"""The narrow necks through which cavities open into the rest of a solid.

With free walls, a cavity of volume V behind a neck of area A is a Helmholtz resonator. Its mode is
nearly constant in the cavity, and may be low however small that is. By Cheeger's inequality, a wave
number is at least half the least A / V of any part of the solid.

Not all parts can be tried. The triangles are merged into ever larger patches, each with the
neighbour that it shares the longest border with. A short border is thus crossed last, and the wall
of a cavity is at some stage one patch. Cones over the loops of its border close it. A slit has a
long border, so a second search weights the lengths by the depth of the solid beneath them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.graphs import components, extents, least_of_each
from parshift.geometry.shells import Shells
from parshift.geometry.surface import RAY, Surface, Triangles

_LEAST_BULGE = 3.0
"""Of V / A over the patch's extent. That is 1 for the end of a rod, which has no neck."""
_LONGEST_SLIT = 32
"""In widths. A narrower one counts as this wide, which bounds the cells that it takes."""
_INNER_POINT = np.array([0.2718281828, 0.3141592654, 0.4140125518])


class Necks(NamedTuple):
    """A row for each segment of the loops round some necks."""

    ends: Floats
    """(segments, 2, 3)."""
    widths: Floats
    """Of its neck: half the side of a square one, or the gap of a slit."""


def necks_of(shells: Shells, wave: float) -> Necks:
    """Those of the cavities that may have a mode below a wave number."""
    points, depths = shells.vertices[shells.faces.ravel()], np.repeat(_depths(shells), 3)
    lengths = np.linalg.norm(points - points[shells.twins], axis=1)
    sections = lengths * np.minimum(depths, depths[shells.twins])
    found = [Necks(np.empty((0, 2, 3)), np.empty(0))]
    for weights in lengths, sections:
        found += _necks_of_patches(shells, list(_merged_patches(shells, weights)), lengths, wave)
    return Necks(*map(np.concatenate, zip(*found, strict=True)))


def _depths(shells: Shells) -> Floats:
    """For each triangle, how far a line from it runs in the solid, along a fixed direction."""
    triangles = Triangles(Surface(shells.vertices, shells.faces))
    own, met, heights = triangles.hits((_INNER_POINT @ shells.vertices[shells.faces]).T)
    inwards = -np.sign(shells.area_vectors @ RAY)
    is_exit = (inwards[met] != inwards[own]) & (heights * inwards[own] > triangles.tolerance)
    depths = np.full(len(inwards), np.ptp(shells.vertices, axis=0).max())
    np.minimum.at(depths, own[is_exit], np.abs(heights[is_exit]))
    return depths


def _necks_of_patches(
    shells: Shells, stages: list[tuple[Integers, Integers]], lengths: Floats, wave: float
) -> Iterator[Necks]:
    corners = shells.faces.ravel()
    vertices = shells.vertices - shells.vertices.mean(axis=0)
    points = vertices[shells.faces[:, 0]]
    cones = (points * shells.area_vectors).sum(axis=1) / 3
    shell = stages[-1][0]
    shell_volumes = np.bincount(shell, cones)[shell]
    # The first patches are single triangles, which enclose nothing.
    for patch, sides in stages[1:-1]:
        ends, owner = corners[np.array([sides, shells.twins[sides]])], patch[sides // 3]
        areas, lids = _lids(vertices, ends, owner, patch.max() + 1)
        volumes, whole = np.bincount(patch, cones) + lids, np.empty(len(areas))
        whole[patch] = shell_volumes
        # The cavity is the smaller side. A shell round a void has the solid on all its sides.
        volumes = np.where(whole > 0, np.minimum(volumes, whole - volumes), volumes)
        is_cavity = (areas > 0) & (2 * wave * volumes > areas)
        if len(at := np.flatnonzero(is_cavity[patch])):
            sizes = extents(vertices[shells.faces[at].ravel()], np.repeat(patch[at], 3))
            is_cavity[is_cavity] = volumes[is_cavity] > _LEAST_BULGE * sizes * areas[is_cavity]
        at = np.flatnonzero(is_cavity[owner])
        perimeters = np.bincount(owner, lengths[sides])[owner[at]]
        widths = np.maximum(2 * areas[owner[at]] / perimeters, perimeters / 2 / _LONGEST_SLIT)
        yield Necks(shells.vertices[ends[:, at].T], widths)


def _merged_patches(shells: Shells, weights: Floats) -> Iterator[tuple[Integers, Integers]]:
    """For each of Borůvka's rounds, each triangle's patch and the sides that lie in borders.

    The sides have these weights. In the last round, each shell is one patch.
    """
    twins, areas = shells.twins, np.linalg.norm(shells.area_vectors, axis=1)
    patch, sides = np.arange(len(shells.faces)), np.arange(len(twins))
    while len(sides):
        yield patch, sides
        count = patch.max() + 1
        keys = patch[sides // 3] * count + patch[twins[sides] // 3]
        pairs, border = np.unique(keys, return_inverse=True)
        one, other = np.divmod(pairs, count)
        longest = least_of_each(one, -np.bincount(border, weights[sides]).astype(float))
        # A large patch waits for a small one, which may be part of a cavity that is not yet whole.
        sizes = np.bincount(patch, areas)
        longest = longest[sizes[one[longest]] <= 2 * sizes[other[longest]]]
        patch = components(count, one[longest], other[longest])[patch]
        sides = sides[patch[sides // 3] != patch[twins[sides] // 3]]
    yield patch, sides


def _lids(vertices: Floats, ends: Integers, owner: Integers, count: int) -> tuple[Floats, Floats]:
    """For each patch, the area of the cones that close it, and their term in its volume.

    `ends` are the (2, n) vertices of the borders' sides, and `owner` has their patches.
    """
    nodes, node = np.unique(owner * len(vertices) + ends, return_inverse=True)
    node = node.reshape(2, -1)
    loop = components(len(nodes), *node)[node[0]]
    starts, stops = vertices[ends]
    apices = np.transpose([np.bincount(loop, each) / np.bincount(loop) for each in starts.T])[loop]
    lids = np.cross(stops - apices, starts - apices) / 2
    areas, terms = np.linalg.norm(lids, axis=1), (apices * lids).sum(axis=1) / 3
    areas, terms = (np.bincount(owner, each, count).astype(float) for each in (areas, terms))
    return areas, terms

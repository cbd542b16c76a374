"""The connected parts of the cells near the boundary. Each node has the cell centred on it.

In 1D and 2D they are measured exactly, by the cutters of the splines.

A solid's are found by marching cubes on the eight octants of each cell. In an octant, the wall is
the plane through the points where it cuts the edges (Lorensen and Cline, Computer Graphics 21,
1987). That is exact for a flat wall, and bevels a sharp edge. The octants' corners are moved
slightly inwards, so that those on the bounding box are inside: a wall in a face of the box then
keeps its sharp edges.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.graphs import components
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, box_inset
from parshift.problem.walls.shape import Shape, TypedBoundary
from parshift.splines.cutting import cut_line, cut_plane
from parshift.splines.elements import Links
from parshift.splines.mesh import Mesh

_GAUSS_POINTS = 2
_UNCUT = 2.0
"""In place of the share of an edge that lies before its cut."""
_CORNERS = np.indices((2, 2, 2))[..., None]
_LEAST_AREA = 1e-6
"""Of an octant's face. A smaller wall has a normal that is mostly rounding."""


class WallPoints(NamedTuple):
    """A quadrature rule on the boundary."""

    part: Integers
    offset: Floats
    """(dim, points): from the part's node, in spacings."""
    area: Floats
    """(dim, points): the outward normal, as long as the point's weight in the problem's units."""
    kind: Integers


class Parts(NamedTuple):
    """Those of the cut cells, and the whole cells that they are linked to."""

    node: Integers
    """(dim, parts)."""
    share: Floats
    """Of the cell's volume."""
    centroid: Floats
    """(dim, parts): from the node, in spacings."""
    links: Links
    walls: WallPoints

    @classmethod
    def joined(cls, many: Sequence["Parts"]) -> "Parts":
        firsts = np.cumsum([0, *(len(parts.share) for parts in many)])
        pairs = list(zip(many, firsts, strict=False))
        links = [(p.links.before + n, p.links.after + n, *p.links[2:]) for p, n in pairs]
        walls = [(p.walls.part + n, *p.walls[1:]) for p, n in pairs]
        return cls(
            *side_by_side([p[:3] for p in many]),
            Links(*side_by_side(links)),
            WallPoints(*side_by_side(walls)),
        )  # type: ignore[call-arg]


def side_by_side(records: Sequence[Sequence[Any]]) -> list[Any]:
    """The fields of several records of arrays, each joined along its last axis."""
    return [np.hstack(arrays) for arrays in zip(*records, strict=True)]


def boxes_of(window: Sequence[Mask]) -> Iterator[Patch]:
    """A window marks the wanted nodes along each axis. Across a period it has two runs of them."""
    edges = [np.flatnonzero(np.diff(marks, prepend=0, append=0)) for marks in window]
    return itertools.product(*([range(*ends) for ends in each.reshape(-1, 2)] for each in edges))


def exact_parts(shape: Shape, lattice: Lattice, window: Sequence[Mask]) -> Parts:
    dim, origin = lattice.dim, tuple(map(float, lattice.points([-0.5] * lattice.dim)))
    mesh = Mesh(Lattice(tuple(count + 1 for count in lattice.shape), origin, lattice.spacing))
    if isinstance(shape, TypedBoundary):
        elements = cut_plane(shape, mesh, window, _GAUSS_POINTS, rim_only=True)
    else:
        near = np.floor(mesh.to_grid_units([shape.ends.ravel()])[0, :, None]) + np.arange(-2, 3)
        rim = window[0] & np.isin(np.arange(len(window[0])), near)
        elements = cut_line(shape, mesh, rim, _GAUSS_POINTS, centred=False)
    regions, walls, shares = elements.regions, elements.walls, elements.cell_shares()
    weights = regions.weight * (regions.high - regions.low)
    moments = [
        np.bincount(regions.element, (weights * (place - 0.5)).sum(axis=1), len(shares))
        for place in (regions.x, (regions.low + regions.high) / 2)[:dim]
    ]
    faces = lattice.cell_volume / np.array(lattice.spacing)[:, None]
    return Parts(
        elements.cells.T[:dim],
        shares,
        np.array(moments) / np.maximum(shares, 1e-300),
        elements.links,
        WallPoints(
            np.repeat(walls.element, walls.x.shape[1]),
            np.array([walls.x.ravel(), walls.y.ravel()])[:dim] - 0.5,
            np.array([walls.normal_x.ravel(), walls.normal_y.ravel()])[:dim] * faces,
            np.repeat(shape.kinds[walls.piece], walls.x.shape[1]),
        ),
    )


def marched_parts(problem: Problem, lattice: Lattice, window: Sequence[Mask]) -> Parts:
    """Of a solid. The lattice must span its bounding box exactly."""
    return Parts.joined([_parts_in(problem, lattice, box) for box in boxes_of(window)])


def _parts_in(problem: Problem, lattice: Lattice, patch: Patch) -> Parts:
    cells, is_inside, reach = _cut_cells(problem, lattice, patch)
    labels, cell_of = _labels(is_inside, reach)
    count, node = len(cell_of), cells[:, cell_of]
    own = labels[..., cell_of] == np.arange(count)
    share, faces, walls = np.zeros(count), np.zeros((3, 2, count)), []
    for octant in itertools.product((0, 1), repeat=3):
        corners = tuple(slice(k, k + 2) for k in octant)
        # For each axis and corner, the edge that leads into the octant.
        edges = np.array(
            [
                np.stack([reach[axis, 1 - end][corners].take(end, axis) for end in (0, 1)], axis)
                for axis in range(3)
            ]
        )[..., cell_of]
        is_cut = (own[corners] & (edges != _UNCUT)).any(axis=(0, 1, 2, 3))
        at, volumes = np.flatnonzero(is_cut), own[corners].any(axis=(0, 1, 2)) * 1.0
        areas = np.tile(volumes, (3, 2, 1))
        piece = _Octants(own[corners][..., at], edges[..., at])
        volumes[at], areas[..., at] = piece.volumes, piece.areas
        share += volumes / 8
        faces[range(3), octant] += areas[range(3), octant] / 4
        walls.append(piece.wall_points(problem, lattice, at, node[:, at], np.array(octant) - 1))
    offsets = np.indices((3, 3, 3)).reshape(3, -1) / 2 - 0.5
    centroid = offsets @ own.reshape(27, -1) / own.sum(axis=(0, 1, 2))
    links, whole = _links(patch, cells, labels, node, own, faces)
    return Parts(
        np.hstack([node, whole]),
        np.r_[share, np.ones(whole.shape[1])],
        np.hstack([centroid, 0 * whole]),
        links,
        WallPoints(*side_by_side(walls)),
    )


def _cut_cells(problem: Problem, lattice: Lattice, patch: Patch) -> tuple[Integers, Mask, Floats]:
    """The cells in which an octant's corner has a cut edge, and what their 27 corners see.

    Returns (3, cells) nodes, (3, 3, 3, cells) for the corners that are inside, and (axis, side,
    3, 3, 3, cells) for the share of each edge that lies before its cut.
    """
    lasts, inset = 2 * np.array(lattice.shape) - 2, box_inset(problem.domain)
    spacing = np.array(lattice.spacing) / 2 - 2 * inset / lasts
    origin = np.array(lattice.origin) + inset - spacing
    halved = Lattice(tuple(map(int, lasts + 3)), tuple(origin), tuple(spacing))
    sample = problem.domain.sample(halved, tuple(range(2 * n.start, 2 * n.stop + 1) for n in patch))
    inside, firsts = sample.inside, [2 * nodes.start - 1 for nodes in patch]
    cuts = [(each.nodes, each.fractions) for each in sample.cuts]
    for axis in problem.walls.mirrored:
        lasts[axis] //= 2
        np.moveaxis(inside, 2 - axis, 0)[max(lasts[axis] + 1 - firsts[axis], 0) :] = False
    for axis, side in itertools.product(range(3), (0, 1)):
        # The box and the mirrors end the region at the very corners that lie in them.
        layer = side * lasts[axis] - firsts[axis]
        if 0 <= layer < inside.shape[2 - axis]:
            found = list(np.nonzero(inside.take([layer], 2 - axis)))
            found[2 - axis] = found[2 - axis] + layer
            more = np.ravel_multi_index(found, inside.shape)
            nodes, fractions = cuts[2 * axis + side]
            cuts[2 * axis + side] = np.r_[nodes, more], np.r_[fractions, 0 * more]
    cut_corners = np.unique(np.concatenate([nodes for nodes, _ in cuts]))
    table = np.full((6, len(cut_corners) + 1), _UNCUT)
    for row, (nodes, fractions) in zip(table, cuts, strict=True):
        row[np.searchsorted(cut_corners, nodes)] = fractions
    has_cut = np.zeros(inside.shape, dtype=bool)
    has_cut.flat[cut_corners] = inside.flat[cut_corners]
    marks = has_cut
    for axis in range(3):
        marks = np.moveaxis(marks, axis, 0)
        marks = np.moveaxis(marks[:-1:2] | marks[1::2] | marks[2::2], 0, axis)
    within = np.array(np.nonzero(marks)[::-1])
    strides = np.array([1, inside.shape[2], inside.shape[1] * inside.shape[2]])
    flat = np.tensordot(strides, np.indices((3, 3, 3)), 1)[..., None] + 2 * strides @ within
    slots, is_cut = np.full(flat.shape, -1), has_cut.ravel()[flat]
    slots[is_cut] = np.searchsorted(cut_corners, flat[is_cut])
    cells = within + np.array([[nodes.start] for nodes in patch])
    return cells, inside.ravel()[flat], table[:, slots].reshape(3, 2, *slots.shape)


def _labels(is_inside: Mask, reach: Floats) -> tuple[Integers, Integers]:
    """The part of each corner, or −1, and the cell of each part."""
    numbers = np.moveaxis(np.arange(is_inside.size).reshape(-1, 3, 3, 3), 0, -1)
    pairs = []
    for axis in range(3):
        is_open = (is_inside & (reach[axis, 1] == _UNCUT)).take((0, 1), axis)
        pairs.append([numbers.take(ends, axis)[is_open] for ends in ((0, 1), (1, 2))])
    found = components(is_inside.size, *np.hstack(pairs))[numbers]
    is_part = np.bincount(found[is_inside], minlength=found.max(initial=-1) + 1) > 0
    labels = np.where(is_inside, (np.cumsum(is_part) - 1)[found], -1)
    cell_of = np.empty(np.count_nonzero(is_part), dtype=np.int64)
    cell_of[labels[is_inside]] = numbers[is_inside] // 27
    return labels, cell_of


class _Octants:
    """Cut octants, in units of their side. `edges` is (axis, 2, 2, 2, octants)."""

    def __init__(self, is_inside: Mask, edges: Floats) -> None:
        self._is_cut = is_inside & (edges != _UNCUT)
        lengths = np.minimum(edges, 1)
        self._steps = self._is_cut * lengths * (1 - 2 * _CORNERS)
        counts = self._is_cut.sum(axis=0)
        self._centre = (counts * _CORNERS + self._steps).sum(axis=(1, 2, 3)) / counts.sum((0, 1, 2))
        self.areas = np.array([_face_areas(is_inside, edges, axis) for axis in range(3)])
        # The part is a union of pyramids on the faces, with their apex in the wall.
        heights = np.stack([self._centre, 1 - self._centre], axis=1)
        self.volumes = (self.areas * heights).sum(axis=(0, 1)) / 3

    def wall_points(
        self, problem: Problem, lattice: Lattice, part: Integers, node: Integers, start: Integers
    ) -> WallPoints:
        """`start` is the octants' lowest corner, in half spacings from their nodes."""
        walls, domain = problem.walls, problem.domain
        offset = (start[:, None] + self._centre) / 2
        kind = walls.wall_kinds(domain, lattice.points(node + offset))
        if walls.are_mixed:
            # The centre is off a curved wall, where "r == 1" fails. The cuts themselves are on it.
            along, *corner, which = np.nonzero(self._is_cut)
            places = np.array(corner) + (np.arange(3)[:, None] == along) * self._steps[self._is_cut]
            points = lattice.points(node[:, which] + (start[:, None] + places) / 2)
            free = np.bincount(which, walls.wall_kinds(domain, points) == Kind.FREE, len(part))
            agree = (free == 0) | (free == np.bincount(which, minlength=len(part)))
            kind[agree] = np.where(free[agree], Kind.FREE, Kind.FIXED)
        for axis, position, plane_kind in (*walls.faces(domain), *walls.mirrors(domain)):
            plane = round(2 * (position - lattice.origin[axis]) / lattice.spacing[axis])
            kind[2 * node[axis] + start[axis] == (plane or -1)] = plane_kind
        normals = self.areas[:, 0] - self.areas[:, 1]
        kept = np.abs(normals).max(axis=0) > _LEAST_AREA
        areas = normals * lattice.cell_volume / np.array(lattice.spacing)[:, None] / 4
        return WallPoints(part[kept], offset[:, kept], areas[:, kept], kind[kept])


def _face_areas(is_inside: Mask, edges: Floats, axis: int) -> Floats:
    """(2, octants): the area inside of the two faces across an axis, by marching squares."""
    one, other = (np.moveaxis(edges[k], axis, 0) for k in range(3) if k != axis)
    a, b = np.minimum(one, 1), np.minimum(other, 1)
    # A corner with both edges whole takes what the other corners leave of the polygon.
    onward = one[:, :, ::-1], other[:, ::-1]
    rest = np.where(np.maximum(*onward) == _UNCUT, 0.25, (1 - onward[0] * onward[1]) / 2)
    shares = np.where((one == _UNCUT) & (other == _UNCUT), rest, a * b / 2)
    return np.asarray((shares * np.moveaxis(is_inside, axis, 0)).sum(axis=(1, 2)))


def _links(
    patch: Patch, cells: Integers, labels: Integers, node: Integers, own: Mask, faces: Floats
) -> tuple[Links, Integers]:
    """Also returns the nodes of the whole cells that are linked, numbered after the parts."""
    firsts, shape = np.array([[nodes.start] for nodes in patch]), tuple(map(len, patch[::-1]))
    names = np.ravel_multi_index(tuple((cells - firsts)[::-1]), shape)
    found, whole = [], []
    for axis, side in itertools.product(range(3), (0, 1)):
        beside = node - firsts + (2 * side - 1) * (np.arange(3) == axis)[:, None]
        is_open = (faces[axis, side] > 0) & (beside[axis] >= 0) & (beside[axis] < len(patch[axis]))
        part = np.flatnonzero(is_open)
        name = np.ravel_multi_index(tuple(beside[::-1, part]), shape)
        cell = np.minimum(np.searchsorted(names, name), len(names) - 1)
        corner = own.take(2 * side, axis).reshape(9, -1)[:, part].argmax(axis=0)
        other = labels.take(2 - 2 * side, axis).reshape(9, -1)[corner, cell]
        is_whole = names[cell] != name
        kept = is_whole | bool(side)  # Two cut cells are linked from the lower one alone.
        ends = [part[kept], np.where(is_whole, -1 - name, other)[kept]][:: 2 * side - 1]
        found.append((*ends, np.full(len(ends[0]), axis), faces[axis, side, part[kept]]))
        whole.append(name[is_whole])
    links, names = Links(*side_by_side(found)), np.unique(np.hstack(whole))
    for end in links[:2]:
        end[end < 0] = node.shape[1] + np.searchsorted(names, -1 - end[end < 0])
    return links, np.array(np.unravel_index(names, shape)[::-1]) + firsts

"""The triangles of a closed surface, turned to face outwards, and their neighbours.

The inside is what an odd number of shells enclose. Shells may touch in points, in edges and in
whole faces, and a file need not orient them. Side 3 t + i of triangle t runs from its corner i to
the next.
"""

from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.geometry.graphs import component_roots, components, least_of_each, matches
from parshift.geometry.surface import (
    RAY,
    Surface,
    Triangles,
    area_vectors,
    cast_rays,
    edge_ends,
    edge_keys,
    pairs_by_key,
)

_FLAT_ANGLE = 1e-4
"""Triangles that turn by less are in one plane, but for the rounding of their vertices."""
_VOTERS = 32
"""The triangles of a sheet from which rays are cast, in case some of them touch another shell."""
_RAYS = 128
"""Along each side of the box, in the search for overlaps."""
_INNER_POINT = np.array([0.2718281828, 0.3141592654, 0.4140125518])


@frozen(eq=False)
class Shells:
    vertices: Floats
    faces: Integers
    """Anticlockwise as seen from outside. Where shells touch, each has vertices of its own."""
    twins: Integers
    """For each side, the one that bounds the same wedge of the solid. It runs the other way."""

    @classmethod
    def of(cls, surface: Surface) -> "Shells":
        """ConvergenceError if the triangles bound no solid."""
        faces = surface.faces.astype(np.int64)
        faces = np.where(_faces_inwards(surface)[:, None], faces[:, ::-1], faces)
        return cls.of_oriented(surface.vertices, faces)

    @classmethod
    def of_voxels(cls, inside: Mask, corner: Floats, sides: Floats) -> "Shells":
        """Around the voxels of a mask, which is indexed [x, y, z] from its lowest corner."""
        squares, nodes = [], np.add(inside.shape, 1)
        strides = np.array([nodes[1] * nodes[2], nodes[2], 1])
        for axis in range(3):
            steps = np.diff(inside.view(np.int8), axis=axis, prepend=np.int8(0), append=np.int8(0))
            _, s, t = np.roll(strides, -axis)
            squares += [(np.argwhere(steps == -1) @ strides)[:, None] + [0, s, s + t, t]]
            squares += [(np.argwhere(steps == 1) @ strides)[:, None] + [0, t, s + t, s]]
        used, faces = np.unique(np.vstack(squares)[:, [0, 1, 2, 0, 2, 3]], return_inverse=True)
        vertices = corner + sides * np.transpose(np.unravel_index(used, tuple(nodes)))
        return cls.of_oriented(vertices, faces.reshape(-1, 3))

    @classmethod
    def of_oriented(cls, vertices: Floats, faces: Integers) -> "Shells":
        twins = _twins(vertices, faces)
        fans = components(faces.size, np.arange(faces.size), _following(twins))
        copies = np.empty((fans.max() + 1, 3))
        copies[fans] = vertices[faces.ravel()]
        return cls(copies, fans.reshape(-1, 3), twins)

    def split(self, values: Floats) -> "Shells":
        """With the triangles divided along the zeros of a linear function of their vertices."""
        vertices, faces = self.vertices, self.faces
        ends = edge_ends(keys := np.unique(edge_keys(faces)))
        crosses = values[ends[0]] * values[ends[1]] < 0
        keys, (one, other) = keys[crosses], ends[:, crosses]
        shares = (values[one] / (values[one] - values[other]))[:, None]
        vertices = np.r_[vertices, vertices[one] + shares * (vertices[other] - vertices[one])]
        # A triangle has at most two sides that cross, and each pass divides one of them.
        for _ in range(2):
            is_cut = np.isin(edge_keys(faces), keys).reshape(-1, 3)
            at = np.flatnonzero(is_cut.any(axis=1))
            turned = faces[at[:, None], (is_cut[at].argmax(axis=1)[:, None] + range(3)) % 3]
            middles = len(self.vertices) + np.searchsorted(keys, edge_keys(turned)[::3])
            halves = np.c_[turned[:, 0], middles, turned[:, 2]], np.c_[middles, turned[:, 1:]]
            faces = np.vstack([np.delete(faces, at, axis=0), *halves])
        return self.of_oriented(vertices, faces) if len(keys) else self

    @cached_property
    def area_vectors(self) -> Floats:
        return area_vectors(self.vertices, self.faces)

    @cached_property
    def volume(self) -> float:
        offsets = self.vertices[self.faces[:, 0]] - self.vertices.mean(axis=0)
        return float((offsets * self.area_vectors).sum() / 3)

    def overlap(self) -> float:
        """About the volume that is enclosed twice or inside out, where the surface crosses itself.

        That is where the winding number along a grid of rays is neither 0 nor 1.
        """
        low, steps = self.vertices.min(axis=0), np.ptp(self.vertices, axis=0) / _RAYS
        points = ((self.vertices - low) / steps - _INNER_POINT).T
        hits = cast_rays(points, self.faces, range(_RAYS), range(_RAYS))
        order = np.lexsort((hits.positions, hits.columns, hits.rows))
        order = order[hits.passes[order]]
        windings = np.cumsum(-np.sign(self.area_vectors[hits.triangles[order], 0]))[:-1]
        lengths = np.abs(np.diff(hits.positions[order]))
        return float(lengths[(windings < 0) | (windings > 1)].sum() * steps.prod())

    @cached_property
    def _angles(self) -> Floats:
        """Of the solid's wedge at each side."""
        return _wedge_angles(self.vertices, self.faces, np.arange(self.faces.size), self.twins)

    @cached_property
    def _is_flat(self) -> Mask:
        return np.asarray(np.abs(self._angles - np.pi) < _FLAT_ANGLE)

    def edges(self) -> tuple[Floats, Floats, Integers]:
        """Where the surface turns: the (n, 2, 3) ends, the inner angles, and (2, n) triangles."""
        sides = np.flatnonzero(~self._is_flat & (np.arange(self.faces.size) < self.twins))
        both = np.array([sides, self.twins[sides]])
        return self.vertices[self.faces.ravel()[both.T]], self._angles[sides], both // 3

    @cached_property
    def widths(self) -> Floats:
        """For each triangle, 4 area / perimeter of its flat face: the side, if that is a square."""
        flat, turning = np.flatnonzero(self._is_flat), np.flatnonzero(~self._is_flat)
        face = components(len(self.faces), flat // 3, self.twins[flat] // 3)
        ends = self.vertices[self.faces.ravel()[[turning, self.twins[turning]]]]
        lengths = np.linalg.norm(ends[1] - ends[0], axis=1)
        areas = np.bincount(face, np.linalg.norm(self.area_vectors, axis=1))
        perimeters = np.bincount(face[turning // 3], lengths, len(areas))
        return np.asarray(4 * areas / np.maximum(perimeters, 1e-300))[face]


def _following(sides: Integers) -> Integers:
    """The next side of the same triangle."""
    return np.asarray(sides + np.where(sides % 3 == 2, -2, 1))


def _wedge_angles(vertices: Floats, faces: Integers, sides: Integers, others: Integers) -> Floats:
    """From each side's triangle, through the solid, to that of a side that runs the other way."""
    corners, normals = faces.ravel(), area_vectors(vertices, faces)
    along = vertices[corners[_following(sides)]] - vertices[corners[sides]]
    one, other = normals[sides // 3], normals[others // 3]
    sines = (np.cross(one, other) * along).sum(axis=1)
    cosines = (one * other).sum(axis=1) * np.linalg.norm(along, axis=1)
    return np.asarray(np.pi - np.arctan2(sines, cosines))


def _twins(vertices: Floats, faces: Integers) -> Integers:
    starts, stops = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    side, other = matches(starts << 32 | stops, stops << 32 | starts)
    twins = np.full(faces.size, -1)
    twins[side] = other
    if len(shared := np.flatnonzero(np.bincount(side)[side] > 1)):
        side, other = side[shared], other[shared]
        # A triangle in the same place belongs to a shell that touches this one from outside.
        angles = (_wedge_angles(vertices, faces, side, other) - _FLAT_ANGLE) % (2 * np.pi)
        nearest = least_of_each(side, angles)
        twins[side[nearest]] = other[nearest]
    if len(lost := np.flatnonzero((twins < 0) | (twins[twins] != np.arange(faces.size)))):
        raise _no_solid(vertices[starts[lost[0]]])
    return twins


def _no_solid(point: Floats) -> ConvergenceError:
    place = ", ".join(f"{x:.6g}" for x in point)
    return ConvergenceError(f"the surface has no inside and outside near ({place})")


def _two_colouring(count: int, pairs: Integers, differ: Mask) -> tuple[Integers, Mask]:
    """The lowest vertex of each one's component of a graph, and whether their colours differ."""
    one, other = 2 * pairs
    links = np.array([np.r_[one, one + 1], np.r_[other + differ, other + ~differ]])
    roots = component_roots(2 * count, links)[::2]
    return roots // 2, roots % 2 == 1


def _faces_inwards(surface: Surface) -> Mask:
    """Sheets end where more than two triangles meet. Each is oriented, and then turned."""
    vertices, faces = surface.vertices, surface.faces
    _, edge, uses = np.unique(edge_keys(faces), return_inverse=True, return_counts=True)
    plain = np.flatnonzero(uses[edge] == 2)
    _, sides = pairs_by_key(edge[plain], plain)
    starts = faces.ravel()[sides]
    roots, is_turned = _two_colouring(len(faces), sides // 3, starts[0] == starts[1])
    normals = area_vectors(vertices, faces) * np.where(is_turned, -1, 1)[:, None]
    if not roots.any():
        volume = ((vertices[faces[:, 0]] - vertices.mean(axis=0)) * normals).sum()
        return np.asarray(is_turned ^ (volume < 0))
    sheet = np.unique(roots, return_inverse=True)[1]
    return np.asarray(is_turned ^ _sheets_inwards(surface, sheet, normals)[sheet])


def _sheets_inwards(surface: Surface, sheet: Integers, normals: Floats) -> Mask:
    """By the parity of a ray's crossings. Of two sheets that touch, each faces the other."""
    triangles, counts = Triangles(surface), np.bincount(sheet)
    rises = normals @ RAY
    order = np.lexsort((-np.abs(rises), sheet))
    ranks = np.arange(len(sheet)) - (np.cumsum(counts) - counts)[sheet[order]]
    voters = order[ranks % -(-counts // _VOTERS)[sheet[order]] == 0]
    points = _INNER_POINT @ surface.vertices[surface.faces[voters]]
    ray, met, heights = triangles.hits(points.T)
    ray, met, heights = (each[met != voters[ray]] for each in (ray, met, heights))
    touches = np.abs(heights * rises[met]) < triangles.tolerance * np.linalg.norm(
        normals[met], axis=1
    )
    is_under_solid = np.bincount(ray[~touches & (heights > 0)], minlength=len(voters)) % 2 == 1
    is_alone = np.bincount(ray[touches], minlength=len(voters)) == 0
    if len(fins := np.flatnonzero(~is_alone & ~is_under_solid)) > len(voters) / 100:
        raise _no_solid(points[fins[0]])
    votes = np.bincount(sheet[voters], is_alone * rises[voters] * (2 * is_under_solid - 1))
    # Sheets with votes are tied to vertex 0 of a graph, and the others to those that they touch.
    known, one, other = np.flatnonzero(votes), voters[ray[touches]], met[touches]
    one, other = (each[votes[sheet[one]] == 0] for each in (one, other))
    pairs = np.array([np.r_[0 * known, 1 + sheet[one]], 1 + np.r_[known, sheet[other]]])
    differ = np.r_[votes[known] > 0, rises[one] * rises[other] > 0]
    return _two_colouring(1 + len(counts), pairs, differ)[1][1:]

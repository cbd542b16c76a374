"""The flat faces of a triangle mesh, and which points it encloses."""

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.geometry.connectivity import components
from parshift.geometry.grids import longest_side
from parshift.geometry.surface import FILE_ROUNDING, Surface, area_vectors, edge_keys, pairs_by_key

_FLAT = 4 * FILE_ROUNDING
"""Of the solid's size. Triangles this near one plane are one face, whose vertices were rounded."""
_RAY = np.array([0.2718281828, 0.3141592654])
"""The slopes of x and y along the rays that test points. No face is likely to contain one."""


class Triangles:
    """Those of a surface, for tests on (3, n) points."""

    def __init__(self, surface: Surface) -> None:
        import shapely

        self._corners = surface.vertices[surface.faces]
        self._tolerance = _FLAT * longest_side(surface)
        shadows = _shadows(self._corners)
        self._tree = shapely.STRtree(shapely.box(*shadows.min(axis=1).T, *shadows.max(axis=1).T))

    def contains(self, points: Floats) -> Mask:
        point, heights = self._hits(points)
        return np.bincount(point[heights > 0], minlength=points.shape[1]) % 2 == 1

    def is_doubled(self, points: Floats) -> Mask:
        """Whether two shells touch at each point."""
        point, heights = self._hits(points)
        return np.bincount(point[np.abs(heights) < self._tolerance], minlength=points.shape[1]) > 1

    def _hits(self, points: Floats) -> tuple[Integers, Floats]:
        """Where the line through each of (3, n) points meets a triangle, as a rise in z."""
        import shapely

        point, triangle = self._tree.query(shapely.points(_shadows(points.T)))
        corners = self._corners[triangle] - points.T[point, None]
        x, y = np.moveaxis(_shadows(corners), 2, 0)
        shares = np.roll(x * np.roll(y, -1, axis=1) - y * np.roll(x, -1, axis=1), -1, axis=1)
        meets = (shares > 0).all(axis=1) | (shares < 0).all(axis=1)
        shares = shares[meets]
        return point[meets], (shares * corners[meets, :, 2]).sum(axis=1) / shares.sum(axis=1)


class Facets(Triangles):
    """`planes`, `extents` and `uncertainty` are as in `LevelSets`."""

    def __init__(self, surface: Surface, most: int) -> None:
        super().__init__(surface)
        self._areas = area_vectors(surface.vertices, surface.faces)
        _, pairs = pairs_by_key(edge_keys(surface.faces), np.arange(surface.faces.size) // 3)
        face = components(len(surface.faces), pairs[:, self._are_coplanar(*pairs)])
        largest = self._largest(face)
        if len(largest) <= 10 * most:  # Faces that do not touch may share a plane too.
            pairs = largest[np.array(np.triu_indices(len(largest), 1))]
            joined = face[pairs[:, self._are_coplanar(*pairs)]]
            face = components(face.max() + 1, joined)[face]
            largest = self._largest(face)
        if len(largest) > most:
            raise ConvergenceError(
                f"splines follow at most {most} flat faces, and this surface has {len(largest):,}; "
                "if they stand for a smooth solid, give that as an inequality"
            )
        groups = [self._corners[face == face[each]].reshape(-1, 3) for each in largest]
        self.planes = np.transpose([_fitted_plane(points) for points in groups])
        self.extents = np.stack(
            [(g.min(axis=0) - self._tolerance, g.max(axis=0) + self._tolerance) for g in groups], -1
        )
        self.uncertainty = max(
            float(np.abs(points @ plane[:3] - plane[3]).max())
            for points, plane in zip(groups, self.planes.T, strict=True)
        )

    def _largest(self, face: Integers) -> Integers:
        """The largest triangle of each face that has any area."""
        sizes = np.linalg.norm(self._areas, axis=1)
        order = np.lexsort((-sizes, face))
        first = order[np.flatnonzero(np.diff(face[order], prepend=-1))]
        return first[sizes[first] > 0]

    def _are_coplanar(self, one: Integers, other: Integers) -> Mask:
        """Judged by the plane of the larger, which rounding tilts less."""
        sizes = np.linalg.norm(self._areas, axis=1)
        large, small = np.where(sizes[one] >= sizes[other], [one, other], [other, one])
        offsets = self._corners[small] - self._corners[large, :1]
        heights = np.abs(np.einsum("ijk,ik->ij", offsets, self._areas[large])).max(axis=1)
        # A triangle without area lies in the planes on both its sides, and must not join them.
        return np.asarray((heights <= self._tolerance * sizes[large]) & (sizes[small] > 0))


def _shadows(points: Floats) -> Floats:
    """Of (..., 3) points, cast along the rays onto the plane z = 0."""
    return np.asarray(points[..., :2] - points[..., 2:] * _RAY)


def _fitted_plane(points: Floats) -> Floats:
    offsets = points - points[0]
    middle = offsets.mean(axis=0)
    normal = np.linalg.svd(offsets - middle, full_matrices=False)[2][-1]
    return np.append(normal, normal @ (points[0] + middle))

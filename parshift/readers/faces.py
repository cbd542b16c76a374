"""A closed surface from numbered vertices and polygonal faces.

trimesh splits every face into a fan of triangles. Where a face is not convex, some of those lie
outside it, and would be walls in the solid. Such a face is split by ear clipping instead (Meisters,
Amer. Math. Monthly 82, 1975).
"""

import numpy as np

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.errors import InputError
from parshift.geometry.polygons.segments import cross
from parshift.geometry.surface import Surface
from parshift.readers.welding import check_triangle_count, closed_surface

_MOST_CLIPPED = 50_000
"""Corners in all the faces that are not convex. More are refused, to bound the time."""
_FLAT = 1e-12
"""Of a face's area: a triangle with less is degenerate."""


def surface_of_faces(vertices: Floats, sizes: Integers, corners: Integers) -> Surface:
    """`corners` lists the vertices of each face in turn, counted from 0; `sizes` says how many."""
    if not len(sizes):
        raise InputError("it holds no faces; export the solid's surface, not its points or edges")
    starts = np.cumsum(sizes) - sizes
    is_missing = (corners < 0) | (corners >= len(vertices))
    if is_missing.any():
        number = np.searchsorted(starts, is_missing.argmax(), "right")
        raise InputError(f"face {number} names a vertex that the file does not have")
    if sizes.min() < 3:
        raise InputError(f"face {sizes.argmin() + 1} has fewer than three vertices")
    check_triangle_count(int((sizes - 2).sum()))
    face, second = expand_ranges(starts + 1, starts + sizes - 1)
    triangles = vertices[corners[np.column_stack([starts[face], second, second + 1])]]
    with np.errstate(all="ignore"):
        areas = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        normals = np.add.reduceat(areas, starts - 2 * np.arange(len(sizes)))
        is_bad = (areas * normals[face]).sum(axis=1) < _FLAT * (normals**2).sum(axis=1)[face]
    clipped = np.unique(face[is_bad])
    if sizes[clipped].sum() > _MOST_CLIPPED:
        raise InputError("it has too many faces that are not convex; export it triangulated")
    parts = [triangles[~np.isin(face, clipped)]]
    for k in clipped:
        parts.append(_ears(vertices[corners[starts[k] : starts[k] + sizes[k]]], normals[k], k + 1))
    return closed_surface(np.concatenate(parts))


def _ears(points: Floats, normal: Floats, number: int) -> Floats:
    axis = int(np.abs(normal).argmax())
    offsets = points - points[0]
    flat = offsets[:, (axis + 1) % 3] + 1j * np.sign(normal[axis]) * offsets[:, (axis + 2) % 3]
    least, left, ears = _FLAT * abs(normal[axis]), np.arange(len(points)), []
    left = left[flat != np.roll(flat, 1)]
    failures = 0
    while len(left) > 3:
        ear, others = flat[left[:3]], flat[left[3:]]
        # A face with a hole passes twice through the ends of the cut that leads to it.
        others = others[~np.isin(others, ear)]
        sides = cross((np.roll(ear, -1) - ear)[:, None], others - ear[:, None])
        if cross(ear[1] - ear[0], ear[2] - ear[0]) > least and not (sides >= -least).all(0).any():
            ears.append(left[:3])
            left, failures = np.delete(left, 1), 0
        elif (failures := failures + 1) > len(left):
            raise InputError(f"face {number} crosses itself; mend it, or export it triangulated")
        left = np.roll(left, -1)
    return np.asarray(points[np.array([*ears, left])])

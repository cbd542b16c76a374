"""From triangles or polygonal faces to a closed mesh, or an error that names the defect.

Equal vertices are welded. A mesh is then closed if each edge belongs to an even number of
triangles. A shell is a closed connected part of it. The test for overlapping shells is a heuristic:
it casts a fixed set of rays, and looks for a shell that is hit both inside and outside the rest.

A convex face is split into a fan of triangles. If a face is not convex, some of those would lie
outside it, and be walls in the solid. Such a face is split by ear clipping instead (Meisters,
Amer. Math. Monthly 82, 1975).
"""

import numpy as np

from parshift.arrays import Floats, Integers, expand_ranges
from parshift.errors import InputError
from parshift.geometry.graphs import component_roots, cross
from parshift.geometry.surface import (
    FILE_ROUNDING,
    Surface,
    area_vectors,
    cast_rays,
    edge_ends,
    edge_keys,
    pairs_by_key,
)

MAX_SURFACE_BYTES, _MAX_TRIANGLES = 512 * 2**20, 5_000_000
"""A larger file is refused before it is parsed, since every rank holds all the triangles."""
_SEAM_NEIGHBOURS = 8
"""A vertex on an open edge is welded to at most this many of its nearest. More cost time."""
_RAYS = 128
"""Per side of the bounding box. More would find smaller overlaps, and take longer."""
_TOUCHING = 10 * FILE_ROUNDING
"""Hits this close, relative to the solid's size, are where shells touch, and show no overlap."""
_OFF_CENTRE = np.sqrt([0.2, 0.3, 0.37])
"""Keeps the rays off the round coordinates at which shells touch."""
_MOST_CLIPPED = 50_000
"""Corners in all the faces that are not convex. More are refused, to bound the time."""
_FLAT = 1e-12
"""Of a face's area: a triangle with less is degenerate."""


def check_triangle_count(count: int) -> None:
    if not count:
        raise InputError("it holds no triangles")
    if count > _MAX_TRIANGLES:
        raise InputError(f"its {count:,} triangles are over the limit of {_MAX_TRIANGLES:,}")


def as_meant(stored: Floats) -> Floats:
    """Coordinates of any type, as doubles."""
    if stored.dtype.str[1:] != "f4":
        return stored.astype(np.float64)
    # Six digits survive single precision: 0.1 was meant, not 0.100000001.
    with np.errstate(all="ignore"):
        values = stored.astype(np.float64)
        places = 5 - np.floor(np.log10(np.abs(values)))
        up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
        short = np.rint(values * up / down) * down / up
        return np.where(short.astype(np.float32) == stored, short, values)


def closed_surface(triangles: Floats) -> Surface:
    """From (n, 3 corners, 3 axes) coordinates."""
    finite = np.isfinite(triangles).all(axis=(1, 2))
    if not finite.all():
        raise InputError(f"triangle {finite.argmin() + 1} has a coordinate that is not finite")
    points = triangles.reshape(-1, 3)
    firsts, numbers = _distinct_rows(points)
    vertices, faces = points[firsts], _nondegenerate(numbers.reshape(-1, 3))
    faces = _repaired(vertices, faces)
    used, faces = np.unique(faces, return_inverse=True)
    surface = Surface(vertices[used], faces.reshape(-1, 3).astype(np.int32))
    _refuse_overlap(surface.vertices, surface.faces)
    return surface


def _distinct_rows(rows: Floats | Integers) -> tuple[Integers, Integers]:
    """Like np.unique's index and inverse along axis 0, in a fraction of its time."""
    order = np.lexsort(rows.T)
    ordered = rows[order]
    is_new = np.ones(len(rows), dtype=bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    numbers = np.empty(len(rows), dtype=np.int64)
    numbers[order] = np.cumsum(is_new) - 1
    return order[is_new], numbers


def _nondegenerate(faces: Integers) -> Integers:
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if not len(faces):
        raise InputError("it has no triangle with an area")
    return faces


def _open_edges(faces: Integers) -> Integers:
    keys, uses = np.unique(edge_keys(faces), return_counts=True)
    return edge_ends(keys[uses % 2 == 1])


def _repaired(vertices: Floats, faces: Integers) -> Integers:
    """Weld seams, and drop repeated or degenerate triangles if the rest is closed."""
    tolerance = FILE_ROUNDING * np.ptp(vertices[faces.ravel()], axis=0).max()
    loose = np.unique(_open_edges(faces))
    if len(loose):
        from scipy.spatial import KDTree

        distances, nearest = KDTree(vertices[loose]).query(
            vertices[loose], k=_SEAM_NEIGHBOURS, distance_upper_bound=tolerance
        )
        at, rank = np.nonzero(np.isfinite(distances))
        labels = component_roots(len(vertices), loose[np.array([at, nearest[at, rank]])])
        faces = _nondegenerate(labels[faces])
    single = faces[_distinct_rows(np.sort(faces, axis=1))[0]]
    for attempt in (single, faces):
        if not _open_edges(attempt).size:
            return attempt
    for attempt in (single, faces):
        areas = np.linalg.norm(area_vectors(vertices, attempt), axis=1)
        attempt = attempt[areas > tolerance**2]
        if len(attempt) and not _open_edges(attempt).size:
            return attempt
    gaps = _open_edges(faces)
    start, end = map(_point, vertices[gaps[:, 0]])
    raise InputError(
        f"the surface is not closed: {gaps.shape[1]} edges lack a matching triangle, "
        f"such as the one from {start} to {end}"
    )


def _shell_labels(faces: Integers) -> Integers:
    """For each triangle, the lowest triangle of its shell."""
    _, edge, uses = np.unique(edge_keys(faces), return_inverse=True, return_counts=True)
    owner, manifold = np.arange(faces.size) // 3, uses[edge] == 2
    patches = component_roots(len(faces), pairs_by_key(edge[manifold], owner[manifold])[1])
    # At an edge with more than two triangles, only the patches that end there are joined.
    keys, counts = np.unique(edge[~manifold] << 32 | patches[owner[~manifold]], return_counts=True)
    return component_roots(len(faces), pairs_by_key(*edge_ends(keys[counts % 2 == 1]))[1])[patches]


def _refuse_overlap(vertices: Floats, faces: Integers) -> None:
    """A shell must lie wholly in or out of the others, or what they share would be a cavity."""
    labels = _shell_labels(faces)
    if not labels.any():
        return
    low, step = vertices.min(axis=0), np.ptp(vertices, axis=0) / _RAYS
    points = ((vertices - low) / step - _OFF_CENTRE).T
    found = []
    for axis in range(3):
        hits = cast_rays(np.roll(points, -axis, axis=0), faces, range(_RAYS), range(_RAYS))
        order = np.lexsort((hits.positions, hits.columns, hits.rows))
        order = order[hits.passes[order]]
        places = np.array([hits.positions, hits.columns, hits.rows])[:, order]
        shell = labels[hits.triangles[order]]
        # Each ray passes each shell an even number of times, so one count serves all rays.
        own_count = np.argsort(np.argsort(shell, kind="stable"))
        enclosed = (np.arange(len(shell)) - own_count) % 2
        gaps = np.abs(np.diff(places, prepend=np.inf, append=np.inf)).max(axis=0)
        apart = np.minimum(gaps[:-1], gaps[1:]) > _TOUCHING * _RAYS
        found.append(np.vstack([shell, enclosed, np.roll(places, axis, axis=0)])[:, apart])
    samples = np.hstack(found)
    shell, enclosed = samples[:2]
    crossing = np.flatnonzero((enclosed == 1) & np.isin(shell, shell[enclosed == 0]))
    if len(crossing):
        place = _point(low + (samples[2:, crossing[0]] + _OFF_CENTRE) * step)
        raise InputError(f"two of its shells overlap near {place}; unite them before exporting")


def _point(coordinates: Floats) -> str:
    return "(" + ", ".join(f"{value + 0.0:.9g}" for value in coordinates) + ")"


def surface_of_faces(vertices: Floats, sizes: Integers, corners: Integers) -> Surface:
    """`corners` lists the vertices of each face in turn, counted from 0; `sizes` says how many."""
    if sizes.max(initial=0) < 3:
        raise InputError("it holds no faces; export the solid's surface, not its points or edges")
    starts = np.cumsum(sizes) - sizes
    is_missing = (corners < 0) | (corners >= len(vertices))
    if is_missing.any():
        number = np.searchsorted(starts, is_missing.argmax(), "right")
        raise InputError(f"face {number} names a vertex that the file does not have")
    (numbers,) = np.nonzero(sizes >= 3)  # The others are points and lines.
    starts, sizes = starts[numbers], sizes[numbers]
    check_triangle_count(int((sizes - 2).sum()))
    face, second = expand_ranges(starts + 1, starts + sizes - 1)
    triangles = vertices[corners[np.column_stack([starts[face], second, second + 1])]]
    with np.errstate(all="ignore"):
        areas = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
        normals = np.add.reduceat(areas, np.cumsum(sizes - 2) - (sizes - 2))
        is_bad = (areas * normals[face]).sum(axis=1) < _FLAT * (normals**2).sum(axis=1)[face]
    clipped = np.unique(face[is_bad])
    if sizes[clipped].sum() > _MOST_CLIPPED:
        raise InputError("it has too many faces that are not convex; export it triangulated")
    parts = [triangles[~np.isin(face, clipped)]]
    for k in clipped:
        points = vertices[corners[starts[k] : starts[k] + sizes[k]]]
        parts.append(_ears(points, normals[k], numbers[k] + 1))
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

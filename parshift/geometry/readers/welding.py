"""From loose triangles to a closed surface, or to the place where they make none."""

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.geometry.surfaces import shells
from parshift.geometry.surfaces.piercing import pierce
from parshift.geometry.surfaces.surface import Surface

_PROBES = 128
_OFF_CENTRE = np.sqrt([0.2, 0.3, 0.37])
"""Keeps the probing lines off the round coordinates at which shells touch."""


def closed_surface(triangles: Floats) -> Surface:
    """From (n, 3 corners, 3 axes) coordinates."""
    points = triangles.reshape(-1, 3)
    firsts, numbers = _distinct_rows(points)
    vertices, faces = points[firsts], _proper(numbers.reshape(-1, 3))
    faces = _mended(vertices, faces)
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


def _proper(faces: Integers) -> Integers:
    faces = faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
    if not len(faces):
        raise InputError("it has no triangle with an area")
    return faces


def _open_edges(faces: Integers) -> Integers:
    keys, uses = np.unique(shells.edge_keys(faces), return_counts=True)
    return shells.edge_ends(keys[uses % 2 == 1])


def _mended(vertices: Floats, faces: Integers) -> Integers:
    """Close seams of rounding, and drop repeated or flat triangles if the rest is closed."""
    reach = shells.FILE_ROUNDING * np.ptp(vertices[faces.ravel()], axis=0).max()
    loose = np.unique(_open_edges(faces))
    if len(loose):
        from scipy.spatial import KDTree

        distances, nearest = KDTree(vertices[loose]).query(
            vertices[loose], k=8, distance_upper_bound=reach
        )
        at, rank = np.nonzero(np.isfinite(distances))
        labels = shells.components(len(vertices), loose[at], loose[nearest[at, rank]])
        faces = _proper(np.unique(labels, return_index=True)[1][labels][faces])
    single = faces[_distinct_rows(np.sort(faces, axis=1))[0]]
    for attempt in (single, faces):
        if not _open_edges(attempt).size:
            return attempt
    for attempt in (single, faces):
        areas = np.linalg.norm(shells.area_vectors(vertices, attempt), axis=1)
        attempt = attempt[areas > reach**2]
        if len(attempt) and not _open_edges(attempt).size:
            return attempt
    gaps = _open_edges(faces)
    start, end = map(_point, vertices[gaps[:, 0]])
    raise InputError(
        f"the surface is not closed: {gaps.shape[1]} edges lack a matching triangle, "
        f"such as the one from {start} to {end}"
    )


def _refuse_overlap(vertices: Floats, faces: Integers) -> None:
    """A shell must lie wholly in or out of the others, or what they share would be a cavity."""
    labels = shells.shell_labels(faces)
    if not labels.any():
        return
    low, step = vertices.min(axis=0), np.ptp(vertices, axis=0) / _PROBES
    points = ((vertices - low) / step - _OFF_CENTRE).T
    found = []
    for axis in range(3):
        hits = pierce(np.roll(points, -axis, axis=0), faces, range(_PROBES), range(_PROBES))
        order = np.lexsort((hits.positions, hits.columns, hits.rows))
        order = order[hits.passes[order]]
        places = np.array([hits.positions, hits.columns, hits.rows])[:, order]
        shell = labels[hits.triangles[order]]
        # Every line passes every shell an even number of times, so counts run on over lines.
        own_count = np.argsort(np.argsort(shell, kind="stable"))
        enclosed = (np.arange(len(shell)) - own_count) % 2
        gaps = np.abs(np.diff(places, prepend=np.inf, append=np.inf)).max(axis=0)
        apart = np.minimum(gaps[:-1], gaps[1:]) > 10 * shells.FILE_ROUNDING * _PROBES
        found.append(np.vstack([shell, enclosed, np.roll(places, axis, axis=0)])[:, apart])
    probes = np.hstack(found)
    shell, enclosed = probes[:2]
    crossing = np.flatnonzero((enclosed == 1) & np.isin(shell, shell[enclosed == 0]))
    if len(crossing):
        place = _point(low + (probes[2:, crossing[0]] + _OFF_CENTRE) * step)
        raise InputError(f"two of its shells overlap near {place}; unite them before exporting")


def _point(coordinates: Floats) -> str:
    return "(" + ", ".join(f"{value + 0.0:.9g}" for value in coordinates) + ")"

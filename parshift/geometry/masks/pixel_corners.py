"""The landmarks of a mask: those of a few blocks, if that is what it shows."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.masks.pixels import Pixels
from parshift.geometry.polygons.corners import outline_landmarks

_MOST_PLANES = 40


def pixel_landmarks(pixels: Pixels, faces: Sequence[Floats]) -> Landmarks:
    """`faces` has the coordinates of the pixels' faces for each axis, x first."""
    landmarks = _block_landmarks(pixels, faces)
    detail = min(landmarks.detail, landmarks.hole)
    return replace(landmarks, hole=_smallest_hole(pixels, faces), detail=detail)


def _smallest_hole(pixels: Pixels, faces: Sequence[Floats]) -> float:
    """In 2D only: a 3D mask is never unpacked whole."""
    if len(faces) == 3:
        return np.inf
    from scipy import ndimage

    outside = pixels.take([np.arange(count) for count in pixels.shape]) < pixels.full / 2
    labels, _ = ndimage.label(np.pad(outside, 1, constant_values=True), np.ones((3, 3)))
    steps = [float(each[1] - each[0]) for each in reversed(faces)]
    sizes = (
        max((span.stop - span.start) * step for span, step in zip(spans, steps, strict=True))
        for spans in ndimage.find_objects(labels)[1:]
    )
    return min(sizes, default=np.inf)


def _block_landmarks(pixels: Pixels, faces: Sequence[Floats]) -> Landmarks:
    changes = [] if pixels.soft else _changes(pixels)
    if not changes or max(map(len, changes)) > _MOST_PLANES:
        # Grids that don't resolve the steps of the pixels tend to a smoother shape's values.
        return Landmarks(detail=float(max(each[1] - each[0] for each in faces)))
    planes = [each[indices] for each, indices in zip(faces, changes, strict=True)]
    if len(planes) == 3:
        vertices = np.transpose([np.resize(each, _MOST_PLANES) for each in planes])
        thinnest = [float(np.diff(each).min()) for each in planes if len(each) > 2]
        return Landmarks(vertices, detail=min(thinnest, default=np.inf))
    import shapely

    x, y = planes
    row, column = np.nonzero(pixels.take([indices[:-1] for indices in changes[::-1]]))
    union = shapely.union_all(shapely.box(x[column], y[row], x[column + 1], y[row + 1]))
    rings = shapely.get_rings(shapely.get_parts(union))
    return outline_landmarks(tuple(shapely.get_coordinates(ring)[:-1] for ring in rings), ())


def _changes(pixels: Pixels) -> list[Integers]:
    """For each axis, x first, the pixel faces in whose plane some of the boundary lies."""
    marks = [np.zeros(count + 1, dtype=bool) for count in pixels.shape]
    previous = np.zeros(pixels.shape[1:], dtype=bool)
    for index in range(pixels.shape[0]):
        layer = pixels.layer(index) > 0
        marks[0][index] = (layer != previous).any()
        for axis, marked in enumerate(marks[1:]):
            marked[np.nonzero(np.diff(layer, axis=axis, prepend=False, append=False))[axis]] = True
        previous = layer
    marks[0][-1] = previous.any()
    return [np.flatnonzero(marked) for marked in reversed(marks)]

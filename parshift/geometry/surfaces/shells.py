"""How the triangles of a surface hang together."""

import math

import numpy as np

from parshift.arrays import Floats, Integers

FILE_ROUNDING = 1e-6
"""What seven digits leave in doubt, as a share of a solid's size."""
_CREASE = math.cos(math.radians(30))


def edge_keys(faces: Integers) -> Integers:
    """One number for each side of each triangle, the same from both ends; see `edge_ends`."""
    ends = faces.astype(np.int64), np.roll(faces, -1, axis=1).astype(np.int64)
    return np.asarray(np.minimum(*ends) << 32 | np.maximum(*ends)).ravel()


def edge_ends(keys: Integers) -> Integers:
    return np.array(np.divmod(keys, 2**32))


def components(count: int, one: Integers, other: Integers) -> Integers:
    """A label for each of `count` things, the same for those that are linked."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    links = coo_matrix((np.ones(len(one), dtype=bool), (one, other)), shape=(count, count))
    return np.asarray(connected_components(links, directed=False)[1], dtype=np.int64)


def shell_labels(faces: Integers) -> Integers:
    """For each triangle of a closed surface, the closed shell that it belongs to."""
    _, edge, uses = np.unique(edge_keys(faces), return_inverse=True, return_counts=True)
    owner, plain = np.arange(faces.size) // 3, uses[edge] == 2
    patches = components(len(faces), *_sharing(edge[plain], owner[plain])[1:])
    # Where more than two triangles meet, only patches that end there need each other.
    pairs, counts = np.unique(edge[~plain] << 32 | patches[owner[~plain]], return_counts=True)
    return components(len(faces), *_sharing(*edge_ends(pairs[counts % 2 == 1]))[1:])[patches]


def smallest_features(vertices: Floats, faces: Integers) -> tuple[float, float]:
    """The sizes of the smallest shell and network of creases, such as the rim of a bore."""
    keys, one, other = _sharing(edge_keys(faces), np.arange(faces.size) // 3)
    normals = area_vectors(vertices, faces)
    areas = np.linalg.norm(normals, axis=1)
    alignment = np.abs((normals[one] * normals[other]).sum(axis=1))
    creases = keys[alignment < _CREASE * areas[one] * areas[other]]
    return _least_size(vertices, edge_ends(keys)), _least_size(vertices, edge_ends(creases))


def area_vectors(vertices: Floats, faces: Integers) -> Floats:
    first, second, third = vertices[faces.T]
    return np.asarray(np.cross(second - first, third - first) / 2)


def _sharing(keys: Integers, owners: Integers) -> tuple[Integers, Integers, Integers]:
    """Enough pairs of owners to link all those with the same key, after their keys."""
    order = np.argsort(keys)
    keys, owners = keys[order], owners[order]
    same = np.flatnonzero(keys[1:] == keys[:-1])
    return keys[same], owners[same], owners[same + 1]


def _least_size(vertices: Floats, edges: Integers) -> float:
    if not edges.size:
        return math.inf
    used = np.unique(edges)
    labels = components(len(vertices), *edges)[used]
    order = np.argsort(labels)
    points, firsts = vertices[used[order]], np.flatnonzero(np.diff(labels[order], prepend=-1))
    sizes = np.maximum.reduceat(points, firsts) - np.minimum.reduceat(points, firsts)
    return float(sizes.max(axis=1).min())

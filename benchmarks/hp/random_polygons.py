"""Seeded random simple polygons of 5 to 30 vertices, in four families."""

import itertools
import math

import numpy as np
import shapely

from parshift.arrays import Floats

COUNT, FIRST_HELD_OUT = 61, 45
_DECIMALS = 3
_LEAST_CLEARANCE = 0.01
"""Between a vertex and another side, in a polygon that is about 2 across."""


def polygon(seed: int) -> tuple[str, Floats]:
    """The family, and the vertices in anticlockwise order."""
    random = np.random.default_rng(seed)
    family, draw = list(_FAMILIES.items())[seed % len(_FAMILIES)]
    # 7 is prime to 26, so consecutive seeds take every count from 5 to 30.
    count = 5 + 7 * seed % 26
    while True:
        vertices = draw(random, count).round(_DECIMALS)
        ring = shapely.LinearRing(vertices)
        if ring.is_simple and ring.minimum_clearance >= _LEAST_CLEARANCE:
            return family, vertices if ring.is_ccw else vertices[::-1]


def _around(random: np.random.Generator, radii: Floats) -> Floats:
    count = len(radii)
    angles = 2 * math.pi * (np.arange(count) + random.uniform(0, 0.9, count)) / count
    return radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])


def _star(random: np.random.Generator, count: int) -> Floats:
    return _around(random, random.uniform(0.3, 1, count))


def _rounded(random: np.random.Generator, count: int) -> Floats:
    """Near an ellipse, so that many angles are a little above or below π."""
    return _around(random, random.uniform(0.93, 1, count)) * (1, random.uniform(0.4, 1))


def _untangled(random: np.random.Generator, count: int) -> Floats:
    """A random tour whose crossings are undone by 2-opt moves. Few are star-shaped."""
    points = random.uniform(-1, 1, (count, 2))
    while not shapely.LinearRing(points).is_simple:
        for i, j in itertools.combinations(range(count), 2):
            sides = shapely.linestrings([points[[i - 1, i]], points[[j - 1, j]]])
            if shapely.crosses(*sides):
                points[i:j] = points[i:j][::-1]
    return points


def _notched(random: np.random.Generator, count: int) -> Floats:
    """Up to three deep notches, often only a few degrees wide and narrower than a spline."""
    notches = min(int(random.integers(1, 4)), (count - 3) // 3)
    if not notches:  # Five vertices leave none for a notch's mouth, so a whole side is its mouth.
        hull = _around(random, np.ones(count - 1))
        return np.vstack([hull, random.uniform(-0.4, 0.4, 2)])
    hull = _around(random, random.uniform(0.8, 1, count - 3 * notches))
    points = list(hull)
    for side in sorted(random.choice(len(hull), notches, replace=False), reverse=True):
        start, along = hull[side - 1], hull[side] - hull[side - 1]
        middle = start + random.uniform(0.35, 0.65) * along
        half = along * 10 ** random.uniform(-1.7, -0.6)
        tip = middle * random.uniform(-0.2, 0.5) + random.uniform(-0.2, 0.2, 2)
        points[side:side] = [middle - half, tip, middle + half]
    return np.array(points)


_FAMILIES = {"untangled": _untangled, "notched": _notched, "star": _star, "rounded": _rounded}

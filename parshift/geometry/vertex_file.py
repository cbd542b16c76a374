"""Polygons from tables of vertices."""

import numpy as np

from parshift.geometry.polygon import Polygon


def read_polygon(path: str) -> Polygon:
    polygon = Polygon(np.loadtxt(path, delimiter=","))
    polygon.description = path
    return polygon

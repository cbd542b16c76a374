"""The named shapes, as the hp program takes them."""

from benchmarks import shapes
from benchmarks.hp.request import Boundary

BOUNDARIES = {
    "notched": Boundary(shapes.NOTCHED),
    "gww1": Boundary(shapes.GWW1),
    "lshape": Boundary(shapes.LSHAPE),
    "stadium": Boundary(
        [(-1, -1), (1, -1), (2, 0), (1, 1), (-1, 1), (-2, 0)],
        [None, (2, -1), (2, 1), None, (-2, 1), (-2, -1)],
    ),
    "disk": Boundary([(1, 0), (0, 1), (-1, 0), (0, -1)], [(1, 1), (-1, 1), (-1, -1), (1, -1)]),
    "quarter-stadium": Boundary([(0, 0), (2, 0), (1, 1), (0, 1)], [None, (2, 1), None, None]),
}

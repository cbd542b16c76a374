"""Spectra with other walls than fixed ones, from closed forms and from NGSolve."""

import functools
from collections.abc import Mapping

import numpy as np

import parshift
from benchmarks.calibration import exact_walls as exact
from benchmarks.calibration.exact_walls import DIRICHLET, circle, segment, sums
from benchmarks.hp.references import known

SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
BOX = "-1:1,-1:1"
TURN = 0.3


def turned_rectangle(width=1.0, height=0.7):
    corners = np.array(SQUARE) @ [width, 1j * height] * np.exp(1j * TURN)
    return parshift.Polygon(np.column_stack([corners.real, corners.imag]))


def free(length):
    return segment(length, 0, 0)


def peer(name):
    return known(name).eigenvalues


class Cases(Mapping):
    """A domain, its keywords and its spectrum, by name.

    A spectrum is computed on first use, since all of them would delay each run by seconds.
    """

    def __init__(self, cases):
        self._cases = {name: (*case[:2], functools.cache(case[2])) for name, case in cases.items()}

    def __getitem__(self, name):
        domain, keywords, spectrum = self._cases[name]
        return domain, keywords, spectrum()

    def __iter__(self):
        return iter(self._cases)

    def __len__(self):
        return len(self._cases)


# Each has smooth modes, so that differences converge as h².
SMOOTH = Cases(
    {
        "string": ("interval", {"neumann": "x == 0"}, lambda: segment(1, 0, DIRICHLET)),
        "attracting string": ("interval", {"robin": -2}, lambda: segment(1, -2, -2)),
        "two strings in a ring": (
            "abs(x) > 0.2",
            {"box": "-1:1", "periodic": "x", "robin": 2},
            lambda: segment(1.6, 2, 2),
        ),
        "Mathieu": (
            "interval:-pi,pi",
            {"periodic": "x", "potential": "10*cos(2*x)"},
            lambda: exact.mathieu(5),
        ),
        "drift": (
            "interval",
            {"robin": 2, "diffusion": "exp(2*x)", "density": "exp(2*x)"},
            lambda: exact.drifting_segment(1, 2),
        ),
        "radial": ("radial:3", {"robin": 1}, lambda: exact.radial(3, 1)),
        "free disk": ("disk", {"neumann": "all"}, lambda: exact.disk(0)),
        "Robin disk": ("disk", {"robin": 2}, lambda: exact.disk(2)),
        "attracting disk": ("disk", {"robin": -3}, lambda: exact.disk(-3)),
        "stiff disk": ("disk", {"robin": 500}, lambda: exact.disk(500)),
        "free half of a ring": (
            "annulus:0.4,1",
            {"neumann": "r == 1"},
            lambda: exact.annulus(0.4, DIRICHLET, 0),
        ),
        "slanted Robin": (
            turned_rectangle(),
            {"robin": 3},
            lambda: sums(segment(1, 3, 3), segment(0.7, 3, 3)),
        ),
        "one slanted side free": (
            turned_rectangle(),
            {"neumann": f"y*cos({TURN}) == x*sin({TURN})"},
            lambda: sums(segment(1, DIRICHLET, DIRICHLET), segment(0.7, 0, DIRICHLET)),
        ),
        "thin strip": (turned_rectangle(1, 0.004), {"neumann": "all"}, lambda: free(1)),
        "torus": ("box:1,0.8", {"periodic": "x,y"}, lambda: sums(circle(1), circle(0.8))),
        "tube": (
            "square",
            {"periodic": "y", "neumann": "x == 1", "robin": 4},
            lambda: sums(circle(1), segment(1, DIRICHLET, 4)),
        ),
        "quarter of a free disk": (
            "r < 1",
            {"box": BOX, "neumann": "all", "symmetry": "x:odd,y:even"},
            lambda: exact.sector(np.pi / 2, 0, 1),
        ),
        "odd half of a tube": (
            "square",
            {"periodic": "x", "symmetry": "x:odd", "neumann": "all"},
            lambda: sums(segment(0.5, DIRICHLET, DIRICHLET), free(1)),
        ),
        "two half disks": (
            "r < 1 and x != 0",
            {"box": BOX, "neumann": "all"},
            lambda: 2 * exact.sector(np.pi, 0, 2),
        ),
    }
)

SOLIDS = Cases(
    {
        "room": ("box:4,3,2.6", {"neumann": "all"}, lambda: sums(free(4), free(3), free(2.6))),
        "free ball": ("ball", {"neumann": "all"}, lambda: exact.ball(0)),
        "attracting ball": ("ball", {"robin": -1.5}, lambda: exact.ball(-1.5)),
        "octant": (
            "ball",
            {"neumann": "r == 1", "symmetry": "x:odd,y:even,z:even"},
            lambda: exact.octant(0, 1),
        ),
        "cylinder with free caps": (
            "x^2 + y^2 < 1",
            {"box": f"{BOX},0:2", "neumann": "z == 0 or z == 2"},
            lambda: sums(exact.disk(DIRICHLET), free(2)),
        ),
        "periodic pipe": (
            "x^2 + y^2 < 1",
            {"box": f"{BOX},0:2", "robin": 2, "periodic": "z"},
            lambda: sums(exact.disk(2), circle(2)),
        ),
    }
)

"""The requests, and their eigenvalues from closed forms, tables or NGSolve."""

import math
import shlex
from collections.abc import Callable
from typing import NamedTuple

import trimesh

from benchmarks import shapes
from benchmarks.calibration import exact, published
from benchmarks.calibration.exact import lowest
from benchmarks.calibration.exact_materials import PRECISION, Material, layered_ball
from benchmarks.calibration.exact_walls import segment, sums
from benchmarks.calibration.published import Known
from benchmarks.hp import references
from benchmarks.shapes import NEUMANN
from benchmarks.solids import surfaces
from benchmarks.time_to_accuracy import accuracy_flags

_HBAR_SQUARED_OVER_2M = 0.0380998
"""In eV nm², for the electron."""
_CUBE = "--box=-1:1,-1:1,-1:1"
_PYRAMID = "z > 12 and abs(x - 16) + z < 18 and abs(y - 16) + z < 18"
_SUBDIVISIONS = 5

TORUS = Known(
    [5.714834340001, *[5.987450292735] * 2, *[6.792993838746] * 2, *[8.097258091216] * 2], 1e-12
)
"""From NGSolve on a curved mesh, where two orders agree to these digits."""
PYRAMID_DOT = Known([0.294258, 0.458874, 0.458874, 0.525263], 1e-5)
"""Extrapolated from NGSolve's orders 5 and 6, which differ by 9e-6."""


class Case(NamedTuple):
    problem: str
    """The domain and its flags, as typed in a shell."""
    pairs: int
    accuracy: float
    spectrum: Callable[[], Known]
    """At least the lowest `pairs`."""
    surface: Callable[[], trimesh.Trimesh] | None = None
    """If the domain is a file, what it holds."""

    def arguments(self) -> list[str]:
        """Of `parshift solve`. This writes the domain's file."""
        domain, *flags = shlex.split(self.problem)
        domain = surfaces.written(self.surface(), domain) if self.surface else domain
        return [domain, *flags, *accuracy_flags(self.pairs, self.accuracy)]

    def known(self) -> Known:
        values, precision = self.spectrum()
        return Known(sorted(values)[: self.pairs], precision)


def _spherical_dot() -> Known:
    core, shell = (_HBAR_SQUARED_OVER_2M / mass for mass in (0.067, 0.092))
    return Known(layered_ball(3, Material(core), 5, Material(shell, 0.3), 20, 0.29), PRECISION)


def _rigid_room() -> Known:
    floor = references.known("lshape-neumann-30")
    values = sums(floor.eigenvalues, segment(1, NEUMANN, NEUMANN))
    return Known([value for value in values if value <= floor.eigenvalues[-1]], floor.precision)


def _turned_lshape() -> trimesh.Trimesh:
    return surfaces.turned_prism(shapes.LSHAPE, 1)


CASES = {
    "ball": Case("ball", 10, 1e-8, lambda: lowest(exact.ball())),
    "shell": Case(f"'0.5 < r < 1' {_CUBE}", 4, 1e-8, lambda: lowest(exact.shell(0.5))),
    "torus": Case("'(hypot(x, y) - 2)^2 + z^2 < 1' --box=-3:3,-3:3,-1:1", 7, 1e-7, lambda: TORUS),
    "spherical-dot": Case(
        f"ball:20 --diffusion '{_HBAR_SQUARED_OVER_2M}/where(r < 5, 0.067, 0.092)' "
        "--potential 'where(r < 5, 0, 0.3)'",
        4,
        1e-6,
        _spherical_dot,
    ),
    "bitten-ball": Case(
        f"'r < 1 and z > r*cos(125*pi/180)' {_CUBE}",
        6,
        1e-5,
        lambda: Known(exact.spherical_sector(math.radians(125)), 1e-13),
    ),
    "pyramid-dot": Case(
        f"box:32,32,30 --diffusion '{_HBAR_SQUARED_OVER_2M}/where({_PYRAMID}, 0.04, 0.067)' "
        f"--potential 'where({_PYRAMID}, 0, 0.5)'",
        4,
        1e-4,
        lambda: PYRAMID_DOT,
    ),
    "turned-prism": Case(
        "turned-lshape.obj",
        10,
        1e-4,
        lambda: Known(sums(published.LSHAPE.eigenvalues, exact.box(1)), published.LSHAPE.precision),
        _turned_lshape,
    ),
    "rigid-room": Case("turned-lshape.obj --neumann all", 50, 1e-4, _rigid_room, _turned_lshape),
    "faceted-sphere": Case(
        "sphere-20480.stl",
        4,
        1e-4,
        lambda: surfaces.sphere_spectrum(_SUBDIVISIONS),
        lambda: surfaces.sphere(_SUBDIVISIONS),
    ),
}

"""The problems for `solve --accuracy` in solids of revolution."""

import math
from typing import Any

from benchmarks.calibration import exact, exact_directed, exact_materials, exact_walls
from benchmarks.calibration.exact_directed import bessel_modes, in_field, plane_waves
from benchmarks.calibration.exact_materials import Material
from benchmarks.calibration.exact_walls import sums
from benchmarks.calibration.selections import Problem
from benchmarks.calibration.solve_directed import known_as

_HALF = "0:1,-1:1"
_ALL = range(-7, 8)


def development() -> list[Problem]:
    dot = exact_materials.layered_ball(3, Material(2, -60), 0.5, Material(), 1, 60)
    hydrogen = [-1 / 2, *[-1 / 8] * 4]
    return [
        *(_ball(m) for m in (0, 1, 7, 30, "all")),
        _ball("all", is_free=True),
        _ball(2, 0.5),
        _ball("all", 0.9, is_free=True),
        _ball(0, 0.001),
        _ball(0, 1e-6),
        *(_cone(degrees, 0) for degrees in (15, 70, 125, 175)),
        _cone(179.9, 0)._replace(accuracies=(0.1, 1e-2)),
        *(_cone(*each) for each in ((60, 1), (150, 1), (150, 4), (100, "all"))),
        *(_cone(*each, is_free=True) for each in ((20, 0), (140, 0), (60, 1), (130, 1))),
        _cone(165, "all", is_free=True),
        _tube(0, 0.0),
        _tube(12, 0.0),
        _tube(0, 1e-3)._replace(accuracies=(1e-2, 1e-4)),
        _tube(0, 1e-6)._replace(accuracies=(0.3,)),
        _tube(1, 1e-3, is_free=True),
        known_as(
            "revolved-robin", "r < 1", exact_walls.ball(2.5), box=_HALF, revolve="all", robin=2.5
        ),
        known_as(
            "revolved-hydrogen",
            "r < 60",
            hydrogen,
            (1e-5,),
            box="0:60,-60:60",
            revolve="all",
            diffusion=0.5,
            potential="-1/r",
        ),
        known_as(
            "revolved-dot",
            "r < 1",
            dot,
            box=_HALF,
            revolve="all",
            diffusion="where(r < 0.5, 2, 1)",
            potential="where(r < 0.5, -60, 0)",
        ),
        _in_field(25, "all"),
        _in_field(8, -2),
        _round_flux(0.5, "all", 2e-2),
        _round_flux(0.99, 1, 0.1),
        known_as(
            "revolved-period",
            "box:1,2",
            sums(exact.disk(), plane_waves([[2]], [0.7])),
            revolve="all",
            periodic="y",
            bloch=0.7,
        ),
        known_as(
            "revolved-tensor",
            "x^2 + y^2/9 < 1",
            exact.ball(),
            box="0:1,-3:3",
            revolve="all",
            diffusion="[1, 9]",
        ),
    ]


def held_out() -> list[Problem]:
    return [
        _ball(17, 0.3),
        _cone(40, 2),
        _cone(160, "all"),
        _cone(110, 2, is_free=True),
        _tube(3, 0.02),
        _in_field(13, 1),
        _round_flux(0.12, 0, 0.3),
    ]


def _revolved(
    name: str, domain: str, values: list[float], m: int | str, is_free: bool, box: str = _HALF
) -> Problem:
    walls: dict[str, Any] = {"neumann": "all"} if is_free else {}
    name = f"revolved-{name}-m-{m}{'-neumann' * is_free}"
    return known_as(name, domain, values, box=box, revolve=m, **walls)


def _numbers(m: int | str) -> list[int]:
    return [m] if isinstance(m, int) else list(_ALL)


def _ball(m: int | str, inner: float = 0.0, is_free: bool = False) -> Problem:
    degrees = [n for each in _numbers(m) for n in range(abs(each), abs(each) + 7)]
    values, domain = bessel_modes(degrees, 3, inner, is_free), f"{inner} < r < 1"
    return _revolved(f"ball-{inner}", domain if inner else "r < 1", values, m, is_free)


def _cone(degrees: float, m: int | str, is_free: bool = False) -> Problem:
    angle = math.radians(degrees)
    values, domain = exact_directed.cone(angle, _numbers(m), is_free), f"y > r*cos({angle})"
    return _revolved(f"cone-{degrees}", f"r < 1 and {domain}", values, m, is_free)


def _tube(m: int, inner: float, is_free: bool = False) -> Problem:
    along = [(n * math.pi) ** 2 for n in range(not is_free, 9)]
    values = sums(bessel_modes([m], 2, inner, is_free), along)
    return _revolved(f"tube-{inner}", f"x > {inner}", values, m, is_free, "0:1,0:1")


def _round_flux(flux: float, m: int | str, accuracy: float) -> Problem:
    values = sums(bessel_modes([abs(each - flux) for each in _numbers(m)], 2), exact.box(1))
    name, around = f"revolved-flux-{flux}", f"[0, 0, {flux}/x]"
    return known_as(name, "square", values, (accuracy,), revolve=m, vector_potential=around)


def _in_field(field: float, m: int | str) -> Problem:
    values = sums(in_field(field, _numbers(m)), exact.box(1))
    return known_as(f"revolved-field-{field}-m-{m}", "square", values, revolve=m, magnetic=field)

"""The problems for `solve --accuracy` in solids, with interfaces, or with Coulomb centres."""

from collections.abc import Iterable
from typing import Any

from scipy.spatial.transform import Rotation

from benchmarks.calibration import exact, exact_walls, published
from benchmarks.calibration.exact_materials import (
    PRECISION,
    Material,
    confined_hydrogen,
    layered_ball,
    quartered_disk,
)
from benchmarks.calibration.exact_walls import circle, segment, sums
from benchmarks.calibration.published import Known
from benchmarks.calibration.selections import Problem
from benchmarks.shapes import NEUMANN

_IN_SOLIDS = (1e-3, 1e-5)
_SINGULAR = (1e-3, 1e-6)


def development() -> list[Problem]:
    return [*_solids(), *_interfaces(), *_poles()]


def held_out() -> list[Problem]:
    return [
        _solid("cylinder-short", "cylinder:1,1.3", sums(exact.disk(), exact.box(1.3))),
        _solid(
            "quarter-ball", "r < 1 and x + 2*y + 3*z > 0 and 2*x > y", _odd_in_ball(2), box=_cube(1)
        ),
        _solid("ball-robin", "ball", _ball_with_wall(-0.7), robin=-0.7),
        _layers("fibre", 2, Material(1, 0, 2.25), 0.3, Material(), 1, 150, centre=(0.21, -0.4)),
        _layers("soft-core", 2, Material(0.01), 0.63, Material(), 1, 3),
        _layers("barrier", 1, Material(1, 300), 0.11, Material(2), 1, 900),
        _layers("shell", 3, Material(1, 20), 0.55, Material(0.5, 0, 2), 1, 35),
        _quartered(30, turn=0.4),
        _hydrogen(2, 1.3, centre=(0.3, 0.1)),
        _hydrogen(3, 1.1, centre=(0.0, 0.0, 0.0)),
    ]


def _solids() -> list[Problem]:
    axes = Rotation.from_rotvec([0.2, 0.4, 0.55]).as_matrix()
    faces = " and ".join(
        f"abs({a}*x + ({b})*y + ({c})*z) < {side / 2}"
        for (a, b, c), side in zip(axes, (1, 0.8, 0.6), strict=True)
    )
    ends = segment(2, NEUMANN, NEUMANN)
    return [
        _solid("ball", "ball", exact.ball())._replace(accuracies=(1e-3, 1e-5, 1e-8)),
        _solid("ball-moved", "hypot(x - 0.1, y, z + 0.2) < 1", exact.ball(), box=_cube(1.25)),
        _solid("cylinder", "cylinder:1,2", sums(exact.disk(), exact.box(2))),
        _solid("box-skew", faces, exact.box(1, 0.8, 0.6), box=_cube(0.7)),
        _solid("box", "box:1,1.3,0.7", exact.box(1, 1.3, 0.7)),
        _solid(
            "lshape-prism",
            "x < 0 or y < 0",
            sums(published.LSHAPE.eigenvalues, exact.box(1)),
            box="-1:1,-1:1,0:1",
            count=6,
        ),
        _solid("ball-neumann", "ball", _ball_with_wall(NEUMANN), neumann="all"),
        _solid(
            "cylinder-free-ends",
            "cylinder:1,2",
            sums(exact.disk(), ends),
            neumann="hypot(x, y) < 1",
        ),
        _solid("cylinder-periodic", "cylinder:1,2", sums(exact.disk(), circle(2)), periodic="z"),
        _solid("ball-odd", "ball", _odd_in_ball(1), symmetry="y:odd"),
    ]


def _interfaces() -> list[Problem]:
    well = layered_ball(1, Material(), 0.4, Material(1, 50), 1, 400)
    return [
        _layers("finite-well", 1, Material(0.01), 1, Material(0.01, 10), 3, 3),
        _layers("stiff-core", 2, Material(10), 0.5, Material(), 1, 150),
        _layers("round-well", 2, Material(1, -40), 1, Material(), 2, 5),
        _layers("far-walls", 2, Material(1, -40), 1, Material(), 100, -2),
        _layers("heavy-speck", 2, Material(1, 0, 1e5), 1.5e-3, Material(), 1, 55),
        _layers("two-materials", 3, Material(3), 0.5, Material(), 1, 70),
        _quartered(3, turn=0),
        _quartered(100, turn=0),
        _known(
            "crossed-wells",
            "box:2,2",
            sums(well, well),
            potential="50*(abs(x - 1) > 0.4) + 50*(abs(y - 1) > 0.4)",
        ),
    ]


def _poles() -> list[Problem]:
    # The walls are so far off that they move no eigenvalue by as much as rounding does.
    levels = [-0.5 / n**2 for n in range(1, 6)]
    return [
        _known("hydrogen-s", "radial:3,120", levels[:3], potential="-1/r", diffusion=0.5),
        _known("hydrogen-d", "radial:3,250", levels[2:], potential="3/r^2 - 1/r", diffusion=0.5),
        _known("hydrogen-line", "interval:0,120", levels[:3], potential="-1/x", diffusion=0.5),
        _known("barrier-line", "interval", exact.bessel([0.55**0.5]), potential="0.3/x^2"),
        _hydrogen(2, 2, centre=(0.0, 0.0)),
        _hydrogen(3, 2, centre=(0.13, -0.07, 0.2)),
    ]


def _known(
    name: str, domain: str, values: Iterable[float], count: int = 10, **keywords: Any
) -> Problem:
    known = Known(sorted(values)[:10], PRECISION)
    count = min(count, len(known.eigenvalues))
    selecting = keywords | {"lowest": count}
    return Problem(f"materials-{name}", domain, known, range(1, count + 1), selecting)


def _solid(name: str, domain: str, values: Iterable[float], **keywords: Any) -> Problem:
    return _known(f"solid-{name}", domain, values, **keywords)._replace(accuracies=_IN_SOLIDS)


def _layers(
    name: str,
    dim: int,
    core: Material,
    joint: float,
    shell: Material,
    radius: float,
    highest: float,
    centre: tuple[float, ...] = (0.0, 0.0, 0.0),
) -> Problem:
    distance, box = _around(centre[:dim], radius)
    coefficients = {
        field: f"where({distance} < {joint}, {inner}, {outer})"
        for field, inner, outer, plain in zip(core._fields, core, shell, Material(), strict=True)
        if not inner == outer == plain
    }
    values = layered_ball(dim, core, joint, shell, radius, highest)
    count = 4 if dim == 3 else 10
    problem = _known(name, f"{distance} < {radius}", values, count, box=box, **coefficients)
    return problem._replace(accuracies=(1e-2, 1e-4)) if dim == 3 else problem


def _quartered(contrast: float, turn: float) -> Problem:
    along, across = f"(x*cos({turn}) + y*sin({turn}))", f"(y*cos({turn}) - x*sin({turn}))"
    weight = f"where({along}*{across} > 0, {contrast}, 1)"
    values = quartered_disk(contrast)
    problem = _known(f"quartered-{contrast}", "disk", values, diffusion=weight, density=weight)
    return problem._replace(accuracies=(1e-2, *_SINGULAR))


def _hydrogen(dim: int, radius: float, centre: tuple[float, ...]) -> Problem:
    distance, box = _around(centre, radius)
    problem = _known(
        f"confined-hydrogen-{dim}-{radius}",
        f"{distance} < {radius}",
        confined_hydrogen(dim, radius, 30 / radius**2),
        count=dim + 1,
        box=box,
        diffusion=0.5,
        potential=f"-1/{distance}",
    )
    return problem._replace(accuracies=_SINGULAR if dim == 2 else (1e-2, 1e-3))


def _around(centre: tuple[float, ...], radius: float) -> tuple[str, str]:
    """The distance from a point, and the box of a ball about it."""
    steps = ", ".join(f"{axis} - ({at})" for axis, at in zip("xyz", centre, strict=False))
    box = ",".join(f"{at - radius}:{at + radius}" for at in centre)
    return f"{'hypot' if centre[1:] else 'abs'}({steps})", box


def _cube(reach: float) -> str:
    return ",".join([f"{-reach}:{reach}"] * 3)


def _odd_in_ball(planes: int) -> list[float]:
    """Of the modes that are odd about one plane, or about two at right angles."""
    return exact.bessel(n + 0.5 for n in range(1, 9) for _ in range(n // planes))


def _ball_with_wall(alpha: float) -> list[float]:
    return exact_walls.radial(3, alpha, [n for n in range(5) for _ in range(2 * n + 1)])

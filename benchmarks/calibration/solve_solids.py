"""The problems for `solve --accuracy` in solids with many digits, re-entrant edges or facets."""

import math
from collections.abc import Iterable
from typing import Any

import trimesh

from benchmarks import shapes
from benchmarks.calibration import exact, exact_walls, published
from benchmarks.calibration.exact_materials import PRECISION, Material, layered_ball
from benchmarks.calibration.exact_walls import segment, sums
from benchmarks.calibration.published import Known
from benchmarks.calibration.selections import Problem
from benchmarks.hp import references
from benchmarks.shapes import DIRICHLET, NEUMANN
from benchmarks.solids import surfaces
from benchmarks.solids.cases import TORUS

_SMOOTH, _TIP, _EDGES = (1e-5, 1e-8), (1e-3, 1e-5), (1e-3, 1e-4)
_SHARP_EDGE = (1e-2, 3e-3)
"""Beyond 300°, each further digit takes about ten times the unknowns."""
_COUNT = 6
_U, _V, _W = (f"({a}*x + ({b})*y + ({c})*z)" for a, b, c in surfaces.SKEW[:3, :3].T)
"""The coordinates of a turned solid."""
_WALLS = {DIRICHLET: "fixed", NEUMANN: "free"}


def development() -> list[Problem]:
    lshape = f"abs({_U}) < 1 and abs({_V}) < 1 and ({_U} < 0 or {_V} < 0)"
    floors = {DIRICHLET: published.LSHAPE, NEUMANN: references.known("lshape-neumann")}
    torus, moved = "(hypot(x, y) - 2)^2 + z^2 < 1", "hypot(x - 0.1, y + 0.03, z + 0.2) < 1"
    return [
        _problem("ball", moved, _exact(exact.ball()), _SMOOTH, box=_cube(1.25)),
        _shell(0.5),
        _prism("cylinder", f"hypot({_U}, {_V}) < 1", _exact(exact.disk()), 2, DIRICHLET, _SMOOTH),
        _coated_ball(Material(3), 0.5),
        _problem("torus", torus, TORUS, (1e-4, 1e-7), box="-3:3,-3:3,-1:1"),
        _bitten_ball(125),
        *(_prism("lshape", lshape, floors[alpha], 1, alpha, _EDGES) for alpha in _WALLS),
        *(_sector(degrees, 1, alpha) for degrees in (225, 360) for alpha in _WALLS),
        *(_faceted_lshape(floors[alpha], alpha) for alpha in _WALLS),
        _faceted_cylinder(200, 1.5),
        *map(_faceted_sphere, (4, 5)),
    ]


def held_out() -> list[Problem]:
    return [
        _shell(0.3),
        _coated_ball(Material(0.2, 0, 2), 0.7),
        _bitten_ball(150),
        *(_sector(310, 0.8, alpha) for alpha in _WALLS),
        _faceted_cylinder(90, 2.6),
    ]


def _problem(
    name: str, domain: str, known: Known, accuracies: tuple[float, ...], **keywords: Any
) -> Problem:
    count = min(len(known.eigenvalues), _COUNT)
    selecting = keywords | {"lowest": count}
    return Problem(f"solids-{name}", domain, known, range(1, count + 1), selecting, accuracies)


def _exact(values: Iterable[float]) -> Known:
    return Known(sorted(values)[:10], PRECISION)


def _cube(reach: float) -> str:
    return ",".join([f"{-reach}:{reach}"] * 3)


def _shell(inner: float) -> Problem:
    known = _exact(exact.shell(inner))
    return _problem(f"shell-{inner}", f"{inner} < r < 1", known, _SMOOTH, box=_cube(1))


def _coated_ball(core: Material, joint: float) -> Problem:
    known = _exact(layered_ball(3, core, joint, Material(), 1, 70))
    diffusion, density = (
        f"where(r < {joint}, {each}, 1)" for each in (core.diffusion, core.density)
    )
    name = f"coated-ball-{joint}"
    return _problem(name, "ball", known, _SMOOTH, diffusion=diffusion, density=density)


def _bitten_ball(degrees: int) -> Problem:
    known = _exact(exact.spherical_sector(math.radians(degrees)))
    domain = f"r < 1 and z > r*cos({degrees}*pi/180)"
    return _problem(f"bitten-ball-{degrees}", domain, known, _TIP, box=_cube(1))


def _extruded(floor: Known, height: float, alpha: float) -> Known:
    values = sums(floor.eigenvalues, segment(height, alpha, alpha))
    return Known(values[:_COUNT], max(floor.precision, PRECISION))


def _walls(alpha: float) -> dict[str, str]:
    return {"neumann": "all"} if alpha == NEUMANN else {}


def _prism(
    name: str, floor: str, known: Known, height: float, alpha: float, accuracies: tuple[float, ...]
) -> Problem:
    """Turned about a skew axis. The floor lies within (−1, 1)², and `known` is its spectrum."""
    return _problem(
        f"turned-{name}-{_WALLS[alpha]}",
        f"{floor} and abs({_W}) < {height / 2}",
        _extruded(known, height, alpha),
        accuracies,
        box=_cube(round(math.hypot(1, 1, height / 2) + 0.05, 1)),
        **_walls(alpha),
    )


def _sector(degrees: int, height: float, alpha: float) -> Problem:
    """Of more than 180°. One of 360° is a cylinder with a slit."""
    angle = math.radians(degrees)
    beyond = f"{_V} > 0 or {_V}*cos({angle}) < {_U}*sin({angle})"
    floor = f"hypot({_U}, {_V}) < 1 and ({beyond if degrees < 360 else f'{_V} != 0 or {_U} < 0'})"
    known = _exact(exact_walls.sector(angle, alpha, free_sides=2 * (alpha == NEUMANN)))
    accuracies = _SHARP_EDGE if degrees > 300 else _EDGES
    return _prism(f"sector-{degrees}", floor, known, height, alpha, accuracies)


def _faceted(
    name: str, surface: trimesh.Trimesh, known: Known, accuracies: tuple[float, ...], **walls: str
) -> Problem:
    path = surfaces.written(surface, f"{name}.obj")
    return _problem(f"faceted-{name}", path, known, accuracies, **walls)


def _faceted_lshape(floor: Known, alpha: float) -> Problem:
    """Each of its faces is cut into hundreds of triangles."""
    surface = surfaces.turned_prism(shapes.LSHAPE, 1).subdivide().subdivide().subdivide()
    known = _extruded(floor, 1, alpha)
    return _faceted(f"lshape-{_WALLS[alpha]}", surface, known, _EDGES, **_walls(alpha))


def _faceted_cylinder(sides: int, height: float) -> Problem:
    surface = surfaces.turned_prism(shapes.regular(sides), height)
    known = _extruded(exact.many_sided(sides), height, DIRICHLET)
    return _faceted(f"cylinder-{sides}", surface, known, _EDGES)


def _faceted_sphere(subdivisions: int) -> Problem:
    surface, known = surfaces.sphere(subdivisions), surfaces.sphere_spectrum(subdivisions)
    return _faceted(f"sphere-{len(surface.faces)}", surface, known, _EDGES)

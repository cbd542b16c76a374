"""The problems for `solve --accuracy` with fields, Bloch phases, lattices and tensors."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from benchmarks import shapes
from benchmarks.attempts import Outline, outline
from benchmarks.calibration import exact, exact_directed, exact_materials, exact_walls, published
from benchmarks.calibration.exact_directed import in_field, plane_waves, round_flux
from benchmarks.calibration.exact_materials import Material
from benchmarks.calibration.exact_walls import sums
from benchmarks.calibration.published import Known
from benchmarks.calibration.selections import Problem, by_lowest
from benchmarks.hp import references
from benchmarks.shapes import DIRICHLET, NEUMANN

USUAL, ROUGH, IN_SOLIDS = (1e-4, 1e-8), (1e-3, 1e-6), (1e-4,)
"""Accuracies."""
_HEXAGONAL = [[1, 0], [0.5, math.sqrt(3) / 2]]
_UNIT = "-1:1,-1:1"


def development() -> list[Problem]:
    return [*_fields(), *_fluxes(), *_phases(), *_tensors()]


def held_out() -> list[Problem]:
    return [
        _disk_in_field(37, 1.5, (-4, 2.5)),
        _fock_darwin(2, 3),
        _flux_line(0.41, (0.21, 0.33)),
        _flux_line(-2.13, (0, 0)),
        _solenoid(0.8, 0.03),
        _layers("bloch-layers-held", [(0.45, 1, 0, 1), (0.55, 0.2, 7, 3)], 2.2, 0.9),
        _lattice("oblique-held", [[1.3, 0.2], [-0.8, 0.7]], [2, -1]),
        _mapped("hexagon", shapes.regular(6), published.HEXAGON, _stretch(7, 2.0)),
        _mapped_sector(290, _stretch(3, 0.9), free_sides=0),
    ]


def known_as(
    name: str,
    domain: str | Outline,
    values: Iterable[float] | Known,
    accuracies: tuple[float, ...] = USUAL,
    **keywords: Any,
) -> Problem:
    """The lowest six."""
    known = values if isinstance(values, Known) else Known(sorted(values), exact_directed.PRECISION)
    known = known._replace(eigenvalues=known.eigenvalues[:6])
    return by_lowest(name, domain, known, **keywords)._replace(accuracies=accuracies)


def _fields() -> list[Problem]:
    disk, column = in_field(6, range(-5, 9)), exact.box(1.5)
    landau = Known([12.75261614, 16.28369865, 19.98005819, 26.06685191], 1e-9)  # From NGSolve.
    gradient = "[3*cos(3*x)*y + 2*x, sin(3*x) - 5]"
    return [
        _disk_in_field(0.01, NEUMANN),
        _disk_in_field(10, DIRICHLET, (30, -20)),
        _disk_in_field(30, DIRICHLET),
        _disk_in_field(100, DIRICHLET)._replace(accuracies=(1e-3,)),
        _disk_in_field(100, NEUMANN)._replace(accuracies=(1e-2, 1e-4)),
        _disk_in_field(20, 3),
        _fock_darwin(1, 1),
        _fock_darwin(1, 4),
        known_as("field-landau-gauge", "disk", disk, vector_potential="[-6*(y + 4), 0]"),
        known_as("field-lshape", "lshape", landau, magnetic=10),
        known_as("field-pure-gauge", "lshape", published.LSHAPE, vector_potential=gradient),
        known_as("field-line", "interval", exact.box(1), vector_potential="[40*x^2]"),
        known_as(
            "field-cylinder", "cylinder:1,1.5", sums(disk, column), IN_SOLIDS, magnetic="[0,0,6]"
        ),
        known_as(
            "field-box",
            "box:1,0.8,0.6",
            exact.box(1, 0.8, 0.6),
            IN_SOLIDS,
            vector_potential="[5*y*z, 5*x*z, 5*x*y + 2]",
        ),
    ]


def _disk_in_field(field: float, alpha: float, centre: tuple[float, float] = (0, 0)) -> Problem:
    values, (x, y) = in_field(field, range(-6, 8 + int(field / 2)), alpha), centre
    walls = {} if alpha == DIRICHLET else {"robin": alpha} if alpha else {"neumann": "all"}
    domain, box = f"hypot(x - {x}, y - {y}) < 1", f"{x - 1}:{x + 1},{y - 1}:{y + 1}"
    return known_as(
        f"field-{field}-alpha-{alpha}", domain, values, box=box, magnetic=field, **walls
    )


def _fock_darwin(frequency: float, field: float) -> Problem:
    values, well = exact_directed.fock_darwin(frequency, field), f"({frequency}*r)^2"
    name = f"field-fock-darwin-{frequency}-{field}"
    return known_as(name, "disk:8", values, potential=well, magnetic=field)


def _fluxes() -> list[Problem]:
    around = _circling(0.3, (0, 0))
    tube = sums(round_flux(0.3, 0.5), exact.box(1))
    return [
        *(_flux_line(flux, (0, 0)) for flux in (0.02, 0.5, 0.98)),
        _flux_line(1e-4, (0, 0))._replace(accuracies=(1e-2, 1e-5)),
        *(_flux_line(flux, (0.137, -0.291)) for flux in (0.1, 0.3, 1.25, 3.7)),
        _flux_line(0.07, (0.3, 0.1))._replace(accuracies=(1e-1, 1e-8)),
        _flux_line(0.3, (0.05, 0.02), is_free=True),
        _solenoid(0.3, 0.1),
        _solenoid(1.5, 0.01),
        _solenoid(0.5, 0.001),
        known_as("flux-ring", "annulus:0.5,1", round_flux(0.3, 0.5), vector_potential=around),
        known_as(
            "flux-pinhole",
            "annulus:0.01,1",
            round_flux(0.3, 0.01, is_free=True),
            vector_potential=around,
            neumann="all",
        ),
        known_as(
            "flux-in-solid",
            "cylinder:1,1",
            sorted(sums(round_flux(0.002), exact.box(1)))[:3],
            (0.1,),
            vector_potential=f"{_circling(0.002, (0, 0))[:-1]}, 0]",
        ),
        known_as(
            "flux-tube",
            "0.5 < hypot(x, y) < 1",
            tube,
            (1e-3,),
            box=f"{_UNIT},0:1",
            vector_potential=f"{around[:-1]}, 0]",
        ),
    ]


def _circling(flux: float, centre: tuple[float, float], core: float = 0.0) -> str:
    x, y = f"(x - {centre[0]})", f"(y - {centre[1]})"
    square = f"({x}^2 + {y}^2)"
    square = f"where({square} < {core**2}, {core**2}, {square})" if core else square
    return f"[-({flux})*{y}/{square}, {flux}*{x}/{square}]"


def _flux_line(flux: float, centre: tuple[float, float], is_free: bool = False) -> Problem:
    return known_as(
        f"flux-{flux}{'-neumann' * is_free}",
        f"hypot(x - {centre[0]}, y - {centre[1]}) < 1",
        round_flux(flux, is_free=is_free),
        ROUGH,
        box="-1.4:1.4,-1.4:1.4",
        vector_potential=_circling(flux, centre),
        **{"neumann": "all"} if is_free else {},
    )


def _solenoid(flux: float, radius: float) -> Problem:
    values, around = exact_directed.round_solenoid(flux, radius), _circling(flux, (0, 0), radius)
    return known_as(
        f"flux-solenoid-{flux}-{radius}", "disk", values, ROUGH, vector_potential=around
    )


def _phases() -> list[Problem]:
    along, cube = plane_waves([[2]], [1.1]), plane_waves(np.eye(3), [1, 2, 0.5])
    stiff = [(0.3, 1, 0, 1), (0.7, 30, 0, 1)]
    face_centred = [[0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]
    return [
        known_as("bloch-tiny", "interval", plane_waves([[1]], [1e-3]), periodic="x", bloch=1e-3),
        known_as("bloch-far", "interval", plane_waves([[1]], [40]), periodic="x", bloch=40),
        _layers("bloch-kronig-penney", [(0.3, 1, 50, 1), (0.7, 1, 0, 1)], 1),
        _layers("bloch-stiff-layer", stiff, 2.5),
        _layers("bloch-layers", [(0.3, 1, 0, 9), (0.7, 2, 0, 1)], 1, 0.5),
        known_as("bloch-strip", "box:2,1", sums(along, exact.box(1)), periodic="x", bloch=1.1),
        known_as(
            "bloch-robin-strip",
            "box:2,1",
            sums(along, exact_walls.segment(1, 2, 2)),
            periodic="x",
            bloch=1.1,
            robin=2,
        ),
        known_as("bloch-cube", "cube", cube, (1e-6,), periodic="x,y,z", bloch="[1, 2, 0.5]"),
        known_as(
            "bloch-solid-layers",
            "cube",
            exact_directed.layered_cell([(0.3, 1, 0, 1), (0.7, 1.2, 0, 1)], 2)[:2],
            (2e-2,),
            periodic="x,y,z",
            bloch="[2, 0, 0]",
            diffusion="where(x < 0.3, 1, 1.2)",
        ),
        known_as(
            "bloch-pipe",
            "cylinder:1,2",
            sums(along, exact.disk()),
            IN_SOLIDS,
            periodic="z",
            bloch=1.1,
        ),
        _lattice("hexagonal", _HEXAGONAL, [1, 0.5]),
        _lattice("hexagonal-corner", _HEXAGONAL, [4 * math.pi / 3, 0]),
        _lattice("hexagonal-centre", _HEXAGONAL, [0, 0]),
        _lattice("oblique", [[1, 0], [0.95, 0.15]], [1, 3]),
        _lattice("unreduced", [[1, 0], [5.3, 1]], [1, 0.4]),
        _lattice("face-centred", face_centred, [1, 2, 3])._replace(accuracies=IN_SOLIDS),
        known_as(
            "lattice-of-rods",
            "cell",
            Known([0.607501175, 11.70035165, 15.20676846, 17.64271072], 1e-9),  # From NGSolve.
            lattice="[[1, 0], [1, 1]]",
            density="where(r < 0.2, 8.9, 1)",
            bloch="[1, 0.5]",
        ),
    ]


def _layers(
    name: str,
    layers: Sequence[tuple[float, float, float, float]],
    phase: float,
    across: float = 0.0,
) -> Problem:
    """Two of them: on a line, or with a phase along them in the unit square."""
    (joint, *first), (_, *second) = layers
    keywords: dict[str, Any] = {
        key: f"where(x < {joint}, {one}, {other})"
        for key, one, other in zip(
            ("diffusion", "potential", "density"), first, second, strict=True
        )
        if one != other
    }
    waves = [across + 2 * math.pi * n for n in range(-3, 4)] if across else [0.0]
    values = [value for k in waves for value in exact_directed.layered_cell(layers, phase, k)]
    if not across:
        return known_as(name, "interval", values, periodic="x", bloch=phase, **keywords)
    return known_as(name, "square", values, periodic="x,y", bloch=str([phase, across]), **keywords)


def _lattice(name: str, rows: list[Any], wave: list[float]) -> Problem:
    values = plane_waves(rows, wave)
    return known_as(f"lattice-{name}", "cell", values, lattice=str(rows), bloch=str(wave))


def _tensors() -> list[Problem]:
    square, mild, strong = shapes.rectangle(1, 1), _stretch(2, 0.5), _stretch(31.6, 0.5)
    notched, free = references.known("notched"), exact_walls.segment(1, NEUMANN, NEUMANN)
    graded = [0.25 + (n * math.pi / math.log(2)) ** 2 for n in range(1, 9)]
    # With a = 1 along the radius and 4 round the centre, the Bessel functions' orders are 2m.
    polar = "[[1 + 3*y^2/r^2, -3*x*y/r^2], [-3*x*y/r^2, 1 + 3*x^2/r^2]]"
    orders = [2 * abs(m) for m in range(-6, 7)]
    core = exact_materials.layered_ball(2, Material(10), 0.5, Material(), 1, 80)
    jump, inside = _tensor(mild, f"where({_radius(mild)} < 0.5, 10, 1)*"), f"{_radius(mild)} < 1"
    shear = np.array([[1, 0.6, 0], [0, 1, 0], [0.3, 0, 0.7]])
    x, y, z = _coordinates(shear)
    return [
        known_as("tensor-1000", "square", exact.box(1000**-0.5, 1), diffusion="[1000, 1]"),
        known_as("tensor-disk", "ellipse:10,1", exact.disk(), diffusion="[100, 1]"),
        known_as("tensor-ellipse", "disk", published.ELLIPSE, diffusion="[1/4, 1]"),
        known_as(
            "tensor-graded", "square", sums(graded, exact.box(0.5)), diffusion="[(1 + x)^2, 4]"
        ),
        known_as(
            "tensor-layers",
            "square",
            sums(exact.two_layers(0.4, diffusion=20), exact.box(1)),
            diffusion="[where(x < 0.4, 1, 20), 1]",
        ),
        known_as(
            "tensor-polar",
            "annulus:0.3,1",
            exact_directed.bessel_modes(orders, 2, 0.3),
            diffusion=polar,
        ),
        known_as("tensor-polar-disk", "disk", exact.bessel(orders), ROUGH, diffusion=polar),
        known_as("tensor-core", inside, core, box="-2:2,-2:2", diffusion=jump),
        _mapped("square", square, exact.box(1, 1), strong),
        _mapped("free-square", square, sums(free, free), _stretch(5, 1), neumann="all"),
        _mapped("lshape", shapes.LSHAPE, published.LSHAPE, mild),
        _mapped("lshape-10", shapes.LSHAPE, published.LSHAPE, _stretch(10, 1.1))._replace(
            accuracies=(1e-2, 1e-4)
        ),
        _mapped("notched", shapes.NOTCHED, notched, _stretch(3, 2.5))._replace(accuracies=ROUGH),
        _mapped_sector(270, mild, free_sides=1),
        known_as(
            "tensor-turned-1000",
            outline(shapes.placed(square, 0.5, (0, 0))),
            exact.box(1 / 31.6, 1),
            diffusion=_tensor(strong),
        ),
        known_as(
            "tensor-ball",
            f"{x}^2 + {y}^2 + {z}^2 < 1",
            exact.ball(),
            IN_SOLIDS,
            box="-1.2:1.2,-1:1,-0.8:0.8",
            diffusion=_tensor(shear),
        ),
        known_as(
            "tensor-solid-lshape",
            f"abs({x}) < 1 and abs({y}) < 1 and abs({z}) < 1 and ({x} < 0 or {y} < 0)",
            Known(sums(published.LSHAPE.eigenvalues, exact.box(2))[:3], 1e-12),
            (3e-3,),
            box="-1.6:1.6,-1:1,-1:1",
            diffusion=_tensor(shear),
        ),
    ]


def _stretch(factor: float, angle: float) -> Any:
    """F, along a line at this angle."""
    way = np.array([math.cos(angle), math.sin(angle)])
    return np.eye(2) + (factor - 1) * np.outer(way, way)


def _tensor(matrix: Any, factor: str = "") -> str:
    """FFᵀ, with which a domain mapped by F keeps its spectrum."""
    rows = (", ".join(f"{factor}({x!r})" for x in row) for row in (matrix @ matrix.T).tolist())
    return f"[[{'], ['.join(rows)}]]"


def _coordinates(matrix: Any) -> list[str]:
    """Those before the map."""
    rows = np.linalg.inv(matrix).tolist()
    terms = ([f"({c!r})*{x}" for c, x in zip(row, "xyz", strict=False) if c] for row in rows)
    return [f"({' + '.join(each)})" for each in terms]


def _radius(matrix: Any) -> str:
    return f"hypot({', '.join(_coordinates(matrix))})"


def _mapped(
    name: str, vertices: ArrayLike, values: Iterable[float] | Known, matrix: Any, **walls: Any
) -> Problem:
    domain = outline(np.array(vertices) @ matrix.T)
    return known_as(f"tensor-mapped-{name}", domain, values, diffusion=_tensor(matrix), **walls)


def _mapped_sector(degrees: int, matrix: Any, free_sides: int) -> Problem:
    """A re-entrant one. Its side along the x axis may be free."""
    (x, y), angle = _coordinates(matrix), math.radians(degrees)
    reach = np.linalg.norm(matrix, axis=1).tolist()
    walls = {"neumann": f"abs({y}) < 1e-7 and {x} > 0"} if free_sides else {}
    return known_as(
        f"tensor-mapped-sector-{degrees}",
        f"{_radius(matrix)} < 1 and ({y} > 0 or {y}*cos({angle}) < {x}*sin({angle}))",
        exact_walls.sector(angle, DIRICHLET, free_sides),
        ROUGH,
        box=",".join(f"{-each}:{each}" for each in reach),
        diffusion=_tensor(matrix),
        **walls,
    )

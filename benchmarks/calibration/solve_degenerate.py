"""The problems for `solve --accuracy` whose diffusion or density vanishes somewhere."""

import math

from benchmarks.calibration import exact, exact_directed
from benchmarks.calibration.exact_directed import bessel_modes, free_power_law, power_law
from benchmarks.calibration.exact_walls import sums
from benchmarks.calibration.selections import Problem
from benchmarks.calibration.solve_directed import IN_SOLIDS, ROUGH, known_as


def development() -> list[Problem]:
    column, zernike = exact.box(1), [(n, m) for n in range(6) for m in range(-n, n + 1, 2)]
    in_ball = [n * (n + 3) - k * (k + 1) for n in range(4) for k in range(n % 2, n + 1, 2)]
    return [
        *map(_at_end, (0.2, 0.5, 0.8, 0.95, 1, 1.3, 1.7, 1.9)),
        *map(_inside, (0.3, 0.7, 1, 1.5)),
        *map(_weighted, (0.3, 0.7, 1, 2.5)),
        *map(_nearly, (1e-3, 1e-9)),
        *map(_at_centre, (0.5, 1.5)),
        known_as(
            "degenerate-free-end",
            "interval",
            free_power_law(0.5),
            diffusion="sqrt(x)",
            neumann="x < 0.5",
        ),
        known_as(
            "degenerate-legendre",
            "interval:-1,1",
            [n * (n + 1) for n in range(6)],
            diffusion="1 - x^2",
        ),
        known_as(
            "degenerate-zernike",
            "disk",
            [n * (n + 2) - m * m for n, m in zernike],
            diffusion="1 - r^2",
        ),
        known_as(
            "degenerate-barrier",
            "square",
            sums(exact.bessel([1]), column),
            diffusion="x",
            density="x",
            potential="1/x",
        ),
        known_as(
            "degenerate-weak-barrier",
            "interval",
            exact.bessel([0.01]),
            (0.3,),
            diffusion="x",
            density="x",
            potential="1e-4/x",
        ),
        known_as(
            "degenerate-tensor", "square", sums(power_law(1), column), ROUGH, diffusion="[x, 1]"
        ),
        known_as(
            "degenerate-cube",
            "cube",
            sums(exact.bessel([0]), column, column),
            IN_SOLIDS,
            diffusion="x",
            density="x",
        ),
        known_as(
            "degenerate-ball",
            "ball",
            [in_ball[0], *[in_ball[1]] * 3],
            IN_SOLIDS,
            diffusion="1 - r^2",
        ),
        *(_weightless(0.5, dim) for dim in (1, 2, 3)),
    ]


def held_out() -> list[Problem]:
    return [
        *map(_at_end, (0.35, 1.15)),
        _inside(0.55),
        _weighted(1.6),
        _nearly(1e-6),
        _at_centre(1.1),
        _weightless(0.23, 2),
    ]


def _at_end(power: float) -> Problem:
    name = f"degenerate-end-{power}"
    return known_as(name, "interval", power_law(power), ROUGH, diffusion=f"x^{power}")


def _inside(power: float) -> Problem:
    values, name = power_law(power) + free_power_law(power), f"degenerate-inside-{power}"
    return known_as(name, "interval:-0.7,1.3", values, ROUGH, diffusion=f"abs(x - 0.3)^{power}")


def _weighted(power: float) -> Problem:
    values, weight = sums(exact.bessel([abs(power - 1) / 2]), exact.box(1)), f"x^{power}"
    name, accuracies = (
        f"degenerate-side-{power}",
        ROUGH if power >= 1 else (1e-2 if power < 0.5 else 0.5,),
    )
    return known_as(name, "square", values, accuracies, diffusion=weight, density=weight)


def _nearly(least: float) -> Problem:
    """In terms of √(x + least) the modes are those of an annulus."""
    values = [x / 4 / (1 + least) for x in bessel_modes([0], 2, math.sqrt(least / (1 + least)))]
    name = f"degenerate-nearly-{least}"
    return known_as(name, "interval", values, ROUGH, diffusion=f"x + {least}")


def _at_centre(power: float) -> Problem:
    values = power_law(power, map(abs, range(-5, 6)), 2)
    return known_as(f"degenerate-centre-{power}", "disk", values, ROUGH, diffusion=f"r^{power}")


def _weightless(joint: float, dim: int) -> Problem:
    across = [0.0] if dim == 1 else sorted(exact.box(*[1] * (dim - 1)))[:9]
    values = [x for k in across for x in exact_directed.half_weightless(joint, math.sqrt(k))]
    domain, name = ("interval", "square", "cube")[dim - 1], f"degenerate-density-{joint}-{dim}d"
    problem = known_as(name, domain, values, density=f"where(x < {joint}, 1, 0)")
    return problem._replace(accuracies=IN_SOLIDS) if dim == 3 else problem

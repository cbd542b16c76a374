"""Seeded random shapes and coefficients, for the comparison of multigrid with the direct solver."""

from typing import Any

import numpy as np

import parshift

_NAMED = ("lshape", "slit", "gww1", "gww2", "disk", "square", "polygon:3", "polygon:7")


class Sampler:
    """Seeded random numbers, rounded so that a failing case can be typed in again."""

    def __init__(self, seed: int) -> None:
        self.random = np.random.default_rng(seed)

    def __call__(self, low: float, high: float) -> float:
        return round(float(self.random.uniform(low, high)), 3)

    def pick(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def distance(self) -> str:
        return f"sqrt((x - {self(-0.5, 0.5)})^2 + (y - {self(-0.5, 0.5)})^2)"


def shape(draw: Sampler) -> dict[str, Any]:
    corners = int(draw(4, 25))
    angles = (np.arange(corners) + draw.random.uniform(0, 0.9, corners)) * 2 * np.pi / corners
    star = draw.random.uniform(0.25, 1, corners) * np.array([np.cos(angles), np.sin(angles)])
    holes = (f" and {draw.distance()} > {draw(0.008, 0.06)}" for _ in range(int(draw(1, 6))))
    inequality = draw.pick(
        "r < 1" + "".join(holes),
        f"abs(x) > 0.1 and {draw.distance()} > {draw(0.006, 0.03)}",
        f"(abs(x) - 0.55)^2 + y^2 < 0.19 or (abs(x) < 0.5 and abs(y - 0.03) < {draw(0.005, 0.1)})",
        f"r < 1 and sin({draw(6, 15)}*x) * sin({draw(6, 15)}*y) < {draw(0.7, 0.99)}",
    )
    domain = draw.pick(
        draw.pick(*_NAMED),
        draw.pick(f"annulus:{draw(0.002, 0.7)},1", f"ellipse:1,{draw(0.2, 1)}", "stadium:1.3"),
        draw.pick("ball", "fichera", f"box:1,{draw(0.6, 1)},{draw(0.6, 1)}"),
        parshift.Polygon(star.T),
        inequality,
        inequality,
    )
    solid = isinstance(domain, str) and domain.startswith(("ball", "fichera", "box"))
    grid = int(draw(22, 31) if solid else draw(90, 170))
    return {"domain": domain, "box": "-1:1,-1:1" if domain is inequality else None, "grid": grid}


def coefficients(draw: Sampler) -> dict[str, str]:
    away = draw.distance()
    varied: dict[str, str] = draw.pick(
        {"potential": f"-{draw(30, 900)} * exp(-({away} / {draw(0.02, 0.3)})^2)"},
        {"potential": f"{draw(10, 900)} * {away}^2"},
        {"potential": f"where({away} < 0.45, 0, 1e{int(draw(3, 9))})"},
        {"potential": f"where(abs(x - 0.3) < {draw(0.005, 0.03)}, 1e5, 0)"},
        {"potential": f"{draw(20, 300)} * sin(9*x) * cos(7*y)"},
        {"density": f"1 + {draw(1, 20)} * exp(-({away} / {draw(0.03, 0.3)})^2)"},
        {"diffusion": f"where({away} < 0.3, {10 ** draw(-1, 3):.4g}, 1)"},
    )
    return varied if draw(0, 1) < 0.5 else {}


def hard_problem(draw: Sampler) -> dict[str, Any]:
    """One that coarse grids misjudge: many holes, high contrast, deep wells or disorder."""
    solid = draw(0, 1) < 0.25
    cells, contrast = int(draw(3, 6 if solid else 14)), f"{10 ** draw(-3, 5):.3g}"
    local = [f"(mod({cells}*{x} + {draw(0, 1)}, 1) - 0.5)" for x in "xyz"[: 2 + solid]]
    to_centres = f"sqrt({' + '.join(f'{x}^2' for x in local)})"
    offsets = (f"({x} - {draw(0.25, 0.75)})^2" for x in "xyz"[: 2 + solid])
    away = f"sqrt({' + '.join(offsets)})"
    keys = (f"{draw(10, 90)}*floor({2 * cells}*{x})" for x in "xyz"[: 2 + solid])
    random = f"mod(43758.5453*sin({' + '.join(keys)}), 1)"
    slanted = f"mod({cells}*(x + {draw(0, 0.7)}*y), 1)"
    unit: dict[str, Any] = {"domain": "cube" if solid else "square"}
    problem: dict[str, Any] = draw.pick(
        {"domain": f"{to_centres} > {draw(0.05, 0.3)}", "box": ",".join(["0:1"] * (2 + solid))},
        unit | {"diffusion": f"where({away} < {draw(0.08, 0.25)}, {contrast}, 1)"},
        unit | {"diffusion": f"where({to_centres} < {draw(0.15, 0.4)}, {contrast}, 1)"},
        unit | {"diffusion": f"where({slanted} < {draw(0.1, 0.5)}, {contrast}, 1)"},
        unit | {"diffusion": f"10^({draw(1, 4)}*{random})"},
        unit | {"density": f"where({to_centres} < {draw(0.15, 0.4)}, {contrast}, 1)"},
        unit | {"potential": f"-{draw(300, 4000)} * exp(-({away} / {draw(0.05, 0.2)})^2)"},
        unit | {"potential": f"where({to_centres} < {draw(0.2, 0.4)}, 0, {draw(300, 9000)})"},
        unit | {"potential": f"{draw(500, 20_000)} * {random}"},
    )
    return problem | {"grid": int(draw(24, 34) if solid else draw(130, 230))}

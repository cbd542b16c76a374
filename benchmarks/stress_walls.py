"""Seeded random problems with Neumann, Robin and periodic walls, or a symmetry."""

import re
from typing import Any

from benchmarks.stress_problems import Sampler, coefficients, shape

_FREE = ("neumann", "mixed", "robin-positive", "robin-negative")
TYPES = (*_FREE, "periodic", "symmetry", "combined")
_SQUARE, _CUBE = "-1:1,-1:1", "-1:1,-1:1,-1:1"
_EXPRESSIONS = ("potential", "density", "diffusion", "neumann", "robin")


def problem(draw: Sampler, walls: str) -> dict[str, Any]:
    """The keywords of `solve`. "combined" mixes free walls, periods and mirrors."""
    wanted = [walls]
    if walls == "combined":
        free = draw.pick(*_FREE)
        pairs = [free, "periodic"], [free, "symmetry"], ["periodic", "symmetry"]
        wanted = draw.pick(*pairs, [free, "periodic", "symmetry"])
    free_types, solid = [each for each in wanted if each in _FREE], draw(0, 1) < 0.3
    if "periodic" in wanted:
        drawn = _periodic_shape(draw, solid, needs_wall=bool(free_types))
    elif "symmetry" in wanted:
        drawn = _symmetric_shape(draw, solid)
    else:
        drawn = _solid(draw) if solid and draw(0, 1) < 0.6 else shape(draw)
    drawn |= coefficients(draw)
    for each in free_types:
        drawn |= _free_wall(draw, each)
    return _mirrored(draw, drawn) if "symmetry" in wanted else drawn


def dimension(drawn: dict[str, Any]) -> int:
    if drawn.get("box"):
        return len(drawn["box"].split(","))
    domain = drawn["domain"]
    return (
        3
        if isinstance(domain, str) and domain.startswith(("ball", "fichera", "box", "cube"))
        else 2
    )


def _gridded(draw: Sampler, domain: str, solid: bool) -> dict[str, Any]:
    """Odd and even grids are equally likely."""
    box = (_CUBE if solid else _SQUARE) if re.search("[<>]", domain) else None
    return {"domain": domain, "box": box, "grid": int(draw(22, 32) if solid else draw(90, 170))}


def _solid(draw: Sampler) -> dict[str, Any]:
    domain = draw.pick(
        "ball",
        f"box:1,{draw(0.6, 1)},{draw(0.6, 1)}",
        f"x^2 + y^2 < {draw(0.5, 1)}",
        f"{draw(0.2, 0.5)} < r < 1",
        f"abs(x) + {draw(0.5, 1)}*abs(y) + {draw(0.5, 1)}*abs(z) < 1",
    )
    return _gridded(draw, domain, solid=True)


def _symmetric_shape(draw: Sampler, solid: bool) -> dict[str, Any]:
    """One that has every mirror, once `_mirrored` has folded it."""
    if solid:
        return _solid(draw)
    domain = draw.pick(
        draw.pick("disk", "square", "stadium:1.3", "polygon:4", "polygon:6"),
        draw.pick(f"annulus:{draw(0.002, 0.7)},1", f"ellipse:1,{draw(0.2, 1)}"),
        f"r < 1 and {draw.distance()} > {draw(0.02, 0.2)}",
        f"(abs(x) - 0.55)^2 + y^2 < 0.19 or (abs(x) < 0.5 and abs(y) < {draw(0.02, 0.1)})",
    )
    return _gridded(draw, domain, solid=False)


def _periodic_shape(draw: Sampler, solid: bool, needs_wall: bool) -> dict[str, Any]:
    """One that reaches the faces which are joined."""
    hole = f"hypot(x - {draw(-0.1, 0.1)}, y - {draw(-0.1, 0.1)}) > {draw(0.4, 0.8)}"
    channel = f"abs(y - {draw(0.1, 0.3)}*cos(pi*x)) < {draw(0.35, 0.65)}"
    # A box whose faces are all joined has no wall that could be free.
    of_box = ["x", "y", "x,y", "x,z", "x,y,z"] if solid else ["x", "y", "x,y"]
    of_box = of_box[:-1] if needs_wall else of_box
    if solid:
        domain, axes = draw.pick(
            (f"box:1,{draw(0.6, 1)},{draw(0.6, 1)}", of_box),
            (f"r > {draw(0.4, 0.8)}", ["x", "y,z", "x,y,z"]),
            (f"x^2 + y^2 < {draw(0.5, 0.95)}", ["z"]),
            (channel, ["x", "x,z"]),
        )
    else:
        domain, axes = draw.pick(
            ("square", of_box),
            (hole, ["x", "y", "x,y"]),
            (f"r > {draw(1.05, 1.25)} or abs(x) < {draw(0.1, 0.4)}", ["y", "x,y"]),
            (channel, ["x"]),
        )
    return _gridded(draw, domain, solid) | {"periodic": draw.pick(*axes)}


def _free_wall(draw: Sampler, walls: str) -> dict[str, Any]:
    part = f"x + {draw(-0.3, 0.3)}*y > {draw(0.05, 0.2)}"
    if walls in ("neumann", "mixed"):
        return {"neumann": "all" if walls == "neumann" else part}
    size = float(f"{10 ** draw(-1, 3):.3g}") if walls == "robin-positive" else -draw(0.2, 6)
    alpha = draw.pick(size, size, f"{size}*(1 + {draw(0.2, 0.9)}*sin(3*x + y))")
    return {"robin": alpha} | draw.pick({}, {}, {"neumann": part})


def _mirrored(draw: Sampler, drawn: dict[str, Any]) -> dict[str, Any]:
    """Every expression is folded about the mirrors, which gives the problem their symmetry."""
    axes = "xyz"[: dimension(drawn)]
    mirrors = sorted(draw.random.permutation(list(axes))[: draw.random.integers(len(axes)) + 1])
    domain, middles = drawn["domain"], dict.fromkeys(axes, 0.0)
    if domain == "square" or domain.startswith("box:"):
        sides = domain.partition(":")[2] or "1,1"
        middles = {axis: float(side) / 2 for axis, side in zip(axes, sides.split(","), strict=True)}

    def distance(match: re.Match[str]) -> str:
        return f"abs({match[0]} - {middles[match[0]]})" if middles[match[0]] else f"abs({match[0]})"

    folded = {
        name: re.sub(rf"\b[{''.join(mirrors)}]\b", distance, drawn[name])
        for name in ("domain", *_EXPRESSIONS)
        if isinstance(drawn.get(name), str)
    }
    parities = ",".join(f"{axis}:{draw.pick('odd', 'even')}" for axis in mirrors)
    return drawn | folded | {"symmetry": parities}

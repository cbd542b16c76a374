"""The problems for `solve --accuracy` that are thin, or have a tight bend or a tiny part."""

import math
from collections.abc import Iterable
from typing import Any

from benchmarks import shapes
from benchmarks.attempts import Outline, outline
from benchmarks.calibration import exact, exact_thin, exact_walls
from benchmarks.calibration.published import Known
from benchmarks.calibration.selections import Problem, by_index, by_lowest
from benchmarks.shapes import NEUMANN

_IN_LAYERS = (1e-3, 1e-5, 1e-6)
"""Rounding allows a layer that is far thinner than its cells about seven digits."""


def development() -> list[Problem]:
    ring = _known("ring-0.99", "annulus:0.99,1", exact_thin.ring(0.99), (1e-4, 1e-7))
    return [
        ring,
        by_index(ring, 22, 29),
        _known("strip", "box:1,0.001", exact.box(1, 0.001)),
        _known("strip-turned", _turned(0.01, 0.5), exact.box(1, 0.01)),
        _known("solid-slab", "box:1,1,0.01", exact.box(1, 1, 0.01), (1e-3, 1e-6)),
        _free_ring(0.999),
        _limacon("cardioid", 1, 0),
        _limacon("limacon-0.9", 0.9, 0),
        _known("pinhole", "annulus:0.002,1", exact.annulus(0.002)),
        _island(1e-5),
        _layered_disk(0.5, 1e-4, 1e-3),
        _layered_disk(0.5, 1e-4, 1e3),
        _layered_square(0.4, 1e-4, 1e-3, 0.5),
    ]


def held_out() -> list[Problem]:
    return [
        _limacon("limacon-0.97-turned", 0.97, 2.1),
        _layered_disk(0.71, 3e-4, 0.02),
        _layered_square(0.27, 2e-5, 300, 1.1),
    ]


def _known(
    name: str,
    domain: str | Outline,
    values: Iterable[float],
    accuracies: tuple[float, ...] = (),
    **keywords: Any,
) -> Problem:
    known = Known(sorted(values)[:40], exact_thin.PRECISION)
    return by_lowest(f"thin-{name}", domain, known, **keywords)._replace(accuracies=accuracies)


def _turned(height: float, angle: float) -> Outline:
    return outline(shapes.placed(shapes.rectangle(1, height), angle, (0, 0)))


def _free_ring(inner: float) -> Problem:
    values, domain = exact_thin.ring(inner, is_free=True), f"annulus:{inner},1"
    return _known(f"ring-{inner}-neumann", domain, values, _IN_LAYERS, neumann="all")


def _limacon(name: str, dent: float, angle: float) -> Problem:
    domain = f"r < 1 + {dent}*cos(atan2(y, x) - {angle})"
    return _known(name, domain, exact_thin.limacon(dent), box="-2.1:2.1,-2.1:2.1")


def _island(radius: float) -> Problem:
    domain, values = f"r < 1 or hypot(x - 1.5, y) < {radius}", [0, *exact_walls.disk(NEUMANN)]
    return _known("island", domain, values, (1e-4, 1e-7, 1e-10), box="-1:1.6,-1:1", neumann="all")


def _layered_disk(radius: float, thickness: float, diffusion: float) -> Problem:
    values = exact_thin.layered_disk(radius, thickness, diffusion)
    layer = f"where(abs(r - {radius}) < {thickness / 2}, {diffusion}, 1)"
    return _known(f"round-layer-{diffusion:g}", "disk", values, _IN_LAYERS, diffusion=layer)


def _layered_square(place: float, thickness: float, diffusion: float, angle: float) -> Problem:
    values = exact_thin.layered_square(place, thickness, diffusion)
    along = f"{math.cos(angle)}*x + {math.sin(angle)}*y"
    layer = f"where(abs({along} - {place}) < {thickness / 2}, {diffusion}, 1)"
    return _known(f"layer-{diffusion:g}", _turned(1, angle), values, _IN_LAYERS, diffusion=layer)

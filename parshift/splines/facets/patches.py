"""Gauss rules on the prisms and trapezoids of `kernels.Patches`. Nothing here communicates."""

from dataclasses import replace
from functools import reduce

import numpy as np

from parshift.arrays import Floats
from parshift.splines.basis import gauss
from parshift.splines.polygons.kernels import Patches
from parshift.splines.rules import Rule

_S, _T, _LOW, _HIGH = slice(2), slice(2, 6), slice(6, 10), slice(10, 14)
_CORNER_MASSES = np.kron([[2, 1], [1, 2]], [[1], [1]]) / 12
"""The integrals of the corners' bilinear functions, times the linear ones along s."""


def _widths(bounds: Floats) -> Floats:
    """Along t, at the two ends of s."""
    return np.asarray(np.maximum(bounds[:, 3:6:2] - bounds[:, 2:6:2], 0))


def volumes(prisms: Patches) -> Floats:
    bounds = prisms.bounds
    sections = ((bounds[:, _HIGH] - bounds[:, _LOW]) @ _CORNER_MASSES * _widths(bounds)).sum(axis=1)
    return np.asarray((bounds[:, 1] - bounds[:, 0]) * sections)


def middles(patches: Patches) -> Floats:
    """(patches, 3)."""
    spans = _S, _T, slice(_LOW.start, _HIGH.stop)
    by_span = np.transpose([patches.bounds[:, span].mean(axis=1) for span in spans])
    return np.take_along_axis(by_span, (np.arange(3) - patches.axis[:, None] - 1) % 3, axis=1)


def reaches(patches: Patches) -> Floats:
    """How far each patch's floor and ceiling extend, as a share of the element along some axis.

    The patches of an element come one after another.
    """
    columns, is_first = patches.bounds.T, np.diff(patches.element, prepend=-1) != 0
    lows, highs = (
        np.array([reduce(extreme, columns[part]) for part in (_S, _T, _LOW, _HIGH)])
        for extreme in (np.minimum, np.maximum)
    )
    axes = (patches.axis + np.c_[[1, 2, 0, 0]]) % 3
    firsts, element = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    found = np.zeros(len(element))
    for axis in range(3 if len(element) else 0):
        is_along = axes == axis
        starts = np.minimum.reduceat(np.where(is_along, lows, 1).min(axis=0), firsts)
        stops = np.maximum.reduceat(np.where(is_along, highs, 0).max(axis=0), firsts)
        # Across a flat wall, an element's patches differ only by rounding.
        spans = np.maximum(stops - starts, 1e-6)[element]
        found = np.maximum(found, (is_along * (highs - lows)).max(axis=0) / spans)
    return found


def _on_floors(patches: Patches, axis: int, count: int) -> tuple[Rule, Floats]:
    """A rule with the areas of the shadows, and the corners' bilinear functions at its points."""
    bounds, (nodes, weights) = patches.bounds, gauss(count)
    linear = np.array([1 - nodes, nodes])
    bilinear = np.einsum("ai,bj->abij", linear, linear).reshape(4, -1)
    shape = -1, count, count
    t, u = ((bounds[:, part] @ bilinear).reshape(shape) for part in (_T, _LOW))
    lines = (_widths(bounds) * (bounds[:, 1:2] - bounds[:, :1])) @ (linear * weights)
    local = [bounds[:, _S] @ linear, t, u[..., None]]
    axes = (axis + 1) % 3, (axis + 2) % 3, axis
    return Rule(patches.element, axes, local, lines[..., None, None] * weights[:, None]), bilinear


def volume_rule(prisms: Patches, axis: int, base: int, count: int) -> Rule:
    """For prisms along one axis, with `base` points along s and t, and `count` along u."""
    floors, bilinear = _on_floors(prisms, axis, base)
    (s, t, low), (nodes, weights) = floors.local, gauss(count)
    heights = ((prisms.bounds[:, _HIGH] - prisms.bounds[:, _LOW]) @ bilinear).reshape(low.shape)
    local = [s, t, low + heights * nodes]
    return replace(floors, local=local, weights=floors.weights * heights * weights)


def wall_rule(walls: Patches, normals: Floats, axis: int, count: int) -> Rule:
    """For walls that are graphs along one axis, and have these (n, 3) normals."""
    shadows, _ = _on_floors(walls, axis, count)
    slopes = normals.T / np.abs(normals[:, axis])
    return replace(shadows, weights=slopes[..., None, None, None] * shadows.weights)

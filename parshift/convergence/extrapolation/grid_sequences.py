"""Sequences of ever finer lattices: with the vertices on nodes, or deliberately scattered."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats
from parshift.geometry.domain import Bounds
from parshift.geometry.lattice import Lattice

_MOST_CELLS = {1: 4096, 2: 128, 3: 24}
"""Along an axis of the coarsest aligned lattice; its multiples must stay affordable."""
_ON_NODE = 1e-12
_IRRATIONALS = np.sqrt([2.0, 3.0, 7.0])
_GOLDEN = (math.sqrt(5) - 1) / 2
_STRETCH = 4.0


def on_nodes(points: ArrayLike, lattice: Lattice) -> bool:
    """Whether all the points are nodes, up to the rounding of their coordinates."""
    steps = (np.asarray(points) - lattice.origin) / lattice.spacing
    reach = np.abs(lattice.origin) / lattice.spacing + lattice.shape
    return bool((np.abs(steps - np.rint(steps)) <= _ON_NODE * reach).all())


def fitted(bounds: Bounds, cells: ArrayLike) -> Lattice:
    low, high = np.transpose(bounds)
    return _lattice(np.asarray(cells), low, (high - low) / cells)


def aligned_cells(bounds: Bounds, vertices: Floats) -> tuple[int, ...] | None:
    """The fewest cells an axis that put the vertices on nodes, in cells as square as may be."""
    low, high = np.transpose(bounds)
    most, lengths = _MOST_CELLS[len(bounds)], high - low
    periods = [
        math.lcm(*(Fraction(share).limit_denominator(most).denominator for share in set(shares)))
        for shares in ((vertices - low) / lengths).T
    ]
    if max(periods) > most or not on_nodes(vertices, fitted(bounds, periods)):
        return None
    steps = lengths / periods
    # A box has nothing to gain from square cells, and a thin one much to lose.
    if max(periods) == 1:
        return tuple(round(min(length / lengths.min(), _STRETCH)) for length in lengths)
    for divisor in range(1, 9):
        cells = lengths / steps.min() * divisor
        if cells.max() <= most and np.allclose(cells / periods, np.rint(cells / periods), 1e-10):
            return tuple(map(round, cells))
    return tuple(int(n * round(h / steps.min())) for n, h in zip(periods, steps, strict=True))


def aligned_ladder(
    bounds: Bounds, cells: tuple[int, ...], coarsest: float, growth: float
) -> Iterator[Lattice]:
    multiple = math.ceil(max(fitted(bounds, cells).spacing) / coarsest - 1e-9)
    while True:
        yield fitted(bounds, np.multiply(cells, multiple))
        multiple = max(multiple + 1, round(multiple * growth))


def fitted_ladder(bounds: Bounds, coarsest: float, growth: float) -> Iterator[Lattice]:
    """In one dimension, with prime numbers of cells, so that no point stays on a node."""
    cells = math.ceil((bounds[0][1] - bounds[0][0]) / coarsest)
    while True:
        while any(cells % factor == 0 for factor in range(2, math.isqrt(cells) + 1)):
            cells += 1
        yield fitted(bounds, [cells])
        cells = math.ceil(cells * growth)


def scattered_ladder(
    bounds: Bounds, anchor: tuple[float, ...] | None, coarsest: Floats, growth: float
) -> Iterator[Lattice]:
    """Cells of one shape, with a node at the anchor; every other point falls anywhere in its cell.

    What depends on a feature's place in its cell then shows as scatter, and can't pose as a trend.
    """
    low, high = np.transpose(bounds)
    half = float(((high - low) / coarsest).max()) / 2
    for rung in itertools.count():
        draws = (rung + 1) ** 2 * _IRRATIONALS % 1
        # The golden ratio spreads the outermost wall's place in its cell most evenly.
        radius = math.floor(half * growth**rung) + 1 + (rung + 1) * _GOLDEN % 1
        spacing = coarsest * half / radius
        node = low + draws[: len(low)] * spacing if anchor is None else np.array(anchor)
        before, after = np.ceil((node - low) / spacing), np.ceil((high - node) / spacing)
        yield _lattice(before + after, node - before * spacing, spacing)


def _lattice(cells: Floats, origin: Floats, spacing: Floats) -> Lattice:
    shape = tuple(int(count) + 1 for count in cells)
    return Lattice(shape, tuple(map(float, origin)), tuple(map(float, spacing)))

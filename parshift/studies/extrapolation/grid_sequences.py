"""Sequences of ever finer lattices: aligned with the vertices, or deliberately unaligned.

On an unaligned sequence the boundary's place in its cells varies quasi-randomly from grid to grid.
The error that depends on that place then shows as scatter, and can't be mistaken for a trend.
"""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats
from parshift.geometry.domain import Bounds
from parshift.geometry.edge_search import GOLDEN
from parshift.geometry.lattice import Lattice

MOST_ASPECT_RATIO = 4.0
"""Between the cell counts along the sides of a thin domain. More gives squarer cells, and leaves
fewer of them across the domain."""
_MOST_CELLS = {1: 4096, 2: 128, 3: 24}
"""Along an axis of the coarsest aligned lattice, by dimension. More would let more shapes use
Richardson extrapolation, on multiples of that lattice that are too costly."""
_MOST_SUBDIVISIONS = 8
"""Of the shortest aligned step, in the search for square cells."""
_ON_NODE = 1e-12
_IRRATIONALS = np.sqrt([2.0, 3.0, 7.0])


def on_nodes(points: ArrayLike, lattice: Lattice) -> bool:
    """Whether all the points are nodes, up to the rounding of their coordinates."""
    steps = (np.asarray(points) - lattice.origin) / lattice.spacing
    magnitude = np.abs(lattice.origin) / lattice.spacing + lattice.shape
    return bool((np.abs(steps - np.rint(steps)) <= _ON_NODE * magnitude).all())


def _spanning(bounds: Bounds, cells: ArrayLike) -> Lattice:
    low, high = np.transpose(bounds)
    return _lattice(np.asarray(cells), low, (high - low) / cells)


def aligned_cells(bounds: Bounds, vertices: Floats) -> tuple[int, ...] | None:
    """The fewest cells per axis that put the vertices on nodes, in cells as square as possible."""
    low, high = np.transpose(bounds)
    most, lengths = _MOST_CELLS[len(bounds)], high - low
    periods = [
        math.lcm(*(Fraction(share).limit_denominator(most).denominator for share in set(shares)))
        for shares in ((vertices - low) / lengths).T
    ]
    if max(periods) > most or not on_nodes(vertices, _spanning(bounds, periods)):
        return None
    steps = lengths / periods
    # A box has nothing to gain from square cells, and a thin one much to lose.
    if max(periods) == 1:
        return tuple(round(min(length / lengths.min(), MOST_ASPECT_RATIO)) for length in lengths)
    for divisor in range(1, _MOST_SUBDIVISIONS + 1):
        cells = lengths / steps.min() * divisor
        if cells.max() <= most and np.allclose(cells / periods, np.rint(cells / periods), 1e-10):
            return tuple(map(round, cells))
    return tuple(int(n * round(h / steps.min())) for n, h in zip(periods, steps, strict=True))


def aligned_sequence(
    bounds: Bounds, cells: tuple[int, ...], coarsest: float, growth: float
) -> Iterator[Lattice]:
    """Multiples of the cell counts, from a spacing of at most `coarsest`."""
    multiple = math.ceil(max(_spanning(bounds, cells).spacing) / coarsest - 1e-9)
    while True:
        yield _spanning(bounds, np.multiply(cells, multiple))
        multiple = max(multiple + 1, round(multiple * growth))


def prime_sequence(bounds: Bounds, coarsest: float, growth: float) -> Iterator[Lattice]:
    """In one dimension, with prime numbers of cells, so that no point stays on a node."""
    cells = math.ceil((bounds[0][1] - bounds[0][0]) / coarsest)
    while True:
        while any(cells % factor == 0 for factor in range(2, math.isqrt(cells) + 1)):
            cells += 1
        yield _spanning(bounds, [cells])
        cells = math.ceil(cells * growth)


def unaligned_sequence(
    bounds: Bounds,
    anchor: tuple[float, ...] | None,
    coarsest: Floats,
    growth: float,
    spanned: tuple[int, ...] = (),
    mirrored: tuple[int, ...] = (),
) -> Iterator[Lattice]:
    """Cells of one shape, with a node at the anchor. Without one, the origin varies too.

    Along the `spanned` axes the lattices fit the box, and along the `mirrored` ones are symmetric.
    """
    low, high = np.transpose(bounds)
    is_spanned = np.isin(range(len(low)), spanned)
    half = float(((high - low) / coarsest).max()) / 2
    for level in itertools.count():
        offsets = (level + 1) ** 2 * _IRRATIONALS % 1
        # The golden ratio spreads the outer boundary's place in its cell most evenly.
        radius = math.floor(half * growth**level) + 1 + (level + 1) * GOLDEN % 1
        spacing = coarsest * half / radius
        cells = np.maximum(np.rint((high - low) / spacing), 2)
        if spanned:
            fitting = (high - low) / cells
            spacing = np.where(is_spanned, fitting, spacing * (fitting / spacing)[spanned[0]])
        node = low + offsets[: len(low)] * spacing if anchor is None else np.array(anchor)
        for axis in mirrored:
            node[axis] = (low + high + (anchor is None) * (level % 2) * spacing)[axis] / 2
        before, after = np.ceil((node - low) / spacing), np.ceil((high - node) / spacing)
        before[list(mirrored)] = after[list(mirrored)] + (anchor is None) * (level % 2)
        origin = np.where(is_spanned, low, node - before * spacing)
        yield _lattice(np.where(is_spanned, cells, before + after), origin, spacing)


def _lattice(cells: Floats, origin: Floats, spacing: Floats) -> Lattice:
    shape = tuple(int(count) + 1 for count in cells)
    return Lattice(shape, tuple(map(float, origin)), tuple(map(float, spacing)))

"""The lattice that --grid or --spacing asks for."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from numbers import Integral, Real

import numpy as np

from parshift.errors import InputError, TooLarge
from parshift.expressions import AXES
from parshift.expressions.wording import quoted
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice

MIN_NODES = 3
MAX_NODES = 10**15
"""In all: beyond any machine's memory, and well within 64-bit indices."""

_DEFAULT_NODES = {1: 1025, 2: 129, 3: 49}
"""Nodes along the longest side if none are asked for. More would be slower and more accurate."""
ROUND_CELLS = 16
"""A chosen grid has a multiple of this many cells, which puts halves and quarters on nodes."""
_WORST_TOLERANCE = 1e-3
"""A grid is refused if rounding blurs its coordinates by more than this share of a cell."""
_VERY_THIN = 1e4
"""Only for a message: from this ratio of its sides on, a box is blamed for the size of its grid."""


@contextmanager
def choosing_grids(domain: Domain) -> Iterator[None]:
    """If the user gave no grid, says why the one that we need is too large."""
    try:
        yield
    except _BeyondAnyMemory:
        sides = np.ptp(domain.bounds, axis=1)
        if (ratio := sides.max() / sides.min()) > _VERY_THIN:
            cause = f"the domain is {ratio:.1g} times as long as it is wide; give --grid NX,NY"
        else:
            cause = "the modes are too high, or the shape too thin; ask for lower modes"
        raise TooLarge(f"no grid that fits in memory resolves this request: {cause}") from None


class _BeyondAnyMemory(InputError):
    def __init__(self, *_: object) -> None:
        super().__init__(f"the grid is too large for any memory: it has over {MAX_NODES:.0e} nodes")


def lattice_for(
    domain: Domain, grid: int | Sequence[int] | None = None, spacing: float | None = None
) -> Lattice:
    """A lattice that fits the bounding box exactly; a modest one if nothing is asked."""
    if grid is not None and spacing is not None:
        raise InputError("give a grid or a spacing, not both")
    lengths = [high - low for low, high in domain.bounds]
    if spacing is not None:
        shape = _shape_for_spacing(lengths, spacing)
    else:
        shape = _shape_for_grid(lengths, _DEFAULT_NODES[domain.dim] if grid is None else grid)
    if math.prod(shape) > MAX_NODES:
        raise _BeyondAnyMemory
    lattice = Lattice(
        shape,
        tuple(low for low, _ in domain.bounds),
        tuple(length / (count - 1) for length, count in zip(lengths, shape, strict=True)),
    )
    for axis, (low, high) in enumerate(domain.bounds):
        if lattice.tolerance(axis) > _WORST_TOLERANCE:
            raise InputError(
                f"the grid is too large or the domain too far from the origin: a spacing of "
                f"{lattice.spacing[axis]:.3g} is lost in rounding at "
                f"{AXES[axis]} = {max(low, high, key=abs):g}"
            )
    return lattice


def finer_lattice(domain: Domain, lattice: Lattice, cells: int) -> Lattice:
    """With this many cells along the axis that has most. Long cells keep their proportions."""
    if max(lattice.spacing) <= 2 * min(lattice.spacing):
        return lattice_for(domain, cells + 1)
    ratio = cells / (max(lattice.shape) - 1)
    return lattice_for(domain, [round((nodes - 1) * ratio) + 1 for nodes in lattice.shape])


def longest_side(domain: Domain) -> float:
    """Of the bounding box: the side along which one `--grid` counts nodes."""
    return max(high - low for low, high in domain.bounds)


def grid_for_spacing(domain: Domain, spacing: float) -> int:
    """The least `--grid` with a multiple of `ROUND_CELLS` cells and at most this spacing."""
    longest = longest_side(domain)
    cells = longest / max(spacing, longest / MAX_NODES)
    # The factor keeps rounding from pushing an exact multiple up to the next one.
    return ROUND_CELLS * math.ceil(cells / ROUND_CELLS * (1 - 1e-12)) + 1


def _shape_for_grid(lengths: list[float], grid: int | Sequence[int]) -> tuple[int, ...]:
    listed = isinstance(grid, Sequence | np.ndarray) and not isinstance(grid, str)
    given = np.asarray(grid, dtype=object).ravel() if listed else [grid]
    counts = tuple(map(_node_count, given))
    if len(counts) == len(lengths):
        return counts
    if len(counts) != 1:
        raise InputError(f"the grid has {len(counts)} sizes, but the domain is {len(lengths)}D")
    return tuple(_nearest_count(length, max(lengths) / (counts[0] - 1)) for length in lengths)


def _node_count(value: object) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise InputError(f"the grid must be a whole number of nodes, not {quoted(str(value))}")
    count = int(value)
    if count > MAX_NODES:
        raise _BeyondAnyMemory
    if count < MIN_NODES:
        raise InputError(
            f"a grid of {count} has no interior node: it needs at least {MIN_NODES} nodes a side"
        )
    return count


def _shape_for_spacing(lengths: list[float], spacing: object) -> tuple[int, ...]:
    if isinstance(spacing, bool) or not isinstance(spacing, Real):
        raise InputError(f"the spacing must be a number, not {quoted(str(spacing))}")
    step, longest = float(spacing), max(lengths)
    if not 0 < step < math.inf:
        raise InputError(f"the spacing must be positive and finite, not {step:g}")
    if step * MAX_NODES < longest:
        raise _BeyondAnyMemory
    if step > 0.75 * longest:  # nearer to one cell than to two
        raise InputError(f"a spacing of {step:g} leaves no node inside a domain {longest:g} long")
    return tuple(_nearest_count(length, step) for length in lengths)


def _nearest_count(length: float, spacing: float) -> int:
    fewer = max(math.floor(length / spacing), MIN_NODES - 1)
    # A tie goes to the finer grid, whichever way the units make it round.
    midway = (length / fewer + length / (fewer + 1)) / 2
    return fewer + 1 if spacing > midway * (1 + 4 * math.ulp(1.0)) else fewer + 2

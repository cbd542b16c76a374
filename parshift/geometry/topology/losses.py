"""What a grid loses of a domain: parts, holes, walls and channels.

An outline's grid is compared with the outline itself. Any other is compared with a finer grid.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.domain import Domain
from parshift.geometry.inequalities.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.polygons.outline import Outline
from parshift.geometry.radial import Radial
from parshift.geometry.solids import Box, Hollowed, RoundedShape
from parshift.geometry.topology.layout import Layout
from parshift.geometry.topology.pinholes import smallest_hole
from parshift.geometry.topology.skeleton import Skeleton

_MOST_DIVISIONS = 8
_USUAL_NODES = 300_000
_MOST_NODES = 2_200_000
_SCANNING_ADVANTAGE = 8
"""How many nodes of a known boundary are classified for the price of one of an inequality."""
_CLEAR_GAP = 3
_LOST_LOOP = "the grid loses a hole, or a channel that runs between two walls"


def lattices_to_survey(domain: Domain, lattice: Lattice) -> list[Lattice]:
    """Those whose skeletons `losses` needs: none, the lattice, or it and a finer one."""
    if isinstance(domain, Box | RoundedShape | Radial):
        return []
    if isinstance(domain, Hollowed) and domain.landmarks().gap > _CLEAR_GAP * max(lattice.spacing):
        return []
    if isinstance(domain, Outline):
        return [lattice]
    allowance = 1 if isinstance(domain, Implicit) else _SCANNING_ADVANTAGE
    for divisions in range(_MOST_DIVISIONS, 1, -1):
        finer = Lattice(
            tuple((count - 1) * divisions + 1 for count in lattice.shape),
            lattice.origin,
            tuple(step / divisions for step in lattice.spacing),
        )
        if finer.node_count <= allowance * (_USUAL_NODES if divisions > 2 else _MOST_NODES):
            return [lattice, finer]
    return []


def losses(domain: Domain, lattice: Lattice, skeletons: list[Skeleton]) -> list[str]:
    """One phrase for each kind of loss."""
    if isinstance(domain, Outline):
        return list(_against_outline(domain, *skeletons))
    found = list(_against_finer(*skeletons)) if skeletons else []
    if lattice.dim > 1 and (size := smallest_hole(domain)) < max(lattice.spacing):
        found.append(_small_hole(size, ""))
    return found


def _against_outline(outline: Outline, grid: Skeleton) -> Iterator[str]:
    if len(outline.rings) == 1 and not outline.slits:
        yield from _lost_channel(grid, np.zeros_like(grid.rooms))
        return
    layout = Layout(outline)
    pieces = np.unique(grid.pieces)
    parts = layout.parts_at(grid.points(grid.starts[pieces]))
    yield from _lost_part(np.delete(layout.part_points, parts[parts >= 0], axis=0))
    yield from _lost_channel(grid, parts[np.isin(pieces, grid.rooms)])
    if layout.hole_sizes.min(initial=np.inf) < max(grid.lattice.spacing):
        smallest = np.argmin(layout.hole_sizes)
        yield _small_hole(layout.hole_sizes[smallest], _near(grid, layout.hole_points[smallest]))
    elif grid.holes < len(layout.hole_sizes):
        yield "the grid loses a channel beside a hole"


def _against_finer(grid: Skeleton, finer: Skeleton) -> Iterator[str]:
    divisions = round(grid.lattice.spacing[0] / finer.lattice.spacing[0])
    parts = finer.pieces_at(finer.numbers(grid.indices(grid.starts) * divisions))
    unseen = np.setdiff1d(finer.rooms, parts)
    yield from _lost_part(finer.points(finer.starts[unseen]))
    yield from _lost_channel(grid, parts[grid.rooms])

    # A boundary within a cell whose corners have all their neighbours is unknown to the grid.
    cells, firsts = np.unique(
        grid.numbers(finer.indices(finer.rim) // divisions), return_index=True
    )
    corners = np.array(list(itertools.product((0, 1), repeat=grid.lattice.dim))).T
    hidden = grid.is_clear(cells[:, None] + grid.numbers(corners)).all(axis=1)
    if hidden.any():
        place = finer.points(finer.rim[firsts[hidden]])[0]
        yield f"the grid loses a hole or a wall{_near(grid, place)}"
    elif grid.lattice.dim == 2 and grid.holes < finer.holes:
        yield _LOST_LOOP


def _lost_part(points: Floats) -> Iterator[str]:
    if len(points):
        what = "a part" if len(points) == 1 else f"{len(points)} parts, one"
        yield f"the grid loses {what} at ({', '.join(f'{at:.9g}' for at in points[0])})"


def _lost_channel(grid: Skeleton, parts: Integers) -> Iterator[str]:
    """`parts` says in which part of the domain each of the grid's rooms lies."""
    _, firsts = np.unique(parts, return_index=True)
    severed = np.setdiff1d(np.flatnonzero(parts >= 0), firsts)
    if len(severed):
        place = grid.points(grid.starts[grid.rooms[severed]])[0]
        yield f"the grid loses a channel, which cuts off the region{_near(grid, place)}"


def _small_hole(size: float, place: str) -> str:
    return f"the grid loses a hole{place}: it is {size:.2g} across, less than the spacing"


def _near(grid: Skeleton, point: Floats) -> str:
    digits = 1 - int(np.floor(np.log10(min(grid.lattice.spacing))))
    return f" near ({', '.join(f'{round(float(at), digits) + 0.0:.12g}' for at in point)})"

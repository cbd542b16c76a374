"""The connected parts of the cells near the boundary. In 1D and 2D they are measured exactly."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.walls.shape import Shape, TypedBoundary
from parshift.splines.cutting import cut_plane
from parshift.splines.cutting_line import cut_line
from parshift.splines.elements import Links
from parshift.splines.mesh import Mesh

_GAUSS_POINTS = 2


class WallPoints(NamedTuple):
    """A quadrature rule on the boundary."""

    part: Integers
    offset: Floats
    """(dim, points): from the part's node, in spacings."""
    area: Floats
    """(dim, points): the outward normal, as long as the point's weight in the problem's units."""
    kind: Integers


class Parts(NamedTuple):
    """Those of the cut cells, and the whole cells that they are linked to."""

    node: Integers
    """(dim, parts)."""
    share: Floats
    """Of the cell's volume."""
    centroid: Floats
    """(dim, parts): from the node, in spacings."""
    links: Links
    walls: WallPoints

    @classmethod
    def joined(cls, many: Sequence["Parts"]) -> "Parts":
        firsts = np.cumsum([0, *(len(parts.share) for parts in many)])
        pairs = list(zip(many, firsts, strict=False))
        links = [(p.links.before + n, p.links.after + n, *p.links[2:]) for p, n in pairs]
        walls = [(p.walls.part + n, *p.walls[1:]) for p, n in pairs]
        return cls(
            *side_by_side([p[:3] for p in many]),
            Links(*side_by_side(links)),
            WallPoints(*side_by_side(walls)),
        )  # type: ignore[call-arg]


def side_by_side(records: Sequence[Sequence[Any]]) -> list[Any]:
    """The fields of several records of arrays, each joined along its last axis."""
    return [np.hstack(arrays) for arrays in zip(*records, strict=True)]


def boxes_of(window: Sequence[Mask]) -> Iterator[Patch]:
    """A window marks the wanted nodes along each axis. Across a period it has two runs of them."""
    edges = [np.flatnonzero(np.diff(marks, prepend=0, append=0)) for marks in window]
    return itertools.product(*([range(*ends) for ends in each.reshape(-1, 2)] for each in edges))


def exact_parts(shape: Shape, lattice: Lattice, window: Sequence[Mask]) -> Parts:
    dim, origin = lattice.dim, tuple(map(float, lattice.points([-0.5] * lattice.dim)))
    mesh = Mesh(Lattice(tuple(count + 1 for count in lattice.shape), origin, lattice.spacing))
    if isinstance(shape, TypedBoundary):
        elements = cut_plane(shape, mesh, window, _GAUSS_POINTS, rim_only=True)
    else:
        near = np.floor(mesh.to_grid_units([shape.ends.ravel()])[0, :, None]) + np.arange(-2, 3)
        rim = window[0] & np.isin(np.arange(len(window[0])), near)
        elements = cut_line(shape, mesh, rim, _GAUSS_POINTS, centred=False)
    regions, walls, shares = elements.regions, elements.walls, elements.cell_shares()
    weights = regions.weight * (regions.high - regions.low)
    moments = [
        np.bincount(regions.element, (weights * (place - 0.5)).sum(axis=1), len(shares))
        for place in (regions.x, (regions.low + regions.high) / 2)[:dim]
    ]
    faces = lattice.cell_volume / np.array(lattice.spacing)[:, None]
    return Parts(
        np.array([elements.cells.real, elements.cells.imag], dtype=np.int64)[:dim],
        shares,
        np.array(moments) / np.maximum(shares, 1e-300),
        elements.links,
        WallPoints(
            np.repeat(walls.element, walls.x.shape[1]),
            np.array([walls.x.ravel(), walls.y.ravel()])[:dim] - 0.5,
            np.array([walls.normal_x.ravel(), walls.normal_y.ravel()])[:dim] * faces,
            np.repeat(shape.kinds[walls.piece], walls.x.shape[1]),
        ),
    )

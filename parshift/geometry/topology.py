"""Whether a grid keeps the topology of a domain: its parts, holes, walls and channels.

This is a heuristic. The connected components of the grid's unknowns, and in the plane their number
of holes, are compared with the exact ones of an outline, or else with those of a finer grid. A hole
smaller than the spacing always counts as lost.

The components come from run-based labelling (He, Chao and Suzuki, IEEE Trans. Image Process. 17,
2008). A run is a maximal row of unknowns along x with no cut edge between them, so the work and the
memory grow with the boundary, not with the grid. A node is regular if it has no cut edge.

The constants trade time against missed losses. They change no eigenvalue of a given grid, but
`refine` skips the grids that lose something.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers, Mask
from parshift.geometry.arcs import Enclosure
from parshift.geometry.boundary import Boundary
from parshift.geometry.domain import Domain
from parshift.geometry.graphs import component_roots, least_of_each
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.geometry.named import Hollowed, Primitive, Radial
from parshift.geometry.outlines import CurvedOutline, Outline
from parshift.geometry.raster import Raster
from parshift.geometry.surface import Surface

_MOST_DIVISIONS, _USUAL_NODES, _MOST_NODES = 8, 300_000, 2_200_000
"""The finer grid divides each edge as often as the usual number of nodes allows. Halving alone may
take the larger number; beyond that, nothing is compared."""
_SCANNING_ADVANTAGE = 8
"""A known boundary is allowed this many times the nodes of an inequality, which costs more."""
_RESOLVED_GAP = 3
"""A hollow shape that is everywhere thicker than this many cells needs no comparison."""
_MOST_PIXELS = 1 << 25
"""A larger mask is not unpacked to look for holes."""


def cut_nodes(domain: Domain, lattice: Lattice, rank: int, ranks: int) -> list[Integers]:
    """For each direction, the numbers of the nodes with a cut edge in one rank's layers."""
    *others, last = lattice.whole
    layer = math.prod(lattice.shape[:-1])
    mine = last[len(last) * rank // ranks : len(last) * (rank + 1) // ranks]
    thickness = max(2 * AT_ONCE // layer, 1)
    found: list[list[Integers]] = [[np.empty(0, dtype=np.int64)] for _ in range(2 * lattice.dim)]
    for first in range(0, len(mine), thickness):
        slab = mine[first : first + thickness]
        for nodes, cuts in zip(found, domain.sample(lattice, (*others, slab)).cuts, strict=True):
            nodes.append(cuts.nodes + slab.start * layer)
    return [np.concatenate(nodes) for nodes in found]


class RunGraph:
    """The graph whose vertices are the runs. A component is labelled by its first run.

    It is built from every rank's `cut_nodes`. Nodes are numbered through the lattice, x fastest.
    """

    def __init__(self, lattice: Lattice, by_rank: Sequence[Sequence[Integers]]) -> None:
        cuts = [np.sort(np.concatenate(nodes)) for nodes in zip(*by_rank, strict=True)]
        self.lattice = lattice
        self.starts, self._ends = cuts[:2]
        self.irregular = np.unique(np.concatenate(cuts))
        by_axis = (self._links(axis, cuts[2 * axis + 1]) for axis in range(1, lattice.dim))
        links = np.hstack([np.empty((2, 0), dtype=np.int64), *by_axis])
        self.labels = component_roots(len(self.starts), links)
        # Euler's formula, which counts holes only in the plane.
        self.hole_count = links.shape[1] - len(self.starts) + len(np.unique(self.labels))
        irregular_counts = np.bincount(self._runs(self.irregular), minlength=len(self.starts))
        # The components with a regular node. The few nodes isolated in a sharp corner have none.
        self.bulk_labels = np.unique(self.labels[self._ends - self.starts + 1 > irregular_counts])

    def labels_at(self, nodes: Integers) -> Integers:
        """The component of each node, or -1 if it is not an unknown."""
        return np.append(self.labels, -1)[self._runs(nodes)]

    def is_regular(self, nodes: Integers) -> Mask:
        return np.asarray((self._runs(nodes) >= 0) & ~np.isin(nodes, self.irregular))

    def indices(self, nodes: Integers) -> Integers:
        """(dim, n), x first."""
        return np.array(np.unravel_index(nodes, self.lattice.shape, order="F"))

    def numbers(self, indices: Integers) -> Integers:
        return np.asarray(np.ravel_multi_index(tuple(indices), self.lattice.shape, order="F"))

    def points(self, nodes: Integers) -> Floats:
        """(n, dim)."""
        return np.asarray(self.indices(nodes).T * self.lattice.spacing + self.lattice.origin)

    def _runs(self, nodes: Integers) -> Integers:
        runs = np.searchsorted(self.starts, nodes, side="right") - 1
        return np.where(nodes <= np.append(self._ends, -1)[runs], runs, -1)

    def _links(self, axis: int, cut: Integers) -> Integers:
        """The (2, n) pairs of runs joined along an axis, once per stretch of uncut edges."""
        stride = math.prod(self.lattice.shape[:axis])
        firsts = np.setdiff1d(np.concatenate([self.starts, self.starts - stride, cut + 1]), cut)
        links = np.array([self._runs(firsts), self._runs(firsts + stride)])
        return links[:, (links >= 0).all(axis=0)]


def lattices_to_compare(domain: Domain, lattice: Lattice) -> list[Lattice]:
    """The lattices whose graphs `losses` needs: none, this one, or this one and a finer one."""
    if isinstance(domain, Primitive | Radial):
        return []
    spacing = max(lattice.spacing)
    if isinstance(domain, Hollowed) and domain.landmarks().gap > _RESOLVED_GAP * spacing:
        return []
    if isinstance(domain, Outline | CurvedOutline):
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


def losses(domain: Domain, lattice: Lattice, graphs: list[RunGraph]) -> list[str]:
    """One phrase for each kind of loss."""
    if isinstance(domain, Outline | CurvedOutline):
        return list(_against_outline(domain, *graphs))
    found = list(_against_finer(*graphs)) if graphs else []
    if lattice.dim > 1 and (size := _smallest_hole(domain)) < max(lattice.spacing):
        found.append(_small_hole(size, ""))
    return found


def _smallest_hole(domain: Domain) -> float:
    """As in the landmarks, but nothing is traced, and a plain solid is not taken for a hole."""
    if isinstance(domain, Raster) and math.prod(domain.pixels.shape) > _MOST_PIXELS:
        return math.inf
    if isinstance(domain, Raster | Implicit):
        return domain.smallest_hole()
    # By Euler's formula this is one shell of genus 0.
    if isinstance(domain, Surface) and 2 * len(domain.vertices) - len(domain.faces) == 4:
        return math.inf
    return domain.landmarks().hole


def _against_outline(outline: Outline | CurvedOutline, grid: RunGraph) -> Iterator[str]:
    """A slit may divide a part, be a hole, or open a hole outwards. The boundary's loops tell."""
    if isinstance(outline, Outline) and len(outline.rings) == 1 and not outline.slits:
        yield from _lost_channel(grid, np.zeros_like(grid.bulk_labels))
        return
    boundary, labels = outline.boundary(), np.unique(grid.labels)
    loops, parts = boundary.loops, _innermost_loops(boundary, grid.points(grid.starts[labels]))
    yield from _lost_part(loops.points[np.setdiff1d(np.flatnonzero(loops.areas > 0), parts)])
    yield from _lost_channel(grid, parts[np.isin(labels, grid.bulk_labels)])
    sizes, points = loops.sizes[loops.areas <= 0], loops.points[loops.areas <= 0]
    if sizes.min(initial=np.inf) < max(grid.lattice.spacing):
        yield _small_hole(sizes.min(), _near(grid, points[sizes.argmin()]))
    elif grid.hole_count < len(sizes):
        yield "the grid loses a channel beside a hole"


def _innermost_loops(boundary: Boundary, points: Floats) -> Integers:
    """The smallest loop that encloses each of (n, 2) points, or -1: its part's outline."""
    loops, found = boundary.loops, np.full(len(points), -1)
    for point, piece, _ in Enclosure(boundary).crossings(points.T):
        pairs, counts = np.unique(point * len(boundary) + loops.of_piece[piece], return_counts=True)
        point, loop = np.divmod(pairs[counts % 2 == 1], len(boundary))
        innermost = least_of_each(point, np.abs(loops.areas[loop]))
        found[point[innermost]] = loop[innermost]
    return found


def _against_finer(grid: RunGraph, finer: RunGraph) -> Iterator[str]:
    divisions = round(grid.lattice.spacing[0] / finer.lattice.spacing[0])
    parts = finer.labels_at(finer.numbers(grid.indices(grid.starts) * divisions))
    unseen = np.setdiff1d(finer.bulk_labels, parts)
    yield from _lost_part(finer.points(finer.starts[unseen]))
    yield from _lost_channel(grid, parts[grid.bulk_labels])

    # The grid misses any boundary inside a cell whose corners are all regular nodes.
    cells = grid.numbers(finer.indices(finer.irregular) // divisions)
    cells, firsts = np.unique(cells, return_index=True)
    corners = np.array(list(itertools.product((0, 1), repeat=grid.lattice.dim))).T
    hidden = grid.is_regular(cells[:, None] + grid.numbers(corners)).all(axis=1)
    if hidden.any():
        place = finer.points(finer.irregular[firsts[hidden]])[0]
        yield f"the grid loses a hole or a wall{_near(grid, place)}"
    elif grid.lattice.dim == 2 and grid.hole_count < finer.hole_count:
        yield "the grid loses a hole, or a channel that runs between two walls"


def _lost_part(points: Floats) -> Iterator[str]:
    if len(points):
        what = "a part" if len(points) == 1 else f"{len(points)} parts, one"
        yield f"the grid loses {what} at ({', '.join(f'{at:.9g}' for at in points[0])})"


def _lost_channel(grid: RunGraph, parts: Integers) -> Iterator[str]:
    """`parts` says in which part of the domain each of `grid.bulk_labels` lies."""
    _, firsts = np.unique(parts, return_index=True)
    severed = np.setdiff1d(np.flatnonzero(parts >= 0), firsts)
    if len(severed):
        place = grid.points(grid.starts[grid.bulk_labels[severed]])[0]
        yield f"the grid loses a channel, which cuts off the region{_near(grid, place)}"


def _small_hole(size: float, place: str) -> str:
    return f"the grid loses a hole{place}: it is {size:.2g} across, less than the spacing"


def _near(grid: RunGraph, point: Floats) -> str:
    digits = 1 - int(np.floor(np.log10(min(grid.lattice.spacing))))
    return f" near ({', '.join(f'{round(float(at), digits) + 0.0:.12g}' for at in point)})"

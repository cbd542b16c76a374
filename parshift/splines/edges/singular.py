"""The edges of a solid at which its modes are not smooth, and which cells lie near them."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.graphs import least_of_each
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.walls.solid import Solid
from parshift.splines.edges.levels import Levels
from parshift.splines.edges.sections import find_sections
from parshift.splines.edges.tips import MOST_EXPONENT, Tips, find_tips
from parshift.splines.edges.tracing import subdivided, trace_segments
from parshift.splines.mesh import Cells, Mesh

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_NEARLY_WHOLE = 0.04
"""An exponent this near a whole number counts as that. The term r^ν is then a polynomial."""
_PARTS = 96
"""No segment is longer than the solid's size over this."""
_CANDIDATES = 4
"""The nearest segment to a point is among those of this many nearest middles."""
_NEIGHBOURS, _ALONG = 32, 0.8
"""How many of the nearest segments are searched for another edge. One belongs to another edge if
the direction to it has a cosine below the second number with the tangent."""


@frozen(eq=False)
class Edges:
    """One entry for each short, straight part of an edge."""

    ends: Floats
    """(2, 3, n)."""
    angles: Floats
    """Inside the solid, from wall to wall; 2π where only materials meet."""
    exponents: Floats
    is_material: Mask
    tips: Tips

    @classmethod
    def none(cls) -> "Edges":
        empty = np.empty(0)
        return cls(np.empty((2, 3, 0)), empty, empty, empty > 0, Tips(np.empty((3, 0)), empty))

    def __len__(self) -> int:
        return len(self.exponents)

    @cached_property
    def lengths(self) -> Floats:
        return np.asarray(np.linalg.norm(self.ends[1] - self.ends[0], axis=0))

    @property
    def are_reentrant(self) -> bool:
        """Whether a mode's gradient is unbounded at any of them."""
        return bool((self.exponents < 1).any())

    @property
    def are_reentrant_along_axes(self) -> bool:
        """Whether there are such edges, and each follows an axis."""
        longest = np.abs(self.ends[1] - self.ends[0]).max(axis=0)
        return self.are_reentrant and bool(
            (longest >= 0.999 * self.lengths)[self.exponents < 1].all()
        )

    @property
    def middles(self) -> Floats:
        return np.asarray(self.ends.mean(axis=0))

    @cached_property
    def clearances(self) -> Floats:
        """From each segment's middle, a distance within which there is no other edge."""
        count = min(_NEIGHBOURS, len(self))
        reaches, others = self._tree.query(self.middles.T, np.arange(1, count + 1))
        own = np.repeat(np.arange(len(self)), count)
        offsets = self._offsets(self.middles[:, own], others.ravel())
        distances = np.linalg.norm(offsets, axis=0)
        along = np.abs((offsets * (self.ends[1] - self.ends[0])[:, own]).sum(axis=0))
        # The segments that continue an edge lie along its tangent.
        is_other = (along < _ALONG * distances * self.lengths[own]) & (others.ravel() != own)
        nearest = np.where(is_other, distances, np.inf).reshape(-1, count).min(axis=1)
        return np.asarray(np.minimum(nearest, reaches[:, -1] if count < len(self) else np.inf))

    def exponent_near(self, point: Sequence[float], lattice: Lattice) -> float:
        """The least of the edges within a cell of a point, or infinity."""
        if not len(self):
            return np.inf
        offsets = self._offsets(np.reshape(point, (3, 1)), np.arange(len(self)))
        is_near = np.linalg.norm(offsets, axis=0) < max(lattice.spacing)
        return float(self.exponents.min(where=is_near, initial=np.inf))

    def nearest(
        self, mesh: Mesh, levels: Integers, cells: Cells, reach: float
    ) -> tuple[Integers, Integers, Floats]:
        """The cells whose centres are within reach of an edge, its segment, and that distance.

        Distances are in sides of the cell.
        """
        sides = max(mesh.lattice.spacing) * 0.5**levels
        centres = np.array(mesh.lattice.points((cells.T + 0.5) * 0.5**levels))
        found = np.full((len(cells), _CANDIDATES), len(self))
        for level in np.unique(levels) if len(self) else ():
            at = np.flatnonzero(levels == level)
            bound = reach * sides[at[0]] + self.lengths.max() / 2
            found[at] = self._tree.query(centres[:, at].T, _CANDIDATES, 0.0, 2, bound)[1]
        row, column = np.nonzero(found < len(self))
        segment = found[row, column]
        offsets, squares = (
            self._offsets(centres.take(row, 1), segment),
            np.full(found.shape, np.inf),
        )
        squares[row, column] = np.einsum("kn,kn->n", offsets, offsets)
        best = squares.argmin(axis=1)
        distances = np.sqrt(squares[np.arange(len(best)), best]) / sides
        at = np.flatnonzero(distances < reach)
        return at, found[at, best[at]], distances[at]

    def _offsets(self, points: Floats, segment: Integers) -> Floats:
        """Of each point, from the nearest point of its segment."""
        start, stop = self.ends.take(segment, -1)
        offsets, along = points - start, stop - start
        shares = np.clip((offsets * along).sum(axis=0) / self.lengths[segment] ** 2, 0, 1)
        return np.asarray(offsets - shares * along)

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.middles.T)


_found: WeakKeyDictionary[Solid, Edges] = WeakKeyDictionary()


def edges_of(solid: Solid, problem: Problem, comm: MPI.Comm) -> Edges:
    """Collective. They are found once for each solid, on one rank, since rounding may differ."""

    def found() -> Edges:
        if solid not in _found:
            # Levels may be undefined, flat or parallel. What is not finite then fails every test.
            with np.errstate(all="ignore"):
                _found[solid] = _find(Levels(solid, problem.domain), problem)
        return _found[solid]

    return on_root(comm, found)


def _find(levels: Levels, problem: Problem) -> Edges:
    segments = trace_segments(levels, problem.domain)
    segment, angles, exponents, is_material, *_ = find_sections(levels, segments, problem)
    is_whole = np.abs(exponents - np.maximum(np.rint(exponents), 1)) < _NEARLY_WHOLE
    at = np.flatnonzero(~is_whole & (exponents < MOST_EXPONENT))
    at = at[least_of_each(segment[at], exponents[at])]
    kept = segments.take(segment[at])
    counts = np.ceil(kept.lengths * _PARTS / levels.solid.size).astype(np.int64)
    owner, ends = subdivided(kept.ends, counts)
    at = at[owner]
    return Edges(ends, angles[at], exponents[at], is_material[at], find_tips(levels, problem))

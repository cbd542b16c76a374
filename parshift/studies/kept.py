"""What a result keeps for a later solve that names it as its `start`.

It only shortens the work: the later solve has its own inertia counts and its own error bars. It
belongs to the ranks that computed it, and is left out of files and pickles. It never refers to a
result, so a chain of them keeps no earlier one alive.
"""

import os
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, TypeVar

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, column_products
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.discretization.scheme import Discretization, Layout
from parshift.frozen import frozen
from parshift.geometry.domain import Bounds
from parshift.geometry.lattice import Lattice
from parshift.parallel import global_sum
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices, Selection
from parshift.results.spectrum import Spectrum
from parshift.studies.request import SpectrumRequest

K = TypeVar("K", bound="Kept")
_MOST_OTHER_PAIRS = 8
"""At each end of a selection. A start whose selection differs by more is of no use."""


class Guesses(NamedTuple):
    vectors: Floats | None = None
    values: Floats | None = None
    """Likely upper bounds on the eigenvalues, if the vectors are too rough to give close ones."""


@frozen(eq=False)
class Kept(ABC):
    problem: Problem
    selection: Selection
    values: Floats
    vectors: Floats
    """This rank's rows, scaled as files hold them."""
    elimination_order: Integers | None
    rank_and_size: tuple[int, int]
    """The rows are of use only to the same rank in a communicator of the same size."""
    solve_id: bytes
    """Random, and shared by the ranks of one solve. It shows if ranks pass different starts."""

    def __reduce__(self) -> tuple[Any, ...]:
        """It is unpickled as None, since it holds only one rank's rows."""
        return type(None), ()

    @staticmethod
    def members(
        request: SpectrumRequest, disc: Discretization, values: Floats, vectors: Floats
    ) -> dict[str, Any]:
        """The constructor's arguments that every subclass shares. Collective."""
        comm = disc.comm
        return {
            "problem": request.problem,
            "selection": request.selection,
            "values": values.copy(),
            "vectors": vectors,
            "elimination_order": disc.pencil.elimination_order,
            "rank_and_size": (comm.rank, comm.size),
            "solve_id": comm.bcast(os.urandom(8)),
        }

    @classmethod
    def of_start(cls: type[K], request: SpectrumRequest, comm: MPI.Comm) -> K | None:
        """The record of the request's start, if it is of this kind and of any use. Collective."""
        if request.start is None:
            return None
        kept = request.start._kept
        suits = isinstance(kept, cls) and kept._suits(request, comm)
        ids = set(comm.allgather(kept.solve_id if suits else None))
        return kept if suits and len(ids) == 1 else None

    def _suits(self, request: SpectrumRequest, comm: MPI.Comm) -> bool:
        old, new = (
            (each.domain.dim, each.walls.periodic, each.walls.symmetry, each.revolve == "all")
            for each in (self.problem, request.problem)
        )
        is_alike = old == new and _are_near(self.selection, request.selection)
        return is_alike and self.rank_and_size == (comm.rank, comm.size)

    def guesses(self, disc: Discretization) -> Guesses:
        """The modes on another space, normalised there. Collective."""
        pencil, values = disc.pencil, None
        if self._has_unknowns_of(disc):
            block = self._on_same_unknowns(disc)
            if self.vectors.dtype == pencil.dtype:
                pencil.elimination_order = self.elimination_order
        else:
            block = self._transferred(disc)
            values = self.values + pencil.weyl_law.reach(float(self.values[-1]), 0.5)
        if np.iscomplexobj(block) and pencil.parts == 1:
            # The new problem is real, so each mode gets the phase that maximises its real part.
            squares = global_sum(pencil.comm, (block * block).sum(axis=0))
            block = (block * np.exp(-0.5j * np.angle(squares))).real
        block = np.ascontiguousarray(block, pencil.dtype)
        squares = global_sum(pencil.comm, column_products(block, pencil.apply_mass(block)))
        if not (np.isfinite(squares).all() and (squares > 0).all()):
            return Guesses()
        return Guesses(block / np.sqrt(squares), values)

    def at_nodes(self, spectrum: Spectrum, cells: int) -> Floats | None:
        """The result's modes on a grid over its box, [mode, x, y, z], if this has a quick way.

        The outermost nodes are left out. Collective.
        """
        return None

    def _on_same_unknowns(self, disc: Discretization) -> Floats:
        return self.vectors / disc.storage_scale

    @abstractmethod
    def _has_unknowns_of(self, disc: Discretization) -> bool:
        """Whether the kept rows are this space's unknowns, in the same order. Collective."""

    @abstractmethod
    def _transferred(self, disc: Discretization) -> Floats:
        """The modes on another space, by the affine map between the bounding boxes. Collective."""


@frozen(eq=False)
class KeptNodes(Kept):
    """The record of finite differences. It shares the result's vectors, to save memory."""

    nodes: Layout

    def _has_unknowns_of(self, disc: Discretization) -> bool:
        old, new = self.nodes, disc.nodes
        is_same = old.lattice.shape == new.lattice.shape and old.patch == new.patch
        is_same = is_same and np.array_equal(old.positions, new.positions)
        return bool(disc.comm.allreduce(is_same, MPI.LAND))

    def _transferred(self, disc: Discretization) -> Floats:
        lattice, patch, positions = self.nodes
        lattice = stretched(lattice, self.problem.domain.bounds, disc.problem.domain.bounds)
        functions = GridFunctions(lattice, patch, positions, self.vectors)
        return interpolate(functions, disc.nodes, disc.pencil.comm)


def _are_near(old: Selection, new: Selection) -> bool:
    if not (isinstance(old, Indices) and isinstance(new, Indices)):
        return old == new
    return max(abs(old.first - new.first), abs(old.last - new.last)) <= _MOST_OTHER_PAIRS


def stretched(lattice: Lattice, old: Bounds, new: Bounds) -> Lattice:
    """The lattice's image under the affine map from one bounding box to another."""
    if old == new:
        return lattice
    spacing = np.ptp(new, axis=1) / np.ptp(old, axis=1) * lattice.spacing
    origin = (
        np.array(new)[:, 0] + (lattice.origin - np.array(old)[:, 0]) / lattice.spacing * spacing
    )
    return Lattice(lattice.shape, tuple(origin.tolist()), tuple(spacing.tolist()))

"""Working through a long spectrum's slices: in groups of ranks, and keeping each as it ends."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.discretization.scheme import Discretization
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.slicing.plan import Slice, SlicePlan
from parshift.jobs.groups import share_out
from parshift.jobs.slice_checkpoint import SliceCheckpoint
from parshift.memory import require_memory
from parshift.shifted.cost import factor_cost

_WORKING_VECTORS = 300

log = logging.getLogger("parshift")


class SharedSlices:
    """Collective. Without a shelf, the slices' vectors end up laid out as `disc` has them."""

    def __init__(self, disc: Discretization, groups: int, shelf: SliceCheckpoint | None) -> None:
        self.holds_vectors = shelf is None
        self._disc, self._groups, self._shelf = disc, groups, shelf
        self._slices: list[Slice] = []
        self._solved: dict[Slice, tuple[Eigenpairs, GridFunctions | None]] = {}

    def solve(self, plan: SlicePlan) -> list[Eigenpairs]:
        shelf = self._shelf
        with plan:
            slices = self._slices = (shelf.plan if shelf else []) or plan.slices()
            if len(slices) == 1 or (shelf is None and self._groups == 1):
                return [plan.solve(*ends) for ends in slices]
            kept = {ends: shelf.take(ends) if shelf else None for ends in slices}
            if shelf:
                shelf.record(slices)
            missing = [ends for ends in slices if kept[ends] is None]
            groups = min(self._groups, len(missing))
            if groups == 1:
                self._solve(plan, self._disc, missing)
        if groups > 1:  # Only now, with the planning's factorisation freed.
            self._solve_in_groups(plan, groups, missing)
        return [kept[ends] or self._collect(ends) for ends in slices]

    def _solve_in_groups(self, plan: SlicePlan, groups: int, slices: list[Slice]) -> None:
        whole, pencil = self._disc, self._disc.pencil
        each = factor_cost(pencil).bytes + 8 * pencil.size * _WORKING_VECTORS
        what = f"a direct solve of {pencil.size} unknowns in each of {groups} groups"
        require_memory(whole.comm, groups * each, what, ", or fewer groups")

        def work(group: MPI.Comm, numbers: Iterator[int]) -> None:
            with (
                whole.on(group) as disc,
                plan.on(disc.pencil) as own,
            ):
                self._solve(own, disc, (slices[number] for number in numbers))

        folder = self._shelf.checkpoint.folder if self._shelf else None
        share_out(whole.comm, groups, len(slices), work, folder)

    def _solve(self, plan: SlicePlan, disc: Discretization, slices: Iterable[Slice]) -> None:
        for ends in slices:
            progress = (self._slices.index(ends), len(self._slices))
            log.info("slices on %d unknowns", disc.pencil.size, extra={"progress": progress})
            self._keep(ends, disc, plan.solve(*ends))

    def _keep(self, ends: Slice, disc: Discretization, pairs: Eigenpairs) -> None:
        if self._shelf:
            self._shelf.put(ends, disc, pairs)
        elif pairs.vectors is None:
            self._solved[ends] = pairs, None
        else:
            vectors = GridFunctions(*disc.unknowns, pairs.vectors)
            self._solved[ends] = replace(pairs, vectors=None), vectors

    def _collect(self, ends: Slice) -> Eigenpairs:
        """Give all ranks a slice that one group has solved."""
        if self._shelf:
            stored = self._shelf.take(ends, just_written=True)
            assert stored is not None
            return stored
        disc, comm = self._disc, self._disc.comm
        mine, vectors = self._solved.pop(ends, (None, None))
        owner = comm.allreduce(comm.rank if mine else comm.size, op=MPI.MIN)
        pairs: Eigenpairs
        pairs, has_vectors = comm.bcast((mine, vectors is not None), root=owner)
        if not has_vectors:
            return pairs
        if vectors is None:
            lattice = disc.unknowns.lattice
            nowhere, no_rows = (range(0),) * lattice.dim, np.empty((0, len(pairs.values)))
            vectors = GridFunctions(lattice, nowhere, disc.unknowns.positions[:0], no_rows)
        # On the same lattice, interpolating only moves the values between ranks.
        return replace(pairs, vectors=interpolate(vectors, disc.unknowns, disc.pencil.comm))

"""Working through a long spectrum's slices: in groups of ranks, and keeping each as it ends."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.discrete.discretization import Discretization
from parshift.discrete.interpolation import GridFunctions, interpolate
from parshift.eigen.direct.route import DirectRoute, Slice
from parshift.eigen.pairs import Eigenpairs
from parshift.memory import require_memory
from parshift.shifted.cost import factor_cost
from parshift.studies.groups import share_out
from parshift.studies.shelf import Shelf

_WORKING_VECTORS = 300

log = logging.getLogger("parshift")


class SharedSweep:
    """Collective. Without a shelf, the slices' vectors end up laid out as `disc` has them."""

    def __init__(self, disc: Discretization, groups: int, shelf: Shelf | None) -> None:
        self.holds_vectors = shelf is None
        self._disc, self._groups, self._shelf = disc, groups, shelf
        self._plan: list[Slice] = []
        self._solved: dict[Slice, tuple[Eigenpairs, GridFunctions | None]] = {}

    def slices(self, route: DirectRoute) -> list[Eigenpairs]:
        shelf = self._shelf
        with route:
            plan = self._plan = (shelf.plan if shelf else []) or route.plan()
            if len(plan) == 1 or (shelf is None and self._groups == 1):
                return [route.solve(*ends) for ends in plan]
            kept = {ends: shelf.take(ends) if shelf else None for ends in plan}
            if shelf:
                shelf.record(plan)
            missing = [ends for ends in plan if kept[ends] is None]
            groups = min(self._groups, len(missing))
            if groups == 1:
                self._solve(route, self._disc, missing)
        if groups > 1:  # Only now, with the planning's factorisation freed.
            self._solve_in_groups(route, groups, missing)
        return [kept[ends] or self._collect(ends) for ends in plan]

    def _solve_in_groups(self, route: DirectRoute, groups: int, slices: list[Slice]) -> None:
        whole, op = self._disc, self._disc.operator
        each = factor_cost(op).bytes + 8 * op.size * _WORKING_VECTORS
        what = f"a direct solve of {op.size} unknowns in each of {groups} groups"
        require_memory(whole.comm, groups * each, what, ", or fewer groups")

        def work(group: MPI.Comm, numbers: Iterator[int]) -> None:
            with (
                Discretization(whole.problem, whole.lattice, group) as disc,
                route.on(disc.operator) as own,
            ):
                self._solve(own, disc, (slices[number] for number in numbers))

        folder = self._shelf.checkpoint.folder if self._shelf else None
        share_out(whole.comm, groups, len(slices), work, folder)

    def _solve(self, route: DirectRoute, disc: Discretization, slices: Iterable[Slice]) -> None:
        for ends in slices:
            progress = (self._plan.index(ends), len(self._plan))
            log.info("slices on %d unknowns", disc.operator.size, extra={"progress": progress})
            self._keep(ends, disc, route.solve(*ends))

    def _keep(self, ends: Slice, disc: Discretization, pairs: Eigenpairs) -> None:
        if self._shelf:
            self._shelf.put(ends, disc, pairs)
        elif pairs.vectors is None:
            self._solved[ends] = pairs, None
        else:
            vectors = GridFunctions(disc.lattice, disc.patch, disc.positions, pairs.vectors)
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
            nowhere, no_rows = (range(0),) * disc.lattice.dim, np.empty((0, len(pairs.values)))
            vectors = GridFunctions(disc.lattice, nowhere, disc.positions[:0], no_rows)
        # On the same lattice, interpolating only moves the values between ranks.
        return replace(pairs, vectors=interpolate(vectors, disc))

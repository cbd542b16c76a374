"""Solving the slices of a long spectrum in groups of ranks, and checkpointing each as it ends.

A group takes the next task from a shared counter when it is free. No rank has to answer requests
while it computes. That rules out MPI's one-sided calls between hosts, which many networks serve
only when the target itself calls MPI.
"""

import logging
import math
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.discretization.scheme import Discretization
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.slicing.plan import Slice, SlicePlan
from parshift.eigen.slicing.slices import fewest_slice_vectors, pairs_per_slice, slice_vectors
from parshift.errors import ConvergenceError, InputError
from parshift.jobs.pieces import SliceCheckpoint
from parshift.linalg.cost import factor_cost
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes, require_memory, sharing_nodes
from parshift.parallel import WAIT_FOR_ALL_SECONDS, on_root, together, within
from parshift.storage.fields import HeldFields
from parshift.storage.files import reason
from parshift.storage.modes import stored_vectors
from parshift.storage.regrouping import WholeOrder

_LONGEST_RUN = 4
"""In slices. More would save few factorisations, and delay the end after a group has failed."""
MOST_UNKNOWNS_PER_RANK = 1_000_000
"""In a group that we choose. No rank gets the whole of a larger grid unless the user asks."""

_log = logging.getLogger("parshift")


def group_of(rank: int, ranks: int, groups: int) -> int:
    """Groups are neighbouring ranks, which mostly share a host. Sizes differ by one at most."""
    return rank * groups // ranks


def share_out(
    comm: MPI.Comm,
    groups: int,
    count: int,
    work: Callable[[MPI.Comm, Iterator[int]], None],
    folder: str | None = None,
) -> None:
    """Run `work` in each group, on its communicator and its share of range(count). Collective.

    If a group fails, the others end after the task in hand, and every rank raises its error.
    """
    group = comm.Split(group_of(comm.rank, comm.size, groups))
    leaders = comm.Split(0 if group.rank == 0 else MPI.UNDEFINED)
    after_failure = group.Dup()
    window = _shared_counter(leaders) if group.rank == 0 else None
    tasks = _tasks(leaders, window, count, folder) if group.rank == 0 else iter(())
    failure = None
    try:
        work(group, iter(lambda: on_root(group, lambda: next(tasks, None)), None))
    except Exception as error:
        shared = isinstance(error, InputError | ConvergenceError)
        if not (shared or within(WAIT_FOR_ALL_SECONDS, after_failure.Ibarrier().Test)):
            raise  # Its group is stuck in a collective call, so the calls below would hang.
        failure = error
        with suppress(ConvergenceError):
            list(tasks)  # Leave none for the other groups.
    if window is not None:
        window.Free()
    if group.rank == 0:
        leaders.Free()
    after_failure.Free()
    group.Free()
    with together(comm):
        if failure:
            raise failure


def _tasks(
    leaders: MPI.Intracomm, window: MPI.Win | None, count: int, folder: str | None
) -> Iterator[int]:
    """This leader's part of range(count). The call is collective, but taking a task is not.

    On one host the groups' leaders share a counter in memory. Otherwise they claim tasks by
    creating files in `folder`, or, without one, are assigned them round-robin.
    """
    if window is not None:
        return _fetch_and_add(window, count)
    if folder is None:
        return iter(range(leaders.rank, count, leaders.size))
    run = leaders.bcast(os.urandom(8).hex())
    return claim_by_files(os.path.join(folder, f".parshift-{run}"), count)


def _shared_counter(leaders: MPI.Intracomm) -> MPI.Win | None:
    host = leaders.Split_type(MPI.COMM_TYPE_SHARED)
    one_host = host.size == leaders.size
    host.Free()
    if not one_host:
        return None
    try:
        window = MPI.Win.Allocate_shared(8, 8, comm=leaders)
    except (MPI.Exception, NotImplementedError):  # The site has switched such windows off.
        return None
    window.Lock(leaders.rank)
    window.Put(np.zeros(1, dtype=np.int64), leaders.rank)
    window.Unlock(leaders.rank)
    leaders.Barrier()
    return window


def _fetch_and_add(window: MPI.Win, count: int) -> Iterator[int]:
    one, number = np.ones(1, dtype=np.int64), np.empty(1, dtype=np.int64)
    while True:
        window.Lock(0, MPI.LOCK_SHARED)
        window.Fetch_and_op(one, number, 0)
        window.Unlock(0)
        if number[0] >= count:
            return
        yield int(number[0])


def claim_by_files(prefix: str, count: int) -> Iterator[int]:
    """Creating a file that must not exist is atomic on network file systems too."""
    for number in range(count):
        try:
            open(f"{prefix}-{number}.claim", "xb").close()
        except FileExistsError:
            continue
        except OSError as error:
            folder = os.path.dirname(prefix)
            raise ConvergenceError(f"cannot write in {folder!r}: {reason(error)}") from error
        yield number


def affordable_groups(pencil: Pencil, kept_bytes: float) -> int:
    """The most whose factors fit in half the free memory, within the limit per rank. Collective."""
    needed = factor_cost(pencil).bytes + 8 * pencil.size * slice_vectors(pairs_per_slice(pencil))
    most = pencil.comm.size // math.ceil(pencil.size / MOST_UNKNOWNS_PER_RANK)
    return max(1, min(most, int((available_bytes(pencil.comm) - kept_bytes) / 2 / needed)))


def _require_group_memory(pencil: Pencil, groups: int) -> None:
    """Each rank takes a share of its own group's needs, so a small group's ranks take more."""
    comm, cost = pencil.comm, factor_cost(pencil)
    members = [group_of(rank, comm.size, groups) for rank in range(comm.size)]
    needed, own = cost.bytes + 8 * pencil.size * fewest_slice_vectors(pencil), members[comm.rank]
    share = (needed - cost.first_rank_bytes) / members.count(own)
    share += cost.first_rank_bytes if members.index(own) == comm.rank else 0.0
    what = f"a direct solve of {pencil.size} unknowns in each of {groups} groups"
    least = comm.allreduce(share, op=MPI.MIN)
    require_memory(comm, groups * needed, what, ", or fewer groups", share - least)


def _runs(slices: list[Slice], groups: int) -> Iterator[list[Slice]]:
    """Neighbouring slices for one group, which then counts only once at their common ends.

    The runs shorten towards the end, so that the groups finish together (guided self-scheduling).
    """
    while slices:
        length = min(max(1, len(slices) // (2 * groups)), _LONGEST_RUN)
        yield slices[:length]
        slices = slices[length:]


def groups_order(whole: Discretization, groups: int) -> WholeOrder:
    """How this rank's group stores its vectors, in the row order of `whole`. Collective."""
    comm = whole.comm
    members = [group_of(rank, comm.size, groups) for rank in range(comm.size)]
    own = members[comm.rank]
    return WholeOrder(whole, comm.rank - members.index(own), members.count(own))


def collected(disc: Discretization, fields: HeldFields | None, count: int) -> Floats:
    """Vectors of `disc`, from the fields that the ranks of one group have stored. Collective."""
    lattice = disc.unknowns.lattice
    if fields is None:
        nowhere, no_rows = (range(0),) * lattice.dim, np.empty((0, count), disc.pencil.dtype)
        vectors = GridFunctions(lattice, nowhere, disc.unknowns.positions[:0], no_rows)
    else:
        vectors = GridFunctions(fields.lattice, fields.patch, fields.positions, fields.columns)
    # On the same lattice, interpolating only moves the values between ranks.
    moved = interpolate(vectors, disc.unknowns, disc.pencil.comm)
    moved /= disc.storage_scale
    return moved


class SharedSlices:
    """Collective. Without a checkpoint, the slices' vectors end up laid out as `disc` has them."""

    def __init__(
        self, disc: Discretization, groups: int | None, checkpoint: SliceCheckpoint | None
    ) -> None:
        """With `groups` None, there are as many as memory allows."""
        self.holds_vectors = checkpoint is None
        self._disc, self._groups, self._checkpoint = disc, groups, checkpoint
        self._slices: list[Slice] = []
        self._solved: dict[Slice, tuple[Eigenpairs, HeldFields | None]] = {}

    def solve(self, plan: SlicePlan) -> list[Eigenpairs]:
        checkpoint, kept_bytes = self._checkpoint, plan.kept_bytes() * self.holds_vectors
        groups = self._groups or affordable_groups(self._disc.pencil, kept_bytes)
        if checkpoint is None and groups == 1:
            return plan.solve_all()
        # A plan with pivots follows a doubtful count, on which the files may rest.
        recorded = checkpoint.plan if checkpoint and not plan.pivots else []
        with plan:
            slices = self._slices = recorded or plan.slices(groups)
            if len(slices) == 1:
                return [plan.solve(*ends) for ends in slices]
            self._solved = {}
            stored = self._stored(plan, slices)
            missing = [ends for ends in slices if ends not in stored]
            groups = min(groups, len(missing))
            if groups == 1:
                self._solve(plan, partial(stored_vectors, self._disc), missing)
        if groups > 1:  # Outside the `with` block, so that the plan's factors are freed.
            self._solve_in_groups(plan, groups, missing)
        return [stored.get(ends) or self._collect(ends) for ends in slices]

    def _stored(self, plan: SlicePlan, slices: list[Slice]) -> dict[Slice, Eigenpairs]:
        """Record the slices in the checkpoint, and give those that need not be solved again."""
        if not (checkpoint := self._checkpoint):
            return {}
        checkpoint.record(slices)
        return {
            ends: pairs
            for ends in slices
            if (pairs := checkpoint.get(ends)) and (not plan.pivots or plan.confirms(ends, pairs))
        }

    def _solve_in_groups(self, plan: SlicePlan, groups: int, slices: list[Slice]) -> None:
        whole = self._disc
        _require_group_memory(whole.pencil, groups)
        runs, order = list(_runs(slices, groups)), groups_order(whole, groups)

        def work(group: MPI.Comm, numbers: Iterator[int]) -> None:
            with whole.on(group) as disc, plan.on(disc.pencil) as own:
                taken = (ends for number in numbers for ends in runs[number])
                self._solve(own, order.storing(disc), taken)

        folder = self._checkpoint.checkpoint.folder if self._checkpoint else None
        with sharing_nodes(whole.comm):
            share_out(whole.comm, groups, len(runs), work, folder)

    def _solve(
        self, plan: SlicePlan, stored: Callable[[Floats], HeldFields], slices: Iterable[Slice]
    ) -> None:
        for ends in slices:
            progress = (self._slices.index(ends), len(self._slices))
            _log.info("slices on %d unknowns", plan.pencil.size, extra={"progress": progress})
            self._store(ends, plan.solve(*ends), stored, plan.pencil.comm)

    def _store(
        self, ends: Slice, pairs: Eigenpairs, stored: Callable[[Floats], HeldFields], comm: MPI.Comm
    ) -> None:
        # They travel as files hold them: a pencil's own scaling may depend on its partition.
        fields = None if pairs.vectors is None else stored(pairs.vectors)
        if self._checkpoint:
            self._checkpoint.put(ends, pairs, fields, comm)
        else:
            self._solved[ends] = replace(pairs, vectors=None), fields

    def _collect(self, ends: Slice) -> Eigenpairs:
        """Give all ranks a slice that one group has solved."""
        if self._checkpoint:
            stored = self._checkpoint.get(ends, just_written=True)
            assert stored is not None
            return stored
        disc, comm = self._disc, self._disc.comm
        mine, vectors = self._solved.pop(ends, (None, None))
        owner = comm.allreduce(comm.rank if mine else comm.size, op=MPI.MIN)
        pairs: Eigenpairs
        pairs, has_vectors = comm.bcast((mine, vectors is not None), root=owner)
        if not has_vectors:
            return pairs
        return replace(pairs, vectors=collected(disc, vectors, len(pairs.values)))

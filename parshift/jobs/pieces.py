"""What `solve` keeps in a checkpoint.

The finished slices of a long spectrum are stored so that memory holds only one. The block of a
multigrid solve on its finest grid is stored now and then. A resumed solve goes through the coarse
grids again, since its V-cycles need them, and then takes that block as its start. So a stored block
saves time, and can change no answer.
"""

import logging
import time

from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.slicing.plan import Slice
from parshift.errors import InputError
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, Piece
from parshift.parallel import together
from parshift.storage.fields import ChainedFields, Fields, read_columns
from parshift.storage.layout import problem_tree
from parshift.storage.modes import (
    held_vectors,
    read_vectors,
    spline_part,
    stored_places,
)

_STORED = (
    *("values", "indices", "multiplicities", "residuals", "scales", "errors"),
    *("solver", "certified", "warnings"),
)
"""The members of `Eigenpairs` in a slice's file. Released checkpoints have these names."""
_log = logging.getLogger("parshift")
LEAST_SECONDS_AT_RISK, WORK_PER_WRITE = 5.0, 8.0
"""A block is stored when the unsaved work has taken this many seconds, and at least this multiple
of the time that storing takes."""
_FIRST_BYTES_PER_SECOND = 5e8
"""Assumed until a write has been timed."""


def fingerprint(disc: Discretization) -> int | None:
    """Collective. A Python function has no digest, so a hash of the matrices stands for it."""
    return disc.fingerprint() if problem_tree(disc.problem)["python_functions"] else None


def enter_grid(checkpoint: Checkpoint, disc: Discretization, by_rule: bool = False) -> None:
    """Collective."""
    checkpoint.enter_grid(disc.unknowns.lattice, fingerprint(disc), by_rule)


class SliceCheckpoint:
    """The slices of one grid. Collective."""

    def __init__(self, checkpoint: Checkpoint, disc: Discretization) -> None:
        enter_grid(checkpoint, disc)
        self.checkpoint, self._disc = checkpoint, disc
        self._fields: dict[Slice, Fields] = {}

    @property
    def vectors(self) -> Fields | None:
        """Those of all the slices that `get` returned, in order. They stay in their files."""
        parts = [self._fields[ends] for ends in sorted(self._fields)]
        return ChainedFields(parts) if parts else None

    @property
    def plan(self) -> list[Slice]:
        """The slices that an earlier run planned; empty if there was none."""
        return [(start, stop) for start, stop in self.checkpoint.note or ()]

    def record(self, plan: list[Slice]) -> None:
        """The `vectors` of an earlier plan are forgotten."""
        self.checkpoint.record(plan)
        self._fields = {}

    def put(self, ends: Slice, pairs: Eigenpairs, fields: Fields | None, comm: MPI.Comm) -> None:
        """`fields` are the pairs' vectors. Collective over `comm` alone, which holds them."""
        tree = {name: value for name in _STORED if (value := getattr(pairs, name)) is not None}
        self.checkpoint.put("slice", ends, Piece(tree, fields if len(pairs.values) else None), comm)

    def get(self, ends: Slice, just_written: bool = False) -> Eigenpairs | None:
        """A slice without its vectors, which join `vectors`; None if it is not here."""
        self._fields.pop(ends, None)
        piece = self.checkpoint.get("slice", ends, just_written)
        if piece is None:
            return None
        if piece.fields:
            try:
                self._fields[ends] = self._in_own_order(ends, piece.fields)
            except InputError:
                if just_written:
                    raise
                return None
        return Eigenpairs(**piece.tree, vectors=None)

    def _in_own_order(self, ends: Slice, stored: Fields) -> Fields:
        """Spline coefficients in another order, or without keys, are copied to a new piece."""
        disc, comm = self._disc, self._disc.comm
        if spline_part(disc) is None:
            return stored
        patch, positions = stored_places(disc, stored)
        is_same = patch == disc.unknowns.patch and (positions == disc.unknowns.positions).all()
        if stored.keys and comm.allreduce(bool(is_same or not len(positions)), op=MPI.LAND):
            return stored
        with together(comm):
            columns = read_columns(stored, patch, positions)
        fields, key = held_vectors(disc, columns), (ends, "renumbered")
        self.checkpoint.put("slice", key, Piece({"count": fields.count}, fields), comm)
        copy = self.checkpoint.get("slice", key, just_written=True)
        assert copy and copy.fields
        return copy.fields


class BlockCheckpoint:
    """Collective. The checkpoint must have entered the grid of `disc`."""

    def __init__(self, checkpoint: Checkpoint, disc: Discretization) -> None:
        self._checkpoint, self._disc = checkpoint, disc
        self._was_asked = False
        self._since = time.monotonic()
        self._write_seconds: float | None = None

    def stored(self) -> Floats | None:
        """Only once, so that a second attempt does not take up the block of a failed one."""
        if self._was_asked:
            return None
        self._was_asked = True
        piece, disc = self._checkpoint.get("block", None), self._disc
        if not (piece and piece.fields):
            return None
        _log.info("resuming from the stored vectors on %d unknowns", disc.pencil.size)
        return read_vectors(disc, piece.fields)

    def offer(self, vectors: Floats) -> None:
        disc, started = self._disc, time.monotonic()
        size = 8 * disc.unknowns.lattice.node_count * vectors.shape[1]
        cost = self._write_seconds or size / _FIRST_BYTES_PER_SECOND
        is_due = started - self._since >= max(LEAST_SECONDS_AT_RISK, WORK_PER_WRITE * cost)
        if not disc.comm.bcast(is_due):
            return
        piece = Piece({"count": vectors.shape[1]}, held_vectors(disc, vectors))
        try:
            self._checkpoint.record(self._checkpoint.note)
            self._checkpoint.put("block", None, piece, disc.comm)
        except CheckpointWriteError as error:
            # Unlike a slice, the block is still in memory, so the solve can finish without it.
            _log.info("going on without a checkpoint: %s", error.__cause__)
        self._since = time.monotonic()
        self._write_seconds = self._since - started

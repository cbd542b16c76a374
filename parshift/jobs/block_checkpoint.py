"""The block of a multigrid solve on its finest grid, stored now and then.

A resumed solve goes through the coarse grids again, since its V-cycles need them, and then takes
the stored block as its start. So a stored block saves time, and can change no answer.
"""

import logging
import time

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, Piece
from parshift.parallel import together
from parshift.storage.fields import HeldFields, read_columns

_log = logging.getLogger("parshift")
LEAST_SECONDS_AT_RISK, WORK_PER_WRITE = 5.0, 8.0
"""A block is stored when the unsaved work has taken this many seconds, and at least this multiple
of the time that storing takes."""
_FIRST_BYTES_PER_SECOND = 5e8
"""Assumed until a write has been timed."""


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
        with together(disc.comm):
            return read_columns(piece.fields, disc.unknowns.patch, disc.unknowns.positions)

    def offer(self, vectors: Floats) -> None:
        disc, started = self._disc, time.monotonic()
        size = 8 * disc.unknowns.lattice.node_count * vectors.shape[1]
        cost = self._write_seconds or size / _FIRST_BYTES_PER_SECOND
        is_due = started - self._since >= max(LEAST_SECONDS_AT_RISK, WORK_PER_WRITE * cost)
        if not disc.comm.bcast(is_due):
            return
        piece = Piece({"count": vectors.shape[1]}, HeldFields(*disc.unknowns, vectors, disc.comm))
        try:
            self._checkpoint.record(self._checkpoint.note)
            self._checkpoint.put("block", None, piece, disc.comm)
        except CheckpointWriteError as error:
            # Unlike a slice, the block is still in memory, so the solve can finish without it.
            _log.info("going on without a checkpoint: %s", error.__cause__)
        self._since = time.monotonic()
        self._write_seconds = self._since - started

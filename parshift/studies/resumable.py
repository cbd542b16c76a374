"""The adaptive loop with a checkpoint, which keeps each space and the pairs that were found on it.

A resumed run goes through the same spaces, and reads their pairs instead of solving for them. It
computes the error bars again, so the strategy learns from them what it did the first time, and a
checkpoint holds nothing of its state. Everything here is collective.
"""

import logging
import time
from dataclasses import fields

import numpy as np

from parshift.eigen.pairs import Eigenpairs
from parshift.geometry.lattice import Lattice
from parshift.jobs import pieces
from parshift.jobs.checkpoint import Checkpoint, CheckpointWriteError, Piece
from parshift.splines.keys import KeyMismatchError
from parshift.splines.scheme import Splines
from parshift.splines.spec import SplineSpec
from parshift.storage.checksums import digest
from parshift.storage.layout import Tree
from parshift.storage.modes import read_vectors, stored_vectors
from parshift.studies.loop import Solved, Strategy, Study
from parshift.studies.request import SpectrumRequest

_log = logging.getLogger("parshift")
_NO_GRID = Lattice((), (), ())
"""A checkpoint files its pieces by lattice. Spaces go under this one, and pairs under their own."""


class ResumableStudy(Study[Splines]):
    def __init__(
        self, strategy: Strategy[Splines], request: SpectrumRequest, checkpoint: Checkpoint
    ) -> None:
        super().__init__(strategy, request.selection)
        self._checkpoint, self._effort = checkpoint, request.effort
        self._solves, self._started = 0, time.monotonic()

    def _solve_on(self, disc: Splines) -> None:
        """A stored space replaces this one, since on other ranks rounding may mark other cells."""
        self._spaces.append(disc)
        self._checkpoint.enter_grid(_NO_GRID, None)
        if stored := self._checkpoint.get("grid", (self._solves, self._effort)):
            if digest(stored.tree["space"]) != digest(disc.spec.space_record()):
                spec = SplineSpec.from_record(stored.tree["space"], disc.problem, disc.spec.shape)
                disc = Splines(disc.problem, spec.mesh.lattice, spec, disc.comm)
                self._spaces.append(disc)
            if stored.tree["fingerprint"] != str(pieces.fingerprint(disc)):
                raise self._checkpoint.refusal("is the checkpoint of another problem")
        super()._solve_on(disc)

    def _solve(self, disc: Splines) -> Solved:
        space = {"space": disc.spec.space_record(), "fingerprint": str(pieces.fingerprint(disc))}
        if pairs := self._stored_pairs(disc, space):
            _log.info("resuming from the stored pairs on %d unknowns", disc.pencil.size)
            solved = Solved(pairs, self.strategy.estimate(disc, pairs, None, self.selection))
        else:
            solved = super()._solve(disc)
            if disc.comm.bcast(time.monotonic() - self._started >= pieces.LEAST_SECONDS_AT_RISK):
                try:
                    self._store(disc, space, solved.pairs)
                except CheckpointWriteError as error:
                    # The pairs are still in memory, so the study can finish without it.
                    _log.info("going on without a checkpoint: %s", error.__cause__)
        self._solves += 1
        return solved

    def _stored_pairs(self, disc: Splines, space: Tree) -> Eigenpairs | None:
        """Those of a run with another effort serve too, as long as its spaces were the same."""
        self._checkpoint.enter_grid(disc.unknowns.lattice, None)
        piece = self._checkpoint.get("grid", (self._solves, digest(space)))
        if not (piece and piece.fields):
            return None
        try:
            vectors = read_vectors(disc, piece.fields) / disc.storage_scale
        except KeyMismatchError:
            return None
        return Eigenpairs(**piece.tree, vectors=vectors)

    def _store(self, disc: Splines, space: Tree, pairs: Eigenpairs) -> None:
        checkpoint, vectors = self._checkpoint, stored_vectors(disc, np.array(pairs.vectors))
        members = {each.name: getattr(pairs, each.name) for each in fields(pairs)}
        tree = {name: x for name, x in members.items() if x is not None and name != "vectors"}
        checkpoint.record()
        checkpoint.put("grid", (self._solves, digest(space)), Piece(tree, vectors), disc.comm)
        checkpoint.enter_grid(_NO_GRID, None)
        checkpoint.put("grid", (self._solves, self._effort), Piece(space, None), disc.comm)

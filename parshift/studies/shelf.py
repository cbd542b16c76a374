"""Finished slices of a long spectrum, kept in a checkpoint so that memory holds only one."""

import math

from parshift.discrete.discretization import Discretization
from parshift.discrete.fingerprint import fingerprint
from parshift.eigen.direct.route import Slice
from parshift.eigen.pairs import Eigenpairs
from parshift.io.checkpoint import Checkpoint, Piece
from parshift.io.fields import ChainedFields, Fields, HeldFields
from parshift.io.problems import problem_tree


def held_eigenfunctions(disc: Discretization, pairs: Eigenpairs) -> HeldFields:
    """The vectors, normalised in L2. They are scaled in place: a copy would double the memory."""
    assert pairs.vectors is not None
    columns = pairs.vectors
    columns /= math.sqrt(disc.lattice.cell_volume)
    return HeldFields(disc.lattice, disc.patch, disc.positions, columns, disc.comm)


def enter_grid(checkpoint: Checkpoint, disc: Discretization) -> None:
    """Collective. Only the operator that a Python function made can say which function it was."""
    opaque = problem_tree(disc.problem)["python_functions"]
    checkpoint.enter_grid(disc.lattice, fingerprint(disc) if opaque else None)


class Shelf:
    """The slices of one grid. Collective."""

    def __init__(self, checkpoint: Checkpoint, disc: Discretization) -> None:
        enter_grid(checkpoint, disc)
        self.checkpoint = checkpoint
        self._fields: dict[Slice, Fields] = {}

    @property
    def eigenfunctions(self) -> Fields | None:
        """Those of all the slices taken, in order."""
        parts = [self._fields[ends] for ends in sorted(self._fields)]
        return ChainedFields(parts) if parts else None

    @property
    def plan(self) -> list[Slice]:
        """That of an earlier run; empty if there was none."""
        return [(start, stop) for start, stop in self.checkpoint.note or ()]

    def record(self, plan: list[Slice]) -> None:
        self.checkpoint.record(plan)

    def put(self, ends: Slice, disc: Discretization, pairs: Eigenpairs) -> None:
        """Collective over the ranks of `disc` alone."""
        tree = {name: value for name, value in vars(pairs).items() if name != "vectors"}
        has_vectors = pairs.vectors is not None and len(pairs.values)
        fields = held_eigenfunctions(disc, pairs) if has_vectors else None
        self.checkpoint.put("slice", ends, Piece(tree, fields), disc.comm)

    def take(self, ends: Slice, just_written: bool = False) -> Eigenpairs | None:
        """A slice without its vectors, which join `eigenfunctions`; None if it is not here."""
        piece = self.checkpoint.get("slice", ends, just_written)
        if piece is None:
            return None
        if piece.fields:
            self._fields[ends] = piece.fields
        return Eigenpairs(**piece.tree, vectors=None)

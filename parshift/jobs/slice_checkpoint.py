"""The finished slices of a long spectrum, stored in a checkpoint so that memory holds only one."""

from parshift.discretization.scheme import Discretization
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.slicing.plan import Slice
from parshift.jobs.checkpoint import Checkpoint, Piece
from parshift.storage.fields import ChainedFields, Fields
from parshift.storage.layout import problem_tree
from parshift.storage.modes import stored_vectors

_STORED = (
    "values",
    "indices",
    "multiplicities",
    "residuals",
    "scales",
    "solver",
    "certified",
    "warnings",
)
"""The members of `Eigenpairs` in a slice's file. Released checkpoints have these names."""


def enter_grid(checkpoint: Checkpoint, disc: Discretization) -> None:
    """Collective. A Python function has no digest, so a hash of the matrices stands for it."""
    has_functions = problem_tree(disc.problem)["python_functions"]
    checkpoint.enter_grid(disc.unknowns.lattice, disc.fingerprint() if has_functions else None)


class SliceCheckpoint:
    """The slices of one grid. Collective."""

    def __init__(self, checkpoint: Checkpoint, disc: Discretization) -> None:
        enter_grid(checkpoint, disc)
        self.checkpoint = checkpoint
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
        self.checkpoint.record(plan)

    def put(self, ends: Slice, disc: Discretization, pairs: Eigenpairs) -> None:
        """Collective over the ranks of `disc` alone."""
        tree = {name: getattr(pairs, name) for name in _STORED}
        if pairs.errors is not None:
            tree["errors"] = pairs.errors
        fields = (
            stored_vectors(disc, pairs.vectors)
            if pairs.vectors is not None and len(pairs.values)
            else None
        )
        self.checkpoint.put("slice", ends, Piece(tree, fields), disc.comm)

    def get(self, ends: Slice, just_written: bool = False) -> Eigenpairs | None:
        """A slice without its vectors, which join `vectors`; None if it is not here."""
        piece = self.checkpoint.get("slice", ends, just_written)
        if piece is None:
            return None
        if piece.fields:
            self._fields[ends] = piece.fields
        return Eigenpairs(**piece.tree, vectors=None)

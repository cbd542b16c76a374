"""What a refinement study records of each grid, in memory and in a checkpoint."""

from dataclasses import dataclass

from parshift.arrays import Floats
from parshift.discretization.interpolation import GridFunctions
from parshift.discretization.scheme import Discretization
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import Checkpoint, Piece
from parshift.jobs.slice_checkpoint import enter_grid
from parshift.parallel import together
from parshift.storage.digest import digest
from parshift.storage.fields import HeldFields, read_columns
from parshift.storage.layout import Tree


@dataclass(frozen=True)
class RefinementLevel:
    """Consecutive eigenvalues of one grid. Plain data, the same on every rank.

    Released checkpoints store and digest these fields by name, so none may be renamed or added.
    """

    lattice: Lattice
    unknowns: int
    first: int
    """The index of the lowest value in this grid's spectrum."""
    values: Floats
    scales: Floats
    """What each value's accuracy is relative to."""
    residuals: Floats
    value_error: float
    """The solver's error in a value, relative to its scale."""
    overlaps: Floats
    """Cosines between the previous level's eigenfunctions (rows) and this one's (columns)."""
    unresolved: tuple[str, ...] = ()
    """The coefficients that have features too narrow for this grid."""

    @property
    def max_spacing(self) -> float:
        return max(self.lattice.spacing)


def load_level(
    checkpoint: Checkpoint, disc: Discretization, previous: RefinementLevel | None
) -> tuple[RefinementLevel, GridFunctions] | None:
    """Enter this grid, and read its level and eigenfunctions if they were stored. Collective."""
    enter_grid(checkpoint, disc)
    piece = checkpoint.get("grid", _key(previous))
    if not (piece and piece.fields):
        return None
    with together(disc.comm):
        columns = read_columns(piece.fields, disc.nodes.patch, disc.nodes.positions)
    stored: Tree = piece.tree | {"unresolved": tuple(piece.tree["unresolved"])}
    return RefinementLevel(lattice=disc.lattice, **stored), GridFunctions(*disc.nodes, columns)


def store_level(
    checkpoint: Checkpoint,
    disc: Discretization,
    previous: RefinementLevel | None,
    level: RefinementLevel,
    modes: GridFunctions,
) -> None:
    """Call it after `load_level` has found nothing. Collective."""
    fields = HeldFields(*disc.nodes, modes.columns, disc.comm)
    checkpoint.record()
    checkpoint.put("grid", _key(previous), Piece(_tree(level), fields), disc.comm)


def _key(previous: RefinementLevel | None) -> str | None:
    """A level's overlaps are with the previous level, so it is valid only after that very one."""
    return digest(_tree(previous)) if previous else None


def _tree(level: RefinementLevel) -> Tree:
    tree = {name: value for name, value in vars(level).items() if name != "lattice"}
    return tree | {"unresolved": list(level.unresolved)}

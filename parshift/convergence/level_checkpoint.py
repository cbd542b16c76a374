"""The finished grids of a refinement study, kept in a checkpoint."""

from collections.abc import Callable

import numpy as np

from parshift.convergence.level import Level
from parshift.discretization.interpolation import GridFunctions
from parshift.discretization.scheme import Discretization
from parshift.io.digest import digest
from parshift.io.fields import Fields, HeldFields, slabs, unknowns_in
from parshift.io.layout import Tree
from parshift.jobs.checkpoint import Checkpoint, Piece
from parshift.jobs.slice_checkpoint import enter_grid
from parshift.parallel import together


def kept_level(
    checkpoint: Checkpoint,
    disc: Discretization,
    previous: Level | None,
    solve: Callable[[], tuple[Level, GridFunctions]],
) -> tuple[Level, GridFunctions]:
    """The level as an earlier run left it, or else solved now and kept. Collective."""
    enter_grid(checkpoint, disc)
    # A level's overlaps are with the eigenfunctions before it: if those change, it is void.
    key = digest(_tree(previous)) if previous else None
    piece = checkpoint.get("grid", key)
    if piece and piece.fields:
        stored: Tree = piece.tree | {"unresolved": tuple(piece.tree["unresolved"])}
        return Level(lattice=disc.lattice, **stored), _distributed(piece.fields, disc)
    level, modes = solve()
    fields = HeldFields(modes.lattice, modes.patch, modes.positions, modes.columns, disc.comm)
    checkpoint.record()
    checkpoint.put("grid", key, Piece(_tree(level), fields), disc.comm)
    return level, modes


def _tree(level: Level) -> Tree:
    tree = {name: value for name, value in vars(level).items() if name != "lattice"}
    return tree | {"unresolved": list(level.unresolved)}


def _distributed(stored: Fields, disc: Discretization) -> GridFunctions:
    with together(disc.comm):
        columns = np.empty((disc.pencil.local_size, stored.count))
        for slab in slabs(disc.nodes.patch):
            rows, places = unknowns_in(slab, disc.nodes.patch, disc.nodes.positions)
            for numbers, values in stored.batches(slab):
                columns[rows, numbers] = values.reshape(len(values), -1)[:, places].T
    return GridFunctions(*disc.nodes, columns)

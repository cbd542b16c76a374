"""Finished slices of a long spectrum, kept in a folder so that memory holds only one."""

import math
import os
from dataclasses import replace

from parshift.discrete.discretization import Discretization
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import InputError
from parshift.io.fields import ChainedFields, Fields, HeldFields
from parshift.io.output import staged
from parshift.io.paths import reason
from parshift.parallel import on_root, together


def held_eigenfunctions(disc: Discretization, pairs: Eigenpairs) -> HeldFields:
    """The vectors, normalised in L2. They are scaled in place: a copy would double the memory."""
    assert pairs.vectors is not None
    columns = pairs.vectors
    columns /= math.sqrt(disc.lattice.cell_volume)
    return HeldFields(disc.lattice, disc.patch, disc.positions, columns, disc.comm)


class Shelf:
    """Collective. The folder is made when the first slice arrives."""

    def __init__(self, folder: str, disc: Discretization) -> None:
        self._folder = folder
        self._disc = disc
        self._parts: list[Fields] = []

    @property
    def eigenfunctions(self) -> Fields | None:
        return ChainedFields(self._parts) if self._parts else None

    def put(self, pairs: Eigenpairs) -> Eigenpairs:
        """Store the next slice's vectors, and give the slice back without them."""
        from parshift.io.reading import ResultFile, StoredFields
        from parshift.io.writing import write_hdf5

        disc, comm = self._disc, self._disc.comm
        on_root(comm, self._make_folder)
        path = os.path.join(self._folder, f"slice-{len(self._parts)}.h5")
        fields = {"eigenfunctions": held_eigenfunctions(disc, pairs)}
        with staged(path, True, comm) as draft:
            write_hdf5(draft, "slice", {}, fields, comm)
        with together(comm):
            self._parts.append(StoredFields(ResultFile(path), "eigenfunctions", disc.lattice, comm))
        return replace(pairs, vectors=None)

    def _make_folder(self) -> None:
        try:
            os.makedirs(self._folder, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot make {self._folder!r}: {reason(error)}") from error

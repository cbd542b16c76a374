"""Giving the vectors that a group of ranks finds the order of rows that all the ranks have.

The rows of splines follow the ranks' boxes, so a copy of a space on fewer ranks has another order.
"""

from collections.abc import Callable

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.linalg.exchange import Exchange
from parshift.storage.fields import HeldFields
from parshift.storage.modes import spline_part, stored_vectors


class WholeOrder:
    """Collective over the ranks of `whole`. Each says which of how many it is in its group."""

    def __init__(self, whole: Discretization, member: int, members: int) -> None:
        self._lattice, self._keys = whole.unknowns.lattice, None
        self._offsets = whole.pencil.size * np.arange(members + 1) // members
        self._rows = range(*self._offsets[member : member + 2])
        if part := spline_part(whole):
            self._keys = np.empty((len(self._rows), part.keys.shape[1]))
            wanted = np.arange(self._rows.start, self._rows.stop)
            exchange = Exchange(whole.pencil.comm, whole.pencil.offsets, wanted)
            exchange.fetch(part.keys[part.owned], self._keys)

    def storing(self, disc: Discretization) -> Callable[[Floats], HeldFields]:
        """What stands for `stored_vectors` on a group's copy. Both are collective there."""
        if self._keys is None or (part := spline_part(disc)) is None:
            return lambda vectors: stored_vectors(disc, vectors)
        from parshift.storage.coefficients import own_places  # Late: it loads the splines.

        layout = self._lattice, (self._rows,), np.arange(len(self._rows))
        keys = HeldFields(*layout, self._keys, disc.comm)

        def keyed(columns: Floats) -> HeldFields:
            fields = HeldFields(*layout, columns, disc.comm)
            fields.keys = keys
            return fields

        places = own_places(keyed(self._keys[:, :0]), part, disc.comm)
        exchange = Exchange(disc.pencil.comm, self._offsets, places)

        def stored(vectors: Floats) -> HeldFields:
            columns = np.empty((len(self._rows), vectors.shape[1]), vectors.dtype)
            if vectors.shape[1]:
                exchange.deliver(np.ascontiguousarray(vectors * disc.storage_scale), columns)
            return keyed(columns)

        return stored

"""The datasets that a result file holds for viewers alone. They are written, and never loaded.

XDMF has no complex numbers, and no skew axes. So complex functions come with their modulus and
phase, and the nodes of a skew lattice with their Cartesian coordinates.
"""

from collections.abc import Callable, Iterable, Mapping

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.cell import Cell
from parshift.geometry.lattice import Lattice, Patch
from parshift.storage.fields import Fields, MappedFields, array_shape

POINTS = "points"
_PARTS: dict[str, Callable[[Floats, list[Floats]], Floats]] = {
    "modulus": lambda values, _: np.abs(values),
    "phase": lambda values, _: np.angle(values + 0j),  # The sum turns −0, of phase π, into 0.
}


def derived_names(names: Iterable[str]) -> list[str]:
    """All that may accompany the datasets of functions with these names."""
    return [POINTS, *(f"{name}_{part}" for name in names for part in _PARTS)]


def for_viewers(fields: Mapping[str, Fields], cell: Cell | None) -> dict[str, Fields]:
    """The real functions as they are, the parts of the complex ones, and any `POINTS`."""
    shown: dict[str, Fields] = {}
    for name, each in fields.items():
        if each.dtype.kind == "c":
            shown |= {f"{name}_{part}": MappedFields(each, f, float) for part, f in _PARTS.items()}
        else:
            shown[name] = each
    if fields and cell and cell.is_skew:
        shown[POINTS] = _Points(next(iter(fields.values())).lattice, cell)
    return shown


class _Points(Fields):
    """x, y and z at every node. Those beyond the lattice's dimension are 0."""

    def __init__(self, lattice: Lattice, cell: Cell) -> None:
        self.lattice, self.patch, self.count, self._cell = lattice, lattice.whole, 3, cell

    def inside(self, nodes: Patch) -> Mask:
        return np.ones(array_shape(nodes), dtype=np.bool_)

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        skew = self.lattice.points(np.ix_(*nodes[::-1])[::-1])
        rows = np.pad(self._cell.matrix, [(0, 3 - len(skew)), (0, 0)])[numbers]
        # Unlike a matrix product, these sums round alike however the ranks share the nodes.
        return np.array([sum(c * s for c, s in zip(row, skew, strict=True)) for row in rows])

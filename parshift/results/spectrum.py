"""The result of `solve`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.io.fields import Fields
from parshift.io.layout import Tree
from parshift.results.base import Result, counted
from parshift.results.table import Table
from parshift.results.validation import stored_array
from parshift.results.verdict import Check, finite_or_none
from parshift.selection import Between, Indices, Nearest, Selection

_SELECTIONS: dict[str, type[Selection]] = {"index": Indices, "between": Between, "shift": Nearest}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(Result):
    """Eigenpairs in ascending order. The arrays are the same on every rank."""

    _KIND = "spectrum"
    _FIELD_NAMES = ("eigenfunctions",)

    eigenvalues: Floats
    indices: Integers
    """Counted from 1 with multiplicity; 0 where the index could not be established."""
    multiplicities: Integers
    residuals: Floats
    solver: str
    certified: bool
    check: Check | None
    _scales: Floats
    _selection: Selection

    def eigenfunction(self, position: int) -> Floats:
        """The eigenfunction of `eigenvalues[position]`, shaped ([nz,] [ny,] nx).

        Every rank gets all of it. Collective, unless the spectrum came from `load`.
        """
        return self._eigenfunction(position, len(self.eigenvalues))

    @property
    def failure(self) -> str | None:
        return self.check.failure if self.check else None

    def to_dict(self) -> dict[str, Any]:
        own = {
            "solver": self.solver,
            "certified": self.certified,
            "eigenpairs": self._table().records(),
        }
        return super().to_dict() | own | ({"check": self.check.to_dict()} if self.check else {})

    def __str__(self) -> str:
        lines = [
            self._heading(),
            f"{self.solver} solver, {'certified' if self.certified else 'not certified'}, "
            f"{counted(self.ranks, 'rank')}, {self.seconds:.2f} s",
            "",
            self._table().text() if len(self.eigenvalues) else "no eigenvalue in the interval",
        ]
        return "\n".join([*lines, "", str(self.check)] if self.check else lines)

    def _table(self) -> Table:
        columns = (self.indices, self.eigenvalues, self.multiplicities, self.residuals)
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return Table(
            {"index": "d", "eigenvalue": "#.12g", "multiplicity": "d", "residual": ".1e"},
            [(index or None, *rest) for index, *rest in rows],
        )

    def _own_tree(self) -> Tree:
        by = next(name for name, kind in _SELECTIONS.items() if isinstance(self._selection, kind))
        return {
            "eigenvalues": self.eigenvalues,
            "indices": self.indices,
            "multiplicities": self.multiplicities,
            "residuals": self.residuals,
            "residual_scales": self._scales,
            "solver": self.solver,
            "certified": self.certified,
            "selection": {"by": by, **asdict(self._selection)},
            "check": asdict(self.check) if self.check else None,
        }

    @classmethod
    def _own_from(cls, tree: Tree, fields: Mapping[str, Fields]) -> dict[str, Any]:
        count = fields["eigenfunctions"].count
        selection = dict(tree["selection"])
        check = None
        if stored := tree.get("check"):
            difference = finite_or_none(stored.get("max_relative_difference"))
            check = Check(list(stored["findings"]), difference)
        return {
            "eigenvalues": stored_array(tree, "eigenvalues", count),
            "indices": stored_array(tree, "indices", count, dtype=np.int64),
            "multiplicities": stored_array(tree, "multiplicities", count, dtype=np.int64),
            "residuals": stored_array(tree, "residuals", count),
            "solver": str(tree["solver"]),
            "certified": bool(tree["certified"]),
            "check": check,
            "_scales": stored_array(tree, "residual_scales", count),
            "_selection": _SELECTIONS[selection.pop("by")](**selection),
        }

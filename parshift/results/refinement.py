"""The result of `refine`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.io.fields import Fields
from parshift.io.layout import Tree
from parshift.results.base import Result, counted
from parshift.results.digits import justified
from parshift.results.table import Cell, Table
from parshift.results.validation import stored_array
from parshift.results.verdict import finite_or_none

_MODES_PER_TABLE = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Refinement(Result):
    """Eigenvalues of the continuous problem, ascending. The arrays are the same on every rank."""

    _KIND = "refinement"
    _FIELD_NAMES = ("eigenfunctions",)

    eigenvalues: Floats
    errors: Floats
    """Absolute; infinite where the grids allow no estimate."""
    orders: Floats
    """Observed orders of convergence; NaN where none shows."""
    indices: Integers
    _grids: Integers
    _spacings: Floats
    _sequences: Floats
    """(levels, eigenvalues); NaN where a level lacks the mode."""
    _residuals: Floats
    _failure: str | None

    @property
    def levels(self) -> list[dict[str, Any]]:
        """One entry a grid, coarsest first, as in the JSON."""
        rows = zip(self._grids, self._spacings, self._sequences, strict=True)
        return [
            {
                "grid": grid.tolist(),
                "spacing": spacing.tolist(),
                "eigenvalues": list(map(finite_or_none, values)),
            }
            for grid, spacing, values in rows
        ]

    @property
    def failure(self) -> str | None:
        return self._failure

    def eigenfunction(self, position: int) -> Floats:
        """The finest grid's eigenfunction for `eigenvalues[position]`, shaped ([nz,] [ny,] nx).

        Every rank gets all of it. Collective, unless the result came from `load`.
        """
        return self._eigenfunction(position, len(self.eigenvalues))

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"eigenvalues": self._table().records(), "levels": self.levels}

    def __str__(self) -> str:
        count = len(self.eigenvalues)
        parts = [
            f"{self._heading()}\nthe finest of {counted(len(self._grids), 'grid')}, "
            f"{counted(self.ranks, 'rank')}, {self.seconds:.2f} s",
            *(
                self._convergence(range(count)[start : start + _MODES_PER_TABLE])
                for start in range(0, count, _MODES_PER_TABLE)
            ),
            Table(
                {"index": "d", "eigenvalue": "s", "error": "s", "order": ".2f"},
                [
                    (index, *justified(value, error), finite_or_none(order))
                    for index, value, error, order in self._rows()
                ],
            ).text(),
        ]
        return "\n\n".join([*parts, self._failure] if self._failure else parts)

    def _convergence(self, modes: range) -> str:
        """Each grid's values, and the order at which they neared the limit since the last grid."""
        steps = self._spacings.max(axis=1)
        formats = {"grid": "d", "h": ".4g"}
        columns: list[list[Cell]] = [self._grids.max(axis=1).tolist(), steps.tolist()]
        for mode in modes:
            values, index = self._sequences[:, mode], self.indices[mode]
            distances = np.abs(values - self.eigenvalues[mode])
            distances[distances <= self.errors[mode]] = np.nan
            with np.errstate(divide="ignore", invalid="ignore"):
                orders = np.diff(np.log(distances), prepend=np.nan)
                orders /= np.diff(np.log(steps), prepend=np.nan)
            formats |= {f"eigenvalue {index}": "#.12g", f"order {index}": ".2f"}
            columns += [list(map(finite_or_none, values)), list(map(finite_or_none, orders))]
        return Table(formats, list(zip(*columns, strict=True))).text()

    def _rows(self) -> list[tuple[int, float, float, float]]:
        columns = (self.indices, self.eigenvalues, self.errors, self.orders)
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def _table(self) -> Table:
        return Table(
            {"index": "d", "eigenvalue": "#.12g", "error": ".1e", "order": ".2f"},
            [(index, *map(finite_or_none, rest)) for index, *rest in self._rows()],
        )

    def _own_tree(self) -> Tree:
        return {
            "eigenvalues": self.eigenvalues,
            "indices": self.indices,
            "errors": self.errors,
            "orders": self.orders,
            "residuals": self._residuals,
            "levels": {
                "grid": self._grids,
                "spacing": self._spacings,
                "eigenvalues": self._sequences,
            },
            "failure": self._failure,
        }

    @classmethod
    def _own_from(cls, tree: Tree, fields: Mapping[str, Fields]) -> dict[str, Any]:
        count, dim = fields["eigenfunctions"].count, fields["eigenfunctions"].lattice.dim
        levels = tree["levels"]
        depth = len(levels["grid"])
        own = {
            "eigenvalues": stored_array(tree, "eigenvalues", count),
            "indices": stored_array(tree, "indices", count, dtype=np.int64),
            "errors": stored_array(tree, "errors", count, finite=False),
            "orders": stored_array(tree, "orders", count, finite=False),
            "_residuals": stored_array(tree, "residuals", count, finite=False),
            "_grids": stored_array(levels, "grid", depth, dim, dtype=np.int64),
            "_spacings": stored_array(levels, "spacing", depth, dim),
            "_sequences": stored_array(levels, "eigenvalues", depth, count, finite=False),
            "_failure": tree.get("failure"),
        }
        if not (own["errors"] >= 0).all():
            raise ValueError("/errors holds a value that is negative or not a number")
        return own

"""The result of `decompose`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.io.fields import Fields, array_shape
from parshift.io.layout import Tree
from parshift.results.base import Result, counted
from parshift.results.table import Table
from parshift.results.validation import is_within, row_at, stored_array


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decomposition(Result):
    """A function's projections on eigenspaces, ascending. The arrays are the same on every rank.

    The methods give every rank a whole function, shaped ([nz,] [ny,] nx) and zero outside the
    domain. They are collective, unless the decomposition came from `load`.
    """

    _KIND = "decomposition"
    _FIELD_NAMES = ("projections", "remainder")

    eigenvalues: Floats
    multiplicities: Integers
    coefficients: Floats
    """The L² norm of each projection."""
    norm: float
    """The L² norm of the function."""
    _function: str

    @property
    def captured(self) -> float:
        """Parseval's sum over the terms, as a share of the squared norm."""
        return min(1.0, float(np.sum((self.coefficients / self.norm) ** 2)))

    def projection(self, position: int) -> Floats:
        """The projection on the eigenspace of `eigenvalues[position]`."""
        row = row_at(position, len(self.eigenvalues), "projection")
        return self._field("projections").whole(row)

    def remainder(self) -> Floats:
        """The function less all its projections."""
        return self._field("remainder").whole(0)

    def partial_sum(self, terms: int | None = None) -> Floats:
        """The sum of the first `terms` projections; by default, of all."""
        count = len(self.eigenvalues)
        if terms is not None and not is_within(terms, 0, count):
            raise InputError(f"terms must be a whole number from 0 to {count}, not {terms!r}")
        result = np.zeros(array_shape(self._lattice.whole))
        for position in range(count if terms is None else terms):
            result += self.projection(position)
        return result

    def to_dict(self) -> dict[str, Any]:
        own = {"norm": self.norm, "captured": self.captured, "terms": self._table().records()}
        return super().to_dict() | own

    def __str__(self) -> str:
        count = len(self.eigenvalues)
        lines = [
            self._heading(),
            f"function {self._function}, norm {self.norm:.10g}, "
            f"{counted(self.ranks, 'rank')}, {self.seconds:.2f} s",
            "",
            self._table().text() if count else "the function has no part in these eigenspaces",
            "",
            f"captured: {self.captured:.10g} of the squared norm, in {counted(count, 'term')}",
        ]
        return "\n".join(lines)

    def _table(self) -> Table:
        columns = (self.eigenvalues, self.multiplicities, self.coefficients)
        return Table(
            {"eigenvalue": "#.12g", "multiplicity": "d", "coefficient": ".8e"},
            list(zip(*(column.tolist() for column in columns), strict=True)),
        )

    def _own_tree(self) -> Tree:
        return {
            "eigenvalues": self.eigenvalues,
            "multiplicities": self.multiplicities,
            "coefficients": self.coefficients,
            "norm": self.norm,
            "captured": self.captured,
            "function": self._function,
        }

    @classmethod
    def _own_from(cls, tree: Tree, fields: Mapping[str, Fields]) -> dict[str, Any]:
        count, norm = fields["projections"].count, float(tree["norm"])
        if not 0 < norm < np.inf:
            raise ValueError("the norm is not a positive number")
        if fields["remainder"].count != 1:
            raise ValueError("/remainder is not one function")
        return {
            "eigenvalues": stored_array(tree, "eigenvalues", count),
            "multiplicities": stored_array(tree, "multiplicities", count, dtype=np.int64),
            "coefficients": stored_array(tree, "coefficients", count),
            "norm": norm,
            "_function": str(tree["function"]),
        }

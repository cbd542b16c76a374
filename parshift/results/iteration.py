"""The result of `iterate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from parshift.arrays import Floats
from parshift.io.fields import Fields
from parshift.io.layout import Tree
from parshift.results.base import Result, counted
from parshift.results.table import Table
from parshift.results.verdict import finite_or_none

ESTIMATES = ("shift", "pointwise", "norm_ratio", "weak_rayleigh", "rayleigh", "residual")
_FORMATS = {"step": "d", **dict.fromkeys(ESTIMATES, "#.12g"), "residual": ".1e"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Iteration(Result):
    """The steps of one inverse iteration and their limit. The same on every rank."""

    _KIND = "iteration"
    _FIELD_NAMES = ("eigenfunctions", "projection")

    history: list[dict[str, Any]]
    """One entry a solve, as in the JSON."""
    converged: bool
    rate: float | None
    """The observed ratio of successive residuals; None if too few steps show it."""
    coefficient: float
    """The L2 product of the start function and the L2-normalised eigenfunction."""
    point: tuple[float, ...]
    """The node of the last pointwise estimate."""
    symmetries: list[str]
    solver: str
    _normalisation: float
    """What turns the stored, L2-normalised function into one of the norm asked for."""

    @property
    def eigenvalue(self) -> float:
        """The last Rayleigh quotient."""
        return float(self.history[-1]["rayleigh"])

    def eigenfunction(self) -> Floats:
        """The last iterate, of size 1 in the chosen norm, shaped ([nz,] [ny,] nx).

        Every rank gets all of it. Collective, unless the result came from `load`.
        """
        return self._normalisation * self._field("eigenfunctions").whole(0)

    def projection(self) -> Floats:
        """The start function's projection on the last iterate, laid out like `eigenfunction`."""
        return self._field("projection").whole(0)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {
            "solver": self.solver,
            "eigenvalue": self.eigenvalue,
            "converged": self.converged,
            "rate": self.rate,
            "coefficient": self.coefficient,
            "point": list(self.point),
            "symmetries": list(self.symmetries),
            "history": self._table().records(),
        }

    def __str__(self) -> str:
        point = ", ".join(f"{value:.6g}" for value in self.point)
        state = "converged" if self.converged else "not converged"
        rate = "" if self.rate is None else f", observed rate {self.rate:.3g} a step"
        lines = [
            self._heading(),
            f"{self.solver} solver, {counted(self.ranks, 'rank')}, {self.seconds:.2f} s",
            *(f"kept {symmetry}" for symmetry in self.symmetries),
            "",
            self._table().text(),
            "",
            f"eigenvalue {self.eigenvalue:#.12g}",
            f"{state} after {counted(len(self.history), 'step')}{rate}",
            f"coefficient in the start function {self.coefficient:.6g}; point ({point})",
        ]
        return "\n".join(lines)

    def _table(self) -> Table:
        return Table(_FORMATS, [[entry[name] for name in _FORMATS] for entry in self.history])

    def _own_tree(self) -> Tree:
        return {
            "eigenvalues": np.array([self.eigenvalue]),
            "indices": np.zeros(1, dtype=np.int64),
            "residuals": np.array([self.history[-1]["residual"]]),
            "history": {
                name: np.array([entry[name] for entry in self.history], dtype=np.float64)
                for name in ESTIMATES
            },
            "converged": self.converged,
            "rate": self.rate,
            "coefficient": self.coefficient,
            "point": np.array(self.point),
            "symmetries": self.symmetries,
            "solver": self.solver,
            "normalisation": self._normalisation,
        }

    @classmethod
    def _own_from(cls, tree: Tree, fields: Mapping[str, Fields]) -> dict[str, Any]:
        columns = {name: np.asarray(tree["history"][name], dtype=np.float64) for name in ESTIMATES}
        required = [columns[name] for name in ESTIMATES if name != "pointwise"]
        required += [tree[name] for name in ("coefficient", "point", "normalisation")]
        if not all(np.isfinite(values).all() for values in required):
            raise ValueError("it holds a value that is not finite")
        if list(tree["eigenvalues"]) != [columns["rayleigh"][-1]]:
            raise ValueError("/eigenvalues is not the last Rayleigh quotient of /history")
        if any(field.count != 1 for field in fields.values()):
            raise ValueError("it does not hold exactly one eigenfunction and one projection")
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return {
            "history": [
                dict(zip(_FORMATS, (step, *map(finite_or_none, row)), strict=True))
                for step, row in enumerate(rows, 1)
            ],
            "converged": bool(tree["converged"]),
            "rate": finite_or_none(tree.get("rate")),
            "coefficient": float(tree["coefficient"]),
            "point": tuple(map(float, tree["point"])),
            "symmetries": [str(name) for name in tree["symmetries"]],
            "solver": str(tree["solver"]),
            "_normalisation": float(tree["normalisation"]),
        }

"""The result of `iterate`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats
from parshift.results.base import Result, counted
from parshift.results.table import Table, finite_or_none, labels
from parshift.storage.fields import Fields
from parshift.storage.layout import Tree

if TYPE_CHECKING:
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import Picture

ESTIMATES = ("shift", "pointwise", "norm_ratio", "weak_rayleigh", "rayleigh", "residual")
_FORMATS = {"step": "d", **dict.fromkeys(ESTIMATES, "#.12g"), "residual": ".1e"}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Iteration(Result):
    """The steps (A − σM) w = M v of one inverse iteration, from `iterate` or `load`.

    The attributes are the same on every rank. Inner products and L² norms have the weight ρ.

    Attributes
    ----------
    eigenvalue : float
        The last Rayleigh quotient.
    history : list of dict
        For each solve: the `step`, the `shift` σ, the relative `residual`, and four estimates of λ.
        These are `pointwise`, σ + v(x₀) / w(x₀), or None where w(x₀) = 0; `norm_ratio`,
        σ + ‖v‖ / ‖w‖; `weak_rayleigh`, σ + ⟨w, v⟩ / ‖w‖²; and `rayleigh`, wᵀA w / wᵀM w.
    converged : bool
        Whether the last residual is at most 1e-9, or as small as rounding allows.
    rate : float or None
        The observed ratio of successive residuals; None if too few steps show it.
    coefficient : float
        ⟨u, e⟩, for the start function u and the last iterate e of L² norm 1.
    point : tuple of float
        The node x₀ of the last pointwise estimate.
    symmetries : list of str
        Those that `keep_symmetry=True` imposed on the iterates.
    solver : str
        "direct" or "multigrid".
    failure : None
        An iteration that fails raises an error instead.
    grid, spacing : tuple
        The number of nodes and their distance along each axis, x first.
    unknowns : int
        The number of nodes inside the domain, or of splines.
    ranks, seconds
        The number of ranks that computed the result, and the time that they took.
    warnings : list of str
        What may make the result less accurate than it looks.

    Examples
    --------
    >>> run = parshift.iterate("interval", grid=33, shift=9, steps=3)
    >>> [entry["step"] for entry in run.history], run.eigenvalue == run.history[-1]["rayleigh"]
    ([1, 2, 3], True)
    """

    _KIND = "iteration"
    _FIELD_NAMES = ("eigenfunctions", "projection")

    history: list[dict[str, Any]]
    converged: bool
    rate: float | None
    coefficient: float
    point: tuple[float, ...]
    symmetries: list[str]
    solver: str
    _normalisation: float
    """The factor that takes the stored function from L² norm 1 to size 1 in the chosen norm."""

    @property
    def eigenvalue(self) -> float:
        return float(self.history[-1]["rayleigh"])

    def eigenfunction(self) -> Floats:
        """The last iterate, of size 1 in the `norm` that `iterate` was given.

        Returns
        -------
        numpy.ndarray
            Values at the nodes, of shape ([nz,] [ny,] nx), and zero outside the domain. Every rank
            gets all of them. The call is collective, unless the result came from `load`.

        Examples
        --------
        >>> run = parshift.iterate("interval", grid=5, shift=9, norm="max")
        >>> run.eigenfunction().round(3).tolist()  # sin(πx)
        [0.0, 0.707, 1.0, 0.707, 0.0]
        """
        return self._normalisation * self._field("eigenfunctions").whole(0)

    def projection(self) -> Floats:
        """⟨u, e⟩ e: the projection of the start function u on the last iterate e of L² norm 1.

        Returns
        -------
        numpy.ndarray
            Values at the nodes, of shape ([nz,] [ny,] nx), and zero outside the domain. Every rank
            gets all of them. The call is collective, unless the result came from `load`.

        Examples
        --------
        >>> run = parshift.iterate("interval", grid=5, shift=9, start="3*sin(pi*x) + sin(2*pi*x)")
        >>> run.projection().round(3).tolist()  # 3 sin(πx)
        [0.0, 2.121, 3.0, 2.121, 0.0]
        """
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
        rate = "" if self.rate is None else f", observed rate {self.rate:.3g} per step"
        lines = [
            self._heading(),
            f"{self.solver} solver, {self._ranks_and_time()}",
            *(f"kept {symmetry}" for symmetry in self.symmetries),
            *self._grid_error_notes(),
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

    def _picture(self, choice: "Choice") -> "Picture":
        from parshift.pictures.charts import draw_convergence
        from parshift.pictures.picture import Picture

        if choice.view_for(self._KIND) == "modes":
            (label,) = labels(np.array([self.eigenvalue]), self._grid_error)
            return self._modes_picture(choice, {1: rf"$\lambda$ = {label}"})
        return Picture([lambda axes: draw_convergence(axes, self.history, self.converged)])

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

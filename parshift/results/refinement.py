"""The result of `refine`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.parallel import on_root
from parshift.results.base import counted, stored_array
from parshift.results.eigenpairs import EigenpairResult
from parshift.results.table import Table, finite_or_none, justified
from parshift.storage.fields import Fields
from parshift.storage.files import PathLike, file_name, staged
from parshift.storage.layout import Tree

if TYPE_CHECKING:
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import Picture

_MODES_PER_TABLE = 3
"""So many fit across a terminal of 100 columns."""
_TITLE_PRECISION = 1e-7
"""Relative. A panel's title has no room for more digits."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Refinement(EigenpairResult):
    """Eigenvalues of the continuous problem, extrapolated to h = 0, from `refine` or `load`.

    The arrays have one entry for each eigenvalue, and are the same on every rank. The
    eigenfunctions, `grid`, `spacing` and `unknowns` are those of the finest grid.

    Attributes
    ----------
    eigenvalues : numpy.ndarray
        The extrapolated values λ, in ascending order.
    errors : numpy.ndarray
        Estimates, not bounds, of their absolute errors; infinite where the grids allow none.
    orders : numpy.ndarray
        The observed p in λ_h − λ ≈ c hᵖ on the finest grids; NaN where none shows.
    indices : numpy.ndarray
        Each eigenvalue's place in the whole spectrum, counted from 1 with multiplicity.
    levels : list of dict
        For each grid, coarsest first: its `grid`, its `spacing`, and its `eigenvalues` λ_h in the
        order of the arrays, with None for a mode that the grid lacks.
    failure : str or None
        Why the study ended early, if it did.
    grid, spacing : tuple
        The number of nodes and their distance along each axis, x first.
    coordinates : tuple of numpy.ndarray
        The positions of those nodes along each axis, x first.
    inside : numpy.ndarray
        The mask of the nodes that have values, laid out as a whole eigenfunction.
    unknowns : int
        The number of nodes inside the domain, or of splines.
    ranks, seconds
        The number of ranks that computed the result, and the time that they took.
    warnings : list of str
        What may make the result less accurate than it looks.

    Examples
    --------
    >>> study = parshift.refine("interval", lowest=1, grids=[17, 33, 65])
    >>> [level["grid"] for level in study.levels], study.orders.round(1).tolist()
    ([[17], [33], [65]], [2.0])
    """

    _KIND = "refinement"

    errors: Floats
    orders: Floats
    indices: Integers
    _grids: Integers
    _spacings: Floats
    _sequences: Floats
    """(levels, eigenvalues); NaN where a level lacks the mode."""
    _residuals: Floats
    _failure: str | None

    @property
    def levels(self) -> list[dict[str, Any]]:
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

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"eigenvalues": self._table().records(), "levels": self.levels}

    def save_levels(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the table of grids as CSV, in a file that appears whole or not at all. Collective.

        Each grid has a row, coarsest first: its nodes and its spacing along each axis, and its
        eigenvalues by their indices. The cell of a mode that the grid lacks is empty.

        Parameters
        ----------
        path : str or path
            The file's name.
        overwrite : bool, default False
            Whether to replace a file that exists.

        Raises
        ------
        InputError
            If the file exists or can't be written.

        Examples
        --------
        >>> import pathlib
        >>> parshift.refine("square", lowest=2, grids=[9, 17, 33]).save_levels("grids.csv")
        >>> pathlib.Path("grids.csv").read_text().splitlines()[0]
        'nx,ny,hx,hy,eigenvalue_1,eigenvalue_2'
        """
        names = [letter + axis for letter in "nh" for axis in "xyz"[: self._lattice.dim]]
        names += [f"eigenvalue_{index}" for index in self.indices]
        columns = *self._grids.T, *self._spacings.T, *self._sequences.T
        table = Table.from_arrays(dict.fromkeys(names, ""), *columns)
        with staged(file_name(path), overwrite, self._comm) as temporary:
            on_root(self._comm, lambda: table.write_csv(temporary))

    def __str__(self) -> str:
        count = len(self.eigenvalues)
        rows = zip(self.indices, self.eigenvalues, self.errors, self.orders, strict=True)
        parts = [
            f"{self._heading()}\nthe finest of {counted(len(self._grids), 'grid')}, "
            f"{self._ranks_and_time()}",
            *(
                self._convergence(range(count)[start : start + _MODES_PER_TABLE])
                for start in range(0, count, _MODES_PER_TABLE)
            ),
            Table(
                {"index": "d", "eigenvalue": "s", "error": "s", "order": ".2f"},
                [
                    (index, *justified(value, error), finite_or_none(order))
                    for index, value, error, order in rows
                ],
            ).text(),
        ]
        return "\n\n".join([*parts, self._failure] if self._failure else parts)

    def _convergence(self, modes: range) -> str:
        """Each grid's values, and the observed order of convergence since the grid before."""
        steps = self._spacings.max(axis=1)
        formats = {"grid": "d", "h": ".4g"}
        columns = [self._grids.max(axis=1), steps]
        for mode in modes:
            values, index = self._sequences[:, mode], self.indices[mode]
            distances = np.abs(values - self.eigenvalues[mode])
            distances[distances <= self.errors[mode]] = np.nan
            with np.errstate(divide="ignore", invalid="ignore"):
                orders = np.diff(np.log(distances), prepend=np.nan)
                orders /= np.diff(np.log(steps), prepend=np.nan)
            formats |= {f"eigenvalue {index}": "#.12g", f"order {index}": ".2f"}
            columns += [values, orders]
        return Table.from_arrays(formats, *columns).text()

    def _grid_error_notes(self) -> list[str]:
        return []

    def _table(self) -> Table:
        columns = {"index": "d", "eigenvalue": "#.12g", "error": ".1e", "order": ".2f"}
        return Table.from_arrays(columns, self.indices, self.eigenvalues, self.errors, self.orders)

    def _picture(self, choice: "Choice") -> "Picture":
        from parshift.pictures import charts, gallery
        from parshift.pictures.picture import Picture

        def texts(bars: Floats) -> list[str]:
            return [justified(*pair)[0] for pair in zip(self.eigenvalues, bars, strict=True)]

        if choice.view_for(self._KIND) == "modes":
            values = texts(np.maximum(self.errors, _TITLE_PRECISION * np.abs(self.eigenvalues)))
            return self._modes_picture(choice, gallery.mode_titles(values, self.indices))
        labels = [
            rf"$\lambda_{{{index}}}$ = {text}" + (f", order {p:.2f}" if np.isfinite(p) else "")
            for index, text, p in zip(self.indices, texts(self.errors), self.orders, strict=True)
        ]
        spacings, errors = self._spacings.max(axis=1), np.abs(self._sequences - self.eigenvalues)
        return Picture([lambda axes: charts.draw_errors(axes, spacings, errors, labels)])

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

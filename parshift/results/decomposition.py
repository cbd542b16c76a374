"""The result of `decompose`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.results.base import Result, counted, is_within, stored_array
from parshift.results.table import Table, labels
from parshift.storage.fields import Fields, array_shape
from parshift.storage.layout import Tree

if TYPE_CHECKING:
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import Picture


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Decomposition(Result):
    """The expansion u = Σ Pₖ u + remainder in eigenspaces, from `decompose` or `load`.

    Pₖ is the orthogonal projection on the kth eigenspace that is present in u. Norms are discrete
    L² norms with the weight ρ. The arrays have one entry for each term, the same on every rank.

    Attributes
    ----------
    eigenvalues : numpy.ndarray
        In ascending order. A multiple eigenvalue appears once.
    multiplicities : numpy.ndarray
        The dimension of each eigenspace.
    coefficients : numpy.ndarray
        ‖Pₖ u‖.
    norm : float
        ‖u‖.
    captured : float
        Parseval's sum over the terms as a share of the squared norm, Σ ‖Pₖ u‖² / ‖u‖².
    failure : None
        A decomposition that fails raises an error instead.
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
    >>> u = "3*sin(pi*x) + 4*sin(2*pi*x)"
    >>> series = parshift.decompose("interval", grid=17, function=u, below=20)
    >>> round(series.captured, 6)  # 3² / (3² + 4²)
    0.36
    """

    _KIND = "decomposition"
    _FIELD_NAMES = ("projections", "remainder")

    eigenvalues: Floats
    multiplicities: Integers
    coefficients: Floats
    norm: float
    _function: str

    @property
    def captured(self) -> float:
        return min(1.0, float(np.sum((self.coefficients / self.norm) ** 2)))

    def projection(self, position: int) -> Floats:
        """One term Pₖ u: the function's projection on an eigenspace.

        Parameters
        ----------
        position : int
            Its place in `eigenvalues`, counted from 0, or if negative from the end.

        Returns
        -------
        numpy.ndarray
            Values at the nodes, of shape ([nz,] [ny,] nx), and zero outside the domain. Every rank
            gets all of them. The call is collective, unless the result came from `load`.

        Raises
        ------
        InputError
            If there is no such position, or the result was computed with `projections=False`.

        Examples
        --------
        >>> u = "3*sin(pi*x) + sin(2*pi*x)"
        >>> series = parshift.decompose("interval", grid=5, function=u, below=20)
        >>> series.projection(0).round(3).tolist()  # 3 sin(πx)
        [0.0, 2.121, 3.0, 2.121, 0.0]
        """
        return self._function_at(position, len(self.eigenvalues), "projection")

    def remainder(self) -> Floats:
        """u − Σ Pₖ u: the function less all the terms.

        Returns
        -------
        numpy.ndarray
            Values at the nodes, of shape ([nz,] [ny,] nx), and zero outside the domain. Every rank
            gets all of them. The call is collective, unless the result came from `load`.

        Raises
        ------
        InputError
            If the result was computed with `projections=False`.

        Examples
        --------
        >>> u = "3*sin(pi*x) + sin(2*pi*x)"
        >>> series = parshift.decompose("interval", grid=5, function=u, below=20)
        >>> series.remainder()[[1, 3]].round(3).tolist()  # sin(2πx) at 1/4 and 3/4
        [1.0, -1.0]
        """
        return self._field("remainder").whole(0)

    def partial_sum(self, terms: int | None = None) -> Floats:
        """The sum of the first few terms Pₖ u.

        Parameters
        ----------
        terms : int, optional
            How many terms to add, from the lowest eigenvalue on. The default is all.

        Returns
        -------
        numpy.ndarray
            Values at the nodes, of shape ([nz,] [ny,] nx), and zero outside the domain. Every rank
            gets all of them. The call is collective, unless the result came from `load`.

        Raises
        ------
        InputError
            If there are not so many terms, or the result was computed with `projections=False`.

        Examples
        --------
        >>> u = "3*sin(pi*x) + sin(2*pi*x)"
        >>> series = parshift.decompose("interval", grid=5, function=u, below=40)
        >>> series.partial_sum(2).round(3).tolist()  # all of u
        [0.0, 3.121, 3.0, 1.121, 0.0]
        """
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
            f"function {self._function}, norm {self.norm:.10g}, {self._ranks_and_time()}",
            *self._grid_error_notes(),
            "",
            self._table().text() if count else "the function has no part in these eigenspaces",
            "",
            f"captured: {self.captured:.10g} of the squared norm, in {counted(count, 'term')}",
        ]
        return "\n".join(lines)

    def _grid_error_notes(self) -> list[str]:
        return super()._grid_error_notes() if len(self.eigenvalues) else []

    def _table(self) -> Table:
        columns = {"eigenvalue": "#.12g", "multiplicity": "d", "coefficient": ".8e"}
        return Table.from_arrays(columns, self.eigenvalues, self.multiplicities, self.coefficients)

    def _picture(self, choice: "Choice") -> "Picture":
        from parshift.pictures import charts, gallery
        from parshift.pictures.picture import Picture

        if choice.view_for(self._KIND) == "modes":
            texts = labels(self.eigenvalues, self._grid_error)
            return self._modes_picture(choice, gallery.mode_titles(texts, noun="term"))
        count, suffix = len(self.eigenvalues), f", function {self._function}"
        terms = choice.positions(range(1, count + 1)) or range(count)

        def chart(axes: Any) -> None:
            charts.draw_coefficients(axes, self.eigenvalues, self.coefficients, self.captured)

        if not self._fields:
            return Picture([chart], title_suffix=suffix)
        projections, remainder = map(self._field, self._FIELD_NAMES)
        title = f"sum of {counted(len(terms), 'term')}"
        sums = gallery.partial_sum(self._problem, projections, remainder, terms, title, choice)
        return replace(sums, top_chart=chart, title_suffix=suffix)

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

"""The result of `sweep`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask, NDArray
from parshift.results.base import Result, counted, stored_array
from parshift.results.table import Cell, Table, finite_or_none, justified
from parshift.storage.fields import Fields
from parshift.storage.layout import Tree

if TYPE_CHECKING:
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import Picture

COLUMNS = {
    "indices": "index",
    "branches": "branch",
    "eigenvalues": "eigenvalue",
    "errors": "error",
    "m": "m",
    "derivatives": "derivative",
    "derivative_errors": "derivative_error",
}
"""The arrays with a row for each value and a column for each pair, and their names in a table."""
_INTEGERS = ("indices", "branches", "m")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Result):
    """Eigenvalues against a parameter, or along a path of Bloch vectors, from `sweep` or `load`.

    The two-dimensional arrays have a row for each value, and are the same on every rank. Where a
    point failed, or has fewer pairs than another, they hold NaN, or 0 if they are of integers.

    Attributes
    ----------
    parameter : str
        The name that was varied, or "k" along a path.
    values : numpy.ndarray
        Its values, or the distances along the path.
    eigenvalues : numpy.ndarray
        Ascending in each row.
    errors : numpy.ndarray or None
        With `accuracy`, each point's own error bars.
    branches : numpy.ndarray
        For each eigenvalue, an integer from 1 that stays with its mode through crossings. A mode
        that enters the selection gets a new one.
    indices, m : numpy.ndarray
        As in a `Spectrum`; `m` is None without `revolve="all"`.
    derivatives, derivative_errors : numpy.ndarray or None
        If asked for, the slopes by the parameter, and estimates of their errors. At a corner of a
        path they are those of the side that begins there.
    vectors, corners : numpy.ndarray or None
        Along a path, each point's Bloch vector, and the positions of the corners in `values`.
    certified : numpy.ndarray
        For each point, whether inertia counts proved its indices in the discrete problem.
    failures : list of str
        For each point, why it failed, or an empty string.
    failure : str or None
        A summary of those, if any point failed.
    grid, spacing, unknowns
        Those of the first point that was solved.
    ranks, seconds, warnings
        As in a `Spectrum`.

    Examples
    --------
    >>> levels = parshift.sweep("interval:0,a", vary={"a": [1, 2]}, lowest=2, accuracy=1e-8)
    >>> (levels.eigenvalues / np.pi**2).round(6).tolist()
    [[1.0, 4.0], [0.25, 1.0]]
    """

    _KIND = "sweep"
    _FIELD_NAMES = ()

    parameter: str
    values: Floats
    eigenvalues: Floats
    errors: Floats | None
    branches: Integers
    indices: Integers
    m: Integers | None
    derivatives: Floats | None
    derivative_errors: Floats | None
    vectors: Floats | None
    corners: Integers | None
    certified: Mask
    failures: list[str]
    _subject: str
    """The problem in the user's words, with the parameter's name in it."""

    @property
    def _description(self) -> str:
        return self._subject

    @property
    def failure(self) -> str | None:
        if not (failed := self._failed_points()):
            return None
        return f"{len(failed)} of {counted(len(self.values), 'point')} failed; {failed[0]}"

    @property
    def _failure(self) -> str | None:
        return self.failure

    def _failed_points(self) -> list[str]:
        pairs = zip(self.values, self.failures, strict=True)
        return [f"at {self.parameter} = {value:.10g}: {why}" for value, why in pairs if why]

    def _columns(self) -> dict[str, NDArray[Any]]:
        return {name: array for name in COLUMNS if (array := getattr(self, name)) is not None}

    def _rows(self, name: str) -> list[list[Cell]]:
        """With None for what is missing or unknown."""
        array = getattr(self, name)
        is_known = (self.branches > 0) & np.isfinite(array) & ((array != 0) | (name != "indices"))
        rows: list[list[Cell]] = np.where(is_known, array.astype(object), None).tolist()  # type: ignore[call-overload]
        return rows

    def to_dict(self) -> dict[str, Any]:
        own: dict[str, Any] = {"parameter": self.parameter, "values": self.values.tolist()}
        own |= {"errors": None} | {name: self._rows(name) for name in self._columns()}
        own |= {
            "certified": self.certified.tolist(),
            "failures": [x or None for x in self.failures],
        }
        if self.vectors is not None and self.corners is not None:
            own |= {"vectors": self.vectors.tolist(), "corners": self.corners.tolist()}
        return super().to_dict() | own

    def _table(self) -> Table:
        """A row for each eigenvalue, and an empty one for a point that has none."""
        vectors = self.values[:, None][:, :0] if self.vectors is None else self.vectors
        names = [COLUMNS[name] for name in self._columns()]
        parameter = self.parameter + "_" * (self.parameter in names)
        heads = [parameter, *(f"k{axis + 1}" for axis in range(vectors.shape[1]))]
        columns = [self._rows(name) for name in self._columns()]
        rows: list[list[Cell]] = []
        for at, head in enumerate(np.column_stack([self.values, vectors]).tolist()):
            pairs = list(zip(*(column[at] for column in columns), strict=True))
            pairs = pairs[: np.count_nonzero(self.branches[at])] or [(None,) * len(names)]
            rows += [[*head, *pair] for pair in pairs]
        return Table(dict.fromkeys([*heads, *names], "g"), rows)

    def _printed_table(self) -> Table:
        return self._wide(self.eigenvalues, self.errors)

    def _wide(self, numbers: Floats, errors: Floats | None) -> Table:
        """A row for each point. Each number has the digits that its bar justifies."""
        rows: list[list[Cell]] = []
        for at, value in enumerate(self.values.tolist()):
            cells = [
                f"{x:#.10g}" if errors is None else justified(x, errors[at, k])[0]
                for k, x in enumerate(numbers[at].tolist())
                if self.branches[at, k]
            ]
            cells = [f"{x} ({label})" for x, label in zip(cells, self.branches[at], strict=False)]
            bar = [] if errors is None else [finite_or_none(np.nanmax([0, *errors[at]]))]
            rows.append([value, *cells, *[""] * (numbers.shape[1] - len(cells)), *bar])
            if not cells and bar:
                rows[-1][-1] = None
        heads = dict.fromkeys(map(str, range(1, numbers.shape[1] + 1)), "s")
        bars = {} if errors is None else {"largest error": ".1e"}
        return Table({self.parameter: ".8g", **heads, **bars}, rows)

    def _heading(self) -> str:
        accuracy = self._options.get("accuracy")
        points = counted(len(self.values), "point")
        return f"{self._subject}: {points}" + (f", accuracy {accuracy:g}" if accuracy else "")

    def __str__(self) -> str:
        solved = self.certified[[not why for why in self.failures]]
        proof = "certified" if solved.all() else "partly certified" * bool(solved.any())
        lines = [
            self._heading(),
            f"{proof or 'not certified'}, {self._ranks_and_time()}",
            *self._grid_error_notes(),
            "",
            "eigenvalues, each with its branch",
            self._printed_table().text(),
        ]
        if self.derivatives is not None:
            slopes = self._wide(self.derivatives, self.derivative_errors)
            lines += ["", f"derivatives by {self.parameter}", slopes.text()]
        failed = [f"failed {each}" for each in self._failed_points()]
        return "\n".join(lines + [""] * bool(failed) + failed)

    def _grid_error_notes(self) -> list[str]:
        return super()._grid_error_notes() if self.errors is None else []

    def _picture(self, choice: "Choice") -> "Picture":
        from parshift.pictures.branches import sweep_picture

        choice.view_for(self._KIND)
        corners = []
        if self.vectors is not None and self.corners is not None:
            corners = [(self.values[at], self.vectors[at].tolist()) for at in self.corners]
        labels = np.where(self.branches > 0, self.branches, -1)
        return sweep_picture(self.values, self.eigenvalues, labels, self.parameter, corners)

    def _own_tree(self) -> Tree:
        names = "parameter", "values", "vectors", "corners", "certified", "failures"
        own = {name: getattr(self, name) for name in names}
        return own | self._columns() | {"subject": self._subject}

    @classmethod
    def _own_from(cls, tree: Tree, fields: Mapping[str, Fields]) -> dict[str, Any]:
        count, width = np.shape(tree["eigenvalues"])
        if len(tree["failures"]) != count or not {"indices", "branches"} <= tree.keys():
            raise ValueError("its tables do not have a row for each value")
        own: dict[str, Any] = dict.fromkeys([*COLUMNS, "vectors", "corners"])
        for name in COLUMNS.keys() & tree.keys():
            kind = np.int64 if name in _INTEGERS else np.float64
            own[name] = stored_array(tree, name, count, width, dtype=kind, finite=False)
        if "vectors" in tree:
            own["vectors"] = stored_array(tree, "vectors", count, tree["vectors"].shape[1])
            own["corners"] = np.arange(count)[tree["corners"]]
        return own | {
            "parameter": str(tree["parameter"]),
            "values": stored_array(tree, "values", count),
            "certified": stored_array(tree, "certified", count, dtype=np.bool_),
            "failures": [str(why) for why in tree["failures"]],
            "_subject": str(tree["subject"]),
        }

"""The result of `solve`."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.frozen import frozen
from parshift.problem.selection import Between, Indices, Nearest, Selection
from parshift.results.base import stored_array
from parshift.results.eigenpairs import EigenpairResult
from parshift.results.table import Table, finite_or_none, justified, labels
from parshift.storage.fields import Fields
from parshift.storage.layout import Tree

if TYPE_CHECKING:
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import Picture

_SELECTIONS: dict[str, type[Selection]] = {"index": Indices, "between": Between, "shift": Nearest}
_DERIVED = "derivatives", "derivative_errors"
_SLOPE, _SLOPE_ERROR = "d/d{}", "d/d{}_error"
"""The columns of a parameter's derivatives and of their errors."""

EXTRAPOLATION = "extrapolation"
"""The `solver` of values that were extrapolated from several grids, and so belong to none."""


@frozen
class Check:
    """The outcome of comparing a spectrum with SLEPc's."""

    findings: list[str]
    """What is wrong, a sentence each."""
    max_relative_difference: float | None
    """From SLEPc's eigenvalues; None if there was nothing to compare."""

    @property
    def agrees(self) -> bool:
        return not self.findings

    @property
    def failure(self) -> str | None:
        if self.agrees:
            return None
        more = f" (and {len(self.findings) - 1} more)" if len(self.findings) > 1 else ""
        return f"the check disagrees: {self.findings[0]}{more}"

    def to_dict(self) -> dict[str, Any]:
        return {"agrees": self.agrees, "max_relative_difference": self.max_relative_difference}

    def __str__(self) -> str:
        if not self.agrees:
            return "\n  ".join(["check: DISAGREES", *self.findings])
        difference = self.max_relative_difference
        if difference is None:
            return "check: agrees; there was no eigenvalue to compare with SLEPc"
        return f"check: agrees with SLEPc (largest relative difference {difference:.1e})"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Spectrum(EigenpairResult):
    """Eigenpairs from `solve` or `load`: the domain's with `accuracy`, and else the grid's.

    The arrays have one entry for each pair, and are the same on every rank.

    Attributes
    ----------
    eigenvalues : numpy.ndarray
        In ascending order, each repeated by its multiplicity.
    errors : numpy.ndarray or None
        With `accuracy`, estimates of the absolute errors. They are calibrated, but not bounds.
    indices : numpy.ndarray
        Each eigenvalue's place in the whole spectrum, from 1; 0 if it could not be established.
    multiplicities : numpy.ndarray
        The dimension of each eigenspace, even if the selection holds only a part of it.
    m : numpy.ndarray or None
        With `revolve="all"`, the M of each mode u(x, y) exp(iMφ).
    parameters : dict
        The value of each name that was set.
    derivatives : dict or None
        With `derivatives=True`, an array of dλ/dname for each name. A multiple eigenvalue has the
        slopes of its branches, ascending.
    derivative_errors : dict or None
        Estimates of their absolute errors. Without `accuracy` they leave out the grid's own error,
        unless the parameter moves a wall or an interface.
    residuals : numpy.ndarray
        ‖A x − λ M x‖ / (|λ| ‖M x‖). Near λ = 0, the scale of its neighbours replaces |λ|.
    solver : str
        "direct" or "multigrid".
    certified : bool
        Whether inertia counts proved the indices in the discrete problem A x = λ M x, and so that
        none of its eigenvalues was skipped. It says nothing of their distance from the domain's.
    check : object or None
        After `check=True`, the comparison with SLEPc: `agrees`, `max_relative_difference`, and the
        list of disagreements, `findings`.
    failure : str or None
        Why the accuracy was not reached or that comparison failed, if so.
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
    >>> spectrum = parshift.solve("square", grid=17, lowest=2)
    >>> spectrum.indices.tolist(), spectrum.multiplicities.tolist()
    ([1, 2], [1, 2])
    """

    _KIND = "spectrum"

    errors: Floats | None = None
    indices: Integers
    multiplicities: Integers
    m: Integers | None = None
    derivatives: dict[str, Floats] | None = None
    derivative_errors: dict[str, Floats] | None = None
    residuals: Floats
    solver: str
    certified: bool
    check: Check | None
    _scales: Floats
    _selection: Selection
    _failure: str | None = None
    _kept: Any = None
    """For a later solve that starts from this one: see `studies/kept.py`."""
    _parameters: Mapping[str, float] = field(default_factory=dict)

    @property
    def failure(self) -> str | None:
        return self._failure or (self.check.failure if self.check else None)

    @property
    def parameters(self) -> dict[str, float]:
        return dict(self._parameters)

    @property
    def _azimuthal(self) -> Integers | None:
        return self.m

    @property
    def _may_have_stopped_early(self) -> bool:
        """Whether the eigenvalues' own error ended the iteration, and no limit on residuals."""
        options = self._options
        return self.solver == "multigrid" and "accuracy" in options and "tol" not in options

    def to_dict(self) -> dict[str, Any]:
        pairs: list[dict[str, Any]] = self._table().records()
        for pair in pairs if self.derivatives else ():
            for key, column in zip(_DERIVED, (_SLOPE, _SLOPE_ERROR), strict=True):
                pair[key] = {name: pair.pop(column.format(name)) for name in self._parameters}
        own = {
            **({"parameters": self.parameters} if self._parameters else {}),
            "solver": self.solver,
            "certified": self.certified,
            "eigenpairs": pairs,
        }
        return super().to_dict() | own | ({"check": self.check.to_dict()} if self.check else {})

    def __str__(self) -> str:
        heading, solver = self._heading(), f"{self.solver} solver"
        if self.solver == EXTRAPOLATION:
            finest = " x ".join(map(str, self.grid))
            heading = f"{self._problem.description}: accuracy {self._options['accuracy']:g}"
            heading, solver = f"{heading}, grids up to {finest}", "extrapolated differences"
        grid = " for this grid" if self.errors is None else ""
        proof = f"certified{grid}" if self.certified else "not certified"
        lines = [
            heading,
            f"{solver}, {proof}, {self._ranks_and_time()}",
            *self._grid_error_notes(),
            "",
            self._printed_table().text()
            if len(self.eigenvalues)
            else "no eigenvalue in the interval",
        ]
        for note in filter(None, (self._failure, self.check)):
            lines += ["", str(note)]
        return "\n".join(lines)

    def _grid_error_notes(self) -> list[str]:
        if self.errors is not None or not len(self.eigenvalues):
            return []
        lines = super()._grid_error_notes()
        gaps, error = np.diff(self.eigenvalues), self._grid_error or 0.0
        are_close = (gaps < error * self._scales[1:]) & (self.multiplicities[1:] == 1)
        if error and (are_close.any() or self.multiplicities.max() > self._lattice.dim):
            lines.append(
                "Some are nearer each other than that, so the domain's may differ in order and "
                "multiplicity."
            )
        return lines

    def _table(self) -> Table:
        columns = {
            "index": ("d", [index or None for index in self.indices.tolist()]),
            "eigenvalue": ("#.12g", self.eigenvalues.tolist()),
            **({} if self.errors is None else {"error": (".1e", self.errors.tolist())}),
            "multiplicity": ("d", self.multiplicities.tolist()),
            **({} if self.m is None else {"m": ("d", self.m.tolist())}),
            "residual": (".1e", self.residuals.tolist()),
        }
        for name, (slopes, errors) in self._slopes.items():
            columns[_SLOPE.format(name)] = "#.12g", slopes.tolist()
            columns[_SLOPE_ERROR.format(name)] = ".1e", list(map(finite_or_none, errors))
        rows = list(zip(*(cells for _, cells in columns.values()), strict=True))
        return Table({name: spec for name, (spec, _) in columns.items()}, rows)

    def _printed_table(self) -> Table:
        """With error bars, each value has only the digits that its bar justifies."""
        table = self._table()
        barred = {(_SLOPE.format(k), _SLOPE_ERROR.format(k)): x for k, x in self._slopes.items()}
        if self.errors is not None:
            barred["eigenvalue", "error"] = self.eigenvalues, self.errors
        formats, records = dict(table.columns), table.records()
        for names, (values, errors) in barred.items():
            formats |= dict.fromkeys(names, "s")
            for record, value, error in zip(records, values.tolist(), errors.tolist(), strict=True):
                record.update(zip(names, justified(value, error), strict=True))
        return Table(formats, [list(record.values()) for record in records])

    @property
    def _slopes(self) -> dict[str, tuple[Floats, Floats]]:
        """Each parameter's derivatives, with their errors."""
        errors = self.derivative_errors or {}
        return {name: (slopes, errors[name]) for name, slopes in (self.derivatives or {}).items()}

    def _picture(self, choice: "Choice") -> "Picture":
        from parshift.pictures import gallery, picture, statistics
        from parshift.pictures.choice import MANY_EIGENVALUES

        view, values = choice.view_for(self._KIND), self.eigenvalues
        if not len(values) and not choice.modes:
            return picture.notice("no eigenvalue in the interval")
        default = "statistics" if len(values) > MANY_EIGENVALUES or not self._fields else "modes"
        if (view or default) == "statistics":
            return statistics.spectral_statistics(self._problem, values, self.indices)
        error = self._grid_error if self.errors is None else np.max(self.errors / self._scales)
        titles = gallery.mode_titles(labels(values, error), self.indices, m=self.m)
        return self._modes_picture(
            choice, titles, 0.0 if self.errors is None else float(error or 0)
        )

    def _own_tree(self) -> Tree:
        by = next(name for name, kind in _SELECTIONS.items() if isinstance(self._selection, kind))
        return {
            "eigenvalues": self.eigenvalues,
            "errors": self.errors,
            "failure": self._failure,
            "indices": self.indices,
            "multiplicities": self.multiplicities,
            "m": self.m,
            "parameters": self._parameters_tree(),
            "residuals": self.residuals,
            "residual_scales": self._scales,
            "solver": self.solver,
            "certified": self.certified,
            "selection": {"by": by, **asdict(self._selection)},
            "check": asdict(self.check) if self.check else None,
        }

    def _parameters_tree(self) -> Tree | None:
        """A row for each name, since a group would not keep their order."""
        if not (names := list(self._parameters)):
            return None
        tree = {"names": names, "values": np.array(list(self._parameters.values()), np.float64)}
        for key in _DERIVED if self.derivatives else ():
            tree[key] = np.array([getattr(self, key)[name] for name in names])
        return tree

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
            "errors": stored_array(tree, "errors", count) if "errors" in tree else None,
            "_failure": tree.get("failure"),
            "indices": stored_array(tree, "indices", count, dtype=np.int64),
            "multiplicities": stored_array(tree, "multiplicities", count, dtype=np.int64),
            "m": stored_array(tree, "m", count, dtype=np.int64) if "m" in tree else None,
            "residuals": stored_array(tree, "residuals", count),
            "solver": str(tree["solver"]),
            "certified": bool(tree["certified"]),
            "check": check,
            "_scales": stored_array(tree, "residual_scales", count),
            "_selection": _SELECTIONS[selection.pop("by")](**selection),
            **(_parameters_from(tree["parameters"], count) if "parameters" in tree else {}),
        }


def _parameters_from(tree: Tree, count: int) -> dict[str, Any]:
    names = list(map(str, tree["names"]))
    rows = {"_parameters": stored_array(tree, "values", len(names)).tolist()}
    for key in _DERIVED if "derivatives" in tree else ():
        rows[key] = stored_array(tree, key, len(names), count, finite=False)
    return {key: dict(zip(names, each, strict=True)) for key, each in rows.items()}

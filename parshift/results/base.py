"""What all commands' answers have in common."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.io.fields import Fields
from parshift.io.files import PathLike, file_name, output_format, staged
from parshift.io.layout import Tree, lattice_from, lattice_tree, problem_from, problem_tree
from parshift.io.xdmf import is_ours, write_xdmf, xdmf_path
from parshift.parallel import on_root
from parshift.problem import Problem
from parshift.results.table import Table
from parshift.results.validation import row_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parshift.io.reading import ResultFile


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Report(ABC):
    """An answer that can be printed. `str` gives the text and `to_dict` the JSON object."""

    ranks: int
    seconds: float
    warnings: list[str]

    @abstractmethod
    def __str__(self) -> str: ...

    def __repr__(self) -> str:
        return str(self)

    def to_dict(self) -> dict[str, Any]:
        return {"ranks": self.ranks, "seconds": self.seconds, "warnings": list(self.warnings)}

    @property
    def failure(self) -> str | None:
        """Why the answer, though worth showing, is not what was asked for."""
        return None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Report):
    """An answer on a grid that can also be saved. It holds no PETSc object.

    A new kind gives the two class variables and the abstract methods, and is listed in
    `loading.py`.
    """

    _KIND: ClassVar[str]
    _FIELD_NAMES: ClassVar[tuple[str, ...]]

    unknowns: int
    _problem: Problem
    _lattice: Lattice
    _options: Tree
    _versions: Tree
    _fields: Mapping[str, Fields]
    _comm: MPI.Comm

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def _own_tree(self) -> Tree:
        """What this kind stores, apart from its fields."""

    @classmethod
    @abstractmethod
    def _own_from(cls, tree: Tree, fields: Mapping[str, Fields]) -> dict[str, Any]:
        """This kind's constructor arguments; ValueError if the stored parts don't fit."""

    @property
    def grid(self) -> tuple[int, ...]:
        return self._lattice.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        return self._lattice.spacing

    def to_dict(self) -> dict[str, Any]:
        grid = {"grid": list(self.grid), "spacing": list(self.spacing), "unknowns": self.unknowns}
        return super().to_dict() | grid

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write a `.h5` file with a `.xdmf` beside it, or the table alone as `.csv`. Collective."""
        name, comm = file_name(path), self._comm
        if output_format(name) == "csv":
            with staged(name, overwrite, comm) as draft:
                on_root(comm, lambda: self._table().write_csv(draft))
            return
        from parshift.io.writing import write_hdf5

        fields = {field: self._field(field) for field in self._FIELD_NAMES}
        tree = {
            "ranks": self.ranks,
            "seconds": self.seconds,
            "warnings": self.warnings,
            "unknowns": self.unknowns,
            "problem": problem_tree(self._problem),
            "options": self._options,
            "versions": self._versions,
            **lattice_tree(self._lattice),
            **self._own_tree(),
        }
        counts = {field: functions.count for field, functions in fields.items()}
        with ExitStack() as drafts:  # The description appears last, and only if the result does.
            if beside := xdmf_path(name):
                replaceable = overwrite or on_root(comm, lambda: is_ours(beside, name))
                text = drafts.enter_context(staged(beside, replaceable, comm))
                numbers = self._numbers()
                on_root(comm, lambda: write_xdmf(text, name, self._lattice, counts, numbers))
            draft = drafts.enter_context(staged(name, overwrite, comm))
            write_hdf5(draft, self._KIND, tree, fields, comm)

    def plot(
        self,
        ax: Any = None,
        *,
        view: str | None = None,
        modes: str | int | Iterable[int] | None = None,
    ) -> "Figure":
        """Draw on a new pyplot figure, or on the given axes, a panel each; give the figure.

        `modes` are indices, counted from 1. Collective, unless the result came from `load`.
        """
        from parshift.pictures.choice import Choice
        from parshift.pictures.views import plot

        return plot(self, ax, Choice.parse(view, modes))

    def _repr_html_(self) -> str:
        notes = [self._heading(), *(f"warning: {warning}" for warning in self.warnings)]
        return self._table().html([*notes, self.failure] if self.failure else notes)

    def _numbers(self) -> Sequence[int]:
        """What users call the stored functions: their indices if all are known, else their rows."""
        indices = [row.get("index") for row in self._table().records()]
        if indices and all(indices):
            return [int(index) for index in indices if index]
        return range(1, self._field(self._FIELD_NAMES[0]).count + 1)

    @classmethod
    def _read(cls, source: "ResultFile", comm: MPI.Comm) -> Self:
        from parshift.io.reading import StoredFields

        tree = source.tree(cls._FIELD_NAMES)
        with source.interpreting():
            problem, lattice = problem_from(tree["problem"]), lattice_from(tree)
            if problem.domain.dim != lattice.dim:
                raise ValueError("the grid and the domain differ in dimension")
            fields = {name: StoredFields(source, name, lattice, comm) for name in cls._FIELD_NAMES}
            return cls(
                ranks=int(tree["ranks"]),
                seconds=float(tree["seconds"]),
                warnings=[str(warning) for warning in tree["warnings"]],
                unknowns=int(tree["unknowns"]),
                _problem=problem,
                _lattice=lattice,
                _options=dict(tree["options"]),
                _versions=dict(tree["versions"]),
                _fields=fields,
                _comm=comm,
                **cls._own_from(tree, fields),
            )

    def _field(self, name: str) -> Fields:
        if name not in self._fields:
            raise InputError(f"this result was computed with {name}=False, so it has none")
        return self._fields[name]

    def _eigenfunction(self, position: int, count: int) -> Floats:
        row = row_at(position, count, "eigenfunction")
        return self._field("eigenfunctions").whole(row)

    def _heading(self) -> str:
        nodes = " x ".join(map(str, self.grid))
        chosen = " (chosen automatically)" if self._options.get("grid_chosen") else ""
        spacing = " x ".join(dict.fromkeys(f"{step:.6g}" for step in self.spacing))
        return (
            f"{self._problem.description}: grid {nodes}{chosen}, spacing {spacing}, "
            f"{counted(self.unknowns, 'unknown')}"
        )


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

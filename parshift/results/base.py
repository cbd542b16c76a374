"""What the results of all commands have in common: printing, saving, loading and drawing."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from copy import deepcopy
from dataclasses import dataclass, field, replace
from dataclasses import fields as members
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.results.spaces import StoredSpace
from parshift.results.table import Table, grid_error_note
from parshift.storage.derived import derived_names, for_viewers
from parshift.storage.fields import Fields, row_lattice
from parshift.storage.files import PathLike, file_name, output_format, staged
from parshift.storage.layout import (
    COEFFICIENTS,
    SPLINES,
    Tree,
    lattice_from,
    lattice_tree,
    problem_from,
    problem_tree,
)
from parshift.storage.xdmf import is_ours, write_xdmf, xdmf_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from parshift.evaluation.eigenfunctions import Eigenfunctions
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import Picture
    from parshift.storage.reading import ResultFile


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
        """None, or why the command exits with status 1 although it has an answer to show."""
        return None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(Report):
    """An answer on a grid that can also be saved. It holds no PETSc object.

    A new kind gives the two class variables and the abstract methods, and is listed in
    `loading.py` and in the `VIEWS` of `pictures/choice.py`.
    """

    _KIND: ClassVar[str]
    _FIELD_NAMES: ClassVar[tuple[str, ...]]
    """The datasets of functions on the grid. The first holds the modes."""
    _STORES_COEFFICIENTS: ClassVar[bool] = False
    """Whether a result with splines holds their coefficients beside the node values."""

    unknowns: int
    _problem: Problem
    _lattice: Lattice
    _options: Tree
    _versions: Tree
    _fields: Mapping[str, Fields]
    _comm: MPI.Comm
    _space: StoredSpace = field(default_factory=StoredSpace)
    _grid_error: float | None = None
    """About how far the domain's eigenvalues lie from the grid's, relatively, if known."""
    _has_lost_fields: bool = False
    """Whether it was pickled without them."""

    def __getstate__(self) -> dict[str, Any]:
        from parshift.results.pickling import PackedProblem, packed_fields

        fields = packed_fields(self._fields)
        return {each.name: getattr(self, each.name) for each in members(self)} | {
            "_problem": PackedProblem.of(self._problem),
            "_fields": fields or {},
            "_has_lost_fields": self._has_lost_fields or fields is None,
            "_comm": None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The result then belongs to this process alone."""
        vars(self).update(state, _problem=state["_problem"].unpacked(), _comm=MPI.COMM_SELF)

    def __copy__(self) -> Self:
        return replace(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """The private members never change, and so are shared, as are the ranks."""
        public = (each.name for each in members(self) if not each.name.startswith("_"))
        return replace(self, **{name: deepcopy(getattr(self, name), memo) for name in public})

    @abstractmethod
    def _table(self) -> Table: ...

    @abstractmethod
    def _picture(self, choice: "Choice") -> "Picture":
        """Gather what the picture needs. Collective, unless the result came from `load`."""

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
        """The result as the JSON object that its command prints with `--json`.

        Returns
        -------
        dict
            Only lists, dicts, strings, finite numbers, booleans and None, which stands for an
            unknown value. It holds no function on the grid, and is the same on every rank.

        Examples
        --------
        >>> answer = parshift.solve("interval", grid=5, lowest=1).to_dict()
        >>> answer["grid"], answer["unknowns"], answer["eigenpairs"][0]["index"]
        ([5], 3, 1)
        """
        grid = {"grid": list(self.grid), "spacing": list(self.spacing), "unknowns": self.unknowns}
        return (
            super().to_dict() | grid | ({"order": self._space.order} if self._space.order else {})
        )

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the result to a file, which appears whole or not at all. Collective.

        Parameters
        ----------
        path : str or path
            A name ending in `.h5` gets the whole result, which `load` reads back, and beside it a
            `.xdmf` file of any modes for ParaView. One ending in `.csv` gets the table alone.
        overwrite : bool, default False
            Whether to replace a file that exists.

        Raises
        ------
        InputError
            If the file exists or can't be written, or if `.h5` is asked of a result that was
            computed without its functions.

        Examples
        --------
        >>> import pathlib
        >>> parshift.solve("interval", grid=33, lowest=2).save("string.csv")
        >>> pathlib.Path("string.csv").read_text().splitlines()[0]
        'index,eigenvalue,multiplicity,residual'
        """
        name, comm = file_name(path), self._comm
        if output_format(name) == "csv":
            with staged(name, overwrite, comm) as temporary:
                on_root(comm, lambda: self._table().write_csv(temporary))
            return
        from parshift.storage.writing import write_hdf5

        fields = {each: self._field(each) for each in self._FIELD_NAMES}
        tree = {
            "ranks": self.ranks,
            "seconds": self.seconds,
            "warnings": self.warnings,
            "unknowns": self.unknowns,
            "problem": problem_tree(self._problem),
            "options": self._options,
            "grid_error": self._grid_error,
            "versions": self._versions,
            **lattice_tree(self._lattice),
            SPLINES: self._space.splines,
            **self._own_tree(),
        }
        shown = for_viewers(fields, self._problem.cell)
        counts = {each: functions.count for each, functions in shown.items()}
        with ExitStack() as outputs:  # The XDMF file appears last, and only if the result does.
            if fields and (xdmf := xdmf_path(name)):
                replaceable = overwrite or on_root(comm, lambda: is_ours(xdmf, name))
                text = outputs.enter_context(staged(xdmf, replaceable, comm))
                numbers = self._numbers()
                on_root(comm, lambda: write_xdmf(text, name, self._lattice, counts, numbers))
            temporary = outputs.enter_context(staged(name, overwrite, comm))
            write_hdf5(temporary, self._KIND, tree, {**fields, **self._fields, **shown}, comm)

    def plot(
        self,
        ax: Any = None,
        *,
        view: str | Sequence[Any] | None = None,
        modes: str | int | Iterable[int] | None = None,
        section: str | None = None,
    ) -> "Figure":
        """Draw the result with Matplotlib. Collective, unless the result came from `load`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            They take the panels in order, as far as they go. The default is a new pyplot figure.
            A complex mode has panels for its modulus, and then for its phase.
        view : str or sequence of pairs, optional
            "modes" draws functions on the grid. The other views are "statistics" for a `Spectrum`,
            "convergence" for an `Iteration`, "terms" for a `Decomposition` and "errors" for a
            `Refinement`. These are the defaults, except that a spectrum shows its modes if it has
            at most 50 and kept them. A box, as in "-1:1,0:2" or `[(-1, 1), (0, 2)]`, draws the
            functions in that part of the domain.
        modes : int, iterable of int or str, optional
            The indices of up to 100 modes to draw, counted from 1, as in `[3, 5]` or "3,5:8". For
            a decomposition, the terms of the partial sum.
        section : str, optional
            The plane through a solid, as in "z=0.3". The default is three through each mode's peak.
            With it, a box needs only the plane's two axes.

        Returns
        -------
        matplotlib.figure.Figure
            The new figure, or that of the given axes.

        Raises
        ------
        InputError
            If the result has no such view or mode, the box or the section misses the domain, or
            `ax` does not hold enough axes.

        Examples
        --------
        >>> figure = parshift.solve("square", grid=17, lowest=4).plot(modes="1,4")
        >>> len(figure.axes)  # two modes and the colour bar
        3
        """
        from parshift.pictures.choice import Choice

        choice = Choice.parse(view, modes, section)
        return self._captioned(choice).plot(ax, self._description, len(choice.modes or ()))

    @property
    def _description(self) -> str:
        return self._problem.description

    def _captioned(self, choice: "Choice") -> "Picture":
        picture, notes = self._picture(choice), self._grid_error_notes()
        return replace(picture, caption="\n".join(notes)) if notes else picture

    def _grid_error_notes(self) -> list[str]:
        """Empty unless it holds eigenvalues, and they are one grid's, not the domain's."""
        return [grid_error_note(self._grid_error)]

    def _modes_picture(
        self, choice: "Choice", titles: dict[int, str], error: float = 0.0
    ) -> "Picture":
        """`titles` has an entry for each mode, under the number by which users choose it.

        `error` is the largest relative error bar, if the eigenvalues have any.
        """
        from parshift.pictures import gallery, picture

        if not (titles or choice.modes):
            return picture.notice("there is no mode to show")
        fields = self._field(self._FIELD_NAMES[0])
        return gallery.modes(self._problem, fields, titles, choice, self._spline_functions, error)

    @property
    def _spline_functions(self) -> "Eigenfunctions | None":
        """The modes between the nodes, if more is known of them than the nodes' values."""
        return None

    def _printed_table(self) -> Table:
        return self._table()

    def _repr_html_(self) -> str:
        notes = [self._heading(), *self._grid_error_notes()]
        notes += [f"warning: {warning}" for warning in self.warnings]
        return self._printed_table().html([*notes, self.failure] if self.failure else notes)

    def _numbers(self) -> Sequence[int]:
        """The numbers of the stored functions: their indices if all are known, else their rows."""
        indices = [row.get("index") for row in self._table().records()]
        if indices and all(indices):
            return [int(index) for index in indices if index]
        return range(1, self._field(self._FIELD_NAMES[0]).count + 1)

    @classmethod
    def _read(cls, source: "ResultFile", comm: MPI.Comm) -> Self:
        tree = source.tree((*cls._FIELD_NAMES, COEFFICIENTS, *derived_names(cls._FIELD_NAMES)))
        with source.interpreting():
            problem, lattice = problem_from(tree["problem"]), lattice_from(tree)
            if problem.domain.dim != lattice.dim:
                raise ValueError("the grid and the domain differ in dimension")
            fields = {name: source.fields(name, lattice, comm) for name in cls._FIELD_NAMES}
            space = StoredSpace(tree.get(SPLINES))
            if space.splines and cls._STORES_COEFFICIENTS:
                places = row_lattice(int(tree["unknowns"]))
                fields[COEFFICIENTS] = source.fields(COEFFICIENTS, places, comm, keyed=True)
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
                _space=space,
                _grid_error=tree.get("grid_error"),
                **cls._own_from(tree, fields),
            )

    def _field(self, name: str) -> Fields:
        if self._has_lost_fields:
            from parshift.results.pickling import SPREAD

            raise InputError(SPREAD)
        if name not in self._fields:
            raise InputError(f"this result was computed with {name}=False, so it has none")
        return self._fields[name]

    def _function_at(self, position: int, count: int, noun: str) -> Floats:
        """One of the `count` functions of the first field."""
        number = self._number_at(position, count, noun)
        return self._field(self._FIELD_NAMES[0]).whole(number)

    @staticmethod
    def _number_at(position: int, count: int, noun: str) -> int:
        """A negative position is from the end."""
        if not is_within(position, -count, count - 1):
            raise InputError(
                f"no {noun} at position {position!r}: the result holds {count}, counted from 0"
            )
        return int(position) % count

    def _ranks_and_time(self) -> str:
        return f"{counted(self.ranks, 'rank')}, {self.seconds:.2f} s"

    def _heading(self) -> str:
        scheme = f"splines of order {self._space.order}, " if self._space.order else ""
        unknowns = counted(self.unknowns, "unknown")
        if scheme and (accuracy := self._options.get("accuracy")):
            return f"{self._problem.description}: accuracy {accuracy:g}, {scheme}{unknowns}"
        nodes = " x ".join(map(str, self.grid))
        chosen = " (chosen automatically)" if self._options.get("grid_chosen") else ""
        spacing = " x ".join(dict.fromkeys(f"{step:.6g}" for step in self.spacing))
        return (
            f"{self._problem.description}: grid {nodes}{chosen}, spacing {spacing}, "
            f"{scheme}{unknowns}"
        )


def save_picture(
    result: Result, path: str, overwrite: bool, choice: "Choice | None" = None
) -> None:
    """Collective; one rank draws, and it alone reads a result that is in a file."""
    from parshift.pictures.choice import Choice
    from parshift.pictures.picture import picture_format

    file_format, wanted, comm = picture_format(path), choice or Choice(), result._comm
    distributed = any(fields.collective for fields in result._fields.values())
    gathered = result._captioned(wanted) if distributed else None

    def write(name: str) -> None:
        (gathered or result._captioned(wanted)).write(name, file_format, result._description)

    with staged(path, overwrite, comm) as temporary:
        on_root(comm, lambda: write(temporary))


def communicator(comm: object) -> MPI.Comm:
    """A result's ranks, from the keyword `comm`: None, or a communicator of mpi4py or PETSc."""
    if comm is None:
        return MPI.COMM_WORLD
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL:
        raise InputError("comm is the null communicator: this rank is not a member")
    if not isinstance(comm, MPI.Comm) or comm.Is_inter():
        raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    return comm


def stored_array(
    tree: Tree, name: str, *shape: int, dtype: type = np.float64, finite: bool = True
) -> Any:
    """ValueError unless the entry has this shape, and values that suit `dtype` and `finite`."""
    values = np.asarray(tree[name])
    if values.shape != shape:
        raise ValueError(f"/{name} has the shape {values.shape}, not {shape}")
    if finite and not np.isfinite(values).all():
        raise ValueError(f"/{name} holds a value that is not finite")
    return values.astype(dtype, casting="same_kind")


def is_within(number: object, least: int, most: int) -> bool:
    whole = isinstance(number, Integral) and not isinstance(number, bool)
    return whole and number in range(least, most + 1)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

"""`parshift.sweep`: check the request, and have `studies` call `solve` at each point."""

import time
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
from mpi4py import MPI

from parshift.api.entries import EntriesLike
from parshift.api.parameters import (
    Substitution,
    assignments,
    is_family,
    make_parameters,
    unused_notes,
)
from parshift.api.paths import Path, point_count
from parshift.api.problem import DomainLike, ProblemKeywords, describes_problem, make_problem
from parshift.api.spectra import make_checkpointing, make_groups, solve, unless_failed
from parshift.api.values import GridLike, boolean, items, names, real
from parshift.arrays import ArrayLike
from parshift.errors import InputError
from parshift.jobs.checkpoint import Checkpoint, CheckpointOptions
from parshift.jobs.runtime import computing, run_record
from parshift.parallel import on_root, together
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.readers.parse import names_a_file
from parshift.results.base import communicator
from parshift.results.spectrum import Spectrum
from parshift.results.sweep import Sweep
from parshift.storage.checksums import digest
from parshift.storage.files import PathLike
from parshift.storage.layout import problem_tree
from parshift.studies.sweeps.runs import SweepRequest, solve_points
from parshift.studies.sweeps.tables import sweep_members

_ALONG_PATH = "k"
_FROM_VERTEX = "distance_from_vertex"
_READING = ("box", "invert", "drawing", "layer", "geographic")


@describes_problem
def sweep(
    domain: DomainLike,
    *,
    vary: Mapping[str, ArrayLike | str] | str | None = None,
    path: EntriesLike | None = None,
    points: int | str | None = None,
    grid: GridLike | None = None,
    spacing: float | str | None = None,
    lowest: int | str | None = None,
    index: int | str | Sequence[int] | None = None,
    between: Sequence[float | str] | None = None,
    shift: float | str | None = None,
    count: int | str | None = None,
    solver: str = "auto",
    tol: float | str | None = None,
    certify: bool = False,
    check: bool = False,
    groups: int | str | None = None,
    checkpoint: PathLike | CheckpointOptions | None = None,
    resume: bool = False,
    order: int | str | None = None,
    accuracy: float | str | None = None,
    effort: float | str | None = None,
    derivatives: bool = False,
    comm: MPI.Comm | None = None,
    **described: Unpack[ProblemKeywords],
) -> Sweep:
    """Compute eigenvalues against a parameter, or a band diagram, and follow their branches.

    Each point is a `solve` that starts from its neighbour's result, and has its own error bars and
    certificate. Modes are followed by their overlaps, with further solves where a step is too long
    to tell a crossing from an avoided one. Give either `vary` or `path`. The keywords are the flags
    of `parshift sweep`.

    Parameters
    ----------
    domain : str, path, domain object or callable
        As for `solve`, or a function of the parameter that returns such a domain.
    **described
        The box, the coefficients and the walls: see `ProblemKeywords`.
    vary : dict or str, optional
        One name and its values, as in {"a": [1, 1.5, 2]}, or in equal steps as "a=1:2:31". The
        name may stand in any text of the problem.
    path : str or array, optional
        The corners of a polyline of Bloch vectors, as in "[[0, 0], [pi, 0], [pi, pi]]".
    points : int, optional
        How many points lie along `path`, its corners included. The default is 20 for each side.
    grid, spacing, lowest, index, between, shift, count, solver, tol, certify, check
        As for `solve`, at each point. One at which the check disagrees counts as failed.
    groups : int, optional
        Split the ranks into this many groups, which solve points side by side. By default each rank
        is a group, but in a solid or on a given grid the size of the first point decides.
    checkpoint : str or path, optional
        A folder in which to keep each finished point. No coefficient may then be a Python function.
    resume : bool, default False
        Carry on from what `checkpoint` holds, if it holds anything.
    order, accuracy, effort
        As for `solve`.
    derivatives : bool, default False
        Also give the derivative of each eigenvalue's branch by the parameter, or along the path.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that share the work. All of them must make the call, with the same arguments.

    Returns
    -------
    Sweep
        A row of eigenvalues, error bars and branches for each value. It holds no modes.

    Raises
    ------
    InputError
        On every rank, if an argument is invalid, or the problem is so at every point.
    ConvergenceError
        On every rank, if any point fails. Its `result` is the `Sweep` with the other points, or
        None if there is none.

    Examples
    --------
    In a box of width a, the second and the third mode cross at a = 1.

    >>> levels = parshift.sweep("box:a,1", vary="a=0.9:1.1:3", lowest=3, accuracy=1e-6)
    >>> levels.branches[[0, -1]].tolist()
    [[1, 2, 3], [1, 3, 2]]
    """
    comm, started = communicator(comm), time.perf_counter()
    selection: dict[str, Any] = {"lowest": lowest, "index": index, "between": between}
    selection |= {"shift": shift, "count": count}
    method: dict[str, Any] = {"grid": grid, "spacing": spacing, "order": order, "tol": tol}
    method |= {"solver": solver, "accuracy": accuracy}
    with together(comm):
        family = _Family(domain, described, vary, path, points)
        shown = {"certify": certify, "check": check}
        shown["derivatives"] = boolean("derivatives", derivatives)
        wanted_groups = None if groups is None else make_groups(groups, comm.size)
        checkpointing = make_checkpointing(checkpoint, resume)
    problem = family.first_problem(comm)

    def solve_at(
        value: float, wider: Indices | None, is_shown: bool, start: Spectrum | None, ranks: MPI.Comm
    ) -> Spectrum:
        chosen = {"index": (wider.first, wider.last)} if wider else selection
        keywords = family.at(value) | chosen | method | (shown if is_shown else {})
        return solve(**keywords, effort=effort, start=start, comm=ranks)

    store = result = None
    if checkpointing:
        asked = [family.identity(problem, comm), _as_texts(selection | method | shown)]
        store = checkpointing.open(problem, ["sweep", *asked], comm)
        result = checkpointing.earlier_result(Sweep, store, comm)
    if result is None:
        if wanted_groups is None and problem.domain.dim < 3 and grid is None and spacing is None:
            wanted_groups = comm.size  # Such a solve is small, or limits itself to its memory.
        request = SweepRequest(family.name, family.values, solve_at, wanted_groups)
        options = {"accuracy": accuracy, "effort": effort}
        numbers = {name: real(name, value) for name, value in options.items() if value is not None}
        result = _computed(request, family, problem, store, numbers, started, comm)
    return unless_failed(result)


def _computed(
    request: SweepRequest,
    family: "_Family",
    problem: Problem,
    store: Checkpoint | None,
    options: dict[str, Any],
    started: float,
    comm: MPI.Comm,
) -> Sweep:
    with computing(comm):
        found = solve_points(request, store, comm)
        if not found.points:
            raise found.failures[0]
        members = on_root(comm, lambda: sweep_members(request, found))
        members["warnings"][:0] = family.notes
        return Sweep(
            **members,
            vectors=family.path.vectors if family.path else None,
            corners=family.path.corners if family.path else None,
            **run_record(comm, started, options | ({"request": store.request} if store else {})),
            _subject=family.description,
            _problem=problem,
            _fields={},
        )


def _as_texts(keywords: Mapping[str, Any]) -> list[tuple[str, str]]:
    """The keywords as text for a checkpoint's digest, in which 8 and "8" must agree."""
    given = ((name, value) for name, value in sorted(keywords.items()) if value is not None)
    return [(name, " ".join(str(x).strip() for x in items(value, ","))) for name, value in given]


class _Family:
    """The problems of a sweep. The parameters that stay fixed are put into their text at once."""

    def __init__(
        self, domain: Any, described: Mapping[str, Any], vary: object, path: object, points: object
    ) -> None:
        self._fixed = make_parameters(described.get("parameters"))
        if (vary is None) == (path is None):
            raise InputError('give either vary, such as "a=1:2:31", or a path of Bloch vectors')
        substitution = Substitution(self._fixed)
        self._domain = domain if is_family(domain) else substitution.in_domain(domain)
        self._described = substitution.in_keywords(described) | {"parameters": None}
        self.path = None if path is None else Path.of(substitution.in_value(path), points)
        if self.path:
            if described.get("bloch") is not None:
                raise InputError("path gives the Bloch vectors, and can't go with bloch")
            self.name, self.values = _ALONG_PATH, self.path.distances.tolist()
        elif points is not None:
            raise InputError("points goes with path; vary has its own count, as in a=1:2:31")
        else:
            self.name, self.values = _varied(vary)
            if self.name in self._fixed:
                raise InputError(f"{self.name} is both set and varied; give only one of the two")
        if is_family(domain):
            # The distance along a path is no parameter of the shape.
            self._domain = lambda **varied: Substitution(
                self._fixed if self.path else varied | self._fixed
            ).in_domain(domain)
        elif not self.path:
            probe = {**self._described, "parameters": {self.name: 1}}
            if unused := unused_notes(self._domain, probe):
                raise InputError(f"{unused[0]}, so there is nothing to sweep")
        self.notes = [] if is_family(domain) else substitution.notes
        texts = [
            f"{name.replace('_', ' ')} {value}"
            for name, value in described.items()
            if isinstance(value, str | int | float) and name not in (*_READING, "parameters")
        ]
        layers = described.get("layer")
        texts += [] if layers is None else [f"layer {each}" for each in names("layer", layers)]
        texts += ["geographic"] if described.get("geographic") else []
        texts += [f"{name} = {value:.10g}" for name, value in self._fixed.items()]
        subject = domain if isinstance(domain, str) else "a shape from Python"
        self.description = ", ".join([subject, *texts])

    def at(self, value: float) -> dict[str, Any]:
        """The keywords of `solve` that describe the problem."""
        keywords = {**self._described, "domain": self._domain}
        if self.path:
            # Written with a parameter, the vector has a derivative along the path.
            value, vertex, direction = self.path.tangent(value)
            pairs = zip(vertex.tolist(), direction.tolist(), strict=True)
            keywords["bloch"] = [f"{start!r} + {slope!r}*{_FROM_VERTEX}" for start, slope in pairs]
        return keywords | {"parameters": {_FROM_VERTEX if self.path else self.name: value}}

    def first_problem(self, comm: MPI.Comm) -> Problem:
        """The first valid point's problem. Later points reuse a domain from a file. Collective."""
        errors: list[InputError] = []
        for value in self.values:
            try:
                problem = make_problem(comm=comm, **self.at(value))
            except InputError as error:
                errors = errors or [error]
                continue
            is_read = not isinstance(self._domain, str) or names_a_file(self._domain)
            if is_read and not is_family(self._domain) and self._described.get("box") is None:
                self._domain = problem.domain
                self._described = {k: x for k, x in self._described.items() if k not in _READING}
            return problem
        raise errors[0]

    def identity(self, first: Problem, comm: MPI.Comm) -> list[object]:
        """What tells this sweep from any other that has the same first problem. Collective."""
        trees = [problem_tree(first)]
        for value in self.values if is_family(self._domain) else ():
            try:
                trees.append(problem_tree(make_problem(comm=comm, **self.at(value))))
            except InputError:
                continue
        if lost := [name for tree in trees for name in tree["python_functions"]]:
            raise InputError(
                f"a checkpoint could not tell the Python function that gives the {lost[0]} from "
                "another; write it as text, or sweep without a checkpoint"
            )
        texts = {k: x for k, x in self._described.items() if isinstance(x, str | list)}
        texts |= {"parameters": list(self._fixed.items())}
        path = self.path.vertices.tolist() if self.path else None
        return [
            self.name,
            self.values,
            path,
            self.description,
            _as_texts(texts),
            *map(digest, trees[1:]),
        ]


def _varied(vary: object) -> tuple[str, list[float]]:
    given = assignments("vary", vary, "NAME=FROM:TO:COUNT")
    if len(given) != 1:
        raise InputError(f"vary takes one parameter, not {len(given)}; set fixes the others")
    ((name, values),) = given.items()
    if isinstance(values, str):
        if len(parts := values.split(":")) != 3:
            raise InputError(f"vary takes NAME=FROM:TO:COUNT, as in a=1:2:31, not {name}={values}")
        count = point_count("the count of vary", parts[2], least=2)
        return name, np.linspace(real("vary", parts[0]), real("vary", parts[1]), count).tolist()
    if not (numbers := [real("vary", value) for value in items(values, ",")]):
        raise InputError(f"vary has no value for {name}")
    return name, numbers

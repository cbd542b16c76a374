"""`parshift.solve` and `parshift.refine`: check the request, then hand it to `studies`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, Unpack

from mpi4py import MPI

from parshift.api.parameters import make_parameters, unused_notes
from parshift.api.problem import DomainLike, ProblemKeywords, describes_problem, make_problem
from parshift.api.values import (
    GridLike,
    boolean,
    choice,
    integer,
    items,
    make_lattice,
    make_order,
    make_selection,
    positive,
    relative,
)
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.grids import choosing_grids, lattice_for
from parshift.jobs.checkpoint import Checkpoint, CheckpointOptions
from parshift.jobs.runtime import computing
from parshift.parallel import together
from parshift.problem.problem import Problem
from parshift.results.base import communicator
from parshift.results.refinement import Refinement
from parshift.results.spectrum import Spectrum
from parshift.storage.files import PathLike, file_name
from parshift.studies.request import SOLVERS, SpectrumRequest, needs_splines

if TYPE_CHECKING:
    from parshift.results.sweep import Sweep

R = TypeVar("R", Spectrum, Refinement)
Answer = TypeVar("Answer", Spectrum, Refinement, "Sweep")
_SPLINE_ORDER = 6


@describes_problem
def solve(
    domain: DomainLike,
    *,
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
    eigenfunctions: bool = True,
    groups: int | str | None = None,
    checkpoint: PathLike | CheckpointOptions | None = None,
    resume: bool = False,
    order: int | str | None = None,
    accuracy: float | str | None = None,
    effort: float | str | None = None,
    derivatives: bool = False,
    start: Spectrum | None = None,
    comm: MPI.Comm | None = None,
    **described: Unpack[ProblemKeywords],
) -> Spectrum:
    """Compute eigenpairs of −∇·(a∇u) + V u = λ ρ u, by default with u = 0 on the boundary.

    With `accuracy`, the eigenvalues are those of the domain, each with an error bar. Without it,
    they are those of the symmetric-definite problem A x = λ M x of one grid. Select them with at
    most one of `lowest`, `index`, `between` and `shift`; the default is the lowest six. The
    keywords are the flags of `parshift solve`, and a number may be text, such as "2*pi**2".

    The method is not the plain inverse iteration of `iterate`: it accelerates that step,
    (A − σM) w = M v, by block Lanczos or by multigrid.

    Parameters
    ----------
    domain : str, path, Polygon, Implicit, Shapely geometry or array
        A named shape such as "lshape" or "disk:2", an inequality in x, y, z and r, a file (a table
        of vertices, WKT, GeoJSON, SVG, DXF, a picture, a .npy mask or a closed surface), a
        domain object, a Shapely polygon or multipolygon, or a mask indexed [y, x] or [z, y, x].
    **described
        The box, the coefficients and the walls: see `ProblemKeywords`.
    grid : int or sequence of int, optional
        The number of nodes along the longest side, or along each axis, both ends included. The
        default has about 20 nodes per wavelength of the highest mode selected, or more. With
        `accuracy`, it only sets the nodes at which the eigenfunctions are stored.
    spacing : float, optional
        The distance between nodes, in place of `grid`.
    lowest : int, optional
        Select this many of the lowest eigenvalues.
    index : int or (int, int), optional
        Select the kth eigenvalue, or the kth to the mth, counted from 1 with multiplicity.
    between : (float, float), optional
        Select all the eigenvalues in this closed interval; there may be none.
    shift : float, optional
        Select the eigenvalues nearest this number. A tie goes to the lower.
    count : int, default 1
        With `shift`: how many to select.
    solver : {"auto", "direct", "multigrid"}, default "auto"
        "direct" is spectrum slicing: shift-and-invert block Lanczos on LDLᵀ factorisations of
        A − σM, whose inertia gives the indices. "multigrid" is nested iteration from a coarse grid,
        and hands over to "direct" if it fails. "auto" goes by predicted time and memory.
    tol : float, default 1e-6
        The largest relative residual ‖A x − λ M x‖ / (|λ| ‖M x‖). With `accuracy` and no `tol`,
        multigrid stops once the eigenvalues are accurate enough, so residuals may be larger.
    certify : bool, default False
        Prove by inertia counts that no eigenvalue of the discrete problem was skipped, or fail.
        That says nothing of the distance to the domain's eigenvalues. With multigrid, it costs one
        or two factorisations.
    check : bool, default False
        Compare with SLEPc. A disagreement is reported in the result's `check`, and is not raised.
    eigenfunctions : bool, default True
        False saves their memory. The result can then be saved as .csv only.
    groups : int, optional
        Split the ranks into this many groups, which solve slices of a long spectrum side by side.
        Each holds a factorisation of its own, and by default there are as many as memory allows.
    checkpoint : str or path, optional
        A folder in which to keep each finished slice, and its eigenfunctions instead of in memory,
        or the pairs of each space on the way to an `accuracy`.
    resume : bool, default False
        Carry on from what `checkpoint` holds, if it holds anything.
    order : {2, 4, 6, ..., 16}, optional
        2, the default, is finite differences. Q > 2 is splines of degree Q / 2 on the same grid,
        whose eigenvalues converge as h^Q.
    accuracy : float, optional
        Refine a space of splines until every error bar is within this share of its eigenvalue.
        The selection then refers to the spectrum of the continuous problem.
    effort : float, default 1
        Multiplies the work that `accuracy` may spend on each rank before it gives up.
    derivatives : bool, default False
        Also give the derivative of each eigenvalue by each of the `parameters`.
    start : Spectrum, optional
        The result of a nearby problem, whose space and modes shorten the work. The answer has its
        own error bars and certificate, so a start that does not suit costs only time.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that share the work. All of them must make the call, with the same arguments.

    Returns
    -------
    Spectrum
        The eigenpairs in ascending order, with their indices, multiplicities and residuals.

    Raises
    ------
    InputError
        On every rank, if an argument is invalid or the request does not fit in memory.
    ConvergenceError
        On every rank, if the iteration fails, or a checkpoint can't be written. Also if
        `accuracy` is out of reach; its `result` then holds the best values, with their bars.

    Examples
    --------
    The lowest eigenvalue of the unit disk is the square of the first zero of J₀.

    >>> spectrum = parshift.solve("disk", lowest=1, accuracy=1e-10)
    >>> np.sqrt(spectrum.eigenvalues).round(8).tolist()
    [2.40482556]

    Those of the unit square are (m² + n²) π².

    >>> spectrum = parshift.solve("square", grid=33, lowest=4)
    >>> (spectrum.eigenvalues / np.pi**2).round(1).tolist()
    [2.0, 5.0, 5.0, 8.0]

    Those of the harmonic oscillator are the odd numbers.

    >>> spectrum = parshift.solve("interval:-8,8", potential="x**2", between=(2, 8))
    >>> spectrum.indices.tolist(), spectrum.eigenvalues.round(2).tolist()
    ([2, 3, 4], [3.0, 5.0, 7.0])
    """
    comm = communicator(comm)
    problem = make_problem(domain, comm, **described)
    with together(comm):
        request = SpectrumRequest(
            problem=problem,
            lattice=make_lattice(problem.domain, grid, spacing),
            selection=make_selection(
                lowest=lowest, index=index, between=between, shift=shift, count=count
            ),
            solver=choice("solver", solver, SOLVERS),
            tol=None if tol is None else relative("tol", tol, "residual"),
            certify=boolean("certify", certify),
            check=boolean("check", check),
            eigenfunctions=boolean("eigenfunctions", eigenfunctions),
            groups=None if groups is None else make_groups(groups, comm.size),
            order=make_order(order),
            start=_start(start),
            **_target(accuracy, effort),
        )
        request, notes = _with_order(request, extrapolates=False)
        if request.accuracy and request.order == 2:
            raise InputError(
                "solve reaches an accuracy with splines, of order 4 or more; leave the order out, "
                "or use refine to extrapolate the differences of order 2"
            )
        checkpointing = make_checkpointing(checkpoint, resume)
        parameters = make_parameters(described.get("parameters"))
        notes += unused_notes(domain, described)
        if boolean("derivatives", derivatives) and not parameters:
            raise InputError("derivatives are taken by parameters: give one, as in --set a=1.3")

    def problem_at(name: str, value: float) -> Problem:
        moved: ProblemKeywords = {**described, "parameters": parameters | {name: value}}
        return make_problem(domain, comm, **moved)

    def compute(request: SpectrumRequest, store: Checkpoint | None) -> Spectrum:
        if not derivatives:
            spectrum = solved(request, store)
            return replace(spectrum, _parameters=parameters) if parameters else spectrum
        from parshift.studies.derivatives import with_derivatives

        spectrum = solved(replace(request, eigenfunctions=True), store)
        return with_derivatives(spectrum, request, parameters, problem_at, solved, comm)

    def solved(request: SpectrumRequest, store: Checkpoint | None = None) -> Spectrum:
        if request.accuracy:
            from parshift.studies.accurate import compute_accurate_spectrum

            return compute_accurate_spectrum(request, store, comm)
        from parshift.studies.spectra import compute_spectrum

        return compute_spectrum(request, store, comm)

    asked = request.asked + [("derivatives", parameters)] * bool(derivatives)
    return _answer(Spectrum, request, asked, checkpointing, compute, notes, comm)


def _with_order(request: SpectrumRequest, extrapolates: bool) -> tuple[SpectrumRequest, list[str]]:
    """Switch to splines if differences can't solve the problem, and say so in a note."""
    if request.accuracy and request.order != 2:
        return request, []
    obstacle = needs_splines(request.problem, extrapolates)
    if obstacle and request.order == 2:
        raise InputError(f"the differences of order 2 can't serve {obstacle}; give a higher order")
    if not obstacle or request.order:
        return request, []
    note = f"differences can't serve {obstacle}, so splines of order {_SPLINE_ORDER} were used"
    return replace(request, order=_SPLINE_ORDER), [note]


def _start(start: object) -> Spectrum | None:
    if start is None or isinstance(start, Spectrum):
        return start
    raise InputError(f"start must be a Spectrum from solve or load, not a {type(start).__name__}")


def make_groups(groups: object, ranks: int) -> int:
    count = integer("groups", groups, least=1)
    if count > ranks:
        raise InputError(f"{count} groups need at least {count} ranks, and this job has {ranks}")
    return count


@describes_problem
def refine(
    domain: DomainLike,
    *,
    lowest: int | str | None = None,
    index: int | str | Sequence[int] | None = None,
    shift: float | str | None = None,
    accuracy: float | str | None = None,
    grids: Sequence[int | str] | None = None,
    eigenfunctions: bool = True,
    checkpoint: PathLike | CheckpointOptions | None = None,
    resume: bool = False,
    order: int | str | None = None,
    effort: float | str | None = None,
    comm: MPI.Comm | None = None,
    **described: Unpack[ProblemKeywords],
) -> Refinement:
    """Compute eigenvalues of the continuous problem, with error bars, by grid refinement.

    Each mode is followed through several grids, and λ_h ≈ λ + Σ cⱼ h^pⱼ is fitted with the powers
    that the domain's corners and the coefficients call for. This is Richardson extrapolation where
    the grids are aligned with the boundary, and weighted least squares elsewhere. The error bars
    are calibrated estimates, not bounds. Select with at most one of `lowest`, `index` and `shift`;
    the default is the lowest six. Give either `accuracy` or `grids`. The keywords are the flags of
    `parshift refine`.

    Parameters
    ----------
    domain : str, path, Polygon, Implicit, Shapely geometry or array
        A named shape, an inequality, a shape's file or a domain object, as for `solve`.
    **described
        The box, the coefficients and the walls: see `ProblemKeywords`.
    lowest : int, optional
        Select this many of the lowest eigenvalues.
    index : int or (int, int), optional
        Select the kth eigenvalue, or the kth to the mth, counted from 1 with multiplicity.
    shift : float, optional
        Select the eigenvalue whose limit is nearest this number.
    accuracy : float, optional
        Choose ever finer grids, until every error bar is within this share of its eigenvalue.
    grids : sequence of int, optional
        Use these grids, each given by its nodes along the longest side. An error bar needs three.
    eigenfunctions : bool, default True
        Whether to keep those of the finest grid. Without them the result can be saved as .csv only.
    checkpoint : str or path, optional
        A folder in which to keep each finished grid.
    resume : bool, default False
        Carry on from what `checkpoint` holds, if it holds anything.
    order : {2, 4, 6, ..., 16}, optional
        2 keeps to finite differences. A higher order takes splines, whose values need no
        extrapolation. The default is 2, but `accuracy` turns to splines where that would give up.
    effort : float, default 1
        Multiplies the work that `accuracy` may spend before it gives up.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that share the work. All of them must make the call, with the same arguments.

    Returns
    -------
    Refinement
        The extrapolated eigenvalues, their error bars and observed orders, and each grid's values.

    Raises
    ------
    InputError
        On every rank, if an argument is invalid or the request does not fit in memory.
    ConvergenceError
        On every rank, if the study ends early: the accuracy is out of reach, or a finer grid does
        not fit or fails. Its `result` is the `Refinement` so far, or None if there is none.

    Examples
    --------
    >>> study = parshift.refine("square", lowest=1, accuracy=1e-6)
    >>> exact = 2 * np.pi**2
    >>> bool(abs(study.eigenvalues[0] - exact) <= study.errors[0] <= 1e-6 * exact)
    True
    """
    comm = communicator(comm)
    problem = make_problem(domain, comm, **described)
    with together(comm):
        selection = make_selection(lowest=lowest, index=index, shift=shift)
        if (accuracy is None) == (grids is None):
            raise InputError("give either accuracy, such as 1e-6, or grids, such as 33 65 129")
        request = SpectrumRequest(
            problem=problem,
            lattice=None,
            selection=selection,
            **_target(accuracy, effort),
            eigenfunctions=boolean("eigenfunctions", eigenfunctions),
            order=make_order(order),
        )
        request, notes = _with_order(request, extrapolates=True)
        if problem.revolve == "all":
            raise InputError("refine takes one M of revolve at a time; solve takes all")
        counts = [] if grids is None else _node_counts(grids)
        lattices = [lattice_for(problem.domain, count) for count in counts]
        checkpointing = make_checkpointing(checkpoint, resume)

    def compute(request: SpectrumRequest, store: Checkpoint | None) -> Refinement:
        from parshift.studies.accurate import compute_refinement

        return compute_refinement(request, lattices, store, comm)

    # Released checkpoints are named after this list.
    asked = ["refine", selection, request.accuracy, lattices, *filter(None, [request.order])]
    return _answer(Refinement, request, asked, checkpointing, compute, notes, comm)


def _node_counts(grids: object) -> list[int]:
    """Coarsest first, each once."""
    if not (counts := {integer("grids", count, least=3) for count in items(grids, ",")}):
        raise InputError("grids is empty")
    return sorted(counts)


def _target(accuracy: object, effort: object) -> dict[str, Any]:
    if accuracy is None:
        if effort is not None:
            raise InputError("effort multiplies the work spent on an accuracy: give accuracy too")
        return {}
    return {
        "accuracy": relative("accuracy", accuracy, "error"),
        "effort": 1.0 if effort is None else positive("effort", effort),
    }


def make_checkpointing(checkpoint: object, resume: object) -> CheckpointOptions | None:
    """`checkpoint` is a folder, or from the command line the options themselves."""
    resume = boolean("resume", resume)
    if checkpoint is None and resume:
        raise InputError("--resume needs -o FILE (in Python, checkpoint=FOLDER) to resume from")
    if checkpoint is None or isinstance(checkpoint, CheckpointOptions):
        return checkpoint
    return CheckpointOptions(file_name(checkpoint), resume)


def _answer(
    kind: type[R],
    request: SpectrumRequest,
    asked: Sequence[object],
    checkpointing: CheckpointOptions | None,
    compute: Callable[[SpectrumRequest, Checkpoint | None], R],
    notes: list[str],
    comm: MPI.Comm,
) -> R:
    """The finished result of the same request, or else a new one. Collective.

    `compute` is called with PETSc running, and so may import modules that use it.
    """
    store = result = None
    if checkpointing:
        store = checkpointing.open(request.problem, asked, comm)
        if store.is_cut_as_released:
            request = replace(request, problem=replace(request.problem, is_cut_as_released=True))
        result = checkpointing.earlier_result(kind, store, comm)
    if result is None:
        with computing(comm), choosing_grids(request.problem.domain):
            result = compute(request, store)
        result.warnings[:0] = notes
    return unless_failed(result)


def unless_failed(result: Answer) -> Answer:
    """A run that gave up raises ConvergenceError, which carries the result that it reached."""
    if result._failure:
        error = ConvergenceError(result._failure)
        error.result = result
        raise error
    return result

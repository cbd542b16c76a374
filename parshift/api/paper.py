"""`parshift.iterate` and `parshift.decompose`: check the request, then hand it to `paper`."""

import os
from collections.abc import Sequence
from typing import Unpack

from mpi4py import MPI

from parshift.api.operator import make_function, make_samples
from parshift.api.problem import (
    DomainLike,
    FunctionLike,
    ProblemKeywords,
    describes_problem,
    make_problem,
)
from parshift.api.values import (
    GridLike,
    boolean,
    choice,
    integer,
    items,
    make_lattice,
    make_order,
    positive,
    real,
)
from parshift.arrays import ArrayLike
from parshift.errors import InputError
from parshift.expressions import AXES
from parshift.geometry.domain import Domain
from parshift.geometry.grids import choosing_grids, lattice_for
from parshift.jobs.runtime import computing
from parshift.parallel import together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.selection import Below, Capture, Extent, Shifts
from parshift.problem.walls.conditions import Kind
from parshift.results.base import communicator
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration
from parshift.storage.files import PathLike
from parshift.storage.samples import Samples
from parshift.studies.request import NORMS, SOLVERS, DecompositionRequest, IterationRequest


@describes_problem
def iterate(
    domain: DomainLike,
    *,
    grid: GridLike | None = None,
    spacing: float | str | None = None,
    shift: float | str | None = None,
    start: FunctionLike | None = None,
    steps: int | str | None = None,
    point: float | str | Sequence[float] | None = None,
    norm: str = "l2",
    rayleigh_shift: bool = False,
    keep_symmetry: bool = False,
    order: int | str | None = None,
    comm: MPI.Comm | None = None,
    **described: Unpack[ProblemKeywords],
) -> Iteration:
    """Run inverse iteration with shift from one start function, and record every step.

    This is Algorithm 1 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput. 219 (2012).
    From v = u, each step solves (A − σM) w = M v and sets v = w / ‖w‖. The iterates tend to the
    projection of u on the eigenspace nearest σ among those present in u. If λ is its eigenvalue and
    λ' the second nearest, the error falls by |λ − σ| / |λ' − σ| per step. The keywords are the
    flags of `parshift iterate`. To find eigenvalues with their indices, use `solve`.

    Parameters
    ----------
    domain : str, path, Polygon, Implicit, Shapely geometry or array
        A named shape, an inequality, a shape's file or a domain object, as for `solve`.
    **described
        The box, the coefficients and the walls: see `ProblemKeywords`.
    grid, spacing : optional
        The node count or the distance between nodes, as for `solve`. The default resolves σ.
    shift : float
        σ, which is required. If it is an eigenvalue, or nearly, it is lowered slightly.
    start : str, float or callable, default 1
        The start function u, given like a potential. An odd `symmetry` makes the default odd.
    steps : int, optional
        Make exactly this many solves. The default is to run until the residual is 1e-9.
    point : float or sequence of float, optional
        x₀ of the pointwise estimate σ + v(x₀) / w(x₀). The default is a peak of the iterate.
    norm : {"l2", "max"}, default "l2"
        The norm of the iterates, and of the estimate σ + ‖v‖ / ‖w‖.
    rayleigh_shift : bool, default False
        Take each Rayleigh quotient as the next shift. This converges cubically, but often not to
        the eigenvalue nearest `shift`.
    keep_symmetry : bool, default False
        Impose on each iterate the reflections and half turns that u shares with the problem, so
        that rounding can't introduce a mode of another symmetry.
    order : {2, 4, 6, ..., 16}, default 2
        Finite differences, or splines of this order, as for `solve`.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that share the work. All of them must make the call, with the same arguments.

    Returns
    -------
    Iteration
        The estimates of λ at every step, and the last iterate.

    Raises
    ------
    InputError
        On every rank, if an argument is invalid or the request does not fit in memory.
    ConvergenceError
        On every rank, if a solve fails, or without `steps` the iteration can't converge.

    Examples
    --------
    The start function 1 has no part in sin(2πx). So a shift near 4π² leads to π².

    >>> run = parshift.iterate("interval", grid=101, shift=39, keep_symmetry=True)
    >>> run.converged, round(run.eigenvalue / np.pi**2, 3)
    (True, 1.0)
    """
    comm = communicator(comm)
    problem = make_problem(domain, comm, **described)
    _require_real(problem)
    with together(comm):
        if shift is None:
            raise InputError("iterate needs a shift: a number near the eigenvalue you want")
        request = IterationRequest(
            problem=problem,
            lattice=make_lattice(problem.domain, grid, spacing),
            shift=real("shift", shift),
            start=make_function(
                "start", _plain_start(problem) if start is None else start, problem.domain
            ),
            steps=None if steps is None else integer("steps", steps),
            point=None if point is None else _point(point, problem.domain.dim),
            norm=choice("norm", norm, NORMS),
            rayleigh_shift=boolean("rayleigh_shift", rayleigh_shift),
            keep_symmetry=boolean("keep_symmetry", keep_symmetry),
            order=make_order(order) or 2,
        )
    with computing(comm), choosing_grids(problem.domain):
        from parshift.paper.iterate import compute_iteration

        return compute_iteration(request, comm)


def _plain_start(problem: Problem) -> str | float:
    """1, or the simplest function that is odd in each mirror in which the modes are."""
    mirrors = problem.walls.mirrors(problem.domain)
    factors = [f"({AXES[axis]} - {middle!r})" for axis, middle, kind in mirrors if kind == Kind.ODD]
    return "*".join(factors) or 1


def _point(point: object, dim: int) -> tuple[float, ...]:
    coordinates = tuple(real("point", value) for value in items(point, ","))
    if len(coordinates) != dim:
        raise InputError(f"point takes one number an axis: {dim} here, not {len(coordinates)}")
    return coordinates


@describes_problem
def decompose(
    domain: DomainLike,
    *,
    function: FunctionLike | PathLike | ArrayLike,
    grid: GridLike | None = None,
    spacing: float | str | None = None,
    below: float | str | None = None,
    capture: float | str | None = None,
    shifts: Sequence[float | str] | float | str | None = None,
    solver: str = "auto",
    projections: bool = True,
    order: int | str | None = None,
    comm: MPI.Comm | None = None,
    **described: Unpack[ProblemKeywords],
) -> Decomposition:
    """Project a function on the eigenspaces that are present in it.

    This is the task of Algorithm 2 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput.
    219 (2012). For an eigenspace with the M-orthonormal basis Xₖ, the term of the function u is
    Pₖ u = Xₖ Xₖᵀ M u. A term that the errors of Xₖ could account for is left out. Choose the terms
    with exactly one of `below`, `capture` and `shifts`. The keywords are the flags of
    `parshift decompose`.

    Parameters
    ----------
    domain : str, path, Polygon, Implicit, Shapely geometry or array
        A named shape, an inequality, a shape's file or a domain object, as for `solve`.
    function : str, float, callable, array or path
        u, given like a potential, or by its values at all the nodes: an array of shape
        ([nz,] [ny,] nx), or a .npy file of one. Values outside the domain are ignored.
    **described
        The box, the coefficients and the walls: see `ProblemKeywords`.
    grid, spacing : optional
        The node count or the distance between nodes, as for `solve`. The default is the grid of
        the function's values, or else one that resolves `below` or `shifts`.
    below : float, optional
        Take all the terms with an eigenvalue up to and including this.
    capture : float, optional
        Take the lowest terms, until Σ ‖Pₖ u‖² reaches this share of ‖u‖².
    shifts : float or sequence of float, optional
        For each, take the nearest eigenspace that is present in u.
    solver : {"auto", "direct", "multigrid"}, default "auto"
        How the eigenpairs are computed, as for `solve`.
    projections : bool, default True
        False keeps only their norms, which saves memory. The result can then be saved as .csv only.
    order : {2, 4, 6, ..., 16}, default 2
        Finite differences, or splines of this order, as for `solve`. Splines take no array.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that share the work. All of them must make the call, with the same arguments.

    Returns
    -------
    Decomposition
        The terms in ascending order of eigenvalue, and the remainder.

    Raises
    ------
    InputError
        On every rank, if an argument is invalid or the request does not fit in memory.
    ConvergenceError
        On every rank, if the eigensolver fails, or `capture` or `shifts` needs too many eigenpairs.

    Examples
    --------
    On the unit interval, 1 is the sum of 4 sin(kπx) / (kπ) over the odd k. The norms of its terms
    are √8 / (kπ).

    >>> series = parshift.decompose("interval", function=1, below=300)
    >>> (series.eigenvalues / np.pi**2).round(2).tolist()
    [1.0, 9.0, 25.0]
    >>> (series.coefficients * np.pi / np.sqrt(8)).round(3).tolist()
    [1.0, 0.333, 0.2]
    """
    comm = communicator(comm)
    problem = make_problem(domain, comm, **described)
    _require_real(problem)
    with together(comm):
        source = _source(function, problem.domain)
        lattice = make_lattice(problem.domain, grid, spacing)
        if isinstance(source, Samples):
            lattice = lattice or lattice_for(problem.domain, source.grid(problem.domain.dim))
            source.require_fit(lattice)
        request = DecompositionRequest(
            problem=problem,
            lattice=lattice,
            function=source,
            extent=_extent(below, capture, shifts),
            solver=choice("solver", solver, SOLVERS),
            projections=boolean("projections", projections),
            order=make_order(order) or 2,
        )
        if isinstance(source, Samples) and request.order > 2:
            raise InputError(
                "splines need the function between the nodes too: give an expression or a Python "
                "function, or use order 2 for values at the nodes"
            )
    with computing(comm), choosing_grids(problem.domain):
        from parshift.paper.decompose import compute_decomposition

        return compute_decomposition(request, comm)


def _source(function: object, domain: Domain) -> Coefficient | Samples:
    if function is None:
        raise InputError("give the function to decompose: an expression or a .npy file")
    if samples := make_samples(function):
        return samples
    try:
        return make_function("function", function, domain)
    except InputError:
        if isinstance(function, str) and os.path.isfile(function):
            raise InputError(f"function: {function!r} is not named as a .npy file") from None
        raise


def _extent(below: object, capture: object, shifts: object) -> Extent:
    if sum(value is not None for value in (below, capture, shifts)) != 1:
        raise InputError("choose the terms with exactly one of below, capture and shifts")
    if below is not None:
        return Below(real("below", below))
    if capture is not None:
        share = positive("capture", capture)
        if share > 1:
            raise InputError(f"capture is a share of the squared norm, at most 1, not {share!r}")
        return Capture(share)
    if not (listed := items(shifts, ",")):
        raise InputError("shifts must hold at least one number")
    return Shifts(tuple(real("shifts", shift) for shift in listed))


def _require_real(problem: Problem) -> None:
    """The paper's algorithms are written for real functions on a Cartesian grid."""
    given = {
        "magnetic": any(problem.magnetic),
        "vector_potential": problem.vector_potential,
        "bloch": problem.is_complex,
        "lattice": problem.is_skew,
        "revolve": problem.revolve is not None,
        "a diffusion tensor": problem.is_anisotropic,
    }
    if name := next((name for name, is_given in given.items() if is_given), None):
        raise InputError(f"iterate and decompose don't take {name}; solve does")

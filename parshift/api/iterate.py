"""`parshift.iterate`: check the request, then hand it to the numerical work."""

from collections.abc import Sequence

from mpi4py import MPI

from parshift.api.keywords import (
    BoxLike,
    CoefficientLike,
    DomainLike,
    FunctionLike,
    GridLike,
    boolean,
    choice,
    integer,
    items,
    make_function,
    make_lattice,
    make_order,
    make_problem,
    real,
)
from parshift.errors import InputError
from parshift.expressions import AXES
from parshift.geometry.grids import choosing_grids
from parshift.jobs.runtime import computing
from parshift.parallel import together
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.keywords import AxesLike, NeumannLike, SymmetryLike
from parshift.results.base import communicator
from parshift.results.iteration import Iteration
from parshift.studies.request import IterationRequest

NORMS = ("l2", "max")


def iterate(
    domain: DomainLike,
    *,
    box: BoxLike | None = None,
    invert: bool = False,
    drawing: str | None = None,
    potential: CoefficientLike | None = None,
    density: CoefficientLike | None = None,
    diffusion: CoefficientLike | None = None,
    neumann: NeumannLike | None = None,
    robin: FunctionLike | None = None,
    periodic: AxesLike | None = None,
    symmetry: SymmetryLike | None = None,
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
    box, invert, drawing : optional
        The bounds of an inequality or a mask, and how to read a mask, as for `solve`.
    potential, density, diffusion : str, float or callable, optional
        V, ρ and a of −∇·(a∇u) + V u = λ ρ u, as for `solve`. The defaults are 0, 1 and 1.
    neumann, robin, periodic, symmetry : optional
        The boundary conditions and the symmetry class, as for `solve`. The default is u = 0.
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
    problem = make_problem(
        domain,
        box,
        comm,
        invert=invert,
        drawing=drawing,
        potential=potential,
        density=density,
        diffusion=diffusion,
        neumann=neumann,
        robin=robin,
        periodic=periodic,
        symmetry=symmetry,
    )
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
        from parshift.paper.inverse_iteration.driver import compute_iteration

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

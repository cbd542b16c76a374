"""`parshift.iterate`: check the request, then hand it to the numerical work."""

from collections.abc import Sequence

from mpi4py import MPI

from parshift.api.keywords import (
    BoxLike,
    DomainLike,
    FunctionLike,
    GridLike,
    make_function,
    make_lattice,
    make_problem,
)
from parshift.api.values import choice, items, real, switch, whole
from parshift.errors import InputError
from parshift.parallel import together
from parshift.request import IterationRequest
from parshift.results.communicator import communicator
from parshift.results.iteration import Iteration
from parshift.runtime import computing

NORMS = ("l2", "max")


def iterate(
    domain: DomainLike,
    *,
    box: BoxLike | None = None,
    invert: bool = False,
    potential: FunctionLike | None = None,
    density: FunctionLike | None = None,
    diffusion: FunctionLike | None = None,
    grid: GridLike | None = None,
    spacing: float | str | None = None,
    shift: float | str | None = None,
    start: FunctionLike | None = None,
    steps: int | str | None = None,
    point: float | str | Sequence[float] | None = None,
    norm: str = "l2",
    rayleigh_shift: bool = False,
    keep_symmetry: bool = False,
    comm: MPI.Comm | None = None,
) -> Iteration:
    """Inverse iteration with shift from one start function (default 1). Collective.

    The keywords are the flags of `parshift iterate`; `shift` is required. It makes exactly
    `steps` solves, or else runs to convergence. Raises InputError or ConvergenceError, on every
    rank.
    """
    comm = communicator(comm)
    problem = make_problem(
        domain, box, comm, invert=invert, potential=potential, density=density, diffusion=diffusion
    )
    with together(comm):
        if shift is None:
            raise InputError("iterate needs a shift: a number near the eigenvalue you want")
        request = IterationRequest(
            problem=problem,
            lattice=make_lattice(problem.domain, grid, spacing),
            shift=real("shift", shift),
            start=make_function("start", 1 if start is None else start, problem.domain),
            steps=None if steps is None else whole("steps", steps),
            point=None if point is None else _point(point, problem.domain.dim),
            norm=choice("norm", norm, NORMS),
            rayleigh_shift=switch("rayleigh_shift", rayleigh_shift),
            keep_symmetry=switch("keep_symmetry", keep_symmetry),
        )
    with computing(comm):
        from parshift.paper.inverse_iteration.driver import compute_iteration

        return compute_iteration(request, comm)


def _point(point: object, dim: int) -> tuple[float, ...]:
    coordinates = tuple(real("point", value) for value in items(point, ","))
    if len(coordinates) != dim:
        raise InputError(f"point takes one number an axis: {dim} here, not {len(coordinates)}")
    return coordinates

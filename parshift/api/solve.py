"""`parshift.solve`: check the request, then hand it to the numerical work."""

from collections.abc import Sequence

from mpi4py import MPI

from parshift.api.keywords import (
    BoxLike,
    DomainLike,
    FunctionLike,
    GridLike,
    make_checkpoint_options,
    make_lattice,
    make_problem,
    make_selection,
)
from parshift.api.values import choice, positive, switch, whole
from parshift.errors import InputError
from parshift.io.files import PathLike
from parshift.jobs.checkpoint_options import CheckpointOptions
from parshift.parallel import together
from parshift.request import SOLVERS, SpectrumRequest
from parshift.results.communicator import communicator
from parshift.results.spectrum import Spectrum
from parshift.runtime import computing


def solve(
    domain: DomainLike,
    *,
    box: BoxLike | None = None,
    invert: bool = False,
    potential: FunctionLike | None = None,
    density: FunctionLike | None = None,
    diffusion: FunctionLike | None = None,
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
    groups: int | str = 1,
    checkpoint: PathLike | CheckpointOptions | None = None,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Spectrum:
    """Eigenpairs of -div(diffusion grad u) + potential u = lambda density u. Collective.

    The keywords are the flags of `parshift solve`. Select with one of `lowest=K`, `index=K` or
    `(K, M)`, `between=(A, B)`, and `shift=S` with `count`; the default is the lowest six.
    Without `grid` or `spacing`, a grid that resolves them is chosen. `eigenfunctions=False`
    saves their memory; so does `checkpoint`, a folder in which a long spectrum's slices are
    kept as they finish, and from which `resume=True` carries on. `groups` of ranks take the
    slices as they become free. Raises InputError or ConvergenceError, on every rank.
    """
    comm = communicator(comm)
    problem = make_problem(
        domain, box, comm, invert=invert, potential=potential, density=density, diffusion=diffusion
    )
    with together(comm):
        request = SpectrumRequest(
            problem=problem,
            lattice=make_lattice(problem.domain, grid, spacing),
            selection=make_selection(
                lowest=lowest, index=index, between=between, shift=shift, count=count
            ),
            solver=choice("solver", solver, SOLVERS),
            tol=None if tol is None else _tolerance(tol),
            certify=switch("certify", certify),
            check=switch("check", check),
            eigenfunctions=switch("eigenfunctions", eigenfunctions),
            groups=_groups(groups, comm.size),
        )
        keeping = make_checkpoint_options(checkpoint, resume)
    kept = None
    if keeping:
        kept = keeping.open(problem, request.asked, comm)
        if earlier := keeping.earlier_result(Spectrum, kept, comm):
            return earlier
    with computing(comm):
        from parshift.spectra import compute_spectrum

        return compute_spectrum(request, kept, comm)


def _groups(groups: object, ranks: int) -> int:
    count = whole("groups", groups, least=1)
    if count > ranks:
        raise InputError(f"{count} groups need at least {count} ranks, and this job has {ranks}")
    return count


def _tolerance(tol: object) -> float:
    value = positive("tol", tol)
    if value >= 1:
        raise InputError(f"tol is a relative residual and must be below 1, not {value:g}")
    return value

"""`parshift.refine`: check the request, then hand it to the numerical work."""

from collections.abc import Sequence

from mpi4py import MPI

from parshift.api.keywords import (
    BoxLike,
    DomainLike,
    FunctionLike,
    make_checkpoint_options,
    make_problem,
    make_selection,
)
from parshift.api.values import items, positive, switch, whole
from parshift.convergence.extrapolation.plan import Plan, plan_for
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.lattice import Lattice
from parshift.io.files import PathLike
from parshift.jobs.checkpoint_options import CheckpointOptions
from parshift.parallel import together
from parshift.results.communicator import communicator
from parshift.results.refinement import Refinement
from parshift.runtime import computing
from parshift.selection import Between


def refine(
    domain: DomainLike,
    *,
    box: BoxLike | None = None,
    invert: bool = False,
    potential: FunctionLike | None = None,
    density: FunctionLike | None = None,
    diffusion: FunctionLike | None = None,
    lowest: int | str | None = None,
    index: int | str | Sequence[int] | None = None,
    shift: float | str | None = None,
    accuracy: float | str | None = None,
    grids: Sequence[int | str] | None = None,
    eigenfunctions: bool = True,
    checkpoint: PathLike | CheckpointOptions | None = None,
    resume: bool = False,
    comm: MPI.Comm | None = None,
) -> Refinement:
    """Eigenvalues of the continuous problem, extrapolated from several grids. Collective.

    The keywords are the flags of `parshift refine`. Select with one of `lowest=K`, `index=K` or
    `(K, M)`, and `shift=S`; the default is the lowest six. Give either a relative `accuracy` or
    the `grids` to run. Raises InputError or ConvergenceError, on every rank. If the study ends
    early, the ConvergenceError has the best values so far as its `result`. Finished grids are
    kept in the folder `checkpoint`, from which `resume=True` carries on.
    """
    comm = communicator(comm)
    problem = make_problem(
        domain, box, comm, invert=invert, potential=potential, density=density, diffusion=diffusion
    )
    with together(comm):
        selection = make_selection(lowest=lowest, index=index, shift=shift)
        assert not isinstance(selection, Between)
        if (accuracy is None) == (grids is None):
            raise InputError("give either accuracy, such as 1e-6, or grids, such as 33 65 129")
        target = None if accuracy is None else _accuracy(accuracy)
        eigenfunctions = switch("eigenfunctions", eigenfunctions)
        plan = plan_for(problem)
        lattices = [] if grids is None else _lattices(plan, grids)
        keeping = make_checkpoint_options(checkpoint, resume)
    kept = result = None
    if keeping:
        kept = keeping.open(problem, ["refine", selection, target, lattices], comm)
        result = keeping.earlier_result(Refinement, kept, comm)
    if result is None:
        with computing(comm):
            from parshift.convergence.study import Study

            study = Study(problem, plan, selection, kept, comm)
            if target is None:
                study.run_grids(lattices)
            else:
                study.reach(target)
            result = study.result(eigenfunctions)
    if result.failure:
        error = ConvergenceError(result.failure)
        error.result = result
        raise error
    return result


def _accuracy(accuracy: object) -> float:
    value = positive("accuracy", accuracy)
    if value >= 1:
        raise InputError(f"accuracy is a relative error and must be below 1, not {value:g}")
    return value


def _lattices(plan: Plan, grids: object) -> list[Lattice]:
    """Coarsest first, each once."""
    given = list(grids) if isinstance(grids, range) else items(grids, ",")
    counts = {whole("grids", count, least=3) for count in given}
    if not counts:
        raise InputError("grids is empty")
    return [plan.lattice(count) for count in sorted(counts)]

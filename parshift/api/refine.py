"""`parshift.refine`: check the request, then hand it to the numerical work."""

from collections.abc import Sequence

from mpi4py import MPI

from parshift.api.keywords import (
    BoxLike,
    CoefficientLike,
    DomainLike,
    FunctionLike,
    boolean,
    integer,
    items,
    make_checkpoint_options,
    make_effort,
    make_order,
    make_problem,
    make_selection,
    relative,
)
from parshift.errors import InputError, unless_failed
from parshift.geometry.grids import choosing_grids
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import CheckpointOptions
from parshift.jobs.runtime import computing
from parshift.parallel import together
from parshift.problem.selection import Between
from parshift.problem.walls.keywords import AxesLike, NeumannLike, SymmetryLike
from parshift.results.base import communicator
from parshift.results.refinement import Refinement
from parshift.storage.files import PathLike
from parshift.studies.extrapolation.plan import Plan, plan_for
from parshift.studies.request import SpectrumRequest


def refine(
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
    box, invert, drawing : optional
        The bounds of an inequality or a mask, and how to read a mask, as for `solve`.
    potential, density, diffusion : str, float or callable, optional
        V, ρ and a of −∇·(a∇u) + V u = λ ρ u, as for `solve`. The defaults are 0, 1 and 1.
    neumann, robin, periodic, symmetry : optional
        The boundary conditions and the symmetry class, as for `solve`. The default is u = 0.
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
        selection = make_selection(lowest=lowest, index=index, shift=shift)
        assert not isinstance(selection, Between)
        if (accuracy is None) == (grids is None):
            raise InputError("give either accuracy, such as 1e-6, or grids, such as 33 65 129")
        target = None if accuracy is None else relative("accuracy", accuracy, "error")
        effort = make_effort(effort, accuracy)
        eigenfunctions = boolean("eigenfunctions", eigenfunctions)
        order = make_order(order)
        plan = plan_for(problem)
        lattices = [] if grids is None else _lattices(plan, grids)
        checkpointing = make_checkpoint_options(checkpoint, resume)
    store = result = None
    if checkpointing:
        asked = ["refine", selection, target, lattices, *([order] if order else [])]
        store = checkpointing.open(problem, asked, comm)
        result = checkpointing.earlier_result(Refinement, store, comm)
    if result is None:
        request = SpectrumRequest(
            problem,
            None,
            selection,
            eigenfunctions=eigenfunctions,
            order=order,
            accuracy=target,
            effort=effort,
        )
        with computing(comm), choosing_grids(problem.domain):
            from parshift.studies.refinement import compute_refinement

            result = compute_refinement(request, plan, lattices, store, comm)
    return unless_failed(result, result.failure)


def _lattices(plan: Plan, grids: object) -> list[Lattice]:
    """Coarsest first, each once."""
    given = list(grids) if isinstance(grids, range) else items(grids, ",")
    counts = {integer("grids", count, least=3) for count in given}
    if not counts:
        raise InputError("grids is empty")
    return [plan.lattice(count) for count in sorted(counts)]

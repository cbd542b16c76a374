"""`parshift.solve`: check the request, then hand it to the numerical work."""

from collections.abc import Callable, Sequence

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
    make_checkpoint_options,
    make_effort,
    make_lattice,
    make_order,
    make_problem,
    make_selection,
    relative,
)
from parshift.errors import InputError, unless_failed
from parshift.geometry.grids import choosing_grids
from parshift.jobs.checkpoint import CheckpointOptions
from parshift.jobs.runtime import computing
from parshift.parallel import together
from parshift.problem.walls.keywords import AxesLike, NeumannLike, SymmetryLike
from parshift.results.base import communicator
from parshift.results.spectrum import Spectrum
from parshift.storage.files import PathLike
from parshift.studies.request import SOLVERS, SpectrumRequest


def solve(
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
    comm: MPI.Comm | None = None,
) -> Spectrum:
    """Compute eigenpairs of −∇·(a∇u) + V u = λ ρ u, by default with u = 0 on the boundary.

    With `accuracy`, the eigenvalues are those of the domain, each with an error bar. Without it,
    they are those of the symmetric-definite problem A x = λ M x of one grid. Select them with at
    most one of `lowest`, `index`, `between` and `shift`; the default is the lowest six. The
    keywords are the flags of `parshift solve`, and a number may be text, such as "2*pi**2".

    Parameters
    ----------
    domain : str, path, Polygon, Implicit, Shapely geometry or array
        A named shape such as "lshape" or "disk:2", an inequality in x, y, z and r, a file (a table
        of vertices, WKT, GeoJSON, SVG, DXF, a picture, a .npy mask or a closed surface), a
        domain object, a Shapely polygon or multipolygon, or a mask indexed [y, x] or [z, y, x].
    box : str or sequence of (low, high), optional
        For an inequality, which needs it, the bounds along each axis, as in "-2:2,-1:1". For a
        mask, its extent.
    invert : bool, default False
        Swap the inside and the outside of a picture or a .npy mask.
    drawing : {"filled", "outline"}, optional
        Whether a picture's ink is the shape, or the lines round it. By default thin closed lines
        are an outline, with a warning.
    potential, density, diffusion : str, float, callable, array or path, optional
        V, ρ > 0 and a > 0; the defaults are 0, 1 and 1. Each is an expression, a number, a
        function of one coordinate array per axis, which must not communicate, or an array or .npy
        file of samples that span the bounding box, indexed [z, y, x].
    neumann : str or callable, optional
        The walls that are free, with no flux through them: "all", or those points of the boundary
        where a condition holds, such as "y > 0" or "x == 0". The others keep u = 0.
    robin : str, float or callable, optional
        α of a ∂u/∂n + α u = 0, with n outward, on the walls that `neumann` names, or else on all.
    periodic : str or sequence of str, optional
        The axes, as in "x,y", along which the opposite faces of the bounding box are joined.
    symmetry : str or mapping, optional
        As in "x:odd,y:even": take only the modes with these parities about the middle of the
        bounding box. Their indices count within that class.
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
        The largest relative residual ‖A x − λ M x‖ / (|λ| ‖M x‖).
    certify : bool, default False
        Prove by inertia counts that no eigenvalue was skipped, or fail. With multigrid, this costs
        one or two factorisations.
    check : bool, default False
        Compare with SLEPc. A disagreement is reported in the result's `check`, and is not raised.
    eigenfunctions : bool, default True
        False saves their memory. The result can then be saved as .csv only.
    groups : int, optional
        Split the ranks into this many groups, which solve slices of a long spectrum side by side.
        Each holds a factorisation of its own, and by default there are as many as memory allows.
    checkpoint : str or path, optional
        A folder in which to keep each finished slice, and its eigenfunctions instead of in memory.
    resume : bool, default False
        Carry on from what `checkpoint` holds, if it holds anything.
    order : {2, 4, 6, ..., 16}, optional
        2, the default, is finite differences. Q > 2 is splines of degree Q / 2 on the same grid,
        whose eigenvalues converge as h^Q.
    accuracy : float, optional
        Refine a space of splines until every error bar is within this share of its eigenvalue.
        The selection then refers to the spectrum of the continuous problem.
    effort : float, default 1
        Multiplies the work that `accuracy` may spend before it gives up.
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
            groups=None if groups is None else _groups(groups, comm.size),
            order=make_order(order),
            accuracy=None if accuracy is None else relative("accuracy", accuracy, "error"),
            effort=make_effort(effort, accuracy),
        )
        if request.accuracy and request.order == 2:
            raise InputError(
                "solve reaches an accuracy with splines, of order 4 or more; leave the order out, "
                "or use refine to extrapolate the differences of order 2"
            )
        checkpointing = make_checkpoint_options(checkpoint, resume)
    store = result = None
    if checkpointing:
        store = checkpointing.open(problem, request.asked, comm)
        result = checkpointing.earlier_result(Spectrum, store, comm)
    if result is None:
        with computing(comm), choosing_grids(problem.domain):
            result = _driver(request)(request, store, comm)
    return unless_failed(result, result._failure)


def _driver(request: SpectrumRequest) -> Callable[..., Spectrum]:
    """Each needs PETSc to be running, and only the one that is used is imported."""
    if not request.accuracy:
        from parshift.studies.spectra import compute_spectrum

        return compute_spectrum
    if request.problem.domain.dim == 3:
        from parshift.studies.solids import compute_solid_spectrum

        return compute_solid_spectrum
    from parshift.studies.accurate import compute_accurate_spectrum

    return compute_accurate_spectrum


def _groups(groups: object, ranks: int) -> int:
    count = integer("groups", groups, least=1)
    if count > ranks:
        raise InputError(f"{count} groups need at least {count} ranks, and this job has {ranks}")
    return count

"""`parshift.decompose`: check the request, then hand it to the numerical work."""

import os
from collections.abc import Sequence

from mpi4py import MPI
from numpy.typing import ArrayLike

from parshift.api.keywords import (
    BoxLike,
    CoefficientLike,
    DomainLike,
    FunctionLike,
    GridLike,
    boolean,
    choice,
    items,
    make_function,
    make_lattice,
    make_order,
    make_problem,
    make_samples,
    positive,
    real,
)
from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.grids import choosing_grids, lattice_for
from parshift.jobs.runtime import computing
from parshift.parallel import together
from parshift.problem.problem import Coefficient
from parshift.problem.selection import Below, Capture, Extent, Shifts
from parshift.problem.walls.keywords import AxesLike, NeumannLike, SymmetryLike
from parshift.results.base import communicator
from parshift.results.decomposition import Decomposition
from parshift.storage.files import PathLike
from parshift.storage.samples import Samples
from parshift.studies.request import SOLVERS, DecompositionRequest


def decompose(
    domain: DomainLike,
    *,
    function: FunctionLike | PathLike | ArrayLike,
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
    below: float | str | None = None,
    capture: float | str | None = None,
    shifts: Sequence[float | str] | float | str | None = None,
    solver: str = "auto",
    projections: bool = True,
    order: int | str | None = None,
    comm: MPI.Comm | None = None,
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
    box, invert, drawing : optional
        The bounds of an inequality or a mask, and how to read a mask, as for `solve`.
    potential, density, diffusion : str, float or callable, optional
        V, ρ and a of −∇·(a∇u) + V u = λ ρ u, as for `solve`. The defaults are 0, 1 and 1.
    neumann, robin, periodic, symmetry : optional
        The boundary conditions and the symmetry class, as for `solve`. The default is u = 0.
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
        from parshift.paper.decomposition.driver import compute_decomposition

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
    listed = list(shifts) if isinstance(shifts, range) else items(shifts, ",")
    if not listed:
        raise InputError("shifts must hold at least one number")
    return Shifts(tuple(real("shifts", shift) for shift in listed))

"""`parshift.decompose`: check the request, then hand it to the numerical work."""

import os
from collections.abc import Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from parshift.api.keywords import (
    BoxLike,
    DomainLike,
    FunctionLike,
    GridLike,
    make_function,
    make_lattice,
    make_problem,
)
from parshift.api.values import choice, items, positive, real, switch
from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.grids import lattice_for
from parshift.io.files import PathLike, file_name
from parshift.io.samples import Samples
from parshift.parallel import together
from parshift.problem import Coefficient
from parshift.request import SOLVERS, DecompositionRequest
from parshift.results.communicator import communicator
from parshift.results.decomposition import Decomposition
from parshift.runtime import computing
from parshift.selection import Below, Capture, Extent, Shifts


def decompose(
    domain: DomainLike,
    *,
    function: FunctionLike | PathLike | ArrayLike,
    box: BoxLike | None = None,
    invert: bool = False,
    potential: FunctionLike | None = None,
    density: FunctionLike | None = None,
    diffusion: FunctionLike | None = None,
    grid: GridLike | None = None,
    spacing: float | str | None = None,
    below: float | str | None = None,
    capture: float | str | None = None,
    shifts: Sequence[float | str] | float | str | None = None,
    solver: str = "auto",
    projections: bool = True,
    comm: MPI.Comm | None = None,
) -> Decomposition:
    """The projections of a function on the eigenspaces that are present in it. Collective.

    The keywords are the flags of `parshift decompose`. `function` is an expression, a number, a
    callable, an array shaped ([nz,] [ny,] nx) or a `.npy` file of one; the last two set the grid
    if none is given. Give one of `below`, `capture` and `shifts`. `projections=False` saves
    their memory. Raises InputError or ConvergenceError, on every rank.
    """
    comm = communicator(comm)
    problem = make_problem(
        domain, box, comm, invert=invert, potential=potential, density=density, diffusion=diffusion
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
            projections=switch("projections", projections),
        )
    with computing(comm):
        from parshift.paper.decomposition.driver import compute_decomposition

        return compute_decomposition(request, comm)


def _source(function: object, domain: Domain) -> Coefficient | Samples:
    if function is None:
        raise InputError("give the function to decompose: an expression or a .npy file")
    if isinstance(function, os.PathLike) or (
        isinstance(function, str) and function.lower().endswith(".npy")
    ):
        return Samples.from_file(file_name(function))
    if isinstance(function, np.ndarray | list | tuple):
        try:
            values = np.asanyarray(function)
        except ValueError as error:
            raise InputError(f"the function is not an array: {error}") from None
        return Samples(values, "the array")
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

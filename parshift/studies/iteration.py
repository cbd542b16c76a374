"""The numerical work of `iterate`. Importing this module needs PETSc."""

import math
import time
from contextlib import ExitStack

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discrete.coefficients import evaluate
from parshift.discrete.discretization import Discretization
from parshift.discrete.noise import noise
from parshift.discrete.symmetry import Symmetry
from parshift.eigen.single import caveats
from parshift.eigen.single.estimates import Estimator, Step
from parshift.eigen.single.loop import inverse_iteration
from parshift.eigen.single.resolvent import Resolvent
from parshift.eigen.single.stopping import has_converged, observed_rate
from parshift.errors import InputError
from parshift.io.fields import HeldFields
from parshift.io.tree import Tree
from parshift.parallel import largest, together
from parshift.results.iteration import ESTIMATES, Iteration
from parshift.selection import Nearest
from parshift.studies.fidelity import shape_warnings
from parshift.studies.iterate import IterationRequest
from parshift.studies.resolving import first_lattice, resolution_warning
from parshift.studies.runtime import petsc_options, versions

_LARGEST_SHIFT = 1e150


def compute_iteration(request: IterationRequest, comm: MPI.Comm) -> Iteration:
    """Collective."""
    started = time.perf_counter()
    if abs(request.shift) > _LARGEST_SHIFT:
        raise InputError(f"the shift is beyond {_LARGEST_SHIFT:g} in size; use other units")
    lattice = request.lattice or first_lattice(request.problem, Nearest(request.shift), comm)
    with Discretization(request.problem, lattice, comm) as disc, ExitStack() as cleanup:
        op = disc.operator
        start, height = _start_function(request, disc)
        row = None if request.point is None else _row_at(request.point, disc)
        symmetry = cleanup.enter_context(Symmetry(op, start)) if request.keep_symmetry else None
        resolvent = cleanup.enter_context(Resolvent(op, request.shift))
        estimator = Estimator(op, resolvent.accuracy, request.norm, row)
        iterate, history = inverse_iteration(
            symmetry.project(start) if symmetry else start,
            request.shift,
            resolvent,
            estimator,
            steps=request.steps,
            rayleigh_shift=request.rayleigh_shift,
            symmetrise=symmetry.project if symmetry else None,
        )
        # The same anchor as in `solve` fixes the sign, and makes the ground state positive.
        anchor = 1 + noise(op.indices, range(1))[0]
        iterate /= math.copysign(estimator.length(iterate), estimator.inner(anchor, iterate))
        product, root = estimator.inner(start, iterate), math.sqrt(lattice.cell_volume)
        symmetries = symmetry.names if symmetry else []
        warnings = [
            *shape_warnings(request.problem.domain, lattice, comm),
            *caveats.estimate_warnings(history, iterate, estimator),
            *caveats.seeding_warnings(history, product / estimator.length(start), estimator),
            *_shift_warnings(request, history, resolvent, bool(symmetries)),
            *resolution_warning(disc, history[-1].rayleigh),
        ]
        if symmetry and not symmetries:
            warnings.append("the problem and the start function share no symmetry on this grid")
        functions = {"eigenfunctions": iterate / root, "projection": height * (product * iterate)}
        return Iteration(
            history=[
                {"step": number, **{name: getattr(step, name) for name in ESTIMATES}}
                for number, step in enumerate(history, 1)
            ],
            converged=has_converged(history),
            rate=observed_rate(history),
            coefficient=height * (product * root),
            point=tuple(map(estimator.at_point, disc.coordinates())),
            symmetries=symmetries,
            solver=resolvent.solver,
            unknowns=op.size,
            ranks=comm.size,
            seconds=largest(comm, time.perf_counter() - started),
            warnings=warnings,
            _normalisation=root / estimator.peak(iterate) if request.norm == "max" else 1.0,
            _problem=request.problem,
            _lattice=lattice,
            _options=_options(request),
            _versions=versions(),
            _fields={
                name: HeldFields(lattice, disc.patch, disc.positions, values[:, None], comm)
                for name, values in functions.items()
            },
            _comm=comm,
        )


def _start_function(request: IterationRequest, disc: Discretization) -> tuple[Floats, float]:
    """Its values over their peak, and that peak."""
    with together(disc.comm):
        values = evaluate("start function", request.start, disc.coordinates(), False)
    peak = largest(disc.comm, np.abs(values))
    if not peak:
        raise InputError("the start function is zero at every grid node inside the domain")
    if not 1e-250 < peak < 1e250:
        raise InputError(f"the start function's size, {peak:.3g}, is beyond 1e-250 to 1e250")
    return values / peak, peak


def _row_at(point: tuple[float, ...], disc: Discretization) -> int:
    """The global number of the unknown at the node nearest the point."""
    op, lattice = disc.operator, disc.lattice
    with np.errstate(over="ignore"):
        node = np.rint(np.subtract(point, lattice.origin) / lattice.spacing)
    row = largest(op.comm, op.first_row + np.flatnonzero((node == op.indices.T).all(axis=1)))
    if row < 0:
        raise InputError(
            f"the point ({', '.join(f'{value:g}' for value in point)}) is outside the domain, "
            "or so near its boundary that the nearest grid node is not inside"
        )
    return int(row)


def _shift_warnings(
    request: IterationRequest, history: list[Step], resolvent: Resolvent, symmetric: bool
) -> list[str]:
    if request.rayleigh_shift:
        return caveats.straying_warnings(history, resolvent)
    # Inertia also counts the modes that a kept symmetry shuts out.
    return caveats.midway_warnings(history, None if symmetric else resolvent)


def _options(request: IterationRequest) -> Tree:
    return {
        "grid_chosen": request.lattice is None,
        "shift": request.shift,
        "start": getattr(request.start, "text", "a Python function"),
        "steps": request.steps,
        "point": None if request.point is None else np.array(request.point),
        "norm": request.norm,
        "rayleigh_shift": request.rayleigh_shift,
        "keep_symmetry": request.keep_symmetry,
        "petsc": " ".join(petsc_options().values()),
    }

"""The numerical work of `iterate`. Importing this module needs PETSc."""

import math
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.runtime import run_record
from parshift.paper.inverse_iteration import caveats
from parshift.paper.inverse_iteration.estimates import Estimator, Step
from parshift.paper.inverse_iteration.loop import has_converged, inverse_iteration, observed_rate
from parshift.paper.inverse_iteration.resolvent import Resolvent
from parshift.paper.projection import class_warnings, nothing_message, represent
from parshift.parallel import global_max
from parshift.problem.selection import Nearest
from parshift.results.iteration import ESTIMATES, Iteration
from parshift.storage.layout import Tree
from parshift.storage.modes import node_fields, relative_grid_error
from parshift.studies.choice import choose_lattice, discretize, on_a_resolving_grid
from parshift.studies.request import IterationRequest

_LARGEST_SHIFT = 1e150
"""Its square must not overflow."""


def compute_iteration(request: IterationRequest, comm: MPI.Comm) -> Iteration:
    """Collective."""
    started = time.perf_counter()
    if abs(request.shift) > _LARGEST_SHIFT:
        raise InputError(f"the shift is beyond {_LARGEST_SHIFT:g} in size; use other units")
    problem = request.problem
    first = request.lattice or choose_lattice(problem, Nearest(request.shift), request.order, comm)
    compute = partial(_iterate_on, request, started, comm)
    return on_a_resolving_grid(first, request.lattice is None, problem, compute)


def _iterate_on(
    request: IterationRequest, started: float, comm: MPI.Comm, lattice: Lattice
) -> tuple[Iteration, int | None]:
    with discretize(request.problem, lattice, request.order, comm) as disc, ExitStack() as cleanup:
        pencil = disc.pencil
        start, peak = _start_function(request, disc)
        node = None if request.point is None else _node_at(request.point, disc)
        symmetry = cleanup.enter_context(disc.symmetry(start)) if request.keep_symmetry else None
        resolvent = cleanup.enter_context(Resolvent(pencil, request.shift))
        estimator = Estimator(pencil, resolvent.tolerances, request.norm, node)
        iterate, history = inverse_iteration(
            symmetry.project(start) if symmetry else start,
            request.shift,
            resolvent,
            estimator,
            steps=request.steps,
            rayleigh_shift=request.rayleigh_shift,
            symmetrise=symmetry.project if symmetry else None,
        )
        # The sign is fixed as in `solve`, by a positive vector, so the ground state is positive.
        reference = 1 + pencil.noise(range(1))[0]
        iterate /= math.copysign(estimator.l2_norm(iterate), estimator.inner(reference, iterate))
        product, root = estimator.inner(start, iterate), math.sqrt(disc.norm_volume)
        symmetries = symmetry.names if symmetry else []
        warnings = [
            *disc.shape_warnings(),
            *class_warnings(disc, "start function", request.start),
            *caveats.estimate_warnings(history, iterate, estimator),
            *caveats.absent_mode_warnings(history, product / estimator.l2_norm(start), estimator),
            *_shift_warnings(request, history, resolvent, bool(symmetries)),
            *disc.resolution_warnings(history[-1].rayleigh),
        ]
        if symmetry and not symmetries:
            warnings.append("the problem and the start function share no symmetry on this grid")
        functions = {"eigenfunctions": iterate / root, "projection": peak * (product * iterate)}
        value = np.array([history[-1].rayleigh])
        errors = disc.error_estimator(pencil, value, iterate[:, None])
        result = Iteration(
            history=[
                {"step": number, **{name: getattr(step, name) for name in ESTIMATES}}
                for number, step in enumerate(history, 1)
            ],
            converged=has_converged(history),
            rate=observed_rate(history),
            coefficient=peak * (product * root),
            point=tuple(map(float, lattice.points(estimator.node or ()))),
            symmetries=symmetries,
            solver=resolvent.solver,
            unknowns=pencil.size,
            **run_record(comm, started, _options(request)),
            warnings=warnings,
            _normalisation=root / estimator.peak(iterate) if request.norm == "max" else 1.0,
            _grid_error=relative_grid_error(disc, errors, resolvent.tolerances.scales(value)),
            _problem=request.problem,
            _lattice=lattice,
            _splines=disc.record(),
            _fields={
                name: node_fields(disc, pencil.node_values(values[:, None]))
                for name, values in functions.items()
            },
        )
        # Before it has converged, the quotient may be far above any mode that is wanted.
        return result, disc.finer_grid(result.eigenvalue) if result.converged else None


def _start_function(request: IterationRequest, disc: Discretization) -> tuple[Floats, float]:
    """Its values divided by their largest magnitude, and that magnitude."""
    values = represent(disc, "start function", request.start)
    peak = global_max(disc.comm, np.abs(values))
    if not peak:
        raise InputError(f"the start function {nothing_message(disc.problem)}")
    if not 1e-250 < peak < 1e250:  # Leaves room to scale the projection back up.
        raise InputError(f"the start function's size, {peak:.3g}, is beyond 1e-250 to 1e250")
    return values / peak, peak


def _node_at(point: tuple[float, ...], disc: Discretization) -> list[int]:
    """The indices of the node nearest the point."""
    pencil, lattice = disc.pencil, disc.lattice
    with np.errstate(over="ignore"):
        node = np.rint(np.subtract(point, lattice.origin) / lattice.spacing)
    node = disc.folding.independent(node)
    if global_max(pencil.comm, (node == pencil.node_indices.T).all(axis=1)) <= 0:
        raise InputError(
            f"the point ({', '.join(f'{value:g}' for value in point)}) is outside the domain, "
            "or so near its boundary that the nearest grid node is not inside"
        )
    return [int(index) for index in node]


def _shift_warnings(
    request: IterationRequest, history: list[Step], resolvent: Resolvent, symmetric: bool
) -> list[str]:
    if request.rayleigh_shift:
        return caveats.rayleigh_shift_warnings(history, resolvent)
    # Inertia also counts the modes that keeping a symmetry excludes.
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
    }

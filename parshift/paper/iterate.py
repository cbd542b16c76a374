"""The numerical work of `iterate`, and the warnings on figures that may mislead.

The warnings' rules are heuristics of ours. Their constants decide whether a warning is given, and
no number. Importing this module needs PETSc.
"""

import math
import time
from contextlib import ExitStack
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, SAME_EIGENVALUE
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.jobs.runtime import run_record
from parshift.paper.iteration import (
    MIDWAY_RATE,
    SMALL_SHARE,
    Estimator,
    Step,
    has_converged,
    inverse_iteration,
    midway_message,
    observed_rate,
)
from parshift.paper.projection import (
    MOSTLY_ROUNDING,
    class_warnings,
    inner,
    l2_norm,
    represent_scaled,
)
from parshift.paper.resolvent import Resolvent
from parshift.parallel import global_max
from parshift.problem.selection import Nearest
from parshift.problem.walls.folding import Folding
from parshift.results.iteration import ESTIMATES, Iteration
from parshift.results.spaces import StoredSpace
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
        start, peak = represent_scaled(disc, "start function", request.start)
        if not 1e-250 < peak < 1e250:  # Leaves room to scale the projection back up.
            raise InputError(f"the start function's size, {peak:.3g}, is beyond 1e-250 to 1e250")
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
        iterate /= math.copysign(l2_norm(pencil, iterate), inner(pencil, reference, iterate))
        product, root = inner(pencil, start, iterate), math.sqrt(disc.norm_volume)
        symmetries = symmetry.names if symmetry else []
        if request.rayleigh_shift:
            on_the_shift = _rayleigh_shift_warnings(history, resolvent)
        else:  # Inertia also counts the modes that keeping a symmetry excludes.
            on_the_shift = _midway_warnings(history, None if symmetries else resolvent)
        warnings = [
            *disc.shape_warnings(),
            *class_warnings(disc, "start function", request.start),
            *_estimate_warnings(history, iterate, estimator),
            *_absent_mode_warnings(history, product / l2_norm(pencil, start), estimator),
            *on_the_shift,
            *disc.dip_warnings(),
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
            _space=StoredSpace(disc.record()),
            _fields={
                name: node_fields(disc, pencil.node_values(values[:, None]))
                for name, values in functions.items()
            },
        )
        # Before it has converged, the quotient may be far above any mode that is wanted.
        return result, disc.finer_grid(result.eigenvalue) if result.converged else None


def _node_at(point: tuple[float, ...], disc: Discretization) -> list[int]:
    """The indices of the node nearest the point."""
    pencil, lattice = disc.pencil, disc.lattice
    with np.errstate(over="ignore"):
        node = np.rint(np.subtract(point, lattice.origin) / lattice.spacing)
    node = Folding(lattice, disc.problem.walls).independent(node)
    if global_max(pencil.comm, (node == pencil.node_indices.T).all(axis=1)) <= 0:
        raise InputError(
            f"the point ({', '.join(f'{value:g}' for value in point)}) is outside the domain, "
            "or so near its boundary that the nearest grid node is not inside"
        )
    return [int(index) for index in node]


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


def _estimate_warnings(history: list[Step], iterate: Floats, estimator: Estimator) -> list[str]:
    """On the estimates of the last step. Collective."""
    last, tolerances, warnings = history[-1], estimator.tolerances, []
    if last.residual > DEFAULT_TOLERANCE:
        cause = "not converged"
        if has_converged(history):
            cause = "rounding allows no less on a grid this fine"
        warnings.append(f"the residual is {last.residual:.1e} at step {len(history)}: {cause}")
    if last.shift - last.rayleigh > SAME_EIGENVALUE * tolerances.scale(last.rayleigh):
        warnings.append(
            "the norm ratio is invalid: the shift is above the eigenvalue, so it tends to "
            "2 shift - eigenvalue"
        )
    if abs(estimator.at_point(iterate)) <= DEFAULT_TOLERANCE * estimator.peak(iterate):
        warnings.append(
            "the pointwise estimate is unreliable: the point is on the nodal set, or where the "
            "eigenfunction all but vanishes"
        )
    return warnings


def _midway_warnings(history: list[Step], resolvent: Resolvent | None) -> list[str]:
    """Whether the shift is about midway between two eigenvalues. Collective.

    With a resolvent, inertia counts also find a neighbour that is absent from the iterate.
    """
    last = history[-1]
    # Near convergence rounding hides the second Ritz value, so take the last step that has one.
    earlier = next((step for step in reversed(history) if step.ritz), last)
    same_mode = abs(earlier.rayleigh - last.rayleigh) <= SMALL_SHARE * last.distance
    if same_mode and (message := midway_message(earlier)):
        return [message]
    shift, offset = last.shift, last.shift - last.rayleigh
    if resolvent is None or last.residual * abs(last.rayleigh) > SMALL_SHARE * abs(offset):
        return []
    near, far = shift + offset * MIDWAY_RATE, shift + offset / MIDWAY_RATE
    if not resolvent.count_between(shift, far) or resolvent.count_between(shift, near) != 0:
        return []
    return [
        f"the shift {shift:.9g} is about midway between the eigenvalue {last.rayleigh:.6g} and "
        f"one near {shift + offset:.3g}, so the start function decides which is reached"
    ]


def _rayleigh_shift_warnings(history: list[Step], resolvent: Resolvent) -> list[str]:
    """Rayleigh shifts can pass the eigenvalue nearest the first shift. Collective."""
    shift, last = history[0].shift, history[-1]
    error = (last.residual + DEFAULT_TOLERANCE) * resolvent.tolerances.scale(last.rayleigh)
    radius = abs(last.rayleigh - shift) - 2 * error
    if radius > 0 and (nearer := resolvent.count_between(shift - radius, shift + radius)):
        return [
            f"the Rayleigh shifts reached {last.rayleigh:.9g}, which is not the eigenvalue "
            f"nearest {shift:.9g}: the grid has {nearer} nearer"
        ]
    return []


def _absent_mode_warnings(history: list[Step], overlap: float, estimator: Estimator) -> list[str]:
    """Whether a mode has grown from rounding errors, and not from the start function. Collective.

    `overlap` is the cosine between the start function and the last iterate.
    """
    last, pencil = history[-1], estimator.pencil
    value, share = last.rayleigh, _initial_share(history, last.rayleigh, last.distance)
    if (ritz := last.ritz) and (distance := abs(ritz.second - last.shift)) < last.distance:
        second_share = ritz.second_coefficient * _initial_share(history, ritz.second, distance)
        if second_share < share:
            value, share = ritz.second, second_share
    elif has_converged(history):
        share = min(share, abs(overlap))
    elif last.residual * abs(last.rayleigh) > last.distance:
        return []  # No single mode dominates yet.
    rounding = 2 * last.residual_floor * estimator.tolerances.scale(last.rayleigh)
    if share > max(MOSTLY_ROUNDING, rounding / pencil.weyl_law.reach(value, 1.0)):
        return []
    return [
        f"rounding has seeded the mode at {value:.6g}, which is absent from the start function; "
        "--keep-symmetry shuts out modes that a symmetry excludes"
    ]


def _initial_share(history: list[Step], value: float, distance: float) -> float:
    """The share of the start function from which a mode would have grown to fill the iterate.

    A step multiplies it by ‖v‖ / (‖w‖ |value − σ|). `distance` is |value − σ| for the
    last shift, where a difference could have lost its digits.
    """
    shift = history[-1].shift
    growth = sum(
        math.log(step.distance)
        - math.log(distance if step.shift == shift else max(abs(value - step.shift), distance))
        for step in history
    )
    return math.exp(-max(growth, 0.0))

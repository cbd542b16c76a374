"""Derivatives from the modes themselves, by first-order perturbation theory. Collective.

The slopes of an eigenvalue's branches are the eigenvalues of the small matrix that `forms.py`
integrates. Their error depends on how well the space holds the derivatives of the modes, of which
the eigenvalues' bars know nothing. So they are computed again on a coarser space of another order.
That takes one solve, however many parameters there are.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import ConvergenceError, InputError
from parshift.expressions import Expression
from parshift.parallel import on_root
from parshift.problem.features import sampled
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.selection import Indices
from parshift.problem.walls.conditions import Kind, rounding_distance
from parshift.problem.walls.shape import Shape
from parshift.results.spectrum import Spectrum
from parshift.splines.spec import trace
from parshift.studies.derivatives.forms import Integrals, Motion, integrals
from parshift.studies.derivatives.parameter import STEP, Parameter, breaks_of, is_in_place
from parshift.studies.derivatives.slopes import (
    Slopes,
    Solve,
    best_effort,
    clusters,
    rows_within,
    widened,
)
from parshift.studies.derivatives.velocity import fitted_velocity
from parshift.studies.request import SpectrumRequest

_ANGLE = re.compile(r"a(rc)?tan")
"""An angle jumps at its branch cut, which is not traced as an interface."""
_COARSER = 10
"""The factor on the accuracy of the second solve."""
_OTHER_STEP = 0.618
"""The second solve's problem is differenced with this share of the first's step, so that their
slopes also differ if the problem is not smooth on that scale."""
_SAFETY = 3.0
"""The safety factor of two parts of a derivative's error: its change between the two spaces, and
the size of its terms times the eigenvalue's relative error bar."""


def perturbation_slopes(
    spectrum: Spectrum,
    request: SpectrumRequest,
    parameters: Sequence[Parameter],
    solve: Solve,
    comm: MPI.Comm,
) -> dict[str, Slopes]:
    """For those of the parameters to which it applies."""
    order, accuracy = spectrum._space.order, request.accuracy
    if not (order and accuracy and spectrum.indices.all()):
        return {}
    motions = [
        (each, (one, other))
        for each in parameters
        if (one := _motion(each, 1.0, spectrum, accuracy, comm))
        and (other := _motion(each, _OTHER_STEP, spectrum, accuracy, comm))
    ]
    if not motions:
        return {}
    try:
        fine, sizes = spectrum, [rows.stop - rows.start for rows in clusters(spectrum, spectrum)]
        if not spectrum._fields or (np.repeat(sizes, sizes) != spectrum.multiplicities).any():
            fine = best_effort(solve, replace(request, selection=widened(spectrum), start=spectrum))
        if not (fine._space.order and fine.errors is not None):
            return {}
        bars = fine.errors / fine._scales
        second = replace(
            request,
            selection=Indices(*fine.indices[[0, -1]].tolist()),
            order=fine._space.order - 2 if fine._space.order > 4 else 6,
            accuracy=min(_COARSER * max(accuracy, float(bars.max())), 0.1),
        )
        coarse = best_effort(solve, second)
        both = [
            integrals(x, [pair[k] for _, pair in motions]) for k, x in enumerate((fine, coarse))
        ]
    except (ConvergenceError, InputError):  # Differences may still serve, or will name the cause.
        return {}

    def slopes() -> dict[str, Slopes]:
        found, multiple, masses = {}, clusters(spectrum, fine), both[0].mass.diagonal().real
        # The two spaces' slopes may agree by chance, so the eigenvalues' bars give a lower limit.
        shares = np.maximum(
            _SAFETY * bars, 0 if coarse.errors is None else coarse.errors / fine._scales
        )
        for number, (parameter, _) in enumerate(motions):
            if not all(np.isfinite(each.rates[number]).all() for each in both):
                continue
            values, others = (_branch_slopes(each, number, multiple) for each in both)
            errors = (both[0].errors[number] + shares * both[0].sizes[number]) / masses
            errors += _SAFETY * np.abs(values - others) + bars * fine._scales / parameter.unit
            for rows in multiple:
                errors[rows] = errors[rows].max()
            errors[np.isnan(errors)] = np.inf
            found[parameter.name] = Slopes(values, errors).take(rows_within(spectrum, fine))
        return found

    return on_root(comm, slopes)


def _branch_slopes(found: Integrals, number: int, multiple: list[slice]) -> Floats:
    """The slopes. A small mass matrix is definite, and nearly a multiple of the identity."""
    blocks = (np.linalg.solve(found.mass[at, at], found.rates[number, at, at]) for at in multiple)
    return np.concatenate([np.sort(np.linalg.eigvals(each).real) for each in blocks])


def _motion(
    parameter: Parameter, share: float, spectrum: Spectrum, accuracy: float, comm: MPI.Comm
) -> Motion | None:
    """None if the space's quadrature or a smooth velocity can't follow what the parameter does."""
    problem, unit = parameter.problem, parameter.unit
    step = share * STEP * np.clip(abs(parameter.value), unit / 10, unit).item()
    spec = spectrum._space.spec(problem)
    spacing = np.array(spec.mesh.lattice.spacing) / spec.degree
    try:
        before, after = (parameter.problem_at(parameter.value + t) for t in (-step, step))
        stays = on_root(comm, lambda: all(is_in_place(problem, x) for x in (before, after)))
        if not on_root(comm, partial(_is_integrable, problem, after, stays, spacing)):
            return None
        if stays and not problem.has_interfaces:
            return Motion(before, after, step, None)
        if problem.domain.dim == 3:
            return None
        # Even an interface that stays is not cut while the coefficient's jump across it is 0.
        shapes = cast(list[Shape], [trace(before, comm), spec.shape, trace(after, comm)])
    except (ConvergenceError, InputError):
        return None
    if not stays and problem.has_interfaces and not _has_inner_interface(problem, shapes[1]):
        return None
    # Where Hadamard's integral corrects the velocity's misfit, the fit needs only half the digits.
    # That integral is not used with corner functions, Robin walls or interfaces.
    is_corrected = problem.domain.dim == 2 and not (
        len(spec.corners) or problem.walls.robin or problem.has_interfaces
    )
    problems, tolerance = (before, problem, after), accuracy**0.5 / 10 if is_corrected else accuracy
    velocity = on_root(comm, lambda: fitted_velocity(problems, shapes, step, tolerance))
    return Motion(before, after, step, None if stays else velocity) if velocity else None


def _is_integrable(problem: Problem, other: Problem, stays: bool, spacing: Floats) -> bool:
    """Whether the change is smooth within the elements, which were made for `problem` alone.

    Their quadrature is sure to meet a peak that is as wide as the spacing.
    """
    ours, theirs = ([*x.coefficients, *filter(None, [x.walls.robin])] for x in (problem, other))
    if len(ours) != len(theirs) or problem.revolve != other.revolve:
        return False
    if problem.poles.order.size or other.poles.order.size:
        return False
    # A velocity would carry points across a jump that the boundary does not have.
    are_written = all(isinstance(x, Expression) and not _ANGLE.search(x.source) for x in ours)
    if not (stays or (are_written and not breaks_of(problem, problem.walls.robin))):
        return False
    for old, new in zip(ours, theirs, strict=True):
        if old is new or getattr(old, "tree", old) == getattr(new, "tree", new):
            continue
        if isinstance(new, Expression) and not new.variables:
            continue
        if old is problem.walls.robin:
            return False
        if breaks_of(problem, old) == breaks_of(other, new):
            sample, change = problem.survey.interior, partial(_change, old, new)
            if sample.features(change) or sample.is_hidden(sample.summits(change), spacing).any():
                return False
    return True


def _change(old: Coefficient, new: Coefficient, *points: Floats) -> Floats:
    return sampled(new, np.array(points)) - sampled(old, np.array(points))


def _has_inner_interface(problem: Problem, shape: Shape) -> bool:
    """If there is none, the coefficients' jumps may have been too intricate to trace."""
    ends = shape.ends.reshape(len(shape.kinds), -1, problem.domain.dim)
    middles = ends[shape.kinds == Kind.INTERFACE].mean(axis=1)[..., None]
    distances = np.abs(middles - problem.domain.bounds).min(axis=(1, 2))
    return bool((distances > rounding_distance(problem.domain)).any())

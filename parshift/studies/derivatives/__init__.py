"""The derivatives of eigenvalues with respect to a problem's parameters.

`perturbation.py` takes them from the modes. Where that does not apply, or its error is large,
`differences.py` solves at nearby values. Everything here is collective, and importing it needs
PETSc.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError
from parshift.problem.problem import Problem
from parshift.results.spectrum import Spectrum
from parshift.studies.derivatives.differences import Differences
from parshift.studies.derivatives.parameter import Parameter
from parshift.studies.derivatives.perturbation import perturbation_slopes
from parshift.studies.derivatives.slopes import Slopes, Solve
from parshift.studies.request import SpectrumRequest

_DOUBTFUL = 0.1
"""A derivative whose relative error may be larger gets a warning."""
_DIFFERENCE_ERROR_FACTOR = 3.0
"""Finite differences have a relative error of about this times accuracy^(2/3). That only decides
whether they are tried."""


def with_derivatives(
    spectrum: Spectrum,
    request: SpectrumRequest,
    parameters: Mapping[str, float],
    problem_at: Callable[[str, float], Problem],
    solve: Solve,
    comm: MPI.Comm,
) -> Spectrum:
    """The answer to a request, with dλ/dname for each of the parameters.

    `problem_at` gives the problem with one parameter changed, or raises InputError.
    """
    started, found, warnings = time.perf_counter(), dict[str, Slopes](), list(spectrum.warnings)
    fields = spectrum._fields if request.eigenfunctions else {}
    request = replace(request, check=False, certify=False, eigenfunctions=True, start=None)
    given = [
        Parameter.of(name, value, request.problem, partial(problem_at, name), comm)
        for name, value in parameters.items()
    ]
    known = dict.fromkeys(parameters, Slopes(np.empty(0), np.empty(0)))
    if len(spectrum.eigenvalues):
        known = perturbation_slopes(spectrum, request, given, solve, comm)
    differences = Differences(spectrum, request, solve, comm)
    for parameter in given:
        name, slopes = parameter.name, known.get(parameter.name)
        # Differences keep about two thirds of the digits, so they are tried only to beat that.
        attainable = _DIFFERENCE_ERROR_FACTOR * (request.accuracy or 0.0) ** (2 / 3)
        if slopes is None or _inaccurate_rows(slopes, attainable, spectrum, parameter):
            try:
                slopes = differences.slopes(parameter).or_better(slopes)
            except ConvergenceError as error:
                if slopes is None:
                    failure = ConvergenceError(f"no derivative with respect to {name}: {error}")
                    failure.result = replace(spectrum, _failure=str(failure))
                    raise failure from error
        found[name] = slopes
        if rows := _inaccurate_rows(slopes, _DOUBTFUL, spectrum, parameter):
            warnings.append(
                f"the derivative with respect to {name} is uncertain at the eigenvalue "
                f"{spectrum.eigenvalues[rows[0]]:.6g}"
                f"{f' and {len(rows) - 1} more' if rows[1:] else ''}: the eigenvalues are too "
                "coarse, or not smooth in it"
            )
    return replace(
        spectrum,
        derivatives={name: each.values for name, each in found.items()},
        derivative_errors={name: each.errors for name, each in found.items()},
        warnings=warnings,
        seconds=spectrum.seconds + comm.bcast(time.perf_counter() - started),
        _fields=fields,
        _parameters=dict(parameters),
    )


def _inaccurate_rows(
    slopes: Slopes, share: float, spectrum: Spectrum, parameter: Parameter
) -> list[int]:
    """The rows whose relative errors are above a share. A slope of 0 is measured against λ."""
    sizes = np.abs(slopes.values) + spectrum._scales / parameter.unit
    return list(np.flatnonzero(~(slopes.errors <= share * sizes)))

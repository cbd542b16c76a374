"""The derivatives of eigenvalues with respect to a problem's parameters.

Everything here is collective, and importing it needs PETSc.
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
from parshift.studies.derivatives.slopes import Parameter, Slopes, Solve
from parshift.studies.request import SpectrumRequest

_DOUBTFUL = 0.1
"""A derivative whose relative error may be larger gets a warning."""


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
    request = replace(request, check=False, certify=False, eigenfunctions=True, start=None)
    differences = Differences(spectrum, request, solve, comm)
    for name, value in parameters.items():
        parameter = Parameter(name, value, request.problem, partial(problem_at, name))
        if not len(spectrum.eigenvalues):
            found[name] = Slopes(np.empty(0), np.empty(0))
            continue
        try:
            found[name] = slopes = differences.slopes(parameter)
        except ConvergenceError as error:
            failure = ConvergenceError(f"no derivative with respect to {name}: {error}")
            failure.result = replace(spectrum, _failure=str(failure))
            raise failure from error
        sizes = np.abs(slopes.values) + spectrum._scales / parameter.unit
        if rows := np.flatnonzero(~(slopes.errors < _DOUBTFUL * sizes)).tolist():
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
        _parameters=dict(parameters),
    )

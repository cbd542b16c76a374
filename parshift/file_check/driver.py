"""Load a file, build its discrete problem again, and check what its kind of result claims.

A spectrum's eigenvalues are those of one discrete problem. For limits of the continuous problem,
the finest grid's pairs are checked and then the extrapolation; the file holds no eigenfunctions of
the coarser grids, so their values are taken as they stand. `iterate` and `decompose` project a
function on eigenspaces.
"""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.file_check.examination import Examination
from parshift.paper.projection import represent
from parshift.parallel import global_max, global_sum, on_root
from parshift.problem.selection import Between, Indices
from parshift.results.base import Report, Result
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration
from parshift.results.loading import load_verified
from parshift.results.refinement import Refinement
from parshift.results.spectrum import EXTRAPOLATION, Check, Spectrum
from parshift.results.sweep import Sweep
from parshift.splines.keys import KeyMismatchError
from parshift.splines.scheme import Splines
from parshift.stencil.scheme import FiniteDifferences
from parshift.storage.files import file_name
from parshift.storage.layout import lost_parts
from parshift.storage.reading import DamagedResultError
from parshift.studies.extrapolation.estimate import extrapolate
from parshift.studies.extrapolation.plan import plan_for
from parshift.verify.cross_check import compare_with_slepc, require_slepc

_TOLERANCE_MARGIN, _RESIDUAL_MARGIN = 1.01, 2
"""A recomputed residual may exceed the file's tolerance, and its stated residual, this much."""
_VALUE_ERROR = 1e-12
"""The relative error that is assumed in each grid's values."""
_TOLERANCE = 1e-7
"""Of the function's norm, in a sum or an inner product; or of an eigenvalue's scale."""
_TERM_RESIDUAL = 1e-5
"""A term's residual is not stored. It is at most a few times the solver's loosest tolerance."""
_ONLY_VALUES = "only the eigenvalues were checked, since the file holds no spline coefficients"


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Verdict(Report):
    """What `parshift check` says of a file."""

    check: Check
    measurements: list[str]

    @property
    def failure(self) -> str | None:
        return self.check.failure

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"check": self.check.to_dict()}

    def __str__(self) -> str:
        return "\n".join([*self.measurements, str(self.check)])


def verify_file(path: str, comm: MPI.Comm) -> Verdict:
    """Collective. Damage is a verdict; a file that is not a result at all is an InputError."""
    started = time.perf_counter()
    measurements: list[str] = []
    warnings: list[str] = []
    try:
        result = _load(path, comm)
        with _discretization(result, path, comm) as disc:
            exam = Examination(disc, result)
            if isinstance(result, Iteration):
                _examine_iteration(exam, result)
            elif isinstance(result, Decomposition):
                _examine_decomposition(exam, result)
            elif isinstance(result, Spectrum) and result.solver != EXTRAPOLATION:
                _examine_spectrum(exam, result)
            else:
                _examine_limits(exam, result)
            check, measurements = Check(exam.findings, exam.difference), exam.measurements
            warnings = [*exam.warnings, *disc.shape_warnings()]
    except (DamagedResultError, KeyMismatchError) as error:
        check = Check([str(error)], None)
    seconds = global_max(comm, time.perf_counter() - started)
    return Verdict(
        check=check, measurements=measurements, ranks=comm.size, seconds=seconds, warnings=warnings
    )


def _load(path: str, comm: MPI.Comm) -> Spectrum | Iteration | Decomposition | Refinement:
    result = load_verified(file_name(path), comm)
    if isinstance(result, Sweep):
        raise InputError(f"{path!r} is intact, but a sweep holds no modes; give sweep --check")
    if lost := lost_parts(result._problem):
        raise InputError(
            f"cannot redo the residuals or the SLEPc comparison of {path!r}: a file can't hold "
            f"the Python function that gave its {' and '.join(lost)}; pass check=True to "
            "parshift.solve instead"
        )
    require_slepc(comm)
    return result


def _discretization(result: Result, path: str, comm: MPI.Comm) -> Discretization:
    problem, lattice = result._problem, result._lattice
    if not result._space.splines:
        return FiniteDifferences(problem, lattice, comm, coloured=False)
    try:
        spec = result._space.spec(problem)
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedResultError(f"{path!r} is damaged in /splines: {error}") from error
    disc = Splines(problem, lattice, spec, comm)
    if disc.pencil.size != result.unknowns:
        disc.close()
        raise DamagedResultError(f"{path!r} is damaged: /splines does not fit its coefficients")
    return disc


def _examine_spectrum(exam: Examination, spectrum: Spectrum) -> None:
    disc, values = exam.disc, spectrum.eigenvalues
    vectors = exam.vectors("eigenfunctions")
    _examine_selection(exam, spectrum)
    tol = spectrum._options.get("tol", DEFAULT_TOLERANCE)
    tol = np.inf if spectrum._may_have_stopped_early else tol
    stated = np.minimum(_TOLERANCE_MARGIN * tol, _RESIDUAL_MARGIN * spectrum.residuals)
    exam.measure_pairs(vectors, values, spectrum._scales, stated, spectrum.m)
    if len(values) and not disc.problem.is_complex:
        with np.errstate(all="ignore"):
            sums = global_sum(disc.comm, disc.pencil.node_values(vectors).sum(axis=0))
        is_exempt = (spectrum.indices != 1) | (spectrum.multiplicities > 1)
        exam.require(values, {"the ground state is not positive": (sums > 0) | is_exempt})
    del vectors
    if not exam.findings:
        check, exam.warnings = compare_with_slepc(disc, spectrum)
        exam.findings, exam.difference = check.findings, check.max_relative_difference


def _examine_selection(exam: Examination, spectrum: Spectrum) -> None:
    selection, values, indices = spectrum._selection, spectrum.eigenvalues, spectrum.indices
    exam.expect(np.all(np.diff(values) >= 0), "the eigenvalues are not in ascending order")
    known = np.flatnonzero(indices)
    starts = set(map(int, indices[known] - known))
    if isinstance(selection, Indices):
        starts.add(selection.first)
        wanted = selection.last - selection.first + 1
    else:
        wanted = len(values) if isinstance(selection, Between) else selection.count
    exam.expect(
        len(values) == wanted, f"{wanted} pairs were asked for, and the file holds {len(values)}"
    )
    are_consecutive = len(starts) <= 1 and min(starts, default=1) >= 1
    exam.expect(are_consecutive, "the indices are not the consecutive ones that were asked for")
    if spectrum.certified:
        exam.expect(indices.all(), "the result is marked certified, but an index is missing")


def _examine_limits(exam: Examination, result: Refinement | Spectrum) -> None:
    vectors = exam.vectors("eigenfunctions")
    if isinstance(result, Refinement):
        values, residuals = result._sequences[-1], result._residuals
    else:
        values, residuals = exam.quotients(vectors), result.residuals
    exam.measure_pairs(vectors, values, exam.scales(values), _RESIDUAL_MARGIN * residuals)
    del vectors
    is_ordered = np.all(np.diff(result.eigenvalues) >= 0) and np.all(np.diff(result.indices) == 1)
    exam.expect(is_ordered, "the eigenvalues are not ascending, with consecutive indices")
    first, multiplicities = exam.locate(values)
    if exam.findings or not len(values):
        return
    if result._space.splines:
        # Nothing was extrapolated, so the indices are those of the splines.
        is_placed = (first <= result.indices) & (result.indices < first + multiplicities)
        is_same = values == result.eigenvalues
        exam.require(values, {"the index or value is not the splines'": is_placed & is_same})
        return
    # Modes may change places between the finest grid and the limit, but only with others that lie
    # within the distance still to go.
    bars = 0.0 if result.errors is None else np.nan_to_num(result.errors, posinf=0)
    reach = 2 * (np.abs(values - result.eigenvalues) + bars).max()
    nearby = find_eigenpairs(
        exam.disc.pencil, Indices(*map(int, result.indices[[0, -1]])), keep_vectors=False
    )
    is_placed = np.abs(nearby.values - values) <= reach + _TOLERANCE * exam.scales(values)
    exam.require(values, {"the index is not that of a value near it on the finest grid": is_placed})
    if isinstance(result, Refinement):
        _examine_extrapolation(exam, result)
    else:
        exam.warnings.append("only the finest grid was checked, since the file holds no other")


def _examine_extrapolation(exam: Examination, study: Refinement) -> None:
    limits, errors = on_root(exam.disc.comm, lambda: _extrapolated_again(study))
    is_near = ~(np.abs(limits - study.eigenvalues) > errors + study.errors)
    exam.require(study.eigenvalues, {"the limit does not follow from the grids' values": is_near})
    exam.measurements.append(
        f"limits extrapolated again: {np.count_nonzero(np.isfinite(errors))} of {len(errors)}"
    )


def _extrapolated_again(study: Refinement) -> Floats:
    """The limits and their bars, as (2, n)."""
    plan = plan_for(study._problem)
    sizes = zip(study._grids, study._spacings, strict=True)
    lattices = [plan.lattice_beside(study._lattice, shape, spacing) for shape, spacing in sizes]
    estimates = [
        extrapolate(plan, lattices, values, _VALUE_ERROR * abs(values[-1]))
        for values in study._sequences.T
    ]
    return np.array([(each.value, each.error) for each in estimates]).T


def _examine_iteration(exam: Examination, run: Iteration) -> None:
    values, residual = np.array([run.eigenvalue]), run.history[-1]["residual"]
    if exam.has_vectors("eigenfunctions"):
        iterate, projection = exam.vectors("eigenfunctions"), exam.vectors("projection")
        exam.measure_pairs(iterate, values, exam.scales(values), _RESIDUAL_MARGIN * residual)
        gap = exam.norm((projection - run.coefficient * iterate) / (abs(run.coefficient) or 1.0))
        exam.expect(
            gap <= _TOLERANCE, "the projection is not the coefficient times the last iterate"
        )
        if (start := _function(exam, run._options.get("start"))) is not None:
            gap = abs(exam.disc.pencil.gram(start, iterate)[0, 0] - run.coefficient)
            is_right = gap <= _TOLERANCE * exam.norm(start)
            exam.expect(is_right, "the coefficient is not that of the start function")
    else:
        exam.warnings.append(_ONLY_VALUES)
    if run.converged:
        exam.locate(values)
    else:
        exam.warnings.append("the iteration had not converged, so SLEPc was not asked")


def _examine_decomposition(exam: Examination, series: Decomposition) -> None:
    values, sizes = series.eigenvalues, series.coefficients
    if exam.has_vectors("projections"):
        terms = exam.vectors("projections") / series.norm
        remainder = exam.vectors("remainder") / series.norm
        with np.errstate(all="ignore"):
            units = terms * (series.norm / sizes)
        exam.measure_pairs(units, values, exam.scales(values), _TERM_RESIDUAL)
        shares = exam.disc.pencil.gram(units, remainder)[:, 0]
        exam.require(values, {"the remainder holds a part of the term": abs(shares) <= _TOLERANCE})
        total = terms.sum(axis=1, keepdims=True) + remainder
        fault = "the terms and the remainder do not add up to"
        exam.expect(abs(exam.norm(total) - 1) <= _TOLERANCE, f"{fault} the stated norm")
        if (function := _function(exam, series._function)) is not None:
            gap = exam.norm(total - function / series.norm)
            exam.expect(gap <= _TOLERANCE, f"{fault} the function")
    else:
        exam.warnings.append(_ONLY_VALUES)
    _, multiplicities = exam.locate(values)
    if not exam.findings:
        is_right = multiplicities == series.multiplicities
        exam.require(values, {"the multiplicity is not the grid's": is_right})


def _function(exam: Examination, text: str | None) -> Floats | None:
    """As a column whose norm in M is its L2 norm; None unless it was an expression."""
    try:
        expression = Expression(text or "")
    except InputError:
        exam.warnings.append("the file does not hold the function, so it was not compared")
        return None
    return represent(exam.disc, "function", expression)[:, None] * math.sqrt(exam.disc.norm_volume)

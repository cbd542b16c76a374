"""What is checked in each kind of result.

A spectrum's eigenvalues are those of one discrete problem. For limits of the continuous problem,
the finest grid's pairs are checked and then the extrapolation; the file holds no eigenfunctions of
the coarser grids, so their values are taken as they stand. `iterate` and `decompose` project a
function on eigenspaces.
"""

import itertools
import math

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.tolerances import DEFAULT_TOLERANCE
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.file_check.examination import Examination
from parshift.geometry.lattice import Lattice
from parshift.paper.projection import represent
from parshift.parallel import global_sum, on_root
from parshift.problem.selection import Between, Indices
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration
from parshift.results.refinement import Refinement
from parshift.results.spectrum import Spectrum
from parshift.studies.extrapolation.estimate import extrapolate
from parshift.studies.extrapolation.plan import Plan, plan_for
from parshift.verify.cross_check import compare_with_slepc

_TOLERANCE_MARGIN, _RESIDUAL_MARGIN = 1.01, 2
"""A recomputed residual may exceed the file's tolerance, and its stated residual, this much."""
_VALUE_ERROR = 1e-12
"""The relative error that is assumed in each grid's values."""
_TOLERANCE = 1e-7
"""Of the function's norm, in a sum or an inner product; or of an eigenvalue's scale."""
_TERM_RESIDUAL = 1e-5
"""A term's residual is not stored. It is at most a few times the solver's loosest tolerance."""
_ONLY_VALUES = "only the eigenvalues were checked, since the file holds no spline coefficients"


def examine_spectrum(examination: Examination, spectrum: Spectrum) -> None:
    disc, values = examination.disc, spectrum.eigenvalues
    vectors = examination.vectors("eigenfunctions")
    examination.findings += _selection_findings(spectrum)
    tol = spectrum._options.get("tol", DEFAULT_TOLERANCE)
    stated = np.minimum(_TOLERANCE_MARGIN * tol, _RESIDUAL_MARGIN * spectrum.residuals)
    examination.measure_pairs(vectors, values, spectrum._scales, stated)
    if len(values):
        with np.errstate(all="ignore"):
            sums = global_sum(disc.comm, disc.pencil.node_values(vectors).sum(axis=0))
        is_exempt = (spectrum.indices != 1) | (spectrum.multiplicities > 1)
        examination.require(values, {"the ground state is not positive": (sums > 0) | is_exempt})
    del vectors
    if not examination.findings:
        check, examination.warnings = compare_with_slepc(disc.pencil, spectrum)
        examination.findings, examination.difference = check.findings, check.max_relative_difference


def _selection_findings(spectrum: Spectrum) -> list[str]:
    selection, values, indices = spectrum._selection, spectrum.eigenvalues, spectrum.indices
    findings = []
    if np.any(np.diff(values) < 0):
        findings.append("the eigenvalues are not in ascending order")
    first = None
    if not isinstance(selection, Between):
        if isinstance(selection, Indices):
            first, wanted = selection.first, selection.last - selection.first + 1
        else:
            wanted = selection.count
        if len(values) != wanted:
            findings.append(f"{wanted} pairs were asked for, and the file holds {len(values)}")
    known = np.flatnonzero(indices)
    starts = {*map(int, indices[known] - known), *([first] if first else [])}
    if len(starts) > 1 or min(starts, default=1) < 1:
        findings.append("the indices are not the consecutive ones that were asked for")
    if spectrum.certified and len(known) < len(indices):
        findings.append("the result is marked certified, but an index is missing")
    return findings


def examine_limits(examination: Examination, result: Refinement | Spectrum) -> None:
    vectors = examination.vectors("eigenfunctions")
    if isinstance(result, Refinement):
        values, residuals = result._sequences[-1], result._residuals
    else:
        values, residuals = examination.quotients(vectors), result.residuals
    examination.measure_pairs(
        vectors, values, examination.scales(values), _RESIDUAL_MARGIN * residuals
    )
    del vectors
    if np.any(np.diff(result.eigenvalues) < 0) or np.any(np.diff(result.indices) != 1):
        examination.findings.append("the eigenvalues are not ascending, with consecutive indices")
    first, multiplicities = examination.locate(values)
    if examination.findings or not len(values):
        return
    if not result._space.IS_EXTRAPOLATED:
        # Nothing was extrapolated, so the indices are those of the splines.
        is_placed = (first <= result.indices) & (result.indices < first + multiplicities)
        is_same = values == result.eigenvalues
        examination.require(values, {"the index or value is not the splines'": is_placed & is_same})
        return
    # Modes may change places between the finest grid and the limit, but only with others that lie
    # within the distance still to go.
    bars = 0.0 if result.errors is None else np.nan_to_num(result.errors, posinf=0)
    reach = 2 * (np.abs(values - result.eigenvalues) + bars).max()
    nearby = find_eigenpairs(
        examination.disc.pencil, Indices(*map(int, result.indices[[0, -1]])), keep_vectors=False
    )
    is_placed = np.abs(nearby.values - values) <= reach + _TOLERANCE * examination.scales(values)
    examination.require(
        values, {"the index is not that of a value near it on the finest grid": is_placed}
    )
    if isinstance(result, Refinement):
        _examine_extrapolation(examination, result)
    else:
        examination.warnings.append(
            "only the finest grid was checked, since the file holds no other"
        )


def _examine_extrapolation(examination: Examination, study: Refinement) -> None:
    again = on_root(examination.disc.comm, lambda: _extrapolated_again(study))
    if again is None:
        examination.warnings.append(
            "the extrapolation was not repeated, since its grids are not known"
        )
        return
    limits, errors = again
    is_near = ~(np.abs(limits - study.eigenvalues) > errors + study.errors)
    examination.require(
        study.eigenvalues, {"the limit does not follow from the grids' values": is_near}
    )
    examination.measurements.append(
        f"limits extrapolated again: {np.count_nonzero(np.isfinite(errors))} of {len(errors)}"
    )


def _extrapolated_again(study: Refinement) -> Floats | None:
    """The limits and their bars, as (2, n)."""
    plan = plan_for(study._problem)
    if not (lattices := _lattices(plan, study)):
        return None
    estimates = [
        extrapolate(plan, lattices, values, _VALUE_ERROR * abs(values[-1]))
        for values in study._sequences.T
    ]
    return np.array([(each.value, each.error) for each in estimates]).T


def _lattices(plan: Plan, study: Refinement) -> list[Lattice]:
    """The file has their shapes and spacings, but not their origins."""
    if study._options.get("grid_chosen"):
        most = study._lattice.node_count
        known = list(
            itertools.takewhile(lambda each: each.node_count <= most, plan.grid_sequence())
        )
    else:
        known = [plan.lattice(int(shape.max())) for shape in study._grids]
    by_size = {(each.shape, each.spacing): each for each in known}
    sizes = [(tuple(each["grid"]), tuple(each["spacing"])) for each in study.levels]
    return [by_size[size] for size in sizes] if set(sizes) <= set(by_size) else []


def examine_iteration(examination: Examination, run: Iteration) -> None:
    values, residual = np.array([run.eigenvalue]), run.history[-1]["residual"]
    if not examination.has_vectors("eigenfunctions"):
        examination.warnings.append(_ONLY_VALUES)
    else:
        iterate, projection = (
            examination.vectors("eigenfunctions"),
            examination.vectors("projection"),
        )
        examination.measure_pairs(
            iterate, values, examination.scales(values), _RESIDUAL_MARGIN * residual
        )
        size = abs(run.coefficient) or 1.0
        if not _norm(examination, (projection - run.coefficient * iterate) / size) <= _TOLERANCE:
            examination.findings.append(
                "the projection is not the coefficient times the last iterate"
            )
        if (start := _function(examination, run._options.get("start"))) is not None:
            product = examination.disc.pencil.gram(start, iterate)[0, 0]
            if not abs(product - run.coefficient) <= _TOLERANCE * _norm(examination, start):
                examination.findings.append("the coefficient is not that of the start function")
    if run.converged:
        examination.locate(values)
    else:
        examination.warnings.append("the iteration had not converged, so SLEPc was not asked")


def examine_decomposition(examination: Examination, series: Decomposition) -> None:
    values, sizes = series.eigenvalues, series.coefficients
    if not examination.has_vectors("projections"):
        examination.warnings.append(_ONLY_VALUES)
    else:
        terms = examination.vectors("projections") / series.norm
        remainder = examination.vectors("remainder") / series.norm
        with np.errstate(all="ignore"):
            units = terms * (series.norm / sizes)
        examination.measure_pairs(units, values, examination.scales(values), _TERM_RESIDUAL)
        shares = examination.disc.pencil.gram(units, remainder)[:, 0]
        examination.require(
            values, {"the remainder holds a part of the term": abs(shares) <= _TOLERANCE}
        )
        total = terms.sum(axis=1, keepdims=True) + remainder
        if not abs(_norm(examination, total) - 1) <= _TOLERANCE:
            examination.findings.append(
                "the terms and the remainder do not add up to the stated norm"
            )
        function = _function(examination, series._function)
        if (
            function is not None
            and not _norm(examination, total - function / series.norm) <= _TOLERANCE
        ):
            examination.findings.append("the terms and the remainder do not add up to the function")
    _, multiplicities = examination.locate(values)
    if not examination.findings:
        is_right = multiplicities == series.multiplicities
        examination.require(values, {"the multiplicity is not the grid's": is_right})


def _function(examination: Examination, text: str | None) -> Floats | None:
    """As a column whose norm in M is its L2 norm; None unless it was an expression."""
    try:
        expression = Expression(text or "")
    except InputError:
        examination.warnings.append("the file does not hold the function, so it was not compared")
        return None
    return represent(examination.disc, "function", expression)[:, None] * math.sqrt(
        examination.disc.norm_volume
    )


def _norm(examination: Examination, column: Floats) -> float:
    return math.sqrt(examination.disc.pencil.gram(column, column)[0, 0])

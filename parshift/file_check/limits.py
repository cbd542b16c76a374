"""Check eigenvalues of the continuous problem: the finest grid's pairs, and then the limits.

The file holds no eigenfunctions of the coarser grids, so their values are taken as they stand.
"""

import itertools

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.find import find_eigenpairs
from parshift.file_check.examination import Examination
from parshift.file_check.spectra import RESIDUAL_SLACK
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem.selection import Indices
from parshift.results.refinement import Refinement
from parshift.results.spectrum import Spectrum
from parshift.studies.extrapolation.estimate import extrapolate
from parshift.studies.extrapolation.plan import Plan, plan_for

_VALUE_ERROR = 1e-12
"""The relative error that is assumed in each grid's values."""
_SAME_VALUE = 1e-7


def examine_limits(examination: Examination, result: Refinement | Spectrum) -> None:
    vectors = examination.vectors("eigenfunctions")
    if isinstance(result, Refinement):
        values, residuals = result._sequences[-1], result._residuals
    else:
        values, residuals = examination.quotients(vectors), result.residuals
    examination.measure_pairs(
        vectors, values, examination.scales(values), RESIDUAL_SLACK * residuals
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
    is_placed = np.abs(nearby.values - values) <= reach + _SAME_VALUE * examination.scales(values)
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

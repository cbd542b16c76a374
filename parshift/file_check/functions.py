"""Check the results of `iterate` and `decompose`, which project a function on eigenspaces."""

import math

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.file_check.examination import Examination
from parshift.file_check.spectra import RESIDUAL_SLACK
from parshift.paper.projection import represent
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration

_TOLERANCE = 1e-7
"""Of the function's norm, in a sum or an inner product."""
_TERM_RESIDUAL = 1e-5
"""A term's residual is not stored. It is at most a few times the solver's loosest tolerance."""
_ONLY_VALUES = "only the eigenvalues were checked, since the file holds no spline coefficients"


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
            iterate, values, examination.scales(values), RESIDUAL_SLACK * residual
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

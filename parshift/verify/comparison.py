"""Compare a claim with the true eigenvalues around it.

Where rounding leaves the selection open (a multiple eigenvalue that is cut, an eigenvalue on an
interval's end), every reading is tried, and the claim need only fit one.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.selection import Between, Indices, Nearest
from parshift.verify.claim import Claim
from parshift.verify.window import ReferenceSpectrum

# Relative gaps: eigenvalues closer than the first are one, those beyond the second are two, and
# in between either multiplicity is accepted.
_SURELY_EQUAL = 1e-12
_SURELY_DISTINCT = 1e-7
_MOST_FINDINGS = 5


def compare(claim: Claim, window: ReferenceSpectrum) -> tuple[float, list[str]]:
    """The largest relative difference, and a sentence for each disagreement."""
    starts = _admissible_starts(claim, window)
    if not starts:
        return 1.0, [_wrong_selection(claim, window)]
    verdicts = (_compare_from(start, claim, window) for start in starts)
    difference, findings = min(verdicts, key=lambda verdict: (len(verdict[1]), verdict[0]))
    if len(findings) > _MOST_FINDINGS:
        findings[_MOST_FINDINGS:] = [f"and {len(findings) - _MOST_FINDINGS} more disagreements"]
    return difference, findings


def _scales(window: ReferenceSpectrum) -> Floats:
    return np.maximum(np.abs(window.values), window.least_scale)


def _margins(window: ReferenceSpectrum, relative: float) -> Floats:
    return relative * _scales(window) + window.noise


def _admissible_starts(claim: Claim, window: ReferenceSpectrum) -> list[int]:
    """The places in the window at which a right answer of the claim's length may begin."""
    count, values = claim.values.size, window.values
    starts = range(values.size - count + 1)
    margins = _margins(window, claim.accuracy)
    match claim.selection:
        case Indices(first, _):
            return [s for s in starts if window.below is None or window.below + s + 1 == first]
        case Between(low, high):
            allowed = (low - margins <= values) & (values <= high + margins)
            required = (low + margins < values) & (values < high - margins)
            return [
                s
                for s in starts
                if allowed[s : s + count].all() and required[s : s + count].sum() == required.sum()
            ]
        case Nearest(shift, _):
            return [s for s in starts if _is_nearest(s, s + count - 1, shift, window, margins)]


def _is_nearest(
    first: int, last: int, shift: float, window: ReferenceSpectrum, margins: Floats
) -> bool:
    """Whether no eigenvalue beyond one end of a run should displace its other end."""
    values, distances = window.values, np.abs(window.values - shift)
    above, below = slice(last + 1, None), slice(first)
    nearer = distances[above] < distances[first] - margins[first] - margins[above]
    # The lower eigenvalue wins a tie too.
    as_near = distances[below] < distances[last] + _SURELY_EQUAL * _scales(window)[last]
    distinct = values[below] < values[last] - margins[last] - margins[below]
    return not nearer.any() and not (as_near & distinct).any()


def _wrong_selection(claim: Claim, window: ReferenceSpectrum) -> str:
    values = window.values
    if isinstance(claim.selection, Between):
        inside = np.sum((claim.selection.low <= values) & (values <= claim.selection.high))
        return f"SLEPc finds {inside} eigenvalues in the interval, the result {claim.values.size}"
    found = f"{values.size} eigenvalues"
    if values.size and window.below is not None:
        found = f"eigenvalues {window.below + 1} to {window.below + values.size}"
    return (
        f"the result's {claim.values.size} pairs are not those asked for: SLEPc finds {found} "
        f"around its range, {claim.values.min():.12g} to {claim.values.max():.12g}"
    )


def _compare_from(start: int, claim: Claim, window: ReferenceSpectrum) -> tuple[float, list[str]]:
    run = slice(start, start + claim.values.size)
    errors = np.abs(claim.values - window.values[run])
    allowed = _margins(window, claim.accuracy)[run]
    equal = _SURELY_EQUAL * _scales(window)[run]
    distinct = _margins(window, max(_SURELY_DISTINCT, 2 * claim.accuracy))[run]
    findings = []
    for k, true in enumerate(window.values[run]):
        pair = f"pair {k + 1} ({claim.values[k]:.12g})"
        if errors[k] > allowed[k]:
            findings.append(f"{pair} should have the eigenvalue {true:.12g}")
        index = None if window.below is None else window.below + start + k + 1
        if index is not None and claim.indices[k] not in (0, index):
            findings.append(f"{pair} has index {index}, not {claim.indices[k]}")
        gaps = np.abs(window.values - true)
        least, most = np.sum(gaps <= equal[k]), np.sum(gaps <= distinct[k])
        if not least <= claim.multiplicities[k] <= most:
            findings.append(f"{pair} has multiplicity {least}, not {claim.multiplicities[k]}")
    scales = np.maximum(_scales(window)[run], np.abs(claim.values))
    return float(np.max(errors / scales, initial=0.0)), findings

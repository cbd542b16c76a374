"""Compare what a result claims with reference eigenvalues around it. Nothing here communicates.

Where rounding leaves the selection open (a multiple eigenvalue that is cut, an eigenvalue on an
interval's end), every admissible alignment of the two lists is tried, and one must agree.
"""

from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.frozen import frozen
from parshift.problem.selection import Between, Indices, Nearest, Selection

_SURELY_EQUAL, _SURELY_DISTINCT = 1e-12, 1e-7
"""Relative gaps, well to either side of the solvers' 1e-9. Between them, two eigenvalues may count
as one or as two. A narrower range would reject right answers, and a wider one pass wrong ones."""
_MOST_FINDINGS = 5
"""Further disagreements are counted, but not printed."""


@frozen
class Claim:
    """These are the selected pairs, their values right to the relative `accuracy`."""

    selection: Selection
    values: Floats
    indices: Integers
    multiplicities: Integers
    accuracy: float

    def inconsistency(self) -> str | None:
        """What is wrong with the claim whatever the matrix is, if anything."""
        count = self.values.size
        if not self.values.shape == self.indices.shape == self.multiplicities.shape == (count,):
            return "the result does not have one index and one multiplicity for each eigenvalue"
        if not np.isfinite(self.values).all():
            return "the result has an eigenvalue that is not a finite number"
        if np.any(np.diff(self.indices[self.indices != 0]) <= 0):
            return "the result's indices repeat or are out of order"
        match self.selection:
            case Indices(first, last) if count != last - first + 1:
                return f"the result has {count} pairs, not the {last - first + 1} asked for"
            case Nearest(_, wanted) if count != wanted:
                return f"the result has {count} pairs, not the {wanted} asked for"
        return None

    def clipped(self, lower: float, upper: float) -> "Claim":
        """The same claim, for a spectrum that lies strictly between these bounds.

        A far-off shift or interval end would swamp the eigenvalues in any sum with them.
        """

        def clip(point: float) -> float:
            return min(max(point, lower), upper)

        match self.selection:
            case Between(low, high):
                return replace(self, selection=Between(clip(low), clip(high)))
            case Nearest(shift, count):
                return replace(self, selection=Nearest(clip(shift), count))
        return self

    def span(self) -> tuple[float, float]:
        """The interval in which, up to its ends, the claim leaves room for no other eigenvalue."""
        points = [float(value) for value in self.values]
        match self.selection:
            case Between(low, high):
                points += [low, high]
            case Nearest(shift, _):
                points += [2 * shift - value for value in points]
        return min(points), max(points)


@frozen
class ReferenceSpectrum:
    """Consecutive eigenvalues by SLEPc, ascending and with multiplicity."""

    values: Floats
    rounding: Floats
    """How far rounding alone may move each value."""
    below: int | None
    """How many eigenvalues precede them, if that is known."""
    least_scale: float
    """What an eigenvalue near zero is measured against."""

    @property
    def scales(self) -> Floats:
        return np.maximum(np.abs(self.values), self.least_scale)

    def margins(self, relative: float) -> Floats:
        return relative * self.scales + self.rounding


def compare(claim: Claim, reference: ReferenceSpectrum) -> tuple[float, list[str]]:
    """The largest relative difference, and a sentence for each disagreement."""
    starts = _admissible_starts(claim, reference)
    if not starts:
        return 1.0, [_wrong_selection(claim, reference)]
    outcomes = (_compare_from(start, claim, reference) for start in starts)
    difference, findings = min(outcomes, key=lambda outcome: (len(outcome[1]), outcome[0]))
    if len(findings) > _MOST_FINDINGS:
        findings[_MOST_FINDINGS:] = [f"and {len(findings) - _MOST_FINDINGS} more disagreements"]
    return difference, findings


def _admissible_starts(claim: Claim, reference: ReferenceSpectrum) -> list[int]:
    """The positions in the reference at which a right answer of the claim's length may begin."""
    count, values = claim.values.size, reference.values
    starts = range(values.size - count + 1)
    margins = reference.margins(claim.accuracy)
    match claim.selection:
        case Indices(first, _):
            return [
                s for s in starts if reference.below is None or reference.below + s + 1 == first
            ]
        case Between(low, high):
            allowed = (low - margins <= values) & (values <= high + margins)
            required = (low + margins < values) & (values < high - margins)
            return [
                s
                for s in starts
                if allowed[s : s + count].all() and required[s : s + count].sum() == required.sum()
            ]
        case Nearest(shift, _):
            return [s for s in starts if _is_nearest(s, s + count - 1, shift, reference, margins)]


def _is_nearest(
    first: int, last: int, shift: float, reference: ReferenceSpectrum, margins: Floats
) -> bool:
    """Whether no eigenvalue beyond one end of first..last is nearer than the other end."""
    values, distances = reference.values, np.abs(reference.values - shift)
    above, below = slice(last + 1, None), slice(first)
    nearer = distances[above] < distances[first] - margins[first] - margins[above]
    # The lower eigenvalue wins a tie too.
    as_near = distances[below] < distances[last] + _SURELY_EQUAL * reference.scales[last]
    distinct = values[below] < values[last] - margins[last] - margins[below]
    return not nearer.any() and not (as_near & distinct).any()


def _wrong_selection(claim: Claim, reference: ReferenceSpectrum) -> str:
    values = reference.values
    if isinstance(claim.selection, Between):
        inside = np.sum((claim.selection.low <= values) & (values <= claim.selection.high))
        return f"SLEPc finds {inside} eigenvalues in the interval, the result {claim.values.size}"
    found = f"{values.size} eigenvalues"
    if values.size and reference.below is not None:
        found = f"eigenvalues {reference.below + 1} to {reference.below + values.size}"
    return (
        f"the result's {claim.values.size} pairs are not those asked for: SLEPc finds {found} "
        f"around its range, {claim.values.min():.12g} to {claim.values.max():.12g}"
    )


def _compare_from(
    start: int, claim: Claim, reference: ReferenceSpectrum
) -> tuple[float, list[str]]:
    run = slice(start, start + claim.values.size)
    errors = np.abs(claim.values - reference.values[run])
    allowed = reference.margins(claim.accuracy)[run]
    equal = _SURELY_EQUAL * reference.scales[run]
    distinct = reference.margins(max(_SURELY_DISTINCT, 2 * claim.accuracy))[run]
    findings = []
    for k, true in enumerate(reference.values[run]):
        pair = f"pair {k + 1} ({claim.values[k]:.12g})"
        if errors[k] > allowed[k]:
            findings.append(f"{pair} should have the eigenvalue {true:.12g}")
        index = None if reference.below is None else reference.below + start + k + 1
        if index is not None and claim.indices[k] not in (0, index):
            findings.append(f"{pair} has index {index}, not {claim.indices[k]}")
        gaps = np.abs(reference.values - true)
        least, most = np.sum(gaps <= equal[k]), np.sum(gaps <= distinct[k])
        if claim.multiplicities[k] and not least <= claim.multiplicities[k] <= most:
            findings.append(f"{pair} has multiplicity {least}, not {claim.multiplicities[k]}")
    scales = np.maximum(reference.scales[run], np.abs(claim.values))
    return float(np.max(errors / scales, initial=0.0)), findings

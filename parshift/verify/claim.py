"""What a result asserts about the spectrum."""

from dataclasses import dataclass, replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.selection import Between, Indices, Nearest, Selection


@dataclass(frozen=True)
class Claim:
    """These are the selected pairs, their values right to the relative `accuracy`."""

    selection: Selection
    values: Floats
    indices: Integers
    multiplicities: Integers
    accuracy: float

    def flaw(self) -> str | None:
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

    def within(self, lower: float, upper: float) -> "Claim":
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

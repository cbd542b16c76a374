"""Questions put to a condition at single points: is this the interior, and where does it end?

Points are (dim, n) arrays, in steps of the lattice.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.domain import Bounds
from parshift.geometry.inequalities.conditions import Condition, Level
from parshift.geometry.lattice import Lattice
from parshift.geometry.window import tolerance

_BISECTIONS = 52
_GOLDEN_SECTIONS = 60
_GOLDEN = (math.sqrt(5) - 1) / 2
_POINTS_AT_ONCE = 2048
_WIDER = 64
_WIDEST_CLEARANCE = 0.1
_ON_ZERO_SET = 0.1 * math.sqrt(2)  # irrational, so that no simple slope sits on the threshold


def signs(values: Floats) -> Integers:
    """Four codes, for negative, zero, positive and NaN."""
    return (values >= 0).astype(np.int8) - (values <= 0) * np.int8(2)


@dataclass(frozen=True)
class Probe:
    condition: Condition
    box: Bounds
    lattice: Lattice

    @property
    def radii(self) -> Floats:
        return np.array([tolerance(self.lattice, axis) for axis in range(self.lattice.dim)])

    def values(self, level: Level, steps: Floats | Sequence[Floats | Integers]) -> Floats:
        """Points beyond the box are moved onto it, since the level may mean nothing there."""
        frame = zip(self.lattice.origin, self.lattice.spacing, self.box, steps, strict=True)
        coordinates = [
            np.minimum(np.maximum(origin + h * at, low), high)
            for origin, h, (low, high), at in frame
        ]
        shape = np.broadcast_shapes(*(axis.shape for axis in coordinates))
        return np.broadcast_to(level(coordinates), shape)

    def _sign_change(self, level: Level, start: Floats, end: Floats) -> Floats:
        """A point between the two where the level loses the sign that it has at the start."""
        if not start.size:
            return end
        wanted = signs(self.values(level, start))
        for _ in range(_BISECTIONS):
            middle = (start + end) / 2
            same = signs(self.values(level, middle)) == wanted
            start, end = np.where(same, middle, start), np.where(same, end, middle)
        return end

    def zeros(self, level: Level, start: Floats, end: Floats) -> list[Floats]:
        """Where the level changes sign: twice, if it is zero or undefined over a stretch."""
        first = self._sign_change(level, start, end)
        beyond = first + (end - start) * self.radii[:, None]
        again = signs(self.values(level, beyond)) != signs(self.values(level, end))
        return [first, self._sign_change(level, end[:, again], start[:, again])]

    def zeros_in_dip(self, level: Level, start: Floats, end: Floats) -> list[Floats]:
        """Where a level with one sign at both ends comes nearest to zero, or passes it."""
        bottom = self._deepest(level, start, end)
        through = signs(self.values(level, bottom)) != signs(self.values(level, start))
        ends = np.hstack([start[:, through], end[:, through]])
        return [bottom, self._sign_change(level, ends, np.tile(bottom[:, through], 2))]

    def early_exits(self, start: Floats, end: Floats) -> Floats:
        """Where edges from interior nodes leave the interior, if that is short of their ends."""
        margin = (end - start) * self.radii[:, None]
        # A tangent stays within the margin of its curve for a while, and that is no corner.
        clearance = 2 * math.sqrt(self.radii.max() * max(self.lattice.shape))
        end = end - min(clearance, _WIDEST_CLEARANCE) * (end - start)
        early = ~self.is_interior(end)
        start, end = start[:, early], end[:, early]
        if not early.any():
            return end
        for _ in range(_BISECTIONS):
            middle = (start + end) / 2
            interior = self.is_interior(middle)
            start, end = np.where(interior, middle, start), np.where(interior, end, middle)
        # The test for the interior feels the boundary one margin before it comes.
        return end + margin[:, early]

    def _deepest(self, level: Level, start: Floats, end: Floats) -> Floats:
        """The point between the two where the level is nearest to zero, or any past zero."""
        side = np.sign(self.values(level, start))

        def height(points: Floats) -> Floats:
            return np.nan_to_num(side * self.values(level, points), nan=-np.inf)

        for _ in range(_GOLDEN_SECTIONS):
            reach = _GOLDEN * (end - start)
            near, far = end - reach, start + reach
            at_near, at_far = height(near), height(far)
            nearer = at_near < at_far
            start, end = np.where(nearer, start, near), np.where(nearer, far, end)
            lower, through = np.where(nearer, near, far), np.minimum(at_near, at_far) < 0
            start, end = np.where(through, lower, start), np.where(through, lower, end)
        return (start + end) / 2

    def is_interior(self, points: Floats) -> Mask:
        """Whether the condition holds at each point and all round it, to within rounding."""
        # The first of these offsets is the point itself.
        offsets = np.array(list(itertools.product((0, -1, 1), repeat=self.lattice.dim)))
        stencil = (offsets * self.radii).T[..., None]
        interior = np.empty(points.shape[1], dtype=bool)
        for first in range(0, len(interior), _POINTS_AT_ONCE):
            batch = slice(first, first + _POINTS_AT_ONCE)
            centres = points[:, None, batch]
            values = [self._settled(level, centres, stencil) for level in self.condition.levels]
            interior[batch] = self.condition.holds(values).all(axis=0)
        return interior

    def _settled(self, level: Level, centres: Floats, stencil: Floats) -> Floats:
        """The level on each stencil, a zero within it being moved exactly onto its centre.

        Only then does `x < 0 or x > 0` show its wall, and `x <= 0 or x > 0` show none.
        """
        values = self.values(level, centres + stencil).copy()
        if self.lattice.dim > 1:
            # A lone 0/0, as in x/r, removes a point, which changes no eigenvalue.
            lone = np.isnan(values[0]) & ~np.isnan(values[1:]).any(axis=0)
            values[0, lone] = values[1, lone]
        low, high = values.min(axis=0), values.max(axis=0)
        # A zero with no change of sign, as in abs(x), shows as a centre much lower than its rim.
        touches = 4 * np.abs(values[0]) <= np.maximum(high, -low)
        near = np.flatnonzero(touches | ((low <= 0) & (high >= 0)))
        if not len(near):
            return values
        wider = self.values(level, centres[..., near] + _WIDER * stencil)
        # Across a jump, such as the branch cut of atan2, the change does not shrink with distance.
        near = near[2 * (high - low)[near] < np.fmax.reduce(wider) - np.fmin.reduce(wider)]
        changes = values[:, near] - values[0, near]
        changes[np.abs(changes) <= _ON_ZERO_SET * np.abs(changes).max(axis=0)] = 0.0
        crosses = (low[near] < 0) & (high[near] > 0)
        one_sided = np.sign(low + high)[near] * np.abs(changes)
        values[:, near] = np.where(crosses, changes, one_sided)
        return values

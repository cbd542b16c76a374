"""The region that is solved on in 3D, with every surface at which an integrand may not be smooth.

Those are its walls, the interfaces of the coefficients, and where the walls' condition changes.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import ConvergenceError
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.expressions.tree import evaluate_with_rounding
from parshift.geometry.domain import Domain
from parshift.geometry.level_sets import LevelSets, level_functions, level_sets, smooth_parts
from parshift.problem.poles import interface_levels
from parshift.problem.walls.conditions import Function, Kind, WallConditions
from parshift.problem.walls.insets import Insets

_SHRINK, _SHRINK_ULPS = 2e-12, 256
"""Of the domain's size, or in units of rounding if that is more."""
_SAME_SURFACE = 1e-10
"""Of the domain's size."""
_SHIFT = np.array([[0.5772156649], [0.6931471806], [0.4142135624]])
_SAMPLES = 32
"""Along each side of the box, for the rough measures that plan a solve."""


def undefined_at(point: Floats) -> ConvergenceError:
    place = ", ".join(f"{x:.4g}" for x in point)
    return ConvergenceError(
        f"splines in a solid need comparisons that are finite throughout its box, and one "
        f"is not at ({place})"
    )


class Solid:
    """Every rank builds its own, and they are alike. Points are arrays of shape (3, n)."""

    is_cut_by_numpy = False
    """Whether it must be, as that of a file was. The compiled cutter finds other slivers."""
    is_cut_as_released = False
    """Whether its elements and their rules must be exactly those of parshift 0.3."""

    def __init__(
        self,
        domain: Domain,
        walls: WallConditions,
        coefficients: Sequence[Function],
        sets: LevelSets | None = None,
    ) -> None:
        self.sets, self.walls = sets or level_sets(domain), walls
        self.materials = [
            each for each in coefficients if isinstance(each, Expression) and breaks(each.tree)
        ]
        """The coefficients that have interfaces."""
        on_walls = [each for each in (walls.neumann, walls.robin) if isinstance(each, Expression)]
        self.inequality = Expression(domain.inequality()).tree if self.sets.trees else None
        self.switched = [each.tree for each in (*self.materials, *on_walls)]
        """The other expressions that may have breaks."""
        self.interface_levels = [
            level for tree in self.switched for level in interface_levels(tree, domain.bounds)
        ]
        self.functions = level_functions(self.sets, self.interface_levels)
        jumps = [tree for each in self.materials for tree in breaks(each.tree)]
        self.may_have_material_edges = len(smooth_parts(jumps)) + walls.are_mixed > 1
        """Whether interfaces may cross, or end between two kinds of wall."""
        self.box = np.transpose(domain.bounds)
        """The lower and the upper corner of the whole domain's."""
        self.size = float(np.ptp(self.box, axis=0).max())
        self.extents = np.concatenate(
            [np.repeat(self.box[..., None], len(self.functions), axis=2), self.sets.extents], 2
        )
        """(2, 3, levels): beyond these boxes a level does not matter."""
        self.blur = max(_SHRINK * self.size, _SHRINK_ULPS * np.spacing(np.abs(self.box).max()))
        """About how far `perturbed` moves a point."""
        self.same_surface = max(_SAME_SURFACE * self.size, 8 * self.blur)
        """Two levels whose zeros are this near each other count as one."""
        self.uncertainty = self.blur + self.sets.uncertainty
        free = walls.has_free_walls and not walls.are_mixed
        self.kinds = np.array([Kind.FREE if free else Kind.FIXED])
        """The kind that most walls are likely to have."""

    def perturbed(self, points: Floats) -> Floats:
        """Moved a little, and all into the box.

        Every function is evaluated there. No surface then lies in a face of a cell, however round
        its numbers are.
        """
        middle, sides = self.box.mean(axis=0)[:, None], np.ptp(self.box, axis=0)[:, None]
        return np.asarray(points - self.blur * (2 * (points - middle) / sides + _SHIFT))

    @cached_property
    def insets(self) -> Insets:
        return Insets(self.sets, self.box, self.blur)

    @property
    def contraction(self) -> Floats:
        """The derivative of `perturbed` along each axis."""
        return np.asarray(1 - 2 * self.blur / np.ptp(self.box, axis=0))

    def is_slit(self, points: Floats) -> Mask:
        """For points of a level that has the solid on both sides: whether a wall parts them."""
        if self.inequality is None or self.is_cut_as_released:
            return self.sets.is_slit(points)
        # A level that is told apart from a wall must not pass for one: it would cut off a film.
        return evaluate_with_rounding(self.inequality, list(points), self.same_surface / 3) == 0

    def values(self, level: Integers, points: Floats) -> Floats:
        """Of one level at each point."""
        values, count = np.empty(len(level)), len(self.functions)
        for number in np.flatnonzero(np.bincount(level, minlength=count)[:count]):
            at = np.flatnonzero(level == number)
            values[at] = self.functions[number](list(points[:, at]))
        if self.sets.planes.size:
            at = np.flatnonzero(level >= count)
            planes = self.sets.planes[:, level[at] - count]
            values[at] = (planes[:3] * points[:, at]).sum(axis=0) - planes[3]
        if not np.isfinite(values).all():
            raise undefined_at(points[:, np.argmin(np.isfinite(values))])
        return values

    @cached_property
    def occupancy(self) -> Mask:
        """Whether the solid holds the middle of each cell of a small grid, below its mirrors."""
        middles = (np.indices((_SAMPLES,) * 3) + 0.5) / _SAMPLES
        points = self.box[0, :, None] + np.ptp(self.box, axis=0)[:, None] * middles.reshape(3, -1)
        inside = self.sets.contains(self.perturbed(points)).reshape(middles.shape[1:])
        return np.asarray(inside & (middles[list(self.walls.mirrored)] < 0.5).all(axis=0))

    @property
    def wall_sizes(self) -> Floats:
        return np.array(self.measures()[1:])

    def measures(self) -> tuple[float, float]:
        """Roughly the volume and the area."""
        return self._measures

    @cached_property
    def _measures(self) -> tuple[float, float]:
        steps = np.ptp(self.box, axis=0) / _SAMPLES
        faces = [
            np.diff(self.occupancy, axis=k, prepend=False, append=False).sum() for k in range(3)
        ]
        # The steps of a staircase have on average 3/2 of the area of the surface that they follow.
        area = 2 / 3 * float((steps.prod() / steps * faces).sum())
        return float(max(self.occupancy.sum(), 1) * steps.prod()), area

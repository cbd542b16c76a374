"""Moving a solid's flat walls inwards, by a distance that is far below any accuracy.

A wall across an axis often lies in faces of the cells, and the solid's blur moves it to one side.
If that is the outer side, the next cells hold a film of the solid. Nitsche's penalty on a film is
so large that it locks the splines at a re-entrant edge, where the error grows sixfold.
"""

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.expressions.programs import program_of
from parshift.geometry.conditions import level_of
from parshift.geometry.level_sets import LevelSets

_STEP, _REACH = 2, 6
"""In units of the blur: how far a wall is moved, and the points within what distance of it."""
_VOTERS = 16
"""Along each side of a plane."""


def across_axes(planes: Floats) -> tuple[Integers, Integers, Floats]:
    """Of the rows (n, d) for planes n·x + d = 0, those across an axis, that axis, and where."""
    rows = np.flatnonzero(np.count_nonzero(planes[:, :3], axis=1) == 1)
    axes = np.abs(planes[rows, :3]).argmax(axis=1)
    return rows, axes, -planes[rows, 3] / planes[rows, axes]


class Insets:
    """All surfaces that lie in one plane move together, the way that suits most of its walls."""

    def __init__(self, sets: LevelSets, box: Floats, blur: float) -> None:
        programs = {tree: program_of(tree) for tree in sets.trees}
        flat = [program[0][1:5] for program in programs.values() if len(program) == 1]
        curved = [level_of(tree) for tree, program in programs.items() if len(program) > 1]
        planes = np.vstack([np.reshape(flat, (-1, 4)), sets.planes.T * [1, 1, 1, -1]])
        _, axes, places = across_axes(planes)
        self._reach, gap = _REACH * blur, 100 * blur + 2 * sets.uncertainty
        self._walls = []
        for axis, (low, high) in enumerate(box.T):
            found = np.sort(places[(axes == axis) & (places > low + gap) & (places < high - gap)])
            for place in found[np.diff(found, prepend=-np.inf) > 2 * self._reach]:
                below, above = (_lattice(box, axis, place + step) for step in (-gap, gap))
                # The compiled cutter moves only planes, and x² − 1 must not be left behind.
                if not any((level([*below]) * level([*above]) < 0).any() for level in curved):
                    way = np.sign(sets.contains(below).sum() - sets.contains(above).sum())
                    self._walls.append((axis, place, _STEP * blur * way))

    def steps(self, axis: int | Integers, coordinates: Floats) -> Floats:
        """What to add to coordinates along some axes, before the levels are evaluated there."""
        steps = np.zeros(len(coordinates))
        for across, place, step in self._walls:
            if np.any(axis == across):
                steps[(axis == across) & (np.abs(coordinates - place) < self._reach)] = step
        return steps


def _lattice(box: Floats, axis: int, place: float) -> Floats:
    """(3, n) points of a plane across the box."""
    shares = np.insert((np.indices((_VOTERS,) * 2).reshape(2, -1) + 0.5) / _VOTERS, axis, 0, 0)
    points = box[0, :, None] + np.ptp(box, axis=0)[:, None] * shares
    points[axis] = place
    return np.asarray(points)

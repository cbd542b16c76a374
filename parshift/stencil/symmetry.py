"""The symmetries of a finite-difference stencil."""

from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.symmetry import GridSymmetry, Isometry
from parshift.stencil.runs import WALL
from parshift.stencil.stencil import StencilPencil

_CUT_SLACK = 100
"""A cut comes from a root or an intersection, so it is rounded worse than a coefficient."""


class StencilSymmetry(GridSymmetry):
    _pencil: StencilPencil

    def _operator_parts(self, isometry: Isometry) -> Iterator[tuple[Floats, Floats, Floats]]:
        pencil = self._pencil
        neighbours, conductance = pencil.neighbours(), pencil.conductance()
        # The mass is positive, so this compares the domains too.
        yield pencil.mass, pencil.mass, pencil.mass
        if pencil.has_potential:
            sizes = np.abs(np.concatenate([pencil.potential, pencil.ghosts(pencil.potential)]))
            nearby = sizes[neighbours].max(axis=0)
            yield pencil.potential, pencil.potential, np.abs(pencil.potential) + nearby
        is_cut = neighbours == WALL
        conducts = conductance > 0
        resistances = np.divide(1, conductance, out=np.zeros(is_cut.shape), where=conducts)
        largest = resistances.max(axis=0)
        resistances[is_cut] *= -1  # So that a cut edge never matches a whole one.
        for k, (axis, sign) in enumerate(zip(*isometry, strict=True)):
            for side in (0, 1):
                here, there = 2 * axis + side, 2 * k + (side if sign > 0 else 1 - side)
                sizes = np.where(is_cut[here], _CUT_SLACK, 1) * largest
                yield resistances[here], resistances[there], sizes

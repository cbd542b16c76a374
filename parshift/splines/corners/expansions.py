"""The singular terms that a mode may have at each corner, and how far from it they can be used.

Between straight walls, a mode of the Laplacian is a sum of r^(ν + 2j) sin νθ, or cosines, over the
exponents ν of `wedges.py`. A curved side or a Robin wall adds r^(ν + 1) to r^(ν + 3) in both
phases, and a sloping diffusion adds r^(ν + 1) sin νθ and its cosine (Lehman, J. Math. Mech. 8,
1959; Grisvard, Elliptic Problems in Nonsmooth Domains, 1985). Where materials meet, only the
leading terms are listed.

Where such an added power is a whole number, the term has a factor log r. A power that is slightly
larger stands for it, since z^(n + δ) is the polynomial z^n, plus δ z^n log z, plus O(δ²).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.frozen import frozen
from parshift.geometry.graphs import components
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.shape import TypedBoundary
from parshift.splines.corners.sectors import Sectors, sectors_of
from parshift.splines.wedges import Corners, angular_modes, diffusions_of, is_on_axis

HIGHEST_POWER = 8.0
"""A term of a higher power is as smooth as the splines can tell."""
_LEAST_EXPONENT = 0.05
"""Below it, more than 1e-12 of the energy lies nearer to the corner than any quadrature point."""
_LOG_STEP = 2.0**-7
"""δ. A smaller one loses digits in s − Qs, and a larger one stands less well for log r."""
_STRAIGHT = 1e-8
"""A side that turns by less is straight, up to the error of its tracing."""
_MILD = 1.9
"""From this power on, a term is nearly as easy to integrate as a polynomial."""
_WHOLE = 1e-5
"""An exponent this near a whole number gives a polynomial, up to an error of its square."""


class Terms(NamedTuple):
    """As in `CornerFunctions`."""

    corner: Integers
    powers: Floats
    amplitudes: Floats


@frozen(eq=False)
class Expansions:
    """Of all the `Corners` of a shape. The terms are sorted by corner, and then by power."""

    shape: TypedBoundary
    problem: Problem
    corners: Corners

    @cached_property
    def sides(self) -> Floats:
        """The shortest smooth side of each corner. A traced one has many pieces near a cusp."""
        shape, wedges = self.shape, self.shape.junctions()
        runs_on = (wedges.angles == np.pi) & (np.ptp(wedges.curvatures, axis=1) == 0)
        runs_on &= shape.kinds[wedges.incoming] == shape.kinds[wedges.outgoing]
        runs = components(len(shape), wedges.incoming[runs_on], wedges.outgoing[runs_on])
        lengths = np.bincount(runs, shape.wall_sizes)[runs]
        return np.asarray(
            lengths[np.vstack([self.corners.leaving, self.corners.parts])].min(axis=0)
        )

    @cached_property
    def sizes(self) -> Floats:
        """Of each corner's surroundings: its shortest side, or a radius of curvature."""
        bends = np.abs(self.corners.wedges.curvatures).max(axis=1)
        return np.asarray(1 / np.maximum(1 / self.sides, bends))

    @cached_property
    def sectors(self) -> Sectors:
        return sectors_of(self.shape, self.corners, self.sizes)

    @cached_property
    def widest_cells(self) -> Floats:
        """The largest cells within which no curved side of a corner turns vertical.

        Cut cells are integrated along vertical lines, which resolves only a mild term there.
        """
        shape, corners, least = self.shape, self.corners, np.full(len(self.sizes), np.inf)
        np.minimum.at(least, self.terms.corner, self.terms.powers[:, 0])
        pieces = np.vstack([corners.leaving, corners.parts[-1]])
        pieces[1:-1] = np.where(corners.openings[1:] == 0, pieces[-1], pieces[1:-1])
        curvatures = (4 * shape.bends / np.maximum(shape.chords, 1e-150) ** 2)[pieces]
        is_curved = (shape.bends > _STRAIGHT * shape.chords)[pieces] & (least < _MILD)
        widths = np.abs(np.cos(corners.directions)) / np.maximum(curvatures, 1e-300)
        return np.asarray(np.min(widths, axis=0, where=is_curved, initial=np.inf))

    @cached_property
    def is_possible(self) -> Mask:
        """Whether each corner can have functions."""
        has_terms = np.bincount(self.terms.corner, minlength=len(self.sizes)) > 0
        has_room = (self.sectors.clearances > 0) & (self.widest_cells > _STRAIGHT * self.sizes)
        # At the tip of a cone, and with a tensor, a term is no power of r times a sinusoid.
        is_polar = ~is_on_axis(self.shape, self.corners.wedges) & (not self.problem.is_anisotropic)
        is_mild = self.corners.exponents >= _LEAST_EXPONENT
        return np.asarray(has_terms & has_room & is_polar & is_mild)

    @cached_property
    def _is_plain(self) -> Mask:
        """Whether it is one wedge between two walls."""
        return np.asarray(~(self.corners.is_material | self.corners.is_ring))

    @cached_property
    def _is_curved_or_robin(self) -> Mask:
        shape, pieces = self.shape, np.vstack([self.corners.leaving, self.corners.parts])
        is_robin = (shape.kinds == Kind.FREE) & (self.problem.walls.robin is not None)
        return np.asarray(((shape.bends > _STRAIGHT * shape.chords) | is_robin)[pieces].any(axis=0))

    @cached_property
    def _has_first_order_terms(self) -> Mask:
        """Whether the equation has first derivatives: from A, the measure or the diffusion."""
        problem = self.problem
        is_sloping = np.full(len(self.sizes), problem.is_complex or problem.measure.has_centre)
        for end, pieces in ((-1, self.corners.leaving), (1, self.corners.parts)):
            near, far = (diffusions_of(self.shape, self.problem, end * t) for t in (0.999, 0.9))
            is_sloping |= (near != far)[pieces].any(axis=0)
        return is_sloping

    @cached_property
    def first_missing(self) -> Floats:
        """For each corner, the lowest power that a mode may have and `terms` lacks."""
        least, is_material = self.corners.exponents, self.corners.is_material
        missing = np.where(self._is_curved_or_robin, least + 4, HIGHEST_POWER)
        missing = np.where(self.problem.has_coefficients, least + 3, missing)
        missing = np.where(self._has_first_order_terms, least + 2, missing)
        at_materials = np.minimum(
            least + np.where(self._is_curved_or_robin | self._has_first_order_terms, 1, 2), 2
        )
        return np.minimum(np.where(is_material, at_materials, missing), HIGHEST_POWER)

    @cached_property
    def terms(self) -> Terms:
        corners = self.corners
        exponents, amplitudes = angular_modes(corners, HIGHEST_POWER)
        steps = np.arange(int(HIGHEST_POWER / 2))[:, None, None]
        is_kept = _is_fractional(exponents) & np.where(
            corners.is_material, steps == 0, self._is_plain
        )
        step, mode, corner = np.nonzero(is_kept)
        angular, added = exponents[mode, corner], self._added_powers(exponents)
        straight = np.array([corner, angular + 2 * step, angular])
        rows = np.hstack([added, straight]).round(6)
        _, firsts, kinds = np.unique(rows, return_index=True, return_inverse=True, axis=1)
        # The two phases of an added term replace a term of straight walls with the same powers.
        is_new = firsts[kinds.ravel()[added.shape[1] :]] >= added.shape[1]
        added = added[:, firsts[firsts < added.shape[1]]]
        owners, radial, angular = np.hstack([straight[:, is_new], added, added])
        cosines = np.ones((added.shape[1], amplitudes.shape[2]))
        amplitudes = np.vstack([amplitudes[mode, corner][is_new], cosines, 1j * cosines])

        corner, order = owners.astype(np.int64), np.lexsort((radial, owners))
        limits = np.maximum(self.first_missing, 2 * corners.is_material)
        order = order[radial[order] < limits[corner[order]] - _WHOLE]
        polar = np.stack([np.abs(amplitudes), np.angle(amplitudes)], axis=-1)
        return Terms(corner[order], np.c_[radial, angular][order], polar[order])

    def _added_powers(self, exponents: Floats) -> Floats:
        """(3, terms): the corner, P and M of the terms that straight, plain walls would lack."""
        # Beside a free wall a mode has a constant part, with the exponent 0.
        constant = np.where(self.corners.is_fixed.any(axis=0), np.inf, 0.0)
        every, added = np.vstack([constant, exponents]), []
        for wanted, radial, angular in (
            (self._is_curved_or_robin | self._has_first_order_terms, every + 1, every + 1),
            (self._is_curved_or_robin, every + 2, every + 2),
            (self._is_curved_or_robin, every + 3, every + 3),
            (self._is_curved_or_robin, every + 3, every + 1),
            (self._has_first_order_terms, every + 1, every - 1),
        ):
            mode, corner = np.nonzero(wanted & self._is_plain & (radial < self.first_missing))
            added.append(np.array([corner, radial[mode, corner], angular[mode, corner]]))
        found = np.hstack(added)
        found[1:] += _LOG_STEP * ~_is_fractional(found[2], _LOG_STEP / 2)
        return found


def _is_fractional(exponents: Floats, least: float = _WHOLE) -> Mask:
    return np.asarray(np.abs(exponents - np.rint(exponents)) > least)

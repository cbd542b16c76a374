"""Gauss rules on patches, and the values of splines at their points."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.splines.basis import bernstein, differentiation, gauss, splines
from parshift.splines.elements import CellParts
from parshift.splines.solid.patches import Patches


@dataclass(frozen=True, eq=False)
class Rule:
    """Arrays over its points have an axis for the patches, and one for each of their spans."""

    element: Integers
    axes: Integers
    """(3, patches): the axis of each span."""
    coordinates: list[Floats]
    """Along each span, in grid units, as `Patches.coordinates` gives them."""
    local: list[Floats]
    """The same in the coordinates of the cell, which run from 0 to 1."""
    weights: Floats
    """In cells. Those of a surface measure its shadow along the last axis."""

    @cached_property
    def points(self) -> Floats:
        """(3, ...): x, y and z in grid units."""
        return self._spread(*self.coordinates)

    @property
    def places(self) -> Floats:
        """The same in the coordinates of the cell."""
        return self._spread(*self.local)

    def _spread(self, s: Floats, t: Floats, u: Floats) -> Floats:
        return self.by_axis(np.array(np.broadcast_arrays(s[..., None, None], t[..., None], u)))

    def by_axis(self, by_span: Floats) -> Floats:
        """From (3, patches, ...) components along the spans to those along x, y and z."""
        return np.asarray(by_span[np.argsort(self.axes, axis=0), np.arange(len(self.element))])

    def moments(self, degree: int, factors: Floats) -> Floats:
        """The sums of (functions, ...) values at the points times Bernstein's polynomials.

        They are (patches, functions, along x, along y, along z).
        """
        s, t, u = (bernstein(degree, x) for x in self.local)
        count, size = len(self.element), degree + 1
        sums = np.moveaxis(factors, 0, 3) @ u
        sums = t.swapaxes(2, 3) @ sums.reshape(*t.shape[:3], -1)
        sums = s.swapaxes(1, 2) @ sums.reshape(*s.shape[:2], -1)
        sums = np.moveaxis(sums.reshape(count, size, size, len(factors), size), 3, 1)
        moments = np.empty(sums.shape)
        for order, at in self._orders:
            moments[at] = sums[at].transpose(0, 1, *(2 + np.argsort(order)))
        return moments

    def values(self, coefficients: Floats, orders: Sequence[tuple[int, int, int]]) -> list[Floats]:
        """Derivatives along the spans, in the cell's coordinates, of some splines: (..., splines).

        `coefficients` are those of each patch's B-splines, as (patches, x, y, z, splines).
        """
        count, size = coefficients.shape[:2]
        arranged = np.empty(coefficients.shape)
        for order, at in self._orders:
            arranged[at] = coefficients[at].transpose(0, *(1 + order), 4)
        sums: dict[tuple[int, ...], Floats] = {(): arranged.reshape(count, -1)}
        for span, x in enumerate(self.local):
            wanted = sorted({order[: span + 1] for order in orders})
            needed = sorted({order[-1] for order in wanted})
            basis = dict(zip(needed, splines(size - 1, x, *needed), strict=True))
            sums = {
                order: basis[order[-1]] @ sums[order[:-1]].reshape(*x.shape[:-1], size, -1)
                for order in wanted
            }
        return [sums[order] for order in orders]

    @cached_property
    def _orders(self) -> list[tuple[Integers, Integers]]:
        """Each order of the axes that occurs, with its patches."""
        codes = 3 * self.axes[0] + self.axes[1]
        groups = (np.flatnonzero(codes == code) for code in np.unique(codes))
        return [(self.axes[:, at[0]], at) for at in groups]


def volume_rule(
    parts: CellParts, patches: Patches, element: Integers, counts: Sequence[int]
) -> Rule:
    """With so many points along each span."""
    return _rule(parts, patches, element, counts, 3)


def surface_rule(
    parts: CellParts, patches: Patches, element: Integers, count: int
) -> tuple[Rule, Floats]:
    """Also (3, ...) vector areas in cells, which point upwards along the last span.

    They come from the polynomial through the points, so no level need be differentiated.
    """
    rule = _rule(parts, patches, element, (count, count, 1), 2)
    s, t, u = rule.local
    t, u, slopes = t - t[:, :1, :1], u[..., 0] - u[:, :1, :1, 0], differentiation(count)
    ds = (s - s[:, :1]) @ slopes.T
    t_s, t_t, u_s, u_t = slopes @ t, t @ slopes.T, slopes @ u, u @ slopes.T
    weights = np.outer(*[gauss(count)[1]] * 2)
    areas = [(t_s * u_t - u_s * t_t) * weights, -ds[..., None] * u_t * weights]
    return rule, rule.by_axis(np.array([*(each[..., None] for each in areas), rule.weights]))


def _rule(
    parts: CellParts, patches: Patches, element: Integers, counts: Sequence[int], dim: int
) -> Rule:
    coordinates, lengths = patches.coordinates([gauss(count)[0] for count in counts])
    axes = np.array([span.axis for span in patches.spans])
    corners = np.take_along_axis(parts.mesh.indices(parts.cells[element]), axes, 0)
    scale, weights, local = 2.0 ** parts.levels[element], np.ones(len(element)), []
    for span, (x, length) in enumerate(zip(coordinates, lengths, strict=True)):
        each = (slice(None), *[None] * (span + 1))
        local.append(np.clip(x * scale[each] - corners[span][each], 0, 1))
        weights = weights[..., None] * (
            length * scale[each] * gauss(counts[span])[1] if span < dim else 1
        )
    return Rule(element, axes, coordinates, local, weights)

"""Gauss rules on the patches of a solid."""

from collections.abc import Iterator, Sequence

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.splines.basis import differentiation, gauss
from parshift.splines.elements import CellParts
from parshift.splines.rules import Rule
from parshift.splines.solid.patches import Patches


def patch_rules(
    parts: CellParts, patches: Patches, element: Integers, counts: Sequence[int], dim: int = 3
) -> Iterator[tuple[Integers, Rule]]:
    """For each order of the axes, its patches and their rule, with so many points on each span.

    The weights of a surface measure its shadow along the last span.
    """
    coordinates, lengths = patches.coordinates([gauss(count)[0] for count in counts])
    axes = np.array([span.axis for span in patches.spans])
    corners = np.take_along_axis(parts.cells[element].T, axes, 0)
    scale, weights, local = 2.0 ** parts.levels[element], np.ones(len(element)), []
    for span, (x, length, count) in enumerate(zip(coordinates, lengths, counts, strict=True)):
        each = (slice(None), *[None] * (span + 1))
        local.append(np.clip(x * scale[each] - corners[span][each], 0, 1))
        factors = length * scale[each] * gauss(count)[1] if span < dim else 1
        weights = weights[..., None] * factors
    orders = 3 * axes[0] + axes[1]
    for at in (np.flatnonzero(orders == order) for order in np.unique(orders)):
        order = tuple(axes[:, at[0]].tolist())
        yield at, Rule(element[at], order, [x[at] for x in local], weights[at])


def vector_areas(shadows: Rule) -> Floats:
    """(3, ...): they point upwards along the last span.

    They come from the polynomial through the points, so no level need be differentiated.
    """
    s, t, u = shadows.local
    count = s.shape[1]
    t, u, slopes = t - t[:, :1, :1], u[..., 0] - u[:, :1, :1, 0], differentiation(count)
    ds = (s - s[:, :1]) @ slopes.T
    t_s, t_t, u_s, u_t = slopes @ t, t @ slopes.T, slopes @ u, u @ slopes.T
    weights = np.outer(*[gauss(count)[1]] * 2)
    areas = [(t_s * u_t - u_s * t_t) * weights, -ds[..., None] * u_t * weights]
    by_span = np.array([*(each[..., None] for each in areas), shadows.weights])
    return by_span[np.argsort(shadows.axes)]

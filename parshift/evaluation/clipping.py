"""Gauss rules on the part of some elements that lies in another result's domain.

A patch is halved until it has as many points as the other's functions need. Where the other's wall
crosses it, it is halved until that wall is a graph over one of its faces, and then each line of
points is shortened to end at the wall (Saye, SIAM J. Sci. Comput. 37, 2015). Nothing here
communicates.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import chain

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.evaluation import patches
from parshift.evaluation.eigenfunctions import Partner
from parshift.evaluation.matrix_elements import gauss_points
from parshift.evaluation.rules import columns, has_corner_functions, plain_volumes
from parshift.splines.basis import gauss, interpolation
from parshift.splines.quadrature import Points, Quadrature
from parshift.splines.rules import Rule

_MOST_HALVINGS = 120
"""For the partner's mesh. More would leave no digits to tell the points apart."""
_HALVINGS_AT_WALLS = {1: 30, 2: 14, 3: 4}
"""By dimension. Only patches at the wall's corners and edges, or tangent to it, need them all."""
_BEYOND_POINTS = 0.3
"""Of the extent of its Gauss points: a patch reaches no further beyond them."""
_BISECTIONS = 32


def common_rules(quadrature: Quadrature, partner: Partner) -> Iterator[Floats]:
    """Laid out as in `rules.py`. Some of their points may lie outside the partner's domain."""
    own, is_singular = quadrature.is_own, has_corner_functions(quadrature)
    batches = chain(
        plain_volumes(quadrature, own & ~is_singular),
        quadrature.volumes(own & is_singular, gauss_points(quadrature.degree, quadrature.dim)),
    )
    for_mesh, at_wall = (
        partial(each, quadrature, partner)
        for each in (_span_to_halve_for_mesh, _span_to_halve_at_wall)
    )
    for at in batches:
        for fine in _divided(at.rule, for_mesh, _MOST_HALVINGS):
            for rule in _divided(fine, at_wall, _HALVINGS_AT_WALLS[quadrature.dim]):
                yield from _clipped(Points(quadrature, rule), partner)


def _divided(rule: Rule, spans_of: Callable[[Rule], Integers], most: int) -> Iterator[Rule]:
    """Each patch is halved across the span that `spans_of` gives it, until that is −1."""
    kept = []
    for _ in range(most):
        if not len(rule) or (spans := spans_of(rule)).max() < 0:
            break
        kept.append(rule[spans < 0])
        rule = patches.halves(rule, spans)
    if len(rule := patches.joined([*kept, rule]) if kept else rule):
        yield rule


def _lengths(points: Floats) -> Floats:
    """(spans, dim, patches): how far each coordinate runs along each span."""
    ranges = [np.ptp(points, axis=axis) for axis in range(2, points.ndim)]
    return np.array([each.reshape(*points.shape[:2], -1).max(axis=2) for each in ranges])


def _span_to_halve_for_mesh(quadrature: Quadrature, partner: Partner, rule: Rule) -> Integers:
    places = partner.places(Points(quadrature, rule).positions)
    flat = places.reshape(*places.shape[:2], -1)
    steps = partner.functions.steps(flat.reshape(len(flat), -1)).reshape(flat.shape).min(axis=2)
    excess = (_lengths(places) / steps).max(axis=1) / np.array(rule.shape[1:])[:, None]
    low, high = np.transpose(partner.functions.problem.domain.bounds)[..., None]
    reach = _BEYOND_POINTS * np.ptp(flat, axis=2)
    meets_box = ((flat.min(axis=2) - reach < high) & (flat.max(axis=2) + reach > low)).all(axis=0)
    return np.where(meets_box & (excess.max(axis=0) > 1), excess.argmax(axis=0), -1)


def _crossings(quadrature: Quadrature, partner: Partner, rule: Rule) -> tuple[Floats, Floats]:
    """(spans, patches): the share of the lines that meet the wall, and of those that do so once."""
    probes = Points(quadrature, reduce(patches.at_probes, range(quadrature.dim), rule)).positions
    inside = partner.contains(probes)
    counts = [
        np.diff(inside, axis=axis).sum(axis=axis).reshape(len(rule), -1)
        for axis in range(1, inside.ndim)
    ]
    return np.array([(x > 0).mean(1) for x in counts]), np.array([(x == 1).mean(1) for x in counts])


def _span_to_halve_at_wall(quadrature: Quadrature, partner: Partner, rule: Rule) -> Integers:
    some, once = _crossings(quadrature, partner, rule)
    lengths = _lengths(Points(quadrature, rule).positions).max(axis=1)
    is_done = ~some.any(axis=0) | (once == 1).any(axis=0)
    return np.where(is_done, -1, np.where(some > 0, lengths, -1).argmax(axis=0))


def _clipped(at: Points, partner: Partner) -> Iterator[Floats]:
    _, once = _crossings(at.quadrature, partner, at.rule)
    spans = np.where(once.any(axis=0), once.argmax(axis=0), -1)
    rows = np.array(np.broadcast_arrays(*at.positions, at.weights))
    yield columns(*rows[:, spans < 0])
    for span in np.unique(spans[spans >= 0]):
        lines = np.moveaxis(rows[:, spans == span], 2 + span, -1)
        yield columns(*_shortened(lines.reshape(len(rows), -1, lines.shape[-1]), partner))


def _shortened(lines: Floats, partner: Partner) -> Floats:
    """Of (rows, lines, points). One that has just one end inside keeps the part up to the wall."""
    count = lines.shape[-1]
    nodes, weights = gauss(count)

    def along(values: Floats, shares: Floats) -> Floats:
        return np.asarray(np.einsum("lmn,rln->rlm", interpolation(count, shares), values))

    ends = patches.probe_nodes(2, len(lines) - 1)
    first, last = partner.contains(lines[:-1] @ interpolation(count, ends).T).T
    cut, is_from_start = lines[:, first != last], first[first != last, None]
    if not cut.size:
        return lines
    wall = np.full(is_from_start.shape, 0.5)
    for step in 0.5 ** np.arange(2, 2 + _BISECTIONS):
        wall += np.where(partner.contains(along(cut[:-1], wall)) == is_from_start, step, -step)
    start, length = np.where(is_from_start, 0, wall), np.where(is_from_start, wall, 1 - wall)
    cut[-1] /= weights
    cut = along(cut, start + length * nodes)
    cut[-1] *= length * weights
    return np.concatenate([lines[:, first == last], cut], axis=1)

"""Halving and probing the patches of a Gauss rule.

A patch is the image of a cube, under a map that is known at the Gauss points and is interpolated
between them.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.splines.basis import gauss, interpolation
from parshift.splines.rules import Rule

_INSET = {1: 1e-9, 2: 1e-6, 3: 1e-3}
"""By dimension: probes come this near a patch's faces, to find a jump that the Gauss points miss.
Any nearer, and the error of the interpolated map could take a probe across an interface."""


def joined(rules: list[Rule]) -> Rule:
    """Rules of one order of the axes, each patch with its own points."""

    def join(parts: Iterable[Floats]) -> Floats:
        pairs = zip(rules, parts, strict=True)
        return np.concatenate([np.broadcast_to(x, rule.shape[: x.ndim]) for rule, x in pairs])

    local = [join(parts) for parts in zip(*(rule.local for rule in rules), strict=True)]
    element = np.concatenate([rule.element for rule in rules])
    return Rule(element, rules[0].axes, local, join(rule.weights for rule in rules))


def halves(rule: Rule, spans: Integers) -> Rule:
    """Of the patches whose span is not −1, by span: all the lower ones, and then all the upper."""
    parents = [rule[spans == span] for span in range(len(rule.axes))]
    return joined([_half(x, span, upper) for upper in (0, 1) for span, x in enumerate(parents)])


def _half(rule: Rule, span: int, upper: int) -> Rule:
    nodes, weights = gauss(rule.shape[1 + span])
    nodes, weights = (nodes + upper) / 2, weights.reshape(-1, *[1] * (len(rule.axes) - 1 - span))
    jacobian = _interpolated(rule.weights / weights, 1 + span, nodes)
    return replace(_resampled(rule, span, nodes), weights=jacobian * weights / 2)


def at_probes(rule: Rule, span: int) -> Rule:
    return _resampled(rule, span, probe_nodes(rule.shape[1 + span], len(rule.axes)))


def _resampled(rule: Rule, span: int, nodes: Floats) -> Rule:
    """With its points at other nodes, between 0 and 1, along one span."""
    later = [np.clip(_interpolated(x, 1 + span, nodes), 0, 1) for x in rule.local[span:]]
    return replace(rule, local=rule.local[:span] + later)


def _interpolated(values: Floats, axis: int, points: Floats) -> Floats:
    """From Gauss points along an axis to other points. An axis of length 1 holds a constant."""
    if (count := values.shape[axis]) == 1:
        return values
    return np.moveaxis(np.tensordot(values, interpolation(count, points), (axis, 1)), -1, axis)


def probe_nodes(count: int, dim: int) -> Floats:
    """Chebyshev's extreme points, a little inside the ends."""
    return np.asarray(0.5 - (0.5 - _INSET[dim]) * np.cos(np.linspace(0, np.pi, count)))

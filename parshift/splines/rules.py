"""Nested Gauss rules in the coordinates of a cell, and sum factorisation on them.

Both cutters divide an element into patches a < s < b, c(s) < t < d(s), e(s, t) < u < f(s, t), with
one such span for each dimension. On a wall the last span has a single point. Sums over the points
are taken one span at a time, which costs far less than a table of every spline at every point.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, NDArray
from parshift.frozen import frozen
from parshift.splines.basis import differentiation, gauss, splines

_THINNEST = 1e-8
"""Of a cell. In a thinner patch, rounding can put points on either side of an interface, so a
coefficient is given no slope across it."""


@frozen(eq=False)
class Rule:
    """Arrays over its points have an axis for the patches, and one for each of their spans."""

    element: Integers
    """Of each patch. They ascend, but on the far side of an interface."""
    axes: tuple[int, ...]
    """The axis of each span."""
    local: list[Floats]
    """The coordinate along each span, from 0 to 1. It has no axes for the later spans."""
    weights: Floats
    """In cells. On a surface they are (dim, ...) vector areas, which point outwards."""
    are_whole: bool = False
    """Whether the patches are whole cells. Then `local` and `weights` hold one for all."""

    @classmethod
    def on_whole_cells(cls, element: Integers, dim: int, count: int) -> "Rule":
        nodes, weights = gauss(count)
        local = [nodes.reshape(*[1] * (span + 1), count) for span in range(dim)]
        products = reduce(np.multiply.outer, [weights] * dim)
        return cls(element, tuple(range(dim)), local, products[None], True)

    def __len__(self) -> int:
        return len(self.element)

    def __getitem__(self, which: Any) -> "Rule":
        if self.are_whole:
            return replace(self, element=self.element[which])
        weights = self.weights[(..., which, *[slice(None)] * len(self.axes))]
        return Rule(self.element[which], self.axes, [x[which] for x in self.local], weights)

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self), *(x.shape[-1] for x in self.local))

    @property
    def first_points(self) -> "Rule":
        """One point in each patch, at which to evaluate what is constant there."""
        local = [x[(slice(None), *[slice(1)] * (x.ndim - 1))] for x in self.local]
        return replace(self, local=local, weights=self.weights[(..., *[slice(1)] * len(local))])

    @property
    def places(self) -> list[Floats]:
        """The coordinate along each axis. They broadcast to the points."""
        spans, dim = map(self.axes.index, range(len(self.axes))), len(self.axes)
        return [self.local[k][(..., *[None] * (dim - 1 - k))] for k in spans]

    def moments(self, tables: Sequence[Floats], weights: NDArray[Any]) -> NDArray[Any]:
        """The sums of several sets of weights times products of polynomials, one for each axis.

        `tables` holds those polynomials at `local`, along a last axis, and `weights` is
        (sets, *shape). The result is (sets, patches, along x, along y, ...).
        """
        if self.are_whole:
            for table in tables:
                weights = np.tensordot(weights, table.reshape(table.shape[-2:]), (2, 0))
            return weights
        sums = np.moveaxis(weights, 0, -1)
        for table in reversed(tables):
            sums = table.swapaxes(-1, -2) @ sums.reshape(*table.shape[:-1], -1)
        sums = sums.reshape(len(self), *(table.shape[-1] for table in tables), -1)
        return sums.transpose(-1, 0, *(1 + np.argsort(self.axes)))

    def first_moments(self) -> tuple[Floats, Floats]:
        """Of a volume: each patch's size, and (dim, patches) the integrals of its coordinates."""
        weights, moments = np.broadcast_to(self.weights, self.shape), []
        for x in reversed(self.local):
            x = np.broadcast_to(x, weights.shape).reshape(len(self), -1)
            moments.append(np.einsum("ij,ij->i", x, weights.reshape(x.shape)))
            count = weights.shape[-1]
            weights = (weights.reshape(-1, count) @ np.ones(count)).reshape(weights.shape[:-1])
        return weights, np.array(moments[::-1])[np.argsort(self.axes)]

    def gradient(self, values: NDArray[Any]) -> list[NDArray[Any]]:
        """Of a coefficient along each axis of the cell, from its values at the points alone."""

        def slopes(data: NDArray[Any], span: int) -> NDArray[Any]:
            data = np.moveaxis(data, span + 1, -1)
            data = (data - data[..., :1]) @ differentiation(data.shape[-1]).T
            return np.moveaxis(data, -1, span + 1)

        places = self.places
        found: dict[int, NDArray[Any]] = {}
        # A step along one span moves the coordinates of the later ones too.
        for span, axis in reversed(list(enumerate(self.axes))):
            rest = slopes(values, span) - sum(found[k] * slopes(places[k], span) for k in found)
            lengths = slopes(places[axis], span)
            found[axis] = rest / np.where(lengths > _THINNEST, lengths, np.inf)
        return [found[axis] for axis in range(len(found))]


class SplineValues:
    """Some splines at a rule's points. Their derivatives share the sums over the first spans."""

    def __init__(self, rule: Rule, functions: Integers, coefficients: NDArray[Any]) -> None:
        """`functions` is that of a `Space`, and `coefficients` has a column for each spline."""
        self._rule, self._size = rule, functions.shape[1]
        numbers = functions[rule.element].reshape(len(rule), *[self._size] * len(rule.axes))
        numbers = numbers.transpose(0, *np.add(1, rule.axes))
        # With the cells last, one large product serves all that are whole.
        numbers = np.moveaxis(numbers, 0, -1) if rule.are_whole else numbers
        self._sums: dict[tuple[int, ...], NDArray[Any]] = {(): coefficients.take(numbers, axis=0)}
        self._tables: dict[int, list[Floats]] = {}

    def derivative(self, axes: tuple[int, ...]) -> NDArray[Any]:
        """(*shape, splines): along these axes in turn, in the coordinates of the cell."""
        rule = self._rule
        sums = self._sum(tuple(map(axes.count, rule.axes)))
        if rule.are_whole:
            return np.moveaxis(sums.reshape(*rule.shape[1:], len(rule), -1), -2, 0)
        return sums

    def _sum(self, orders: tuple[int, ...]) -> NDArray[Any]:
        """Over the first spans, with derivatives of these orders along them."""
        if orders not in self._sums:
            span, rule, before = len(orders) - 1, self._rule, self._sum(orders[:-1])
            if span not in self._tables:
                self._tables[span] = splines(self._size - 1, rule.local[span], 0, 1, 2)
            lines = (1, *rule.shape[1 : span + 1]) if rule.are_whole else rule.shape[: span + 1]
            table = self._tables[span][orders[-1]]
            self._sums[orders] = table @ before.reshape(*lines, self._size, -1)
        return self._sums[orders]

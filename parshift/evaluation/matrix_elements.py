"""The integrals M(f uⱼ, uᵢ) = ∫ ρ ūᵢ f uⱼ dx of splines, by adaptive Gauss rules.

The mesh was made for the modes and knows nothing of f. So a patch on which f is not resolved is
halved, across the span along which f varies most.
"""

import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers, Mask, adjoint
from parshift.evaluation.eigenfunctions import INTEGRAND, Reflection
from parshift.evaluation.patches import at_probes, halves, probe_nodes
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.frozen import frozen
from parshift.geometry.conditions import level_of
from parshift.geometry.sampling import evaluate, values_at
from parshift.parallel import global_sum, together
from parshift.problem.features import Feature
from parshift.problem.problem import Coefficient
from parshift.splines.basis import legendre_tail
from parshift.splines.elements import batches
from parshift.splines.form import Form
from parshift.splines.quadrature import Points, Quadrature
from parshift.splines.rules import Rule, SplineValues
from parshift.splines.space import Space

_TOLERANCE = {1: 1e-13, 2: 1e-11, 3: 1e-8}
"""By dimension: the error allowed in a patch, over the integral of |f| on the one it came from."""
_LEAST_SIZE = 1e-3
"""Of the mean of |f|. Where f is smaller, it counts as this large in the tolerance."""
_MOST_HALVINGS = 40
"""Along each span, on average. More would leave no digits to tell the points apart."""
_LAYER_HALVINGS = {1: 40, 2: 12, 3: 4}
"""By dimension: how often a patch is halved to look for a thin layer that its probes miss."""
_POINTS_IN_A_GROUP, _MOST_ADDED_POINTS = 1 << 19, {1: 1 << 20, 2: 1 << 23, 3: 1 << 21}
"""The second, by dimension, limits the work of halving for each group of patches."""
_LEAST_PATCHES = {1: 512, 2: 16, 3: 4}
"""By dimension, across the domain. Their points then meet any peak too wide to count as narrow."""
_WIDTHS_IN_A_PATCH = 4
"""A patch that is longer than this many widths of a narrow feature in it may miss the feature."""
_NOTICEABLE = 1e-6
"""A larger relative error gets a warning."""


def gauss_points(degree: int, dim: int) -> int:
    """Along each span. An even rule has no point in the middle, where a pole is likely to be."""
    return 2 * degree + 4 if dim < 3 else (degree + 5) // 2 * 2


class _Patches(NamedTuple):
    rule: Rule
    terms: Floats
    """ρ f times the weight, at each Gauss point."""
    allowed: Floats
    """The error that each may have, as far as its parents say."""
    changes: Floats
    """Of the integral, when its parent was halved. That is its error, if it stays rough."""

    def take(self, which: Mask) -> "_Patches":
        rule, *arrays = self
        return _Patches(rule[which], *(each[which] for each in arrays))


@frozen(eq=False)
class Integrand:
    """The function f on one rank's elements, and whether their Gauss rules resolve it."""

    quadrature: Quadrature
    function: Coefficient
    features: Sequence[Feature]
    """The narrow peaks of f."""
    reflection: Reflection
    """From a point of the elements to the point at which f is taken."""

    def resolved(self) -> Iterator[_Patches]:
        """Patches that cover the elements. Those on which f is smooth have no `changes`."""
        quadrature, dim = self.quadrature, self.quadrature.dim
        count = gauss_points(quadrature.degree, dim)
        for rules in _groups(at.rule for at in quadrature.volumes(quadrature.is_own, count)):
            group = [_Patches(rule, self._terms(rule), *np.zeros((2, len(rule)))) for rule in rules]
            spare = _MOST_ADDED_POINTS[dim] // count**dim
            for halvings in itertools.count():
                judged = [self._judged(each, halvings < _LAYER_HALVINGS[dim]) for each in group]
                spare -= 2 * sum(np.count_nonzero(spans >= 0) for _, spans in judged)
                if spare < 0 or halvings == _MOST_HALVINGS * dim:
                    yield from (each for each, _ in judged)
                    break
                yield from (each.take(spans < 0) for each, spans in judged)
                group = [self._halved(each, spans) for each, spans in judged if spans.max() >= 0]
                if not group:
                    break

    def _judged(self, patches: _Patches, seeks_layers: bool) -> tuple[_Patches, Integers]:
        """With their tolerances and errors, and the span across which to halve each, or −1."""
        rule, dim = patches.rule, self.quadrature.dim
        probes = self._positions(reduce(at_probes, range(dim), rule))
        roughness, sizes = self._roughness(self._positions(rule), probes)
        sizes, volumes = np.maximum(sizes, _LEAST_SIZE * sizes.mean()), _sums(np.abs(rule.weights))
        allowed = np.maximum(patches.allowed, _TOLERANCE[dim] * volumes * sizes)
        is_rough = roughness.max(axis=0) * volumes > allowed
        doubts = self._oversize(probes) + (2 * self._switches(probes) if seeks_layers else 0)
        spans = np.where(is_rough, roughness, doubts).argmax(axis=0)
        patches = patches._replace(allowed=allowed, changes=patches.changes * is_rough)
        return patches, np.where(is_rough | (doubts.max(axis=0) > 1), spans, -1)

    def _halved(self, patches: _Patches, spans: Integers) -> _Patches:
        """The halves of those with a span: all the lower ones, and then all the upper."""
        masks = [spans == span for span in range(self.quadrature.dim)]
        rule = halves(patches.rule, spans)
        rows, terms = np.concatenate(list(map(np.flatnonzero, masks))), self._terms(rule)
        changes = _sums(terms).reshape(2, -1).sum(axis=0) - _sums(patches.terms[rows])
        return _Patches(rule, terms, np.tile(patches.allowed[rows], 2), np.tile(changes, 2))

    def _terms(self, rule: Rule) -> Floats:
        at, quadrature = Points(self.quadrature, rule), self.quadrature
        values = evaluate(INTEGRAND, self.function, list(self._positions(rule).reshape(at.dim, -1)))
        density = Form(quadrature.problem, quadrature.degree).density(at)
        return np.asarray(at.weights * density * values.reshape(rule.shape))

    def _positions(self, rule: Rule) -> Floats:
        """(dim, *shape): where f is taken."""
        points = Points(self.quadrature, rule).positions
        pairs = zip(points, self.quadrature.problem.domain.bounds, strict=True)
        in_box = [np.clip(x.ravel(), *ends) for x, ends in pairs]
        return np.reshape(self.reflection(in_box), points.shape)

    def _roughness(self, points: Floats, probes: Floats) -> tuple[Floats, Floats]:
        """(spans, patches): about the error in the mean of f. Also the largest |f| on each patch.

        The Gauss points are examined too, since they may meet a peak that the probes miss.
        """

        def finite_values(points: Floats) -> Floats:
            values = values_at(INTEGRAND, self.function, list(points.reshape(len(points), -1)))
            return np.nan_to_num(values, posinf=0, neginf=0).reshape(points.shape[1:])

        probed, at_gauss = finite_values(probes), finite_values(points)
        sizes = np.maximum(_largest(probed), _largest(at_gauss))
        tails = np.empty(probes.shape[:2])
        for axis, count in enumerate(probes.shape[2:], 1):
            series = np.moveaxis(probed, axis, -1) @ _last_terms(count, len(probes))
            tails[axis - 1] = np.maximum(_largest(series), _largest(legendre_tail(at_gauss, axis)))
        # The power 3/2 is that of `quadrature_error`, but against the size of f.
        shares = np.minimum(tails / np.maximum(sizes, 1e-300), 1)
        return np.asarray(tails * np.sqrt(shares)), sizes

    def _switches(self, probes: Floats) -> Floats:
        """(spans, patches): how often a comparison in f changes between neighbouring probes.

        If f still looks smooth there, it may have a thin layer between two of its comparisons.
        """
        counts = np.zeros(probes.shape[:2])
        for tree in breaks(self.function.tree) if isinstance(self.function, Expression) else ():
            is_negative = level_of(tree)(list(probes)) < 0
            for axis, row in enumerate(counts, 1):
                row += _sums(np.diff(is_negative, axis=axis))
        return counts

    def _oversize(self, probes: Floats) -> Floats:
        """(spans, patches): how many times too long each is to be sure to meet the peaks of f."""
        flat = probes.reshape(*probes.shape[:2], -1)
        sides = np.ptp(self.quadrature.problem.domain.bounds, axis=1)
        longest = np.tile(sides / _LEAST_PATCHES[len(sides)], (flat.shape[1], 1))
        low, high = flat.min(axis=2).T, flat.max(axis=2).T
        for point, widths, *_ in self.features:
            is_near = ((low < point + widths) & (high > point - widths)).all(axis=1)
            longest[is_near] = np.minimum(longest[is_near], _WIDTHS_IN_A_PATCH * widths)
        lengths = [
            np.ptp(probes, axis=k).reshape(*flat.shape[:2], -1) for k in range(2, probes.ndim)
        ]
        return np.asarray((np.max(lengths, axis=3) / longest.T).max(axis=1))


class MatrixSum:
    """One rank's share of the matrix, and of the estimate of its diagonal's error."""

    def __init__(self, count: int, dtype: np.dtype[Any]) -> None:
        self._matrix = np.zeros((count, count), dtype)
        self._errors, self._sizes = np.zeros((2, count))

    def add(self, integrand: Integrand, space: Space, coefficients: Floats) -> None:
        """`coefficients` are those of the basis functions, with a column for each mode."""
        count = len(self._matrix)
        for rule, terms, _, changes in integrand.resolved():
            size = math.prod(rule.shape[1:])
            needed = np.flatnonzero((_sums(np.abs(terms)) > 0) | (changes != 0))
            for at in (needed[rows] for rows in batches(len(needed), size * math.isqrt(count + 1))):
                values = SplineValues(rule[at], space.functions, coefficients).derivative(())
                if corners := integrand.quadrature.corners:
                    values = values + corners.combined(rule[at], coefficients)
                values, weights = values.reshape(len(at) * size, count), terms[at].ravel()
                self._matrix += (adjoint(values) * weights) @ values
                squares = np.square(np.abs(values))
                self._sizes += np.abs(weights) @ squares
                self._errors += np.repeat(changes[at] / size, size) @ squares

    def result(self, comm: MPI.Comm) -> Floats:
        """Collective."""
        errors, sizes = global_sum(comm, [self._errors, self._sizes])
        error = np.abs(errors).max(initial=0) / sizes.max(initial=1e-300)
        doubt = (
            "is zero at every quadrature point; if it has a narrow peak, that was missed"
            if not sizes.any()
            else "jumps, has a pole or varies too quickly for the quadrature; the matrix elements "
            f"may be off by about {error:.0e} of the largest"
        )
        with together(comm):  # A filter may turn the warning into an error.
            if comm.rank == 0 and (error > _NOTICEABLE or not sizes.any()):
                warnings.warn(f"the {INTEGRAND} {doubt}", RuntimeWarning, stacklevel=4)
        return global_sum(comm, self._matrix)


def _groups(rules: Iterable[Rule]) -> Iterator[list[Rule]]:
    group: list[Rule] = []
    for rule in rules:
        group.append(rule)
        if sum(math.prod(each.shape) for each in group) >= _POINTS_IN_A_GROUP:
            yield group
            group = []
    yield group


@cache
def _last_terms(count: int, dim: int) -> Floats:
    """From values at the probes to their last two Legendre coefficients."""
    points = probe_nodes(count, dim)
    return np.asarray(np.linalg.inv(legendre.legvander(2 * points - 1, count - 1))[-2:].T)


def _sums(values: Floats | Mask) -> Floats:
    return np.asarray(values.sum(axis=tuple(range(1, values.ndim))))


def _largest(values: Floats) -> Floats:
    return np.asarray(np.abs(values).reshape(len(values), -1).max(axis=1))

"""Linear expressions in computed modes, at quadrature points. Nothing here communicates."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, NDArray, weighted_sums
from parshift.linalg.compiled import Structs, cache_aligned, call
from parshift.splines import kernels
from parshift.splines.basis import taylor_coefficients
from parshift.splines.corners.basis import CornerValues
from parshift.splines.corners.kernels import DERIVATIVES
from parshift.splines.kernels import fields
from parshift.splines.quadrature import Points
from parshift.splines.rules import SplineValues
from parshift.splines.space import Space
from parshift.splines.terms import Derivative, Terms

_LANES = 8  # as in _modes.h


class Square(NamedTuple):
    """The sum over a patch of `weights` times |`terms` − λ `mass`|²."""

    weights: Floats
    terms: Terms
    mass: Terms = Terms({})


class _Summand(NamedTuple):
    square: int
    derivative: Derivative
    coefficient: Any
    """In the coordinates of the cell."""
    is_of_mass: bool


class Modes:
    """Each mode is a column of the basis functions' coefficients, with an eigenvalue λ."""

    def __init__(self, space: Space, coefficients: NDArray[Any], values: Floats) -> None:
        self._space, self._coefficients, self.values = space, coefficients, values

    def at(self, points: Points) -> NDArray[Any]:
        """(*points, modes): their values."""
        return SplineValues(points.rule, self._space.functions, self._coefficients).derivative(())

    def squares(self, sides: Sequence[Points], *squares: Square) -> Floats:
        """(squares, patches, modes), on a batch of points or on both sides of an interface."""
        summands = []
        for number, (sizes, *parts) in enumerate(squares):
            for is_of_mass, terms in enumerate(parts if np.any(sizes) else ()):
                for (derivative,), c in terms.coefficients.items():
                    for axis in derivative.axes:
                        c = c / sides[derivative.side].sides[axis]
                    summands.append(_Summand(number, derivative, c, bool(is_of_mass)))
        is_compiled = kernels.compiled is not None and bool(summands)
        sums = self._compiled_sums if is_compiled else self._sums_by_numpy
        if is_compiled and np.iscomplexobj(self._coefficients):
            sums = self._complex_sums
        weights, corners = [square.weights for square in squares], sides[0].quadrature.corners
        if corners is None:
            return sums(sides, summands, weights, [])
        found = np.zeros((len(squares), len(sides[0].rule), len(self.values)))
        elements = [at.element for at in sides]
        plain = np.flatnonzero(sum(corners.counts[element] for element in elements) == 0)
        for at in (plain, *corners.batches(math.prod(sides[0].rule.shape[1:]), *elements)):
            if not len(at):
                continue
            some, added = [side.take(at) for side in sides], []
            if at is not plain:
                order = max((len(each.derivative.axes) for each in summands), default=0)
                added = [corners.at(x.rule, order, getattr(x, "normals", None)) for x in some]
            own = [x._replace(coefficient=_of_patches(x.coefficient, at)) for x in summands]
            found[:, at] = sums(some, own, [_of_patches(x, at) for x in weights], added)
        return found

    def _sums_by_numpy(
        self,
        sides: Sequence[Points],
        summands: list[_Summand],
        weights: list[Floats],
        corners: list[CornerValues],
    ) -> Floats:
        shape = sides[0].rule.shape
        sums = np.zeros((len(weights), shape[0], len(self.values)))
        for start in range(0, len(self.values) if summands else 0, _LANES):
            some = slice(start, start + _LANES)
            columns = self._space.functions, self._coefficients[:, some]
            splines = [SplineValues(at.rule, *columns) for at in sides]
            totals: dict[int, NDArray[Any]] = {}
            for number, (axes, side), c, is_of_mass in summands:
                factor = np.expand_dims(c, -1) * (-self.values[some] if is_of_mass else 1)
                values = splines[side].derivative(axes)
                if corners:
                    values = values + corners[side].combined(self._coefficients[:, some], axes)
                totals[number] = totals.get(number, 0) + factor * values
            for number, total in totals.items():
                each = np.broadcast_to(weights[number], shape)
                sums[number, :, some] = weighted_sums(each, np.abs(total) ** 2)
        return sums

    def _complex_sums(
        self,
        sides: Sequence[Points],
        summands: list[_Summand],
        weights: list[Floats],
        corners: list[CornerValues],
    ) -> Floats:
        """Sums of |z|² as (Re z)² + (Im z)², since the compiled kernel is real.

        The kernel takes the modes' real and imaginary parts on side s as sides 2s and 2s + 1.
        """
        parts = []
        for square, (axes, side), c, is_of_mass in summands:
            for half, factors in enumerate([(c.real, -c.imag), (c.imag, c.real)]):
                parts += [
                    _Summand(2 * square + half, Derivative(axes, 2 * side + k), x, is_of_mass)
                    for k, x in enumerate(factors)
                    if np.any(x)
                ]
        parts.sort(key=lambda each: each.square)
        doubled: list[Any] = [
            [x for x in each for _ in range(2)] for each in (sides, weights, corners)
        ]
        sums = self._compiled_sums(doubled[0], parts, *doubled[1:])
        return np.asarray(sums[::2] + sums[1::2])

    def _compiled_sums(
        self,
        sides: Sequence[Points],
        summands: list[_Summand],
        weights: list[Floats],
        corners: list[CornerValues],
    ) -> Floats:
        rule, degree, (coefficients, factors) = sides[0].rule, self._space.degree, self._in_lanes
        parts, height = len(self._functions), len(self._coefficients)
        elements = [
            at.element + side % parts * len(self._space.functions) for side, at in enumerate(sides)
        ]
        missing = [0] * (3 - len(rule.axes))
        wanted = [(side, *missing, *map(axes.count, rule.axes)) for _, (axes, side), *_ in summands]
        derivatives = sorted(set(wanted))
        orders = 1 + max(max(each[1:]) for each in derivatives)
        taylor = np.array([taylor_coefficients(degree, order).T for order in range(orders)])
        listed = [
            (each.square, derivatives.index(derivative), factors[int(each.is_of_mass)])
            for each, derivative in zip(summands, wanted, strict=True)
        ]
        added: list[Any] = [] if corners else [0] * 4 * len(derivatives)
        for side, _, across, up in derivatives if corners else ():
            values, counts, rows = corners[side]
            place = DERIVATIVES.index((0,) * across + (1,) * up)
            added += [rows.shape[1], counts, rows + (1 + side % parts) * height, values[place]]
        sums = np.zeros((len(weights), len(rule), len(coefficients) * _LANES))
        is_done = call(
            kernels.compiled,
            "sum_squares",
            len(sides),
            kernels.rules([at.rule for at in sides]),
            np.array(elements, np.int64),
            self._functions,
            degree + 1,
            orders,
            np.ascontiguousarray(taylor),
            *coefficients.shape[:2],
            coefficients,
            len(derivatives),
            np.array(derivatives, np.int64),
            Structs(added),
            len(summands),
            Structs(member for each in listed for member in each),
            fields([each.coefficient for each in summands], rule.shape),
            fields(weights, rule.shape),
            sums,
        )
        if not is_done:
            raise MemoryError
        return sums[..., : len(self.values)]

    @cached_property
    def _functions(self) -> Integers:
        """Each element's rows in `_in_lanes`: for the real parts, and then any imaginary ones."""
        functions = self._space.functions
        if np.iscomplexobj(self._coefficients):
            return np.array([functions, functions + len(self._coefficients)], functions.dtype)
        return functions[None]

    @cached_property
    def _in_lanes(self) -> tuple[Floats, Floats]:
        """The coefficients as (groups, B-splines, 8 modes), and rows of 1 and of −λ to match."""
        given = self._coefficients
        given = np.vstack([given.real, given.imag]) if np.iscomplexobj(given) else given
        (height, count), groups = given.shape, -(-len(self.values) // _LANES)
        coefficients = cache_aligned(groups, height, _LANES)
        for group, start in zip(coefficients, range(0, count, _LANES), strict=True):
            part = given[:, start : start + _LANES]
            group[:, : part.shape[1]], group[:, part.shape[1] :] = part, 0
        factors = np.ones((2, groups * _LANES))
        factors[1, :count] = -self.values
        return coefficients, factors


def _of_patches(values: Any, patches: Integers) -> Any:
    """From an array that broadcasts to a batch of points."""
    return values[patches] if np.ndim(values) and len(values) > 1 else values

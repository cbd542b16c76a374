"""The notation in which `form.py` is written: sums of derivatives of u and v, with coefficients.

An expression is linear, as `a * grad(u)[0]` is, or the product of two that are. In a product the
left factor acts on the trial function, and the right one, conjugated, on the test function.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import NDArray
from parshift.frozen import frozen

Values: TypeAlias = NDArray[Any] | complex
"""Real or complex: a constant, or an array that broadcasts to a batch of quadrature points."""


class Derivative(NamedTuple):
    axes: tuple[int, ...] = ()
    """Ascending. () is the function itself, and (0, 0) its second derivative along x."""
    side: int = 0
    """1 for the function beyond an interface."""

    def along(self, axis: int) -> "Derivative":
        return Derivative(tuple(sorted((*self.axes, axis))), self.side)


@frozen(eq=False)
class Terms:
    coefficients: dict[tuple[Derivative, ...], Values]
    """Of each derivative, or of each pair (trial, test). Terms share an array where they can, and
    it is then integrated once."""

    __array_ufunc__ = None  # So that NumPy leaves `array * terms` to this class.

    def __add__(self, other: "Terms") -> "Terms":
        sums = dict(self.coefficients)
        for key, value in other.coefficients.items():
            sums[key] = sums[key] + value if key in sums else value
        return Terms(sums)

    def __sub__(self, other: "Terms") -> "Terms":
        return self + -other

    def __neg__(self) -> "Terms":
        return -1.0 * self

    def __rmul__(self, factor: Values) -> "Terms":
        terms = self.coefficients.items() if np.any(factor) else ()
        return Terms({key: _times(factor, value) for key, value in terms})

    def __mul__(self, test: "Terms") -> "Terms":
        return Terms(
            {
                one + other: _times(left, _conjugate(right))
                for one, left in self.coefficients.items()
                for other, right in test.coefficients.items()
            }
        )

    def between(self, trial: int, test: int) -> "Terms":
        """Of a product: the terms whose factors are on these sides of an interface."""
        terms = self.coefficients.items()
        return Terms({key: c for key, c in terms if (key[0].side, key[1].side) == (trial, test)})

    @property
    def adjoint(self) -> "Terms":
        """Of a product: conjugated, with u and v exchanged."""
        return Terms({key[::-1]: _conjugate(value) for key, value in self.coefficients.items()})


def function(side: int = 0) -> Terms:
    """u or v itself."""
    return Terms({(Derivative((), side),): 1.0})


def partials(u: Terms, dim: int) -> list[Terms]:
    """Of a `function`, along each axis."""
    ((value,),) = u.coefficients
    return [Terms({(value.along(axis),): 1.0}) for axis in range(dim)]


def dot(left: Iterable[Terms | Values], right: Sequence[Terms]) -> Terms:
    return sum((one * other for one, other in zip(left, right, strict=True)), Terms({}))


def _times(one: Values, other: Values) -> Values:
    for factor, rest in ((one, other), (other, one)):
        if isinstance(factor, float) and factor == 1:
            return rest
    return one * other


def _conjugate(values: Values) -> Values:
    return np.conj(values) if np.iscomplexobj(values) else values

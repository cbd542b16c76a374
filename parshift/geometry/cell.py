"""The periodic cell of a lattice, and the skew coordinates in which it is a box."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from parshift.arrays import ArrayLike, Floats
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.frozen import frozen
from parshift.geometry.domain import Bounds, check_bounds

_FLATTEST = 1e-3
"""The least volume of a cell, over that of a box with the same edges."""


@frozen(eq=False)
class Cell:
    """The point with the skew coordinates s is `matrix` @ s.

    The axes of s run along the lattice vectors, in one unit, which is chosen so that volumes are
    kept. A rectangular cell thus has the Cartesian coordinates.
    """

    vectors: Floats
    """The rows span the cell, which is centred at the origin."""

    def __post_init__(self) -> None:
        lengths = np.linalg.norm(self.vectors, axis=1)
        check_bounds(tuple((0.0, length or 1.0) for length in lengths), "the lattice")
        if not abs(np.linalg.det(self.vectors)) > _FLATTEST * lengths.prod():
            raise InputError(
                f"the lattice vectors {self.vectors.tolist()} span no cell: one is zero, or "
                "lies along the others or nearly so"
            )

    @cached_property
    def _sides(self) -> Floats:
        lengths = np.linalg.norm(self.vectors, axis=1)
        volume = abs(np.linalg.det(self.vectors / lengths[:, None]))
        return np.asarray(lengths * volume ** (1 / len(lengths)))

    @property
    def bounds(self) -> Bounds:
        return tuple((-side / 2, side / 2) for side in self._sides.tolist())

    @cached_property
    def matrix(self) -> Floats:
        return np.asarray(self.vectors.T / self._sides)

    @cached_property
    def inverse(self) -> Floats:
        return np.linalg.inv(self.matrix)

    @property
    def is_skew(self) -> bool:
        """Whether the coordinates are other than the Cartesian ones."""
        return not np.array_equal(self.matrix, np.eye(len(self.matrix)))

    def pulled_back(self, function: Callable[..., ArrayLike]) -> Callable[..., ArrayLike]:
        """A function of the Cartesian coordinates, as one of the skew coordinates."""
        if not self.is_skew:
            return function
        if isinstance(function, Expression):
            return Expression(function.text, self.matrix)
        return _PulledBack(function, self.matrix)


@frozen(eq=False)
class _PulledBack:
    function: Callable[..., ArrayLike]
    matrix: Floats

    def __call__(self, *points: Floats) -> ArrayLike:
        return self.function(*np.tensordot(self.matrix, np.broadcast_arrays(*points), 1))

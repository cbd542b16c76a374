"""Coefficients with several entries: a vector potential, and a diffusion tensor.

Their entries are Cartesian components. Nothing here communicates.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any, TypeAlias

import numpy as np

from parshift.arrays import ArrayLike, Floats
from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.frozen import frozen
from parshift.geometry.sampling import place, values_at

Entry: TypeAlias = Callable[..., ArrayLike]

_SAME_ENTRY = 1e-9
"""The tolerance of the symmetry test, relative to the diagonal. It admits entries of ten digits."""


def constant_of(entry: Entry) -> float | None:
    return entry.tree if isinstance(entry, Expression) and isinstance(entry.tree, float) else None


@frozen(eq=False)
class Vector:
    entries: tuple[Entry, ...]

    @property
    def is_written(self) -> bool:
        """Whether it is all text, which a file can hold."""
        return all(isinstance(each, Expression) for each in self.entries)

    @property
    def text(self) -> str:
        texts = (getattr(each, "text", "a Python function").strip() for each in self.entries)
        return f"[{', '.join(texts)}]"


@frozen(eq=False)
class Tensor:
    """Called at some points, it gives the geometric mean of its eigenvalues.

    That is the scalar diffusion with the same number of modes, so all estimates take it for a.
    """

    rows: tuple[Vector, ...]

    @property
    def entries(self) -> tuple[Entry, ...]:
        return tuple(each for row in self.rows for each in row.entries)

    @property
    def is_written(self) -> bool:
        return all(row.is_written for row in self.rows)

    @cached_property
    def is_diagonal(self) -> bool:
        pairs = product(range(len(self.rows)), repeat=2)
        return all(constant_of(self.rows[i].entries[j]) == 0 for i, j in pairs if i != j)

    @property
    def text(self) -> str:
        if self.is_diagonal:
            return Vector(tuple(row.entries[k] for k, row in enumerate(self.rows))).text
        return f"[{', '.join(row.text for row in self.rows)}]"

    def __call__(self, *coordinates: Any) -> Floats:
        points = np.array(np.broadcast_arrays(*coordinates), np.float64)
        matrices = self.at(points.reshape(len(points), -1))
        return geometric_means(matrices).reshape(points.shape[1:])

    def at(self, points: Floats) -> Floats:
        """(dim, dim, n), at (dim, n) points. It need not be valid there."""
        values = [values_at("diffusion", each, list(points)) for each in self.entries]
        return np.reshape(values, (len(self.rows), len(self.rows), -1))

    def require_valid(self, matrices: Floats, points: Floats) -> None:
        """Its values, as (dim, dim, ...), must be symmetric and definite at (dim, ...) points."""

        def refuse(is_bad: Any, demand: str) -> None:
            if np.any(is_bad):
                at = np.unravel_index(np.argmax(is_bad), np.shape(is_bad))
                rows = (", ".join(f"{x:.6g}" for x in row) for row in matrices[(..., *at)])
                raise InputError(
                    f"the diffusion is [[{'], ['.join(rows)}]] at "
                    f"{place(self.entries[0], points[(..., *at)])}; it must be {demand}"
                )

        for i, j in combinations(range(len(matrices)), 2):
            allowed = _SAME_ENTRY * (np.abs(matrices[i, i]) + np.abs(matrices[j, j]))
            refuse(np.abs(matrices[i, j] - matrices[j, i]) > allowed, "symmetric")
        refuse(~(geometric_means(matrices) > 0), "positive definite inside the domain")

    def quadratic_forms(self) -> dict[str, Entry]:
        """e·a e for e along each axis, and for the sum of two axes if their entry varies.

        Unlike the entries off the diagonal these are positive, so they can be surveyed as scalars.
        """
        forms = {AXES[k]: row.entries[k] for k, row in enumerate(self.rows)}
        for i, j in combinations(range(len(self.rows)), 2):
            if constant_of(self.rows[i].entries[j]) is None:
                parts = [self.rows[k].entries[m] for k, m in product((i, j), repeat=2)]
                forms[AXES[i] + AXES[j]] = sum_of_powers(parts, 1)
        return forms


def diagonal_rows(entries: Sequence[Any]) -> list[list[Any]]:
    """The rows of the matrix with this diagonal. Its other entries are the expression "0"."""
    return [[x if k == row else "0" for k in range(len(entries))] for row, x in enumerate(entries)]


def sum_of_powers(entries: Sequence[Entry], power: int) -> Entry:
    """Σ entry^power. It is an expression if all entries are, so that its poles can be found."""
    if len(written := [x.source for x in entries if isinstance(x, Expression)]) == len(entries):
        return Expression(" + ".join(f"({x})**{power}" if power > 1 else f"({x})" for x in written))
    return lambda *points: sum(np.asarray(each(*points)) ** power for each in entries)


def geometric_means(matrices: Floats) -> Floats:
    """Of the eigenvalues of (dim, dim, ...) symmetric matrices. It is 0 unless all are positive."""
    rest, product_of_pivots = matrices, np.ones(matrices.shape[2:])
    with np.errstate(all="ignore"):
        while len(rest):
            product_of_pivots = product_of_pivots * np.where(rest[0, 0] > 0, rest[0, 0], np.nan)
            rest = rest[1:, 1:] - rest[1:, :1] * (rest[:1, 1:] / rest[0, 0])
        return np.asarray(np.nan_to_num(product_of_pivots ** (1 / len(matrices))))


def least_eigenvalues(matrices: Floats) -> Floats:
    """Of (dim, dim, ...) symmetric positive definite matrices."""
    if len(matrices) == 2:
        (a, b), (_, d) = matrices
        return np.asarray((a * d - b * b) / ((a + d) / 2 + np.hypot((a - d) / 2, b)))
    values = np.linalg.eigvalsh(np.moveaxis(matrices, (0, 1), (-2, -1)))
    return np.asarray(np.maximum(values[..., 0], 1e-16 * values[..., -1]))

"""The diffusion at a batch of points: a scalar, or a tensor in the coordinates of the mesh."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.problem.problem import Problem
from parshift.problem.tensors import Tensor, constant_of, geometric_means, least_eigenvalues
from parshift.splines.quadrature import Points
from parshift.splines.terms import Terms, dot


class Diffusion(NamedTuple):
    mean: Floats | float
    """The geometric mean of its eigenvalues. It serves as a scale: of errors and of Weyl's law."""
    matrix: Floats | None = None
    """(dim, dim, ...), unless it is a scalar."""

    @classmethod
    def at(cls, at: Points, problem: Problem) -> "Diffusion":
        tensor, dim = problem.diffusion, at.dim
        if not isinstance(tensor, Tensor):
            mean = at.evaluate("diffusion", tensor, 1.0, positive=True)
            if not problem.is_skew:
                return cls(mean)
            return cls(
                mean,
                np.multiply.outer(problem.in_mesh_axes(np.eye(dim)), at.spread(np.ones(1)) * mean),
            )
        entries: list[Any] = [
            at.evaluate("diffusion", each) if (c := constant_of(each)) is None else c
            for each in tensor.entries
        ]
        *entries, ones = np.broadcast_arrays(*entries, at.spread(np.ones(1)))
        matrix = np.reshape(entries, (dim, dim, *ones.shape))
        mean = geometric_means(matrix)
        if not ((mean > 0).all() and np.array_equal(matrix, matrix.swapaxes(0, 1))):
            tensor.require_valid(np.broadcast_to(matrix, (dim, dim, *at.rule.shape)), at.inside)
            matrix = (matrix + matrix.swapaxes(0, 1)) / 2
        return cls(mean, problem.in_mesh_axes(matrix))

    def times(self, vector: Sequence[Terms]) -> list[Terms]:
        if self.matrix is None:
            return [self.mean * each for each in vector]
        return [dot(row, vector) for row in self.matrix]

    def across(self, normals: Floats) -> Floats | float:
        """n·a n, which bounds the flux through a face, or the mean if that is larger."""
        if self.matrix is None:
            return self.mean
        normal = np.einsum("i...,ij...,j...->...", normals, self.matrix, normals)
        return np.asarray(np.maximum(normal, self.mean))

    @property
    def radial(self) -> Floats | float:
        """The entry xx, which a solid of revolution also has round its axis."""
        return self.mean if self.matrix is None else self.matrix[0, 0]

    @property
    def least(self) -> Floats | float:
        """The least eigenvalue."""
        return self.mean if self.matrix is None else least_eigenvalues(self.matrix)

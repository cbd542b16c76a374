"""All that determines a spline discretisation of a problem, and its form in a file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from mpi4py import MPI

from parshift.discretization.splines.mesh import Mesh
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.boundary import Boundary
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root
from parshift.problem import Problem
from parshift.walls.conditions import Kind
from parshift.walls.interfaces import with_interfaces
from parshift.walls.shape import Shape, TypedBoundary, TypedIntervals, solved_shape

DEGREES = range(2, 9)
_PENALTY_STEP = 8
"""A larger one would need fewer retries, and lose more digits to rounding."""


@dataclass(frozen=True, eq=False)
class SplineDesign:
    shape: Shape
    mesh: Mesh
    degree: int
    penalty: float = 1.0
    """A factor on Nitsche's penalty, raised only if A turns out not to be definite."""

    def with_larger_penalty(self) -> "SplineDesign":
        if self.penalty >= _PENALTY_STEP**3:
            raise ConvergenceError(
                "the splines' stiffness matrix is not definite on this grid, so its eigenvalues "
                "can't be trusted; try another grid or order"
            )
        return replace(self, penalty=_PENALTY_STEP * self.penalty)

    def record(self) -> dict[str, Any]:
        """As docs/result-format.md describes it."""
        lattice, shape = self.mesh.lattice, self.shape
        refined = [
            np.column_stack([np.full(len(cells), level), cells.real, cells.imag])
            for level, cells in enumerate(self.mesh.refined)
        ]
        record = {
            "degree": self.degree,
            "penalty": self.penalty,
            "grid": {name: np.array(value) for name, value in vars(lattice).items()},
            "refined": np.vstack([np.empty((0, 3)), *refined]).astype(np.int64),
            "kinds": shape.kinds if shape.kinds.any() else None,
        }
        if isinstance(shape, Boundary):
            return record | {
                "boundary": {
                    name: getattr(shape, name) for name in ("ends", "series", "uncertainty")
                }
            }
        return record | {"intervals": shape.ends}

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], problem: Problem, shape: Shape | None = None
    ) -> "SplineDesign":
        """A shape that is given need not be in the record. ValueError if its parts do not fit."""
        grid, degree = record["grid"], int(record["degree"])
        origin, spacing = (tuple(map(float, grid[name])) for name in ("origin", "spacing"))
        lattice = Lattice(tuple(map(int, grid["shape"])), origin, spacing)
        levels, i, j = np.reshape(record["refined"], (-1, 3)).astype(np.int64).T
        if degree not in DEGREES or not 0 <= levels.max(initial=0) < Mesh(lattice).deepest_level:
            raise ValueError("/splines does not describe a spline space")
        marked = [(i + 1j * j)[levels == level] for level in range(levels.max(initial=-1) + 1)]
        mesh = plain_mesh(problem, lattice).with_refined(marked)
        return cls(
            shape or _shape_from(record, lattice.dim), mesh, degree, float(record["penalty"])
        )


def _shape_from(record: Mapping[str, Any], dim: int) -> Shape:
    count = len(record["boundary"]["ends"]) if dim == 2 else record["intervals"].size
    kinds = np.array(record["kinds"] if record.get("kinds") is not None else [Kind.FIXED] * count)
    if kinds.shape != (count,) or not np.isin(kinds, list(Kind)).all():
        raise ValueError("/splines/kinds does not give a kind to each piece of the boundary")
    if dim == 2:
        return TypedBoundary(**record["boundary"], kinds=kinds)
    return TypedIntervals(record["intervals"], kinds)


def plain_mesh(problem: Problem, lattice: Lattice) -> Mesh:
    return Mesh(lattice, wrapped=problem.walls.wrapped)


def trace(problem: Problem, comm: MPI.Comm) -> Shape:
    """Collective. One rank does it, so that all have the same points bit for bit."""
    if problem.domain.dim > 2:
        raise InputError(
            "splines (--order above 2, and solve --accuracy) work in one and two dimensions; for a "
            "solid, refine --accuracy extrapolates finite differences"
        )

    def find() -> Shape:
        shape = solved_shape(problem.domain, problem.walls)
        return with_interfaces(shape, problem.domain, problem.coefficients)

    return on_root(comm, find)

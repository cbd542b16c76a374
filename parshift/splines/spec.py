"""All that determines a spline discretisation of a problem, and its form in a file."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError
from parshift.geometry.boundary import Boundary
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root, together
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.interfaces import with_interfaces
from parshift.problem.walls.shape import Shape, TypedBoundary, TypedIntervals, solved_shape
from parshift.problem.walls.solid import Solid
from parshift.splines.mesh import Mesh

Region: TypeAlias = Shape | Solid
"""What is solved on."""

DEGREES = range(2, 9)
_PENALTY_STEP = 8
"""A larger one would need fewer retries, and lose more digits to rounding."""


@dataclass(frozen=True, eq=False)
class SplineSpec:
    shape: Region
    mesh: Mesh
    degree: int
    penalty: float = 1.0
    """A factor on Nitsche's penalty, raised only if A turns out not to be definite."""

    def with_larger_penalty(self) -> "SplineSpec":
        if self.penalty >= _PENALTY_STEP**3:
            raise ConvergenceError(
                "the splines' stiffness matrix is not definite on this grid, so its eigenvalues "
                "can't be trusted; try another grid or order"
            )
        return replace(self, penalty=_PENALTY_STEP * self.penalty)

    def record(self) -> dict[str, Any]:
        """As docs/result-format.md describes it."""
        lattice, shape = self.mesh.lattice, self.shape
        refined = [np.insert(cells, 0, level, 1) for level, cells in enumerate(self.mesh.refined)]
        record = {
            "degree": self.degree,
            "penalty": self.penalty,
            "grid": {name: np.array(value) for name, value in vars(lattice).items()},
            "refined": np.vstack([np.empty((0, 1 + len(self.mesh.shape)), np.int64), *refined]),
        }
        if isinstance(shape, Solid):
            return record
        record["kinds"] = shape.kinds if shape.kinds.any() else None
        if isinstance(shape, Boundary):
            names = "ends", "series", "uncertainty"
            return record | {"boundary": {name: getattr(shape, name) for name in names}}
        return record | {"intervals": shape.ends}

    @classmethod
    def from_record(
        cls, record: Mapping[str, Any], problem: Problem, shape: Region | None = None
    ) -> "SplineSpec":
        """A shape that is given need not be in the record. ValueError if its parts do not fit."""
        grid, degree = record["grid"], int(record["degree"])
        origin, spacing = (tuple(map(float, grid[name])) for name in ("origin", "spacing"))
        lattice = Lattice(tuple(map(int, grid["shape"])), origin, spacing)
        plain = plain_mesh(problem, lattice)
        rows = np.reshape(record["refined"], (-1, 1 + len(plain.shape))).astype(np.int64)
        levels, cells = rows[:, 0], rows[:, 1:]
        if degree not in DEGREES or not 0 <= levels.max(initial=0) < plain.deepest_level:
            raise ValueError("/splines does not describe a spline space")
        marked = [cells[levels == level] for level in range(levels.max(initial=-1) + 1)]
        mesh = plain.with_refined(marked)
        return cls(shape or _shape_from(record, problem), mesh, degree, float(record["penalty"]))


def _shape_from(record: Mapping[str, Any], problem: Problem) -> Region:
    if (dim := problem.domain.dim) == 3:
        return Solid(problem.domain, problem.walls, problem.coefficients)
    count = len(record["boundary"]["ends"]) if dim == 2 else record["intervals"].size
    kinds = np.array(record["kinds"] if record.get("kinds") is not None else [Kind.FIXED] * count)
    if kinds.shape != (count,) or not np.isin(kinds, list(Kind)).all():
        raise ValueError("/splines/kinds does not give a kind to each piece of the boundary")
    if dim == 2:
        return TypedBoundary(**record["boundary"], kinds=kinds)
    return TypedIntervals(record["intervals"], kinds)


def plain_mesh(problem: Problem, lattice: Lattice) -> Mesh:
    return Mesh(lattice, wrapped=problem.walls.wrapped)


def trace(problem: Problem, comm: MPI.Comm) -> Region:
    """Collective. One rank does it, so that all have the same points bit for bit."""
    if problem.domain.dim == 3:
        with together(comm):
            return Solid(problem.domain, problem.walls, problem.coefficients)

    def find() -> Shape:
        shape = solved_shape(problem.domain, problem.walls)
        return with_interfaces(shape, problem.domain, problem.coefficients)

    return on_root(comm, find)

"""All that determines a spline discretisation of a problem, and its form in a file."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import field, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from mpi4py import MPI

from parshift.errors import ConvergenceError, InputError
from parshift.frozen import frozen
from parshift.geometry.boundary import Boundary
from parshift.geometry.lattice import Lattice
from parshift.geometry.level_sets import FEW_PLANES, MANY_PLANES, level_sets
from parshift.geometry.raster import Raster
from parshift.geometry.surface import Surface
from parshift.memory import require_memory
from parshift.parallel import on_root, together
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.interfaces import with_interfaces
from parshift.problem.walls.polyhedron import Polyhedron
from parshift.problem.walls.shape import Shape, TypedBoundary, TypedIntervals, solved_shape
from parshift.problem.walls.solid import Solid
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.mesh import Mesh

Region: TypeAlias = Shape | Solid
"""What is solved on."""

DEGREES = range(2, 9)
_FACETS, _LEVELS, _NUMPY_LEVELS = "facets", "levels", "levels by numpy"
"""In a record. The cutters differ in the slivers that they find, and so in the unknowns. A record
that names none is of parshift 0.3 or before."""
_BYTES_PER_TRIANGLE = 3000, 1000
"""As measured: for the patches of two spaces, which the ranks share, and on each rank."""
_PENALTY_STEP = 8
"""A larger one would need fewer retries, and lose more digits to rounding."""
_SAME_BOUNDARY_ULPS = 16
"""Of the grid's extent. Moving a wall so far changes an eigenvalue by less than its bar's floor."""
_BOUNDARY_PARTS = "ends", "series", "uncertainty"


@frozen(eq=False)
class _StretchedBoundary(TypedBoundary):
    """A boundary that reuses the elements of another, which it equals in grid units.

    Rounding decides which slivers a cutter finds. So when the elements are built again, as from a
    file, they must be cut from exactly the same numbers.
    """

    as_cut: Boundary = field(kw_only=True)
    """The boundary from which the elements were cut, in grid units."""

    def in_units(self, origin: Sequence[float], unit: Sequence[float]) -> Boundary:
        scaled = super().in_units(origin, unit)
        return self.as_cut if _agree(scaled, self.as_cut) else scaled


def _agree(new: Boundary, old: Boundary) -> bool:
    if len(new) != len(old) or new.uncertainty > 2 * old.uncertainty:
        return False
    terms = max(new.series.shape[1], old.series.shape[1])
    distance = np.abs(new.padded(terms) - old.padded(terms)).sum(axis=1).max()
    return bool(distance <= _SAME_BOUNDARY_ULPS * np.spacing(old.magnitudes.max()))


@frozen(eq=False)
class SplineSpec:
    shape: Region
    mesh: Mesh
    degree: int
    penalty: float = 1.0
    """A factor on Nitsche's penalty, raised only if A turns out not to be definite."""
    corners: CornerFunctions = field(default_factory=CornerFunctions.none)
    is_as_released: bool = False
    """Whether it is integrated and stabilised as in the files of parshift 0.3 or before."""

    @property
    def has_thin_rules(self) -> bool:
        """Whether the quadrature and the stabilisation adapt to parts far thinner than a cell.

        Between fixed walls no low mode enters such a part.
        """
        return not (self.is_as_released or vanishes(self.shape.kinds).all())

    def with_corners(self, corners: CornerFunctions) -> "SplineSpec":
        """In place of its own. The mesh is refined as their patches need."""
        marked = corners.cells_to_halve(self.mesh) if len(corners) else []
        mesh = self.mesh.with_refined(marked) if marked else self.mesh
        return replace(self, mesh=mesh, corners=corners)

    def on(self, shape: Region, lattice: Lattice) -> "SplineSpec | None":
        """This space for another 1D or 2D shape, or None if the two differ in grid units."""
        old, before = self.shape, self.mesh.lattice
        assert not (isinstance(shape, Solid) or isinstance(old, Solid))
        if not np.array_equal(shape.kinds, old.kinds):
            return None
        if not (isinstance(shape, Boundary) and isinstance(old, Boundary)):
            return self if lattice == before and np.array_equal(shape.ends, old.ends) else None
        if lattice == before and np.array_equal(shape.series, old.series):
            return self
        as_cut = old.in_units(before.origin, before.spacing)
        # Corner functions belong to their points and angles.
        if len(self.corners) or not _agree(shape.in_units(lattice.origin, lattice.spacing), as_cut):
            return None
        parts = shape.ends, shape.series, shape.uncertainty, shape.tolerances
        shape = _StretchedBoundary(*parts, kinds=shape.kinds, as_cut=as_cut)
        return replace(self, shape=shape, mesh=replace(self.mesh, lattice=lattice))

    def space_record(self) -> dict[str, Any]:
        """The part of `record` that is not the shape."""
        lattice = self.mesh.lattice
        refined = [np.insert(cells, 0, level, 1) for level, cells in enumerate(self.mesh.refined)]
        record = {
            "degree": self.degree,
            "penalty": self.penalty,
            "grid": {name: np.array(value) for name, value in vars(lattice).items()},
            "refined": np.vstack([np.empty((0, 1 + len(self.mesh.shape)), np.int64), *refined]),
        }
        if self.has_thin_rules:
            record["thin_rules"] = 1
        return record | ({"corners": self.corners.record()} if len(self.corners) else {})

    def with_larger_penalty(self) -> "SplineSpec":
        if self.penalty >= _PENALTY_STEP**3:
            raise ConvergenceError(
                "the splines' stiffness matrix is not definite on this grid, so its eigenvalues "
                "can't be trusted; try another grid or order"
            )
        return replace(self, penalty=_PENALTY_STEP * self.penalty)

    def record(self) -> dict[str, Any]:
        """As docs/result-format.md describes it."""
        record, shape = self.space_record(), self.shape
        if isinstance(shape, Solid):
            from parshift.splines.solid import kernels as level_kernels

            cutter = _LEVELS if level_kernels.can_cut(shape) else _NUMPY_LEVELS
            cutter = _FACETS if isinstance(shape, Polyhedron) else cutter
            return record | ({} if shape.is_cut_as_released else {"cutter": cutter})
        record["kinds"] = shape.kinds if shape.kinds.any() else None
        if isinstance(shape, _StretchedBoundary):
            record["as_cut"] = {name: getattr(shape.as_cut, name) for name in _BOUNDARY_PARTS}
        if isinstance(shape, Boundary):
            return record | {"boundary": {name: getattr(shape, name) for name in _BOUNDARY_PARTS}}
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
        spec = cls(shape or _shape_from(record, problem), mesh, degree, float(record["penalty"]))
        spec = replace(spec, is_as_released=not record.get("thin_rules"))
        if record.get("corners") is None:
            return spec
        return spec.with_corners(CornerFunctions.from_record(record["corners"], mesh))


def _shape_from(record: Mapping[str, Any], problem: Problem) -> Region:
    if (dim := problem.domain.dim) == 3:
        if record.get("cutter") != _FACETS:
            return _level_solid(problem, record.get("cutter"))
        from parshift.splines.polygons import kernels as facet_kernels

        if facet_kernels.compiled is None:
            raise InputError(
                "these splines were cut by compiled kernels, which this installation lacks; "
                "install parshift with a C compiler"
            )
        return Polyhedron(problem.domain, problem.walls)
    count = len(record["boundary"]["ends"]) if dim == 2 else record["intervals"].size
    kinds = np.array(record["kinds"] if record.get("kinds") is not None else [Kind.FIXED] * count)
    if kinds.shape != (count,) or not np.isin(kinds, list(Kind)).all():
        raise ValueError("/splines/kinds does not give a kind to each piece of the boundary")
    if dim == 2 and (as_cut := record.get("as_cut")):
        return _StretchedBoundary(**record["boundary"], kinds=kinds, as_cut=Boundary(**as_cut))
    if dim == 2:
        return TypedBoundary(**record["boundary"], kinds=kinds)
    return TypedIntervals(record["intervals"], kinds)


def _level_solid(problem: Problem, cutter: str | None, most_planes: int = MANY_PLANES) -> Solid:
    from parshift.splines.solid import kernels as level_kernels

    is_compiled = cutter == _LEVELS and level_kernels.compiled is not None
    sets = level_sets(problem.domain, most_planes if is_compiled else FEW_PLANES)
    solid = Solid(problem.domain, problem.walls, problem.coefficients, sets)
    solid.is_cut_by_numpy, solid.is_cut_as_released = cutter != _LEVELS, cutter is None
    return solid


def plain_mesh(problem: Problem, lattice: Lattice) -> Mesh:
    return Mesh(lattice, wrapped=problem.walls.wrapped)


def _solid_for(problem: Problem) -> Solid:
    """Triangles bound a surface or a mask of many steps. If they can't serve, its planes may."""
    domain = problem.domain
    by_levels = partial(_level_solid, problem, None if problem.is_cut_as_released else _LEVELS)
    has_steps = isinstance(domain, Raster) and not domain.pixels.soft and domain.blocks() is None
    if problem.is_cut_as_released or not (isinstance(domain, Surface) or has_steps):
        return by_levels()
    if problem.poles.order.size:  # The level-set cutter also divides the cells towards a pole.
        with suppress(ConvergenceError):
            return by_levels(FEW_PLANES)
    try:
        return _polyhedron(problem)
    except ConvergenceError as obstacle:
        try:
            return by_levels()
        except ConvergenceError as error:
            raise ConvergenceError(f"{obstacle}, so {error}") from None


def _polyhedron(problem: Problem) -> Polyhedron:
    from parshift.splines.polygons import kernels as facet_kernels

    if facet_kernels.compiled is None:
        raise ConvergenceError("parshift was installed without a C compiler")
    if problem.has_interfaces:
        raise ConvergenceError("a coefficient has a jump or a kink")
    return Polyhedron(problem.domain, problem.walls)


def trace(problem: Problem, comm: MPI.Comm) -> Region:
    """Collective. One rank does it, so that all have the same points bit for bit."""
    if isinstance(problem.domain, Surface):
        count, (shared, own) = len(problem.domain.faces), _BYTES_PER_TRIANGLE
        what = f"cutting splines by {count:,} triangles"
        require_memory(comm, (shared + own * comm.size) * count, what, unshared=own * count)
    if problem.domain.dim == 3:
        with together(comm):
            return _solid_for(problem)

    def find() -> Shape:
        shape = solved_shape(problem.domain, problem.walls)
        shape = with_interfaces(shape, problem.domain, problem.coefficients)
        # Other periodic problems keep the splines that released checkpoints hold.
        if problem.bloch or problem.cell or problem.is_anisotropic or problem.revolve is not None:
            from parshift.problem.walls.seams import with_periodic_interfaces

            return with_periodic_interfaces(shape, problem.domain, problem.coefficients)
        return shape

    return on_root(comm, find)

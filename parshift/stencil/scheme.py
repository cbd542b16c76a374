"""A problem at order 2, as the drivers see it: its pencil, its symmetries and its warnings."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.discretization import partition
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.discretization.scheme import Discretization, Layout, Resolution
from parshift.discretization.symmetry import HASH_MULTIPLIER, GridSymmetry, Isometry
from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice
from parshift.geometry.sampling import evaluate
from parshift.geometry.topology import RunGraph, cut_nodes, lattices_to_compare, losses
from parshift.linalg.pencil import ErrorEstimator
from parshift.memory import require_memory
from parshift.parallel import on_root, together
from parshift.problem.features import CHESSBOARD
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import TypedBoundary
from parshift.problem.weyl import WeylLaw
from parshift.stencil.assembly import assemble
from parshift.stencil.boxes import Boxes, flat_positions
from parshift.stencil.grid_error import grid_errors
from parshift.stencil.layers import Layered
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.phases import PhasedPencil
from parshift.stencil.runs import WALL

if TYPE_CHECKING:
    from parshift.stencil.dips import Dip

_THIN_SHARE, _LEAST_THIN_NODES, _MOST_THIN_NODES = 0.03, 1 << 19, 1 << 33
"""Time and memory only: which grids are assembled without an array over their box. The last is
for each rank."""
_UNSEEN_SHARE = 0.002
"""Of its box: what a domain may fill although the sample of its occupancy misses it."""
_BYTES_PER_NODE, _BYTES_PER_CELL, _BYTES_PER_UNKNOWN, _BYTES_PER_UNIFORM_UNKNOWN = 30, 80, 220, 50
"""The peak during assembly; nodes have cells unless the walls are plain. They decide only whether a
grid is refused as too large."""
_CUT_ROUNDINGS = 100
"""A cut comes from a root or an intersection, so it is rounded worse than a coefficient."""


class FiniteDifferences(Discretization):
    """With any walls. Those that are not all fixed make it a scheme of finite volumes.

    With `coloured`, the unknowns are in the red-black order that multigrid needs. Without it, they
    are in the DMDA's order.
    """

    pencil: StencilPencil
    RESOLUTION = Resolution(fewest=8, enough=18, ample=20)
    """With n nodes per wavelength, an eigenvalue is too low by up to (2π / n)² / 12 of itself: 5 %
    for the fewest, and 0.8 % for ample. With `enough` nearer 20, more would be solved twice."""

    def __init__(
        self, problem: Problem, lattice: Lattice, comm: MPI.Comm, coloured: bool = True
    ) -> None:
        super().__init__(problem, lattice, comm)
        self._independent = Folding(lattice, problem.walls).lattice
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            boxes, is_thin, is_uniform = self._partition()
            self._patch = boxes.patch(comm.rank)
            self.pencil, self._rim = assemble(
                self._private_comm, boxes, problem, lattice, coloured, is_thin
            )
            if isinstance(self.pencil, PhasedPencil):
                self.pencil.set_phases(problem, lattice)
            self.pencil.hints = self.pencil.hints._replace(is_uniform=is_uniform)
            self.pencil.zero_below = problem.zero_below
            on_failure.pop_all()

    @cached_property
    def nodes(self) -> Layout:
        positions = flat_positions(self.pencil.indices, self._patch)
        return Layout(self._independent, self._patch, positions)

    def on(self, comm: MPI.Comm) -> "FiniteDifferences":
        return FiniteDifferences(self.problem, self.lattice, comm)

    def transferred(self, source: "FiniteDifferences", block: Floats) -> Floats:
        def interpolated(columns: Floats) -> Floats:
            return interpolate(GridFunctions(*source.nodes, columns), self.nodes, self.pencil.comm)

        values = interpolated(block)
        if self.problem.walls:
            # A mode need not vanish beyond the last unknown, so only the unknowns are averaged.
            values /= np.maximum(interpolated(np.ones((len(block), 1))), 1e-300)
        return values

    def projection(self, name: str, function: Coefficient) -> tuple[Floats, None]:
        """A function that is undefined outside is taken at the centroids of the cut cells."""
        places = self.pencil.indices.astype(np.float64)

        def values() -> Floats:
            with together(self.comm):
                return evaluate(name, function, self.lattice.points(places), positive=False)

        try:
            return values(), None
        except InputError:
            if self._rim is None:
                raise
        places[:, self._rim.rows] += self._rim.centroids
        return values(), None

    def shape_warnings(self) -> list[str]:
        return [*super().shape_warnings(), *self.loss_warnings()]

    def loss_warnings(self) -> list[str]:
        """The parts, holes and channels that the grid loses."""
        walls, rim = self.problem.walls, self._rim
        # In 1D and 2D, free walls are measured exactly, however thin a channel or a hole is.
        is_exact = self.lattice.dim < 3 and walls.has_free_walls and not walls.are_mixed
        warnings = [] if is_exact else loss_warnings(self.problem.domain, self.lattice, self.comm)
        if rim and isinstance(rim.shape, TypedBoundary) and walls.are_mixed:
            warnings += _short_stretch_warnings(rim.shape, max(self.lattice.spacing))
        if rim and rim.lost_point:
            place = ", ".join(f"{x:.4g}" for x in rim.lost_point)
            warnings.append(
                f"the grid loses a channel near ({place}), which shares its cells with another "
                "part; the results are another shape's, so use a finer grid"
            )
        return warnings

    def symmetry(self, vector: Floats) -> GridSymmetry:
        return StencilSymmetry(self.pencil, vector)

    def fingerprint(self) -> int:
        """The sum of a hash of each row of A and M, which no partition changes.

        Checkpoints store it, so its formula may not change.
        """
        pencil, stencil = self.pencil, self.pencil.stencil
        coupled = pencil.neighbours() != WALL
        hashes = np.zeros(pencil.local_size, dtype=np.uint64)
        edges = (*coupled, *pencil.conductance())
        if isinstance(pencil, PhasedPencil):
            # The angles are rounded, since their last bits may depend on the partition.
            edges += (*np.nan_to_num(pencil.angles).round(6) + 0.0,)
        for part in (*pencil.indices, *edges, stencil.potential, pencil.mass):
            hashes ^= np.array(part, dtype=np.float64).view(np.uint64)
            for _ in range(2):
                hashes ^= hashes >> np.uint64(32)
                hashes *= HASH_MULTIPLIER
        return int(self.comm.allreduce(int(hashes.sum()))) % 2**64

    def unresolved_coefficients(self, value: float) -> list[str]:
        """The coefficients with features too narrow for the grid, for eigenvalues up to `value`."""
        if not self.problem.varies:
            return []
        law = self.pencil.weyl_law
        return on_root(self.comm, lambda: _unresolved(self.problem, self.lattice, law, value))

    @cached_property
    def dip(self) -> "Dip | None":
        """The worst place where the diffusion falls towards 0 within a cell, if any. Collective."""
        problem = self.problem
        if (problem.diffusion is None and problem.revolve != 0) or isinstance(problem, Layered):
            return None
        from parshift.stencil.dips import deepest_dip

        return deepest_dip(problem, self.lattice, self.pencil)

    def dip_warnings(self, effect: str = "these eigenvalues may be far off") -> list[str]:
        if not self.dip:
            return []
        place = self.problem.place(np.array(self.dip.point))
        cause = f"the diffusion falls to 0, or nearly, beside {place}, in a layer"
        if self.dip.is_at_axis:
            cause = f"a wall goes round the axis at {place}, at a distance"
        return [
            f"{cause} that the grid does not resolve, so {effect}; finer grids converge slowly, "
            "so use solve --accuracy"
        ]

    @property
    def error_estimator(self) -> ErrorEstimator:
        """Collective. With a `dip` it gives infinity, and `studies/degenerate.py` takes over."""
        if self.dip:
            return lambda _, values, __: np.full(len(values), np.inf)
        return partial(grid_errors, self.problem, self.lattice)

    def resolution_warnings(self, value: float) -> list[str]:
        if too_coarse := super().resolution_warnings(value):
            return too_coarse
        warnings = [
            f"the grid does not resolve the {name}: it has a peak, a dip, a layer or a jump "
            "within a few spacings, so eigenvalues may be far off; solve --accuracy "
            "resolves it"
            for name in self.unresolved_coefficients(value)
        ]
        if self.problem.diffusion is not None and self.problem.survey.has_chessboard:
            warnings.append(f"{CHESSBOARD}; use solve --accuracy")
        return warnings

    def _wavelength(self, value: float) -> float:
        return self.pencil.resolving_spacing(value, 1)

    def _partition(self) -> tuple[Boxes, bool, bool]:
        """Refuse a grid that can't be held, and split one that can.

        Also returns whether the domain is thin, and whether the stencil is uniform.
        """
        lattice, comm = self.lattice, self.comm
        name = "a grid of " + " x ".join(map(str, lattice.shape)) + " nodes"
        if np.dtype(PETSc.ScalarType) != np.float64:
            raise InputError(
                f"this PETSc computes in {np.dtype(PETSc.ScalarType).name}; "
                "parshift needs a real, double-precision build"
            )
        if not all(1e-60 < step < 1e60 for step in lattice.spacing):
            raise InputError("the grid spacing is beyond 1e-60 to 1e60; use other units")
        occupancy = on_root(comm, lambda: partition.sample_occupancy(self.problem, lattice))
        independent = self._independent
        nodes = min(independent.node_count, sys.maxsize)
        share = float(occupancy.mean())
        is_thin = share < _THIN_SHARE and not self.problem.walls
        is_thin &= _LEAST_THIN_NODES < nodes < _MOST_THIN_NODES * comm.size
        unknowns = nodes * max(share, _UNSEEN_SHARE * is_thin)
        nodes = 0 if is_thin else nodes
        too_many = nodes > np.iinfo(PETSc.IntType).max
        remedy = ", and a PETSc built --with-64-bit-indices" if too_many else ""
        is_uniform = not (self.problem.has_coefficients or self.problem.walls or is_thin)
        each = _BYTES_PER_UNIFORM_UNKNOWN if is_uniform else _BYTES_PER_UNKNOWN
        per_node = _BYTES_PER_CELL if self.problem.walls else _BYTES_PER_NODE
        require_memory(comm, per_node * nodes + each * unknowns, name, remedy)
        if too_many:
            raise InputError(f"{name} needs a PETSc built --with-64-bit-indices")
        if unknowns * (2 * lattice.dim + 1) / comm.size > np.iinfo(np.int32).max:
            raise InputError(f"{name} needs more than {comm.size} ranks")
        widths = partition.ownership(occupancy, independent.shape, comm.size)
        ends = zip(widths, independent.shape, strict=True)
        boxes = Boxes(tuple(np.minimum(np.r_[0, np.cumsum(w)], count) for w, count in ends))
        return boxes, is_thin, is_uniform


def _unresolved(problem: Problem, lattice: Lattice, law: WeylLaw, value: float) -> list[str]:
    """The names of the coefficients that the grid does not resolve.

    A is integrated along the edges, so it counts only if it has a narrow feature besides its poles.
    """
    tests = (getattr(x.function, "is_resolved_by", None) for x in problem.survey.coefficients)
    if all(test and test(lattice) for test in tests):  # Samples hide nothing between themselves.
        return []
    names, spacing = problem.survey.unresolved(lattice, law, value), np.array(lattice.spacing)
    if "vector potential" in names and not problem.azimuthal_potential:
        surveyed = next(x for x in problem.survey.coefficients if x.name == "vector potential")
        if not surveyed.features_finer_than(spacing):
            names.remove("vector potential")
    return names


def loss_warnings(domain: Domain, lattice: Lattice, comm: MPI.Comm) -> list[str]:
    """What the nodes and their edges lose of the domain's topology. Collective."""
    lattices = lattices_to_compare(domain, lattice)
    with together(comm):
        mine = [cut_nodes(domain, each, comm.rank, comm.size) for each in lattices]
    by_rank = comm.gather(mine)

    def compare() -> list[str]:
        graphs = list(map(RunGraph, lattices, zip(*by_rank, strict=True)))
        return losses(domain, lattice, graphs)

    return [
        f"{loss}; the results are another shape's, so use a finer grid"
        for loss in on_root(comm, compare)
    ]


def _short_stretch_warnings(shape: TypedBoundary, spacing: float) -> list[str]:
    """Warn of a fixed stretch of wall, beside a free one, that is shorter than the spacing.

    A fixed stretch of length L shifts an eigenvalue by about 1 / |log L|, so losing it matters. A
    free stretch shifts it only by about L².
    """
    wedges, _ = shape.wedges()
    kinds = shape.kinds[np.array([wedges.incoming, wedges.outgoing])]
    lengths = np.where(
        (kinds == Kind.FIXED) & (kinds[::-1] == Kind.FREE), shape.run_lengths(wedges), np.inf
    )
    if lengths.min(initial=np.inf) >= spacing:
        return []
    x, y = wedges.points[lengths.min(axis=0).argmin()]
    return [
        f"the grid loses a fixed stretch of wall near ({x:.4g}, {y:.4g}): it is "
        f"{lengths.min():.2g} long, less than the spacing; the results are another "
        "shape's, so use a finer grid"
    ]


class StencilSymmetry(GridSymmetry):
    """It compares the entries of each row with those of its image."""

    _pencil: StencilPencil

    def _operator_parts(self, isometry: Isometry) -> Iterator[tuple[Floats, Floats, Floats]]:
        pencil, total = self._pencil, self._pencil.stencil.potential
        neighbours, conductance = pencil.neighbours(), pencil.conductance()
        is_inner = np.all([pencil.has_inner_edges(axis) for axis in range(pencil.dim)], axis=0)
        # The measures of a cut cell have the rounding of a whole one's.
        roundings = np.where(is_inner, 1, _CUT_ROUNDINGS) / pencil.shares
        # The mass is positive, so this compares the domains too.
        yield pencil.mass, pencil.mass, roundings * pencil.mass
        whole = pencil.least_conductance(slice(None)) / pencil.shares
        if pencil.has_potential:
            sizes = np.abs(np.concatenate([pencil.potential, pencil.ghosts(pencil.potential)]))
            nearby = sizes[neighbours].max(axis=0)
            yield pencil.potential, pencil.potential, roundings * (sizes[: len(total)] + nearby)
            yield total, total, _CUT_ROUNDINGS * (whole + np.abs(total))
        # The sign keeps a cut edge from matching a whole one.
        signed = np.where(neighbours == WALL, -conductance, conductance)
        for k, (axis, sign) in enumerate(zip(*isometry, strict=True)):
            for side in (0, 1):
                here, there = 2 * axis + side, 2 * k + (side if sign > 0 else 1 - side)
                # A cut at θ conducts c = whole / θ, which an error in θ changes by c² / whole.
                sizes = np.maximum(conductance[here], whole)
                sizes = sizes * (sizes / whole)
                yield signed[here], signed[there], roundings * pencil.shares * sizes

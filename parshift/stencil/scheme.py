"""A problem by finite differences: its DMDA and its stencil."""

import sys
from contextlib import ExitStack
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats, Integers, Mask
from parshift.discretization import partition
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.discretization.scheme import Discretization, Layout
from parshift.discretization.shape_warnings import domain_warnings, loss_warnings
from parshift.discretization.symmetry import GridSymmetry
from parshift.errors import EmptyGrid, InputError
from parshift.geometry.grids import grid_for_spacing
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate
from parshift.linalg.exchange import row_offsets
from parshift.linalg.matrices import owned
from parshift.linalg.pencil import ErrorEstimator
from parshift.memory import require_memory
from parshift.parallel import on_root, together
from parshift.problem.features import CHESSBOARD
from parshift.problem.problem import Coefficient, Problem
from parshift.stencil import assembly, thin_domains
from parshift.stencil.boxes import Boxes
from parshift.stencil.grid_error import grid_errors
from parshift.stencil.runs import WALL
from parshift.stencil.stencil import RadialPencil, StencilPencil
from parshift.stencil.subgrid_features import (
    extreme_points_on_grid,
    unresolved_coefficients,
)
from parshift.stencil.symmetry import StencilSymmetry

# With n nodes per wavelength, an eigenvalue is too low by up to (2π / n)² / 12 of itself.
AMPLE_NODES_PER_WAVELENGTH = 20
"""An error of 0.8 %. It sets the grid that is chosen when the user gives none."""
_FEWEST_NODES_PER_WAVELENGTH = 8
"""An error of 5 %. Below it there is a warning."""
_ENOUGH_NODES_PER_WAVELENGTH = 18
"""Below this, a grid that we chose is refined. Nearer 20, more problems would be solved twice."""
_THIN_SHARE, _LEAST_THIN_NODES, _MOST_THIN_NODES = 0.03, 1 << 19, 1 << 33
"""Time and memory only: which grids are assembled without an array over their box. The last is
for each rank."""
_UNSEEN_SHARE = 0.002
"""Of its box: what a domain may fill although the sample of its occupancy misses it."""
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""Checkpoints store the fingerprint, so its formula may not change."""


class FiniteDifferences(Discretization):
    """With `coloured`, the unknowns are in the red-black order that multigrid needs.

    Without it, they are in the DMDA's order.
    """

    pencil: StencilPencil
    _BYTES_PER_NODE, _BYTES_PER_UNKNOWN, _BYTES_PER_UNIFORM_UNKNOWN = 30, 220, 50
    """The peak during assembly. They decide only whether a grid is refused as too large."""

    def __init__(
        self, problem: Problem, lattice: Lattice, comm: MPI.Comm, coloured: bool = True
    ) -> None:
        super().__init__(problem, lattice, comm)
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            widths = self._partition()
            ends = zip(widths, self.folding.lattice.shape, strict=True)
            boxes = Boxes(tuple(np.minimum(np.r_[0, np.cumsum(w)], count) for w, count in ends))
            self._patch = boxes.patch(comm.rank)
            self.pencil = self._assemble(boxes, widths, coloured)
            self.pencil.has_diffusion = problem.diffusion is not None
            self.pencil.is_uniform = self._is_uniform
            on_failure.pop_all()

    @cached_property
    def nodes(self) -> Layout:
        positions = assembly.flat_positions(self.pencil.indices, self._patch)
        return Layout(self.folding.lattice, self._patch, positions)

    def on(self, comm: MPI.Comm) -> "FiniteDifferences":
        return type(self)(self.problem, self.lattice, comm)

    def transferred(self, source: Discretization, block: Floats) -> Floats:
        def interpolated(columns: Floats) -> Floats:
            return interpolate(GridFunctions(*source.nodes, columns), self.nodes, self.pencil.comm)

        values = interpolated(block)
        if self.problem.walls:
            # A mode need not vanish beyond the last unknown, so only the unknowns are averaged.
            values /= np.maximum(interpolated(np.ones((len(block), 1))), 1e-300)
        return values

    def projection(self, name: str, function: Coefficient) -> tuple[Floats, None]:
        with together(self.comm):
            return evaluate(name, function, self.coordinates(), positive=False), None

    def shape_warnings(self) -> list[str]:
        return [*domain_warnings(self.problem, self.comm), *self.loss_warnings()]

    def loss_warnings(self) -> list[str]:
        """The parts, holes and channels that the grid loses."""
        return loss_warnings(self.problem.domain, self.lattice, self.comm)

    def symmetry(self, vector: Floats) -> GridSymmetry:
        return StencilSymmetry(self.pencil, vector)

    def fingerprint(self) -> int:
        """The sum of a hash of each row of A and M, which no partition changes."""
        pencil, stencil = self.pencil, self.pencil.stencil
        coupled = pencil.neighbours() != WALL
        hashes = np.zeros(pencil.local_size, dtype=np.uint64)
        edges = (*coupled, *pencil.conductance())
        for part in (*pencil.indices, *edges, stencil.potential, pencil.mass):
            hashes ^= np.array(part, dtype=np.float64).view(np.uint64)
            for _ in range(2):
                hashes ^= hashes >> np.uint64(32)
                hashes *= _HASH_MULTIPLIER
        return int(self.comm.allreduce(int(hashes.sum()))) % 2**64

    def unresolved_coefficients(self, value: float) -> list[str]:
        """The coefficients with features too narrow for the grid, for eigenvalues up to `value`."""
        return unresolved_coefficients(self.problem, self.lattice, self.pencil, value)

    def extreme_points(self) -> dict[str, Floats]:
        """For each coefficient, the (dim, n) points where this grid finds its extremes."""
        return extreme_points_on_grid(self.problem, self.lattice, self.pencil)

    @property
    def error_estimator(self) -> ErrorEstimator:
        return partial(grid_errors, self.problem, self.lattice)

    def finer_grid(self, value: float) -> int | None:
        """The `--grid` that resolves the eigenvalue `value`, or None if this one does."""
        wavelength = self.pencil.resolving_spacing(value, 1)
        if max(self.lattice.spacing) * _ENOUGH_NODES_PER_WAVELENGTH <= wavelength:
            return None
        return grid_for_spacing(self.problem.domain, wavelength / AMPLE_NODES_PER_WAVELENGTH)

    def resolution_warnings(self, value: float) -> list[str]:
        nodes = self.pencil.resolving_spacing(value, 1) / max(self.lattice.spacing)
        if nodes >= _FEWEST_NODES_PER_WAVELENGTH:
            return [
                f"the grid does not resolve the {name}: it has a peak, a dip or a layer of a few "
                "spacings or less, so eigenvalues may be far off; solve --accuracy resolves it"
                for name in self.unresolved_coefficients(value)
            ] + [f"{CHESSBOARD}; use solve --accuracy"] * self.problem.has_chessboard
        grid = self.finer_grid(value)
        return [
            f"the grid does not resolve modes near eigenvalue {value:.6g}: with {nodes:.2g} nodes "
            f"per wavelength they are the grid's, not the domain's; --grid {grid} would resolve "
            "them"
        ]

    def _partition(self) -> list[Integers]:
        """Refuse a grid that can't be held, and split one that can."""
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
        independent = self.folding.lattice
        nodes = min(independent.node_count, sys.maxsize)
        share = float(occupancy.mean())
        self._is_thin = share < _THIN_SHARE and not self.problem.walls
        self._is_thin &= _LEAST_THIN_NODES < nodes < _MOST_THIN_NODES * comm.size
        unknowns = nodes * max(share, _UNSEEN_SHARE * self._is_thin)
        nodes = 0 if self._is_thin else nodes
        too_many = nodes > np.iinfo(PETSc.IntType).max
        remedy = ", and a PETSc built --with-64-bit-indices" if too_many else ""
        self._is_uniform = not (
            self.problem.has_coefficients or self.problem.walls or self._is_thin
        )
        each = self._BYTES_PER_UNIFORM_UNKNOWN if self._is_uniform else self._BYTES_PER_UNKNOWN
        require_memory(comm, self._BYTES_PER_NODE * nodes + each * unknowns, name, remedy)
        if too_many:
            raise InputError(f"{name} needs a PETSc built --with-64-bit-indices")
        if unknowns * (2 * lattice.dim + 1) / comm.size > np.iinfo(np.int32).max:
            raise InputError(f"{name} needs more than {comm.size} ranks")
        return partition.ownership(occupancy, independent.shape, comm.size)

    def _assemble(self, boxes: Boxes, widths: list[Integers], coloured: bool) -> StencilPencil:
        comm, lattice, patch = self._private_comm, self.lattice, self._patch
        domain = self.problem.domain
        if self._is_thin:
            with together(comm):
                indices, cuts = thin_domains.sampled_unknowns(domain, lattice, patch, coloured)
            first_row = self._first_row(indices)
            neighbours = thin_domains.searched_neighbours(comm, boxes, indices, cuts, first_row)
            edges = assembly.Edges(np.arange(indices.shape[1] + 1), neighbours, cuts)
        else:
            with together(comm):
                sample = domain.sample(lattice, patch)
            indices, numbers, first_row = self._number(widths, sample.inside, coloured)
            with together(comm):
                stride = 2 if coloured else 1
                edges = assembly.edges_on_patch(patch, sample, indices, numbers, first_row, stride)
        with together(comm):
            stencil = assembly.build_stencil(self.problem, lattice, indices, edges)
        kind = RadialPencil if isinstance(self.problem.domain, Radial) else StencilPencil
        return kind(comm, lattice.spacing, indices, stencil)

    def _first_row(self, indices: Integers) -> int:
        offsets = row_offsets(self._private_comm, indices.shape[1])
        if offsets[-1] == 0:
            raise EmptyGrid(
                "no grid node lies inside the domain: it is empty, or needs a finer grid"
            )
        return int(offsets[self.comm.rank])

    def _number(
        self, widths: list[Integers], has_unknown: Mask, coloured: bool
    ) -> tuple[Integers, Integers, int]:
        """The unknowns' indices, the global numbers on the patch and round it, and the first."""
        comm = self._private_comm
        with together(comm):
            indices = assembly.unknown_indices(has_unknown, self._patch, coloured)
        first_row = self._first_row(indices)
        numbers = np.full([len(nodes) + 2 for nodes in self._patch[::-1]], WALL, PETSc.IntType)
        own = numbers[(slice(1, -1),) * numbers.ndim]
        assembly.fill_numbers(has_unknown, self._patch, coloured, first_row, own)
        for axis in range(numbers.ndim):
            _exchange_faces(comm, widths, axis, numbers)
        return indices, numbers, first_row


def _exchange_faces(comm: MPI.Comm, widths: list[Integers], axis: int, numbers: Integers) -> None:
    """Fill the ghost layer at both ends of an axis from the neighbouring ranks.

    The DMDA holds only the two faces of each rank's box. One of the whole grid would take as long
    to set up as a small solve.
    """
    widths = [np.full(len(each), 2) if k == axis else each for k, each in enumerate(widths)]
    with ExitStack() as cleanup:
        dmda = PETSc.DMDA().create(
            sizes=[int(each.sum()) for each in widths],
            proc_sizes=[len(each) for each in widths],
            ownership_ranges=[each.tolist() for each in widths],
            boundary_type=[PETSc.DMDA.BoundaryType.GHOSTED] * len(widths),
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=1,
            dof=1,
            comm=comm,
        )
        shape = np.array([stop - start for start, stop in owned(cleanup, dmda).getRanges()])[::-1]
        faces, ghosted = (
            owned(cleanup, v) for v in (dmda.createGlobalVec(), dmda.createLocalVec())
        )
        faces.set(WALL)
        ghosted.set(WALL)
        # A DMDA has a node on every rank, so on a tiny lattice its box may exceed the patch.
        layers = np.moveaxis(numbers, -1 - axis, 0)
        inner = tuple(slice(1, count - 1) for count in layers.shape[1:])
        used = tuple(slice(count - 2) for count in layers.shape[1:])
        with faces as entries:
            np.moveaxis(entries.reshape(shape), -1 - axis, 0)[(..., *used)] = layers[[1, -2]][
                (..., *inner)
            ]
        dmda.globalToLocal(faces, ghosted)
        received = np.moveaxis(ghosted.array_r.reshape(shape + 2), -1 - axis, 0)
        for end in (0, -1):
            layers[(end, *inner)] = received[(end, *inner)]

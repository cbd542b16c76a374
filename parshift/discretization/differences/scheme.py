"""A problem by finite differences: the choice of its grid, its DMDA and its stencil."""

import sys
from contextlib import ExitStack
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.discretization import partition
from parshift.discretization.coefficients import evaluate
from parshift.discretization.differences import assembly
from parshift.discretization.differences.stencil import WALL, RadialPencil, StencilPencil
from parshift.discretization.differences.subgrid_features import unresolved_coefficients
from parshift.discretization.differences.symmetry import StencilSymmetry
from parshift.discretization.exchange import row_offsets
from parshift.discretization.scheme import Discretization, Layout
from parshift.discretization.shape_warnings import shape_warnings
from parshift.discretization.weyl import WeylLaw
from parshift.errors import InputError
from parshift.geometry.grids import MAX_NODES, grid_for_spacing, lattice_for
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.radial import Radial
from parshift.memory import require_memory
from parshift.parallel import on_root, together
from parshift.problem import Coefficient, Problem
from parshift.selection import Between, Indices, Selection

# With n nodes per wavelength, an eigenvalue is too low by up to (2π / n)² / 12 of itself.
_AMPLE_NODES_PER_WAVELENGTH = 20
"""An error of 0.8 %. It sets the grid that is chosen when the user gives none."""
_FEWEST_NODES_PER_WAVELENGTH = 8
"""An error of 5 %. Below it there is a warning, and a grid that we chose is refined."""
# These three also set the grid that we choose, and so the discretisation error of the answer.
_LEAST_CELLS = {1: 1024, 2: 128, 3: 32}
"""Along the longest side, by dimension: the finest grids that still take about a second."""
_LEAST_CELLS_ACROSS = 4
"""Along the shortest side."""
_MOST_NODES_FOR_FEATURES = {1: 70_000, 2: 300_000, 3: 300_000}
"""By dimension: up to here the grid is refined to resolve a narrow feature of a coefficient."""
_BYTES_PER_NODE, _BYTES_PER_UNKNOWN = 30, 220
"""The peak during assembly. They decide only whether a grid is refused as too large."""
_HASH_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
"""Checkpoints store the fingerprint, so its formula may not change."""


class FiniteDifferences(Discretization):
    """With `coloured`, the unknowns are in the red-black order that multigrid needs.

    Without it, they are in the DMDA's order.
    """

    pencil: StencilPencil

    def __init__(
        self, problem: Problem, lattice: Lattice, comm: MPI.Comm, coloured: bool = True
    ) -> None:
        super().__init__(problem, lattice, comm)
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            self._patch, self.pencil = self._assemble(self._partition(), coloured)
            on_failure.pop_all()

    @cached_property
    def nodes(self) -> Layout:
        positions = assembly.flat_positions(self.pencil.indices, self._patch)
        return Layout(self.lattice, self._patch, positions)

    def on(self, comm: MPI.Comm) -> "FiniteDifferences":
        return FiniteDifferences(self.problem, self.lattice, comm)

    def projection(self, name: str, function: Coefficient) -> tuple[Floats, None]:
        with together(self.comm):
            return evaluate(name, function, self.coordinates(), positive=False), None

    def shape_warnings(self) -> list[str]:
        return shape_warnings(self.problem.domain, self.lattice, self.comm)

    def symmetry(self, vector: Floats) -> StencilSymmetry:
        return StencilSymmetry(self.pencil, vector)

    def fingerprint(self) -> int:
        """The sum of a hash of each row of A and M, which no partition changes."""
        pencil, stencil = self.pencil, self.pencil.stencil
        coupled = stencil.neighbours != pencil.wall
        hashes = np.zeros(pencil.local_size, dtype=np.uint64)
        edges = (*coupled, *stencil.conductance)
        for part in (*pencil.indices, *edges, pencil.potential, pencil.mass):
            hashes ^= np.ascontiguousarray(part, dtype=np.float64).view(np.uint64)
            for _ in range(2):
                hashes ^= hashes >> np.uint64(32)
                hashes *= _HASH_MULTIPLIER
        return int(self.comm.allreduce(int(hashes.sum()))) % 2**64

    def unresolved_coefficients(self, value: float) -> list[str]:
        """The coefficients with features too narrow for the grid, for eigenvalues up to `value`."""
        return unresolved_coefficients(self.problem, self.lattice, self.pencil, value)

    def finer_grid(self, value: float) -> int | None:
        """The `--grid` that resolves the eigenvalue `value`, or None if this one does."""
        wavelength = self.pencil.resolving_spacing(value, 1)
        if max(self.lattice.spacing) * _FEWEST_NODES_PER_WAVELENGTH <= wavelength:
            return None
        return grid_for_spacing(self.problem.domain, wavelength / _AMPLE_NODES_PER_WAVELENGTH)

    def resolution_warnings(self, value: float) -> list[str]:
        grid = self.finer_grid(value)
        if grid is None:
            return [
                f"the grid does not resolve the {name}: it has a peak, a dip or a layer of a few "
                "spacings or less, so eigenvalues may be far off; compare with a finer grid"
                for name in self.unresolved_coefficients(value)
            ]
        nodes = self.pencil.resolving_spacing(value, 1) / max(self.lattice.spacing)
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
        occupancy = on_root(comm, lambda: partition.sample_occupancy(self.problem.domain, lattice))
        nodes = min(lattice.node_count, sys.maxsize)
        unknowns = nodes * float(occupancy.mean())
        too_many = nodes > np.iinfo(PETSc.IntType).max
        remedy = ", and a PETSc built --with-64-bit-indices" if too_many else ""
        require_memory(comm, _BYTES_PER_NODE * nodes + _BYTES_PER_UNKNOWN * unknowns, name, remedy)
        if too_many:
            raise InputError(f"{name} needs a PETSc built --with-64-bit-indices")
        if unknowns * (2 * lattice.dim + 1) / comm.size > np.iinfo(np.int32).max:
            raise InputError(f"{name} needs more than {comm.size} ranks")
        return partition.ownership(occupancy, lattice.shape, comm.size)

    def _assemble(self, widths: list[Integers], coloured: bool) -> tuple[Patch, StencilPencil]:
        comm, lattice = self._private_comm, self.lattice
        dmda = PETSc.DMDA().create(
            sizes=[int(axis.sum()) for axis in widths],
            proc_sizes=[len(axis) for axis in widths],
            ownership_ranges=[axis.tolist() for axis in widths],
            boundary_type=[PETSc.DMDA.BoundaryType.GHOSTED] * lattice.dim,
            stencil_type=PETSc.DMDA.StencilType.STAR,
            stencil_width=1,
            dof=1,
            comm=comm,
        )
        try:
            box = tuple(range(*ends) for ends in dmda.getRanges())
            patch = tuple(
                range(min(nodes.start, count), min(nodes.stop, count))
                for nodes, count in zip(box, lattice.shape, strict=True)
            )
            with together(comm):
                sample = self.problem.domain.sample(lattice, patch)
                indices = assembly.unknown_indices(sample.inside, patch, coloured)
            offsets = row_offsets(comm, indices.shape[1])
            if offsets[-1] == 0:
                raise InputError(
                    "no grid node lies inside the domain: it is empty, or needs a finer grid"
                )
            first_row = int(offsets[comm.rank])
            numbers = _ghosted_numbers(dmda, box, indices, first_row)
        finally:
            dmda.destroy()
        numbers = np.ascontiguousarray(numbers[tuple(slice(len(n) + 2) for n in patch[::-1])])
        with together(comm):
            stencil = assembly.build_stencil(
                self.problem, lattice, patch, sample, indices, numbers, first_row
            )
        kind = RadialPencil if isinstance(self.problem.domain, Radial) else StencilPencil
        return patch, kind(comm, lattice.spacing, indices, stencil)


def _ghosted_numbers(dmda: PETSc.DMDA, box: Patch, indices: Integers, first_row: int) -> Integers:
    """The global number of the unknown at each node of the box and of the layer around it."""
    owned, ghosted = dmda.createGlobalVec(), dmda.createLocalVec()
    try:
        owned.set(WALL)
        ghosted.set(WALL)
        rows = np.arange(first_row, first_row + indices.shape[1], dtype=np.float64)
        owned.array[assembly.flat_positions(indices, box)] = rows
        dmda.globalToLocal(owned, ghosted)
        numbers: Integers = ghosted.array.astype(PETSc.IntType)
    finally:
        owned.destroy()
        ghosted.destroy()
    return numbers.reshape([len(nodes) + 2 for nodes in box[::-1]])


def first_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection, going by Weyl's law. Collective."""
    domain = problem.domain
    sides = [high - low for low, high in domain.bounds]
    spacing = min(max(sides) / _LEAST_CELLS[domain.dim], min(sides) / _LEAST_CELLS_ACROSS)
    while True:
        lattice = lattice_for(domain, grid=grid_for_spacing(domain, spacing))
        with FiniteDifferences(problem, lattice, comm) as trial:
            highest = _highest_estimate(trial.pencil.weyl_law, selection)
            ample = trial.pencil.resolving_spacing(highest, _AMPLE_NODES_PER_WAVELENGTH)
            may_grow = lattice.node_count * 2**domain.dim <= _MOST_NODES_FOR_FEATURES[domain.dim]
            if not (may_grow and trial.unresolved_coefficients(highest)):
                break
        spacing /= 2
    if ample * MAX_NODES < max(sides):
        raise InputError(f"no grid that fits in memory resolves eigenvalues near {highest:g}")
    return lattice_for(domain, grid=grid_for_spacing(domain, min(spacing, ample)))


def _highest_estimate(law: WeylLaw, selection: Selection) -> float:
    if isinstance(selection, Indices):
        return law.eigenvalue(selection.last)
    if isinstance(selection, Between):
        return selection.high
    ground = law.eigenvalue(1)
    return max(selection.shift, ground) + law.eigenvalue(selection.count) - ground

"""A problem by finite volumes: order 2 for every boundary condition but the plain one."""

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.errors import InputError
from parshift.geometry.grids import longest_side
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate
from parshift.parallel import global_max, global_sum, on_root, together
from parshift.problem.problem import Coefficient
from parshift.problem.walls.conditions import Kind
from parshift.problem.walls.shape import TypedBoundary, solved_shape
from parshift.stencil.assembly import flat_positions
from parshift.stencil.boxes import Boxes, Mail
from parshift.stencil.scheme import FiniteDifferences
from parshift.stencil.volumes.assembly import CutCells
from parshift.stencil.volumes.mirrored import MirroredEdges
from parshift.stencil.volumes.pencil import VolumeGrid, VolumePencil, VolumeSymmetry


class FiniteVolumes(FiniteDifferences):
    """An unknown's node may lie outside a free wall, by up to half a cell along each axis."""

    pencil: VolumePencil
    _BYTES_PER_NODE = 80

    def projection(self, name: str, function: Coefficient) -> tuple[Floats, None]:
        """A function that is undefined outside is taken at the centroids of the cut cells."""
        try:
            return super().projection(name, function)
        except InputError:
            places = self.pencil.indices.astype(np.float64)
            places[:, self._cut_rows] += self._centroids
        with together(self.comm):
            return evaluate(name, function, self.lattice.points(places), positive=False), None

    def symmetry(self, vector: Floats) -> VolumeSymmetry:
        return VolumeSymmetry(self.pencil, vector)

    def loss_warnings(self) -> list[str]:
        # In 1D and 2D, free walls are measured exactly, however thin a channel or a hole is.
        walls = self.problem.walls
        is_exact = self.lattice.dim < 3 and walls.has_free_walls and not walls.are_mixed
        warnings = [] if is_exact else super().loss_warnings()
        if isinstance(self._shape, TypedBoundary) and walls.are_mixed:
            warnings += _short_stretch_warnings(self._shape, max(self.lattice.spacing))
        if self._lost_point:
            place = ", ".join(f"{x:.4g}" for x in self._lost_point)
            warnings.append(
                f"the grid loses a channel near ({place}), which shares its cells with another "
                "part; the results are another shape's, so use a finer grid"
            )
        return warnings

    def _assemble(self, boxes: Boxes, widths: list[Integers], coloured: bool) -> VolumePencil:
        comm, lattice, problem = self._private_comm, self.lattice, self.problem
        domain, walls, folding = problem.domain, problem.walls, self.folding
        self._shape = None
        if lattice.dim < 3 and not walls.are_all_fixed:
            self._shape = on_root(comm, lambda: solved_shape(domain, walls))
        patch = self._patch
        with together(comm):
            cells: CutCells | MirroredEdges
            if walls.are_all_fixed:
                cells = MirroredEdges(problem, lattice, patch)
            else:
                cells = CutCells(problem, self._shape, lattice, patch)
        indices, numbers, first_row = self._number(widths, cells.has_unknown, coloured)
        with together(comm):
            conductance, amounts, wall_edges, self._cut_rows, self._centroids = cells.terms(
                indices, numbers, first_row
            )
        self._lost_point = max(comm.allgather(cells.lost_points.T[:1].ravel().tolist()))
        grid = VolumeGrid(
            lattice.spacing,
            boxes,
            folding.periods,
            tuple(np.ones(count) for count in boxes.shape),
            float(global_sum(comm, cells.boundary)),
            longest_side(domain) / 2,
            global_max(comm, cells.attraction),
            not walls.are_all_fixed,
            isinstance(domain, Radial),
        )
        edges = _neighbours(comm, grid, indices, numbers), conductance
        pencil = VolumePencil(comm, grid, indices, edges, amounts, wall_edges)
        pencil.zero_below = problem.zero_below
        return pencil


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


def _neighbours(comm: MPI.Comm, grid: VolumeGrid, indices: Integers, numbers: Integers) -> Integers:
    """The global number of each unknown's neighbour in each direction, across the seams too."""
    patch = grid.boxes.patch(comm.rank)
    grown = tuple(range(nodes.start - 1, nodes.stop + 1) for nodes in patch)
    padded, flat = flat_positions(indices, grown), numbers.ravel()
    strides = np.cumprod([1, *map(len, grown[:-1])])
    neighbours = np.array([flat[padded + sign * stride] for stride in strides for sign in (-1, 1)])
    for axis in np.flatnonzero(grid.periods):
        side, rows = np.nonzero(indices[axis] == [[0], [grid.periods[axis] - 1]])
        opposite = indices[:, rows]
        opposite[axis] = grid.periods[axis] - 1 - opposite[axis]
        mail = Mail(comm, grid.boxes, opposite)
        neighbours[2 * axis + side, rows] = mail.reply(flat[flat_positions(mail.indices, grown)])
    return neighbours

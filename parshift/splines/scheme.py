"""A problem discretised by immersed splines."""

import math
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, NDArray
from parshift.discretization.scheme import Discretization, Evaluation, Layout, Resolution
from parshift.discretization.symmetry import GridSymmetry, Isometry
from parshift.errors import InputError
from parshift.geometry.boundary import Boundary
from parshift.geometry.domain import Domain
from parshift.geometry.grids import MAX_NODES, grid_for_spacing, longest_side
from parshift.geometry.lattice import Lattice
from parshift.linalg.pencil import ErrorEstimator, Pencil
from parshift.memory import require_memory
from parshift.parallel import global_max, together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.solid import Solid
from parshift.splines.assembly import assemble, loads
from parshift.splines.cost import expected_bytes, expected_unknowns
from parshift.splines.cutters import cut_mesh, quadrature_on
from parshift.splines.error_bars import error_bars
from parshift.splines.form import Form
from parshift.splines.nodes import Nodes
from parshift.splines.numbering import Numbering
from parshift.splines.partition import share_cells
from parshift.splines.pencil import (
    MOST_POINTWISE_DIMENSIONS,
    MassPencil,
    SplinePencil,
)
from parshift.splines.spec import SplineSpec
from parshift.splines.transfer import transfer

if TYPE_CHECKING:
    from parshift.splines.bloch import BlochPencils

AMPLE_CELLS_PER_WAVELENGTH = 8
"""Sets the grid for `--order` when the user gives none: errors of 1e-3 at order 4, 1e-8 at 10."""
_RIM = 2.0**-8
"""A rank also cuts the leaves within this many cells of its box. They give the links across its
faces, the far sides of interfaces in them, and the elements into which its nodes are nudged."""
_SYMMETRY_MARGIN = 100
"""A cut cell and its image are integrated along different lines, so they differ beyond rounding."""


class Splines(Discretization):
    """`lattice` is where the functions' node values are taken; it need not be the mesh's."""

    pencil: SplinePencil
    RESOLUTION = Resolution(fewest=3, enough=3, ample=AMPLE_CELLS_PER_WAVELENGTH)
    ESTIMATOR_MARGIN = 4.0

    def __init__(
        self,
        problem: Problem,
        lattice: Lattice,
        spec: SplineSpec,
        comm: MPI.Comm,
        numbering: Numbering | None = None,
        bloch_pencils: "BlochPencils | None" = None,
    ) -> None:
        """An earlier space's `numbering` spares the cutting, and its pencils spare the assembly."""
        super().__init__(problem, lattice, comm)
        self.spec, self.bloch_pencils = spec, bloch_pencils
        with ExitStack() as on_failure:
            on_failure.callback(self.close)
            known = numbering.on(self._private_comm, spec.mesh) if numbering else None
            if known and bloch_pencils:
                assembled = partial(self._assemble, numbering=known)
                self.pencil = bloch_pencils.pencil(problem, known, assembled)
            else:
                self.pencil = self._assemble(problem, known)
            on_failure.pop_all()

    def _assemble(self, problem: Problem, numbering: Numbering | None) -> SplinePencil:
        comm, spec = self._private_comm, self.spec
        what = f"a grid of about {expected_unknowns(spec):.3g} splines of order {2 * spec.degree}"
        require_memory(comm, expected_bytes(spec, not problem.has_coefficients), what)
        partition = numbering.partition if numbering else share_cells(spec, comm)
        box = partition.box(comm.rank)
        with together(comm):
            elements = (
                numbering.elements if numbering else cut_mesh(problem, spec, box.widened(_RIM))
            )
            quadrature = quadrature_on(problem, spec, elements, box)
            wall_sizes = quadrature.over_walls(lambda at: at.sizes)
        numbering = numbering or Numbering(comm, partition, elements, spec.degree, spec.corners)
        quadrature.measure_thicknesses(wall_sizes, numbering.from_owners)
        return self._pencil_on(numbering, Nodes(self.lattice, quadrature, numbering.space, box))

    def _pencil_on(self, numbering: Numbering, nodes: Nodes, m: int | None = None) -> SplinePencil:
        spec, quadrature = self.spec, nodes.quadrature
        with together(numbering.comm):
            form = Form(quadrature.problem, spec.degree, spec.penalty, m)
            assembled = assemble(form, quadrature, numbering.space, len(spec.corners))
        return SplinePencil(form, quadrature, assembled, numbering, nodes)

    def pencil_of(self, m: int) -> SplinePencil:
        """The pencil of one M under `--revolve all`, on the same unknowns. Collective.

        `pencil` itself then has no centrifugal term, and only sets the scaling of the vectors.
        """
        return self._pencil_on(self.pencil.numbering, self.pencil.nodes, m)

    @property
    def nodes(self) -> Layout:
        return self.pencil.nodes.layout

    @cached_property
    def unknowns(self) -> Layout:
        pencil = self.pencil
        rows = range(pencil.first_row, pencil.first_row + pencil.local_size)
        return Layout(Lattice((pencil.size,), (0.0,), (1.0,)), (rows,), np.arange(len(rows)))

    @property
    def storage_scale(self) -> Floats:
        return self.pencil.scale[:, None] / math.sqrt(self.problem.walls.copies)

    def record(self) -> dict[str, Any]:
        return self.spec.record()

    def evaluation(self) -> Evaluation:
        numbering, nodes = self.pencil.numbering, self.pencil.nodes
        expansion = numbering.expansion
        return Evaluation(numbering.wanted, lambda rows: nodes.values(expansion.multiply(rows)))

    def on(self, comm: MPI.Comm) -> "Splines":
        return Splines(self.problem, self.lattice, self.spec, comm)

    def transferred(self, source: "Splines", block: Floats) -> Floats:
        return transfer(source.pencil, block, self.pencil)

    def take_nodes_of(self, lattice: Lattice) -> None:
        """From now on, take the functions' node values on this lattice."""
        self.lattice = lattice
        if lattice != self.pencil.nodes.lattice:
            self.pencil.nodes = replace(self.pencil.nodes, lattice=lattice)

    def projection(self, name: str, function: Coefficient) -> tuple[Floats, Pencil]:
        pencil = self.pencil
        with together(self.comm):
            sums = loads(pencil.form, pencil.quadrature, pencil.space, name, function)
        scale = pencil.scale / math.sqrt(self.lattice.cell_volume)
        return scale * pencil.numbering.restrict_vector(sums), MassPencil(pencil)

    def symmetry(self, vector: Floats) -> "SplineSymmetry":
        return SplineSymmetry(self.pencil, vector)

    def fingerprint(self) -> int:
        """Of the boundary, and of the coefficients at the quadrature points in any order."""
        shape = self.spec.shape
        if isinstance(shape, Solid):
            outline: NDArray[Any] = shape.occupancy
        else:
            outline = shape.series if isinstance(shape, Boundary) else shape.ends
        geometry = zlib.crc32(outline.tobytes())
        if shape.kinds.any():
            geometry = zlib.crc32(shape.kinds.tobytes(), geometry)
        return (geometry + int(self.comm.allreduce(self.pencil.samples.checksum))) % 2**64

    def attracting_walls(self) -> tuple[Floats, Floats, Floats]:
        """This rank's (dim, n) quadrature points at which α < 0, with −α / a and their sizes."""
        return self.pencil.samples.attracting_walls

    def shape_warnings(self) -> list[str]:
        if (dims := self.problem.domain.measure.radial_dims) > MOST_POINTWISE_DIMENSIONS:
            return [
                f"in {dims} dimensions the centre has so little weight that splines "
                "give wrong eigenfunction values near it; the eigenvalues are not affected, and "
                "--order 2 gives those values"
            ]
        return super().shape_warnings()

    @property
    def error_estimator(self) -> ErrorEstimator:
        return error_bars

    def _grid_for(self, spacing: float) -> int:
        return spline_grid(self.problem.domain, spacing)


class SplineSymmetry(GridSymmetry):
    """Of a pencil on an unrefined mesh. It works on the coefficients, and judges by integrals.

    Those of B-splines that barely reach the domain are mostly rounding.
    """

    _pencil: SplinePencil

    def __init__(self, pencil: SplinePencil, function: Floats) -> None:
        if global_max(pencil.comm, pencil.numbering.copies) > 0:
            raise InputError(
                "--keep-symmetry can't follow splines that a slit, a notch or a thin wall splits; "
                "use --order 2"
            )
        super().__init__(pencil, pencil.apply_mass(function[:, None])[:, 0] / pencil.scale)

    def project(self, values: Floats) -> Floats:
        return super().project(values * self._pencil.scale) / self._pencil.scale

    def _operator_parts(self, isometry: Isometry) -> Iterator[tuple[Floats, Floats, Floats]]:
        pencil = self._pencil
        one = 1 / pencil.scale
        products = [each(one[:, None])[:, 0] * one for each in (pencil.apply, pencil.apply_mass)]
        stiffness = global_max(pencil.comm, one**2)
        mass = global_max(pencil.comm, pencil.mass_diagonal * one**2)
        for values, size in zip((one**2, *products), (stiffness, stiffness, mass), strict=True):
            yield values, values, np.full(len(values), _SYMMETRY_MARGIN * size)


def spline_grid(domain: Domain, spacing: float) -> int:
    """The `--grid` for a spacing. In a solid, rounding it up would cost too much."""
    if domain.dim < 3:
        return grid_for_spacing(domain, spacing)
    return math.ceil(min(longest_side(domain) / spacing, MAX_NODES) - 1e-9) + 1

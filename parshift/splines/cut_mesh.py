"""The elements of a mesh, in any dimension."""

import numpy as np

from parshift.arrays import Mask
from parshift.geometry.boundary import Boundary
from parshift.problem.problem import Problem
from parshift.problem.walls.solid import Solid
from parshift.splines.cutting import cut_line, cut_plane
from parshift.splines.elements import CellParts
from parshift.splines.quadrature import gauss_count
from parshift.splines.solid.cutting import cut_solid
from parshift.splines.spec import SplineSpec


def cut_mesh(
    problem: Problem, spec: SplineSpec, rows: Mask, points: int | None = None
) -> CellParts:
    """The elements in the marked rows of the mesh. Rank-local.

    In one and two dimensions their rules have this many Gauss points along x.
    """
    shape, mesh, measure = spec.shape, spec.mesh, problem.measure
    if isinstance(shape, Solid):
        return cut_solid(shape, mesh, rows, problem.poles.points)
    # Along a slanted side, the integral across of two B-splines has the degree 4p + 1.
    points = points or gauss_count(problem, 2 * spec.degree + 1)
    if isinstance(shape, Boundary):
        window = [np.ones(count, dtype=bool) for count in mesh.shape]
        window[mesh.strip_axis] = rows
        return cut_plane(shape, mesh, window, points)
    extra = gauss_count(problem, measure.radial_dims // 2) if measure.has_centre else 0
    return cut_line(shape, mesh, rows, points + extra, measure.has_centre)

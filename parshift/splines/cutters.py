"""Which cutter and which `Quadrature` serve each kind of shape. Nothing here communicates.

Those of solids are imported on use, so that a plane problem starts sooner.
"""

from functools import partial

from parshift.geometry.arcs import Enclosure
from parshift.geometry.boundary import Boundary
from parshift.geometry.level_sets import PointTest, in_intervals
from parshift.problem.problem import Problem
from parshift.problem.walls.polyhedron import Polyhedron
from parshift.problem.walls.solid import Solid
from parshift.splines.cutting import cut_line, cut_plane
from parshift.splines.elements import CellParts
from parshift.splines.mesh import Box
from parshift.splines.plane_quadrature import PlaneQuadrature
from parshift.splines.quadrature import Quadrature, gauss_count
from parshift.splines.spec import Region, SplineSpec


def cut_mesh(
    problem: Problem, spec: SplineSpec, window: Box, points: int | None = None
) -> CellParts:
    """The elements of the cells that meet a window.

    In one and two dimensions, those are whole cells of level 0, and their rules have this many
    Gauss points along x.
    """
    shape, mesh, measure = spec.shape, spec.mesh, problem.measure
    if isinstance(shape, Polyhedron):
        from parshift.splines.facets.cutting import cut_polyhedron

        return cut_polyhedron(shape, mesh, window)
    if isinstance(shape, Solid):
        from parshift.splines.solid.cutting import cut_solid

        return cut_solid(shape, mesh, window, problem.poles.points)
    # Along a slanted side, the integral across of two B-splines has the degree 4p + 1.
    points = points or gauss_count(problem, 2 * spec.degree + 1)
    if isinstance(shape, Boundary):
        return cut_plane(shape, mesh, mesh.masks(window), points, divides_thin=spec.has_thin_rules)
    extra = gauss_count(problem, measure.radial_dims // 2) if measure.has_centre else 0
    return cut_line(shape, mesh, mesh.masks(window)[0], points + extra, measure.has_centre)


def quadrature_on(problem: Problem, spec: SplineSpec, elements: CellParts, box: Box) -> Quadrature:
    if not isinstance(spec.shape, Solid):
        return PlaneQuadrature(problem, spec, elements, box)
    from parshift.splines.facets.cutting import FacetElements
    from parshift.splines.facets.quadrature import FacetQuadrature
    from parshift.splines.solid_quadrature import SolidQuadrature

    kind = FacetQuadrature if isinstance(elements, FacetElements) else SolidQuadrature
    return kind(problem, spec, elements, box)


def inside_test(shape: Region) -> PointTest:
    """Of (d, n) points. A solid's test also holds beyond its mirrors."""
    if isinstance(shape, Solid):
        return shape.sets.contains
    return Enclosure(shape) if isinstance(shape, Boundary) else partial(in_intervals, shape.ends)

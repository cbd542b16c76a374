"""The volume, the faces and the edges of a solid, for Weyl's law.

They come from the splines' cutter and their search for edges. A lattice would lose a strip of area
along each edge, which outweighs the edge's own term.
"""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import ConvergenceError
from parshift.geometry.grids import lattice_for
from parshift.geometry.surface import Surface
from parshift.problem.problem import FUNCTIONS, Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.solid import Solid
from parshift.problem.weyl import EdgeRule
from parshift.splines.cutters import cut_mesh, quadrature_on
from parshift.splines.edges.levels import CELLS, Levels
from parshift.splines.edges.sections import find_sections
from parshift.splines.edges.tracing import trace_segments
from parshift.splines.spec import DEGREES, SplineSpec, plain_mesh, trace

_GAUSS_POINTS = 5
_MOST_TRIANGLES = 50_000
"""More would take longer to cut than a picture is worth."""


def bare_solid(problem: Problem) -> Solid:
    """Without the coefficients' interfaces. ConvergenceError if it can't be cut."""
    if isinstance(problem.domain, Surface) and len(problem.domain.faces) > _MOST_TRIANGLES:
        raise ConvergenceError("the surface has too many triangles")
    solid = trace(_bare(problem), MPI.COMM_SELF)
    assert isinstance(solid, Solid)
    return solid


def _bare(problem: Problem) -> Problem:
    return replace(problem, **dict.fromkeys(FUNCTIONS), is_cut_as_released=False)  # type: ignore[arg-type]


def volume_and_faces(problem: Problem, solid: Solid) -> tuple[float, list[np.ndarray]]:
    """With the points, the weights, the normals and the kinds of a rule on the walls."""
    bare = _bare(problem)
    mesh = plain_mesh(bare, lattice_for(bare.domain, CELLS // 2 + 1))
    spec = SplineSpec(solid, mesh, DEGREES[0])
    quadrature = quadrature_on(bare, spec, cut_mesh(bare, spec, mesh.whole), mesh.whole)
    every = quadrature.is_own
    volumes = quadrature.volumes(every, _GAUSS_POINTS)
    parts: list[tuple[np.ndarray, ...]]
    parts = [(np.empty((3, 0)), np.empty(0), np.empty((3, 0)), np.empty(0, np.int64))]
    for at, *beyond in quadrature.surfaces(every, _GAUSS_POINTS):
        if not beyond:
            sizes, kinds = (np.broadcast_to(x, at.rule.shape).ravel() for x in (at.sizes, at.kinds))
            parts.append((at.rays[0], sizes, at.rays[1], kinds))
    volume = sum(float(at.sums(at.sizes).sum()) for at in volumes)
    return volume, [np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)]


def edge_rule(problem: Problem, solid: Solid) -> EdgeRule:
    """Lengths and angles are those in the coordinates that make a tensor a scalar."""
    with np.errstate(all="ignore"):  # Levels may be undefined, flat or parallel.
        levels = Levels(solid, problem.domain)
        segments = trace_segments(levels, problem.domain)
        found = find_sections(levels, segments, problem)
    at = np.flatnonzero((found.kinds != Kind.INTERFACE).all(axis=0))
    start, stop = segments.ends[..., found.segment[at]]
    kinds, sides = found.kinds[:, at], found.sides[..., at]
    alpha, is_free = np.where(vanishes(kinds), np.inf, 0.0), kinds == Kind.FREE
    alpha[is_free] = problem.walls.alpha(problem.domain, list(sides[:, is_free]))
    points = np.clip(sides.mean(axis=1).T, *solid.box).T
    sample = problem.values_at(points)
    return EdgeRule(
        _lengths(problem, points, stop - start, sample[2]), found.openings[at], sample, alpha
    )


def _lengths(problem: Problem, points: Floats, steps: Floats, means: Floats) -> Floats:
    """√(mean × t·a⁻¹t) for each step t."""
    lengths = np.linalg.norm(steps, axis=0)
    if problem.is_anisotropic and len(at := np.flatnonzero(means > 0)):
        inverses = np.linalg.inv(np.moveaxis(problem.tensors_at(points[:, at]) / means[at], 2, 0))
        lengths[at] = np.sqrt(np.einsum("in,nij,jn->n", steps[:, at], inverses, steps[:, at]))
    return np.asarray(lengths)

"""What free walls and periods change in a domain's landmarks, and so in the model of the error."""

import math
from dataclasses import replace

import numpy as np

from parshift.expressions import Expression
from parshift.geometry.boundary import HALF_DIGITS
from parshift.geometry.conditions import switches
from parshift.geometry.domain import MOST_LANDMARK_VERTICES, Domain, Landmarks, corners_at
from parshift.geometry.grids import longest_side
from parshift.geometry.named import Box
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, rounding_distance
from parshift.problem.walls.shape import TypedBoundary, whole_shape
from parshift.problem.walls.survey import Survey

_THIN = 1 / 25
"""Of the longest side. The first grids of a study do not resolve a thinner wall."""


def wall_landmarks(problem: Problem) -> tuple[Landmarks, float]:
    """Also returns the power of h in an error that the landmarks can't describe, or infinity.

    A symmetry class has the same errors as the whole problem, so mirrors play no part.
    """
    domain, walls = problem.domain, replace(problem.walls, symmetry=())
    landmarks, power = domain.landmarks(), math.inf
    if walls.are_all_fixed or domain.dim == 1:
        return landmarks, power
    survey = Survey(domain, walls)
    if domain.dim == 2:
        shape = whole_shape(domain, walls)
        assert isinstance(shape, TypedBoundary)
        landmarks = _of_a_plane_domain(landmarks, shape)
    elif walls.are_mixed and not _changes_only_at_the_box(domain, survey):
        landmarks, power = replace(landmarks, vertices=None, complete=False), 1.0
    elif walls.robin is not None and not landmarks.complete:
        power = 1.0  # Marching cubes bevel the sharp edges, which takes from the area.
    elif walls.are_mixed and not isinstance(domain, Box):
        landmarks = replace(landmarks, complete=False)
    robin = walls.robin
    if robin is not None and (not isinstance(robin, Expression) or switches(robin.tree)):
        # α may jump. In the plane, the jumps of an expression are among the vertices.
        landmarks = replace(landmarks, complete=False)
        if not (domain.dim == 2 and isinstance(robin, Expression)):
            landmarks, power = replace(landmarks, vertices=None), 1.0
        power = min(power, 2.0)
    # The parts of the cells that a thin wall divides are merged, which is of first order.
    thickness = survey.thinnest_wall(_THIN * longest_side(domain))
    if thickness < math.inf and walls.has_free_walls:
        landmarks = replace(landmarks, complete=False, gap=min(landmarks.gap, thickness))
    return landmarks, power


def _of_a_plane_domain(landmarks: Landmarks, shape: TypedBoundary) -> Landmarks:
    wedges, _ = shape.wedges()
    is_mixed = shape.changes_kind(wedges)
    shortest = shape.run_lengths(wedges)[:, is_mixed].min(initial=np.inf)
    # The corners of a finely drawn outline are too many, and too slight, to be followed.
    lists_all = landmarks.complete and len(shape) <= MOST_LANDMARK_VERTICES
    listed = is_mixed | (lists_all & (np.abs(wedges.angles - np.pi) > HALF_DIGITS))
    corners = corners_at(shape, wedges, listed, is_mixed)
    vertices = landmarks.vertices
    if vertices is not None:
        vertices = (
            np.vstack([vertices, shape.ends[:, 0]]) if lists_all or is_mixed.any() else vertices
        )
    return replace(
        landmarks,
        vertices=vertices,
        corners=(*corners, *(() if lists_all else landmarks.corners)),
        detail=min(landmarks.detail, float(shortest)),
    )


def _changes_only_at_the_box(domain: Domain, survey: Survey) -> bool:
    """Whether each face of a solid's box has one kind of wall, and so has the rest."""
    points, kinds = survey.wall_points()
    in_face = np.abs(points[:, None] - np.array(domain.bounds)[..., None]) <= rounding_distance(
        domain
    )
    groups = [*in_face.reshape(6, -1), ~in_face.any(axis=(0, 1))]
    return all(len(np.unique(kinds[group] == Kind.FREE)) < 2 for group in groups)

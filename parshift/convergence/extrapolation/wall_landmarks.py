"""What free walls and periods change in a domain's landmarks, and so in the model of the error."""

import math
from dataclasses import replace

import numpy as np

from parshift.expressions import Expression
from parshift.geometry.domain import MOST_LANDMARK_VERTICES, Corner, Landmarks
from parshift.geometry.inequalities.factoring import switches
from parshift.geometry.solids import Box
from parshift.problem import Problem
from parshift.walls.conditions import Kind, rounding_distance
from parshift.walls.shape import TypedBoundary, whole_shape
from parshift.walls.validation import Survey

_STRAIGHT = 1e-7
"""An angle this near π is no corner."""


def wall_landmarks(problem: Problem) -> tuple[Landmarks, float]:
    """Also returns the power of h in an error that the landmarks can't describe, or infinity.

    A symmetry class has the same errors as the whole problem, so mirrors play no part.
    """
    domain, walls = problem.domain, replace(problem.walls, symmetry=())
    landmarks, power = domain.landmarks(), math.inf
    if walls.hold_everywhere or domain.dim == 1:
        return landmarks, power
    robin = walls.robin
    if robin is not None and (not isinstance(robin, Expression) or switches(robin.tree)):
        # α may jump. In the plane, the jumps of an expression end pieces of the boundary.
        is_known = domain.dim == 2 and isinstance(robin, Expression)
        landmarks = replace(
            landmarks, complete=False, vertices=landmarks.vertices if is_known else None
        )
        power = 2.0 if is_known else 1.0
    if domain.dim == 2:
        shape = whole_shape(domain, walls)
        assert isinstance(shape, TypedBoundary)
        return _of_a_plane_domain(landmarks, shape), power
    if walls.are_mixed and not _changes_only_at_the_box(problem):
        return replace(landmarks, vertices=None, complete=False), 1.0
    if robin is not None and not landmarks.complete:  # Marching cubes bevel the sharp edges.
        power = 1.0
    return replace(
        landmarks, complete=landmarks.complete and (isinstance(domain, Box) or not walls.are_mixed)
    ), power


def _of_a_plane_domain(landmarks: Landmarks, shape: TypedBoundary) -> Landmarks:
    wedges, _ = shape.wedges()
    is_mixed = shape.changes_kind(wedges)
    shortest = shape.run_lengths(wedges)[:, is_mixed].min(initial=np.inf)
    # The corners of a finely drawn outline are too many, and too slight, to be followed.
    lists_all = landmarks.complete and len(shape) <= MOST_LANDMARK_VERTICES
    listed = is_mixed | (lists_all & (np.abs(wedges.angles - np.pi) > _STRAIGHT))
    dx, dy = shape.at(wedges.outgoing, np.full(len(is_mixed), -1.0), 1)
    rows = zip(wedges.points, np.arctan2(dy, dx), wedges.angles, is_mixed, strict=True)
    corners = [
        Corner(tuple(p), *rest) for (p, *rest), keep in zip(rows, listed, strict=True) if keep
    ]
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


def _changes_only_at_the_box(problem: Problem) -> bool:
    """Whether each face of a solid's box has one kind of wall, and so has the rest."""
    domain = problem.domain
    points, kinds = Survey(domain, problem.walls).wall_points()
    in_face = np.abs(points[:, None] - np.array(domain.bounds)[..., None]) <= rounding_distance(
        domain
    )
    groups = [*in_face.reshape(6, -1), ~in_face.any(axis=(0, 1))]
    return all(len(np.unique(kinds[group] == Kind.FREE)) < 2 for group in groups)

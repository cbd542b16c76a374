"""What the coefficients allow an extrapolation: the survey's answer, and the materials' corners."""

from parshift.errors import ConvergenceError, InputError
from parshift.expressions import Expression
from parshift.problem.features import CHESSBOARD
from parshift.problem.poles import interface_levels
from parshift.problem.problem import Problem
from parshift.problem.smoothness import Smoothness as Smoothness
from parshift.problem.walls.interfaces import with_interfaces
from parshift.problem.walls.shape import TypedBoundary, solved_shape
from parshift.splines.wedges import corners_of

_LEAST_EXPONENT = 0.49
"""Below 1/2, differences converge more slowly than h, and may seem to tend to another limit."""


def smoothness(problem: Problem) -> Smoothness:
    found = problem.survey.smoothness
    if not found.obstacle and _has_sharp_junction(problem):
        return found._replace(obstacle=CHESSBOARD)
    return found


def _has_sharp_junction(problem: Problem) -> bool:
    """Whether a mode behaves like a power of r below 1/2 where materials meet, at any angles."""
    if problem.domain.dim != 2 or not isinstance(problem.diffusion, Expression):
        return False
    if not interface_levels(problem.diffusion.tree, problem.domain.bounds):
        return False
    try:
        shape = solved_shape(problem.domain, problem.walls)
    except (ConvergenceError, InputError):
        return False
    shape = with_interfaces(shape, problem.domain, [problem.diffusion])
    assert isinstance(shape, TypedBoundary)
    corners = corners_of(shape, problem)
    return bool((corners.exponents[corners.is_material] < _LEAST_EXPONENT).any())

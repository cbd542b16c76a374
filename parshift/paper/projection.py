"""The vector that stands for a function of position in a discretisation."""

import itertools
import math
from functools import partial

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.geometry.sampling import evaluate
from parshift.linalg.factor import Factor
from parshift.parallel import global_max
from parshift.problem.problem import Coefficient, Problem

MOSTLY_ROUNDING = 1e-11
"""A smaller share of a function is taken for rounding: in a mode, a residual or a mirror image."""


def represent(disc: Discretization, name: str, function: Coefficient) -> Floats:
    """Its values at the nodes, or its L2 projection. `name` is for error messages. Collective.

    With a symmetry, only the function's part in that class is taken.
    """
    if disc.problem.walls.symmetry:
        function = partial(_class_part, disc.problem, name, function)
    values, matrix = disc.projection(name, function)
    if matrix is None or not (size := global_max(disc.comm, np.abs(values))):
        return values
    with Factor(matrix, "projection_", many_solves=False) as solver:
        solver.set_shift(0.0)
        return size * solver.solve(values[:, None] / size)[:, 0]


def nothing_message(problem: Problem) -> str:
    """Why `represent` gave zero."""
    if symmetry := problem.walls.texts.get("symmetry"):
        return f"has no part of the symmetry {symmetry}"
    return "is zero at every node inside the domain"


def class_warnings(disc: Discretization, name: str, function: Coefficient) -> list[str]:
    """Whether `represent` leaves out a part of the function. Collective."""
    if not disc.problem.walls.symmetry:
        return []
    whole, _ = disc.projection(name, function)
    part, _ = disc.projection(name, partial(_class_part, disc.problem, name, function))
    if global_max(disc.comm, np.abs(whole - part)) <= 10 * MOSTLY_ROUNDING * global_max(
        disc.comm, np.abs(whole)
    ):
        return []
    symmetry = disc.problem.walls.texts["symmetry"]
    return [f"the {name} is not {symmetry}, so only its part of that symmetry is taken"]


def _class_part(problem: Problem, name: str, function: Coefficient, *points: Floats) -> Floats:
    """The mean over the mirror images, each with its parity. What only rounding leaves is 0."""
    mirrors, parities = problem.walls.mirrors(problem.domain), dict(problem.walls.symmetry)
    terms = []
    for chosen in itertools.product((False, True), repeat=len(mirrors)):
        images, taken = list(points), list(itertools.compress(mirrors, chosen))
        for axis, position, _ in taken:
            images[axis] = 2 * position - points[axis]
        sign = math.prod(parities[mirror.axis] for mirror in taken)
        terms.append(sign * evaluate(name, function, images, positive=False))
    part = np.mean(terms, axis=0)
    return np.where(np.abs(part) > MOSTLY_ROUNDING * np.abs(terms).max(axis=0), part, 0.0)

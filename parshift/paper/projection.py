"""The vector that stands for a function of position, and its norm. All of it is collective."""

import itertools
import math
from functools import partial

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.scheme import Discretization
from parshift.errors import InputError
from parshift.geometry.sampling import evaluate
from parshift.linalg.factor import Factor
from parshift.linalg.pencil import Pencil
from parshift.parallel import global_max
from parshift.problem.problem import Coefficient, Problem

MOSTLY_ROUNDING = 1e-11
"""A smaller share of a function is taken for rounding: in a mode, a residual or a mirror image."""


def inner(pencil: Pencil, left: Floats, right: Floats) -> float:
    return float(pencil.gram(left[:, None], right[:, None])[0, 0])


def l2_norm(pencil: Pencil, values: Floats) -> float:
    """The norm in M; scaled first, since squares may overflow or underflow."""
    peak = global_max(pencil.comm, np.abs(values))
    return peak and peak * math.sqrt(inner(pencil, values / peak, values / peak))


def represent(disc: Discretization, name: str, function: Coefficient) -> Floats:
    """Its values at the nodes, or its L2 projection. `name` is for error messages.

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


def represent_scaled(
    disc: Discretization, name: str, function: Coefficient, if_zero: str = ""
) -> tuple[Floats, float]:
    """The same divided by its largest magnitude, and that magnitude. `if_zero` ends the error."""
    values = represent(disc, name, function)
    if peak := global_max(disc.comm, np.abs(values)):
        return values / peak, peak
    if symmetry := disc.problem.walls.texts.get("symmetry"):
        raise InputError(f"the {name} has no part of the symmetry {symmetry}{if_zero}")
    raise InputError(f"the {name} is zero at every node inside the domain{if_zero}")


def class_warnings(disc: Discretization, name: str, function: Coefficient) -> list[str]:
    """Whether `represent` leaves out a part of the function."""
    if not disc.problem.walls.symmetry:
        return []
    whole, _ = disc.projection(name, function)
    part, _ = disc.projection(name, partial(_class_part, disc.problem, name, function))
    left_out, size = (global_max(disc.comm, np.abs(each)) for each in (whole - part, whole))
    if left_out <= 10 * MOSTLY_ROUNDING * size:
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

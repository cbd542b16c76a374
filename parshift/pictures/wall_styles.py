"""A style of line for each kind of wall, so that they differ in print too."""

from typing import Any

import numpy as np

from parshift.arrays import Floats
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, rounding_distance
from parshift.storage.layout import lost_parts

STYLES: dict[str, dict[str, Any]] = {
    "Dirichlet": {"color": "black", "linewidth": 0.9, "linestyle": "solid"},
    "Neumann": {"color": "#1b9e3e", "linewidth": 1.5, "linestyle": (0, (3, 1.2))},
    "Robin": {"color": "#9b30c9", "linewidth": 1.5, "linestyle": (0, (4, 1, 1, 1))},
    "periodic": {"color": "#e08a00", "linewidth": 1.5, "linestyle": (0, (1, 1))},
    "Dirichlet or free": {"color": "0.55", "linewidth": 0.9, "linestyle": "solid"},
    "odd mirror": {"color": "black", "linewidth": 0.7, "linestyle": (0, (8, 2, 1, 2))},
    "even mirror": {"color": "#1b9e3e", "linewidth": 0.7, "linestyle": (0, (8, 2, 1, 2))},
}
MIRRORS = {Kind.ODD: "odd mirror", Kind.EVEN: "even mirror"}


def style_names(problem: Problem, ends: Floats) -> np.ndarray:
    """For (dim, stretches, ends) points of the boundary. A stretch is free if all its ends are."""
    domain, walls = problem.domain, problem.walls
    names = np.full(ends.shape[1], "Dirichlet", dtype=object)
    if walls.are_mixed and {"domain", "neumann"} & set(lost_parts(problem)):
        names[:] = "Dirichlet or free"
    else:
        kinds = walls.wall_kinds(domain, list(ends.reshape(len(ends), -1))).reshape(ends.shape[1:])
        names[(kinds == Kind.FREE).all(axis=1)] = "Neumann" if walls.robin is None else "Robin"
    for axis, position, _ in walls.faces(domain):
        outward = 1 if position == domain.bounds[axis][1] else -1
        names[((ends[axis] - position) * outward >= -rounding_distance(domain)).all(axis=1)] = (
            "periodic"
        )
    return names

# SHIM: the whole module. Call problem.survey.unresolved and problem.survey.features_among.
from typing import Any

import numpy as np

from parshift.parallel import on_root
from parshift.problem.samples import extreme_points


def unresolved_coefficients(problem: Any, lattice: Any, pencil: Any, value: float) -> list[str]:
    if not problem.varies:
        return []
    law = pencil.weyl_law
    return list(on_root(pencil.comm, lambda: problem.survey.unresolved(lattice, law, value)))


def extreme_points_on_grid(problem: Any, lattice: Any, pencil: Any) -> dict[str, Any]:
    points = np.array(lattice.points(pencil.indices))
    return {
        each.name: np.hstack(pencil.comm.allgather(extreme_points(each.function, points)))
        for each in problem.survey._inside
    }

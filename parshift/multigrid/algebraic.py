"""PETSc's algebraic multigrid, for coefficients that defeat the geometric coarse grids.

A stiff layer thinner than a coarse cell is one such case. A cycle costs several of ours, so this is
only a last resort. The settings affect time alone.
"""

from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats
from parshift.linalg.matrices import assemble, owned
from parshift.multigrid.coarsening import Coarsening

SETUP_IN_CYCLES, CYCLE_IN_CYCLES, BYTES_PER_UNKNOWN = 100, 4, 800
"""What it costs, with the times in V-cycles of ours."""
_PREFIX = "mg_algebraic_"
_DEFAULTS: dict[str, dict[str, object]] = {
    # One Gauss-Seidel sweep each way keeps the cycle symmetric, and HMIS keeps it sparse.
    "hypre": {
        "pc_hypre_boomeramg_no_CF": 1,
        "pc_hypre_boomeramg_relax_type_down": "SOR/Jacobi",
        "pc_hypre_boomeramg_relax_type_up": "backward-SOR/Jacobi",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    },
    "gamg": {"pc_gamg_threshold": 0.02},
}


def _has_hypre() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("hypre"))


class AlgebraicCycle:
    """A `Preconditioner`. Collective; `cleanup` destroys its PETSc objects.

    It is positive definite only if its matrix is, so the shift lies below the whole spectrum.
    """

    def __init__(self, grid: Coarsening, cleanup: ExitStack) -> None:
        pencil, options = grid.fine, PETSc.Options(_PREFIX)
        self._unit = grid.units.stiffness
        matrix = owned(cleanup, assemble(pencil, pencil.lower_bound))
        self._source, self._target = (owned(cleanup, vector) for vector in matrix.createVecs())
        self._pc = pc = owned(cleanup, PETSc.PC().create(pencil.comm))
        kind = options.getString("pc_type", "hypre" if _has_hypre() else "gamg")
        with ExitStack() as defaults:
            for name, value in _DEFAULTS.get(kind, {}).items():
                if not options.hasName(name):
                    options.setValue(name, value)
                    defaults.callback(options.delValue, name)
            pc.setOptionsPrefix(_PREFIX)
            pc.setType(kind)
            pc.setOperators(matrix)
            pc.setFromOptions()
            pc.setUp()

    def __call__(self, residuals: Floats, out: Floats) -> None:
        for residual, column in zip(residuals.T, out.T, strict=True):
            with self._source as entries:
                entries[:] = residual
            self._pc.apply(self._source, self._target)
            np.multiply(self._target.array_r, self._unit, out=column, casting="unsafe")

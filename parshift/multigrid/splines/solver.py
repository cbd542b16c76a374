"""The KSP of a shifted step on a spline pencil. By default it applies one V-cycle."""

from functools import partial

import numpy as np
from petsc4py import PETSc

from parshift.arrays import Floats, by_parts, column_squares
from parshift.multigrid.ksp import BlockKSP, BlockOperator, has_ksp_options, has_users_pc
from parshift.multigrid.splines.cycle import SplineCycle
from parshift.multigrid.splines.kernels import WIDTH
from parshift.parallel import global_sum


class _Shifted(BlockOperator):
    """PETSc holds the two parts of a complex number side by side."""

    def __init__(self, cycle: SplineCycle) -> None:
        self.cycle = cycle

    def multiply(self, block: Floats, out: Floats) -> None:
        pencil = self.cycle.pencil
        pencil.apply(block.view(pencil.dtype), self.cycle.shift, out.view(pencil.dtype))

    def precondition(self, block: Floats, out: Floats) -> None:
        self.cycle(block.view(self.cycle.pencil.dtype), out=out.view(self.cycle.pencil.dtype))

    def description(self) -> str:
        return f"1 V-cycle over {len(self.cycle.levels)} spaces, with overlapping Schwarz sweeps"


class ShiftedSolver(BlockKSP):
    def __init__(self, cycle: SplineCycle) -> None:
        super().__init__(cycle.pencil, _Shifted(cycle))

    def solve(self, rhs: Floats) -> Floats:
        """About (A − σM)⁻¹ rhs, at the cycle's shift."""
        pencil, krylov = self.pencil, has_users_pc()
        # A chunk must fit in a PETSc Vec, and PETSc's own preconditioners take single columns.
        most = (
            1
            if krylov
            else min(2 * WIDTH, np.iinfo(PETSc.IntType).max // pencil.size // pencil.parts)
        )
        if rhs.shape[1] > most:
            chunks = np.split(rhs, range(most, rhs.shape[1], most), axis=1)
            return np.hstack([self.solve(chunk) for chunk in chunks])
        solve = partial(by_parts, partial(self.solve_roughly, krylov=krylov))
        if not has_ksp_options():
            return solve(rhs)
        # A Krylov method has one norm for all the columns.
        norms = np.sqrt(global_sum(pencil.comm, column_squares(rhs))) + 1e-300
        return np.asarray(solve(rhs / norms) * norms)

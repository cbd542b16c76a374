"""Rough predictions of time and memory, good for choosing between solvers and grids.

Times are in seconds on one core. The constants are fitted to MUMPS on squares and cubes.
"""

import math
from dataclasses import dataclass

from parshift.discrete import kernels
from parshift.discrete.operator import Operator
from parshift.memory import available_bytes
from parshift.parallel import largest, smallest
from parshift.shifted.factorisation import factor_package
from parshift.shifted.tiling import worth_tiling


@dataclass(frozen=True)
class FactorCost:
    factor_seconds: float
    solve_seconds: float
    bytes: float

    def seconds(self, pairs: float) -> float:
        """To find this many eigenpairs."""
        return (4 + pairs / 30) * self.factor_seconds + (30 + 3 * pairs) * self.solve_seconds


def factor_cost(op: Operator) -> FactorCost:
    """From nested dissection, whose dense work is set by the domain's cross-section. Collective."""
    spans = sorted(largest(op.comm, index) - smallest(op.comm, index) + 1 for index in op.indices)
    section = op.size / spans[-1]
    pieces = spans[-1] / spans[-2] if op.dim > 1 else 0.0
    entries = op.size * (4 + 3.2 * math.log2(section + 1))
    flops = 20 * pieces * section**3
    if op.dim == 3:
        entries += 4 * pieces * section**2
        flops /= 3
    serial = factor_package() != "mumps"
    speed = 1.5e9 / op.comm.size if serial else 2.6e10
    tiles = worth_tiling(op) and not serial
    return FactorCost(
        factor_seconds=(1.3e-6 if tiles else 2.4e-6) * op.size + flops / speed,
        solve_seconds=(7e-8 if tiles else 1.3e-7) * op.size + 3e-10 * entries,
        bytes=(1400 if tiles else 550) * op.size + (16 if serial else 13) * entries,
    )


def factorization_fits(op: Operator) -> bool:
    """Collective."""
    return factor_cost(op).bytes + 8 * 60 * op.size < available_bytes(op.comm)


def multigrid_seconds(op: Operator, columns: float) -> float:
    """To converge this many columns on a grid, given them on the next coarser one."""
    each = 6e-8 * op.dim if kernels.compiled else 6e-7 * op.dim
    return op.size * ((columns + 3) * each + 1e-9 * columns**2)


def multigrid_bytes(op: Operator, columns: float) -> float:
    """Beyond the operator itself."""
    return op.size * (40 * op.dim + 28 * columns + 32 * min(columns + 1, 8))

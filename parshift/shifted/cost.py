"""Rough predictions of time and memory, good for choosing between solvers and grids.

Times are in seconds on one core. The constants are fitted to MUMPS on squares and cubes.
"""

import math
from dataclasses import dataclass

from parshift.discretization.differences import kernels
from parshift.discretization.pencil import Pencil
from parshift.memory import available_bytes
from parshift.parallel import global_max, global_min
from parshift.shifted.factorisation import factor_package
from parshift.shifted.tiling import worth_tiling

WORKING_VECTORS = 60
"""The least that Lanczos needs beside the factors. It decides only what is refused."""


@dataclass(frozen=True)
class FactorCost:
    factor_seconds: float
    solve_seconds: float
    bytes: float

    def seconds(self, pairs: float) -> float:
        """To find this many eigenpairs."""
        return (4 + pairs / 30) * self.factor_seconds + (30 + 3 * pairs) * self.solve_seconds


def factor_cost(pencil: Pencil) -> FactorCost:
    """From nested dissection, whose dense work is set by the domain's cross-section. Collective."""
    spans = sorted(
        global_max(pencil.comm, index) - global_min(pencil.comm, index) + 1
        for index in pencil.indices
    )
    section = pencil.size / spans[-1]
    pieces = spans[-1] / spans[-2] if pencil.dim > 1 else 0.0
    entries = pencil.size * (4 + 3.2 * math.log2(section + 1))
    flops = 20 * pieces * section**3
    if pencil.dim == 3:
        entries += 4 * pieces * section**2
        flops /= 3
    serial = factor_package() != "mumps"
    speed = 1.5e9 / pencil.comm.size if serial else 2.6e10
    tiles = worth_tiling(pencil) and not serial
    return FactorCost(
        factor_seconds=(1.3e-6 if tiles else 2.4e-6) * pencil.size + flops / speed,
        solve_seconds=(7e-8 if tiles else 1.3e-7) * pencil.size + 3e-10 * entries,
        bytes=(1400 if tiles else 550) * pencil.size + (16 if serial else 13) * entries,
    )


def factorization_fits(pencil: Pencil) -> bool:
    """Collective."""
    return factor_cost(pencil).bytes + 8 * WORKING_VECTORS * pencil.size < available_bytes(
        pencil.comm
    )


def multigrid_seconds(pencil: Pencil, columns: float) -> float:
    """To converge this many columns on a grid, given them on the next coarser one."""
    each = 6e-8 * pencil.dim if kernels.compiled else 6e-7 * pencil.dim
    return pencil.size * ((columns + 3) * each + 1e-9 * columns**2)


def multigrid_bytes(pencil: Pencil, columns: float) -> float:
    """Beyond the operator itself."""
    return pencil.size * (40 * pencil.dim + 28 * columns + 32 * min(columns + 1, 8))

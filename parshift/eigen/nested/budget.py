"""How much work multigrid may do before the direct solver would have been the quicker.

Work is counted and priced by the cost model, not timed, so the load changes no route.
"""

import math

from parshift.errors import ConvergenceError
from parshift.linalg.pencil import Pencil
from parshift.memory import available_bytes
from parshift.multigrid.cost import (
    CALL_SECONDS,
    cycle_seconds,
    lowest_bytes,
    lowest_seconds,
    ritz_seconds,
)
from parshift.stencil.kernels import CYCLE_WIDTHS


class OverBudget(ConvergenceError):
    """No further attempt is worth making."""


class Budget:
    """Collective. Giving up once `seconds` are spent at most doubles the direct solver's time."""

    def __init__(self, fine: Pencil, seconds: float) -> None:
        self._fine = fine
        self.seconds = seconds
        self._bytes = available_bytes(fine.comm)

    def spend(self, pencil: Pencil, cycles: int, columns: int) -> None:
        """Before these V-cycles of one column each, and Rayleigh-Ritz on this many columns."""
        self.seconds -= cycles * cycle_seconds(pencil) + ritz_seconds(pencil, columns)
        self.seconds -= CALL_SECONDS * math.ceil(cycles / max(CYCLE_WIDTHS))
        if self.seconds < 0:
            raise OverBudget("multigrid converges slowly on this problem")

    def allows(self, columns: float) -> bool:
        """Whether `lowest.py` can afford a block of this size."""
        fits = lowest_bytes(self._fine, columns) < self._bytes
        return fits and lowest_seconds(self._fine, columns) < self.seconds

    def has_room(self, more_bytes: float) -> bool:
        return more_bytes < available_bytes(self._fine.comm)

    def require_memory(self, columns: int) -> None:
        if lowest_bytes(self._fine, columns) >= self._bytes:
            raise ConvergenceError(f"a block of {columns} modes would not fit in memory")

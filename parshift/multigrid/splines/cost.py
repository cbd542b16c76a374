"""The time and memory of nested iteration on a spline pencil. They decide which solver runs.

Times are for one core, and were fitted to solids of degrees 2 to 6.
"""

import math
from typing import NamedTuple

from parshift.linalg.sparse.pencil import SparsePencil
from parshift.multigrid.splines.kernels import WIDTH
from parshift.parallel import global_sum

_LEAST_GUARDS, _GUARD_SHARE = 1, 0.2
_SETUP_SECONDS, _SETUP_SECONDS_PER_ENTRY = 0.03, 7e-8
_STEP_SECONDS, _STEP_SECONDS_PER_ENTRY = 0.004, 1e-8
"""Both are for each `WIDTH` columns."""
_RITZ_SECONDS = 6e-10
"""Per unknown and pair of columns."""
_USUAL_STEPS, _MOST_STEPS = 12, 200
_SETUP_BYTES_PER_ENTRY, _BLOCKS_HELD = 25, 8


def block_size(wanted: float) -> int:
    """The wanted pairs and their guards, rounded up to a multiple of the kernels' width."""
    return WIDTH * math.ceil(max(wanted + _LEAST_GUARDS, wanted * (1 + _GUARD_SHARE)) / WIDTH)


def block_bytes(unknowns: float, columns: int) -> float:
    return 8 * _BLOCKS_HELD * unknowns * columns


class MultigridCost(NamedTuple):
    setup_seconds: float
    step_seconds: float
    steps: int
    bytes: float

    @classmethod
    def of(cls, pencil: SparsePencil, pairs: float) -> "MultigridCost":
        """For all pairs up to this index. Collective."""
        matrices, columns = pencil.matrices, block_size(pairs)
        entries, stored = global_sum(pencil.comm, [matrices.counts.sum(), len(matrices.columns)])
        entries, stored = pencil.parts**2 * entries, pencil.parts**3 * stored
        cycles = columns / WIDTH * (_STEP_SECONDS + _STEP_SECONDS_PER_ENTRY * entries)
        return cls(
            _SETUP_SECONDS + _SETUP_SECONDS_PER_ENTRY * entries,
            cycles + _RITZ_SECONDS * pencil.size * (pencil.parts * columns) ** 2,
            _USUAL_STEPS,
            _SETUP_BYTES_PER_ENTRY * stored + block_bytes(pencil.parts * pencil.size, columns),
        )

    @property
    def seconds(self) -> float:
        return self.setup_seconds + self.steps * self.step_seconds

    def steps_within(self, seconds: float) -> int:
        return int(min((seconds - self.setup_seconds) / self.step_seconds, _MOST_STEPS))

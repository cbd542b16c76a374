"""How fast `--order Q` converges on the disk, against the zeros of the Bessel functions."""

from dataclasses import dataclass

import numpy as np

from benchmarks.calibration import exact
from benchmarks.contest import difference
from benchmarks.measure import measure
from benchmarks.pairing import progress

CASE = "disk-orders"
_ORDERS, _GRIDS = (4, 6, 8, 10), (17, 25, 33, 49, 65)
_COUNT = 20
"""With fewer modes, the error at order 10 would reach rounding on the finer grids."""
_SHORTFALL = 0.5
"""By which an observed order may fall below the nominal one."""


@dataclass(frozen=True)
class Convergence:
    order: int
    errors: list[float]  # the worst relative one on each grid
    observed: float  # the least-squares slope of log error against log h

    @property
    def converges(self) -> bool:
        return self.observed >= self.order - _SHORTFALL


def run(timeout: float) -> list[Convergence]:
    return [_convergence(order, timeout) for order in _ORDERS]


def markdown(rows: list[Convergence]) -> str:
    headings = ["order", *(f"grid {grid}" for grid in _GRIDS), "observed order"]
    table = [headings, ["---"] * len(headings)]
    for row in rows:
        errors = (f"{error:.1e}" for error in row.errors)
        table.append([str(row.order), *errors, f"{row.observed:.1f}"])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in table)


def _convergence(order: int, timeout: float) -> Convergence:
    known, errors = exact.lowest(exact.disk(_COUNT), _COUNT).eigenvalues, []
    for grid in _GRIDS:
        flags = f"--order {order} --grid {grid} --lowest {_COUNT}"
        result = measure(
            "parshift", ["solve", "disk", *flags.split(), "--json"], ranks=1, timeout=timeout
        )
        progress(CASE, flags, result)
        error = difference(known, result.eigenvalues)
        errors.append(np.nan if error is None else error)
    if np.isnan(errors).any():
        return Convergence(order, errors, np.nan)
    slope = np.polyfit(-np.log(np.array(_GRIDS) - 1), np.log(errors), 1)[0]
    return Convergence(order, errors, float(slope))

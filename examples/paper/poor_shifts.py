"""Tables 2, 3 and 4: how near an eigenvalue of the interval thirty steps from a poor shift end.

In Tables 2 and 3, rounding decides whether an even mode takes over within thirty steps, so the
counts can move by a few from one solver or machine to the next. The paper does not list the shifts
of Table 4, and ours are uniform below λ₅₀. A run ends far from every eigenvalue when its shift is
almost midway between two that u = 1 holds.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

import parshift
from paper import printed
from paper.estimates import Row

_EXACT = (np.pi * np.arange(1, 2001)) ** 2
_QUICK_SHIFTS = 4


def table_2(quick: bool) -> Iterator[Row]:
    shifts = 0.99 * _EXACT[: _QUICK_SHIFTS if quick else 1500]
    yield from _histogram(limits=(_limits(shifts), printed.LOW_SHIFTS))


def table_3(quick: bool) -> Iterator[Row]:
    shifts = ((_EXACT[:-1] + _EXACT[1:]) / 2)[: _QUICK_SHIFTS if quick else 100]
    yield from _histogram(limits=(_limits(shifts), printed.MIDWAY_SHIFTS))


def table_4(quick: bool) -> Iterator[Row]:
    shifts = np.random.default_rng(0).uniform(0, _EXACT[49], _QUICK_SHIFTS if quick else 100)
    yield from _histogram(
        shifts=(shifts, printed.RANDOM_SHIFTS),
        limits=(_limits(shifts), printed.RANDOM_SHIFTS_AFTER),
    )


def _limits(shifts: NDArray[np.float64]) -> NDArray[np.float64]:
    runs = (parshift.iterate("interval", grid=10_001, shift=shift, steps=30) for shift in shifts)
    return np.array([run.history[-1]["weak_rayleigh"] for run in runs])


def _histogram(**columns: tuple[NDArray[np.float64], dict[int, int]]) -> Iterator[Row]:
    """Count values by the order of their relative distance from the nearest exact eigenvalue.

    The first and the last row take in whatever lies beyond them.
    """
    rows: dict[int, Row] = {}
    for name, (values, theirs) in columns.items():
        nearest = _EXACT[np.abs(values[:, None] - _EXACT).argmin(axis=1)]
        errors = np.maximum(np.abs(values / nearest - 1), 10.0 ** (min(theirs) - 1))
        powers = np.clip(np.floor(np.log10(errors)), min(theirs), max(theirs))
        for power, count in theirs.items():
            row = rows.setdefault(power, {"error_order": f"1e{power}"})
            row |= {name: int(np.count_nonzero(powers == power)), f"{name}_printed": count}
    yield from rows.values()

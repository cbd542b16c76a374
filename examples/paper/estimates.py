"""Tables 1, 5, 6 and 7: the estimates after ten steps, from a shift 0.1 below an eigenvalue.

The columns μ, γ and R(φ) are the pointwise, norm-ratio and weak Rayleigh estimates. The paper
starts from u = 1, and reaches the modes that are absent from it only because rounding seeds them.
We start these three columns from a function that has every mode. The column R(v) starts from 1 and
keeps its symmetry, so it stays within the spectrum of 1, as the paper's does. γ is right only when
σ is below the grid's eigenvalue λₕ. Otherwise it is 2σ − λₕ, here as in the paper.

Where the printed values differ from ours:

- Table 1. 356.206 and 632.555 are σ + 1, which the paper puts down to not normalising the iterates.
  The eighth eigenvalue is 40000 sin²(π/25) = 628.3368, so 628.335 had probably not quite converged.
- Table 5. The values depend on the radial scheme, which the paper does not give. Its quotients use
  Simpson's rule, and ours the product in which our scheme is symmetric, so they agree with μ.
- Table 6. Our first three columns are the grid's eigenvalues, (4/h²)(sin²(nπh/2) + sin²(mπh/2)).
  The printed ones depart from that in the last digit for (2, 2) and (1, 3), and 49.3346, 98.6308
  and 177.562 disagree with their own rows. In the rows absent from u = 1, the printed R(v) is
  further from its limit than ours, as it would be with inexact solves or a little lost symmetry.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

from scipy.special import jn_zeros

import parshift
from paper import printed

Row: TypeAlias = dict[str, str | int | float]

GAP = 0.1
_STEPS = 10
_QUICK_GRID = 200


def square_eigenvalue(n: int, m: int) -> float:
    return (n**2 + m**2) * math.pi**2


def disk_eigenvalues() -> list[float]:
    return [float(zero**2) for zero in jn_zeros(0, len(printed.DISK))]


def table_1(quick: bool) -> Iterator[Row]:
    for k, row in enumerate(printed.INTERVAL, 1):
        yield {"k": k} | _estimates("interval", 101, (k * math.pi) ** 2, "x", row)


def table_5(quick: bool) -> Iterator[Row]:
    for k, (exact, row) in enumerate(zip(disk_eigenvalues(), printed.DISK, strict=True), 1):
        yield {"k": k} | _estimates("radial:2", 201, exact, "1", row)


def table_6(quick: bool) -> Iterator[Row]:
    for (n, m), row in list(printed.SQUARE.items())[: 2 if quick else None]:
        yield {"n": n, "m": m} | _estimates("square", 201, square_eigenvalue(n, m), "x*y", row)


def table_7(quick: bool) -> Iterator[Row]:
    exact = square_eigenvalue(3, 3)
    for grid, (value, error) in printed.REFINED_SQUARE.items():
        if quick and grid > _QUICK_GRID:
            return
        pointwise = _last_step("square", grid, exact)["pointwise"]
        yield {
            "grid": grid,
            "mu": pointwise,
            "mu_printed": value,
            "error": abs(pointwise / exact - 1),
            "error_printed": error,
        }


def _estimates(domain: str, grid: int, exact: float, start: str, row: Sequence[str]) -> Row:
    """`start` has every mode; the paper starts from 1, and leaves it to rounding to add some."""
    rich = _last_step(domain, grid, exact, start=start)
    symmetric = _last_step(domain, grid, exact, keep_symmetry=True)
    ours = {
        "mu": rich["pointwise"],
        "gamma": rich["norm_ratio"],
        "R_phi": rich["weak_rayleigh"],
        "R_v": symmetric["weak_rayleigh"],
    }
    columns: Row = {"exact": exact}
    for (name, value), theirs in zip(ours.items(), row, strict=True):
        columns |= {name: value, f"{name}_printed": theirs}
    return columns


def _last_step(domain: str, grid: int, exact: float, **options: Any) -> dict[str, Any]:
    run = parshift.iterate(domain, grid=grid, shift=exact - GAP, steps=_STEPS, **options)
    return run.history[-1]

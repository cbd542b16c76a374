"""Spectral statistics: the counting function against Weyl's law, and the level spacings.

The unfolded spacings are set beside the Poisson law exp(−s) and Wigner's surmise
(π s / 2) exp(−π s² / 4) (Bohigas, Giannoni and Schmit, Phys. Rev. Lett. 52, 1984).
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.lattice import Lattice
from parshift.pictures.counting import weyl_count
from parshift.pictures.picture import WIDTH, Panel, Picture, draw_notice
from parshift.problem.problem import Problem
from parshift.storage.layout import lost_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_FOR_A_HISTOGRAM = 10
_LAW_POINTS = 80
_MEANS_ACROSS = 15
"""The running mean of N − N_Weyl is over one in this many of the levels."""
_MOST_DEGREE, _EIGENVALUES_PER_DEGREE = 4, 15
"""Of the unfolding polynomial. A higher degree would follow the fluctuations, and hide them."""
_SAME_ROOT = 1e-6
"""Values of √λ that are nearer than this, relatively, are one point of that fit."""


def statistics(problem: Problem, lattice: Lattice, values: Floats, indices: Integers) -> Picture:
    """The picture of these eigenvalues. An index of 0 is unknown."""
    indexed = bool(indices.all())
    margin = (0.02 * np.ptp(values) + 0.01 * (np.abs(values).max() or 1)) / len(values)
    # The law is smooth in the root of the height above the first value.
    roots = np.linspace(0, math.sqrt(np.ptp(values) + 2 * margin), _LAW_POINTS)
    span, law = values[0] - margin + roots**2, None
    if not lost_parts(problem):
        law = weyl_count(problem, span)
        law -= 0 if indexed else law[0]
    below = int(indices[0]) - 1 if indexed else 0
    panels: list[Panel] = [partial(_draw_counting, values, below, indexed, span, law)]
    if len(values) < _FEWEST_FOR_A_HISTOGRAM:
        return Picture(panels)
    panels.append(partial(_draw_spacings, values))
    if law is not None:
        from scipy.interpolate import CubicSpline

        smooth = CubicSpline(roots, law)(np.sqrt(values - span[0]))
        panels.append(
            partial(_draw_departure, values, below + np.arange(len(values)) + 0.5 - smooth)
        )
    return Picture(panels, len(panels), (WIDTH / 2, 3.0))


def _draw_departure(values: Floats, departures: Floats, axes: "Axes") -> None:
    """A lost level shows as a step of −1, and an unresolved spectrum as a drift."""
    axes.axhline(0, ls="--", color="C3", lw=1)
    axes.plot(values, departures, color="0.6", lw=0.5, label="at each level")
    if (count := len(values) // _MEANS_ACROSS) > 2:
        means = (np.convolve(x, np.ones(count) / count, "valid") for x in (values, departures))
        axes.plot(*means, color="black", lw=1.2, label=f"mean of {count}")
    axes.set(xlabel=r"$\lambda$", ylabel=r"$N - N_\mathrm{Weyl}$")
    axes.locator_params(axis="x", nbins=5)
    axes.margins(y=0.25)
    axes.legend(fontsize="small", frameon=False, loc="upper left", ncols=2)


def _draw_counting(
    values: Floats, below: int, indexed: bool, span: Floats, law: Floats | None, axes: "Axes"
) -> None:
    steps = np.concatenate([span[:1], values, span[-1:]])
    counts = below + np.minimum(np.arange(len(steps)), len(values))
    axes.step(steps, counts, where="post", color="black", lw=0.9, label="computed")
    if law is not None:
        axes.plot(span, law, "--", color="C3", lw=1, label="Weyl's law, two terms")
    ylabel = r"$N(\lambda)$" if indexed else r"$N(\lambda)$, counted from the first shown"
    axes.set(xlabel=r"$\lambda$", ylabel=ylabel)
    axes.locator_params(axis="y", integer=True)
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small", frameon=False, loc="upper left")


def unfolded_spacings(values: Floats) -> Floats:
    """Gaps in units of the local mean gap.

    A polynomial fitted to the count gives that mean. Weyl's law would not: the grid's
    eigenvalues drift below the continuous ones.
    """
    roots = np.sqrt(values - values[0] + abs(values[0]))  # The count is a polynomial in √λ.
    distinct = 1 + np.count_nonzero(np.diff(roots) > _SAME_ROOT * roots[-1])
    if distinct == 1:
        return np.zeros(0)
    degree = min(_MOST_DEGREE, distinct - 1, 1 + len(values) // _EIGENVALUES_PER_DEGREE)
    smooth = np.polynomial.Polynomial.fit(roots, np.arange(len(values)), degree)
    gaps: Floats = np.abs(np.diff(smooth(roots)))
    return gaps / gaps.mean()


def _draw_spacings(values: Floats, axes: "Axes") -> None:
    gaps = unfolded_spacings(values)
    if not len(gaps):
        draw_notice(axes, "all the eigenvalues are equal")
        return
    width = 1 / min(10, max(2, round(math.sqrt(len(gaps)) / 4)))
    edges = np.arange(0, max(4, gaps.max()) + width, width).tolist()
    axes.hist(gaps, edges, density=True, color="0.8", ec="0.4", lw=0.5, label=f"{len(gaps)} gaps")
    s = np.linspace(0, edges[-1], 200)
    axes.plot(s, np.exp(-s), "--", color="C0", lw=1, label="Poisson")
    axes.plot(s, np.pi / 2 * s * np.exp(-np.pi / 4 * s**2), color="C3", lw=1, label="GOE (Wigner)")
    axes.set(xlabel="spacing $s$, in mean spacings", ylabel="$P(s)$", xlim=(0, edges[-1]))
    axes.legend(fontsize="small", frameon=False)

"""Many eigenvalues at once: the counting function, and the spacings between neighbours."""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats
from parshift.io.layout import lost_parts
from parshift.pictures.picture import WIDTH, Picture, notice
from parshift.pictures.weyl import weyl_count
from parshift.results.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_FOR_A_HISTOGRAM = 10


def statistics(result: Spectrum) -> Picture:
    counting = partial(draw_counting, result)
    if len(result.eigenvalues) < _FEWEST_FOR_A_HISTOGRAM:
        return Picture([counting])
    return Picture([counting, partial(draw_spacings, result)], 2, (WIDTH / 2, 3.0))


def draw_counting(result: Spectrum, axes: "Axes") -> None:
    values, indexed = result.eigenvalues, bool(result.indices.all())
    margin = 0.02 * np.ptp(values) + 0.01 * (np.abs(values).max() or 1)
    span = np.linspace(values[0] - margin / len(values), values[-1] + margin / len(values), 80)
    below = result.indices[0] - 1 if indexed else 0
    steps = np.concatenate([span[:1], values, span[-1:]])
    counts = below + np.minimum(np.arange(len(steps)), len(values))
    axes.step(steps, counts, where="post", color="black", lw=0.9, label="computed")
    if not lost_parts(result._problem):
        law = weyl_count(result._problem, result._lattice, span)
        start = 0 if indexed else law[0]
        axes.plot(span, law - start, "--", color="C3", lw=1, label="Weyl's law, two terms")
    ylabel = r"$N(\lambda)$" if indexed else r"$N(\lambda)$, counted from the first shown"
    axes.set(xlabel=r"$\lambda$", ylabel=ylabel)
    axes.locator_params(axis="y", integer=True)
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small", frameon=False, loc="upper left")


def unfolded_spacings(result: Spectrum) -> Floats:
    """Gaps in units of the local mean gap.

    A polynomial fitted to the count gives that mean. Weyl's law would not: the grid's
    eigenvalues drift below the continuous ones.
    """
    values = result.eigenvalues
    roots = np.sqrt(values - values[0] + abs(values[0]))  # The count is a polynomial in √λ.
    distinct = 1 + np.count_nonzero(np.diff(roots) > 1e-6 * roots[-1])
    if distinct == 1:
        return np.zeros(0)
    degree = min(4, distinct - 1, 1 + len(values) // 15)
    smooth = np.polynomial.Polynomial.fit(roots, np.arange(len(values)), degree)
    gaps: Floats = np.abs(np.diff(smooth(roots)))
    return gaps / gaps.mean()


def draw_spacings(result: Spectrum, axes: "Axes") -> None:
    gaps = unfolded_spacings(result)
    if not len(gaps):
        notice("all the eigenvalues are equal")(axes)
        return
    width = 1 / min(10, max(2, round(math.sqrt(len(gaps)) / 4)))
    edges = np.arange(0, max(4, gaps.max()) + width, width).tolist()
    axes.hist(gaps, edges, density=True, color="0.8", ec="0.4", lw=0.5, label=f"{len(gaps)} gaps")
    s = np.linspace(0, edges[-1], 200)
    axes.plot(s, np.exp(-s), "--", color="C0", lw=1, label="Poisson")
    axes.plot(s, np.pi / 2 * s * np.exp(-np.pi / 4 * s**2), color="C3", lw=1, label="GOE (Wigner)")
    axes.set(xlabel="spacing $s$, in mean spacings", ylabel="$P(s)$", xlim=(0, edges[-1]))
    axes.legend(fontsize="small", frameon=False)

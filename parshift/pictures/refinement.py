"""A refinement study's errors against the spacing."""

from typing import TYPE_CHECKING

import numpy as np

from parshift.results.digits import justified
from parshift.results.refinement import Refinement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 10
_MARKERS = "osD^v<>PX*"


def draw_errors(result: Refinement, axes: "Axes") -> None:
    """Each grid's distance from the extrapolated value, on logarithmic axes."""
    from matplotlib.ticker import LogLocator

    steps, count = result._spacings.max(axis=1), len(result.eigenvalues)
    shown = np.linspace(0, count - 1, min(count, _MOST_CURVES)).round().astype(int)
    axes.set(xscale="log", yscale="log", xlabel="spacing $h$", ylabel=r"$|\lambda_h - \lambda|$")
    for mode, marker in zip(shown, _MARKERS, strict=False):
        distances = np.abs(result._sequences[:, mode] - result.eigenvalues[mode])
        if (visible := distances > 0).any():
            label = _label(result, mode)
            axes.plot(steps[visible], distances[visible], marker=marker, ms=4, lw=1, label=label)
    if not axes.lines:
        axes.text(0.5, 0.5, "too few grids to show an error", ha="center", transform=axes.transAxes)
        return
    if steps.max() < 100 * steps.min():  # Whole decades would leave one label, or none.
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.grid(which="both", linewidth=0.3)
    heading = f"{len(shown)} of {count} eigenvalues" if len(shown) < count else None
    axes.legend(title=heading, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")


def _label(result: Refinement, mode: int) -> str:
    value, _ = justified(result.eigenvalues[mode], result.errors[mode])
    order = f", order {result.orders[mode]:.2f}" if np.isfinite(result.orders[mode]) else ""
    return rf"$\lambda_{{{result.indices[mode]}}}$ = {value}{order}"

"""How an inverse iteration converged."""

from typing import TYPE_CHECKING

import numpy as np

from parshift.results.iteration import Iteration

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATES = {
    "pointwise": ("pointwise", "o"),
    "norm_ratio": ("norm ratio", "s"),
    "weak_rayleigh": ("weak Rayleigh", "^"),
    "rayleigh": ("Rayleigh", "D"),
}


def draw_convergence(result: Iteration, axes: "Axes") -> None:
    """Each estimate's distance from the last Rayleigh quotient, and the residual."""
    steps = np.arange(1, len(result.history) + 1)
    every = 1 + len(steps) // 40

    def column(name: str) -> list[float]:
        return [np.nan if entry[name] is None else entry[name] for entry in result.history]

    limit = result.eigenvalue
    for name, (label, marker) in _ESTIMATES.items():
        errors = np.abs(np.subtract(column(name), limit)) / (abs(limit) or 1)
        errors[errors == 0] = np.nan
        axes.plot(steps, errors, marker=marker, ms=3.5, lw=1, markevery=every, label=label)
    residuals = np.maximum(column("residual"), np.finfo(float).eps)
    axes.plot(steps, residuals, "k.--", lw=1, markevery=every, label="residual")
    axes.set(yscale="log", xlabel="step $n$", ylabel=r"$|\lambda^{(n)} - \lambda|\,/\,|\lambda|$")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(linewidth=0.3)
    heading = rf"$\lambda$ = {limit:.10g}" + ("" if result.converged else "\n(not converged)")
    axes.legend(title=heading, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small")

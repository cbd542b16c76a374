"""The charts of an iteration, a refinement study and a decomposition."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.arrays import Floats
from parshift.pictures.picture import draw_notice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ESTIMATES = {
    "pointwise": ("pointwise", "o"),
    "norm_ratio": ("norm ratio", "s"),
    "weak_rayleigh": ("weak Rayleigh", "^"),
    "rayleigh": ("Rayleigh", "D"),
}
_MOST_MARKED_STEPS = 40
_ERROR_MARKERS = "osD^v<>PX*"
"""One for each curve. Of more eigenvalues than markers, an evenly spaced selection is drawn."""
_LOG_SCALE_RATIO = 100
"""Values that span more than this ratio suit a logarithmic axis with ticks at whole decades."""


def side_legend(axes: "Axes", **options: Any) -> None:
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="small", **options)


def draw_convergence(axes: "Axes", history: Sequence[Mapping[str, Any]], converged: bool) -> None:
    """Each estimate's distance from the last Rayleigh quotient, and the residual."""
    steps = np.arange(1, len(history) + 1)
    every = 1 + len(steps) // _MOST_MARKED_STEPS

    def column(name: str) -> list[float]:
        return [np.nan if entry[name] is None else entry[name] for entry in history]

    limit = history[-1]["rayleigh"]
    for name, (label, marker) in _ESTIMATES.items():
        errors = np.abs(np.subtract(column(name), limit)) / (abs(limit) or 1)
        errors[errors == 0] = np.nan
        axes.plot(steps, errors, marker=marker, ms=3.5, lw=1, markevery=every, label=label)
    residuals = np.maximum(column("residual"), np.finfo(float).eps)
    axes.plot(steps, residuals, "k.--", lw=1, markevery=every, label="residual")
    axes.set(yscale="log", xlabel="step $n$", ylabel=r"$|\lambda^{(n)} - \lambda|\,/\,|\lambda|$")
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    axes.grid(linewidth=0.3)
    remark = "" if converged else "\n(not converged)"
    side_legend(axes, title=rf"$\lambda$ = {limit:.10g}{remark}")


def draw_errors(axes: "Axes", spacings: Floats, errors: Floats, labels: Sequence[str]) -> None:
    """|λ_h − λ| against h on logarithmic axes. `errors` has shape (grids, eigenvalues)."""
    from matplotlib.ticker import LogLocator

    count = len(labels)
    shown = np.linspace(0, count - 1, min(count, len(_ERROR_MARKERS))).round().astype(int)
    axes.set(xscale="log", yscale="log", xlabel="spacing $h$", ylabel=r"$|\lambda_h - \lambda|$")
    for mode, marker in zip(shown, _ERROR_MARKERS, strict=False):
        if (visible := errors[:, mode] > 0).any():
            points = spacings[visible], errors[visible, mode]
            axes.plot(*points, marker=marker, ms=4, lw=1, label=labels[mode])
    if not axes.lines:
        axes.text(0.5, 0.5, "too few grids to show an error", ha="center", transform=axes.transAxes)
        return
    if spacings.max() < _LOG_SCALE_RATIO * spacings.min():
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    axes.grid(which="both", linewidth=0.3)
    side_legend(axes, title=f"{len(shown)} of {count} eigenvalues" if len(shown) < count else None)


def draw_coefficients(axes: "Axes", eigenvalues: Floats, norms: Floats, captured: float) -> None:
    """The norm of each projection against its eigenvalue."""
    if not len(eigenvalues):
        draw_notice(axes, "the function has no part in these eigenspaces")
        return
    if norms.min() > 0 and norms.max() > _LOG_SCALE_RATIO * norms.min():
        axes.set_yscale("log")
    axes.vlines(eigenvalues, 0, norms, color="C0", lw=0.8)
    axes.plot(eigenvalues, norms, "o", color="C0", ms=3)
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    axes.set(xlabel=r"$\lambda$", ylabel="norm of the projection")
    axes.set_title(f"captured: {captured:.6g} of the squared norm", fontsize=9, loc="right")

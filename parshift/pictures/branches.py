"""The chart of a sweep: a line for each branch, and along a band path its corners and its gaps."""

from collections.abc import Sequence
from fractions import Fraction
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.pictures.charts import side_legend
from parshift.pictures.picture import Picture, notice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Corners: TypeAlias = Sequence[tuple[float, Sequence[float]]]
"""Of a band path: the distance along it, and the Bloch vector."""

_MOST_MARKED_POINTS = 70
_MOST_NAMED_BRANCHES = 20
_NARROWEST_GAP = 1e-3
"""Of the range of the eigenvalues. The solves' errors may open a narrower one where bands touch."""
_MOST_DENOMINATOR, _SAME_NUMBER = 12, 1e-9
"""Of a fraction of π that is written as one."""


def sweep_picture(
    values: Floats, eigenvalues: Floats, branches: Integers, parameter: str, corners: Corners = ()
) -> Picture:
    """`eigenvalues` and `branches` have a row for each value, with NaN and −1 where none is."""
    if not np.isfinite(eigenvalues).any():
        return notice("there is no eigenvalue to show")
    return Picture([partial(_draw, values, eigenvalues, branches, parameter, corners)])


def band_gaps(eigenvalues: Floats, branches: Integers) -> Floats:
    """(gaps, 2): the intervals between the bands that none enters, at the points solved.

    Two branches may cross between points, and the highest may give way to one that was not
    computed. So neither the branches nor the columns alone cover all that the bands do.
    """
    bands = list(_lines(eigenvalues, branches).values())
    solved = eigenvalues[np.isfinite(eigenvalues).any(axis=1)]
    if np.isfinite(solved).all():  # Otherwise a column is not one band.
        bands += list(solved.T)
    lows, highs = np.array(sorted((np.nanmin(band), np.nanmax(band)) for band in bands)).T
    gaps = np.column_stack([np.maximum.accumulate(highs)[:-1], lows[1:]])
    return np.asarray(gaps[gaps[:, 1] - gaps[:, 0] > _NARROWEST_GAP * (highs.max() - lows[0])])


def _lines(eigenvalues: Floats, branches: Integers) -> dict[int, Floats]:
    """Each branch's eigenvalue at every point, or NaN, at which Matplotlib breaks a line."""
    return {
        label: np.fmax.reduce(np.where(branches == label, eigenvalues, np.nan), axis=1)
        for label in np.unique(branches[np.isfinite(eigenvalues) & (branches >= 0)]).tolist()
    }


def _draw(
    values: Floats,
    eigenvalues: Floats,
    branches: Integers,
    parameter: str,
    corners: Corners,
    axes: "Axes",
) -> None:
    order = np.argsort(values, kind="stable")
    lines = _lines(eigenvalues[order], branches[order])
    for (label, line), colour in zip(lines.items(), _colours(len(lines)), strict=False):
        is_known = np.pad(np.isfinite(line), 1)
        is_alone = ~is_known[:-2] & ~is_known[2:]  # No line would show it.
        marked = (is_alone | (len(values) <= _MOST_MARKED_POINTS)).tolist()
        name = f"branch {label}" if len(lines) <= _MOST_NAMED_BRANCHES else None
        axes.plot(values[order], line, ".-", color=colour, ms=3, lw=1, markevery=marked, label=name)
    axes.set_ylabel(r"$\lambda$")
    if np.ptp(values):
        axes.set_xlim(values.min(), values.max())
    if len(corners):
        axes.set_xticks([at for at, _ in corners], [_vector_text(k) for _, k in corners])
        axes.grid(axis="x", color="0.4", linewidth=0.6)
        axes.set_xlabel("Bloch vector")
        for number, (low, high) in enumerate(band_gaps(eigenvalues, branches)):
            axes.axhspan(low, high, color="0.88", lw=0, label=None if number else "gap")
    else:
        axes.grid(linewidth=0.3)
        axes.set_xlabel(parameter, parse_math=False, usetex=False)
    if axes.get_legend_handles_labels()[0]:
        side_legend(axes)


def _colours(count: int) -> list[Any]:
    """Up to twenty differ clearly. Of more, those of neighbouring branches do."""
    from matplotlib import colormaps

    paired = colormaps["tab20"](np.arange(20))
    return list(np.resize(np.vstack([paired[::2], paired[1::2]]), (count, 4)))


def _vector_text(vector: Sequence[float]) -> str:
    if not np.any(vector):
        return "Γ"
    text = ", ".join(_number_text(float(entry)) for entry in vector).replace("-", "−")
    return text if len(vector) == 1 else f"({text})"


def _number_text(number: float) -> str:
    """A simple fraction of π is written so, as in 4π/3."""
    share = Fraction(number / np.pi).limit_denominator(_MOST_DENOMINATOR)
    if not share or abs(share * np.pi - number) > _SAME_NUMBER * abs(number):
        return f"{number + 0.0:.4g}"
    factor = {1: "", -1: "-"}.get(share.numerator, str(share.numerator))
    return f"{factor}π" + (f"/{share.denominator}" if share.denominator > 1 else "")

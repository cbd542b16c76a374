"""A decomposition's spectrum, above the function, its partial sum and the remainder."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.lattice import Patch
from parshift.pictures.gallery import draw_curves, panel_size
from parshift.pictures.painting import Painter
from parshift.pictures.picture import WIDTH, Panel, Picture, notice
from parshift.pictures.sections import places, section
from parshift.results.base import counted
from parshift.results.decomposition import Decomposition

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def terms(result: Decomposition, chosen: Sequence[int]) -> Picture:
    """The partial sum is that of the `chosen` positions. As collective as the result's fields."""
    spectrum, remark = partial(draw_spectrum, result), f", function {result._function}"
    if not result._fields:
        return Picture([spectrum], remark=remark)
    projections, remainder = result._field("projections"), result._field("remainder")
    everything = range(projections.count)

    def function(nodes: Patch) -> Floats:
        return projections.subsample(everything, nodes)[0] + remainder.subsample([0], nodes)[0]

    plane, nodes = places(result.grid, function)[0]
    part = section(projections, chosen, plane, nodes)
    whole = function(nodes).reshape(part.values.shape)
    cuts = {
        "function": replace(part, values=whole),
        f"sum of {counted(len(chosen), 'term')}": part,
        "remainder": replace(part, values=whole - part.values),
    }
    painter = Painter(result._problem, result._lattice)
    if len(plane) == 1:
        curves = partial(draw_curves, painter=painter, curves=cuts)
        return Picture([curves], size=(WIDTH, 2.6), remark=remark, banner=spectrum)
    peak = max(float(np.abs(cut.values).max()) for cut in cuts.values())
    panels: list[Panel] = [
        partial(painter.plane, section=cut, peak=peak, title=title, vanishes=cut is part)
        for title, cut in cuts.items()
    ]
    return Picture(panels, 3, panel_size(result, 3), f"$u$ / {peak:.3g}", remark, spectrum)


def draw_spectrum(result: Decomposition, axes: "Axes") -> None:
    values, sizes = result.eigenvalues, result.coefficients
    if not len(values):
        notice("the function has no part in these eigenspaces")(axes)
        return
    if sizes.min() > 0 and sizes.max() > 100 * sizes.min():
        axes.set_yscale("log")
    axes.vlines(values, 0, sizes, color="C0", lw=0.8)
    axes.plot(values, sizes, "o", color="C0", ms=3)
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    axes.set(xlabel=r"$\lambda$", ylabel="norm of the projection")
    axes.set_title(f"captured: {result.captured:.6g} of the squared norm", fontsize=9, loc="right")

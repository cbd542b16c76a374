"""From a result and a choice to a picture."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from parshift.errors import InputError
from parshift.pictures.choice import MANY, Choice
from parshift.pictures.decomposition import terms
from parshift.pictures.gallery import USUAL_COUNT, gallery
from parshift.pictures.iteration import draw_convergence
from parshift.pictures.picture import WIDTH, Picture, notice
from parshift.pictures.refinement import draw_errors
from parshift.pictures.statistics import statistics
from parshift.results.base import Result
from parshift.results.decomposition import Decomposition
from parshift.results.digits import justified
from parshift.results.iteration import Iteration
from parshift.results.refinement import Refinement
from parshift.results.spectrum import Spectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def picture_of(result: Result, choice: Choice) -> Picture:
    """Gather what the picture needs. Collective, unless the result came from `load`."""
    view = choice.view_for(result._KIND)
    if isinstance(result, Spectrum):
        if not len(result.eigenvalues) and not choice.modes:
            return Picture([notice("no eigenvalue in the interval")], size=(WIDTH, 1.0))
        if view is None and (len(result.eigenvalues) > MANY or not result._fields):
            view = "statistics"
        return statistics(result) if view == "statistics" else _modes(result, choice)
    if view == "modes":
        return _modes(result, choice)
    if isinstance(result, Decomposition):
        count = len(result.eigenvalues)
        return terms(result, choice.positions(range(1, count + 1)) or range(count))
    if isinstance(result, Iteration):
        return Picture([partial(draw_convergence, result)])
    assert isinstance(result, Refinement)
    return Picture([partial(draw_errors, result)])


def plot(result: Result, ax: Any, choice: Choice) -> "Figure":
    """What `Result.plot` does."""
    from matplotlib.axes import Axes

    if ax is None:
        from matplotlib import pyplot

        picture = picture_of(result, choice)
        figure = pyplot.figure(layout="constrained")
        picture.fill(figure, result._problem.description)
        return figure
    targets = list(np.ravel(np.asarray(ax, dtype=object)))
    if not targets or not all(isinstance(target, Axes) for target in targets):
        raise InputError(f"ax must be Matplotlib axes, or an array of them, not {ax!r}")
    picture = picture_of(result, choice)
    panels = [picture.banner, *picture.panels] if picture.banner else picture.panels
    if choice.modes and not picture.banner and len(targets) < len(panels):
        if len(targets) < len(choice.modes):
            raise InputError(f"{len(choice.modes)} modes need as many axes, not {len(targets)}")
        panels = panels[:: len(panels) // len(choice.modes)]  # In 3D, one slice of each.
    for panel, target in zip(panels, targets, strict=False):
        panel(target)
    owner: Figure = targets[0].figure
    return owner


def _modes(result: Result, choice: Choice) -> Picture:
    indices, titles = _labels(result)
    usual = range(len(indices))[: USUAL_COUNT[result._lattice.dim]]
    chosen = choice.positions(indices) or usual
    if not chosen:
        return Picture([notice("there is no mode to show")], size=(WIDTH, 1.0))
    remark = (
        ""
        if choice.modes or len(usual) == len(indices)
        else (f" (first {len(usual)} of {len(indices)})")
    )
    fields = result._field(result._FIELD_NAMES[0])
    return gallery(result, fields, {position: titles[position] for position in chosen}, remark)


def _labels(result: Result) -> tuple[list[int], list[str]]:
    """What each function is chosen by, and its title. Without an index, that is its row."""
    assert isinstance(result, Spectrum | Refinement | Decomposition | Iteration)
    if isinstance(result, Iteration):
        return [1], [rf"$\lambda$ = {result.eigenvalue:.10g}"]
    values = [f"{value:#.6g}".rstrip(".") for value in result.eigenvalues]
    if isinstance(result, Refinement):
        bars = np.maximum(result.errors, 1e-7 * np.abs(result.eigenvalues))
        values = [justified(*pair)[0] for pair in zip(result.eigenvalues, bars, strict=True)]
    if isinstance(result, Decomposition) or not result.indices.all():
        noun = "term" if isinstance(result, Decomposition) else "row"
        titles = [rf"{noun} {row}: $\lambda$ = {value}" for row, value in enumerate(values, 1)]
        return list(range(1, len(values) + 1)), titles
    indices = list(map(int, result.indices))
    pairs = zip(indices, values, strict=True)
    return indices, [rf"$\lambda_{{{index}}}$ = {value}" for index, value in pairs]

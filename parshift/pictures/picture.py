"""A picture as panels that are ready to draw, and its output to a figure, to axes or to a file."""

import math
import os
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from mpi4py import MPI

from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.parallel import on_root
from parshift.pictures.outline import STYLES
from parshift.storage.files import require_writable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel: TypeAlias = Callable[["Axes"], None]
"""Draws on one pair of axes. It never communicates: its data were gathered beforehand."""

WIDTH = 7.0
"""Inches: the text width of a journal's page."""
COLOUR_BAR_WIDTH = 0.8
_TITLE_HEIGHT, _TOP_CHART_HEIGHT, _COLOUR_BAR_HEIGHT = 0.4, 2.4, 2.2
"""Inches too."""
_LEGEND_HEIGHT, _CAPTION_LINE_HEIGHT = 0.3, 0.14
_TITLE_CHARACTERS_PER_INCH, _CAPTION_CHARACTERS_PER_INCH = 12, 18
_DOTS_PER_INCH = 200


@frozen
class ColourBar:
    label: str
    colours: str
    """The name of a colour map."""
    ticks: Mapping[float, str]
    """Ascending. The first and the last are the ends of the scale."""

    @property
    def scale(self) -> dict[str, Any]:
        """Matplotlib's keywords for an image in these colours."""
        from matplotlib.colors import Normalize

        return {"cmap": self.colours, "norm": Normalize(min(self.ticks), max(self.ticks))}


@frozen
class Picture:
    panels: Sequence[Panel]
    columns: int = 1
    size: tuple[float, float] = (WIDTH, 4.0)
    """Of one panel with its labels, in inches."""
    colour_bars: Sequence[ColourBar] = ()
    title_suffix: str = ""
    """Follows the problem's description in the figure's title."""
    top_chart: Panel | None = None
    """A chart across the whole width, above the panels."""
    caption: str = ""
    """A few lines of small print under the panels."""

    def fill(self, figure: "Figure", description: str) -> None:
        from matplotlib.cm import ScalarMappable

        columns = min(self.columns, len(self.panels))
        heights = [self.size[1]] * math.ceil(len(self.panels) / columns)
        above = [_TOP_CHART_HEIGHT] if self.top_chart else []
        width = columns * self.size[0] + COLOUR_BAR_WIDTH * len(self.colour_bars)
        figure.set_size_inches(width, sum(above + heights) + _TITLE_HEIGHT)
        cells = figure.add_gridspec(len(above + heights), columns, height_ratios=above + heights)
        if self.top_chart:
            self.top_chart(figure.add_subplot(cells[0, :]))
        drawn = []
        for place, panel in enumerate(self.panels, len(above) * columns):
            drawn.append(figure.add_subplot(cells[place]))
            panel(drawn[-1])
        shrink = min(0.9, _COLOUR_BAR_HEIGHT / sum(heights))
        for bar in reversed(self.colour_bars):  # Each goes between the panels and those before.
            colours = ScalarMappable(**bar.scale)
            key = figure.colorbar(colours, ax=drawn, label=bar.label, shrink=shrink)
            key.set_ticks(list(bar.ticks), labels=list(bar.ticks.values()))
        self._add_foot(
            figure, {line.get_label(): line for axes in drawn for line in axes.collections}
        )
        title = _title(description + self.title_suffix, int(_TITLE_CHARACTERS_PER_INCH * width))
        figure.suptitle(title, fontsize="medium", parse_math=False, usetex=False)

    def _add_foot(self, figure: "Figure", walls: dict[Any, Any]) -> None:
        """The legend of the walls and the caption get a strip of their own, under the panels."""
        shown = [name for name in STYLES if name in walls]
        width = int(_CAPTION_CHARACTERS_PER_INCH * figure.get_figwidth())
        lines = [line for part in self.caption.splitlines() for line in textwrap.wrap(part, width)]
        caption_height = _CAPTION_LINE_HEIGHT * len(lines)
        if not (strip := caption_height + _LEGEND_HEIGHT * bool(shown)):
            return
        height = figure.get_figheight() + strip
        figure.set_figheight(height)
        figure.set_layout_engine("constrained", rect=(0, strip / height, 1, 1 - strip / height))
        if shown:
            figure.legend(
                [walls[name] for name in shown],
                shown,
                loc="lower center",
                bbox_to_anchor=(0.5, caption_height / height),
                ncols=len(shown),
                fontsize="small",
                frameon=False,
                handlelength=3,
            )
        if lines:
            figure.text(
                0.5, 0, "\n".join(lines), ha="center", va="bottom", fontsize="x-small", usetex=False
            )

    def plot(self, ax: Any, description: str, chosen_modes: int) -> "Figure":
        """Fill a new pyplot figure, or draw one panel on each of the given axes."""
        from matplotlib.axes import Axes

        if ax is None:
            from matplotlib import pyplot

            figure = pyplot.figure(layout="constrained")
            self.fill(figure, description)
            return figure
        targets = list(np.ravel(np.asarray(ax, dtype=object)))
        if not targets or not all(isinstance(target, Axes) for target in targets):
            raise InputError(f"ax must be Matplotlib axes, or an array of them, not {ax!r}")
        panels = [self.top_chart, *self.panels] if self.top_chart else self.panels
        if chosen_modes and not self.top_chart and len(targets) < len(panels):
            if len(targets) < chosen_modes:
                raise InputError(f"{chosen_modes} modes need as many axes, not {len(targets)}")
            panels = panels[:: len(panels) // chosen_modes]  # The first panel of each.
        for panel, target in zip(panels, targets, strict=False):
            panel(target)
        owner: Figure = targets[0].figure
        return owner

    def write(self, path: str, file_format: str, description: str) -> None:
        from matplotlib import rc_context, rcParams
        from matplotlib.figure import Figure  # Unlike pyplot, this never looks for a display.

        dpi = _DOTS_PER_INCH if rcParams["savefig.dpi"] == "figure" else None
        # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
        with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            figure = Figure(layout="constrained")
            self.fill(figure, description)
            figure.savefig(path, format=file_format, dpi=dpi, bbox_inches="tight")


def picture_format(path: str) -> str:
    suffix = os.path.splitext(path)[1][1:].lower()
    if suffix not in ("png", "svg", "pdf"):
        raise InputError(f"cannot draw {path!r}: the name must end in .png, .svg or .pdf")
    return suffix


def require_picture(path: str, overwrite: bool, comm: MPI.Comm) -> None:
    """Refuse now a picture that could not be saved after the work is done. Collective."""
    picture_format(path)
    if not on_root(comm, lambda: find_spec("matplotlib") is not None):
        raise InputError("a picture needs Matplotlib, which is not installed")
    require_writable(path, overwrite, comm)


def notice(text: str) -> Picture:
    """The picture of a result that has nothing to show."""
    return Picture([lambda axes: draw_notice(axes, text)], size=(WIDTH, 1.0))


def draw_notice(axes: "Axes", text: str) -> None:
    axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
    axes.set_axis_off()


def _title(text: str, width: int) -> str:
    """The text in at most two lines, without the characters that SVG can't hold."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, width, max_lines=2, placeholder=" ...")

"""A picture as panels that are ready to draw, and their arrangement on a figure."""

import math
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Panel: TypeAlias = Callable[["Axes"], None]
"""Draws on one pair of axes. It never communicates: its data were gathered beforehand."""

WIDTH = 7.0
"""Inches: the text width of a journal's page."""
COLOURS = "RdBu_r"
_TITLE_HEIGHT = 0.4


@dataclass(frozen=True)
class Picture:
    panels: Sequence[Panel]
    columns: int = 1
    size: tuple[float, float] = (WIDTH, 4.0)
    """Of one panel with its labels, in inches."""
    scale: str | None = None
    """The label of a colour bar from -1 to 1."""
    remark: str = ""
    banner: Panel | None = None
    """A chart across the whole width, above the panels."""

    def fill(self, figure: "Figure", description: str) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        columns = min(self.columns, len(self.panels))
        heights = [self.size[1]] * math.ceil(len(self.panels) / columns)
        above = [2.4] if self.banner else []
        width = columns * self.size[0] + (0.8 if self.scale else 0)
        figure.set_size_inches(width, sum(above + heights) + _TITLE_HEIGHT)
        cells = figure.add_gridspec(len(above + heights), columns, height_ratios=above + heights)
        if self.banner:
            self.banner(figure.add_subplot(cells[0, :]))
        drawn = []
        for place, panel in enumerate(self.panels, len(above) * columns):
            drawn.append(figure.add_subplot(cells[place]))
            panel(drawn[-1])
        if self.scale:
            colours = ScalarMappable(Normalize(-1, 1), COLOURS)
            shrink = min(0.9, 2.2 / sum(heights))
            figure.colorbar(colours, ax=drawn, label=self.scale, ticks=(-1, 0, 1), shrink=shrink)
        title = _title(description + self.remark, int(12 * width))
        figure.suptitle(title, fontsize="medium", parse_math=False, usetex=False)


def notice(text: str) -> Panel:
    def draw(axes: "Axes") -> None:
        axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
        axes.set_axis_off()

    return draw


def _title(text: str, width: int) -> str:
    """The user's words, less what SVG can't hold."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return textwrap.fill(printable, width, max_lines=2, placeholder=" ...")

"""Picture files, drawn without a display and written whole or not at all."""

import os
import warnings
from importlib.util import find_spec

from mpi4py import MPI

from parshift.errors import InputError
from parshift.io.files import require_writable, staged
from parshift.parallel import on_root
from parshift.pictures.choice import Choice
from parshift.pictures.picture import Picture
from parshift.results.base import Result

_FORMATS = ("png", "svg", "pdf")
_DOTS_AN_INCH = 200


def require_picture(path: str, overwrite: bool, comm: MPI.Comm) -> None:
    """Refuse now what `save_picture` would refuse after the work is done. Collective."""
    _format(path)
    if not on_root(comm, lambda: find_spec("matplotlib") is not None):
        raise InputError("a picture needs Matplotlib, which is not installed")
    require_writable(path, overwrite, comm)


def save_picture(result: Result, path: str, overwrite: bool, choice: Choice | None = None) -> None:
    """Collective; one rank draws, and it alone reads a result that is in a file."""
    from parshift.pictures.views import picture_of

    kind, wanted = _format(path), choice or Choice()
    spread = any(fields.collective for fields in result._fields.values())
    gathered = picture_of(result, wanted) if spread else None
    with staged(path, overwrite, result._comm) as draft:
        on_root(
            result._comm, lambda: _draw(result, gathered or picture_of(result, wanted), draft, kind)
        )


def _format(path: str) -> str:
    kind = os.path.splitext(path)[1][1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot draw {path!r}: the name must end in .png, .svg or .pdf")
    return kind


def _draw(result: Result, picture: Picture, path: str, kind: str) -> None:
    from matplotlib import rc_context, rcParams
    from matplotlib.figure import Figure  # Unlike pyplot, this never looks for a display.

    dpi = _DOTS_AN_INCH if rcParams["savefig.dpi"] == "figure" else None
    # Journals refuse the Type 3 fonts that Matplotlib embeds by default.
    with rc_context({"pdf.fonttype": 42}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(layout="constrained")
        picture.fill(figure, result._problem.description)
        figure.savefig(path, format=kind, dpi=dpi, bbox_inches="tight")

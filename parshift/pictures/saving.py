"""Picture files, drawn without a display and written whole or not at all."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from parshift.errors import InputError
from parshift.io.output import require_writable, staged
from parshift.parallel import on_root
from parshift.pictures.refinement import draw_errors
from parshift.results.base import Result
from parshift.results.refinement import Refinement

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FORMATS = ("png", "svg", "pdf")
_DRAWINGS: dict[type[Result], Callable[[Any, "Axes"], None]] = {Refinement: draw_errors}


def require_picture(path: str, overwrite: bool, comm: MPI.Comm) -> None:
    """Refuse now what `save_picture` would refuse after the work is done. Collective."""
    _format(path)
    if not on_root(comm, lambda: find_spec("matplotlib") is not None):
        raise InputError("a picture needs Matplotlib, which is not installed")
    require_writable(path, overwrite, comm)


def save_picture(result: Result, path: str, overwrite: bool) -> None:
    """Collective; one rank draws."""
    kind = _format(path)
    with staged(path, overwrite, result._comm) as draft:
        on_root(result._comm, lambda: _draw(result, draft, kind))


def _format(path: str) -> str:
    kind = os.path.splitext(path)[1][1:].lower()
    if kind not in _FORMATS:
        raise InputError(f"cannot draw {path!r}: the name must end in .png, .svg or .pdf")
    return kind


def _draw(result: Result, path: str, kind: str) -> None:
    from matplotlib.figure import Figure  # Unlike pyplot, this never looks for a display.

    figure = Figure(figsize=(7, 4.5), layout="constrained")
    _DRAWINGS[type(result)](result, figure.add_subplot())
    figure.savefig(path, format=kind, dpi=200)

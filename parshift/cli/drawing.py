"""The flags that ask for a picture, and what can be said of them before the work."""

import re
from argparse import ArgumentParser, Namespace

from parshift.errors import InputError
from parshift.pictures.choice import MANY, VIEWS, Choice


def add_flags(parser: ArgumentParser, flag: str = "--plot", kind: str | None = None) -> None:
    """`kind` is that of the command's result, where that is known."""
    views = VIEWS[kind] if kind else dict.fromkeys(sum(VIEWS.values(), ()))
    add = parser.add_argument_group("picture").add_argument
    add(flag, dest="plot", metavar="PICTURE", help="draw the result to .png, .svg or .pdf")
    add("--view", metavar="NAME", help=f"what to draw: {', '.join(views)}")
    add("--modes", metavar="K,K:M", help="which modes to draw, by index, as in 3,5:8")
    parser.set_defaults(kind=kind)


def require_name(flags: Namespace) -> None:
    if flags.plot is None:
        raise InputError("give the picture's name: -o PICTURE, ending in .png, .svg or .pdf")


def choice(flags: Namespace) -> Choice:
    """Refuses whatever the flags alone show to be impossible."""
    chosen = Choice.parse(getattr(flags, "view", None), getattr(flags, "modes", None))
    if kind := getattr(flags, "kind", None):
        if flags.plot is None and chosen != Choice():
            raise InputError("--view and --modes describe a picture: give --plot PICTURE too")
        chosen.view_for(kind)
        if indices := _indices(flags):
            chosen.positions(indices)
    return chosen


def shows_fields(flags: Namespace) -> bool:
    """Whether the picture needs functions on the grid; statistics and errors don't."""
    if flags.plot is None:
        return False
    if view := choice(flags).view_for(flags.kind):
        return view in ("modes", "terms")
    if flags.kind != "spectrum":
        return bool(flags.kind == "decomposition")
    count = len(_indices(flags)) or len(_span(f"1:{flags.count}"))
    return flags.between is None and count <= MANY


def _indices(flags: Namespace) -> range:
    """Those that the result will have; none if only the study can tell."""
    lowest, index = getattr(flags, "lowest", None), getattr(flags, "index", None)
    return _span(f"1:{lowest}" if lowest else index or "")


def _span(text: str) -> range:
    match = re.fullmatch(r"(\d{1,18})(?::(\d{1,18}))?", text)
    return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)

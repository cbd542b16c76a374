"""The flags that commands share. Values stay text: the studies validate them."""

from argparse import ArgumentParser, Namespace
from typing import Any

from parshift.cli import drawing
from parshift.io.files import output_format
from parshift.jobs.checkpoint import CheckpointOptions


def add_problem(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add(
        "domain",
        metavar="DOMAIN",
        help="interval[:A,B], square, cube, box:LX,LY[,LZ], disk[:R], ball[:R], ellipse:A,B, "
        "annulus:RIN,ROUT, lshape, fichera, polygon:N, stadium[:L], gww1, gww2, slit, "
        'radial:N; an inequality such as "x**2/4 + y**2 < 1" with --box; or a file: vertices, '
        "one x,y a row (.csv, .txt, .dat), polygons with holes (.wkt, .geojson), a mask "
        "(.png, .npy) or a closed surface (.stl)",
    )
    add("--box", metavar="A:B[,C:D[,E:F]]", help="the box round an inequality, or a mask's size")
    add("--invert", action="store_true", help="swap the inside and the outside of a mask")
    add("--potential", metavar="V", help="V of -div(A grad u) + V u = lambda RHO u, in x y z r")
    add("--density", metavar="RHO", help="positive; default 1")
    add("--diffusion", metavar="A", help="positive; default 1")


def problem_keywords(flags: Namespace) -> dict[str, Any]:
    names = ("domain", "box", "invert", "potential", "density", "diffusion")
    return {name: getattr(flags, name) for name in names}


def add_grid(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("grid (default: one that resolves the request)").add_argument
    add("--grid", metavar="N|NX,NY[,NZ]", help="nodes along the longest side, ends included")
    add("--spacing", metavar="H", help="the distance between nodes")


def grid_keywords(flags: Namespace) -> dict[str, Any]:
    return {"grid": flags.grid, "spacing": flags.spacing}


def add_result_file(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5", help="a file written with -o")


def add_output(
    parser: ArgumentParser, *, files: bool = True, draws: str | None = None, resumes: bool = False
) -> None:
    """`draws` is the kind of result, for a command that can draw it."""
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--quiet", action="store_true", help="print no progress and no warnings")
    if files:
        add("-o", dest="output", metavar="FILE", help="save to .h5, or the table alone to .csv")
        add("--overwrite", action="store_true", help="replace an output that exists")
    if resumes:
        add("--resume", action="store_true", help="with -o: carry on from an interrupted run")
    if draws:
        drawing.add_flags(parser, kind=draws)
    parser.set_defaults(output=None, plot=None)


def checkpoint_folder(flags: Namespace) -> str | None:
    keeps = "resume" in flags and flags.output is not None
    return f"{flags.output}.partial" if keeps else None


def checkpoint_keywords(flags: Namespace) -> dict[str, Any]:
    folder, finished = checkpoint_folder(flags), flags.output if flags.finished else None
    keeping = CheckpointOptions(folder, flags.resume, flags.overwrite, finished) if folder else None
    return {"checkpoint": keeping, "resume": flags.resume}


def wants_fields(flags: Namespace) -> bool:
    """Whether any output needs functions on the grid, rather than the table alone."""
    saves = flags.output is not None and output_format(flags.output) == "hdf5"
    return saves or drawing.shows_fields(flags)

"""The flags that commands share, and what they imply. The public functions check the values."""

import re
from argparse import ArgumentParser, Namespace, _ArgumentGroup

from parshift.errors import InputError
from parshift.jobs.checkpoint import CheckpointOptions
from parshift.pictures.choice import MANY_EIGENVALUES, VIEWS, Choice
from parshift.storage.files import output_format


def add_problem(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("problem").add_argument
    add(
        "domain",
        metavar="DOMAIN",
        help="interval[:A,B], square[:L], cube[:L], box:LX,LY[,LZ], disk[:R], ball[:R], "
        "cylinder:R,H, ellipse:A,B, annulus:RIN,ROUT, lshape, fichera, polygon:N, stadium[:L], "
        "gww1, gww2, slit, radial:N[,R]; "
        'an inequality such as "x**2/4 + y**2 < 1" with --box; or a file: vertices, '
        "one x,y per row (.csv, .txt, .dat), polygons (.wkt, .geojson, .json), closed paths "
        "(.svg, .dxf), a picture (.png, .jpg, .jpeg, .tif, .tiff, .bmp), a mask (.npy) or a "
        "closed surface (.stl, .obj, .ply, .off)",
    )
    add("--box", metavar="A:B[,C:D[,E:F]]", help="the box round an inequality, or a mask's size")
    add("--invert", action="store_true", help="swap the inside and the outside of a mask")
    add("--drawing", metavar="filled|outline", help="a picture's ink is the shape, or its edge")
    summary = "V of -div(A grad u) + V u = lambda RHO u: in x y z r, or a .npy file of samples"
    add("--potential", metavar="V", help=summary)
    add("--density", metavar="RHO", help="positive; default 1")
    add("--diffusion", metavar="A", help="positive; default 1")
    add = parser.add_argument_group("walls (default: u = 0)").add_argument
    add("--neumann", metavar="all|CONDITION", help='no flux there, as in "y > 0" or "x == 0"')
    add("--robin", metavar="ALPHA", help="A du/dn + ALPHA u = 0 on the --neumann part, or on all")
    add("--periodic", metavar="x[,y[,z]]", help="join these opposite faces of the bounding box")
    add("--symmetry", metavar="x:odd,y:even", help="only the modes of these parities")


def add_grid(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("grid (default: one that resolves the request)")
    add = group.add_argument
    add("--grid", metavar="N|NX,NY[,NZ]", help="nodes along the longest side, ends included")
    add("--spacing", metavar="H", help="the distance between nodes")
    add_order(group)


def add_order(group: _ArgumentGroup) -> None:
    summary = "2 for finite differences (the default), or 4, 6, ..., 16 for splines"
    group.add_argument("--order", metavar="Q", help=summary)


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
        add_picture(parser, kind=draws)


def add_picture(parser: ArgumentParser, flag: str = "--plot", kind: str | None = None) -> None:
    """`kind` is that of the command's result, where that is known."""
    views = VIEWS[kind] if kind else dict.fromkeys(sum(VIEWS.values(), ()))
    add = parser.add_argument_group("picture").add_argument
    add(flag, dest="plot", metavar="PICTURE", help="draw the result to .png, .svg or .pdf")
    add("--view", metavar="NAME", help=f"what to draw: {', '.join(views)}")
    add("--modes", metavar="K,K:M", help="which modes to draw, by index, as in 3,5:8")
    parser.set_defaults(kind=kind)


def checkpoint_folder(flags: Namespace) -> str | None:
    resumable = "resume" in flags and flags.output is not None
    return f"{flags.output}.partial" if resumable else None


def checkpoint_options(flags: Namespace) -> CheckpointOptions | None:
    folder, finished = checkpoint_folder(flags), flags.output if flags.finished else None
    return CheckpointOptions(folder, flags.resume, flags.overwrite, finished) if folder else None


def picture_choice(flags: Namespace) -> Choice:
    """Refuses whatever the flags alone show to be impossible."""
    choice = Choice.parse(flags.view, flags.modes)
    if flags.kind:
        if flags.plot is None and choice != Choice():
            raise InputError("--view and --modes describe a picture: give --plot PICTURE too")
        choice.view_for(flags.kind)
        if indices := _indices(flags):
            choice.positions(indices)
    return choice


def wants_fields(flags: Namespace) -> bool:
    """Whether any output needs functions on the grid, rather than the table alone."""
    if flags.output is not None and output_format(flags.output) == "hdf5":
        return True
    if flags.plot is None:
        return False
    if view := picture_choice(flags).view_for(flags.kind):
        return view in ("modes", "terms")
    if flags.kind != "spectrum":
        return bool(flags.kind == "decomposition")
    count = len(_indices(flags)) or len(_span(f"1:{flags.count}"))
    return flags.between is None and count <= MANY_EIGENVALUES


def _indices(flags: Namespace) -> range:
    """Those that the result will have; none if the flags don't determine them."""
    lowest, index = getattr(flags, "lowest", None), getattr(flags, "index", None)
    return _span(f"1:{lowest}" if lowest else index or "")


def _span(text: str) -> range:
    match = re.fullmatch(r"(\d{1,18})(?::(\d{1,18}))?", text)
    return range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)

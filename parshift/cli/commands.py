"""Each command's flags, and the function that runs it. The public functions check the values."""

from argparse import ArgumentParser, Namespace, _ArgumentGroup
from collections.abc import Callable
from functools import partial
from inspect import signature
from itertools import pairwise
from typing import NamedTuple

from mpi4py import MPI

import parshift
from parshift.api.problem import (
    Keyword,
    OperatorKeywords,
    ParameterKeywords,
    ShapeKeywords,
    WallKeywords,
    keywords_of,
)
from parshift.cli.outputs import checkpoint_options, wants_fields
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.named import SHAPES
from parshift.jobs.runtime import computing
from parshift.pictures.choice import VIEWS
from parshift.results.base import Report
from parshift.storage.files import file_name
from parshift.studies.request import NORMS, SOLVERS


class Command(NamedTuple):
    summary: str
    example: str
    add_flags: Callable[[ArgumentParser], None]
    run: Callable[[Namespace, MPI.Comm], Report]
    computes: bool = True
    """Whether PETSc is to be started for it."""


def _add_problem(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("problem")
    group.add_argument(
        "domain",
        metavar="DOMAIN",
        help=f"{', '.join(_shape_usage(name, shape.forms) for name, shape in SHAPES.items())}; "
        'an inequality such as "x**2/4 + y**2 < 1" with --box; or a file: vertices, '
        "one x,y per row (.csv, .txt, .dat), polygons (.wkt, .geojson, .json), closed paths "
        "(.svg, .dxf), a picture (.png, .jpg, .jpeg, .tif, .tiff, .bmp), a mask (.npy) or a "
        "closed surface (.stl, .obj, .ply, .off)",
    )
    _add_keywords(group, keywords_of(ShapeKeywords) | keywords_of(OperatorKeywords))
    _, metavar, summary, *_ = keywords_of(ParameterKeywords)["parameters"]
    group.add_argument("--set", dest="parameters", action="append", metavar=metavar, help=summary)
    _add_keywords(parser.add_argument_group("walls (default: u = 0)"), keywords_of(WallKeywords))


def _shape_usage(name: str, forms: tuple[str, ...]) -> str:
    """Each list of parameters extends the one before, as in box:LX,LY[,LZ]."""
    usages = [f"{name}:{form}" if form else name for form in forms]
    return usages[0] + "".join(f"[{long.removeprefix(short)}]" for short, long in pairwise(usages))


def _add_keywords(group: _ArgumentGroup, keywords: dict[str, Keyword]) -> None:
    for name, keyword in keywords.items():
        flag = f"--{name.replace('_', '-')}"
        if keyword.metavar:
            action = "append" if keyword.is_repeatable else "store"
            group.add_argument(flag, action=action, metavar=keyword.metavar, help=keyword.help)
        else:
            group.add_argument(flag, action="store_true", help=keyword.help)


def _add_grid(parser: ArgumentParser) -> None:
    group = parser.add_argument_group("grid (default: one that resolves the request)")
    add = group.add_argument
    add("--grid", metavar="N|NX,NY[,NZ]", help="nodes along the longest side, ends included")
    add("--spacing", metavar="H", help="the distance between nodes")
    _add_order(group)


def _add_order(group: _ArgumentGroup) -> None:
    summary = "2 for finite differences (the default), or 4, 6, ..., 16 for splines"
    group.add_argument("--order", metavar="Q", help=summary)


def _add_indices(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add("--lowest", metavar="K", help="the K lowest")
    add("--index", metavar="K[:M]", help="the Kth, or the Kth to the Mth, counted from 1")


def _add_accuracy(group: _ArgumentGroup) -> None:
    add = group.add_argument
    add("--accuracy", metavar="REL", help="the domain's own eigenvalues, each within REL")
    add("--effort", metavar="F", help="let --accuracy spend F times the work before it gives up")


def _add_solver(group: _ArgumentGroup) -> None:
    summary = "block Lanczos on factors of the shifted matrix, or multigrid"
    group.add_argument("--solver", metavar="|".join(SOLVERS), default="auto", help=summary)


def _add_result_file(parser: ArgumentParser) -> None:
    parser.add_argument("result", metavar="RESULT.h5", help="a file written with -o")


def _add_output(
    parser: ArgumentParser,
    *,
    files: bool = True,
    draws: str | None = None,
    resumes: bool = False,
    **further: str,
) -> None:
    """`draws` is the kind of result, for a command that can draw it.

    The `further` outputs each have a flag, which is given here with its help.
    """
    add = parser.add_argument_group("output").add_argument
    add("--json", action="store_true", help="print one JSON object instead of the table")
    add("--quiet", action="store_true", help="print no progress and no warnings")
    if files:
        add("-o", dest="output", metavar="FILE", help="save to .h5, or the table alone to .csv")
        for name, summary in further.items():
            add(f"--{name}", metavar="FILE", help=summary)
        add("--overwrite", action="store_true", help="replace an output that exists")
    if resumes:
        add("--resume", action="store_true", help="with -o: carry on from an interrupted run")
    if draws:
        _add_picture(parser, kind=draws)


def _add_picture(parser: ArgumentParser, flag: str = "--plot", kind: str | None = None) -> None:
    """`kind` is that of the command's result, where that is known."""
    views = VIEWS[kind] if kind else dict.fromkeys(sum(VIEWS.values(), ()))
    add = parser.add_argument_group("picture").add_argument
    add(flag, dest="plot", metavar="PICTURE", help="draw the result to .png, .svg or .pdf")
    summary = f"what to draw: {', '.join(views)}; or the part of the domain, as in -1:1,0:2"
    add("--view", metavar="NAME|BOX", help=summary)
    add("--section", metavar="z=Z", help="the plane through a solid (default: three, at the peak)")
    add("--modes", metavar="K,K:M", help="which modes to draw, by index, as in 3,5:8")
    parser.set_defaults(kind=kind)


def _add_solving(parser: ArgumentParser, derivatives: str, groups: str) -> None:
    """What `solve` and `sweep` share. The arguments are the help of two flags."""
    _add_grid(parser)
    group = parser.add_argument_group("which eigenpairs (default: --lowest 6)")
    _add_indices(group)
    add = group.add_argument
    add("--between", metavar=("A", "B"), nargs=2, help="all from A to B, ends included")
    add("--shift", metavar="S", help="the one nearest S")
    add("--count", metavar="K", help="with --shift: the K nearest")
    group = parser.add_argument_group("method")
    _add_accuracy(group)
    _add_solver(group)
    add = group.add_argument
    add("--tol", metavar="TOL", help="the largest relative residual (default 1e-6)")
    add("--certify", action="store_true", help="prove the indices in the discrete problem")
    add("--check", action="store_true", help="compare with SLEPc; exit 1 if it disagrees")
    add("--derivatives", action="store_true", help=f"each eigenvalue's, by {derivatives}")
    add("--groups", metavar="G", help=f"groups of ranks for {groups} (default: by memory)")


def _sweep_flags(parser: ArgumentParser) -> None:
    _add_problem(parser)
    add = parser.add_argument_group("points (give --vary or --path)").add_argument
    add("--vary", metavar="NAME=FROM:TO:COUNT", action="append", help="equal steps, ends included")
    add("--path", metavar="VECTORS", help='of Bloch vectors, as in "[[0, 0], [pi, 0], [pi, pi]]"')
    add("--points", metavar="N", help="along the path, corners included (default: 20 a side)")
    _add_solving(parser, "the parameter", "the points")
    _add_output(parser, draws="sweep", resumes=True)


def _solve_flags(parser: ArgumentParser) -> None:
    _add_problem(parser)
    _add_solving(parser, "each name of --set", "many pairs")
    matrices = "save A and then M in PETSc's binary format; if complex, their real forms"
    _add_output(parser, draws="spectrum", resumes=True, matrices=matrices)


def _iterate_flags(parser: ArgumentParser) -> None:
    _add_problem(parser)
    _add_grid(parser)
    add = parser.add_argument_group("iteration").add_argument
    add("--shift", metavar="S", help="a number near the eigenvalue wanted (required)")
    add("--start", metavar="EXPR", help="the start function, in x y z r (default 1)")
    add("--steps", metavar="M", help="make exactly M solves (default: until it converges)")
    add("--point", metavar="X[,Y[,Z]]", help="for the pointwise estimate (default: near a peak)")
    add("--norm", metavar="|".join(NORMS), default="l2", help="for the iterates and the norm ratio")
    add("--rayleigh-shift", action="store_true", help="use each quotient as the next shift")
    add("--keep-symmetry", action="store_true", help="keep the start function's symmetries exactly")
    _add_output(parser, draws="iteration")


def _decompose_flags(parser: ArgumentParser) -> None:
    _add_problem(parser)
    _add_grid(parser)
    add = parser.add_argument_group("what to decompose").add_argument
    add("--function", metavar="EXPR|FILE", help="in x y z r, or a .npy file of values at the nodes")
    add = parser.add_argument_group("which terms (give one)").add_argument
    add("--below", metavar="L", help="all with an eigenvalue up to L")
    add("--capture", metavar="FRACTION", help="the lowest, until they hold this share of |u|^2")
    add("--shifts", metavar="S", nargs="+", help="for each S, the nearest that the function has")
    _add_solver(parser.add_argument_group("method"))
    _add_output(parser, draws="decomposition")


def _refine_flags(parser: ArgumentParser) -> None:
    _add_problem(parser)
    group = parser.add_argument_group("which eigenvalues (default: --lowest 6)")
    _add_indices(group)
    add = group.add_argument
    add("--shift", metavar="S", help="the one whose limit is nearest S")
    group = parser.add_argument_group("grids (give --accuracy or --grids)")
    _add_accuracy(group)
    add = group.add_argument
    add("--grids", metavar="N", nargs="+", help="run these, each as --grid N of solve")
    _add_order(parser.add_argument_group("method"))
    _add_output(parser, draws="refinement", resumes=True, levels="save the table of grids as CSV")


def _call(name: str, flags: Namespace, comm: MPI.Comm) -> Report:
    """Call the public function of this name, with each flag as the keyword of the same name."""
    function, keep = getattr(parshift, name), wants_fields(flags)
    implied = {"eigenfunctions": keep, "projections": keep, "checkpoint": checkpoint_options(flags)}
    # The start of `solve` is a result, and so has no flag; that of `iterate` has one.
    offered = {"start": None} | vars(flags) | implied | {"comm": comm}
    try:
        report: Report = function(**{key: offered[key] for key in signature(function).parameters})
    except ConvergenceError as error:
        if not isinstance(error.result, Report):
            raise
        return error.result  # It is printed and saved, and its `failure` sets the exit status.
    return report


def _show_flags(parser: ArgumentParser) -> None:
    _add_result_file(parser)
    _add_output(parser)
    _add_picture(parser)


def _show(flags: Namespace, comm: MPI.Comm) -> Report:
    from parshift.results.loading import load_verified

    return load_verified(file_name(flags.result), comm)


def _plot_flags(parser: ArgumentParser) -> None:
    _add_result_file(parser)
    _add_picture(parser, "-o")
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace a picture that exists")
    add("--quiet", action="store_true", help="print no warnings")
    parser.set_defaults(json=False, prints=False)


def _plot(flags: Namespace, comm: MPI.Comm) -> Report:
    if flags.plot is None:
        raise InputError("give the picture's name: -o PICTURE, ending in .png, .svg or .pdf")
    return _show(flags, comm)


def _check_flags(parser: ArgumentParser) -> None:
    _add_result_file(parser)
    _add_output(parser, files=False)


def _check(flags: Namespace, comm: MPI.Comm) -> Report:
    with computing(comm):
        from parshift.file_check.driver import verify_file

        return verify_file(flags.result, comm)


def _doctor(flags: Namespace, comm: MPI.Comm) -> Report:
    from parshift.cli.doctor import diagnose

    return diagnose(comm)


COMMANDS = {
    "solve": Command(
        "compute eigenvalues and eigenfunctions of a domain",
        "parshift solve lshape --grid 257 --lowest 10 -o lshape.h5",
        _solve_flags,
        partial(_call, "solve"),
    ),
    "iterate": Command(
        "run the paper's inverse iteration with shift, step by step",
        "parshift iterate square --grid 201 --shift 177.55 --steps 10",
        _iterate_flags,
        partial(_call, "iterate"),
    ),
    "decompose": Command(
        "project a function on the eigenspaces, as in the paper",
        "parshift decompose square --grid 201 --function 1 --below 180 -o one.h5",
        _decompose_flags,
        partial(_call, "decompose"),
    ),
    "refine": Command(
        "extrapolate over grids to the continuous eigenvalues, with error bars",
        "parshift refine lshape --lowest 10 --accuracy 1e-8 --plot errors.png",
        _refine_flags,
        partial(_call, "refine"),
    ),
    "sweep": Command(
        "follow eigenvalues along a parameter, or compute a band diagram",
        'parshift sweep "ellipse:a,1/a" --vary a=1:2:31 --accuracy 1e-8 --plot levels.png',
        _sweep_flags,
        partial(_call, "sweep"),
    ),
    "show": Command(
        "print a result file as the command that wrote it did",
        "parshift show lshape.h5 --json",
        _show_flags,
        _show,
        computes=False,
    ),
    "plot": Command(
        "draw a result file as a picture",
        "parshift plot lshape.h5 --modes 3,5:8 -o modes.pdf",
        _plot_flags,
        _plot,
        computes=False,
    ),
    "check": Command(
        "verify a result file, by its residuals and against SLEPc",
        "parshift check lshape.h5",
        _check_flags,
        _check,
    ),
    "doctor": Command(
        "examine the installation, and try a tiny solve and write",
        "parshift doctor",
        lambda parser: _add_output(parser, files=False),
        _doctor,
        computes=False,  # It starts PETSc itself, so that a failure to start is a finding.
    ),
}

"""Each command's flags, and the function that runs it. A command imports only what it needs."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from inspect import signature
from typing import NamedTuple

from mpi4py import MPI

from parshift.cli import flags as shared
from parshift.errors import ConvergenceError, InputError
from parshift.jobs.runtime import computing
from parshift.results.base import Report
from parshift.results.loading import load_verified
from parshift.storage.files import file_name
from parshift.studies.request import SOLVERS


class Command(NamedTuple):
    summary: str
    example: str
    add_flags: Callable[[ArgumentParser], None]
    run: Callable[[Namespace, MPI.Comm], Report]
    computes: bool = True
    """Whether PETSc is to be started for it."""


def _call(function: Callable[..., Report], flags: Namespace, **others: object) -> Report:
    """Call a public function, each flag as the keyword of the same name."""
    keywords = signature(function).parameters
    given = {name: getattr(flags, name) for name in keywords if name in flags}
    try:
        return function(**given, **others)
    except ConvergenceError as error:
        if not isinstance(error.result, Report):
            raise
        return error.result  # It is printed and saved, and its `failure` sets the exit status.


def _solve_flags(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_grid(parser)
    add = parser.add_argument_group("which eigenpairs (default: --lowest 6)").add_argument
    add("--lowest", metavar="K", help="the K lowest")
    add("--index", metavar="K[:M]", help="the Kth, or the Kth to the Mth, counted from 1")
    add("--between", metavar=("A", "B"), nargs=2, help="all from A to B, ends included")
    add("--shift", metavar="S", help="the one nearest S")
    add("--count", metavar="K", help="with --shift: the K nearest")
    add = parser.add_argument_group("method").add_argument
    add("--accuracy", metavar="REL", help="the domain's own eigenvalues, each within REL")
    add("--effort", metavar="F", help="let --accuracy spend F times the work before it gives up")
    add("--solver", metavar="|".join(SOLVERS), default="auto", help="for the shifted systems")
    add("--tol", metavar="TOL", help="the largest relative residual (default 1e-6)")
    add("--certify", action="store_true", help="prove by inertia that none was skipped")
    add("--check", action="store_true", help="compare with SLEPc; exit 1 if it disagrees")
    add("--groups", metavar="G", help="groups of ranks for many pairs (default: by memory)")
    shared.add_output(parser, draws="spectrum", resumes=True)


def _solve(flags: Namespace, comm: MPI.Comm) -> Report:
    from parshift.api.solve import solve

    keep, checkpoint = shared.wants_fields(flags), shared.checkpoint_options(flags)
    return _call(solve, flags, eigenfunctions=keep, checkpoint=checkpoint, comm=comm)


def _iterate_flags(parser: ArgumentParser) -> None:
    from parshift.api.iterate import NORMS

    shared.add_problem(parser)
    shared.add_grid(parser)
    add = parser.add_argument_group("iteration").add_argument
    add("--shift", metavar="S", help="a number near the eigenvalue wanted (required)")
    add("--start", metavar="EXPR", help="the start function, in x y z r (default 1)")
    add("--steps", metavar="M", help="make exactly M solves (default: until it converges)")
    add("--point", metavar="X[,Y[,Z]]", help="for the pointwise estimate (default: near a peak)")
    add("--norm", metavar="|".join(NORMS), default="l2", help="for the iterates and the norm ratio")
    add("--rayleigh-shift", action="store_true", help="use each quotient as the next shift")
    add("--keep-symmetry", action="store_true", help="keep the start function's symmetries exactly")
    shared.add_output(parser, draws="iteration")


def _iterate(flags: Namespace, comm: MPI.Comm) -> Report:
    from parshift.api.iterate import iterate

    return _call(iterate, flags, comm=comm)


def _decompose_flags(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_grid(parser)
    add = parser.add_argument_group("what to decompose").add_argument
    add("--function", metavar="EXPR|FILE", help="in x y z r, or a .npy file of values at the nodes")
    add = parser.add_argument_group("which terms (give one)").add_argument
    add("--below", metavar="L", help="all with an eigenvalue up to L")
    add("--capture", metavar="FRACTION", help="the lowest, until they hold this share of |u|^2")
    add("--shifts", metavar="S", nargs="+", help="for each S, the nearest that the function has")
    add = parser.add_argument_group("method").add_argument
    add("--solver", metavar="|".join(SOLVERS), default="auto", help="for the shifted systems")
    shared.add_output(parser, draws="decomposition")


def _decompose(flags: Namespace, comm: MPI.Comm) -> Report:
    from parshift.api.decompose import decompose

    return _call(decompose, flags, projections=shared.wants_fields(flags), comm=comm)


def _refine_flags(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    add = parser.add_argument_group("which eigenvalues (default: --lowest 6)").add_argument
    add("--lowest", metavar="K", help="the K lowest")
    add("--index", metavar="K[:M]", help="the Kth, or the Kth to the Mth, counted from 1")
    add("--shift", metavar="S", help="the one whose limit is nearest S")
    add = parser.add_argument_group("grids (give one of these)").add_argument
    add("--accuracy", metavar="REL", help="refine until every relative error is within REL")
    add("--effort", metavar="F", help="let --accuracy spend F times the work before it gives up")
    add("--grids", metavar="N", nargs="+", help="run these, each as --grid N of solve")
    shared.add_order(parser.add_argument_group("method"))
    shared.add_output(parser, draws="refinement", resumes=True)


def _refine(flags: Namespace, comm: MPI.Comm) -> Report:
    from parshift.api.refine import refine

    keep, checkpoint = shared.wants_fields(flags), shared.checkpoint_options(flags)
    return _call(refine, flags, eigenfunctions=keep, checkpoint=checkpoint, comm=comm)


def _show_flags(parser: ArgumentParser) -> None:
    shared.add_result_file(parser)
    shared.add_output(parser)
    shared.add_picture(parser)


def _show(flags: Namespace, comm: MPI.Comm) -> Report:
    return load_verified(file_name(flags.result), comm)


def _plot_flags(parser: ArgumentParser) -> None:
    shared.add_result_file(parser)
    shared.add_picture(parser, "-o")
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace a picture that exists")
    add("--quiet", action="store_true", help="print no warnings")
    parser.set_defaults(json=False, prints=False)


def _plot(flags: Namespace, comm: MPI.Comm) -> Report:
    if flags.plot is None:
        raise InputError("give the picture's name: -o PICTURE, ending in .png, .svg or .pdf")
    return _show(flags, comm)


def _check_flags(parser: ArgumentParser) -> None:
    shared.add_result_file(parser)
    shared.add_output(parser, files=False)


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
        _solve,
    ),
    "iterate": Command(
        "run inverse iteration from one start function, step by step",
        "parshift iterate square --grid 201 --shift 177.55 --steps 10",
        _iterate_flags,
        _iterate,
    ),
    "decompose": Command(
        "project a function on the eigenspaces",
        "parshift decompose square --grid 201 --function 1 --below 180 -o one.h5",
        _decompose_flags,
        _decompose,
    ),
    "refine": Command(
        "extrapolate over grids to the continuous eigenvalues, with error bars",
        "parshift refine lshape --lowest 10 --accuracy 1e-8 --plot errors.png",
        _refine_flags,
        _refine,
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
        lambda parser: shared.add_output(parser, files=False),
        _doctor,
        computes=False,  # It starts PETSc itself, so that a failure to start is a finding.
    ),
}

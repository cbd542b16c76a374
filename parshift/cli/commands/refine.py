"""`parshift refine`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.api.refine import refine
from parshift.cli import flags as shared
from parshift.errors import ConvergenceError
from parshift.results.base import Report

EXAMPLE = "parshift refine lshape --lowest 10 --accuracy 1e-8 --plot errors.png"
COMPUTES = True


def add_flags(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    add = parser.add_argument_group("which eigenvalues (default: --lowest 6)").add_argument
    add("--lowest", metavar="K", help="the K lowest")
    add("--index", metavar="K[:M]", help="the Kth, or the Kth to the Mth, counted from 1")
    add("--shift", metavar="S", help="the one whose limit is nearest S")
    add = parser.add_argument_group("grids (give one of these)").add_argument
    add("--accuracy", metavar="REL", help="refine until every relative error is within REL")
    add("--grids", metavar="N", nargs="+", help="run these, each as --grid N of solve")
    shared.add_output(parser, draws="refinement", resumes=True)


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    try:
        return refine(
            **shared.problem_keywords(flags),
            lowest=flags.lowest,
            index=flags.index,
            shift=flags.shift,
            accuracy=flags.accuracy,
            grids=flags.grids,
            eigenfunctions=shared.wants_fields(flags),
            **shared.checkpoint_keywords(flags),
            comm=comm,
        )
    except ConvergenceError as error:
        if not isinstance(error.result, Report):
            raise
        return error.result

"""`parshift decompose`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.api.decompose import decompose
from parshift.cli import flags as shared
from parshift.request import SOLVERS
from parshift.results.base import Report

EXAMPLE = "parshift decompose square --grid 201 --function 1 --below 180 -o one.h5"
COMPUTES = True


def add_flags(parser: ArgumentParser) -> None:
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


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    return decompose(
        **shared.problem_keywords(flags),
        **shared.grid_keywords(flags),
        function=flags.function,
        below=flags.below,
        capture=flags.capture,
        shifts=flags.shifts,
        solver=flags.solver,
        projections=shared.wants_fields(flags),
        comm=comm,
    )

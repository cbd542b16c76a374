"""`parshift iterate`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.api.iterate import NORMS, iterate
from parshift.cli import flags as shared
from parshift.results.base import Report

EXAMPLE = "parshift iterate square --grid 201 --shift 177.55 --steps 10"
COMPUTES = True


def add_flags(parser: ArgumentParser) -> None:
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


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    return iterate(
        **shared.problem_keywords(flags),
        **shared.grid_keywords(flags),
        shift=flags.shift,
        start=flags.start,
        steps=flags.steps,
        point=flags.point,
        norm=flags.norm,
        rayleigh_shift=flags.rayleigh_shift,
        keep_symmetry=flags.keep_symmetry,
        comm=comm,
    )

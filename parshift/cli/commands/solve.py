"""`parshift solve`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.api.solve import solve
from parshift.cli import flags as shared
from parshift.request import SOLVERS
from parshift.results.base import Report

EXAMPLE = "parshift solve lshape --grid 257 --lowest 10 -o lshape.h5"
COMPUTES = True


def add_flags(parser: ArgumentParser) -> None:
    shared.add_problem(parser)
    shared.add_grid(parser)
    add = parser.add_argument_group("which eigenpairs (default: --lowest 6)").add_argument
    add("--lowest", metavar="K", help="the K lowest")
    add("--index", metavar="K[:M]", help="the Kth, or the Kth to the Mth, counted from 1")
    add("--between", metavar=("A", "B"), nargs=2, help="all from A to B, ends included")
    add("--shift", metavar="S", help="the one nearest S")
    add("--count", metavar="K", help="with --shift: the K nearest")
    add = parser.add_argument_group("method").add_argument
    add("--solver", metavar="|".join(SOLVERS), default="auto", help="for the shifted systems")
    add("--tol", metavar="TOL", help="the largest relative residual (default 1e-6)")
    add("--certify", action="store_true", help="prove by inertia that none was skipped")
    add("--check", action="store_true", help="compare with SLEPc; exit 1 if it disagrees")
    add("--groups", metavar="G", default="1", help="groups of ranks that share out many pairs")
    shared.add_output(parser, draws="spectrum", resumes=True)


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    return solve(
        **shared.problem_keywords(flags),
        **shared.grid_keywords(flags),
        lowest=flags.lowest,
        index=flags.index,
        between=flags.between,
        shift=flags.shift,
        count=flags.count,
        solver=flags.solver,
        tol=flags.tol,
        certify=flags.certify,
        check=flags.check,
        eigenfunctions=shared.wants_fields(flags),
        groups=flags.groups,
        **shared.checkpoint_keywords(flags),
        comm=comm,
    )

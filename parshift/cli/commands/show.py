"""`parshift show`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.cli import drawing
from parshift.cli import flags as shared
from parshift.parallel import together
from parshift.results.base import Report
from parshift.results.loading import load

EXAMPLE = "parshift show lshape.h5 --json"
COMPUTES = False


def add_flags(parser: ArgumentParser) -> None:
    shared.add_result_file(parser)
    shared.add_output(parser)
    drawing.add_flags(parser)


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    with together(comm):
        return load(flags.result, comm=comm)

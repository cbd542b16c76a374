"""`parshift check`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.cli import flags as shared
from parshift.results.base import Report
from parshift.runtime import computing

EXAMPLE = "parshift check lshape.h5"
COMPUTES = True


def add_flags(parser: ArgumentParser) -> None:
    shared.add_result_file(parser)
    shared.add_output(parser, files=False)


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    with computing(comm):
        from parshift.verify.stored import verify_file

        return verify_file(flags.result, comm)

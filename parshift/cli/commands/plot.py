"""`parshift plot`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.cli import drawing
from parshift.cli import flags as shared
from parshift.parallel import together
from parshift.results.base import Report
from parshift.results.loading import load

EXAMPLE = "parshift plot lshape.h5 --modes 3,5:8 -o modes.pdf"
COMPUTES = False


def add_flags(parser: ArgumentParser) -> None:
    shared.add_result_file(parser)
    drawing.add_flags(parser, "-o")
    add = parser.add_argument_group("output").add_argument
    add("--overwrite", action="store_true", help="replace a picture that exists")
    add("--quiet", action="store_true", help="print no warnings")
    parser.set_defaults(output=None, json=False, prints=False)


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    drawing.require_name(flags)
    with together(comm):
        return load(flags.result, comm=comm)

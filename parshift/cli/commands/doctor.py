"""`parshift doctor`."""

from argparse import ArgumentParser, Namespace

from mpi4py import MPI

from parshift.cli import flags as shared
from parshift.doctor import diagnose
from parshift.results.base import Report

EXAMPLE = "parshift doctor"
COMPUTES = False  # It starts PETSc itself, so that a failure to start is one of its findings.


def add_flags(parser: ArgumentParser) -> None:
    shared.add_output(parser, files=False)


def run(flags: Namespace, comm: MPI.Comm) -> Report:
    return diagnose(comm)

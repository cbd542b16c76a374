"""Fixtures for tests that start the program or run on several ranks."""

import contextlib
import importlib
import os
import pkgutil
import re
import sys
from unittest import mock

import pytest
from hypothesis import settings

import parshift

from launching import launch

# Set before numpy loads: threads that spin beside MPI ranks slow everything down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Ranks must draw the same examples, whatever their timing or an earlier run did.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session", autouse=True)
def same_examples_on_all_ranks():
    """Hypothesis draws constants from the imported modules, and some load only on one rank."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        for module in pkgutil.walk_packages(parshift.__path__, "parshift."):
            if not module.name.endswith("__main__"):
                with contextlib.suppress(ImportError):  # SLEPc is optional.
                    importlib.import_module(module.name)


@pytest.fixture(scope="session", autouse=True)
def distributed_factors_on_small_grids():
    """Otherwise one rank would factor nearly every test's grid, and parallel MUMPS go untested."""
    unpivoted = sys.modules.get("parshift.linalg.unpivoted")
    with (
        mock.patch.object(unpivoted, "_MOST_GATHERED", 0) if unpivoted else contextlib.nullcontext()
    ):
        yield


@pytest.fixture(scope="session")
def parshift_cli():
    """Run the real program, under mpirun if `ranks` > 1, and return the CompletedProcess."""

    def run(*args, ranks=1, env=None, cwd=None):
        done = launch([sys.executable, "-m", "parshift", *args], ranks=ranks, env=env, cwd=cwd)
        # Whether progress appears depends on how busy the machine is.
        done.stderr = re.sub(r"(?m)^parshift: \d+ s: .*\n", "", done.stderr)
        return done

    return run


@pytest.fixture
def shared_tmp(tmp_path_factory):
    """An empty folder, the same on every rank."""
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    return comm.bcast(tmp_path_factory.mktemp("shared") if comm.rank == 0 else None)


def pytest_runtest_logreport(report):
    """End all ranks when a test fails on one, since the others may be waiting for it."""
    mpi = sys.modules.get("mpi4py.MPI")
    if report.failed and mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > 1:
        failure = f"\n{report.nodeid} failed on rank {mpi.COMM_WORLD.rank}\n{report.longreprtext}"
        print(failure, file=sys.__stderr__, flush=True)
        mpi.COMM_WORLD.Abort(1)

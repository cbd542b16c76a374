"""Which tests a run takes, and fixtures for those that start the program or run on several ranks.

On several ranks pytest takes only the tests marked `collective`. `scripts/test` runs them on 2
ranks and on 3, and the two runs are set up to check different things:

- On 2 ranks every case runs, and no factorisation is gathered on one rank. So even the smallest
  pencil reaches parallel MUMPS.
- On 3 ranks the shares are uneven, one rank has two neighbours, and small pencils are gathered.
  Every test runs. All its cases do in `DISTRIBUTING`, and elsewhere the first, since the others
  vary the problem and not the way it is shared out.

`--quick` takes the first case of the first few tests of each file, but for those marked `slow`.
"""

import collections
import contextlib
import faulthandler
import importlib
import os
import pkgutil
import re
import sys

import pytest
from hypothesis import settings

import parshift
from parshift.blas import default_to_widest_kernels

from launching import launch

DISTRIBUTING = {"discretization", "stencil", "splines", "multigrid", "linalg", "storage", "jobs"}
"""The packages that decide which rank holds what."""
QUICK_TESTS_A_FILE = 4
"""On one rank. On several, it is one."""
HANG_SECONDS = 300
"""A test on several ranks that takes this long has hung. The slowest take a few seconds."""

default_to_widest_kernels()
# Set before numpy loads: threads that spin beside MPI ranks slow everything down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The ranks that a test starts share the cores with other tests, which Open MPI can't know.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")

# Ranks must draw the same examples, whatever their timing or an earlier run did.
settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


def world():
    """Imported late: xdist's workers must not inherit a running MPI from their controller."""
    from mpi4py import MPI

    return MPI.COMM_WORLD


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="take a few tests of each file")


def pytest_ignore_collect(collection_path):
    """Spare the ranks the imports of files that have nothing for them."""
    if collection_path.match("test_*.py") and world().size > 1:
        return "mark.collective" not in collection_path.read_text() or None
    return None


@pytest.hookimpl(trylast=True)  # After -k and -m.
def pytest_collection_modifyitems(config, items):
    ranks, quick = world().size, config.getoption("quick")
    files = collections.defaultdict(set)

    def is_taken(item):
        if ranks > 1 and not item.get_closest_marker("collective"):
            return False
        if quick and item.get_closest_marker("slow"):
            return False
        earlier = files[item.path]
        is_first_case = item.originalname not in earlier
        earlier.add(item.originalname)
        if quick:
            return is_first_case and len(earlier) <= (QUICK_TESTS_A_FILE if ranks == 1 else 1)
        return ranks < 3 or is_first_case or item.path.parent.name in DISTRIBUTING

    taken = {item: is_taken(item) for item in items}
    config.hook.pytest_deselected(items=[item for item in items if not taken[item]])
    items[:] = filter(taken.get, items)
    if world().rank:  # Rank 0 reports for all. A failure on any rank goes to stderr.
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)


@pytest.fixture(scope="session", autouse=True)
def settings_of_several_ranks():
    if world().size == 1:
        return
    os.environ.setdefault("PARSHIFT_GATHER_BELOW", "0" if world().size == 2 else "0.005")
    # Hypothesis draws constants from the imported modules, and some load only on one rank.
    for module in pkgutil.walk_packages(parshift.__path__, "parshift."):
        if not module.name.endswith("__main__"):
            with contextlib.suppress(ImportError):  # SLEPc is optional.
                importlib.import_module(module.name)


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
    return world().bcast(tmp_path_factory.mktemp("shared") if world().rank == 0 else None)


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_protocol():
    """End a hang with a traceback, which names the test and the call that each rank is in."""
    if world().size > 1:
        faulthandler.dump_traceback_later(HANG_SECONDS, exit=True, file=sys.__stderr__)
    yield
    faulthandler.cancel_dump_traceback_later()


@pytest.hookimpl(hookwrapper=True)
def pytest_runtest_makereport():
    """End all ranks when a test fails on one, since the others may be waiting for it."""
    report = (yield).get_result()
    if report.failed and world().size > 1:
        where = f"on rank {world().rank} of {world().size}"
        failure = f"\n{report.nodeid} failed {where}\n{report.longreprtext}"
        print(failure, file=sys.__stderr__, flush=True)
        world().Abort(1)

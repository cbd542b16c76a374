"""PETSc's start, options and errors, and what a result records of its run."""

import ctypes
import os
import platform
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import mpi4py
import numpy as np
from mpi4py import MPI

from parshift import __version__
from parshift.blas import one_thread
from parshift.errors import ConvergenceError, InputError
from parshift.parallel import abort_if_failed_alone, global_max, on_root, together

# PETSc's codes for an unsupported operation, a wrong or out-of-range argument, a file that
# won't open or parse, a wrong state, incompatible arguments, an unknown choice or type, a
# missing factorisation and bad user input.
_OPTION_ERRORS = {56, 62, 63, 65, 73, 75, 79, 83, 86, 92, 95}
_READ_AT_EXIT = (
    "citations",
    "get_total_flops",
    "log_view",
    "malloc_",
    "memory_view",
    "mpidump",
    "objects_dump",
    "options_left",
    "options_view",
)
"""Prefixes of the options that still look unused when a command ends."""


def start_petsc(comm: MPI.Comm, options: Sequence[str] = ()) -> None:
    """Call before importing a module that uses PETSc. Collective; PETSc may be running."""
    running = "petsc4py.PETSc" in sys.modules
    # The start is collective over PETSc's world. Ranks outside `comm` may never come, and
    # those that solved on a smaller communicator before have started it already.
    starting = comm.allreduce(int(not running))
    world = MPI.COMM_WORLD if starting == MPI.COMM_WORLD.size else MPI.COMM_SELF
    try:
        with together(comm):
            import petsc4py
        if not running:
            petsc4py.init(["parshift", *options], comm=world)
        from petsc4py import PETSc
    except ImportError as error:
        raise InputError(f"petsc4py cannot be loaded: {error}; see docs/install.md") from error
    scalar = np.dtype(PETSc.ScalarType)
    if scalar != np.float64:
        precision = "single" if scalar.itemsize < 8 else "extended"
        kind = "complex" if scalar.kind == "c" else f"{precision}-precision"
        raise InputError(
            f"this PETSc has {kind} scalars ({scalar}), and parshift needs real double "
            "precision; point PETSC_DIR and PETSC_ARCH at such a build, or load its module"
        )


@contextmanager
def computing(comm: MPI.Comm) -> Iterator[None]:
    """Surround the numerical work: PETSc is running, with one BLAS thread per rank."""
    start_petsc(comm)
    from petsc4py import PETSc

    with one_thread():
        try:
            with abort_if_failed_alone(comm):
                yield
        except PETSc.Error as error:
            if error.ierr in _OPTION_ERRORS and _petsc_options():
                given = " ".join(_petsc_options().values())
                raise InputError(f"PETSc refused the options {given}: {_cause(error)}") from error
            raise ConvergenceError(f"PETSc failed: {_cause(error)}") from error


def _cause(error: Exception) -> str:
    """PETSc's message ends with the cause, after a stack of C functions."""
    lines = [line.partition("] ")[2] or line for line in str(error).splitlines()]
    said = [line for line in lines[1:] if "() at " not in line]
    return " ".join(said[1:] or said or lines[:1])


def _petsc_options() -> dict[str, str]:
    """The user's options by name, each as it would be typed."""
    from petsc4py import PETSc

    return {
        name: f"-{name} {value or ''}".strip()
        for name, value in PETSc.Options().getAll().items()
        if name != "no_signal_handler"
    }


def require_writable_log(comm: MPI.Comm) -> None:
    """PETSc opens the file of `-log_view :FILE` only at exit, too late to say so. Collective."""
    from petsc4py import PETSc

    name = (PETSc.Options().getAll().get("log_view") or "").partition(":")[2].partition(":")[0]
    if name in ("", "stdout", "stderr"):
        return
    place = name if os.path.exists(name) else os.path.dirname(name) or "."
    if not comm.bcast(os.access(place, os.W_OK) and not os.path.isdir(name)):
        PETSc.Options().delValue("log_view")
        raise InputError(f"cannot write {name!r}, the file of -log_view")


def discard_empty_views(comm: MPI.Comm) -> list[str]:
    """Remove the empty files of options such as -ksp_view_mat, and say so. Collective.

    PETSc creates them as it reads the options. It writes in KSPSolve, which direct solves bypass.
    """
    from petsc4py import PETSc

    def discard() -> Iterator[str]:
        for name, value in PETSc.Options().getAll().items():
            path = (value or "").partition(":")[2].partition(":")[0]
            if "ksp_view_" in name and os.path.isfile(path) and not os.path.getsize(path):
                with suppress(OSError):
                    os.unlink(path)
                yield (
                    f"the PETSc option -{name} wrote nothing to {path!r}, since no KSPSolve had "
                    "entries to show; solve --matrices FILE writes A and M"
                )

    return on_root(comm, lambda: list(discard()))


def unused_petsc_options(comm: MPI.Comm) -> list[str]:
    """The options that nothing has read on any rank. Collective."""
    from petsc4py import PETSc

    def used(name: str) -> bool:
        # Older petsc4py has no wrapper for PetscOptionsUsed.
        answer = ctypes.c_int(0)
        ctypes.CDLL(PETSc.__file__).PetscOptionsUsed(None, name.encode(), ctypes.byref(answer))
        return bool(answer.value) or name.startswith(_READ_AT_EXIT)

    unused = comm.allgather({name for name in _petsc_options() if not used(name)})
    return [f"-{name}" for name in sorted(set.intersection(*unused))]


def run_record(comm: MPI.Comm, started: float, options: dict[str, Any]) -> dict[str, Any]:
    """The members of a `Result` that describe its run. `started` is by perf_counter. Collective."""
    from petsc4py import PETSc

    vendor, release = MPI.get_vendor()
    return {
        "ranks": comm.size,
        "seconds": global_max(comm, time.perf_counter() - started),
        "_options": options | {"petsc": " ".join(_petsc_options().values())},
        "_versions": {
            "parshift": __version__,
            "python": platform.python_version(),
            "numpy": np.__version__,
            "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
            "mpi4py": mpi4py.__version__,
            "mpi": f"{vendor} {'.'.join(map(str, release))}",
        },
        "_comm": comm,
    }

"""Detect a launcher of another MPI, which starts N copies that each see a world of one rank."""

import os
import time
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from parshift.errors import InputError

# Each launcher, and its variables for the number of processes and for this one's rank.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("MVAPICH's launcher", "MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH, Intel MPI or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
_WAIT_FOR_FIRST_COPY_SECONDS = 3.0
"""The other copies wait this long for the first to print, as their exit may have it killed."""


class ExtraCopyError(Exception):
    """The first copy says what is wrong; this one has nothing to add."""


def require_one_job(words: Sequence[str], comm: MPI.Comm) -> None:
    """Refuse to do the same work N times over. `words` are this process's arguments."""
    if comm.size > 1:
        return
    for launcher, size_name, rank_name in _LAUNCHERS:
        size, rank = os.environ.get(size_name, ""), os.environ.get(rank_name, "0")
        if not (size.isdecimal() and int(size) > 1) or _inherited(f"{size_name}={size}", words):
            continue
        if rank != "0":
            time.sleep(_WAIT_FOR_FIRST_COPY_SECONDS)
            raise ExtraCopyError
        vendor = MPI.get_vendor()[0]
        raise InputError(
            f"{launcher} started {size} separate one-rank copies, as it does not match the MPI "
            f"that mpi4py uses, {vendor}; use that MPI's own mpirun, or srun with a fitting "
            f"--mpi (to run separate copies on purpose, unset {size_name})"
        )


def _inherited(setting: str, words: Sequence[str]) -> bool:
    """Whether the launcher started some other program, which in turn runs parshift on one rank.

    A wrapper such as `time` or `apptainer exec` is no other program: it has our arguments.
    """
    ours = [os.fsencode(word) for word in words]
    process = Path("/proc", str(os.getppid()))
    try:
        while setting.encode() in (process / "environ").read_bytes().split(b"\0"):
            if (process / "cmdline").read_bytes().split(b"\0")[:-1][-len(ours) :] != ours:
                return True
            parent = (process / "stat").read_bytes().rpartition(b")")[2].split()[1]
            process = Path("/proc", parent.decode())
    except OSError:  # Another user's process, as Slurm's daemon is.
        pass
    return False

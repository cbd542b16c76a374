"""Start programs from a test, alone or under a real mpirun."""

import os
import subprocess
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent

_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_orte_execute_quiet": "1",
    "PRTE_MCA_prte_execute_quiet": "1",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_ess_singleton_isolated": "1",
}


def launch(command, *, ranks=1, env=None, cwd=None, timeout=120):
    """Run `command` to its end; a hang fails the test and leaves no rank behind."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    words = [*launcher, *map(str, command)]
    # os.environ is a copy from before MPI started, so the child can't take itself for our rank.
    settings = {**_OPEN_MPI, "OPENBLAS_NUM_THREADS": "1", **os.environ, **(env or {})}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(words, env=settings, cwd=cwd, text=True, **pipes) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()  # mpirun passes this on to its ranks, which a kill would orphan
            stdout, stderr = process.communicate()
            raise AssertionError(f"{words} hung:\n{stdout}\n{stderr}") from None
    return subprocess.CompletedProcess(words, process.returncode, stdout, stderr)

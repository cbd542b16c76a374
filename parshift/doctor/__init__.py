"""Examine an installation: look at its parts, then try them."""

import time
from collections.abc import Callable

from mpi4py import MPI

from parshift.doctor import parts, trials
from parshift.parallel import global_max
from parshift.results.diagnosis import Diagnosis, Finding
from parshift.runtime import start_petsc, unused_petsc_options

_SEVERITY = ("ok", "warning", "problem")


def diagnose(comm: MPI.Comm) -> Diagnosis:
    """Collective."""
    started = time.perf_counter()

    def look(name: str, part: Callable[[], Finding]) -> Finding:
        """Nodes may differ, and the worst counts."""
        try:
            finding = part()
        except Exception as error:
            finding = Finding(name, str(error), "problem", "install it for this Python and MPI")
        return max(comm.allgather(finding), key=lambda one: _SEVERITY.index(one.status))

    findings = [parts.versions(), parts.mpi(comm), parts.memory(comm)]
    findings += [look("hdf5", lambda: parts.hdf5(comm)), look("packages", parts.packages)]
    try:
        start_petsc(comm)
    except Exception as error:
        advice = "check PETSC_DIR, PETSC_ARCH and PETSC_OPTIONS; see docs/install.md"
        findings.append(Finding("petsc", " ".join(str(error).split()), "problem", advice))
        return _diagnosis(findings, [], started, comm)
    for part in (parts.petsc, parts.solvers, parts.slepc, parts.kernels, parts.threads):
        findings.append(look(part.__name__, part))
    findings.append(look("libraries", parts.libraries))
    if findings[-1].status == "ok":  # Two MPIs in one process would crash the trials.
        findings += trials.solve_and_write(comm)
    unused = [f"the trials did not use the PETSc option {o}" for o in unused_petsc_options(comm)]
    return _diagnosis(findings, unused, started, comm)


def _diagnosis(
    findings: list[Finding], warnings: list[str], started: float, comm: MPI.Comm
) -> Diagnosis:
    seconds = global_max(comm, time.perf_counter() - started)
    return Diagnosis(findings=findings, warnings=warnings, ranks=comm.size, seconds=seconds)

"""`parshift doctor`: list the parts of an installation, then try a solve and a write.

Libraries are imported where they are examined, since a failure to load one is a finding.
"""

import os
import platform
import re
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

import mpi4py
import numpy as np
from mpi4py import MPI

from parshift import __version__
from parshift.api.spectra import solve
from parshift.blas import one_thread
from parshift.errors import ConvergenceError
from parshift.frozen import frozen
from parshift.jobs.runtime import start_petsc, unused_petsc_options
from parshift.memory import available_bytes
from parshift.parallel import global_max, on_root, together
from parshift.results.base import Report, counted
from parshift.results.loading import load
from parshift.results.spectrum import Spectrum
from parshift.storage.files import require_shared
from parshift.verify.cross_check import PROMISED_ACCURACY

_SEVERITY = ("ok", "warning", "problem")
_PACKAGES = (
    *("scipy", "threadpoolctl", "matplotlib", "tqdm"),
    *("shapely", "PIL", "ezdxf", "tinycss2", "cssselect2"),
)
_SOLVERS = ("mumps", "superlu_dist", "suitesparse", "hypre")
_NODES = {"direct": 67, "multigrid": 513}
"""Per side of the trials' square: enough for many ranks to have rows, and for the second result
to be written through MPI-IO."""
_FUNCTION_TOLERANCE = 1e-4
"""A loose bound on the error that a residual of 1e-6 allows."""


@frozen
class Finding:
    """What `doctor` found out about one part of the installation."""

    name: str
    found: str
    status: Literal["ok", "warning", "problem"] = "ok"
    """With a warning parshift works, but slower or with less; with a problem it does not."""
    advice: str | None = None


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Diagnosis(Report):
    findings: list[Finding]

    @property
    def failure(self) -> str | None:
        names = [finding.name for finding in self.findings if finding.status == "problem"]
        return f"found {counted(len(names), 'problem')}: {', '.join(names)}" if names else None

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"findings": [asdict(finding) for finding in self.findings]}

    def __str__(self) -> str:
        width = max(len(finding.name) for finding in self.findings)
        lines = []
        for finding in self.findings:
            lines.append(f"{finding.status:<8} {finding.name:<{width}}  {finding.found}")
            if finding.advice:
                lines.append(f"{'':<{width + 11}}-> {finding.advice}")
        return "\n".join(lines)


def diagnose(comm: MPI.Comm) -> Diagnosis:
    """Collective. It changes the environment, so it is for the command alone."""
    started = time.perf_counter()

    def worst(name: str, examine: Callable[[], Finding]) -> Finding:
        """Over the ranks, since nodes may differ. `examine` must not communicate."""
        try:
            finding = examine()
        except Exception as error:
            finding = Finding(name, str(error), "problem", "install it for this Python and MPI")
        return max(comm.allgather(finding), key=lambda one: _SEVERITY.index(one.status))

    memory = Finding("memory", f"{available_bytes(comm) / 2**30:.3g} GiB available to this job")
    findings = [_versions(), _mpi(comm), memory]
    findings += [worst("hdf5", lambda: _hdf5(comm)), worst("packages", _packages)]
    warnings = []
    try:
        start_petsc(comm)
    except Exception as error:
        advice = "check PETSC_DIR, PETSC_ARCH and PETSC_OPTIONS; see docs/install.md"
        findings.append(Finding("petsc", " ".join(str(error).split()), "problem", advice))
    else:
        for part in (_petsc, _solvers, _slepc, _kernels, _threads, _libraries):
            findings.append(worst(part.__name__.lstrip("_"), part))
        if findings[-1].status == "ok":  # Two MPIs in one process would crash the trials.
            # Small as it is, the trial is to try the factorisation on all ranks.
            os.environ.setdefault("PARSHIFT_GATHER_BELOW", "0")
            findings += _trials(comm)
        unused = unused_petsc_options(comm)
        warnings = [f"the trials did not use the PETSc option {option}" for option in unused]
    seconds = global_max(comm, time.perf_counter() - started)
    return Diagnosis(findings=findings, warnings=warnings, ranks=comm.size, seconds=seconds)


def _versions() -> Finding:
    import scipy

    return Finding(
        "versions",
        f"parshift {__version__}, Python {platform.python_version()}, numpy {np.__version__}, "
        f"scipy {scipy.__version__}, mpi4py {mpi4py.__version__}",
    )


def _mpi(comm: MPI.Comm) -> Finding:
    vendor, release = MPI.get_vendor()
    nodes = len(set(comm.allgather(MPI.Get_processor_name())))
    found = f"{vendor} {'.'.join(map(str, release))}, {counted(comm.size, 'rank')}"
    advice = "to try the launcher too: mpirun -n 2 parshift doctor" if comm.size == 1 else None
    return Finding("mpi", f"{found} on {counted(nodes, 'node')}", advice=advice)


def _hdf5(comm: MPI.Comm) -> Finding:
    import h5py

    parallel = h5py.get_config().mpi
    found = f"HDF5 {h5py.version.hdf5_version}, h5py {h5py.__version__}"
    if parallel or comm.size == 1:
        return Finding("hdf5", f"{found}, {'parallel' if parallel else 'serial'}")
    advice = "rank 0 writes for all ranks; an h5py built with MPI is faster for large results"
    return Finding("hdf5", f"{found}, serial", "warning", advice)


def _packages() -> Finding:
    if missing := [name for name in _PACKAGES if find_spec(name) is None]:
        advice = "some shapes, pictures or the progress bar need them; see docs/install.md"
        return Finding("packages", f"missing: {', '.join(missing)}", "warning", advice)
    return Finding("packages", ", ".join(_PACKAGES))


def _petsc() -> Finding:
    from petsc4py import PETSc

    return Finding(
        "petsc",
        f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}, "
        f"{np.dtype(PETSc.ScalarType)} scalars, {np.dtype(PETSc.IntType)} indices",
    )


def _solvers() -> Finding:
    from petsc4py import PETSc

    external = [name for name in _SOLVERS if PETSc.Sys.hasExternalPackage(name)]
    found = ", ".join(["multigrid", "petsc", *external])
    if "mumps" in external:
        return Finding("solvers", found)
    advice = "direct solves run on one rank and certify nothing; use a PETSc built with MUMPS"
    return Finding("solvers", f"{found}; no MUMPS", "warning", advice)


def _slepc() -> Finding:
    try:
        from slepc4py import SLEPc
    except Exception as error:  # One built for another PETSc fails in many ways.
        advice = "only --check and parshift check need it; install slepc4py for this PETSc"
        return Finding("slepc", str(error), "warning", advice)
    return Finding("slepc", f"SLEPc {'.'.join(map(str, SLEPc.Sys.getVersion()))}")


def missing_kernels() -> list[str]:
    """The packages whose C source was not built, or whose build is stale."""
    root = Path(__file__).parents[1]
    folders = (source.parent.relative_to(root.parent) for source in root.rglob("_kernels.c"))
    names = sorted(".".join(folder.parts) for folder in folders)
    return [name for name in names if import_module(f"{name}.kernels").compiled is None]


def _kernels() -> Finding:
    if not missing_kernels():
        return Finding("kernels", "compiled")
    advice = (
        "without them all is slower, and splines have no multigrid and take few triangles; "
        "install parshift again with a C compiler"
    )
    return Finding("kernels", "numpy, not the compiled ones", "warning", advice)


def _threads() -> Finding:
    from threadpoolctl import threadpool_info

    with one_thread():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    count = max((pool["num_threads"] for pool in pools), default=1)
    found = f"{counted(count, 'BLAS thread')} per rank"
    if count == 1:
        return Finding("threads", found)
    advice = "unless each rank has that many cores, unset OMP_NUM_THREADS and its relatives"
    return Finding("threads", found, "warning", advice)


def _libraries() -> Finding:
    """mpi4py, PETSc and HDF5 must all have loaded the same MPI."""
    maps = Path("/proc/self/maps")
    if not maps.exists():
        return Finding("libraries", "this system does not list them")
    pattern = rb"/\S*/libmpi(?:ch)?\.so[.\d]*"
    loaded = sorted(set(map(os.fsdecode, re.findall(pattern, maps.read_bytes()))))
    if len(loaded) > 1:
        advice = "build mpi4py, petsc4py and h5py with one MPI"
        return Finding("libraries", f"several MPIs: {', '.join(loaded)}", "problem", advice)
    return Finding("libraries", loaded[0] if loaded else "no MPI under a usual name")


def _trials(comm: MPI.Comm) -> list[Finding]:
    """A small solve with each solver, and a write, checked against the square's closed form."""
    findings, solved = [], None
    for solver, nodes in _NODES.items():
        exact = 8 * ((nodes - 1) * np.sin(np.pi / (2 * (nodes - 1)))) ** 2
        try:
            spectrum = solve("square", grid=nodes, lowest=1, solver=solver, comm=comm)
            found = f"the square's lowest eigenvalue is {spectrum.eigenvalues[0]:.12g}"
            if not abs(spectrum.eigenvalues[0] - exact) <= PROMISED_ACCURACY * exact:
                raise ConvergenceError(f"{found}, and should be {exact:.12g}")
        except (ConvergenceError, ValueError, ImportError) as error:
            advice = "try without PETSC_OPTIONS; then check how PETSc and its BLAS were built"
            findings.append(Finding(solver, str(error), "problem", advice))
        else:
            findings.append(Finding(solver, f"{found}, as it should be"))
            solved = spectrum
    return findings if solved is None else [*findings, _trial_write(solved, comm)]


def _trial_write(spectrum: Spectrum, comm: MPI.Comm) -> Finding:
    """In the current folder, since that is where results go and what the nodes share."""
    try:
        with together(comm):
            scratch = tempfile.TemporaryDirectory("", ".parshift-", ".") if comm.rank == 0 else None
        try:
            path = os.path.join(comm.bcast(scratch and scratch.name), "trial.h5")
            require_shared(path, comm)
            spectrum.save(path)
            on_root(comm, lambda: _require_ground_state(path))
        finally:
            if scratch:
                scratch.cleanup()
    except (OSError, ValueError, ImportError) as error:
        advice = "run in a folder that has room and that every node can write to"
        return Finding("write", str(error), "problem", advice)
    return Finding("write", "a result was written in this folder and read back")


def _require_ground_state(path: str) -> None:
    stored = load(path, comm=MPI.COMM_SELF)._field("eigenfunctions").whole(0)
    wave = np.sin(np.linspace(0, np.pi, len(stored)))
    if not np.allclose(stored, 2 * np.outer(wave, wave), rtol=0, atol=_FUNCTION_TOLERANCE):
        raise OSError("the eigenfunction that was read back is wrong")

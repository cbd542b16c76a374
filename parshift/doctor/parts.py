"""What is installed. Only `mpi` and `memory` communicate."""

import os
import platform
import re
from importlib.util import find_spec
from pathlib import Path

import mpi4py
import numpy as np
from mpi4py import MPI

from parshift import __version__
from parshift.memory import available_bytes
from parshift.results.base import counted
from parshift.results.diagnosis import Finding
from parshift.threads import one_thread

_PACKAGES = ("scipy", "threadpoolctl", "shapely", "trimesh", "PIL", "matplotlib", "tqdm")
_SOLVERS = ("mumps", "superlu_dist", "suitesparse", "hypre")


def versions() -> Finding:
    import scipy

    return Finding(
        "versions",
        f"parshift {__version__}, Python {platform.python_version()}, numpy {np.__version__}, "
        f"scipy {scipy.__version__}, mpi4py {mpi4py.__version__}",
    )


def mpi(comm: MPI.Comm) -> Finding:
    vendor, release = MPI.get_vendor()
    nodes = len(set(comm.allgather(MPI.Get_processor_name())))
    found = f"{vendor} {'.'.join(map(str, release))}, {counted(comm.size, 'rank')}"
    advice = "to try the launcher too: mpirun -n 2 parshift doctor" if comm.size == 1 else None
    return Finding("mpi", f"{found} on {counted(nodes, 'node')}", advice=advice)


def memory(comm: MPI.Comm) -> Finding:
    return Finding("memory", f"{available_bytes(comm) / 2**30:.3g} GiB available to this job")


def hdf5(comm: MPI.Comm) -> Finding:
    import h5py

    parallel = h5py.get_config().mpi
    found = f"HDF5 {h5py.version.hdf5_version}, h5py {h5py.__version__}"
    if parallel or comm.size == 1:
        return Finding("hdf5", f"{found}, {'parallel' if parallel else 'serial'}")
    advice = "the ranks write in turns; an h5py built with MPI is faster for large results"
    return Finding("hdf5", f"{found}, serial", "warning", advice)


def packages() -> Finding:
    if missing := [name for name in _PACKAGES if find_spec(name) is None]:
        advice = "some shapes, pictures or the progress bar need them; see docs/install.md"
        return Finding("packages", f"missing: {', '.join(missing)}", "warning", advice)
    return Finding("packages", ", ".join(_PACKAGES))


def petsc() -> Finding:
    from petsc4py import PETSc

    return Finding(
        "petsc",
        f"PETSc {'.'.join(map(str, PETSc.Sys.getVersion()))}, "
        f"{np.dtype(PETSc.ScalarType)} scalars, {np.dtype(PETSc.IntType)} indices",
    )


def solvers() -> Finding:
    from petsc4py import PETSc

    external = [name for name in _SOLVERS if PETSc.Sys.hasExternalPackage(name)]
    found = ", ".join(["multigrid", "petsc", *external])
    if "mumps" in external:
        return Finding("solvers", found)
    advice = "direct solves run on one rank and certify nothing; use a PETSc built with MUMPS"
    return Finding("solvers", f"{found}; no MUMPS", "warning", advice)


def slepc() -> Finding:
    try:
        from slepc4py import SLEPc
    except Exception as error:  # One built for another PETSc fails in many ways.
        advice = "only --check and parshift check need it; install slepc4py for this PETSc"
        return Finding("slepc", str(error), "warning", advice)
    return Finding("slepc", f"SLEPc {'.'.join(map(str, SLEPc.Sys.getVersion()))}")


def kernels() -> Finding:
    from parshift.discretization.differences.kernels import compiled

    if compiled is not None:
        return Finding("kernels", "compiled")
    advice = "multigrid is slower without them; install parshift again with a C compiler at hand"
    return Finding("kernels", "numpy, not the compiled ones", "warning", advice)


def threads() -> Finding:
    from threadpoolctl import threadpool_info

    with one_thread():
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    count = max((pool["num_threads"] for pool in pools), default=1)
    found = f"{counted(count, 'BLAS thread')} a rank"
    if count == 1:
        return Finding("threads", found)
    advice = "unless each rank has that many cores, unset OMP_NUM_THREADS and its relatives"
    return Finding("threads", found, "warning", advice)


def libraries() -> Finding:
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

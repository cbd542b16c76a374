"""The `parshift` command's entry point: prepare the process before numpy and MPI load."""

import ctypes
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType

from parshift.blas import default_to_one_thread, default_to_widest_kernels

_LAUNCHER_PREFIXES = ("OMPI_COMM_WORLD_", "PMI_", "PMIX_RANK", "SLURM_STEP_ID", "ALPS_APP_PE")
# Started alone, Open MPI would spend a third of a second on a daemon, on probing networks and
# devices, and on loading what only several ranks can use.
_SINGLETON_SETTINGS = {
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self",
    "OMPI_MCA_coll": "^adapt,han,monitoring,sm,sync,tuned",
    "HWLOC_PLUGINS_PATH": "",
    "HWLOC_COMPONENTS": "no_os,stop",
}
_LATE_IN_NUMPY = ("ctypeslib", "fft", "ma", "random")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # Parameter numbers of glibc's mallopt.
_LARGEST_HEAP_ARRAY_BYTES, _RETAINED_HEAP_BYTES = 32 << 20, 512 << 20
"""Arrays up to the first size, which is glibc's limit, come from the heap, and up to the second
is kept there once freed. This trades idle memory for fewer page faults."""


def _reuse_freed_memory() -> None:
    """glibc hands large arrays back to the kernel, and faulting them in again is slow."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt and not any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ):
        mallopt(_M_MMAP_THRESHOLD, _LARGEST_HEAP_ARRAY_BYTES)
        mallopt(_M_TRIM_THRESHOLD, _RETAINED_HEAP_BYTES)


def _import_numpy() -> None:
    """Leave some subpackages to be imported on use, as NumPy 2 does."""
    if "numpy" in sys.modules:
        return
    placeholders = {f"numpy.{name}": ModuleType(name) for name in _LATE_IN_NUMPY}
    sys.modules.update(placeholders)
    try:
        members = vars(import_module("numpy"))
    finally:
        for name in placeholders:
            del sys.modules[name]
    for name in _LATE_IN_NUMPY:
        members.pop(name, None)
    own = members["__getattr__"]
    members["__getattr__"] = lambda name: (
        import_module(f"numpy.{name}") if name in _LATE_IN_NUMPY else own(name)
    )


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command line and give its exit status. It takes over the process."""
    default_to_one_thread()
    default_to_widest_kernels()
    _reuse_freed_memory()
    if not sys.warnoptions:  # Each rank would print them; ours are part of the result.
        warnings.simplefilter("ignore")
    if not any(name.startswith(_LAUNCHER_PREFIXES) for name in os.environ):
        for name, value in _SINGLETON_SETTINGS.items():
            os.environ.setdefault(name, value)
    # PETSc brings in some sixty libraries, few of whose functions are ever called.
    sys.setdlopenflags(sys.getdlopenflags() & ~os.RTLD_NOW | os.RTLD_LAZY)
    # Imports make many objects and no garbage. Searching them, then or at exit, is wasted time.
    gc.disable()
    try:
        _import_numpy()
        import mpi4py

        # Only the main thread calls MPI. At mpi4py's default, "multiple", Open MPI drops UCX
        # wherever that was built without support for threads.
        mpi4py.rc.thread_level = "funneled"
        from parshift.cli.job import run_job
    except ImportError as error:
        print(f"parshift: error: the installation is incomplete: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        gc.freeze()
        gc.enable()
    status = run_job(sys.argv[1:] if argv is None else argv)
    gc.freeze()
    return status

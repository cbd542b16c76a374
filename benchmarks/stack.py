"""`python -m benchmarks.stack` names the libraries on which parshift and its SLEPc peers run."""

import platform
import subprocess
import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent


def described() -> str:
    """Asked of another process, since one that has started MPI can't start mpirun."""
    command = [str(_ROOT / "scripts" / "launch"), "1", sys.executable, "-m", __name__]
    return subprocess.check_output(command, cwd=_ROOT, text=True, timeout=120).strip()


def _libraries() -> list[str]:
    import numpy as np
    from mpi4py import MPI
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    try:
        from slepc4py import SLEPc

        slepc = "SLEPc {}.{}.{}".format(*SLEPc.Sys.getVersion())
    except ImportError:
        slepc = "no SLEPc"
    vendor, version = MPI.get_vendor()
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    return [
        "PETSc {}.{}.{}".format(*PETSc.Sys.getVersion()),
        slepc,
        "{} {}.{}.{}".format(vendor, *version),
        *sorted({f"{pool['internal_api']} {pool['version']}" for pool in pools}),
        f"NumPy {np.__version__}",
        f"Python {platform.python_version()}",
    ]


if __name__ == "__main__":
    print(", ".join(_libraries()))

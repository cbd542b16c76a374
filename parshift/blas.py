"""The BLAS's threads and kernels.

Each rank gets one thread, or they multiply with the ranks and fight for the cores.
"""

import os
import sys
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import lru_cache
from typing import Any

_COMMON_VARIABLE = "OMP_NUM_THREADS"
# By threadpoolctl's name for each library.
_VARIABLES = {
    "openmp": _COMMON_VARIABLE,
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}
_KERNELS = {
    "SkylakeX": {"avx512f", "avx512cd", "avx512vl", "avx512dq", "avx512bw"},
    "Haswell": {"avx2", "fma"},
}
"""OpenBLAS's names for them, the best first, and the instructions that each needs."""


def _unconfigured_libraries() -> list[str]:
    """Those whose thread count the environment leaves open. A site may set only one of them."""
    if os.environ.get(_COMMON_VARIABLE):
        return []
    return [library for library, name in _VARIABLES.items() if not os.environ.get(name)]


def default_to_one_thread() -> None:
    """For the command line. Called before numpy loads, it keeps thread pools from starting."""
    os.environ.update({_VARIABLES[library]: "1" for library in _unconfigured_libraries()})


def default_to_widest_kernels() -> None:
    """Call it before numpy loads. OpenBLAS picks its kernels by the processor's model number, and
    on a model newer than itself it may take those of 2004, which are four times as slow."""
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        flags = next((set(line.split()) for line in lines if line.startswith("flags")), set())
        if name := next((name for name, needed in _KERNELS.items() if needed <= flags), None):
            os.environ.setdefault("OPENBLAS_CORETYPE", name)


def one_thread() -> AbstractContextManager[object]:
    """For a call from the user's program: the limit ends with the `with` block."""
    if not (libraries := _unconfigured_libraries()):
        return nullcontext()
    import scipy.linalg  # noqa: F401  (it may bring its own BLAS, which must be loaded by now)

    limits: AbstractContextManager[object]
    limits = _controller(len(sys.modules)).select(internal_api=libraries).limit(limits=1)
    return limits


@lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """Searching the loaded libraries takes milliseconds, so it is repeated only after an import."""
    from threadpoolctl import ThreadpoolController  # Late, so that doctor runs without it.

    return ThreadpoolController()

"""BLAS threads: one a rank, or they multiply with the ranks and fight for the cores."""

import os
from contextlib import AbstractContextManager, nullcontext

_FOR_ALL = "OMP_NUM_THREADS"
# By threadpoolctl's name for each library.
_VARIABLES = {
    "openmp": _FOR_ALL,
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}


def _left_to_us() -> list[str]:
    """A choice for one library, as a site's module may make, says nothing about the others."""
    if os.environ.get(_FOR_ALL):
        return []
    return [library for library, name in _VARIABLES.items() if not os.environ.get(name)]


def default_to_one_thread() -> None:
    """For a process of our own, before numpy loads: the thread pools are never started."""
    os.environ.update({_VARIABLES[library]: "1" for library in _left_to_us()})


def one_thread() -> AbstractContextManager[object]:
    """The same for a while, in a user's process."""
    if not (libraries := _left_to_us()):
        return nullcontext()
    import scipy.linalg  # noqa: F401  (it may bring its own BLAS, which must be loaded by now)
    from threadpoolctl import ThreadpoolController

    limits: AbstractContextManager[object]
    limits = ThreadpoolController().select(internal_api=libraries).limit(limits=1)
    return limits

"""BLAS threads: one per rank, or they multiply with the ranks and fight for the cores."""

import os
from contextlib import AbstractContextManager, nullcontext

_COMMON_VARIABLE = "OMP_NUM_THREADS"
# By threadpoolctl's name for each library.
_VARIABLES = {
    "openmp": _COMMON_VARIABLE,
    "openblas": "OPENBLAS_NUM_THREADS",
    "mkl": "MKL_NUM_THREADS",
    "blis": "BLIS_NUM_THREADS",
    "accelerate": "VECLIB_MAXIMUM_THREADS",
}


def _unconfigured_libraries() -> list[str]:
    """Those whose thread count the environment leaves open. A site may set only one of them."""
    if os.environ.get(_COMMON_VARIABLE):
        return []
    return [library for library, name in _VARIABLES.items() if not os.environ.get(name)]


def default_to_one_thread() -> None:
    """For the command line. Called before numpy loads, it keeps thread pools from starting."""
    os.environ.update({_VARIABLES[library]: "1" for library in _unconfigured_libraries()})


def one_thread() -> AbstractContextManager[object]:
    """For a call from the user's program: the limit ends with the `with` block."""
    if not (libraries := _unconfigured_libraries()):
        return nullcontext()
    import scipy.linalg  # noqa: F401  (it may bring its own BLAS, which must be loaded by now)
    from threadpoolctl import ThreadpoolController  # Late, so that doctor runs without it.

    limits: AbstractContextManager[object]
    limits = ThreadpoolController().select(internal_api=libraries).limit(limits=1)
    return limits

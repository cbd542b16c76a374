"""BLAS threads: one a rank, or they multiply with the ranks and fight for the cores."""

import os

_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def user_chose_threads() -> bool:
    return any(os.environ.get(name) for name in _VARIABLES)


def default_to_one_thread() -> None:
    """For a process of our own, before numpy loads: the thread pools are never started."""
    if not user_chose_threads():
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))

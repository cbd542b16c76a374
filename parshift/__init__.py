"""Eigenpairs of the Laplacian and its relatives, on any bounded domain.

`solve` computes the eigenpairs of one grid, or those of the domain to an accuracy. `refine`
extrapolates over grids, and `sweep` follows eigenvalues along a parameter. They rest on the shifted
step (A − σM) w = M v, which they accelerate by block Lanczos or by multigrid.

`iterate` and `decompose` are the algorithms of Biezuner, Ercole,
Giacchini and Martins, Appl. Math. Comput. 219 (2012): inverse iteration with shift, step by step,
and the projection of a function on the eigenspaces. `load` opens a saved result. The examples in
their docstrings assume `import numpy as np, parshift`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from parshift.errors import ConvergenceError, InputError

__version__ = "0.3.0"

__all__ = [
    "ConvergenceError",
    "Decomposition",
    "Implicit",
    "InputError",
    "Iteration",
    "Polygon",
    "Refinement",
    "Spectrum",
    "Sweep",
    "decompose",
    "iterate",
    "load",
    "refine",
    "solve",
    "sweep",
]

if TYPE_CHECKING:
    from parshift.api.paper import decompose, iterate
    from parshift.api.spectra import refine, solve
    from parshift.api.sweeps import sweep
    from parshift.geometry.implicit import Implicit
    from parshift.geometry.polygon import Polygon
    from parshift.results.decomposition import Decomposition
    from parshift.results.iteration import Iteration
    from parshift.results.loading import load
    from parshift.results.refinement import Refinement
    from parshift.results.spectrum import Spectrum
    from parshift.results.sweep import Sweep
else:
    # Imported on first use, so that `import parshift` starts neither numpy, MPI nor PETSc.
    _MODULES = {
        "Decomposition": "results.decomposition",
        "Implicit": "geometry.implicit",
        "Iteration": "results.iteration",
        "Polygon": "geometry.polygon",
        "Refinement": "results.refinement",
        "Spectrum": "results.spectrum",
        "Sweep": "results.sweep",
        "decompose": "api.paper",
        "iterate": "api.paper",
        "load": "results.loading",
        "refine": "api.spectra",
        "solve": "api.spectra",
        "sweep": "api.sweeps",
    }

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'parshift' has no attribute {name!r}")
        return getattr(import_module(f"parshift.{_MODULES[name]}"), name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]

"""A function given by its values at the nodes: an array, or a `.npy` file."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.storage.fields import array_shape
from parshift.storage.files import reason

_LAYOUTS = {1: "(nx,)", 2: "(ny, nx)", 3: "(nz, ny, nx)"}


@dataclass(frozen=True, eq=False)
class Samples:
    """Values laid out as in a result file. Nothing here communicates."""

    values: NDArray[Any]
    description: str

    def __post_init__(self) -> None:
        if self.values.dtype.kind not in "biuf":
            raise InputError(f"{self.description} must hold real numbers, not {self.values.dtype}")

    @classmethod
    def from_file(cls, path: str) -> "Samples":
        """Map the file, so that each rank reads its own part alone. Pickles are never loaded."""
        try:
            if os.path.exists(path) and not os.path.isfile(path):
                raise OSError("it is a folder or a device")
            with warnings.catch_warnings(action="ignore"):
                values = np.lib.format.open_memmap(path, mode="r")  # type: ignore[no-untyped-call]
        except OSError as error:
            raise InputError(f"cannot read {path!r}: {reason(error)}") from error
        except Exception as error:  # numpy's header parser lets several kinds through.
            raise InputError(
                f"{path!r} is not a whole array of numbers as numpy.save writes it: {error}"
            ) from error
        return cls(values, repr(path))

    def grid(self, dim: int, least: int = 3) -> tuple[int, ...]:
        """The node counts that the values imply, x first."""
        if self.values.ndim != dim or min(self.values.shape) < least:
            raise InputError(
                f"{self.description} has shape {self.values.shape}; a {dim}D domain needs "
                f"{_LAYOUTS[dim]}, with at least {least} nodes a side"
            )
        return self.values.shape[::-1]

    def require_fit(self, lattice: Lattice) -> None:
        expected = array_shape(lattice.whole)
        if self.values.shape != expected:
            raise InputError(
                f"{self.description} has shape {self.values.shape}; this grid needs "
                f"{_LAYOUTS[lattice.dim]} = {expected}, boundary nodes included"
            )

    def on(self, lattice: Lattice) -> Callable[..., NDArray[Any]]:
        """A function of position that gives the nearest node's value. A masked value is NaN."""

        def nearest(*coordinates: Floats) -> NDArray[Any]:
            axes = zip(coordinates, lattice.origin, lattice.spacing, strict=True)
            indices = [np.rint((x - origin) / step).astype(np.intp) for x, origin, step in axes]
            picked = self.values[tuple(indices[::-1])].astype(np.float64)
            return np.asarray(np.ma.filled(picked, np.nan))  # type: ignore[no-untyped-call]

        return nearest

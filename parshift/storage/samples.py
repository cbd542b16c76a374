"""Functions given by samples on a grid: an array, or a `.npy` file.

A coefficient's samples span the domain's bounding box. Between them it is a tensor-product Lagrange
polynomial through the nearest ones: a cubic if they are smooth, and else linear, since a cubic
overshoots at a jump.
"""

import itertools
import math
import os
import warnings
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from parshift.arrays import AT_ONCE, IN_CACHE, Floats, NDArray
from parshift.errors import InputError
from parshift.frozen import frozen
from parshift.geometry.domain import Bounds
from parshift.geometry.lattice import Lattice
from parshift.storage.fields import array_shape
from parshift.storage.files import reason

_LAYOUTS = {1: "(nx,)", 2: "(ny, nx)", 3: "(nz, ny, nx)"}
MAX_SAMPLES = 2**26
"""More are refused, since a result file holds them all, and one rank writes them."""
_COPIED = 2**22
"""Up to this many samples are copied, so that a later change to their source does no harm."""
_SMOOTH = 0.5
"""Samples are smooth if their fourth differences are at most this share of their second. A sine
passes with nine samples to a wavelength; a jump, a kink and noise never do."""
_SAMPLES_PER_SEARCH = 2**20
"""Each slab of about so many gives its own peaks. Smaller slabs give the survey more to examine."""


@frozen(eq=False)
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


@frozen(eq=False)
class Interpolant:
    values: NDArray[Any]
    """Indexed [z, y, x]. The first and the last along each axis lie on the box."""
    bounds: Bounds
    degree: int
    text: str
    notes: tuple[str, ...] = ()
    """Further warnings, about how the values were given."""

    @classmethod
    def of(cls, samples: Samples, bounds: Bounds) -> Self:
        samples.grid(len(bounds), least=2)
        values = samples.values
        if values.size > MAX_SAMPLES:
            raise InputError(f"{samples.description} is over the limit of {MAX_SAMPLES:,} samples")
        if values.shape[1:] == (2,) and len(values) > 4 and (np.diff(values[:, 0]) > 0).all():
            raise InputError(
                f"{samples.description} looks like a table of positions and values; give the "
                "values alone, on a uniform grid over the box, with at least three along x"
            )
        if np.ma.is_masked(values) or not np.isfinite([values.min(), values.max()]).all():
            raise InputError(
                f"{samples.description} holds NaN, infinite or masked values; give numbers outside "
                "the domain too, since those beside a wall are interpolated"
            )
        values = np.array(values, np.float64) if values.size <= _COPIED else np.asarray(values)
        degree = 3 if _is_smooth(values) else 1
        how = "cubic" if degree == 3 else "linear"
        return cls(values, bounds, degree, f"from {samples.description} ({how} interpolation)")

    @property
    def doubts(self) -> list[str]:
        """A warning if the cells would be square with the axes in the other order."""
        lengths, cells = np.ptp(self.bounds, axis=1), np.subtract(self.values.shape, 1)

        def stretch(counts: NDArray[Any]) -> float:
            return float(np.ptp(np.log(lengths / counts)))

        if stretch(cells) < 0.05 < 0.2 < stretch(cells[::-1]):
            return [
                f"the samples {self.text} have the shape {self.values.shape}, which suits [x, y] "
                "better than the [y, x] that is read; if x comes first, transpose them",
                *self.notes,
            ]
        return list(self.notes)

    def is_resolved_by(self, lattice: Lattice) -> bool:
        """Whether the samples are smooth, and a grid over the box is at least as fine as they."""
        is_as_fine = np.greater_equal(lattice.shape, self.values.shape[::-1]).all()
        return bool(self.degree == 3 and is_as_fine)

    def peaks(self) -> Floats:
        """(dim, n): the extreme samples, and those that differ most from their neighbours."""
        found = []
        layers = max(_SAMPLES_PER_SEARCH * len(self.values) // self.values.size, 3)
        for start in range(0, len(self.values), layers):
            slab = self.values[start : start + layers].astype(np.float64)
            bends = np.abs(np.diff(np.diff(slab, prepend=slab[..., :1], append=slab[..., -1:])))
            for at in (bends.argmax(), slab.argmax(), slab.argmin()):
                first, *others = np.unravel_index(at, slab.shape)
                found.append((start + first, *others)[::-1])
        low, high = np.transpose(self.bounds)
        return np.transpose(low + (high - low) * found / np.subtract(self.values.shape[::-1], 1))

    def __call__(self, *coordinates: Floats) -> Floats:
        points = np.reshape(np.broadcast_arrays(*coordinates), (len(coordinates), -1))
        batches = np.array_split(points, 1 + points.shape[1] // IN_CACHE, axis=1)
        values = np.concatenate([self._at(batch) for batch in batches])
        return values.reshape(np.broadcast(*coordinates).shape)

    def _at(self, points: Floats) -> Floats:
        stencils: list[list[tuple[Any, Any]]] = []
        for x, (low, high), count in zip(points, self.bounds, self.values.shape[::-1], strict=True):
            place = np.clip((x - low) / (high - low), 0, 1) * (count - 1)
            if ((whole := place.astype(np.int64)) == place).all():  # The other weights are 0.
                stencils.append([(whole, np.ones(1))])
                continue
            first = np.clip(whole - self.degree // 2, 0, count - 1 - self.degree)
            nodes, place = range(self.degree + 1), place - first
            stencils.append(
                [
                    (first + k, math.prod((place - j) / (k - j) for j in nodes if j != k))
                    for k in nodes
                ]
            )
        total = np.zeros(points.shape[1])
        for corner in itertools.product(*stencils[::-1]):
            indices, weights = zip(*corner, strict=True)
            total += self.values[indices] * math.prod(weights)
        return total


def _is_smooth(values: NDArray[Any]) -> bool:
    """Also that a cubic can't take positive samples below zero, where a density must not go."""
    if min(values.shape) < 5:
        return False
    second, fourth, stays_positive = np.zeros(values.ndim), np.zeros(values.ndim), True
    layers = max(AT_ONCE * len(values) // values.size, 1)
    for start in range(0, len(values) - 4, layers):
        slab = values[start : start + layers + 4].astype(np.float64)
        for axis in range(values.ndim):
            lines = np.moveaxis(slab, axis, 0)
            bends = np.diff(lines, 2, axis=0)
            second[axis] = max(second[axis], np.abs(bends).max())
            fourth[axis] = max(fourth[axis], np.abs(np.diff(bends, 2, axis=0)).max())
            stays_positive &= bool((np.abs(bends) <= 2 * lines[1:-1]).all())
    low, high = float(values.min()), float(values.max())
    rounding = 32 * np.finfo(np.float32).eps * max(-low, high)
    return bool((fourth <= _SMOOTH * second + rounding).all()) and (low <= 0 or stays_positive)

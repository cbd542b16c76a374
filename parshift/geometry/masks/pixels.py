"""A mask's values, compressed layer by layer, so that a rank unpacks only what it looks at."""

import math
import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import InputError

MAX_PIXELS = {2: 2**26, 3: 2**28}
_FULL = 2**16 - 1
_NOISE = 0.1
"""Levels this near to 0 or 1 alone don't make a mask soft."""


def check_size(shape: Sequence[int]) -> None:
    if math.prod(shape) > MAX_PIXELS[len(shape)]:
        raise InputError(
            f"its {' x '.join(map(str, shape))} pixels are over the limit of "
            f"{MAX_PIXELS[len(shape)]:,}; scale it down"
        )


@dataclass(frozen=True, eq=False)
class Pixels:
    """Whole numbers from 0, outside, to `full`, inside. Index 0 is an axis's low end."""

    shape: tuple[int, ...]
    """([nz,] ny, nx)."""
    soft: bool
    data: Integers
    """The bytes of the layers across the first axis, each deflated by itself."""
    offsets: Integers

    @classmethod
    def of(cls, levels: Floats) -> "Pixels":
        """From levels between 0 and 1, or booleans."""
        soft = bool(((levels > _NOISE) & (levels < 1 - _NOISE)).any())
        layers = (np.rint(each * _FULL).astype("<u2") if soft else each > 0.5 for each in levels)
        parts = [zlib.compress(layer.tobytes(), 1) for layer in layers]
        offsets = np.cumsum([0, *map(len, parts)])
        return cls(levels.shape, soft, np.frombuffer(b"".join(parts), np.uint8), offsets)

    @property
    def full(self) -> int:
        return _FULL if self.soft else 1

    def layer(self, index: int) -> Integers:
        packed = self.data[self.offsets[index] : self.offsets[index + 1]].tobytes()
        values = np.frombuffer(zlib.decompress(packed), "<u2" if self.soft else "u1")
        return values.reshape(self.shape[1:])

    def take(self, indices: Sequence[Integers]) -> Integers:
        """The block at these indices, one array an axis."""
        within = np.ix_(*indices[1:])
        return np.stack([self.layer(index)[within] for index in indices[0]])

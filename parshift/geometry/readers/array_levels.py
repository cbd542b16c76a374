"""How far inside each entry of a NumPy file is."""

from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.errors import InputError
from parshift.geometry.masks.pixels import MAX_PIXELS, check_size

_WHITES = (2**8 - 1, 2**16 - 1)


def array_levels(path: str) -> tuple[NDArray[Any], str, str]:
    """Booleans or levels from 0 to 1, and the words for 1 and for 0."""
    values = _mapped(path)
    if values.dtype == np.bool_:
        return values, "true", "false"
    low, high = values.min(), values.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        raise InputError("it holds NaN or infinite values")
    if low == high:
        return values != 0, "non-zero", "zero"
    highest = values == high
    if (highest | (values == low)).all():
        if high == 0:
            return ~highest, f"{low:g}", "0"
        return highest, f"{high:g}", f"{low:g}"
    if values.ndim == 2 and values.shape[1] <= 3:
        raise InputError("it looks like a list of vertices, not a mask; save those as .csv")
    if low < 0 or (values.dtype.kind != "f" and high not in _WHITES):
        raise InputError(
            f"its values run from {low:g} to {high:g}, and it is not clear which are inside; "
            "save booleans, such as array > 0"
        )
    low, high = float(low), float(high)
    half = (low + high) / 2
    levels = ((values - low) / np.float64(high - low)).astype(np.float32)
    return levels, f"over {half:g}", f"under {half:g}"


def _mapped(path: str) -> NDArray[Any]:
    """Only the header is read, and nothing is ever unpickled."""
    try:
        values = np.asarray(np.lib.format.open_memmap(path, mode="r"))
    except (ValueError, EOFError, OverflowError, SyntaxError, TokenError):
        raise InputError("it is not a whole array of numbers, as numpy.save writes one") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"a mask holds booleans or real numbers, not {values.dtype}")
    if values.ndim not in MAX_PIXELS or not values.size:
        raise InputError(f"a mask is a 2D or 3D array, but its shape is {values.shape}")
    check_size(values.shape)
    return values

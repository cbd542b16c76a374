"""Evaluating a user's function at points inside the domain."""

import reprlib
from collections.abc import Callable, Sequence

import numpy as np

from parshift.arrays import ArrayLike, Floats
from parshift.errors import InputError


def evaluate(
    name: str,
    function: Callable[..., ArrayLike],
    points: Sequence[Floats],
    positive: bool = False,
    where: str = "inside the domain",
) -> Floats:
    """The function's values, one per point. Rank-local: bad values raise on this rank alone."""
    values = values_at(name, function, points)
    valid = np.isfinite(values) & (values > 0) if positive else np.isfinite(values)
    if not valid.all():
        worst = int(np.argmin(valid))
        point = place(function, [axis[worst] for axis in points])
        demand = "positive and finite" if positive else "finite"
        raise InputError(
            f"the {name} is {values[worst]:.6g} at {point}; it must be {demand} {where}"
        )
    return values


def place(function: object, point: Sequence[float] | Floats) -> str:
    """For a message. It is Cartesian, also if the function takes the skew coordinates of a cell."""
    if (matrix := getattr(function, "matrix", None)) is not None:
        point = matrix @ point
    return ", ".join(f"{axis} = {x:.6g}" for axis, x in zip("xyz", point, strict=False))


def values_at(name: str, function: Callable[..., ArrayLike], points: Sequence[Floats]) -> Floats:
    """The same, whether they are finite or not."""
    count = len(points[0])
    if count == 0:
        return np.empty(0)
    try:
        with np.errstate(all="ignore"):
            result = np.asarray(function(*(axis.copy() for axis in points)))
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"the {name} failed: {type(error).__name__}: {error}") from error
    if result.dtype.kind not in "biuf":
        first = reprlib.repr(result.ravel()[:1].tolist())[1:-1]
        raise InputError(f"the {name} must return real numbers, not {first}")
    if result.shape not in ((), (count,)):
        raise InputError(
            f"the {name} must return one number or one a point: for coordinates of shape "
            f"({count},) it returned shape {result.shape}"
        )
    return np.broadcast_to(result.astype(np.float64, copy=False), (count,))

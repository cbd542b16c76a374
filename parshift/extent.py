"""Which terms of a decomposition are wanted."""

from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Below:
    """Every term whose eigenvalue is at most `value`."""

    value: float


@dataclass(frozen=True)
class Capture:
    """The lowest terms, up to the first that brings their share of the squared norm to this."""

    share: float


@dataclass(frozen=True)
class Shifts:
    """For each shift, the nearest eigenspace that is present in the function."""

    values: tuple[float, ...]


Extent: TypeAlias = Below | Capture | Shifts

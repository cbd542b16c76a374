"""Which eigenpairs, or which terms of a decomposition, are wanted.

Result files store the field names below, and checkpoints are named after the classes' `repr`, so
none of them may be renamed.
"""

from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class Indices:
    """Pairs `first` to `last`, both included, counted from 1 with multiplicity."""

    first: int
    last: int


@dataclass(frozen=True)
class Between:
    """Every pair in the closed interval."""

    low: float
    high: float


@dataclass(frozen=True)
class Nearest:
    """The `count` pairs nearest `shift`; a tie goes to the lower eigenvalue."""

    shift: float
    count: int = 1


Selection: TypeAlias = Indices | Between | Nearest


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

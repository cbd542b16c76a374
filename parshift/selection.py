"""Which eigenpairs are wanted."""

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

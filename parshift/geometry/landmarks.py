"""What a shape knows of the places that decide how a grid's error behaves."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from parshift.arrays import Floats


class Corner(NamedTuple):
    """A wedge of a plane domain, swept anticlockwise from the direction `start`."""

    point: tuple[float, ...]
    start: float
    angle: float


@dataclass(frozen=True)
class Landmarks:
    """The default is a shape of which nothing is known."""

    vertices: Floats | None = None
    """(n, dim) points that fix the boundary, if all of it is flat."""
    corners: tuple[Corner, ...] = ()
    complete: bool = False
    """Whether the boundary has no singular place but `corners`."""
    hole: float = math.inf
    """The size of the smallest obstacle, which a coarser grid may miss altogether."""
    gap: float = math.inf
    """The narrowest slot or neck, which a coarser grid takes for a slit or a wall."""
    detail: float = math.inf
    """The size of other features that a coarser grid may miss, such as a mask's pixels."""

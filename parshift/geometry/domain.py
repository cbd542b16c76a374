"""What the discretisation needs to know of a shape."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TypeAlias

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.landmarks import Landmarks
from parshift.geometry.lattice import Lattice, Patch

Bounds: TypeAlias = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Cuts:
    """The inside nodes whose edge in one direction meets the boundary."""

    nodes: Integers
    """Flat positions in `Sample.inside`, each at most once."""
    fractions: Floats
    """How far along the edge the boundary is first met, in (0, 1]."""


@dataclass(frozen=True)
class Sample:
    """A domain as a patch of a lattice sees it.

    What is said of a node never depends on the patch that it was asked in. An edge from an
    inside node is cut if its other end is not inside, or if a wall crosses it; an edge
    between two inside nodes is cut from both ends or from neither.
    """

    inside: Mask
    """Shape ([nz,] [ny,] nx). A node on the boundary, up to rounding, is not inside."""
    cuts: tuple[Cuts, ...]
    """One entry a direction: -x, +x, -y, +y, -z, +z."""


class Domain(ABC):
    """A bounded open set in one, two or three dimensions."""

    description: str = "domain"
    """How reports name it: the user's own words, where there were any."""

    @property
    @abstractmethod
    def bounds(self) -> Bounds:
        """The bounding box: (low, high) for each axis, x first."""

    @property
    def dim(self) -> int:
        return len(self.bounds)

    def landmarks(self) -> Landmarks:
        """Its corners and smallest features, as far as it knows them."""
        return Landmarks()

    @abstractmethod
    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        """Classify the patch's nodes, and its edges, those that leave the patch included."""

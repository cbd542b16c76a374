"""The continuous problem: -div(diffusion grad u) + potential u = lambda density u."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from numpy.typing import ArrayLike

from parshift.geometry.domain import Domain
from parshift.walls.conditions import WallConditions

Coefficient: TypeAlias = Callable[..., ArrayLike]
"""A function of position, called with one coordinate array an axis."""


@dataclass(frozen=True)
class Problem:
    """A coefficient left out is that of the Laplacian."""

    domain: Domain
    potential: Coefficient | None = None
    density: Coefficient | None = None
    diffusion: Coefficient | None = None
    walls: WallConditions = field(default_factory=WallConditions)

    @property
    def coefficients(self) -> list[Coefficient]:
        return [part for part in (self.potential, self.density, self.diffusion) if part is not None]

    @property
    def has_coefficients(self) -> bool:
        return bool(self.coefficients)

    @property
    def zero_below(self) -> float | None:
        """A computed eigenvalue below this, in mean gaps, can only be the 0 of a constant mode.

        None if the problem need have no such mode. A diffusion can all but cut the domain in two.
        """
        walls = self.walls
        if walls.are_all_fixed or self.potential is not None or walls.robin is not None:
            return None
        return 1e-10 if self.diffusion is None else 0.0

    @property
    def description(self) -> str:
        parts = [self.domain.description]
        for name in ("potential", "density", "diffusion"):
            if (coefficient := getattr(self, name)) is not None:
                parts.append(f"{name} {getattr(coefficient, 'text', 'from a Python function')}")
        return ", ".join([*parts, *(f"{name} {text}" for name, text in self.walls.texts.items())])

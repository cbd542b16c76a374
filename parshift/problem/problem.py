"""The continuous problem: -div(diffusion grad u) + potential u = lambda density u."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from parshift.expressions import Expression
from parshift.expressions.breaks import denominators
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.measure import Measure
from parshift.problem.features import CoefficientSample, Feature
from parshift.problem.poles import Poles, find_poles, interface_levels
from parshift.problem.walls.conditions import WallConditions

Coefficient: TypeAlias = Callable[..., ArrayLike]
"""A function of position, called with one coordinate array an axis."""

_POLE_SCALE = 1e-4
"""Of the domain's size."""


@dataclass(frozen=True)
class Problem:
    """A coefficient left out is that of the Laplacian."""

    domain: Domain
    potential: Coefficient | None = None
    density: Coefficient | None = None
    diffusion: Coefficient | None = None
    walls: WallConditions = field(default_factory=WallConditions)

    @property
    def measure(self) -> Measure:
        return self.domain.measure

    @property
    def named_coefficients(self) -> dict[str, Coefficient]:
        """Those that were given."""
        parts = {"potential": self.potential, "density": self.density, "diffusion": self.diffusion}
        return {name: part for name, part in parts.items() if part is not None}

    @property
    def coefficients(self) -> list[Coefficient]:
        return list(self.named_coefficients.values())

    @property
    def has_interfaces(self) -> bool:
        """Whether an expression among the coefficients may jump or have a kink."""
        trees = (each.tree for each in self.coefficients if isinstance(each, Expression))
        return any(interface_levels(tree, self.domain.bounds) for tree in trees)

    @property
    def may_have_poles(self) -> bool:
        return isinstance(self.potential, Expression) and bool(denominators(self.potential.tree))

    @cached_property
    def has_only_poles(self) -> bool:
        """Whether the potential has poles, and is analytic everywhere else."""
        if not (isinstance(self.potential, Expression) and self.poles.order.size):
            return False
        return not interface_levels(self.potential.tree, self.domain.bounds)

    @cached_property
    def poles(self) -> Poles:
        """Of the potential, as they look from the distances that a mesh resolves."""
        tree = self.potential.tree if isinstance(self.potential, Expression) else 0.0
        return find_poles(tree, self.domain.bounds, _POLE_SCALE)

    @cached_property
    def sample(self) -> CoefficientSample:
        return CoefficientSample(self.domain)

    @cached_property
    def narrow_features(self) -> list[tuple[str, Feature]]:
        """Each with the name of its coefficient."""
        return [
            (name, feature)
            for name, function in self.named_coefficients.items()
            for feature in self.away_from_poles(self.sample.narrow_features(function))
        ]

    def away_from_poles(self, features: list[Feature]) -> list[Feature]:
        """A pole is treated as such, even if a guard such as max(r, 1e-6) makes it a peak."""
        reach = _POLE_SCALE * longest_side(self.domain)
        poles = self.poles.points.T
        # A sample on the pole's flank finds a peak that is as wide as it is far from the pole.
        return [
            each
            for each in features
            if (np.abs(poles - each.point).max(axis=1) > max(reach, 2 * each.widths.min())).all()
        ]

    @cached_property
    def has_chessboard(self) -> bool:
        """Whether materials of very different diffusion alternate round a point."""
        return self.diffusion is not None and self.sample.has_chessboard(self.diffusion)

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
        for name, coefficient in self.named_coefficients.items():
            parts.append(f"{name} {getattr(coefficient, 'text', 'from a Python function')}")
        return ", ".join([*parts, *(f"{name} {text}" for name, text in self.walls.texts.items())])

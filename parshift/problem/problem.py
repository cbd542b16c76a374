"""The continuous problem: -div(diffusion grad u) + potential u = lambda density u."""

from collections.abc import Callable
from dataclasses import field
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from parshift.arrays import ArrayLike, Floats
from parshift.expressions import Expression
from parshift.expressions.breaks import denominators
from parshift.frozen import frozen
from parshift.geometry.domain import Domain
from parshift.geometry.measure import Measure
from parshift.problem.features import Term, sampled
from parshift.problem.poles import POLE_SCALE, Poles, find_poles, interface_levels
from parshift.problem.walls.conditions import WallConditions

if TYPE_CHECKING:
    from parshift.problem.survey import Survey

Coefficient: TypeAlias = Callable[..., ArrayLike]
"""A function of position, called with one coordinate array an axis."""

_TERMS = {"potential": Term.POTENTIAL, "density": Term.MASS, "diffusion": Term.STIFFNESS}
"""Each coefficient's field, and how it enters the equation. That is all that its survey needs."""


@frozen
class Problem:
    """A coefficient left out is that of the Laplacian."""

    domain: Domain
    potential: Coefficient | None = None
    density: Coefficient | None = None
    diffusion: Coefficient | None = None
    walls: WallConditions = field(default_factory=WallConditions)
    is_cut_as_released: bool = False
    """Whether a solid must have the very elements and rules of parshift 0.3, for its checkpoint."""

    @property
    def measure(self) -> Measure:
        return self.domain.measure

    @property
    def named_coefficients(self) -> dict[str, Coefficient]:
        """Those that were given."""
        return {name: part for name in _TERMS if (part := getattr(self, name)) is not None}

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
        return find_poles(tree, self.domain.bounds, POLE_SCALE)

    @cached_property
    def survey(self) -> "Survey":
        from parshift.problem.survey import Survey

        given = {name: (_TERMS[name], each) for name, each in self.named_coefficients.items()}
        return Survey(self.domain, given, self.walls, self.poles, self.values_at)

    def values_at(self, points: Floats) -> Floats:
        """Rows V, ρ and a at (dim, n) points; NaN where one is not finite."""
        given = (self.potential, 0.0), (self.density, 1.0), (self.diffusion, 1.0)
        count = points.shape[1]
        return np.array([np.full(count, c) if f is None else sampled(f, points) for f, c in given])

    @property
    def has_coefficients(self) -> bool:
        return bool(self.coefficients)

    @property
    def varies(self) -> bool:
        """Whether there may be anything to survey, on the walls too."""
        return self.has_coefficients or self.walls.robin is not None or self.walls.are_mixed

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

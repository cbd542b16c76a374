"""What the Galerkin forms have in common in one, two and three dimensions.

    A(u, v) = ∫ a ∇u·∇v + V u v dx − ∮ a (v ∂ₙu + u ∂ₙv) ds + ∮ γ a u v ds,    M(u, v) = ∫ ρ u v dx.

Those boundary integrals are over the fixed walls. The free ones add ∮ α u v ds instead.
Nitsche, Abh. Math. Sem. Univ. Hamburg 36 (1971) 9-15. A is definite if the penalty γ exceeds the
constant of the trace inequality, about (p + 1)² over the thickness of the element at the wall.
Nothing here communicates.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.radial import Radial
from parshift.linalg.sparse.kernels import Csr
from parshift.problem.problem import Coefficient, Problem
from parshift.splines.design import SplineDesign
from parshift.splines.elements import CellParts
from parshift.splines.space import Space, degrees

_PENALTY = 2.0
"""Times (p + 1)² / thickness. Less risks an indefinite A; more costs digits to rounding."""
SLIVER_STIFFNESS = 1e-16
"""Added to the diagonal of each element at a wall, where 1 is the stiffness of a whole cell. It
stabilises the B-splines that barely reach the domain, and moves eigenvalues by about as much."""
_FEWEST_POINTS_AT_POLES = 6
"""From fewer, the error indicator can't tell a steep potential from one that jumps."""


class Integrals(ABC):
    """Over the elements `own`, which are consecutive. Some results wait for `assemble`."""

    alpha: Floats
    """The Robin coefficient at the walls' points."""
    wall_elements: Integers
    """The own elements that have a wall or an interface, with repeats."""

    def __init__(
        self, problem: Problem, elements: CellParts, own: range, design: SplineDesign
    ) -> None:
        self.problem, self.elements, self.own, self.degree = problem, elements, own, design.degree
        self.degrees = degrees(design.degree, elements.mesh.dim)
        self.radial = problem.domain if isinstance(problem.domain, Radial) else None
        self.is_laplacian = not (problem.has_coefficients or self.radial)
        self.levels = elements.levels[own.start : own.stop]
        self.cells = elements.cells[own.start : own.stop]
        self.cell_shares = elements.cell_shares()[own.start : own.stop]
        self.penalty = design.penalty * _PENALTY * (self.degree + 1) ** 2
        """γ times the thickness."""
        self.lowest_potential = 0.0 if self.is_laplacian else math.inf
        """The least V / ρ at the points of `assemble`."""
        self._samples: list[Floats] = [np.empty((4, 0))]

    def places(self, element: Integers) -> Integers:
        """Where this rank's own elements are in a list of elements, in ascending order of them."""
        at = np.flatnonzero((element >= self.own.start) & (element < self.own.stop))
        return at[np.argsort(element[at], kind="stable")]

    def samples(self) -> Floats:
        """Rows of V, ρ and a at some points of `assemble`, and of each point's volume."""
        if not self.is_laplacian:
            return np.hstack(self._samples)
        volume = self.cell_shares @ np.prod(self.elements.mesh.sides(self.levels), axis=0)
        return np.array([[0], [1], [1], [volume]])

    def _note_coefficients(
        self, potential: Floats, density: Floats, diffusion: Floats, volumes: Floats
    ) -> None:
        """Their last axis runs along a line, for which its middle point stands."""
        lowest = float(np.min(potential / density, initial=math.inf))
        self.lowest_potential = min(self.lowest_potential, lowest)
        values = [part[..., part.shape[-1] // 2] for part in (potential, density, diffusion)]
        self._samples.append(np.reshape([*values, volumes], (4, -1)))

    @abstractmethod
    def assemble(self, space: Space) -> Csr:
        """A + iM, between the coefficients of the B-splines."""

    @abstractmethod
    def loads(self, space: Space, name: str, function: Coefficient) -> Floats:
        """∫ ρ f φ for each B-spline φ."""

    @abstractmethod
    def attraction(self) -> float:
        """The largest −α / a on the walls, or 0."""

    @abstractmethod
    def signed_wall_size(self) -> float:
        """The measure of the fixed walls less that of the free ones."""

    @abstractmethod
    def stabilisation(self, space: Space) -> Floats:
        """What the free walls add to the diagonal of each B-spline, where a mode is not small."""

    def _thicknesses(self, wall_sizes: Floats) -> Floats:
        """For each element, the thickness t in its penalty, and the domain's there.

        Both are a volume over the measure of its walls, which is given for each element.
        In a small cut cell that t gives a penalty so large that rounding spoils the eigenvalues,
        so t has a floor. The B-splines that extend into a thick neighbour get their coercivity
        there. The outermost does not: in cell units it is x^p / p!, with the normal derivative
        t^(p−1) / (p−1)!. Coercivity needs the square of that, over the penalty (p + 1)² / t, to be
        below the stabilisation ε = `SLIVER_STIFFNESS`. So the floor has

            t^(2p−1) = ε (p + 1)² (p − 1)!²,

        unless the neighbours are thinner still.
        """
        elements, degree, count = self.elements, self.degree, len(self.elements)
        sides = elements.mesh.sides(elements.levels)
        side = np.min(sides[: elements.mesh.dim], axis=0)
        volumes = math.prod(sides, start=elements.cell_shares())
        own = np.minimum(volumes / np.maximum(wall_sizes, 1e-200), side)

        one, other = np.r_[elements.links[:2]], np.r_[elements.links[1::-1]]
        for _ in range(2):
            volumes, wall_sizes = (
                x + np.bincount(one, x[other], count) for x in (volumes, wall_sizes)
            )
        nearby = volumes / np.maximum(wall_sizes, 1e-200) / 2
        power = SLIVER_STIFFNESS * (degree + 1) ** 2 * math.factorial(degree - 1) ** 2
        sliver = power ** (1 / (2 * degree - 1)) * side
        both = [np.maximum(own, np.minimum(sliver, nearby)), np.maximum(own, 2 * nearby)]
        return np.asarray(np.maximum(both, 1e-12 * side))


def gauss_count(problem: Problem, least: int) -> int:
    """An even rule has no point in the middle of a cell, where a pole is likely to be."""
    return max(least + least % 2, _FEWEST_POINTS_AT_POLES) if problem.may_have_poles else least

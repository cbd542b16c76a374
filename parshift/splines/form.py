"""The weak form of −D·(a Du) + V u = λ ρ u, with D = ∇ − iA: A(u, v) = λ M(u, v), where

    A(u, v) = ∫ a Du·Dv + V u v dx  +  ∮ α u v ds  +  ∮ γ [u][v] − {n·a Du}[v] − [u]{n·a Dv} ds,
    M(u, v) = ∫ ρ u v dx,

and each factor with v is conjugated. The second integral is over the free walls. The third is
Nitsche's (Abh. Math. Sem. Univ. Hamburg 36, 1971, 9-15), over the interfaces and the fixed walls,
beyond which u is 0. There [u] is the jump, and {·} a mean in which the side of the larger thickness
over diffusion weighs more. That keeps A definite for any contrast and any cut (Hansbo and Hansbo,
Comput. Methods Appl. Mech. Engrg. 191, 2002; the weights are those of Annavarapu, Hautefeuille and
Dolbow, ibid. 225-228, 2012).

dx and ds carry the problem's measure. In a solid of revolution that has the weight 2πx, and the
component of D round the axis adds the barrier a (M / x − A_φ)² to V. No condition is set on the
axis: Gauss's rule gives a spline that does not vanish there a large finite energy, and it is still
accurate for a mode, since u / x is smooth.

`assembly.py` integrates these terms, and `residuals.py` derives the strong form from them. Nothing
here communicates.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.geometry.sampling import place
from parshift.problem.degeneracy import layer_diffusions, vanishing_powers
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import vanishes
from parshift.splines.diffusion import Diffusion
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.terms import Terms, dot, function, partials

if TYPE_CHECKING:
    from parshift.problem.flux_lines import FluxLines

_PENALTY = 2.0
"""Times (p + 1)² / thickness, the constant of the trace inequality, which γ / a must exceed. Less
risks an indefinite A; more costs digits to rounding."""
NO_DENSITY = 1e-40
"""Stands for 0, so that estimates may divide by the density."""

u = v = function()
u_beyond = function(side=1)


class Volume(NamedTuple):
    """The integrands at a batch of points, and the coefficients in them."""

    stiffness: Terms
    mass: Terms
    potential: Floats | float
    density: Floats | float
    diffusion: Diffusion
    barrier: Floats | float
    vector_potential: list[Floats | float]
    """Empty unless the problem is complex."""


class Face(NamedTuple):
    """The integrand on a wall or an interface, and its parts."""

    stiffness: Terms
    jump: Terms
    """[u], which the exact mode makes 0 on a fixed wall and on an interface."""
    flux_jump: Terms
    """[n·a Du] + αu, which it makes 0 on a free wall and on an interface."""
    penalty: Floats
    alpha: Floats | float
    diffusions: list[Diffusion]
    """On each side."""


class Form:
    def __init__(
        self, problem: Problem, degree: int, penalty_factor: float = 1.0, m: int | None = None
    ) -> None:
        """`m` picks one M of the whole spectrum of a solid of revolution."""
        self.problem, self.penalty_factor = problem, penalty_factor
        self.m = problem.revolve if isinstance(problem.revolve, int) else m
        self.penalty = penalty_factor * _PENALTY * (degree + 1) ** 2
        self._flux_lines: FluxLines | None = None
        self.is_uniform = not (problem.has_coefficients or problem.measure.has_centre)
        """Whether the volume's terms and the measure are the same everywhere. One cell then stands
        for all the whole cells of its level, so any term that varies must make this false."""

    def volume(self, at: Points) -> Volume:
        potential, rho, a = self.potential(at), self.density(at), Diffusion.at(at, self.problem)
        if np.any(is_refused := (rho == NO_DENSITY) & (np.less(potential, 0))):
            point = at.inside[:, np.broadcast_to(is_refused, at.rule.shape)][:, 0]
            raise InputError(
                f"the density is 0 at {place(self.problem.density, point)}, where the potential "
                "is negative; it must be positive there"
            )
        if lines := self.flux_lines(at.quadrature):
            potential = potential + a.mean * lines.fields(at.positions)
        field, barrier = self.vector_potential(at), self._barrier(at, a)
        slopes = _gradient(u, at, field)
        stiffness = dot(a.times(slopes), slopes) + potential * u * v + barrier * u * v
        return Volume(stiffness, rho * u * v, potential, rho, a, barrier, field)

    def wall(self, at: SurfacePoints) -> Face:
        a, alpha, is_fixed = Diffusion.at(at, self.problem), at.alpha(), vanishes(at.kinds)
        outflow = dot(at.normals, a.times(self.grad(u, at)))
        gamma = is_fixed * self.penalty * self._penalty_diffusion(a, at) / at.thickness
        stiffness = alpha * u * v + _nitsche(u, is_fixed * outflow, gamma)
        return Face(stiffness, u, outflow + alpha * u, gamma, alpha, [a])

    def interface(self, at: SurfacePoints, beyond: SurfacePoints) -> Face:
        a, b = Diffusion.at(at, self.problem), Diffusion.at(beyond, self.problem)
        outflow = dot(at.normals, a.times(self.grad(u, at)))
        inflow = dot(at.normals, b.times(self.grad(u_beyond, beyond)))
        near, far = (
            at.thickness / self._penalty_diffusion(a, at),
            beyond.thickness / self._penalty_diffusion(b, beyond),
        )
        mean = near / (near + far) * outflow + far / (near + far) * inflow
        jump, gamma = u - u_beyond, self.penalty / (near + far)
        return Face(_nitsche(jump, mean, gamma), jump, outflow - inflow, gamma, 0.0, [a, b])

    def face(self, sides: tuple[SurfacePoints, ...]) -> Face:
        return self.wall(*sides) if len(sides) == 1 else self.interface(*sides)

    def grad(self, u: Terms, at: Points) -> list[Terms]:
        return _gradient(u, at, self.vector_potential(at))

    def vector_potential(self, at: Points) -> list[Floats | float]:
        """A after the changes of gauge in `problem/gauge.py` and `problem/flux_lines.py`."""
        if not self.problem.is_complex:
            return []
        field = self.problem.gauge.at(
            lambda: at.positions, lambda entry: at.evaluate("vector potential", entry)
        )
        if (lines := self.flux_lines(at.quadrature)) is None:
            return field
        removed = lines.removed(at.quadrature.off_corners(at))
        return [given - part for given, part in zip(field, removed, strict=True)]

    def flux_lines(self, quadrature: Quadrature) -> "FluxLines | None":
        """The problem's flux lines with their cores, or None if it has none."""
        self._flux_lines = self._flux_lines or self.problem.cored_flux_lines(quadrature.shape)
        return self._flux_lines

    def potential(self, at: Points) -> Floats | float:
        return at.evaluate("potential", self.problem.potential, 0.0)

    def density(self, at: Points) -> Floats | float:
        """It may be 0 in a part of the domain, which then has stiffness and no mass."""
        density = at.evaluate("density", self.problem.density, 1.0)
        if np.min(density) < 0:  # This raises the usual error.
            at.evaluate("density", self.problem.density, positive=True)
        return density if np.min(density) > 0 else np.where(density, density, NO_DENSITY)

    def diffusion(self, at: Points) -> Floats | float:
        return Diffusion.at(at, self.problem).mean

    def _penalty_diffusion(self, a: Diffusion, at: SurfacePoints) -> Floats | float:
        """The diffusion in Nitsche's penalty.

        If it vanishes on the face, the penalty is the conductance of the layer that the splines do
        not resolve. Otherwise u = 0 would not be enforced until the cells were tiny.
        """
        across, problem = a.across(at.normals), self.problem
        if problem.diffusion is None:
            return across
        points, normals, rounding = at.rays
        firsts = slice(None, None, points.shape[1] // len(at.rule))
        if not vanishing_powers(problem, points[:, firsts], normals[:, firsts], rounding).any():
            return across
        depths = np.broadcast_to(at.thickness / self.penalty, at.rule.shape).ravel()
        layers = layer_diffusions(problem, points, normals, rounding, depths).reshape(at.rule.shape)
        return np.where(np.isnan(layers), across, layers)

    def _barrier(self, at: Points, a: Diffusion) -> Floats | float:
        if self.m is None:
            return 0.0
        a_phi = at.evaluate("vector potential", self.problem.azimuthal_potential)
        # Rounding can put a point of a sliver on the axis, where it has no weight.
        azimuthal_wave = (
            self.m / np.maximum(at.positions[0], 1e-30 * at.sides[0]) if self.m else 0.0
        )
        return a.radial * (azimuthal_wave - a_phi) ** 2


def _gradient(u: Terms, at: Points, field: list[Floats | float]) -> list[Terms]:
    slopes = partials(u, at.dim)
    return (
        [slope + -1j * a * u for slope, a in zip(slopes, field, strict=True)] if field else slopes
    )


def _nitsche(jump: Terms, mean_flux: Terms, gamma: Floats) -> Terms:
    """In a product, the left factor stands for u and the right one for v."""
    consistency = -mean_flux * jump
    return gamma * jump * jump + consistency + consistency.adjoint

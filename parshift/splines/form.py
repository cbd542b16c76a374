"""The weak form of −∇·(a∇u) + V u = λ ρ u, in any dimension: A(u, v) = λ M(u, v), with

    A(u, v) = ∫ a∇u·∇v + V u v dx  +  ∮ α u v ds  +  ∮ γ [u][v] − {a∂ₙu}[v] − [u]{a∂ₙv} ds,
    M(u, v) = ∫ ρ u v dx.

The second integral is over the free walls. The third is Nitsche's (Abh. Math. Sem. Univ. Hamburg
36, 1971, 9-15), over the interfaces and the fixed walls, beyond which u is 0. There [u] is the
jump, and {·} a mean in which the side of the larger thickness over diffusion weighs more. That
keeps A definite for any contrast and any cut (Hansbo and Hansbo, Comput. Methods Appl. Mech. Engrg.
191, 2002; the weights are those of Annavarapu, Hautefeuille and Dolbow, ibid. 225-228, 2012).

dx and ds carry the problem's measure. `assembly.py` integrates these terms, and `residuals.py`
derives the strong form from them. Nothing here communicates.
"""

from typing import NamedTuple

from parshift.arrays import Floats
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import vanishes
from parshift.splines.quadrature import Points, SurfacePoints
from parshift.splines.terms import Terms, dot, function, partials

_PENALTY = 2.0
"""Times (p + 1)² / thickness, the constant of the trace inequality, which γ / a must exceed. Less
risks an indefinite A; more costs digits to rounding."""

u = v = function()
u_beyond = function(side=1)


class Volume(NamedTuple):
    """The integrands at a batch of points, and the coefficients in them."""

    stiffness: Terms
    mass: Terms
    potential: Floats | float
    density: Floats | float
    diffusion: Floats | float


class Face(NamedTuple):
    """The integrand on a wall or an interface, and its parts."""

    stiffness: Terms
    jump: Terms
    """[u], which the exact mode makes 0 on a fixed wall and on an interface."""
    flux_jump: Terms
    """[a∂ₙu] + αu, which it makes 0 on a free wall and on an interface."""
    penalty: Floats
    alpha: Floats | float
    diffusions: list[Floats | float]
    """On each side."""


class Form:
    def __init__(self, problem: Problem, degree: int, penalty_factor: float = 1.0) -> None:
        self.problem, self.penalty_factor = problem, penalty_factor
        self.penalty = penalty_factor * _PENALTY * (degree + 1) ** 2
        self.is_uniform = not (problem.has_coefficients or problem.measure.has_centre)
        """Whether the volume's terms and the measure are the same everywhere. One cell then stands
        for all the whole cells of its level, so any term that varies must make this false."""

    def grad(self, u: Terms, at: Points) -> list[Terms]:
        return partials(u, at.dim)

    def flux(self, u: Terms, at: Points, a: Floats | float) -> list[Terms]:
        return [a * slope for slope in self.grad(u, at)]

    def volume(self, at: Points) -> Volume:
        potential, rho, a = self.potential(at), self.density(at), self.diffusion(at)
        stiffness = dot(self.flux(u, at, a), self.grad(v, at)) + potential * u * v
        return Volume(stiffness, rho * u * v, potential, rho, a)

    def wall(self, at: SurfacePoints) -> Face:
        a, alpha, is_fixed = self.diffusion(at), at.alpha(), vanishes(at.kinds)
        outflow = dot(at.normals, self.flux(u, at, a))
        gamma = is_fixed * self.penalty * a / at.thickness
        stiffness = alpha * u * v + _nitsche(u, is_fixed * outflow, gamma)
        return Face(stiffness, u, outflow + alpha * u, gamma, alpha, [a])

    def interface(self, at: SurfacePoints, beyond: SurfacePoints) -> Face:
        a, b = self.diffusion(at), self.diffusion(beyond)
        outflow = dot(at.normals, self.flux(u, at, a))
        inflow = dot(at.normals, self.flux(u_beyond, beyond, b))
        near, far = at.thickness / a, beyond.thickness / b
        mean = near / (near + far) * outflow + far / (near + far) * inflow
        jump, gamma = u - u_beyond, self.penalty / (near + far)
        return Face(_nitsche(jump, mean, gamma), jump, outflow - inflow, gamma, 0.0, [a, b])

    def face(self, sides: tuple[SurfacePoints, ...]) -> Face:
        return self.wall(*sides) if len(sides) == 1 else self.interface(*sides)

    def potential(self, at: Points) -> Floats | float:
        return at.evaluate("potential", self.problem.potential, 0.0)

    def density(self, at: Points) -> Floats | float:
        return at.evaluate("density", self.problem.density, 1.0, positive=True)

    def diffusion(self, at: Points) -> Floats | float:
        """Outside `flux`, it serves only as a scale: of penalties, errors and Weyl's law."""
        return at.evaluate("diffusion", self.problem.diffusion, 1.0, positive=True)


def _nitsche(jump: Terms, mean_flux: Terms, gamma: Floats) -> Terms:
    """In a product, the left factor stands for u and the right one for v."""
    consistency = -mean_flux * jump
    return gamma * jump * jump + consistency + consistency.adjoint

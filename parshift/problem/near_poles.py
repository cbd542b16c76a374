"""The modes' behaviour at the poles of V and of A, and the refusal of poles that are too strong.

Near a pole of codimension m, −c / r^s leaves the spectrum bounded below if it is integrable and
s < 2. For s = 2, Hardy's inequality allows c / a up to (m − 2)² / 4, or m² / 4 on a fixed wall.
Landau and Lifshitz, Quantum Mechanics, section 35, call the rest the fall to the centre.
"""

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.lattice import Lattice
from parshift.problem.poles import find_poles
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, WallConditions, rounding_distance, vanishes

_SCALE = 1e-9
"""Of the domain's size. A potential that levels off further from its pole counts as bounded."""
_TOLERANCE = 1e-3
"""In the measured order and strength."""
_NEARBY = 1e-5
"""Of the domain's size: the domain is examined this far from a pole."""
_LEAST_FLUX = 1e-6
"""In quanta. A flux this near a whole number counts as one."""


def require_lowest_eigenvalue(problem: Problem, potential: Expression) -> None:
    """For s = 2, only a pole that is too strong in every direction into the domain is refused."""
    domain, walls, diffusion = problem.domain, problem.walls, problem.diffusion
    poles, size = find_poles(potential.tree, domain.bounds, _SCALE), longest_side(domain)
    for point, codimension in zip(poles.points.T, poles.codimension, strict=True):
        rays, is_inside = _surroundings(domain, point)
        share = float(is_inside.mean())
        is_central = problem.measure.has_centre and abs(point[0]) <= rounding_distance(domain)
        if is_central:
            codimension, share = codimension + problem.measure.power, min(2 * share, 1)
            share = 1.0 if domain.dim == 1 else share
        orders, strengths = _along(potential, point, rays[:, is_inside], size)
        if not (strengths < 0).any():
            continue
        order, strength = orders[np.nanargmin(strengths)], np.nanmin(strengths)
        is_pinned = _is_pinned(domain, walls, point, share < 1)
        allowed = (codimension - 2 * (not is_pinned)) ** 2 / 4
        if is_pinned and share < 1 and codimension == domain.dim:
            allowed /= (2 * share) ** 2  # In a corner of angle α, it is (π / α)².
        if is_central and isinstance(problem.revolve, int):
            allowed = (allowed**0.5 + abs(problem.revolve)) ** 2
            is_pinned |= problem.revolve != 0
        if diffusion is not None:
            allowed *= float(np.ravel(diffusion(*point[:, None]))[0])
        is_too_strong = order > 2 - _TOLERANCE and (-strengths > allowed * (1 + _TOLERANCE)).all()
        if (
            order > 2 + _TOLERANCE
            or is_too_strong
            or (order > codimension - _TOLERANCE and not is_pinned)
        ):
            place = problem.place(point)
            raise InputError(
                f"the problem has no lowest eigenvalue: near {place} the potential is about "
                f"{strength:.3g} / distance^{order:.3g}, which binds modes of ever lower energy; "
                "soften it there, or put a fixed wall around that point"
            )


def _surroundings(domain: Domain, point: Floats) -> tuple[Floats, Mask]:
    """The (dim, n) directions to the corners of a small cube there, and which are inside."""
    step, dim = _NEARBY * longest_side(domain), domain.dim
    rays = np.indices((2,) * dim).reshape(dim, -1)[::-1] - 0.47
    if domain.measure.has_centre:
        radii = point + step * rays[0]
        return rays, (radii > 0) & (radii < domain.bounds[0][1])
    lattice = Lattice((4,) * dim, tuple(point - 1.47 * step), (step,) * dim)
    return rays, domain.sample(lattice, (range(1, 3),) * dim).inside.ravel()


def _along(
    potential: Expression, point: Floats, rays: Floats, size: float
) -> tuple[Floats, Floats]:
    """s and c along each ray, if the potential is c over the distance to its poles to the power s.

    That distance is s |V| / |∇V|, also where the poles fill a line or a plane.
    """
    reach = max(_SCALE * size, 1e8 * float(np.spacing(np.abs(point).max())))
    near, far = (point[:, None] + k * reach * rays for k in (1, 2))
    steps = reach / 1000 * np.eye(len(point))[..., None]
    with np.errstate(all="ignore"):
        values = potential(*near)
        orders = np.log2(values / potential(*far))
        changes = [potential(*near + step) - potential(*near - step) for step in steps]
        distances = orders * np.abs(values) / np.linalg.norm(changes, axis=0) * reach / 500
        return orders, np.where(orders > 1 - _TOLERANCE, values * distances**orders, np.nan)


def _is_pinned(domain: Domain, walls: WallConditions, point: Floats, is_on_wall: bool) -> bool:
    """Whether every mode vanishes at the point."""
    if is_on_wall and vanishes(walls.kinds(domain, point[:, None]))[0]:
        return True
    return any(
        kind == Kind.ODD and abs(point[axis] - position) <= rounding_distance(domain)
        for axis, position, kind in walls.mirrors(domain)
    )


def pole_fluxes(problem: Problem) -> Floats:
    """For each of `problem.poles`, the quanta of a line of flux through it, or else 0."""
    points, radius = problem.poles.points, 10 * rounding_distance(problem.domain)
    if not (problem.gauge.entries and points.size):
        return np.zeros(points.shape[1])
    fluxes, wider = (problem.gauge.fluxes(points, k * radius) for k in (1, 8))
    return np.where((fluxes > _LEAST_FLUX) & (wider < 1.5 * fluxes), fluxes, 0.0)


def flux_exponents(problem: Problem) -> Floats:
    """For each of `problem.poles`, the power r^ν of a mode about a line of flux there, or else 1.

    ν is the flux's distance from a whole number of quanta (Aharonov and Bohm, Phys. Rev. 115,
    1959).
    """
    domain, points = problem.domain, problem.poles.points
    exponents, fluxes = np.ones(points.shape[1]), pole_fluxes(problem)
    for at in np.flatnonzero(fluxes):
        point, (_, is_inside) = points[:, at], _surroundings(domain, points[:, at])
        if not is_inside.any() or _is_pinned(domain, problem.walls, point, not is_inside.all()):
            continue
        exponents[at] = abs(fluxes[at] - round(fluxes[at])) * is_inside.all()
        if exponents[at] < _LEAST_FLUX and domain.dim == 2:
            cause = "has a whole number of quanta" if is_inside.all() else "lies on a free wall"
            raise InputError(
                f"the flux line at {problem.place(point)} {cause}, so it changes "
                "no eigenvalue, but makes the modes' phases jump; leave it out"
            )
        if domain.dim == 3:  # A point on the boundary does not give the line's exponent.
            exponents[at] = max(exponents[at], _LEAST_FLUX) if is_inside.all() else 1.0
    return exponents

"""Refusing a problem that lacks a symmetry that was asked for, or has no lowest eigenvalue.

The coefficients' symmetry is tested at the points of their survey.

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
from parshift.problem.features import sampled
from parshift.problem.poles import find_poles
from parshift.problem.problem import Problem
from parshift.problem.walls import validation
from parshift.problem.walls.conditions import Kind, WallConditions, rounding_distance, vanishes

_SCALE = 1e-9
"""Of the domain's size. A potential that levels off further from its pole counts as bounded."""
_TOLERANCE = 1e-3
"""In the measured order and strength."""
_NEARBY = 1e-5
"""Of the domain's size: the domain is examined this far from a pole."""


def validate(problem: Problem) -> None:
    """Raises InputError, which names a place. Rank-local."""
    if problem.walls:
        validation.validate(problem.domain, problem.walls)
    if problem.walls.symmetry:
        _require_mirrored_coefficients(problem)
    if isinstance(problem.potential, Expression) and problem.may_have_poles:
        _require_lowest_eigenvalue(problem, problem.potential)


def _require_mirrored_coefficients(problem: Problem) -> None:
    for each in problem.survey.coefficients:
        peaks = np.reshape([feature.point for feature in each.features], (-1, problem.domain.dim)).T
        function = each.sample.probe(each.function, peaks).function
        points = np.hstack([each.sample.all_points(each.function), peaks])
        here = sampled(function, points)
        for mirror in problem.walls.mirrors(problem.domain):
            # A narrow peak magnifies the rounding of the mirror's position.
            rounding = 4 * np.spacing(np.abs(problem.domain.bounds[mirror.axis]).max())
            planes = (mirror._replace(position=mirror.position + k * rounding) for k in (-1, 1))
            one, other = (sampled(function, validation.mirrored(points, at)) for at in planes)
            there = np.clip(here, np.minimum(one, other), np.maximum(one, other))
            validation.require_equal(each.name, points, here, there, mirror)


def _require_lowest_eigenvalue(problem: Problem, potential: Expression) -> None:
    """For s = 2, only a pole that is too strong in every direction into the domain is refused."""
    domain, walls, diffusion = problem.domain, problem.walls, problem.diffusion
    poles, size = find_poles(potential.tree, domain.bounds, _SCALE), longest_side(domain)
    for point, codimension in zip(poles.points.T, poles.codimension, strict=True):
        rays, is_inside = _surroundings(domain, point)
        share = float(is_inside.mean())
        if domain.measure.has_centre and point[0] <= rounding_distance(domain):
            codimension, share = domain.measure.radial_dims, 1.0
        orders, strengths = _along(potential, point, rays[:, is_inside], size)
        if not (strengths < 0).any():
            continue
        order, strength = orders[np.nanargmin(strengths)], np.nanmin(strengths)
        is_pinned = _is_pinned(domain, walls, point, share < 1)
        allowed = (codimension - 2 * (not is_pinned)) ** 2 / 4
        if is_pinned and share < 1 and codimension == domain.dim:
            allowed /= (2 * share) ** 2  # In a corner of angle α, it is (π / α)².
        if diffusion is not None:
            allowed *= float(np.ravel(diffusion(*point[:, None]))[0])
        is_too_strong = order > 2 - _TOLERANCE and (-strengths > allowed * (1 + _TOLERANCE)).all()
        if (
            order > 2 + _TOLERANCE
            or is_too_strong
            or (order > codimension - _TOLERANCE and not is_pinned)
        ):
            place = ", ".join(f"{x:.6g}" for x in np.round(point / size, 12) * size + 0.0)
            raise InputError(
                f"the problem has no lowest eigenvalue: near ({place}) the potential is about "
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

"""Refusing a potential so attractive at a pole that there is no lowest eigenvalue.

Near a pole of codimension m, −c / r^s leaves the spectrum bounded below if it is integrable and
s < 2. For s = 2, Hardy's inequality allows c / a up to (m − 2)² / 4, or m² / 4 on a fixed wall.
Landau and Lifshitz, Quantum Mechanics, section 35, call the rest the fall to the centre.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.lattice import Lattice
from parshift.geometry.poles import find_poles
from parshift.geometry.radial import Radial
from parshift.walls.conditions import Function, Kind, WallConditions, rounding_distance, vanishes

_SCALE = 1e-9
"""Of the domain's size. A potential that levels off further from its pole counts as bounded."""
_SLACK = 1e-3
"""In the measured order and strength."""
_NEARBY = 1e-5
"""Of the domain's size: the domain is examined this far from a pole."""


def require_lowest_eigenvalue(
    domain: Domain, walls: WallConditions, potential: Expression, diffusion: Function | None
) -> None:
    for point, order, strength, codimension in zip(
        (poles := find_poles(potential.tree, domain.bounds, _SCALE)).points.T,
        *poles[1:],
        strict=True,
    ):
        if strength >= 0 or order < 1 - _SLACK:
            continue
        if isinstance(domain, Radial) and point[0] <= rounding_distance(domain):
            codimension, inside = domain.space_dim, np.ones(1, dtype=bool)
        else:
            inside = _surroundings(domain, point)
        if not inside.any():
            continue
        is_pinned = _is_pinned(domain, walls, point, not inside.all())
        scale = 1.0 if diffusion is None else float(np.ravel(diffusion(*point[:, None]))[0])
        allowed = (codimension - 2 * (not is_pinned)) ** 2 / 4 * scale
        is_too_strong = order > 2 - _SLACK and -strength > allowed * (1 + _SLACK)
        if order > 2 + _SLACK or is_too_strong or (order > codimension - _SLACK and not is_pinned):
            place = ", ".join(
                f"{x:.6g}"
                for x in np.round(point / longest_side(domain), 12) * longest_side(domain) + 0.0
            )
            raise InputError(
                f"the problem has no lowest eigenvalue: near ({place}) the potential is about "
                f"{strength:.3g} / distance^{order:.3g}, which binds modes of ever lower energy; "
                "soften it there, or put a fixed wall around that point"
            )


def _surroundings(domain: Domain, point: Floats) -> np.ndarray:
    """Whether the corners of a small cube about the point are inside."""
    step, dim = _NEARBY * longest_side(domain), domain.dim
    if isinstance(domain, Radial):
        return point + np.array([-step, step]) < domain.radius
    lattice = Lattice((4,) * dim, tuple(point - 1.47 * step), (step,) * dim)
    return domain.sample(lattice, (range(1, 3),) * dim).inside


def _is_pinned(domain: Domain, walls: WallConditions, point: Floats, is_on_wall: bool) -> bool:
    """Whether every mode vanishes at the point."""
    if is_on_wall and vanishes(walls.kinds(domain, point[:, None]))[0]:
        return True
    return any(
        kind == Kind.ODD and abs(point[axis] - position) <= rounding_distance(domain)
        for axis, position, kind in walls.mirrors(domain)
    )

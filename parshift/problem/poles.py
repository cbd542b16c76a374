"""The points at which an expression grows without bound, as −1/r does at a Coulomb centre.

They are looked for among the least values of its denominators, from a lattice of starting points.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.expressions.breaks import breaks, denominators
from parshift.expressions.tree import Operation, Tree, evaluate
from parshift.geometry.domain import Bounds

POLE_SCALE = 1e-4
"""Of the domain's size: the distance from which a mesh sees a pole."""
_STARTS = {1: 4096, 2: 128, 3: 32}
"""Along each side. Two poles of one denominator within their spacing may count as one."""
_MOST_POLES = 256
"""Of one denominator."""
_ZOOMS, _ZOOM_POINTS = 26, 9
"""Each zoom narrows the search by a factor of 4."""
_LEAST_ORDER = 0.05
_GUARD = 1e-4
"""In max(u, c), a constant c below this share of a typical u only guards against dividing by 0."""


class Poles(NamedTuple):
    """Near each point, the expression is about `strength` over the distance to the power `order`.

    That is in the direction in which it is lowest.
    """

    points: Floats
    """(dim, poles)."""
    order: Floats
    strength: Floats
    codimension: Floats
    """3 for a point in space, 2 for a line in space or a point in the plane, and so on."""


def find_poles(tree: Tree, bounds: Bounds, scale: float) -> Poles:
    """Those in a closed box, as they look from a distance of `scale` times its size."""
    dim, size = len(bounds), float(np.ptp(bounds, axis=1).max())
    points = np.hstack([np.empty((dim, 0)), *(minima(each, bounds) for each in denominators(tree))])
    if not points.size:
        return Poles(points, *np.empty((3, 0)))
    _, distinct = np.unique(np.rint(points / size * 1e6), axis=1, return_index=True)
    points = points[:, distinct]
    distance = max(scale * size, 1e4 * float(np.spacing(np.abs(bounds).max())))
    # Towards a lattice point's neighbours, all turned a little to stay out of a plane of poles.
    rays = cube_offsets(dim, 3)
    rays = rays[:, rays.any(axis=0)] + 0.01 * np.sqrt([2, 3, 5])[:dim, None]
    rays /= np.linalg.norm(rays, axis=0)
    near, far = (
        evaluate(tree, list(points[..., None] + k * distance * rays[:, None])) for k in (1, 2)
    )
    at = np.arange(points.shape[1]), np.argmin(np.nan_to_num(near, nan=np.inf), axis=1)
    with np.errstate(all="ignore"):
        order = np.log2(near[at] / far[at])
        # To this power the expression is a squared distance, a quadratic form of that rank.
        squares = np.nan_to_num(np.abs(near / near[at][:, None]) ** (-2 / order[:, None]), posinf=0)
        is_pole = np.isfinite(order) & (order > _LEAST_ORDER)
    pairs = (rays[:, None] * rays).reshape(dim * dim, -1)
    forms = (squares[is_pole] @ np.linalg.pinv(pairs)).reshape(-1, dim, dim)
    sizes = np.linalg.eigvalsh(forms)
    rank = (sizes > 1e-3 * sizes[:, -1:]).sum(axis=1)
    order = order[is_pole]
    return Poles(points[:, is_pole], order, near[at][is_pole] * distance**order, rank)


def interface_levels(tree: Tree, bounds: Bounds) -> list[Tree]:
    """The `breaks` of a coefficient, less those of the guards at its poles."""
    return breaks(_without_guards(tree, bounds))


def _without_guards(tree: Tree, bounds: Bounds) -> Tree:
    """With 1 / r for 1 / max(r, 1e-6). Such a kink is too slight and too small to be followed."""
    if not isinstance(tree, Operation):
        return tree
    guarded = {each for each in denominators(tree) for each in _guards(each, bounds)}

    def stripped(part: Tree) -> Tree:
        if not isinstance(part, Operation):
            return part
        if part in guarded:
            return stripped(next(each for each in part.operands if not isinstance(each, float)))
        return Operation(part.name, tuple(map(stripped, part.operands)))

    return stripped(tree)


def _guards(tree: Tree, bounds: Bounds) -> list[Tree]:
    if not isinstance(tree, Operation):
        return []
    found = [each for operand in tree.operands for each in _guards(operand, bounds)]
    numbers = [each for each in tree.operands if isinstance(each, float)]
    if tree.name in ("max", "maximum") and len(tree.operands) == 2 and len(numbers) == 1:
        typical = np.median(np.abs(evaluate(tree, list(_lattice(bounds, 8)))))
        found += [tree] * bool(0 <= numbers[0] < _GUARD * typical)
    return found


def _lattice(bounds: Bounds, count: int) -> Floats:
    """(dim, count, count, ...): about the middles of equal cells."""
    shares = (np.arange(count) + 0.4871) / count
    return np.array(np.meshgrid(*(a + (b - a) * shares for a, b in bounds), indexing="ij"))


def cube_offsets(dim: int, count: int) -> Floats:
    """(dim, n): a lattice from −1 to 1. Reversing its order gives the opposite points."""
    return np.reshape(np.meshgrid(*[np.linspace(-1, 1, count)] * dim), (dim, -1))


def minima(tree: Tree, bounds: Bounds) -> Floats:
    """(dim, n): the local minima of the expression's size."""
    dim = len(bounds)

    def sizes(points: Floats) -> Floats:
        return np.nan_to_num(np.abs(evaluate(tree, list(points))), nan=np.inf)

    starts = _lattice(bounds, _STARTS[dim])
    values, is_least = sizes(starts), np.ones(starts.shape[1:], dtype=bool)
    for axis in range(dim):
        with np.errstate(invalid="ignore"):
            steps = np.moveaxis(np.diff(values, axis=axis, prepend=np.inf, append=np.inf), axis, 0)
        is_least &= np.moveaxis((steps[:-1] < 0) & (steps[1:] >= 0), 0, axis)
    points = starts[:, is_least][:, np.argsort(values[is_least], kind="stable")[:_MOST_POLES]]
    steps = np.ptp(bounds, axis=1)[:, None] / _STARTS[dim] * cube_offsets(dim, _ZOOM_POINTS)
    return descended(sizes, points, steps[:, None], bounds)


def descended(
    function: Callable[[Floats], Floats],
    points: Floats,
    steps: Floats,
    bounds: Bounds,
    zooms: int = _ZOOMS,
) -> Floats:
    """Each of (dim, n) points takes the best of its (dim, n or 1, m) steps, ever shorter ones."""
    low, high = np.transpose(bounds)[..., None, None]
    for zoom in range(zooms if points.size else 0):
        around = np.clip(points[..., None] + steps / 4.0**zoom, low, high)
        best = np.fmin(function(around), np.inf).argmin(axis=1)
        points = around[:, np.arange(points.shape[1]), best]
    return points

"""A solid as a set of smooth functions, among whose zeros all of its boundary lies.

They are called levels. Which side of them is inside is left to a test at points, so a level too
many does no harm.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.errors import ConvergenceError
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.expressions.tree import Tree, evaluate_with_rounding
from parshift.geometry.domain import Domain
from parshift.geometry.facets import Facets
from parshift.geometry.grids import longest_side
from parshift.geometry.inequalities.conditions import LevelFunction, from_expression, level_of
from parshift.geometry.inequalities.factoring import factors
from parshift.geometry.inequalities.implicit import Implicit
from parshift.geometry.raster import Raster
from parshift.geometry.surface import Surface

MOST_PLANES = 150
"""A solid with more flat faces stands for a curved one. Splines would have to follow every edge."""
_THIN_WALL = 1e-9
"""Of the domain's size: the two sides of a comparison count as equal within this distance."""


@dataclass(frozen=True, eq=False)
class LevelSets:
    """The tests take (3, n) points within the bounding box, whose faces need no level."""

    contains: Callable[[Floats], Mask]
    is_slit: Callable[[Floats], Mask] = lambda points: np.zeros(points.shape[1], dtype=bool)
    """For points of a level that has the solid on both sides: whether a wall parts them."""
    trees: tuple[Tree, ...] = ()
    functions: tuple[LevelFunction, ...] = ()
    """The levels that are neither expressions nor planes."""
    planes: Floats = field(default_factory=lambda: np.empty((4, 0)))
    """The columns (n, c) of the levels n·x − c."""
    extents: Floats = field(default_factory=lambda: np.empty((2, 3, 0)))
    """The lower and the upper corner of a box around the part of each plane that matters."""
    uncertainty: float = 0.0
    """How far the true boundary may lie from the levels' zeros."""


def level_sets(domain: Domain) -> LevelSets:
    """ConvergenceError if the solid has no such description."""
    if isinstance(domain, Surface):
        facets = Facets(domain, MOST_PLANES)
        return LevelSets(
            facets.contains,
            facets.is_doubled,
            planes=facets.planes,
            extents=facets.extents,
            uncertainty=facets.uncertainty,
        )
    if isinstance(domain, Raster):
        return _of_voxels(domain)
    if isinstance(domain, Implicit) and domain.text is None:
        return _of_function(domain)
    expression = Expression(domain.inequality())
    condition, distance = from_expression(expression), _THIN_WALL * longest_side(domain)
    return LevelSets(
        lambda points: condition.holds_at(list(points)),
        lambda points: evaluate_with_rounding(expression.tree, list(points), distance) == 0,
        smooth_parts(condition.trees),
    )


def smooth_parts(trees: Sequence[Tree]) -> tuple[Tree, ...]:
    """The factors of these levels, and further levels that follow the kinks in them."""
    found = [factor for tree in trees for factor in factors(tree)]
    kinks = [kink for factor in found for kink in breaks(factor)]
    return tuple(dict.fromkeys([*found, *(smooth_parts(kinks) if kinks else ())]))


def level_functions(levels: LevelSets, more: Sequence[Tree]) -> list[LevelFunction]:
    """All but the planes, with the levels of some more expressions."""
    trees = dict.fromkeys([*levels.trees, *smooth_parts(more)])
    return [*levels.functions, *map(level_of, trees)]


def _of_function(domain: Implicit) -> LevelSets:
    (level,) = domain.condition.levels
    probes = np.meshgrid(*(np.linspace(low, high, 7)[1:-1] for low, high in domain.bounds))
    if (np.abs(level(probes)) == 1).all():
        raise ConvergenceError(
            "splines in a solid need a function that returns floats, negative inside, and this one "
            "returns booleans"
        )
    return LevelSets(lambda points: domain.condition.holds_at(list(points)), functions=(level,))


def _of_voxels(domain: Raster) -> LevelSets:
    if (blocks := domain.blocks()) is None:
        raise ConvergenceError(
            "splines need a voxel mask that is made of a few boxes, and this one has grey levels "
            "or too many steps"
        )
    faces, is_inside = blocks
    planes = np.hstack(
        [
            np.vstack([np.eye(3)[:, [axis] * (len(places) - 2)], places[1:-1]])
            for axis, places in enumerate(faces)
        ]
    )

    def contains(points: Floats) -> Mask:
        places = [np.searchsorted(each[1:-1], x) for each, x in zip(faces, points, strict=True)]
        return np.asarray(is_inside[tuple(places[::-1])])

    extents = np.repeat(np.transpose(domain.bounds)[..., None], planes.shape[1], axis=2)
    return LevelSets(contains, planes=planes, extents=extents)

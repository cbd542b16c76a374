"""Refusing boundary conditions that the problem does not have. Each message names a place.

In one and two dimensions the boundary itself is examined. A solid is examined on one fine lattice,
so a smaller flaw goes unseen.
"""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import ConvergenceError, InputError
from parshift.expressions import AXES, Expression
from parshift.expressions.wording import quoted
from parshift.geometry.arcs import projections
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import Lattice
from parshift.problem.features import ROUNDING
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import (
    Kind,
    Plane,
    WallConditions,
    box_inset,
    rounding_distance,
)
from parshift.problem.walls.crossings import Crossings, symmetric_lattice
from parshift.problem.walls.shape import Shape, TypedBoundary, whole_shape

_FACE_NODES = 500
"""Along each side of a solid's face."""
_FEW_NODES = 6
_ROUNDINGS = 4
"""Two things that should coincide may be this many rounding distances apart."""
_ALONG_A_PIECE = np.array([-0.999, -0.61, -0.17, 0.23, 0.59, 0.999])


def validate(problem: Problem) -> None:
    domain, walls = problem.domain, problem.walls
    if domain.measure.has_centre and (walls.periodic or walls.symmetry):
        raise InputError("a radial problem has no faces to join and no mirror")
    if not (walls.are_mixed or walls.periodic or walls.symmetry):
        return
    shape = None
    if domain.dim < 3 and not walls.are_all_fixed:
        shape = whole_shape(domain, walls)
    elif domain.dim < 3:  # Differences can then do without a boundary that is too rough to trace.
        with suppress(ConvergenceError):
            shape = whole_shape(domain, walls)
    for axis in walls.periodic:
        _require_matching_faces(problem, axis, shape)
    needs_a_wall = walls.are_mixed or walls.robin is not None
    if needs_a_wall and not (shape or walls.symmetry):
        # A few lines show most free walls, in a hundredth of the time.
        kinds = Crossings(domain, walls, [_FEW_NODES] * domain.dim).wall_points()[1]
        needs_a_wall = not (kinds == Kind.FREE).any()
    if needs_a_wall or walls.symmetry:
        found = shape or Crossings(domain, walls)
        points, kinds = found.wall_points() if isinstance(found, Crossings) else _wall_points(found)
        if needs_a_wall:
            _require_a_free_wall(problem, points, kinds)
        for mirror in walls.mirrors(domain):
            if isinstance(found, Crossings):
                _require_mirrored_crossings(domain, found, mirror)
            else:
                _require_mirrored_shape(domain, found, mirror)
            on_walls = points[:, np.isin(kinds, (Kind.FIXED, Kind.FREE))]
            _require_mirrored_conditions(domain, walls, on_walls, mirror)


def _wall_points(shape: Shape) -> tuple[Floats, Integers]:
    if not isinstance(shape, TypedBoundary):
        return shape.ends.reshape(1, -1), shape.kinds
    pieces = np.arange(len(shape))
    points = shape.at(pieces, np.tile(_ALONG_A_PIECE, (len(shape), 1)))
    return points.reshape(2, -1), np.repeat(shape.kinds, len(_ALONG_A_PIECE))


def _require_a_free_wall(problem: Problem, points: Floats, kinds: Integers) -> None:
    domain, walls = problem.domain, problem.walls
    if domain.measure.has_centre:  # The centre is no wall.
        points, kinds = points[:, 1:], kinds[1:]
    if (kinds == Kind.FREE).any():
        return
    if not len(on_walls := points.T[kinds == Kind.FIXED]):
        raise InputError("the periodic faces leave no wall for neumann or robin to hold on")
    text = quoted(walls.neumann.text) + " " if isinstance(walls.neumann, Expression) else ""
    bounds = zip(AXES, domain.bounds, strict=False)
    spans = ", ".join(f"{axis} = {low:g} to {high:g}" for axis, (low, high) in bounds)
    # The bounds of a skew cell are not Cartesian, so they would mislead.
    extent = "" if problem.is_skew else f"spans {spans} and "
    no_walls = "; the periodic faces are not walls" if walls.periodic else ""
    raise InputError(
        f"the neumann condition {text}holds on no stretch of the boundary, which {extent}"
        f"passes through {problem.place(on_walls[0])}{no_walls}"
    )


def _require_matching_faces(problem: Problem, axis: int, shape: Shape | None) -> None:
    domain = problem.domain
    name, (low, high) = AXES[axis], domain.bounds[axis]
    if problem.cell:
        direction = f"along the lattice vector {_place(problem.cell.vectors[axis])}"
        region, faces = "a face of its cell", "the two faces of its cell that this vector joins"
    else:
        direction, region = f"in {name}", "its box"
        faces = f"the faces {name} = {low:g} and {name} = {high:g} of its box"
    if shape is None:
        points, reached = _solid_faces(domain, axis)
    else:
        points, reached = _shape_faces(shape, domain, axis)
    if len(unmatched := np.flatnonzero(reached[0] != reached[1])):
        point, image = points[:, unmatched[[len(unmatched) // 2] * 2]].T
        point[axis], image[axis] = (
            (low, high) if reached[0, unmatched[len(unmatched) // 2]] else (high, low)
        )
        raise InputError(
            f"the domain is not periodic {direction}: it reaches {region} at "
            f"{problem.place(point)}, but not at {problem.place(image)} opposite"
        )
    if not reached.any():
        raise InputError(
            f"the domain is not periodic {direction}: no stretch of its boundary lies in {faces}"
        )


def _shape_faces(shape: Shape, domain: Domain, axis: int) -> tuple[Floats, np.ndarray]:
    """Points of a face, and (2, points): whether the domain reaches each on the two faces."""
    is_face = ~np.isin(shape.kinds, (Kind.FIXED, Kind.FREE))
    if not isinstance(shape, TypedBoundary):
        return np.zeros((1, 1)), is_face[[0, -1], None]
    spans = [
        np.sort(shape.ends[is_face & (shape.ends[..., axis] == end).all(axis=1), :, 1 - axis])
        for end in domain.bounds[axis]
    ]
    cuts = np.unique(np.concatenate(spans))
    middles = (cuts[:-1] + cuts[1:])[np.diff(cuts) > _ROUNDINGS * rounding_distance(domain)] / 2
    reached = [np.searchsorted(np.sort(each, axis=None), middles) % 2 == 1 for each in spans]
    return np.array([middles, middles]), np.array(reached)


def _solid_faces(domain: Domain, axis: int) -> tuple[Floats, np.ndarray]:
    """The same for a solid. Lone points are left out: a wall that touches a face gives those."""
    from scipy.ndimage import binary_erosion

    lattice, inset = symmetric_lattice(domain, [_FACE_NODES] * 3), box_inset(domain)
    masks = []
    for position in np.add(domain.bounds[axis], (inset, -inset)):
        origin, spacing, patch = list(lattice.origin), list(lattice.spacing), list(lattice.whole)
        spacing[axis] = 1e-3 * longest_side(domain)
        origin[axis], patch[axis] = position - 2 * spacing[axis], range(2, 3)
        moved = Lattice(lattice.shape, tuple(origin), tuple(spacing))
        if isinstance(domain, Implicit):  # `sample` would also find where edges are cut.
            points = np.broadcast_arrays(*moved.points(np.ix_(*patch[::-1])[::-1]))
            ends = zip(points, domain.bounds, strict=True)
            is_in_box = np.all([(low < x) & (x < high) for x, (low, high) in ends], axis=0)
            masks.append(np.zeros(is_in_box.shape, dtype=bool))
            masks[-1][is_in_box] = domain.condition.holds_at([x[is_in_box] for x in points])
        else:
            masks.append(domain.sample(moved, tuple(patch)).inside)
    cross = np.expand_dims(np.ones((2, 2), dtype=bool), 2 - axis)
    kept = binary_erosion(masks[0] & masks[1], cross) | binary_erosion(masks[0] ^ masks[1], cross)
    return np.array(lattice.points(np.nonzero(kept)[::-1])), np.array(masks)[:, kept]


def _require_mirrored_shape(domain: Domain, shape: Shape, mirror: Plane) -> None:
    points, _ = _wall_points(shape)
    images, allowed = mirrored(points, mirror), _ROUNDINGS * rounding_distance(domain)
    if isinstance(shape, TypedBoundary):
        allowed += 2 * shape.uncertainty
        gaps = np.full(images.shape[1], np.inf)
        gaps[projections(shape, images, allowed)[0]] = 0
    else:
        gaps = np.abs(images - points[:, ::-1])[0]
    if (gaps > allowed).any():
        raise _asymmetry("domain", mirror, _no_image(points[:, gaps.argmax()], mirror))


def _require_mirrored_crossings(domain: Domain, lines: Crossings, mirror: Plane) -> None:
    shape, axis, allowed = lines.lattice.shape, mirror.axis, _ROUNDINGS * rounding_distance(domain)
    for direction in range(2 * domain.dim):
        nodes, points = lines.crossings(direction)
        others, images = lines.crossings(direction ^ (direction // 2 == axis))
        others[axis] = shape[axis] - 1 - others[axis]
        keys = [np.ravel_multi_index(tuple(each), shape) for each in (nodes, others)]
        _, here, there = np.intersect1d(keys[0], keys[1], return_indices=True)
        gaps = np.full(points.shape[1], np.inf)
        gaps[here] = np.abs(points[:, here] - mirrored(images[:, there], mirror)).max(axis=0)
        # A line that meets a wall at a small angle magnifies rounding, so a few may be off.
        if (gaps > 1e3 * allowed).any() or (gaps > allowed).sum() > 0.05 * len(gaps):
            raise _asymmetry("domain", mirror, _no_image(points[:, gaps.argmax()], mirror))


def _require_mirrored_conditions(
    domain: Domain, walls: WallConditions, points: Floats, mirror: Plane
) -> None:
    here, there = (walls.wall_kinds(domain, list(p)) for p in (points, mirrored(points, mirror)))
    if len(differing := np.flatnonzero(here != there)):
        point = points[:, differing[here[differing].argmax()]]
        raise _asymmetry(
            "neumann condition",
            mirror,
            f"it holds at only one of {_place(point)} and {_place(mirrored(point, mirror))}",
        )
    free = points[:, here == Kind.FREE]
    values = (walls.alpha(domain, list(each)) for each in (free, mirrored(free, mirror)))
    require_equal("robin coefficient", free, next(values), next(values), mirror)


def require_equal(
    name: str,
    points: Floats,
    here: Floats,
    there: Floats,
    mirror: Plane,
    is_reflected: bool = False,
) -> None:
    """With `is_reflected`, `there` is a component as it looks in the mirror."""
    known = np.flatnonzero(np.isfinite(here) & np.isfinite(there))
    if not len(known):
        return
    sizes = np.abs(here[known]) + np.abs(there[known])
    # Near a zero, rounding is a share of the typical size rather than of the value.
    excess = np.abs(here - there)[known] - ROUNDING * (sizes + np.quantile(sizes, 0.9))
    if excess.max() > 0:
        at = known[excess.argmax()]
        point, image = _place(points[:, at]), _place(mirrored(points[:, at], mirror))
        other = f"{there[at]:.10g} {'in the reflection of' if is_reflected else 'at'} {image}"
        raise _asymmetry(name, mirror, f"it is {here[at]:.10g} at {point}, and {other}")


def _asymmetry(subject: str, mirror: Plane, evidence: str) -> InputError:
    plane = f"{AXES[mirror.axis]} = {mirror.position:.10g}"
    return InputError(f"the {subject} is not symmetric about {plane}: {evidence}")


def _no_image(point: Floats, mirror: Plane) -> str:
    return f"{_place(point)} is on its boundary, and {_place(mirrored(point, mirror))} is not"


def mirrored(points: Floats, mirror: Plane) -> Floats:
    images = points.copy()
    images[mirror.axis] = 2 * mirror.position - points[mirror.axis]
    return images


def _place(point: Sequence[float] | Floats) -> str:
    """Format Cartesian coordinates. The mirror checks may use it, as a skew cell has no mirror."""
    return f"({', '.join(f'{x + 0.0:.6g}' for x in point)})"

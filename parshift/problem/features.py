"""Peaks, dips and layers of a coefficient that are so narrow that a grid may miss them.

They are looked for at the extremes of one fine sample, and in an expression wherever any part of it
is least in size: that is the centre of hypot(x − a, y − b) < ε, and of exp(−r² / ε²). Parts that
depend on one coordinate give planes, which are crossed with each other to find a small box. Each
such point is then examined on a ladder of scales. This is a heuristic of ours.
"""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats, Mask
from parshift.expressions import AXES, Expression
from parshift.expressions.tree import RELATIONS, Operation, Tree, variables
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.problem.poles import minima

Function = Callable[..., ArrayLike]

_NODES = {1: 4096, 2: 320, 3: 56}
"""Of the sample, per axis, by dimension. More see narrower features, and cost time."""
_WIDEST, _RUNGS = 16, 32
"""The ladder starts at this many steps of the sample, and halves this often. A peak that is still
narrower is a singularity, which every grid feels."""
_CONFINED = 0.2
"""A peak has ended within a distance if the coefficient there, and four times as far away, differ
by less than this share of the peak's height."""
_WINDOW, _THICKEST_LAYER = 8, 2.5
"""Points a side round a peak, and how many rows of them it may cover and still be narrow."""
_FLAT = 0.03
"""Of its height: a smooth peak falls by more over half its half-width."""
_ROUNDING = 1e-9
_MOST_PARTS, _MOST_POINTS = 400, 4096
"""Of an expression, to bound the time."""
_CHESSBOARD_CONTRAST = 5.0
"""Where diffusions alternate round a point by more than 5.8, grids converge more slowly than h."""
CHESSBOARD = (
    "materials of very different diffusion meet at a point, where finite differences converge far "
    "too slowly and can give spurious eigenvalues"
)


class Feature(NamedTuple):
    point: Floats
    widths: Floats
    """At half its height, along each axis, to within a factor of 2; at most the domain's."""
    value: float
    around: float
    """The coefficient's value beside it."""
    has_jumps: bool

    def effect(self, name: str, volume: float, value: Floats, kinetic: Floats) -> Floats:
        """About how far it moves the eigenvalue of a mode that is spread evenly over this volume.

        `name` is its coefficient's, and `kinetic` is the eigenvalue less the potential's part.
        """
        share = float(np.prod(self.widths)) / volume
        if name == "potential":
            is_reached = min(self.value, self.around) < value + kinetic
            return np.asarray(is_reached * share * abs(self.value - self.around))
        ratio = self.value / self.around if self.value * self.around > 0 else 1.0
        change = abs(ratio - 1) if name == "density" else max(ratio, 1 / ratio) - 1
        return share * change * np.abs(value if name == "density" else kinetic)


class CoefficientSample:
    """A fine lattice over a domain, off the round coordinates where singular points tend to be."""

    def __init__(self, domain: Domain) -> None:
        self._domain, count = domain, _NODES[domain.dim]
        spacing = tuple((high - low) / count for low, high in domain.bounds)
        origin = tuple(low + 0.382 * h for (low, _), h in zip(domain.bounds, spacing, strict=True))
        self.lattice = Lattice((count,) * domain.dim, origin, spacing)

    @cached_property
    def _inside(self) -> Mask:
        if isinstance(self._domain, Radial):
            return np.ones(self.lattice.shape, dtype=bool)
        return self._domain.sample(self.lattice, self.lattice.whole).inside

    @cached_property
    def _points(self) -> Floats:
        return np.array(self.lattice.points(np.nonzero(self._inside)[::-1]))

    def values(self, function: Function) -> Floats:
        """On the lattice. NaN outside the domain, and wherever the function fails."""
        values = np.full(self._inside.shape, np.nan)
        values[self._inside] = _sampled(function, self._points)
        return values

    def narrow_features(self, function: Function) -> list[Feature]:
        points = [extreme_points(function, self._points)]
        if isinstance(function, Expression):
            points.append(self._within(_special_points(function.tree, self._domain)))
        elif peaks := getattr(function, "peaks", None):  # Samples know where theirs are.
            points.append(self._within(peaks()))
        return self.features_at(function, np.hstack(points))

    def features_at(self, function: Function, points: Floats) -> list[Feature]:
        """Those of the (dim, n) points that lie on one.

        A point may lie at a feature's edge, where chords are short, so it is centred on them.
        """
        sizes = np.ptp(self._domain.bounds, axis=1)
        for axis in [*range(len(points))] * 2 + [None]:
            extents, is_narrow, heights = self._chords(function, points)
            kept = is_narrow.any(axis=1)
            points, extents, is_narrow, heights = (
                points[:, kept],
                extents[kept],
                is_narrow[kept],
                heights[kept],
            )
            if axis is not None:
                points[axis] += (extents[:, axis, 1] - extents[:, axis, 0]) / 2
        widths = np.where(is_narrow, extents.sum(axis=2), sizes)
        centres = _sampled(function, points)
        # A flat top is the mark of jumps. The extents are at least half the true ones.
        moves = np.eye(len(points))[..., None] * (extents.min(axis=2) * is_narrow).T
        beside = _sampled(function, np.hstack(list(points + moves))).reshape(points.shape)
        is_flat = (np.abs(beside - centres) < _FLAT * np.abs(heights)).all(axis=0)
        return [
            Feature(points[:, k], widths[k], centres[k], centres[k] - heights[k], is_flat[k])
            for k in np.flatnonzero(~self._are_on_bodies(function, points, heights))
        ]

    def _chords(self, function: Function, points: Floats) -> tuple[Floats, Mask, Floats]:
        """Measure the peak at each point.

        Returns how far it reaches to each side along each axis, at half its height; along which
        axes it ends; and its height.
        """
        dim, (low, high) = len(points), np.transpose(self._domain.bounds)
        reaches = _WIDEST * np.outer(self.lattice.spacing, 0.5 ** np.arange(_RUNGS))[:, None]
        # The axes of these arrays are: coordinate, point, direction, side and rung.
        moves = np.eye(dim)[:, :, None, None] * reaches * np.array([[-1], [1]])
        around = points[:, :, None, None, None] + moves[:, None]
        is_in_box = ((low < around.T) & (high > around.T)).all(axis=-1).T
        beside = np.full(is_in_box.shape, np.nan)
        beside[is_in_box] = _sampled(function, around[:, is_in_box])
        centres = _sampled(function, points)[:, None, None, None]
        drops = centres - beside
        far, near = drops[..., :-2], drops[..., 2:]
        is_flat = (abs(far - near) < _CONFINED * abs(far)) & (abs(far) > _ROUNDING * abs(centres))
        # A feature may lie against a wall, and then has one side only.
        is_peak = (is_flat | np.isnan(far)).all(axis=2) & is_flat.any(axis=2)
        is_peak &= ~(far.prod(axis=2) < 0)
        falls = np.where(is_flat & is_peak[:, :, None], far, 0).reshape(len(far), far[:1].size or 1)
        heights = falls[np.arange(len(falls)), np.abs(falls).argmax(axis=1)]
        is_within = np.abs(drops) < np.abs(heights[:, None, None, None]) / 2
        is_within = np.logical_and.accumulate(is_within[..., ::-1], axis=3)[..., ::-1]
        extents = (is_within * reaches).max(axis=3)
        is_singular = is_peak[..., -1].any(axis=1, keepdims=True)
        return extents, is_peak.any(axis=2) & extents.any(axis=2) & ~is_singular, heights

    def _are_on_bodies(self, function: Function, points: Floats, heights: Floats) -> Mask:
        """A line that only grazes a large inclusion meets a narrow peak too."""
        dim, (low, high) = len(points), np.transpose(self._domain.bounds)[..., None, None]
        offsets = np.reshape(np.meshgrid(*[np.linspace(-4, 4, _WINDOW)] * dim), (dim, 1, -1))
        steps = np.reshape(self.lattice.spacing, (dim, 1, 1))
        around = np.clip(points[..., None] + offsets * steps, low, high)
        values = _sampled(function, around.reshape(dim, -1)).reshape(around.shape[1:])
        is_alike = abs(values - _sampled(function, points)[:, None]) < abs(heights[:, None]) / 2
        return np.asarray(is_alike.sum(axis=1) > _WINDOW ** (dim - 1) * _THICKEST_LAYER)

    def has_chessboard(self, diffusion: Function) -> bool:
        """Whether high and low values alternate round some point, in a plane of two axes."""
        values = self.values(diffusion)
        for axes in itertools.combinations(range(values.ndim), 2):
            plane = np.moveaxis(values, axes, (0, 1))
            square = plane[:-1, :-1], plane[1:, 1:], plane[1:, :-1], plane[:-1, 1:]
            diamond = plane[:-2, 1:-1], plane[2:, 1:-1], plane[1:-1, :-2], plane[1:-1, 2:]
            for a, b, c, d in (square, diamond):
                for one, other in (((a, b), (c, d)), ((c, d), (a, b))):
                    if (np.minimum(*one) > _CHESSBOARD_CONTRAST * np.maximum(*other)).any():
                        return True
        return False

    def _within(self, points: Floats) -> Floats:
        """Those whose nearest node of the sample is inside."""
        origin, spacing = np.array([self.lattice.origin, self.lattice.spacing])[..., None]
        nodes = np.clip(np.rint((points - origin) / spacing), 1, len(self._inside) - 2)
        return np.asarray(points[:, self._inside[tuple(nodes.astype(np.int64)[::-1])]])


def extreme_points(function: Function, points: Floats) -> Floats:
    """Of (dim, n) points, those at which the function is least and greatest, in any order given."""
    values = _sampled(function, points)
    if np.isnan(values).all():
        return points[:, :0]
    ties = [points[:, values == extreme] for extreme in (np.nanmin(values), np.nanmax(values))]
    return np.transpose([each[:, np.lexsort(each)[0]] for each in ties])


def _sampled(function: Function, points: Floats) -> Floats:
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(*points.copy())).real.astype(float)
        return np.where(np.isfinite(values), values, np.nan) * np.ones(points.shape[1])
    except Exception:  # The first solve reports what is wrong with a user's function.
        return np.full(points.shape[1], np.nan)


def _special_points(tree: Tree, domain: Domain) -> Floats:
    planes: list[list[Floats]] = [[np.array([a + 0.4871 * (b - a)])] for a, b in domain.bounds]
    points = []
    for part in itertools.islice(dict.fromkeys(_parts(tree)), _MOST_PARTS):
        names = variables(part)
        if len(names) == 1 and (name := names.pop()) != "r":
            axis = AXES.index(name)
            planes[axis].append(minima(_in_x(part), domain.bounds[axis : axis + 1])[0])
        else:
            points.append(minima(part, domain.bounds))
    axes = []
    for found, (low, high) in zip(planes, domain.bounds, strict=True):
        ends = np.unique(np.concatenate([*found, [low, high]]))
        # Only the middle of a narrow gap between two planes can lie in a narrow feature.
        is_narrow = np.diff(ends) < _WIDEST * (high - low) / _NODES[domain.dim]
        chosen = np.r_[(ends[1:] + ends[:-1])[is_narrow] / 2, ends[1:-1]]
        axes.append(chosen[: int(_MOST_POINTS ** (1 / domain.dim))])
    crossings = np.reshape(np.meshgrid(*axes), (domain.dim, -1))
    return np.hstack([crossings, *(each[:, : _MOST_POINTS // len(points)] for each in points)])


def _parts(tree: Tree) -> Iterator[Tree]:
    """Variables, sums and distances, and the difference of the sides of each comparison."""
    if isinstance(tree, str):
        yield tree
    if not isinstance(tree, Operation) or not variables(tree):
        return
    if tree.name in RELATIONS:
        yield Operation("-", tree.operands)
    elif tree.name in ("+", "-", "hypot", "sin", "cos", "max", "maximum"):
        yield tree
    for operand in tree.operands:
        yield from _parts(operand)


def _in_x(tree: Tree) -> Tree:
    if isinstance(tree, Operation):
        return Operation(tree.name, tuple(map(_in_x, tree.operands)))
    return "x" if isinstance(tree, str) else tree

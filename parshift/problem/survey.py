"""The one survey of a problem's coefficients, and the questions that discretisations ask of it.

A grid or a quadrature rule sees a coefficient only at its own points, and no error estimate can
respond to what lies between them. So each coefficient is read once, on a far finer sample. Splines
ask where to refine, a plain grid asks what it misjudges, and extrapolation asks how smooth the
coefficients are. Nothing here communicates, and each part is computed when it is first needed.

These are heuristics of ours, and their constants were chosen, not derived.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.lattice import Lattice
from parshift.problem.features import CHESSBOARD, VANISHING, Feature, Function, Probe, Term, sampled
from parshift.problem.poles import POLE_SCALE, Poles
from parshift.problem.samples import (
    NARROW,
    SCATTERED,
    Interior,
    Sample,
    Walls,
    extreme_along_an_axis,
    extreme_points,
    neighbours,
    range_around,
)
from parshift.problem.smoothness import Smoothness, has_chessboard, smoothness_of, vanishes
from parshift.problem.walls.conditions import Kind, WallConditions
from parshift.problem.weyl import WeylLaw

_HARMLESS_SHARE = 0.02
"""A grid may miss this share of a mode's kinetic energy, or of a coefficient's integral. Less would
warn of errors like those that the grid makes anyway."""
_SAFETY = 8.0
"""A mode may be twice its mean size at a feature, whose width is known to a factor of 2."""
_OPAQUE = 3.0
"""A barrier whose height times width is this, over the domain's length, counts as a wall."""
_POLE_SPACINGS = 2.5


class Surveyed:
    """One coefficient on its sample."""

    def __init__(
        self, name: str, term: Term, function: Function, sample: Sample, poles: Poles
    ) -> None:
        self.name, self.term, self.sample, self._poles = name, term, sample, poles
        self.is_on_walls = isinstance(sample, Walls)
        self.function = function
        self.has_breaks = isinstance(function, Expression) and bool(breaks(function.tree))
        """Whether its jumps are written as comparisons, which splines can follow."""

    @cached_property
    def summits(self) -> Probe:
        return self.sample.summits(self.function)

    @cached_property
    def features(self) -> list[Feature]:
        return self.away_from_poles(self.sample.features(self.function, self.summits))

    def away_from_poles(self, features: list[Feature]) -> list[Feature]:
        """A pole is treated as such, even if a guard such as max(r, 1e-6) makes it a peak."""
        reach, poles = POLE_SCALE * longest_side(self.sample.domain), self._poles.points.T
        # A sample on the pole's flank finds a peak that is as wide as it is far from the pole.
        return [
            each
            for each in features
            if self.is_on_walls
            or (np.abs(poles - each.point).max(axis=1) > max(reach, 2 * each.widths.min())).all()
        ]

    def features_finer_than(self, spacing: Floats) -> list[Feature]:
        """Those that a grid can't resolve."""
        least = 2 * spacing if self.is_on_walls else spacing
        found = [each for each in self.features if (each.widths < least).any()]
        if not self.is_on_walls or self.term is Term.WALL_KIND:
            return found
        # A point of the grid may fall on a peak of α, and then stands for all the wall in a cell.
        # That size is known, and needs no margin.
        cell = float(spacing.prod() / spacing.max())
        seen = (max(each.size * (spacing / each.widths).max(), cell) for each in found)
        pairs = zip(found, seen, strict=True)
        return [each._replace(size=max(each.size, size / _SAFETY)) for each, size in pairs]

    def places(self, lattice: Lattice) -> list[Lattice]:
        """Where a grid reads it, if the sample is fine enough to be compared with that."""
        if self.is_on_walls or lattice.node_count > SCATTERED:
            return []
        if self.term is not Term.STIFFNESS:
            return [lattice]
        midpoints = lattice.origin + np.diag(lattice.spacing) / 2
        return [replace(lattice, origin=tuple(each)) for each in midpoints]

    def is_spot(self, feature: Feature) -> bool:
        """Whether it is narrow in every direction."""
        return bool((feature.widths < NARROW * self.sample.steps.max()).all())

    def effect(self, feature: Feature, mode: "_Mode") -> Floats:
        """On the eigenvalue, by first-order perturbation theory."""
        share, (here, around) = feature.size / mode.volume, (feature.value, feature.around)
        if self.term is Term.POTENTIAL:
            is_reached = min(here, around) / mode.density < mode.value + mode.kinetic
            return (self.is_on_walls | is_reached) * share * abs(here - around) / mode.density
        if self.term is Term.WALL_KIND:
            # A free window adds a layer as deep as it is wide. A fixed patch has a capacity.
            width, length = feature.widths.min(), mode.volume ** (1 / len(feature.point))
            return share * (width if here else length**2 / width) * np.abs(mode.kinetic)
        ratio = here / around if here * around > 0 else 1.0
        if self.term is Term.MASS:
            return share * abs(ratio - 1) * np.abs(mode.value)
        return share * (max(ratio, 1 / ratio) - 1) * np.abs(mode.kinetic)


class _Mode(NamedTuple):
    """Some modes, each taken to be even over a volume and zero elsewhere."""

    value: Floats
    kinetic: Floats
    """The eigenvalue less the potential's part."""
    volume: Floats
    density: float
    """The mean of ρ."""


class Survey:
    """A constant is left out, so a problem with no other coefficients costs nothing."""

    def __init__(
        self,
        domain: Domain,
        coefficients: Mapping[str, tuple[Term, Function]],
        walls: WallConditions,
        poles: Poles,
        values_at: Callable[[Floats], Floats],
    ) -> None:
        """`values_at` gives the rows V, ρ and a at (dim, n) points."""
        self._domain, self._given, self._walls, self._poles = domain, coefficients, walls, poles
        self._values_at, self.interior = values_at, Interior(domain)

    @cached_property
    def _inside(self) -> list[Surveyed]:
        return [
            Surveyed(name, term, function, self.interior, self._poles)
            for name, (term, function) in self._given.items()
            if _varies(function)
        ]

    @cached_property
    def coefficients(self) -> list[Surveyed]:
        domain, walls, poles = self._domain, self._walls, self._poles
        found = list(self._inside)
        if domain.dim > 1 and walls.robin is not None and _varies(walls.robin):
            sample = Walls(domain, walls, (Kind.FREE,), is_dense=True)
            found += [Surveyed("robin coefficient", Term.POTENTIAL, walls.robin, sample, poles)]
        # A plane boundary is cut wherever the condition changes.
        if domain.dim == 3 and callable(condition := walls.neumann):
            is_dense = not isinstance(condition, Expression)
            sample = Walls(domain, walls, (Kind.FREE, Kind.FIXED), is_dense)
            found += [Surveyed("neumann condition", Term.WALL_KIND, condition, sample, poles)]
        return found

    @property
    def features(self) -> list[tuple[Surveyed, Feature]]:
        return [(each, feature) for each in self.coefficients for feature in each.features]

    def hidden_points(self, spacing: Floats) -> list[Probe] | None:
        """For each coefficient, points on the peaks and dips that points so far apart may miss.

        None if the sample is not fine enough to tell. It then has them among its `features`.
        """
        dim, sides = self._domain.dim, np.ptp(self._domain.bounds, axis=1)
        if not self.coefficients or (sides / spacing).max() ** dim > SCATTERED:
            return None
        pairs = ((each.sample, each.summits) for each in self.coefficients)
        return [at[sample.is_hidden(at, spacing)] for sample, at in pairs]

    def unresolved(self, lattice: Lattice, law: WeylLaw, highest: float) -> list[str]:
        """The coefficients that a grid with this Weyl law misjudges, for eigenvalues up to one."""
        if not self.coefficients:
            return []
        ground = law.value(1)
        gap, names = np.array(law.reach(ground, 1)), []
        for each in self.coefficients:
            missed = each.features_finer_than(np.array(lattice.spacing))
            effect = self.effect(each, missed, law.volume, np.array(ground), gap)
            if effect > _HARMLESS_SHARE * gap or any(
                self._is_misjudged(each, places, ground, highest) for places in each.places(lattice)
            ):
                names.append(each.name)
        return names

    def effect(
        self, of: Surveyed, features: list[Feature], volume: float, values: Floats, kinetic: Floats
    ) -> Floats:
        """How far some features of a coefficient may move eigenvalues, in a domain of this volume.

        `kinetic` is the eigenvalue less the potential's part. Spots add up, but a layer is among
        the features once for each of its points.
        """
        spots, layers = np.zeros((2, *values.shape))
        if features:
            modes = self._modes(volume, values, kinetic)
            for each in features:
                if of.is_spot(each):
                    spots = spots + of.effect(each, modes)
                else:
                    layers = np.maximum(layers, of.effect(each, modes))
        return _SAFETY * (spots + layers)

    def _modes(self, volume: float, values: Floats, kinetic: Floats) -> _Mode:
        """A mode fills the region where V < λρ, and at least a cube of side 1 / |k|.

        k is the wave number where V / ρ is least. For a mode that is bound to a wall, that region
        is empty, and |k| is the rate at which the mode decays.
        """
        sample = self._values_at(self.interior.points)
        potential, density, diffusion = sample[:, np.isfinite(sample).all(axis=0) & (sample[1] > 0)]
        if not len(density):
            return _Mode(values, kinetic, np.full(values.shape, volume), 1.0)
        order = np.argsort(floors := potential / density)
        masses = np.r_[0, np.cumsum(density[order])]
        share = masses[np.searchsorted(floors[order], values)] / masses[-1]
        squares = np.abs((values - floors.min()) * np.median(density / diffusion))
        cube = 1 / np.maximum(squares ** (self._domain.dim / 2), 1 / volume)
        return _Mode(values, kinetic, np.maximum(share * volume, cube), float(density.mean()))

    def features_among(self, points: Floats) -> list[Feature]:
        """The narrow ones at the coefficients' extremes on (dim, n) points, such as a grid's."""
        return [
            feature
            for each in self._inside
            for feature in each.away_from_poles(
                self.interior.features_at(each.function, extreme_points(each.function, points))
            )
        ]

    @cached_property
    def has_chessboard(self) -> bool:
        """Whether materials of very different diffusion alternate round a point."""
        return any(map(has_chessboard, self._stiffnesses))

    @cached_property
    def smoothness(self) -> Smoothness:
        found, step = Smoothness(), float(self.interior.steps.max())
        for each in self._inside:
            values = self.interior.values(each.function)
            found = found.joined(smoothness_of(values, step, each.term is Term.STIFFNESS))
        if any(map(vanishes, self._stiffnesses)):
            found = found._replace(obstacle=VANISHING)
        elif self.has_chessboard:
            found = found._replace(obstacle=CHESSBOARD)
        on_walls = [feature.widths.min() for each, feature in self.features if each.is_on_walls]
        found = found.joined(Smoothness(spacing=min(on_walls, default=math.inf) / 2))
        return self.with_features(found, (feature for _, feature in self.features))

    def with_features(self, smoothness: Smoothness, features: Iterable[Feature]) -> Smoothness:
        """A feature that the lattice is too coarse to classify is taken to have jumps."""
        width = min((float(each.widths.min()) for each in features), default=math.inf)
        if width > (NARROW - 1) * self.interior.steps.max():
            return smoothness
        return smoothness.joined(Smoothness(1.0, width / 2))

    @cached_property
    def _stiffnesses(self) -> list[Floats]:
        return [self.interior.values(c.function) for c in self._inside if c.term is Term.STIFFNESS]

    def _is_misjudged(
        self, coefficient: Surveyed, lattice: Lattice, ground: float, highest: float
    ) -> bool:
        """Compare the sample with the grid's nodes, in the cells around those away from the walls.

        One test is of the energy that the grid misses in peaks and dips, against the kinetic energy
        of a constant ground state. A peak leaves the range of the nodes nearby, which a step never
        does. The other is of the coefficient's integral, and finds a layer a few nodes wide.
        """
        term = coefficient.term
        nodes = self._nodes(lattice, self.interior.all_points(coefficient.function))
        seen = nodes.values(coefficient.function)
        if not len(nodes.cell):
            return False
        true = sampled(coefficient.function, nodes.between)
        if np.isnan(true).any() or (term is not Term.POTENTIAL and true.min() <= 0):
            return True  # It is valid at the nodes but not between them: an infinite peak.
        if term is Term.STIFFNESS:
            seen, true = 1 / seen, 1 / true
        # A node that is itself on a peak is compared with all of its cell.
        is_on_peak = extreme_along_an_axis(seen, strictly=True)
        low, high = (np.where(is_on_peak, seen, each).ravel() for each in range_around(seen))
        seen, expected = seen.ravel(), np.clip(true, low[nodes.cell], high[nodes.cell])
        potential, density, diffusion = at_nodes = np.full((3, nodes.inside.size), np.nan)
        at_nodes[:, nodes.inside.ravel()] = self._values_at(nodes.points)
        kinetic = np.maximum(ground * density - potential, 0)
        if term is Term.POTENTIAL:
            # Where the potential exceeds the eigenvalue, a mode is too small to feel its details.
            top = highest * density
            is_reached = range_around(seen.reshape(lattice.shape[::-1]))[0].ravel() <= top
            wells = np.minimum(true, top[nodes.cell]) - np.minimum(expected, top[nodes.cell])
            opaque = _OPAQUE * diffusion / min(lattice.spacing) / longest_side(self._domain)
            barriers = np.abs(nodes.sums(true - expected - wells)) * is_reached
            missed = np.abs(nodes.sums(wells)) + np.minimum(barriers, opaque * nodes.sums(1.0))
            true, seen = np.maximum(ground * density[nodes.cell] - true, 0), kinetic
        else:
            scale = seen if term is Term.MASS else high
            missed = np.abs(nodes.sums(true - expected)) / scale * kinetic
        if np.nansum(missed) > _HARMLESS_SHARE * np.nansum(kinetic * nodes.sums(1.0)):
            return True
        errors = nodes.weights * (true - seen[nodes.cell])
        # The sample's own error is at most about that of as many random points.
        noise = np.sqrt(errors @ errors)
        return bool(abs(errors.sum()) - noise > _HARMLESS_SHARE * (nodes.weights @ true))

    def _nodes(self, lattice: Lattice, between: Floats) -> "_Nodes":
        inside = self._domain.sample(lattice, lattice.whole).inside
        origin, spacing = np.array([lattice.origin, lattice.spacing])
        is_inner = np.logical_and.reduce(
            [each == 1 for axis in range(lattice.dim) for each in neighbours(inside * 1.0, axis)]
        )
        # No grid resolves a pole, and an integrable one need not be resolved.
        poles = self._poles
        for point in poles.points.T[(poles.codimension == lattice.dim) & (poles.order < 2)]:
            places = zip(lattice.shape, (point - origin) / spacing, strict=True)
            near = [np.abs(np.arange(count) - place) <= _POLE_SPACINGS for count, place in places]
            is_inner[np.ix_(*near[::-1])] = False
        cell = np.zeros(between.shape[1], np.int64)
        for axis in reversed(range(lattice.dim)):
            index = ((between[axis] - origin[axis]) / spacing[axis] + 0.5).astype(np.int64)
            cell = cell * lattice.shape[axis] + np.clip(index, 0, lattice.shape[axis] - 1)
        at = np.flatnonzero((inside & is_inner).ravel()[cell])
        between = between.take(at, axis=1)
        weights = self._domain.measure.weight(between[0]) * np.ones(len(at))
        points = np.array(lattice.points(np.nonzero(inside)[::-1]))
        return _Nodes(inside, points, between, np.take(cell, at), weights / weights.max(initial=0))


class _Nodes(NamedTuple):
    """A grid's nodes, and the sample's points in the cells around some of them."""

    inside: Mask
    points: Floats
    between: Floats
    cell: Integers
    """For each of those, the flat position of its node."""
    weights: Floats

    def values(self, function: Function) -> Floats:
        values = np.full(self.inside.shape, np.nan)
        values[self.inside] = sampled(function, self.points)
        return values

    def sums(self, values: Floats | float) -> Floats:
        """The integral over each cell, up to a common factor."""
        return np.bincount(self.cell, self.weights * values, self.inside.size).astype(np.float64)


def _varies(function: Function) -> bool:
    return not isinstance(function, Expression) or bool(function.variables)

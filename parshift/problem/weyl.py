"""Weyl's law: the smooth part of the eigenvalue counting function.

With k² = (λρ − V) / a, and c(d) the volume of the unit ball over (2π)^d,

    N(λ) ≈ c(d) ∫ k^d dx ∓ c(d − 1) / 4 ∮ k^(d − 1) ds,

with − on fixed walls and + on Neumann walls (Baltes and Hilf, Spectra of Finite Systems, 1976, for
constant coefficients). A Robin wall lies between them, by the phase with which it reflects.

A solid's edge of the angle θ adds (1 / π) ∫ c k ds, where c is the term of a plane corner:
(π² − θ²) / (24 π θ) between two fixed or two free walls, and −(π² + 2 θ²) / (48 π θ) between one of
each. The curvature of a face has a term of the same order, which is left out.

A thin domain has no mode until half a wave fits across it, and then has them far closer together.
The two terms know nothing of that, so its count is bounded by that of a `ThinBox`.

The law tells the solvers where to look, gives the scale against which an eigenvalue near zero is
measured, and is drawn beside a computed spectrum.
"""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from parshift.arrays import Floats
from parshift.problem.selection import Between, Indices, Selection

Wave = TypeVar("Wave", float, Floats)

_BISECTIONS = 200
_INVERSE_TOLERANCE = 1e-5
"""Of `value`, relative to its height above the bottom of the potential."""
_LEAST_RELATIVE_REACH = 1e-9
"""Keeps `reach` positive where that tolerance makes two values equal."""
_BOTTOM_MARGIN = 0.05
"""In mean gaps. A constant mode lies at the very bottom of the potential, and a bound must not."""


class WallRule(NamedTuple):
    """A quadrature rule on the boundary."""

    weights: Floats
    sample: Floats
    """Rows V, ρ and a."""
    alpha: Floats
    """Infinite on a fixed wall."""


class EdgeRule(NamedTuple):
    """A quadrature rule on a solid's edges."""

    weights: Floats
    angles: Floats
    sample: Floats
    """Rows V, ρ and a."""
    alpha: Floats
    """A row for each of the two walls; infinite on a fixed one."""

    def term(self, value: float) -> float:
        """Of the count. A Robin wall counts as partly fixed and partly free, by its phase.

        That is exact for k far below and far above α / a, and an interpolation in between.
        """
        (potential, density, diffusion), angles = self.sample, self.angles
        with np.errstate(all="ignore"):  # The points may meet a singularity.
            waves = np.sqrt(np.maximum((value * density - potential) / diffusion, 0))
            signs = np.minimum(4 / np.pi * np.arctan2(waves, self.alpha / diffusion) - 1, 1)
            alike = (np.pi**2 - angles**2) / (24 * np.pi * angles)
            mixed = -(np.pi**2 + 2 * angles**2) / (48 * np.pi * angles)
            terms = waves * (mixed + (alike - mixed) * (1 + signs.prod(axis=0)) / 2)
        return float(self.weights @ np.nan_to_num(terms, posinf=0, neginf=0) / np.pi)


class ThinBox(NamedTuple):
    """A box with about the spectrum of a thin domain, or a lower one."""

    sides: tuple[float, ...]
    least_waves: tuple[float, ...]
    """Along each side: π over its length between fixed walls, and 0 between free ones."""
    is_prism: bool
    """Whether it is the bounding box, and the domain is everywhere as thick as it."""

    @property
    def least_wave(self) -> float:
        return math.hypot(*self.least_waves)

    def waves_along(self, wave: Wave) -> list[Wave]:
        """For each side, the most of a wave number that the other sides leave to it."""
        spare = (wave * wave - self.least_wave**2) * (wave > self.least_wave)
        return [(least * least + spare) ** 0.5 for least in self.least_waves]

    def count(self, wave: Wave) -> Wave:
        """The product of the numbers of modes along the sides, with the lowest counted as half."""
        total = 1.0 + 0 * (wave > 0)
        for along, least, side in zip(
            self.waves_along(wave), self.least_waves, self.sides, strict=True
        ):
            total = total * (1 + (along - least) * side / math.pi)
        return (total - 0.5) * (wave > self.least_wave)  # type: ignore[return-value]

    def wave(self, count: float) -> float:
        """At which the modes along the longest side alone make up a count."""
        side, least = max(zip(self.sides, self.least_waves, strict=True))
        along = count * math.pi / side
        return math.sqrt(self.least_wave**2 + along * (along + 2 * least))


class WeylLaw:
    """Nothing here communicates: every rank holds the same small sample of the coefficients."""

    anisotropy = 1.0
    """The wave number along a tensor's axis of least diffusion, over that for its mean."""
    field: Floats | None = None
    """Samples of the vector potential, if there is one: rows of V / ρ, of |A| and of weights."""

    def __init__(
        self,
        dim: int,
        volume: float,
        boundary: float,
        sample: Floats | None = None,
        length: float = 0.0,
        attraction: float = 0.0,
        weights: Floats | None = None,
        box: ThinBox | None = None,
    ) -> None:
        """`boundary` is the measure of the fixed walls less that of the free ones.

        `sample` has rows V, ρ and a, at points that stand for equal volumes, or for `weights`. The
        default is the Laplacian. Where free walls prevail, a thin domain has at least the modes of
        a string of its `length`. `attraction` is the largest −α / a: a mode on that wall decays at
        this rate.
        """
        sample = np.array([[0.0], [1.0], [1.0]]) if sample is None else sample
        starts = np.flatnonzero(np.r_[True, np.diff(sample).any(axis=0)])
        self._potential, self._density, self._diffusion = sample[:, starts]
        weights = np.ones(sample.shape[1]) if weights is None else weights
        self._shares = np.add.reduceat(weights, starts) / weights.sum()
        self._dim, self.volume = dim, volume
        self._factor = float(volume) * _ball_volume(dim) / (2 * math.pi) ** dim
        edge = float(boundary) * _ball_volume(dim - 1) / (2 * math.pi) ** (dim - 1) / 4
        self._offset = max(edge, 0) / (dim * self._factor)
        self._gain, self._string = max(-edge, 0), float(length) / math.pi if edge <= 0 else 0.0
        self.attraction, self.box = attraction, box
        self._constants = sample[:, 0].tolist() if len(starts) == 1 else None
        self._bottom = float(np.min(self._potential / self._density))

    def _waves(self, value: float) -> Floats:
        """k, at each point of the sample."""
        with np.errstate(over="ignore"):
            return np.sqrt(np.maximum(value * self._density - self._potential, 0) / self._diffusion)

    def two_terms(self, value: float, walls: WallRule) -> float:
        """The law as it stands, with the boundary's term from a rule instead of from `boundary`."""
        dim, (potential, density, diffusion) = self._dim, walls.sample
        with np.errstate(all="ignore"):  # The points may meet a singularity.
            squares = np.nan_to_num((value * density - potential) / diffusion, posinf=0)
            terms = np.nan_to_num(_wall_terms(dim, squares, walls.alpha / diffusion))
        edge = _ball_volume(dim - 1) / (2 * math.pi) ** (dim - 1) * walls.weights @ terms
        return float(self._factor * self._shares @ self._waves(value) ** dim + edge)

    def count(self, value: float) -> float:
        """About how many eigenvalues lie below the value.

        The term of the fixed walls enters as an offset of the wave number, so the count only rises.
        """
        if self.box is None:
            return self._bulk_count(value)
        if self._constants:
            potential, density, diffusion = self._constants
            wave = math.sqrt(max(float(value) * density - potential, 0) / diffusion)
            return min(self._bulk_count(value), self.box.count(wave))
        with np.errstate(over="ignore"):
            in_box = float(self._shares @ self.box.count(self._waves(value)))
        return min(self._bulk_count(value), in_box)

    def _bulk_count(self, value: float) -> float:
        if self._constants:  # Each inverse takes many counts, and NumPy is slow on one number.
            potential, density, diffusion = self._constants
            wave = math.sqrt(max(float(value) * density - potential, 0) / diffusion) - self._offset
            if wave <= 0:
                return 0.0
            power = math.prod([wave] * (self._dim - 1))  # Unlike **, it may overflow.
            if power * wave < math.inf:
                return max((self._factor * wave + self._gain) * power, self._string * wave)
        with np.errstate(over="ignore"):
            waves = np.maximum(self._waves(value) - self._offset, 0)
            counts = self._factor * waves**self._dim
            if self._gain or self._string:
                counts += self._gain * waves ** (self._dim - 1) * (waves > 0)
                counts = np.maximum(counts, self._string * waves)
            return float(self._shares @ counts)

    def likely_bottom(self, floor: float) -> float:
        """A value a little below the spectrum of a problem with free walls and this least V / ρ.

        It is sure to be so only if no wall attracts.
        """
        # A right-angled corner binds a mode twice as deeply as a flat wall does.
        binding = self._dim * self.attraction**2 * np.median(self._diffusion / self._density)
        return floor - _BOTTOM_MARGIN * self.reach(floor, 1) - 1.1 * float(binding)

    def value(self, count: float) -> float:
        """The inverse of `count`, by bisection."""
        square = (self._offset + (max(count, 0) / self._factor) ** (1 / self._dim)) ** 2
        tolerance = _INVERSE_TOLERANCE
        if self.box:
            square = max(square, self.box.wave(max(count, 0)) ** 2)
            tolerance *= max((min(self.box.sides) / max(self.box.sides)) ** 2, 1e-10)
        low = bottom = self._bottom
        high = float(((square * self._diffusion + self._potential) / self._density).max())
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if high - low <= tolerance * (high - bottom):
                break
            low, high = (middle, high) if self.count(middle) <= count else (low, middle)
        return high

    def eigenvalue(self, index: int) -> float:
        """A rough value of the eigenvalue with this index, counted from 1."""
        return self.value(index - 0.5)

    def span(self, selection: Selection) -> tuple[float, float]:
        """Rough values of the lowest and the highest eigenvalue that a selection takes."""
        if isinstance(selection, Indices):
            return self.eigenvalue(selection.first), self.eigenvalue(selection.last)
        ground = self.eigenvalue(1)
        if isinstance(selection, Between):
            return max(selection.low, ground), max(selection.high, ground)
        if not math.isfinite(middle := self.count(selection.shift)):
            return selection.shift, selection.shift
        first = max(middle - selection.count / 2, 0.5)
        return self.value(first), self.value(first + selection.count)

    def bulk_wave_number(self, value: float, share: float = 0.9) -> float:
        """The local wave number that this share of the eigenfunctions' oscillation stays below.

        The highest of all would follow the very bottom of a narrow well.
        """
        waves = self._waves(value)
        if self._constants:
            return float(waves[0])
        order = np.argsort(waves)
        with np.errstate(over="ignore"):
            counts = np.cumsum((self._shares * waves**self._dim)[order])
        return float(waves[order[np.searchsorted(counts, share * counts[-1])]])

    def wave_number(self, value: float, share: float = 0.9) -> float:
        """The same along the worst axis, or the rate of decay from an attracting wall."""
        isotropic = max(self.bulk_wave_number(value, share), self.attraction)
        return self.anisotropy * isotropic + self.field_wave_number(value)

    def field_wave_number(self, value: float) -> float:
        """What A adds to the wave number, where a mode of this eigenvalue oscillates."""
        if self.field is None:
            return 0.0
        _, sizes, weights = self.field[:, self.field[0] <= max(value, self.field[0].min())]
        return upper_quartile(sizes, weights)

    def in_mesh(self, waves: Floats, value: float) -> Floats:
        """From local wave numbers to those that the mesh must resolve along the worst axis."""
        return np.asarray(self.anisotropy * waves + self.field_wave_number(value) * (waves > 0))

    def share_above(self, value: float, wave: float) -> float:
        """Of the domain, in which a mode of this eigenvalue has a higher local wave number."""
        return float(self._shares @ (self.in_mesh(self._waves(value), value) > wave))

    def reach(self, value: float, eigenvalues: float) -> float:
        """The width of an interval from the value upwards that holds this many eigenvalues."""
        # In 1D the free ends make the count jump at the bottom, and that jump has no width.
        count = max(self.count(value), (self._gain - 0.5) * (self._dim == 1))
        width = self.value(count + eigenvalues) - self.value(count)
        return max(width, _LEAST_RELATIVE_REACH * abs(value))


def upper_quartile(values: Floats, weights: Floats) -> float:
    """The value below which three quarters of the total weight lies."""
    order = np.argsort(values)
    return float(values[order[np.searchsorted(np.cumsum(weights[order]), 0.75 * weights.sum())]])


def _ball_volume(dim: int) -> float:
    return float(math.pi ** (dim / 2) / math.gamma(dim / 2 + 1))


def _wall_terms(dim: int, squares: Floats, rates: Floats) -> Floats:
    """For k² and κ = α / a: the integral of θ / π − 1/4 over the wave vectors along the wall.

    θ = arccot(κ / q) is the phase of a wave with the normal wave number q. A negative κ also binds
    a mode to the wall for each wave vector shorter than √(k² + κ²).
    """
    k, totals = np.sqrt(np.maximum(squares, 0)), np.maximum(squares + rates**2, 0)
    phases = np.arctan2(k, rates)
    softening = (
        phases / np.pi,
        (np.sqrt(totals) - rates) / 2,
        (totals * phases - rates * k) / np.pi,
    )
    # Rounding would spoil these differences for a wall that is all but fixed.
    terms = np.where(rates > 1e6 * k, 0.0, softening[dim - 1]) - k ** (dim - 1) / 4
    return np.where(
        squares > 0, terms, np.where((rates < 0) & (totals > 0), totals ** ((dim - 1) / 2), 0)
    )

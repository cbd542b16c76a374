"""Aharonov-Bohm flux lines in the plane, regularised for splines. Nothing here communicates.

About a flux of n + ν quanta, with a whole n and |ν| up to about 1/2, a mode is r^|ν| exp(inθ)
(Aharonov and Bohm, Phys. Rev. 115, 1959). The factor exp(inθ) is a change of gauge, which the
splines leave out as they do a Bloch phase.

For a small ν, no grading resolves r^|ν|. So the rest of the flux is spread over a Gaussian core of
radius ε, and the potential a |B| is added there. The mode is then smooth within the core, and at
the energy 0 it is exactly r^|ν| beyond it (Aharonov and Casher, Phys. Rev. A 19, 1979). The next
harmonic, r^(1 − |ν|), moves an eigenvalue by about ε^(2 − 2|ν|), which decides ε.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, NDArray
from parshift.geometry.arcs import projections
from parshift.geometry.boundary import Boundary
from parshift.problem.gauge import Gauge

CORE_ERROR = 1e-12
"""The relative error that a core may cause: ε^(2 − 2|ν|), with ε over the domain's size."""
_CLEARANCE = 1e-5
"""The least distance from a core to a wall, interface or other line, over the domain's size."""
_RADII = np.array([1e-12, 1e-10, 1e-8, 1e-6])
"""The radii at which a pole is examined, over the domain's size. The third gives its flux."""
_ROUNDED_AT = 0.5129
"""The share of a quantum from which n is rounded up. A flux of 1/2 is common, and a small change
of it must not change the gauge."""


class FluxLines(NamedTuple):
    points: NDArray[np.complex128]
    """As x + iy."""
    windings: Floats
    """n, the whole number of quanta that the change of gauge removes."""
    fractions: Floats
    """ν, the remaining flux in quanta."""
    cores: Floats
    """The radius ε of each core, or 0 for none."""

    @classmethod
    def none(cls) -> "FluxLines":
        return cls(np.empty(0, complex), *np.empty((3, 0)))

    @classmethod
    def of(cls, gauge: Gauge, poles: Floats, size: float) -> "FluxLines":
        """Pick the (2, n) poles near which A is a multiple of ∇θ. The lines get no cores yet."""
        points = poles[0] + 1j * poles[1]
        around = _circles(points, size)
        x, y = gauge.sampled(np.array([around.real, around.imag]))
        moments = (x + 1j * y) * (around - points[:, None, None]).conj()
        fluxes = moments[:, 2].imag.mean(axis=1)
        deviations = np.abs(moments - 1j * fluxes[:, None, None]).max(axis=(1, 2), initial=0)
        at = np.flatnonzero(deviations < 1e-2 * np.abs(fluxes))
        windings = np.floor(fluxes[at] + 1 - _ROUNDED_AT)
        return cls(points[at], windings, fluxes[at] - windings, np.zeros(len(at)))

    def with_cores(
        self, values_at: Callable[[Floats], Floats], shape: Boundary, size: float
    ) -> "FluxLines":
        """Give a core to each line that has no other feature near it.

        `values_at` gives V, ρ and a, which must be nearly constant round the line.
        """
        around = _circles(self.points, size).ravel()
        values = values_at(np.array([around.real, around.imag]))
        values = values.reshape(3, len(self.points), -1)
        scales = np.abs(values).min(axis=2)
        scales[0] += scales[2] / size**2
        is_plain = (np.ptp(values, axis=2) < 1e-2 * scales).all(axis=0)
        places = np.array([self.points.real, self.points.imag])
        is_plain[projections(shape, places, _CLEARANCE * size)[0]] = False
        is_plain &= (np.abs(self.points[:, None] - self.points) < _CLEARANCE * size).sum(1) == 1
        return self._replace(
            cores=is_plain * size * CORE_ERROR ** (0.5 / (1 - np.abs(self.fractions)))
        )

    def phases(self, points: Floats | Sequence[Floats]) -> NDArray[np.complex128]:
        """exp(inθ), for all the lines together."""
        angles = (n * np.angle(points[0] + 1j * points[1] - p) for p, n, _, _ in self._each)
        return np.asarray(np.exp(1j * sum(angles)))

    def removed(self, points: Floats) -> Floats:
        """The part of A that the gauge and the cores remove, as (2, ...): ∇(nθ) outside cores."""
        found = np.zeros(points.shape[1:], complex)
        for centre, windings, fraction, core in self._each:
            offsets = points[0] + 1j * points[1] - centre
            squares = np.maximum(np.abs(offsets) ** 2, 1e-200)
            flux = windings + (fraction * _gaussian(squares, core) if core else 0)
            found += 1j * offsets * (flux / squares)
        return np.array([found.real, found.imag])

    def fields(self, points: Floats) -> Floats | float:
        """|B| in the cores."""
        places = points[0] + 1j * points[1]
        return sum(
            2 * abs(fraction) / core**2 * _gaussian(np.abs(places - centre) ** 2, core)
            for centre, _, fraction, core in self._each
            if core
        )

    @property
    def _each(self) -> list[tuple[complex, float, float, float]]:
        return list(zip(*self, strict=True))


def _circles(centres: NDArray[np.complex128], size: float) -> NDArray[np.complex128]:
    """(centres, radii, points on each)."""
    directions = np.exp(1j * (0.1 + np.linspace(0, 2 * np.pi, 16, endpoint=False)))
    return np.asarray(centres[:, None, None] + size * _RADII[:, None] * directions)


def _gaussian(squares: Floats, radius: float) -> Floats:
    ratios = squares / radius**2
    return np.asarray(np.exp(-np.minimum(ratios, 50)) * (ratios < 50))

"""The vector potential after a change of gauge, which covers both fields and Bloch phases.

A mode is written u = exp(i k·x) v, with a constant k, and the splines stand for v. Then

    (∇ − iA) u = exp(i k·x) (∇ − i(A − k)) v.

Along a periodic axis k is the Bloch vector, taken in the first Brillouin zone, and v is periodic.
Along the others it is the constant part of A, so that v varies no faster in a domain that lies far
from the origin. All vectors here are in the coordinates of the mesh.
"""

from collections.abc import Callable, Sequence

import numpy as np

from parshift.arrays import Floats
from parshift.expressions import Expression
from parshift.frozen import frozen
from parshift.geometry.domain import Bounds
from parshift.problem.features import sampled
from parshift.problem.tensors import Entry, constant_of

_WHOLE_TURN = 1e-14
"""A Bloch phase this near a whole number of turns, relatively, is taken to be one."""


def _offset(entry: Entry, bounds: Bounds) -> float:
    """The constant part of an entry of A, which the gauge removes: its median, or else 0.

    The median counts only if it exceeds the entry's spread, and turns the phase by 2π in the box.

    A Python function gets none, since a file could not give it again.
    """
    if not isinstance(entry, Expression):
        return 0.0
    axes = [low + (high - low) * (np.arange(8) + 0.5) / 8 for low, high in bounds]
    values = sampled(entry, np.array(np.meshgrid(*axes)).reshape(len(axes), -1))
    low, median, high = np.percentile(np.nan_to_num(values), [10, 50, 90])
    return float(median) * (abs(median) > max(high - low, 2 * np.pi / np.ptp(bounds, axis=1).max()))


@frozen(eq=False)
class Gauge:
    """A − k = `components` @ `entries` + `slopes` @ x − `wave`."""

    entries: tuple[Entry, ...]
    components: Floats
    slopes: Floats
    wave: Floats
    """k."""

    @classmethod
    def of(
        cls,
        bounds: Bounds,
        periodic: Sequence[int],
        axes: Floats,
        entries: tuple[Entry, ...],
        magnetic: Sequence[float],
        bloch: Sequence[float],
    ) -> "Gauge":
        """The columns of `axes` are the mesh's unit vectors. The last three may be empty."""
        dim, at = len(bounds), list(periodic)
        field = np.pad(np.array(magnetic, np.float64), (3 - len(magnetic), 0))
        slopes = axes.T @ (np.cross(field, np.eye(3)).T / 2)[:dim, :dim] @ axes
        wave, steps = slopes @ np.mean(bounds, axis=1), 2 * np.pi / np.ptp(bounds, axis=1)[at]
        wave += axes.T[:, : len(entries)] @ [_offset(each, bounds) for each in entries]
        turns = (np.array(bloch) @ axes[np.ix_(at, at)] if bloch else 0.0) / steps
        rest = turns - np.rint(turns)
        wave[at] = steps * rest * (np.abs(rest) > _WHOLE_TURN * np.abs(turns))
        given = [k for k, each in enumerate(entries) if constant_of(each) != 0]
        return cls(tuple(entries[k] for k in given), axes.T[:, given], slopes, wave)

    def __bool__(self) -> bool:
        """Whether it makes the problem complex."""
        return bool(self.entries or self.slopes.any() or self.wave.any())

    def at(
        self, positions: Callable[[], Floats], values: Callable[[Entry], Floats | float]
    ) -> list[Floats | float]:
        """Each component at some points. A constant stays a number, which saves later work."""
        entries = [values(each) for each in self.entries]
        terms = [*entries, *(positions() if self.slopes.any() else [0.0] * len(self.wave))]
        rows = np.hstack([self.components, self.slopes]).tolist()
        return [
            sum((c * term for c, term in zip(row, terms, strict=True) if c), -float(k))
            for row, k in zip(rows, self.wave, strict=True)
        ]

    def sampled(self, points: Floats) -> Floats:
        """(dim, ...), at points of that shape. NaN where it is not finite."""
        parts = self.at(lambda: points, lambda entry: sampled(entry, points))
        return np.array([np.broadcast_to(each, points.shape[1:]) for each in parts])

    def phases(self, points: Floats | Sequence[Floats]) -> Floats:
        """exp(i k·x)."""
        return np.asarray(np.exp(1j * sum(k * x for k, x in zip(self.wave, points, strict=True))))

    def fluxes(self, points: Floats, radius: float) -> Floats:
        """The flux through a small circle about each of (dim, n) points, in quanta of 2π.

        A solid takes the largest of three orthogonal circles, since one of them encloses any line.
        """
        dim, angles = len(points), np.linspace(0, 2 * np.pi, 256, endpoint=False) + 0.1
        found = np.zeros((3, points.shape[1]))
        for plane in range(dim * (dim - 1) // 2):
            offsets, steps = np.zeros((2, dim, 1, len(angles)))
            at = [plane, (plane + 1) % dim]
            offsets[at, 0] = np.cos(angles), np.sin(angles)
            steps[at, 0] = -np.sin(angles), np.cos(angles)
            values = self.sampled(points[..., None] + radius * offsets)
            found[plane] = radius * np.nan_to_num((values * steps).sum(axis=0).mean(axis=1))
        return np.asarray(np.abs(found).max(axis=0))

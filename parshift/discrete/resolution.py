"""What a grid's coefficients say of its spectrum before any solve: Weyl's law, wavelengths."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.operator import Operator
from parshift.parallel import largest, total

_SAMPLES = 4096


def _ball_volume(dim: int) -> float:
    return float(math.pi ** (dim / 2) / math.gamma(dim / 2 + 1))


def _edge_diffusion(op: Operator, rows: slice) -> Floats:
    """The diffusion on each edge of these unknowns; too high at a cut, too low at a barrier."""
    diffusion: Floats = op.stencil.conductance[:, rows] * np.repeat(op.spacing, 2)[:, None] ** 2
    # Near a centre, a shell's inner sphere is far smaller than its volume suggests.
    return diffusion[1:] if op.has_centre else diffusion


def _boundary_measure(op: Operator) -> float:
    """Exact for faces along the axes and the diagonals, and within a tenth otherwise."""
    rows = [np.flatnonzero(neighbours == op.wall) for neighbours in op.stencil.neighbours]
    touching, which = np.unique(np.concatenate(rows), return_inverse=True)
    faces = np.zeros((op.dim, len(touching)))
    axes = np.repeat(np.arange(2 * op.dim) // 2, [len(part) for part in rows])
    np.add.at(faces, (axes, which), math.prod(op.spacing) / np.take(op.spacing, axes))
    return float(total(op.comm, np.linalg.norm(faces, axis=0).sum()))


class WeylLaw:
    """The smooth counting function, from a sample of the nodes that every rank holds.

    The boundary term enters as an offset of the wave number, which keeps the count monotonic.
    """

    def __init__(self, op: Operator) -> None:
        rows = slice(0, None, max(1, op.size // max(_SAMPLES, 8 * op.comm.size)) | 1)
        diffusion = np.sort(_edge_diffusion(op, rows), axis=0)[op.dim - 1]
        local = np.array([op.potential[rows], op.mass[rows], diffusion])
        sample = np.hstack(op.comm.allgather(local))
        starts = np.flatnonzero(np.r_[True, np.diff(sample).any(axis=0)])
        self._potential, self._mass, self._diffusion = sample[:, starts]
        self._shares = np.diff(np.r_[starts, sample.shape[1]]) / sample.shape[1]
        self._dim = dim = op.dim
        volume = op.size * math.prod(op.spacing)
        self._factor = volume * _ball_volume(dim) / (2 * math.pi) ** dim
        edge = _boundary_measure(op) * _ball_volume(dim - 1) / (2 * math.pi) ** (dim - 1) / 4
        self._offset = edge / (dim * self._factor)

    def count(self, value: float) -> float:
        """About how many eigenvalues lie below the value."""
        with np.errstate(over="ignore"):
            squares = np.maximum(value * self._mass - self._potential, 0) / self._diffusion
            waves = np.maximum(np.sqrt(squares) - self._offset, 0)
            return self._factor * float(self._shares @ waves**self._dim)

    def value(self, count: float) -> float:
        """The inverse of `count`."""
        bottom = float(np.min(self._potential / self._mass))
        square = (self._offset + (max(count, 0) / self._factor) ** (1 / self._dim)) ** 2
        low = bottom
        high = float(np.max((square * self._diffusion + self._potential) / self._mass))
        for _ in range(200):
            middle = (low + high) / 2
            if high - low <= 1e-5 * (high - bottom):
                break
            low, high = (middle, high) if self.count(middle) <= count else (low, middle)
        return high

    def reach(self, value: float, eigenvalues: float) -> float:
        """The width of an interval from the value upwards that holds this many eigenvalues."""
        count = self.count(value)
        return max(self.value(count + eigenvalues) - self.value(count), 1e-9 * abs(value))


_laws: "WeakKeyDictionary[Operator, WeylLaw]" = WeakKeyDictionary()


def weyl_law(op: Operator) -> WeylLaw:
    """Collective."""
    if op not in _laws:
        _laws[op] = WeylLaw(op)
    return _laws[op]


def eigenvalue_estimate(op: Operator, index: int) -> float:
    """A rough value of the eigenvalue with this index. Collective."""
    return weyl_law(op).value(index - 0.5)


def wave_number(op: Operator, value: float) -> float:
    """The largest local wave number of an eigenfunction with this eigenvalue. Collective."""
    squares = [
        np.max((value * op.mass[rows] - op.potential[rows]) / _edge_diffusion(op, rows).min(axis=0))
        for rows in op.batches()
    ]
    return math.sqrt(max(largest(op.comm, squares), 0.0))


def resolving_spacing(op: Operator, value: float, nodes_a_wavelength: float) -> float:
    """The spacing that gives the shortest local wavelength this many nodes. Collective."""
    wave = wave_number(op, value)
    return 2 * math.pi / (wave * nodes_a_wavelength) if wave else math.inf

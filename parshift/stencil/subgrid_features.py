"""Wells, barriers and layers of a coefficient that are too narrow for the grid.

The test is a heuristic of ours. Each coefficient is sampled between the nodes, along the grid
lines. It is unresolved if either of two errors exceeds a small share of its reference:

- The energy that the grid misses in peaks and dips, against the ground state's kinetic energy. A
  peak or dip leaves the range of the values at a node's two neighbours, which a step never does.
- The error of the grid's quadrature of the coefficient, against that integral. This finds a layer
  a few nodes wide.

The constants were chosen, not derived. They decide whether there is a warning, and whether a grid
that we chose is refined.
"""

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.geometry.sampling import evaluate
from parshift.parallel import global_sum
from parshift.problem.features import extreme_points
from parshift.problem.problem import Problem
from parshift.stencil.stencil import StencilPencil

_MOST_POINTS, _FEWEST_SAMPLES, _MOST_SAMPLES = 2_000_000, 4, 512
"""In all, and per node and axis. More samples find narrower features, and delay every solve."""
_OPAQUE = 3.0
"""A barrier whose height times width is this, over the domain's length, counts as a wall."""
_POLE_SPACINGS = 2.5
_HARMLESS_SHARE = 0.02
"""The share above. Less would warn of errors like those that the grid makes anyway."""

# The rows of a sample along a line.
_NEIGHBOURS, _NODE, _MIDPOINTS, _BETWEEN = slice(2), 2, slice(3, 5), slice(5, None)
_GRID_OFFSETS = [-1, 1, 0, -0.5, 0.5]


def unresolved_coefficients(
    problem: Problem, lattice: Lattice, pencil: StencilPencil, value: float
) -> list[str]:
    """The coefficients that this grid does not resolve, for eigenvalues up to `value`. Collective.

    A grid too large to look between its nodes at little cost is judged only by the narrow features
    that the problem knows of.
    """
    names = list(problem.named_coefficients)
    if not names:
        return []
    ground, samples = pencil.weyl_law.value(1), _samples_between_nodes(pencil)
    volume, gap = pencil.size * lattice.cell_volume, np.array(pencil.weyl_law.reach(ground, 1))
    missed = {
        name
        for name, feature in problem.narrow_features
        if (feature.widths < lattice.spacing).any()
        and feature.effect(name, volume, np.array(ground), gap) > _HARMLESS_SHARE * gap
    }
    if not samples:
        return [name for name in names if name in missed]
    is_clear = _is_clear_of_poles(problem, lattice, pencil.indices)
    inner = [np.flatnonzero(pencil.has_inner_edges(axis) & is_clear) for axis in range(pencil.dim)]
    sums = np.zeros((len(names), 4))
    for row, name in zip(sums, names, strict=True):
        try:
            for axis, rows in enumerate(inner):
                lines = _LineSamples(problem, lattice, pencil, axis, rows, samples, ground, value)
                row += getattr(lines, name)()
        except InputError:  # Valid at every node but not between them: an infinite peak.
            row[0] = np.inf
    peak_errors, energy, quadrature_errors, integrals = global_sum(pencil.comm, sums).T
    limits = _HARMLESS_SHARE * np.array([energy / pencil.dim, integrals])
    unresolved = (np.array([peak_errors, np.abs(quadrature_errors)]) > limits).any(axis=0)
    return [name for name, flag in zip(names, unresolved, strict=True) if flag or name in missed]


def extreme_points_on_grid(
    problem: Problem, lattice: Lattice, pencil: StencilPencil
) -> dict[str, Floats]:
    """Where the nodes, and the samples between them, give each coefficient's extremes."""
    if not problem.has_coefficients:
        return {}
    offsets = _offsets(_samples_between_nodes(pencil))[_NODE:]
    lines = [lattice.points(pencil.indices)]
    for axis in range(pencil.dim):
        inner = pencil.indices[:, pencil.has_inner_edges(axis)]
        lines.append(_along(lattice, inner, axis, offsets))
    found = {}
    for name, function in problem.named_coefficients.items():
        by_rank = pencil.comm.allgather([extreme_points(function, np.array(p)) for p in lines])
        by_line = map(np.hstack, zip(*by_rank, strict=True))
        found[name] = np.hstack([extreme_points(function, points) for points in by_line])
    return found


def _samples_between_nodes(pencil: StencilPencil) -> int:
    samples = min(_MOST_POINTS // (pencil.size * pencil.dim), _MOST_SAMPLES)
    return samples if samples >= _FEWEST_SAMPLES else 0


def _offsets(samples: int) -> Floats:
    return np.append(_GRID_OFFSETS, (np.arange(samples) + 0.5) * 2 / max(samples, 1) - 1)


def _along(lattice: Lattice, indices: Integers, axis: int, offsets: Floats) -> list[Floats]:
    moved = [np.add.outer(offsets * (k == axis), index).ravel() for k, index in enumerate(indices)]
    return lattice.points(moved)


def _is_clear_of_poles(problem: Problem, lattice: Lattice, indices: Integers) -> Mask:
    """No grid resolves a pole, and an integrable one need not be resolved."""
    is_clear, poles = np.ones(indices.shape[1], dtype=bool), problem.poles
    origin, spacing = np.array([lattice.origin, lattice.spacing])
    for point in poles.points.T[(poles.codimension == lattice.dim) & (poles.order < 2)]:
        is_clear &= (np.abs(indices.T - (point - origin) / spacing) > _POLE_SPACINGS).any(axis=1)
    return is_clear


class _LineSamples:
    """This rank's unknowns with both neighbours along an axis; what lies between is inside.

    The method named after a coefficient gives four sums: the energy missed in its peaks, the
    kinetic energy of a constant ground state, the quadrature error, and the integral.
    """

    def __init__(
        self,
        problem: Problem,
        lattice: Lattice,
        pencil: StencilPencil,
        axis: int,
        rows: Integers,
        samples: int,
        ground: float,
        highest: float,
    ) -> None:
        self._problem, self._lattice, self._pencil = problem, lattice, pencil
        self._axis, self._ground, self._highest = axis, ground, highest
        self._rows = rows
        self._offsets = _offsets(samples)
        self._density = self._sample("density", np.zeros(1))[0]
        self._volumes = pencil.mass[rows] / self._density
        self._kinetic = np.maximum(ground * pencil.mass[rows] - pencil.potential[rows], 0)

    def potential(self) -> Floats:
        values = self._sample("potential", self._offsets)
        threshold = self._highest * self._density
        edges = self._pencil.conductance(self._rows)[2 * self._axis + 1]
        barriers = _peak_error(np.maximum(values, values[_NEIGHBOURS].max(axis=0))) * self._volumes
        barriers = np.minimum(barriers, _OPAQUE * edges / self._lattice.shape[self._axis])
        # Where the potential exceeds the eigenvalue, a mode is too small to feel its details.
        barriers[values.min(axis=0) > threshold] = 0
        rim = np.minimum(values[_NEIGHBOURS].min(axis=0), threshold)
        wells = _peak_error(np.minimum(values, rim)) * self._volumes
        depths = np.maximum(self._ground * self._density - values, 0)
        return self._sums(barriers + wells, depths, depths[_NODE])

    def density(self) -> Floats:
        values = self._sample("density", self._offsets)
        peak_errors = _peak_error(values) / self._density * self._kinetic
        return self._sums(peak_errors, values, values[_NODE])

    def diffusion(self) -> Floats:
        """Edges act in series, so it is the reciprocal that adds up."""
        values = 1 / self._sample("diffusion", self._offsets)
        peak_errors = _peak_error(values) / values[_NEIGHBOURS].max(axis=0) * self._kinetic
        return self._sums(peak_errors, values, values[_MIDPOINTS].mean(axis=0))

    def _sums(self, peak_errors: Floats, integrand: Floats, on_grid: Floats) -> Floats:
        integral = integrand[_BETWEEN].mean(axis=0) @ self._volumes
        error = integral - on_grid @ self._volumes
        return np.array([peak_errors.sum(), self._kinetic.sum(), error, integral])

    def _sample(self, name: str, offsets: Floats) -> Floats:
        """A coefficient at (offsets, nodes), the offsets in spacings along the axis."""
        shape = (len(offsets), len(self._rows))
        function = getattr(self._problem, name)
        if function is None:
            return np.ones(shape)
        points = _along(self._lattice, self._pencil.indices[:, self._rows], self._axis, offsets)
        return evaluate(name, function, points, name != "potential").reshape(shape)


def _peak_error(values: Floats) -> Floats:
    """The integral of a peak or dip, in spacings, less the grid's quadrature of it."""
    ends = values[_NEIGHBOURS]
    peak = values - np.clip(values, ends.min(axis=0), ends.max(axis=0))
    error: Floats = np.abs(2 * peak[_BETWEEN].mean(axis=0) - peak[_NODE])
    return error

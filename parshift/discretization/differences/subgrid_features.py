"""Wells, barriers and layers of a coefficient that are too narrow for the grid.

The coefficients are sampled between the nodes, along the grid lines, for two signs of trouble.
One is a spike: whatever leaves the range of the values at a node's two neighbours, which a step
never does. The other is an integral that the grid's own points get wrong, as they do for a layer
a few nodes wide.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.coefficients import evaluate
from parshift.discretization.differences.stencil import StencilPencil
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice
from parshift.parallel import global_sum
from parshift.problem import Problem

_MOST_POINTS = 2_000_000
_MOST_PARTS = 512
_FEWEST_PARTS = 4
_OPAQUE = 3.0
"""A barrier whose height times width is this, over the domain's length, counts as a wall."""
_HARMLESS_SHARE = 0.02

# The rows of a sample along a line.
_NEIGHBOURS, _NODE, _MIDPOINTS, _BETWEEN = slice(2), 2, slice(3, 5), slice(5, None)
_LANDMARKS = [-1, 1, 0, -0.5, 0.5]


def unresolved_coefficients(
    problem: Problem, lattice: Lattice, pencil: StencilPencil, value: float
) -> list[str]:
    """The coefficients that this grid misjudges, for eigenvalues up to `value`. Collective.

    A grid too large to look between its nodes at little cost is not judged.
    """
    measures = {
        "potential": _Lines.potential,
        "density": _Lines.density,
        "diffusion": _Lines.diffusion,
    }
    names = [name for name in measures if getattr(problem, name) is not None]
    parts = min(_MOST_POINTS // (pencil.size * pencil.dim), _MOST_PARTS)
    if not names or parts < _FEWEST_PARTS:
        return []
    ground = pencil.weyl_law.value(1)
    sums = np.zeros((len(names), 4))
    for row, name in zip(sums, names, strict=True):
        try:
            for axis in range(pencil.dim):
                row += measures[name](_Lines(problem, lattice, pencil, axis, parts, ground, value))
        except InputError:  # Valid at every node but not between them: a spike indeed.
            row[0] = np.inf
    spikes, energy, misses, integrals = global_sum(pencil.comm, sums).T
    limits = _HARMLESS_SHARE * np.array([energy / pencil.dim, integrals])
    unresolved = (np.array([spikes, np.abs(misses)]) > limits).any(axis=0)
    return [name for name, flag in zip(names, unresolved, strict=True) if flag]


class _Lines:
    """This rank's unknowns with both neighbours along an axis; what lies between is inside.

    Each measure is four sums: the energy by which spikes are misjudged, the kinetic energy of a
    ground state of even height, the grid's error in an integral, and that integral.
    """

    def __init__(
        self,
        problem: Problem,
        lattice: Lattice,
        pencil: StencilPencil,
        axis: int,
        parts: int,
        ground: float,
        top: float,
    ) -> None:
        self._problem, self._lattice, self._pencil = problem, lattice, pencil
        self._axis, self._ground, self._top = axis, ground, top
        is_open = pencil.stencil.neighbours[2 * axis : 2 * axis + 2] != pencil.wall
        self._rows = rows = np.flatnonzero(is_open.all(axis=0))
        self._offsets = np.append(_LANDMARKS, (np.arange(parts) + 0.5) * 2 / parts - 1)
        self._density = self._sample("density", np.zeros(1))[0]
        self._volumes = pencil.mass[rows] / self._density
        self._kinetic = np.maximum(ground * pencil.mass[rows] - pencil.potential[rows], 0)

    def potential(self) -> Floats:
        values, ceiling = self._sample("potential", self._offsets), self._top * self._density
        edges = self._pencil.stencil.conductance[2 * self._axis + 1, self._rows]
        barriers = _misjudged(np.maximum(values, values[_NEIGHBOURS].max(axis=0))) * self._volumes
        barriers = np.minimum(barriers, _OPAQUE * edges / self._lattice.shape[self._axis])
        # Where the potential exceeds the eigenvalue, a mode is too small to feel its details.
        barriers[values.min(axis=0) > ceiling] = 0
        brim = np.minimum(values[_NEIGHBOURS].min(axis=0), ceiling)
        wells = _misjudged(np.minimum(values, brim)) * self._volumes
        depths = np.maximum(self._ground * self._density - values, 0)
        return self._sums(barriers + wells, depths, depths[_NODE])

    def density(self) -> Floats:
        values = self._sample("density", self._offsets)
        spikes = _misjudged(values) / self._density * self._kinetic
        return self._sums(spikes, values, values[_NODE])

    def diffusion(self) -> Floats:
        """Edges act in series, so it is the reciprocal that adds up."""
        values = 1 / self._sample("diffusion", self._offsets)
        spikes = _misjudged(values) / values[_NEIGHBOURS].max(axis=0) * self._kinetic
        return self._sums(spikes, values, values[_MIDPOINTS].mean(axis=0))

    def _sums(self, spikes: Floats, integrand: Floats, as_the_grid_has_it: Floats) -> Floats:
        integral = integrand[_BETWEEN].mean(axis=0) @ self._volumes
        miss = integral - as_the_grid_has_it @ self._volumes
        return np.array([spikes.sum(), self._kinetic.sum(), miss, integral])

    def _sample(self, name: str, offsets: Floats) -> Floats:
        """A coefficient at (offsets, nodes), the offsets in spacings along the axis."""
        shape = (len(offsets), len(self._rows))
        function = getattr(self._problem, name)
        if function is None:
            return np.ones(shape)
        indices = enumerate(self._pencil.indices[:, self._rows])
        moved = [np.add.outer(offsets * (k == self._axis), index).ravel() for k, index in indices]
        points = self._lattice.points(moved)
        return evaluate(name, function, points, name != "potential").reshape(shape)


def _misjudged(values: Floats) -> Floats:
    """A spike's integral in spacings, less its value at the node, which the grid takes for it."""
    ends = values[_NEIGHBOURS]
    spike = values - np.clip(values, ends.min(axis=0), ends.max(axis=0))
    error: Floats = np.abs(2 * spike[_BETWEEN].mean(axis=0) - spike[_NODE])
    return error

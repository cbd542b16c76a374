"""The values of splines at the nodes of a lattice."""

import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.discretization.scheme import Layout
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.problem import Problem
from parshift.problem.walls.folding import Folding
from parshift.splines.mesh import Box
from parshift.splines.quadrature import Quadrature
from parshift.splines.space import KEPT_ENTRIES, Space

_NUDGES = np.array([1e-6, 1.3e-6, 1.7e-6])
"""In spacings: a node is on the boundary if it is inside once moved this far along a diagonal."""


@frozen(eq=False)
class Nodes:
    """The independent nodes that lie in this rank's box and in the domain. Rank-local.

    Where walls may be free, the nodes on the boundary are among them.
    """

    lattice: Lattice
    quadrature: Quadrature
    space: Space
    box: Box

    @property
    def layout(self) -> Layout:
        return self._found[0]

    @cached_property
    def indices(self) -> Integers:
        _, patch, positions = self.layout
        within = np.unravel_index(positions, [max(len(nodes), 1) for nodes in patch[::-1]])
        return np.array(within[::-1]) + [[nodes.start] for nodes in patch]

    def on(self, lattice: Lattice) -> "Nodes":
        """Those of another lattice. The last is remembered, since a band path asks at each k."""
        last: Nodes | None = vars(self).get("_other")
        if last is None or last.lattice != lattice:
            last = vars(self)["_other"] = replace(self, lattice=lattice)
        return last

    def values(self, coefficients: Floats) -> Floats:
        """At the nodes, from a block of the basis functions' coefficients."""
        (element, local), corners = self._places, self.quadrature.corners
        if local.size * (self.space.degree + 1) > KEPT_ENTRIES:
            values = self.space.values(coefficients, element, local)
        else:
            values = np.zeros((len(element), coefficients.shape[1]), coefficients.dtype)
            at = element >= 0
            values[at] = self.space.combine(coefficients, element[at], self._factors)
        return values + corners.values(coefficients, element, local) if corners else values

    @cached_property
    def _factors(self) -> list[Floats]:
        element, local = self._places
        return self.space.factors(local[:, element >= 0])

    @cached_property
    def _places(self) -> tuple[Integers, Floats]:
        """Each node's element or −1, and its place in that one's cell."""
        elements = self.quadrature.elements
        exact, nudged = (
            elements.mesh.to_grid_units(self.lattice.points(indices))
            for indices in (self.indices, self.indices + self._found[1])
        )
        element, local = elements.locate(nudged)
        back = (exact - nudged) * 2.0 ** np.append(elements.levels, 0)[element]
        return element, np.clip(local + back, 0, 1)

    @cached_property
    def _found(self) -> tuple[Layout, Floats]:
        """The nodes, and for each a small step into the region that is solved on."""
        lattice, problem = self.lattice, self.quadrature.problem
        mesh = self.quadrature.elements.mesh
        independent = Folding(lattice, problem.walls).lattice
        patch = []
        for axis, ends in enumerate(zip(self.box.low, self.box.high, strict=True)):
            units = independent.coordinates(axis) - mesh.lattice.origin[axis]
            cells = np.clip(np.floor(units / mesh.lattice.spacing[axis]), 0, mesh.shape[axis] - 1)
            patch.append(range(*np.searchsorted(cells, ends)))
        positions, steps = nodes_in_closure(problem, lattice, tuple(patch))
        return Layout(independent, tuple(patch), positions), steps


def nodes_in_closure(problem: Problem, lattice: Lattice, patch: Patch) -> tuple[Integers, Floats]:
    """The flat positions of a patch's nodes that have values, and a small step inwards for each."""
    dim = lattice.dim
    sizes = np.maximum(_NUDGES[:dim], 16 * max(map(lattice.tolerance, range(dim))))
    # Steps towards lower indices come first, since a mirror has the region on that side.
    signs = np.array([s[::-1] for s in itertools.product((-1, 1), repeat=dim)])
    steps = np.vstack([-sizes * np.isin(range(dim), problem.walls.mirrored), signs * sizes])
    which = np.where(problem.domain.sample(lattice, patch).inside, 0, -1).astype(np.int8)
    for number in range(1, 1 if problem.walls.are_all_fixed else len(steps)):
        # The outermost nodes of a lattice are never inside, so it gets one more layer.
        origin = tuple(map(float, lattice.points(steps[number] - 1)))
        moved = Lattice(tuple(count + 2 for count in lattice.shape), origin, lattice.spacing)
        shifted = tuple(range(nodes.start + 1, nodes.stop + 1) for nodes in patch)
        which[(which < 0) & problem.domain.sample(moved, shifted).inside] = number
    positions = np.flatnonzero(which >= 0)
    return positions, steps[which.ravel()[positions]].T

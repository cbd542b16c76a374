"""Roughly how far a grid's eigenvalues lie from the domain's, from their eigenvectors.

Several terms are added. The stencil lowers λ by h²/12 Σₖ ‖∂ₖ² u‖², which is at most h²/12 ‖Δu‖² if
u is smooth. At a re-entrant corner the ∂ₖ² u are far larger than their sum, and that excess is
summed beside the walls. A jump in a coefficient may lie up to half a spacing from where the grid
puts it, and first-order perturbation theory gives the effect of moving it so far.

An edge takes a at its middle, and misses about (Δ log a)² / 12 of its resistance. Where that is
not small, `dips.py` takes over.

With a vector potential the differences are covariant. A mode vanishes like r^ν at a flux line of
ν quanta, but not on a grid, which lowers λ by about 2πν a |u|² beside it.

These are heuristics of ours. Their sum is only reported, and is no bound.
"""

from functools import cached_property
from itertools import combinations, product

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.lattice import Lattice
from parshift.geometry.sampling import values_at
from parshift.linalg.pencil import Pencil
from parshift.parallel import global_max, global_sum, together
from parshift.problem.problem import Coefficient, Problem
from parshift.stencil.coefficients import diffusions
from parshift.stencil.kernels import at_neighbours
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.phases import PhasedPencil
from parshift.stencil.runs import WALL

_MOST_ROWS = 20_000
"""A smooth term is summed over a sample of about this many unknowns on each rank."""
_CORNER, _CORNER_BEHIND_CUT_CELLS = 9.0, 45.0
"""Factors for the excess beside the walls, fitted by `scripts/calibrate grid`. A sharp notch
between the nodes needs the most."""
_JUMP = 0.5
"""The share taken of the worst that a jump can do. Along a curve, the shifts are of both signs."""
_FLUX = 1.4
"""The factor on the term of flux lines. It allows for a line that passes through a node, where
the whole quanta of its flux raise the eigenvalue too."""
_NEGLIGIBLE = 1e-3
"""Of the largest: a smaller fourth difference of a coefficient marks no jump."""


def grid_errors(
    problem: Problem, lattice: Lattice, pencil: Pencil, values: Floats, vectors: Floats
) -> Floats:
    """Absolute, for eigenvectors that are orthonormal in M. Collective."""
    assert isinstance(pencil, StencilPencil)
    if not len(values):
        return np.empty(0)
    modes = Modes(problem, lattice, pencil, values, vectors)
    smooth = modes.dispersion() + modes.steep_diffusion()
    return smooth + modes.corners() + _JUMP * modes.jumps() + _FLUX * modes.flux_lines()


class Modes:
    """Each method is collective, and gives one number for each mode."""

    def __init__(
        self,
        problem: Problem,
        lattice: Lattice,
        pencil: StencilPencil,
        values: Floats,
        vectors: Floats,
    ) -> None:
        self._problem, self._lattice, self._pencil = problem, lattice, pencil
        self._values, self._vectors = values, np.ascontiguousarray(vectors)
        self._ghosts = pencil.ghosts(self._vectors)

    def potential_energy(self) -> Floats:
        local = np.einsum("i,ij,ij->j", self._pencil.potential, self._vectors, self._vectors)
        return global_sum(self._pencil.comm, local)

    def dispersion(self) -> Floats:
        pencil = self._pencil
        rows = np.arange(0, pencil.local_size, pencil.size // pencil.comm.size // _MOST_ROWS | 1)
        errors = _squares(self._laplacians(rows)).T @ (1 / (12 * pencil.least_conductance(rows)))
        masses = pencil.mass[rows] @ _squares(self._vectors[rows])
        errors, masses = global_sum(pencil.comm, np.array([errors, masses]))
        return np.asarray(errors / np.where(masses > 0, masses, 1) * self._anisotropy_factor(rows))

    def _anisotropy_factor(self, rows: Integers) -> Floats | float:
        """The dispersion error with each axis's own diffusion, over that with the least one."""
        if not self._problem.is_anisotropic:
            return 1.0
        sums = np.zeros((2, len(self._values)))
        for axis, is_inner in enumerate(self._is_inner):
            at = rows[is_inner[rows]]
            conductances = self._conductance_along(axis, at), self._pencil.least_conductance(at)
            sums += np.reciprocal(conductances) @ _squares(self._along(axis, at))
        own, least = global_sum(self._pencil.comm, sums)
        return np.asarray(np.divide(own, least, out=np.ones(len(own)), where=least > 0))

    def steep_diffusion(self) -> Floats:
        """The error of taking a at the middles of edges.

        A node uses the lesser of its two differences of log a, since `jumps` counts the jumps.
        """
        pencil, local = self._pencil, np.zeros(len(self._values))
        entries = diffusions(self._problem)
        logs = [np.log(self._at_nodes("diffusion", each)) for each in entries]
        for axis in range(pencil.dim if entries else 0):
            own, ways = logs[axis % len(logs)], (2 * axis, 2 * axis + 1)
            ghosts = pencil.ghosts(own, np.nan)
            ends = (at_neighbours(pencil.stencil, way, slice(None), own, ghosts) for way in ways)
            rows, sizes = self._largest(np.nan_to_num(np.fmin(*((x - own) ** 2 for x in ends))))
            for way in ways:
                weights = np.minimum(sizes, 1) * pencil.conductance(rows)[way] / 24
                local += weights @ _squares(self._steps(way, rows))
        return global_sum(pencil.comm, local)

    def corners(self) -> Floats:
        pencil, local = self._pencil, np.zeros(len(self._values))
        factor = _CORNER if self._problem.walls.are_all_fixed else _CORNER_BEHIND_CUT_CELLS
        is_beside_a_wall = ~np.all(self._is_inner, axis=0)
        for axis, is_inner in enumerate(self._is_inner):
            rows = np.flatnonzero(is_inner & is_beside_a_wall)
            along = self._along(axis, rows)
            excess = np.maximum((2 * along.conj() * (along - self._laplacians(rows))).real, 0)
            local += excess.T @ (factor / (12 * self._conductance_along(axis, rows)))
        return global_sum(pencil.comm, local)

    def flux_lines(self) -> Floats:
        """The error at flux lines, which are found as spikes in the flux through the plaquettes."""
        pencil, problem, local = self._pencil, self._problem, np.zeros(len(self._values))
        if not (isinstance(pencil, PhasedPencil) and problem.gauge.entries):
            return local
        neighbours = pencil.neighbours()
        for axes in combinations(range(pencil.dim), 2):
            fluxes = np.nan_to_num(np.abs(pencil.plaquette_fluxes(*axes)))
            # An opening, in the sense of mathematical morphology, removes what is two squares wide.
            smooth = fluxes
            for pick, axis in product((np.min, np.max), axes):
                ends = np.r_[smooth, pencil.ghosts(smooth)][neighbours[2 * axis : 2 * axis + 2]]
                smooth = pick([smooth, *ends], axis=0)
            local += ((fluxes - smooth) * pencil.typical_conductance()) @ _squares(self._vectors)
        return global_sum(pencil.comm, local)

    def jumps(self) -> Floats:
        """The change if every jump in a coefficient moved by half a spacing, all to one effect."""
        pencil, problem, local = self._pencil, self._problem, np.zeros(len(self._values))
        density = 1.0 if problem.density is None else self._at_nodes("density", problem.density)
        for name, factor in (("potential", 1), ("density", np.abs(self._values))):
            if getattr(problem, name) is not None:
                rows, sizes = self._jump_sizes(self._at_nodes(name, getattr(problem, name)))
                volumes = np.nan_to_num(pencil.mass / density)[rows]
                # A mode hardly enters a high barrier, which then acts as a wall does.
                walls = pencil.least_conductance(rows)[:, None]
                weights = np.minimum((sizes * volumes)[:, None] * factor, walls) / 2
                local += (weights * _squares(self._vectors[rows])).sum(axis=0)
        for axis, entry in enumerate(entries := diffusions(problem)):
            rows, sizes = self._jump_sizes(np.log(self._at_nodes("diffusion", entry)))
            for way, conductance in enumerate(pencil.conductance(rows)):
                if way // 2 % len(entries) == axis:
                    weights = np.minimum(sizes, 0.5) * conductance / 2
                    local += weights @ _squares(self._steps(way, rows))
        return global_sum(pencil.comm, local)

    @cached_property
    def _is_inner(self) -> list[Mask]:
        return [self._pencil.has_inner_edges(axis) for axis in range(self._pencil.dim)]

    def _at_nodes(self, name: str, function: Coefficient) -> Floats:
        """NaN at a pole, and where the node of a cut cell lies beyond a coefficient's range."""
        with together(self._pencil.comm):
            points = self._lattice.points(self._pencil.indices)
            values = values_at(name, function, points)
        is_valid = np.isfinite(values) & ((values > 0) | (name == "potential"))
        return np.where(is_valid, values, np.nan)

    def _jump_sizes(self, values: Floats) -> tuple[Integers, Floats]:
        """The unknowns near a jump, and each one's share of its height.

        The fourth differences across a jump are 1, 3, 3 and 1 times its height. Those of a smooth
        function are of order h⁴.
        """
        pencil, sizes = self._pencil, np.zeros(len(values))
        for axis, is_inner in enumerate(self._is_inner):
            differences = values
            for _ in range(2):
                ghosts = pencil.ghosts(differences)
                around = sum(
                    at_neighbours(pencil.stencil, way, slice(None), differences, ghosts)
                    for way in (2 * axis, 2 * axis + 1)
                )
                differences = np.where(is_inner, np.nan_to_num(around - 2 * differences), 0)
            sizes += np.abs(differences) / 8
        return self._largest(sizes)

    def _largest(self, sizes: Floats) -> tuple[Integers, Floats]:
        """A sample of the unknowns whose sizes matter, and the sizes that those stand for."""
        rows = np.flatnonzero(sizes > _NEGLIGIBLE * global_max(self._pencil.comm, sizes))
        stride = len(rows) // (10 * _MOST_ROWS) | 1
        return rows[::stride], stride * sizes[rows[::stride]]

    def _steps(self, way: int, rows: Integers) -> Floats:
        """The modes at these unknowns, less their values at the neighbours in one direction."""
        neighbours, own = self._pencil.stencil.neighbours_at(rows, way), self._pencil.local_size
        beside = self._vectors.take(neighbours, axis=0, mode="clip")
        beside[neighbours >= own] = self._ghosts[neighbours[neighbours >= own] - own]
        beside[neighbours == WALL] = 0
        if isinstance(self._pencil, PhasedPencil):
            beside *= self._pencil.factors[way, rows, None]
        return np.asarray(self._vectors.take(rows, axis=0) - beside)

    def _along(self, axis: int, rows: Integers) -> Floats:
        """−∂(a ∂u) along one axis."""
        conductance = self._pencil.conductance(rows)[..., None]
        return np.add(*(conductance[k] * self._steps(k, rows) for k in (2 * axis, 2 * axis + 1)))

    def _conductance_along(self, axis: int, rows: Integers) -> Floats:
        """At unknowns whose edges along the axis are inner ones."""
        if not self._problem.is_anisotropic:
            return self._pencil.least_conductance(rows)
        return np.asarray(self._pencil.conductance(rows)[2 * axis : 2 * axis + 2].mean(axis=0))

    def _laplacians(self, rows: Integers) -> Floats:
        """−∇·(a∇u), from the equation."""
        mass, potential = self._pencil.mass[rows, None], self._pencil.potential[rows, None]
        return np.asarray((self._values * mass - potential) * self._vectors.take(rows, axis=0))


def _squares(values: Floats) -> Floats:
    return np.asarray((values * values.conj()).real)

"""The pencil of a spline space, scaled to a unit diagonal."""

import math
from copy import copy
from functools import cached_property

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.geometry.grids import longest_side
from parshift.linalg.pencil import Hints, noise
from parshift.linalg.sparse.kernels import Csr
from parshift.linalg.sparse.pencil import SparsePencil
from parshift.parallel import global_max, global_min, global_sum
from parshift.problem.problem import Problem
from parshift.problem.weyl import WeylLaw, upper_quartile
from parshift.splines.assembly import Assembled
from parshift.splines.form import NO_DENSITY, Form
from parshift.splines.nodes import Nodes
from parshift.splines.numbering import Numbering
from parshift.splines.quadrature import Quadrature
from parshift.splines.samples import Samples
from parshift.splines.spec import Region
from parshift.splines.thinness import thin_box

REGULARISATION = 2e-15
"""Added to the unit diagonal of A. Cut B-splines are nearly dependent, and without it rounding
gives negative pivots, which falsify the inertia. It raises an eigenvalue by this times |x|²."""
MOST_POINTWISE_DIMENSIONS = 12
"""The error of a radial mode at its centre is about 1e-5 in 10 dimensions, and 1e-2 in 20."""
_LEAST_MASS = 1e-60
"""Relative to the diagonal of A. A B-spline that only touches the domain has no mass at all."""
_MASS_REGULARISATION = 1e-14
"""Relative, on the diagonal, for the same reason when M itself is factored."""
_NOISE_STRIDE = 0x632BE5AB
"""Large and odd: it gives the levels, and the copies of a split B-spline, unrelated noise."""
_WEYL_SAMPLES = 4096
"""Affects only speed."""
_STEEPEST_FOR_WEYL = 1.5
"""At a pole of a higher order, Weyl's law counts modes that do not exist. The lowest hundredth of
the potential is then cut off."""
_DEEPEST = 1e8
"""Where a wall attracts, an eigenvalue this many times deeper than expected counts as spurious."""
_LIEB_THIRRING = {1: 0.5, 2: 0.107, 3: 0.02}
"""By dimension: L = 2 Γ(3/2) / ((4π)^(d/2) Γ((d + 3) / 2)), rounded up."""
_VANISHING = 1e-9
"""A diffusion counts as 0 below this share of its largest value."""
_UPPER_MARGIN = 1e4
"""Of `upper_bound` over the highest eigenvalue that Weyl's law expects."""


class SplinePencil(SparsePencil):
    """Collective. An unknown is its function's coefficient, divided by its entry of `scale`."""

    has_proven_bounds = False

    def __init__(
        self,
        form: Form,
        quadrature: Quadrature,
        assembled: Assembled,
        numbering: Numbering,
        nodes: Nodes,
    ) -> None:
        comm, mesh, problem = numbering.comm, quadrature.elements.mesh, form.problem
        self.form, self.quadrature, self.shape = form, quadrature, quadrature.shape
        self.samples, self.stabilisation = assembled.samples, assembled.stabilisation
        self.space, self.numbering, self.nodes = numbering.space, numbering, nodes
        degree = self.space.degree
        self.hints = Hints((2 * degree + 1) ** mesh.dim, reach=degree, is_cheap_to_assemble=False)
        dims = problem.domain.measure.radial_dims
        self.converges_pointwise = 0 < dims <= MOST_POINTWISE_DIMENSIONS
        self.mirror_sums = {axis: (mesh.shape[axis], degree - 1) for axis in mesh.wrapped}
        self.zero_below = problem.zero_below
        if global_max(comm, self.samples.coefficients[1]) == NO_DENSITY:
            raise InputError("the density is 0 wherever it was read; it must be positive somewhere")
        self._weyl_law = _weyl_law(form, self.shape, self.samples, comm)

        least = global_min(comm, self.samples.lowest_potential)
        self._bottom = floor = _bottom_near_poles(problem, self.samples, least, comm)
        if not problem.walls.are_all_fixed or _vanishes_on_a_wall(problem, self.samples, comm):
            self._bottom = self._weyl_law.likely_bottom(floor)
        # If A's terms on the walls are not negative, A(u, u) ≥ min(V / ρ) M(u, u). The bound lies
        # `depth` below that, as the likely bottom does, to exclude a constant mode. An attracting
        # wall adds a negative term, and a sharp corner of it may bind a mode at any depth.
        self._depth = depth = floor - self._bottom
        self._lower_bound = least - depth * (1 + _DEEPEST if self._weyl_law.attraction else 1)
        self._set_matrices(numbering.restrict(assembled.matrices))

    def with_wave(
        self, form: Form, matrices: Csr, numbering: Numbering, nodes: Nodes
    ) -> "SplinePencil":
        """The pencil of another Bloch vector, from its rows.

        This one must be of k = 0 and never solved with, since a copy shares its cached values.
        """
        other, wave = copy(self), np.linalg.norm(form.problem.gauge.wave)
        other.form, other.numbering, other.nodes = form, numbering, nodes
        other.zero_below, other._weyl_law = form.problem.zero_below, copy(self._weyl_law)
        other._weyl_law.field = np.array([[0.0], [wave], [1.0]]) if wave else None
        other._set_matrices(matrices)
        return other

    def _set_matrices(self, matrices: Csr) -> None:
        numbering, comm, depth = self.numbering, self.numbering.comm, self._depth
        # A finer B-spline has the index of the one of level 0 that ends in the same cell.
        indices = (numbering.names[:, 1:] >> numbering.names[:, :1]).T.astype(np.int32, order="C")
        super().__init__(comm, indices, matrices)
        # A − σM gets a unit diagonal for a σ just below the spectrum. An attracting wall can make
        # an entry of it vanish, so it counts as at least `depth` M.
        stiffnesses, masses = self.diagonals.real.T
        energies = np.maximum(np.abs(stiffnesses - self._bottom * masses), depth * masses + 1e-300)
        least_mass = _LEAST_MASS * global_max(comm, masses / energies)
        self.rescale(energies**-0.5, (REGULARISATION, least_mass))

    @property
    def is_spline(self) -> Mask:
        """For each local unknown. The others are corner functions."""
        return np.arange(self.local_size) < len(self.numbering.anchors)

    @property
    def lower_bound(self) -> float:
        return self._lower_bound

    @property
    def likely_bottom(self) -> float:
        return self._bottom

    @cached_property
    def upper_bound(self) -> float:
        """B-splines that barely reach the domain have higher eigenvalues, which mean nothing."""
        width = self.weyl_law.value(self.size) - self._bottom
        return self._bottom + _UPPER_MARGIN * width

    @cached_property
    def usable_pairs(self) -> int:
        """One for each cell: beyond that, a wave has under two cells per wavelength.

        A domain that is thinner than a cell still has one for each cell along its length.
        """
        own, elements = self.quadrature.own, self.quadrature.elements
        counts = elements.mesh.shape[: self.dim]
        axis = max(range(self.dim), key=lambda axis: (counts[axis], axis))
        rows = np.bincount(elements.cells[own, axis] >> elements.levels[own], None, counts[axis])
        length = np.count_nonzero(global_sum(self.comm, rows))
        cells = float(global_sum(self.comm, self.quadrature.shares[own].sum()))
        count = min(max(1, round(cells), int(length) * (self.dim > 1)), self.size)
        return count * (counts[0] if _is_whole_solid(self.form) else 1)

    @cached_property
    def cell_count(self) -> float:
        """The volume of the domain, in cells of level 0."""
        quadrature = self.quadrature
        volumes = quadrature.shares * 0.5 ** (self.dim * quadrature.elements.levels)
        return float(global_sum(self.comm, volumes[quadrature.own].sum()))

    @property
    def weyl_law(self) -> WeylLaw:
        return self._weyl_law

    def noise(self, seeds: range) -> Floats:
        levels, *indices = self.numbering.names.T
        indices[0] = indices[0] + _NOISE_STRIDE * (levels + 64 * self.numbering.copies)
        return noise(np.array(indices), seeds)

    def start_vectors(self, seeds: range) -> Floats:
        """Not divided by the mass, which would let the meaningless B-splines dominate."""
        return self.noise(seeds) / math.sqrt(global_max(self.comm, self.mass_diagonal))

    def coefficients(self, block: Floats) -> Floats:
        """Of the B-splines, as `space.functions` numbers them, and then of the corner functions."""
        return self.numbering.coefficients(self.scale[:, None] * block)

    @property
    def node_indices(self) -> Integers:
        return self.nodes.indices

    @property
    def unknown_units(self) -> Floats:
        return self.scale

    def node_values(self, block: Floats) -> Floats:
        values = self.nodes.values(self.coefficients(block))
        return values * math.sqrt(self.nodes.lattice.cell_volume)


class MassPencil(SparsePencil):
    """The pair (M, M), for projecting a function in L2. Collective."""

    lower_bound, upper_bound = 0.0, 2.0

    def __init__(self, pencil: SplinePencil) -> None:
        rows, self._pencil = pencil.rows(), pencil
        self.hints = pencil.hints
        own = np.repeat(np.arange(pencil.local_size), rows.counts) + pencil.first_row
        mass = rows.mass * np.where(rows.columns == own, 1 + _MASS_REGULARISATION, 1)
        super().__init__(pencil.comm, pencil.indices, rows._replace(stiffness=mass, mass=mass))

    @property
    def weyl_law(self) -> WeylLaw:
        return self._pencil.weyl_law


def _bottom_near_poles(problem: Problem, samples: Samples, least: float, comm: MPI.Comm) -> float:
    """A likely bottom of the spectrum, which near a pole is far above the least V / ρ at any point.

    For any t, it is t − (L ∫ (tρ − V)₊^((d+1)/2) a^(−d/2) ρ^(−1/2) dx)². That has the form of the
    Lieb-Thirring inequality for Σ |λ|^(1/2), with twice the semiclassical constant for L. But we
    use it for any dimension, walls and coefficients, and the integral is a rough sum. So it is our
    own estimate and no bound: no count rests on it until inertia has confirmed it.
    """
    if not problem.may_have_poles:
        return least
    potential, density, diffusion, volumes = samples.coefficients
    dim, ratios = problem.domain.dim, potential / density
    total, volume = global_sum(comm, [ratios @ volumes, volumes.sum()])
    typical = float(total / volume)
    trials = typical - (typical - least) * 0.25 ** np.arange(32)
    weights = volumes * (density / diffusion) ** (dim / 2)
    integrals = [np.maximum(t - ratios, 0) ** ((dim + 1) / 2) @ weights for t in trials]
    depths = (_LIEB_THIRRING[dim] * global_sum(comm, integrals)) ** 2
    return max(least, float(np.max(trials - depths)))


def _vanishes_on_a_wall(problem: Problem, samples: Samples, comm: MPI.Comm) -> bool:
    """Whether the diffusion is 0 on a wall, where u = 0 may then have no effect. Collective."""
    if problem.diffusion is None:
        return False
    least = global_min(comm, samples.least_wall_diffusion)
    return least < _VANISHING * global_max(comm, samples.coefficients[2])


def _is_whole_solid(form: Form) -> bool:
    """Whether the form is that of `--revolve all` with no M chosen, so Weyl's law is in 3D."""
    return form.problem.revolve == "all" and form.m is None


def _weyl_law(form: Form, shape: Region, samples: Samples, comm: MPI.Comm) -> WeylLaw:
    problem, walls = form.problem, samples.signed_wall_size
    *values, volumes = samples.coefficients
    *factors, measure = samples.wave_factors
    if is_solid := _is_whole_solid(form):
        volumes, walls = volumes * measure, samples.signed_wall_area
    volume, boundary = map(float, global_sum(comm, [volumes.sum(), walls]))
    # Half of the sample follows the volume. The other half follows the mesh, into small wells.
    chances = (volumes / volume + 1 / float(global_sum(comm, len(volumes)))) / 2
    steps = np.arange(0.5, chances.sum() * _WEYL_SAMPLES) / _WEYL_SAMPLES
    picked = np.minimum(np.searchsorted(np.cumsum(chances), steps), len(volumes) - 1)
    sample = np.hstack(comm.allgather(np.array([*values, volumes / chances, *factors])[:, picked]))
    poles = problem.poles
    if ((poles.strength < 0) & (poles.order > _STEEPEST_FOR_WEYL)).any():
        rising = np.argsort(sample[0])
        lowest = np.searchsorted(np.cumsum(sample[3, rising]), sample[3].sum() / 100)
        sample[0] = np.maximum(sample[0], sample[0, rising[lowest]])
    if problem.domain.dim > 1 and _vanishes_on_a_wall(problem, samples, comm):
        # Weyl's integral diverges where a vanishes, and would count waves that no low mode has.
        # So a / ρ is kept above its lower quartile.
        sample[2] = np.maximum(
            sample[2], -sample[1] * upper_quartile(-sample[2] / sample[1], sample[3])
        )
    dim, length = problem.domain.dim, longest_side(problem.domain) / 2
    attraction = global_max(comm, samples.attracting_walls[1].max(initial=0))
    box = None if is_solid else thin_box(problem, shape, comm)
    law = WeylLaw(dim + is_solid, volume, boundary, sample[:3], length, attraction, sample[3], box)
    law.anisotropy = math.sqrt(upper_quartile(sample[5], sample[3]))
    if sample[4].any():
        law.field = np.array([sample[0] / sample[1], sample[4], sample[3]])
    return law

"""How a, V, ρ, α and the measure's weight w enter the stencil. No other module puts them in.

    a cell       adds  ∫ V w dx to A,  and  ∫ ρ w dx to M;
    an edge      conducts  a w × (area of its face) / (its length),  taken at its middle;
    a wall       conducts  a w × (its area) / (its distance from the node + a / α).

Of a diagonal tensor, a is the entry along the edge, or n·a n at a wall. In a solid of revolution, V
includes the barrier a (M / x − A_φ)². `phases.py` adds the rest of a vector potential.

All are per volume of a whole cell, and places are (dim, n) arrays in grid units. Checkpoints hold a
hash of the entries' bits, so the order of the products may not change. Everything is rank-local: a
bad value raises on this rank alone.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers, Mask, constant
from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice
from parshift.geometry.sampling import evaluate, values_at
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.tensors import Tensor
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.stencil.layers import Layered, field_of

_Sampled: TypeAlias = Callable[[Sequence[Floats]], Floats]

_WALL_DEPTH = 1e-6
"""In spacings. The diffusion is taken this far inside a wall, since it may be undefined outside."""
_LAYERS, _POINTS_IN_LAYER, _POINTS_ON_FACE = 20, 3, 6
_LARGEST_RATIO = 0.99
"""Of the integrals over two successive layers. Beyond it, the function is not integrable."""
_SPIKE = 2
"""At a singular node, the function is this many times that a quarter of a cell away."""
_ON_AXIS = 1e-3
"""In spacings. A cell on the axis takes M / x this near it, which makes its modes vanish there."""


class Amounts(NamedTuple):
    """For each cell, the share of it that is inside, and the integrals of V, ρ and a over that.

    Of a tensor, a is the least entry, which sets the shortest wavelength.
    """

    shares: Floats
    potential: Floats
    mass: Floats
    diffusion: Floats


class WallFluxes(NamedTuple):
    """At each point, the flux is strength · u(node) / (distance of the wall + length).

    The extrapolation length is a / α: a mode that keeps its slope vanishes that far beyond the
    wall. It is 0 at a fixed wall.
    """

    strength: Floats
    length: Floats
    normal: Floats


class WallEdges(NamedTuple):
    """Edges from unknowns to where a mode vanishes. Each conducts |strength| / distance."""

    row: Integers
    direction: Integers
    strength: Floats
    """It is negative where α is, and so is the distance."""
    distance: Floats
    """In spacings."""

    def conductances(self, least: float) -> Floats:
        """A zero on the wrong side of its node, or nearer than this, is taken to be this far."""
        return np.asarray(self.strength / np.maximum(self.distance * np.sign(self.strength), least))


def amounts(
    problem: Problem, lattice: Lattice, places: Floats | Integers, shares: Floats | None = None
) -> Amounts:
    """Of cells with these centres, which are whole by default. Constants take no memory."""
    count, measure = places.shape[1], problem.measure
    volumes = shares = constant(1, count) if shares is None else shares
    points = lattice.points(places) if problem.has_coefficients or measure.has_centre else []
    if problem.revolve is not None:  # The weight is linear, so its mean is that at the centroid.
        volumes = shares * measure.weight(points[0])
    elif measure.has_centre:
        volumes = shares * measure.mean_weight(points[0], shares * lattice.spacing[0])
    potential, mass, diffusion = constant(0, count), volumes, volumes
    if problem.potential is not None:
        potential = node_values(
            "potential", problem.potential, problem.domain, lattice, places, problem.may_have_poles
        )
        potential *= volumes
    if problem.density is not None:
        mass = volumes * _positive("density", problem.density, points)
    if isinstance(problem, Layered):  # a at a centre in a dip is not typical of the cell.
        centres, reach = np.array(points), min(lattice.spacing) / 4
        entries = [
            problem.around(field_of(problem, a), centres, reach) for a in diffusions(problem)
        ]
    else:
        entries = [_positive("diffusion", each, points) for each in diffusions(problem)]
    if entries:
        diffusion = volumes * reduce(np.minimum, entries)
    if problem.revolve or problem.azimuthal_potential:
        radial = entries[0] if entries else 1.0
        potential = (
            potential + volumes * radial * _azimuthal_wave_numbers(problem, lattice, points) ** 2
        )
    return Amounts(shares, potential, mass, diffusion)


def diffusions(problem: Problem) -> list[Coefficient]:
    """The diffusion as a list: empty, one scalar for all axes, or the diagonal of a tensor."""
    if isinstance(tensor := problem.diffusion, Tensor):
        return [row.entries[axis] for axis, row in enumerate(tensor.rows)]
    return [] if tensor is None else [tensor]


def _positive(name: str, function: Coefficient, points: Sequence[Floats]) -> Floats:
    try:
        return evaluate(name, function, points, True)
    except InputError as error:
        if values_at(name, function, points).min() != 0:
            raise
        raise InputError(
            f"{error}; finite differences can't take a value of 0, but solve --accuracy can"
        ) from None


def _azimuthal_wave_numbers(problem: Problem, lattice: Lattice, points: Sequence[Floats]) -> Floats:
    """M / x − A_φ."""
    assert isinstance(problem.revolve, int)
    x, step, a_phi = points[0], lattice.spacing[0], problem.azimuthal_potential
    is_on_axis = (x < 0.49 * step) & problem.walls.has_axis
    rates = problem.revolve / np.where(is_on_axis, _ON_AXIS * step, x)
    return rates - evaluate("vector potential", a_phi, points) if a_phi else rates


def node_amounts(problem: Problem, lattice: Lattice, nodes: Integers) -> Amounts:
    """Where the walls cut edges, the nodes' cells are whole unless a mirror halves them."""
    shares = constant(1, nodes.shape[1])
    for axis in problem.walls.mirrored:
        shares = np.where(2 * nodes[axis] == lattice.shape[axis] - 1, shares / 2, shares)
    return amounts(problem, lattice, nodes, shares)


def conductance_varies(problem: Problem) -> bool:
    """Whether whole edges along one axis may differ."""
    return problem.diffusion is not None or problem.measure.has_centre


def edge_conductances(
    problem: Problem, lattice: Lattice, direction: int, nodes: Integers, fractions: Floats
) -> Floats:
    """Of the edges that leave these nodes in one direction, and end after these fractions."""
    sizes = lattice.spacing[direction // 2] ** -2 / fractions
    if not conductance_varies(problem):
        return sizes
    middles = _middles(problem, nodes, direction, fractions)
    return _weighted(problem, lattice, middles, direction // 2, sizes)


def face_conductances(
    problem: Problem, lattice: Lattice, direction: int, nodes: Integers, is_open: Mask
) -> Floats:
    """Of these nodes' faces in one direction, each of which is whole, or else closed."""
    sizes = is_open * lattice.spacing[direction // 2] ** -2
    if conductance_varies(problem):
        middles = _middles(problem, nodes.compress(is_open, axis=1), direction, 1.0)
        sizes[is_open] *= _weighted(problem, lattice, middles, direction // 2, 1.0)
    return sizes


def link_conductances(
    problem: Problem, lattice: Lattice, axes: Integers, places: Floats, shares: Floats
) -> Floats:
    """Of these shares of faces across these axes."""
    squares, values = np.square(lattice.spacing)[axes], np.empty(len(axes))
    for axis in range(lattice.dim):
        values[axes == axis] = _weighted(problem, lattice, places[:, axes == axis], axis, 1.0)
    return np.asarray(shares * values / squares)


def wall_fluxes(
    problem: Problem, lattice: Lattice, places: Floats, areas: Floats, kinds: Integers
) -> tuple[Integers, WallFluxes]:
    """Which points of a rule on the walls have a flux, and those fluxes.

    `areas` are the outward normals, as long as the points' weights.
    """
    sizes, weight = np.linalg.norm(areas, axis=0), problem.measure.weight
    if problem.domain.measure.has_centre:
        sizes = sizes * (places[0] > 0.5)  # The centre is no wall.
    alpha, is_free = np.where(vanishes(kinds), np.inf, 0.0), (kinds == Kind.FREE) & (sizes > 0)
    alpha[is_free] = problem.walls.alpha(problem.domain, lattice.points(places[:, is_free]))
    at = np.flatnonzero((alpha != 0) & (sizes > 0))
    normal, spacing = areas[:, at] / sizes[at], np.array(lattice.spacing)[:, None]
    inner = places[:, at] - _WALL_DEPTH * normal * spacing.min() / spacing
    points, shell = lattice.points(inner), problem.domain.measure.weight
    if isinstance(problem, Layered):
        diffusion, layers = _with_layers(problem, lattice, np.array(points), normal)
    else:
        entries = [_positive("diffusion", each, points) for each in diffusions(problem)]
        # The weight cancels, but its rounding enters the hash in released checkpoints.
        diffusion = _normal_diffusion(entries, normal) * shell(points[0]) / shell(points[0])
        layers = constant(0, len(at))
    weights = sizes[at] * weight(lattice.points(places[:, at])[0]) / lattice.cell_volume
    return at, WallFluxes(weights * diffusion, diffusion / alpha[at] + layers, normal)


def _with_layers(
    problem: Layered, lattice: Lattice, points: Floats, normal: Floats
) -> tuple[Floats, Floats]:
    """n·a n at walls, and the extrapolation length that a layer where it falls adds."""
    entries, step = [field_of(problem, a) for a in diffusions(problem)], min(lattice.spacing)

    def across(places: Floats) -> Floats:
        values = (
            _normal_diffusion([each(places) for each in entries], normal[..., None])
            if entries
            else 1.0
        )
        # Towards a wall that is near the axis of revolution, it is the weight that falls.
        shares = places[0] / points[0, :, None] if problem.revolve is not None else 1.0
        return np.broadcast_to(values * shares, places.shape[1:])

    beside, excess = problem.at_walls(across, points, -step * normal)
    plain = across(points[..., None])[:, 0]
    diffusion = np.where(beside > 0, beside, np.nan_to_num(np.maximum(plain, 0)))
    return diffusion, np.nan_to_num(beside * excess * step)


def _normal_diffusion(entries: Sequence[Floats], normal: Floats) -> Floats:
    """n·a n, from the values of `diffusions`."""
    if len(entries) > 1:
        return np.asarray((normal * normal * entries).sum(axis=0))
    return entries[0] if entries else np.ones(normal.shape[1])


def _weighted(
    problem: Problem, lattice: Lattice, places: Floats, axis: int, sizes: Floats | float
) -> Floats:
    """The sizes times a w, for edges along an axis."""
    points, values = lattice.points(places), np.broadcast_to(sizes, places.shape[1])
    if entries := diffusions(problem):
        entry = entries[axis % len(entries)]
        if isinstance(problem, Layered):
            step = np.eye(lattice.dim)[:, [axis]] * lattice.spacing[axis]
            values = values * problem.on_edges(field_of(problem, entry), np.array(points), step)
        else:
            values = values * _positive("diffusion", entry, points)
    return values * problem.measure.weight(points[0]) if problem.measure.has_centre else values


def _middles(
    problem: Problem, nodes: Integers, direction: int, fractions: Floats | float
) -> Floats:
    middles = nodes.astype(np.float64)
    middles[direction // 2] += (direction % 2 - 0.5) * fractions
    if problem.domain.measure.has_centre:  # There is no radius below the centre.
        middles[0] = np.maximum(middles[0], 0)
    return middles


def node_values(
    name: str,
    function: Coefficient,
    domain: Domain,
    lattice: Lattice,
    places: Floats | Integers,
    may_have_poles: bool,
) -> Floats:
    """At (dim, n) places, or the mean over the cell of one at a singularity. Errors say `name`."""
    sampled, points = partial(values_at, name, function), lattice.points(places)
    values = sampled(points).copy()
    is_singular = ~np.isfinite(values)
    if may_have_poles:
        is_singular |= _are_spikes(sampled, lattice, places, values)
    singular = np.flatnonzero(is_singular)
    dim = lattice.dim
    coordinates = dim * _LAYERS * _POINTS_IN_LAYER * 2 * dim * _POINTS_ON_FACE ** (dim - 1)
    for start in range(0, len(singular), AT_ONCE // coordinates):
        at = singular[start : start + AT_ONCE // coordinates]
        means = _means(sampled, domain, lattice, places[:, at])
        values[at] = np.where(np.isfinite(means), means, values[at])
        if len(bad := at[~np.isfinite(values[at])]):  # This raises the usual error.
            where = "inside the domain, or integrable"
            evaluate(name, function, [x[bad] for x in points], where=where)
    return values


def _are_spikes(
    sampled: _Sampled, lattice: Lattice, places: Floats | Integers, values: Floats
) -> Mask:
    """Rounding, or a guard such as max(r, 1e-6), may keep the value at a pole finite."""
    is_spike = np.ones(len(values), dtype=bool)
    for step in (0.25, -0.25):
        at = np.flatnonzero(is_spike)
        beside = sampled(lattice.points(places[:, at] + step))
        is_spike[at] = np.abs(values[at]) > _SPIKE * np.abs(beside)
    return is_spike


def _means(
    sampled: _Sampled, domain: Domain, lattice: Lattice, places: Floats | Integers
) -> Floats:
    """NaN where the function is undefined or not integrable.

    A cell is divided into pyramids with their apex at the node, as by Duffy (SIAM J. Numer. Anal.
    19, 1982), and those into layers that halve in thickness towards it.
    """
    dim = lattice.dim
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_IN_LAYER)
    thickness = 0.5 ** np.arange(2, _LAYERS + 2)[:, None]
    radii = thickness * (nodes + 3) / 2
    directions, areas = _cube_surface(dim)
    offsets = radii[..., None] * directions[:, None, None]
    volumes = (thickness * weights * radii ** (dim - 1))[..., None] * areas
    points = np.array(lattice.points(places[..., None, None, None] + offsets[:, None]))
    low, high = np.transpose(domain.bounds).reshape(2, dim, 1, 1, 1, 1)
    is_in_box = ((points > low) & (points < high)).all(axis=0)
    volumes = volumes * is_in_box * domain.measure.weight(points[0])
    values = np.zeros(is_in_box.shape)
    try:
        values[is_in_box] = sampled(list(points[:, is_in_box]))
    except InputError:
        return np.full(places.shape[1], np.nan)
    with np.errstate(all="ignore"):
        layers, sizes = ((each * volumes).sum(axis=(2, 3)) for each in (values, np.abs(values)))
        ratio = np.nan_to_num(sizes[:, -1] / sizes[:, -2])
        total = layers.sum(axis=1) + layers[:, -1] * ratio / (1 - ratio)
        return np.where(ratio < _LARGEST_RATIO, total / volumes.sum(axis=(1, 2, 3)), np.nan)


def _cube_surface(dim: int) -> tuple[Floats, Floats]:
    """Gauss points (dim, n) on the faces of the cube from −1 to 1, and their weights."""
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS_ON_FACE)
    rules = [(np.array([-1.0, 1.0]), np.ones(2)), *[(nodes, weights)] * (dim - 1)]
    points, shares = (
        np.reshape(np.meshgrid(*each), (dim, -1)) for each in zip(*rules, strict=True)
    )
    faces = [np.roll(points, k, axis=0) for k in range(dim)]
    return np.hstack(faces), np.tile(shares.prod(axis=0), dim)

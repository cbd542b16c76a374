"""A function at the nodes of a grid, or its mean over the cell of a node at a singularity.

Such a cell is divided into pyramids with their apex at the node, as by Duffy (SIAM J. Numer. Anal.
19, 1982), and those into layers that halve in thickness towards it.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.errors import InputError
from parshift.geometry.domain import Domain
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.geometry.sampling import evaluate, values_at
from parshift.problem.problem import Coefficient, Problem

_Sampled: TypeAlias = Callable[[Sequence[Floats]], Floats]

_LAYERS, _POINTS_IN_LAYER, _POINTS_ON_FACE = 20, 3, 6
_LARGEST_RATIO = 0.99
"""Of the integrals over two successive layers. Beyond it, the function is not integrable."""
_SPIKE = 2
"""At a singular node, the function is this many times that a quarter of a cell away."""
_NODES_AT_ONCE = 64


def node_potentials(problem: Problem, lattice: Lattice, places: Floats | Integers) -> Floats:
    """At (dim, n) places in grid units. Rank-local: a bad value raises on this rank alone."""
    assert problem.potential is not None
    return node_values(
        "potential", problem.potential, problem.domain, lattice, places, problem.may_have_poles
    )


def node_values(
    name: str,
    function: Coefficient,
    domain: Domain,
    lattice: Lattice,
    places: Floats | Integers,
    may_have_poles: bool,
) -> Floats:
    """The same for any function, which errors call `name`."""
    sampled, points = partial(values_at, name, function), lattice.points(places)
    values = sampled(points).copy()
    is_singular = ~np.isfinite(values)
    if may_have_poles:
        is_singular |= _are_spikes(sampled, lattice, places, values)
    singular = np.flatnonzero(is_singular)
    for start in range(0, len(singular), _NODES_AT_ONCE):
        at = singular[start : start + _NODES_AT_ONCE]
        means = _means(sampled, domain, lattice, places[:, at])
        values[at] = np.where(np.isfinite(means), means, values[at])
        if not np.isfinite(values[at]).all():
            evaluate(
                name,
                function,
                [x[at[~np.isfinite(values[at])]] for x in points],
                where="inside the domain, or integrable",
            )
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
    """NaN where the function is undefined or not integrable."""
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
    volumes = (
        volumes * is_in_box * (domain.sphere_areas(points[0]) if isinstance(domain, Radial) else 1)
    )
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
    return np.hstack([np.roll(points, k, axis=0) for k in range(dim)]), np.tile(
        shares.prod(axis=0), dim
    )

"""Which corner functions a space gets: the level and the radius of each patch, and its terms.

The sectors' clearance keeps the functions continuous, and `widest_cells` keeps their integrals
exact. All else affects only the time, since every space is judged afresh once it is solved on.
"""

import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.splines.corners.expansions import Expansions
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.mesh import Mesh

_RIM = 30.0
"""The factor in `rim_share`, fitted to the error indicator on random polygons."""
_RESOLVED = 4.5
"""Splines on cells of side h leave the share (h / 4.5ℓ)^(2p) of a smooth feature of size ℓ."""
_TERM_GAIN = 9.0
"""Each further power of r divides an error by about (9ℓ / h)²."""
_SPARE_POWERS = 0.4, 1.9
"""Added to the highest power of the terms: at the angle π, and at 2π."""
_WIDER_GAP = 1.3
"""A wall at the distance d causes about the error of a rim at 1.3 d."""
_SPARE_LEVELS = 10
"""A patch must lie this far above the deepest level, or rounding misplaces its corner."""


class Patches(NamedTuple):
    corner: Integers
    """Among those of the `Expansions`."""
    levels: Integers
    radii: Integers
    terms: Integers
    """Of the `Expansions`, for all these corners."""
    patch: Integers
    """Of each term."""

    @classmethod
    def none(cls) -> "Patches":
        return cls(*np.empty((5, 0), np.int64))


def rim_share(degree: int, radii: Integers | int) -> Floats:
    """The error that the window's edge causes, over that of the corner's cell without functions.

    It is that of the splines there, where the derivative of order p + 1 is about p! s / r^(p + 1).
    """
    return np.asarray(_RIM * (math.factorial(degree) / (2 * np.pi * radii) ** degree) ** 2)


def patches_for(
    expansions: Expansions, mesh: Mesh, degree: int, wave: float, excesses: Floats
) -> Patches:
    """`excesses` is each corner's error over its budget, with cells as large as its surroundings
    or as the wavelength over 2π. It is 0 for a corner that needs nothing."""
    if not (excesses > 1).any():
        return Patches.none()
    corner = np.flatnonzero((excesses > 1) & expansions.is_possible)
    spacing, sizes, excesses = max(mesh.lattice.spacing), expansions.sizes[corner], excesses[corner]
    leading, scales = expansions.corners.exponents[corner], np.minimum(sizes, 1 / wave)
    # From 0 at a straight wall to 1 at a slit, whose banks share the B-splines that cover its tip.
    reentrancy = np.clip(expansions.corners.openings[:, corner].max(axis=0) / np.pi - 1, 0, 1)
    # The error of a mild corner is small from the start, so it falls only with higher powers.
    first_power = np.maximum(leading - 0.9, 0)

    # The cells must resolve a mode between this corner and the next, and the unlisted terms.
    power_gaps = np.maximum(expansions.first_missing[corner] - first_power, 1)
    widest = sizes * np.minimum(_RESOLVED * excesses ** (-0.5 / degree), 1)
    widest = np.minimum(widest, _TERM_GAIN * scales * excesses ** (-0.5 / power_gaps))
    widest = np.minimum(widest, expansions.widest_cells[corner])
    in_cell = excesses * np.minimum(np.minimum(widest, spacing) / scales, 1) ** (2 * leading)
    needed = np.minimum((in_cell * rim_share(degree, 1)) ** (0.5 / degree), 4 * degree)
    radii = np.ceil(np.maximum(needed, degree / 2 * (1 + reentrancy) + 1)).astype(np.int64)
    widest = np.minimum(widest, expansions.sectors.clearances[corner] / (radii + 0.5))
    widest = np.minimum(widest, _WIDER_GAP * expansions.sectors.gaps[corner] / needed)
    levels = np.maximum(np.ceil(np.log2(spacing / widest)), 0).astype(np.int64)
    levels = _deepened(expansions, mesh, corner, levels, radii)

    gains = np.maximum(_TERM_GAIN * scales / (spacing * 0.5**levels), math.e)
    powers = first_power + np.log(excesses) / (2 * np.log(gains))
    powers = np.maximum(powers + np.interp(reentrancy, [0, 1], _SPARE_POWERS), leading + 1e-3)
    terms, highest = expansions.terms, np.zeros(len(expansions.sizes))
    highest[corner] = np.minimum(powers, degree + 1) * (levels < mesh.deepest_level - _SPARE_LEVELS)
    chosen = np.flatnonzero(terms.powers[:, 0] < highest[terms.corner])
    found, patch = np.unique(terms.corner[chosen], return_inverse=True)
    kept = np.searchsorted(corner, found)
    return Patches(found, levels[kept], radii[kept], chosen, patch)


def _deepened(
    expansions: Expansions, mesh: Mesh, corner: Integers, levels: Integers, radii: Integers
) -> Integers:
    """A patch moves to the next level where the mesh has that level all round it anyway."""
    directions = expansions.corners.directions[:, corner]
    angles = directions[0] + (directions[-1] - directions[0]) * np.array([[0.1], [0.5], [0.9]])
    places = mesh.to_grid_units(list(expansions.corners.wedges.points[corner].T))
    levels, at = levels.copy(), np.arange(len(levels))
    while len(at := at[levels[at] < len(mesh.refined)]):
        steps = np.array([np.cos(angles[:, at]), np.sin(angles[:, at])]) * radii[at]
        points = places[:, None, at] + steps * 0.5 ** levels[at]
        at = at[mesh.locate(points.reshape(2, -1))[0].reshape(3, -1).min(axis=0) > levels[at]]
        levels[at] += 1
    return levels


def functions_of(expansions: Expansions | None, patches: Patches) -> CornerFunctions:
    if expansions is None or not len(corner := patches.corner):
        return CornerFunctions.none()
    terms, sectors = expansions.terms, expansions.sectors
    bounds = sectors.bounds[corner]
    return CornerFunctions(
        expansions.corners.wedges.points[corner],
        patches.levels,
        patches.radii,
        bounds if bounds[..., 1:].any() else bounds[..., :1],
        sectors.reaches[corner],
        sectors.middles[corner],
        patches.patch,
        terms.powers[patches.terms],
        terms.amplitudes[patches.terms],
    )

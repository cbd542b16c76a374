"""Which corner functions a space gets: the level and the radius of each patch, and its terms.

These choices affect only the time, since every space is judged afresh once it is solved on.
"""

import math
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.splines.corners.expansions import Expansions
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.mesh import Mesh

TUNE = dict(base=1.0, wide=0.5, gamma=0.5, top=0.5, decay=9.0)


class Patches(NamedTuple):
    corner: Integers
    """Among those of the `Expansions`."""
    levels: Integers
    radii: Integers
    terms: Integers
    """Of the `Expansions`, for all these corners."""

    @classmethod
    def none(cls) -> "Patches":
        return cls(*np.empty((4, 0), np.int64))


def patches_for(
    expansions: Expansions, mesh: Mesh, degree: int, wave: float, excesses: Floats
) -> Patches:
    """`excesses` is each corner's error over its budget, with cells as large as its surroundings
    or as the wavelength over 2π. It is 0 for a corner that needs nothing."""
    if not (excesses > 1).any():
        return Patches.none()
    corner = np.flatnonzero((excesses > 1) & expansions.is_possible)
    spacing, sizes, excesses = max(mesh.lattice.spacing), expansions.sizes[corner], excesses[corner]
    openings = expansions.corners.openings[:, corner].max(axis=0)
    overlap = np.clip(openings / np.pi - 1, 0, 1)
    radii = np.ceil(degree / 2 + TUNE["base"] + TUNE["wide"] * degree * overlap).astype(np.int64)
    widest = sizes * np.minimum(excesses ** (-0.5 / degree) / TUNE["gamma"], 1)
    widest = np.minimum(widest, expansions.sectors.clearances[corner] / (radii + 0.5))
    levels = np.maximum(np.ceil(np.log2(spacing / widest)), 0).astype(np.int64)
    levels = _deepened(expansions, mesh, corner, levels, radii)
    kept = levels < mesh.deepest_level - 10
    corner, levels, radii, excesses = (x[kept] for x in (corner, levels, radii, excesses))

    terms, highest = expansions.terms, np.zeros(len(expansions.sizes))
    ratios = spacing * 0.5**levels * np.maximum(wave, 1 / expansions.sizes[corner])
    rates = 2 * np.log(np.maximum(TUNE["decay"] / ratios, math.e))
    leading = expansions.corners.exponents[corner]
    highest[corner] = np.maximum(
        np.log(excesses) / rates + np.maximum(leading - 0.9, 0) + TUNE["top"], leading + 1e-3
    )
    chosen = np.flatnonzero(terms.powers[:, 0] < np.minimum(highest[terms.corner], degree))
    kept = np.isin(corner, terms.corner[chosen])
    return Patches(corner[kept], levels[kept], radii[kept], chosen)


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


def functions_of(expansions: Expansions, patches: Patches) -> CornerFunctions:
    if not len(corner := patches.corner):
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
        np.searchsorted(corner, terms.corner[patches.terms]),
        terms.powers[patches.terms],
        terms.amplitudes[patches.terms],
    )

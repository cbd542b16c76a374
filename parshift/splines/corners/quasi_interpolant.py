"""The spline Qs that is subtracted from a singular term s.

On a uniform grid, the B-splines of degree p reproduce a smooth function best with the coefficients

    β(∂ₓ) β(∂ᵧ) s at their centres,   β(t) = (t / 2 / sinh(t / 2))^(p + 1)

(Schoenberg, Cardinal Spline Interpolation, 1973). As s is the real part of C z^a z̄^b, those
derivatives are known, also at centres outside the domain. So Qs needs no fit, and is the same on
every rank and in every later reading of a file. Files depend on these formulas, which must not
change.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial

from parshift.arrays import Floats, Integers
from parshift.geometry.graphs import Points
from parshift.splines.corners.functions import CornerFunctions
from parshift.splines.mesh import Mesh

_ORDER = 8
"""Of the derivatives at which the series is cut. It diverges within a cell of the corner."""


class PatchCells(NamedTuple):
    corner: Integers
    sector: Integers
    angles: Floats
    """θ at a point of the element that each stands for."""
    indices: Integers
    """(2, cells), counted from the lowest cell of the patch."""


def spline_coefficients(
    functions: CornerFunctions,
    mesh: Mesh,
    degree: int,
    cells: PatchCells,
    cover: Integers,
    numbers: Integers,
) -> Floats:
    """(rows, splines along x, splines along y): for the function `numbers` on the cell `cover`."""
    corner, sector, angles, indices = cells
    spacing, size = mesh.lattice.spacing, 2 * functions.radii.max() + degree
    aspect, steps = spacing[1] / spacing[0], np.arange(degree + 1)
    places = mesh.to_grid_units(list(functions.points.T)).T * 2.0 ** functions.levels[:, None]
    lowest = functions.nodes(mesh) - functions.radii[:, None] + (1 - degree) / 2 - places
    x, y = (lowest.T[..., None] + np.arange(size)).reshape(2, -1)
    i, j = (corner[:, None] * size + indices[..., None] + steps)[..., None]
    j = j.swapaxes(1, 2)

    # The centres that occur. Those of a corner come together.
    codes = (i * size + j % size).ravel()
    is_used = np.bincount(codes) > 0
    used, centre = np.flatnonzero(is_used), (np.cumsum(is_used) - 1)[codes]
    centre, owner = centre.reshape(len(corner), -1), used // size**2
    x, y = x[used // size], y[owner * size + used % size]
    centres = x + 1j * aspect * y

    # A B-spline takes s as continued from the element, so each bank of a slit has its own values.
    # One that covers the corner has a single coefficient in a sector, and continues its middle.
    covers_corner = np.maximum(np.abs(x), np.abs(y)) < (degree + 1) / 2
    near = np.where(covers_corner[centre], functions.middles[corner, sector, None], angles[:, None])
    turns = np.rint((near - np.angle(centres)[centre]) / (2 * np.pi)).astype(np.int64)

    firsts = np.searchsorted(owner, np.arange(len(places) + 1))
    counts = np.diff(firsts)[functions.corner]
    shifts = np.cumsum(counts) - counts - firsts[functions.corner]
    function = np.repeat(np.arange(len(functions)), counts)
    at = np.arange(len(function)) - shifts[function]
    sums = _series(functions.powers, function, centres[at], degree, aspect)

    # A table of every function at every centre, for each sector and number of turns.
    least, count, sectors = turns.min(), np.ptp(turns) + 1, functions.middles.shape[1]
    sizes, phases = functions.amplitudes.T[:, :, None]
    phases = phases + 2 * np.pi * functions.powers[:, 1] * (least + np.arange(count))[:, None]
    table = ((sizes * np.exp(1j * phases))[..., function] * sums).real.reshape(sectors, -1)
    places = (sector[:, None] * count + turns - least) * len(sums) + centre
    return np.asarray(table.take(places[cover] + shifts[numbers, None])).reshape(
        -1, *[degree + 1] * 2
    )


def _series(powers: Floats, function: Integers, z: Points, degree: int, aspect: float) -> Points:
    """β(∂ₓ) β(∂ᵧ) z^a z̄^b at points z, on the principal branch, for the `function` of each.

    Within a cell of the corner, each power of r is rounded to a whole one that is not negative.
    That keeps the sum bounded, and exact for a polynomial.
    """
    radial, angular = powers.T
    a, b = (radial + angular) / 2, np.rint((radial - angular) / 2)
    r, angles = np.abs(z), np.angle(z)
    sums, (a_at, b_at) = np.zeros(len(z), complex), (a[function], b[function])
    logs, is_near = np.log(r + 1e-30), r < 1
    weights = _operator(degree, aspect)[..., None] * _falling(a)[:, None] * _falling(b)
    for m, n in np.argwhere((np.abs(weights) > 1e-18).any(axis=2)):
        power = np.where(is_near, np.maximum(np.rint(a_at - m), 0), a_at - m)
        sizes = weights[m, n, function] * np.exp((power + np.maximum(b_at - n, 0)) * logs)
        phases = (a_at - b_at - m + n) * angles
        sums.real += sizes * np.cos(phases)
        sums.imag += sizes * np.sin(phases)
    return sums


def _falling(x: Floats) -> Floats:
    """Row k is x (x − 1) … (x − k + 1)."""
    return np.asarray(np.cumprod([np.ones(len(x)), *(x - np.arange(_ORDER)[:, None])], axis=0))


@cache
def _operator(degree: int, aspect: float) -> Floats:
    """Entry (m, n) multiplies ∂^m ∂̄^n, where ∂ₓ = ∂ + ∂̄ and ∂ᵧ = i · aspect · (∂ − ∂̄)."""
    terms = _ORDER // 2 + 1
    # In powers of t²: sinh(t / 2) / (t / 2), its power, and the reciprocal of that.
    ratio = [0.25**k / math.factorial(2 * k + 1) for k in range(terms)]
    power, beta = polynomial.polypow(ratio, degree + 1), [1.0]
    for k in range(1, terms):
        beta.append(-power[1 : k + 1] @ beta[::-1])
    table = np.zeros((_ORDER + 1, _ORDER + 1))
    for across, up in np.ndindex(terms, terms):
        if (order := 2 * (across + up)) <= _ORDER:
            parts = polynomial.polypow([1, 1], 2 * across), polynomial.polypow([1, -1], 2 * up)
            weight, n = beta[across] * beta[up] * (-(aspect**2)) ** up, np.arange(order + 1)
            table[order - n, n] += weight * np.convolve(*parts)
    return table

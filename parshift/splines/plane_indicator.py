"""The terms of the error indicator in one and two dimensions. `indicator.py` states them."""

import numpy as np

from parshift.arrays import Floats, Integers, add_to_rows, weighted_sums
from parshift.geometry.boundary import Boundary
from parshift.problem.walls.conditions import Kind
from parshift.splines.basis import (
    differentiation,
    legendre_tail,
    quadrature_error,
    splines,
)
from parshift.splines.forms import Forms
from parshift.splines.quadrature import VolumePoints
from parshift.splines.space import Space

_SLIVER = 1e-8
"""Of a cell. In a thinner region, rounding can put points on either side of an interface, so a
coefficient is given no slope across it."""


def plane_indicators(
    forms: Forms, space: Space, coefficients: Floats, values: Floats, whole: Integers
) -> Floats:
    """η² for each own element (rows) and mode, but of the whole cells only these. Rank-local."""
    squares, functions, start = (
        np.zeros((len(forms.own), len(values))),
        space.functions,
        forms.own.start,
    )
    entries = 4 * len(values) * (forms.degree + 2) ** 2
    for regions in (forms.whole_cells(whole), forms.regions):
        for rows in forms.batches(len(regions), entries):
            part, are_whole = regions[rows], regions is not forms.regions
            at = forms.points(part, forms.is_laplacian)
            modes = _Functions(forms, at, are_whole, coefficients[functions[part.element]])
            add_to_rows(
                squares, part.element - start, _interior(forms, part.element, at, modes, values)
            )
    for rows in forms.batches(len(forms.walls), entries):
        element = forms.walls.element[rows]
        add_to_rows(
            squares, element - start, _at_walls(forms, rows, coefficients[functions[element]])
        )
    if len(coupling := forms.coupling):
        add_to_rows(squares, coupling.element - start, coupling.misfits(space, coefficients))
    return squares


def _at_walls(forms: Forms, rows: slice, coefficients: Floats) -> Floats:
    shape = forms.shape
    walls, penalties, is_fixed = forms.walls[rows], forms.penalties[rows], forms.is_fixed[rows]
    if isinstance(shape, Boundary):
        # Where the boundary has more detail than the cells, the error is the H^(1/2) norm of u
        # on it, which the penalty alone would underrate.
        penalties = np.maximum(penalties, 2 * np.pi / shape.wall_sizes[walls.piece])
    (bx, dx), (by, dy) = (
        splines(p, x, 0, 1) for p, x in zip(forms.degrees, (walls.x, walls.y), strict=True)
    )

    def values(along_x: Floats, along_y: Floats) -> Floats:
        return np.asarray((along_y[:, :, None] @ _along_x(along_x, coefficients))[:, :, 0])

    u, diffusion, lengths = values(bx, by), forms.wall_diffusion(walls), forms.wall_lengths(walls)
    terms = weighted_sums((is_fixed * penalties)[:, None] * diffusion * lengths, u**2)
    has_flux = ~is_fixed & (forms.kinds[rows] != Kind.INTERFACE)
    if not has_flux.any():
        return terms
    sides, alpha = forms.sides(walls.element, 2), forms.alpha[rows]
    normals = np.array(forms.wall_normals(walls)) / np.maximum(lengths, 1e-300) / sides
    slopes = normals[0, ..., None] * values(dx, by) + normals[1, ..., None] * values(bx, dy)
    misfits = slopes + (alpha / diffusion)[..., None] * u
    reach = np.max(sides[: forms.elements.mesh.dim], axis=0) / (2 * np.pi)
    # In a domain thinner than this, the flux acts as a source spread over its thickness.
    reach *= np.maximum(reach / forms.depths[rows, None], 1)
    terms += weighted_sums(has_flux[:, None] * reach * diffusion * lengths, misfits**2)
    return np.asarray(terms + weighted_sums(lengths, u**2) * quadrature_error(alpha[..., None]))


def _along_x(basis: Floats, coefficients: Floats) -> Floats:
    """(groups, lines, splines along y, modes) from (groups, splines along x, along y, modes)."""
    groups, nx, ny, modes = coefficients.shape
    return np.asarray(basis @ coefficients.reshape(groups, nx, -1)).reshape(groups, -1, ny, modes)


class _Functions:
    """The modes and their derivatives at some regions' points: (groups, lines, points, modes)."""

    def __init__(
        self, forms: Forms, at: VolumePoints, are_whole: bool, coefficients: Floats
    ) -> None:
        self._coefficients, self._at, self._are_whole = coefficients, at, are_whole
        distinct = slice(1 if are_whole else None)
        self._x = splines(forms.degrees[0], at.x[distinct, :, 0], 0, 1, 2)
        self._y = splines(forms.degrees[1], at.y[distinct], 0, 1, 2)

    def derivative(self, along_x: int, along_y: int) -> Floats:
        bx, by, coefficients = self._x[along_x], self._y[along_y], self._coefficients
        if self._are_whole:  # They share their points, and one larger product is quicker.
            groups, nx, ny, modes = coefficients.shape
            values = np.kron(bx[0], by[0, 0]) @ coefficients.reshape(groups, nx * ny, modes)
            values = values.reshape(groups, bx.shape[1], -1, modes)
        else:
            values = by @ _along_x(bx, coefficients)
        unit = self._at.width**-along_x * self._at.height**-along_y
        return np.asarray(values * unit[..., None])


def _interior(
    forms: Forms, element: Integers, at: VolumePoints, modes: _Functions, values: Floats
) -> Floats:
    u = modes.derivative(0, 0)
    residuals = modes.derivative(2, 0) + modes.derivative(0, 2)
    side = np.maximum(at.width, at.height) if forms.elements.mesh.dim == 2 else at.width
    weights = at.weights * at.diffusion * (side / (2 * np.pi)) ** 2
    if forms.is_laplacian:
        return weighted_sums(weights, np.square(residuals + values * u))
    slope_x, slope_y = _gradient(at.diffusion, at.x, at.y)
    drift_x, drift_y = slope_x / at.width / at.diffusion, slope_y / at.height / at.diffusion
    if forms.radial:
        drift_x += (forms.radial.space_dim - 1) / forms.elements.positions(element, at.x, at.y)[0]
    reaction = values * at.density[..., None] - at.potential[..., None]
    residuals += reaction / at.diffusion[..., None] * u
    residuals += drift_x[..., None] * modes.derivative(1, 0)
    residuals += drift_y[..., None] * modes.derivative(0, 1)
    squares = weighted_sums(at.weights, u**2)
    missed = squares * quadrature_error(at.potential, forms.problem.has_only_poles)
    if forms.problem.may_have_poles and forms.elements.mesh.dim == 1:
        # The sphere's area, or a mode that vanishes there, can cancel a pole.
        areas = forms.sphere_areas(element, at.x, at.y)
        tails = legendre_tail((at.potential * areas)[:, :, 0, None] * u[:, :, 0], axis=1)
        missed = np.minimum(missed, tails * weighted_sums(at.weights / areas, np.abs(u)))
    missed += squares * quadrature_error(at.density) * np.abs(values)
    return weighted_sums(weights, residuals**2) + missed


def _gradient(values: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Of a coefficient at (groups, lines, points), from those values alone."""
    across, along = (differentiation(count) for count in values.shape[1:])
    values = values - values[:, :1, :1]
    heights, widths = (np.where(each > _SLIVER, each, np.inf) for each in (y @ along.T, across @ x))
    slope_y = values @ along.T / heights
    return (across @ values - slope_y * (across @ y)) / widths, slope_y

"""The residual error indicator, which says where an eigenvalue's discretisation error arises.

For a normalised eigenfunction u with the eigenvalue λ, an element K of side h contributes

    η_K² = (h / 2π)² ∫_K (∇·(a∇u) − V u + λρu)² / a dx + ∮ γ a u² ds.

That is on a fixed wall. A free one gives (h / 2π) ∮ (a ∂ₙu + α u)² / a ds instead.
Splines are smooth, so there are no jump terms (Buffa and Giannelli, Math. Models Methods Appl. Sci.
26, 2016). The error of a spline oscillates once in each cell, and the factor (h / 2π)² makes Σ η_K²
about the error in λ itself.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers, column_squares
from parshift.discretization.pencil import EPS, Pencil, noise
from parshift.discretization.splines.basis import gauss, splines
from parshift.discretization.splines.forms import Forms
from parshift.discretization.splines.pencil import REGULARISATION, SplinePencil
from parshift.discretization.splines.quadrature import VolumePoints
from parshift.geometry.boundary import Boundary
from parshift.parallel import global_sum, together
from parshift.walls.conditions import Kind

# These set the widths of the error bars. scripts/calibrate tests them.
SMOOTH_SAFETY = 5.0
"""The factor on η² in the whole cells of level 0, where its effectivity index is close to 1."""
IRREGULAR_SAFETY = 12.0
"""The factor on η² in cut or refined cells. At a corner the error is up to 6 times η²."""
_ROUNDING_SAFETY = 3.0
"""On the regularisation's effect, which is itself several times that of rounding in A."""
_QUOTIENT_ROUNDINGS = 16
"""In the Rayleigh quotient itself."""
_DISPLACEMENT_SAFETY = 4.0
"""Moving the wall changes λ by the relative change of area, if the flux is even along it."""

_MODES_AT_ONCE = 32
_MANY_CELLS = 1500
"""For many modes of the Laplacian, about this many whole cells stand for all. They give the sum to
a few per cent, or to a fifth for a mode that keeps to the wall."""


@dataclass(frozen=True)
class ErrorEstimate:
    """Of some eigenvalues. All but `local` is the same on every rank."""

    local: Floats
    """(this rank's elements, modes): η² with its safety factor, relative to `scales`."""
    bars: Floats
    floors: Floats
    """The part of each bar that no refinement removes."""
    scales: Floats
    limit: str
    """What that part mostly comes from."""
    wall_share: float
    """Of the worst mode's indicator, in the elements at the boundary."""
    worst_point: list[float]

    @property
    def relative_floor(self) -> float:
        return float(np.max(self.floors / self.scales, initial=0))


def estimate_errors(
    pencil: SplinePencil, values: Floats, vectors: Floats, scales: Floats
) -> ErrorEstimate:
    """For M-normalised eigenvectors. Collective."""
    comm, forms = pencil.comm, pencil.forms
    local = indicators(pencil, values, vectors) / scales
    rounding, displacement = _floors(pencil, values, vectors)
    at_wall = np.unique(forms.walls.element) - forms.own.start
    smallest = forms.levels == forms.elements.mesh.deepest_level
    parts = [local[rows].sum(axis=0) for rows in (slice(None), at_wall, smallest)]
    sums, at_walls, in_smallest = global_sum(comm, parts)
    share, point = 0.0, [0.0]
    if len(values):
        mode = int(np.argmax(sums))
        worst = forms.own.start + np.argsort(local[:, mode])[-1:]
        middle = [
            float(x.sum()) for x in forms.elements.positions(worst, *np.full((2, len(worst)), 0.5))
        ]
        _, point = max(comm.allgather((float(local[:, mode].max(initial=0)), middle)))
        share = float(at_walls[mode] / max(sums[mode], 1e-300))
    limit = "rounding allows no less"
    if displacement.sum() > rounding.sum():
        limit = (
            "the boundary could not be traced more exactly; it may be rough, or far from the origin"
        )
    floors = rounding + displacement
    if (in_smallest * scales).sum() > floors.sum():
        place = ", ".join(f"{x:.6g}" for x in np.round(point, 9) + 0.0)
        limit = (
            f"the modes are so singular at ({place}) that cells there get too small for rounding"
        )
    return ErrorEstimate(
        local, sums * scales + floors, floors + in_smallest * scales, scales, limit, share, point
    )


def error_bars(pencil: Pencil, values: Floats, vectors: Floats) -> Floats:
    """The bars alone, at less cost, for any number of modes. Collective."""
    assert isinstance(pencil, SplinePencil)
    share = min(1.0, _MANY_CELLS / pencil.cell_count) if pencil.forms.is_laplacian else 1.0
    bars = np.add(*_floors(pencil, values, vectors))
    for start in range(0, len(values), _MODES_AT_ONCE):
        some = slice(start, start + _MODES_AT_ONCE)
        local = indicators(pencil, values[some], vectors[:, some], share)
        bars[some] += global_sum(pencil.comm, local.sum(axis=0))
    return np.asarray(bars)


def _floors(pencil: SplinePencil, values: Floats, vectors: Floats) -> tuple[Floats, Floats]:
    """The errors from rounding, and from the wall not being quite where it should.

    The second also tests the quadrature, by the area that it gives.
    """
    squares = global_sum(pencil.comm, column_squares(vectors))
    rounding = _ROUNDING_SAFETY * REGULARISATION * squares
    if pencil.shape.kinds.any():
        added = pencil.forms.stabilisation(pencil.space) @ pencil.coefficients(vectors) ** 2
        rounding += _ROUNDING_SAFETY * global_sum(pencil.comm, added)
    rounding += _QUOTIENT_ROUNDINGS * EPS * (np.abs(values) + abs(pencil.likely_bottom))
    lattice, shape = pencil.forms.elements.mesh.lattice, pencil.shape
    if isinstance(shape, Boundary):
        scaled = shape.in_units(lattice.origin, lattice.spacing)
        area, length = scaled.measures()
        missed = abs(pencil.cell_count - area) + scaled.uncertainty * length
    else:
        area, length, missed = pencil.cell_count, shape.ends.size, 0.0
    # The user's coordinates were rounded when they were read.
    missed += length * np.max(np.spacing(np.abs(lattice.origin)) / lattice.spacing) / 2
    return rounding, _DISPLACEMENT_SAFETY * np.abs(values - pencil.likely_bottom) * missed / area


def indicators(pencil: SplinePencil, values: Floats, vectors: Floats, share: float = 1.0) -> Floats:
    """η² with its safety factor, for each of the rank's elements (rows) and each mode. Collective.

    Only a random `share` of the whole cells of level 0 is taken, each standing for the others.
    """
    forms, functions, elements = pencil.forms, pencil.space.functions, pencil.forms.elements
    coefficients = pencil.coefficients(vectors)
    squares = np.zeros((len(forms.own), len(values)))
    if not len(values):
        return squares
    at_wall = np.isin(forms.whole, forms.walls.element)
    is_plain = (elements.levels[forms.whole] == 0) & ~at_wall
    cells = elements.cells[forms.whole]
    is_taken = ~is_plain | (
        noise(np.array([cells.real, cells.imag], np.int64), range(1))[0] < 2 * share - 1
    )
    entries = 4 * len(values) * (forms.degree + 2) ** 2
    with together(pencil.comm):
        for regions in (forms.whole_cells(forms.whole[is_taken]), forms.regions):
            for rows in forms.batches(len(regions), entries):
                part, are_whole = regions[rows], regions is not forms.regions
                at = forms.points(part, forms.is_laplacian)
                modes = _Functions(forms, at, are_whole, coefficients[functions[part.element]])
                terms = _interior(forms, part.element, at, modes, values)
                _add(squares, part.element - forms.own.start, terms)
        for rows in forms.batches(len(forms.walls), entries):
            element = forms.walls.element[rows]
            terms = _at_walls(pencil, rows, coefficients[functions[element]])
            _add(squares, element - forms.own.start, terms)
        if len(coupling := forms.coupling):
            _add(
                squares,
                coupling.element - forms.own.start,
                coupling.misfits(pencil.space, coefficients),
            )
    safety = np.full(len(squares), IRREGULAR_SAFETY)
    safety[forms.whole[is_plain] - forms.own.start] = SMOOTH_SAFETY / share
    if elements.mesh.dim == 1:
        safety[forms.levels == 0] = SMOOTH_SAFETY
    return np.asarray(squares * safety[:, None])


def _at_walls(pencil: SplinePencil, rows: slice, coefficients: Floats) -> Floats:
    forms, shape = pencil.forms, pencil.shape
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
    terms = _integrate((is_fixed * penalties)[:, None] * diffusion * lengths, u**2)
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
    terms += _integrate(has_flux[:, None] * reach * diffusion * lengths, misfits**2)
    return np.asarray(terms + _integrate(lengths, u**2) * _quadrature_error(alpha[..., None]))


def _add(sums: Floats, rows: Integers, terms: Floats) -> None:
    """The rows ascend, and may repeat."""
    first = np.flatnonzero(np.diff(rows, prepend=-1))
    sums[rows[first]] += np.add.reduceat(terms, first)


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
        return _integrate(weights, np.square(residuals + values * u))
    slope_x, slope_y = _gradient(at.diffusion, at.x, at.y)
    drift_x, drift_y = slope_x / at.width / at.diffusion, slope_y / at.height / at.diffusion
    if forms.radial:
        drift_x += (forms.radial.space_dim - 1) / forms.elements.positions(element, at.x, at.y)[0]
    reaction = values * at.density[..., None] - at.potential[..., None]
    residuals += reaction / at.diffusion[..., None] * u
    residuals += drift_x[..., None] * modes.derivative(1, 0)
    residuals += drift_y[..., None] * modes.derivative(0, 1)
    missed = _quadrature_error(at.potential) + _quadrature_error(at.density) * np.abs(values)
    return _integrate(weights, residuals**2) + _integrate(at.weights, u**2) * missed


def _integrate(weights: Floats, values: Floats) -> Floats:
    groups = len(values)
    return np.asarray(
        weights.reshape(groups, 1, -1) @ values.reshape(groups, -1, values.shape[-1])
    )[:, 0]


@cache
def _legendre_transform(count: int) -> Floats:
    """From values at the Gauss points to the coefficients of their Legendre series."""
    return np.asarray(np.linalg.inv(legendre.legvander(2 * gauss(count)[0] - 1, count - 1)))


@cache
def _differentiation(count: int) -> Floats:
    """From values at the Gauss points to the slopes of their interpolant there."""
    series = legendre.legder(_legendre_transform(count)) if count > 1 else np.zeros((1, 1))
    return np.asarray(2 * legendre.legval(2 * gauss(count)[0] - 1, series).T)


def _gradient(values: Floats, x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Of a coefficient at (groups, lines, points), from those values alone."""
    across, along = (_differentiation(count) for count in values.shape[1:])
    values = values - values[:, :1, :1]
    # In a sliver thinner than this, differences of positions are mostly rounding.
    least = 1e-8
    slope_y = values @ along.T / np.maximum(y @ along.T, least)
    return (across @ values - slope_y * (across @ y)) / np.maximum(across @ x, least), slope_y


def _quadrature_error(values: Floats) -> Floats:
    """About the error in the mean of a coefficient over each region, from its Legendre series.

    Gauss's rule errs by about the last terms at a jump or a kink, and by their square, over the
    coefficient's range, where it is smooth. The power 3/2 lies between, and needs no decision.
    """
    tail = np.zeros(len(values))
    for axis in (1, 2):
        if (count := values.shape[axis]) > 2:
            lines = np.moveaxis(values - values[:, :1, :1], axis, -1)
            series = lines @ _legendre_transform(count)[-2:].T
            tail = np.maximum(tail, np.abs(series).max(axis=(1, 2)))
    spread = np.ptp(values, axis=(1, 2))
    return np.asarray(tail * np.sqrt(tail / np.maximum(spread, 1e-300)))[:, None]

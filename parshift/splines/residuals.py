"""The residual error indicator, which says where an eigenvalue's discretisation error arises.

For a normalised eigenfunction u with the eigenvalue λ, an element K of side h contributes

    η_K² = (h / 2π)² ∫_K (Au − λ Mu)² / a dx + ∮ γ [u]² + (h / 2π) [a ∂ₙu + α u]² / a ds.

Here Au and Mu are the strong forms of the terms of `form.py`, and the flux counts on all but the
fixed walls. Splines are smooth, so there are no jumps between cells (Buffa and Giannelli, Math.
Models Methods Appl. Sci. 26, 2016). The error of a spline oscillates once in each cell, and the
factor (h / 2π)² makes Σ η_K² about the error in λ itself. Estimates of the quadrature's errors are
added to it. Within 10⁻³ cells of a corner that has functions, the residuals are damped. Nothing
here communicates.
"""

from functools import reduce
from itertools import permutations
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers, Mask, NDArray, add_to_rows, weighted_sums
from parshift.problem.degeneracy import barrier_conductances, layer_conductances
from parshift.problem.walls.conditions import vanishes
from parshift.splines.assembly import volume_points
from parshift.splines.basis import legendre_tail, quadrature_error
from parshift.splines.form import Face, Form, Volume, u
from parshift.splines.kernels import varies_within_patches
from parshift.splines.modes import Modes, Square
from parshift.splines.pencil import SplinePencil
from parshift.splines.quadrature import EXTRA_POINTS, Points, Quadrature, SurfacePoints
from parshift.splines.samples import add_fluxes
from parshift.splines.terms import Terms, function

_NEGLIGIBLE_DEFECT = 0.2
"""Of an element's η². An overestimate of its rules' error that is below this is left as it is."""

_LAYER_SAFETY = 2.0
"""On the weight of the residual in a thin layer, since it is a sum of two parts."""
_NEAR_RESONANCE = 0.8
"""Of the layer's own lowest eigenvalue. Below it, t² is at least twice the true weight."""
_FILM = 10
"""An element of a solid is a film if it is this many times thinner than its surroundings."""


def strong_form(integrand: Terms, at: Points) -> Terms:
    """What multiplies v once a volume's integrand has been integrated by parts.

    With the measure's weight w, the term c Du ∂ₖv gives −∂ₖ(w c Du) / w.
    """
    total, power = Terms({}), at.quadrature.problem.measure.power
    gradients: dict[int, list[NDArray[Any]]] = {}
    for (trial, test), c in integrand.coefficients.items():
        term = Terms({(trial,): 1.0})
        if not test.axes:
            total += c * term
            continue
        (axis,) = test.axes
        total -= c * Terms({(trial.along(axis),): 1.0})
        if varies_within_patches(c):
            if id(c) not in gradients:
                gradients[id(c)] = at.rule.gradient(np.broadcast_to(c, at.rule.shape))
            total -= gradients[id(c)][axis] / at.sides[axis] * term
        if power and axis == 0:
            total -= power * c / at.positions[0] * term
    return total


def squared_indicators(
    pencil: SplinePencil, form: Form, coefficients: NDArray[Any], values: Floats, chosen: Mask
) -> Floats:
    """η² for each own element (rows) and mode, but in the volume only of the chosen ones."""
    quadrature, space = pencil.quadrature, pencil.space
    modes, is_constant = Modes(space, coefficients, values), pencil.samples.is_constant
    squares = np.zeros((len(quadrature.elements), len(values)))
    for at in quadrature.whole_cells(chosen & is_constant, quadrature.degree + 1):
        one_point = Points(quadrature, at.rule.first_points)
        squares[at.element] = _in_volume(form.volume(one_point), at, modes)
    supports = _supports(form, quadrature) if quadrature.has_layers else None
    for at in volume_points(form, quadrature, chosen & ~is_constant):
        add_to_rows(squares, at.element, _in_volume(form.volume(at), at, modes, supports))
    defects = None if quadrature.is_exact else _Defects(pencil, values)
    for sides in quadrature.surfaces(quadrature.is_own, quadrature.degree + 1):
        face = form.face(sides)
        residuals = _on_surface(face, sides) + _weak_barrier_terms(form, sides)
        sums = modes.squares(sides, *residuals, *(defects.squares(face, sides) if defects else ()))
        add_to_rows(squares, sides[0].element, sums[: len(residuals)].sum(axis=0))
        if defects:
            defects.add(sides, sums[len(residuals) :])
    if defects:
        squares += defects.errors(squares)
    return squares[quadrature.own]


def _residual_weights(at: Points) -> Floats:
    corners = at.quadrature.corners
    if corners is None or not corners.is_at_corner[at.element].any():
        return at.weights
    return at.weights * corners.residual_shares(at.rule)


def _line_stiffness(at: Points, diffusion: Floats | float) -> Floats:
    """With which one side resists a load on an interface. A thin layer has less than its a."""
    quadrature = at.quadrature
    shares = quadrature.layer_thicknesses[at.element] / quadrature.reaches[at.element]
    return np.asarray(diffusion * at.spread(np.minimum(shares, 1)))


def _supports(form: Form, quadrature: Quadrature) -> Floats:
    """For each element, the most `_line_stiffness` beyond its interfaces."""
    supports = np.zeros(len(quadrature.elements))
    for sides in quadrature.surfaces(np.ones(len(supports), dtype=bool), 2):
        for at, beyond in permutations(sides, 2):
            beside = np.broadcast_to(_line_stiffness(beyond, form.diffusion(beyond)), at.rule.shape)
            np.maximum.at(supports, at.element, beside.min(axis=(1, 2)))
    return supports


def _reach_in_layers(volume: Volume, at: Points, modes: Modes, supports: Floats) -> Floats:
    """It takes the place of h / 2π in a layer of thickness t, and is infinite elsewhere.

    The error varies across a layer only as t allows, and its mean is that of the material beyond.
    So a residual counts with t² / a + t (h / 2π) / a′. That fails once the layer has waves across.
    """
    quadrature, diffusion = at.quadrature, volume.diffusion.least
    thickness, reach, support = (
        at.spread(each[at.element])
        for each in (quadrature.layer_thicknesses, quadrature.reaches, supports)
    )
    waves = (modes.values.max() * volume.density - volume.potential) / diffusion
    is_held = waves < _NEAR_RESONANCE * (np.pi / thickness) ** 2
    with np.errstate(divide="ignore"):
        squares = thickness * (thickness + reach * diffusion / support)
    return np.where(is_held, np.sqrt(_LAYER_SAFETY * squares), np.inf)


def _in_volume(volume: Volume, at: Points, modes: Modes, supports: Floats | None = None) -> Floats:
    reach = at.spread(at.quadrature.reaches[at.element])
    if supports is not None:
        reach = np.minimum(reach, _reach_in_layers(volume, at, modes, supports))
    if at.dim == 3:
        # A film beside a thicker part takes up the wall's flux within its own thickness. Its
        # residual is then as large as it is thin, but it holds only that share of the error's mass.
        own, around = (each[at.element] for each in at.quadrature.thicknesses)
        with np.errstate(invalid="ignore"):
            shares = (
                _FILM * own / np.minimum(around, at.quadrature.sides[:, at.element].max(axis=0))
            )
        reach = reach * at.spread(np.sqrt(np.fmin(shares, 1)))
    stiffness, mass = (strong_form(terms, at) for terms in (volume.stiffness, volume.mass))
    compliance, problem = reach**2 / volume.diffusion.least, at.quadrature.problem
    if np.any(volume.barrier):  # Near the axis the barrier dominates the energy norm.
        compliance = compliance / (1 + compliance * volume.barrier)
    residual = Square(_residual_weights(at) * compliance, stiffness, mass)
    field = volume.vector_potential if problem.gauge.entries else []
    if not any(map(varies_within_patches, (volume.potential, volume.density, *field))):
        return np.asarray(modes.squares([at], residual)[0])
    terms, squares = modes.squares([at], residual, Square(at.weights, u))
    missed = squares * quadrature_error(volume.potential, problem.has_only_poles)
    if problem.may_have_poles and at.dim == 1:
        # The measure, or a mode that vanishes there, can cancel a pole.
        mode = modes.at(at)
        tails = legendre_tail(np.expand_dims(volume.potential * at.measure, -1) * mode, axis=1)
        missed = np.minimum(missed, tails * weighted_sums(at.sizes, np.abs(mode)))
    elif problem.may_have_poles and (problem.poles.codimension == 1).any():
        missed = np.minimum(missed, _quadrature_error_at_poles(volume.potential, at, modes))
    if any(map(varies_within_patches, field)):
        energy = volume.diffusion.mean * sum(np.square(each) for each in field)
        missed += squares * quadrature_error(energy, problem.has_only_poles)
    missed += squares * quadrature_error(volume.density) * np.abs(modes.values)
    return np.asarray(terms + missed)


def _quadrature_error_at_poles(potential: Floats | float, at: Points, modes: Modes) -> Floats:
    """The error in ∫ V |u|², if u may vanish along a line or a plane of poles.

    Only u's value at the pole then counts. It is estimated as the ratio of the highest Legendre
    coefficients of V u to those of V.
    """
    weighted = np.broadcast_to(potential * at.measure, at.rule.shape)[..., None]
    alone, with_mode = (
        np.max(
            [
                legendre_tail(x, axis).max(axis=tuple(range(1, at.dim)))
                for axis in range(1, at.dim + 1)
            ],
            axis=0,
        )
        for x in (weighted, weighted * modes.at(at))
    )
    error = quadrature_error(weighted[..., 0]) * at.sums(at.sizes)[:, None]
    return np.asarray(error * (with_mode / np.maximum(alone, 1e-300)) ** 2)


def _layer_penalty(sides: tuple[SurfacePoints, ...]) -> Floats | float:
    """The conductance of the layers beside a face towards which the diffusion falls, or else 0.

    Nitsche's penalty vanishes with the diffusion on the face, though u = 0 may still apply there.
    It also vanishes with the measure, on a thin wire along the axis of a solid of revolution.
    """
    problem, resistances = sides[0].quadrature.problem, []
    if problem.diffusion is None and problem.revolve is None:
        return 0.0
    for at in sides:
        with np.errstate(divide="ignore"):
            resistances.append(1 / layer_conductances(problem, *at.rays))
    total = np.sum(resistances, axis=0).reshape(sides[0].rule.shape)
    return np.asarray((total > 0) / np.maximum(total, 1e-300))


def _weak_barrier_terms(form: Form, sides: tuple[SurfacePoints, ...]) -> list[Square]:
    """The energy that splines miss where a weak inverse-square potential makes a mode vanish."""
    problem, squares = form.problem, []
    has_barrier = problem.may_have_poles or problem.azimuthal_potential is not None
    if not has_barrier or (problem.diffusion is None and problem.revolve is None):
        return []
    for side, at in enumerate(sides):
        conductances = barrier_conductances(problem, *at.rays[:2], form.m)
        if conductances.any():
            squares.append(
                Square(at.sizes * conductances.reshape(at.rule.shape), function(side=side))
            )
    return squares


def _on_surface(face: Face, sides: tuple[SurfacePoints, ...]) -> list[Square]:
    at, is_fixed = sides[0], vanishes(sides[0].kinds)
    penalty = np.maximum(face.penalty, (is_fixed | (len(sides) == 2)) * _layer_penalty(sides))
    diffusions = [each.least for each in face.diffusions]
    diffusion = reduce(np.maximum, diffusions)
    # Where the boundary has more detail than the cells, the error is the H^(1/2) norm of u on it,
    # which the penalty alone would underrate.
    penalty = np.maximum(penalty, is_fixed * diffusion * 2 * np.pi / at.extents)
    reach = at.spread(at.quadrature.reaches[at.element])
    if len(sides) == 2:
        diffusion = reduce(np.maximum, map(_line_stiffness, sides, diffusions))
    else:
        # In a domain thinner than this, the flux acts as a source spread over its thickness.
        reach *= np.maximum(reach / at.spread(at.quadrature.thicknesses.of_domain[at.element]), 1)
    missed = np.reshape(quadrature_error(face.alpha), (-1, *[1] * at.dim))
    return [
        Square(at.weights * penalty, face.jump),
        Square(_residual_weights(at) * (~is_fixed * reach / diffusion), face.flux_jump),
        Square(at.weights * missed, u),
    ]


class _Defects:
    """The errors of inexact rules on the cut elements.

    What the rules miss of an element's volume holds about the energy density at its walls, and
    what they miss of its walls' area the mean of |α| u².
    """

    def __init__(self, pencil: SplinePencil, values: Floats) -> None:
        self._form, self._quadrature, self._samples = pencil.form, pencil.quadrature, pencil.samples
        self._heights = np.abs(values - pencil.likely_bottom)
        self._is_nonzero = np.abs(values) > self._heights / 100
        """A constant mode has no η², beside which every element's defect would matter."""
        self._areas = np.zeros(len(self._quadrature.elements))
        self._energies, self._robin = np.zeros((2, len(self._areas), len(values)))

    def squares(self, face: Face, sides: tuple[SurfacePoints, ...]) -> list[Square]:
        """Those whose sums `add` takes."""
        at, form = sides[0], self._form
        masses = [Square(at.weights * c, u) for c in (np.abs(face.alpha), form.density(at))]
        weights = at.weights * face.diffusions[0].mean
        return masses + [Square(weights, slope) for slope in form.grad(u, at)]

    def add(self, sides: tuple[SurfacePoints, ...], sums: Floats) -> None:
        at, energies = sides[0], sums[1] * self._heights + sums[2:].sum(axis=0)
        # A wall counts twice, as an interface does.
        for side in (at, sides[-1]):
            add_to_rows(self._energies, side.element, energies)
            add_to_rows(self._areas, side.element, at.sums(at.weights))
        add_to_rows(self._robin, at.element, sums[0])

    def errors(self, squares: Floats) -> Floats:
        """To be added to the other terms of η², which are given."""
        quadrature, samples, at = self._quadrature, self._samples, np.flatnonzero(self._areas)
        areas = self._areas[at, None]
        energies = self._energies[at] / areas * quadrature.sides[:, at].prod(axis=0)[:, None]
        missed = np.abs(samples.divergences[at] - samples.fluxes[at]).sum(axis=1)
        # Most of that is the error of the normals, which converge half as fast as the volumes do.
        # They multiply the jump of u, which is small, so they act only in the second order. Where
        # it matters, a finer rule for the fluxes tells the two errors apart.
        matters = missed[:, None] * energies > _NEGLIGIBLE_DEFECT * squares[at]
        matters = (matters & self._is_nonzero).any(axis=1)
        fluxes = self._finer_fluxes(at[matters])
        of_volumes, of_normals = (
            np.abs(each[at[matters]] - fluxes).sum(axis=1)
            for each in (samples.divergences, samples.fluxes)
        )
        missed[matters] = of_volumes + of_normals**2
        errors = np.zeros_like(squares)
        errors[at] = missed[:, None] * energies
        if self._robin.any():
            errors[at] += self._robin[at] / areas * self._area_errors()[at, None]
        return errors

    def _finer_fluxes(self, elements: Integers) -> Floats:
        quadrature, fluxes = self._quadrature, np.zeros_like(self._samples.fluxes)
        chosen, (near, far) = np.zeros(len(fluxes), dtype=bool), quadrature.interfaces
        chosen[elements] = True
        chosen[near[chosen[far]]] = True
        for sides in quadrature.surfaces(chosen, 2 * (quadrature.degree + EXTRA_POINTS)):
            add_fluxes(fluxes, sides)
        return fluxes[elements]

    def _area_errors(self) -> Floats:
        """For each element, how far its patches' areas in assembly are from a finer rule's.

        The divergence theorem does not test them, since the normals' errors cancel in a flux.
        """
        quadrature, areas = self._quadrature, []
        surfaces = quadrature.surfaces(quadrature.is_own, quadrature.degree + EXTRA_POINTS + 2)
        finer = [(at.element, at.sums(at.sizes)) for at, *beyond in surfaces if not beyond]
        for found in (self._samples.robin_areas, finer):
            element, sizes = map(np.concatenate, zip(*found, strict=True))
            # An element's patches are matched by their size, since the batches differ.
            areas.append(sizes[np.lexsort((sizes, element))])
        errors = np.abs(areas[0] - areas[1])
        return np.asarray(np.bincount(np.sort(element), errors, len(self._areas)))

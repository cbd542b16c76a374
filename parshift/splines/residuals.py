"""The residual error indicator, which says where an eigenvalue's discretisation error arises.

For a normalised eigenfunction u with the eigenvalue λ, an element K of side h contributes

    η_K² = (h / 2π)² ∫_K (Au − λ Mu)² / a dx + ∮ γ [u]² + (h / 2π) [a ∂ₙu + α u]² / a ds.

Here Au and Mu are the strong forms of the terms of `form.py`, and the flux counts on all but the
fixed walls. Splines are smooth, so there are no jumps between cells (Buffa and Giannelli, Math.
Models Methods Appl. Sci. 26, 2016). The error of a spline oscillates once in each cell, and the
factor (h / 2π)² makes Σ η_K² about the error in λ itself. Estimates of the quadrature's errors are
added to it. Nothing here communicates.
"""

from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import Floats, Mask, add_to_rows, weighted_sums
from parshift.problem.walls.conditions import vanishes
from parshift.splines.assembly import EXTRA_POINTS, volume_points
from parshift.splines.basis import legendre_tail, quadrature_error
from parshift.splines.form import Face, Volume, u
from parshift.splines.pencil import SplinePencil
from parshift.splines.quadrature import Points, SurfacePoints
from parshift.splines.rules import SplineValues
from parshift.splines.space import Space
from parshift.splines.terms import Terms


class Modes:
    """Some modes at a batch of points, or at both sides of an interface."""

    def __init__(self, space: Space, coefficients: NDArray[Any], *sides: Points) -> None:
        self._sides, self._count = sides, coefficients.shape[1]
        self._values = [SplineValues(at.rule, space.functions, coefficients) for at in sides]

    def of(self, terms: Terms) -> NDArray[Any]:
        """(*points, modes): the values of a linear expression. They must not be changed."""
        total = None
        for ((axes, side),), factor in terms.coefficients.items():
            values = self._values[side].derivative(axes)
            for axis in axes:
                factor = factor / self._sides[side].sides[axis]
            if np.ndim(factor) or factor != 1:
                values = values * np.expand_dims(factor, -1)
            total = values if total is None else total + values
        return np.zeros((*self._sides[0].rule.shape, self._count)) if total is None else total

    def squares(self, terms: Terms, weights: Floats) -> Floats:
        """(patches, modes): the weighted sums of its squared modulus."""
        if not np.any(weights):
            return np.zeros((len(weights), self._count))
        return weighted_sums(weights, _squared(self.of(terms)))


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
        if isinstance(c, np.ndarray):
            if id(c) not in gradients:
                gradients[id(c)] = at.rule.gradient(c)
            total -= gradients[id(c)][axis] / at.sides[axis] * term
        if power and axis == 0:
            total -= power * c / at.positions[0] * term
    return total


def squared_indicators(
    pencil: SplinePencil, coefficients: NDArray[Any], values: Floats, chosen: Mask
) -> Floats:
    """η² for each own element (rows) and mode, but in the volume only of the chosen ones."""
    form, quadrature, space = pencil.form, pencil.quadrature, pencil.space
    own, count = quadrature.own, quadrature.degree + 1
    squares = np.zeros((len(quadrature.elements), len(values)))
    for at in volume_points(form, quadrature, chosen, width=len(values)):
        modes = Modes(space, coefficients, at)
        add_to_rows(squares, at.element, _in_volume(form.volume(at), at, modes, values))
    defects = None if quadrature.is_exact else _Defects(pencil, values)
    for sides in quadrature.surfaces(quadrature.is_own, count):
        face, modes = form.face(sides), Modes(space, coefficients, *sides)
        add_to_rows(squares, sides[0].element, _on_surface(face, sides, modes))
        if defects:
            defects.add(face, sides, modes)
    return np.asarray(squares[own] + (defects.errors()[own] if defects else 0))


def _in_volume(volume: Volume, at: Points, modes: Modes, values: Floats) -> Floats:
    stiffness, mass = (strong_form(terms, at) for terms in (volume.stiffness, volume.mass))
    residuals = modes.of(stiffness) - values * modes.of(mass)
    reach = at.sides.max(axis=0) / (2 * np.pi)
    terms = weighted_sums(at.weights * (reach**2 / volume.diffusion), _squared(residuals))
    if not (np.ndim(volume.potential) or np.ndim(volume.density)):
        return terms
    problem, squares = at.quadrature.problem, modes.squares(u, at.weights)
    missed = squares * quadrature_error(volume.potential, problem.has_only_poles)
    if problem.may_have_poles and at.dim == 1:
        # The measure, or a mode that vanishes there, can cancel a pole.
        mode = modes.of(u)
        tails = legendre_tail(np.expand_dims(volume.potential * at.measure, -1) * mode, axis=1)
        missed = np.minimum(missed, tails * weighted_sums(at.sizes, np.abs(mode)))
    return terms + missed + squares * quadrature_error(volume.density) * np.abs(values)


def _on_surface(face: Face, sides: tuple[SurfacePoints, ...], modes: Modes) -> Floats:
    at, penalty = sides[0], face.penalty
    is_fixed, diffusion = vanishes(at.kinds), reduce(np.maximum, face.diffusions)
    # Where the boundary has more detail than the cells, the error is the H^(1/2) norm of u on it,
    # which the penalty alone would underrate.
    penalty = np.maximum(penalty, is_fixed * diffusion * 2 * np.pi / at.extents)
    reach = at.sides.max(axis=0) / (2 * np.pi)
    if len(sides) == 1:
        # In a domain thinner than this, the flux acts as a source spread over its thickness.
        reach *= np.maximum(reach / at.spread(at.quadrature.thicknesses.of_domain[at.element]), 1)
    terms = modes.squares(face.jump, at.weights * penalty)
    terms += modes.squares(face.flux_jump, at.weights * ~is_fixed * reach / diffusion)
    if np.ndim(face.alpha):
        terms += modes.squares(u, at.weights) * quadrature_error(face.alpha)
    return terms


class _Defects:
    """The errors of inexact rules on the cut elements.

    What the rules miss of an element's volume holds about the energy density at its walls, and
    what they miss of its walls' area the mean of |α| u².
    """

    def __init__(self, pencil: SplinePencil, values: Floats) -> None:
        self._form, self._quadrature, self._samples = pencil.form, pencil.quadrature, pencil.samples
        self._heights = np.abs(values - pencil.likely_bottom)
        self._areas = np.zeros(len(self._quadrature.elements))
        self._energies, self._robin = np.zeros((2, len(self._areas), len(values)))

    def add(self, face: Face, sides: tuple[SurfacePoints, ...], modes: Modes) -> None:
        at, form = sides[0], self._form
        energies = modes.squares(u, at.weights * form.density(at)) * self._heights
        for slope in form.grad(u, at):
            energies += modes.squares(slope, at.weights * face.diffusions[0])
        # A wall counts twice, as an interface does.
        for side in (at, sides[-1]):
            add_to_rows(self._energies, side.element, energies)
            add_to_rows(self._areas, side.element, at.sums(at.weights))
        add_to_rows(self._robin, at.element, modes.squares(u, at.weights * np.abs(face.alpha)))

    def errors(self) -> Floats:
        quadrature = self._quadrature
        volumes = np.abs(self._samples.divergences).sum(axis=1) * quadrature.sides.prod(axis=0)
        errors = volumes[:, None] * self._energies
        if self._robin.any():
            errors += self._area_errors()[:, None] * self._robin
        return np.asarray(errors / np.maximum(self._areas, 1e-300)[:, None])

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


def _squared(values: NDArray[Any]) -> Floats:
    return np.asarray(np.square(np.abs(values) if np.iscomplexobj(values) else values))

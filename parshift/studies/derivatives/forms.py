"""The derivative of the weak form A − λM of `splines/form.py`, between computed modes.

The problem at a nearby value is pulled back to the present domain by x + tW(x). With G = ∇W, with
J the divergence of W in the problem's measure, and with a dot for the derivative along W and in the
parameter, the coefficients of the form then change at the rates

    ȧ + Ja − Ga − aGᵀ,    Ȧ + GᵀA,    V̇ + JV,    ρ̇ + Jρ.

For W = 0 this is the theorem of Hellmann and Feynman. Unlike Hadamard's integral over the boundary
it holds at any corner, and it converges as fast as the eigenvalues do (Hiptmair, Paganini and
Sargheini, BIT 55, 2015, 459-485). For that, Nitsche's terms must be differentiated too. The dots
are central differences of the coefficients. Hadamard's integral serves only for the small part of a
curved wall's motion that W misses.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import Floats, Mask, NDArray, adjoint
from parshift.evaluation.eigenfunctions import Task
from parshift.evaluation.splines import SplineEigenfunctions
from parshift.geometry.grids import longest_side
from parshift.parallel import global_sum
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.results.spectrum import Spectrum
from parshift.splines import corner_rules
from parshift.splines.corner_rules import Batch
from parshift.splines.corners.kernels import Apex
from parshift.splines.cutters import quadrature_on
from parshift.splines.diffusion import Diffusion
from parshift.splines.elements import batches
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.rules import SplineValues
from parshift.splines.space import Space
from parshift.storage.layout import COEFFICIENTS
from parshift.studies.derivatives.parameter import Coefficients
from parshift.studies.derivatives.velocity import Velocity, difference_error

_EXTRA_POINTS = {1: 10, 2: 5, 3: 3}
"""By dimension: Gauss points beyond the degree, for the velocity and the coefficients."""
_DEPTH = 1e-7
"""As a share of the domain's size, how far behind a surface its coefficients are read. W follows an
interface only approximately, so a point on it could be moved to the wrong side."""
_ROUNDING = 1e-15


class Motion(NamedTuple):
    """How a parameter changes a problem."""

    before: Problem
    after: Problem
    step: float
    velocity: Velocity | None
    """None if all walls and interfaces stay in place."""


class Integrals(NamedTuple):
    mass: Floats
    """(modes, modes)."""
    rates: Floats
    """(motions, modes, modes): the derivative of A − λM, with the λ of the column."""
    sizes: Floats
    """(motions, modes): the diagonal of that, if no term cancelled another."""
    errors: Floats
    """(motions, modes): what the differences and the velocity's misfit may add to the diagonal."""


def integrals(spectrum: Spectrum, motions: Sequence[Motion]) -> Integrals:
    """Over the part of the domain below its mirrors. Collective."""
    problem = spectrum._problem
    spec, fields = spectrum._space.spec(problem), spectrum._fields[COEFFICIENTS]
    modes, sums = _Modes(problem, spec, fields, spectrum._comm), _Sums(spectrum, motions)
    modes.add_to(sums)
    mass, rates, sizes, errors = (global_sum(modes.comm, each) for each in sums.totals)
    if spectrum.m is not None:
        mass, rates = (np.where(spectrum.m[:, None] == spectrum.m, x, 0) for x in (mass, rates))
    return Integrals(mass, (rates + rates.conj().swapaxes(1, 2)) / 2, sizes, errors)


class _Values(NamedTuple):
    """The modes at a batch of points, which are flattened."""

    at: Points
    weights: Floats
    """(n, 1)."""
    points: Floats
    normals: Floats
    """(dim, n), and 0 in the volume."""
    u: Floats
    """(n, modes)."""
    gradient: Floats

    def flat(self, values: Any) -> NDArray[Any]:
        return np.broadcast_to(values, self.at.rule.shape).reshape(-1, 1)


class _Modes(SplineEigenfunctions):
    def add_to(self, sums: "_Sums") -> None:
        self._prepare()

        def run(number: int, stored: Any) -> None:
            strip, coefficients = self._strip(number), self._coefficients(number, stored)
            quadrature = quadrature_on(self.problem, self._spec, strip.elements, strip.box)
            quadrature.measure_thicknesses(quadrature.over_walls(lambda at: at.sizes), lambda x: x)
            for sides, apex, _ in _batches(quadrature):
                size = math.prod(sides[0].rule.shape[1:]) * coefficients.shape[1]
                for rows in batches(len(sides[0].rule), size):
                    at = np.arange(len(sides[0].rule))[rows]
                    some = apex and Apex(apex.corner[at], apex.offsets[at])
                    found = [_values(x.take(at), some, strip.space, coefficients) for x in sides]
                    sums.add(found, apex is not None)

        tasks = [Task(self._unknowns_near(k), partial(run, k)) for k in self._own_strips]
        self._run(tasks, range(self.fields.count))


def _batches(quadrature: Quadrature) -> Iterator[Batch]:
    """The volume, the walls and the interfaces, with the rules that corner functions need."""
    basis, count = quadrature.corners, quadrature.degree + _EXTRA_POINTS[quadrature.dim]
    is_plain = np.ones_like(quadrature.is_own) if basis is None else basis.counts == 0
    yield from (Batch((x,)) for x in quadrature.volumes(quadrature.is_own & is_plain, count, count))
    for sides in quadrature.surfaces(quadrature.is_own, count):
        at = np.flatnonzero(np.all([is_plain[side.element] for side in sides], axis=0))
        yield Batch(tuple(side.take(at) for side in sides))
    for rules in (corner_rules.volumes, corner_rules.surfaces) if basis else ():
        yield from rules(quadrature, basis)  # type: ignore[arg-type]


def _values(at: Points, apex: Apex | None, space: Space, coefficients: Floats) -> _Values:
    rule, basis, normals = at.rule, at.quadrature.corners, getattr(at, "normals", None)
    splines, orders = (
        SplineValues(rule, space.functions, coefficients),
        [(k,) for k in range(at.dim)],
    )
    found = np.array([splines.derivative(axes) for axes in [(), *orders]])
    if basis is not None and basis.counts[rule.element].any():
        corners = basis.at(rule, 1, normals, apex)
        found += [corners.combined(coefficients, axes) for axes in [(), *orders]]
    found[1:] /= at.sides[..., None]
    u, *gradient = found.reshape(1 + at.dim, -1, coefficients.shape[1])
    points = at.quadrature.off_corners(at) if normals is None else at.positions
    normals = np.broadcast_to(0.0 if normals is None else normals, points.shape).reshape(at.dim, -1)
    weights = np.broadcast_to(at.weights, rule.shape).reshape(-1, 1)
    return _Values(at, weights, points.reshape(at.dim, -1), normals, u, np.array(gradient))


class _Sums:
    """One rank's share of the integrals."""

    def __init__(self, spectrum: Spectrum, motions: Sequence[Motion]) -> None:
        self._problem, self._motions, self._values = (
            spectrum._problem,
            motions,
            spectrum.eigenvalues,
        )
        self._m = self._problem.revolve if spectrum.m is None else spectrum.m
        shape = len(motions), len(self._values)
        rates = np.zeros((*shape, shape[1]), complex)
        self.totals = Integrals(np.zeros(rates.shape[1:], complex), rates, *np.zeros((2, *shape)))

    def add(self, sides: list[_Values], is_at_corner: bool) -> None:
        near, problem = sides[0], self._problem
        if not isinstance(near.at, SurfacePoints):
            self._add_volume(near)
            return
        if len(sides) == 1:
            shares, jump = [near.flat(vanishes(near.at.kinds))], near.u
            if problem.walls.robin is not None:
                self._add_robin(near, near.flat(near.at.kinds == Kind.FREE)[:, 0])
        else:
            compliances = [
                x.flat(x.at.thickness / Diffusion.at(x.at, problem).across(near.at.normals))  # type: ignore[attr-defined]
                for x in sides
            ]
            # Nitsche's mean of the flux weights each side by its thickness over its diffusion.
            shares, jump = [each / sum(compliances) for each in compliances], near.u - sides[1].u
        for side, share in zip(sides, shares, strict=True):
            points = side.points - _DEPTH * longest_side(problem.domain) * side.normals
            here, du, flux = self._state(side, points)
            self._add_misfits(side, here, du, flux, is_at_corner)
            for number, motion in enumerate(self._motions):
                rates, _ = self._rates(motion, points, here)
                outflow = (near.normals[..., None] * _flux_rate(here, rates, side.u, du)).sum(0)
                self.totals.rates[number] -= 2 * adjoint(jump) @ (near.weights * share * outflow)

    def _add_misfits(
        self, at: _Values, here: Coefficients, du: Floats, flux: Floats, is_at_corner: bool
    ) -> None:
        """Hadamard's integral of the normal velocity that W lacks, or else a bound on it.

        It is left as a bound where its density is singular, or has Robin's terms.
        """
        if is_at_corner:  # W fits there, and the bound could be infinite.
            return
        assert isinstance(at.at, SurfacePoints)
        source, normals = (
            (here.potential - self._values * here.density) * at.u,
            at.normals[..., None],
        )
        pairs = [(at.u, source), *zip(du, flux, strict=True)]
        bounds = at.weights * sum(np.abs(left * right) for left, right in pairs)
        pairs.append(((normals * at.gradient).sum(axis=0), -2 * (normals * flux).sum(axis=0)))
        is_regular = at.at.quadrature.corners is None and self._problem.walls.robin is None
        for number, velocity in enumerate(each.velocity for each in self._motions):
            if velocity is None:
                continue
            misfits = np.full(len(bounds), velocity.misfit)
            if velocity.measure and is_regular:
                lacking = velocity.measure(at.points, at.normals, at.flat(at.at.kinds)[:, 0])
                lacking -= (velocity.at(at.points)[0] * at.normals).sum(axis=0)
                misfits[np.isfinite(lacking)] = 0
                weights = at.weights * np.nan_to_num(lacking)[:, None]
                self.totals.rates[number] += sum(adjoint(x) @ (weights * y) for x, y in pairs)
            self.totals.errors[number] += (misfits + velocity.noise) @ bounds

    def _add_volume(self, at: _Values) -> None:
        (here, du, flux), u, weights = self._state(at, at.points), at.u, at.weights
        self.totals.mass[:] += adjoint(u) @ (weights * here.density * u)
        squares, stacked = np.abs(u) ** 2, adjoint(du.reshape(-1, u.shape[1]))
        magnitudes = np.abs(du).sum(axis=0) ** 2, 2 * np.abs(flux * u).sum(axis=0), squares
        weighted = [weights * each for each in (*magnitudes, np.abs(self._values) * squares)]

        def bound(changes: Coefficients) -> Floats:
            largest = (np.abs(x).max(axis=tuple(range(x.ndim - 2))) for x in changes)
            return np.sum([(x * y).sum(axis=0) for x, y in zip(largest, weighted, strict=True)], 0)

        for number, motion in enumerate(self._motions):
            rates, errors = self._rates(motion, at.points, here)
            source = (rates.potential - self._values * rates.density) * u
            if rates.field.any():
                source = source + 1j * (rates.field * flux).sum(axis=0)
            fluxes = (weights * _flux_rate(here, rates, u, du)).reshape(-1, u.shape[1])
            self.totals.rates[number] += adjoint(u) @ (weights * source) + stacked @ fluxes
            self.totals.sizes[number] += bound(rates)
            self.totals.errors[number] += bound(errors)

    def _add_robin(self, at: _Values, is_free: Mask) -> None:
        """The term α |u|² ds is differenced whole, with the area that Nanson's formula gives."""
        points, normals, u = at.points[:, is_free], at.normals[:, is_free], at.u[is_free]
        weights = at.weights[is_free]
        for number, motion in enumerate(self._motions if is_free.any() else ()):
            speeds, gradient, divergence = self._velocity(motion, points)
            turning, terms = divergence * normals - np.einsum("jin,jn->in", gradient, normals), []
            for problem, t in self._steps(motion):
                areas = normals + t * turning
                areas = problem.cell.inverse.T @ areas if problem.cell else areas
                alpha = problem.walls.alpha(problem.domain, list(points + t * speeds))
                terms.append((alpha * np.linalg.norm(areas, axis=0))[:, None])
            rate, error = _differenced(terms, motion.step)
            self.totals.rates[number] += adjoint(u) @ (weights * rate * u)
            self.totals.sizes[number] += (weights * np.abs(rate * u**2)).sum(axis=0)
            self.totals.errors[number] += (weights * error * np.abs(u**2)).sum(axis=0)

    def _state(self, at: _Values, points: Floats) -> tuple[Coefficients, Floats, Floats]:
        """The coefficients, Du and a Du."""
        here = Coefficients.of(self._problem, points, self._problem, self._m)
        du = at.gradient - 1j * here.field * at.u if here.field.any() else at.gradient
        return here, du, _times(here.diffusion, du)

    def _steps(self, motion: Motion) -> list[tuple[Problem, float]]:
        return [(motion.before, -motion.step), (self._problem, 0.0), (motion.after, motion.step)]

    def _velocity(self, motion: Motion, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The velocity W, its gradient G, and its divergence J in the problem's measure."""
        if motion.velocity is None:
            return 0 * points, np.zeros((len(points), *points.shape)), 0 * points[0]
        speeds, gradient = motion.velocity.at(points)
        radial = self._problem.measure.power * speeds[0] / np.maximum(points[0], 1e-30)
        return speeds, gradient, np.trace(gradient) + radial

    def _rates(
        self, motion: Motion, points: Floats, here: Coefficients
    ) -> tuple[Coefficients, Coefficients]:
        """The derivatives of the pulled-back coefficients, and estimates of their errors."""
        speeds, gradient, divergence = self._velocity(motion, points)
        before, after = (
            Coefficients.of(problem, points + t * speeds, self._problem, self._m)
            for problem, t in self._steps(motion)[::2]
        )
        found = [_differenced(each, motion.step) for each in zip(before, here, after, strict=True)]
        dots, errors = (Coefficients(*each) for each in zip(*found, strict=True))
        gradient, divergence = gradient[..., None], divergence[:, None]
        shear = np.einsum("ik...,kj...->ij...", gradient, here.diffusion)
        rates = Coefficients(
            dots.diffusion + divergence * here.diffusion - shear - shear.swapaxes(0, 1),
            dots.field + _times(gradient.swapaxes(0, 1), here.field),
            dots.potential + divergence * here.potential,
            dots.density + divergence * here.density,
        )
        return rates, errors


def _differenced(values: Sequence[Floats], step: float) -> tuple[Floats, Floats]:
    """The slope at the middle of three values, and its error."""
    before, here, after = values
    error = difference_error(np.abs(after - before), np.abs(after + before - 2 * here))
    return (after - before) / (2 * step), (error + _ROUNDING * np.abs(here)) / step


def _flux_rate(here: Coefficients, rates: Coefficients, u: Floats, du: Floats) -> Floats:
    """The derivative of the flux a Du, where D = ∇ − iA, with u held fixed."""
    found = _times(rates.diffusion, du)
    return found - 1j * _times(here.diffusion, rates.field) * u if rates.field.any() else found


def _times(matrix: Floats, vector: Floats) -> Floats:
    return np.asarray(sum(matrix[:, k] * each for k, each in enumerate(vector)))

"""Values of the coefficients and walls that assembly keeps. Nothing here communicates."""

import math
from functools import cached_property

import numpy as np

from parshift.arrays import Floats, Integers, Mask, add_to_rows
from parshift.geometry.sampling import evaluate
from parshift.problem.walls.conditions import weyl_signs
from parshift.splines.form import Face, Form, Volume
from parshift.splines.kernels import varies_within_patches
from parshift.splines.quadrature import EXTRA_POINTS, Points, Quadrature, SurfacePoints


class Samples:
    """From the quadrature points, for the bounds on the spectrum and for the error bars."""

    def __init__(self, form: Form, quadrature: Quadrature) -> None:
        self._quadrature, self._is_uniform, problem = quadrature, form.is_uniform, form.problem
        self._has_wave_factors = problem.has_field_or_tensor or problem.revolve == "all"
        self._lines: list[Floats] = [np.empty((7 if self._has_wave_factors else 4, 0))]
        self._attracting: list[Floats] = [np.empty((quadrature.dim + 2, 0))]
        self.lowest_potential = math.inf
        """The least V / ρ."""
        self.signed_wall_size = 0.0
        """The measure of the fixed walls less that of the free ones."""
        self.signed_wall_area = 0.0
        """The same in the problem's measure."""
        self.least_wall_diffusion = math.inf
        self._wall_checksum = 0
        self.divergences, self.fluxes = np.zeros((2, len(quadrature.elements), quadrature.dim))
        """The two sides of the divergence theorem on each element at a wall, as inexact rules give
        them, in cells. The fields are those of `add_fluxes`."""
        self.is_constant: Mask = np.zeros(len(quadrature.elements), dtype=bool)
        """Whether an element is a whole cell without walls, with constant coefficients."""
        self.robin_areas: list[tuple[Integers, Floats]] = []
        """The elements and the areas of the patches of walls that have a Robin coefficient."""

    @cached_property
    def coefficients(self) -> Floats:
        """Rows of V, ρ and a at some points, and of the volume for which each point stands.

        In a thin layer, V includes the energy of half a wave across it.
        """
        if not self._is_uniform:
            return np.hstack([lines[:4] for lines in self._lines])
        quadrature = self._quadrature
        volumes = quadrature.shares * quadrature.sides.prod(axis=0)
        return np.array([[0], [1], [1], [volumes[quadrature.own].sum()]])

    @property
    def wave_factors(self) -> Floats:
        """What Weyl's law needs for fields, tensors and solids of revolution.

        The rows are |A|, a's mean over its least eigenvalue, and the measure's weight, at the
        points of `coefficients`.
        """
        if self._has_wave_factors:
            return np.hstack([lines[4:] for lines in self._lines])
        return np.broadcast_to([[0.0], [1.0], [1.0]], (3, self.coefficients.shape[1]))

    def _wave_factors(self, at: Points, volume: Volume) -> list[Floats | float]:
        if not self._has_wave_factors:
            return []
        size = np.sqrt(sum(np.square(each) for each in volume.vector_potential))
        return [size, volume.diffusion.mean / volume.diffusion.least, at.measure]

    @cached_property
    def checksum(self) -> int:
        """Of the coefficients. Released checkpoints hold it, so its points must stay the same.

        So must the values' last bits, so formulas are evaluated here just as they were written.
        """
        quadrature, total = self._quadrature, self._wall_checksum
        problem, curved = quadrature.problem, quadrature.degree + EXTRA_POINTS
        functions = {"potential": 0.0, "density": 1.0, "diffusion": 1.0}
        chosen = quadrature.is_own & (not self._is_uniform)
        for at in quadrature.volumes(chosen, quadrature.degree + 2, curved):
            for name, default in functions.items():
                values: Floats | float = default
                if (function := getattr(problem, name)) is not None:
                    points = list(at.positions.reshape(at.dim, -1))
                    values = evaluate(name, function, points).reshape(at.rule.shape)
                total += _bits(_middles(values, at))
            composite = (x for x in problem.named_coefficients.values() if hasattr(x, "entries"))
            for number, entry in enumerate(x for each in composite for x in each.entries):
                total += (2 * number + 3) * _bits(_middles(at.evaluate("coefficient", entry), at))
        return total

    @property
    def attracting_walls(self) -> tuple[Floats, Floats, Floats]:
        """The (dim, n) points at which α < 0, their rates −α / a, and their sizes."""
        found = np.hstack(self._attracting)
        return found[:-2], found[-2], found[-1]

    def note_volume(self, at: Points, volume: Volume) -> None:
        potential, diffusion = volume.potential + volume.barrier, volume.diffusion.mean
        lowest = float(np.min(potential / volume.density))
        self.lowest_potential = min(self.lowest_potential, lowest)
        if not self._is_uniform:
            quadrature = self._quadrature
            if quadrature.problem.diffusion is not None and quadrature.has_layers:
                # A soft layer has no modes of its own until half a wave fits across it.
                waves = np.pi / at.spread(quadrature.layer_thicknesses[at.element])
                potential = potential + diffusion * waves**2
            given = [potential, volume.density, diffusion, *self._wave_factors(at, volume)]
            if any(map(varies_within_patches, given)):
                values, sizes = (
                    [_middles(x, at) for x in given],
                    np.einsum("ij->i", _lines(at.sizes, at)),
                )
            else:  # One line stands for all those of its patch.
                values = [np.broadcast_to(np.ravel(x), len(at.rule)) for x in given]
                sizes = at.sums(at.sizes)
            self._lines.append(np.array([*values[:3], sizes, *values[3:]]))
        if not self._quadrature.is_exact and self._quadrature.at_wall[at.element].any():
            totals, moments = at.rule.first_moments()
            add_to_rows(self.divergences, at.element, (4.0 * totals - 8.0 * moments).T)

    def note_surface(self, sides: tuple[SurfacePoints, ...], face: Face) -> None:
        at = sides[0]
        self.signed_wall_size += float((weyl_signs(at.kinds) * at.sizes).sum())
        self.signed_wall_area += float((weyl_signs(at.kinds) * at.weights).sum())
        diffusion = face.diffusions[0].mean
        self.least_wall_diffusion = min(self.least_wall_diffusion, float(np.min(diffusion)))
        if isinstance(alpha := face.alpha, np.ndarray):
            self._wall_checksum += _bits(alpha[:, 0, 0, 0] if at.dim == 3 else alpha * at.measure)
            found = np.array([*at.positions, -alpha / diffusion, at.sizes])
            self.robin_areas.append((at.element, at.sums(at.sizes)))
            self._attracting.append(found[:, alpha < 0])
        if not self._quadrature.is_exact:
            add_fluxes(self.fluxes, sides)


def add_fluxes(fluxes: Floats, sides: tuple[SurfacePoints, ...]) -> None:
    """Add the fluxes of the fields 4 x (1 − x) along each axis, which cross no face of a cell."""
    for at in sides:
        parts = zip(at.rule.places, at.rule.weights, strict=True)
        sums = [at.sums(x * (1 - x) * areas) for x, areas in parts]
        add_to_rows(fluxes, at.element, 4 * np.transpose(sums))


def _lines(values: Floats | float, at: Points) -> Floats:
    """A row for each line along the last span, or for each point if that is the only span."""
    count = at.rule.shape[-1] if at.dim > 1 else 1
    return np.broadcast_to(values, at.rule.shape).reshape(-1, count)


def _middles(values: Floats | float, at: Points) -> Floats:
    """The middle point stands for its line."""
    lines = _lines(values, at)
    return lines[:, lines.shape[1] // 2]


def _bits(values: Floats) -> int:
    return int(np.ascontiguousarray(values).view(np.uint64).sum())

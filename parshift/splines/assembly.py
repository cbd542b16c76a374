"""The matrices of a `Form`. Nothing here communicates.

The elements are taken a few thousand at a time: `moments.py` integrates their terms, and
`element_sums.py` adds their matrices to the rows. Whole cells with the same constant coefficients
are integrated once.
"""

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from parshift.arrays import AT_ONCE, Floats, Integers, Mask, add_to_rows
from parshift.linalg.sparse.kernels import Csr
from parshift.problem.problem import Coefficient
from parshift.problem.walls.conditions import vanishes
from parshift.splines.basis import bernstein, bernstein_form
from parshift.splines.corner_assembly import bordered
from parshift.splines.element_sums import ElementSums
from parshift.splines.form import Form, Volume
from parshift.splines.kernels import varies_within_patches
from parshift.splines.moments import Moments
from parshift.splines.quadrature import EXTRA_POINTS, Points, Quadrature
from parshift.splines.samples import Samples
from parshift.splines.space import Space


class Assembled(NamedTuple):
    matrices: Csr
    """A and M on one pattern, between the coefficients of the B-splines and corner functions."""
    samples: Samples
    stabilisation: Floats
    """What is added to the diagonal of each, except at walls where a mode is small."""


def assemble(form: Form, quadrature: Quadrature, space: Space, corner_count: int = 0) -> Assembled:
    """This rank's share of the integrals."""
    assembly = _Assembly(form, quadrature, space)
    elements = assembly.sums.in_order(assembly.needed)
    # Each has the moments of up to 2d + 2 terms, unless another is its model.
    size = 2 * AT_ONCE // (2 * quadrature.dim + 2) // (2 * quadrature.degree + 1) ** quadrature.dim
    chunk = np.cumsum(assembly.models[elements] == elements) // max(size, 1)
    for some in np.split(elements, np.flatnonzero(np.diff(chunk)) + 1):
        assembly.add(some)
    stabilisation = assembly.stabilisation.of_free_walls(space)
    matrices, added = assembly.sums.result(form.problem.is_complex), np.zeros(0)
    if corner_count:
        matrices, added = bordered(matrices, corner_count, form, quadrature, space)
    return Assembled(matrices, assembly.samples, np.r_[stabilisation, added])


def loads(
    form: Form, quadrature: Quadrature, space: Space, name: str, function: Coefficient
) -> Floats:
    """This rank's share of M(f, φ) for each B-spline φ. Errors call the function f `name`."""
    sums, degree = np.zeros(len(space.expansion)), quadrature.degree
    for at in quadrature.volumes(quadrature.is_own, degree + 2):
        weights = at.weights * at.evaluate(name, function) * form.density(at)
        tables = [bernstein(degree, x) @ bernstein_form(degree) for x in at.rule.local]
        local = at.rule.moments(tables, weights[None])
        sums += np.bincount(space.functions[at.element].ravel(), local.ravel(), len(sums))
    return sums


def volume_points(
    form: Form, quadrature: Quadrature, chosen: Mask, curved: int = 0, is_constant: bool = False
) -> Iterator[Points]:
    """Enough for products of splines, and one more along each span if the coefficients vary."""
    is_constant |= form.is_uniform
    count = quadrature.degree + (1 if is_constant else 2)
    return quadrature.volumes(chosen, count, curved, is_constant)


class _Assembly:
    """The sums so far."""

    def __init__(self, form: Form, quadrature: Quadrature, space: Space) -> None:
        self._form, self._quadrature = form, quadrature
        self.samples = Samples(form, quadrature)
        self.stabilisation = _Stabilisation(form, quadrature)
        self.models, self._is_noted = _models(form, quadrature, self.samples)
        own, (near, far) = quadrature.own, quadrature.interfaces
        # An interface belongs to its near side, so its far side may not be among the own elements.
        beyond = np.unique(far[~quadrature.is_own[far]])
        tests, trials = np.r_[own, beyond, near, far], np.r_[own, beyond, far, near]
        models = np.r_[self.models[own], -1 - np.arange(len(tests) - len(own))]
        self.sums = ElementSums(quadrature.elements, space, tests, trials, models)
        self.needed = own[self.sums.is_needed[: len(own)]]

    def add(self, elements: Integers) -> None:
        """Some own elements, and their faces."""
        form, quadrature, count = self._form, self._quadrature, len(self.models)
        degree, curved = quadrature.degree, quadrature.degree + EXTRA_POINTS
        models, chosen = self.models[elements], np.zeros(count, dtype=bool)
        chosen[models] = True
        near, far = quadrature.interfaces[:, chosen[quadrature.interfaces[0]]]
        within = Moments(degree, count, np.r_[models, far], np.r_[models, far])
        across = Moments(degree, count, np.r_[near, far], np.r_[far, near])
        is_constant = chosen & self.samples.is_constant
        for at in chain(
            volume_points(form, quadrature, is_constant, is_constant=True),
            volume_points(form, quadrature, chosen & ~is_constant & self._is_noted, curved),
            volume_points(form, quadrature, chosen & ~is_constant & ~self._is_noted, curved),
        ):
            volume = form.volume(at)
            if not self._is_noted[at.element[0]]:
                self.samples.note_volume(at, volume)
                self.stabilisation.note_volume(at, volume)
            within.add(at, at, volume.stiffness, volume.mass)
        for sides in quadrature.surfaces(chosen, curved):
            face = form.face(sides)
            self.samples.note_surface(sides, face)
            for test, trial in np.ndindex(len(sides), len(sides)):
                moments = within if test == trial else across
                moments.add(sides[test], sides[trial], face.stiffness.between(trial, test))

        # An element beyond an interface is stabilised once, along with its own volume.
        diagonals = self.stabilisation.diagonals(within.tests) * chosen[within.tests]
        beyond = np.unique(far[~chosen[far]])
        members, slots = (
            np.r_[elements, beyond],
            np.searchsorted(within.tests, np.r_[models, beyond]),
        )
        self.sums.add(within, diagonals, slots, members, members)
        slots = np.arange(len(across.tests))
        self.sums.add(across, np.zeros(len(slots)), slots, across.tests, across.trials)


class _Stabilisation:
    """What is added to the diagonal of each element at a wall: ε times its cell's stiffness.

    That is a h^(d−2). Any mean of a and any side h would serve, but `check` recomputes the
    residuals of released files, and those notice a change of a few per cent.
    """

    def __init__(self, form: Form, quadrature: Quadrature) -> None:
        self._quadrature, sides = quadrature, quadrature.sides
        if quadrature.dim == 3:
            self._units = quadrature.sliver_stiffnesses * sides.min(axis=0) * quadrature.at_wall
            self._sums, self._weights = np.zeros((2, len(self._units)))
        else:
            self._units = quadrature.sliver_stiffnesses * sides.prod(axis=0) / sides[0] ** 2
            self._sums = quadrature.over_walls(lambda at: form.diffusion(at) * at.measure)
            self._weights = quadrature.wall_points

    def note_volume(self, at: Points, volume: Volume) -> None:
        if at.dim == 3 and self._quadrature.at_wall[at.element].any():
            totals, diffusion = at.sums(at.weights), volume.diffusion.mean
            varies = varies_within_patches(diffusion)
            sums = at.sums(at.weights * diffusion) if varies else totals * np.ravel(diffusion)
            add_to_rows(self._sums, at.element, sums)
            add_to_rows(self._weights, at.element, totals)

    def diagonals(self, at: Integers) -> Floats:
        """Of some elements. They are right once those elements' volumes have been noted."""
        return np.asarray(self._units[at] * self._sums[at] / np.maximum(self._weights[at], 1e-300))

    def of_free_walls(self, space: Space) -> Floats:
        """For each B-spline, the part that is not for fixed walls, at which a mode is small."""
        quadrature = self._quadrature
        free = quadrature.over_walls(lambda at: 1.0 * ~vanishes(at.kinds))
        at = np.flatnonzero(quadrature.is_own & (free > 0))
        functions, shares = space.functions[at], free[at] / quadrature.wall_points[at]
        each = np.repeat(self.diagonals(at) * shares, space.element_size)
        return np.bincount(functions.ravel(), each, len(space.expansion)).astype(np.float64)


def _models(form: Form, quadrature: Quadrature, samples: Samples) -> tuple[Integers, Mask]:
    """For each element, the first with the same matrices, and whether it is now in `samples`."""
    is_whole = quadrature.is_own & ~quadrature.at_wall & quadrature.is_filled
    is_noted, values = np.zeros_like(is_whole), np.empty((len(is_whole), 0))
    if not form.is_uniform:
        # A few points spare most cells of a smooth coefficient a second evaluation at all of them.
        is_noted, _ = _constants(form, quadrature.whole_cells(is_whole, 2), len(is_whole))
        batches = volume_points(form, quadrature, is_noted, quadrature.degree + EXTRA_POINTS)
        is_whole, values = _constants(form, batches, len(is_whole), samples)
    samples.is_constant = is_whole
    models, at = np.arange(len(is_whole)), np.flatnonzero(is_whole)
    if len(at):
        keys = np.column_stack([quadrature.elements.levels[at], values[at]])
        is_first = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
        _, first, group = np.unique(keys[is_first], True, True, axis=0)
        models[at] = at[is_first][first][group.ravel()][np.cumsum(is_first) - 1]
    return models, is_noted


def _constants(
    form: Form, batches: Iterator[Points], count: int, samples: Samples | None = None
) -> tuple[Mask, Floats]:
    """Whether each element is one patch with constant terms, and a row of their coefficients."""
    patches, varies = np.zeros(count), np.zeros(count, dtype=bool)
    columns: dict[object, Floats] = defaultdict(lambda: np.zeros(count))
    for at in batches:
        volume, size = form.volume(at), len(at.rule)
        if samples:
            samples.note_volume(at, volume)
        add_to_rows(patches, at.element, np.ones(size))
        found: dict[object, Any] = {"measure": at.measure}
        for matrix, terms in enumerate((volume.stiffness, volume.mass)):
            found |= {(matrix, key): c for key, c in terms.coefficients.items()}
        for c in {id(c): c for c in found.values() if varies_within_patches(c)}.values():
            c = np.broadcast_to(c, at.rule.shape).reshape(size, -1)
            varies[at.element[(c != c[:, :1]).any(axis=1)]] = True
        for key, c in found.items() if samples else ():
            first = np.broadcast_to(c, at.rule.shape)[(slice(None), *[0] * at.dim)]
            columns[key, "real"][at.element] = first.real
            if np.iscomplexobj(first):
                columns[key, "imaginary"][at.element] = first.imag
    return (patches == 1) & ~varies, np.reshape(list(columns.values()), (len(columns), count)).T

"""The matrices of a `Form`, from the moments of its coefficients. Nothing here communicates.

A product of two B-splines on a cell is a polynomial of degree 2p along each axis. So an element's
matrices follow from the integrals of Bernstein's polynomials of that degree, one axis at a time,
whatever the number of quadrature points (Ainsworth, Andriamaro and Davydov, SIAM J. Sci. Comput.
33, 2011). Those polynomials are positive, so nothing cancels in the thinnest sliver.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from parshift.arrays import AT_ONCE, IN_CACHE, Floats, Integers, Mask, add_to_rows
from parshift.linalg.sparse.kernels import Csr, RunningSum, add_elements, add_rows
from parshift.problem.problem import Coefficient
from parshift.problem.walls.conditions import vanishes, weyl_signs
from parshift.splines.basis import bernstein, bernstein_form, product_table
from parshift.splines.form import Face, Form, Volume
from parshift.splines.quadrature import SLIVER_STIFFNESS, Points, Quadrature, SurfacePoints
from parshift.splines.space import Space
from parshift.splines.terms import Terms

EXTRA_POINTS = 3
"""Beyond the degree, along the base of a solid's curved patch. No affordable rule is exact there,
so the error indicator tests this one."""

Array: TypeAlias = NDArray[Any]
Orders: TypeAlias = tuple[tuple[int, int], ...]
"""For each axis, how often the test and the trial function are differentiated along it."""


class Samples:
    """What assembly sees of the problem at its points, for the bounds and the error bars."""

    def __init__(self, form: Form, quadrature: Quadrature) -> None:
        self._quadrature, self._is_uniform = quadrature, form.is_uniform
        self._lines: list[Floats] = [np.empty((4, 0))]
        self._attracting: list[Floats] = [np.empty((quadrature.dim + 2, 0))]
        self.lowest_potential = math.inf
        """The least V / ρ."""
        self.signed_wall_size = 0.0
        """The measure of the fixed walls less that of the free ones."""
        self.checksum = 0
        """Of the coefficients. Released checkpoints hold it, so its points must stay the same."""
        self.divergences = np.zeros((len(quadrature.elements), quadrature.dim))
        """By how much inexact rules violate the divergence theorem, in cells. The fields are
        4 x (1 − x) along each axis, which have no flux through the cell's faces."""
        self.robin_areas: list[tuple[Integers, Floats]] = []
        """The elements and the areas of the patches of walls that have a Robin coefficient."""

    @cached_property
    def coefficients(self) -> Floats:
        """Rows of V, ρ and a at some points, and of the volume for which each point stands."""
        if not self._is_uniform:
            return np.hstack(self._lines)
        quadrature = self._quadrature
        volumes = quadrature.shares * quadrature.sides.prod(axis=0)
        return np.array([[0], [1], [1], [volumes[quadrature.own].sum()]])

    @property
    def attracting_walls(self) -> tuple[Floats, Floats, Floats]:
        """The (dim, n) points at which α < 0, their rates −α / a, and their sizes."""
        found = np.hstack(self._attracting)
        return found[:-2], found[-2], found[-1]

    def note_volume(self, at: Points, volume: Volume) -> None:
        lowest = float(np.min(volume.potential / volume.density))
        self.lowest_potential = min(self.lowest_potential, lowest)
        if not self._is_uniform:
            # The middle point of the last span stands for its line, unless that is the only span.
            count = at.rule.shape[-1] if at.dim > 1 else 1
            values = [
                np.broadcast_to(each, at.rule.shape).reshape(-1, count)[:, count // 2]
                for each in (volume.potential, volume.density, volume.diffusion)
            ]
            self._lines.append(np.array([*values, at.sizes.reshape(-1, count).sum(axis=1)]))
            self._add_to_checksum(self._lines[-1][:3])
        if not (self._quadrature.is_exact or at.rule.are_whole):
            slopes = [at.sums(4 * (1 - 2 * x) * at.rule.weights) for x in at.rule.places]
            add_to_rows(self.divergences, at.element, np.transpose(slopes))

    def note_surface(self, sides: tuple[SurfacePoints, ...], face: Face) -> None:
        at = sides[0]
        self.signed_wall_size += float((weyl_signs(at.kinds) * at.sizes).sum())
        if isinstance(alpha := face.alpha, np.ndarray):
            self._add_to_checksum(alpha[:, 0, 0, 0] if at.dim == 3 else alpha * at.measure)
            found = np.array([*at.positions, -alpha / face.diffusions[0], at.sizes])
            self.robin_areas.append((at.element, at.sums(at.sizes)))
            self._attracting.append(found[:, alpha < 0])
        for side in () if self._quadrature.is_exact else sides:
            parts = zip(side.rule.places, side.rule.weights, strict=True)
            fluxes = [side.sums(4 * x * (1 - x) * areas) for x, areas in parts]
            add_to_rows(self.divergences, side.element, -np.transpose(fluxes))

    def _add_to_checksum(self, values: Floats) -> None:
        self.checksum += int(np.ascontiguousarray(values).view(np.uint64).sum())


class Assembled(NamedTuple):
    matrices: Csr
    """A and M on one pattern, between the coefficients of the B-splines."""
    samples: Samples
    stabilisation: Floats
    """What is added to each B-spline's diagonal at walls where a mode is not small."""


def assemble(form: Form, quadrature: Quadrature, space: Space) -> Assembled:
    """This rank's share of the integrals."""
    count, size = len(space.expansion), quadrature.degree + 1
    functions = space.functions.reshape(-1, size, size ** (quadrature.dim - 1))
    total, samples = RunningSum(count), Samples(form, quadrature)
    stabilisation, models = _Stabilisation(form, quadrature), _models(form, quadrature)
    for chosen in _chunks(quadrature, models):
        within, across = _integrate(form, quadrature, chosen, samples, stabilisation)
        members = np.flatnonzero(within.has_element[models])
        # An element beyond an interface is stabilised once, with its own chunk.
        for element, _, which, matrices in within.matrices(stabilisation.diagonals * chosen):
            at = members[np.isin(models[members], element)]
            which = which[np.searchsorted(element, models[at])]
            total.add(*add_elements(functions[at], count, which, *matrices))
        for element, other, which, matrices in across.matrices():
            used, rows = add_elements(functions[element], count, which, *matrices, functions[other])
            total.add(used, rows)
            total.add(np.arange(count), add_rows(rows, used, count).adjoint())
    return Assembled(total.result(), samples, stabilisation.of_free_walls(space))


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
    form: Form, quadrature: Quadrature, chosen: Mask, curved: int = 0, width: int = 1
) -> Iterator[Points]:
    """Enough for products of splines, and one more along each span if the coefficients vary."""
    count = quadrature.degree + (1 if form.is_uniform else 2)
    return quadrature.volumes(chosen, count, curved, form.is_uniform, width)


class _Stabilisation:
    """What is added to the diagonal of each element at a wall: ε times its cell's stiffness.

    That is a h^(d−2). Any mean of a and any side h would serve, but `check` recomputes the
    residuals of released files, and those notice a change of a few per cent.
    """

    def __init__(self, form: Form, quadrature: Quadrature) -> None:
        self._quadrature, sides = quadrature, quadrature.sides
        if quadrature.dim == 3:
            self._units = SLIVER_STIFFNESS * sides.min(axis=0) * quadrature.at_wall
            self._sums, self._weights = np.zeros((2, len(self._units)))
        else:
            self._units = SLIVER_STIFFNESS * sides.prod(axis=0) / sides[0] ** 2
            self._sums = quadrature.over_walls(lambda at: form.diffusion(at) * at.measure)
            self._weights = quadrature.wall_points

    def note_volume(self, at: Points, volume: Volume) -> None:
        if at.dim == 3:
            add_to_rows(self._sums, at.element, at.sums(at.weights * volume.diffusion))
            add_to_rows(self._weights, at.element, at.sums(at.weights))

    @property
    def diagonals(self) -> Floats:
        """For each element. It is right once the element's volume has been noted."""
        return np.asarray(self._units * self._sums / np.maximum(self._weights, 1e-300))

    def of_free_walls(self, space: Space) -> Floats:
        """For each B-spline, the part that is not for fixed walls, at which a mode is small."""
        quadrature = self._quadrature
        free = quadrature.over_walls(lambda at: 1.0 * ~vanishes(at.kinds))
        at = np.flatnonzero(quadrature.is_own & (free > 0))
        functions, shares = space.functions[at], free[at] / quadrature.wall_points[at]
        each = np.repeat(self.diagonals[at] * shares, space.element_size)
        return np.bincount(functions.ravel(), each, len(space.expansion)).astype(np.float64)


def _models(form: Form, quadrature: Quadrature) -> Integers:
    """For each element, one that is known beforehand to have the same matrices."""
    models = np.arange(len(quadrature.elements))
    if form.is_uniform:
        at = np.flatnonzero(quadrature.is_own & ~quadrature.at_wall & quadrature.is_filled)
        _, first, level = np.unique(quadrature.elements.levels[at], True, True)
        models[at] = at[first][level]
    return models


def _chunks(quadrature: Quadrature, models: Integers) -> Iterator[Mask]:
    """Of the own elements that are their own models. Each has the moments of about d + 2 terms."""
    at = np.flatnonzero(quadrature.is_own & (models == np.arange(len(models))))
    size = AT_ONCE // (quadrature.dim + 2) // (2 * quadrature.degree + 1) ** quadrature.dim
    for start in range(0, len(at), size):
        yield np.bincount(at[start : start + size], minlength=len(models)) > 0


def _integrate(
    form: Form,
    quadrature: Quadrature,
    chosen: Mask,
    samples: Samples,
    stabilisation: _Stabilisation,
) -> tuple["_Block", "_Block"]:
    """The terms of the chosen elements and their faces: within an element, and between two."""
    within, across = _Block(quadrature), _Block(quadrature)
    count = quadrature.degree + EXTRA_POINTS
    for at in volume_points(form, quadrature, chosen, count):
        volume = form.volume(at)
        samples.note_volume(at, volume)
        stabilisation.note_volume(at, volume)
        within.add(at, at, volume.stiffness, volume.mass)
    for sides in quadrature.surfaces(chosen, count):
        face = form.face(sides)
        samples.note_surface(sides, face)
        for side, at in enumerate(sides):
            within.add(at, at, face.stiffness.between(side, side))
        if len(sides) == 2:
            across.add(sides[0], sides[1], face.stiffness.between(trial=1, test=0))
    return within, across


class _Block:
    """The moments of some terms of A and M, for pairs of a test and a trial element."""

    def __init__(self, quadrature: Quadrature) -> None:
        self._quadrature = quadrature
        self._pairs: list[Integers] = []
        self._parts: dict[tuple[int, Orders], list[tuple[Integers, Array]]] = defaultdict(list)
        """By the matrix and the derivatives: the pairs of some patches, and their moments."""
        self._share_cells = True
        self.has_element: Mask = np.zeros(len(quadrature.elements), dtype=bool)

    def add(self, test: Points, trial: Points, *matrices: Terms) -> None:
        """Terms of A, and then any of M, at the same points as two elements have them."""
        degree, rule = self._quadrature.degree, test.rule
        codes = test.element * len(self._quadrature.elements) + trial.element
        pairs, first, place = np.unique(codes, True, True)
        self._pairs.append(pairs)
        self.has_element[test.element] = True
        distinct = {id(c): c for terms in matrices for c in terms.coefficients.values()}
        if not distinct:
            return
        self._share_cells = rule.local is trial.rule.local
        if self._share_cells:
            tables = [bernstein(2 * degree, x) for x in rule.local]
        else:  # A plane interface may run between two cells.
            tables = list(map(partial(_products, degree), rule.local, trial.rule.local))
        moments = rule.moments(tables, np.array([test.weights * c for c in distinct.values()]))
        moments = moments.swapaxes(0, 1)
        if not np.array_equal(pairs, codes):
            moments, parts = np.zeros((len(pairs), *moments.shape[1:]), moments.dtype), moments
            add_to_rows(moments, place, parts)
        for matrix, terms in enumerate(matrices):
            for (of_trial, of_test), c in terms.coefficients.items():
                sides = [*test.sides[list(of_test.axes)], *trial.sides[list(of_trial.axes)]]
                part = moments[:, list(distinct).index(id(c))]
                part = part / np.prod(sides, axis=0)[first] if sides else part
                orders = [(of_test.axes.count(k), of_trial.axes.count(k)) for k in range(test.dim)]
                self._parts[matrix, tuple(orders)].append((pairs, part))

    def matrices(
        self, diagonals: Floats | None = None
    ) -> Iterator[tuple[Integers, Integers, Integers, tuple[Array, Array]]]:
        """Some test and trial elements, the number of each pair's A and M, and those matrices.

        Each element's entry of `diagonals` is added to A. The next batch overwrites the matrices.
        """
        if not self._pairs:
            return
        size, dim = self._quadrature.degree + 1, self._quadrature.dim
        pairs = np.unique(np.concatenate(self._pairs))
        test, trial = np.divmod(pairs, len(self._quadrature.elements))
        parts = [part for each in self._parts.values() for _, part in each]
        dtype = np.result_type(*{part.dtype for part in parts})
        moments = np.zeros((len(pairs), len(self._parts), *parts[0].shape[1:]), dtype)
        for term, each in enumerate(self._parts.values()):
            for among, part in each:
                moments[_compact(np.searchsorted(pairs, among)), term] += part
        diagonals = np.zeros(len(pairs)) if diagonals is None else diagonals[test]
        first, which = _distinct(moments.reshape(len(pairs), -1), diagonals)
        table = partial(product_table, size - 1, share_cells=self._share_cells)
        shape = size**2, size ** (2 * dim - 2)
        # The contraction passes over its arrays many times, and the sparse sum only once.
        step, few = (max(entries // math.prod(shape), 1) for entries in (AT_ONCE // 2, IN_CACHE))
        buffer = np.zeros((2, min(step, len(first)), *shape), dtype)
        for start in range(0, len(first), step):
            some, at = first[start : start + step], which // step == start // step
            stiffness, mass = matrices = buffer[:, : len(some)]
            for rows in (slice(k, k + few) for k in range(0, len(some), few)):
                terms: dict[int, dict[Orders, Array]] = defaultdict(dict)
                for term, (matrix, orders) in enumerate(self._parts):
                    terms[matrix][orders] = moments[some[rows], term]
                for matrix, of_matrix in terms.items():
                    _contract(of_matrix, table, matrices[matrix, rows])
            stiffness[:, :: size + 1, :: size ** (dim - 1) + 1] += diagonals[some, None, None]
            yield test[at], trial[at], which[at] - start, (stiffness, mass)


def _compact(rows: Integers) -> Integers | slice:
    """Ascending rows as a slice if they are consecutive, which spares NumPy a copy."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] < len(rows) else rows


def _distinct(moments: Array, diagonals: Floats) -> tuple[Integers, Integers]:
    """The first of each set of equal rows, ascending, and the place of each row's among those.

    Many cells are alike where the coefficients are constant, or a wall is flat. Sorting whole rows
    would cost more than it saves, so only those with the same weighted sum are compared.
    """
    _, first, group = np.unique(moments @ np.sqrt(np.arange(2, 2 + moments.shape[1])), True, True)
    rows, models = np.arange(len(moments)), first[group]
    at = np.flatnonzero(models != rows)
    differs = (moments[at] != moments[models[at]]).any(axis=1)
    differs |= diagonals[at] != diagonals[models[at]]
    models[at[differs]] = at[differs]
    return np.flatnonzero(models == rows), (np.cumsum(models == rows) - 1)[models]


def _products(degree: int, one: Floats, other: Floats) -> Floats:
    """Of each of Bernstein's polynomials at one coordinate with each at the other."""
    products = bernstein(degree, one)[..., None] * bernstein(degree, other)[..., None, :]
    return products.reshape(*one.shape, -1)


def _contract(terms: dict[Orders, Array], table: Callable[[int, int], Floats], out: Array) -> None:
    """Element matrices in the layout of `add_elements`, from the moments of each term.

    The axes go from the last to the first, and terms that differ in no other are summed.
    """
    orders, moments = next(iter(terms.items()))
    count, dim, (width, products) = len(moments), len(orders), table(0, 0).shape
    for axis in range(dim - 1, 0, -1):
        sums: dict[Orders, Array] = {}
        for orders, moments in terms.items():
            if axis == dim - 1:
                part = moments.reshape(-1, width) @ table(*orders[axis])
            else:
                part = table(*orders[axis]).T @ moments.reshape(-1, width, products)
            sums[orders[:axis]] = sums[orders[:axis]] + part if orders[:axis] in sums else part
        terms = sums
    # The indices of the test function along the other axes come before those of the trial function.
    shape = (count, width, *[math.isqrt(products)] * (2 * dim - 2))
    order = (0, 1, *range(2, 2 * dim, 2), *range(3, 2 * dim, 2))
    across = np.empty((count, len(terms), *shape[1:]), moments.dtype)
    for place, part in enumerate(terms.values()):
        across[:, place] = part.reshape(shape).transpose(order)
    tables = np.vstack([table(*orders[0]) for orders in terms])
    np.matmul(tables.T, across.reshape(count, len(tables), -1), out=out)

"""The rows and columns of corner functions in A and M.

They come after those of the B-splines. The terms are those of the `Form`, so Nitsche's terms take
a corner function as they take a spline.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.linalg.sparse.kernels import Csr, add_rows
from parshift.splines.corners import rules
from parshift.splines.corners.basis import Apex, CornerBasis, CornerValues
from parshift.splines.form import Form
from parshift.splines.plane_quadrature import PlaneQuadrature
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.rules import Rule
from parshift.splines.space import Space
from parshift.splines.terms import Derivative, Terms

_ROUNDING = 1e-16


def bordered(
    matrices: Csr, count: int, form: Form, quadrature: Quadrature, space: Space
) -> tuple[Csr, Floats]:
    """The B-splines' matrices with the corner functions, and what stabilises each of those.

    Corner functions are nearly dependent, on each other and on the splines. Such a combination
    could feed on the errors of its integrals, so a few times those are added to the diagonal. The
    error bars count what that adds to an eigenvalue, which is at least what the errors can take.
    """
    first, basis, size = len(matrices), quadrature.corners, len(matrices) + count
    empty = Csr.of(np.zeros(count, np.int64), np.empty(0, np.int32), np.empty((0, 2)), size)
    widened = Csr.stacked([replace(matrices, width=size), empty])
    if basis is None:
        return widened, np.zeros(count)
    assert isinstance(quadrature, PlaneQuadrature)
    numbers, parts = [basis.present], [_diagonal(basis.present + first, 0.0, size)]
    for batch in chain(rules.volumes(quadrature, basis), rules.surfaces(quadrature, basis)):
        for function, rows in _rows(form, basis, space, batch, first):
            numbers.append(function)
            parts.append(rows)
    lower = add_rows(Csr.stacked(parts), np.concatenate(numbers) + first, size)
    # The block between corner functions comes once from these rows, and once from their transpose.
    lower.values[lower.columns >= first] /= 2
    is_diagonal, stabilisation = lower.columns == lower.rows, np.zeros(count)
    shares = _stabilised_shares(basis)[basis.present]
    stabilisation[basis.present] = 2 * shares * lower.values[is_diagonal, 0]
    lower.values[is_diagonal, 0] *= 1 + shares
    identity = Csr.picking(np.arange(size), size)
    border = lower.transposed().between(identity, None, lower)
    return widened.between(identity, None, border), stabilisation


def _stabilised_shares(basis: CornerBasis) -> Floats:
    """Of each function's diagonal. Where s is nearly a polynomial, s − Qs loses digits."""
    functions = basis.functions
    radial, angular = functions.powers.T
    growth = functions.radii[functions.corner] ** np.maximum(radial - 1, 0)
    return np.asarray(
        rules.rule_error(basis.degree) + _ROUNDING * growth / np.sin(np.pi * angular) ** 2
    )


def _diagonal(columns: Integers, value: float, width: int) -> Csr:
    return Csr.of(
        np.ones(len(columns), np.int64), columns, np.full((len(columns), 2), value), width
    )


def _rows(
    form: Form, basis: CornerBasis, space: Space, batch: rules.Batch, first: int
) -> Iterator[tuple[Integers, Csr]]:
    """A row for each function on each patch, and which function that is."""
    every = batch.sides
    for at in basis.batches(math.prod(every[0].rule.shape[1:]), *(x.element for x in every)):
        sides = tuple(side.take(at) for side in every)
        apex = Apex(*(each[at] for each in batch.apex)) if batch.apex else None
        if isinstance(sides[0], SurfacePoints):
            matrices = [form.face(sides).stiffness]  # type: ignore[arg-type]
        else:
            matrices = list(form.volume(sides[0])[:2])
        values = [_Derivatives(basis.at(x.rule, getattr(x, "normals", None), apex)) for x in sides]
        for trial, test in product(range(len(sides)), repeat=2):
            terms = [each.between(trial, test) for each in matrices]
            loads, products = _integrals(sides, values[trial], values[test], test, terms)
            functions = space.functions[sides[test].element].reshape(len(at), -1)
            if sides[0].quadrature.elements.mesh.wrapped:  # The columns of a row must ascend.
                order = np.argsort(functions, axis=1)
                functions = np.take_along_axis(functions, order, 1)
                loads = np.take_along_axis(loads, order[:, None, :, None], 2)
            rows, others = values[trial].values.numbers, values[test].values.numbers
            columns = np.c_[functions, np.where(others < 0, -1, first + others)]
            patch, slot = np.nonzero(rows >= 0)
            columns, entries = columns[patch], np.concatenate([loads, products], 2)[patch, slot]
            is_used = columns >= 0
            if not is_used.all():
                columns, entries = columns[is_used], entries[is_used]
            size = first + len(basis.functions)
            yield (
                rows[patch, slot],
                Csr.of(is_used.sum(1), columns.ravel(), entries.reshape(-1, 2), size),
            )


class _Derivatives(dict[tuple[int, ...], Floats]):
    def __init__(self, values: CornerValues) -> None:
        self.values = values

    def __missing__(self, axes: tuple[int, ...]) -> Floats:
        self[axes] = self.values.derivative(axes)
        return self[axes]


def _integrals(
    sides: tuple[Points, ...],
    trial: _Derivatives,
    test: _Derivatives,
    side: int,
    matrices: list[Terms],
) -> tuple[Floats, Floats]:
    """Of the trial functions with the test side's B-splines, and with its corner functions.

    Both are (patches, trial functions, test functions, matrices).
    """
    rule, tables = sides[side].rule, test.values.tables
    patches, count = trial.values.numbers.shape
    loads = np.zeros((patches, count, tables[0][0].shape[-1] ** 2, 2))
    products = np.zeros((patches, count, test.values.numbers.shape[1], 2))
    for matrix, terms in enumerate(matrices):
        fields: dict[Derivative, Floats] = {}
        for (of_trial, of_test), c in terms.coefficients.items():
            lengths = [sides[x.side].sides[axis] for x in (of_trial, of_test) for axis in x.axes]
            field = (sides[0].weights * (c / math.prod(lengths)))[:, None] * trial[of_trial.axes]
            fields[of_test] = fields[of_test] + field if of_test in fields else field
        for (axes, _), field in fields.items():
            along_x, along_y = (tables[axis][axes.count(axis)] for axis in range(2))
            loads[..., matrix] += _moments(rule, along_x, along_y, field)
            others = test[axes].reshape(patches, products.shape[2], -1)
            products[..., matrix] += field.reshape(patches, count, -1) @ others.swapaxes(1, 2)
    return loads, products


def _moments(rule: Rule, along_x: Floats, along_y: Floats, fields: Floats) -> Floats:
    """As `Rule.moments`, for fields that are (patches, functions, *points)."""
    if rule.are_whole:
        lines = fields.reshape(-1, fields.shape[-1]) @ along_y[0, 0]
        lines = lines.reshape(*fields.shape[:-1], -1)
    elif fields.shape[-1] == 1:
        lines = fields * along_y[:, None, :, 0]
    else:
        lines = (fields.swapaxes(1, 2) @ along_y).swapaxes(1, 2)
    return np.asarray(along_x.swapaxes(1, 2)[:, None] @ lines).reshape(*fields.shape[:2], -1)

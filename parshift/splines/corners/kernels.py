"""The values and the integrals of corner functions on a batch of patches: compiled, or by NumPy."""

import math
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.graphs import Points
from parshift.linalg.compiled import Structs, cache_aligned, call, load_library
from parshift.splines.basis import splines, taylor_coefficients
from parshift.splines.kernels import fields, rules
from parshift.splines.rules import Rule, SplineValues

compiled = load_library(Path(__file__).parent, revision=1)

LANES = 8
"""A patch's functions are padded to a multiple of this."""
DERIVATIVES = [(), (0,), (1,), (0, 0), (0, 1), (1, 1)]
"""By their axes, in the coordinates of the element's cell."""


class Parameters(NamedTuple):
    """Of e = w (s − Qs), each on one element. Lengths are in cells of the function's patch."""

    x: Floats
    y: Floats
    """From the corner to the lowest point of the element's cell."""
    scale: Floats
    """The side of that cell."""
    radial: Floats
    angular: Floats
    size: Floats
    phase: Floats
    """s = size · r^radial cos(angular · θ + phase)."""
    ramp_x: Floats
    rise_x: Floats
    ramp_y: Floats
    rise_y: Floats
    """w has a factor 3t² − 2t³ for each axis, with t = ramp + rise · the local coordinate."""
    corner: Floats
    unit: Floats
    """The length of a grid unit."""


class Apex(NamedTuple):
    """For patches that end in a corner, where their points are too near it for rounding."""

    corner: Integers
    offsets: Points
    """(patches, *points): from that corner, in grid units."""


class Table(NamedTuple):
    """A row for each function on each element."""

    parameters: Floats
    coefficients: Floats
    """(rows, splines along x, splines along y): those of Qs, for the element's own B-splines."""
    aspect: float
    """The height of a cell over its width."""


class Term(NamedTuple):
    matrix: int
    test: int
    trial: int
    """Both are places in `DERIVATIVES`."""


def values(
    table: Table, rule: Rule, order: int, rows: Integers, near: Floats, apex: Apex | None
) -> Floats:
    """(derivatives up to the order, *rule.shape, functions), for (patches, functions) rows.

    θ is taken within half a turn of the angles `near`.
    """
    if compiled is None:
        return _values_by_numpy(table, rule, order, rows, near, apex)
    size = table.coefficients.shape[1]
    out = cache_aligned(math.comb(order + 2, 2), *rule.shape, rows.shape[1])
    splines = rules([rule]), order, size, _taylor(size - 1)
    functions = rows.shape[1] // LANES, rows, near, *table[:2], np.array([table.aspect])
    if not call(compiled, "values", *splines, *functions, *(apex or (None, None)), out):
        raise MemoryError
    return out


def _values_by_numpy(
    table: Table, rule: Rule, order: int, rows: Integers, near: Floats, apex: Apex | None
) -> Floats:
    each = Parameters(*np.moveaxis(table.parameters[rows], -1, 0)[:, :, None, None])
    along_x, along_y = (local[..., None] for local in rule.places)
    x, y = each.x + each.scale * along_x, each.y + each.scale * along_y
    if apex:
        is_apex = each.corner == apex.corner[:, None, None, None]
        exact = apex.offsets[..., None] * each.unit
        x, y = np.where(is_apex, exact.real, x), np.where(is_apex, exact.imag, y)
    terms = _powers(each, x, table.aspect * y, near[:, None, None], order)

    size, numbers = table.coefficients.shape[1], np.arange(len(rule))
    places = np.arange(len(rule) * size**2).reshape(-1, size, size)
    coefficients = np.moveaxis(table.coefficients[rows], 1, -1).reshape(places.size, -1)
    spline = SplineValues(replace(rule, element=numbers), places, coefficients)
    differences = {}
    for axes, term in zip(DERIVATIVES, terms, strict=False):
        factor = each.scale ** len(axes) * table.aspect ** axes.count(1)
        differences[axes.count(0), axes.count(1)] = factor * term - spline.derivative(axes)

    a, b = _window(each.ramp_x, each.rise_x, along_x), _window(each.ramp_y, each.rise_y, along_y)
    found = np.zeros((len(differences), *rule.shape, rows.shape[1]))
    for total, (across, up) in zip(found, differences, strict=True):
        for i, j in product(range(across + 1), range(up + 1)):  # Leibniz's rule
            ways = math.comb(across, i) * math.comb(up, j)
            total += ways * a[across - i] * b[up - j] * differences[i, j]
    return found


def _powers(each: Parameters, x: Floats, y: Floats, near: Floats, order: int) -> list[Floats]:
    """s and its derivatives up to an order, from those in polar coordinates."""
    squares, radial, angular = x * x + y * y + 1e-300, each.radial, each.angular
    sizes = each.size * np.exp(radial / 2 * np.log(squares))
    phases = angular * branch(np.arctan2(y, x), near) + each.phase
    found = [value := sizes * np.cos(phases)]
    if order > 0:
        u, v = x / squares, y / squares
        outward, around = radial * value, angular * sizes * np.sin(phases)  # r ∂s/∂r and −∂s/∂θ
        found += [outward * u + around * v, outward * v - around * u]
    if order > 1:
        # Half the Hessian's trace, and r² times its traceless part in the polar axes.
        mean = (radial**2 - angular**2) / 2 * value / squares
        straight, skew = (radial**2 + angular**2) / 2 * value - outward, (radial - 1) * around
        cosine, sine = np.array([u * u - v * v, 2 * u * v])
        deviation = straight * cosine + skew * sine
        found += [mean + deviation, straight * sine - skew * cosine, mean - deviation]
    return found


def branch(angles: Floats, near: Floats) -> Floats:
    return np.asarray(angles + 2 * np.pi * np.rint((near - angles) / (2 * np.pi)))


def _window(ramp: Floats, rise: Floats, local: Floats) -> list[Floats]:
    t = ramp + rise * local
    return [np.square(t) * (3 - 2 * t), 6 * rise * t * (1 - t), rise**2 * (6 - 12 * t)]


class Side(NamedTuple):
    values: Floats
    """With their first derivatives, as `values` gives them."""
    counts: Integers
    """Of each patch's functions, without those that pad."""


def integrals(
    rule: Rule,
    degree: int,
    trial: Side,
    test: Side,
    terms: dict[Term, Floats | float],
    weights: Floats,
) -> Floats:
    """(entries, 2): of A and M. For each patch and each of its trial functions, they are those with
    the test side's B-splines and then with its corner functions. `rule` is the test side's."""
    if any(map(np.iscomplexobj, terms.values())):
        parts = (
            {term: np.real(x * c) for term, c in terms.items() if np.any(np.real(x * c))}
            for x in (1, -1j)
        )
        real, imaginary = (integrals(rule, degree, trial, test, each, weights) for each in parts)
        return np.asarray(real + 1j * imaginary)
    size, listed = (degree + 1) ** 2, sorted(terms)
    if compiled is not None:
        out = np.empty((trial.counts @ (size + test.counts), 2))
        sides = (Structs([x.values.shape[-1] // LANES, *x]) for x in (trial, test))
        coefficients = fields(map(terms.get, listed), rule.shape), fields([weights], rule.shape)
        form = len(listed), np.array(listed, np.int64), *coefficients
        if not call(
            compiled, "integrals", rules([rule]), degree + 1, _taylor(degree), *sides, *form, out
        ):
            raise MemoryError
        return out
    patches, rows, columns = len(rule), trial.values.shape[-1], test.values.shape[-1]
    found = np.zeros((patches, rows, size + columns, 2))
    for term, c in terms.items():
        field = np.moveaxis((weights * c)[..., None] * trial.values[term.trial], -1, 0)
        axes = DERIVATIVES[term.test]
        tables = [splines(degree, x, axes.count(axis))[0] for axis, x in enumerate(rule.local)]
        loads = rule.moments(tables, field).reshape(rows, patches, size).swapaxes(0, 1)
        others = test.values[term.test].reshape(patches, -1, columns)
        products = field.reshape(rows, patches, -1).swapaxes(0, 1) @ others
        found[..., term.matrix] += np.concatenate([loads, products], axis=2)
    is_row = np.arange(rows) < trial.counts[:, None]
    is_column = np.arange(size + columns) < size + test.counts[:, None]
    return np.asarray(found[is_row[..., None] & is_column[:, None]])


def _taylor(degree: int) -> Floats:
    return np.array([taylor_coefficients(degree, order).T for order in range(3)], order="C")

"""Uniform B-splines and Bernstein polynomials on one cell, and Gauss rules.

On the cell [0, 1], the degree p has p + 1 splines. Spline a of cell c is the function with the
index c + a, whose support is the cells c + a − p to c + a. De Boor, A Practical Guide to Splines
(2001).
"""

import math
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from parshift.arrays import Floats, Integers


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def taylor_coefficients(degree: int, derivative: int) -> Floats:
    """(powers of t − 1/2, splines), exactly rounded, from the sum of truncated powers."""
    table = np.zeros((degree + 1, degree + 1))
    for spline in range(degree + 1):
        for power in range(degree + 1 - derivative):
            left = degree - derivative - power
            doubled = [2 * (degree - spline - k) + 1 for k in range(degree - spline + 1)]
            total = sum(
                (-1) ** k * math.comb(degree + 1, k) * x**left for k, x in enumerate(doubled)
            )
            table[power, spline] = total / (2**left * math.factorial(left) * math.factorial(power))
    return table


def splines(degree: int, points: Floats, *derivatives: int) -> list[Floats]:
    """For each order of derivative, the splines at the points: (*points.shape, degree + 1)."""
    powers = np.ones((degree + 1, points.size))
    for power in range(degree):
        np.multiply(powers[power], points.reshape(-1) - 0.5, out=powers[power + 1])
    shape = (*points.shape, degree + 1)
    return [(powers.T @ taylor_coefficients(degree, k)).reshape(shape) for k in derivatives]


@cache
def dual_weights(degree: int) -> Floats:
    """(splines, k): the coefficient of each of a cell's B-splines in (t − 1/2)^k / k!.

    By Marsden's identity, that of a power is a symmetric mean of the inner knots.
    """
    knots = np.arange(degree + 1)[:, None] - np.arange(degree) - 0.5
    divisors = [math.perm(degree, k) for k in range(degree + 1)]
    return np.array([np.poly(-each) for each in knots]) / divisors


def refinement(degree: int, depths: Integers, places: Integers) -> Floats:
    """For parts of a cell that was halved so many times, the matrices from the coefficients of its
    splines to those of theirs. `places` counts the parts from 0."""
    sides, orders = 0.5 ** depths[:, None], np.arange(degree + 1)
    slopes = np.stack(splines(degree, (places + 0.5) * sides[:, 0], *orders), axis=1)
    return np.asarray((dual_weights(degree) * (sides**orders)[:, None]) @ slopes)


def bernstein(degree: int, points: Floats) -> Floats:
    """Bernstein's polynomials at points between 0 and 1: (*points.shape, degree + 1)."""
    x = points.reshape(-1)
    values, rest, power = np.empty((degree + 1, len(x))), 1 - x, np.ones(len(x))
    for k in range(degree + 1):
        np.multiply(power, math.comb(degree, k), out=values[k])
        power *= x
    power = rest.copy()
    for k in reversed(range(degree)):
        values[k] *= power
        power *= rest
    return np.ascontiguousarray(values.T).reshape(*points.shape, degree + 1)


@cache
def _whole_bernstein_form(degree: int, derivative: int) -> Floats:
    """(splines, k): the coefficients of t^k (1 − t)^(p − k) in p! times a derivative of each.

    They are whole numbers, small enough for their products to be exact too.
    """
    left, span = degree - derivative, range(degree + 1)
    # Each spline sums truncated powers (t + shift)^left, and t^n is t^n (t + 1 − t)^(p − n).
    differences = [(-1) ** j * math.comb(degree + 1, j) for j in reversed(span)]
    signs = [differences[spline:] + [0] * spline for spline in span]
    powers = [[math.comb(left, n) * shift ** (left - n) for n in range(left + 1)] for shift in span]
    raised = [[0] * n + [math.comb(degree - n, k) for k in span[: degree + 1 - n]] for n in span]
    table = (
        np.array(signs, object) @ np.array(powers, object) @ np.array(raised, object)[: left + 1]
    )
    return np.array(math.perm(degree, derivative) * table, np.float64)


def _divisors(degree: int, scale: int) -> Floats:
    """From multiples of t^k (1 − t)^(p − k) to coefficients of Bernstein's polynomials."""
    return np.array([[math.comb(degree, k) * scale] for k in range(degree + 1)], dtype=np.float64)


@cache
def bernstein_form(degree: int, derivative: int = 0) -> Floats:
    """(Bernstein's polynomials, splines): the coefficients of a derivative of each spline."""
    return _whole_bernstein_form(degree, derivative).T / _divisors(degree, math.factorial(degree))


@cache
def product_table(degree: int, first: int, second: int, share_cells: bool = True) -> Floats:
    """(polynomials, pairs of splines): the products of these derivatives of two splines.

    On one cell the polynomials are Bernstein's of degree 2p, and the table is exactly rounded. For
    splines of two cells, they are the products of those of degree p on each.
    """
    if not share_cells:
        return np.asarray(np.kron(bernstein_form(degree, first), bernstein_form(degree, second)))
    ones, others = (_whole_bernstein_form(degree, k) for k in (first, second))
    products = np.transpose([np.convolve(one, other) for one in ones for other in others])
    return np.ascontiguousarray(products / _divisors(2 * degree, math.factorial(degree) ** 2))


@cache
def _legendre_transform(count: int) -> Floats:
    """From values at the Gauss points to the coefficients of their Legendre series."""
    return np.asarray(np.linalg.inv(legendre.legvander(2 * gauss(count)[0] - 1, count - 1)))


@cache
def differentiation(count: int) -> Floats:
    """From values at the Gauss points to the slopes of their interpolant there."""
    series = legendre.legder(_legendre_transform(count)) if count > 1 else np.zeros((1, 1))
    return np.asarray(2 * legendre.legval(2 * gauss(count)[0] - 1, series).T)


def interpolation(count: int, points: Floats) -> Floats:
    """From values at the Gauss points to those of their interpolant at other points."""
    return np.asarray(legendre.legvander(2 * points - 1, count - 1) @ _legendre_transform(count))


def legendre_tail(values: Floats, axis: int) -> Floats:
    """The larger of the last two Legendre coefficients, from Gauss points along an axis."""
    series = np.moveaxis(values, axis, -1) @ _legendre_transform(values.shape[axis])[-2:].T
    return np.asarray(np.abs(series).max(axis=-1))


def quadrature_error(values: Floats | float, is_analytic: bool = False) -> Floats | float:
    """About the error in the mean of a coefficient over each region, from its Legendre series.

    The values have an axis for the regions, and one for each Gauss rule. The result is a column.
    Gauss's rule errs by about the last terms at a jump or a kink, and by their square, over the
    coefficient's range, where it is smooth. The power 3/2 lies between, and needs no decision.
    Near the pole of an analytic function the terms fall geometrically, and the power is above 3.
    """
    if not isinstance(values, np.ndarray):
        return 0.0
    tail, axes = np.zeros(len(values)), tuple(range(1, values.ndim))
    values = values - values[(slice(None), *[slice(1)] * len(axes))]
    for axis in axes:
        if values.shape[axis] > 2:
            tail = np.maximum(tail, legendre_tail(values, axis).max(axis=axes[:-1]))
    spread = np.ptp(values, axis=axes)
    power = 2.5 if is_analytic else 1.5
    return np.asarray(tail * (tail / np.maximum(spread, 1e-300)) ** (power - 1))[:, None]

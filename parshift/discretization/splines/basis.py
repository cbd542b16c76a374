"""Uniform B-splines on one cell, and Gauss rules.

On the cell [0, 1], the degree p has p + 1 splines. Spline a of cell c is the function with the
index c + a, whose support is the cells c + a − p to c + a. De Boor, A Practical Guide to Splines
(2001).
"""

import math
from fractions import Fraction
from functools import cache

import numpy as np

from parshift.arrays import Floats


@cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def _taylor_coefficients(degree: int, derivative: int) -> Floats:
    """(powers of t − 1/2, splines), exactly rounded, from the sum of truncated powers."""
    table = np.zeros((degree + 1, degree + 1))
    for spline in range(degree + 1):
        for power in range(degree + 1 - derivative):
            left = degree - derivative - power
            total = sum(
                (-1) ** k
                * math.comb(degree + 1, k)
                * (degree - spline - k + Fraction(1, 2)) ** left
                for k in range(degree - spline + 1)
            )
            table[power, spline] = total / (math.factorial(left) * math.factorial(power))
    return table


def splines(degree: int, points: Floats, *derivatives: int) -> list[Floats]:
    """For each order of derivative, the splines at the points: (*points.shape, degree + 1)."""
    powers = np.ones((degree + 1, points.size))
    for power in range(degree):
        np.multiply(powers[power], points.reshape(-1) - 0.5, out=powers[power + 1])
    shape = (*points.shape, degree + 1)
    return [(powers.T @ _taylor_coefficients(degree, k)).reshape(shape) for k in derivatives]


@cache
def subdivision(degree: int) -> Floats:
    """The two-scale relation: entry [g − 2c + 1, a] is the share of the fine function g in spline a
    of the coarse cell c. It covers the functions of that cell's children and of their neighbours.
    """
    table = np.zeros((degree + 4, degree + 1))
    for row, spline in np.ndindex(table.shape):
        if (k := row - 1 - 2 * spline + degree) >= 0:
            table[row, spline] = math.comb(degree + 1, k) / 2**degree
    return table

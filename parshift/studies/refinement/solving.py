"""One level of a refinement study: the wanted modes, and guard modes on both sides."""

import math

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.discretization import Discretization
from parshift.discrete.interpolation import GridFunctions, interpolate
from parshift.discrete.operator import Operator, column_products
from parshift.discrete.resolution import eigenvalue_estimate, wave_number, weyl_law
from parshift.discrete.spikes import unresolved_coefficients
from parshift.eigen.accuracy import DEFAULT_TOLERANCE, VALUE_ERROR, Accuracy
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError
from parshift.parallel import total
from parshift.selection import Indices, Nearest
from parshift.studies.refinement.level import Level

ROUNDING_ERROR = 1e-13
"""The relative error of a fully converged eigenvalue."""
_LEAST_TOLERANCE = 1e-8
_ABOVE_ROUNDING = 30
_LEAST_GUARDS = 2
_MARGIN = 2.5
"""Modes are carried up to this many discretisation errors beyond the wanted ones."""
_MOST_GUARD_SHARE = 0.25


def highest_wanted(op: Operator, selection: Indices | Nearest) -> float:
    """A rough value of the highest eigenvalue asked for. Collective."""
    if isinstance(selection, Indices):
        return eigenvalue_estimate(op, selection.last)
    return max(selection.shift, eigenvalue_estimate(op, 1))


def solve_level(
    disc: Discretization,
    selection: Indices | Nearest,
    accuracy: float,
    before: tuple[Level, GridFunctions] | None,
    drift: float,
) -> tuple[Level, GridFunctions]:
    """Start from `before`, whose values lay within `drift` of their limits. Collective."""
    op = disc.operator
    margin = _margin(op, highest_wanted(op, selection), drift)
    guesses: Floats = np.empty((op.local_size, 0))
    if before:
        guesses = interpolate(before[1], disc)
        squares = total(op.comm, column_products(guesses, op.weigh(guesses)))
        guesses /= np.sqrt(np.where(squares > 0, squares, 1.0))
        window = _window(before[0].first, before[0].values, selection, margin, op.size)
    else:
        window = _first_window(op, selection, margin)
    while True:
        pairs = _solve(op, window, accuracy, guesses if before else None)
        enough = _window(window.first, pairs.values, selection, margin, op.size)
        if window.first <= enough.first and enough.last <= window.last:
            break
        window = Indices(min(window.first, enough.first), max(window.last, enough.last))
    assert pairs.vectors is not None
    top = float(pairs.values[-1])
    # A Rayleigh quotient is off by the squared residual over the distance to the next mode.
    quadratic = (pairs.residuals**2 * pairs.scales).max() / weyl_law(op).reach(top, 1.0)
    level = Level(
        lattice=disc.lattice,
        unknowns=op.size,
        first=window.first,
        values=pairs.values,
        scales=pairs.scales,
        residuals=pairs.residuals,
        value_error=ROUNDING_ERROR + min(float(quadratic), VALUE_ERROR),
        overlaps=op.gram(guesses, pairs.vectors),
        unresolved=tuple(unresolved_coefficients(disc, top)),
    )
    return level, GridFunctions(disc.lattice, disc.patch, disc.positions, pairs.vectors)


def _margin(op: Operator, top: float, drift: float) -> float:
    """How far from the wanted values a mode may lie on this grid, and still become one of them."""
    law = weyl_law(op)
    height = max(abs(top), top - eigenvalue_estimate(op, 1))
    dispersion = height * (wave_number(op, top) * max(op.spacing)) ** 2 / 12
    widest = law.reach(top, _LEAST_GUARDS + _MOST_GUARD_SHARE * law.count(top))
    return min(_MARGIN * max(dispersion, drift), widest)


def _first_window(op: Operator, selection: Indices | Nearest, margin: float) -> Indices:
    law, top = weyl_law(op), highest_wanted(op, selection)
    if isinstance(selection, Nearest):
        index = int(find_eigenpairs(op, selection, keep_vectors=False).indices[0])
        selection = Indices(index, index)
    guards = _LEAST_GUARDS + math.ceil(law.count(top + margin) - law.count(top))
    return Indices(max(1, selection.first - guards), min(op.size, selection.last + guards))


def _window(
    first: int, values: Floats, selection: Indices | Nearest, margin: float, size: int
) -> Indices:
    """The modes to carry, judged from consecutive `values`; more than those, if they fall short."""
    if isinstance(selection, Indices):
        low, high = values[selection.first - first], values[selection.last - first]
    else:
        distance = np.abs(values - selection.shift).min()
        low, high = selection.shift - distance, max(selection.shift + distance, values[0])
    # The first mode beyond the margin shows that none within it is missing.
    start = int(np.searchsorted(values, low - margin)) - 1
    stop = int(np.searchsorted(values, high + margin, "right"))
    growth = max(_LEAST_GUARDS, len(values) // 4)
    start -= growth if start < 0 else 0
    stop += growth if stop == len(values) else 0
    return Indices(max(1, first + start), min(size, first + stop))


def _solve(op: Operator, window: Indices, accuracy: float, guesses: Floats | None) -> Eigenpairs:
    """To a residual whose square stays far below the accuracy, even once a fit magnifies it."""
    scale = Accuracy(op, None).scale(eigenvalue_estimate(op, window.first))
    tol = max(math.sqrt(1e-7 * accuracy), _LEAST_TOLERANCE, _ABOVE_ROUNDING * op.rounding / scale)
    if tol < DEFAULT_TOLERANCE:
        try:
            return find_eigenpairs(op, window, tol=tol, guesses=guesses)
        except ConvergenceError:
            pass  # Rounding was underrated. The residuals reached go into the bar.
    return find_eigenpairs(op, window, guesses=guesses)

"""One level of a refinement study: the wanted modes, and guard modes on both sides."""

import math

import numpy as np

from parshift.arrays import Floats, column_products
from parshift.convergence.level import Level
from parshift.discretization.differences.scheme import FiniteDifferences
from parshift.discretization.differences.stencil import StencilPencil
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum
from parshift.selection import Indices, Nearest

ROUNDING_ERROR = 1e-13
"""The relative error of a fully converged eigenvalue."""
_LEAST_TOLERANCE = 1e-8
_ABOVE_ROUNDING = 30
_LEAST_GUARDS = 2
_MARGIN = 2.5
"""Modes are carried up to this many discretisation errors beyond the wanted ones."""
_MOST_GUARD_SHARE = 0.25


def highest_wanted(pencil: StencilPencil, selection: Indices | Nearest) -> float:
    """A rough value of the highest eigenvalue asked for. Collective."""
    if isinstance(selection, Indices):
        return pencil.weyl_law.eigenvalue(selection.last)
    return max(selection.shift, pencil.weyl_law.eigenvalue(1))


def solve_level(
    disc: FiniteDifferences,
    selection: Indices | Nearest,
    accuracy: float,
    before: tuple[Level, GridFunctions] | None,
    drift: float,
) -> tuple[Level, GridFunctions]:
    """Start from `before`, whose values lay within `drift` of their limits. Collective."""
    pencil = disc.pencil
    margin = _margin(pencil, highest_wanted(pencil, selection), drift)
    guesses: Floats = np.empty((pencil.local_size, 0))
    if before:
        guesses = interpolate(before[1], disc.nodes, pencil.comm)
        squares = global_sum(pencil.comm, column_products(guesses, pencil.apply_mass(guesses)))
        guesses /= np.sqrt(np.where(squares > 0, squares, 1.0))
        window = _window(before[0].first, before[0].values, selection, margin, pencil.size)
    else:
        window = _first_window(pencil, selection, margin)
    while True:
        pairs = _solve(pencil, window, accuracy, guesses if before else None)
        enough = _window(window.first, pairs.values, selection, margin, pencil.size)
        if window.first <= enough.first and enough.last <= window.last:
            break
        window = Indices(min(window.first, enough.first), max(window.last, enough.last))
    assert pairs.vectors is not None
    top = float(pairs.values[-1])
    # A Rayleigh quotient is off by the squared residual over the distance to the next mode.
    quadratic = (pairs.residuals**2 * pairs.scales).max() / pencil.weyl_law.reach(top, 1.0)
    level = Level(
        lattice=disc.lattice,
        unknowns=pencil.size,
        first=window.first,
        values=pairs.values,
        scales=pairs.scales,
        residuals=pairs.residuals,
        value_error=ROUNDING_ERROR + min(float(quadratic), VALUE_ERROR),
        overlaps=pencil.gram(guesses, pairs.vectors),
        unresolved=tuple(disc.unresolved_coefficients(top)),
    )
    return level, GridFunctions(*disc.nodes, pairs.vectors)


def _margin(pencil: StencilPencil, top: float, drift: float) -> float:
    """How far from the wanted values a mode may lie on this grid, and still become one of them."""
    law = pencil.weyl_law
    height = max(abs(top), top - pencil.weyl_law.eigenvalue(1))
    dispersion = height * (pencil.wave_number(top) * max(pencil.spacing)) ** 2 / 12
    widest = law.reach(top, _LEAST_GUARDS + _MOST_GUARD_SHARE * law.count(top))
    return min(_MARGIN * max(dispersion, drift), widest)


def _first_window(pencil: StencilPencil, selection: Indices | Nearest, margin: float) -> Indices:
    law, top = pencil.weyl_law, highest_wanted(pencil, selection)
    if isinstance(selection, Nearest):
        index = int(find_eigenpairs(pencil, selection, keep_vectors=False).indices[0])
        selection = Indices(index, index)
    guards = _LEAST_GUARDS + math.ceil(law.count(top + margin) - law.count(top))
    return Indices(max(1, selection.first - guards), min(pencil.size, selection.last + guards))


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


def _solve(
    pencil: StencilPencil, window: Indices, accuracy: float, guesses: Floats | None
) -> Eigenpairs:
    """To a residual whose square stays far below the accuracy, even once a fit magnifies it."""
    scale = Tolerances(pencil, None).scale(pencil.weyl_law.eigenvalue(window.first))
    tol = max(
        math.sqrt(1e-7 * accuracy), _LEAST_TOLERANCE, _ABOVE_ROUNDING * pencil.rounding / scale
    )
    if tol < DEFAULT_TOLERANCE:
        try:
            return find_eigenpairs(pencil, window, tol=tol, guesses=guesses)
        except ConvergenceError:
            pass  # Rounding was underrated. The residuals reached go into the bar.
    return find_eigenpairs(pencil, window, guesses=guesses)

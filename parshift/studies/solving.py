"""Solving one level of a refinement study, for the wanted modes and guard modes on both sides.

Eigenvalues can change places between a grid and the limit. So, as a heuristic, all modes within a
margin of the wanted ones are solved for. The margin is a multiple of the discretisation error: the
stencil's dispersion error λ (kh)² / 12, or the previous level's correction if that is larger.
"""

import math
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, column_products
from parshift.discretization.interpolation import GridFunctions, interpolate
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.eigen.tolerances import DEFAULT_TOLERANCE, VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError
from parshift.parallel import global_sum
from parshift.problem.selection import Indices, Nearest
from parshift.stencil.scheme import FiniteDifferences
from parshift.stencil.stencil import StencilPencil
from parshift.studies.level import RefinementLevel

_ROUNDING_ERROR = 1e-13
"""The relative error assumed in a fully converged eigenvalue. It sets the least error bar."""

# A smaller residual costs iterations. A larger one widens the bars, which include its effect.
_SOLVER_SHARE = 1e-7
"""The squared residual, as a share of the accuracy. Extrapolation amplifies the solver's error."""
_LEAST_TOLERANCE, _ABOVE_ROUNDING = 1e-8, 30
"""No residual is asked for below the first, or within this factor of the rounding level."""

# More guard modes cost time. With too few, the bars widen to allow for those that are missing.
_LEAST_GUARDS = 2
_MARGIN = 2.5
"""In discretisation errors."""
_MOST_GUARD_SHARE = 0.25
"""Caps the margin on coarse grids, as a share of the modes up to the highest wanted."""


def highest_wanted(pencil: StencilPencil, selection: Indices | Nearest) -> float:
    """A rough value of the highest eigenvalue asked for. Collective."""
    if isinstance(selection, Indices):
        return pencil.weyl_law.eigenvalue(selection.last)
    return max(selection.shift, pencil.weyl_law.eigenvalue(1))


def solve_level(
    disc: FiniteDifferences,
    selection: Indices | Nearest,
    accuracy: float,
    previous: tuple[RefinementLevel, GridFunctions] | None,
    correction: float,
) -> tuple[RefinementLevel, GridFunctions]:
    """Start from `previous`, whose values lay within `correction` of their limits. Collective."""
    pencil = disc.pencil
    margin = _margin(pencil, highest_wanted(pencil, selection), correction)
    guesses: Floats = np.empty((pencil.local_size, 0))
    if previous:
        coarser, modes = previous
        guesses = _interpolated(modes, disc)
        squares = global_sum(pencil.comm, column_products(guesses, pencil.apply_mass(guesses)))
        guesses /= np.sqrt(np.where(squares > 0, squares, 1.0))
        indices = _needed_indices(coarser.first, coarser.values, selection, margin, pencil.size)
    else:
        indices = _first_indices(pencil, selection, margin)
    while True:
        pairs = _solve(pencil, indices, accuracy, guesses if previous else None)
        needed = _needed_indices(indices.first, pairs.values, selection, margin, pencil.size)
        if indices.first <= needed.first and needed.last <= indices.last:
            break
        indices = Indices(min(indices.first, needed.first), max(indices.last, needed.last))
    assert pairs.vectors is not None
    top = float(pairs.values[-1])
    # A Rayleigh quotient is off by the squared residual over the distance to the next mode.
    quadratic = (pairs.residuals**2 * pairs.scales).max() / pencil.weyl_law.reach(top, 1.0)
    level = RefinementLevel(
        lattice=disc.lattice,
        unknowns=pencil.size,
        first=indices.first,
        values=pairs.values,
        scales=pairs.scales,
        residuals=pairs.residuals,
        value_error=_ROUNDING_ERROR + min(float(quadratic), VALUE_ERROR),
        overlaps=pencil.gram(guesses, pairs.vectors),
        unresolved=tuple(disc.unresolved_coefficients(top)),
    )
    return level, GridFunctions(*disc.nodes, pairs.vectors)


def _interpolated(modes: GridFunctions, disc: FiniteDifferences) -> Floats:
    """A mode need not vanish beyond the last unknown, so with walls only those are averaged."""
    values = interpolate(modes, disc.nodes, disc.pencil.comm)
    if disc.problem.walls:
        ones = replace(modes, columns=np.ones((len(modes.columns), 1)))
        values /= np.maximum(interpolate(ones, disc.nodes, disc.pencil.comm), 1e-300)
    return values


def _margin(pencil: StencilPencil, top: float, correction: float) -> float:
    """How far from the wanted values a mode may lie on this grid, and still become one of them."""
    law = pencil.weyl_law
    height = max(abs(top), top - law.eigenvalue(1))
    dispersion = height * (pencil.wave_number(top) * max(pencil.spacing)) ** 2 / 12
    widest = law.reach(top, _LEAST_GUARDS + _MOST_GUARD_SHARE * law.count(top))
    return min(_MARGIN * max(dispersion, correction), widest)


def _first_indices(pencil: StencilPencil, selection: Indices | Nearest, margin: float) -> Indices:
    law, top = pencil.weyl_law, highest_wanted(pencil, selection)
    if isinstance(selection, Nearest):
        index = int(find_eigenpairs(pencil, selection, keep_vectors=False).indices[0])
        selection = Indices(index, index)
    guards = _LEAST_GUARDS + math.ceil(law.count(top + margin) - law.count(top))
    return Indices(max(1, selection.first - guards), min(pencil.size, selection.last + guards))


def _needed_indices(
    first: int, values: Floats, selection: Indices | Nearest, margin: float, size: int
) -> Indices:
    """The modes to solve for, judged from consecutive `values`. They may reach beyond those."""
    if isinstance(selection, Indices):
        low, high = values[selection.first - first], values[selection.last - first]
    else:
        distance = np.abs(values - selection.shift).min()
        low, high = selection.shift - distance, max(selection.shift + distance, values[0])
    # The first mode beyond the margin shows that none within it is missing.
    start = int(np.searchsorted(values, low - margin)) - 1
    stop = int(np.searchsorted(values, high + margin, "right"))
    growth = max(_LEAST_GUARDS, len(values) // 4)  # More saves solves, and wastes modes.
    start -= growth if start < 0 else 0
    stop += growth if stop == len(values) else 0
    return Indices(max(1, first + start), min(size, first + stop))


def _solve(
    pencil: StencilPencil, indices: Indices, accuracy: float, guesses: Floats | None
) -> Eigenpairs:
    """To a residual whose square is far below the accuracy, if rounding allows."""
    scale = Tolerances(pencil, None).scale(pencil.weyl_law.eigenvalue(indices.first))
    least = max(_LEAST_TOLERANCE, _ABOVE_ROUNDING * pencil.rounding / scale)
    tol = max(math.sqrt(_SOLVER_SHARE * accuracy), least)
    if tol < DEFAULT_TOLERANCE:
        try:
            return find_eigenpairs(pencil, indices, tol=tol, guesses=guesses)
        except ConvergenceError:
            pass  # Rounding was underestimated. The residuals reached go into the error bar.
    return find_eigenpairs(pencil, indices, guesses=guesses)

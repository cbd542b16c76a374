"""The eigenfunction expansion u = Σ P_k u: which terms to take. All of it is collective.

This gives the result of Algorithm 2 of Biezuner, Ercole, Giacchini and Martins, Appl. Math. Comput.
219 (2012) 360-375, with the projections taken from computed eigenpairs: in an iteration started
from u, as the paper has it, rounding brings in modes that u lacks.
"""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from parshift.arrays import Floats
from parshift.eigen.tolerances import VALUE_ERROR
from parshift.errors import ConvergenceError
from parshift.linalg.pencil import Pencil
from parshift.memory import require_memory
from parshift.paper.decomposition.eigenspaces import Eigenspaces, Term
from parshift.parallel import on_root
from parshift.problem.selection import Below, Capture, Extent

_MOST_PAIRS = 5000
"""A search with no stated end fails after about this many pairs, rather than run for hours."""
_LANCZOS_STEPS = 300
"""Affects only speed: more give a sharper bound, and so refuse more hopeless requests at once."""
_SHORT_SEARCH = 48
"""Affects only speed: after this many absent modes near a shift, as many of the lowest modes
are tried."""
_SHARE_ROUNDING = 1e-12
"""A captured share may fall this far short, so that a share of 1 can be reached."""
_NEGLIGIBLE_REMAINDER = 1e-10
"""A remainder this small is taken for the error of the terms, and ends the expansion."""
_TERMS_PER_MEMORY_CHECK = 32


class Expansion:
    """The terms taken so far from a function of norm 1, and what is left of it."""

    def __init__(self, spaces: Eigenspaces, keep_projections: bool) -> None:
        self.spaces, self.keep_projections = spaces, keep_projections
        self.terms: list[Term] = []
        self.highest: Term | None = None
        """It keeps its projection in any case."""
        self.remainder = spaces.function.copy()
        self.remainder_norm = 1.0

    def add(self, term: Term) -> None:
        pencil = self.spaces.pencil
        if self.highest is None or term.eigenvalue > self.highest.eigenvalue:
            self.highest = term
        self.remainder -= term.projection
        column = self.remainder[:, None]
        self.remainder_norm = math.sqrt(pencil.gram(column, column)[0, 0])
        self.terms.append(term if self.keep_projections else replace(term, projection=np.empty(0)))
        if self.keep_projections and len(self.terms) % _TERMS_PER_MEMORY_CHECK == 0:
            # For their copy in the result, and two copies of those before the next check.
            needed = 8 * pencil.size * (len(self.terms) + 2 * _TERMS_PER_MEMORY_CHECK)
            require_memory(pencil.comm, needed, f"keeping over {len(self.terms)} projections")

    def take(self, terms: Iterable[Term]) -> bool:
        """Add those that are present; True as soon as nothing is left of the function."""
        for term in terms:
            if term.present:
                self.add(term)
                if self.remainder_norm <= _NEGLIGIBLE_REMAINDER:
                    return True
        return False


def expand(spaces: Eigenspaces, extent: Extent, keep_projections: bool) -> Expansion:
    """The terms come in ascending order."""
    expansion = Expansion(spaces, keep_projections)
    if isinstance(extent, Below):
        _take_below(expansion, extent.value)
    elif isinstance(extent, Capture):
        _take_share(expansion, extent.share)
    else:
        _take_nearest(expansion, extent.values)
    return expansion


def _take_below(expansion: Expansion, limit: float) -> None:
    spaces = expansion.spaces
    limit += VALUE_ERROR * spaces.tolerances.scale(limit)
    terms = spaces.walk(0, expected=spaces.pencil.weyl_law.count(limit))
    expansion.take(takewhile(lambda term: term.eigenvalue <= limit, terms))


def _take_share(expansion: Expansion, share: float) -> None:
    spaces, pencil = expansion.spaces, expansion.spaces.pencil
    allowed = 1 - share + _SHARE_ROUNDING
    advice = "ask for a smaller share, use a coarser grid, or name the last eigenvalue with below"
    if pencil.size > _MOST_PAIRS:
        highest = pencil.weyl_law.eigenvalue(_MOST_PAIRS)
        beyond = _least_share_above(pencil, spaces.function, highest)
        if beyond > allowed:
            raise ConvergenceError(
                f"capturing {share:.12g} takes more than about {_MOST_PAIRS:,} of this grid's "
                f"{pencil.size:,} eigenpairs: at least {beyond:.2g} of the squared norm lies above "
                f"eigenvalue {highest:.4g}; {advice}"
            )
    for term in spaces.walk(0):
        if term.present:
            expansion.add(term)
            if expansion.remainder_norm**2 <= allowed:
                return
        if term.below > 2 * _MOST_PAIRS:
            break
    raise ConvergenceError(
        f"the eigenspaces up to {term.eigenvalue:.6g} capture only "
        f"{1 - expansion.remainder_norm**2:.12g}, not {share:.12g}; {advice}"
    )


def _take_nearest(expansion: Expansion, shifts: Sequence[float]) -> None:
    # Ascending shifts reach ascending eigenspaces, so a repeat can only be of the last one.
    for shift in sorted(set(shifts)):
        term = _nearest_present(expansion.spaces, shift)
        last = expansion.terms[-1] if expansion.terms else None
        if last is None or term.below >= last.below + last.multiplicity:
            expansion.add(term)


def _nearest_present(spaces: Eigenspaces, shift: float) -> Term:
    """The limit of inverse iteration from the function, in exact arithmetic."""
    shift = min(max(shift, spaces.pencil.lower_bound), spaces.pencil.upper_bound)

    def distance(term: Term) -> float:
        """A tie goes to the lower eigenvalue."""
        slack = 2 * VALUE_ERROR * spaces.tolerances.scale(term.eigenvalue)
        return (
            shift - term.eigenvalue if term.eigenvalue < shift else term.eigenvalue - shift + slack
        )

    position = spaces.count_below_nearest(shift)
    upwards = spaces.walk(position)
    if (nearest := next(upwards)).present:
        return nearest
    searched = 0
    for term in heapq.merge(spaces.walk(position, upwards=False), upwards, key=distance):
        if term.present:
            return term
        if searched < _SHORT_SEARCH <= searched + term.multiplicity:
            # A function of a few low modes would otherwise be searched for all the way down.
            low = Expansion(spaces, keep_projections=True)
            if low.take(takewhile(lambda term: term.below < _SHORT_SEARCH, spaces.walk(0))):
                return min(low.terms, key=distance)
        searched += term.multiplicity
        if searched > _MOST_PAIRS:
            break
    raise ConvergenceError(
        f"the function has no part in the {searched:,} eigenfunctions nearest shift {shift:.6g}"
    )


def _least_share_above(pencil: Pencil, function: Floats, value: float) -> float:
    """A lower bound on the sum of the squared coefficients above `value`, with no eigenpair.

    Lanczos steps from the function give a Gauss rule for its spectral measure, whose weights bound
    the measure by the Chebyshev-Markov-Stieltjes inequalities (Szegő, Orthogonal Polynomials).
    """
    if not pencil.has_diagonal_mass:  # The steps need M⁻¹, and the bound only saves time.
        return 0.0
    diagonal: list[float] = []
    off_diagonal = [0.0]
    current = function[:, None]
    previous = np.zeros_like(current)
    for _ in range(min(_LANCZOS_STEPS, pencil.size)):
        following = pencil.apply(current) / pencil.mass_diagonal[:, None]
        following -= off_diagonal[-1] * previous
        diagonal.append(float(pencil.gram(current, following)[0, 0]))
        following -= diagonal[-1] * current
        off_diagonal.append(math.sqrt(pencil.gram(following, following)[0, 0]))
        if not off_diagonal[-1] > pencil.rounding:
            break
        previous, current = current, following / off_diagonal[-1]

    def bound() -> float:
        nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal[1:-1], -1))
        # The first node above the value may stand for eigenvalues below it.
        return float(np.sum(vectors[0, nodes > value][1:] ** 2))

    return on_root(pencil.comm, bound)

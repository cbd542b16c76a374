"""The paper's Algorithm 2: which of a function's terms to keep. All of it is collective."""

import heapq
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from parshift.eigen.tolerances import VALUE_ERROR
from parshift.errors import ConvergenceError
from parshift.memory import require_memory
from parshift.paper.decomposition.eigenspaces import Eigenspaces, Term
from parshift.paper.decomposition.tail import least_share_above
from parshift.selection import Below, Capture, Extent

MOST_PAIRS = 5000
"""How far a search goes whose end the user has not named."""
_SHORT_SEARCH = 48
_SHARE_ROUNDING = 1e-12
_EXHAUSTED = 1e-10
"""A remainder this small is the error of the terms, and holds no further one."""


@dataclass(eq=False)
class Expansion:
    """The terms taken so far from a function of norm 1, and what is left of it."""

    spaces: Eigenspaces
    keep_projections: bool

    def __post_init__(self) -> None:
        self.terms: list[Term] = []
        self.remainder = self.spaces.function.copy()
        self.remainder_norm = 1.0

    def add(self, term: Term) -> None:
        pencil = self.spaces.pencil
        self.remainder -= term.projection
        column = self.remainder[:, None]
        self.remainder_norm = math.sqrt(pencil.gram(column, column)[0, 0])
        self.terms.append(term if self.keep_projections else replace(term, projection=np.empty(0)))
        if self.keep_projections and len(self.terms) % 32 == 0:
            # They are copied once more, into the result.
            needed = 8 * pencil.size * (len(self.terms) + 64)
            require_memory(pencil.comm, needed, f"keeping over {len(self.terms)} projections")

    def take(self, terms: Iterable[Term]) -> bool:
        """Add those that are present; True as soon as nothing is left of the function."""
        for term in terms:
            if term.present:
                self.add(term)
                if self.remainder_norm <= _EXHAUSTED:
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
    if pencil.size > MOST_PAIRS:
        reach = pencil.weyl_law.eigenvalue(MOST_PAIRS)
        beyond = least_share_above(pencil, spaces.function, reach)
        if beyond > allowed:
            raise ConvergenceError(
                f"capturing {share:.12g} takes more than about {MOST_PAIRS:,} of this grid's "
                f"{pencil.size:,} eigenpairs: at least {beyond:.2g} of the squared norm lies above "
                f"eigenvalue {reach:.4g}; {advice}"
            )
    for term in spaces.walk(0):
        if term.present:
            expansion.add(term)
            if expansion.remainder_norm**2 <= allowed:
                return
        if term.below > 2 * MOST_PAIRS:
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

    seam = spaces.count_under_nearest(shift)
    upwards = spaces.walk(seam)
    if (nearest := next(upwards)).present:
        return nearest
    searched = 0
    for term in heapq.merge(spaces.walk(seam, upwards=False), upwards, key=distance):
        if term.present:
            return term
        if searched < _SHORT_SEARCH <= searched + term.multiplicity:
            # A function of a few low modes would otherwise be searched for all the way down.
            low = Expansion(spaces, keep_projections=True)
            if low.take(takewhile(lambda term: term.below < _SHORT_SEARCH, spaces.walk(0))):
                return min(low.terms, key=distance)
        searched += term.multiplicity
        if searched > MOST_PAIRS:
            break
    raise ConvergenceError(
        f"the function has no part in the {searched:,} eigenfunctions nearest shift {shift:.6g}"
    )

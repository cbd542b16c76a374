"""The intervals of a line on which a condition holds, from the cuts of fine grids."""

import numpy as np

from parshift.arrays import Floats
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.domain import Bounds
from parshift.geometry.inequalities.conditions import Condition, all_nonzero
from parshift.geometry.inequalities.edge_search import search_edges
from parshift.geometry.inequalities.factoring import inner_switches
from parshift.geometry.lattice import GridWindow, Lattice

_CELLS = (15_360, 61_440, 245_760, 983_040)
"""The grids that are tried until two in a row show as many intervals. Finer ones would find thinner
walls that a function's values give no hint of. Their divisors put nodes on round coordinates."""
_MOST_CUTS = 20_000
"""A set with more ends is refused, which bounds the time."""


def condition_intervals(condition: Condition, box: Bounds) -> Floats:
    """The (n, 2) ends, ascending. Intervals on the two sides of a wall of no width share an end."""
    previous = None
    for cells in _CELLS:
        found = _on_grid(condition, box, cells)
        if previous is not None and len(found) == len(previous):
            if not len(found):
                raise InputError("the domain is empty: the condition holds nowhere in the box")
            return found
        if 2 * len(found) > _MOST_CUTS:
            break
        previous = found
    where = f" near x = {found[np.diff(found).argmin(), 0]:.9g}" if len(found) else ""
    raise ConvergenceError(f"the domain's intervals can't be told apart{where}: they are too fine")


def _on_grid(condition: Condition, box: Bounds, cells: int) -> Floats:
    ((low, high),) = box
    lattice = Lattice((cells + 1,), (low,), ((high - low) / cells,))
    window, apart = GridWindow(lattice, (range(cells + 1),)), 4 * lattice.tolerance(0)
    # A level gives no hint of a wall between two of its jumps, so those are candidates too.
    kinks = [all_nonzero([tree]) for tree in inner_switches(condition.trees)]
    found = [search_edges(each, box, window)[1][0][0] for each in (condition, *kinks)]
    cuts = np.concatenate(found)
    cuts = np.sort(cuts[(cuts > apart) & (cuts < cells - apart)])
    cuts = cuts[np.diff(cuts, prepend=0) > apart]
    ends = np.r_[low, lattice.points([cuts])[0], high]
    # A majority of three ignores a lone point at which the condition holds.
    votes = condition.holds_at([ends[:-1, None] + np.diff(ends)[:, None] * [0.29, 0.53, 0.71]])
    inside = votes.sum(axis=1) > 1
    before, after = np.searchsorted(np.sort(found[0]), [cuts - 2 * apart, cuts + 2 * apart])
    is_end = np.r_[True, (before < after) | (inside[:-1] != inside[1:]), True]
    ends, inside = ends[is_end], inside[is_end[:-1]]
    return np.column_stack([ends[:-1], ends[1:]])[inside]

"""A complex stencil: each edge carries the phase of the vector potential along it.

    (A x)_i = Σ_j c_ij (x_i − exp(−iθ_ij) x_j) + (V_i + w_i) x_i,    θ_ij = ∫ A·dl from i to j.

This is Peierls's substitution (Z. Phys. 80, 1933, 763-791). A change of gauge multiplies x by a
phase at each node, and so changes no eigenvalue. The unknowns are the values of u itself, so an
edge across a periodic seam carries the Bloch phase too.
"""

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers, Mask
from parshift.errors import InputError
from parshift.expressions import Expression, tree
from parshift.expressions.breaks import breaks
from parshift.geometry.lattice import Lattice
from parshift.geometry.sampling import evaluate, values_at
from parshift.linalg.pencil import Rows
from parshift.parallel import together
from parshift.problem.problem import Coefficient, Problem
from parshift.stencil.pencil import StencilPencil
from parshift.stencil.runs import WALL

_GAUSS_POINTS = 4
_ANGLE_ERROR = 1e-13
"""In radians, or relative to a larger angle. A piece of an edge is halved until it meets this."""
_MOST_HALVINGS = 40
"""They find a jump in A, or a flux line beside an edge."""
_BATCH, _MOST_PIECES = 1 << 13, 1 << 17
"""Edges at a time, and their pieces. Noise in A would otherwise double them without end."""


class PhasedPencil(StencilPencil):
    """The bounds of the real stencil hold for it too, by the diamagnetic inequality."""

    dtype = np.dtype(np.complex128)
    angles: Floats
    """(directions, rows): θ. It is NaN where an edge ends at a wall."""

    def set_phases(self, problem: Problem, lattice: Lattice) -> None:
        """Before any use of the pencil. Collective."""
        if 2 in self.grid.periods:  # Its two edges would share one entry.
            raise InputError("a complex problem needs 4 nodes or more along each periodic axis")
        self._neighbours, self._conductance = self.neighbours(), self.conductance()
        is_cut = np.r_[self.shares, self.ghosts(np.array(self.shares))] < 1
        self.angles = np.full(self._neighbours.shape, np.nan)
        for axis, period in enumerate(self.grid.periods):
            down, up = self._neighbours[2 * axis : 2 * axis + 2]
            rows, angles = np.flatnonzero(up != WALL), self.angles[2 * axis + 1]
            with together(self.comm):
                may_leave = is_cut[rows] | is_cut[up[rows]]
                angles[rows] = _integrals(problem, lattice, axis, self.indices[:, rows], may_leave)
            steps = 1 - period * (self.indices[axis] == period - 1)
            angles += problem.gauge.wave[axis] * lattice.spacing[axis] * steps
            # Both ends of an edge take one number, so that A is exactly Hermitian.
            self.angles[2 * axis] = -np.r_[angles, self.ghosts(angles, np.nan)][down]
        self.factors = np.exp(-1j * np.nan_to_num(self.angles))
        """exp(−iθ), which carries a neighbour's value to the node."""

    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        block = np.ascontiguousarray(block, dtype=self.dtype)
        out = np.empty_like(block) if out is None else out
        if not block.shape[1]:
            return out
        shifts = np.asarray(shifts)
        padded = np.concatenate([block, self.ghosts(block)])
        for rows in self.batches():
            own = block[rows]
            total = (self.stencil.potential[rows, None] - self.mass[rows, None] * shifts) * own
            edges = self._neighbours, self._conductance, self.factors
            for beside, conductance, factor in zip(*edges, strict=True):
                total += conductance[rows, None] * (own - factor[rows, None] * padded[beside[rows]])
            out[rows] = total
        return out

    def real_rows(self) -> Rows:
        from parshift.linalg.sparse.pencil import real_form

        return real_form(self.rows())

    def _couplings(self, conductance: Floats) -> Floats:
        return np.asarray(-conductance * self.factors)

    def plaquette_fluxes(self, one: int, other: int) -> Floats:
        """Through the square that each node begins along two axes: within ±π, or NaN at a wall."""

        def path(first: int, second: int) -> Floats:
            onward = np.r_[self.angles[second], self.ghosts(self.angles[second], np.nan)]
            return np.asarray(self.angles[first] + onward[self._neighbours[first]])

        turns = (path(2 * one + 1, 2 * other + 1) - path(2 * other + 1, 2 * one + 1)) / (2 * np.pi)
        return np.asarray(2 * np.pi * (turns - np.rint(turns)))


def _levels(expression: tree.Tree) -> list[tree.Tree]:
    """The functions at whose zeros an expression, or one of those functions, jumps or has a kink.

    For abs(x) < ε, abs(x) − ε has one sign at both ends of an edge across the layer, but x has not.
    """
    return [level for each in breaks(expression) for level in (each, *breaks(each))]


def _integrals(
    problem: Problem, lattice: Lattice, axis: int, nodes: Integers, may_leave: Mask
) -> Floats:
    """Of A − k, along the edges that lead up an axis from these nodes, by adaptive Gauss rules.

    An edge of a cut cell `may_leave` the domain, beyond which A need not be defined.
    """
    gauge, (abscissae, weights) = problem.gauge, np.polynomial.legendre.leggauss(_GAUSS_POINTS)

    def rule(edges: Integers, starts: Floats, length: float) -> Floats:
        places = np.repeat(nodes[:, edges], _GAUSS_POINTS, axis=1).astype(np.float64)
        places[axis] += (starts[:, None] + length * (abscissae + 1) / 2).ravel()
        points, is_excused = np.array(lattice.points(places)), may_leave[edges].repeat(len(weights))

        def values(entry: Coefficient) -> Floats:
            found = values_at("vector potential", entry, list(points))
            if (is_bad := ~np.isfinite(found) & ~is_excused & (length >= 0.5)).any():
                evaluate("vector potential", entry, list(points[:, is_bad]))  # This raises.
            return np.where(np.isfinite(found), found, np.nan)

        found = np.broadcast_to(gauge.at(lambda: points, values)[axis], points.shape[1])
        found = found.reshape(-1, _GAUSS_POINTS)
        shares = np.isfinite(found) * weights
        means = (np.nan_to_num(found) * shares).sum(axis=1) / np.maximum(shares.sum(axis=1), 1e-300)
        return np.asarray(means * length * lattice.spacing[axis])

    def holds_break(edges: Integers, starts: Floats, length: float) -> Mask:
        """Gauss's points can all miss a jump near the end of a piece, or a thin layer."""
        places = np.repeat(nodes[:, None, edges], 2, axis=1).astype(np.float64)
        places[axis] += starts, starts + length
        found = np.zeros(len(edges), dtype=bool)
        for level in levels:
            ends = np.broadcast_to(tree.evaluate(level, lattice.points(places)), places.shape[1:])
            found |= np.sign(ends).prod(axis=0) < 0
        return found

    written = (each.tree for each in gauge.entries if isinstance(each, Expression))
    levels = [level for each in written for level in _levels(each)]
    totals = np.zeros(nodes.shape[1])
    for first in range(0, len(totals), _BATCH):
        edges = np.arange(first, min(first + _BATCH, len(totals)))
        starts, length = np.zeros(len(edges)), 1.0
        found = rule(edges, starts, length)
        for _ in range(_MOST_HALVINGS if gauge.entries else 0):
            if not 0 < len(edges) < _MOST_PIECES:
                break
            length /= 2
            edges, starts = np.tile(edges, 2), np.r_[starts, starts + length]
            halves = rule(edges, starts, length)
            change = np.abs(halves.reshape(2, -1).sum(axis=0) - found)
            goes_on = np.tile(change > _ANGLE_ERROR * np.maximum(np.abs(found), 1), 2)
            goes_on |= holds_break(edges, starts, length)
            np.add.at(totals, edges[~goes_on], halves[~goes_on])
            edges, starts, found = edges[goes_on], starts[goes_on], halves[goes_on]
        np.add.at(totals, edges, found)
    return totals

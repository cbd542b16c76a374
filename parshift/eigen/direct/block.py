"""Inverse iteration with shift on a block, with Rayleigh-Ritz over all of its iterates.

Each step solves (A - shift M) w = M v for the newest block v. The matrix of inner products
<w, v> between all iterates is the block form of the paper's weak Rayleigh quotient: its
eigenvalues mu give lambda = shift + 1 / mu. This is block Lanczos with full
reorthogonalisation (Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15, 1994).
"""

import numpy as np

from parshift.arrays import Floats
from parshift.discrete.noise import noise
from parshift.discrete.operator import Operator
from parshift.eigen.accuracy import Accuracy
from parshift.eigen.ritz import rayleigh_ritz
from parshift.parallel import on_root, total
from parshift.shifted.direct import DirectSolver

_HARMLESS_OVERLAP = 1e-12
_TRACE = 1e-3
_POLISHING_STEPS = 6


class _Iterates:
    """An orthonormal basis of the iterates, as rows of M^(1/2) v, and their inner products.

    The rows from `solved` to `count` are the newest block, which has not been solved for yet.
    """

    def __init__(self, op: Operator, capacity: int) -> None:
        self._op = op
        self._root_mass = np.sqrt(op.mass)
        self._rows = np.empty((capacity, op.local_size))
        self._products = np.zeros((capacity, capacity))
        self._previous = self._seeds = self.solved = self.count = 0

    @property
    def room(self) -> int:
        return len(self._rows) - self.count

    @property
    def newest(self) -> int:
        return self.count - self.solved

    def widen(self, columns: int) -> None:
        self._seeds += columns
        self._append(noise(self._op.indices, range(self._seeds - columns, self._seeds)), 0)

    def start_from(self, guesses: Floats, columns: int) -> None:
        """Begin with a few mixtures of approximate eigenvectors, which span them all in time."""
        mixing = noise(np.arange(guesses.shape[1])[None], range(columns))
        rows = (mixing @ guesses.T) * self._root_mass
        # A trace of noise lets in the modes that the guesses lack by symmetry.
        trace = noise(self._op.indices, range(columns))
        size = np.sqrt(total(self._op.comm, np.sum(rows**2)) / (columns * self._op.size))
        self._seeds = columns
        self._append(rows + (_TRACE * size or 1.0) * trace, 0)

    def step(self, solver: DirectSolver, unit: float) -> None:
        block = slice(self.solved, self.count)
        solution = solver.solve((self._rows[block] * self._root_mass).T).T
        products = self._append(solution * (unit * self._root_mass), self._previous)
        self._products[: self.count, block] = products
        self._previous, self.solved = block.start, block.stop

    def ritz(self) -> tuple[Floats, Floats, Floats]:
        """Each mu, its residual's norm, and the coefficients of one more solve on its vector."""
        products = self._products[: self.count, : self.solved]
        quotients, vectors = on_root(self._op.comm, lambda: np.linalg.eigh(products[: self.solved]))
        remainders = products[self.solved :] @ vectors
        solved_once_more = np.vstack([vectors * quotients, remainders])
        return quotients, np.linalg.norm(remainders, axis=0), solved_once_more

    def combine(self, coefficients: Floats) -> Floats:
        block: Floats = self._rows[: self.count].T @ coefficients
        block /= self._root_mass[:, None]
        return block

    def _append(self, rows: Floats, overlap_from: int) -> Floats:
        """Add what is new in the rows; return their coefficients in the grown basis."""
        comm, basis = self._op.comm, self._rows[: self.count]
        old = np.zeros((self.count, len(rows)))
        new = np.eye(len(rows))
        for attempt in range(5):
            start = 0 if attempt else overlap_from
            overlaps = total(comm, rows @ basis[start:].T).T
            if attempt == 0 or np.abs(overlaps).max(initial=0) > _HARMLESS_OVERLAP:
                rows -= overlaps.T @ basis[start:]
                old[start:] += overlaps @ new
            gram = total(comm, rows @ rows.T)
            squares, axes = on_root(comm, lambda gram=gram: np.linalg.eigh(gram))  # type: ignore[misc]
            settled = attempt > 0 and squares[0] > 0.25
            if attempt == 4:
                # What still shrinks on every pass lies in the basis already.
                squares, axes = squares[squares > 0.25], axes[:, squares > 0.25]
            lengths = np.sqrt(np.maximum(squares, max(1e-14 * squares.max(initial=0), 1e-200)))
            rows = (axes / lengths).T @ rows
            new = (axes * lengths).T @ new
            if settled:
                break
        self._rows[self.count : self.count + len(rows)] = rows
        self.count += len(rows)
        return np.vstack([old, new])


def basis_size(count: int) -> int:
    """The most iterates spent on an interval before it is split instead."""
    return 4 * count + 24 * _block_width(count)


def _block_width(count: int) -> int:
    return min(count, 4 if count <= 24 else 8)


def pairs_in_interval(
    solver: DirectSolver,
    low: float,
    high: float,
    count: int,
    accuracy: Accuracy,
    guesses: Floats | None = None,
) -> tuple[Floats, Floats] | None:
    """The `count` eigenpairs known to lie in an interval about the solver's shift. Collective.

    None if they do not all converge within `basis_size` solves.
    """
    centre, radius = (low + high) / 2, (high - low) / 2
    iterates = _Iterates(solver.op, basis_size(count))
    if guesses is None:
        iterates.widen(_block_width(count))
    else:
        iterates.start_from(guesses, _block_width(count))
    next_look, last_found = count, -1
    while 0 < iterates.newest <= iterates.room:
        iterates.step(solver, radius)
        if iterates.solved < next_look and 0 < iterates.newest <= iterates.room:
            continue
        next_look = iterates.solved + count // 8
        quotients, errors, coefficients = iterates.ritz()
        with np.errstate(divide="ignore", invalid="ignore"):
            values = solver.shift + radius / quotients
            residuals = radius * errors / quotients**2
        inside = np.argsort(np.abs(values - centre))[:count]
        # An eigenvalue within rounding of an end may have been counted on either side of it.
        inside = inside[np.abs(values[inside] - centre) <= radius * (1 + 1e-9) + accuracy.floor]
        limits = np.minimum(
            accuracy.residual_limits(values[inside]) / 10, accuracy.separation * radius
        )
        if (residuals[inside] > limits).any():
            continue
        if len(inside) == count:
            block = iterates.combine(coefficients[:, inside] / quotients[inside])
            return _polish(solver, block, accuracy)
        # A block finds no more copies of an eigenvalue than it has columns.
        if (len(inside) == last_found > 0) or iterates.newest == 0:
            iterates.widen(min(count - len(inside), iterates.room))
            last_found = -1
        else:
            last_found = len(inside)
    return None


def _polish(
    solver: DirectSolver, block: Floats, accuracy: Accuracy
) -> tuple[Floats, Floats] | None:
    """Finish with true quotients and residuals, which owe nothing to the solves' accuracy."""
    op = solver.op
    for _ in range(_POLISHING_STEPS):
        values, _rotation = rayleigh_ritz(op, block, solver.shift)
        residuals = op.apply(block, values)
        norms = op.relative_norms(residuals, block)
        slow = norms > accuracy.attainable(accuracy.residual_limits(values), block, norms)
        if not slow.any():
            return values, block
        # The shifted step in correction form, which also removes the solve's own error.
        before = block[:, slow]
        block[:, slow] -= solver.solve(residuals[:, slow])
        # An eigenvalue this close to the shift leaves nothing of its vector but that error.
        kept = np.abs(np.diag(op.gram(before, block[:, slow]))) > 0.5
        if not kept.all():
            return None
    return None

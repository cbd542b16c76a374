"""Shift-and-invert block Lanczos with partial reorthogonalisation.

Each step solves (A − σM) W = M V for the newest block V, and M-orthonormalises W against the
last two blocks. The matrix T = Vᴴ M W over all blocks is the block form of the paper's weak
Rayleigh quotient: each of its eigenvalues μ gives a Ritz value λ = σ + 1/μ.

Rounding makes W drift towards the Ritz vectors that have converged. Its products with two random
sums of the basis measure that, and only when they grow is it orthogonalised against all blocks
(after Simon, Math. Comp. 42 (1984) 115-142, who estimates the drift by a recurrence).

Grimes, Lewis and Simon, SIAM J. Matrix Anal. Appl. 15 (1994) 228-272. Approximate eigenvectors
start a block as wide as their number, of which only the directions that still carry a residual are
solved for (Robbé and Sadkane, Linear Algebra Appl. 419 (2006) 265-285).

The pairs returned have passed a test of their true residuals, and their number is the inertia's.
So the constants here affect time alone.
"""

from functools import partial

import numpy as np

from parshift.arrays import Floats, Integers, adjoint, column_products, symmetric_eigenpairs
from parshift.eigen.ritz import rayleigh_ritz
from parshift.eigen.tolerances import SAME_EIGENVALUE, VALUE_ERROR, Tolerances
from parshift.errors import ConvergenceError
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import has_small_fronts
from parshift.linalg.pencil import EPS, Pencil, noise
from parshift.linalg.sparse.thin_products import row_products, subtract_combinations
from parshift.parallel import global_sum, on_root

_BLOCK_WIDTHS = {0: 4, 24: 8, 160: 16}
"""By the number of pairs that a slice exceeds. Wider blocks solve faster per column, but need more
columns in all."""
_VECTORS_PER_PAIR, _SPARE_BLOCKS = 4, 24
"""The room in the basis. A slice that needs more is split, which costs a factorisation."""
_MOST_DRIFT = 1e-7
"""Of a new block towards the basis. About its square remains in the Ritz vectors."""
_CONDITION = 1e-4
"""A block whose Gram matrix has eigenvalues within this ratio is orthonormal after one pass."""
_FIRST_ORDER = 1e-3
"""A larger correction of a Ritz vector is within a cluster, and is left to Rayleigh-Ritz."""
_MOST_PASSES = 5
"""Of Gram-Schmidt. Two are enough unless the Krylov space is almost invariant."""
_KEPT_SQUARE = 0.25
"""A pass that leaves this much of each squared norm is the last ("twice is enough")."""
_TESTS_PER_SLICE = 8
"""The next test of convergence waits for as many solves as its dense eigenproblem is worth, but for
at most count / 8. From random vectors, it also waits one for each pair that has not converged."""
_ESTIMATE_MARGIN = 10
"""Lanczos's own residual estimates must beat the tolerance by this, so one polish is enough."""
_POLISHING_STEPS = 8
"""Of inverse iteration, if rounding kept the true residuals above those estimates."""


class BlockLanczos:
    """A nearly M-orthonormal basis, one vector in each row, and the matrix T. Collective.

    The rows from `solved` to `count` are the newest block, which has not been solved for yet.
    """

    def __init__(self, pencil: Pencil, capacity: int) -> None:
        self._pencil = pencil
        self._basis = np.empty((capacity, pencil.local_size), pencil.dtype)
        self._projected = np.zeros((capacity, capacity), pencil.dtype)
        self._weighted = self._basis[:0]  # M times the rows from `_coupled` on
        self._coupled = self._seeds = self.solved = self.count = 0
        self._waiting = 0  # rows of the newest block that the next step leaves out
        self._weights = noise(np.arange(capacity)[None], range(2))
        self._sums = np.zeros((2, pencil.local_size), pencil.dtype)
        self._has_drifted = False

    @property
    def room(self) -> int:
        return len(self._basis) - self.count

    @property
    def width(self) -> int:
        """Of the newest block; 0 once the Krylov space is invariant."""
        return self.count - self.solved

    def widen(self, columns: int) -> None:
        """Add random vectors to the newest block."""
        self._seeds += columns
        self._append(self._pencil.start_vectors(range(self._seeds - columns, self._seeds)), 0)

    def start_from(self, guesses: Floats) -> None:
        """Add approximate eigenvectors to the newest block."""
        self._append(guesses.T.copy(), 0)

    def narrow(self, residuals: Floats, least: int) -> None:
        """Leave out of the next step the directions in which these residuals are below 1.

        Each column holds a residual's coefficients in the newest block. `least` directions stay.
        """
        axes, sizes, _ = on_root(self._pencil.comm, lambda: np.linalg.svd(residuals))
        self._waiting = max(self.width - max(np.count_nonzero(sizes > 1), least), 0)
        if self._waiting:
            newest = slice(self.solved, self.count)
            weighted = self._weighted[self.solved - self._coupled :]
            # The two may be the same memory.
            self._basis[newest], weighted[:] = axes.T @ self._basis[newest], axes.T @ weighted
            self._projected[newest] = adjoint(axes) @ self._projected[newest]

    def step(self, solver: Factor, unit: float) -> None:
        """Solve for the newest block. T is scaled by `unit`, which keeps it near 1."""
        block = slice(self.solved, self.count - self._waiting)
        rhs = self._weighted[block.start - self._coupled : block.stop - self._coupled]
        solution = solver.solve(rhs.T, allow_unpivoted=True).T
        solution *= unit
        coefficients = self._append(solution, self._coupled)
        self._projected[: self.count, block] = coefficients
        if not self._waiting:  # A row that waits stays coupled to the blocks before this one.
            self._weighted = self._weighted[block.start - self._coupled :]
            self._coupled = block.start
        self.solved, self._waiting = block.stop, 0

    def ritz_pairs(self) -> tuple[Floats, Floats]:
        """Each μ, and its eigenvector of T."""
        square = self._projected[: self.solved, : self.solved]
        return on_root(self._pencil.comm, lambda: symmetric_eigenpairs(square))

    def residuals(self, vectors: Floats) -> Floats:
        """Those of eigenvectors of T, as coefficients in the newest block."""
        return self._projected[self.solved : self.count, : self.solved] @ vectors

    def ritz_vectors(self, quotients: Floats, vectors: Floats, chosen: Integers) -> Floats:
        """A block with (A − σM)⁻¹ M / μ times each of the chosen Ritz vectors.

        That extra solve is free, and removes the components of high eigenvalues from the vector.
        T is read from the lower triangle. The upper one also holds what was subtracted for the
        drift, for which the eigenvectors are corrected to the first order.
        """

        def coefficients() -> Floats:
            own, square = vectors[:, chosen], self._projected[: self.solved, : self.solved]
            defects = adjoint(vectors) @ (square @ own - own * quotients[chosen])
            gaps = quotients[chosen] - quotients[:, None]
            is_small = np.abs(defects) < _FIRST_ORDER * np.abs(gaps)
            own += vectors @ np.divide(defects, gaps, out=np.zeros_like(defects), where=is_small)
            return np.vstack([own, self.residuals(own) / quotients[chosen]])

        return self._basis[: self.count].T @ on_root(self._pencil.comm, coefficients)

    def scratch_block(self, columns: int) -> Floats:
        """A block in the basis's memory, which destroys the basis. New memory is slow to touch."""
        return self._basis[:columns].reshape(-1, columns)

    def _append(self, rows: Floats, first_coupled: int) -> Floats:
        """M-orthonormalise the rows into the basis; return their coefficients in the grown basis.

        The first pass starts at the vector `first_coupled`: by the three-term recurrence, only
        rounding couples the rows to those before it.
        """
        comm, basis = self._pencil.comm, self._basis[: self.count]
        old = np.zeros((self.count, len(rows)), basis.dtype)
        new = np.eye(len(rows))
        rows = np.ascontiguousarray(rows, basis.dtype)
        # M is symmetric, so the first pass can use its known products with the basis.
        is_known = first_coupled == self._coupled
        weighted = rows if is_known else self._pencil.apply_mass_to_rows(rows)
        for done in range(_MOST_PASSES):
            start = 0 if done else first_coupled
            others = self._weighted if is_known and not done else basis[start:]
            overlaps = global_sum(comm, row_products(weighted, others)).T
            subtract_combinations(rows, overlaps.T, basis[start:])
            old[start:] += overlaps @ new
            weighted = self._pencil.apply_mass_to_rows(rows)
            gram = global_sum(comm, row_products(weighted, rows)).conj()
            squares, axes = on_root(comm, partial(symmetric_eigenpairs, gram))
            if done:
                # Where M is nearly singular, a vector can grow until its M-norm is mere rounding.
                sizes = np.einsum("ij,ij,j->i", rows.conj(), rows, self._pencil.mass_diagonal)
                rounding = EPS * np.abs(axes.T) ** 2 @ global_sum(comm, sizes.real)
                is_lost = rounding > 1
                if done == _MOST_PASSES - 1:  # What still shrinks lies in the basis already.
                    is_lost |= squares <= _KEPT_SQUARE
                squares, axes = squares[~is_lost], axes[:, ~is_lost]
            # A square at rounding level may be negative; the next pass normalises its vector.
            lengths = np.sqrt(np.maximum(squares, max(1e-14 * squares.max(initial=0), 1e-200)))
            is_identity = np.may_share_memory(weighted, rows)
            stop = self.count + len(lengths)
            rows = np.matmul((axes / lengths).T, rows, out=self._basis[self.count : stop])
            weighted = rows if is_identity else (axes / lengths).T @ weighted
            new = adjoint(axes * lengths) @ new
            if done:
                is_settled = squares.min(initial=1) > _KEPT_SQUARE
            else:
                is_settled = not self._drifts(weighted) and squares[0] > _CONDITION * squares[-1]
            if is_settled:
                break
        self._sums += self._weights[:, self.count : stop] @ rows
        if is_identity:
            self._weighted = self._basis[self._coupled : stop]
        else:
            self._weighted = np.vstack([self._weighted, weighted])
        self.count = stop
        return np.vstack([old, new])

    def _drifts(self, weighted: Floats) -> bool:
        """Whether a new block, given M times it, needs a pass over the whole basis.

        So does the one after it, which inherits the drift of the block before.
        """
        if self._has_drifted:
            self._has_drifted = False
            return True
        overlaps = global_sum(self._pencil.comm, self._sums.conj() @ weighted.T)
        self._has_drifted = not np.abs(overlaps).max() < _MOST_DRIFT
        return self._has_drifted


def basis_size(count: int, has_guesses: bool = False) -> int:
    """The most Lanczos vectors that are spent on an interval with this many eigenvalues.

    A start from guesses takes fewer steps, but wider ones.
    """
    size = _VECTORS_PER_PAIR * count + _SPARE_BLOCKS * _block_width(count)
    return size + has_guesses * size // 2


def _block_width(count: int) -> int:
    return min(count, max(width for least, width in _BLOCK_WIDTHS.items() if count > least))


def pairs_in_interval(
    solver: Factor,
    low: float,
    high: float,
    count: int,
    tolerances: Tolerances,
    guesses: Floats | None = None,
    has_neighbours: bool = True,
) -> tuple[Floats, Floats] | None:
    """The `count` eigenpairs known to lie in an interval that holds the solver's shift. Collective.

    None if they do not all converge within `basis_size` solves. Random vectors stand in for the
    pairs that have no guess. With `has_neighbours`, the pairs will be joined to another interval's.
    """
    pencil, radius = solver.pencil, (high - low) / 2
    # An eigenvalue within rounding of an end may have been counted on either side of it, unless
    # these very factors counted there.
    margin = SAME_EIGENVALUE * radius + tolerances.floor
    least, most = low - margin, high + margin * (solver.shift != high)
    lanczos = BlockLanczos(pencil, basis_size(count, guesses is not None))
    if guesses is None:
        # Our own factors of a plane stencil solve for a column sooner than it is orthogonalised.
        is_cheap = solver.placement.has_unpivoted and has_small_fronts(pencil) and pencil.dim < 3
        lanczos.widen(min(count, _BLOCK_WIDTHS[0]) if is_cheap else _block_width(count))
    else:
        lanczos.start_from(guesses)
        if lanczos.width < count:
            lanczos.widen(count - lanczos.width)
    next_test, last_found = count, -1
    while 0 < lanczos.width <= lanczos.room:
        lanczos.step(solver, radius)
        if lanczos.solved < next_test and 0 < lanczos.width <= lanczos.room:
            continue
        worth = 2 * lanczos.solved**2 // pencil.size
        next_test = lanczos.solved + min(worth, count // _TESTS_PER_SLICE)
        quotients, vectors = lanczos.ritz_pairs()
        with np.errstate(divide="ignore"):
            values = solver.shift + radius / quotients
        gaps = np.minimum(values - low, high - values)
        inside = np.flatnonzero((least <= values) & (values <= most))
        inside = inside[np.argsort(-gaps[inside])[:count]]
        values = values[inside]
        if has_neighbours:
            limits = np.full(len(values), tolerances.separation * radius)
        else:
            # A value is off by at most residual² / its distance from the eigenvalues outside
            # (Kato-Temple), and those lie beyond the interval's ends.
            squares = VALUE_ERROR * tolerances.scales(values) * np.abs(gaps[inside])
            limits = np.sqrt(squares) / _ESTIMATE_MARGIN
        limits = np.minimum(limits, tolerances.residual_limits(values) / _ESTIMATE_MARGIN)
        residuals = lanczos.residuals(vectors[:, inside]) * (radius / quotients[inside] ** 2)
        if (slow := np.linalg.norm(residuals, axis=0) > limits).any():
            if guesses is not None and len(inside) == count:
                lanczos.narrow(residuals[:, slow] / limits[slow], _block_width(count))
            elif guesses is None:
                next_test += count - np.count_nonzero(~slow)
            continue
        if len(inside) == count:
            block = lanczos.ritz_vectors(quotients, vectors, inside)
            found = _polish(solver, block, tolerances, lanczos.scratch_block(count))
            # With the shift at the upper end, polishing could reach an eigenvalue just beyond it.
            return None if found and found[0][-1] > solver.shift == high else found
        # A block finds no more copies of an eigenvalue than it has columns.
        next_test = lanczos.solved + count // _TESTS_PER_SLICE
        if lanczos.room and ((len(inside) == last_found > 0) or lanczos.width == 0):
            lanczos.widen(min(count - len(inside), lanczos.room))
            last_found = -1
        else:
            last_found = len(inside)
    return None


def _polish(
    solver: Factor, block: Floats, tolerances: Tolerances, residuals: Floats
) -> tuple[Floats, Floats] | None:
    """Finish with Rayleigh-Ritz on A itself, so that the result owes nothing to the solves.

    `residuals` is scratch space of the block's shape.
    """
    pencil = solver.pencil
    for _ in range(_POLISHING_STEPS):
        try:
            values, _rotation = rayleigh_ritz(pencil, block, solver.shift)
        except ConvergenceError:
            # Where M is nearly singular, a basis that has used up its range fills with noise.
            return None
        norms = pencil.residual_norms(block, values, out=residuals)
        slow = norms > tolerances.attainable(tolerances.residual_limits(values), block, norms)
        if not slow.any():
            # Ritz values are rounded relative to the shift, and each vector's own quotient is not.
            corrections = global_sum(pencil.comm, column_products(block, residuals))
            return np.sort(values + corrections), block
        # Inverse iteration in the form x − (A − σM)⁻¹ r, which also removes the solve's own error.
        before = block[:, slow]
        block[:, slow] -= solver.solve(residuals[:, slow])
        # An eigenvalue very close to the shift leaves nothing of its vector but that error.
        kept = np.abs(np.diag(pencil.gram(before, block[:, slow]))) > 0.5
        if not kept.all():
            return None
    return None

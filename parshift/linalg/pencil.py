"""The interface between a discretisation and the eigensolvers: a Hermitian-definite pencil.

The discrete problem is A x = λ M x, with A Hermitian and M symmetric positive definite. M need
not be diagonal. The two are held apart, in one scalar type, and their rows are distributed over a
communicator, each rank holding a consecutive range. What only serves planning is in `Hints`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from mpi4py import MPI

from parshift.arrays import IN_CACHE, ArrayLike, Floats, Integers, NDArray, adjoint, column_squares
from parshift.linalg.exchange import row_offsets
from parshift.parallel import global_max, global_min, global_sum
from parshift.problem.weyl import WeylLaw

EPS = float(np.finfo(np.float64).eps)
_AXIS_KEYS = np.array([0x9E3779B1, 0x85EBCA77, 0xC2B2AE3D], dtype=np.uint32)
_MIXERS = (np.uint32(0x7FEB352D), np.uint32(0x846CA68B))
"""Odd multipliers of an integer hash. Others would give other signs to the eigenfunctions."""
_NARROWEST_BLOCK = 48
"""Time only: BLAS is slower on fewer columns."""

ErrorEstimator: TypeAlias = Callable[["Pencil", Floats, Floats], Floats]
"""Gives the discretisation errors of eigenvalues, from them and their vectors. Collective."""


class Rows(NamedTuple):
    """This rank's rows of A and M in compressed sparse row form, on one common pattern."""

    counts: Integers
    """The number of entries in each row."""
    columns: Integers
    """Global column numbers, ascending within a row."""
    stiffness: Floats
    mass: Floats


class Hints(NamedTuple):
    """What the solvers plan by. A wrong hint costs time or memory, but changes no eigenvalue."""

    row_entries: int
    """About how many entries a row of A has."""
    reach: int = 1
    """Along each axis, an unknown is coupled to those up to this many grid nodes away."""
    is_cheap_to_assemble: bool = True
    """Beside one slice of the spectrum. Each group of ranks assembles its own copy."""
    is_uniform: bool = False
    """Whether all rows away from the walls are alike, so that they take almost no memory."""


class Pencil(ABC):
    """A distributed pair (A, M). Everything here is collective unless it is marked rank-local.

    A block of vectors is an array of shape (local unknowns, columns).
    """

    dtype: np.dtype[Any] = np.dtype(np.float64)
    """The scalar type of A, M and the vectors."""
    has_diagonal_mass = False
    converges_pointwise = False
    """Whether to iterate until each entry of x settles: the M-norm ignores those where M is ~0."""
    has_proven_bounds = True
    """If not, inertia must confirm `lower_bound` before any count is believed."""
    zero_below: float | None = None
    """As for `Problem`."""
    mirror_sums: dict[int, tuple[int, int]] | None = None
    """For each periodic axis: the period of the indices, and the sum of two mirror images'."""
    elimination_order: Integers | None = None
    """Of the unpivoted factors, on the rank that has made them. It serves any pencil with these
    unknowns and this scalar type."""

    def __init__(self, comm: MPI.Comm, indices: Integers) -> None:
        """`indices` has shape (axes, local unknowns): the grid node nearest each unknown."""
        self.comm = comm
        self.indices = indices
        self.local_size: int = indices.shape[1]
        self.offsets = row_offsets(comm, self.local_size)
        self.size = int(self.offsets[-1])
        self.first_row = int(self.offsets[comm.rank])

    @property
    def dim(self) -> int:
        return len(self.indices)

    @property
    def parts(self) -> int:
        """How many real numbers make a scalar: 2 if it is complex, or else 1. Rank-local."""
        return 2 if self.dtype.kind == "c" else 1

    @cached_property
    def hints(self) -> Hints:
        """Those of a stencil of nearest neighbours, unless others are assigned. Rank-local."""
        return Hints(row_entries=2 * self.dim + 1)

    @cached_property
    def spans(self) -> list[int]:
        """For each axis, the nodes from the first unknown to the last."""
        ends = [(global_min(self.comm, i), global_max(self.comm, i)) for i in self.indices]
        return [int(max(last - first + 1, 0)) for first, last in ends]

    # Products and entries

    @abstractmethod
    def apply(self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None) -> Floats:
        """(A − σM) block, with one shift σ for all columns or one for each."""

    @abstractmethod
    def apply_mass(self, block: Floats) -> Floats:
        """M block. The result may be the block itself, so it must not be changed in place."""

    def apply_mass_to_rows(self, rows: Floats) -> Floats:
        """As `apply_mass`, for vectors that are the rows of C-ordered arrays."""
        return np.ascontiguousarray(self.apply_mass(rows.T).T)

    def apply_both(
        self, block: Floats, shifts: ArrayLike = 0.0, out: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The results of `apply` and of `apply_mass`."""
        return self.apply(block, shifts, out), self.apply_mass(block)

    def images(
        self, block: Floats, shifts: ArrayLike, out: Floats | None = None
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Batches of local rows, with (A − σM) block and M block there. Each replaces the last."""
        yield slice(None), *self.apply_both(block, shifts, out)

    @abstractmethod
    def rows(self) -> Rows:
        """The assembled rows. Rank-local."""

    def real_rows(self) -> Rows:
        """The rows for PETSc, which is real. A complex pencil gives its real form. Rank-local."""
        return self.rows()

    @property
    @abstractmethod
    def mass_diagonal(self) -> Floats:
        """Rank-local."""

    @abstractmethod
    def row_magnitudes(self, rows: slice | Integers = slice(None)) -> Floats:
        """About Σⱼ |Aᵢⱼ| for each local row i, which scales the rounding in A x. Rank-local."""

    # The spectrum before any solve

    @property
    @abstractmethod
    def lower_bound(self) -> float:
        """Every eigenvalue is above this."""

    @property
    def likely_bottom(self) -> float:
        """A closer value that may not hold: a negative Robin coefficient allows no close bound."""
        return self.lower_bound

    @property
    @abstractmethod
    def upper_bound(self) -> float:
        """None of the lowest `usable_pairs` eigenvalues is above this."""

    @property
    @abstractmethod
    def weyl_law(self) -> WeylLaw:
        """An estimate of the counting function. A poor one costs time, but changes no answer."""

    @property
    def usable_pairs(self) -> int:
        """How many of the lowest eigenpairs can be asked for."""
        return self.size

    # Node values

    @property
    def node_indices(self) -> Integers:
        """The indices, (axes, nodes), of this rank's grid nodes inside the domain. Rank-local."""
        return self.indices

    @property
    def unknown_units(self) -> Floats | float:
        """The factor from each local unknown to its basis function's coefficient. Rank-local."""
        return 1.0

    def node_values(self, block: Floats) -> Floats:
        """The functions that a block stands for, at those nodes. It may be the block itself."""
        return block

    # Inner products and norms

    def gram(self, left: Floats, right: Floats) -> Floats:
        """leftᴴ M right."""
        return global_sum(self.comm, adjoint(left) @ self.apply_mass(right))

    def projections(self, block: Floats, shift: float) -> Floats:
        """blockᴴ (A − σM) block, and blockᴴ M block."""
        local = np.zeros((2, block.shape[1], block.shape[1]), np.result_type(block, self.dtype))
        for rows, *images in self.images(block, shift):
            for total, image in zip(local, images, strict=True):
                total += _hermitian_product(block[rows], image)
        return global_sum(self.comm, local)

    def residual_norms(self, block: Floats, values: Floats, out: Floats | None = None) -> Floats:
        """‖A x − λ M x‖ / ‖M x‖ for each column x and its value λ. `out` gets the residuals."""
        local = np.zeros((2, block.shape[1]))
        for _, *images in self.images(block, values, out):
            local += list(map(column_squares, images))
        squares = global_sum(self.comm, local)
        return np.asarray(np.sqrt(squares[0] / squares[1]))

    def relative_norms(self, residuals: Floats, block: Floats) -> Floats:
        """‖r‖ / ‖M x‖ for each column x and its residual r, in one reduction."""
        local = [column_squares(residuals), column_squares(self.apply_mass(block))]
        squares = global_sum(self.comm, local)
        norms: Floats = np.sqrt(squares[0] / squares[1])
        return norms

    # Rounding

    def rounding_defect(self, block: Floats, rows: slice = slice(None)) -> Floats:
        """About how far each entry of A x is off because x was rounded. Rank-local."""
        return (EPS * self.row_magnitudes(rows))[:, None] * block[rows]

    def residual_floors(self, block: Floats) -> Floats:
        """For each column, the least residual norm that rounding lets it reach."""
        squares = np.zeros((2, block.shape[1]))
        for rows in self.batches():
            squares[0] += column_squares(self.rounding_defect(block, rows))
            squares[1] += column_squares(self.mass_diagonal[rows, None] * block[rows])
        defects, sizes = global_sum(self.comm, squares)
        floors: Floats = np.sqrt(defects / sizes)
        return floors

    @cached_property
    def least_residual_floor(self) -> float:
        """No vector has a lower floor."""
        ratios = [
            np.min(self.row_magnitudes(r) / self.mass_diagonal[r]) for r in self.distinct_rows()
        ]
        return EPS * global_min(self.comm, ratios)

    @cached_property
    def rounding(self) -> float:
        """About the residual norm that rounding leaves in a low eigenvector."""
        return 2 * self.least_residual_floor + EPS * abs(self.likely_bottom)

    # Reproducible random vectors

    def noise(self, seeds: range) -> Floats:
        """One row for each seed, uniform in (−1, 1), and the same on any partition. Rank-local."""
        rows = np.empty((len(seeds), self.local_size))
        for batch in self.batches():
            rows[:, batch] = noise(self.indices[:, batch], seeds)
        return rows

    def start_vectors(self, seeds: range) -> Floats:
        """Random rows in which every eigenvector has a share. Rank-local."""
        return self.noise(seeds) / np.sqrt(self.mass_diagonal)

    def distinct_rows(self) -> Sequence[slice | Integers]:
        """Batches in which each different local row of A and M is found. Rank-local."""
        return self.batches()

    def batches(self) -> list[slice]:
        """The local rows in pieces whose temporary arrays stay in the cache. Rank-local."""
        rows = IN_CACHE // (2 * self.dim)  # A stencil has this many edges in each row.
        return [slice(first, first + rows) for first in range(0, self.local_size, rows)]


def _hermitian_product(left: Floats, right: Floats) -> Floats:
    """leftᴴ right, whose sum over all rows is Hermitian. Its upper blocks are mirrored."""
    half = left.shape[1] // 2
    if half < _NARROWEST_BLOCK or np.may_share_memory(left, right):  # BLAS halves XᴴX itself.
        return adjoint(left) @ right
    first, second = (_hermitian_product(left[:, x], right[:, x]) for x in np.s_[:half, half:])
    between = adjoint(left[:, half:]) @ right[:, :half]
    return np.block([[first, adjoint(between)], [between, second]])


def noise(keys: Integers, seeds: range) -> Floats:
    """One row for each seed, uniform in (−1, 1): a hash of the seed and of each column of keys."""

    def scramble(state: NDArray[np.uint32]) -> NDArray[np.uint32]:
        for mixer in _MIXERS:
            state ^= state >> np.uint32(15)
            state *= mixer
        return state

    hashes = np.zeros(keys.shape[1], dtype=np.uint32)
    for key, multiplier in zip(keys, _AXIS_KEYS, strict=False):
        hashes += key.astype(np.uint32) * multiplier
    scramble(hashes)
    rows = np.empty((len(seeds), len(hashes)))
    for row, seed in zip(rows, seeds, strict=True):
        state = scramble(hashes + np.uint32((seed + 1) * 0x27D4EB2F % 2**32))
        np.multiply(state.view(np.int32), 2.0**-31, out=row)
    return rows

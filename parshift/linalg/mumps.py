"""The KSP that holds the pivoted factors of A − σM, and all that is peculiar to MUMPS.

MUMPS is a multifrontal solver: Amestoy, Duff, L'Excellent and Koster, SIAM J. Matrix Anal. Appl. 23
(2001) 15-41. A five-point stencil gives it tens of thousands of fronts of one or two unknowns, and
it then spends most of its time between them. But it eliminates rows with equal patterns together.
So, by a device of ours, A is stored with the pattern of G Gᵀ A G Gᵀ, where G maps each unknown to
its group: the interior of a tile, a side between tiles, or a corner.

The constants affect time and memory alone. `benchmarks.alternatives` measures the gain of tiles.
"""

import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from parshift.arrays import Floats, Integers
from parshift.errors import ConvergenceError, InputError
from parshift.linalg.matrices import from_rows, marked_symmetric, owned, row_starts, sharing_values
from parshift.linalg.pencil import Pencil, Rows
from parshift.parallel import global_max

SERIAL_PACKAGES = ("petsc", "cholmod", "umfpack", "superlu", "klu")
MOST_SHIFTS_TRIED = 8
"""Near one another, before factorisations that keep failing end the run."""
_MUMPS_CONTROLS = {
    6: 0,  # No matching and no scaling: the analysis then serves every shift.
    8: 0,
    12: 1,  # The ordering uses the pattern alone, for the same reason.
    13: 1,  # ScaLAPACK on the root front would hide its negative pivots.
    14: 30,  # Spare workspace in per cent. Too little costs a second factorisation.
}
_MINIMUM_FILL, _DISSECTION = 2, 5  # Without METIS, MUMPS takes another dissection for 5.
_DISSECTION_ABOVE_UNKNOWNS_3D = 25_000
_DISSECTION_ABOVE_WIDTH = 700
"""Nested dissection gives less fill, but earns back its own cost only on large 3D grids, and in 2D
where a wide stencil makes a cut across the grid hold this many unknowns."""
_DISSECTION_ABOVE_LENGTH = 8000
"""In nodes. On longer grids, minimum fill gives a tree so deep that MUMPS's parallel mapping
overflows the stack."""
_TILE_SIDES = {1: 12, 2: 4, 3: 1}
"""In nodes, by dimension. Larger tiles give fewer fronts, and more arithmetic on zeros."""
TILED_SIZES = range(500, 1_500_000)
"""Smaller grids have little to gain, and on larger ones the zeros take too much memory."""
_MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
_MUMPS_MEMORY_ERRORS = (-5, -7, -13, -19)
_MOST_WORKSPACE = 20_000
"""In per cent over MUMPS's estimate, which pivoting can outgrow many times."""
ITERATIVE_RTOL = 1e-12
"""The relative residual of an iterative solve that the caller treats as exact."""
_LARGEST_BLOCK_ENTRIES = np.iinfo(np.int32).max
"""PETSc and MUMPS hold rows times right-hand sides in a 32-bit integer."""
_KEEPS_EXACT_FACTORS = re.compile(
    r"ksp_(type|[ar]tol|max_it|(view|monitor|converged_reason|gmres)\w*)"
    r"|pc_(type|factor_(mat_solver_type|mat_ordering_type|fill))"
    r"|mat_mumps_(icntl_(1|2|3|4|7|13|14|20|22|23|27|28|29)|ooc_tmpdir)"
)
"""The options known to leave L D Lᵀ a pivoted factorisation of A − σM itself. They choose the
Krylov method, the package, the printing, the ordering and the memory. Others may reuse old factors,
scale or shift the matrix, perturb pivots, or compress blocks."""


class UnusableShift(ConvergenceError):
    """The factorisation broke down at this shift; one close by will probably do."""


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


def factor_package(prefix: str = "") -> str:
    default = "mumps" if has_mumps() else "petsc"
    return str(PETSc.Options(prefix or None).getString("pc_factor_mat_solver_type", default))


def solver_options(prefix: str) -> list[str]:
    """The names, without the prefix, of the options that the user gave this solver."""
    names = (name.lower() for name in PETSc.Options().getAll())
    own = (name.removeprefix(prefix) for name in names if name.startswith(prefix))
    return [name for name in own if name.startswith(("ksp_", "pc_", "mat_"))]


def may_change_factors(prefix: str) -> bool:
    """Whether the user gave this solver an option that is not known to be safe for counting."""
    return not all(map(_KEEPS_EXACT_FACTORS.fullmatch, solver_options(prefix)))


def has_small_fronts(pencil: Pencil) -> bool:
    """Whether the rows are so short that most fronts hold one or two unknowns."""
    return pencil.hints.row_entries <= 2 * pencil.dim + 1


def ordering(pencil: Pencil) -> int:
    """The value of ICNTL(7). Collective."""
    large = pencil.dim == 3 and pencil.size > _DISSECTION_ABOVE_UNKNOWNS_3D
    if pencil.dim == 2 and not has_small_fronts(pencil):
        cut = min(min(pencil.spans) - 1, pencil.size / max(pencil.spans)) * pencil.hints.reach
        large = cut > _DISSECTION_ABOVE_WIDTH
    length = global_max(pencil.comm, pencil.indices) if pencil.comm.size > 1 else 0
    return _DISSECTION if large or length > _DISSECTION_ABOVE_LENGTH else _MINIMUM_FILL


def is_tiled(pencil: Pencil, prefix: str = "") -> bool:
    gains = has_small_fronts(pencil) and _TILE_SIDES[pencil.dim] > 1
    return gains and pencil.size in TILED_SIZES and factor_package(prefix) == "mumps"


def tile_keys(pencil: Pencil) -> Integers:
    """A number for each local unknown, shared by those of one interior, side or corner."""
    keys = np.zeros(pencil.local_size, dtype=np.int64)
    for index in pencil.indices:
        tile, within = np.divmod(index, _TILE_SIDES[pencil.dim])
        keys = (keys << 31) + 2 * tile + (within > 0)
    return keys


def tiled(matrix: PETSc.Mat, keys: Integers) -> PETSc.Mat:
    """The same matrix with the wider pattern. Collective; the caller destroys it."""
    distinct, groups = np.unique(keys, return_inverse=True)
    comm = matrix.comm.tompi4py()
    columns = (groups + comm.scan(len(distinct)) - len(distinct)).astype(PETSc.IntType)
    csr = (np.arange(len(keys) + 1, dtype=PETSc.IntType), columns, np.ones(len(keys)))
    with ExitStack() as cleanup:
        sizes = ((len(keys), None), (len(distinct), None))
        members = owned(cleanup, PETSc.Mat().createAIJ(sizes, csr=csr, comm=comm))
        transposed = owned(cleanup, members.transpose(PETSc.Mat()))
        coupling = owned(cleanup, transposed.matMult(owned(cleanup, matrix.matMult(members))))
        pattern = owned(cleanup, members.matMult(owned(cleanup, coupling.matMult(transposed))))
        result = pattern.duplicate()
    result.axpy(1.0, matrix, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
    return marked_symmetric(result)


class ShiftedMatrix:
    """A − σM in PETSc, for one σ after another. Collective; `cleanup` destroys it."""

    def __init__(
        self, comm: MPI.Comm, size: int, rows: Rows, keys: Integers | None, cleanup: ExitStack
    ) -> None:
        """With the `keys` of tiles, it has their wider pattern."""
        self._values: Floats | None = None
        if comm.size == 1 and keys is None:
            self._stiffness, self._mass = rows.stiffness, rows.mass
            self._values = rows.stiffness.copy()
            self.matrix = owned(cleanup, sharing_values(rows.counts, rows.columns, self._values))
            return
        self.matrix = owned(cleanup, from_rows(comm, size, *rows[:3]))
        if keys is not None:
            self.matrix = owned(cleanup, tiled(self.matrix, keys))
        # A new shift changes only the entries where M is not zero.
        changing = np.flatnonzero(rows.mass)
        starts = np.searchsorted(changing, row_starts(rows.counts)).astype(PETSc.IntType)
        self._pattern = starts, rows.columns[changing].astype(PETSc.IntType)
        self._stiffness, self._mass = rows.stiffness[changing], rows.mass[changing]

    def set_shift(self, shift: float) -> None:
        values = np.multiply(self._mass, -shift, out=self._values)
        values += self._stiffness
        if self._values is None:
            self.matrix.setValuesCSR(*self._pattern, values)
        self.matrix.assemble()


class Method(NamedTuple):
    """What the user's PETSc options made of the KSP."""

    ksp_type: str
    pc_type: str

    @property
    def is_factorisation(self) -> bool:
        return self.pc_type in ("cholesky", "lu")

    @property
    def is_direct(self) -> bool:
        """Whether a solve is the factors alone, and so can take many right-hand sides at once."""
        return self.is_factorisation and self.ksp_type == "preonly"


class PivotedFactors:
    """Collective over the matrix's ranks. `cleanup` destroys the PETSc objects made here."""

    def __init__(
        self, shifted: ShiftedMatrix, prefix: str, ordering: int, cleanup: ExitStack
    ) -> None:
        self._shifted, self._matrix = shifted, shifted.matrix
        self._prefix = prefix
        self._package = factor_package(prefix)
        self._ordering = ordering
        self._instance = cleanup.enter_context(ExitStack())
        self._shift = np.nan
        self._workspace: int | None = None
        self._work = [owned(cleanup, vector) for vector in self._matrix.createVecs()]
        self._create_ksp()
        self.method = Method(self._ksp.getType(), self._pc.getType())

    def factor(self, shift: float) -> None:
        self._shift = shift
        self._shifted.set_shift(shift)
        while True:
            # Without this, KSPSetUp keeps the old factors until the next solve.
            self._ksp.setOperators(self._matrix)
            with self._workspace_option():
                self._ksp.setUp()
            if not (self.method.is_factorisation and self._package == "mumps"):
                return
            with self._factors() as factors:
                status, workspace = factors.getMumpsInfog(1), factors.getMumpsIcntl(14)
            if status >= 0:
                return
            # PETSc never factors again with a MUMPS instance that has failed.
            self._instance.close()
            self._create_ksp()
            if status in _MUMPS_MEMORY_ERRORS:
                raise ConvergenceError(
                    f"MUMPS ran out of memory (error {status}); use a coarser grid, more nodes, "
                    "or --solver multigrid"
                )
            if status not in _MUMPS_WORKSPACE_ERRORS or workspace > _MOST_WORKSPACE:
                raise UnusableShift(f"MUMPS failed at shift {shift:.12g} with error {status}")
            # This doubles the whole workspace, which is 100 per cent more than its spare part.
            self._workspace = 2 * workspace + 100

    def negative_pivots(self) -> int:
        with self._factors() as factors:
            if self._package != "mumps":
                return int(factors.getInertia()[0])
            if factors.getMumpsIcntl(13) < 1:
                raise InputError("counting eigenvalues needs -mat_mumps_icntl_13 1")
            # Not MatGetInertia: it demands null-pivot detection, whose threshold follows the
            # largest entry and so misfires beside a hard wall of potential.
            return int(factors.getMumpsInfog(12))

    def solve_by_ksp(self, rhs: Floats, solution: Floats) -> None:
        """By the user's Krylov method, if there is one. Each row is a right-hand side."""
        for source, target in zip(rhs, solution, strict=True):
            self._work[0].array[:] = source
            self._ksp.solve(*self._work)
            if (reason := self._ksp.getConvergedReason()) < 0:
                failure = UnusableShift if self.method.is_direct else ConvergenceError
                raise failure(
                    f"the {self._ksp.getType()} solve at shift {self._shift:.12g} did not converge "
                    f"(KSPConvergedReason {reason}); check the PETSc options"
                )
            target[:] = self._work[1].array_r

    def solve(self, rhs: Floats, solution: Floats) -> None:
        """With the factors alone. Each row is a right-hand side."""
        step = max(1, _LARGEST_BLOCK_ENTRIES // self._matrix.getSize()[0])
        for start in range(0, len(rhs), step):
            self._solve_at_once(rhs[start : start + step], solution[start : start + step])

    def _solve_at_once(self, rhs: Floats, solution: Floats) -> None:
        comm = self._matrix.comm
        sizes = ((rhs.shape[1], self._matrix.getSize()[0]), (None, len(rhs)))
        with ExitStack() as cleanup:
            # Flat, because petsc4py would silently copy a two-dimensional C-ordered array.
            dense = [
                owned(cleanup, PETSc.Mat().createDense(sizes, array=rows.reshape(-1), comm=comm))
                for rows in (rhs, solution)
            ]
            for matrix in dense:
                matrix.assemble()
            cleanup.enter_context(self._factors()).matSolve(*dense)

    def _create_ksp(self) -> None:
        self._ksp = ksp = owned(self._instance, PETSc.KSP().create(self._matrix.comm))
        self._pc = pc = owned(self._instance, ksp.getPC())
        ksp.setOptionsPrefix(self._prefix or None)
        ksp.setOperators(self._matrix)
        chosen = PETSc.Options(self._prefix or None).getString("pc_type", "cholesky")
        ksp.setType("preonly" if chosen in ("cholesky", "lu") else "gmres")
        ksp.setTolerances(rtol=ITERATIVE_RTOL)
        pc.setType(chosen)
        pc.setFactorSolverType(self._package)
        if self._package == "petsc":
            pc.setFactorOrdering("nd")
            pc.setFactorPivot(zeropivot=0.0)
        ksp.setFromOptions()
        if chosen in ("cholesky", "lu") and self._package == "mumps":
            pc.setFactorSetUpSolverType()
            with self._factors() as factors:
                for control, value in {**_MUMPS_CONTROLS, 7: self._ordering}.items():
                    factors.setMumpsIcntl(control, value)

    @contextmanager
    def _factors(self) -> Iterator[PETSc.Mat]:
        """getFactorMatrix takes a reference, which garbage collection keeps in parallel."""
        with ExitStack() as cleanup:
            yield owned(cleanup, self._pc.getFactorMatrix())

    @contextmanager
    def _workspace_option(self) -> Iterator[None]:
        """A workspace that had to grow must override the user's option too, as PETSc prefers it."""
        if self._workspace is None:
            yield
            return
        options, name = PETSc.Options(self._prefix or None), "mat_mumps_icntl_14"
        users = options.getString(name, "")
        options.setValue(name, self._workspace)
        try:
            yield
        finally:
            options.setValue(name, users) if users else options.delValue(name)

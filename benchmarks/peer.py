"""One peer's run: `python -m benchmarks.peer CASE SHRINK PEER`, under mpirun.

Prints its eigenvalues and the time of the solve alone as JSON. PETSC_OPTIONS overrides the
peer's own options, which is how to try a new set-up.
"""

import json
import sys
import traceback
from contextlib import ExitStack

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from benchmarks.cases import CASES, EIGSH, PEERS, Case
from parshift.expressions import Expression
from parshift.geometry.grids import lattice_for
from parshift.linalg.matrices import from_rows
from parshift.problem.problem import Problem
from parshift.problem.selection import Between, Indices, Nearest, Selection
from parshift.readers.parse import parse_domain
from parshift.stencil.scheme import FiniteDifferences

_RESIDUAL = 1e-6  # parshift's default


def case_matrix(case: Case, comm: MPI.Comm) -> PETSc.Mat:
    """parshift's own matrix, in the natural order that suits algebraic multigrid."""
    domain = parse_domain(case.domain, case.box)
    lattice = lattice_for(domain, grid=case.grid)
    potential, diffusion = (Expression(t) if t else None for t in (case.potential, case.diffusion))
    problem = Problem(domain, potential, diffusion=diffusion)
    with FiniteDifferences(problem, lattice, comm, coloured=False) as disc:
        # The matrix outlives the pencil's own communicator, so it must not be built on that.
        return from_rows(comm, disc.pencil.size, *disc.pencil.rows()[:3])


def set_defaults(options: str) -> None:
    database = PETSc.Options()
    words = options.split()
    for name, value in zip(words[::2], words[1::2], strict=True):
        if not database.hasName(name):
            database.setValue(name, value)


def select(eps: SLEPc.EPS, selection: Selection) -> int | None:
    """Tell SLEPc what is wanted, and return how many pairs that is, if known."""
    which = SLEPc.EPS.Which
    match selection:
        case Indices(_, count):
            inverted = PETSc.Options().getString("st_type", "") == "sinvert"
            if inverted:
                eps.setTarget(0.0)
            eps.setWhichEigenpairs(which.TARGET_MAGNITUDE if inverted else which.SMALLEST_REAL)
            eps.setDimensions(count)
            return count
        case Nearest(shift, count):
            eps.setTarget(shift)
            eps.setWhichEigenpairs(which.TARGET_MAGNITUDE)
            eps.setDimensions(count, 2 * count + 6)  # a short basis tests for convergence sooner
            return count
        case Between(low, high):
            eps.setInterval(low, high)
            eps.setWhichEigenpairs(which.ALL)
            return None


def solve_with_slepc(matrix: PETSc.Mat, selection: Selection) -> tuple[list[float], float]:
    """The eigenvalues, and the seconds that they took."""
    started = MPI.Wtime()
    with ExitStack() as stack:
        eps = SLEPc.EPS().create(matrix.comm)
        stack.callback(eps.destroy)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setTolerances(_RESIDUAL)
        count = select(eps, selection)
        eps.setFromOptions()
        eps.solve()
        seconds = MPI.Wtime() - started
        return [eps.getEigenvalue(k).real for k in range(eps.getConverged())][:count], seconds


def solve_with_eigsh(assembled: PETSc.Mat, selection: Selection) -> tuple[list[float], float]:
    """The same for the lowest pairs, on one rank."""
    import scipy.sparse.linalg  # Late, so that it does not count in SLEPc's time.

    assert isinstance(selection, Indices)
    sparse, matrix = scipy.sparse.linalg, scipy.sparse.csc_matrix(assembled.getValuesCSR()[::-1])
    assembled.destroy()  # So that it does not count in the peak memory.
    started = MPI.Wtime()
    # A symmetric ordering halves the fill of the one that eigsh would choose.
    factors = sparse.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    inverse = sparse.LinearOperator(matrix.shape, factors.solve, dtype=float)
    values, _ = sparse.eigsh(matrix, selection.last, sigma=0, OPinv=inverse, tol=_RESIDUAL)
    return values.tolist(), MPI.Wtime() - started


def main(name: str, shrink: str, peer: str) -> None:
    comm = MPI.COMM_WORLD
    case = CASES[name].shrunk(int(shrink))
    if peer != EIGSH:
        set_defaults(PEERS[peer].format(ranks=comm.size))
    matrix = case_matrix(case, comm)
    matrix.shift(-case.bottom)
    comm.Barrier()
    solve = solve_with_eigsh if peer == EIGSH else solve_with_slepc
    values, seconds = solve(matrix, case.selection)
    matrix.destroy()
    if comm.rank == 0:
        pairs = [{"eigenvalue": value + case.bottom} for value in sorted(values)]
        print(json.dumps({"eigenpairs": pairs, "seconds": seconds}))


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except Exception:  # If only one rank fails, the others would wait until the timeout.
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)

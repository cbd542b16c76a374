"""One peer's run: `python -m benchmarks.solve_with_slepc CASE SHRINK PEER`, under mpirun.

Prints its eigenvalues and the time of the solve alone as JSON. PETSC_OPTIONS overrides the
peer's own options, which is how to try a new set-up.
"""

import json
import sys
from contextlib import ExitStack

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from benchmarks.cases import CASES, Case
from benchmarks.peers import PEERS
from parshift.discretization.differences.scheme import FiniteDifferences
from parshift.discretization.matrices import from_rows
from parshift.expressions import Expression
from parshift.geometry.grids import lattice_for
from parshift.geometry.parse import parse_domain
from parshift.problem import Problem
from parshift.selection import Between, Indices, Nearest, Selection

_RESIDUAL = 1e-6  # parshift's default


def case_matrix(case: Case, comm: MPI.Comm) -> PETSc.Mat:
    """parshift's own matrix, in the natural order that suits algebraic multigrid."""
    domain = parse_domain(case.domain, None)
    lattice = lattice_for(domain, grid=case.grid)
    potential = Expression(case.potential) if case.potential else None
    with FiniteDifferences(Problem(domain, potential), lattice, comm, coloured=False) as disc:
        # The matrix outlives the operator's own communicator, so it must not be built on that.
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


def main(name: str, shrink: str, peer: str) -> None:
    comm = MPI.COMM_WORLD
    case = CASES[name].shrunk(int(shrink))
    set_defaults(PEERS[peer].format(ranks=comm.size))
    with ExitStack() as stack:
        matrix = case_matrix(case, comm)
        stack.callback(matrix.destroy)
        comm.Barrier()
        started = MPI.Wtime()
        eps = SLEPc.EPS().create(comm)
        stack.callback(eps.destroy)
        eps.setOperators(matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
        eps.setTolerances(_RESIDUAL)
        count = select(eps, case.selection)
        eps.setFromOptions()
        eps.solve()
        seconds = MPI.Wtime() - started
        values = [eps.getEigenvalue(k).real for k in range(eps.getConverged())][:count]
    if comm.rank == 0:
        pairs = [{"eigenvalue": value} for value in sorted(values)]
        print(json.dumps({"eigenpairs": pairs, "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])

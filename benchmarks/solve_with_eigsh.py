"""SciPy as a peer: `python -m benchmarks.solve_with_eigsh CASE SHRINK`, for the lowest pairs."""

import json
import sys
import time

import scipy.sparse
import scipy.sparse.linalg as sparse
from mpi4py import MPI

from benchmarks.cases import CASES
from benchmarks.solve_with_slepc import case_matrix
from parshift.selection import Indices


def main(name: str, shrink: str) -> None:
    case = CASES[name].shrunk(int(shrink))
    assert isinstance(case.selection, Indices)
    assembled = case_matrix(case, MPI.COMM_SELF)
    matrix = scipy.sparse.csc_matrix(assembled.getValuesCSR()[::-1])
    assembled.destroy()
    started = time.perf_counter()
    # A symmetric ordering halves the fill of the one that eigsh would choose.
    factors = sparse.splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    inverse = sparse.LinearOperator(matrix.shape, factors.solve, dtype=float)
    values, _ = sparse.eigsh(matrix, case.selection.last, sigma=0, OPinv=inverse, tol=1e-6)
    pairs = [{"eigenvalue": value} for value in sorted(values)]
    print(json.dumps({"eigenpairs": pairs, "seconds": time.perf_counter() - started}))


if __name__ == "__main__":
    main(*sys.argv[1:])

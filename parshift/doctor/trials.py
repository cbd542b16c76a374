"""A tiny solve with each solver, and a write, judged by the square's closed form. Collective."""

import os
import tempfile

import numpy as np
from mpi4py import MPI

from parshift.api.solve import solve
from parshift.errors import ConvergenceError
from parshift.parallel import on_root, together
from parshift.results.diagnosis import Finding
from parshift.results.loading import load
from parshift.results.spectrum import Spectrum

_NODES = 67
"""Just enough for the factorisation to be shared among the ranks."""


def solve_and_write(comm: MPI.Comm) -> list[Finding]:
    findings, solved = [], None
    exact = 8 * ((_NODES - 1) * np.sin(np.pi / (2 * (_NODES - 1)))) ** 2
    for solver in ("direct", "multigrid"):
        try:
            spectrum = solve("square", grid=_NODES, lowest=1, solver=solver, comm=comm)
            found = f"the square's lowest eigenvalue is {spectrum.eigenvalues[0]:.12g}"
            if not abs(spectrum.eigenvalues[0] - exact) <= 1e-9 * exact:
                raise ConvergenceError(f"{found}, and should be {exact:.12g}")
        except (ConvergenceError, ValueError, ImportError) as error:
            advice = "try without PETSC_OPTIONS; then check how PETSc and its BLAS were built"
            findings.append(Finding(solver, str(error), "problem", advice))
        else:
            findings.append(Finding(solver, f"{found}, as it should be"))
            solved = spectrum
    return findings if solved is None else [*findings, _write(solved, comm)]


def _write(spectrum: Spectrum, comm: MPI.Comm) -> Finding:
    """In the current folder, since that is where results go and what the nodes share."""
    try:
        with together(comm):
            scratch = tempfile.TemporaryDirectory("", ".parshift-", ".") if comm.rank == 0 else None
        try:
            path = os.path.join(comm.bcast(scratch and scratch.name), "trial.h5")
            spectrum.save(path)
            on_root(comm, lambda: _require_ground_state(path))
        finally:
            if scratch:
                scratch.cleanup()
    except (OSError, ValueError, ImportError) as error:
        advice = "run in a folder that has room and that every node can write to"
        return Finding("write", str(error), "problem", advice)
    return Finding("write", "a result was written in this folder and read back")


def _require_ground_state(path: str) -> None:
    wave = np.sin(np.linspace(0, np.pi, _NODES))
    stored = load(path, comm=MPI.COMM_SELF)._field("eigenfunctions").whole(0)
    if not np.allclose(stored, 2 * np.outer(wave, wave), rtol=0, atol=1e-4):
        raise OSError("the eigenfunction that was read back is wrong")

"""Load a file, build its discrete problem again, and hand both to the check for its kind."""

import time

from mpi4py import MPI

from parshift.discretization.scheme import Discretization
from parshift.errors import InputError
from parshift.file_check.examination import Examination
from parshift.file_check.kinds import (
    examine_decomposition,
    examine_iteration,
    examine_limits,
    examine_spectrum,
)
from parshift.parallel import global_max
from parshift.results.base import Result
from parshift.results.checks import Check, Verdict
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration
from parshift.results.loading import AnyResult, load_verified
from parshift.results.spectrum import EXTRAPOLATION, Spectrum
from parshift.splines.keys import KeyMismatchError
from parshift.splines.scheme import Splines
from parshift.stencil.scheme import FiniteDifferences
from parshift.storage.files import file_name
from parshift.storage.layout import lost_parts
from parshift.storage.reading import DamagedResultError
from parshift.verify.cross_check import require_slepc


def verify_file(path: str, comm: MPI.Comm) -> Verdict:
    """Collective. Damage is a verdict; a file that is not a result at all is an InputError."""
    started = time.perf_counter()
    measurements: list[str] = []
    warnings: list[str] = []
    try:
        result = _load(path, comm)
        with _discretization(result, path, comm) as disc:
            examination = Examination(disc, result)
            if isinstance(result, Iteration):
                examine_iteration(examination, result)
            elif isinstance(result, Decomposition):
                examine_decomposition(examination, result)
            elif isinstance(result, Spectrum) and result.solver != EXTRAPOLATION:
                examine_spectrum(examination, result)
            else:
                examine_limits(examination, result)
            check, measurements = (
                Check(examination.findings, examination.difference),
                examination.measurements,
            )
            warnings = [*examination.warnings, *disc.shape_warnings()]
    except (DamagedResultError, KeyMismatchError) as error:
        check = Check([str(error)], None)
    seconds = global_max(comm, time.perf_counter() - started)
    return Verdict(
        check=check, measurements=measurements, ranks=comm.size, seconds=seconds, warnings=warnings
    )


def _load(path: str, comm: MPI.Comm) -> AnyResult:
    result = load_verified(file_name(path), comm)
    if lost := lost_parts(result._problem):
        raise InputError(
            f"cannot redo the residuals or the SLEPc comparison of {path!r}: a file can't hold "
            f"the Python function that gave its {' and '.join(lost)}; pass check=True to "
            "parshift.solve instead"
        )
    require_slepc(comm)
    return result


def _discretization(result: Result, path: str, comm: MPI.Comm) -> Discretization:
    problem, lattice = result._problem, result._lattice
    try:
        spec = result._space.spec(problem)
    except (KeyError, TypeError, ValueError) as error:
        raise DamagedResultError(f"{path!r} is damaged in /splines: {error}") from error
    if spec is None:
        return FiniteDifferences(problem, lattice, comm, coloured=False)
    disc = Splines(problem, lattice, spec, comm)
    if disc.pencil.size != result.unknowns:
        disc.close()
        raise DamagedResultError(f"{path!r} is damaged: /splines does not fit its coefficients")
    return disc

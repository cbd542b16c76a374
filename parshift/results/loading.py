"""From a file back to the result that wrote it."""

from typing import TYPE_CHECKING, TypeAlias

from mpi4py import MPI

from parshift.errors import InputError
from parshift.parallel import together
from parshift.results.base import communicator
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration
from parshift.results.refinement import Refinement
from parshift.results.spectrum import Spectrum
from parshift.results.sweep import Sweep
from parshift.storage.files import PathLike, file_name

if TYPE_CHECKING:
    from parshift.storage.reading import ResultFile

AnyResult: TypeAlias = Spectrum | Iteration | Decomposition | Refinement | Sweep
_KINDS = (Spectrum, Iteration, Decomposition, Refinement, Sweep)
_VERIFIED_AT_ONCE = 2**28
"""Bytes. Every rank that loads a file up to this size reads all of it."""


def load(
    path: PathLike, *, comm: MPI.Comm | None = None
) -> Spectrum | Iteration | Decomposition | Refinement | Sweep:
    """Open a result file that `save` or the flag `-o` wrote, on any number of ranks.

    Functions on the grid are read only when they are asked for, so the file stays open until the
    result is dropped. Reading does not communicate: one rank may do it alone. Checksums are
    verified at once, except that in a file over 256 MiB each function's is when it is read.

    Parameters
    ----------
    path : str or path
        The `.h5` file, from this release or an earlier one.
    comm : mpi4py.MPI.Comm, default COMM_WORLD
        The ranks that would save the result again.

    Returns
    -------
    Spectrum, Iteration, Decomposition, Refinement or Sweep
        The kind of result that was saved.

    Raises
    ------
    InputError
        If the file is unreadable, damaged, not a parshift result, or of a later format.

    Examples
    --------
    >>> parshift.solve("interval", grid=33, index=(2, 3)).save("string.h5")
    >>> parshift.load("string.h5").indices.tolist()
    [2, 3]
    """
    result, source = _opened(path, communicator(comm))
    if source.size <= _VERIFIED_AT_ONCE:
        source.verify_fields(MPI.COMM_SELF)
    return result


def load_verified(path: str, comm: MPI.Comm) -> AnyResult:
    """As `load`, but the ranks share the reading of all of it, whatever its size. Collective."""
    with together(comm):
        result, source = _opened(path, comm)
    source.verify_fields(comm)
    return result


def _opened(path: PathLike, comm: MPI.Comm) -> tuple[AnyResult, "ResultFile"]:
    from parshift.storage.reading import ResultFile

    source = ResultFile(file_name(path))
    for kind in _KINDS:
        if source.kind == kind._KIND:
            return kind._read(source, comm), source
    raise InputError(
        f"{source.path!r} holds a result of kind {source.kind!r}; it needs a newer parshift"
    )

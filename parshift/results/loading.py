"""From a file back to the result that wrote it."""

from mpi4py import MPI

from parshift.errors import InputError
from parshift.io.files import PathLike, file_name
from parshift.results.communicator import communicator
from parshift.results.decomposition import Decomposition
from parshift.results.iteration import Iteration
from parshift.results.refinement import Refinement
from parshift.results.spectrum import Spectrum

_KINDS = (Spectrum, Iteration, Decomposition, Refinement)


def load(
    path: PathLike, *, comm: MPI.Comm | None = None
) -> Spectrum | Iteration | Decomposition | Refinement:
    """Open a result file; its eigenfunctions are read only when they are asked for.

    Loading does not communicate. `comm` names the ranks that would save the result again.
    """
    from parshift.io.reading import ResultFile

    comm = communicator(comm)
    source = ResultFile(file_name(path))
    for kind in _KINDS:
        if source.kind == kind._KIND:
            return kind._read(source, comm)
    raise InputError(
        f"{source.path!r} holds a result of kind {source.kind!r}; it needs a newer parshift"
    )

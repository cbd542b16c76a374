"""The `comm` keyword of the public functions."""

from mpi4py import MPI

from parshift.errors import InputError


def communicator(comm: object) -> MPI.Comm:
    """All ranks by default. A PETSc communicator is welcome too."""
    if comm is None:
        return MPI.COMM_WORLD
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if isinstance(comm, MPI.Comm) and comm == MPI.COMM_NULL:
        raise InputError("comm is the null communicator: this rank is not a member")
    if not isinstance(comm, MPI.Comm) or comm.Is_inter():
        raise InputError(f"comm must be an mpi4py intracommunicator, not {comm!r}")
    return comm

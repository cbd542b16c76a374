"""File names, and atomic output: write a temporary file, then give it the output's name.

So a file appears whole or not at all. It replaces another only if the user allows that.
"""

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal, TypeAlias

from mpi4py import MPI

from parshift.errors import InputError
from parshift.parallel import on_root, within

PathLike: TypeAlias = str | os.PathLike[str]
_APPEARS_WITHIN_SECONDS = 3.0
"""How long a network file system is given to show a new file to another host."""


def file_name(path: object) -> str:
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"{path!r} is not a file name")
    return name


def reason(error: Exception) -> str:
    """Why a file operation failed, without HDF5's account of its internals."""
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number else str(error)


def output_format(path: str) -> Literal["hdf5", "csv"]:
    if path.lower().endswith((".h5", ".hdf5")):
        return "hdf5"
    if path.lower().endswith(".csv"):
        return "csv"
    raise InputError(f"cannot write {path!r}: the name must end in .h5, or in .csv for the table")


def require_writable(path: str, overwrite: bool, comm: MPI.Comm) -> None:
    """Refuse now what `staged` would refuse after the work is done. Collective."""

    def try_writing() -> None:
        temporary = _new_temporary(_target(path, overwrite))
        try:
            with open(temporary, "wb") as stream:
                stream.write(b"\0")  # An empty file fits even on a full disk.
        finally:
            os.unlink(temporary)

    with _as_input_errors(path):
        on_root(comm, try_writing)


def require_shared(path: str, comm: MPI.Comm) -> None:
    """Refuse a path whose folder is not the same one on all hosts. Collective."""

    def leave_trial() -> str | None:
        with suppress(OSError):  # Whoever writes there says why that fails.
            return _new_temporary(path)
        return None

    if comm.size == 1 or not (trial := on_root(comm, leave_trial)):
        return
    # A relative path may lead elsewhere on another host, even where the absolute one does not.
    here = os.path.join(os.path.dirname(os.path.realpath(path)), os.path.basename(trial))
    is_seen = within(
        _APPEARS_WITHIN_SECONDS, lambda: os.path.exists(trial) and os.path.exists(here)
    )
    hosts = comm.allgather((MPI.Get_processor_name(), is_seen))
    if comm.rank == 0:
        with suppress(OSError):
            os.unlink(trial)
    if blind := sorted({host for host, sees in hosts if not sees}):
        named = ", ".join(blind[:3]) + (f" and {len(blind) - 3} more" if blind[3:] else "")
        raise InputError(
            f"cannot write {path!r}: its folder on the host {hosts[0][0]} is not visible from "
            f"{named}; choose a folder on a file system that all nodes share"
        )


@contextmanager
def staged(path: str, overwrite: bool, comm: MPI.Comm) -> Iterator[str]:
    """Give the name of an empty temporary file, which becomes `path` if the body succeeds.

    Collective. The body must fail on all ranks or on none.
    """
    with _as_input_errors(path):
        target = on_root(comm, lambda: _target(path, overwrite))
        temporary = on_root(comm, lambda: _new_temporary(target))
        try:
            yield temporary
            on_root(comm, lambda: _move_into_place(temporary, target, overwrite))
        finally:
            with suppress(OSError):
                os.unlink(temporary)


@contextmanager
def _as_input_errors(path: str) -> Iterator[None]:
    try:
        yield
    except FileExistsError:
        raise InputError(
            f"{path!r} already exists; --overwrite (overwrite=True in Python) replaces it"
        ) from None
    except FileNotFoundError:
        raise InputError(f"cannot write {path!r}: its folder does not exist") from None
    except OSError as error:
        raise InputError(f"cannot write {path!r}: {reason(error)}") from error


def _target(path: str, overwrite: bool) -> str:
    """Where the file is to go: a symbolic link is followed, not replaced."""
    target = os.path.realpath(path)
    with suppress(FileNotFoundError):
        if not stat.S_ISREG(os.stat(target).st_mode):
            raise OSError("it is a folder or a device")
        if not overwrite:
            raise FileExistsError
        if not os.access(target, os.W_OK):
            raise OSError("it is read-only")
    return target


def hidden_prefix(path: str) -> str:
    """How the names of an output's temporary files and lock begin. They are in its folder."""
    folder, name = os.path.split(os.path.realpath(path))
    return os.path.join(folder, f".parshift-{zlib.crc32(os.fsencode(name)):08x}")


def _new_temporary(target: str) -> str:
    temporary = f"{hidden_prefix(target)}-{os.urandom(6).hex()}.tmp"
    open(temporary, "xb").close()
    return temporary


def _move_into_place(temporary: str, target: str, overwrite: bool) -> None:
    with open(temporary, "rb+") as stream:
        os.fsync(stream.fileno())
    if overwrite:
        os.replace(temporary, target)
        return
    try:
        os.link(temporary, target)  # Unlike a rename, this fails if another job took the name.
    except FileExistsError:
        raise
    except OSError:  # No hard links on this file system: claim the name, then fill it.
        open(target, "xb").close()
        os.replace(temporary, target)

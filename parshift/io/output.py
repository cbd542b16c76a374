"""Output files that appear whole or not at all, and never replace another unasked."""

import os
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Literal

from mpi4py import MPI

from parshift.errors import InputError
from parshift.io.paths import reason
from parshift.parallel import on_root


def output_format(path: str) -> Literal["hdf5", "csv"]:
    if path.lower().endswith((".h5", ".hdf5")):
        return "hdf5"
    if path.lower().endswith(".csv"):
        return "csv"
    raise InputError(f"cannot write {path!r}: the name must end in .h5, or in .csv for the table")


def require_writable(path: str, overwrite: bool, comm: MPI.Comm) -> None:
    """Refuse now what `staged` would refuse after the work is done. Collective."""

    def rehearse() -> None:
        draft = _new_draft(_target(path, overwrite))
        try:
            with open(draft, "wb") as stream:
                stream.write(b"\0")  # An empty file fits even on a full disk.
        finally:
            os.unlink(draft)

    with _explained(path):
        on_root(comm, rehearse)


@contextmanager
def staged(path: str, overwrite: bool, comm: MPI.Comm) -> Iterator[str]:
    """Give the name of an empty draft, which becomes `path` if the body succeeds. Collective.

    The body must fail on all ranks or on none.
    """
    with _explained(path):
        target = on_root(comm, lambda: _target(path, overwrite))
        draft = on_root(comm, lambda: _new_draft(target))
        try:
            yield draft
            on_root(comm, lambda: _publish(draft, target, overwrite))
        finally:
            with suppress(OSError):
                os.unlink(draft)


@contextmanager
def _explained(path: str) -> Iterator[None]:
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
    """How the names of an output's drafts and lock begin. They lie beside it."""
    folder, name = os.path.split(os.path.realpath(path))
    return os.path.join(folder, f".parshift-{zlib.crc32(os.fsencode(name)):08x}")


def _new_draft(target: str) -> str:
    draft = f"{hidden_prefix(target)}-{os.urandom(6).hex()}.tmp"
    open(draft, "xb").close()
    return draft


def _publish(draft: str, target: str, overwrite: bool) -> None:
    with open(draft, "rb+") as stream:
        os.fsync(stream.fileno())
    if overwrite:
        os.replace(draft, target)
        return
    try:
        os.link(draft, target)  # Unlike a rename, this fails if another job took the name.
    except FileExistsError:
        raise
    except OSError:  # No hard links on this file system: claim the name, then fill it.
        open(target, "xb").close()
        os.replace(draft, target)

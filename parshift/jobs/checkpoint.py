"""Checkpoints: a folder of finished pieces of work, and a manifest that names their request.

A piece is a slice or the multigrid block of `solve`, a grid or space of a study, or a point of a
sweep. Files are written under another name and then renamed, so none is ever seen in part. A
piece's name is a digest of the request, the grid and its own key, so that two requests never take
each other's.
"""

import glob
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from copy import copy
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from mpi4py import MPI

from parshift.errors import ConvergenceError, InputError
from parshift.frozen import frozen
from parshift.geometry.lattice import Lattice
from parshift.parallel import on_root, together
from parshift.problem.problem import Problem
from parshift.results.base import Result
from parshift.storage.checksums import checksum, digest
from parshift.storage.fields import Fields
from parshift.storage.files import reason, require_shared, staged
from parshift.storage.layout import Tree, problem_tree

_FORMAT_VERSION = 1
_GRID_RULE = 2
"""Raise it when `refine` comes to choose other grids for some problem."""
_MANIFEST = "manifest.json"
_FIELD = "eigenfunctions"
_NAME = "[0-9a-f]" * 32
_PIECES = tuple(f"{kind}-{_NAME}.h5" for kind in ("slice", "grid", "block", "point"))
_TEMPORARY = (".parshift-*.tmp", ".parshift-*.claim")
_HOW_TO_RESTART = "to start afresh, delete it, or give --overwrite without --resume"
_REQUEST_SALT = "0.1.0"
"""The first release put its version into each request's digest. It stays, so that they resume."""

R = TypeVar("R", bound=Result)


class ForeignCheckpointError(InputError):
    """The folder holds work that this run may neither use nor destroy."""


class CheckpointWriteError(ConvergenceError):
    """Finished work could not be stored, so going on would only waste more."""


class Piece(NamedTuple):
    tree: Tree
    fields: Fields | None


class Checkpoint:
    """Collective throughout. The folder is made only when there is something to store."""

    def __init__(self, folder: str, request: str, resume: bool, comm: MPI.Comm) -> None:
        """`request` is a digest of all that was asked."""
        self.folder, self.request, self._comm = folder, request, comm
        self._grids: list[str] = []
        self._notes: dict[str, Any] = {}
        self._grids_entered = 0
        self._grid_rule = _GRID_RULE
        self.is_cut_as_released = False
        """Whether parshift 0.3 or before began it. Its pieces fit only the solid that those cut."""
        if stored := on_root(comm, lambda: self._read_manifest(resume)):
            self.is_cut_as_released = stored.get("cut_as_released", True)
            self._grids, self._notes = stored["grids"], stored["notes"]
            self._grid_rule = stored.get("grid_rule", 1)

    def on(self, group: MPI.Comm) -> "Checkpoint":
        """The same folder and grid, for some of the ranks to get and put pieces on their own."""
        own = copy(self)
        own._comm = group
        return own

    def enter_grid(self, lattice: Lattice, fingerprint: int | None, by_rule: bool = False) -> None:
        """What follows is on this grid. `fingerprint` tells Python functions apart.

        `by_rule` says that `refine` chose the grid, as another release may have done otherwise.
        """
        self._lattice, self._grid = lattice, digest([lattice, fingerprint])
        if self._grids_entered == len(self._grids):
            self._grids.append(self._grid)
        elif self._grids[self._grids_entered] != self._grid:
            if fingerprint is not None and not (by_rule and self._grid_rule != _GRID_RULE):
                raise self.refusal("is the checkpoint of another problem")
            # The request says all, so only the choice of grids can differ, as between releases.
            self._grids[self._grids_entered :] = [self._grid]
        self._grids_entered += 1

    @property
    def note(self) -> Any:
        """What `record` stored in the manifest for this grid, or None."""
        return self._notes.get(self._grid)

    def remember(self, note: object) -> None:
        """A note for this grid that reaches the disk with the next `record`, if there is one."""
        self._notes[self._grid] = note

    def record(self, note: object = None) -> None:
        """Write the manifest, which must precede this grid's pieces. `note` is JSON."""
        self._notes[self._grid] = note
        content: dict[str, Any] = {
            "request": self.request,
            "grids": self._grids,
            "notes": self._notes,
        }
        content |= {"grid_rule": _GRID_RULE, "cut_as_released": self.is_cut_as_released}
        as_read = json.loads(json.dumps(content))  # Tuples come back as lists.
        text = json.dumps({"format_version": _FORMAT_VERSION, **content, "digest": digest(as_read)})
        with self._writing():
            on_root(self._comm, lambda: os.makedirs(self.folder, exist_ok=True))
            with staged(os.path.join(self.folder, _MANIFEST), True, self._comm) as draft:
                on_root(self._comm, lambda: Path(draft).write_text(text))

    def put(self, kind: str, key: object, piece: Piece, comm: MPI.Comm) -> None:
        """Collective over `comm` alone, which holds the piece's fields."""
        from parshift.storage.writing import write_hdf5  # Late: it loads h5py.

        name = self._name(kind, key)
        fields = {_FIELD: piece.fields} if piece.fields else {}
        sealed = {"name": name, "content": piece.tree, **_checksums(piece.fields, comm)}
        with self._writing(), staged(os.path.join(self.folder, name), True, comm) as draft:
            write_hdf5(draft, kind, {"sealed": sealed, "seal": digest(sealed)}, fields, comm)

    def get(self, kind: str, key: object, just_written: bool = False) -> Piece | None:
        """None if the piece is missing or damaged. Its fields stay in the file."""
        name, comm = self._name(kind, key), self._comm
        if not (just_written or on_root(comm, lambda: name in _names(self.folder, _PIECES))):
            return None
        try:
            with together(comm):
                piece, sealed = self._open(name)
            if just_written or _checksums(piece.fields, comm).items() <= sealed.items():
                return piece
        except InputError as error:
            if just_written:
                raise CheckpointWriteError(f"cannot keep a checkpoint: {error}") from error
        return None

    def _open(self, name: str) -> tuple[Piece, Tree]:
        from parshift.storage.reading import ResultFile  # Late: it loads h5py.

        source = ResultFile(os.path.join(self.folder, name))
        tree = source.tree([_FIELD])
        with source.interpreting():
            sealed, fields = tree["sealed"], None
            if digest(sealed) != tree["seal"] or sealed["name"] != name:
                raise ValueError("its content has changed")
            if "checksum" in sealed:
                fields = source.fields(_FIELD, self._lattice, self._comm, keyed="keys" in sealed)
            return Piece(sealed["content"], fields), sealed

    def _name(self, kind: str, key: object) -> str:
        return f"{kind}-{digest([self.request, self._grid, key])}.h5"

    def _read_manifest(self, resume: bool) -> dict[str, Any] | None:
        try:
            stored: dict[str, Any] = json.loads(Path(self.folder, _MANIFEST).read_bytes())
            version = stored.pop("format_version")
            intact = stored.pop("digest", None) == digest(stored)
        except FileNotFoundError:
            return None
        except OSError as error:
            raise InputError(
                f"cannot keep a checkpoint in {self.folder!r}: {reason(error)}"
            ) from error
        except (ValueError, KeyError, TypeError, AttributeError):
            version, intact = _FORMAT_VERSION, False
        if version != _FORMAT_VERSION:
            raise self.refusal("is a checkpoint of another version of parshift")
        if not intact:
            raise self.refusal(f"has a damaged {_MANIFEST}")
        if stored["request"] != self.request:
            raise self.refusal("is the checkpoint of another problem, or of other options")
        if not resume:
            raise self.refusal(
                "holds the work of an earlier run; --resume (resume=True in Python) carries on"
            )
        return stored

    def refusal(self, fault: str) -> ForeignCheckpointError:
        return ForeignCheckpointError(f"{self.folder!r} {fault}; {_HOW_TO_RESTART}")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except (InputError, OSError) as error:
            raise CheckpointWriteError(
                f"cannot keep a checkpoint in {self.folder!r}: {reason(error)}; once that is "
                "mended, --resume carries on"
            ) from error


@frozen
class CheckpointOptions:
    """Where `solve` and `refine` store finished work, and whether they resume from it."""

    folder: str
    resume: bool
    replace: bool = False
    """Without `resume`: whether to discard what an earlier run left, rather than refuse."""
    finished: str | None = None
    """A result file that exists already: it is the answer, if it answers the same request."""

    def open(self, problem: Problem, asked: object, comm: MPI.Comm) -> Checkpoint:
        """Collective. `asked` is the rest of the request, told apart by its `repr`."""

        def request() -> str:
            # The description may be a file's name; what the file held is in the record.
            content = problem_tree(problem) | {"description": None}
            return digest({"problem": content, "asked": asked, "version": _REQUEST_SALT})

        require_shared(self.folder, comm)
        if self.replace and not self.resume:
            on_root(comm, lambda: remove_files(checkpoint_files(self.folder), self.folder))
        return Checkpoint(self.folder, on_root(comm, request), self.resume, comm)

    def earlier_result(self, kind: type[R], checkpoint: Checkpoint, comm: MPI.Comm) -> R | None:
        """The result in the file `finished`, if there is one. Collective."""
        if self.finished is None:
            return None
        from parshift.results.loading import load_verified

        result = load_verified(self.finished, comm)
        if isinstance(result, kind) and result._options.get("request") == checkpoint.request:
            return result
        raise InputError(
            f"{self.finished!r} already exists, and is the result of another problem or of other "
            "options; --overwrite replaces it"
        )


def _checksums(fields: Fields | None, comm: MPI.Comm) -> dict[str, str]:
    """Of a piece's functions and of their keys, as far as it has them. Collective."""
    parts = {"checksum": fields, "keys": fields and fields.keys}
    return {name: checksum(part, comm) for name, part in parts.items() if part}


def checkpoint_files(folder: str) -> list[str]:
    """All of ours, but no file that someone else put in the folder."""
    names = _names(folder, (_MANIFEST, *_PIECES, *_TEMPORARY))
    return [os.path.join(folder, name) for name in names]


def unneeded_files(folder: str) -> list[str]:
    """Those of no use for resuming: temporary files, and a manifest that has no piece."""
    if not _names(folder, _PIECES):
        return checkpoint_files(folder)
    return [os.path.join(folder, name) for name in _names(folder, _TEMPORARY)]


def remove_files(paths: list[str], folder: str | None = None) -> None:
    """The folder goes too, if it is then empty."""
    for path in paths:
        with suppress(OSError):
            os.unlink(path)
    if folder:
        with suppress(OSError):
            os.rmdir(folder)


def _names(folder: str, patterns: tuple[str, ...]) -> list[str]:
    return [name for pattern in patterns for name in glob.glob(pattern, root_dir=folder)]

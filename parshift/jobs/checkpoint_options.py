"""What `solve` and `refine` share in keeping their work, and in carrying on from it."""

from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

from parshift.errors import InputError
from parshift.io.digest import digest
from parshift.io.layout import problem_tree
from parshift.jobs.checkpoint import Checkpoint, discard
from parshift.parallel import on_root, together
from parshift.problem import Problem
from parshift.results.base import Result

_REQUEST_SALT = "0.1.0"
"""The first release put its version into each request's digest. It stays, so that they resume."""

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class CheckpointOptions:
    """Where finished work goes."""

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

        if self.replace and not self.resume:
            on_root(comm, lambda: discard(self.folder))
        return Checkpoint(self.folder, on_root(comm, request), self.resume, comm)

    def earlier_result(self, kind: type[R], checkpoint: Checkpoint, comm: MPI.Comm) -> R | None:
        """Collective."""
        if self.finished is None:
            return None
        from parshift.results.loading import load

        with together(comm):
            result = load(self.finished, comm=comm)
        if isinstance(result, kind) and result._options.get("request") == checkpoint.request:
            return result
        raise InputError(
            f"{self.finished!r} already exists, and is the result of another problem or of other "
            "options; --overwrite replaces it"
        )

"""What `solve` and `refine` share in keeping their work, and in carrying on from it."""

from dataclasses import dataclass
from typing import TypeVar

from mpi4py import MPI

from parshift import __version__
from parshift.errors import InputError
from parshift.io.checkpoint import Checkpoint, discard
from parshift.io.digest import digest
from parshift.io.paths import file_name
from parshift.io.problems import problem_tree
from parshift.parallel import on_root, together
from parshift.problem import Problem
from parshift.results.base import Result
from parshift.studies.values import switch

R = TypeVar("R", bound=Result)


@dataclass(frozen=True)
class Keeping:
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
            return digest({"problem": content, "asked": asked, "version": __version__})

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


def make_keeping(checkpoint: object, resume: object) -> Keeping | None:
    """From the two keywords; the command line passes its own `Keeping` as the first."""
    resume = switch("resume", resume)
    if checkpoint is None and resume:
        raise InputError("--resume needs -o FILE (in Python, checkpoint=FOLDER) to resume from")
    if checkpoint is None or isinstance(checkpoint, Keeping):
        return checkpoint
    return Keeping(file_name(checkpoint), resume)

"""What every command goes through: parse, check the outputs, run, print, save."""

import glob
import json
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

from parshift.cli.console import Console, stderr_captured
from parshift.cli.failure import CommandError, report_failure
from parshift.cli.flags import checkpoint_folder, picture_choice
from parshift.cli.launcher import require_one_job
from parshift.cli.parsing import Invocation, parse
from parshift.cli.signals import stoppable
from parshift.errors import InputError
from parshift.io.files import hidden_prefix, output_format, require_writable
from parshift.io.xdmf import is_ours, xdmf_path
from parshift.jobs.checkpoint import discard, tidy
from parshift.jobs.lock import FileLock
from parshift.parallel import on_root, together
from parshift.pictures.picture import require_picture
from parshift.results.base import Report, Result, save_picture
from parshift.results.loading import load
from parshift.runtime import require_writable_log, start_petsc, unused_petsc_options


def run_job(words: Sequence[str]) -> int:
    """Run a command line on all ranks, and give the exit status."""
    comm = MPI.COMM_WORLD
    emergency = comm.Dup()
    console = Console(is_root=comm.rank == 0)
    try:
        parsed = parse(words)
        if isinstance(parsed, str):
            console.result(parsed)
        else:
            require_one_job(words, comm)
            _run(parsed, console, comm)
    except (Exception, KeyboardInterrupt) as error:
        return report_failure(error, emergency)
    return 0


def _run(call: Invocation, console: Console, comm: MPI.Comm) -> None:
    flags, lock = call.flags, _OutputLock(call.flags)
    advice = "; the same command with --resume carries on" if checkpoint_folder(flags) else ""
    with stoppable(comm, advice, lock.release):
        try:
            if flags.output is not None:
                output_format(flags.output)
                on_root(comm, lock.take)
            with console.progress(not flags.quiet):
                report = _compute(call, console, comm)
            _print_and_save(report, call, console, comm)
        finally:
            lock.release()


class _OutputLock:
    """Keeps other jobs from an output and its checkpoint, and removes what killed jobs left.

    For rank 0. Where the file system has no locks, it does nothing.
    """

    def __init__(self, flags: Namespace) -> None:
        self._flags = flags
        self._lock: FileLock | None = None

    def take(self) -> None:
        output = self._flags.output
        try:
            self._lock = FileLock(f"{hidden_prefix(output)}.lock")
        except BlockingIOError:
            raise InputError(
                f"another job is writing {output!r}; wait for it, or choose another name"
            ) from None
        self._clean_up()

    def release(self) -> None:
        if self._lock:
            self._clean_up()
            self._lock.release()

    def _clean_up(self) -> None:
        if not (self._lock and self._lock.held):
            return  # The temporary files may belong to a running job.
        flags = self._flags
        for path in filter(None, (flags.output, xdmf_path(flags.output), flags.plot)):
            for temporary in glob.glob(f"{glob.escape(hidden_prefix(path))}-*.tmp"):
                with suppress(OSError):
                    os.unlink(temporary)
        if folder := checkpoint_folder(flags):
            tidy(folder)


def _require_outputs(flags: Namespace, comm: MPI.Comm) -> None:
    """Refuse before the work what could not be saved after it, and set `flags.finished`."""
    flags.finished = False
    if flags.output is not None:
        hdf5 = output_format(flags.output) == "hdf5"
        if hdf5:
            import h5py  # noqa: F401  (if it is broken, say so before the work)
        if hdf5 and getattr(flags, "resume", False) and not flags.overwrite:
            # A requeued job may find its own result. `solve` or `refine` checks that it is.
            flags.finished = on_root(comm, lambda: os.path.isfile(flags.output))
        if not flags.finished:
            require_writable(flags.output, flags.overwrite, comm)
        if hdf5 and not flags.finished and (xdmf := xdmf_path(flags.output)):
            ours = on_root(comm, lambda: is_ours(xdmf, flags.output))
            require_writable(xdmf, flags.overwrite or ours, comm)
    picture_choice(flags)
    if flags.plot is not None and flags.finished and _exists(flags.plot, comm):
        flags.plot = None
    if flags.plot is not None:
        require_picture(flags.plot, flags.overwrite, comm)


def _exists(path: str, comm: MPI.Comm) -> bool:
    return on_root(comm, lambda: os.path.lexists(path))


def _compute(call: Invocation, console: Console, comm: MPI.Comm) -> Report:
    flags = call.flags
    _require_outputs(flags, comm)
    if flags.json:
        console.reserve_stdout()
    if not call.command.computes:
        return call.command.run(flags, comm)
    _start_petsc(call.petsc_options, comm)
    require_writable_log(comm)
    report = call.command.run(flags, comm)
    if flags.finished:
        note = f"{flags.output!r} is finished already, so nothing was computed"
        return replace(report, warnings=[*report.warnings, note])
    unused = [f"nothing used the PETSc option {name}" for name in unused_petsc_options(comm)]
    return replace(report, warnings=[*report.warnings, *unused])


def _start_petsc(options: Sequence[str], comm: MPI.Comm) -> None:
    # While it starts, PETSc prints its errors at length instead of raising them.
    with stderr_captured() as log:
        try:
            # Its signal handler would turn a closed pipe into a crash report.
            start_petsc(comm, ["-no_signal_handler", *options])
        except RuntimeError as error:
            log.seek(0)
            said = re.findall(r"PETSC ERROR: (?!-)(.+)", log.read().decode(errors="replace"))
            cause = [line for line in said[:2] if not line.startswith(("See ", "WARNING"))]
            raise InputError(f"PETSc refused its options: {': '.join(cause) or error}") from error


def _print_and_save(report: Report, call: Invocation, console: Console, comm: MPI.Comm) -> None:
    """If one of the two fails, the other is still done, so that the answer is not lost."""
    flags = call.flags
    try:
        with together(comm):
            for warning in () if flags.quiet else report.warnings:
                console.warning(warning)
            if flags.prints:
                console.result(
                    json.dumps(report.to_dict(), allow_nan=False) if flags.json else str(report)
                )
    finally:
        if isinstance(report, Result):
            with console.progress(not flags.quiet and bool(flags.output or flags.plot)):
                _save(report, flags, call.command.computes)
    if report.failure and (call.command.computes or not isinstance(report, Result)):
        raise CommandError(report.failure)


def _save(result: Result, flags: Namespace, computed: bool) -> None:
    comm = result._comm
    try:
        if flags.finished:
            # The job may have been killed between writing the result and its XDMF file.
            if (xdmf := xdmf_path(flags.output)) and not _exists(xdmf, comm):
                load(flags.output, comm=comm).save(flags.output, overwrite=True)
        elif flags.output is not None:
            result.save(flags.output, overwrite=flags.overwrite)
        if flags.plot is not None:
            save_picture(result, flags.plot, flags.overwrite, picture_choice(flags))
        if computed and (folder := checkpoint_folder(flags)):
            on_root(comm, lambda: discard(folder))
    except InputError as error:
        if not computed and not isinstance(error.__cause__, OSError):
            raise  # Such as a mode that the file lacks.
        raise CommandError(str(error)) from error  # The input was found good before the work.

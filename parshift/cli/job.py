"""What every command goes through: parse, check the outputs, run, print, save."""

import json
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

from parshift.cli.console import Console, stderr_captured
from parshift.cli.failure import CommandError, report_failure
from parshift.cli.flags import checkpoint_folder, picture_choice
from parshift.cli.launcher import require_one_job
from parshift.cli.parsing import Invocation, parse
from parshift.cli.signals import stoppable
from parshift.errors import InputError
from parshift.jobs.ownership import OutputOwner
from parshift.jobs.runtime import require_writable_log, start_petsc, unused_petsc_options
from parshift.parallel import on_root, together
from parshift.pictures.picture import require_picture
from parshift.results.base import Report, Result, save_picture
from parshift.results.loading import load
from parshift.storage.files import output_format, require_shared, require_writable
from parshift.storage.xdmf import is_ours, xdmf_path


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
    flags, folder = call.flags, checkpoint_folder(call.flags)
    owner = None
    if flags.output is not None:
        output_format(flags.output)
        companions = list(filter(None, (xdmf_path(flags.output), flags.plot)))
        owner = OutputOwner(flags.output, companions, folder)
    release = owner.release if owner else lambda: None
    with stoppable(comm, "; the same command with --resume carries on" if folder else "", release):
        try:
            if owner:
                restarting = bool(folder) and flags.overwrite and not flags.resume
                on_root(comm, lambda: owner.take(restarting))
            with console.progress(not flags.quiet):
                report = _compute(call, console, comm)
            _print_and_save(report, call, console, comm, owner)
        finally:
            release()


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
        if hdf5:
            require_shared(flags.output, comm)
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


def _print_and_save(
    report: Report, call: Invocation, console: Console, comm: MPI.Comm, owner: OutputOwner | None
) -> None:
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
            if owner and call.command.computes:
                leftovers = on_root(comm, owner.discard_checkpoint)
                if leftovers and not flags.quiet:
                    console.warning(leftovers)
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
    except InputError as error:
        if not computed and not isinstance(error.__cause__, OSError):
            raise  # Such as a mode that the file lacks.
        raise CommandError(str(error)) from error  # The input was found good before the work.

"""What every command goes through: parse, check the outputs, run, print, save."""

import json
import re
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from mpi4py import MPI

from parshift.api.values import real
from parshift.cli.console import Console, stderr_captured
from parshift.cli.failure import CommandError, report_failure, require_one_job, stoppable
from parshift.cli.outputs import FURTHER, checkpoint_folder, require_outputs, save
from parshift.cli.parsing import Invocation, parse
from parshift.errors import InputError
from parshift.jobs.runtime import (
    discard_empty_views,
    require_writable_log,
    start_petsc,
    unused_petsc_options,
)
from parshift.parallel import on_root, together
from parshift.results.base import Report, Result
from parshift.storage.files import output_format
from parshift.storage.xdmf import xdmf_path

if TYPE_CHECKING:
    from parshift.jobs.ownership import OutputOwner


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
        from parshift.jobs.ownership import OutputOwner

        output_format(flags.output)
        further = (getattr(flags, name) for name in FURTHER)
        companions = list(filter(None, (xdmf_path(flags.output), flags.plot, *further)))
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


def _compute(call: Invocation, console: Console, comm: MPI.Comm) -> Report:
    flags = call.flags
    companions = {name: getattr(flags, name) for name in ("plot", *FURTHER)}
    require_outputs(flags, comm)
    if flags.json:
        console.reserve_stdout()
    if not call.command.computes:
        return call.command.run(flags, comm)
    _start_petsc(call.petsc_options, comm)
    require_writable_log(comm)
    report = call.command.run(flags, comm)
    if flags.finished and _gave_up(report, flags) and _has_more_effort(report, flags):
        # That call found the output to be this request's own, so it may be replaced.
        vars(flags).update(companions, overwrite=True)
        require_outputs(flags, comm)
        report = call.command.run(flags, comm)
    if flags.finished:
        note = f"{flags.output!r} is finished already, so nothing was computed"
        return replace(report, warnings=[*report.warnings, note])
    unused = [f"nothing used the PETSc option {name}" for name in unused_petsc_options(comm)]
    return replace(report, warnings=[*report.warnings, *unused, *discard_empty_views(comm)])


def _gave_up(report: Report, flags: Namespace) -> bool:
    """Whether `--resume --effort F` may get further. A check that disagrees is no such failure."""
    return bool(getattr(report, "_failure", None) and flags.accuracy)


def _has_more_effort(report: Report, flags: Namespace) -> bool:
    """With no more than the earlier run had, a worse result could replace its own."""
    if flags.effort is None or not isinstance(report, Result):
        return False
    return real("effort", flags.effort) > float(report._options.get("effort", 1))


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
    report: Report, call: Invocation, console: Console, comm: MPI.Comm, owner: "OutputOwner | None"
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
                save(report, flags, call.command.computes)
            if owner and call.command.computes and not _gave_up(report, flags):
                leftovers = on_root(comm, owner.discard_checkpoint)
                if leftovers and not flags.quiet:
                    console.warning(leftovers)
    if report.failure and (call.command.computes or not isinstance(report, Result)):
        raise CommandError(report.failure)

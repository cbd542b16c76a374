"""What every command goes through: parse, refuse early, run, print, save."""

import glob
import json
import os
import re
import signal
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from mpi4py import MPI

from parshift.cli import drawing
from parshift.cli.console import Console, stderr_captured
from parshift.cli.failure import CommandError, report_failure
from parshift.cli.flags import checkpoint_folder
from parshift.cli.launcher import require_one_job
from parshift.cli.parsing import Invocation, parse
from parshift.errors import InputError
from parshift.io.output import output_format, require_writable
from parshift.io.xdmf import is_ours, xdmf_path
from parshift.parallel import on_root, together
from parshift.pictures.saving import require_picture, save_picture
from parshift.results.base import Report, Result
from parshift.studies.runtime import require_writable_log, start_petsc, unused_petsc_options


def run_job(words: Sequence[str]) -> int:
    """Run a command line on all ranks, and give the exit status."""
    comm = MPI.COMM_WORLD
    emergency = comm.Dup()
    console = Console(speaks=comm.rank == 0)
    try:
        parsed = parse(words)
        if isinstance(parsed, str):
            console.result(parsed)
        else:
            require_one_job(words, comm)
            with console.progress(not parsed.flags.quiet):
                report = _compute(parsed, console, comm)
            _deliver(report, parsed, console, comm)
    except (Exception, KeyboardInterrupt) as error:
        return report_failure(error, emergency)
    return 0


def _compute(call: Invocation, console: Console, comm: MPI.Comm) -> Report:
    flags = call.flags
    if flags.output is not None:
        if output_format(flags.output) == "hdf5":
            import h5py  # noqa: F401  (if it is broken, say so before the work)
        require_writable(flags.output, flags.overwrite, comm)
        if output_format(flags.output) == "hdf5" and (beside := xdmf_path(flags.output)):
            ours = on_root(comm, lambda: is_ours(beside, flags.output))
            require_writable(beside, flags.overwrite or ours, comm)
    drawing.choice(flags)
    if flags.plot is not None:
        require_picture(flags.plot, flags.overwrite, comm)
    if flags.json:
        console.reserve_stdout()
    if not call.command.COMPUTES:
        return call.command.run(flags, comm)
    _start_petsc(call.petsc_options, comm)
    require_writable_log(comm)
    report = call.command.run(flags, comm)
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


def _deliver(report: Report, call: Invocation, console: Console, comm: MPI.Comm) -> None:
    """Print and save; if one of the two fails, the other still keeps the answer."""
    flags = call.flags
    try:
        with together(comm):
            for warning in () if flags.quiet else report.warnings:
                console.warning(warning)
            if getattr(flags, "prints", True):
                console.result(
                    json.dumps(report.to_dict(), allow_nan=False) if flags.json else str(report)
                )
    finally:
        if isinstance(report, Result):
            with console.progress(not flags.quiet and bool(flags.output or flags.plot)):
                _save(report, flags, call.command.COMPUTES)
    if report.failure and (call.command.COMPUTES or not isinstance(report, Result)):
        raise CommandError(report.failure)


def _save(result: Result, flags: Namespace, computed: bool) -> None:
    # As an exception, a scheduler's SIGTERM lets the half-written draft be removed.
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if flags.output is not None:
            result.save(flags.output, overwrite=flags.overwrite)
        if flags.plot is not None:
            save_picture(result, flags.plot, flags.overwrite, drawing.choice(flags))
        if computed and (folder := checkpoint_folder(flags)):
            on_root(result._comm, lambda: _clear(folder))
    except InputError as error:
        if not computed and not isinstance(error.__cause__, OSError):
            raise  # Such as a mode that the file lacks.
        raise CommandError(str(error)) from error  # The input was found good before the work.
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)


def _clear(folder: str) -> None:
    with suppress(OSError):
        for name in glob.glob("slice-*.h5", root_dir=folder):
            os.unlink(os.path.join(folder, name))
        os.rmdir(folder)

"""The files that the flags ask for: what they imply, their check before the work, their saving."""

import os
from argparse import Namespace
from inspect import signature

from mpi4py import MPI

from parshift.api.problem import ProblemKeywords, keywords_of, make_problem
from parshift.api.values import make_selection
from parshift.cli.failure import CommandError
from parshift.errors import InputError
from parshift.jobs.checkpoint import CheckpointOptions
from parshift.parallel import on_root
from parshift.pictures.choice import MANY_EIGENVALUES, Choice
from parshift.problem.selection import Indices, Nearest, Selection
from parshift.results.base import Result, save_picture
from parshift.results.refinement import Refinement
from parshift.storage.files import file_name, output_format, require_shared, require_writable
from parshift.storage.xdmf import is_ours, xdmf_path

FURTHER = ("matrices", "levels")
"""The flags that name a file, besides those of the result and its picture."""


def checkpoint_folder(flags: Namespace) -> str | None:
    resumable = "resume" in flags and flags.output is not None
    return f"{flags.output}.partial" if resumable else None


def checkpoint_options(flags: Namespace) -> CheckpointOptions | None:
    folder, finished = checkpoint_folder(flags), flags.output if flags.finished else None
    return CheckpointOptions(folder, flags.resume, flags.overwrite, finished) if folder else None


def _picture_choice(flags: Namespace) -> Choice:
    """Refuses whatever the flags alone show to be impossible."""
    choice = Choice.parse(flags.view, flags.modes, flags.section)
    if flags.kind:
        if flags.plot is None and choice != Choice():
            raise InputError(
                "--section, --view and --modes describe a picture: give --plot PICTURE too"
            )
        choice.view_for(flags.kind)
        if isinstance(selection := _selection(flags), Indices):
            choice.positions(range(selection.first, selection.last + 1))
    return choice


def wants_fields(flags: Namespace) -> bool:
    """Whether any output needs functions on the grid, rather than the table alone."""
    if flags.output is not None and output_format(flags.output) == "hdf5":
        return True
    if flags.plot is None:
        return False
    if view := _picture_choice(flags).view_for(flags.kind):
        return view in ("modes", "terms")
    if flags.kind != "spectrum":
        return bool(flags.kind == "decomposition")
    selection = _selection(flags)
    if isinstance(selection, Indices):
        return selection.last - selection.first < MANY_EIGENVALUES
    return isinstance(selection, Nearest) and selection.count <= MANY_EIGENVALUES


def _selection(flags: Namespace) -> Selection | None:
    """None for a command that selects no eigenvalues."""
    if "lowest" not in flags:
        return None
    names = signature(make_selection).parameters
    return make_selection(**{name: getattr(flags, name, None) for name in names})


def require_outputs(flags: Namespace, comm: MPI.Comm) -> None:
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
    _require_window(_picture_choice(flags), flags, comm)
    if flags.plot is not None and flags.finished and _exists(flags.plot, comm):
        flags.plot = None
    if flags.plot is not None:
        from parshift.pictures.picture import require_picture

        require_picture(flags.plot, flags.overwrite, comm)
    for name in FURTHER:
        if (path := getattr(flags, name)) is not None:
            _require_further(flags, name, file_name(path), comm)


def _require_further(flags: Namespace, name: str, path: str, comm: MPI.Comm) -> None:
    others = list(
        filter(None, [flags.output, flags.output and xdmf_path(flags.output), flags.plot])
    )
    if on_root(comm, lambda: os.path.realpath(path) in map(os.path.realpath, others)):
        raise InputError(f"--{name} needs a file of its own, and another output goes to {path!r}")
    if flags.finished and _exists(path, comm):
        setattr(flags, name, None)
        return
    require_writable(path, flags.overwrite, comm)
    if name == "matrices":
        from parshift.studies.matrices import EVERY_M

        if (flags.revolve or "").strip().lower() == "all":
            raise InputError(EVERY_M)
        require_shared(path, comm)


def _require_window(choice: Choice, flags: Namespace, comm: MPI.Comm) -> None:
    """A box or a section must meet the domain, which takes building the problem once more."""
    if flags.kind and (choice.box or choice.section):
        from parshift.pictures.window import Window

        described = {name: getattr(flags, name) for name in keywords_of(ProblemKeywords)}
        Window.of(make_problem(flags.domain, comm, **described), choice)


def _exists(path: str, comm: MPI.Comm) -> bool:
    return on_root(comm, lambda: os.path.lexists(path))


def save(result: Result, flags: Namespace, computed: bool) -> None:
    comm = result._comm
    try:
        if flags.finished:
            # The job may have been killed between writing the result and its XDMF file.
            if result._fields and (xdmf := xdmf_path(flags.output)) and not _exists(xdmf, comm):
                from parshift.results.loading import load

                load(flags.output, comm=comm).save(flags.output, overwrite=True)
        elif flags.output is not None:
            result.save(flags.output, overwrite=flags.overwrite)
        if flags.plot is not None:
            save_picture(result, flags.plot, flags.overwrite, _picture_choice(flags))
        if flags.levels is not None and isinstance(result, Refinement):
            result.save_levels(flags.levels, overwrite=flags.overwrite)
        if flags.matrices is not None:
            from parshift.studies.matrices import save_matrices

            discrete = result._problem, result._lattice, result._space
            save_matrices(*discrete, flags.matrices, flags.overwrite, comm)
    except InputError as error:
        if not computed and not isinstance(error.__cause__, OSError):
            raise  # Such as a mode that the file lacks.
        raise CommandError(str(error)) from error  # The input was found good before the work.

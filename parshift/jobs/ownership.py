"""Which job may remove the temporary files and the checkpoint of an output. Rank-local.

A file lock turns a second job away, but on GPFS, BeeGFS and some Lustre and NFS mounts it reaches
no further than its own host. So each job also leaves a marker file while it runs. Nothing is
removed while there is the marker of another job, unless that job is known to have ended.
"""

import errno
import fcntl
import glob
import json
import os
import socket
import subprocess
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from parshift.errors import InputError
from parshift.jobs.checkpoint import checkpoint_files, remove_files, unneeded_files
from parshift.storage.files import hidden_prefix

_SQUEUE_SECONDS = 10


def _lock(path: str) -> int | None:
    """The descriptor of a lock file. The kernel holds the lock, so it ends with its process.

    None where none can be had. Raises BlockingIOError if another process has it.
    """
    try:
        while True:
            with ExitStack() as unless_locked:
                descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
                unless_locked.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                with suppress(FileNotFoundError):  # Its last holder may have just removed the file.
                    if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                        unless_locked.pop_all()
                        return descriptor
    except BlockingIOError:
        raise
    except OSError as error:
        if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
            remove_files([path])
        return None


class OutputOwner:
    """`companions` are the other files that the job writes, and `folder` is its checkpoint."""

    def __init__(self, output: str, companions: Sequence[str], folder: str | None) -> None:
        self._output, self._companions, self._folder = output, companions, folder
        self._prefix = hidden_prefix(output)
        self._marker = f"{self._prefix}-{os.urandom(6).hex()}.job"
        self._lock: int | None = None

    def take(self, restarting: bool) -> None:
        """`restarting` says that the job is about to discard any checkpoint."""
        try:
            self._lock = _lock(f"{self._prefix}.lock")
        except BlockingIOError:
            raise InputError(
                f"another job is writing {self._output!r}; wait for it, or choose another name"
            ) from None
        with suppress(OSError):  # The check of the output says why its folder is not writable.
            Path(self._marker).write_text(json.dumps(_this_job()))
        self._clean_up()
        has_checkpoint = self._folder and checkpoint_files(self._folder)
        if restarting and has_checkpoint and (other := self._find_other_job()):
            raise InputError(f"the checkpoint {self._folder!r} was not discarded: {other}")

    def release(self) -> None:
        self._clean_up()
        remove_files([self._marker])
        if (lock := self._lock) is not None:
            self._lock = None
            remove_files([f"{self._prefix}.lock"])
            os.close(lock)

    def discard_checkpoint(self) -> str | None:
        """Gives a warning if the checkpoint, or a draft, had to be left."""
        pieces = checkpoint_files(self._folder) if self._folder else []
        is_anything_left = bool(pieces or self._drafts())
        other = self._remove(pieces)
        return (
            f"temporary files were left in place: {other}" if other and is_anything_left else None
        )

    def _drafts(self) -> list[str]:
        prefixes = (hidden_prefix(path) for path in (self._output, *self._companions))
        # Open MPI names a lock file of its own after the draft.
        return [path for each in prefixes for path in glob.glob(f"{glob.escape(each)}-*.tmp*")]

    def _clean_up(self) -> None:
        if self._lock is not None:
            self._remove(self._drafts() + (unneeded_files(self._folder) if self._folder else []))

    def _remove(self, paths: list[str]) -> str | None:
        """Unless another job may be running, which is then described.

        The paths were listed before the markers are, so any job that made one is noticed.
        """
        if not (other := self._find_other_job()):
            remove_files(paths, self._folder)
        return other

    def _find_other_job(self) -> str | None:
        """Describe one that may be running. The markers of jobs that have ended are removed."""
        for marker in glob.glob(f"{glob.escape(self._prefix)}-*.job"):
            job = _read(marker)
            if marker == self._marker or job is None:
                continue
            if not _has_ended(job):
                return (
                    f"a job on the host {job.get('host', 'unknown')!r} also used {self._output!r} "
                    f"and may still be running; if it has ended, delete {marker!r}, and the next "
                    "job on this output will clean up"
                )
            remove_files([marker])
        return None


def _has_ended(job: dict[str, Any]) -> bool:
    own, number = _this_job(), str(job.get("slurm_job"))
    if job.get("host") == own["host"] and not _is_running(job.get("pid")):
        return True
    # Slurm may hide the jobs of other users, and another cluster has its own numbers.
    is_known = own["cluster"] and all(job.get(key) == own[key] for key in ("cluster", "user"))
    if not (is_known and number.isdecimal()):
        return False
    if number == own["slurm_job"]:  # Slurm starts a job again only once it has ended the last run.
        return job.get("restarts") in range(own["restarts"])
    return _has_left_the_queue(number)


def _is_running(pid: object) -> bool:
    """A marker with our own process number is from an earlier container, or an earlier boot."""
    if not isinstance(pid, int) or pid <= 0 or pid == os.getpid():
        return False
    try:
        os.kill(pid, 0)  # This sends no signal.
    except PermissionError:
        return True
    except (OSError, OverflowError):
        return False
    return True


def _this_job() -> dict[str, Any]:
    return {
        "host": socket.gethostname(),
        "pid": os.getpid(),
        "user": os.getuid(),
        "cluster": os.environ.get("SLURM_CLUSTER_NAME"),
        "slurm_job": os.environ.get("SLURM_JOB_ID"),
        "restarts": int(os.environ.get("SLURM_RESTART_COUNT") or 0),
    }


def _has_left_the_queue(number: str) -> bool:
    """False if Slurm gives no clear answer."""
    command = ["squeue", "--noheader", "--all", "--format=%T", f"--jobs={number}"]
    # A user's SQUEUE_ settings could filter a running job out.
    settings = {name: text for name, text in os.environ.items() if not name.startswith("SQUEUE_")}
    try:
        asked = subprocess.run(command, env=settings, capture_output=True, timeout=_SQUEUE_SECONDS)
    except (OSError, subprocess.TimeoutExpired):
        return False
    return b"Invalid job id" in asked.stderr or not (asked.returncode or asked.stdout.strip())


def _read(marker: str) -> dict[str, Any] | None:
    """None if it is gone. One that is still being written says nothing of its job."""
    try:
        return dict(json.loads(Path(marker).read_bytes()))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, TypeError):
        return {}

"""A lock between jobs. The kernel holds it, so it ends with its process however that dies."""

import errno
import fcntl
import os
from contextlib import suppress


class FileLock:
    """Raises BlockingIOError if another process has it. Rank-local."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._descriptor: int | None = None
        try:
            while not self._take():
                pass
        except BlockingIOError:
            raise
        except OSError as error:
            if error.errno in (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP):
                with suppress(OSError):
                    os.unlink(path)

    @property
    def held(self) -> bool:
        """False where the file system has no locks."""
        return self._descriptor is not None

    def release(self) -> None:
        if self._descriptor is not None:
            with suppress(OSError):
                os.unlink(self._path)
            os.close(self._descriptor)
            self._descriptor = None

    def _take(self) -> bool:
        descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with suppress(FileNotFoundError):  # Its last holder may have just removed the file.
                if os.path.samestat(os.fstat(descriptor), os.stat(self._path)):
                    self._descriptor = descriptor
        finally:
            if not self.held:
                os.close(descriptor)
        return self.held

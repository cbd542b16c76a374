"""File names as users give them."""

import os
from typing import TypeAlias

from parshift.errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]


def file_name(path: object) -> str:
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"{path!r} is not a file name")
    return name


def reason(error: Exception) -> str:
    """Why a file operation failed, without HDF5's account of its internals."""
    number = getattr(error, "errno", None)
    return os.strerror(number).lower() if number else str(error)

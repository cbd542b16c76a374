"""The two ways a request can go wrong. Both are raised on every rank."""

from typing import Any


class InputError(ValueError):
    """The request is invalid, or can't be met on this machine."""


class ConvergenceError(RuntimeError):
    """The computation did not reach an answer that can be trusted."""

    result: Any = None
    """The `Refinement` that a study had reached when it stopped, or None."""

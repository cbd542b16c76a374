"""The two ways a request can go wrong. Both are raised on every rank."""

from typing import Any


class InputError(ValueError):
    """The request is invalid, or can't be met on this machine."""


class EmptyGrid(InputError):
    """No node of the grid lies inside the domain."""


class TooLarge(InputError):
    """The request does not fit in memory."""


class ConvergenceError(RuntimeError):
    """The computation did not reach an answer that can be trusted."""

    result: Any = None
    """The best result that a run had reached when it gave up, or None."""


class TooIntricate(ConvergenceError):
    """The boundary has more detail than any refinement could resolve in its time."""


class IndefinitePencil(ConvergenceError):
    """Inertia shows eigenvalues below the problem's lower bound, which are therefore spurious."""

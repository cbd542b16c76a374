"""The two ways a request can go wrong. Both are raised on every rank."""


class InputError(ValueError):
    """The request is invalid, or can't be met on this machine."""


class ConvergenceError(RuntimeError):
    """The computation did not reach an answer that can be trusted."""

    result: object = None
    """What a refinement study had found when it stopped."""

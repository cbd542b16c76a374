"""Users' text inside one-line messages."""

from collections.abc import Iterable

_LONGEST_QUOTE = 80
"""Characters. Longer text loses its middle, so that a message stays readable."""


def quoted(text: str) -> str:
    if len(text) > _LONGEST_QUOTE:
        text = f"{text[: _LONGEST_QUOTE // 2]}...{text[-_LONGEST_QUOTE // 2 :]}"
    return repr(text)


def nearest_name(name: str, known: Iterable[str]) -> str | None:
    """The known name that this one may be a misspelling of."""
    import difflib

    matches = difflib.get_close_matches(name.lower()[:_LONGEST_QUOTE], list(known), n=1)
    return matches[0] if matches else None

"""Which picture of a result is wanted, and of which modes and which part of the domain."""

import re
from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

from parshift.errors import InputError
from parshift.expressions import AXES, parse_number
from parshift.expressions.wording import nearest_name
from parshift.frozen import frozen
from parshift.geometry.domain import Bounds, parse_box

VIEWS = {
    "spectrum": ("modes", "statistics"),
    "iteration": ("convergence", "modes"),
    "decomposition": ("terms", "modes"),
    "refinement": ("errors", "modes"),
    "sweep": ("branches",),
}
"""For each kind of result; the default first."""
MANY_EIGENVALUES = 50
"""Beyond this count of eigenvalues, statistics are the default view."""
_MOST_MODES = 100
"""In one picture. More would be too small to read, and slow to draw."""


@frozen
class Choice:
    view: str | None = None
    modes: tuple[int, ...] | None = None
    box: Bounds | None = None
    section: tuple[int, float] | None = None
    """A Cartesian axis, and the plane's place along it."""

    @classmethod
    def parse(cls, view: object, modes: object, section: object = None) -> "Choice":
        """The view is a name or a box."""
        name = view if isinstance(view, str) and not re.search(r"[:,\d]", view) else None
        return cls(
            name,
            None if modes is None else _indices(modes),
            None if view is name else _box(view),
            None if section is None else _section(section),
        )

    def view_for(self, kind: str) -> str | None:
        """The view for this kind of result, or None if the result is to choose its default."""
        is_part = bool(self.box or self.section)
        if self.view is None:
            if is_part and "modes" not in VIEWS[kind]:
                raise InputError(
                    f"a {kind} has no picture of its domain, to take a box or a section"
                )
            return "modes" if (self.modes or is_part) and kind != "decomposition" else None
        if self.view not in VIEWS[kind]:
            views, near = " or ".join(VIEWS[kind]), nearest_name(self.view, VIEWS[kind])
            hint = f"; did you mean {near}?" if near else ""
            raise InputError(f"the view must be {views}, not {self.view!r}{hint}")
        if self.modes and self.view not in ("modes", "terms"):
            raise InputError(f"the view {self.view} shows no modes, so none can be chosen")
        if is_part and self.view not in ("modes", "terms"):
            raise InputError(f"the view {self.view} shows no modes, so it has no section")
        return self.view

    def positions(self, indices: Sequence[int]) -> list[int]:
        """The positions of the chosen modes in `indices`."""
        for mode in self.modes or ():
            if mode not in indices:
                held = f"{indices[0]} to {indices[-1]}" if indices else "none"
                raise InputError(f"there is no mode {mode} to draw: the result has {held}")
        return [indices.index(mode) for mode in self.modes or ()]


def _box(view: Any) -> Bounds:
    try:
        return parse_box(view)
    except InputError as cause:
        raise InputError(f"the view must be a name or a box: {cause}") from None


def _section(section: object) -> tuple[int, float]:
    axis, equals, place = section.partition("=") if isinstance(section, str) else ("", "", "")
    malformed = f"the section must be x, y or z and a number, as in z=0.3, not {section!r}"
    if not equals or axis.strip().lower() not in AXES:
        raise InputError(malformed)
    try:
        return AXES.index(axis.strip().lower()), parse_number(place)
    except InputError as cause:
        raise InputError(f"{malformed}: {cause}") from None


def _indices(modes: object) -> tuple[int, ...]:
    malformed = InputError(f"modes must be indices from 1, as in 3,5:8, not {modes!r}")
    parts = modes.split(",") if isinstance(modes, str) else modes
    chosen: dict[int, None] = {}
    for part in parts if isinstance(parts, Iterable) else [parts]:
        text = str(part) if isinstance(part, str | Integral) else ""
        if not (match := re.fullmatch(r"\s*(\d{1,18})\s*(?::\s*(\d{1,18})\s*)?", text)):
            raise malformed
        first, last = int(match[1]), int(match[2] or match[1])
        if not 1 <= first <= last:
            raise malformed
        chosen |= dict.fromkeys(range(first, last + 1)[: _MOST_MODES + 1])
        if len(chosen) > _MOST_MODES:
            raise InputError(f"one picture holds at most {_MOST_MODES} modes")
    if not chosen:
        raise malformed
    return tuple(chosen)

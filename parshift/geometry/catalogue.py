"""The shapes that have names."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parshift.errors import InputError
from parshift.expressions import parse_number, split_list
from parshift.expressions.wording import quoted
from parshift.geometry.bounds import check_bounds
from parshift.geometry.domain import Domain
from parshift.geometry.polygons.outline import Outline
from parshift.geometry.radial import Radial
from parshift.geometry.solids import Box, Cylinder, Hollowed, RoundedShape

MAX_SIDES = 1_000_000
"""A regular polygon with more sides is refused, since every rank holds all its vertices."""

_LSHAPE = [(0, 0), (0, 1), (-1, 1), (-1, -1), (1, -1), (1, 0)]
_SLIT_SQUARE = [(-1, -1), (1, -1), (1, 1), (-1, 1)]
# The drums of Gordon, Webb and Wolpert, at the size used by Driscoll, SIAM Review 39 (1997).
_GWW1 = [(1, -3), (3, -1), (3, 1), (-1, 1), (-1, 3), (-3, 1), (-1, -1), (1, -1)]
_GWW2 = [(1, -3), (1, -1), (3, -1), (1, 1), (-1, 1), (-1, 3), (-3, 3), (-3, 1)]


class NamedShape(NamedTuple):
    build: Callable[..., Domain]
    forms: tuple[str, ...] = ("",)
    """The parameter lists that it takes."""
    signed: bool = False
    """Whether the parameters are positions, which unlike sizes may be zero or negative."""


def _box(*lengths: float) -> Domain:
    return Box(tuple((0.0, length) for length in lengths))


def _outline(corners: list[tuple[int, int]], *slits: list[tuple[int, int]]) -> Domain:
    return Outline([np.array(corners, float)], [np.array(slit, float) for slit in slits])


def _annulus(inner: float, outer: float) -> Domain:
    if inner >= outer:
        raise InputError("the annulus is empty: its inner radius must be less than its outer one")
    return Hollowed(RoundedShape((outer, outer)), RoundedShape((inner, inner)))


def _regular_polygon(sides: float) -> Domain:
    if not (sides.is_integer() and 3 <= sides <= MAX_SIDES):
        raise InputError(f"the number of sides must be a whole number from 3 to {MAX_SIDES}")
    # Angles from -pi to pi make the mirror symmetry about the x axis exact.
    angles = 2 * np.pi * (np.arange(sides) - sides // 2) / sides
    corners = np.column_stack([np.cos(angles), np.sin(angles)])
    corners[np.abs(corners) < 1e-15] = 0.0  # cos(π/2) and the like
    return Outline([corners])


def _radial(dimensions: float, radius: float = 1.0) -> Domain:
    if not dimensions.is_integer():
        raise InputError("the number of dimensions must be a whole number, 1 or more")
    return Radial(int(dimensions), radius)


SHAPES = {
    "interval": NamedShape(lambda a=0.0, b=1.0: Box(((a, b),)), ("", "A,B"), signed=True),
    "square": NamedShape(lambda side=1.0: _box(side, side), ("", "L")),
    "cube": NamedShape(lambda side=1.0: _box(side, side, side), ("", "L")),
    "box": NamedShape(_box, ("LX,LY", "LX,LY,LZ")),
    "disk": NamedShape(lambda radius=1.0: RoundedShape((radius,) * 2), ("", "R")),
    "ball": NamedShape(lambda radius=1.0: RoundedShape((radius,) * 3), ("", "R")),
    "cylinder": NamedShape(Cylinder, ("R,H",)),
    "ellipse": NamedShape(lambda a, b: RoundedShape((a, b)), ("A,B",)),
    "annulus": NamedShape(_annulus, ("RIN,ROUT",)),
    "radial": NamedShape(_radial, ("N", "N,R")),
    "lshape": NamedShape(lambda: _outline(_LSHAPE)),
    "fichera": NamedShape(lambda: Hollowed(Box(((-1.0, 1.0),) * 3), Box(((0.0, 1.0),) * 3))),
    "polygon": NamedShape(_regular_polygon, ("N",)),
    "stadium": NamedShape(lambda length=2.0: RoundedShape((1.0, 1.0), length), ("", "L")),
    "gww1": NamedShape(lambda: _outline(_GWW1)),
    "gww2": NamedShape(lambda: _outline(_GWW2)),
    "slit": NamedShape(lambda: _outline(_SLIT_SQUARE, [(0, 0), (1, 0)])),
}


def shape_name(text: str) -> str:
    return text.partition(":")[0].strip().lower()


def named_shape(text: str) -> Domain:
    """From "name" or "name:parameters", where the name is in `SHAPES`."""
    name = shape_name(text)
    shape = SHAPES[name]
    items = split_list(text.partition(":")[2]) if ":" in text else []
    counts = [len(form.split(",")) if form else 0 for form in shape.forms]
    try:
        if len(items) not in counts or not all(item.strip() for item in items):
            forms = (f"{name}:{form}" if form else name for form in shape.forms)
            raise InputError(f"wrong number of parameters; write {' or '.join(forms)}")
        values = [parse_number(item) for item in items]
        if not shape.signed and any(value <= 0 for value in values):
            raise InputError(f"its parameters must be positive, not {min(values):g}")
        domain = shape.build(*values)
        check_bounds(domain.bounds, "it")
    except InputError as cause:
        raise InputError(f"domain {quoted(text)}: {cause}") from None
    domain.description = text
    return domain

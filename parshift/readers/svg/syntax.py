"""SVG's lengths, transforms and path data (SVG 2, chapters 8 to 10), as exact curves.

Points are complex numbers. Text that is not valid raises ValueError, whose message may say why.
"""

import cmath
import math
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parshift.geometry.drawings import arc, bezier, line
from parshift.geometry.graphs import Points, cross

NUMBER = r"(?>[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
_UNITS = {"": 1, "px": 1, "pt": 96 / 72, "pc": 16, "in": 96, "cm": 96 / 2.54, "mm": 96 / 25.4}
_DEGREES = {"": 1, "deg": 1, "grad": 0.9, "rad": 180 / math.pi, "turn": 360}
_ARGUMENTS = {
    command: re.compile("".join(rf"[\s,]*+({NUMBER if k == 'n' else '[01]'})" for k in kinds))
    for command, kinds in {
        **dict.fromkeys("HV", "n"),
        **dict.fromkeys("MLT", "nn"),
        **dict.fromkeys("SQ", "nnnn"),
        "C": "nnnnnn",
        "A": "nnnffnn",  # A flag is one digit, and needs no space after it.
    }.items()
}
_HALF_TURN = 1e-7
"""Of the radius. The centre of half an ellipse comes from the root of a rounded zero; this near the
middle of the chord, it is put there."""


class Affine(NamedTuple):
    """The map (x, y) ↦ shift + x · across + y · down."""

    across: complex = 1
    down: complex = 1j
    shift: complex = 0

    def __call__(self, points: Points) -> Points:
        return np.asarray(self.shift + self.across * points.real + self.down * points.imag)

    def __matmul__(self, first: "Affine") -> "Affine":
        across, down, shift = (self.across * z.real + self.down * z.imag for z in first)
        return Affine(across, down, shift + self.shift)

    @property
    def determinant(self) -> float:
        return (self.across.conjugate() * self.down).imag

    def inverse(self) -> "Affine":
        (a, b), (c, d) = ((z.real, z.imag) for z in (self.across, self.down))
        linear = Affine(complex(d, -b) / self.determinant, complex(-c, a) / self.determinant)
        return linear @ Affine(shift=-self.shift)


def length(text: str, whole: float = 1.0, units: dict[str, float] = _UNITS) -> float:
    """In user units. A percentage is of `whole`."""
    found = re.fullmatch(rf"\s*({NUMBER})\s*(%|[a-z]*)\s*", text.lower())
    if not found or found[2] not in (*units, "%"):
        raise ValueError
    return float(found[1]) / 100 * whole if found[2] == "%" else float(found[1]) * units[found[2]]


def transform(text: str, viewport: complex) -> Affine:
    """Of the attribute, or of the CSS property, which has units and a few more functions."""
    function, total = r"([a-z]+)\s*\(([^()]*)\)", Affine()
    if re.sub(rf"{function}|[\s,]|^none$", "", text.lower()):
        raise ValueError
    for name, arguments in re.findall(function, text.lower()):
        if re.sub(rf"{NUMBER}[a-z%]*|[\s,]", "", arguments):
            raise ValueError
        total @= _function(name, re.findall(rf"{NUMBER}[a-z%]*", arguments), viewport)
    return total


def _function(name: str, words: list[str], viewport: complex) -> Affine:
    def angle(word: str) -> float:
        return math.tau * length(word, units=_DEGREES) / 360

    match name, *words:
        case "matrix", a, b, c, d, e, f:
            return Affine(*(complex(length(x), length(y)) for x, y in ((a, b), (c, d), (e, f))))
        case "translate", x, y:
            return Affine(shift=complex(length(x, viewport.real), length(y, viewport.imag)))
        case "scale", x, y:
            return Affine(length(x), 1j * length(y))
        case "rotate", turn:
            across = cmath.rect(1, angle(turn))
            return Affine(across, 1j * across)
        case "rotate", turn, x, y:
            centre = _function("translate", [x, y], viewport)
            return centre @ _function("rotate", [turn], viewport) @ centre.inverse()
        case "skew", x, y:
            return Affine(complex(1, math.tan(angle(y))), complex(math.tan(angle(x)), 1))
        case "scale", both:
            return _function(name, [both, both], viewport)
        case _, one if kind := re.fullmatch("(translate|scale|skew)([xy]?)", name):
            pair = [one, "1" if kind[1] == "scale" else "0"]
            return _function(kind[1], pair[::-1] if kind[2] == "y" else pair, viewport)
    raise ValueError


def origin(text: str, viewport: complex) -> complex:
    """Of `transform-origin`."""
    words = [*text.lower().split(), "center"][:2]
    if words[0] in ("top", "bottom") or words[1] in ("left", "right"):
        words.reverse()
    shares = {"left": "0", "top": "0", "center": "50%", "right": "100%", "bottom": "100%"}
    x, y = (shares.get(word, word) for word in words)
    return complex(length(x, viewport.real), length(y, viewport.imag))


def fit(box: tuple[complex, complex], aspect: str, corner: complex, size: complex) -> Affine:
    """From a viewBox, as its corner and size, to a viewport, by `preserveAspectRatio`."""
    across, down = size.real / box[1].real, size.imag / box[1].imag
    if "none" not in aspect:
        across = down = (max if "slice" in aspect else min)(across, down)
    left, top = (0 if f"{a}Min" in aspect else 1 if f"{a}Max" in aspect else 0.5 for a in "xY")
    x = left * (size.real - across * box[1].real) - across * box[0].real
    y = top * (size.imag - down * box[1].imag) - down * box[0].imag
    return Affine(across, 1j * down, corner + complex(x, y))


def subpaths(data: str) -> list[list[Points]]:
    """The pieces of each subpath."""
    found: list[list[Points]] = []
    at = start = 0j
    last_control: dict[str, complex] = {}
    for letter, numbers in _commands(data):
        command, offset = letter.upper(), at if letter.islower() else 0j
        if command == "H":
            points = [complex(offset.real + numbers[0], at.imag)]
        elif command == "V":
            points = [complex(at.real, offset.imag + numbers[0])]
        else:
            pairs = numbers[-2:] if command == "A" else numbers
            points = [offset + complex(*pairs[k : k + 2]) for k in range(0, len(pairs), 2)]
        if command in "ST":  # The control point is mirrored only from a curve of the same degree.
            points.insert(0, at + (at - last_control.get(command, at)))
        stop = points[-1] if points else start
        last_control = {"S" if command in "CS" else "T": points[-2]} if len(points) > 1 else {}
        if command == "M":
            start = stop
        elif not found:
            raise ValueError("it does not start with M")
        elif command == "A":
            found[-1] += _arc(at, stop, *numbers[:5])
        else:
            found[-1] += bezier([at, *points]) if len(points) > 1 else line(at, stop)
        found += [[]] if command in "MZ" else []
        at = stop
    return [pieces for pieces in found if pieces]


def _commands(data: str) -> Iterator[tuple[str, list[float]]]:
    """Each command with one set of its numbers. Further pairs after a move are lines."""
    for letter, text in re.findall(r"([^-+.,\s\deE]|^\s*[-+.,\deE])([-+.,\s\deE]*)", data):
        at, end = 0, len(text.rstrip(", \t\r\n"))
        if letter in "Zz" and not end:
            yield letter, []
            continue
        if letter.upper() not in _ARGUMENTS:
            raise ValueError
        while not at or at < end:
            if not (found := _ARGUMENTS[letter.upper()].match(text, at)):
                raise ValueError("it has too few numbers")
            yield letter, list(map(float, found.groups()))
            letter, at = {"M": "L", "m": "l"}.get(letter, letter), found.end()


def _arc(start: complex, stop: complex, *numbers: float) -> list[Points]:
    """From its ends to its centre, as in appendix B.2 of SVG 2."""
    rx, ry, _, is_large, is_clockwise = map(abs, numbers)
    if start == stop or not rx or not ry:
        return line(start, stop)
    turn, middle = cmath.rect(1, math.radians(numbers[2])), (start + stop) / 2
    half = turn.conjugate() * (start - stop) / 2
    x, y = half.real, half.imag
    growth = math.sqrt(max(x * x / (rx * rx) + y * y / (ry * ry), 1))
    rx, ry = growth * rx, growth * ry
    a, b = rx * rx * (y * y), ry * ry * (x * x)
    root = math.sqrt(abs((rx * rx * (ry * ry) - a - b) / (a + b)))
    root *= (root > _HALF_TURN) * (-1 if is_large == is_clockwise else 1)
    centre = turn * complex(root * rx * y / ry, -root * ry * x / rx) + middle
    return _arc_about(centre, start, stop, turn * rx, 1j * turn * ry, bool(is_clockwise))


def _arc_about(
    centre: complex, start: complex, stop: complex, major: complex, minor: complex, forward: bool
) -> list[Points]:
    """Forward is from the major axis towards the minor one."""
    # This keeps the rounding of earlier releases, so that their checkpoints' hashes still match.
    major, minor = centre + major - centre, centre + minor - centre
    offsets, axes = np.array([start, stop]) - centre, np.array([major, minor])
    first, last = (cross(offsets, axes[1]) + 1j * cross(axes[0], offsets)) / cross(*axes)
    sweep = cmath.phase(last / first)
    if (sweep > 0) != forward:
        sweep += math.tau if forward else -math.tau
    return arc(centre, major, minor, cmath.phase(first), sweep)


def ellipse(centre: complex, rx: float, ry: float) -> list[Points]:
    angles = np.arange(5) * math.tau / 4
    ends = centre + rx * np.cos(angles) + 1j * ry * np.sin(angles)
    axes = rx, cmath.rect(ry, math.tau / 4)
    return [piece for a, b in pairwise(ends) for piece in _arc_about(centre, a, b, *axes, True)]


def rectangle(corner: complex, size: complex, rx: float = 0, ry: float = 0) -> list[Points]:
    left, top, right, bottom = corner.real, corner.imag, (corner + size).real, (corner + size).imag
    rx, ry = (min(rx, size.real / 2), min(ry, size.imag / 2)) if rx > 0 and ry > 0 else (0, 0)
    to = f"A{rx} {ry} 0 0 1"
    (pieces,) = subpaths(
        f"M{left + rx} {top} H{right - rx} {to} {right} {top + ry} V{bottom - ry} "
        f"{to} {right - rx} {bottom} H{left + rx} {to} {left} {bottom - ry} V{top + ry} "
        f"{to} {left + rx} {top}"
    )
    return pieces

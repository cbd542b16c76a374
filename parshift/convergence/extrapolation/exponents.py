"""The powers of h in an eigenvalue's error, from the corners that sit on nodes.

A corner of angle a has the singular functions r^(k pi/a). The grid couples each pair of them,
which gives h^(m pi/a) for m = 2, 3, ...; products of terms add their powers. Compare Amore,
Boyd, Fernandez and Rosler, arXiv 1509.02795. A power listed twice stands for h^p log h as well.
"""

import math
from collections.abc import Iterable

from parshift.geometry.landmarks import Corner

HIGHEST = 16.0
_MOST_TERMS = 14
_SAME = 1e-7


def series(generators: Iterable[float], logarithms: Iterable[float] = ()) -> tuple[float, ...]:
    """The lowest sums of the generators and of 2, ascending."""
    steps = _distinct([2.0, *generators])
    powers = steps
    for _ in range(_MOST_TERMS):
        powers = _distinct([*powers, *(power + step for power in powers for step in steps)])
    return tuple(sorted([*powers, *_distinct(logarithms)]))


def corner_series(
    corners: Iterable[Corner], spacing: tuple[float, ...], graded: bool = False
) -> tuple[float, ...]:
    """`graded` says that the diffusion varies, which adds a factor r to each singular function."""
    generators: list[float] = []
    logarithms = []
    for corner in corners:
        sides = (corner.start, corner.start + corner.angle)
        singular = math.pi / corner.angle
        if _is_whole(singular) and all(_is_mirror(side, spacing) for side in sides):
            continue
        # A mirror line of the grid that halves the wedge keeps odd and even functions apart.
        halved = _is_mirror(corner.start + corner.angle / 2, spacing)
        powers = [m * singular for m in range(2, 2 * int(HIGHEST), 2 if halved else 1)]
        generators += powers + [power + 1 for power in powers if graded]
        if not halved:
            logarithms += [power for power in powers if _is_whole(power / 2)][:1]
        if not all(_joins_neighbours(side, spacing) for side in sides):
            generators.append(3.0)  # from the layer of cut edges along the side
    return series(generators, logarithms)


def _distinct(powers: Iterable[float]) -> list[float]:
    kept: list[float] = []
    for power in sorted(powers):
        if power <= HIGHEST and (not kept or power - kept[-1] > _SAME):
            kept.append(power)
    return kept[:_MOST_TERMS]


def _is_whole(number: float) -> bool:
    return abs(number - round(number)) < _SAME


def _is_mirror(direction: float, spacing: tuple[float, ...]) -> bool:
    square = math.isclose(*spacing, rel_tol=_SAME)
    return _is_whole(direction / (math.pi / (4 if square else 2)))


def _joins_neighbours(direction: float, spacing: tuple[float, ...]) -> bool:
    in_steps = math.atan2(math.sin(direction) / spacing[1], math.cos(direction) / spacing[0])
    return _is_whole(in_steps / (math.pi / 4))

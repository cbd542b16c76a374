"""The outline of a wide polyline of lines and arcs, with mitred joints and square ends."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from parshift.errors import InputError
from parshift.geometry.drawings import fitted, line
from parshift.geometry.graphs import Points


class Segment(NamedTuple):
    start: complex
    stop: complex
    turn: float
    """The angle of the arc, anticlockwise."""
    widths: tuple[float, float]

    def at(self, share: Any, side: int = 0) -> Any:
        """On the centre line, or its left (1) or right (-1) edge.

        It is written with sinc, so that it stays accurate as the turn tends to 0.
        """
        velocity = (self.stop - self.start) / np.sinc(self.turn / (2 * np.pi))
        half = np.exp(0.5j * self.turn * share)
        ahead = velocity * np.exp(-0.5j * self.turn) * half
        width = self.widths[0] + share * (self.widths[1] - self.widths[0])
        along = share * np.sinc(share * self.turn / (2 * np.pi))
        return self.start + ahead * (along + 0.5j * side * width * half / abs(velocity))

    def pieces(self, side: int = 0, first: float = 0, last: float = 1) -> list[Points]:
        if abs(self.turn) > 1e-14:
            return fitted(partial(self.at, side=side), first, last)
        return line(self.at(first, side), self.at(last, side)) if side else line(*self[:2])


def band(segments: list[Segment]) -> list[list[Points]]:
    """Two loops if the polyline is closed, and otherwise one."""
    same = 1e-6 * max(max(each.widths) for each in segments)
    is_closed = abs(segments[0].start - segments[-1].stop) <= same
    left, right = (_edge(segments, side, is_closed, same) for side in (1, -1))
    back = [each[::-1] for each in reversed(right)]
    loops = [left, back] if is_closed else [left + back]
    return [
        [
            piece
            for one, other in zip(loop, loop[1:] + loop[:1], strict=True)
            for piece in [one, *line(one[-1], other[0]) * int(abs(one[-1] - other[0]) > same)]
        ]
        for loop in loops
        if loop
    ]


def _edge(segments: list[Segment], side: int, is_closed: bool, same: float) -> list[Points]:
    spans = [[0.0, 1.0] for _ in segments]
    for k in range(not is_closed, len(segments)):
        spans[k - 1][1], spans[k][0] = _mitre(segments[k - 1], segments[k], side, same)
    pieces = []
    for each, (first, last) in zip(segments, spans, strict=True):
        # How far the edge reaches towards the arc's centre, as a share of the radius.
        reach = side * np.sin(each.turn / 2) * np.array(each.widths) / abs(each.stop - each.start)
        if first > last or reach.max() > 1 + 1e-9:
            raise InputError("it is so wide that its edge folds over; draw its outline instead")
        if reach.min() < 1 - 1e-9:  # Otherwise the edge is a point, as in a filled disk.
            pieces += each.pieces(side, first, last)
    return pieces


def _mitre(one: Segment, other: Segment, side: int, same: float) -> tuple[float, float]:
    """The shares at which the two edges meet, if prolonged, by Newton's method."""
    shares, step = np.array([1.0, 0.0]), np.array([-1e-4, 1e-4])
    ahead = np.diff(one.at(1 + step))[0], np.diff(other.at(step))[0]
    if (
        abs(one.at(1, side) - other.at(0, side)) <= same
        or abs(np.angle(ahead[1] / ahead[0])) < 1e-5
    ):
        return 1, 0  # A change of width without a corner is a step.
    for _ in range(30):
        a, b = (
            np.diff(e.at(s + step, side))[0] / 2e-4
            for e, s in zip((one, other), shares, strict=True)
        )
        gap = other.at(shares[1], side) - one.at(shares[0], side)
        change = np.linalg.lstsq(
            [[a.real, -b.real], [a.imag, -b.imag]], [gap.real, gap.imag], rcond=None
        )[0]
        shares += change
        if abs(gap) <= 1e-3 * same and np.abs((shares - [1, 0]) * [one.turn, other.turn]).max() < 2:
            return shares[0], shares[1]
    raise InputError("its edges do not meet at a joint; draw its outline instead")

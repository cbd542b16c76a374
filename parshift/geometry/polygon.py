"""Users' polygons: outlines that have been checked, from their parts or from loops in any order."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers
from parshift.errors import InputError
from parshift.geometry.boundary import rounding
from parshift.geometry.domain import check_bounds
from parshift.geometry.outlines import Outline

_FAULTS = {
    "Self-intersection": "the outline crosses itself",
    "Ring Self-intersection": "the outline crosses or touches itself",
    "Hole lies outside shell": "a hole lies outside the outline",
    "Holes are nested": "a hole lies inside another",
    "Interior is disconnected": "the holes cut the polygon apart",
    "Nested shells": "a part lies inside another",
}
MAX_LOOPS, _DEEPEST = 100_000, 100
"""More loops, or more within one another, are refused to bound the time."""
_FEW_VERTICES = 200
"""Time only. Comparing all sides of one such outline is quicker than importing Shapely."""


class Polygon(Outline):
    """The inside of a polygon, less its holes and its slits (open paths of zero width).

    Pass it as the domain of `solve`, `refine`, `iterate` or `decompose`. Its boundary is the
    outline, the rims of the holes and both faces of each slit.

    Parameters
    ----------
    vertices : array_like of shape (n, 2)
        The (x, y) vertices of the outline, in either orientation. The first may be repeated at
        the end.
    holes : sequence of array_like, optional
        Polygons inside the outline, each given like `vertices`.
    slits : sequence of array_like, optional
        Paths of two or more (x, y) vertices.

    Raises
    ------
    InputError
        If a vertex is not a pair of finite numbers, an outline crosses or touches itself, or a hole
        is not inside the outline.

    Examples
    --------
    The lowest eigenvalue of a right triangle with legs of length 1 is 5π².

    >>> triangle = parshift.Polygon([(0, 0), (1, 0), (0, 1)])
    >>> (parshift.solve(triangle, grid=33, lowest=1).eigenvalues / np.pi**2).round(1).tolist()
    [5.0]
    """

    def __init__(
        self,
        vertices: ArrayLike,
        holes: Iterable[ArrayLike] = (),
        slits: Iterable[ArrayLike] = (),
    ) -> None:
        self._build([[vertices, *_listed(holes, "holes")]], _listed(slits, "slits"))

    @classmethod
    def from_parts(cls, parts: Iterable["Polygon"]) -> "Polygon":
        """Make one domain of several polygons. Its spectrum is the union of theirs.

        Parameters
        ----------
        parts : iterable of Polygon
            They may touch at points.

        Returns
        -------
        Polygon
            The domain, with the holes and slits of all its parts.

        Raises
        ------
        InputError
            If there is no part, or two parts overlap or share a side.

        Examples
        --------
        Two equal squares have every eigenvalue twice.

        >>> squares = [parshift.Polygon([(x, 0), (x + 1, 0), (x + 1, 1), (x, 1)]) for x in (0, 2)]
        >>> both = parshift.Polygon.from_parts(squares)
        >>> parshift.solve(both, grid=25, lowest=1).multiplicities.tolist()
        [2]
        """
        polygons = _listed(parts, "parts")
        if not polygons or not all(isinstance(polygon, Polygon) for polygon in polygons):
            raise InputError("the parts must be one or more Polygon objects")
        whole = cls.__new__(cls)
        whole._build(
            [part for polygon in polygons for part in polygon._parts],
            [slit for polygon in polygons for slit in polygon.slits],
        )
        return whole

    def _build(self, parts: Sequence[Sequence[ArrayLike]], slits: Sequence[ArrayLike]) -> None:
        self._parts = [
            [_ring(ring, "a hole" if at else "a polygon") for at, ring in enumerate(part)]
            for part in parts
        ]
        rings = [ring for part in self._parts for ring in part]
        super().__init__(rings, [_path(slit, "a slit", least=2) for slit in slits])
        check_bounds(self.bounds, "the polygon")
        _check_validity(self._parts)
        self.description = f"polygon with {sum(map(len, rings))} vertices"


def _listed(items: Iterable[Any], subject: str) -> list[Any]:
    try:
        return [] if items is None else list(items)
    except TypeError:
        raise InputError(f"the {subject} must be given as a list") from None


def _path(vertices: ArrayLike, subject: str, least: int) -> Floats:
    try:
        points = np.asarray(vertices)
        well_formed = points.ndim == 2 and points.shape[1] == 2 and points.dtype.kind != "c"
        points = points.real.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        well_formed = False
    if not well_formed:
        raise InputError(f"{subject} must be a list of (x, y) vertices")
    finite = np.isfinite(points).all(axis=1)
    if not finite.all():
        raise InputError(f"vertex {np.argmin(finite) + 1} of {subject} is not finite")
    moved = np.ones(len(points), dtype=bool)
    moved[1:] = (points[1:] != points[:-1]).any(axis=1)
    if moved.sum() < least:
        raise InputError(f"{subject} needs at least {least} different vertices")
    return points[moved]


def _ring(vertices: ArrayLike, subject: str) -> Floats:
    points = _path(vertices, subject, least=3)
    # A computed outline returns to its start only up to rounding, and may overshoot it.
    if (np.abs(points[-1] - points[0]) <= [rounding(axis) for axis in points.T]).all():
        points = _path(points[:-1], subject, least=3)
    offsets = points - points[0]
    offsets /= np.abs(offsets).max()
    farthest = offsets[np.argmax(np.abs(offsets).sum(axis=1))]
    width = np.abs(offsets[:, 0] * farthest[1] - offsets[:, 1] * farthest[0]).max()
    if width <= rounding(1.0):
        raise InputError(f"{subject} is empty: its vertices lie on one line")
    return points


def _is_plainly_simple(ring: Floats) -> bool:
    """Whether each two sides that are not neighbours lie apart by more than rounding."""
    if len(ring) > _FEW_VERTICES:
        return False
    starts = (ring - ring[0]) / np.abs(ring - ring[0]).max() @ [1, 1j]
    sides, steps = np.roll(starts, -1) - starts, np.arange(len(ring))
    # Row i has the vertices along and across side i, in units that make its length |side|².
    frame, margin = (starts - starts[:, None]) * sides.conj()[:, None], rounding(8.0)
    is_apart = np.isin((steps - steps[:, None]) % len(ring), [0, 1, len(ring) - 1])
    for distances in (frame.imag, -frame.imag, -frame.real, frame.real - abs(sides[:, None]) ** 2):
        is_apart |= np.minimum(distances, np.roll(distances, -1, axis=1)) > margin
    return bool((is_apart | is_apart.T).all())


def _check_validity(parts: Sequence[Sequence[Floats]]) -> None:
    if sum(map(len, parts)) == 1 and _is_plainly_simple(parts[0][0]):
        return
    from shapely.geometry import MultiPolygon
    from shapely.geometry import Polygon as Part
    from shapely.validation import explain_validity

    verdict = explain_validity(MultiPolygon([Part(outer, holes) for outer, *holes in parts]))
    if verdict == "Valid Geometry":
        return
    found = re.fullmatch(r"(.*)\[(\S+) (\S+)\]", verdict)
    if found is None:
        raise InputError(f"the polygon is not valid: {verdict}")
    fault, x, y = found.groups()
    raise InputError(f"{_FAULTS.get(fault, fault.lower())} at ({float(x):.12g}, {float(y):.12g})")


def nested_polygon(loops: Sequence[Floats]) -> tuple[Polygon, Integers]:
    """The polygon, and for each loop how many others enclose it."""
    if len(loops) > MAX_LOOPS:
        raise InputError(f"it has more loops than the limit of {MAX_LOOPS:,}")
    alone = [Polygon(loop) for loop in loops]
    if len(alone) == 1:
        return alone[0], np.zeros(1, dtype=np.int64)
    import shapely

    rings = [each.rings[0] for each in alone]
    areas = np.array([shapely.Polygon(ring) for ring in rings])
    tree, sizes = shapely.STRtree(areas), shapely.area(areas)
    shapely.prepare(areas)
    depths, parents = np.zeros(len(rings), dtype=np.int64), np.full(len(rings), -1)
    for outer in np.argsort(-sizes):  # So the last loop to enclose another is the nearest.
        if depths[outer] > _DEEPEST:
            raise InputError(f"its loops are nested more than {_DEEPEST} deep")
        inner = tree.query(areas[outer])
        inner = inner[sizes[inner] < sizes[outer]]
        inner = inner[shapely.covers(areas[outer], areas[inner])]
        depths[inner] += 1
        parents[inner] = outer
    holes: dict[int, list[Floats]] = {int(k): [] for k in np.flatnonzero(depths % 2 == 0)}
    try:
        for hole in np.flatnonzero(depths % 2):
            holes[parents[hole]].append(rings[hole])
        polygon = Polygon.from_parts(Polygon(rings[k], within) for k, within in holes.items())
    except (InputError, KeyError) as cause:  # Each loop is valid, so the fault lies between two.
        _, found, place = str(cause).rpartition(" at (")
        raise InputError(crossing_loops(f" at ({place}" if found else "")) from None
    polygon.layout = layout(len(holes), len(rings) - len(holes))
    return polygon, depths


def crossing_loops(place: str) -> str:
    return (
        f"two of its loops cross or touch{place}; unite or subtract them in the program that drew "
        "them, or leave a gap"
    )


def layout(parts: int, holes: int) -> str:
    return f"{_counted(parts, 'part')}, {_counted(holes, 'hole')}"


def _counted(count: int, noun: str) -> str:
    return f"{count or 'no'} {noun}{'s' if count > 1 else ''}"

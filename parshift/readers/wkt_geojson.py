"""Polygons from files of well-known text (WKT) and GeoJSON (RFC 7946)."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.polygon import Polygon
from parshift.readers.text_file import check_vertex_count, read_text

_DEEPEST_NESTING = 32
"""Deeper WKT is refused before it can exhaust the stack of GEOS's recursive parser."""
_FLATNESS = 1e-9
"""A polygon whose z values vary by less than this share of its extent counts as plane."""
_WKT_COMMENT = re.compile(r"(?:#|//|--|```)[^\r\n]*")
# Outside strings: comments, Markdown's fences and trailing commas.
_JSON_EXTRAS = re.compile(r"""("(?:[^"\\]|\\.)*+")|(?:#|//|```)[^\r\n]*|,(?=\s*[\]}])""")
# In Asian code pages a letter's second byte may read as a backslash.
_STRAY_BACKSLASH = re.compile(r'(?<=[^\x00-\x7f])\\(?!["\\/])')
_WKT_PREFIX = re.compile(r"""[\s,;"']*(?:WKT\b[\s"']*)?(?:SRID=\d+\s*;\s*)?""")
_WKT_EMPTY = re.compile(r"[A-Z ]+\bEMPTY\b")
_MEMBERS = {"featurecollection": "features", "geometrycollection": "geometries"}


def read_wkt(path: str) -> Polygon:
    return polygon_of(_wkt_objects(read_text(path)))


def read_geojson(path: str) -> Polygon:
    return polygon_of(_json_objects(read_text(path)))


def polygon_of(objects: Iterable[Any]) -> Polygon:
    """From GeoJSON objects, which is also the form in which Shapely offers its geometries."""
    try:
        parts = [rings for item in objects for rings in _polygons(item)]
        check_vertex_count(sum(len(ring) for rings in parts for ring in rings))
        return _joined([_flat_polygon(rings) for rings in parts if rings])
    except (KeyError, TypeError, RecursionError):
        raise InputError("its coordinates are missing or wrongly nested") from None


def _wkt_objects(text: str) -> Iterator[Any]:
    """Each geometry of the text, in GeoJSON's form."""
    import shapely

    text = _WKT_COMMENT.sub("", text).upper().replace("\N{MINUS SIGN}", "-")
    text = text.replace("\N{NO-BREAK SPACE}", " ")
    check_vertex_count(text.count(","))
    for piece in _wkt_pieces(text):
        try:
            geometry = shapely.from_wkt(piece)
        except (shapely.errors.ShapelyError, NotImplementedError) as error:
            cause = " ".join(str(error).rpartition("Exception: ")[2].split())
            raise InputError(f"{quoted(' '.join(piece.split()))} is not WKT: {cause}") from None
        yield shapely.geometry.mapping(geometry)


def _wkt_pieces(text: str) -> Iterator[str]:
    """Split at the outermost brackets: older GEOS silently drops all after the first geometry."""
    start = depth = 0
    for bracket in re.finditer("[()]", text):
        depth += 1 if bracket[0] == "(" else -1
        if depth > _DEEPEST_NESTING:
            raise InputError("its brackets are nested too deeply")
        if depth == 0:
            head, _, body = text[start : bracket.end()].partition("(")
            yield f"{_WKT_PREFIX.sub('', _WKT_EMPTY.sub('', head), count=1)}({body}"
            start = bracket.end()
    if depth:
        raise InputError("its brackets don't match; is the file cut short?")
    if rest := _WKT_PREFIX.sub("", _WKT_EMPTY.sub("", text[start:]), count=1):
        raise InputError(f"{quoted(' '.join(rest.split()))} is not WKT")


def _json_objects(text: str) -> Iterator[Any]:
    """One object, or several one after another."""
    text = _JSON_EXTRAS.sub(r"\1", _STRAY_BACKSLASH.sub("", text))
    decoder, at = json.JSONDecoder(strict=False), 0
    word = re.compile(r"\S")  # Record separators count as space.
    while found := word.search(text, at):
        try:
            item, at = decoder.raw_decode(text, found.start())
        except ValueError as error:
            raise InputError(f"it is not JSON: {error}") from None
        yield item


def _polygons(item: Any) -> Iterator[Any]:
    """The lists of rings in a GeoJSON object."""
    if item is None:  # a feature with no geometry
        return
    if isinstance(item, list) and item and isinstance(item[0], list):  # A bare list of vertices.
        yield [item]
        return
    if not isinstance(item, dict):
        raise InputError('it is not GeoJSON: expected an object with a "type"')
    fields = {key.lower(): value for key, value in item.items()}
    if "type" not in fields:
        raise InputError('it is not GeoJSON: an object has no "type"')
    kind = str(fields["type"]).strip().lower()
    if kind in _MEMBERS:
        for member in fields[_MEMBERS[kind]]:
            yield from _polygons(member)
    elif kind == "feature":
        yield from _polygons(fields["geometry"])
    elif kind == "multipolygon":
        yield from fields["coordinates"]
    elif kind == "polygon":
        yield fields["coordinates"]
    else:
        raise InputError(f"it holds a {quoted(str(fields['type']))}, but only polygons have area")


def _flat_polygon(rings: Any) -> Polygon:
    try:
        paths = [np.array(ring, dtype=np.float64) for ring in rings]
        well_formed = all(path.ndim == 2 for path in paths)
    except (ValueError, OverflowError):
        well_formed = False
    if not well_formed:
        raise InputError("a ring must be a list of positions, each with the same count of numbers")
    heights = np.concatenate([path[:, 2:3].ravel() for path in paths])
    extent = np.ptp(paths[0][:, :2], axis=0).max(initial=0)
    if heights.size and np.ptp(heights) > _FLATNESS * extent:
        raise InputError("its z values vary, but a polygon lies in the x-y plane")
    return Polygon(paths[0][:, :2], [path[:, :2] for path in paths[1:]])


def _joined(parts: list[Polygon]) -> Polygon:
    if not parts:
        raise InputError("it holds no polygon")
    try:
        return Polygon.from_parts(parts) if len(parts) > 1 else parts[0]
    except InputError as cause:  # Each part is valid, so the fault lies between two.
        _, found, place = str(cause).rpartition(" at (")
        if not found:
            raise
        raise InputError(
            f"two parts overlap or share a side at ({place}, which may mean a wall, a hole or "
            "neither; merge them, or leave a gap, however thin"
        ) from None

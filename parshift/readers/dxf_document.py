"""The entities that a viewer shows in a DXF file's model space, with its blocks expanded."""

import io
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import shapely
from ezdxf.document import Drawing
from ezdxf.entities import DXFTagStorage
from ezdxf.lldxf.encoding import decode_dxf_unicode, decode_mif_to_unicode
from ezdxf.lldxf.repair import tag_reorder_layer
from ezdxf.lldxf.tagger import ascii_tags_loader, binary_tags_loader
from ezdxf.lldxf.types import DXFTag
from ezdxf.math import Matrix44
from ezdxf.xclip import XClip

from parshift.errors import InputError
from parshift.expressions.wording import quoted
from parshift.geometry.drawings import check_piece_count
from parshift.readers.text_file import decoded, read_bytes

_MAX_BYTES, _DEEPEST = 32 * 2**20, 32
_NEEDS_MARKERS = ("LWPOLYLINE", "SPLINE", "ELLIPSE", "HATCH")
_NOTES = re.compile(
    r".*(TEXT|DIMENSION|LEADER)|ATTDEF|ATTRIB|TOLERANCE|ACAD_TABLE|POINT|XLINE|RAY|VIEWPORT|LIGHT"
)

Clips = tuple[Any, ...]
"""Polygons, outside any of which nothing is shown."""


def load(path: str) -> Any:
    """ezdxf opens no file that a drawing refers to, unless it is asked to."""
    data = read_bytes(path, _MAX_BYTES)
    if data.startswith(b"AC10"):
        raise InputError("it is a DWG file, whatever its name; save it as DXF")
    is_binary = data.startswith(b"AutoCAD Binary DXF")
    records: list[list[Any]] = [[]]
    for tag in binary_tags_loader(data) if is_binary else ascii_tags_loader(_text(data)):
        is_title = tag.code == 2 and records[-1] in ([(0, "SECTION")], [(0, "TABLE")])
        if tag.code in (0, 9) or is_title:
            tag = DXFTag(tag.code, tag.value.upper())
        elif tag.code in (2, 8):
            tag = DXFTag(tag.code, decode_mif_to_unicode(decode_dxf_unicode(tag.value)))
        if tag.code == 0:
            records.append([])
        records[-1].append(tag)
    tags = [tag for record in records[1:] for tag in _marked(record)]
    # ezdxf skips what follows a subclass marker unless the header names a release that has them.
    if any(tag == (100, "AcDbEntity") for tag in tags):
        if (2, "HEADER") not in tags:
            tags[:0] = DXFTag(0, "SECTION"), DXFTag(2, "HEADER"), DXFTag(0, "ENDSEC")
        if (9, "$ACADVER") not in tags:
            at = tags.index((2, "HEADER")) + 1
            tags[at:at] = DXFTag(9, "$ACADVER"), DXFTag(1, "")
        at = tags.index((9, "$ACADVER")) + 1
        tags[at] = DXFTag(1, max(tags[at].value, "AC1015"))
    document = Drawing.load(tag_reorder_layer(iter(tags)))  # OpenSCAD wrote both x before y.
    _expanded_size(document.modelspace(), {}, 0)
    return document


def _text(data: bytes) -> io.StringIO:
    """UTF-8 since release 2007, and before that in the code page that the header names."""
    text = decoded(data)
    page = re.search(rb"\$DWGCODEPAGE\s+3\s+(?:ANSI_|DOS)(\d+)", data, re.IGNORECASE)
    if page and data.decode(errors="ignore").encode() != data:
        with suppress(LookupError):
            text = data.decode(f"cp{int(page[1])}", "backslashreplace").rstrip("\x1a")
    return io.StringIO("\n".join(map(str.strip, re.split(r"\r\n?|\n", text.strip()))) + "\n")


def _marked(record: list[Any]) -> list[Any]:
    """With the subclass markers that simple programs leave out, and that ezdxf needs."""
    if record[0].value not in _NEEDS_MARKERS or sum(tag.code == 100 for tag in record) > 1:
        return record
    common = [tag for tag in record if tag.code in (8, 60, 67)]
    own = [tag for tag in record if tag.code not in (0, 5, 8, 60, 67, 100)]
    first = [tag for tag in record if tag.code in (0, 5)]
    return [*first, DXFTag(100, "AcDbEntity"), *common, DXFTag(100, "AcDbCurve"), *own]


def _expanded_size(entities: Iterable[Any], known: dict[str, int], depth: int) -> int:
    """How many entities there are, with every block reference replaced by a copy."""
    if depth > _DEEPEST:
        raise InputError(f"its blocks refer to themselves, or nest over {_DEEPEST} deep")
    size = 0
    for entity in entities:
        size += max(len(entity), 1) if entity.dxftype() in ("POLYLINE", "LWPOLYLINE") else 1
        if entity.dxftype() == "INSERT":
            name, block = entity.dxf.name, entity.block()
            if block is None or block.block.is_xref or block.block.is_xref_overlay:
                raise InputError(
                    f"the block {quoted(name)} is not in the file, and no other file is opened; "
                    "bind it, and save again"
                )
            if name not in known:
                known[name] = _expanded_size(block, known, depth + 1)
            size += max(known[name], 1) * entity.dxf.row_count * entity.dxf.column_count
        check_piece_count(size)
    return size


def layer_key(name: str) -> str:
    """Case is ignored letter by letter, so that Maße and Masse stay two layers."""
    letters = unicodedata.normalize("NFC", name).lower()
    return "".join(each if each == "ß" else each.casefold() for each in letters)


def shown(document: Any, named: set[str]) -> Iterator[tuple[Any, Any, str, Clips]]:
    """Each entity with its matrix, layer and clips. Named layers count as on and thawed."""
    table = {layer_key(each.dxf.name): each for each in document.layers}

    def placed(entities: Any, matrix: Any, holder: str, clips: Clips) -> Iterator[Any]:
        for entity in entities:
            is_unknown = isinstance(entity, DXFTagStorage)
            own = (
                entity.graphic_properties() if is_unknown else entity.dxf.all_existing_dxf_attribs()
            )
            # Within a block, layer 0 stands for the layer of the reference.
            layer = holder if own.get("layer", "0") == "0" else own["layer"]
            state = None if layer_key(layer) in named else table.get(layer_key(layer))
            if _NOTES.fullmatch(entity.dxftype()) or own.get("invisible"):
                continue
            if state and state.is_frozen():
                continue
            if entity.dxftype() == "INSERT":  # A layer that is only off hides no other layer.
                within = clips + _clips(entity, entity.matrix44() @ matrix)
                for copy in entity.multi_insert() if entity.mcount > 1 else [entity]:
                    yield from placed(entity.block(), copy.matrix44() @ matrix, layer, within)
            elif not (state and state.is_off()):
                yield entity, matrix, layer, clips

    return placed(document.modelspace(), Matrix44(), "0", ())


def _clips(insert: Any, matrix: Any) -> Clips:
    clip = XClip(insert)
    if not clip.is_clipping_enabled:
        return ()
    if insert.mcount > 1 or clip.is_inverted_clip:  # The format's reference describes neither.
        raise InputError(
            f"the block {quoted(insert.dxf.name)} has a clip (XCLIP) that is inverted or on an "
            "array; explode and trim it"
        )
    corners = matrix.transform_vertices(clip.get_block_clipping_path().vertices)
    return (shapely.make_valid(shapely.Polygon([(each.x, each.y) for each in corners])),)

"""The text of a geometry file, however it was encoded."""

import codecs

from parshift.errors import InputError

MAX_BYTES, MAX_VERTICES = 64 * 2**20, 2_000_000
"""A larger file is refused before it is parsed, to bound the time and the memory."""

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: str, limit: int = MAX_BYTES) -> str:
    return decoded(read_bytes(path, limit))


def read_bytes(path: str, limit: int) -> bytes:
    with open(path, "rb") as file:
        data = file.read(limit + 1)
    check_file_size(len(data), limit)
    return data


def decoded(data: bytes) -> str:
    if data.startswith(_WORKBOOK_SIGNATURES):
        raise InputError("it is a workbook or an archive, not text; save it as CSV")
    text = data.decode(_encoding(data), errors="replace")
    if "\0" in text:
        raise InputError("it is not a text file")
    return text.replace("\N{ZERO WIDTH NO-BREAK SPACE}", "").rstrip("\x1a")


def check_file_size(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"it is larger than the limit of {limit // 2**20} MiB")


def check_vertex_count(count: int, things: str = "vertices") -> None:
    if count > MAX_VERTICES:
        raise InputError(f"it has more {things} than the limit of {MAX_VERTICES:,}")


def _encoding(data: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return name
    # Unmarked UTF-16: digits and separators have a zero in every other byte.
    for name, high_bytes in (("utf-16-le", data[1::2]), ("utf-16-be", data[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"  # code pages differ only in letters, which no coordinate holds
    return "utf-8"

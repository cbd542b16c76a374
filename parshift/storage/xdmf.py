"""The XDMF file that lets ParaView or VisIt open a result. It holds no data of its own.

Modes are steps in time, so that a reader loads one at a time however many there are. Every
grid is written as 3D, because readers disagree on which plane a 2D one lies in. It lists its
coordinates, because VisIt reads an origin and a spacing with x first, and ParaView with z first.
A skew lattice is a curvilinear grid, which lists those of every node.
"""

import os
import re
import zlib
from collections.abc import Mapping, Sequence

from parshift.geometry.lattice import Lattice
from parshift.storage.derived import POINTS
from parshift.storage.fields import array_shape
from parshift.storage.layout import INSIDE

_HEADER = '<?xml version="1.0" encoding="UTF-8"?>\n<!-- Written by parshift: {:08x} -->\n'
_REAL = 'NumberType="Float" Precision="8"'
_NOT_IN_XML = "[\0-\x1f\ud800-\udfff\ufffe\uffff]"


def xdmf_path(result: str) -> str | None:
    """None if XML can't spell the result's name."""
    if re.search(_NOT_IN_XML, os.path.basename(result)):
        return None
    return result.rpartition(".")[0] + ".xdmf"


def is_ours(path: str, result: str) -> bool:
    """Whether we wrote this file for a result of that name, and nobody has edited it."""
    if not os.path.isfile(path):
        return False
    try:
        with open(path, encoding="utf-8", newline="") as stream:
            header = stream.read(len(_HEADER.format(0)))
            return "parshift" in header and header == _header(result, stream.read())
    except (OSError, UnicodeError):
        return False


def write_xdmf(
    path: str, result: str, lattice: Lattice, counts: Mapping[str, int], times: Sequence[int]
) -> None:
    """`counts` gives each dataset's number of functions. A single one is shown at every time.

    The dataset `POINTS`, if there is one, gives the places of the nodes.
    """
    from html import escape

    source = escape(f"./{os.path.basename(result)}", quote=False)
    if ":" in source:  # What precedes a first colon is read as the kind of storage.
        source = f"FILE:{source}"
    steps = [
        _grid(source, lattice, counts, position, time) for position, time in enumerate(times or [0])
    ]
    body = (
        '<Xdmf Version="2.0">\n<Domain>\n'
        '<Grid Name="modes" GridType="Collection" CollectionType="Temporal">\n'
        f"{''.join(steps)}</Grid>\n</Domain>\n</Xdmf>\n"
    )
    with open(path, "w", encoding="utf-8", newline="") as stream:
        stream.write(_header(result, body) + body)


def _header(result: str, body: str) -> str:
    """It holds a checksum of the result's name and of the body, which `is_ours` verifies."""
    return _HEADER.format(zlib.crc32((os.path.basename(result) + body).encode()))


def _grid(
    source: str, lattice: Lattice, counts: Mapping[str, int], position: int, time: int
) -> str:
    missing, nodes = 3 - lattice.dim, array_shape(lattice.whole)
    box = _spaced(*[1] * missing, *nodes)

    def function(name: str, number: int) -> str:
        start = number, *[0] * lattice.dim
        slab = _spaced(*start, *[1] * len(start), 1, *nodes)
        return (
            f'<DataItem ItemType="HyperSlab" Dimensions="{box}" {_REAL}>\n'
            f'<DataItem Dimensions="3 {len(start)}" NumberType="Int" Format="XML">{slab}'
            "</DataItem>\n"
            f'<DataItem Dimensions="{_spaced(counts[name], *nodes)}" {_REAL} Format="HDF">'
            f"{source}:/{name}</DataItem></DataItem>"
        )

    if POINTS in counts:
        topology, geometry = "3DSMesh", "X_Y_Z"
        axes = [function(POINTS, axis) for axis in range(3)]
    else:
        topology, geometry = "3DRectMesh", "VXVYVZ"
        axes = [
            f'<DataItem Dimensions="{count}" {_REAL} Format="HDF">{source}:/{name}</DataItem>'
            for name, count in zip("xyz", lattice.shape, strict=False)
        ]
        axes += [f'<DataItem Dimensions="1" {_REAL} Format="XML">0</DataItem>'] * missing
    lines = [
        f'<Grid Name="mode" GridType="Uniform"><Time Value="{time}"/>',
        f'<Topology TopologyType="{topology}" Dimensions="{box}"/>',
        f'<Geometry GeometryType="{geometry}">',
        *axes,
        "</Geometry>",
        f'<Attribute Name="{INSIDE}" Center="Node"><DataItem Dimensions="{box}" NumberType="Char" '
        f'Precision="1" Format="HDF">{source}:/{INSIDE}</DataItem></Attribute>',
    ]
    for name, count in counts.items():
        if count and name != POINTS:
            plural, joint, part = name.partition("_")
            lines += [
                f'<Attribute Name="{plural.removesuffix("s")}{joint}{part}" Center="Node">',
                f"{function(name, min(position, count - 1))}</Attribute>",
            ]
    return "\n".join([*lines, "</Grid>\n"])


def _spaced(*numbers: float) -> str:
    return " ".join(map(str, numbers))

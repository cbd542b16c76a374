"""DXF files give what a viewer shows, with exact curves, or are refused with the cause."""

import math

import ezdxf
import numpy as np
import pytest
from geometry.sampling import assert_same, sampled

from parshift.errors import InputError
from parshift.geometry.records import from_record, to_record
from parshift.readers.parse import parse_domain


def dxf(folder, draw, version="R2010", **saving):
    document = ezdxf.new(version)
    draw(document.modelspace())
    document.saveas(folder / "shape.dxf", **saving)
    return str(folder / "shape.dxf")


def measures(path):
    return parse_domain(path).boundary().measures()


def stadium_in_pieces(space):
    space.add_arc((1, 0), 1, 270, 90)
    space.add_line((-1, -1), (1, -1))
    space.add_arc((1, 0), 1, 270, 90, dxfattribs={"extrusion": (0, 0, -1)})  # A mirror image.
    space.add_line((-1, 1), (1, 1))
    space.add_line((1, 1), (-1, 1))
    space.add_text("R1")


def stadium_in_blocks(space):
    cap = space.doc.blocks.new("cap")
    cap.add_lwpolyline([(0, -2, 0), (2, -2, 1), (2, 2, 0), (0, 2, 0)], "xyb")
    for angle in (0, 180):
        space.add_blockref("cap", (0, 0), {"xscale": 0.5, "yscale": 0.5, "rotation": angle})
    space.doc.layers.add("notes").off()
    space.add_line((0, -3), (0, 3), dxfattribs={"layer": "notes"})
    space.add_solid([(0, 0), (1, 0), (0, 1)], dxfattribs={"layer": "notes"})


BULGES = [(-1, -1, 0), (1, -1, 1), (1, 1, 0), (-1, 1, 1)]
STADIUMS = {
    "bulges": lambda f: dxf(f, lambda s: s.add_lwpolyline(BULGES, "xyb", close=True)),
    "binary": lambda f: dxf(f, stadium_in_pieces, fmt="bin"),
    "release 12": lambda f: dxf(f, lambda s: s.add_polyline2d(BULGES, "xyb", close=True), "R12"),
    "pieces": lambda f: dxf(f, stadium_in_pieces),
    "blocks": lambda f: dxf(f, stadium_in_blocks),
}


@pytest.mark.parametrize("name", STADIUMS)
def test_a_stadium_however_it_is_drawn(tmp_path, name):
    domain = from_record(to_record(parse_domain(STADIUMS[name](tmp_path))))
    assert domain.boundary().measures() == pytest.approx((4 + math.pi, 4 + math.tau), rel=1e-13)
    for grid in (21, 32):
        assert_same(sampled(domain, grid), sampled("stadium", grid), 1e-10)


def test_ellipses_and_splines_are_exact(tmp_path):
    nurbs = dxf(tmp_path, lambda space: space.add_ellipse((3, 1), (1.2, 1.6), 0.5).to_spline())
    assert measures(nurbs)[0] == pytest.approx(math.tau, rel=1e-13)
    ellipse = dxf(tmp_path, lambda space: space.add_ellipse((0, 0), (2, 0), 0.5))
    assert_same(sampled(parse_domain(ellipse), 25), sampled("ellipse:2,1", 25), 1e-10)


def test_rounded_ends_are_joined(tmp_path):
    def draw(space):
        space.add_arc((0, 0), 1, 0, 60)
        space.add_line((0, 0), (0.5, 0.866025))
        space.add_line((0, 0), (1, 0))

    assert measures(dxf(tmp_path, draw))[0] == pytest.approx(math.pi / 6, rel=1e-6)


def endless_block(space):
    space.doc.blocks.new("a").add_blockref("a", (0, 0))
    space.add_blockref("a", (0, 0))


def huge_array(space):
    space.doc.blocks.new("a").add_circle((0, 0), 0.1)
    space.add_blockref("a", (0, 0)).grid((10_000, 10_000), (1, 1))


def outside_block(space):
    space.doc.add_xref_def("other.dxf", "other")
    space.add_blockref("other", (0, 0))


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        (lambda s: s.add_arc((1, 1), 2, 0, 270), r"ARC .* on layer '0' is open.* at \(3, 1\)"),
        (lambda s: [s.add_line((0, 0), end) for end in np.eye(3)[:, :2] + 1], "three or more"),
        (lambda s: s.add_polyline3d([(0, 0, 0), (1, 0, 0), (0, 1, 1)], close=True), "z values"),
        (lambda s: s.add_3dface([(0, 0, 0), (1, 0, 0), (0, 1, 1)]), r"as \.stl"),
        (endless_block, "refer to themselves"),
        (huge_array, "than the limit"),
        (outside_block, "no other file is opened"),
    ],
)
def test_an_unclear_dxf_is_refused(tmp_path, draw, cause):
    with pytest.raises(InputError, match=cause):
        parse_domain(dxf(tmp_path, draw))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_dxf_as_editors_save_it(tmp_path, encoding):
    path = tmp_path / "shape.dxf"
    text = "0|section|2|entities|0|circle|8|Tür|10|1|20|2|40|3|0|endsec|0|eof"
    path.write_bytes(text.replace("|", " \r\n").encode(encoding))
    assert measures(str(path))[0] == pytest.approx(9 * math.pi, rel=1e-14)
    path.write_bytes(text[:-15].replace("|", "\n").encode(encoding))
    with pytest.raises(InputError, match="not a whole"):
        parse_domain(str(path))


def test_a_spline_through_fit_points_may_be_closed(tmp_path):
    def draw(space):
        angles = np.arange(24) * math.tau / 24
        space.add_spline(np.column_stack([np.cos(angles), np.sin(angles)])).closed = True

    assert measures(dxf(tmp_path, draw))[0] == pytest.approx(math.pi, rel=1e-4)

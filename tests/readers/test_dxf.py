"""DXF files give what a viewer shows, with exact curves, or are refused with the cause."""

import math
from pathlib import Path

import ezdxf
import numpy as np
import pytest
from ezdxf.xclip import XClip
from geometry.sampling import assert_same, sampled

from parshift.errors import InputError
from parshift.geometry.records import from_record, to_record
from parshift.readers.dxf_file import read_dxf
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


def square(space, side=8, corner=(0, 0), **attributes):
    corners = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]) * side + corner
    return space.add_lwpolyline(corners.tolist(), close=True, dxfattribs=attributes)


def read(folder, draw, *layers, **saving):
    """The area and the warnings."""
    domain = read_dxf(dxf(folder, draw, **saving), layers)
    return pytest.approx(domain.boundary().measures()[0], rel=1e-11), " ".join(domain.doubts)


@pytest.mark.parametrize(
    ("name", "used", "encoding"),
    [
        ("Maß", "maß", "cp1252"),
        ("Оси", "оСИ", "cp1251"),
        ("寸法", "\\U+5BF8\\U+6CD5", "cp932"),
        ("Όψις", "ΌΨΙΣ", "cp1252"),
    ],
)
@pytest.mark.parametrize("fmt", ["asc", "bin"])
def test_a_hidden_layer_in_any_script(tmp_path, name, used, encoding, fmt):
    def draw(space):
        space.doc.encoding = encoding
        space.doc.layers.add(name).off()
        square(space, layer="Mass")
        space.add_circle((4, 4), 1).dxf.unprotected_set("layer", used)

    assert read(tmp_path, draw, version="R2000", fmt=fmt) == (64, "")
    assert read(tmp_path, draw, "MASS", name, version="R2000", fmt=fmt) == (64 - math.pi, "")


@pytest.mark.parametrize(("state", "area"), [("on", 59), ("off", 63), ("freeze", 64)])
def test_only_freezing_hides_the_other_layers_of_a_block(tmp_path, state, area):
    def draw(space):
        inner, outer = map(space.doc.blocks.new, ("inner", "outer"))
        square(inner, 1, (1, 1), layer="holes")
        square(inner, 2, (4, 4))
        outer.add_blockref("inner", (0, 0))
        getattr(space.doc.layers.add("parts"), state)()
        space.add_blockref("outer", (0, 0), {"layer": "parts"})
        square(space)

    found, warnings = read(tmp_path, draw)
    assert found == area
    assert ("were all taken" in warnings) == (area < 64)


@pytest.mark.parametrize("scale", [1e-12 / 3, 1, 1e9 / 7])
@pytest.mark.parametrize("count", [4, 6])
def test_a_periodic_spline_with_knots_at_any_scale(tmp_path, scale, count):
    """Four parabolas, each of which cuts a sixth from its quarter of the square."""

    def draw(space):
        spline = space.add_spline(degree=2)
        spline.control_points = ([(0, 0, 0), (2, 0, 0), (2, 2, 0), (0, 2, 0)] * 2)[:count]
        spline.knots = scale * np.arange(5 if count == 4 else 9)
        spline.weights, spline.closed = [scale] * count, True

    assert read(tmp_path, draw) == (10 / 3, "")


def test_fit_points_with_end_tangents(tmp_path):
    """Hermite's cubic has x = 3t² - 2t³ and y = t - t², and ∫ y dx = 1/5."""

    def draw(space):
        spline = space.add_spline([(0, 0), (1, 0)])
        spline.dxf.start_tangent, spline.dxf.end_tangent = (0, 5, 0), (0, -1, 0)
        space.add_line((0, 0), (1, 0))

    assert read(tmp_path, draw) == (0.2, "")


@pytest.mark.parametrize("kind", ["add_polyline2d", "add_polyline3d"])
def test_a_fitted_polyline_is_drawn_without_its_frame(tmp_path, kind):
    def draw(space):
        polyline = getattr(space, kind)(
            [(0, 0), (9, 0), (0, 9), (1, 1), (3, 1), (1, 4)], close=True
        )
        for vertex, flag in zip(polyline.vertices, [16, 16, 16, 8, 1, 8], strict=True):
            vertex.dxf.flags |= flag

    assert read(tmp_path, draw) == (3, "")


@pytest.mark.parametrize("header", ["", "0|SECTION|2|HEADER|9|$ACADVER|1|AC1009|0|ENDSEC|"])
@pytest.mark.parametrize("markers", ["8|a", "100|AcDbEntity|8|a|100|AcDbPolyline"])
def test_a_file_without_tables(tmp_path, header, markers):
    text = f"{header}0|SECTION|2|ENTITIES|0|LWPOLYLINE|{markers}|90|3|70|1|10|0|20|0|10|4|20|0|"
    text += "10|0|20|3|0|CIRCLE|8|a|10|1|20|1|40|.5|0|CIRCLE|67|1|10|0|20|0|40|9|0|ENDSEC|0|EOF"
    (tmp_path / "a.dxf").write_text(text.replace("|", "\n"))
    assert measures(str(tmp_path / "a.dxf"))[0] == pytest.approx(6 - math.pi / 4, rel=1e-13)


def wide(rows, width, close=True):
    return lambda s: s.add_lwpolyline(rows, "xyb", close=close, dxfattribs={"const_width": width})


def circular_segment(radius, distance):
    return radius**2 * math.acos(distance / radius) - distance * math.sqrt(radius**2 - distance**2)


@pytest.mark.parametrize(
    ("draw", "area", "warning"),
    [
        (wide([(-2, 0, 1), (2, 0, 1)], 1), 4 * math.pi, "band"),
        (wide([(-1, 0, 1), (1, 0, 1)], 2), 4 * math.pi, "band"),
        (wide(BULGES, 0.5), (4 + math.tau) / 2, "band"),
        (wide([(0, 0, 0), (4, 0, 0), (0, 3, 0)], 0.5), 6, "band"),
        (wide([(0, 0, 0), (4, 0, 0), (4, 3, 0)], 1, close=False), 7, "band"),
        (
            wide([(-4, 0, 0), (4, 0, 1)], 1),
            math.pi * 4.5**2 - circular_segment(4.5, 0.5) - circular_segment(3.5, 0.5),
            "band",
        ),
        (lambda s: s.add_polyline2d([(0, 0, 1, 1), (2, 0, 3, 0), (4, 0)], "xyse"), 5, "band"),
        (wide(BULGES, 0.05), 4 + math.pi, "centre line was taken"),
    ],
)
def test_a_wide_polyline(tmp_path, draw, area, warning):
    found, doubts = read(tmp_path, draw)
    assert found == area
    assert warning in doubts


def with_hole(fill):
    fill.paths.add_polyline_path(BULGES)
    fill.paths.add_polyline_path([(0, 0), (0.5, 0), (0, 0.5)])


def edges(space):
    path = space.add_hatch().paths.add_edge_path()
    path.add_line((0, 0), (0, 1))
    path.add_ellipse((0, 0), (2, 0), 0.5, 45, 90, ccw=False)  # The last side is left to the viewer.


def solids(space):
    space.add_solid([(0, 0), (2, 0), (0, 2), (2, 2)])
    space.add_trace([(1, 1), (3, 1), (1, 3), (3, 3)])
    space.add_solid([(0, 0), (0, 2), (-1, 0)])


def plugged(space):
    with_hole(space.add_hatch())
    space.add_solid([(0, 0), (0.5, 0), (0, 0.5)])


@pytest.mark.parametrize(
    ("draw", "area"),
    [
        (lambda s: with_hole(s.add_hatch()), 3.875 + math.pi),
        (lambda s: with_hole(s.add_mpolygon()), 3.875 + math.pi),
        (edges, math.atan(0.5)),
        (solids, 8),
        (plugged, 4 + math.pi),
    ],
)
def test_filled_areas(tmp_path, draw, area):
    assert read(tmp_path, draw)[0] == area


def test_what_is_left_out_is_named_unless_it_cannot_matter(tmp_path):
    def plain(space):
        space.add_lwpolyline(BULGES, "xyb", close=True)
        space.add_hatch().paths.add_polyline_path(BULGES)
        space.add_linear_dim((0, 3), (-1, 1), (1, 1)).render()

    def more(space):
        plain(space)
        with_hole(space.add_hatch())
        space.add_wipeout([(0, 0), (1, 1)])
        space.add_point((0, 0))

    assert read(tmp_path, plain) == (4 + math.pi, "")
    path = Path(dxf(tmp_path, more))
    path.write_text(path.read_text().replace("\nPOINT\n", "\nNOVELTY\n"))
    assert "1 HATCH, 1 WIPEOUT, 1 NOVELTY" in read_dxf(str(path)).doubts[0]


def test_a_clipped_block(tmp_path):
    def clipped(right, is_inverted=False):
        def draw(space):
            block = space.doc.blocks.new("two")
            square(block, 1)
            square(block, 2, (3, 0))
            clip = XClip(space.add_blockref("two", (5, 7), {"rotation": 30, "xscale": 2}))
            clip.set_block_clipping_path([(-1, -1), (right, 3)])
            if is_inverted:
                clip.invert_clipping_path(ignore_acad_compatibility=True)

        return draw

    assert read(tmp_path, clipped(2)) == (2, "")
    with pytest.raises(InputError, match="inverted"):
        read(tmp_path, clipped(2, is_inverted=True))
    with pytest.raises(InputError, match=r"XCLIP\) cuts the LWPOLYLINE"):
        read(tmp_path, clipped(4))


def test_the_only_layer_with_outlines_is_taken(tmp_path):
    def draw(space):
        square(space, layer="Cut")
        for at in (0, 4, 8):
            space.add_line((-2, at), (10, at), {"layer": "guides"})
            space.add_line((at, -2), (at, 10), {"layer": "guides"})

    area, doubts = read(tmp_path, draw)
    assert area == 64
    assert "only the layer 'Cut'" in doubts
    assert read(tmp_path, draw, "cUT") == (64, "")
    with pytest.raises(InputError, match=r"no layer 'cat'.*'Cut', 'guides'"):
        read(tmp_path, draw, "cat")


@pytest.mark.parametrize(("sides", "short"), [(3, 0), (4, 0.1), (4, -0.1)])
def test_holes_do_not_stand_in_for_a_broken_outline(tmp_path, sides, short):
    def draw(space):
        space.add_circle((1, 1), 1, {"layer": "holes"})
        for turn in 1j ** np.arange(sides):
            ends = turn * np.array([4 - 4j, 4 + (4 - short) * 1j])
            space.add_line(*zip(ends.real, ends.imag, strict=True), {"layer": "rim"})

    with pytest.raises(InputError, match=rf"is open.*'holes' \(1 CIRCLE.*'rim' \({sides} LINE"):
        read(tmp_path, draw)


def test_a_line_may_give_both_x_before_y(tmp_path):
    ends = ((0, 4, 0, 0), (4, 0, 0, 3), (0, 0, 3, 0))
    lines = "".join("0|LINE|8|0|10|{}|11|{}|20|{}|21|{}|".format(*each) for each in ends)
    (tmp_path / "a.dxf").write_text(
        f"0|SECTION|2|ENTITIES|{lines}0|ENDSEC|0|EOF".replace("|", "\n")
    )
    assert measures(str(tmp_path / "a.dxf")) == pytest.approx((6, 12))

"""WKT and GeoJSON files, and the limit on vertices."""

import json

import pytest
import shapely

from parshift import InputError
from parshift.readers.parse import parse_domain

OUTER, HOLE = [[0, 0], [3, 0], [3, 3], [0, 3], [0, 0]], [[1, 1], [2, 1], [2, 2], [1, 1]]
OTHER = [[3, 3], [4, 3], [4, 4], [3, 3]]
A, B = "((0 0,3 0,3 3,0 3,0 0),(1 1,2 1,2 2,1 1))", "((3 3,4 3,4 4,3 3))"
FIRST = {"type": "Polygon", "coordinates": [OUTER, HOLE]}
RAISED = {"type": "Polygon", "coordinates": [[[*point, 7] for point in OTHER]]}
FEATURES = [{"type": "Feature", "geometry": each} for each in (FIRST, None, RAISED)]


def read(folder, name, text, encoding="utf-8"):
    (folder / name).write_text(text, encoding=encoding)
    return parse_domain(str(folder / name))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.wkt", f"MULTIPOLYGON ({A}, {B})"),
        ("a.WKT", f"# plan\r\nSRID=4326;polygon{A}\r\n\r\npolygon {B};\r\n"),
        ("a.wkt", f'WKT\n"POLYGON {A}"\n"POLYGON Z ((3 3 1,4 3 1,4 4 1,3 3 1))"'),
        ("a.wkt", f"POLYGON {A} POLYGON M ((3 3 0,4 3 1,4 4 2,3 3 3))"),
        ("a.wkt", f"POLYGON {A} SRID=0;MULTIPOLYGONM(((3 3 0,4 3 1,4 4 NaN,3 3 3)))"),
        ("a.wkt", f"POLYGON {A} TRIANGLE ZM ((3 3 1 0,4 3 1 1,4 4 1 2,3 3 1 3))"),
        ("a.wkt", f"POLYGON {A} POLYGON((3 3 1 0,4 3 1 1,4 4 1 2,3 3 1 3))"),
        ("a.wkt", f"POLYGON {A} GEOMETRYCOLLECTION M (POLYGON M ((3 3 0,4 3 1,4 4 2,3 3 3)))"),
        ("a.wkt", f"GEOMETRYCOLLECTION (POLYGON {A}, POLYGON EMPTY, MULTIPOLYGON ({B}))"),
        ("a.geojson", json.dumps({"type": "FeatureCollection", "features": FEATURES})),
        ("a.geojson", f"// plan\n{json.dumps(FIRST)[:-1]},}} {json.dumps(RAISED)}"),
        ("a.geojson", "\n".join(map(json.dumps, FEATURES))),
        (
            "a.geojson",
            json.dumps({"type": "MultiPolygon", "coordinates": [[OUTER, HOLE], [OTHER]]}),
        ),
    ],
)
def test_every_spelling_gives_the_same_rings(tmp_path, name, text, encoding):
    rings = read(tmp_path, name, text, encoding).rings
    assert [ring.tolist() for ring in rings] == [OUTER[:-1], HOLE[:-1], OTHER[:-1]]
    assert sum(shapely.Polygon(ring).area for ring in rings) == 10


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.wkt", "POLYGON ((0 0,2 2,2 0,0 2,0 0))", r"crosses itself at \(1, 1\)"),
        ("a.wkt", f"POLYGON {A} POLYGON ((3 0,4 0,3 3,3 0))", "share a side at"),
        ("a.wkt", f"POLYGON {A} POLYGON ((2 2.5,5 2,5 3,2 2.5))", "overlap"),
        ("a.wkt", f"POLYGON {A} LINESTRING (0 0,1 1)", "LineString"),
        ("a.wkt", "POLYGON Z ((0 0 0,1 0 0,1 1 1,0 0 0))", "z values vary"),
        ("a.wkt", f"POLYGON {A[:-1]}", "cut short"),
        ("a.wkt", "POLYGON ZM ((0 0 0 5,1 0 0 5,1 1 1 5,0 0 0 5))", "z values vary"),
        ("a.wkt", "POLYGON M EMPTY", "no polygon"),
        ("a.wkt", "POLYGON EMPTY", "no polygon"),
        ("a.wkt", "POLYGON ((0 0,1 x,1 1,0 0))", "not WKT"),
        ("a.geojson", '{"type": "Polygon"}', "missing"),
        ("a.geojson", '{"type": "Polygon", "coordinates": [[0, 0], [1, 0]]}', "positions"),
        ("a.geojson", '{"type": ', "not JSON"),
        ("a.csv", "Point,x\n1,0\n2,5\n3,0", "an index and one coordinate"),
    ],
)
def test_faults_are_named(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, text)


@pytest.mark.parametrize(("name", "vertex"), [("a.csv", "1 1\n"), ("a.wkt", "1 1,")])
def test_too_many_vertices_are_refused_unread(tmp_path, name, vertex):
    with pytest.raises(InputError, match="limit of 2,000,000"):
        read(tmp_path, name, vertex * 2_000_001)

"""Closed surfaces from OBJ, OFF and PLY files."""

import struct

import numpy as np
import pytest
import trimesh
from geometry.sampling import assert_same, sampled

from parshift.errors import InputError
from parshift.readers.parse import parse_domain

# A prism over a U, whose two ends no fan of triangles covers.
U = [(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (0, 2), (0, 1)]
VERTICES = [(x, y, z) for z in (0, 0.7) for x, y in U]
FACES = [
    [*range(9)],
    [*range(9, 18)],
    *([k, (k + 1) % 9, (k + 1) % 9 + 9, k + 9] for k in range(9)),
]
SAME = "not (1 <= x <= 2 and y >= 1)", "0:3,0:2,0:0.7"


def rows(items, form):
    return "".join(form.format(" ".join(map(str, item)), len(item)) + "\n" for item in items)


def ply_header(encoding):
    return (
        f"ply\nformat {encoding} 1.0\ncomment TextureFile none.png\nelement vertex 18\n"
        "property float x\nproperty float y\nproperty float z\nelement face 11\n"
        "property list uchar int vertex_indices\nproperty uchar red\nend_header\n"
    )


def binary_ply(order):
    header = ply_header(f"binary_{'little' if order == '<' else 'big'}_endian").encode()
    faces = (struct.pack(f"{order}B{len(face)}iB", len(face), *face, 9) for face in FACES)
    return header + np.array(VERTICES, f"{order}f4").tobytes() + b"".join(faces)


OBJ = "# Körper\nmtllib none.mtl\no U\n" + rows(VERTICES, "v {}")
TEXTS = {
    "a.obj": OBJ + rows([[f"{k + 1}/1/1" for k in face] for face in FACES], "f {}"),
    "b.OBJ": OBJ + rows([[k - 18 for k in face] for face in FACES], "f \\\n{}"),
    "a.off": "OFF\n# U\n18 11 0\n" + rows(VERTICES, "{}") + rows(FACES, "{1} {0} 0.5 0 0"),
    "b.off": "COFF 18 11\n" + rows(VERTICES, "{} 9 9 9 9") + rows(FACES, "{1} {0}"),
    "a.ply": ply_header("ascii") + rows(VERTICES, "{}") + rows(FACES, "{1} {0} 255"),
}
POINTS, COUNTED = rows(VERTICES, "{}"), rows(FACES, "{1} {0}")
CURVE = "cstype bspline\ndeg 1\ncurv 0 1 1 2\nparm u 0 0 1 1\nend\n"
SIDES = " ".join(f"{k % 9} {k % 9 + 9}" for k in range(10))
VARIANTS = {
    "a.obj": TEXTS["a.obj"] + f"lod 10\nbevel off\nshadow_obj a.obj\nmaplib a\n{CURVE}f 1 2\n",
    "b.obj": TEXTS["a.obj"].replace("\nf ", "\nfo "),
    "a.off": "OFF\n18 11 27\n" + POINTS.replace("\n", " ") + "\n" + rows(FACES, "{1} {0} 0.5 0 0"),
    "b.off": "OFF\n18 11 0\n" + (POINTS + COUNTED).replace("\n", " "),
    "c.off": "OFF\n" + "\n".join(f"18 11 0 {POINTS}{COUNTED}".split()),
    "d.off": "4OFF\n18 11 0\n" + rows(2 * np.array(VERTICES), "{} 2") + COUNTED,
    "e.off": "nOFF\n3\n18 11 0\n" + POINTS.replace("\n", " ") + COUNTED,
    "f.off": "STCNOFF 18 11 0\n" + rows(VERTICES, "{} 0 0 1\n1 1 1 1 0 0") + COUNTED,
    "g.off": f"OFF\n18 13 2\n{POINTS}2 0 17\n1 5\n{COUNTED}0 1\n1 2\n",
    "h.off": b"OFF BINARY\n"
    + struct.pack(">3i54f", 18, 11, 0, *np.ravel(VERTICES))
    + b"".join(struct.pack(f">{len(face) + 2}if", len(face), *face, 1, 0.5) for face in FACES),
    "a.ply": TEXTS["a.ply"].replace("none.png", "C:\\scans\\\ncomment format binary\nMade by me"),
    "b.ply": binary_ply("<").replace(b"none.png", b"end_header\nobj_info C:\\") + b"\0\0\n",
    "c.ply": ply_header("ascii")
    .replace("face 11", "face 2")
    .replace("end_", "element tristrips 1\nproperty list int int vertex_indices\nend_")
    + POINTS
    + rows(FACES[:2], "{1} {0} 0")
    + f"21 {SIDES} -1\n",
}


def read(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return parse_domain(str(folder / name))


def assert_is_the_prism(domain):
    assert_same(sampled(domain, 11), sampled(parse_domain(*SAME), 11), 1e-9)


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(tmp_path, name):
    text = TEXTS[name]
    for content in (
        text,
        text.upper().replace("\n", "\r\n").encode("utf-16"),
        text.replace("\n", "\r").encode("cp1252"),
    ):
        assert_is_the_prism(read(tmp_path, name, content))


@pytest.mark.parametrize("name", VARIANTS)
def test_what_the_formats_allow(tmp_path, name):
    domain = read(tmp_path, name, VARIANTS[name])
    assert_is_the_prism(domain)
    assert not domain.doubts


def test_another_file_is_not_opened_but_named(tmp_path):
    (doubt,) = read(tmp_path, "a.obj", "call more.obj\n" + TEXTS["a.obj"]).doubts
    assert "line 1, which starts with 'call', was skipped" in doubt


@pytest.mark.parametrize("order", "<>")
def test_binary_faces_of_different_sizes(tmp_path, order):
    assert_is_the_prism(read(tmp_path, "a.ply", binary_ply(order)))


@pytest.mark.parametrize("kind", ["obj", "off", "ply"])
def test_what_trimesh_writes(tmp_path, kind):
    content = trimesh.creation.box(bounds=[(0, 0, 0), (1, 2, 0.3)]).export(file_type=kind)
    assert_same(sampled(read(tmp_path, f"a.{kind}", content), 14), sampled("box:1,2,0.3", 14), 1e-9)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.obj", OBJ, "no faces"),
        ("a.obj", OBJ + "f 1 2 3\n", "not closed"),
        ("a.obj", OBJ + "f 1 2 3\nf 0 1 2\n", "face 2 names a vertex"),
        ("a.obj", OBJ + "v 1 O 2\nf 1 2 3\n", "line 22 should hold numbers"),
        ("a.off", TEXTS["a.off"][:-60], "cut short"),
        ("a.off", "OFF\n99999999999 9 0\n", "cut short"),
        ("a.ply", TEXTS["a.ply"][:-30], "cut short"),
        ("a.ply", binary_ply("<")[:-3], "cut short"),
        ("a.ply", ply_header("ascii").replace("face 11", "face 99999999"), "cut short"),
        ("a.obj", TEXTS["a.obj"] + "surf 0 1 0 1 1 2 3 4\n", "free-form"),
        ("a.off", f"nOFF\n2\n18 11 0\n{POINTS}{COUNTED}", "three dimensions"),
        ("a.off", f"OFF\n18 10 0\n{POINTS}{COUNTED}", "more than its header"),
        ("a.off", VARIANTS["h.off"][:-9], "cut short"),
        ("a.ply", "solid", "no PLY file"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_damaged_mesh_is_refused(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, content)

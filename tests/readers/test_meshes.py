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
        ("a.ply", "solid", "no PLY file"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_damaged_mesh_is_refused(tmp_path, name, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, name, content)

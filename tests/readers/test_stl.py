import numpy as np
import pytest
import trimesh
from geometry.sampling import assert_same, dense, lowest, sampled
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import ConvexHull

from parshift.errors import InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.records import from_record, to_record
from parshift.readers.parse import parse_domain
from parshift.readers.surfaces import closed_surface


def block(low, high):
    corners = np.asarray(trimesh.creation.box().triangles) > 0
    return np.where(corners, high, low).astype(float)


CUBE = block(0, 1)


def binary(triangles):
    rows = np.zeros(len(triangles), [("normal", "<f4", 3), ("at", "<f4", (3, 3)), ("tag", "<u2")])
    rows["at"] = triangles
    return b"solid part".ljust(80) + len(rows).to_bytes(4, "little") + rows.tobytes()


def text(triangles):
    loops = ("".join(f"vertex {x:.17e} {y:.17e} {z:.17e}\n" for x, y, z in t) for t in triangles)
    facets = "".join(f"facet normal 0 0 0\nouter loop\n{each}endloop\nendfacet\n" for each in loops)
    return f"solid vertex 1\n{facets}endsolid vertex 1\n"


@pytest.fixture
def read(tmp_path):
    def reader(data):
        path = tmp_path / "part.STL"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return parse_domain(str(path))

    return reader


SAME_CUBES = {
    "binary": binary(CUBE),
    "tiny": binary(CUBE * 1e-6),
    "far": binary(CUBE + 1e6),
    "rounded": binary(block(0.1, 0.4)),
    "capitals": text(CUBE).upper().replace("\n", "\r"),
    "one line": text(CUBE).replace("\n", " "),
    "utf-16": text(CUBE).replace(".", ",").encode("utf-16"),
    "two solids": text(CUBE[:5]) + text(CUBE[5:]),
    "mixed normals": binary([*CUBE[:5, ::-1], *CUBE[5:]]),
    "repeated": binary([*CUBE, *CUBE]),
    "degenerate": binary([*CUBE, [[5, 5, 5]] * 3, [[0, 0, 0], [2, 0, 0], [3, 0, 0]]]),
    "seams": text(CUBE + 1e-15 * np.random.default_rng(0).random(CUBE.shape)),
}


@pytest.mark.parametrize("name", SAME_CUBES)
def test_a_cube_however_it_is_saved(read, name):
    assert_same(sampled(from_record(to_record(read(SAME_CUBES[name]))), 7), sampled("cube", 7))


@pytest.mark.parametrize("grid", [7, 9, 10])
def test_a_cavity_whose_faces_are_rounded(read, grid):
    hollow = read(binary([*CUBE, *block(1 / 3, 2 / 3)]))
    exact = "x < 1/3 or x > 2/3 or y < 1/3 or y > 2/3 or z < 1/3 or z > 2/3"
    assert_same(sampled(hollow, grid), sampled(exact, grid, "0:1,0:1,0:1"), 1e-6)
    assert hollow.landmarks().hole == pytest.approx(1 / 3)


@pytest.mark.parametrize("gap", [0, 1e-4])
def test_thin_walls_separate(read, gap):
    pair = read(text([*CUBE, *block((1 + gap, 0, 0), (2 + gap, 1, 1))]))
    first, second = lowest(pair, 12, 2)
    assert first == pytest.approx(second, rel=1e-10)


def test_a_faceted_ball_is_nearly_the_ball():
    ball = closed_surface(np.asarray(trimesh.creation.icosphere(5).triangles))
    assert lowest(ball, 15)[0] == pytest.approx(lowest("ball", 15)[0], rel=1e-3)


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.integers(0, 9999), st.sampled_from([5, 7, 9, 10, 13]))
def test_lines_through_edges_and_vertices_of_convex_solids(seed, grid):
    points = np.random.default_rng(seed).integers(0, 5, (9, 3)).astype(float)
    hull = ConvexHull(points)
    solid = closed_surface(points[hull.simplices])
    lattice = lattice_for(solid, grid)
    nodes = np.meshgrid(*(lattice.coordinates(axis) for axis in (2, 1, 0)), indexing="ij")
    depths = -(np.stack(nodes[::-1], axis=-1) @ hull.equations[:, :3].T + hull.equations[:, 3])
    inside, fractions = dense(solid, lattice)
    np.testing.assert_array_equal(inside, depths.min(axis=-1) > 1e-11)
    for direction, found in enumerate(fractions):
        axis, forward = divmod(direction, 2)
        rates = hull.equations[:, axis] * lattice.spacing[axis] * (1 if forward else -1)
        reach = (depths[inside] / np.maximum(rates, 1e-30)).min(axis=1)
        np.testing.assert_allclose(found[inside], np.where(reach < 1 + 1e-10, reach, 0), atol=1e-10)
    patch = (range(1, 3), range(2, lattice.shape[1]), range(2))
    assert_same(dense(solid, lattice, patch), (inside[:2, 2:, 1:3], fractions[:, :2, 2:, 1:3]), 0)


BAD_FILES = {
    r"not closed: 3 edges .* from \(0, 0, ": binary(CUBE[1:]),
    "overlap near": binary([*CUBE, *block(0.5, 1.5)]),
    "shells overlap": binary([*block(0, (2, 1, 1)), *block(0, (1, 2, 1))]),
    "cut short or no STL": binary(CUBE)[:-9],
    "'endsolid' does not follow": text(CUBE).partition("endsolid")[0],
    "line 4 is not three vertices": text(CUBE).replace("endloop", "vertex 0 0 0\nendloop", 1),
    "line 3 has a coordinate": text(CUBE).replace("e+00", "x", 1),
    "not finite": binary(CUBE * np.nan),
    "no triangles": b"",
}


@pytest.mark.parametrize("cause", BAD_FILES)
def test_bad_files_are_refused(read, cause):
    with pytest.raises(InputError, match=cause):
        read(BAD_FILES[cause])


def test_too_many_triangles_are_refused_unread(tmp_path):
    with open(tmp_path / "huge.stl", "wb") as file:
        file.write(bytes(80) + (6_000_000).to_bytes(4, "little"))
        file.truncate(84 + 50 * 6_000_000)
    with pytest.raises(InputError, match="over the limit"):
        parse_domain(str(tmp_path / "huge.stl"))

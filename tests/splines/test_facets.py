"""The cutter for surfaces of triangles, against exact integrals and known eigenvalues."""

import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import ndimage, spatial

import parshift
from parshift.expressions import Expression
from parshift.geometry.graphs import components
from parshift.geometry.grids import lattice_for
from parshift.geometry.surface import Triangles
from parshift.problem.walls.conditions import WallConditions
from parshift.problem.walls.polyhedron import Polyhedron
from parshift.readers.surfaces import closed_surface
from parshift.splines.facets import patches
from parshift.splines.facets.cutting import cut_polyhedron
from parshift.splines.mesh import Box, Mesh, cells_at, find
from parshift.splines.polygons import kernels

pytestmark = pytest.mark.skipif(kernels.compiled is None, reason="needs the compiled kernels")


def turned(triangles, seed):
    rotation = trimesh.transformations.random_rotation_matrix(np.random.default_rng(seed).random(3))
    return triangles @ rotation[:3, :3].T


def box(low, high, subdivisions=0):
    surface = trimesh.creation.box(bounds=[low, high])
    for _ in range(subdivisions):
        surface = surface.subdivide()
    return np.array(surface.triangles)


def voxels(mask):
    """Two triangles for each face between a voxel inside and one outside, facing either way."""
    squares = []
    for axis in range(3):
        lows = np.argwhere(np.diff(mask, axis=axis, prepend=False, append=False))
        s, t = np.delete(np.eye(3), axis, axis=0)
        squares.append(lows[:, None] + np.array([0 * s, s, s + t, 0 * s, s + t, t]))
    return np.concatenate(squares).reshape(-1, 3, 3)


def cut(triangles, grid, levels=0, seed=0, walls=WallConditions(), window=None):  # noqa: B008
    """On a mesh that is refined at random."""
    domain, rng = closed_surface(triangles), np.random.default_rng(seed)
    mesh = Mesh(lattice_for(domain, grid=grid), wrapped=walls.wrapped)
    marked = [rng.integers(np.array(mesh.shape) << level, size=(4, 3)) for level in range(levels)]
    mesh = mesh.with_refined(marked)
    return cut_polyhedron(Polyhedron(domain, walls), mesh, window or mesh.whole)


def volume_of(elements):
    volumes = elements.cell_shares() * 0.125**elements.levels
    return volumes.sum() * elements.mesh.lattice.cell_volume


def body_count(elements):
    return components(len(elements), *elements.links[:2]).max() + 1


def worst_divergence(elements):
    """Over the elements, of a field with high moments and no flux through the faces of a cell."""
    defects = np.zeros((3, len(elements)))
    for axis in range(3):
        is_along = elements.walls.axis == axis
        prisms = elements.volumes.where(elements.volumes.axis == axis)
        volume = patches.volume_rule(prisms, axis, 4, 4)
        wall = patches.wall_rule(
            elements.walls.where(is_along), elements.normals[is_along], axis, 4
        )
        for k in range(3):
            x, y, z = (volume.places[(k + j) % 3] for j in range(3))
            sums = ((1 - 2 * x) * (1 + y * y) * (2 - z) * volume.weights).sum(axis=(1, 2, 3))
            defects[k] += np.bincount(volume.element, sums, len(elements))
            x, y, z = (wall.places[(k + j) % 3] for j in range(3))
            sums = (x * (1 - x) * (1 + y * y) * (2 - z) * wall.weights[k]).sum(axis=(1, 2, 3))
            defects[k] -= np.bincount(wall.element, sums, len(elements))
    return np.abs(defects).max()


GRIDS, LEVELS, SEEDS = st.integers(3, 11), st.integers(0, 3), st.integers(0, 10**6)


@settings(max_examples=16)
@given(GRIDS, LEVELS, SEEDS, st.booleans())
def test_random_voxels_keep_their_volume_and_their_parts(grid, levels, seed, is_turned):
    """They touch in edges and points, enclose cavities, and often lie in the faces of cells."""
    rng = np.random.default_rng(seed)
    mask = rng.random(rng.integers(2, 7, 3)) < rng.uniform(0.3, 0.9)
    mask[0, 0, 0] = True
    elements = cut(turned(voxels(mask), seed) if is_turned else voxels(mask), grid, levels, seed)
    assert volume_of(elements) == pytest.approx(mask.sum(), rel=1e-9)
    assert body_count(elements) == ndimage.label(mask)[1]
    assert worst_divergence(elements) < 1e-9


@settings(max_examples=5)
@given(GRIDS, LEVELS, SEEDS, st.sampled_from([0.5, 0.999]))
def test_a_rough_hollow_shell_with_shuffled_triangles(grid, levels, seed, inner):
    rng, sphere = np.random.default_rng(seed), trimesh.creation.icosphere(2)
    sphere.vertices *= rng.uniform(0.7, 1.3, (len(sphere.vertices), 1))
    triangles = rng.permuted(np.arange(3) + np.zeros((640, 1), int), axis=1)[..., None]
    triangles = np.take_along_axis(np.r_[sphere.triangles, inner * sphere.triangles], triangles, 1)
    elements = cut(triangles, grid, levels, seed)
    assert volume_of(elements) == pytest.approx(sphere.volume * (1 - inner**3), rel=1e-7)
    assert body_count(elements) == 1
    assert worst_divergence(elements) < 1e-9

    mesh, test = elements.mesh, Triangles(closed_surface(triangles))
    units = rng.random((3, 500)) * np.c_[list(mesh.shape)]
    is_inside = test.contains(np.array(mesh.lattice.points(units)))
    assert np.array_equal(elements.locate(units)[0] >= 0, is_inside)
    every = np.arange(len(elements))
    assert np.array_equal(elements.locate(elements.inner_points(every))[0], every)


TOUCHING = {
    "a whole face": ([((0, 0, 0), (1, 1, 1)), ((1, 0, 0), (2, 1, 1))], 2.0),
    "part of a face": ([((0, 0, 0), (3, 3, 1)), ((1, 0.5, 1), (2, 2, 2))], 10.5),
    "a row": ([((k, 0, 0), (k + 1, 1, 1)) for k in range(3)], 3.0),
}


@pytest.mark.parametrize("name", TOUCHING)
@settings(max_examples=5)
@given(GRIDS, LEVELS, SEEDS, st.sampled_from(["aligned", "turned", "rounded"]))
def test_shells_that_touch_stay_apart(name, grid, levels, seed, pose):
    boxes, volume = TOUCHING[name]
    triangles = np.concatenate([box(*each) for each in boxes])
    triangles = triangles if pose == "aligned" else turned(triangles, seed)
    triangles = triangles.round(7) if pose == "rounded" else triangles
    elements = cut(triangles, grid, levels, seed)
    assert volume_of(elements) == pytest.approx(volume, rel=1e-6)
    assert body_count(elements) == len(boxes)
    assert worst_divergence(elements) < 1e-9


@settings(max_examples=5)
@given(GRIDS, LEVELS, SEEDS)
def test_a_window_has_the_elements_and_links_of_the_whole(grid, levels, seed):
    rng = np.random.default_rng(seed)
    triangles = turned(voxels(np.pad(rng.random((4, 4, 4)) < 0.6, (0, 1), constant_values=1)), seed)
    whole = cut(triangles, grid, levels, seed)
    low = rng.random(3) * whole.mesh.shape
    part = cut(triangles, grid, levels, seed, window=Box(tuple(low - 1), tuple(low + 1)))
    same = find(whole.names, part.names)
    assert np.array_equal(part.cell_shares(), whole.cell_shares()[same])
    links = np.transpose(whole.links[:2])
    expected = set(map(tuple, links[np.isin(links, same).all(axis=1)]))
    assert set(map(tuple, same[np.transpose(part.links[:2])])) == expected


def lowest_of_box(sides, count, starts=(1, 1, 1), steps=(1, 1, 1), offsets=(0, 0, 0)):
    """The sums of (π n / side)², with n = start + offset, and so on in steps, along each axis."""
    waves = [
        (np.pi * (start + offset + step * np.arange(-6 * (start < 0), 6)) / side) ** 2
        for side, start, step, offset in zip(sides, starts, steps, offsets, strict=True)
    ]
    return np.sort(sum(np.ix_(*waves)), axis=None)[:count]


def solved(tmp_path, triangles, **options):
    path = tmp_path / "solid.obj"
    path = MPI.COMM_WORLD.bcast(path)
    if not MPI.COMM_WORLD.rank:
        faces = np.arange(triangles.size // 3).reshape(-1, 3)
        trimesh.Trimesh(triangles.reshape(-1, 3), faces, process=False).export(path, digits=17)
    MPI.COMM_WORLD.barrier()
    return parshift.solve(path, **options)


SIDES = (1.0, 0.8, 0.7)
WALLS = {
    "fixed": ({}, {}),
    "free": ({"neumann": "all"}, {"starts": (0, 0, 0)}),
    "mixed": ({"neumann": "z >= 0.7"}, {"offsets": (0, 0, -0.5)}),
    "mirrors": ({"symmetry": "x:odd,z:even"}, {"starts": (2, 1, 1), "steps": (2, 1, 2)}),
    "periodic": ({"periodic": "y"}, {"starts": (1, -2, 1), "steps": (1, 2, 1)}),
    "both": (
        {"periodic": "y", "symmetry": "y:odd"},
        {"starts": (1, 2, 1), "steps": (1, 2, 1)},
    ),
}


@pytest.mark.collective
@pytest.mark.parametrize("name", WALLS)
def test_a_box_of_many_triangles_has_its_exact_eigenvalues(tmp_path, name):
    options, waves = WALLS[name]
    triangles = box((0, 0, 0), SIDES, subdivisions=2)
    triangles = turned(triangles, 1) if name in ("fixed", "free") else triangles
    result = solved(tmp_path, triangles, lowest=2, accuracy=1e-3, order=6, **options)
    assert np.all(np.abs(result.eigenvalues - lowest_of_box(SIDES, 2, **waves)) <= result.errors)


def gear(teeth, depth):
    angles = np.pi * np.arange(2 * teeth) / teeth
    return (1 - depth * (np.arange(2 * teeth) % 2))[:, None] * np.c_[np.cos(angles), np.sin(angles)]


def prism(outline, height):
    """Over a polygon that the origin sees all of."""
    points, count = np.r_[outline, [(0, 0)]], len(outline)
    fan = np.c_[np.full(count, count), np.arange(count), np.roll(np.arange(count), -1)]
    return np.array(trimesh.creation.extrude_triangulation(points, fan, height).triangles)


def tetrahedra(seed):
    """Some of a Delaunay mesh, with sharp wedges and slivers. Also their volume and bodies."""
    rng = np.random.default_rng(seed)
    points = rng.random((rng.integers(5, 30), 3))
    mesh = spatial.Delaunay(points)
    is_taken = np.append(rng.random(len(mesh.simplices)) < rng.uniform(0.3, 0.9), False)
    is_taken[0] = True
    one, corner = np.nonzero(is_taken[:-1, None] & ~is_taken[mesh.neighbors])
    faces = mesh.simplices[one[:, None], (corner[:, None] + [1, 2, 3]) % 4]
    volume = np.abs(np.linalg.det(np.diff(points[mesh.simplices[is_taken[:-1]]], axis=1))).sum() / 6
    one, corner = np.nonzero(is_taken[:-1, None] & is_taken[mesh.neighbors])
    bodies = components(len(is_taken), one, mesh.neighbors[one, corner])[is_taken]
    return points[faces], volume, len(set(bodies))


@settings(max_examples=6)
@given(GRIDS, st.sampled_from([0, 2, 12]), SEEDS)
def test_random_tetrahedra_on_cells_that_shrink_towards_a_vertex(grid, levels, seed):
    triangles, volume, bodies = tetrahedra(seed)
    domain = closed_surface(triangles)
    mesh = Mesh(lattice_for(domain, grid=grid))
    vertex = mesh.to_grid_units(list(domain.vertices[:1].T))
    mesh = mesh.with_refined([cells_at(vertex, level) for level in range(levels)])
    elements = cut_polyhedron(Polyhedron(domain, WallConditions()), mesh, mesh.whole)
    assert volume_of(elements) == pytest.approx(volume, rel=1e-7)
    assert body_count(elements) == bodies
    assert worst_divergence(elements) < 1e-8


@pytest.mark.parametrize("walls", [{}, {"neumann": "all"}], ids=["fixed", "free"])
def test_the_bar_holds_where_the_facets_are_finer_than_the_cells(tmp_path, walls):
    """The plane's own cutter gives the eigenvalues of the prism's base."""
    outline, height = gear(16, 0.01), 0.8
    base = parshift.solve(parshift.Polygon(outline), lowest=2, accuracy=3e-4, **walls)
    exact = base.eigenvalues + (0 if walls else (np.pi / height) ** 2)
    triangles = turned(prism(outline, height), 3)
    result = solved(tmp_path, triangles, lowest=2, accuracy=0.1, order=6, **walls)
    assert np.all(np.abs(result.eigenvalues - exact) <= result.errors + base.errors)


def test_a_condition_that_changes_within_triangles_divides_them():
    walls = WallConditions(neumann=Expression("x + 2*y < 1.1"))
    shells = Polyhedron(closed_surface(box((0, 0, 0), (1, 1, 1))), walls).shells
    values = shells.vertices[shells.faces] @ [1, 2, 0] - 1.1
    assert np.all((values.max(axis=1) < 1e-12) | (values.min(axis=1) > -1e-12))
    areas = np.linalg.norm(shells.area_vectors, axis=1)
    assert areas[values.mean(axis=1) < 0].sum() == pytest.approx(2 * 0.3 + 1 + 0.55 + 0.05)
    assert shells.volume == pytest.approx(1)


def test_a_periodic_cell_whose_parts_meet_only_across_the_period():
    mask = np.zeros((3, 3, 1), dtype=bool)
    mask[[0, 2], 0] = mask[:, 2] = True
    assert body_count(cut(voxels(mask), 5, levels=2)) == 3
    assert body_count(cut(voxels(mask), 5, levels=2, walls=WallConditions(periodic=(0,)))) == 2


def test_a_mask_of_many_steps_is_cut_by_its_faces():
    """A box, beside a staircase of single voxels that touch only in their edges."""
    mask = np.zeros((10, 44, 44), dtype=bool)
    mask[0, range(44), range(44)] = True
    mask[:, :12, 24:] = True
    result = parshift.solve(mask, lowest=1, order=6, grid=20)
    exact = lowest_of_box(np.array([20, 12, 10]) / 44, 1)
    assert result.eigenvalues == pytest.approx(exact, rel=1e-4)


def test_a_stored_result_is_evaluated_on_each_side_of_a_contact(tmp_path):
    """Only the longer of two boxes that touch has the lowest mode."""
    triangles = np.r_[box((0, 0, 0), (1, 1, 1)), box((1, 0, 0), (1.6, 1, 1))]
    solved(tmp_path, triangles, lowest=1, order=6, grid=10).save(tmp_path / "result.h5")
    points = np.array([[0.3, 0.4, 0.6], [0.99, 0.5, 0.5], [1.01, 0.5, 0.5]])
    exact = 8**0.5 * np.sin(np.pi * points).prod(axis=1) * (points[:, 0] < 1)
    found = parshift.load(tmp_path / "result.h5").evaluate(0, points)
    assert np.abs(found).ravel() == pytest.approx(exact, abs=3e-3)


def test_a_potential_jumps_in_a_prism_of_many_sides(tmp_path):
    """The variables separate, into those of the base and of the height."""
    outline, height = gear(80, 0), 0.8
    base = parshift.solve(parshift.Polygon(outline), lowest=1, accuracy=1e-3)
    line = parshift.solve(
        "x > 0", box=[(0, height)], potential="20 * (x > 0.3)", lowest=1, accuracy=1e-6
    )
    options = {"potential": "20 * (z > 0.3)", "lowest": 1, "order": 6, "grid": 9}
    result = solved(tmp_path, prism(outline, height), **options)
    assert result.eigenvalues == pytest.approx(base.eigenvalues + line.eigenvalues, rel=1e-3)


def test_what_triangles_cannot_serve_is_refused_if_there_are_many_planes(tmp_path):
    sphere = np.array(trimesh.creation.icosphere(4).triangles)
    with pytest.raises(parshift.ConvergenceError, match="has a jump or a kink"):
        solved(tmp_path, sphere, lowest=1, order=4, density="1 + (x > 0)")
    with pytest.raises(parshift.ConvergenceError, match="changes along a curve"):
        solved(tmp_path, sphere, lowest=1, order=4, neumann="hypot(x, y) < 0.5")
    sphere[(sphere[..., 2] > 0.8)] -= (0, 0, 2.5)
    with pytest.raises(parshift.ConvergenceError, match="crosses itself"):
        solved(tmp_path, sphere, lowest=1, order=4)

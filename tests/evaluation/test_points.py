"""Values and gradients at arbitrary points, against closed forms."""

from functools import cache
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from numpy.testing import assert_allclose
from scipy.special import j0, j1, jn_zeros, jnp_zeros, jv

import parshift
from parshift.evaluation import differences, splines
from parshift.storage.fields import Fields

COMM = MPI.COMM_WORLD
FILES = Path(__file__).parents[1] / "storage"
J01 = jn_zeros(0, 1)[0]
ANGLES = np.linspace(0, 2 * np.pi, 721)
CIRCLE = np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])
TURN = np.array([[np.cos(0.3), np.sin(0.3)], [-np.sin(0.3), np.cos(0.3)]])


def uniform(count, dim, low=0.0, high=1.0):
    return np.random.default_rng(dim).uniform(low, high, (count, dim))


def disk_mode(points):
    return j0(J01 * np.hypot(*points.T)) / (np.sqrt(np.pi) * j1(J01))


def errors(result, position, exact, points):
    """Of the values and of the gradients. `exact` must be smooth across the walls."""
    found, known = result.evaluate(position, points), exact(points)
    sign, steps = np.sign(found @ known), 1e-6 * np.eye(points.shape[1])
    slopes = np.transpose([(exact(points + h) - exact(points - h)) / 2e-6 for h in steps])
    gradient = result.gradient(position, points)
    return np.array([abs(sign * found - known).max(), abs(sign * gradient - slopes).max()])


def with_faces(points):
    """Of the unit box: the points, and their projections on its faces, edges and corners."""
    return np.vstack([points, np.clip(2 * points - 0.5, 0, 1)])


def half_disk_mode(points):
    zero = jn_zeros(1, 1)[0]
    radii = np.hypot(*points.T)
    return np.sqrt(2 / np.pi) * j1(zero * radii) / j0(zero) * points[:, 1] / radii


def free_disk_mode(points):
    zero, radii = jnp_zeros(1, 1)[0], np.hypot(*points.T)
    norm = np.sqrt(np.pi / 2 * (1 - zero**-2)) * j1(zero)
    return j1(zero * radii) * points[:, 0] / radii / norm


IN_DISK = np.vstack([CIRCLE, CIRCLE * uniform(len(CIRCLE), 1, 0.01) ** 0.2])
RECTANGLE = np.array([(0, 0), (1, 0), (1, 0.7), (0, 0.7)])
IN_RECTANGLE = with_faces(uniform(500, 2)) * [1, 0.7] @ TURN
SPHERE = uniform(400, 3, -1) / np.linalg.norm(uniform(400, 3, -1), axis=1)[:, None]
# The domain, the keywords, the mode's position, its closed form, and points up to the walls.
CASES = {
    "disk": ("disk", {}, 0, disk_mode, IN_DISK),
    "mirrors": ("disk", {"symmetry": "x:even,y:odd"}, 0, half_disk_mode, IN_DISK),
    "free disk": ("disk", {"neumann": "all", "symmetry": "x:odd"}, 0, free_disk_mode, IN_DISK),
    "turned": (
        parshift.Polygon(RECTANGLE @ TURN),
        {},
        0,
        lambda p: 2 * np.sin(np.pi * (p @ TURN.T) / [1, 0.7]).prod(axis=1) / np.sqrt(0.7),
        IN_RECTANGLE,
    ),
    "free turned": (
        parshift.Polygon(RECTANGLE @ TURN),
        {"neumann": "all"},
        1,
        lambda p: np.sqrt(2 / 0.7) * np.cos(np.pi * (p @ TURN.T)[:, 0]),
        IN_RECTANGLE,
    ),
    "free triangle": (
        parshift.Polygon([(0, 0), (1, 0), (1, 1)]),
        {"neumann": "all"},
        1,
        lambda p: np.sqrt(2) * np.cos(np.pi * p).sum(axis=1),
        -np.sort(-with_faces(uniform(500, 2))),
    ),
    "period": (
        "square",
        {"periodic": "y"},
        0,
        lambda p: np.sqrt(2) * np.sin(np.pi * p[:, 0]),
        with_faces(uniform(500, 2)),
    ),
    "radial": (
        "radial:3",
        {},
        1,
        lambda p: np.sqrt(2 * np.pi) * np.sinc(2 * p[:, 0]),
        with_faces(uniform(100, 1)),
    ),
}


def solve(name, **keywords):
    domain, own, position, *_ = CASES[name]
    return parshift.solve(domain, lowest=position + 1, **own, **keywords)


@pytest.mark.parametrize("name", CASES)
def test_splines_are_accurate_up_to_the_walls(name):
    value, gradient = errors(solve(name, accuracy=1e-10), *CASES[name][2:])
    assert value < 1e-5
    assert gradient < 1e-3


@pytest.mark.parametrize("name", CASES)
def test_differences_keep_their_order_up_to_the_walls(name):
    coarse, fine = (errors(solve(name, grid=grid), *CASES[name][2:]) for grid in (40, 157))
    value, gradient = np.log(coarse / fine) / np.log(4)
    assert value > 1.7
    assert gradient > 0.75  # At a curved wall the scheme itself gives only first order.


def test_the_disks_normal_derivative():
    def error(**keywords):
        slopes = parshift.solve("disk", lowest=1, **keywords).gradient(0, CIRCLE)
        return abs((slopes * CIRCLE).sum(axis=1) + J01 / np.sqrt(np.pi)).max()

    assert error(accuracy=1e-10) < 1e-4
    assert 3 * error(grid=257) < error(grid=65) < 0.005


@pytest.mark.parametrize("keywords", [{"grid": 25}, {"grid": 7, "order": 6}])
def test_a_ball(keywords):
    ball = parshift.solve("ball", lowest=1, **keywords)
    points = np.vstack([SPHERE, SPHERE * uniform(400, 1)])

    def exact(p):
        return np.sqrt(np.pi / 2) * np.sinc(np.linalg.norm(p, axis=1))

    assert (errors(ball, 0, exact, points) < [0.01, 0.08]).all()
    assert not ball.gradient(0, 1.000001 * SPHERE).any()


@cache
def slit_disk(neumann, order):
    slit = f"r < 1 and (y != {TURN[0, 1] / TURN[0, 0]:.17g} * x or x < 0)"
    size = {"grid": 150} if order == 2 else {"accuracy": 1e-6}
    return parshift.solve(slit, box="-1:1,-1:1", lowest=2, neumann=neumann, **size)


@pytest.mark.parametrize("order", [2, None])
@pytest.mark.parametrize("neumann", [None, "all"])
def test_the_banks_of_a_slit_are_independent(neumann, order):
    radii, angles = np.meshgrid(np.linspace(0.3, 0.9, 97), [1e-6, 0.004, -0.004, -1e-6])
    points = (radii * np.array([np.cos(angles), np.sin(angles)])).reshape(2, -1).T @ TURN
    result = slit_disk(neumann, order)
    if neumann:  # J_½(kr) cos(θ/2) has opposite values on the two banks.
        found = result.evaluate(1, points).reshape(radii.shape)
        expected = np.sign(angles) * jv(0.5, 1.16556118520721 * radii)
    else:  # J_½(πr) sin(θ/2) has opposite slopes.
        found = (result.gradient(0, points) @ TURN[1]).reshape(radii.shape)
        expected = np.sign(angles) * jv(0.5, np.pi * radii) / radii
    assert_allclose(found / found[0].mean(), expected / expected[0].mean(), rtol=0.03)


@pytest.mark.parametrize(
    ("domain", "keywords"),
    [
        ("annulus:0.3,1", {"grid": 21}),
        ("square", {"grid": 12, "neumann": "all"}),
        ("fichera", {"grid": 9}),
        ("lshape", {"grid": 9, "order": 6, "robin": 1}),
        ("box:2,1", {"grid": 13, "periodic": "x", "symmetry": "y:odd"}),
        ("box:2,1", {"grid": 25, "periodic": "x", "order": 4}),
        (np.tri(4, dtype=bool), {"grid": 19}),
    ],
)
@pytest.mark.collective
def test_nodes_get_their_stored_values_live_and_loaded(domain, keywords, shared_tmp, monkeypatch):
    monkeypatch.setattr(differences, "_TILE_CELLS", {2: 7, 3: 5})
    monkeypatch.setattr(splines, "KEPT_ENTRIES", 1000)
    live = parshift.solve(domain, lowest=3, **keywords)
    live.save(shared_tmp / "result.h5")
    with h5py.File(shared_tmp / "result.h5") as file:
        stored, inside = file["eigenfunctions"][2], file["inside"][:]
        axes = [file[name][:] for name in "xyz"[: inside.ndim]]
    monkeypatch.delattr(Fields, "whole")
    nodes = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], axis=-1)
    for result in (live, parshift.load(shared_tmp / "result.h5")):
        assert all(map(np.array_equal, result.coordinates, axes))
        assert np.array_equal(result.inside, inside)
        assert_allclose(result.evaluate(-1, nodes)[inside], stored[inside], atol=1e-9)
        assert_allclose(result.matrix_elements("1"), np.eye(3), atol=1e-8)


@pytest.mark.collective
@pytest.mark.parametrize("keywords", [{"grid": 101}, {"accuracy": 1e-8}])
def test_each_rank_may_give_its_own_points(keywords):
    disk = parshift.solve("disk", lowest=2, **keywords)
    points = IN_DISK[: 500 * COMM.rank] if COMM.size > 1 else IN_DISK
    assert_allclose(disk.evaluate(0, points), disk_mode(points), atol=1e-3)
    with pytest.raises(parshift.InputError, match="finite"):
        disk.evaluate(0, [(0, np.nan if COMM.rank == COMM.size - 1 else 0)])
    if COMM.size > 1:
        with pytest.raises(parshift.InputError, match="same eigenfunction"):
            disk.evaluate(COMM.rank % 2, points)
    if COMM.rank == 0:
        assert disk.inside.shape == tuple(map(len, disk.coordinates))


@cache
def washer(order):
    return parshift.solve("annulus:0.01,1", neumann="all", lowest=1, grid=20, order=order)


@given(st.floats(0, 7), st.floats(1e-7, 0.99), st.sampled_from([2, 4]))
@settings(max_examples=25)
def test_a_constant_mode_is_zero_just_outside(angle, gap, order):
    radii = np.array([0.01 * (1 - gap) - 1e-7, 0.01, 0.01 + 0.99 * gap, 1, 1 + gap])
    values = washer(order).evaluate(0, np.outer(radii, [np.cos(angle), np.sin(angle)]))
    assert_allclose(values, np.array([0, 1, 1, 1, 0]) / np.sqrt(np.pi * 0.9999), rtol=1e-4)


@pytest.mark.parametrize("grid", [40, 65, 101])
@pytest.mark.parametrize("turn", [np.eye(2), TURN])
def test_a_slit_that_meets_a_free_wall(grid, turn):
    square, slit = np.array([(0, 0), (1, 0), (1, 1), (0, 1)]), np.array([(0.61, 0), (0.61, 1)])
    rooms = parshift.Polygon(square @ turn, slits=[slit @ turn])
    result = parshift.solve(rooms, neumann="all", index=5, grid=grid)
    x, y = np.meshgrid(0.61 + np.linspace(-0.05, 0.05, 400), [0, 0.003, 0.02, 0.5, 0.99, 1])
    values = abs(result.evaluate(0, np.stack([x, y], axis=-1) @ turn))
    exact = np.sqrt(2 / 0.61) * abs(np.cos(np.pi * x / 0.61)) * (x < 0.61)
    assert_allclose(values, exact, atol=0.05)


def test_the_walls_of_a_gap_narrower_than_a_cell():
    gap = parshift.solve("x < 1 or x > 1.03", box="0:1.6", neumann="all", index=3, grid=41)
    assert_allclose(abs(gap.evaluate(0, [1, 1.01, 1.03])), [np.sqrt(2), 0, 0], atol=1e-2)


def test_a_kink_at_a_jump_of_the_diffusion():
    string = parshift.solve("interval", diffusion="where(x < 0.5, 1, 100)", lowest=1, grid=101)
    # The flux is continuous, and the mode is a sine on each side.
    left, right = string.gradient(0, [0.499, 0.501])
    assert left == pytest.approx(100 * right, rel=0.02)
    k, x = np.sqrt(string.eigenvalues[0] / 100), np.array([0.5, 0.505])
    ratios = string.evaluate(0, x) / np.sin(k * (1 - x))
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-4)


def test_a_cavity_between_the_nodes_is_outside():
    cube = parshift.solve("(x-0.3)^2+(y-0.3)^2+(z-0.3)^2 > 1e-4", box="-1:1,-1:1,-1:1", grid=17)
    assert (cube.evaluate(0, [[0.3] * 3, [0.32] * 3]) > 0).tolist() == [False, True]


def test_files_of_earlier_releases():
    box = parshift.load(FILES / "format1" / "spectrum.h5")
    assert box.evaluate(0, [(0.9, 0.4)]) == pytest.approx(2**0.5 * 0.98769 * 0.95106, rel=0.01)
    assert_allclose(box.matrix_elements("1"), np.eye(3), atol=1e-8)
    for name in ("format1", "format2"):
        string = parshift.load(FILES / name / "refinement.h5")
        assert string.gradient(0, [0.0]) == pytest.approx(2**0.5 * np.pi, rel=1e-3)
    for name in ("format2/spectrum.h5", "format4/curves.h5"):
        assert_allclose(
            parshift.load(FILES / name).evaluate(0, IN_DISK), disk_mode(IN_DISK), atol=1e-3
        )
    for name in ("splines", "volumes", "solid", "interface"):
        result = parshift.load(FILES / "format3" / f"{name}.h5")
        nodes = np.stack(np.meshgrid(*result.coordinates[::-1], indexing="ij")[::-1], axis=-1)
        values = result.evaluate(0, nodes.reshape(-1, nodes.shape[-1])).reshape(nodes.shape[:-1])
        assert_allclose(values[result.inside], result.eigenfunction(0)[result.inside], atol=1e-9)


def test_a_file_without_its_python_domain(tmp_path):
    disk = parshift.Implicit(lambda x, y: x**2 + y**2 - 1, [(-1, 1)] * 2)
    parshift.solve(disk, lowest=1, accuracy=1e-8).save(tmp_path / "splines.h5")
    assert errors(parshift.load(tmp_path / "splines.h5"), 0, disk_mode, IN_DISK)[0] < 1e-4
    parshift.solve(disk, lowest=1, grid=101).save(tmp_path / "grid.h5")
    with pytest.warns(RuntimeWarning, match="Python function"):
        assert errors(parshift.load(tmp_path / "grid.h5"), 0, disk_mode, IN_DISK)[0] < 1e-3


@pytest.mark.parametrize(
    ("position", "points", "message"),
    [
        (1, [(0.5, 0.5)], "no eigenfunction at position 1"),
        (0, np.zeros((2, 5)), r"shape \(n, 2\), not \(2, 5\)"),
        (0, [(0.5, 0.5), (1,)], "array of real numbers"),
        (0, [(0.5, 1j)], "array of real numbers"),
        (0, [(0.5, np.inf)], "finite"),
    ],
)
def test_bad_points_are_refused(position, points, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve("square", grid=5, lowest=1).gradient(position, points)


def test_shapes_of_the_answers():
    square = parshift.solve("square", grid=9, lowest=1)
    assert square.evaluate(0, []).shape == (0,)
    assert square.gradient(0, np.zeros((3, 4, 2))).shape == (3, 4, 2)
    assert square.evaluate(0, (0.5, 0.5)) == pytest.approx(2)
    assert square.evaluate(0, [(1e300, -1e300)]).tolist() == [0]
    with pytest.raises(parshift.InputError, match="eigenfunctions=False"):
        parshift.solve("square", grid=9, eigenfunctions=False).evaluate(0, [])

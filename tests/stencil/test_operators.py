"""Differences with phases on the edges, with a diagonal tensor, and in a solid of revolution."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.optimize import brentq
from scipy.special import hyp1f1, jn_zeros, jv, spherical_jn

import parshift
from parshift.file_check.driver import verify_file

pytestmark = pytest.mark.collective
PI = np.pi
HALF_DISK = {"domain": "r < 1", "box": "0:1,-1:1"}


def assert_stated_distance(result, exact, least=0.3):
    """The largest relative distance must be about as stated, and not far less."""
    assert result._space.order is None
    distance = np.abs(result.eigenvalues / exact - 1).max()
    assert least < distance / result._grid_error < 1.6


def line_values(cells, length, wave):
    """Those of a periodic line of nodes, for this Bloch vector."""
    step = length / cells
    return (2 / step * np.sin((wave + 2 * PI * np.arange(cells) / length) * step / 2)) ** 2


@pytest.mark.parametrize(
    ("domain", "grid", "wave"),
    [("square", (12, 9), (1.0, 7.5)), ("interval", (30,), (2.0,)), ("cube", (5, 6, 4), (1, 2, -3))],
)
def test_an_empty_cell_has_the_plane_waves_of_its_grid(domain, grid, wave):
    periodic = ",".join("xyz"[: len(grid)])
    result = parshift.solve(domain, periodic=periodic, bloch=list(wave), grid=grid, lowest=5)
    lines = [line_values(n - 1, 1, k) for n, k in zip(grid, wave, strict=True)]
    exact = np.sort(sum(np.ix_(*lines)).ravel())
    np.testing.assert_allclose(result.eigenvalues, exact[:5], rtol=1e-10)


@pytest.mark.parametrize(
    ("domain", "field", "change", "more"),
    [
        ("lshape", ["-5*y", "5*x"], ["9*cos(9*x)*y", "sin(9*x)"], {}),
        ("disk", ["-3*y", "0"], ["40*y*exp(x*y)", "40*x*exp(x*y)"], {"robin": 2}),
        ("square", ["3*y", "0"], ["cos(2*pi*x)", "y^9"], {"periodic": "x", "bloch": 1}),
        ("ball", ["-y", "x", "0"], ["y*z", "x*z", "x*y"], {"grid": 9}),
        ("interval", ["0"], ["30*sin(40*x)"], {}),
        ("r < 1", ["y^2", "0"], ["2*x*y", "x^2"], {"box": "0:1,-1:1", "revolve": 1}),
    ],
)
def test_a_change_of_gauge_changes_no_eigenvalue(domain, field, change, more):
    changed = [f"{a} + {b}" for a, b in zip(field, change, strict=True)]
    one, other = (
        parshift.solve(domain, vector_potential=each, lowest=3, **({"grid": 21} | more)).eigenvalues
        for each in (field, changed)
    )
    np.testing.assert_allclose(other, one, rtol=1e-11)


def test_a_smooth_gauge_does_not_change_the_default_grid():
    plain, changed = (parshift.solve("interval", vector_potential=x) for x in (None, "[40*x^2]"))
    np.testing.assert_allclose(changed.eigenvalues, plain.eigenvalues, rtol=1e-9)
    assert not changed.warnings


def test_a_disk_in_a_field():
    def kummer(value, m):
        return hyp1f1(0.5 - value / 20, m + 1, 5)

    exact = [brentq(kummer, 10.01, 25, args=(m,)) for m in range(3)]
    assert_stated_distance(parshift.solve("disk", magnetic=10, grid=49, lowest=3), exact)


@pytest.mark.parametrize(("flux", "grid"), [(0.3, 41), (0.05, 40), (1.3, 40)])
def test_a_flux_line_tends_to_its_bessel_function(flux, grid):
    field, order = f"[-{flux}*y/r^2, {flux}*x/r^2]", flux % 1
    exact = brentq(lambda k: jv(order, k), 2, 4) ** 2
    coarse, fine = (
        parshift.solve("disk", vector_potential=field, grid=n, lowest=1)
        for n in (grid, 2 * grid - grid % 2)
    )
    assert_stated_distance(fine, exact)
    ratio = (fine.eigenvalues[0] - exact) / (coarse.eigenvalues[0] - exact)
    assert ratio == pytest.approx(2 ** (-2 * order), abs=0.05)


@pytest.mark.parametrize("grid", [16, 17])
@pytest.mark.parametrize("walls", [{}, {"periodic": "x", "bloch": 1}])
def test_the_classes_of_a_mirror_make_up_the_spectrum(grid, walls):
    asked = {"vector_potential": "[9*(y - 0.5)^2, 3*(y - 0.5)]", "grid": grid, "lowest": 4, **walls}
    classes = [parshift.solve("square", symmetry=f"y:{each}", **asked) for each in ("even", "odd")]
    joined = np.sort(np.concatenate([each.eigenvalues for each in classes]))
    np.testing.assert_allclose(joined[:4], parshift.solve("square", **asked).eigenvalues, rtol=1e-9)


def test_a_bloch_mode_is_held_with_its_phase(tmp_path):
    path = MPI.COMM_WORLD.bcast(str(tmp_path / "bloch.h5"))
    parshift.solve("square", periodic="x", bloch=2, grid=33, lowest=2).save(path)
    assert not verify_file(path, MPI.COMM_WORLD).check.findings
    result = parshift.load(path)
    x, y = points = np.array([[0.0, 0.31, 0.99, 1.0], [0.5, 0.2, 0.7, 0.5]])
    values = result.evaluate(0, points.T)
    waves = 2**0.5 * np.exp(2j * x) * values[0] / abs(values[0])
    np.testing.assert_allclose(values, waves * np.sin(PI * y), atol=1e-4)
    slopes = waves * np.array([2j * np.sin(PI * y), PI * np.cos(PI * y)])
    np.testing.assert_allclose(result.gradient(0, points.T), slopes.T, atol=1e-2)
    # The next mode has the wave number 2 − 2π.
    np.testing.assert_allclose(result.matrix_elements("1"), np.eye(2), atol=1e-9)
    assert abs(result.matrix_elements("cos(2*pi*x)")[0, 1]) == pytest.approx(0.5)


def test_a_complex_checkpoint_is_resumed(tmp_path):
    folder = MPI.COMM_WORLD.bcast(str(tmp_path / "checkpoint"))
    asked = {"periodic": "x", "bloch": 2, "vector_potential": lambda x, y: (y, 0 * x), "grid": 17}
    plain = parshift.solve("square", **asked).evaluate(1, [(1, 0.3)])
    for resume in (False, True):
        result = parshift.solve("square", checkpoint=folder, resume=resume, **asked)
        np.testing.assert_allclose(result.evaluate(1, [(1, 0.3)]), plain, atol=1e-6)


def test_multigrid_hands_a_complex_problem_over():
    result = parshift.solve("disk", magnetic=3, grid=33, solver="multigrid", lowest=2, check=True)
    assert result.solver == "direct"
    assert "complex differences have no multigrid" in result.warnings[0]
    assert not result.check.findings


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ({"vector_potential": "[sqrt(x - 0.5), 0]"}, "vector potential is nan at x"),
        ({"periodic": "x", "bloch": 1, "grid": 3}, "4 nodes or more"),
        ({"diffusion": "[[2, 1], [1, 2]]", "order": 2}, "can't serve a tensor with entries off"),
        ({"revolve": "all", "order": 2}, "can't serve every M"),
    ],
)
def test_refusals(asked, message):
    with pytest.raises(parshift.InputError, match=message):
        parshift.solve("square", lowest=1, **({"grid": 9} | asked))


@pytest.mark.parametrize("walls", [{}, {"neumann": "all"}])
def test_a_diagonal_tensor_stretches_the_grid(walls):
    ellipse = parshift.solve("ellipse:2,1", diffusion="[4, 1]", grid=(32, 32), lowest=4, **walls)
    disk = parshift.solve("disk", grid=32, lowest=4, **walls)
    np.testing.assert_allclose(ellipse.eigenvalues, disk.eigenvalues, rtol=1e-9, atol=1e-9)


def test_a_curved_wall_of_cut_cells_takes_the_tensor_across_it():
    result = parshift.solve("ellipse:2,1", diffusion="[4, 1]", robin=1e9, grid=61, lowest=1)
    assert_stated_distance(result, jn_zeros(0, 1) ** 2)


def test_a_robin_wall_takes_the_entry_across_it():
    waves = [brentq(lambda k, a=a: a * k * np.tan(k / 2) - 3, 0, 3.1) for a in (4, 0.5)]
    result = parshift.solve("square", diffusion="[4, 0.5]", robin=3, grid=41, lowest=1)
    assert result.eigenvalues[0] == pytest.approx(np.dot([4, 0.5], np.square(waves)), rel=1e-3)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_the_distance_of_a_very_anisotropic_problem(solver):
    result = parshift.solve("square", diffusion="[100, 1]", grid=65, lowest=2, solver=solver)
    assert_stated_distance(result, PI**2 * np.array([101, 104]))


@pytest.mark.parametrize("m", [0, 1, -2])
def test_a_ball_by_revolution(m):
    root = brentq(lambda k: spherical_jn(abs(m), k), 3 + abs(m), 4.4 + abs(m))
    result = parshift.solve(**HALF_DISK, revolve=m, grid=49, lowest=1)
    assert_stated_distance(result, root**2)
    np.testing.assert_allclose(result.matrix_elements("1"), [[1]])
    # The mode of M = 0 is sin(π r) / (√(2π) r), and the others vanish on the axis.
    on_axis = 0 if m else 2 / np.sqrt(2 * PI)
    assert result.evaluate(0, [(0, 0.5)])[0] == pytest.approx(on_axis, abs=2e-3 if not m else 1e-6)


@pytest.mark.parametrize("m", [1, -1])
def test_a_field_along_a_cylinder_sets_the_signs_of_m_apart(m):
    radial = brentq(lambda value: hyp1f1((2 - m) / 2 - value / 8, 2, 2), 5, 25)
    result = parshift.solve("square", revolve=m, magnetic=4, grid=33, lowest=1)
    assert_stated_distance(result, radial + PI**2)


def test_a_periodic_cylinder_with_a_tensor():
    result = parshift.solve(
        "square", revolve=1, diffusion="[2, 3]", periodic="y", bloch=1, grid=33, lowest=1
    )
    assert_stated_distance(result, 2 * jn_zeros(1, 1) ** 2 + 3)


@pytest.mark.parametrize(("half_width", "grid"), [(5e-5, 1025), (1e-3, 1025), (5e-3, 200)])
def test_a_thin_layer_of_the_vector_potential_keeps_its_flux(half_width, grid):
    potential = f"[(abs(x - 0.3) < {half_width}) / {2 * half_width}]"
    ring = parshift.solve("interval", periodic="x", vector_potential=potential, grid=grid, lowest=1)
    assert ring.eigenvalues[0] == pytest.approx(line_values(grid - 1, 1, 1.0).min(), rel=1e-8)

"""Quadrature rules and overlaps, against closed forms and identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.special import j0, j1, jn_zeros

import parshift

SPLINES, DIFFERENCES = {"accuracy": 1e-9}, {"grid": 65}
HALF_DISK = {"box": "0:1,-1:1", "revolve": 0}
HEXAGONAL = {"lattice": "[[1, 0], [0.5, 0.8]]", "order": 6, "grid": 13}


@pytest.mark.parametrize("keywords", [{"grid": 17}, {"grid": 9, "order": 6}])
def test_several_modes_are_stacked(keywords):
    spectrum = parshift.solve("disk", lowest=4, magnetic=2, **keywords)
    points = np.random.default_rng(0).uniform(-1, 1, (3, 20, 2))
    for method in (spectrum.evaluate, spectrum.gradient):
        each = np.array([method(k, points) for k in range(4)])
        for modes in (range(4), [3, 0, 0, -1], np.array([2]), slice(None, None, -2), []):
            assert_allclose(method(modes, points), each[modes], atol=1e-10)
    for modes in ([0, 4], [0.5], "01", [[0]], slice(0.5), [True]):
        with pytest.raises(parshift.InputError, match="no eigenfunction"):
            spectrum.evaluate(modes, points)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "keywords", "volume", "area", "tolerance"),
    [
        ("lshape", SPLINES, 3, 8, 1e-9),
        (
            "disk",
            {"symmetry": "x:odd", "density": "1 + (r < 0.5)", **SPLINES},
            np.pi,
            2 * np.pi,
            1e-9,
        ),
        ("disk", {"symmetry": "x:odd", "neumann": "all", **DIFFERENCES}, np.pi, 2 * np.pi, 2e-4),
        ("slit", DIFFERENCES, 4, 10, 2e-4),
        ("square", {"periodic": "x", "bloch": 1, **DIFFERENCES}, 1, 2, 2e-4),
        ("square", {"periodic": "x,y", "order": 4, "grid": 9}, 1, 0, 1e-9),
        ("radial:4", SPLINES, np.pi**2 / 2, 2 * np.pi**2, 1e-9),
        ("radial:4", DIFFERENCES, np.pi**2 / 2, 2 * np.pi**2, 2e-4),
        ("r < 1", {**HALF_DISK, "order": 6, "grid": 9}, 4 * np.pi / 3, 4 * np.pi, 1e-9),
        ("r < 1", HALF_DISK | DIFFERENCES, 4 * np.pi / 3, 4 * np.pi, 2e-4),
        ("r > 0.3", HEXAGONAL, 0.8 - 0.09 * np.pi, 0.6 * np.pi, 1e-9),
        ("cube", {"periodic": "z", "symmetry": "z:even", "order": 4, "grid": 5}, 1, 4, 1e-9),
        ("cube", {"periodic": "z", "grid": 17}, 1, 4, 2e-3),
    ],
)
def test_measures_and_orthonormality(domain, keywords, volume, area, tolerance):
    spectrum = parshift.solve(domain, lowest=3, **keywords)
    points, weights = spectrum.volume_rule()
    assert weights.sum() == pytest.approx(volume, rel=tolerance)
    if "density" in keywords:
        weights = weights * (1 + (np.hypot(*points.T) < 0.5))
    u = spectrum.evaluate(range(3), points)
    assert_allclose((u.conj() * weights) @ u.T, np.eye(3), atol=tolerance)
    assert_allclose(spectrum.overlaps(spectrum), np.eye(3), atol=tolerance)
    assert spectrum.boundary_rule()[2].sum() == pytest.approx(area, rel=tolerance)


@pytest.mark.parametrize(
    ("domain", "keywords", "tolerance"),
    [
        ("disk", SPLINES, 2e-6),
        ("ellipse:2,1", {"symmetry": "y:odd", "accuracy": 1e-12}, 2e-6),
        ("lshape", {"accuracy": 1e-12}, 2e-6),
        ("ball", {"symmetry": "x:even,y:even", "order": 10, "grid": 7}, 1e-3),
        ("disk", DIFFERENCES, 5e-3),
    ],
)
def test_rellichs_identity(domain, keywords, tolerance):
    """Its centre is off the L's corner, so that the infinite gradient there counts.

    A gradient has about half the digits of its eigenvalue.
    """
    spectrum = parshift.solve(domain, lowest=1, **keywords)
    points, normals, weights = spectrum.boundary_rule()
    slopes = (spectrum.gradient(0, points) * normals).sum(axis=1)
    integral = weights @ (((points - 0.3) * normals).sum(axis=1) * slopes**2)
    assert integral == pytest.approx(2 * spectrum.eigenvalues[0], rel=tolerance)


def test_the_energy_and_the_flux_at_a_slit():
    spectrum = parshift.solve("slit", lowest=1, potential="5 * y", accuracy=1e-8)
    (value,), (points, weights) = spectrum.eigenvalues, spectrum.volume_rule()
    u, slopes, excess = spectrum.evaluate(0, points), spectrum.gradient(0, points), 5 * points[:, 1]
    assert weights @ ((slopes**2).sum(axis=1) + excess * u**2) == pytest.approx(value, rel=1e-6)
    wall, normals, lengths = spectrum.boundary_rule()
    flux = lengths @ (spectrum.gradient(0, wall) * normals).sum(axis=1)
    assert flux == pytest.approx(weights @ ((excess - value) * u), rel=1e-4)


@pytest.mark.parametrize("keywords", [{"grid": 33}, {"grid": 9, "order": 6}])
def test_each_bank_of_a_free_slit_has_its_own_values(keywords):
    spectrum = parshift.solve("slit", lowest=4, neumann="all", **keywords)
    points, normals, _ = spectrum.boundary_rule()
    on, behind = (spectrum.evaluate(range(4), points - step * normals) for step in (0, 1e-5))
    assert_allclose(on, behind, atol=1e-3)


def test_a_lattices_normals_are_cartesian():
    points, normals, _ = parshift.solve("r > 0.3", lowest=1, **HEXAGONAL).boundary_rule()
    assert_allclose(points, -0.3 * normals, atol=1e-9)


def on_intervals(one, other, wave, m=1, n=1):
    """The overlap of two modes of the intervals from 0 to these lengths."""
    integral, _ = quad(
        lambda x: wave(m * np.pi * x / one) * wave(n * np.pi * x / other), 0, min(one, other)
    )
    return 2 * integral / np.sqrt(one * other)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("first", "second", "tolerance"),
    [
        (SPLINES, SPLINES, 1e-8),
        ({"symmetry": "y:even", **SPLINES}, {"symmetry": "x:even", **SPLINES}, 1e-8),
        (SPLINES, DIFFERENCES, 1e-4),
        (DIFFERENCES, SPLINES, 1e-3),
    ],
)
def test_two_boxes_of_which_neither_holds_the_other(first, second, tolerance):
    wide = parshift.solve("box:1.7,1", lowest=2, **first)
    tall = parshift.solve("box:1.13,1.4", lowest=1, **second)
    along_y = on_intervals(1, 1.4, np.sin)
    expected = np.abs([[on_intervals(1.7, 1.13, np.sin, m) * along_y] for m in (1, 2)])
    assert_allclose(abs(wide.overlaps(tall)), expected, atol=tolerance)
    assert_allclose(
        abs(tall.overlaps(wide)), expected.T, atol=max(tolerance, 1e-3 * ("grid" in second))
    )


@pytest.mark.collective
@pytest.mark.parametrize(("domain", "symmetry"), [("disk", "x:odd,y:even"), ("radial:3", None)])
def test_differences_between_fixed_walls_overlap_exactly(domain, symmetry):
    spectrum = parshift.solve(domain, lowest=3, grid=13, symmetry=symmetry, density="1 + r")
    assert_allclose(spectrum.overlaps(spectrum), np.eye(3), atol=1e-10)


def test_constant_modes_measure_the_common_part():
    """The integrand jumps at a free wall. Two ellipses share the area 4ab atan(b / a)."""
    one, other = (
        parshift.solve(f"ellipse:{axes}", lowest=1, neumann="all", order=6, grid=9)
        for axes in ("1.5,1", "1,1.5")
    )
    assert one.overlaps(other) == pytest.approx(4 * np.arctan(1 / 1.5) / np.pi, rel=1e-6)


def test_two_disks_and_two_solid_boxes():
    zero, small, large = (
        jn_zeros(0, 1)[0],
        *(parshift.solve(f"disk:{radius}", lowest=1, **SPLINES) for radius in (0.9, 1)),
    )
    integral, _ = quad(lambda r: 2 * r * j0(zero * r) * j0(zero * r / 0.9), 0, 0.9)
    assert large.overlaps(small) == pytest.approx(integral / 0.9 / j1(zero) ** 2, rel=1e-7)
    sides = (1, 1.2, 1), (1.1, 0.9, 1)
    one, other = (
        parshift.solve("box:{},{},{}".format(*x), lowest=1, order=8, grid=5) for x in sides
    )
    expected = np.prod([on_intervals(*pair, np.sin) for pair in zip(*sides, strict=True)])
    assert one.overlaps(other) == pytest.approx(expected, rel=1e-5)


def test_the_other_may_have_a_far_finer_mesh():
    coarse = parshift.solve("interval", lowest=1, accuracy=1e-10)
    fine = parshift.solve("interval", lowest=50, accuracy=1e-10)
    assert_allclose(coarse.overlaps(fine), np.eye(1, 50), atol=1e-6)


def test_the_other_may_be_tiny():
    large = parshift.solve("square", lowest=1, neumann="all", order=4, grid=5)
    small = parshift.solve("r < 0.01", box="0.001:0.002,0.001:0.002", lowest=1, order=8, grid=9)
    assert large.overlaps(small) == pytest.approx(8e-3 / np.pi**2, rel=1e-6)


def test_modes_of_different_m_are_orthogonal():
    zero, one = (
        parshift.solve("r < 1", box="0:1,-1:1", revolve=m, lowest=1, order=4, grid=7)
        for m in (0, 1)
    )
    every = parshift.solve("r < 1", box="0:1,-1:1", revolve="all", lowest=4, order=4, grid=7)
    assert zero.overlaps(one) == 0
    assert_allclose(abs(one.overlaps(every)[0]), every.m == 1, atol=1e-6)
    for wrong, cause in ((parshift.solve("disk", grid=9), "differ in"), (3, "not a int")):
        with pytest.raises(parshift.InputError, match=cause):
            zero.overlaps(wrong)


@pytest.mark.collective
@pytest.mark.parametrize("keywords", [{"order": 6, "grids": [7, 9, 13]}, {"grids": [17, 33, 65]}])
def test_a_loaded_refinement_has_them_too(keywords, shared_tmp):
    study = parshift.refine("square", lowest=1, **keywords)
    study.save(shared_tmp / "study.h5")
    loaded = parshift.load(shared_tmp / "study.h5")
    assert loaded.volume_rule()[1].sum() == pytest.approx(1)
    assert loaded.boundary_rule()[2].sum() == pytest.approx(4)
    for one, other in ((loaded, study), (study, loaded)):
        assert one.overlaps(other) == pytest.approx(1, abs=1e-4)


def test_a_file_without_its_domain_has_the_nodes_rule_alone(tmp_path):
    disk = parshift.Implicit(lambda x, y: x**2 + y**2 - 1, "-1:1,-1:1")
    parshift.solve(disk, grid=17, lowest=1).save(tmp_path / "disk.h5")
    loaded = parshift.load(tmp_path / "disk.h5")
    with pytest.warns(RuntimeWarning, match="Python function"):
        assert loaded.overlaps(loaded) == pytest.approx(1)
    with pytest.raises(parshift.InputError, match="Python function"):
        loaded.boundary_rule()

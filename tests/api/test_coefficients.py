"""Potentials, densities and diffusions against closed forms and published values."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import brentq

import parshift

from oracles import box_spectrum

# Matslise 2 (Ledoux and Van Daele).
PAINE = [4.89666937996706, 10.0451898932525, 16.0192672504925, 23.2662709400247]
MATHIEU = [-0.110248816992, 3.917024772998, 9.047739259809, 16.032970081406]
LOGARITHMIC = 0.25 + (np.arange(1, 5) * np.pi / math.log(2)) ** 2


def orders(exact, domain, grids, **options):
    errors = [
        parshift.solve(domain, grid=grid, lowest=np.size(exact), **options).eigenvalues - exact
        for grid in grids
    ]
    return np.log(np.abs(errors[0] / errors[1])) / math.log((grids[1] - 1) / (grids[0] - 1))


@pytest.mark.collective
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
@pytest.mark.parametrize(
    ("domain", "coefficient", "exact"),
    [
        ("interval:0,pi", {"potential": "exp(x)"}, PAINE),
        ("interval:0,pi", {"potential": "2*cos(2*x)"}, MATHIEU),
        ("interval", {"density": "1/(1+x)**2"}, LOGARITHMIC),
        ("interval", {"diffusion": lambda x: (1 + x) ** 2}, LOGARITHMIC),
    ],
)
def test_smooth_coefficients_are_second_order(domain, coefficient, exact, solver):
    observed = orders(exact, domain, (301, 601), solver=solver, **coefficient)
    assert observed == pytest.approx(2, abs=0.01)


def test_diffusion_is_second_order_at_a_curved_boundary():
    # With A = 1 + r^2 the radial modes are 2F1(a, 1 - a; 1; -r^2), and lambda = 4 a (1 - a).
    def at_the_rim(value):
        k = np.arange(200)
        # Pfaff's transformation gives a series in 1/2 that converges for complex a.
        a = 0.5 + 0.5j * math.sqrt(value - 1)
        return (2**-a * (1 + np.cumprod((a + k) ** 2 / (k + 1) ** 2 / 2).sum())).real

    exact = brentq(at_the_rim, 5, 15, xtol=1e-13)
    for domain in ("disk", "radial:2"):
        assert orders(exact, domain, (41, 161), diffusion="1+r^2") == pytest.approx(2, abs=0.15)


@pytest.mark.parametrize(("jump", "order"), [(1 / 2, 2), (1 / 5, 1)])
def test_a_jump_is_second_order_on_a_node_and_first_between_nodes(jump, order):
    def flux_mismatch(k):
        left, right = k * jump, k * (1 - jump) / 2
        return math.cos(left) * math.sin(right) + 2 * math.sin(left) * math.cos(right)

    exact = brentq(flux_mismatch, 3.2, 6.2, xtol=1e-14) ** 2
    observed = orders(exact, "interval", (257, 1025), diffusion=f"where(x < {jump}, 1, 4)")
    assert observed == pytest.approx(order, abs=0.05)


def line_spectrum(potential, reach, grid, count):
    x, step = np.linspace(-reach, reach, grid, retstep=True)
    diagonal = 2 / step**2 + potential(x[1:-1])
    return eigh_tridiagonal(diagonal, np.full(grid - 3, -(step**-2)), eigvals_only=True)[:count]


@pytest.mark.parametrize(
    ("dim", "grid", "levels", "multiplicities"),
    [
        (2, 81, [2, 4, 4, 6, 6, 6], [1, 2, 2, 2, 2, 1]),
        (3, 25, [3, 5, 5, 5, 7, 7, 7, 7, 7, 7], [1] + [3] * 9),
    ],
)
def test_the_oscillator_keeps_the_multiplicities_of_the_grid(dim, grid, levels, multiplicities):
    box = [(-4.5, 4.5)] * dim
    spectrum = parshift.solve("r < 9", box=box, potential="r^2", grid=grid, lowest=len(levels))
    line = sums = line_spectrum(np.square, 4.5, grid, 4)
    for _ in range(dim - 1):
        sums = np.add.outer(sums, line)
    assert spectrum.eigenvalues == pytest.approx(np.sort(sums, axis=None)[: len(levels)], rel=1e-9)
    assert spectrum.eigenvalues == pytest.approx(levels, rel=0.2 * spectrum.spacing[0] ** 2)
    assert spectrum.multiplicities.tolist() == multiplicities


@pytest.mark.collective
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_both_levels_of_a_double_well(solver):
    def well(x):
        return 160 * (x**2 - 1) ** 2

    exact = line_spectrum(well, 2, 801, 2)
    assert 0.5e-6 < exact[1] / exact[0] - 1 < 1.5e-6
    spectrum = parshift.solve("interval:-2,2", potential=well, grid=801, lowest=2, solver=solver)
    assert spectrum.eigenvalues == pytest.approx(exact, rel=1e-9)
    assert spectrum.multiplicities.tolist() == [1, 1]


@pytest.mark.collective
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_negative_and_zero_eigenvalues(solver):
    free = box_spectrum([1, 1], [49, 49])[:4]
    spectrum = parshift.solve(
        "square", grid=49, potential=-float(free[1]), lowest=4, solver=solver, check=True
    )
    assert spectrum.eigenvalues == pytest.approx(free - free[1], abs=1e-8)
    assert spectrum.multiplicities.tolist() == [1, 2, 2, 1]
    assert spectrum.check.agrees


@settings(max_examples=10)
@given(st.floats(-1e3, 1e3), st.floats(1e-6, 1e6), st.floats(1e-3, 1e3))
def test_constants_shift_and_scale_the_spectrum(potential, density, diffusion):
    spectrum = parshift.solve(
        "interval", grid=41, lowest=3, potential=potential, density=density, diffusion=diffusion
    )
    free = (density * spectrum.eigenvalues - potential) / diffusion
    assert free == pytest.approx(box_spectrum([1], [41])[:3], rel=1e-7)


@pytest.mark.collective
def test_values_outside_the_domain_are_never_asked_for():
    one = "1 + 0*sqrt((r - 0.5)*(1 - r))"
    options = {"grid": 33, "lowest": 2}
    plain = parshift.solve("annulus:0.5,1", **options)
    weighted = parshift.solve("annulus:0.5,1", potential=one, density=one, diffusion=one, **options)
    assert weighted.eigenvalues == pytest.approx(plain.eigenvalues + 1, rel=1e-9)
    assert weighted.warnings == plain.warnings


def failing_on_the_last_rank(x):
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        raise KeyError("no table")
    return x


@pytest.mark.collective
@pytest.mark.parametrize(
    ("coefficient", "cause"),
    [
        ({"potential": "1/abs(x - 0.5)"}, "potential is inf at x = 0.5;"),
        ({"potential": "1/(x - 0.5)"}, r"no lowest eigenvalue: near \(0.5\)"),
        ({"density": "abs(x - 0.75)"}, "density is 0 at x = 0.75;"),
        ({"diffusion": "where(x == 0.25, -1, 1)"}, "diffusion is -1 at x = 0.25;"),
        ({"potential": "y"}, "uses y"),
        ({"potential": lambda x: x[:, None]}, "returned shape"),
        ({"potential": lambda x: x[:1]}, "returned shape"),
        ({"potential": lambda x: None}, "real numbers, not None"),
        ({"potential": lambda x: 1j * x}, "real numbers"),
        ({"density": lambda x, y: x}, "density failed: TypeError"),
        ({"density": failing_on_the_last_rank}, "density failed: KeyError"),
        ({"potential": "__import__('os').getpid()"}, "potential: "),
        ({"potential": "9**9**9**9"}, "potential: "),
        ({"potential": "(" * 4000 + "x" + ")" * 4000}, "potential: "),
    ],
)
def test_bad_coefficients_are_named_on_every_rank(coefficient, cause):
    with pytest.raises(parshift.InputError, match=cause):
        parshift.solve("interval", grid=33, **coefficient)


def test_a_bad_value_on_one_of_three_ranks_gives_one_message(parshift_cli):
    run = parshift_cli("solve", "interval", "--potential", "sqrt(x-0.25)", ranks=3)
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr.count("the potential is nan at x = ") == 1


def test_a_file_is_checked_with_its_coefficients(parshift_cli, tmp_path):
    flags = ["--potential", "-30*x", "--density", "2+y", "--diffusion", "1+r^2", "--check"]
    solved = parshift_cli("solve", "lshape", "--grid", 33, *flags, "-o", tmp_path / "l.h5")
    checked = parshift_cli("check", tmp_path / "l.h5")
    assert (solved.returncode, checked.returncode) == (0, 0), solved.stderr + checked.stderr


@pytest.mark.collective
@pytest.mark.parametrize("centre", [0.5, 0.5005])
def test_the_chosen_grid_finds_a_well_narrower_than_the_usual_spacing(centre):
    # Poeschl and Teller: the well -s (s + 1) sech(x / w)^2 / w^2 has the level -(s / w)^2.
    width, strength = 4e-4, 0.05
    well = f"-{strength * (strength + 1) / width**2}*sech((x - {centre})/{width})^2"
    spectrum = parshift.solve("interval", potential=well, lowest=1)
    assert spectrum.eigenvalues == pytest.approx([-((strength / width) ** 2)], rel=0.03)


@pytest.mark.collective
@pytest.mark.parametrize("half_width", [1e-3, 8e-3])
@pytest.mark.parametrize(
    ("name", "inside", "outside"),
    [("potential", -1e3, 0), ("density", 1e3, 1), ("diffusion", 1e-3, 1)],
)
def test_a_layer_that_the_grid_misjudges_is_reported(name, inside, outside, half_width):
    layer = f"where(abs(x - 0.3025) < {half_width}, {inside}, {outside})"
    spectrum = parshift.solve("interval", grid=101, lowest=1, **{name: layer})
    assert any("does not resolve" in warning for warning in spectrum.warnings)


@pytest.mark.parametrize(
    "coefficient",
    [
        {"potential": "1e12*(hypot(x-.5, y-.5) > .4)"},
        {"potential": "1e12*(hypot(x-.5, y-.5) < .2)"},
        {"potential": "1e3*((x-.5)^2 + (y-.5)^2)"},
        {"density": "1 + 1e3*(hypot(x-.5, y-.5) < .2)"},
        {"diffusion": "1 + 1e3*(hypot(x-.5, y-.5) < .2)"},
    ],
)
def test_wide_features_draw_no_warning(coefficient):
    assert parshift.solve("square", grid=65, lowest=1, **coefficient).warnings == []

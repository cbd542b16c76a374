"""Pictures of complex modes, lattices and solids of revolution, and Weyl's law for tensors."""

import numpy as np
import pytest
from drawn import panels, pixels, string, sums, walls
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from parshift.api.problem import make_problem
from parshift.pictures.statistics import weyl_count

OBLIQUE = [[1, 0], [0.5, 1.5]]
COARSE = {"order": 4, "grid": 5, "lowest": 1}


@pytest.mark.collective
def test_a_bloch_wave_fills_its_cartesian_cell():
    """The ground state of an empty lattice is exp(i k·x)."""
    result = parshift.solve("cell", lattice=str(OBLIQUE), bloch="[2, 1]", **COARSE)
    modulus, phase = panels(result, 2)
    assert pixels(modulus)[1] == pytest.approx(1, abs=1e-3)
    points, phases = pixels(phase)
    turned = np.exp(1j * (phases - points @ [2, 1]))
    assert abs(turned - turned[len(turned) // 2]).max() < 0.02
    assert list(walls(phase)) == ["periodic"]
    assert len(modulus.collections) == len(phase.collections) == 1
    assert abs(walls(phase)["periodic"] @ np.linalg.inv(OBLIQUE)).max(axis=1) == pytest.approx(0.5)
    assert phase.get_xlim() == pytest.approx((-0.75, 0.75), abs=0.04)


def test_a_phase_is_shown_only_where_the_mode_is():
    """The second Fock-Darwin state is r exp(iφ − Ω r² / 2), with Ω² = 75 + B² / 4 = 100."""
    result = parshift.solve("disk:2", potential="75*r^2", magnetic=10, order=8, grid=21, lowest=2)
    modulus, phase = panels(result, 2, modes=2)

    def exact(points):
        z = points @ [1, 1j]
        return np.sqrt(10 * np.e) * z * np.exp(-5 * abs(z) ** 2)

    points, values = pixels(modulus)
    assert abs(values - abs(exact(points))).max() < 0.02
    points, phases = pixels(phase)
    assert 5e-4 < abs(exact(points)).min() < 2e-3
    turned = np.exp(1j * (phases - np.angle(exact(points))))
    assert abs(turned - turned.mean()).max() < 0.2
    colours = phase.images[0].to_rgba(np.array([-np.pi, np.pi]))
    assert colours[0] == pytest.approx(colours[1], abs=0.01)


@pytest.mark.parametrize("cell", [{"domain": "cell", "lattice": "[[-2]]"}, {"periodic": "x"}])
def test_a_curve_has_a_modulus_and_a_phase_with_no_line_at_its_jumps(cell):
    keywords = {"domain": "interval:-1,1", "bloch": 1, "order": 8, "grid": 17, "lowest": 3}
    result = parshift.solve(**keywords | cell)
    modulus, phase = panels(result, 2, modes="1,3")
    for line in modulus.lines[1:3]:
        assert line.get_ydata() == pytest.approx(0.5**0.5, rel=1e-3)
    for line, wave in zip(phase.lines, (1, 1 + np.pi), strict=False):
        slopes = np.diff(line.get_ydata()) / np.diff(line.get_xdata())
        assert slopes[~np.isnan(slopes)] == pytest.approx(wave, rel=0.01)
    assert panels(result, modes="1,3")[0].get_ylabel() == "$|u|$"


def test_nodal_lines_and_walls_of_an_oblique_cell_are_cartesian():
    result = parshift.solve("r > 0.25", lattice=str(OBLIQUE), **COARSE)
    assert np.hypot(*walls(panels(result)[0])["Dirichlet"].T) == pytest.approx(0.25, abs=1e-3)
    # The potential splits the first pair into the cosine and the sine of 2πy / 1.5.
    keywords = {"potential": "-cos(4*pi*y/1.5)", "order": 6, "grid": 9, "lowest": 2}
    (axes,) = panels(parshift.solve("cell", lattice="[[1, 0], [0.3, 1.5]]", **keywords), modes=2)
    lines = axes.collections[0]
    points = np.concatenate([path.vertices for path in lines.get_paths()])
    x, y = (lines.get_transform() - axes.transData).transform(points).T
    assert abs(y) == pytest.approx(0.375, abs=2e-3)
    assert x[y > 0].max() == pytest.approx(0.575, abs=0.01)


def test_the_sections_of_a_skew_solid_keep_its_lengths_and_angles():
    vectors = np.array([[1, 0, 0], [0.5, 1, 0], [0.3, 0.4, 1.5]])
    result = parshift.solve("cell", lattice=str(vectors.tolist()), **COARSE | {"grid": (5, 5, 5)})
    sections = panels(result, 3)
    for axes, plane in zip(sections, ([0, 1], [0, 2], [1, 2]), strict=True):
        ((name, outline),) = walls(axes).items()
        first, second = vectors[plane]
        length, area = np.linalg.norm(first), np.linalg.norm(np.cross(first, second))
        assert name == "periodic"
        assert np.ptp(outline, axis=0) == pytest.approx(
            [length + first @ second / length, area / length], rel=0.01
        )
    assert sections[0].get_xlabel() == "$x$   (at $z$ = 0)"
    assert sections[2].get_xlabel() == "along $a_2$\n(plane of $a_2$, $a_3$ at 0 $a_1$)"


@pytest.mark.collective
def test_a_solid_of_revolution_has_an_axis_and_each_mode_its_m():
    """The free cylinder has a constant mode, and then a pair with M = ±1."""
    keywords = {"revolve": "all", "neumann": "x > 0", "order": 4, "grid": 7, "lowest": 3}
    drawn = panels(parshift.solve("square", **keywords), 3)
    assert [axes.get_title().split("\n")[1] for axes in drawn] == ["$m = 0$", "$m = 1$", "$m = -1$"]
    assert set(walls(drawn[0])) == {"Neumann", "axis"}
    assert walls(drawn[0])["axis"].tolist() == [[0, 0], [0, 1]]


def test_a_ring_shows_its_axis_unless_that_is_far_away():
    for left, names in ((1, {"Dirichlet", "axis"}), (9, set())):
        box = f"{left}:{left + 2},0:1"
        (axes,) = panels(parshift.solve("y < 2", box=box, revolve=1, **COARSE))
        assert set(walls(axes)) == names
        assert (axes.get_xlim()[0] < 0) == bool(names)


def bessel(orders):
    return np.concatenate([jn_zeros(abs(m), 40) ** 2 for m in orders])


def robin_string(alpha):
    """The roots of k + 2 arctan(k / α) = n π."""
    waves = whole = np.pi * np.arange(1, 60)
    for _ in range(50):
        waves = whole - 2 * np.arctan(waves / alpha)
    return waves**2


def empty_lattice(vectors, wave):
    numbers = np.stack(np.meshgrid(*[np.arange(-30, 31)] * 2), axis=-1)
    return ((wave + 2 * np.pi * numbers @ np.linalg.inv(vectors).T) ** 2).sum(axis=-1)


def landau_cylinder(field, m):
    """To first order in the field, which is weak beside these eigenvalues: ⟨r²⟩ is about 1/3."""
    return sums(bessel([m]), string()) - field * m + field**2 / 12


SHEARED = "0 < x - y < 1 and 0 < y < 1"
"""The image of the unit square under F = [[1, 1], [0, 1]]. The tensor F Fᵀ keeps its spectrum."""


@pytest.mark.parametrize(
    ("domain", "keywords", "spectrum"),
    [
        ("box:3,1", {"diffusion": "[9, 1]"}, lambda: sums(string(), string())),
        (
            SHEARED,
            {"box": "0:2,0:1", "diffusion": "[[2, 1], [1, 1]]"},
            lambda: sums(string(), string()),
        ),
        (
            "box:3,1",
            {"diffusion": "[9, 1]", "robin": "where(x == 0 or x == 3, 90, 30)"},
            lambda: sums(robin_string(30), robin_string(30)),
        ),
        (
            f"{SHEARED} and 0 < z < 1",
            {"box": "0:2,0:1,0:1", "diffusion": "[[2, 1, 0], [1, 1, 0], [0, 0, 1]]"},
            lambda: sums(string(), string(), string()),
        ),
        (
            "cell",
            {"lattice": str(OBLIQUE), "bloch": "[2, 1]"},
            lambda: empty_lattice(OBLIQUE, np.array([2, 1])),
        ),
        (
            "abs(y) > 0.1",
            {"lattice": "[[1, 0], [2, 1]]"},
            lambda: sums((2 * np.pi * np.arange(-20, 21)) ** 2, string(0.8)),
        ),
        ("square", {"revolve": 0}, lambda: sums(bessel([0]), string())),
        ("square", {"revolve": 7}, lambda: sums(bessel([7]), string())),
        ("square", {"revolve": 7, "magnetic": 20}, lambda: landau_cylinder(20, 7)),
        ("square", {"revolve": "all"}, lambda: sums(bessel(range(-90, 91)), string())),
        (
            "square",
            {"revolve": "all", "diffusion": "[4, 1]", "neumann": "y == 0 or y == 1"},
            lambda: sums(4 * bessel(range(-50, 51)), string(first=0)),
        ),
    ],
)
def test_weyls_law(domain, keywords, spectrum):
    problem, values = make_problem(domain, MPI.COMM_SELF, **keywords), np.linspace(2e3, 6e3, 99)
    true = np.searchsorted(np.sort(spectrum(), axis=None), values)
    assert weyl_count(problem, values).mean() == pytest.approx(true.mean(), rel=0.005)


def test_a_part_without_mass_counts_no_modes():
    problem = make_problem("interval", MPI.COMM_SELF, density="where(x < 0.5, 1, 0)")
    assert weyl_count(problem, np.array([1e6])) == pytest.approx(500 / np.pi, abs=0.5)

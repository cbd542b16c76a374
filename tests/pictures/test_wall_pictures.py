"""Each kind of wall has its own line, and its own term in Weyl's law."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from wall_oracles import BOX

import parshift
from benchmarks.calibration import exact_walls as exact
from parshift.pictures.statistics import weyl_count


def lengths_by_label(result):
    axes = Figure().add_subplot()
    result.plot(axes, modes=1)
    return {
        lines.get_label(): sum(
            np.hypot(*np.diff(p.vertices, axis=0).T).sum() for p in lines.get_paths()
        )
        for lines in axes.collections
        if not lines.get_label().startswith("_")
    }


def test_each_wall_is_drawn_in_its_style():
    keywords = {"box": BOX, "periodic": "x", "neumann": "r == 0.5", "symmetry": "y:odd", "grid": 21}
    expected = {"Dirichlet": 4, "periodic": 4, "Neumann": np.pi, "odd mirror": 2}
    assert lengths_by_label(parshift.solve("r > 0.5", **keywords)) == pytest.approx(expected, 0.01)
    robin = parshift.solve("disk", robin=1, grid=21)
    assert lengths_by_label(robin) == pytest.approx({"Robin": 2 * np.pi}, rel=0.01)
    assert [text.get_text() for text in robin.plot().legends[0].get_texts()] == ["Robin"]


def test_a_section_of_a_free_solid_passes_through_it():
    drawn = lengths_by_label(parshift.solve("cube", neumann="z == 1", grid=11, lowest=1))
    assert drawn == pytest.approx({"Dirichlet": 4}, rel=0.01)


def test_the_ends_of_a_string():
    axes = Figure().add_subplot()
    parshift.solve("interval", neumann="x == 1", lowest=1).plot(axes)
    assert {line.get_label(): line.get_xdata()[0] for line in axes.lines[2:]} == {
        "Dirichlet": 0,
        "Neumann": 1,
    }


def test_a_saved_python_problem_is_still_drawn(tmp_path):
    disk = parshift.Implicit(lambda x, y: x**2 + y**2 < 1, BOX)
    parshift.solve(disk, neumann=lambda x, y: x > 0, grid=21).save(tmp_path / "f.h5")
    assert list(lengths_by_label(parshift.load(tmp_path / "f.h5"))) == ["Dirichlet or free"]


def string(alpha):
    """The roots of k + 2 arctan(k / α) = n π, and the two modes that attracting ends bind."""
    waves = np.pi * np.arange(1, 200)
    for _ in range(50):
        waves = np.pi * np.arange(1, 200) - 2 * np.arctan(waves / alpha)
    return np.r_[[-(alpha**2)] * 2 * (alpha < 0), waves**2]


@pytest.mark.parametrize(
    ("domain", "keywords", "spectrum"),
    [
        ("interval", {"robin": 30}, lambda: string(30)),
        ("square", {"robin": 30}, lambda: np.add.outer(string(30), string(30))),
        ("square", {"robin": -12}, lambda: np.add.outer(string(-12), string(-12))),
        ("cube", {"robin": 20}, lambda: exact.sums(*[string(20)[:30]] * 3)),
        (
            "cube",
            {"neumann": "all", "periodic": "y", "symmetry": "x:odd"},
            lambda: exact.sums(
                *((np.pi * n) ** 2 for n in (np.r_[1:30:2], np.r_[-30:31:2], np.r_[:30]))
            ),
        ),
    ],
)
def test_weyls_law_for_the_problems_own_walls(domain, keywords, spectrum):
    result, values = parshift.solve(domain, grid=7, lowest=1, **keywords), np.linspace(2e3, 6e3, 99)
    true = np.searchsorted(np.sort(spectrum(), axis=None), values)
    law = weyl_count(result._problem, values)
    assert law.mean() == pytest.approx(true.mean(), rel=0.007)


def test_a_class_of_the_stadium_keeps_to_its_law_and_a_coarse_grid_drifts():
    def departures(**keywords):
        axes = Figure().subplots(ncols=3)
        result = parshift.solve("stadium", symmetry="x:odd,y:even", lowest=120, **keywords)
        result.plot(axes, view="statistics")
        return axes[2].lines[1].get_ydata()[-40:].mean()

    assert abs(departures(accuracy=1e-4)) < 0.3
    assert departures(grid=161) > 2

"""What the pictures show, against closed forms."""

from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure

import parshift
from parshift.pictures.choice import Choice
from parshift.pictures.outline import traced
from parshift.pictures.statistics import unfolded_spacings, weyl_count
from parshift.pictures.window import Plane, Window
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.results.base import save_picture


def drawn(result, **options):
    axes = Figure().add_subplot()
    assert result.plot(axes, **options) is axes.figure
    return axes


def nodal_points(axes):
    paths = [path for lines in axes.collections[:-1] for path in lines.get_paths()]
    return np.concatenate([np.zeros((0, 2)), *(path.vertices for path in paths)])


@pytest.mark.parametrize(
    ("name", "length"), [("annulus:0.3,1", 2.6 * np.pi), ("lshape", 8), ("slit", 10)]
)
def test_the_outline_has_the_true_length_on_any_grid(name, length):
    domain = parse_domain(name)
    segments = traced(domain, Window.of(Problem(domain)), Plane((0, 1))).segments
    assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(length, 3e-3)


def test_nodal_lines_are_the_true_ones_only():
    box = parshift.solve("box:2,1", grid=22, lowest=2)
    assert not len(nodal_points(drawn(box, modes=1)))
    x, y = nodal_points(drawn(box, modes=2)).T
    assert x == pytest.approx(1, abs=1e-4)
    assert np.ptp(y) > 0.98
    assert not len(nodal_points(drawn(parshift.solve("disk", grid=20, lowest=1))))
    coarse = parshift.solve("slit", neumann="y > 0", order=6, grid=10, lowest=1)
    assert {lines.get_label() for lines in drawn(coarse).collections} == {"Dirichlet", "Neumann"}
    # The second mode is odd about the slit, which lies between two rows of nodes.
    x, y = nodal_points(drawn(parshift.solve("slit", grid=20, lowest=2), modes=2)).T
    assert np.ptp(y) < 1e-4
    assert np.ptp(x) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize(
    ("domain", "options", "law"),
    [
        ("interval", {}, lambda v: v**0.5 / np.pi - 0.5),
        ("radial:3", {}, lambda v: v**0.5 / np.pi - 0.5),
        ("ellipse:2,1", {}, lambda v: v / 2 - 9.68845 * v**0.5 / (4 * np.pi)),
        ("square", {"density": "4"}, lambda v: (v - 2 * v**0.5) / np.pi),
        ("ball", {}, lambda v: 2 * v**1.5 / (9 * np.pi) - v / 4),
        (
            "box:1,2,3",
            {},
            lambda v: v**1.5 / np.pi**2 - 22 * v / (16 * np.pi) + 1.5 * v**0.5 / np.pi,
        ),
        ("disk:30", {"potential": "r**2"}, lambda v: v**2 / 8),
    ],
)
def test_weyls_law(domain, options, law):
    grid = 501 if domain.startswith("radial") else 7
    result, value = parshift.solve(domain, grid=grid, lowest=1, **options), 400.0
    count = weyl_count(result._problem, np.array([value]))
    assert count == pytest.approx([law(value)], rel=0.01)


def test_a_strings_spacings_are_all_the_mean():
    result = parshift.solve("interval", grid=801, index="11:50", eigenfunctions=False)
    assert unfolded_spacings(result.eigenvalues) == pytest.approx(np.ones(39), abs=0.01)
    staircase = drawn(result).lines[0].get_ydata()
    assert (staircase[0], staircase[-1]) == (10, 50)


@pytest.mark.collective
def test_subsampling_picks_the_same_nodes_from_memory_and_from_a_file(shared_tmp):
    held = parshift.solve("box:3,2,1", grid=(10, 9, 7), lowest=2)
    held.save(shared_tmp / "r.h5")
    expected = (held.eigenfunction(0) + held.eigenfunction(1))[4:5, ::2, ::4]
    for result in (held, parshift.load(shared_tmp / "r.h5")):
        nodes = range(0, 10, 4), range(0, 9, 2), range(4, 5)
        values, inside = result._field("eigenfunctions").subsample([0, 1], nodes)
        assert np.array_equal(values, expected)  # Both are one addition of the same numbers.
        assert inside.sum() == 6
        save_picture(result, str(shared_tmp / "r.pdf"), True, Choice(modes=(2,)))
        assert (shared_tmp / "r.pdf").read_bytes().startswith(b"%PDF")


def test_a_long_curve_is_subsampled():
    x, u = drawn(parshift.solve("interval", grid=50_001, lowest=1)).lines[-1].get_data()
    assert len(x) < 20_002
    assert u == pytest.approx(np.sqrt(2) * np.sin(np.pi * x), abs=1e-5)


def test_a_python_domain_is_outlined_from_its_nodes(tmp_path):
    disk = parshift.Implicit(lambda x, y: x**2 + y**2 < 1, [(-1, 1), (-1, 1)])
    parshift.solve(disk, grid=41, lowest=1).save(tmp_path / "r.h5")
    outline = drawn(parshift.load(tmp_path / "r.h5")).collections[-1].get_segments()
    assert np.hypot(*np.concatenate(outline).T) == pytest.approx(1.025, abs=0.026)


def test_the_partial_sum_is_the_fourier_series():
    result = parshift.decompose("interval", grid=401, function="1", below=300)
    axes = Figure().subplots(2)
    result.plot(axes, modes="1:2")
    x, u = axes[1].lines[2].get_data()
    series = 4 / np.pi * (np.sin(np.pi * x) + np.sin(3 * np.pi * x) / 3)
    assert u == pytest.approx(series, abs=1e-4)


def test_users_text_stays_text(tmp_path):
    path = tmp_path / r"$\bad$ <b>&.csv"
    path.write_text("0,0\n1,0\n0,1\n")
    result = parshift.solve(str(path), grid=9, lowest=1)
    assert "&lt;b&gt;&amp;" in result._repr_html_()
    assert "<b>" not in result._repr_html_()
    save_picture(result, str(tmp_path / "r.svg"), False)
    assert ElementTree.parse(tmp_path / "r.svg").getroot().tag.endswith("svg")


@pytest.mark.parametrize("modes", ["", "0", "3:2", "1,,2", "1:10000000000", 1.5, True, [], 3])
def test_impossible_modes_are_refused(modes):
    with pytest.raises(parshift.InputError, match="mode"):
        drawn(parshift.solve("interval", grid=9, lowest=2), modes=modes)


def test_modes_are_chosen_by_index():
    axes = drawn(parshift.solve("interval", grid=99, index="3:8"), modes="3,5:6")
    labels = [line.get_label()[:13] for line in axes.lines[1:]]
    assert labels == [rf"$\lambda_{{{index}}}$" for index in (3, 5, 6)]


@pytest.mark.parametrize(
    "words",
    [
        "solve square --grid 9 --between 1 2",
        "iterate interval --grid 9 --shift 5 --steps 1",
        "decompose square --grid 9 --function x --below 1",
    ],
)
def test_commands_draw_and_their_files_draw_alike(parshift_cli, tmp_path, words):
    first = parshift_cli(*words.split(), "-o", "r.h5", "--plot", "a.png", cwd=tmp_path)
    again = parshift_cli("plot", "r.h5", "-o", "b.png", cwd=tmp_path)
    assert (first.returncode, again.returncode, again.stdout) == (0, 0, ""), again.stderr
    assert (tmp_path / "a.png").read_bytes() == (tmp_path / "b.png").read_bytes()


def test_a_missing_mode_is_refused_before_the_work(parshift_cli, tmp_path):
    run = parshift_cli("solve", "disk", "--lowest", 3, "--modes", 4, "--plot", tmp_path / "a.png")
    assert (run.returncode, run.stdout) == (2, "")
    assert "no mode 4" in run.stderr


def test_spline_modes_are_drawn_from_the_splines_with_a_length_scale():
    axes = drawn(parshift.solve("box:30,20", lowest=1, accuracy=1e-8, grid=4))
    (image,) = axes.images
    pixels = image.get_array()
    (left, right, low, high), (rows, columns) = image.get_extent(), pixels.shape
    x = left + (right - left) * (np.arange(columns) + 0.5) / columns
    y = low + (high - low) * (np.arange(rows) + 0.5) / rows
    assert abs(pixels - np.outer(np.sin(np.pi * y / 20), np.sin(np.pi * x / 30))).max() < 1e-3
    assert (axes.get_xticks().tolist(), axes.get_yticks().tolist()) == (
        [0, 10, 20, 30],
        [0, 10, 20],
    )

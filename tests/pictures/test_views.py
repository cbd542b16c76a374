"""Interfaces, views and sections, against closed forms."""

import numpy as np
import pytest
from drawn import panels, pixels, walls
from scipy.special import j0, jn_zeros

import parshift
from parshift.pictures.choice import Choice
from parshift.pictures.peaks import spline_peaks
from parshift.pictures.window import Window

SCHEMES = [{"grid": 41}, {"grid": 4, "order": 8}]


def length(axes, label):
    (lines,) = (each for each in axes.collections if each.get_label() == label)
    return sum(np.hypot(*np.diff(path, axis=0).T).sum() for path in lines.get_segments())


def test_only_true_interfaces_inside_the_domain_are_drawn_and_named():
    """The core's sides do not go on beyond its corners, nor the layer beyond the disk."""
    core = "where(abs(x) < 0.3 and abs(y) < 0.2, 2, 1) + sin(9*x)/2"
    result = parshift.solve("disk", density=core, diffusion="1 + (y > 0.6)", grid=15, lowest=1)
    assert length(panels(result)[0], "interface") == pytest.approx(2 + 1.6, rel=0.01)
    assert "interface" in [text.get_text() for text in result.plot().legends[0].get_texts()]


def test_the_interfaces_of_a_string():
    keywords = {"density": "where(0.25 < x < 1/3, 2, 1)", "potential": "x < 1", "grid": 30}
    (axes,) = panels(parshift.solve("interval", lowest=1, **keywords), view="0.2:1")
    assert [line.get_xdata()[0] for line in axes.lines[2:]] == pytest.approx([0.25, 1 / 3])
    assert axes.get_legend().get_texts()[-1].get_text() == "interface"
    assert axes.get_xlim() == (0.2, 1)


def test_a_view_of_a_lattice_is_cartesian():
    keywords = {
        "lattice": "[[1, 0], [0.5, 1.5]]",
        "density": "1 + (r < 0.2)",
        "grid": 9,
        "lowest": 1,
    }
    (axes,) = panels(parshift.solve("cell", **keywords), view=[(-0.3, 0.3), (-0.25, 0.25)])
    assert np.hypot(*walls(axes)["interface"].T) == pytest.approx(0.2, abs=1e-5)
    assert length(axes, "interface") == pytest.approx(0.4 * np.pi, rel=1e-3)
    assert (axes.get_xlim(), axes.get_ylim()) == ((-0.3, 0.3), (-0.25, 0.25))


def test_a_view_has_the_full_resolution():
    """This one is smaller than a pixel of the whole picture, and the wall runs through it."""
    result = parshift.solve("disk", lowest=1, accuracy=1e-8)
    points, values = pixels(panels(result, view="0.599:0.601,0.799:0.801")[0])
    exact = j0(jn_zeros(0, 1) * np.hypot(*points.T))
    assert len(values) > 600**2 / 2
    assert abs(values - exact / exact.max()).max() < 0.01


@pytest.mark.collective
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_section_between_nodes_keeps_the_scale_of_the_mode(scheme):
    result = parshift.solve("box:1,0.5,0.5", lowest=1, **scheme)
    (axes,) = panels(result, section="y=0.11", view="0.2:0.7,0.1:0.4")
    (x, z), values = pixels(axes)[0].T, pixels(axes)[1]
    exact = np.sin(np.pi * x) * np.sin(0.22 * np.pi) * np.sin(2 * np.pi * z)
    assert abs(values - exact).max() < 0.01
    assert axes.get_xlabel() == "$x$   (at $y$ = 0.11)"
    assert (axes.get_xlim(), axes.get_ylim()) == ((0.2, 0.7), (0.1, 0.4))


@pytest.mark.collective
@pytest.mark.parametrize("periodic", [None, "z"])
def test_the_sections_meet_at_a_narrow_peak(periodic):
    """It is one node wide, at an odd node of a long axis."""
    well = "1e9 * ((z - 13/100)^2 + ((x - 0.25)^2 + (y - 0.5)^2)/1000)"
    result = parshift.solve("cube", potential=well, periodic=periodic, grid=(5, 5, 101), lowest=1)
    places = [axes.get_xlabel().split("= ")[1] for axes in panels(result, 3)]
    assert places == ["0.13)", "0.5)", "0.25)"]


@pytest.mark.parametrize(
    ("domain", "options", "message"),
    [
        ("square", {"section": "z=0.5"}, "needs a solid"),
        ("square", {"view": "0:1"}, "each axis of this 2D"),
        ("square", {"view": "2:3,0:1"}, "misses the domain"),
        ("square", {"view": "0:1e-9,0:1"}, "must span"),
        ("square", {"view": "1:0,0:1"}, "a name or a box.*empty"),
        ("square", {"view": 3}, "a name or a box"),
        ("cube", {"section": "z=2"}, "misses the solid"),
        ("cube", {"section": "0.3"}, "as in z=0.3"),
        ("cube", {"section": "z=0.9", "view": "0:1,0:1,0:0.5"}, "misses the view"),
        ("cube", {"section": "z=0.5", "view": "statistics"}, "has no section"),
    ],
)
def test_impossible_views_are_refused(domain, options, message):
    with pytest.raises(parshift.InputError, match=message):
        panels(parshift.solve(domain, grid=4, lowest=1), **options)


def test_a_box_asks_for_functions():
    choice = Choice.parse("-pi:pi,0:1", None)
    assert choice.box == ((-np.pi, np.pi), (0, 1))
    assert (choice.view_for("refinement"), choice.view_for("decomposition")) == ("modes", None)


def test_a_section_that_misses_is_refused_before_the_work(parshift_cli, tmp_path):
    words = ["solve", "ball:a", "--set", "a=2", "--section", "z=-3", "--plot", "a.png"]
    run = parshift_cli(*words, cwd=tmp_path)
    assert (run.returncode, run.stdout) == (2, "")
    assert "z is -2 to 2" in run.stderr


def test_a_splines_peak_is_found_between_the_nodes():
    """The prism's mode is (sin 2πx sin πy + sin πx sin 2πy) sin πz."""
    result = parshift.solve("x + y < 1", box="0:1,0:1,0:1", order=10, grid=3, lowest=1)
    place = np.arccos(3**-0.5) / np.pi
    (peak,) = spline_peaks(result._spline_functions, [0], Window.of(result._problem))
    assert peak.point == pytest.approx([place, place, 0.5], abs=0.005)


def test_the_tail_of_a_ground_state_has_no_nodal_lines():
    result = parshift.solve("disk:10", potential="-60*(r < 0.5)", lowest=1, accuracy=1e-2)
    assert len(panels(result)[0].collections) == len(["Dirichlet", "interface"])

"""The grid that is chosen for a thin shape, its assembly, and the stated error of any grid."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq
from scipy.special import j0, jn_zeros, y0

import parshift
from benchmarks.calibration import exact, published
from parshift.expressions import Expression
from parshift.expressions.ranges import value_range
from parshift.stencil import numbering, scheme

ELL = "x < 1 or y < 1"
BOUND = 9.170051
"""The bound state of a guide with a right-angled bend, 0.9291 of the threshold π²."""


def ring(inner):
    """The lowest eigenvalue of a thin annulus, whose wave number is near π over its width."""
    near = np.pi / (1 - inner)
    return brentq(lambda k: j0(k) * y0(k * inner) - y0(k) * j0(k * inner), near - 1, near + 1) ** 2


@pytest.mark.parametrize(
    ("domain", "box", "value"),
    [
        ("box:60,1", None, np.pi**2 * (1 + 1 / 3600)),
        ("annulus:0.95,1", None, ring(0.95)),
        (ELL, "0:140,0:140", BOUND),  # The first grid has no node inside.
    ],
)
def test_a_thin_shape_gets_its_nodes_per_wavelength(domain, box, value):
    result = parshift.solve(domain, box=box, lowest=1)
    assert 2 * np.pi / np.sqrt(value) / max(result.spacing) >= 18
    # An inward corner adds to the 0.8 % of the wavelength, and the stated error says so.
    assert abs(result.eigenvalues[0] / value - 1) < 1.5 * result._grid_error < 0.04


def test_iterate_and_decompose_get_theirs_too():
    value = np.pi**2 * (1 + 1 / 900)
    run = parshift.iterate("box:30,1", shift=9, start="sin(pi*x/30) * sin(pi*y)")
    series = parshift.decompose("box:30,1", function="sin(pi*x/30) * sin(pi*y)", capture=0.9)
    assert [run.eigenvalue, *series.eigenvalues] == pytest.approx([value] * 2, rel=0.01)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "box", "grid", "solver"),
    [
        ("0.8 < r < 1 and (y != 0 or x < 0)", "-1:1,-1:1", 61, "multigrid"),
        ("gww1", None, 30, "direct"),
        ("x < 0.3 or hypot(y, z) < 0.4", "0:1,0:1,0:1", 14, "direct"),
    ],
)
def test_assembly_by_blocks_gives_the_same_matrix(monkeypatch, domain, box, grid, solver):
    request = {"box": box, "grid": grid, "lowest": 2, "diffusion": "2 + x/4", "solver": solver}
    whole = parshift.solve(domain, **request)
    monkeypatch.setattr(scheme, "_THIN_SHARE", 2)
    monkeypatch.setattr(scheme, "_LEAST_THIN_NODES", 0)
    monkeypatch.setattr(numbering, "_TILE", {2: 7, 3: 5})
    monkeypatch.setattr(numbering, "_exchange_faces", None)
    by_blocks = parshift.solve(domain, **request)
    assert by_blocks.eigenvalues == pytest.approx(whole.eigenvalues, rel=1e-11)
    np.testing.assert_allclose(by_blocks.eigenfunction(0), whole.eigenfunction(0), atol=1e-6)


@settings(max_examples=60)
@given(
    st.sampled_from(
        [
            "x^2 - y^3 + abs(x*y)",
            "r - 1/(x - y)",
            "max(sin(3*x), cos(y)) - sqrt(x)",
            "-exp(-hypot(x, y - 1)) * cosh(y)",
            "x^0.5 + mod(y, 1) + log(x*x)",
            "sqrt(x)^1.5 + y",
            "(1 + tan(x))^0.5 - y",
        ]
    ),
    st.integers(0, 999),
)
def test_a_range_holds_every_value(text, seed):
    random, expression = np.random.default_rng(seed), Expression(text)
    box = np.sort(random.uniform(-2, 2, (2, 2)))
    low, high = value_range(expression.tree, list(box))
    values = expression(*random.uniform(*box.T, (200, 2)).T)
    assert not ((values < low - 1e-12) | (values > high + 1e-12)).any()


@pytest.mark.parametrize(
    ("domain", "keywords", "value"),
    [
        ("disk", {"grid": 50}, jn_zeros(0, 1)[0] ** 2),
        ("lshape", {"grid": 201}, published.LSHAPE.eigenvalues[0]),
        ("slit", {"grid": 101}, published.SLIT.eigenvalues[0]),
        ("lshape", {"grid": 9, "order": 6}, published.LSHAPE.eigenvalues[0]),
        ("interval:-8,8", {"potential": "x^2", "grid": 200}, 1),
        (
            "interval",
            {"density": "1 + 3*(x > 0.501)", "grid": 101},
            min(exact.two_layers(0.501, density=4)),
        ),
    ],
)
def test_the_table_says_whose_values_they_are_and_how_far_off(domain, keywords, value):
    result = parshift.solve(domain, lowest=1, **keywords)
    text = str(result)
    assert "eigenvalues are the grid's" in text and "--accuracy" in text
    stated = text.partition("up to about ")[2].split()[0].rstrip(".")
    stated = float(stated[:-1]) / 100 if stated.endswith("%") else float(stated)
    assert 1 / 3 < stated / abs(result.eigenvalues[0] / value - 1) < 5


def test_a_figure_says_so_too_and_the_domain_s_values_need_no_such_words():
    import matplotlib.pyplot as plt

    figure = parshift.solve("square", grid=17, lowest=1).plot()
    assert any("the grid's" in text.get_text() for text in figure.texts)
    assert figure.axes[0].get_title().endswith("= 19.7")
    plt.close(figure)
    assert "grid's" not in str(parshift.solve("interval", lowest=1, accuracy=1e-6))


def test_a_grid_that_nobody_asked_for_is_not_blamed():
    with pytest.raises(parshift.InputError, match="times as long as it is wide"):
        parshift.solve("box:1e9,1e-9")

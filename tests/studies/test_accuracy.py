"""`solve --accuracy` against closed forms, published values and an independent solver."""

import csv
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.special import jn_zeros, zeta

import parshift
from benchmarks import shapes
from benchmarks.calibration import exact, published
from benchmarks.calibration.published import Known
from benchmarks.hp import references
from parshift.parallel import on_root

from oracles import assert_within_bars

COMM = MPI.COMM_WORLD
DISK = np.sort(exact.disk(700))
KNOWN = {
    "disk": ("disk", {}, Known(DISK[:10])),
    "ellipse": ("ellipse:2,1", {}, published.ELLIPSE),
    "pentagon": ("polygon:5", {}, published.PENTAGON),
    "stadium": ("stadium", {}, references.known("stadium")),
    "lshape": ("lshape", {}, published.LSHAPE),
    "gww2": ("gww2", {}, published.DRUM),
    "slit": ("slit", {}, published.SLIT),
    "annulus": ("annulus:0.3,1", {}, exact.lowest(exact.annulus(0.3))),
    "notched": (
        parshift.Polygon(shapes.placed(shapes.NOTCHED, 0.7, (3, -2))),
        {},
        references.known("notched"),
    ),
    "350 degrees": (
        shapes.sector(np.radians(350), 0.3),
        {"box": "-1:1,-1:1"},
        exact.lowest(exact.sector(np.radians(350)), 3),
    ),
    "paine": ("interval:0,pi", {"potential": "exp(x)"}, published.PAINE),
    "mathieu": ("interval:0,pi", {"potential": "2*cos(2*x)"}, published.MATHIEU),
    "density": (
        "interval",
        {"density": "1/(1+x)^2"},
        Known(0.25 + (np.arange(1, 5) * np.pi / np.log(2)) ** 2),
    ),
    "diffusion": (
        "interval:1,2",
        {"diffusion": lambda x: x**2},
        Known(0.25 + (np.arange(1, 5) * np.pi / np.log(2)) ** 2),
    ),
    "radial:20": ("radial:20", {}, Known(jn_zeros(9, 3) ** 2)),
    "two intervals": ("abs(x) > 0.5", {"box": "-1:1"}, Known([4 * np.pi**2] * 2)),
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.collective] * (name in ("disk", "slit", "paine")))
        for name in KNOWN
    ],
)
def test_ten_digits(name):
    domain, keywords, (values, precision) = KNOWN[name]
    result = parshift.solve(domain, lowest=len(values), accuracy=1e-10, **keywords)
    assert_within_bars(result, values, 1e-10, precision)
    assert result.certified and bool(result.warnings) == (name == "radial:20")


@pytest.mark.parametrize("dimensions", [2, 4, 10, 12, 16, 20])
@pytest.mark.parametrize("accuracy", [1e-5, 1e-9, 1e-11])
def test_many_radial_modes(dimensions, accuracy):
    """The lowest are exact but for rounding, and lie far from the shift of their slice."""
    result = parshift.solve(f"radial:{dimensions}", lowest=40, accuracy=accuracy)
    assert_within_bars(result, jn_zeros(dimensions // 2 - 1, 40) ** 2, accuracy, 1e-15)


def test_an_oscillator_in_a_large_box():
    well = "(x-20)^2 + (y-20)^2"
    result = parshift.solve("box:40,40", potential=well, lowest=6, accuracy=1e-6)
    assert_within_bars(result, [2, 4, 4, 6, 6, 6], 1e-6)
    assert result.multiplicities.tolist() == [1, 2, 2, 3, 3, 3]


def test_each_copy_of_a_multiple_eigenvalue_has_its_own_bar():
    """In the oscillator's nth level, the n errors differ by orders of magnitude."""
    result = parshift.solve(
        "square", potential="324^2 * ((x-0.5)^2 + (y-0.5)^2)", lowest=45, accuracy=1e-8
    )
    levels = np.repeat(np.arange(1, 10), np.arange(1, 10))
    errors = np.abs(result.eigenvalues - 2 * 324 * levels)
    assert (errors < 0.5 * result.errors).all()


def test_a_polygon_of_many_sides():
    """Grinfeld and Strang's series (J. Math. Anal. Appl. 385, 2012), at the disk's area."""
    sides = 100
    series = 1 + 4 * zeta(3) / sides**3 + (12 - 2 * DISK[0]) * zeta(5) / sides**5
    expected = DISK[0] * series * 2 * np.pi / (sides * np.sin(2 * np.pi / sides))
    result = parshift.solve(f"polygon:{sides}", lowest=1, accuracy=1e-7)
    assert_within_bars(result, [expected], 1e-7, precision=1e-10)


@settings(max_examples=12)
@given(
    angle=st.sampled_from([0, 1e-9, 1e-14, np.pi / 4, np.pi / 2]) | st.floats(0, 6.3),
    offset=st.tuples(st.floats(-5, 5), st.floats(-5, 5)),
    scale=st.sampled_from([1e-9, 1, 1e6]),
    accuracy=st.sampled_from([1e-3, 1e-7, 1e-10]),
)
def test_a_triangle_placed_anywhere(angle, offset, scale, accuracy):
    triangle = parshift.Polygon(shapes.placed(shapes.HALF_SQUARE, angle, offset, scale))
    result = parshift.solve(triangle, lowest=5, accuracy=accuracy)
    assert_within_bars(result, np.sort(exact.half_square(scale))[:5], accuracy)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("selection", "first", "last"),
    [
        ({"index": (20, 23)}, 20, 23),
        ({"between": (14, 31)}, 2, 6),
        ({"between": (DISK[1], DISK[1])}, 2, 3),
        ({"between": (6, 14)}, 2, 1),
        ({"shift": 30.0}, 6, 6),
        ({"shift": 25, "count": 3}, 4, 6),
        ({"shift": (DISK[0] + DISK[1]) / 2}, 1, 1),
    ],
)
def test_selections_refer_to_the_continuous_spectrum(selection, first, last):
    result = parshift.solve("disk", accuracy=1e-7, **selection)
    assert result.indices.tolist() == list(range(first, last + 1))
    np.testing.assert_allclose(result.eigenvalues, DISK[first - 1 : last], rtol=1e-7)
    copies = [np.count_nonzero(value == DISK) for value in DISK[first - 1 : last]]
    assert result.multiplicities.tolist() == copies


@pytest.mark.collective
def test_many_modes_resume_on_other_ranks(shared_tmp, monkeypatch):
    request = {"lowest": 270, "accuracy": 1e-3, "checkpoint": shared_tmp}

    def slices():
        return {path.name: path.stat().st_ino for path in shared_tmp.glob("*.h5")}

    on_root(COMM, lambda: bool(parshift.solve("disk", **request, comm=MPI.COMM_SELF)))
    before = on_root(COMM, slices)
    monkeypatch.setattr(
        "parshift.eigen.slicing.plan.SlicePlan.solve", lambda *_: pytest.fail("a slice was redone")
    )
    result = parshift.solve("disk", **request, resume=True, groups=min(2, COMM.size))
    assert_within_bars(result, DISK[:270], 1e-3)
    # Other ranks order the coefficients in another way, so they add copies of their own.
    assert before and before.items() <= on_root(COMM, slices).items()
    ground = result.eigenfunction(0)
    assert ground.max() == pytest.approx(1.0868, rel=2e-3)  # 1 / (√π J₁(j₀₁))


def test_an_accuracy_out_of_reach_gives_honest_bars():
    with pytest.raises(parshift.ConvergenceError, match=r"not reached.*rounding") as failure:
        parshift.solve("disk", lowest=3, accuracy=1e-16)
    assert_within_bars(failure.value.result, DISK[:3], 1e-11)


def test_the_command_prints_and_saves_the_bars(parshift_cli, tmp_path):
    flags = ["solve", "disk", "--lowest", 2, "--accuracy", 1e-5]
    pairs = json.loads(parshift_cli(*flags, "--json", "-o", tmp_path / "a.csv").stdout)[
        "eigenpairs"
    ]
    with open(tmp_path / "a.csv") as stream:
        assert [float(row["error"]) for row in csv.DictReader(stream)] == [
            pair["error"] for pair in pairs
        ]
    *_, last = parshift_cli(*flags).stdout.splitlines()
    _, value, bar, multiplicity, _ = last.split()
    assert abs(float(value) - DISK[1]) <= float(bar) and multiplicity == "2"
    assert 10.0 ** -len(value.partition(".")[2]) > float(bar) / 20


def test_refine_turns_to_splines_where_differences_give_up():
    result = parshift.refine("disk", lowest=2, accuracy=1e-11)
    assert_within_bars(result, DISK[:2], 1e-11)
    assert result.to_dict()["order"] > 2

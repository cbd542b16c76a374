"""The benchmark's solids are what they claim to be, and its ratios count only right answers."""

import math

import numpy as np
import pytest
import trimesh

from benchmarks import random_solids
from benchmarks.calibration import exact, published
from benchmarks.contest import Entry
from benchmarks.measure import Run
from benchmarks.solids import surfaces, timing
from benchmarks.solids.cases import CASES


@pytest.mark.parametrize("seed", range(12))
def test_a_random_solid_is_the_set_that_its_text_describes(seed):
    solid = random_solids.solid(seed)
    text, box, *_ = solid.arguments
    low, high = np.array([side.split(":") for side in box.partition("=")[2].split(",")], float).T
    points = np.random.default_rng(seed).uniform(low - 0.2, high + 0.2, (1000, 3))
    formula = compile(text.replace("^", "**"), "solid", "eval")
    inside = np.array([eval(formula, dict(zip("xyz", point, strict=True))) for point in points])
    assert np.array_equal(inside, solid.contains(points))
    assert inside.sum() > 10 and ((low < points) & (points < high))[inside].all()


def test_the_spherical_sector_of_a_right_angle_is_half_a_ball():
    odd = exact.bessel(degree + 0.5 for degree in range(1, 6) for _ in range(degree))
    found = sorted(exact.spherical_sector(math.pi / 2))[:10]
    assert found == pytest.approx(sorted(odd)[:10], rel=1e-12)


def test_the_many_sided_formula_has_its_stated_remainder_even_for_the_hexagon():
    true = published.HEXAGON.eigenvalues[0]
    assert exact.many_sided(6).eigenvalues[0] == pytest.approx(true, rel=2 * true / 6**5)


def test_the_turned_prism_is_written_closed_and_with_every_digit(monkeypatch, tmp_path):
    monkeypatch.setattr(surfaces, "_FOLDER", tmp_path)
    surface = trimesh.load(CASES["turned-prism"].arguments()[0])
    assert surface.is_watertight
    assert (surface.volume, surface.area) == pytest.approx((3, 14), rel=1e-14)


def test_every_case_knows_all_the_eigenvalues_that_it_asks_for():
    for case in CASES.values():
        known = case.known()
        assert len(known.eigenvalues) == case.pairs and known.precision <= case.accuracy / 10


def test_a_ratio_is_the_median_of_the_rounds_and_needs_right_answers():
    ours, theirs = (
        Entry("", Run(1, 0), "right", rounds=[Run(seconds, 0) for seconds in times])
        for times in ((1, 2, 4), (3, 20, 4))
    )
    table = timing.markdown([timing.Timing("ball", ours, theirs)], ranks=1)
    assert "3.00× (1.00 to 10.00)" in table
    wrong = Entry("", Run(0.1, 0), "wrong")
    table = timing.markdown([timing.Timing("ball", wrong, theirs)], ranks=1)
    assert "wrong" in table and "×" not in table and "no mean ratio" in table

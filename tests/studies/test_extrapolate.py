"""The estimator on sequences whose limit is known because they were made from it."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parshift.expressions import Expression
from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.studies.extrapolation.estimate import (
    ModeEnergies,
    extrapolate,
    mean_spacing,
    spacing_needed,
)
from parshift.studies.extrapolation.plan import plan_for
from parshift.studies.extrapolation.richardson import corner_powers, power_sums


def planned(domain, box=None, **coefficients):
    functions = {name: Expression(text) for name, text in coefficients.items()}
    return plan_for(Problem(parse_domain(domain, box), **functions))


def first_grids(plan, count):
    lattices = list(itertools.islice(plan.grid_sequence(), count))
    return lattices, np.array([mean_spacing(each) for each in lattices])


@pytest.mark.parametrize(
    ("domain", "powers"),
    [("square", [2, 4, 6]), ("lshape", [4 / 3, 2, 8 / 3, 10 / 3, 4]), ("slit", [1, 2, 3, 4])],
)
def test_powers_follow_from_the_corners(domain, powers):
    plan = planned(domain)
    found = corner_powers(plan.landmarks.corners, (0.1, 0.1), plan.problem)
    assert found[: len(powers)] == pytest.approx(powers)


@pytest.mark.parametrize("domain", ["gww1", "fichera", "polygon:6", "box:1,pi", "disk", "ball"])
def test_grid_sequences_refine_and_cover(domain):
    plan = planned(domain)
    lattices, spacings = first_grids(plan, 15)
    assert (np.diff(spacings) < 0).all()
    for lattice in lattices:
        assert plan.is_aligned(lattice) == (domain not in ("disk", "ball"))
        for axis, (low, high) in enumerate(plan.domain.bounds):
            nodes = lattice.coordinates(axis)
            assert nodes[0] <= low + 1e-12 and nodes[-1] >= high - 1e-12


@pytest.mark.parametrize(
    ("potential", "power"), [("exp(x)", math.inf), ("abs(x - 0.3)", 2), ("x > 0.3", 1)]
)
def test_the_smoothness_of_a_coefficient_is_measured(potential, power):
    assert planned("interval", potential=potential).coefficients.power == power


def test_the_squares_closed_form_extrapolates_to_rounding():
    plan = planned("square")
    lattices = [plan.lattice(n) for n in (100, 200, 300, 400, 500, 1000, 2000)]
    h = np.array([each.spacing[0] for each in lattices])
    estimate = extrapolate(plan, lattices, 8 / h**2 * np.sin(1.5 * np.pi * h) ** 2, 1e-12)
    assert abs(estimate.value - 18 * np.pi**2) <= estimate.error < 1e-9
    assert estimate.order == pytest.approx(2, abs=1e-3)


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.floats(1, 1.8), st.floats(-6, 0), st.integers(7, 10))
def test_a_missing_power_is_covered(power, size, count):
    plan = planned("interval", potential="x")
    lattices, h = first_grids(plan, count)
    estimate = extrapolate(plan, lattices, 10 - 8 * h**2 + 3 * h**4 + 10**size * h**power, 1e-14)
    assert abs(estimate.value - 10) <= estimate.error < 0.1


def test_scatter_is_covered_by_bars_that_are_not_too_wide():
    plan, random = planned("disk"), np.random.default_rng(1)
    lattices, h = first_grids(plan, 9)
    noisy = 6 - 2 * h**2 + 0.3 * h**2.5 * random.standard_normal((200, len(h)))
    estimates = [extrapolate(plan, lattices, values, 1e-13) for values in noisy]
    ratios = np.array([abs(each.value - 6) / each.error for each in estimates])
    assert np.mean(ratios <= 1) >= 0.99
    assert np.median(ratios) > 1 / 30


def test_a_jump_between_the_same_nodes_widens_the_bar():
    plan = planned("interval", density="1 + 3*(x > 0.501)")
    lattices = [plan.lattice(n) for n in (20, 40, 60, 80, 100, 120, 140)]
    values = np.array([4 - each.spacing[0] ** 2 for each in lattices])
    assert extrapolate(plan, lattices, values, 1e-13, ModeEnergies(jump_error=0.004)).error > 0.004


@pytest.mark.parametrize(
    ("plan", "grids", "cause"),
    [
        (planned("square"), (20, 40), "at least 3"),
        (planned("annulus:1e-4,1"), (20, 40, 60, 80), "smallest feature"),
        (planned("interval", diffusion="x"), (20, 40, 60, 80), "vanishes"),
    ],
)
def test_no_bar_is_given_where_the_grids_cannot_support_one(plan, grids, cause):
    lattices = [plan.lattice(n) for n in grids]
    estimate = extrapolate(plan, lattices, 6 - 1 / np.array(grids) ** 2, 1e-13)
    assert estimate.error == math.inf and not estimate.asymptotic
    assert cause in estimate.note


def test_a_smaller_target_needs_a_finer_grid():
    plan = planned("disk")
    lattices, h = first_grids(plan, 8)
    coarse, fine = (spacing_needed(plan, lattices, 6 - h**2, target) for target in (1e-7, 1e-9))
    assert fine < coarse < h[-1]


def test_a_logarithm_repeats_its_power_exactly_whatever_the_rounding():
    powers = power_sums([3 - 1e-15], logarithms=[6 - 4e-15])
    (six,) = {power for power in powers if round(power) == 6}
    assert powers.count(six) == 2

"""Following modes, on small matrices whose limit is known, and writing their digits."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from parshift.problem.problem import Problem
from parshift.readers.parse import parse_domain
from parshift.results.table import justified
from parshift.studies.extrapolation.estimate import ModeEnergies
from parshift.studies.extrapolation.limits import find_limits
from parshift.studies.extrapolation.plan import plan_for
from parshift.studies.extrapolation.tracking import RefinementLevel, TrackedModes

PLAN = plan_for(Problem(parse_domain("interval", None)))
LATTICES = [PLAN.lattice(cells + 1) for cells in (16, 20, 26, 32, 40, 50, 64)]


def levels_of(matrix, modes=None):
    """The levels of a study whose operator is `matrix(h)`."""
    levels, before = [], None
    for lattice in LATTICES:
        values, vectors = np.linalg.eigh(matrix(lattice.spacing[0]))
        values, vectors = values[:modes], vectors[:, :modes]
        overlaps = np.empty((0, len(values))) if before is None else before.T @ vectors
        levels.append(RefinementLevel(lattice, 9, 1, values, values, 0 * values, 1e-13, overlaps))
        before = vectors
    return levels


def test_a_crossing_keeps_two_sequences_apart():
    tracked = TrackedModes(levels_of(lambda h: np.diag([10.0, 10.1 - 100 * h * h])))
    assert tracked.values[:, 0] == pytest.approx(10.0, rel=1e-14)
    assert not tracked.mixed.any()


def test_a_level_that_lacks_the_mode_gives_nan():
    tracked = TrackedModes(levels_of(lambda h: np.diag([10.0, 10.1 - 100 * h * h]), modes=1))
    assert np.isnan(tracked.values[:3]).all() and (tracked.values[3:] == 10).all()


@settings(max_examples=60)
@example(gap=0.09375, coupling=0.0, twist=1.0)
@given(gap=st.floats(-0.3, 0.3), coupling=st.floats(0, 0.05), twist=st.floats(-30, 30))
def test_bars_hold_through_an_avoided_crossing(gap, coupling, twist):
    def matrix(h):
        off = coupling + twist * h * h
        return np.array([[10 - 20 * h * h, off, 0], [off, 10 + gap - 120 * h * h, 0], [0, 0, 30]])

    limits = find_limits(PLAN, levels_of(matrix), [ModeEnergies()] * 3)
    errors, bars = np.abs(limits.values - np.linalg.eigvalsh(matrix(0)))[:2], limits.errors[:2]
    assert (errors <= bars).all() and (bars < 0.1).all()


@given(value=st.floats(-1e12, 1e12), error=st.floats(1e-3, 1e6))
def test_a_printed_bar_covers_the_true_one(value, error):
    shown, bar = map(float, justified(value, error))
    assert abs(shown - value) + error <= bar * (1 + 1e-12) + 1e-15 * abs(value)
    assert bar <= 1.7 * error


def test_only_justified_digits_are_printed():
    assert justified(9.63972384402, 2e-5) == ("9.63972", "2.4e-05")
    assert justified(0.0, 5e-13)[0] == justified(-2e-6, 3e-4)[0] == "0"

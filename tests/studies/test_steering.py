"""What the adaptive loop makes of awkward requests, and of those that it can't meet."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import iv, ivp, jn_zeros, jnp_zeros, jv, kv, kvp

import parshift
from benchmarks.calibration import published
from parshift.studies import adaptive, spline_solves

from oracles import assert_within_bars

DEEP_WELL = {"domain": "interval", "potential": "-1e5*exp(-((x-0.4)/0.003)^2)", "accuracy": 1e-6}
ABOVE_THE_WELL = [27.6030629, 62.3329201, 110.4619275]
"""The second to the fourth eigenvalue, by an independent solver. The first is near −35,000."""


def best_result(*arguments, function=parshift.solve, **keywords):
    try:
        return function(*arguments, **keywords)
    except parshift.ConvergenceError as error:
        return error.result


def largest_error(result):
    return np.max(result.errors / result.eigenvalues)


@pytest.mark.collective
@pytest.mark.parametrize("box", ["-6:6,-1:1", "-0.4:9,-3:5"])
def test_a_shape_that_fills_little_of_its_box(box):
    result = parshift.solve("r<0.3", box=box, neumann="all", lowest=3, accuracy=1e-6)
    assert_within_bars(result, np.r_[0, jnp_zeros(1, 1), jnp_zeros(1, 1)] ** 2 / 0.09, 1e-6)


@pytest.mark.collective
@pytest.mark.parametrize(
    ("selection", "rows"),
    [
        ({"between": (0, 200)}, slice(0, 3)),
        ({"between": (-1e4, 30)}, slice(0, 1)),
        ({"between": (-2e4, -1e4)}, slice(0, 0)),
        ({"shift": -1e3, "count": 2}, slice(0, 2)),
    ],
)
def test_a_selection_beside_a_wide_gap(selection, rows):
    result = parshift.solve(**DEEP_WELL, **selection)
    assert result.indices.tolist() == [2, 3, 4][rows]
    assert (np.abs(result.eigenvalues - ABOVE_THE_WELL[rows]) <= result.errors + 1e-7).all()


@pytest.mark.collective
@pytest.mark.parametrize(("hole", "alpha"), [(1e-3, -500), (0.02, -300)])
def test_a_small_attracting_wall_refines_only_its_surroundings(hole, alpha):
    def mismatch(rate):
        inner, outer = rate * hole, kv(0, rate) / iv(0, rate)
        value, slope = kv(0, inner) - outer * iv(0, inner), kvp(0, inner) - outer * ivp(0, inner)
        return -rate * slope + alpha * value

    result = parshift.solve(f"annulus:{hole},1", neumann="r<0.5", robin=alpha, accuracy=1e-6)
    exact = -(brentq(mismatch, 50, -alpha, xtol=1e-13) ** 2)
    assert abs(result.eigenvalues[0] - exact) <= result.errors[0] <= 1e-6 * -exact
    assert result.unknowns < 20_000


@pytest.mark.parametrize(
    ("function", "domain", "keywords"),
    [
        (parshift.solve, "polygon:40", {"effort": 0.003}),
        (parshift.solve, "lshape", {"neumann": "x == 0"}),
        (parshift.refine, "ellipse:2,1", {"effort": 0.002, "order": 2}),
    ],
)
def test_asking_for_more_digits_returns_no_fewer(function, domain, keywords):
    """Where the effort or rounding sets a limit, it is met to within a factor of two."""
    best = np.inf
    for accuracy in (1e-3, 1e-6, 1e-9, 1e-14):
        result = best_result(domain, function=function, lowest=1, accuracy=accuracy, **keywords)
        assert largest_error(result) <= max(accuracy, 2 * best)
        best = min(best, largest_error(result))
    assert result.failure


@pytest.mark.parametrize(
    ("function", "keywords", "little"),
    [
        (parshift.solve, {"accuracy": 1e-10}, 1e-3),
        (parshift.refine, {"accuracy": 1e-7, "order": 2}, 1e-4),
    ],
)
def test_a_run_that_gives_up_names_the_effort_and_more_effort_reaches(function, keywords, little):
    exact = published.LSHAPE.eigenvalues[:1]
    with pytest.raises(parshift.ConvergenceError, match=r"not reached.*--effort") as failure:
        function("lshape", lowest=1, effort=little, **keywords)
    assert_within_bars(failure.value.result, exact, 1e-2)
    assert_within_bars(function("lshape", lowest=1, **keywords), exact, keywords["accuracy"])


def test_bars_that_the_next_solve_refutes_are_widened(monkeypatch):
    def understated(*arguments, honest=spline_solves.estimate_errors):
        estimate = honest(*arguments)
        return replace(estimate, bars=estimate.bars / 1000, local=estimate.local / 1000)

    monkeypatch.setattr(spline_solves, "estimate_errors", understated)
    result = parshift.solve("disk", potential="0*x", lowest=3, accuracy=1e-5)
    assert_within_bars(result, np.r_[jn_zeros(0, 1), jn_zeros(1, 1), jn_zeros(1, 1)] ** 2, 1e-5)


def test_a_space_that_does_not_fit_leaves_the_earlier_values(monkeypatch):
    def pilot_only(self, spec, assembled=adaptive.AdaptiveSplines._assembled):
        if not self._awaits_pilot:
            raise parshift.errors.TooLarge("no memory is left")
        return assembled(self, spec)

    monkeypatch.setattr(adaptive.AdaptiveSplines, "_assembled", pilot_only)
    with pytest.raises(parshift.ConvergenceError, match=r"not reached.*no memory") as failure:
        parshift.solve("lshape", potential="0*x", lowest=1, accuracy=1e-9)
    assert_within_bars(failure.value.result, published.LSHAPE.eigenvalues[:1], 1e-3)


def test_on_given_grids_a_shift_takes_the_nearest_value_however_wide_the_bars():
    result = parshift.refine("lshape", order=4, grids=[9, 17], shift=44.9)
    assert result.indices.tolist() == [7]  # The published λ₇ is 44.948.


def test_a_loose_accuracy_at_a_high_index():
    result = parshift.solve("interval", index=100, accuracy=0.4)
    assert_within_bars(result, [(100 * np.pi) ** 2], 0.4)


def test_a_cluster_that_reaches_beyond_the_guard_pairs_is_counted_whole():
    result = parshift.solve("square", shift=325 * np.pi**2, accuracy=1e-6, effort=1e305)
    assert result.multiplicities.tolist() == [6]  # 325 = 1² + 18² = 6² + 17² = 10² + 15²


def test_a_long_spectrum_tests_the_bars_of_its_lowest_pairs_too(monkeypatch):
    def understated(pencil, values, *arguments, honest=spline_solves.estimate_errors):
        estimate, factor = honest(pencil, values, *arguments), 1e-3 if values[0] < 20 else 1
        return replace(estimate, bars=estimate.bars * factor, local=estimate.local * factor)

    honest = parshift.solve("lshape", lowest=70, accuracy=1e-2, eigenfunctions=False)
    monkeypatch.setattr(spline_solves, "estimate_errors", understated)
    wary = best_result("lshape", lowest=70, accuracy=1e-2, eigenfunctions=False)
    assert wary.unknowns > honest.unknowns or wary.errors[-1] > 10 * honest.errors[-1]


def test_a_long_spectrum_with_a_python_function_resumes_with_more_effort(tmp_path):
    request = {"lowest": 170, "accuracy": 1e-3, "checkpoint": tmp_path, "eigenfunctions": False}
    request["potential"] = lambda x, y: 5 + 0 * x
    with pytest.raises(parshift.ConvergenceError, match="--effort"):
        parshift.solve("lshape", **request, effort=1e-3)
    result = parshift.solve("lshape", **request, resume=True)
    assert abs(result.eigenvalues[0] - 5 - published.LSHAPE.eigenvalues[0]) <= result.errors[0]


def test_cells_that_rounding_spoils_do_not_cost_the_digits_of_a_looser_request():
    """Where these materials meet, the deepest cells are smaller than the tracing's error."""
    turned = "where((x*cos(0.4) + y*sin(0.4))*(y*cos(0.4) - x*sin(0.4)) > 0, 30, 1)"
    request = {"domain": "disk", "diffusion": turned, "density": turned, "lowest": 2}
    assert parshift.solve(**request, accuracy=1e-4).failure is None
    result = best_result(**request, accuracy=1e-6)
    exact = np.array(
        [jn_zeros(0, 1)[0], brentq(partial(jv, 4 / np.pi * np.arctan(30**-0.5)), 2, 4)]
    )
    assert_within_bars(result, exact**2, 1e-4)

"""Boundaries with more detail than can be resolved are refused before the work is done."""

import numpy as np
import pytest
from scipy.special import jn_zeros

import parshift
from parshift.geometry.tracing import region


def saw(count, depth):
    steps = np.arange(count)
    points = (1 + depth * (steps % 2)) * np.exp(2j * np.pi * steps / count)
    return parshift.Polygon(np.column_stack([points.real, points.imag]))


@pytest.mark.collective
def test_corners_count_only_if_the_accuracy_needs_them(monkeypatch):
    monkeypatch.setattr("parshift.studies.effort._WORK_PER_CORNER_DIGIT", 1e6)
    with pytest.raises(parshift.ConvergenceError, match=r"corners and holes.*--effort \d+.*--grid"):
        parshift.solve(saw(400, 0.02), lowest=1, accuracy=1e-4)
    found = parshift.solve("polygon:2400", lowest=1, accuracy=1e-4)
    assert found.eigenvalues[0] == pytest.approx(jn_zeros(0, 1)[0] ** 2, rel=1e-4)


@pytest.mark.collective
def test_cells_are_not_cut_beyond_the_memory(monkeypatch):
    monkeypatch.setattr("parshift.memory.node_available_bytes", lambda: 10**8)
    with pytest.raises(parshift.InputError, match=r"so intricate a boundary.*GiB"):
        parshift.solve(saw(4000, 0.2), lowest=1, accuracy=0.1)


def test_a_fine_ripple_is_refused_before_any_curve_is_fitted(monkeypatch):
    monkeypatch.setattr("parshift.geometry.tracing.contour.fit", None)
    monkeypatch.setattr(region, "_MOST_WORK", 2e6)
    with pytest.raises(parshift.ConvergenceError, match="too much detail"):
        parshift.solve("sin(120*x)*sin(120*y) < 0.5", box="0:1,0:1", accuracy=1e-6)


def test_a_rippled_solid_is_not_passed_on_to_differences(monkeypatch):
    from parshift.splines.solid import kernels

    if kernels.compiled is None:
        pytest.skip("only the compiled cutter counts its boxes")
    monkeypatch.setattr(kernels, "_MOST_BENT", 2000)
    monkeypatch.setattr("parshift.studies.accurate._grids", None)
    with pytest.raises(parshift.ConvergenceError, match=r"fine detail.*--grid"):
        parshift.solve("sin(25*x)*sin(25*y)*sin(25*z) < 0.5", box=[(0, 1)] * 3, accuracy=0.01)

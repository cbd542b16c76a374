"""Branches stay with their modes, through crossings and avoided crossings."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import parshift

GAMMA_X_M_GAMMA = "[[0, 0], [pi, 0], [pi, pi], [0, 0]]"


def assert_follows(sweep, candidates):
    """Each branch is one of the columns of `candidates`, and no two at a point are the same."""
    bars = 1e-12 + sweep.errors * 1.01
    for label in np.unique(sweep.branches[sweep.branches > 0]):
        rows, columns = np.nonzero(sweep.branches == label)
        assert (np.diff(rows) == 1).all()
        misses = np.abs(candidates[rows] - sweep.eigenvalues[rows, columns, None])
        assert (misses <= bars[rows, columns, None]).all(axis=0).any(), (label, sweep.branches)
    # A mode that stays well within the selection keeps its label.
    ends = np.nanmin(sweep.eigenvalues, axis=1), np.nanmax(sweep.eigenvalues, axis=1)
    is_within = (candidates >= ends[0][:, None] - 1e-4) & (candidates < ends[1][:, None] - 1e-4)
    kept = set.intersection(*(set(row[row > 0]) for row in sweep.branches))
    assert len(kept) >= is_within.all(axis=0).sum()
    assert not any("mislabelled" in each for each in sweep.warnings)


def box_levels(widths):
    m, n = np.array(list(itertools.product(range(1, 12), repeat=2))).T
    return np.pi**2 * (m**2 / np.array(widths)[:, None] ** 2 + n**2)


@pytest.mark.collective
@pytest.mark.parametrize("selection", [{"lowest": 2}, {"lowest": 6}, {"between": (30, 85)}])
def test_a_box_crosses_also_at_a_point(selection):
    sweep = parshift.sweep("box:a,1", vary="a=0.8:2.2:8", accuracy=1e-7, **selection)
    assert sweep.certified.all()
    assert_follows(sweep, box_levels(sweep.values))


@settings(max_examples=6)
@given(st.floats(0.5, 1), st.floats(1.1, 2.5), st.integers(2, 5), st.floats(0, 1.5))
def test_a_turned_box_crosses(low, high, count, angle):
    def box(width):
        corners = np.array([0, width, width + 1j, 1j]) * np.exp(1j * angle)
        return parshift.Polygon(np.column_stack([corners.real, corners.imag]))

    sweep = parshift.sweep(box, vary={"a": np.linspace(low, high, count)}, lowest=4, accuracy=1e-7)
    assert_follows(sweep, box_levels(sweep.values))


@pytest.mark.parametrize("coupling", [1e-2, 1, 30])
def test_coupled_modes_avoid_each_other(coupling):
    """By von Neumann and Wigner's rule, since the potential leaves no symmetry."""
    potential = f"{coupling}*x*y"
    sweep = parshift.sweep("box:a,1", vary="a=0.8:1.25:2", potential=potential, lowest=3, order=8)
    assert sweep.branches.tolist() == [[1, 2, 3]] * 2


def test_a_deformed_stadium_avoids_and_a_stadium_crosses():
    stadium = "hypot(max(abs(x) - a, 0), y) < 1"
    asked = {"box": "-3:3,-1.5:1.5", "vary": "a=0.3:1.1:4", "lowest": 4, "accuracy": 1e-5}
    assert parshift.sweep(stadium, **asked).branches[-1].tolist() != [1, 2, 3, 4]
    deformed = parshift.sweep(f"{stadium} + 0.05*x + 0.03*x*y + 0.02*y^3", **asked)
    assert deformed.branches.tolist() == [[1, 2, 3, 4]] * 4


def test_levels_of_different_m_cross_in_a_field():
    """Fock and Darwin's levels, as a solid of revolution whose height adds π²."""
    dot = {"box": "0:5,0:1", "revolve": "all", "potential": "x^2", "magnetic": "B"}
    sweep = parshift.sweep("x < 9", **dot, vary="B=0.2:3:3", lowest=3, accuracy=1e-5, order=8)
    n, m = np.array(list(itertools.product(range(3), range(-6, 7)))).T
    field = sweep.values[:, None]
    assert_follows(sweep, 2 * (2 * n + abs(m) + 1) * np.hypot(1, field / 2) - m * field + np.pi**2)
    for label in np.unique(sweep.branches):
        assert len(set(sweep.m[sweep.branches == label])) == 1


def test_the_empty_lattice_has_plane_waves():
    sweep = parshift.sweep("interval", periodic="x", path="[0.5, 8]", points=9, lowest=4, order=12)
    waves = (sweep.vectors + 2 * np.pi * np.arange(-4, 4)) ** 2
    for label in (1, 2, 3):
        rows, columns = np.nonzero(sweep.branches == label)
        assert np.abs(waves[rows].T - sweep.eigenvalues[rows, columns]).max(axis=1).min() < 1e-4
    assert sweep.branches[-1, 0] == 2


@pytest.mark.collective
def test_the_first_gap_of_the_rods():
    """NGSolve's values at M and at X, on a curved mesh."""
    rods = {"periodic": "x,y", "density": "where(hypot(x-0.5,y-0.5)<0.2,8.9,1)"}
    sweep = parshift.sweep(
        "square", **rods, path=GAMMA_X_M_GAMMA, points=5, lowest=2, accuracy=1e-6
    )
    assert_allclose(sweep.vectors[sweep.corners] / np.pi, [[0, 0], [1, 0], [1, 1], [0, 0]])
    assert_allclose(sweep.values[sweep.corners] / np.pi, [0, 1, 2, 2 + np.sqrt(2)])
    gap = sweep.eigenvalues[:, 0].max(), sweep.eigenvalues[:, 1].min()
    assert_allclose(gap, [4.10332051, 7.73077482], rtol=1e-6)


@pytest.mark.parametrize(("values", "walls"), [([0.9, 1, 1.1], None), ([1.1, 1], "all")])
def test_each_slope_goes_with_its_branch_at_a_crossing(values, walls):
    """The part of λ that belongs to x falls as 1 / a², and the rest stays."""
    asked = {"lowest": 5, "accuracy": 1e-7, "derivatives": True, "neumann": walls}
    sweep = parshift.sweep("box:a,1", vary={"a": values}, **asked)
    along_x = -sweep.derivatives * sweep.values[:, None] ** 3 / 2
    for label in np.unique(sweep.branches):
        assert np.ptp(along_x[sweep.branches == label]) < 1e-3


def test_a_function_that_has_changed_is_traced_again():
    radii = [1.0]
    disk = parshift.Implicit(lambda x, y: x**2 + y**2 - radii[-1] ** 2, box="-1.1:1.1,-1.1:1.1")
    family = lambda a: radii.append(a) or disk  # noqa: E731
    sweep = parshift.sweep(family, vary={"a": [1, 0.9]}, lowest=1, accuracy=1e-4)
    assert_allclose(sweep.eigenvalues[:, 0] * sweep.values**2, 2.404825558**2, rtol=1e-4)

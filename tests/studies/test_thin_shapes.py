"""Thin and crowded shapes are solved to an accuracy on spaces no larger than their modes need."""

import math

import numpy as np
import pytest
from mpi4py import MPI
from scipy.special import jn_zeros

import parshift
from benchmarks import plates, shapes
from benchmarks.calibration import exact, exact_thin, exact_walls
from parshift.cli.main import main
from parshift.parallel import on_root

from oracles import assert_within_bars

ISLAND = {"box": "-1:1.6,-1:1", "neumann": "all"}


def turned(height, angle):
    return parshift.Polygon(shapes.placed(shapes.rectangle(1, height), angle, (0, 0)))


def solved(domain, expected, accuracy, precision=exact_thin.PRECISION, count=6, **keywords):
    result = parshift.solve(domain, lowest=count, accuracy=accuracy, **keywords)
    assert_within_bars(result, sorted(expected)[:count], accuracy, precision)
    return result


@pytest.mark.collective
@pytest.mark.parametrize(
    ("walls", "along", "across"),
    [
        ({}, range(1, 7), 1),
        ({"neumann": "x == 0 or x == 1"}, range(6), 1),
        ({"neumann": "y == 0"}, range(1, 7), 0.5),
        ({"periodic": "x"}, [0, 2, 2, 4, 4, 6], 1),
    ],
)
def test_a_thin_box_has_long_cells(walls, along, across):
    expected = math.pi**2 * (np.square(along) + (across / 1e-3) ** 2)
    assert solved("box:1,0.001", expected, 1e-8, **walls).unknowns < 1000


@pytest.mark.collective
def test_a_thin_ring():
    assert solved("annulus:0.97,1", exact_thin.ring(0.97), 1e-5).unknowns < 8000


def test_a_turned_strip():
    assert solved(turned(0.01, 0.5), exact.box(1, 0.01), 1e-6).unknowns < 5000


@pytest.mark.parametrize("accuracy", [1e-3, 1e-4])
def test_a_bend_of_a_thin_strip_keeps_its_bound_mode(accuracy):
    # A right-angled bend binds one mode, at about 0.93 of the straight strip's lowest eigenvalue.
    width = 0.02
    bend = parshift.Polygon([(0, 0), (1, 0), (1, width), (width, width), (width, 1), (0, 1)])
    ratios = parshift.solve(bend, lowest=2, accuracy=accuracy).eigenvalues * (width / math.pi) ** 2
    assert ratios[0] == pytest.approx(0.93, abs=0.005)
    assert ratios[1] > 1


def test_a_thin_solid_has_flat_cells():
    expected = (math.pi / 0.01) ** 2 + np.array(exact.box(1, 1))
    result = solved("box:1,1,0.01", expected, 1e-4, count=3)
    assert result.unknowns < 5000
    assert result.certified


@pytest.mark.collective
@pytest.mark.parametrize(("radius", "accuracy"), [(1e-5, 1e-9), (1e-7, 1e-6)])
def test_a_tiny_free_island(radius, accuracy):
    domain, expected = f"r < 1 or hypot(x - 1.5, y) < {radius}", exact_walls.disk(shapes.NEUMANN)
    assert solved(domain, [0, *expected], accuracy, **ISLAND).unknowns < 1000


@pytest.mark.collective
@pytest.mark.parametrize("diffusion", [1e-3, 1e3])
def test_a_thin_round_layer(diffusion):
    layer = f"where(abs(r - 0.5) < 5e-5, {diffusion}, 1)"
    expected = exact_thin.layered_disk(0.5, 1e-4, diffusion)
    assert solved("disk", expected, 1e-5, count=10, diffusion=layer).unknowns < 4000


def test_the_rules_in_a_thin_layer_are_exact_where_it_turns(tmp_path):
    layer, expected = (
        "where(abs(r - 0.5) < 5e-5, 1e-3, 1)",
        exact_thin.layered_disk(0.5, 1e-4, 1e-3),
    )
    result = parshift.solve("disk", diffusion=layer, order=10, grid=15, lowest=1)
    # Galerkin's method gives an upper bound, which an inexact rule does not.
    assert 0 < result.eigenvalues[0] / expected[0] - 1 < 1e-7
    result.save(tmp_path / "layer.h5")
    assert main(["check", str(tmp_path / "layer.h5")]) == 0


@pytest.mark.parametrize(("thickness", "diffusion"), [(1e-4, 1e-3), (2e-6, 1e-4)])
def test_a_thin_oblique_layer(thickness, diffusion):
    layer = f"where(abs(x*cos(0.5) + y*sin(0.5) - 0.4) < {thickness / 2}, {diffusion}, 1)"
    expected = exact_thin.layered_square(0.4, thickness, diffusion)
    assert solved(turned(1, 0.5), expected, 1e-5, diffusion=layer).unknowns < 2000


@pytest.mark.parametrize(("dent", "accuracy"), [(1, 1e-6), (0.9, 1e-8)])
def test_a_cusp_and_a_tight_bend(dent, accuracy):
    domain, expected = f"r < 1 + {dent}*cos(atan2(y, x))", exact_thin.limacon(dent)
    assert solved(domain, expected, accuracy, box="-0.5:2.1,-1.5:1.5").unknowns < 4000


@pytest.mark.collective
def test_a_plate_with_holes(shared_tmp):
    path = on_root(MPI.COMM_WORLD, lambda: plates.write("plate-10", shared_tmp))
    values, precision = plates.KNOWN["plate-10"]
    assert solved(str(path), values, 1e-6, precision, count=10).unknowns < 4500


def test_a_rough_solve_changes_no_value(monkeypatch, caplog):
    monkeypatch.setattr("parshift.splines.planning._LEAST_LOCATED_WORK", 0)
    monkeypatch.setattr("parshift.splines.planning._ROUGH_SHARE", 1)
    with caplog.at_level("INFO", "parshift"):
        solved("disk", [jn_zeros(0, 1)[0] ** 2], 1e-8, count=1)
    assert caplog.text.count("relative error") >= 2


@pytest.mark.collective
def test_a_small_cavity_behind_a_channel_keeps_its_low_mode():
    domain = "r < 1 or hypot(x - 1.013, y) < 0.01 or (abs(y) < 1e-6 and 0 < x < 1.013)"
    result = parshift.solve(domain, box="-1:1.1,-1:1", neumann="all", lowest=3, accuracy=1e-2)
    # Helmholtz's formula: the channel's width, over its length and the cavity's area.
    assert result.eigenvalues[1] == pytest.approx(2e-6 / 3e-3 / (math.pi * 1e-4), rel=0.02)

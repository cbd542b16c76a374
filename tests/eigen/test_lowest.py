"""Nested iteration from the lowest mode up, and the choice of route."""

import logging

import numpy as np
import pytest
from mpi4py import MPI

from parshift.eigen import find
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.nested import hierarchy, lowest
from parshift.eigen.nested.hierarchy import Hierarchy
from parshift.eigen.pairs import SpectralWindow
from parshift.multigrid.cost import lowest_seconds
from parshift.problem.selection import Between, Indices, Nearest

from oracles import box_spectrum
from pencils import assert_pairs, discretize, reference_spectrum

pytestmark = pytest.mark.collective

RANDOM = "mod(43758.5453*sin(12.9898*floor(20*x) + 78.233*floor(20*y)), 1)"
HARD = {
    "holes": ("hypot(mod(6*x, 1) - 0.5, mod(6*y, 1) - 0.5) > 0.1", 90, {"box": "0:1,0:1"}),
    "stiff rod": ("cube", 20, {"diffusion": "where(hypot(x - 0.4, y - 0.55) < 0.2, 1e3, 1)"}),
    "random diffusion": ("square", 70, {"diffusion": f"10^(3*{RANDOM})"}),
    "deep well": ("square", 80, {"potential": "-9000*exp(-((x - .4)^2 + (y - .5)^2)/.01)"}),
    "disorder": ("square", 90, {"potential": f"2e4*{RANDOM}"}),
    "thin plate": ("box:1,1,0.08", 51, {}),
    "heavy spots": ("disk", 70, {"density": "where(sin(7*x)*sin(7*y) > 0.7, 1e4, 1)"}),
}


@pytest.fixture
def no_window(monkeypatch):
    monkeypatch.setattr(Hierarchy, "depths", lambda _: [])


@pytest.mark.parametrize("name", HARD)
def test_hard_problems_agree_with_arpack(name, no_window):
    domain, grid, keywords = HARD[name]
    with discretize(domain, grid, **keywords) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 5), "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, reference_spectrum(disc.pencil, 12), range(1, 6))


@pytest.mark.parametrize(
    ("selection", "indices"),
    [
        (Indices(4, 6), [4, 5, 6]),
        (Between(45, 100), [2, 3, 4, 5, 6]),
        (Between(-5, 10), []),
        (Nearest(128, 2), [7, 8]),
        (Nearest(-1e3), [1]),
    ],
)
def test_every_kind_of_selection(selection, indices, no_window):
    with discretize("square", 50) as disc:
        pairs = find_eigenpairs(disc.pencil, selection, "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (50, 50)), indices)


def test_the_block_grows_to_hold_a_cluster(no_window):
    """Nine equal rooms give each eigenvalue nine times."""
    with discretize("sin(3*pi*x) * sin(3*pi*y) != 0", 61, "0:1,0:1") as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 1), "multigrid")
    assert (pairs.solver, pairs.multiplicities.tolist()) == ("multigrid", [9])
    np.testing.assert_allclose(pairs.values, 9 * box_spectrum((1, 1), (21, 21))[0], rtol=1e-9)


def test_the_probe_finds_a_mode_that_the_start_lacks(no_window, monkeypatch, caplog):
    """No step leads from one room into the other, so only the probe can find its modes."""
    advance = lowest.LowestIteration.advance

    def without_the_small_room(iteration, coarsening):
        start, coarse = iteration.window, coarsening.coarse
        is_far = coarse.indices[0] * coarse.spacing[0] > 0.5
        kept = np.diag(coarse.gram(start.vectors, start.vectors * is_far[:, None])) > 0.5
        vectors = np.ascontiguousarray(start.vectors[:, kept]) * is_far[:, None]
        iteration.window = SpectralWindow(start.values[kept], vectors, 0)
        advance(iteration, coarsening)

    monkeypatch.setattr(lowest.LowestIteration, "advance", without_the_small_room)
    monkeypatch.setattr(lowest, "block_size", lambda _: 12)
    with (
        caplog.at_level(logging.DEBUG, "parshift"),
        discretize("abs(x - 0.5) > 0.05", (101, 41), "0:2.5,0:1") as disc,
    ):
        spectrum = reference_spectrum(disc.pencil, 12)
        pairs = find_eigenpairs(disc.pencil, Indices(1, 7), "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, spectrum, range(1, 8))
    assert "the probe found a mode" in caplog.text


def test_each_probe_starts_afresh_and_so_finds_every_copy(no_window, monkeypatch):
    """The block reaches the finest grid with one of nine equal ground states."""
    converge, draws, descent = lowest.LowestIteration._converge, [], lowest.descent

    def with_one_copy(iteration, block, cleanup):
        block.values, block.vectors = block.values[8:], np.ascontiguousarray(block.vectors[:, 8:])
        block._residuals = np.empty_like(block.vectors)
        block.rayleigh_ritz()
        converge(iteration, block, cleanup)

    def recorded(*arguments):
        draws.append(arguments[-1])
        return descent(*arguments)

    monkeypatch.setattr(lowest.LowestIteration, "_converge", with_one_copy)
    monkeypatch.setattr(lowest, "descent", recorded)
    # The block grows to hold all nine on a grid between the coarsest and the finest.
    monkeypatch.setattr(hierarchy, "_COARSEST_SHARE", 0)
    with discretize("sin(3*pi*x) * sin(3*pi*y) != 0", 49, "0:1,0:1") as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 1), "multigrid")
    assert (pairs.solver, pairs.multiplicities.tolist()) == ("multigrid", [9])
    assert len(set(draws)) == len(draws) > 1


def test_multigrid_gives_way_once_it_has_cost_as_much_as_the_direct_solver(
    no_window, monkeypatch, caplog
):
    steps = []

    def useless(solver, block, *_):
        work = np.zeros((len(block), 8), np.float32)
        steps.append(solver._preconditioner(work, work.copy()))

    monkeypatch.setattr(lowest.LowestIteration, "_fails_trial", lambda *_: False)
    monkeypatch.setattr(lowest.TruncatedCG, "correct", useless)
    with caplog.at_level(logging.INFO, "parshift"), discretize("square", 120) as disc:
        usual = lowest_seconds(disc.pencil, 4)
        monkeypatch.setattr(Hierarchy, "lowest_depths", lambda *_: [(1, usual)])
        monkeypatch.setattr(find, "QUICK_SECONDS", 0.0)
        monkeypatch.setattr(find, "_multigrid_budget", lambda *_: 1.01 * usual)
        pairs = find_eigenpairs(disc.pencil, Indices(1, 2))
        assert pairs.solver == "direct"
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (120, 120)), [1, 2])
    assert steps and "converges slowly" in caplog.text


@pytest.mark.parametrize("package", ["hypre", "gamg"])
def test_thin_stiff_layers_turn_to_algebraic_multigrid(package, no_window, monkeypatch, caplog):
    if package == "gamg":
        monkeypatch.setattr(lowest, "_has_hypre", lambda: False)
    # On so small a grid, a finer coarsest grid would be affordable and would serve instead.
    depths = Hierarchy.lowest_depths
    monkeypatch.setattr(Hierarchy, "lowest_depths", lambda *args: depths(*args)[:1])
    layers = "where(mod(5*(x + 0.381*y), 1) < 0.08, 1e5, 1)"
    with (
        caplog.at_level(logging.INFO, "parshift"),
        discretize("square", 130, diffusion=layers) as disc,
    ):
        pairs = find_eigenpairs(disc.pencil, Indices(1, 2), "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, reference_spectrum(disc.pencil, 4), [1, 2])
    assert "algebraic multigrid" in caplog.text


def test_a_coarsest_grid_that_aliases_the_holes_is_given_up(no_window, caplog):
    holes = "hypot(mod(12*x, 1) - 0.5, mod(12*y, 1) - 0.5) > 0.1"
    with (
        caplog.at_level(logging.INFO, "parshift"),
        discretize(holes, 200, box="0:1,0:1") as disc,
    ):
        pairs = find_eigenpairs(disc.pencil, Indices(1, 2), "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, reference_spectrum(disc.pencil, 4), [1, 2])
    # On more ranks the cost model starts from a coarser grid, which happens to serve.
    assert MPI.COMM_WORLD.size > 1 or "the coarsest grids miss" in caplog.text
    assert "algebraic" not in caplog.text

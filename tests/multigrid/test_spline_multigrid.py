"""Multigrid for splines: against closed forms, and against the certified direct solver."""

import logging
import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from petsc4py import PETSc

import parshift
from benchmarks.calibration import exact
from parshift.api.problem import make_problem
from parshift.eigen import find
from parshift.eigen.nested.splines import SplineIteration
from parshift.errors import IndefinitePencil
from parshift.geometry.grids import lattice_for
from parshift.geometry.named import named_shape
from parshift.multigrid.splines import kernels
from parshift.multigrid.splines.cycle import SplineCycle
from parshift.problem.problem import Problem
from parshift.problem.selection import Indices
from parshift.splines.scheme import Splines
from parshift.splines.spec import SplineSpec, plain_mesh, trace

from oracles import assert_within_bars

pytestmark = pytest.mark.skipif(kernels.compiled is None, reason="no compiled kernels")
WORLD = MPI.COMM_WORLD


@pytest.fixture
def probed(monkeypatch):
    """These problems are so small that inertia would otherwise take the probe's place."""
    monkeypatch.setattr(find, "_INERTIA_SHARE", 0.0)


def disk_splines(grid=49, degree=3, penalty=1.0):
    problem = Problem(named_shape("disk"))
    lattice = lattice_for(problem.domain, grid)
    spec = SplineSpec(trace(problem, WORLD), plain_mesh(problem, lattice), degree, penalty)
    return Splines(problem, lattice, spec, WORLD)


def cycles_taken(caplog, *arguments, **keywords):
    with caplog.at_level(logging.DEBUG, "parshift"):
        caplog.clear()
        result = parshift.solve(*arguments, solver="multigrid", **keywords)
    assert result.solver == "multigrid"
    return WORLD.bcast(list(map(int, re.findall(r"(\d+) V-cycles", caplog.text))))


@pytest.mark.collective
@pytest.mark.parametrize(
    ("domain", "options"),
    [
        ("ball", {"grid": 12, "order": 4, "lowest": 4}),
        ("ball", {"grid": 9, "order": 6, "diffusion": "where(r < 0.6, 1000, 1)", "robin": -1}),
        ("cube", {"grid": 10, "order": 4, "robin": -20, "lowest": 9}),  # Clusters fill the block.
        ("slit", {"grid": 42, "order": 8, "neumann": "all", "between": (3, 30)}),
        ("square", {"grid": 38, "order": 6, "periodic": "x", "shift": 200, "count": 3}),
        ("box:1,0.05", {"grid": 150, "order": 6, "lowest": 3}),
        ("disk", {"grid": 45, "order": 10, "potential": "1e4 - 900 * exp(-30 * r^2)"}),
    ],
)
def test_it_agrees_with_the_certified_direct_answer(probed, domain, options):
    ours = parshift.solve(domain, solver="multigrid", **options)
    theirs = parshift.solve(domain, solver="direct", certify=True, **options)
    assert (ours.solver, ours.certified, theirs.certified) == ("multigrid", False, True)
    assert ours.indices.tolist() == theirs.indices.tolist()
    assert ours.multiplicities.tolist() == theirs.multiplicities.tolist()
    np.testing.assert_allclose(ours.eigenvalues, theirs.eigenvalues, rtol=3e-10)
    assert ours.residuals.max() <= 1e-6


@pytest.mark.collective
@settings(max_examples=4)
@given(angle=st.floats(3.3, 6.2), accuracy=st.sampled_from([1e-5, 1e-8]))
def test_its_bars_hold_on_graded_meshes(angle, accuracy):
    options = {"lowest": 4, "accuracy": accuracy, "solver": "multigrid"}
    sector = f"r < 1 and (y > 0 or x * {math.sin(angle)!r} - y * {math.cos(angle)!r} > 0)"
    result = parshift.solve(sector, box=[(-1, 1)] * 2, **options)
    assert result.solver == "multigrid"
    assert_within_bars(result, np.sort(exact.sector(angle))[:4], accuracy)


@pytest.mark.collective
def test_the_cycles_do_not_grow_with_the_grid_or_its_refinement(probed, caplog):
    uniform = [cycles_taken(caplog, "disk", order=6, grid=grid, lowest=3) for grid in (41, 131)]
    graded = cycles_taken(caplog, "slit", neumann="all", accuracy=1e-8, lowest=3)
    assert uniform[1] <= uniform[0] <= [10]
    assert max(graded) <= 25  # With blocks that keep to one level, it takes hundreds.


@pytest.mark.collective
def test_the_symmetric_cycle_is_symmetric_and_definite():
    with disk_splines() as disc:
        cycle, vectors = SplineCycle(disc.pencil), disc.pencil.noise(range(11)).T.copy()
        assert cycle.set_shift(2.0) and len(cycle.levels) > 1
        loads = disc.pencil.apply(vectors)
        products = WORLD.allreduce(loads.T @ cycle(loads, is_symmetric=True))
    np.testing.assert_allclose(products, products.T, atol=1e-7 * products.max())
    assert np.linalg.eigvalsh(products).min() > 0


@pytest.mark.collective
def test_the_coarse_correction_adds_the_terms_of_its_series():
    """On the disk's lowest mode, of eigenvalue λ, they are (lift / λ)^k / λ."""
    with disk_splines() as disc:
        pencil, cycle, lift, value = disc.pencil, SplineCycle(disc.pencil), 3.0, min(exact.disk(10))
        assert cycle.set_shift(0.0)
        mode = find.find_eigenpairs(pencil, Indices(1, 1), "direct").vectors
        loads = np.repeat(pencil.apply_mass(mode), kernels.WIDTH, axis=1)
        plain, lifted = (
            WORLD.allreduce(loads[:, 0] @ cycle.coarse_correction(lift, weighted)(loads)[:, 0])
            for weighted in (0 * loads, loads[:, :1])
        )
    whole = 1 / (value - lift) - 1 / value
    assert 0.9 * whole < plain < whole and abs(lifted) < 0.01 * whole


@pytest.mark.parametrize("size", [1e-100, 1e100])
def test_the_cycle_is_linear_beyond_the_range_of_single_precision(size):
    with disk_splines() as disc:
        cycle, vectors = SplineCycle(disc.pencil), disc.pencil.noise(range(2)).T.copy()
        assert cycle.set_shift(2.0)
        loads = disc.pencil.apply(vectors)
        usual, scaled = ((loads * cycle(loads * [1, each])).sum(axis=0) for each in (1, size))
    np.testing.assert_allclose(scaled, usual * [1, size], rtol=1e-5)


@pytest.mark.collective
def test_every_level_of_a_mesh_graded_to_a_point_holds_the_constants():
    problem = make_problem("square", WORLD, neumann="all")
    lattice = lattice_for(problem.domain, 49)
    patch = np.indices((6, 6)).reshape(2, -1) - 3
    mesh = plain_mesh(problem, lattice)
    mesh = mesh.with_refined([mesh.cells(patch + (23 << level)) for level in range(5)])
    with Splines(problem, lattice, SplineSpec(trace(problem, WORLD), mesh, 2), WORLD) as disc:
        levels = SplineCycle(disc.pencil).levels
        assert levels[0].deepest == 5 and levels[-1].deepest < 0
        for level in levels:
            stiffness, mass = level.apply_both(np.ones((len(level.names), 1)))
            assert np.abs(stiffness).max(initial=0) < 1e-8
            assert WORLD.allreduce(mass.sum()) == pytest.approx(
                levels[0].comm.allreduce(disc.pencil.matrices.expanded().values[:, 1].sum())
            )


@pytest.mark.collective
def test_the_probe_finds_a_mode_that_the_block_lacks(probed, monkeypatch):
    """The block begins as the exact modes without the third, and no step would bring that in."""
    with disk_splines() as disc:
        known = find.find_eigenpairs(disc.pencil, Indices(1, 10), "direct", tol=1e-10)
        first_block = SplineIteration._first_block

        def lacking_one(self, guesses):
            block = first_block(self, guesses)
            block = type(block)(disc.pencil, disc.pencil.local_size, disc.pencil.lower_bound)
            block.improve(np.delete(known.vectors, [2, 9], axis=1), 0.0, 8)
            return block

        monkeypatch.setattr(SplineIteration, "_first_block", lacking_one)
        stop = find.EarlyStop(1e-6, Indices(1, 4))
        found = find.find_eigenpairs(disc.pencil, Indices(1, 4), "multigrid", early_stop=stop)
    assert found.solver == "multigrid" and not found.certified
    np.testing.assert_allclose(found.values, np.sort(exact.disk(10))[:4], rtol=2e-6)


@pytest.mark.collective
@pytest.mark.parametrize("error", [1e-4, 1e-7])
def test_an_early_stop_states_its_algebraic_error(error):
    with disk_splines() as disc:
        wanted = Indices(1, 12)
        known = find.find_eigenpairs(disc.pencil, wanted, "direct")
        stop = find.EarlyStop(error, wanted)
        found = find.find_eigenpairs(disc.pencil, wanted, "multigrid", early_stop=stop)
    assert (found.algebraic_errors <= error * found.values).all()
    assert (np.abs(found.values - known.values) <= found.algebraic_errors + 1e-11).all()


@pytest.mark.collective
def test_too_small_a_penalty_is_noticed():
    with disk_splines(penalty=1e-3) as disc, pytest.raises(IndefinitePencil):
        find.find_eigenpairs(disc.pencil, Indices(1, 3), "multigrid")


@pytest.mark.collective
def test_certify_adds_inertia(probed):
    result = parshift.solve("disk", grid=45, order=6, lowest=5, solver="multigrid", certify=True)
    assert result.solver == "multigrid" and result.certified


@pytest.mark.collective
def test_the_users_options_reach_the_ksp(caplog):
    plain = cycles_taken(caplog, "disk", order=6, grid=45, lowest=1)
    PETSc.Options().setValue("ksp_type", "fgmres")
    try:
        steered = cycles_taken(caplog, "disk", order=6, grid=45, lowest=1)
    finally:
        PETSc.Options().delValue("ksp_type")
    assert steered[0] > plain[0]


def test_a_result_that_stopped_early_passes_its_check(tmp_path):
    from parshift.file_check.driver import verify_file

    result = parshift.solve("lshape", lowest=3, accuracy=1e-3, solver="multigrid")
    assert result.residuals.max() > 1e-6
    result.save(tmp_path / "early.h5")
    assert not verify_file(str(tmp_path / "early.h5"), WORLD).failure


def test_without_the_kernels_splines_are_solved_directly(monkeypatch):
    monkeypatch.setattr(kernels, "compiled", None)
    result = parshift.solve("disk", grid=21, order=6, solver="multigrid")
    assert result.solver == "direct" and "compiled kernels" in result.warnings[0]

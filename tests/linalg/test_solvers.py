"""The shifted solvers, and steering them with PETSc options."""

from unittest import mock

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc

from parshift.eigen.find import find_eigenpairs
from parshift.errors import ConvergenceError, InputError
from parshift.linalg import factor, mumps
from parshift.linalg.factor import Factor
from parshift.linalg.mumps import PivotedFactors
from parshift.linalg.sparse import kernels as sparse_kernels
from parshift.linalg.sparse.ldl import SupernodalLDL
from parshift.multigrid.smoother import Smoother
from parshift.problem.selection import Indices

from oracles import box_spectrum
from pencils import assert_pairs, discretize, petsc_options

pytestmark = pytest.mark.collective
needs_kernels = pytest.mark.skipif(sparse_kernels.compiled is None, reason="no compiled kernels")


@pytest.mark.parametrize("package", ["mumps", "petsc"])
def test_each_new_shift_is_counted_afresh(package):
    spectrum = box_spectrum((1, 1), (70, 70))
    with (
        petsc_options(pc_factor_mat_solver_type=package),
        discretize("square", 70) as disc,
        Factor(disc.pencil) as solver,
    ):
        for shift in (5.1, 1000.3, 60.7, 30000.9):
            assert solver.count_below(shift) == np.count_nonzero(spectrum < shift)
        rhs = np.random.default_rng(0).random((disc.pencil.local_size, 3))
        np.testing.assert_allclose(disc.pencil.apply(solver.solve(rhs), shift), rhs, atol=1e-6)


def test_mumps_gets_more_workspace_when_pivoting_needs_it():
    shift = 4 * 69**2 + 1e-3  # The diagonal all but vanishes.
    with (
        petsc_options(mat_mumps_icntl_14=1),
        discretize("square", 70) as disc,
        Factor(disc.pencil) as solver,
    ):
        assert solver.count_below(shift) == np.sum(box_spectrum((1, 1), (70, 70)) < shift)
        assert PETSc.Options().getInt("mat_mumps_icntl_14") == 1


def solve_steered(solver, options):
    with petsc_options(**options), discretize("square", 66) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 3), solver)
        assert pairs.solver == solver
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (66, 66)), [1, 2, 3])


@pytest.mark.parametrize(
    ("solver", "prefix", "options"),
    [
        ("direct", "", {"pc_type": "lu"}),
        ("direct", "", {"ksp_type": "gmres"}),
        ("multigrid", "", {"ksp_type": "gmres", "ksp_rtol": 1e-3}),
        ("multigrid", "", {"pc_type": "gamg"}),
        ("multigrid", "mg_coarse_", {"pc_factor_mat_solver_type": "petsc"}),
    ],
)
def test_options_reach_their_ksp_and_change_no_pair(solver, prefix, options, monkeypatch):
    solves = []

    class RecordingKSP(PETSc.KSP):
        def solve(self, rhs, solution):
            super().solve(rhs, solution)
            self.record()

        def setUp(self):
            super().setUp()
            self.record()

        def record(self):
            if (self.getOptionsPrefix() or "") == prefix:
                pc = self.getPC()
                settings = {
                    "ksp_type": self.getType(),
                    "ksp_rtol": self.getTolerances()[0],
                    "pc_type": pc.getType(),
                    "pc_factor_mat_solver_type": pc.getFactorSolverType(),
                }
                solves.append({name: settings[name] for name in options})

    def settings_used(chosen):
        solves.clear()
        solve_steered(solver, {prefix + name: value for name, value in chosen.items()})
        return MPI.COMM_WORLD.allreduce(solves)  # A small factorisation has one rank.

    monkeypatch.setattr(PETSc, "KSP", RecordingKSP)
    assert options not in settings_used({})
    used = settings_used(options)
    assert used and all(settings == options for settings in used)


@pytest.mark.parametrize("sweeps", [1, 3])
def test_the_option_for_smoothing_sets_the_sweeps(sweeps, monkeypatch):
    used, smooth = set(), Smoother.before

    def recorded(self, count, from_zero):
        used.add(count)
        return smooth(self, count, from_zero)

    monkeypatch.setattr(Smoother, "before", recorded)
    solve_steered("multigrid", {"mg_levels_ksp_max_it": sweeps})
    assert used == {sweeps}


@pytest.mark.parametrize("sweeps", [-1, 0, 130])
def test_an_unusable_number_of_sweeps_is_refused(sweeps):
    with pytest.raises(InputError, match="must be 1 to 100"):
        solve_steered("multigrid", {"mg_levels_ksp_max_it": sweeps})


def test_without_mumps_nothing_is_certified():
    with petsc_options(pc_factor_mat_solver_type="petsc"), discretize("square", 70) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(5, 9), "direct")
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (70, 70)), range(5, 10))
        assert not pairs.certified
        assert "not certified" in pairs.warnings[0]
        with pytest.raises(InputError, match="MUMPS"):
            find_eigenpairs(disc.pencil, Indices(5, 9), certify=True)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_crippled_solver_fails_instead_of_answering(solver):
    with (
        petsc_options(ksp_type="richardson", pc_type="jacobi", ksp_max_it=1),
        discretize("square", 40) as disc,
        pytest.raises(ConvergenceError),
    ):
        find_eigenpairs(disc.pencil, Indices(1, 2), solver)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "gmres", "ksp_reuse_preconditioner": 1},
        {"ksp_type": "gmres", "KSP_REUSE_PRECONDITIONER": 1},
        {"ksp_type": "gmres", "mat_mumps_icntl_35": 2, "mat_mumps_cntl_7": 10.0},
        {"mat_mumps_icntl_10": 20, "mat_mumps_cntl_4": 5e4},
        {"pc_type": "lu", "inertia_ksp_type": "gmres", "inertia_ksp_reuse_preconditioner": 1},
        {"pc_factor_mat_solver_type": "petsc", "pc_factor_shift_type": "positive_definite"},
    ],
)
def test_no_option_changes_a_count(options):
    spectrum = box_spectrum((1, 1), (70, 70))
    with (
        petsc_options(**options),
        discretize("square", 70) as disc,
        Factor(disc.pencil) as solver,
    ):
        for shift in (5.1, 60.7, 1000.3):
            assert solver.count_below(shift) == np.count_nonzero(spectrum < shift)


def test_stale_factors_are_caught_behind_a_krylov_method(monkeypatch):
    with (
        petsc_options(ksp_type="gmres"),
        discretize("square", 20) as disc,
        Factor(disc.pencil) as solver,
    ):
        assert solver.count_below(5.1) == 0
        monkeypatch.setattr(PivotedFactors, "factor", lambda *_: None)
        with pytest.raises(mumps.UnusableShift):
            solver.count_below(60.7)


def test_a_block_too_large_for_32_bits_is_solved_in_parts(monkeypatch):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "0")
    widths, solve = [], PivotedFactors._solve_at_once

    def recorded(self, rhs, solution):
        widths.append(len(rhs))
        solve(self, rhs, solution)

    with discretize("square", 70) as disc, Factor(disc.pencil) as solver:
        solver.set_shift(60.7)
        monkeypatch.setattr(mumps, "_LARGEST_BLOCK_ENTRIES", 3 * disc.pencil.size - 1)
        monkeypatch.setattr(PivotedFactors, "_solve_at_once", recorded)
        rhs = np.random.default_rng(0).random((disc.pencil.local_size, 5))
        np.testing.assert_allclose(disc.pencil.apply(solver.solve(rhs), 60.7), rhs, atol=1e-6)
    assert widths == [2, 2, 1]


def spy_on(monkeypatch, name):
    method = getattr(PivotedFactors, name)
    spy = mock.create_autospec(method, side_effect=method)
    monkeypatch.setattr(PivotedFactors, name, spy)
    return spy


@needs_kernels
@pytest.mark.parametrize(
    ("shift", "options", "pivots"),
    [
        (60.7, {}, False),
        (60.7, {"mat_mumps_icntl_14": 50}, True),
        # The diagonal all but vanishes, and so do the first pivots.
        (4 * 69**2 + 1e-3, {}, True),
    ],
)
def test_unpivoted_factors_serve_only_where_they_may(monkeypatch, shift, options, pivots):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "inf")
    with (
        petsc_options(**options),
        discretize("square", 70) as disc,
        Factor(disc.pencil) as solver,
    ):
        solver.set_shift(shift)
        spy = spy_on(monkeypatch, "solve")
        rhs = disc.pencil.noise(range(11)).T
        solution = solver.solve(rhs, allow_unpivoted=True)
        np.testing.assert_allclose(disc.pencil.apply(solution, shift), rhs, atol=1e-6)
        assert MPI.COMM_WORLD.bcast(spy.called) == pivots


@needs_kernels
@pytest.mark.parametrize("error", [1e-9, 1e-6])
def test_errors_in_the_unpivoted_factors_do_not_reach_the_pairs(monkeypatch, error):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "inf")
    exactly, random, calls = SupernodalLDL.factor, np.random.default_rng(0), []

    def factor_roughly(self, entries):
        calls.append(len(entries))
        exactly(self, entries * (1 + error * random.uniform(-1, 1, len(entries))))

    monkeypatch.setattr(SupernodalLDL, "factor", factor_roughly)
    monkeypatch.setattr(factor, "_WORST_UNPIVOTED_ERROR", 1.0)
    with discretize("square", 40) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 6), "direct")
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (40, 40)), [1, 2, 3, 4, 5, 6])
    assert MPI.COMM_WORLD.bcast(calls)


@needs_kernels
@pytest.mark.parametrize("has_room", [True, False])
def test_multigrid_leaves_mumps_only_its_tests_if_memory_allows(monkeypatch, has_room):
    monkeypatch.setenv("PARSHIFT_GATHER_BELOW", "inf")
    if not has_room:
        monkeypatch.setattr(factor, "available_bytes", lambda _: 0)
    factorings, solves = spy_on(monkeypatch, "factor"), spy_on(monkeypatch, "solve")
    with discretize("square", 66) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 3), "multigrid")
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1), (66, 66)), [1, 2, 3])
    assert pairs.solver == "multigrid"
    # Each factorisation is tested by one solve.
    assert MPI.COMM_WORLD.bcast(solves.call_count == factorings.call_count) == has_room

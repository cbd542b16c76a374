"""Nested iteration on problems that mislead coarse grids."""

import numpy as np
import pytest
from scipy.optimize import brentq

from benchmarks import stress
from parshift.eigen.find import find_eigenpairs
from parshift.eigen.nested import attempts, window
from parshift.eigen.nested.hierarchy import Hierarchy
from parshift.eigen.nested.probe import counts_hold
from parshift.eigen.pairs import SpectralWindow
from parshift.problem.selection import Between, Indices, Nearest
from parshift.stencil import kernels

from oracles import box_spectrum
from pencils import assert_pairs, discretize, reference_spectrum

pytestmark = pytest.mark.collective

HOLE = "abs(x) > 0.1 and (x - 0.53)^2 + (y - 0.07)^2 > 0.015^2"
PROBLEMS = {
    "slit between rows": ("slit", 102, {}),
    "prime cell count": ("polygon:5", 104, {}),
    "hole in one of two rooms": (HOLE, 140, {"box": "-1:1,-0.5:0.5"}),
    "thin barrier": ("disk", 120, {"potential": "where(abs(x - 0.3) < 0.012, 1e5, 0)"}),
    "narrow well": ("square", 120, {"potential": "-900*exp(-((x-.3)^2 + (y-.6)^2)/.05^2)"}),
    "jump in diffusion": ("disk", 100, {"diffusion": "where(x + y/3 < 0.2, 100, 1)"}),
    "unequal spacing": ("ellipse:2,1", (300, 40), {"density": "2 + sin(x)"}),
    "tiny": ("disk:1e-8", 90, {}),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_agrees_with_arpack(name):
    domain, grid, keywords = PROBLEMS[name]
    with discretize(domain, grid, **keywords) as disc:
        pencil = disc.pencil
        spectrum = reference_spectrum(pencil, 14)
        first_copy = int(np.argmax(np.isclose(spectrum, spectrum[7], 1e-9, 0))) + 1
        for selection, indices in [
            (Indices(1, 4), range(1, 5)),
            (Nearest(spectrum[7]), [first_copy]),
        ]:
            pairs = find_eigenpairs(pencil, selection, "multigrid")
            assert pairs.solver == "multigrid"
            assert_pairs(pencil, pairs, spectrum, indices)


def test_a_high_mode_keeps_its_index_through_crossings():
    spectrum = box_spectrum((1, 0.83), (260, 215))
    with discretize("box:1,0.83", (260, 215)) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(150, 151), "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, spectrum, [150, 151])


def test_unresolved_modes_fall_back_and_say_so():
    with discretize("square", 21) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(200, 200), "multigrid")
    assert pairs.solver == "direct"
    assert "instead of multigrid" in pairs.warnings[0]


def test_the_probe_notices_a_mode_missing_from_the_block(monkeypatch):
    monkeypatch.setattr(Hierarchy, "lowest_depths", lambda *_: [])
    verdicts = []

    def with_and_without(cycle, block, shifts):
        verdicts.append(counts_hold(cycle, np.ascontiguousarray(block[:, 1:]), shifts))
        return counts_hold(cycle, block, shifts)

    monkeypatch.setattr(window, "counts_hold", with_and_without)
    with discretize("lshape", 81) as disc:
        assert find_eigenpairs(disc.pencil, Indices(1, 3), "multigrid").solver == "multigrid"
    assert verdicts == [False]


def test_inertia_certifies_multigrid_and_catches_a_wrong_index(monkeypatch):
    iterate = attempts.nested_iteration

    def one_too_many_below(*arguments):
        found = iterate(*arguments)
        return SpectralWindow(found.values, found.vectors, found.below + 1)

    spectrum = box_spectrum((1, 1), (80, 80))
    with discretize("square", 80) as disc:
        pairs = find_eigenpairs(disc.pencil, Nearest(79), "multigrid", certify=True)
        assert (pairs.solver, pairs.certified) == ("multigrid", True)
        monkeypatch.setattr(attempts, "nested_iteration", one_too_many_below)
        pairs = find_eigenpairs(disc.pencil, Nearest(79), "multigrid", certify=True)
        assert "inertia does not confirm" in pairs.warnings[0]
        assert_pairs(disc.pencil, pairs, spectrum, [4])


def test_works_without_the_compiled_kernels(monkeypatch):
    monkeypatch.setattr(kernels, "compiled", None)
    with discretize("cube", 26) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 4), "multigrid")
        assert pairs.solver == "multigrid"
        assert_pairs(disc.pencil, pairs, box_spectrum((1, 1, 1), (26,) * 3), range(1, 5))


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_tiny_density_does_not_pass_for_rounding(solver):
    """The massless half is a linear spring, so k / 2 solves tan t = -t."""
    roots = np.array([brentq(lambda t: np.tan(t) + t, k + 1.6, k + 3.1) for k in (0, np.pi)])
    with discretize("interval", 4002, density="where(x < 0.5, 1e-14, 1)") as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 2), solver)
    np.testing.assert_allclose(pairs.values, 4 * roots**2, rtol=2e-6)
    assert pairs.residuals.max() <= 1e-6


def test_random_problems_agree_with_the_certified_direct_answer():
    outcomes = [stress.compare(seed) for seed in range(4)]
    assert set(outcomes) <= {"agreed", "agreed, well resolved"}


def test_a_guard_that_has_not_converged_is_not_taken_to_lie_outside():
    """Coarse grids put the third mode too high, and it comes down only slowly."""
    with discretize("r < 1 and sin(10.402*x) * sin(14.597*y) < 0.867", 155, "-1:1,-1:1") as disc:
        spectrum = reference_spectrum(disc.pencil, 6)
        pairs = find_eigenpairs(disc.pencil, Between(*spectrum[1:3]), "multigrid")
        assert_pairs(disc.pencil, pairs, spectrum, [2, 3])


def test_a_failed_probe_is_never_passed_over(monkeypatch):
    monkeypatch.setattr(Hierarchy, "lowest_depths", lambda *_: [])
    monkeypatch.setattr(window, "counts_hold", lambda *_: False)
    with discretize("square", 40) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 1), "multigrid")
    assert pairs.solver == "direct"
    assert "may have missed a mode" in pairs.warnings[0]


def test_a_loose_residual_still_gives_accurate_values():
    with discretize("slit", 102) as disc:
        pairs = find_eigenpairs(disc.pencil, Indices(1, 4), "multigrid", tol=0.1)
        assert pairs.solver == "multigrid"
        np.testing.assert_allclose(pairs.values, reference_spectrum(disc.pencil, 4), rtol=1e-10)

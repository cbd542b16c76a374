"""The smoother, the coarse operators and the V-cycle."""

import numpy as np
import pytest
from mpi4py import MPI

from parshift.api.problem import make_problem
from parshift.eigen.nested.hierarchy import Hierarchy
from parshift.eigen.pairs import WeylEstimate
from parshift.geometry.grids import lattice_for
from parshift.linalg.factor import Factor
from parshift.multigrid import smoother
from parshift.multigrid.coarsening import Coarsening, single
from parshift.multigrid.cycle import Level, VCycle
from parshift.parallel import global_sum
from parshift.problem.selection import Indices
from parshift.stencil import kernels
from parshift.stencil.scheme import FiniteDifferences

pytestmark = pytest.mark.collective

GRIDS = {
    "cut along x": ("box:4,1", 161, {}),
    "cut along y": ("ellipse:1,2", 90, {"potential": "9*x*y"}),
    "solid": ("fichera", 27, {}),
    "unequal spacing": ("disk", (120, 30), {}),
    "even period": ("square", 65, {"periodic": "x,y"}),
    "odd period": ("square", 64, {"periodic": "y"}),
    "jump": ("square", 65, {"diffusion": "where(hypot(x - .4, y - .55) < .21, 1e4, 1)"}),
}


def discretized(name):
    domain, grid, keywords = GRIDS[name]
    problem = make_problem(domain, MPI.COMM_WORLD, **keywords)
    return FiniteDifferences(problem, lattice_for(problem.domain, grid), MPI.COMM_WORLD)


def coarsenings(pencil):
    return Hierarchy(pencil, WeylEstimate.of(pencil, Indices(1, 1))).resolving


def symmetric_cycle(steps, coarsest, shift):
    coarsest.set_shift(-1.0)
    cycle = VCycle(coarsest, symmetric=True)
    cycle.levels += map(Level.plain, steps[::-1])

    def apply(rhs):
        result = np.full_like(rhs, np.nan)
        cycle.improve(result, rhs, np.full(rhs.shape[1], shift), from_zero=True)
        return result

    return apply


@pytest.mark.skipif(kernels.compiled is None, reason="only the compiled sweeps are fused")
@pytest.mark.parametrize("name", GRIDS)
@pytest.mark.parametrize("from_zero", [False, True])
def test_fused_passes_give_the_result_of_whole_ones(name, from_zero, monkeypatch):
    """Those leave out rows, and must also agree with the sweeps and transfers made separately."""
    monkeypatch.setattr(smoother, "_LEAST_SLAB_ROWS", 0)
    with discretized(name) as disc:
        for step in coarsenings(disc.pencil)[:2]:
            results = []
            for limit, kind in ((0, type(step)), (10**9, type(step)), (10**9, Coarsening)):
                monkeypatch.setattr(smoother, "FUSED_ABOVE_ENTRIES", limit)
                x, rhs, work = (single(step.fine.noise(range(k, k + 8)).T) for k in (0, 8, 16))
                system = smoother.System(x, rhs, np.zeros(8, np.float32), work)
                coarse = np.empty((step.coarse.local_size, 8), np.float32)
                kind.descend(step, system, 2, from_zero, coarse)
                kind.ascend(step, system, 2, from_zero, coarse)
                results.append(np.vstack([x, coarse]))
            np.testing.assert_array_equal(*results[:2])
            size = np.abs(results[2]).max(initial=0)
            np.testing.assert_allclose(*results[1:], rtol=0, atol=1e-5 * size)


@pytest.mark.parametrize("name", GRIDS)
def test_the_symmetric_cycle_is_positive_definite_even_within_the_spectrum(name):
    with discretized(name) as disc:
        steps = coarsenings(disc.pencil)
        with Factor(steps[-1].coarse) as coarsest:
            apply = symmetric_cycle(steps, coarsest, disc.pencil.weyl_law.value(3))
            vectors = single(disc.pencil.noise(range(8)).T)
            form = global_sum(disc.comm, vectors.T.astype(float) @ apply(vectors))
    np.testing.assert_allclose(form, form.T, atol=1e-4 * form.max())
    assert np.linalg.eigvalsh(form)[0] > 0


def test_the_cycle_converges_at_a_jump_in_the_diffusion():
    with discretized("jump") as disc:
        steps, pencil = coarsenings(disc.pencil), disc.pencil
        with Factor(steps[-1].coarse) as coarsest:
            apply, unit = symmetric_cycle(steps, coarsest, -1.0), steps[0].units.stiffness
            error, energies = pencil.noise(range(1)).T + 1, []
            for _ in range(8):
                defect = pencil.apply(error, -1.0)
                energies.append(global_sum(pencil.comm, np.vdot(error, defect)))
                error = error - apply(single(defect, unit))
    assert len(steps) > 1
    assert energies[-1] < 0.5**2 * energies[-2]

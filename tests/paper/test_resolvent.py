"""The iteration on the multigrid solver, which `iterate` picks only for large grids."""

import numpy as np
import pytest
from petsc4py import PETSc

from parshift.paper.iteration import Estimator, inverse_iteration
from parshift.paper.resolvent import Resolvent

from oracles import box_spectrum
from pencils import discretize, reference_spectrum

pytestmark = pytest.mark.collective


def run(pencil, shift, **options):
    with Resolvent(pencil, shift, multigrid=True) as resolvent:
        estimator = Estimator(pencil, resolvent.tolerances, "l2", None)
        _, history = inverse_iteration(
            np.ones(pencil.local_size), shift, resolvent, estimator, **options
        )
        return history[-1], resolvent.solver


@pytest.mark.parametrize(("offset", "rayleigh_shift"), [(-0.1, False), (0, False), (2, True)])
def test_multigrid_solves_are_exact_enough_for_every_estimate(offset, rayleigh_shift):
    value = box_spectrum([1, 1], [60, 60])[10]
    with discretize("square", 60) as disc:
        last, solver = run(disc.pencil, value + offset, rayleigh_shift=rayleigh_shift)
    assert solver == "multigrid"
    assert [last.rayleigh, last.weak_rayleigh, last.pointwise] == pytest.approx([value] * 3, 1e-8)


def test_multigrid_with_coefficients_in_three_dimensions():
    with discretize("ball", 23, density="1 + x/4", potential="-y*y") as disc:
        last, solver = run(disc.pencil, 3.0)
        assert last.rayleigh == pytest.approx(reference_spectrum(disc.pencil, 1)[0], rel=1e-9)
    assert solver == "multigrid"


def test_a_solve_that_stalls_falls_back_to_the_direct_solver():
    options = PETSc.Options()
    options.setValue("ksp_atol", 1e3)  # The KSP then reports success without doing anything.
    try:
        with discretize("square", 40) as disc:
            last, solver = run(disc.pencil, 19.0)
    finally:
        options.delValue("ksp_atol")
    assert solver == "direct"
    assert last.rayleigh == pytest.approx(box_spectrum([1, 1], [40, 40])[0], rel=1e-9)

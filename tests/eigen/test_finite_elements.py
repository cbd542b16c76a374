"""The solvers know only the `Pencil` interface: linear finite elements go through unchanged."""

import numpy as np
import pytest
from mpi4py import MPI

from parshift.eigen.find import find_eigenpairs
from parshift.linalg.pencil import Rows
from parshift.linalg.sparse.pencil import SparsePencil
from parshift.paper.eigenspaces import Eigenspaces
from parshift.paper.iteration import Estimator, inverse_iteration
from parshift.paper.resolvent import Resolvent
from parshift.problem.selection import Between, Indices, Nearest
from parshift.problem.weyl import WeylLaw
from parshift.verify.cross_check import cross_check

from pencils import assert_pairs

pytestmark = pytest.mark.collective


class LinearElements(SparsePencil):
    """-u'' = λu on (0, 1), with a consistent and so tridiagonal mass matrix."""

    lower_bound = 0.0
    weyl_law = WeylLaw(1, 1.0, 2.0)

    def __init__(self, cells, comm=MPI.COMM_WORLD):
        self.cells = cells
        own = np.array_split(np.arange(cells - 1), comm.size)[comm.rank]
        columns = own[:, None] + [-1, 0, 1]
        present = (columns >= 0) & (columns < cells - 1)
        stiffness, mass = (
            np.broadcast_to(row, columns.shape)[present]
            for row in (np.array([-1.0, 2, -1]) * cells, np.array([1, 4, 1]) / (6 * cells))
        )
        rows = Rows(present.sum(axis=1), columns[present], stiffness, mass)
        super().__init__(comm, own[None] + 1, rows)

    @property
    def upper_bound(self):
        return 12.0 * self.cells**2

    def spectrum(self):
        """Strang and Fix, An Analysis of the Finite Element Method, section 6.1."""
        angles = np.pi * np.arange(1, self.cells) / self.cells
        return 12 * self.cells**2 * np.sin(angles / 2) ** 2 / (2 + np.cos(angles))

    def mode(self, index):
        vector = np.sin(index * np.pi * self.indices.T / self.cells)
        return vector[:, 0] / np.sqrt(self.gram(vector, vector)[0, 0])


@pytest.mark.parametrize(
    ("cells", "selection", "indices"),
    [
        (3, Indices(1, 2), [1, 2]),
        (320, Indices(1, 319), range(1, 320)),
        (5000, Indices(7, 12), range(7, 13)),  # Large enough to be factored on all ranks.
        (100, Between(100, 700), range(4, 9)),
        (100, Nearest(250, 3), [4, 5, 6]),
    ],
)
def test_slicing_gives_the_closed_form_spectrum(cells, selection, indices):
    pencil = LinearElements(cells)
    pairs = find_eigenpairs(pencil, selection)
    assert (pairs.solver, pairs.certified, pairs.warnings) == ("direct", True, [])
    assert_pairs(pencil, pairs, pencil.spectrum(), indices)


def test_multigrid_hands_such_a_pencil_to_the_direct_solver():
    pairs = find_eigenpairs(LinearElements(50), Indices(1, 2), "multigrid")
    assert pairs.solver == "direct"
    assert "instead of multigrid" in pairs.warnings[0]


def test_inverse_iteration_and_decomposition_need_no_more():
    pencil = LinearElements(60)
    function = 0.6 * pencil.mode(2) + 0.8 * pencil.mode(5)
    with Resolvent(pencil, 45.0) as resolvent:
        estimator = Estimator(pencil, resolvent.tolerances, "l2", None)
        _, history = inverse_iteration(function, 45.0, resolvent, estimator)
    assert history[-1].weak_rayleigh == pytest.approx(pencil.spectrum()[1], rel=1e-10)
    terms = [term for term in Eigenspaces(pencil, function, "auto").walk(0) if term.present]
    assert [term.coefficient for term in terms] == pytest.approx([0.6, 0.8], rel=1e-9)


@pytest.mark.parametrize("cells", [9, 600])
def test_slepc_checks_the_generalised_problem(cells):
    pytest.importorskip("slepc4py")
    pencil = LinearElements(cells)
    values = pencil.spectrum()[:4]
    claim = (Indices(1, 3), values[:3], [1, 2, 3], [1, 1, 1], None)
    assert cross_check(pencil, *claim).agrees
    assert not cross_check(pencil, claim[0], values[1:], *claim[2:]).agrees

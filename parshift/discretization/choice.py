"""The discretisation that a request asks for."""

from mpi4py import MPI

from parshift.discretization.differences.scheme import FiniteDifferences, first_lattice
from parshift.discretization.scheme import Discretization
from parshift.geometry.lattice import Lattice
from parshift.problem import Problem
from parshift.selection import Selection


def discretize(problem: Problem, lattice: Lattice, comm: MPI.Comm) -> Discretization:
    """Collective."""
    return FiniteDifferences(problem, lattice, comm)


def choose_lattice(problem: Problem, selection: Selection, comm: MPI.Comm) -> Lattice:
    """A grid that should resolve the selection. Collective."""
    return first_lattice(problem, selection, comm)

"""What the drivers need of a discretisation: its pencil, and the way to and from functions."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager
from typing import NamedTuple, Protocol, Self

from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.discretization.pencil import Pencil
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem import Coefficient, Problem


class Layout(NamedTuple):
    """Where this rank's rows of a block lie on a lattice. The ranks' patches tile the lattice."""

    lattice: Lattice
    patch: Patch
    positions: Integers
    """The place of each row in a flattened array over the patch."""


class Symmetry(Protocol):
    """The mirrors and rotations that a pencil and one function share."""

    names: list[str]

    def project(self, values: Floats) -> Floats:
        """The part of a vector that has the function's parity under each of them. Collective."""


class Discretization(ABC):
    """A problem on a lattice. Every method is collective.

    Use it in a `with` block: it holds a communicator of its own, so that its messages never meet
    the caller's. The pencil is divided by the lattice's cell volume: the square of a function's
    L2 norm is xᵀ M x times that volume.
    """

    pencil: Pencil

    def __init__(self, problem: Problem, lattice: Lattice, comm: MPI.Comm) -> None:
        self.problem = problem
        self.lattice = lattice
        self.comm = comm
        self._private_comm = comm.Dup()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if self._private_comm != MPI.COMM_NULL:
            self._private_comm.Free()

    @property
    @abstractmethod
    def nodes(self) -> Layout:
        """Where the rows of `pencil.node_values` lie. Rank-local."""

    @property
    def unknowns(self) -> Layout:
        """Where the pencil's rows lie, for moving and storing its vectors. Rank-local."""
        return self.nodes

    def coordinates(self) -> list[Floats]:
        """Of this rank's nodes inside the domain, one array for each axis. Rank-local."""
        return self.lattice.points(self.pencil.node_indices)

    @abstractmethod
    def on(self, comm: MPI.Comm) -> "Discretization":
        """The same discrete problem, held by other ranks."""

    @abstractmethod
    def represent(self, name: str, function: Coefficient) -> Floats:
        """The vector that stands for a function of position. `name` is for error messages."""

    @abstractmethod
    def symmetry(self, vector: Floats) -> AbstractContextManager[Symmetry]:
        """The symmetries of the discrete problem under which the vector is even or odd."""

    @abstractmethod
    def fingerprint(self) -> int:
        """A hash of the discrete problem, which tells apart those of two Python functions."""

    @abstractmethod
    def resolution_warnings(self, value: float) -> list[str]:
        """Why eigenvalues up to this one may be far from the continuous problem's."""

"""What the drivers need of a discretisation: its pencil, and projection and evaluation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol, Self

from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.expressions import AXES
from parshift.geometry.grids import grid_for_spacing
from parshift.geometry.implicit import Implicit
from parshift.geometry.lattice import Lattice, Patch
from parshift.linalg.pencil import ErrorEstimator, Pencil
from parshift.parallel import on_root
from parshift.problem.problem import Coefficient, Problem


class Layout(NamedTuple):
    """Where this rank's rows of a block lie on a lattice. The ranks' patches tile the lattice."""

    lattice: Lattice
    patch: Patch
    positions: Integers
    """The place of each row in a flattened array over the patch."""


class Evaluation(NamedTuple):
    """The map from stored vectors to their values at this rank's nodes. It needs no MPI."""

    rows: Integers
    """The global rows that it reads, ascending."""
    apply: Callable[[Floats], Floats]


class Resolution(NamedTuple):
    """In nodes per wavelength."""

    fewest: float
    """Below this there is a warning."""
    enough: float
    """Below this, a grid that we chose is refined."""
    ample: float
    """This sets the grid that is chosen when the user gives none."""


class Symmetry(Protocol):
    """What a `GridSymmetry` offers. That needs PETSc, which this module must not load."""

    names: list[str]

    def project(self, values: Floats) -> Floats: ...


class Discretization(ABC):
    """A problem on a lattice. Every method is collective.

    Use it in a `with` block: it holds a communicator of its own, so that its messages never meet
    the caller's. Vectors are scaled so that the function with the values `pencil.node_values(x)`
    has the squared L2 norm xᵀ M x times `norm_volume`.
    """

    pencil: Pencil
    RESOLUTION: Resolution
    ESTIMATOR_MARGIN = 1.0
    """By about this factor, `error_estimator` overstates an error."""

    def __init__(self, problem: Problem, lattice: Lattice, comm: MPI.Comm) -> None:
        self.problem = problem
        self.lattice = lattice
        self.comm = comm
        self._private_comm = comm.Dup()

    @property
    def norm_volume(self) -> float:
        """The volume of a cell and its mirror images. Rank-local."""
        return self.lattice.cell_volume * self.problem.walls.copies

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
        """Where the rows of `pencil.node_values` lie, among the independent nodes. Rank-local."""

    @property
    def unknowns(self) -> Layout:
        """Where the pencil's rows lie, for moving and storing its vectors. Rank-local."""
        return self.nodes

    @property
    def storage_scale(self) -> Floats | float:
        """The factor from an M-normalised vector to what files hold of it. Rank-local."""
        return 1 / math.sqrt(self.norm_volume)

    def evaluation(self) -> Evaluation | None:
        """None if what files hold are the node values themselves."""
        return None

    def record(self) -> dict[str, Any] | None:
        """What a file needs besides the problem and the lattice to rebuild this. Rank-local."""
        return None

    @abstractmethod
    def on(self, comm: MPI.Comm) -> "Discretization":
        """The same discrete problem, distributed over another communicator."""

    @abstractmethod
    def transferred(self, source: Self, block: Floats) -> Floats:
        """This one's vectors for the functions that a block of another grid's stands for.

        They are starting guesses, and are not normalised. `source` may have been closed.
        """

    @abstractmethod
    def projection(self, name: str, function: Coefficient) -> tuple[Floats, Pencil | None]:
        """The linear system that projects a function of position. Error messages call it `name`.

        Returns a right-hand side, and a pencil whose A is the matrix; None means the identity.
        """

    @abstractmethod
    def symmetry(self, vector: Floats) -> AbstractContextManager[Symmetry]:
        """The symmetries of the discrete problem under which the vector is even or odd."""

    @abstractmethod
    def fingerprint(self) -> int:
        """A hash of the discrete problem, which tells apart those of two Python functions."""

    @property
    @abstractmethod
    def error_estimator(self) -> ErrorEstimator:
        """A function that estimates the eigenvalues' errors. Collective, as is calling it.

        All ranks must read the property, since it may examine the coefficients on the whole grid.
        The function also works on the copies of the pencil that `on` makes.
        """

    def shape_warnings(self) -> list[str]:
        """How the shape that was discretised differs from the one that the user meant."""
        return domain_warnings(self.problem, self.comm)

    def finer_grid(self, value: float) -> int | None:
        """The `--grid` that resolves the eigenvalue `value`, or None if this one does."""
        wavelength = self._wavelength(value)
        if max(self.lattice.spacing) * self.RESOLUTION.enough <= wavelength:
            return None
        return self._grid_for(wavelength / self.RESOLUTION.ample)

    def resolution_warnings(self, value: float) -> list[str]:
        """Why eigenvalues up to this one may be far from the continuous problem's."""
        nodes = self._wavelength(value) / max(self.lattice.spacing)
        if nodes >= self.RESOLUTION.fewest:
            return []
        return [
            f"the grid does not resolve modes near eigenvalue {value:.6g}: with {nodes:.2g} nodes "
            f"per wavelength they are the grid's, not the domain's; --grid {self.finer_grid(value)}"
            " would resolve them"
        ]

    def dip_warnings(self, effect: str = "these eigenvalues may be far off") -> list[str]:
        """Of a place where the diffusion falls to 0 faster than the scheme can follow."""
        return []

    def _wavelength(self, value: float) -> float:
        """The shortest that matters in a mode of this eigenvalue."""
        wave = self.pencil.weyl_law.wave_number(value)
        return 2 * math.pi / wave if wave else math.inf

    def _grid_for(self, spacing: float) -> int:
        return grid_for_spacing(self.problem.domain, spacing)


def domain_warnings(problem: Problem, comm: MPI.Comm) -> list[str]:
    """Those about its shape that hold on any grid. Collective."""
    domain, joined = problem.domain, tuple(AXES[axis] for axis in problem.walls.periodic)
    faces = on_root(comm, lambda: domain.cutting_faces) if isinstance(domain, Implicit) else []
    faces = [face for face in faces if not face.startswith(joined)]
    faces = [face for face in faces if face != "x = 0" or not problem.walls.has_axis]
    # A domain or a coefficient that was read from a file may have doubts about it.
    parts = (domain, *problem.coefficients)
    warnings = [text for part in parts for text in getattr(part, "doubts", ())]
    if problem.cell and problem.has_interfaces:
        from parshift.problem.walls.seams import cut_inclusions

        warnings += on_root(comm, lambda: cut_inclusions(problem.coefficients, domain))
    if faces:
        warnings.append(
            f"the domain is cut off by its box at {', '.join(faces)}; unless you mean a wall "
            "there, widen --box"
        )
    return warnings

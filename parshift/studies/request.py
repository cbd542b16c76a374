"""A validated request for eigenpairs."""

from dataclasses import dataclass

from parshift.geometry.lattice import Lattice
from parshift.problem import Problem
from parshift.selection import Selection

SOLVERS = ("auto", "direct", "multigrid")


@dataclass(frozen=True)
class Request:
    problem: Problem
    lattice: Lattice | None
    """None asks for a grid that resolves the selection."""
    selection: Selection
    solver: str = "auto"
    tol: float | None = None
    certify: bool = False
    check: bool = False
    eigenfunctions: bool = True
    groups: int = 1

    @property
    def asked(self) -> list[object]:
        """All but the problem that has a bearing on the answer."""
        method = [self.solver, self.tol, self.certify, self.check, self.eigenfunctions]
        return ["solve", self.lattice, self.selection, *method]

"""The space that a result's functions lie in: a grid's nodes, or splines.

It knows its record in a file, and how to evaluate the functions. Splines and cut cells are
imported late, since most results need neither.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from mpi4py import MPI

from parshift.arrays import Integers, Mask
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.problem import Problem
from parshift.problem.walls.folding import Folding
from parshift.storage.fields import Fields, HeldFields, UnfoldedFields, row_lattice
from parshift.storage.layout import COEFFICIENTS, SPLINES, Tree, lost_parts

if TYPE_CHECKING:
    from parshift.evaluation.eigenfunctions import Eigenfunctions
    from parshift.splines.spec import SplineSpec
    from parshift.storage.reading import ResultFile, StoredFields


def stored_space(record: Tree | None) -> "StoredSpace":
    """From what `Discretization.record` gives, and a file holds as /splines."""
    return SplineSpace(record) if record else NodeSpace()


class StoredSpace(ABC):
    """Nothing here communicates."""

    IS_EXTRAPOLATED: ClassVar[bool]
    """Whether the domain's eigenvalues come from several such spaces, and not from the last."""

    @property
    def name(self) -> str | None:
        """For a heading. A plain grid goes without saying."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """Its entries in a result's JSON."""
        return {}

    def tree(self) -> Tree:
        """Its entries in a file."""
        return {}

    def own_fields(
        self, source: "ResultFile", unknowns: int, comm: MPI.Comm
    ) -> dict[str, "StoredFields"]:
        """What a file holds of eigenfunctions besides their node values."""
        return {}

    def spec(self, problem: Problem) -> "SplineSpec | None":
        """What it takes to discretise the problem again, besides the result's lattice."""
        return None

    @abstractmethod
    def unknowns(self, fields: Mapping[str, Fields], name: str) -> Fields | None:
        """Those of the functions whose node values are `fields[name]`, if the result has them."""

    @abstractmethod
    def eigenfunctions(
        self, problem: Problem, fields: Mapping[str, Fields], comm: MPI.Comm
    ) -> "Eigenfunctions":
        """From the fields of a result that has them."""

    def refines_nodes(self, problem: Problem) -> bool:
        """Whether `eigenfunctions` can show more than the values at the nodes do."""
        return False

    def mask(self, problem: Problem, lattice: Lattice) -> Mask:
        """The nodes at which functions have values: what a file holds as /inside."""
        if problem.walls.are_all_fixed:
            return problem.domain.sample(lattice, lattice.whole).inside
        folding = Folding(lattice, problem.walls)
        patch = folding.lattice.whole
        positions = self._nodes_with_values(problem, lattice, patch)
        columns = np.empty((len(positions), 0))
        no_functions = HeldFields(folding.lattice, patch, positions, columns, MPI.COMM_SELF)
        return UnfoldedFields(no_functions, folding, problem.domain).subsample([], lattice.whole)[1]

    @abstractmethod
    def _nodes_with_values(self, problem: Problem, lattice: Lattice, patch: Patch) -> Integers:
        """Their flat positions in the patch, where walls may be free."""


class NodeSpace(StoredSpace):
    IS_EXTRAPOLATED = True

    def unknowns(self, fields: Mapping[str, Fields], name: str) -> Fields:
        return fields[name]

    def eigenfunctions(
        self, problem: Problem, fields: Mapping[str, Fields], comm: MPI.Comm
    ) -> "Eigenfunctions":
        from parshift.evaluation.differences import NodeEigenfunctions

        return NodeEigenfunctions(problem, fields["eigenfunctions"], comm)

    def _nodes_with_values(self, problem: Problem, lattice: Lattice, patch: Patch) -> Integers:
        from parshift.problem.walls.shape import solved_shape
        from parshift.stencil.cut_cells import CutCells

        shape = solved_shape(problem.domain, problem.walls) if lattice.dim < 3 else None
        return np.flatnonzero(CutCells(problem, shape, lattice, patch).has_unknown)


@dataclass(frozen=True, eq=False)
class SplineSpace(StoredSpace):
    IS_EXTRAPOLATED = False

    record: Tree

    @property
    def name(self) -> str:
        return f"splines of order {self.to_dict()['order']}"

    def to_dict(self) -> dict[str, Any]:
        return {"order": 2 * int(self.record["degree"])}

    def tree(self) -> Tree:
        return {SPLINES: self.record}

    def own_fields(
        self, source: "ResultFile", unknowns: int, comm: MPI.Comm
    ) -> dict[str, "StoredFields"]:
        return {COEFFICIENTS: source.fields(COEFFICIENTS, row_lattice(unknowns), comm, keyed=True)}

    def spec(self, problem: Problem) -> "SplineSpec":
        from parshift.splines.spec import SplineSpec

        return SplineSpec.from_record(self.record, problem)

    def unknowns(self, fields: Mapping[str, Fields], name: str) -> Fields | None:
        return fields.get(COEFFICIENTS)

    def eigenfunctions(
        self, problem: Problem, fields: Mapping[str, Fields], comm: MPI.Comm
    ) -> "Eigenfunctions":
        from parshift.evaluation.splines import SplineEigenfunctions

        if not self.refines_nodes(problem):
            raise InputError(
                "the solid was a Python function, which the file does not hold, and its splines "
                "can't be built without it; eigenfunction gives the values at the nodes"
            )
        return SplineEigenfunctions(problem, self.spec(problem), fields[COEFFICIENTS], comm)

    def refines_nodes(self, problem: Problem) -> bool:
        return problem.domain.dim < 3 or "domain" not in lost_parts(problem)

    def _nodes_with_values(self, problem: Problem, lattice: Lattice, patch: Patch) -> Integers:
        from parshift.splines.nodes import nodes_in_closure

        return nodes_in_closure(problem, lattice, patch)[0]

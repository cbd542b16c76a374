"""The space that a result's functions lie in: a grid's nodes, or splines.

It gives its record in a file, and evaluates the functions. Nothing here communicates. Splines and
cut cells are imported late, since most results need neither.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from parshift.arrays import Integers, Mask
from parshift.errors import InputError
from parshift.geometry.lattice import Lattice, Patch
from parshift.problem.problem import Problem
from parshift.problem.walls.folding import Folding
from parshift.storage.fields import Fields, HeldFields, UnfoldedFields
from parshift.storage.layout import COEFFICIENTS, Tree, lost_parts

if TYPE_CHECKING:
    from parshift.evaluation.eigenfunctions import Eigenfunctions
    from parshift.splines.spec import SplineSpec


class StoredSpace:
    def __init__(self, splines: Tree | None = None) -> None:
        """`splines` is `Discretization.record`, or a file's /splines. None is for node values."""
        self.splines = splines or None
        self.order = 2 * int(splines["degree"]) if splines else None

    def spec(self, problem: Problem) -> "SplineSpec":
        """What it takes to build the splines again."""
        from parshift.splines.spec import SplineSpec

        assert self.splines
        try:
            return SplineSpec.from_record(self.splines, problem)
        except InputError:
            raise
        except (KeyError, ValueError) as error:
            raise InputError(f"the result's splines are damaged: {error}") from None

    def unknowns(self, fields: Mapping[str, Fields], name: str) -> Fields | None:
        """Those of the functions whose node values are `fields[name]`, if the result has them."""
        return fields.get(COEFFICIENTS if self.splines else name)

    def eigenfunctions(
        self, problem: Problem, fields: Mapping[str, Fields], comm: MPI.Comm
    ) -> "Eigenfunctions":
        """From the fields of a result that has them."""
        if not self.splines:
            from parshift.evaluation.differences import NodeEigenfunctions

            return NodeEigenfunctions(problem, fields["eigenfunctions"], comm)
        from parshift.evaluation.splines import SplineEigenfunctions

        if not self.refines_nodes(problem):
            raise InputError(
                "the solid was a Python function, which the file does not hold, and its splines "
                "can't be built without it; eigenfunction gives the values at the nodes"
            )
        return SplineEigenfunctions(problem, self.spec(problem), fields[COEFFICIENTS], comm)

    def refines_nodes(self, problem: Problem) -> bool:
        """Whether `eigenfunctions` can show more than the values at the nodes do."""
        is_known = problem.domain.dim < 3 or "domain" not in lost_parts(problem)
        return bool(self.splines) and is_known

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

    def _nodes_with_values(self, problem: Problem, lattice: Lattice, patch: Patch) -> Integers:
        """Their flat positions in the patch, where walls may be free."""
        if self.splines:
            from parshift.splines.nodes import nodes_in_closure

            return nodes_in_closure(problem, lattice, patch)[0]
        from parshift.problem.walls.shape import solved_shape
        from parshift.stencil.cut_cells import CutCells

        shape = solved_shape(problem.domain, problem.walls) if lattice.dim < 3 else None
        return np.flatnonzero(CutCells(problem, shape, lattice, patch).has_unknown)

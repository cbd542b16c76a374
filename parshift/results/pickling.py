"""What a pickle holds of a result: what a file would, and the Python functions that pickle takes.

Nothing here communicates, since scripts often pickle on one rank alone.
"""

import math
import pickle
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.geometry.lattice import Patch
from parshift.problem.problem import Problem
from parshift.storage.fields import Fields, array_shape, array_slices
from parshift.storage.layout import Tree, problem_from, problem_tree

SPREAD = (
    "a result that several ranks computed is pickled without its functions, which no one rank "
    "holds; save it to .h5, or pickle what load gives"
)


class PackedProblem(NamedTuple):
    tree: Tree
    functions: dict[str, bytes]
    """Each is pickled apart, so that one which is unknown to the reader loses nothing else."""

    @classmethod
    def of(cls, problem: Problem) -> "PackedProblem":
        tree, functions = problem_tree(problem), {}
        for name in tree["python_functions"]:
            with suppress(Exception):  # A user's object may raise anything.
                owner = problem if hasattr(problem, name) else problem.walls
                functions[name] = pickle.dumps(getattr(owner, name))
        return cls(tree, functions)

    def unpacked(self) -> Problem:
        problem = problem_from(self.tree)
        for name, data in self.functions.items():
            with suppress(Exception):
                part = {name: pickle.loads(data)}
                if not hasattr(problem, name):
                    part = {"walls": replace(problem.walls, **part)}
                problem = replace(problem, **part)
        return problem


class ArrayFields(Fields):
    """Functions that are whole in this process's memory."""

    def __init__(self, source: Fields) -> None:
        """This rank must be able to read all of the source."""
        self.lattice, self.count, self.dtype = source.lattice, source.count, source.dtype
        self.patch, self.keys = self.lattice.whole, source.keys and ArrayFields(source.keys)
        self._inside = np.zeros(array_shape(self.patch), dtype=np.bool_)
        self._values = np.zeros((self.count, *self._inside.shape), self.dtype)
        for slab in source.parts_of(self.patch):
            self._inside[array_slices(slab)] = source.inside(slab)
            for numbers, values in source.batches(slab) if source.collective else ():
                self._values[(numbers, *array_slices(slab))] = values
        for number in () if source.collective else range(self.count):
            self._values[number] = source.whole(number)  # This verifies a file's checksum.

    def inside(self, nodes: Patch) -> Mask:
        return self._inside[array_slices(nodes)].copy()

    def values(self, numbers: slice, nodes: Patch) -> Floats:
        return self._values[(numbers, *array_slices(nodes))].copy()


def packed_fields(fields: Mapping[str, Fields]) -> dict[str, Fields] | None:
    """None, with a warning, if other ranks hold parts of them."""
    if all(map(_is_all_here, fields.values())):
        return {name: ArrayFields(each) for name, each in fields.items()}
    warnings.warn(SPREAD, RuntimeWarning, stacklevel=3)
    return None


def _is_all_here(fields: Fields) -> bool:
    """The communicator is not asked, since its owner may have freed it."""
    parts = fields.parts_of(fields.lattice.whole)
    return sum(math.prod(map(len, part)) for part in parts) == fields.lattice.node_count

"""A parsed expression, and its value on arrays of coordinates."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats
from parshift.expressions.vocabulary import AXES, OPERATIONS


class Operation(NamedTuple):
    name: str
    operands: tuple["Tree", ...]


Tree: TypeAlias = float | str | Operation
"""A number, a variable's name, or an operation on smaller trees."""


def variables(tree: Tree) -> set[str]:
    if isinstance(tree, Operation):
        return set().union(*map(variables, tree.operands))
    return {tree} if isinstance(tree, str) else set()


def evaluate(tree: Tree, coordinates: Sequence[Floats]) -> Floats:
    """True is 1 and false is 0. What is undefined is NaN, without a warning."""
    with np.errstate(all="ignore"):
        return _value(tree, coordinates)


def _value(tree: Tree, coordinates: Sequence[Floats]) -> Floats:
    if isinstance(tree, Operation):
        operands = [_value(operand, coordinates) for operand in tree.operands]
        return np.asarray(OPERATIONS[tree.name](*operands), dtype=np.float64)
    if tree == "r":
        return np.asarray(np.sqrt(reduce(np.add, map(np.square, coordinates))))
    if isinstance(tree, str):
        return coordinates[AXES.index(tree)]
    return np.asarray(tree)

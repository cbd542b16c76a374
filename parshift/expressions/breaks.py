"""Where an expression is not smooth: the surfaces of its jumps and kinks, and its poles."""

import itertools
import math
from collections.abc import Iterator

from parshift.expressions.tree import RELATIONS, Operation, Tree, variables

EXTREMES = ("min", "max", "minimum", "maximum")


def breaks(tree: Tree) -> list[Tree]:
    """Expressions at whose zeros this one may jump or have a kink."""
    return [each for each in dict.fromkeys(_breaks(tree)) if variables(each)]


def _breaks(tree: Tree) -> Iterator[Tree]:
    if not isinstance(tree, Operation):
        return
    yield from own_breaks(tree)
    if tree.name not in RELATIONS:  # A kink within a comparison changes nothing.
        for operand in tree.operands:
            yield from _breaks(operand)


def own_breaks(operation: Operation) -> list[Tree]:
    """Those that the outermost operation adds to the breaks of its operands."""
    name, operands = operation
    if name in RELATIONS:
        return [Operation("-", operands)]
    if name in EXTREMES:
        return [Operation("-", pair) for pair in itertools.combinations(operands, 2)]
    if name in ("abs", "sign"):
        return [operands[0]]
    if name in ("mod", "floor", "ceil", "round"):
        steps = Operation("/", operands) if name == "mod" else operands[0]
        return [Operation("cos" if name == "round" else "sin", (Operation("*", (math.pi, steps)),))]
    return []


def denominators(tree: Tree) -> list[Tree]:
    """Expressions at whose zeros this one may have a pole."""
    if not isinstance(tree, Operation):
        return []
    name, operands = tree
    found = [each for operand in operands for each in denominators(operand)]
    if name == "/":
        found.append(operands[1])
    elif name == "pow" and isinstance(operands[1], float) and operands[1] < 0:
        found.append(operands[0])
    return [each for each in dict.fromkeys(found) if variables(each)]

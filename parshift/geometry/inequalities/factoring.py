"""Simpler expressions among whose zeros lie those of a given one.

The zeros of u·v are those of u and of v, and those of max(u, v) − w lie among the zeros of u − w
and v − w. Tracing these apart turns crossings, thin walls and double zeros into plain curves. A
curve too many does no harm, since the condition itself decides which curves bound the domain.
"""

from collections.abc import Iterator, Sequence

from parshift.expressions.breaks import EXTREMES, own_breaks
from parshift.expressions.tree import Operation, Tree, variables

_MOST_FACTORS = 64
"""Affects only speed: an expression with more is traced whole."""
_MOST_SWITCHES = 64
"""More would find thin features in longer expressions, and take longer."""
_SAME_ZEROS = ("negative", "abs", "sqrt", "cbrt", "sign")


def factors(tree: Tree) -> list[Tree]:
    found = []
    for factor in _factors(tree):
        found.append(factor)
        if len(found) > _MOST_FACTORS:
            return [tree]
    return [factor for factor in found if variables(factor)]


def _factors(tree: Tree) -> Iterator[Tree]:
    parts: tuple[Tree, ...]
    match tree:
        case Operation("-", (0.0, part)) | Operation("-", (part, 0.0)):
            parts = (part,)
        case Operation(name, operands) if name in ("*", "/", *_SAME_ZEROS, *EXTREMES):
            parts = operands
        case Operation("pow", (base, float())):
            parts = (base,)
        case Operation("-", (left, right)) if branches := _branches(left):
            parts = tuple(Operation("-", (branch, right)) for branch in branches)
        case Operation("-", (left, right)) if branches := _branches(right):
            parts = tuple(Operation("-", (left, branch)) for branch in branches)
        case _:
            yield tree
            return
    for part in parts:
        yield from _factors(part)


def _branches(tree: Tree) -> tuple[Tree, ...]:
    match tree:
        case Operation("abs", (operand,)):
            return operand, Operation("negative", (operand,))
        case Operation(name, operands) if name in EXTREMES:
            return operands
    return ()


def inner_switches(trees: Sequence[Tree]) -> list[Tree]:
    """The first few switches that remain within the factors of these expressions."""
    found = (each for tree in trees for factor in factors(tree) for each in switches(factor))
    return list(dict.fromkeys(found))[:_MOST_SWITCHES]


def switches(tree: Tree) -> list[Tree]:
    """Inner expressions at whose zeros this one may have a kink or a jump, and so hide a wall."""
    if not isinstance(tree, Operation):
        return []
    inner = [switch for operand in tree.operands for switch in switches(operand)]
    has_kink_at_zero = tree.name in ("sqrt", "pow", "atan2", "arctan2", "hypot")
    own = tree.operands if has_kink_at_zero else own_breaks(tree)
    return inner + [factor for each in own for factor in factors(each)]

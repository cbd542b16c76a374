"""A solid as formulas of `and` and `or`, which tell the compiled cutter where a level matters.

The face of one part of a union bounds nothing within another part, nor beyond its own edges. A cell
that is not cut there has far fewer patches. So each comparison names the levels at whose zeros it
may change, and comparisons of `abs`, `min` and `max` are first taken apart: max(u, v) < 0 says that
u < 0 and v < 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

from parshift.expressions.breaks import EXTREMES, breaks, own_breaks
from parshift.expressions.tree import RELATIONS, Operation, Tree, variables
from parshift.geometry.conditions import OPPOSITES
from parshift.geometry.level_sets import smooth_parts
from parshift.problem.walls.solid import Solid

COMPARISON, CONJUNCTION, DISJUNCTION = range(3)
_LOGIC = ("and", "or", "not", *RELATIONS)
_MOST_BRANCHES = 256
"""A comparison with more stays whole. It bounds the time."""


class Clause(NamedTuple):
    kind: int
    terms: tuple["Clause", ...] = ()
    comparison: Tree | None = None
    """None for a clause whose truth is never known."""
    levels: tuple[Tree, ...] = ()


def clauses_of(solid: Solid) -> list[Clause]:
    """Those of the coefficients and the walls' conditions, and last that of the solid itself."""
    formulas = list(dict.fromkeys(each for tree in solid.switched for each in formulas_in(tree)))
    covered = {level for formula in formulas for level in breaks(formula)}
    covered -= {level for tree in solid.switched for level in other_breaks(tree)}
    others = smooth_parts([level for level in solid.interface_levels if level not in covered])
    own = Clause(COMPARISON) if solid.inequality is None else _clause(solid.inequality, False)
    return [*(_clause(each, False) for each in formulas), Clause(COMPARISON, levels=others), own]


def formulas_in(tree: Tree) -> Iterator[Tree]:
    """The largest parts of an expression that are true or false."""
    if isinstance(tree, Operation) and tree.name in _LOGIC:
        yield tree
    elif isinstance(tree, Operation):
        for operand in tree.operands:
            yield from formulas_in(operand)


def other_breaks(tree: Tree) -> Iterator[Tree]:
    """Those that lie outside its formulas, such as the kink of `abs`."""
    if isinstance(tree, Operation) and tree.name not in _LOGIC:
        yield from filter(variables, own_breaks(tree))
        for operand in tree.operands:
            yield from other_breaks(operand)


def _clause(tree: Tree, is_negated: bool) -> Clause:
    match tree:
        case Operation("not", (operand,)):
            return _clause(operand, not is_negated)
        case Operation("and" | "or" as name, operands):
            kind = CONJUNCTION if (name == "and") != is_negated else DISJUNCTION
            return Clause(kind, tuple(_clause(each, is_negated) for each in operands))
        case Operation(name, sides) if name in RELATIONS:
            level, name = Operation("-", _rooted(sides)), OPPOSITES[name] if is_negated else name
            is_order = name[0] in "<>" and _branch_count(level) <= _MOST_BRANCHES
            return _taken_apart(level, name) if is_order else _comparison(level, name)
    comparison = Operation("==" if is_negated else "!=", (tree, 0.0))
    return Clause(COMPARISON, (), comparison, smooth_parts(breaks(tree)))


def _rooted(sides: tuple[Tree, ...]) -> tuple[Tree, ...]:
    """With |u| < c for u² < c². The two sides of a thin layer then have a level each."""
    match sides:
        case (Operation("pow", (base, 2.0)), float(square)) if square > 0:
            return Operation("abs", (base,)), square**0.5
        case (float(), Operation()):
            return _rooted(sides[::-1])[::-1]
    return sides


def _comparison(level: Tree, relation: str) -> Clause:
    return Clause(COMPARISON, (), Operation(relation, (level, 0.0)), smooth_parts([level]))


def _taken_apart(level: Tree, relation: str) -> Clause:
    is_greatest, branches = _branches(level)
    if not branches:
        return _comparison(level, relation)
    kind = CONJUNCTION if is_greatest == (relation[0] == "<") else DISJUNCTION
    return Clause(kind, tuple(_taken_apart(each, relation) for each in branches))


def _branches(tree: Tree) -> tuple[bool, tuple[Tree, ...]]:
    """Whether it is the greatest of some expressions or the least, and those, if there are any."""
    match tree:
        case Operation("abs", (operand,)):
            return True, (operand, Operation("negative", (operand,)))
        case Operation(name, operands) if name in EXTREMES:
            return name.startswith("max"), operands
        case Operation(name, operands):
            for at, rises in _monotone_operands(tree):
                is_greatest, branches = _branches(operands[at])
                if branches:
                    parts = [(*operands[:at], each, *operands[at + 1 :]) for each in branches]
                    return is_greatest == rises, tuple(Operation(name, each) for each in parts)
    return True, ()


def _monotone_operands(operation: Operation) -> list[tuple[int, bool]]:
    """The places of those in which it is linear, each with whether it rises."""
    match operation:
        case Operation("+" | "-" as name, _):
            return [(0, True), (1, name == "+")]
        case Operation("negative", _):
            return [(0, False)]
        case Operation("*" | "/", (_, float(number))):
            return [(0, number > 0)]
        case Operation("*", (float(number), _)):
            return [(1, number > 0)]
    return []


def _branch_count(tree: Tree) -> int:
    """Of the comparisons that `_taken_apart` would make."""
    if not isinstance(tree, Operation):
        return 1
    if tree.name == "abs" or tree.name in EXTREMES:
        return sum(map(_branch_count, tree.operands)) * (1 + (tree.name == "abs"))
    count = 1
    for at, _ in _monotone_operands(tree):
        count *= _branch_count(tree.operands[at])
    return count

"""A set of points, as a logical formula over the signs of level-set functions.

This is constructive solid geometry: each comparison f(x) < g(x) is a primitive with the level-set
function f − g, called its level for short, and `and` and `or` are intersection and union.

A level is split into simpler factors, among whose zeros lie its own: those of u·v are those of u
and of v, and those of max(u, v) − w lie among the zeros of u − w and v − w. Tracing these apart
turns crossings, thin walls and double zeros into plain curves. A curve too many does no harm, since
the condition itself decides which curves bound the domain.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import islice
from typing import NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import ArrayLike, Floats, Mask
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.expressions.breaks import EXTREMES, own_breaks
from parshift.expressions.ranges import Range, value_range
from parshift.expressions.tree import RELATIONS, Operation, Tree, evaluate, variables
from parshift.expressions.wording import quoted
from parshift.frozen import frozen

LevelFunction: TypeAlias = Callable[[Sequence[Floats]], Floats]
"""Maps one coordinate array per axis to values of their common shape, which may be read-only."""

OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_MOST_PARTS = 64
"""An expression with more factors is traced whole, and further switches are not searched for thin
features. It bounds the time."""
_SAME_ZEROS = ("negative", "abs", "sqrt", "cbrt", "sign")


class _Comparison(NamedTuple):
    level: int
    relation: str


class _Junction(NamedTuple):
    is_conjunction: bool
    terms: tuple["_Comparison | _Junction", ...]


@frozen
class Condition:
    levels: tuple[LevelFunction, ...]
    formula: _Comparison | _Junction
    trees: tuple[Tree, ...] = ()
    """The expressions of the levels. A Python function has none."""

    def holds(self, values: Sequence[Floats]) -> Mask:
        """From one array of values per level. A comparison with NaN fails, negated or not."""

        def compare(level: int, relation: str) -> Mask:
            value = values[level]
            return np.asarray(abs(value) > 0 if relation == "!=" else RELATIONS[relation](value, 0))

        return _truth(self.formula, compare)

    def holds_at(self, coordinates: Sequence[Floats]) -> Mask:
        return self.holds([level(coordinates) for level in self.levels])

    def may_hold(self, boxes: Sequence[Range]) -> Mask:
        """False for boxes in which it surely fails."""
        if not self.trees:
            return np.asarray(True)
        ranges = [value_range(tree, boxes) for tree in self.trees]

        def compare(level: int, relation: str) -> Mask:
            low, high = ranges[level]
            return np.asarray({"<": low <= 0, ">": high >= 0}.get(relation[0], True))

        return _truth(self.formula, compare)

    @property
    def is_intersection(self) -> bool:
        """Whether all comparisons must hold. Smooth ones then meet in no re-entrant corner."""
        return _is_intersection(self.formula)


def _is_intersection(formula: _Comparison | _Junction) -> bool:
    if isinstance(formula, _Comparison):
        return True
    return formula.is_conjunction and all(map(_is_intersection, formula.terms))


def _truth(formula: _Comparison | _Junction, compare: Callable[[int, str], Mask]) -> Mask:
    if isinstance(formula, _Comparison):
        return compare(*formula)
    join = np.logical_and if formula.is_conjunction else np.logical_or
    return reduce(join, (_truth(term, compare) for term in formula.terms))


def from_expression(expression: Expression) -> Condition:
    differences: dict[Tree, int] = {}

    def convert(tree: Tree, negated: bool) -> _Comparison | _Junction:
        match tree:
            case Operation("not", (operand,)):
                return convert(operand, not negated)
            case Operation("and" | "or" as name, operands):
                terms = tuple(convert(operand, negated) for operand in operands)
                return _Junction((name == "and") != negated, terms)
            case Operation(name, sides) if name in RELATIONS:
                level = differences.setdefault(Operation("-", sides), len(differences))
                return _Comparison(level, OPPOSITES[name] if negated else name)
            case 0.0 | 1.0:  # a comparison of constants, already folded
                level = differences.setdefault(tree, len(differences))
                return _Comparison(level, "==" if negated else "!=")
        raise InputError(
            f"{quoted(expression.text)} is not an inequality: it must be comparisons such as "
            "x**2 + y**2 < 1, joined by and, or, not"
        )

    formula = convert(expression.tree, negated=False)
    return Condition(tuple(map(level_of, differences)), formula, tuple(differences))


def all_nonzero(trees: Sequence[Tree]) -> Condition:
    terms = tuple(_Comparison(level, "!=") for level in range(len(trees)))
    return Condition(tuple(map(level_of, trees)), _Junction(True, terms), tuple(trees))


def level_of(tree: Tree) -> LevelFunction:
    return partial(_evaluate, tree)


def _evaluate(tree: Tree, coordinates: Sequence[Floats]) -> Floats:
    shape = np.broadcast_shapes(*(axis.shape for axis in coordinates))
    return np.broadcast_to(evaluate(tree, coordinates), shape)


def from_callable(function: Callable[..., ArrayLike]) -> Condition:
    """The function is true inside, or negative inside."""
    return Condition((partial(_call, function),), _Comparison(0, "<"))


def _call(function: Callable[..., ArrayLike], coordinates: Sequence[Floats]) -> Floats:
    # Full arrays of its own, since a user's function may stack, index or overwrite them.
    arrays = [axis.copy() for axis in np.broadcast_arrays(*coordinates)]
    try:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(function(*arrays), arrays[0].shape)
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(
            f"the domain's function must take {len(arrays)} coordinate arrays and return one "
            f"value a point, but it gave {cause}"
        ) from error
    if values.dtype.kind == "b":
        return np.where(values, -1.0, 1.0)
    if values.dtype.kind != "f":
        raise InputError(
            "the domain's function must return booleans (true inside) or floats (negative "
            f"inside), not {values.dtype}"
        )
    return np.asarray(values, dtype=np.float64)


def factors(tree: Tree) -> list[Tree]:
    found = list(islice(_factors(tree), _MOST_PARTS + 1))
    return [tree] if len(found) > _MOST_PARTS else [each for each in found if variables(each)]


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
    return list(dict.fromkeys(found))[:_MOST_PARTS]


def switches(tree: Tree) -> list[Tree]:
    """Inner expressions at whose zeros this one may have a kink or a jump, and so hide a wall."""
    if not isinstance(tree, Operation):
        return []
    inner = [switch for operand in tree.operands for switch in switches(operand)]
    has_kink_at_zero = tree.name in ("sqrt", "pow", "atan2", "arctan2", "hypot")
    own = tree.operands if has_kink_at_zero else own_breaks(tree)
    return inner + [factor for each in own for factor in factors(each)]

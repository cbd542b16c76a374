"""Expression trees: the names that they may use, and their values on arrays of coordinates."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import Floats

AXES = ("x", "y", "z")
VARIABLES = (*AXES, "r")
CONSTANTS = {"pi": math.pi, "e": math.e}


class Function(NamedTuple):
    apply: Callable[..., Any]
    arguments: int = 1
    is_variadic: bool = False


def _variadic(pairwise: Callable[..., Any]) -> Function:
    return Function(lambda *values: reduce(pairwise, values), 2, is_variadic=True)


def _special(name: str) -> Function:
    def apply(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return Function(apply)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_EXPONENTIAL = ("exp", "expm1", "log", "log2", "log10", "log1p", "sqrt", "cbrt")
_PIECEWISE = ("abs", "sign", "floor", "ceil", "round")

FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in _TRIGONOMETRIC + _EXPONENTIAL + _PIECEWISE},
    **{
        prefix + name: Function(getattr(np, "arc" + name))
        for name in _TRIGONOMETRIC
        for prefix in ("a", "arc")
    },
    **{name: _special(name) for name in ("erf", "erfc", "j0", "j1")},
    "ln": Function(np.log),
    "sech": Function(lambda value: 1 / np.cosh(value)),
    "atan2": Function(np.arctan2, 2),
    "arctan2": Function(np.arctan2, 2),
    "pow": Function(np.power, 2),
    "mod": Function(np.mod, 2),
    "hypot": _variadic(np.hypot),
    "min": _variadic(np.minimum),
    "max": _variadic(np.maximum),
    "minimum": _variadic(np.minimum),
    "maximum": _variadic(np.maximum),
    "where": Function(lambda test, yes, no: np.where(test != 0, yes, no), 3),
}

RELATIONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: function.apply for name, function in FUNCTIONS.items()},
    **RELATIONS,
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "square": np.square,
    "not": np.logical_not,
    "and": _variadic(np.logical_and).apply,
    "or": _variadic(np.logical_or).apply,
}


class Operation(NamedTuple):
    name: str
    operands: tuple["Tree", ...]


Tree: TypeAlias = float | str | Operation
"""A number, a variable's name, or an operation on smaller trees."""


def variables(tree: Tree) -> set[str]:
    if isinstance(tree, Operation):
        return set().union(*map(variables, tree.operands))
    return {tree} if isinstance(tree, str) else set()


def comparisons(tree: Tree) -> Iterator[Tree]:
    """The left side less the right of each comparison."""
    if isinstance(tree, Operation):
        if tree.name in RELATIONS:
            yield Operation("-", tree.operands)
        for operand in tree.operands:
            yield from comparisons(operand)


def with_products(tree: Tree) -> Tree:
    """With small whole powers as products. NumPy's `power` takes a hundred times as long."""
    if not isinstance(tree, Operation):
        return tree
    match tree.name, tuple(map(with_products, tree.operands)):
        case "pow", (base, 2.0 | 3.0 | 4.0 as power):
            square = Operation("square", (base,))
            if power == 3:
                return Operation("*", (square, base))
            return square if power == 2 else Operation("square", (square,))
        case name, operands:
            return Operation(name, operands)


def evaluate(tree: Tree, coordinates: Sequence[Floats]) -> Floats:
    """True is 1 and false is 0. What is undefined is NaN, without a warning."""
    with np.errstate(all="ignore"):
        return _value(tree, coordinates)


def evaluate_with_rounding(tree: Tree, coordinates: Sequence[Floats], distance: float) -> Floats:
    """The two sides of a comparison count as equal where they are so within this distance."""
    if not any(comparisons(tree)):
        return evaluate(tree, coordinates)
    steps = distance * np.vstack([np.zeros(len(coordinates)), np.eye(len(coordinates))])
    around = [axis + step[:, None] for axis, step in zip(coordinates, steps.T, strict=True)]

    def value(part: Tree) -> Floats:
        if not isinstance(part, Operation):
            return np.broadcast_to(_value(part, around), around[0].shape)
        operands = [value(operand) for operand in part.operands]
        if part.name in RELATIONS:
            gaps = operands[0] - operands[1]
            rounding = np.nansum(np.abs(gaps - gaps[0]), axis=0)
            operands = [np.where(np.abs(gaps[0]) <= rounding, 0.0, gaps[0]), np.zeros(gaps.shape)]
        return np.asarray(OPERATIONS[part.name](*operands), dtype=np.float64)

    with np.errstate(all="ignore"):
        return np.asarray(value(tree)[0])


def _value(tree: Tree, coordinates: Sequence[Floats]) -> Floats:
    if isinstance(tree, Operation):
        operands = [_value(operand, coordinates) for operand in tree.operands]
        return np.asarray(OPERATIONS[tree.name](*operands), dtype=np.float64)
    if tree == "r":
        return np.asarray(np.sqrt(reduce(np.add, map(np.square, coordinates))))
    if isinstance(tree, str):
        return coordinates[AXES.index(tree)]
    return np.asarray(tree)

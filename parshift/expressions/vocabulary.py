"""Every name that an expression may use."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

AXES = ("x", "y", "z")
VARIABLES = (*AXES, "r")
CONSTANTS = {"pi": math.pi, "e": math.e}


class Function(NamedTuple):
    apply: Callable[..., Any]
    arguments: int = 1
    takes_more: bool = False


def _folded(pairwise: Callable[..., Any]) -> Function:
    return Function(lambda *values: reduce(pairwise, values), 2, takes_more=True)


def _special(name: str) -> Function:
    def apply(value: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(value)

    return Function(apply)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_AS_IN_NUMPY = [
    "exp",
    "expm1",
    "log",
    "log2",
    "log10",
    "log1p",
    "sqrt",
    "cbrt",
    "abs",
    "sign",
    "floor",
    "ceil",
    "round",
]

FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(np, name)) for name in (*_TRIGONOMETRIC, *_AS_IN_NUMPY)},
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
    "hypot": _folded(np.hypot),
    "min": _folded(np.minimum),
    "max": _folded(np.maximum),
    "minimum": _folded(np.minimum),
    "maximum": _folded(np.maximum),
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
    "not": np.logical_not,
    "and": _folded(np.logical_and).apply,
    "or": _folded(np.logical_or).apply,
}

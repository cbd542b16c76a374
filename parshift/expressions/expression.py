"""A formula as a function of position, or as a number."""

import numpy as np
from numpy.typing import ArrayLike

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions.parser import parse
from parshift.expressions.tree import evaluate, variables
from parshift.expressions.vocabulary import AXES
from parshift.expressions.wording import quoted


class Expression:
    """A formula in x, y, z and r, the distance from the origin."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tree = parse(text)
        self.variables = variables(self.tree)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __reduce__(self) -> tuple[type["Expression"], tuple[str]]:
        return Expression, (self.text,)

    def require_dimension(self, dim: int) -> None:
        for name in AXES[dim:]:
            if name in self.variables:
                raise InputError(f"{quoted(self.text)} uses {name}, but the domain is {dim}D")

    def __call__(self, *coordinates: ArrayLike) -> Floats:
        """A new array of the coordinates' common shape; NaN where the formula is undefined."""
        self.require_dimension(len(coordinates))
        arrays = [np.asarray(axis, dtype=np.float64) for axis in coordinates]
        shape = np.broadcast_shapes(*(axis.shape for axis in arrays))
        return np.broadcast_to(evaluate(self.tree, arrays), shape).copy()


def parse_number(text: str) -> float:
    """The finite value of a formula with no variables, such as -pi/2."""
    tree = parse(text)
    if not isinstance(tree, float):
        raise InputError(f"{quoted(text)} must be a number, but it uses {min(variables(tree))}")
    return tree


def split_list(text: str) -> list[str]:
    """Split at commas, except those between a function's arguments."""
    items, depth, start = [], 0, 0
    for at, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            items.append(text[start:at])
            start = at + 1
    return [*items, text[start:]]

"""Check the keywords that set the boundary conditions."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Literal, TypeAlias

from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.expressions.wording import quoted
from parshift.geometry.conditions import from_expression
from parshift.problem.walls.conditions import PARITIES, Function

NeumannLike: TypeAlias = str | Function
AxesLike: TypeAlias = str | Sequence[str]
SymmetryLike: TypeAlias = str | Sequence[str] | Mapping[str, str]


def make_neumann(value: object, dim: int) -> Literal["all"] | Function | None:
    if value is None or callable(value):
        return value
    wanted = 'all, or a condition such as "y > 0"'
    if not isinstance(value, str):
        raise InputError(f"neumann must be {wanted}, not {reprlib.repr(value)}")
    if value.strip().lower() == "all":
        return "all"
    try:
        expression = Expression(value)
        expression.require_dimension(dim)
    except InputError as error:
        raise InputError(f"neumann takes {wanted}: {error}") from None
    try:
        if expression.variables and from_expression(expression):
            return expression
    except InputError:
        pass
    raise InputError(f"neumann must be {wanted}, not {quoted(value)}")


def make_periodic(value: object, dim: int) -> tuple[int, ...]:
    return tuple(sorted(_axes("periodic", _words("periodic", value, "x,y"), dim)))


def make_symmetry(value: object, dim: int) -> tuple[tuple[int, int], ...]:
    if isinstance(value, Mapping):
        value = [f"{axis}:{parity}" for axis, parity in value.items()]
    words = _words("symmetry", value, "x:odd,y:even")
    parts = [[part.strip() for part in word.split(":")] for word in words]
    for word, part in zip(words, parts, strict=True):
        if len(part) != 2 or part[1] not in PARITIES:
            raise InputError(
                f"symmetry takes a parity for each axis, as in x:odd,y:even, not {quoted(word)}"
            )
    axes = _axes("symmetry", [axis for axis, _ in parts], dim)
    return tuple(sorted(zip(axes, (PARITIES[parity] for _, parity in parts), strict=True)))


def _words(name: str, value: object, example: str) -> list[str]:
    words = () if value is None else value.split(",") if isinstance(value, str) else value
    if not isinstance(words, tuple | list) or not all(isinstance(word, str) for word in words):
        raise InputError(f"{name} must be text such as {example}, not {reprlib.repr(value)}")
    return [word.strip().lower() for word in words]


def _axes(name: str, words: list[str], dim: int) -> list[int]:
    for word in words:
        if word not in AXES[:dim]:
            axes = ", ".join(AXES[:dim])
            raise InputError(
                f"{name}: {quoted(word)} is not an axis of this {dim}D domain ({axes})"
            )
        if words.count(word) > 1:
            raise InputError(f"{name} names the axis {word} twice")
    return [AXES.index(word) for word in words]

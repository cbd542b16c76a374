"""Users' formulas as functions of position, or as numbers.

Python's `ast` module parses the text, and only whitelisted constructs are converted to a tree.
"""

import ast
import math
import re
import unicodedata
import warnings
from copy import copy
from functools import cached_property
from itertools import accumulate

import numpy as np

from parshift.arrays import ArrayLike, Floats
from parshift.errors import InputError
from parshift.expressions.tree import (
    AXES,
    CONSTANTS,
    FUNCTIONS,
    VARIABLES,
    Operation,
    Tree,
    evaluate,
    variables,
    with_products,
)
from parshift.expressions.wording import nearest_name, quoted

MAX_LENGTH, MAX_DEPTH = 10_000, 200
"""A longer or deeper formula is refused, before it can exhaust Python's stack."""

# Python's own ^ binds too loosely to serve as a power, so it is replaced before parsing.
_SPELLINGS = str.maketrans(
    {"^": "**", "\N{MINUS SIGN}": "-", "≤": "<=", "≥": ">=", "≠": "!=", "π": "pi"}
)
_OPERATORS: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "pow",
    ast.Mod: "mod",
    ast.USub: "negative",
    ast.Not: "not",
    ast.And: "and",
    ast.Or: "or",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_TOO_DEEP = f"it is nested too deeply (the limit is {MAX_DEPTH} operations)"


class Expression:
    """A formula in x, y, z and r, the distance from the origin."""

    def __init__(self, text: str, matrix: Floats | None = None) -> None:
        """With a matrix, it is a function of the coordinates s for which (x, y, z) = matrix @ s."""
        self.text, self.matrix = text, matrix
        self.source = text if matrix is None else _substituted(text, matrix)
        """The formula in the coordinates that it is called with."""
        self.tree = _parse(self.source)
        self.variables = variables(self.tree)

    def __repr__(self) -> str:
        return f"Expression({self.text!r})"

    def __reduce__(self) -> tuple[type["Expression"], tuple[str, Floats | None]]:
        return Expression, (self.text, self.matrix)

    @cached_property
    def with_products(self) -> "Expression":
        """The same but for rounding, and much quicker if it has powers of negative numbers."""
        quicker = copy(self)
        quicker.tree = with_products(self.tree)
        return quicker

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
    tree = _parse(text)
    if not isinstance(tree, float):
        raise InputError(f"{quoted(text)} must be a number, but it uses {min(variables(tree))}")
    return tree


def split_list(text: str) -> list[str]:
    """Split at commas, except those within parentheses or square brackets."""
    items, depth, start = [], 0, 0
    for at, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if character == "," and depth == 0:
            items.append(text[start:at])
            start = at + 1
    return [*items, text[start:]]


def split_brackets(text: str) -> list[str] | None:
    """The entries of "[a, b, ...]", or None if the text does not begin with a bracket."""
    if not (words := text.strip()).startswith("["):
        return None
    depths = list(accumulate((character == "[") - (character == "]") for character in words))
    if depths[-1] or 0 in depths[:-1]:
        raise InputError(f"can't use {quoted(text)}: its square brackets do not enclose it")
    return [each.strip() for each in split_list(words[1:-1])] if words[1:-1].strip() else []


def _substituted(text: str, matrix: Floats) -> str:
    sums = [
        " + ".join(f"{c!r}*{axis}" for c, axis in zip(row, AXES, strict=False) if c)
        for row in matrix.tolist()
    ]
    names = dict(zip(AXES, sums, strict=False)) | {"r": f"sqrt(({')**2 + ('.join(sums)})**2)"}

    def replacement(word: re.Match[str]) -> str:
        # Python's parser normalises names, so it reads an italic x from a PDF as x too.
        name = unicodedata.normalize("NFKC", word[0])
        return f"({names[name]})" if name in names else word[0]

    return re.sub(r"\w+", replacement, text)


def _parse(text: str) -> Tree:
    try:
        return _convert(_syntax(text), depth=0)
    except InputError as cause:
        raise InputError(f"can't use {quoted(text)}: {cause}") from None


def _syntax(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"it is longer than {MAX_LENGTH} characters")
    source = " ".join(text.translate(_SPELLINGS).split())
    if not source:
        raise InputError("it is empty")
    if any(sign in source for sign in "&|~"):
        raise InputError("write 'and', 'or' and 'not' in place of &, | and ~")
    if "#" in source:
        raise InputError("# has no meaning here")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(source, mode="eval").body
    except SyntaxError as error:
        cause = error.msg.split(".")[0].split(";")[0]
        if re.search("(?<![<>=!])=(?![<>=])", source):
            raise InputError("write == to compare; a single = has no meaning here") from None
        hint = "" if "paren" in cause or "closed" in cause else " (a product needs its *)"
        raise InputError(cause + hint) from None
    except (RecursionError, MemoryError):
        raise InputError(_TOO_DEEP) from None
    except ValueError:
        raise InputError("it holds characters that are not text") from None


def _convert(node: ast.expr, depth: int) -> Tree:
    if depth > MAX_DEPTH:
        raise InputError(_TOO_DEEP)

    def converted(*children: ast.expr) -> list[Tree]:
        return [_convert(child, depth + 1) for child in children]

    match node:
        case ast.Constant(value=int() | float() as value):
            return _finite(value)
        case ast.Name(id=name):
            return _named(name)
        case ast.UnaryOp(op=ast.UAdd()):
            return _convert(node.operand, depth + 1)
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return _operation(_OPERATORS[type(op)], converted(node.operand))
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return _operation(_OPERATORS[type(op)], converted(node.left, node.right))
        case ast.BoolOp(op=op):
            return _operation(_OPERATORS[type(op)], converted(*node.values))
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            names = [_OPERATORS[type(op)] for op in ops]
            return _chain(names, converted(node.left, *node.comparators))
        case ast.Call(func=ast.Name(id=name), keywords=[]):
            _check_call(name, len(node.args))
            return _operation(name, converted(*node.args))
        case ast.Tuple():
            raise InputError("a comma can only separate a function's arguments")
        case ast.IfExp():
            raise InputError("write where(condition, a, b) in place of 'a if condition else b'")
        case ast.Call(func=ast.Attribute(attr=name)) | ast.Attribute(attr=name) if (
            name in FUNCTIONS or name in CONSTANTS
        ):
            raise InputError(f"write {name} with no prefix")
    raise InputError("only real numbers, arithmetic, comparisons and named functions are allowed")


def _chain(relations: list[str], sides: list[Tree]) -> Tree:
    # A middle side is evaluated twice, so chains inside chains would cost exponential time.
    if any(map(_has_conjunction, sides[1:-1])):
        raise InputError("the middle of a chain of comparisons can't hold another chain or 'and'")
    links = [_operation(name, sides[at : at + 2]) for at, name in enumerate(relations)]
    return links[0] if len(links) == 1 else _operation("and", links)


def _has_conjunction(tree: Tree) -> bool:
    return isinstance(tree, Operation) and (
        tree.name == "and" or any(map(_has_conjunction, tree.operands))
    )


def _operation(name: str, operands: list[Tree]) -> Tree:
    """Constants are folded in floating point, where a huge power overflows and takes no time."""
    operation = Operation(name, tuple(operands))
    if all(isinstance(operand, float) for operand in operands):
        return _finite(float(evaluate(operation, ())))
    return operation


def _finite(value: float) -> float:
    try:
        if math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise InputError("a number in it is too large or undefined, so it is not finite")


def _named(name: str) -> Tree:
    if name in VARIABLES:
        return name
    if name in CONSTANTS:
        return CONSTANTS[name]
    if name in FUNCTIONS:
        raise InputError(f"{name} is a function, as in {name}(x)")
    if name.lower() in ("nan", "inf", "infinity"):
        raise InputError(f"{name} is not a finite number")
    known = (*VARIABLES, *CONSTANTS)
    near = "*".join(name) if set(name) <= set(VARIABLES) else nearest_name(name, known)
    hint = f"did you mean {quoted(near)}?" if near else f"the names are {', '.join(known)}"
    raise InputError(f"unknown name {quoted(name)}; {hint}")


def _check_call(name: str, count: int) -> None:
    if name in VARIABLES or name in CONSTANTS:
        raise InputError(f"{name} is not a function; a product is written {name}*(...)")
    if name not in FUNCTIONS:
        near = nearest_name(name, FUNCTIONS)
        hint = f"; did you mean {near!r}?" if near else ""
        raise InputError(f"unknown function {quoted(name)}{hint}")
    _, needed, is_variadic = FUNCTIONS[name]
    if count < needed or (count > needed and not is_variadic):
        amount = f"{needed}{' or more' if is_variadic else ''} argument{'s' if needed > 1 else ''}"
        raise InputError(f"{name} takes {amount}, not {count}")

"""Expressions in three dimensions as programs for a stack machine, which C can run.

An instruction is an opcode and five numbers a, b, c, d and e. `affine` pushes a x + b y + c z + d,
`add square` adds e times the square of that to the top of the stack, and `scale` multiplies the top
by e and adds d. The others replace their operands by their result.
"""

from functools import reduce
from typing import NamedTuple

from parshift.expressions.tree import AXES, Operation, Tree

OPCODES = (
    *("affine", "add square", "scale", "square", "sqrt", "abs", "+", "-", "*", "/", "min", "max"),
    *("where", "sin", "cos", "tan", "cosh", "acos", "erfc", "j0", "j1", "sinh", "tanh", "asin"),
    *("atan", "asinh", "acosh", "atanh", "exp", "expm1", "log", "log2", "log10", "log1p", "cbrt"),
    *("erf", "floor", "ceil", "round", "sign", "pow", "atan2", "mod", "<", "<=", "==", "!="),
)
_MOST_FACTORS = 32
"""It also bounds the length of a base that is repeated, lest nested powers multiply it."""
_SYNONYMS = {"ln": "log", "minimum": "min", "maximum": "max"}
_TWO_OPERANDS = ("+", "-", "*", "/", "min", "max", *OPCODES[OPCODES.index("pow") :])


class Instruction(NamedTuple):
    name: str
    a: float = 0.0
    b: float = 0.0
    c: float = 0.0
    d: float = 0.0
    e: float = 0.0


Program = list[Instruction]
_ZERO = Instruction("affine")


def program_of(tree: Tree) -> Program:
    """Its value differs from that of `evaluate` by rounding, if that is finite throughout."""
    match tree:
        case Operation("negative", (operand,)):
            return _scaled(program_of(operand), -1)
        case Operation("+" | "-" as name, (left, right)):
            return _sum(program_of(left), _scaled(program_of(right), 1 if name == "+" else -1))
        case Operation("*", (float(number), other)) | Operation("*", (other, float(number))):
            return _scaled(program_of(other), number)
        case Operation("/", (other, float(number))) if number:
            return _scaled(program_of(other), 1 / number)
        case Operation("*", (left, right)) if left == right:
            return _square(program_of(left))
        case Operation("pow", (base, float(power))):
            return _power(program_of(base), power)
        case Operation("hypot", operands):
            squares = (_square(program_of(each)) for each in operands)
            return [*reduce(_sum, squares), Instruction("sqrt")]
        case Operation("sech", operands):
            return program_of(Operation("/", (1.0, Operation("cosh", operands))))
        case Operation(">" | ">=" as name, (left, right)):
            return program_of(Operation(name.replace(">", "<"), (right, left)))
        case Operation("not", (operand,)):
            return program_of(Operation("==", (operand, 0.0)))
        case Operation("and" | "or" as name, operands):
            truths = tuple(Operation("!=", (each, 0.0)) for each in operands)
            return program_of(Operation("min" if name == "and" else "max", truths))
        case Operation(name, operands):
            name = _SYNONYMS.get(name, name).replace("arc", "a")
            first, *rest = map(program_of, operands)
            if name in _TWO_OPERANDS:
                return first + [step for each in rest for step in (*each, Instruction(name))]
            return [*first, *(step for each in rest for step in each), Instruction(name)]
        case "r":
            return program_of(Operation("hypot", AXES))
        case str():
            return [Instruction("affine", *(float(tree == axis) for axis in AXES))]
    return [_ZERO._replace(d=float(tree))]


def stack_depth(program: Program) -> int:
    depth = most = 0
    for name, *_ in program:
        depth += (name == "affine") - (name in _TWO_OPERANDS) - 2 * (name == "where")
        most = max(most, depth)
    return most


def _is_quadric(program: Program) -> bool:
    """Whether it is an affine function plus multiples of the squares of others."""
    return all(step.name == "add square" for step in program[1:])


def _scaled(program: Program, factor: float) -> Program:
    if _is_quadric(program):
        (name, *plane), *squares = program
        first = Instruction(name, *(factor * each for each in plane))
        return [first, *(step._replace(e=factor * step.e) for step in squares)]
    return program if factor == 1 else [*program, Instruction("scale", e=factor)]


def _sum(one: Program, other: Program) -> Program:
    if _is_quadric(one) and _is_quadric(other):
        plane = (left + right for left, right in zip(one[0][1:], other[0][1:], strict=True))
        return [Instruction("affine", *plane), *one[1:], *other[1:]]
    if _is_quadric(other) and not any(other[0][1:4]):
        return [*one, Instruction("scale", d=other[0].d, e=1), *other[1:]]
    return [*one, *other, Instruction("+")]


def _square(program: Program) -> Program:
    if len(program) == 1:
        return [_ZERO, program[0]._replace(name="add square", e=1)]
    return [*program, Instruction("square")]


def _power(base: Program, power: float) -> Program:
    """By products, which are quicker than the library's power and have tighter ranges."""
    if power == 1:
        return base
    if 1 < power <= _MOST_FACTORS and power % 2 == 0:
        return _square(_power(base, power / 2))
    if 1 < power <= _MOST_FACTORS and power % 2 == 1 and len(base) <= _MOST_FACTORS:
        return [*_power(base, power - 1), *base, Instruction("*")]
    return [*base, _ZERO._replace(d=power), Instruction("pow")]

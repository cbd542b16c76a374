"""Check the keywords of the public functions, and make a problem, a grid and a selection of them.

Any value may be given as text, so the command line passes its flags on as they were typed.
"""

import math
import os
import reprlib
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any, Protocol, TypeAlias

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parshift.errors import InputError
from parshift.expressions import Expression, parse_number, split_list
from parshift.expressions.wording import nearest_name
from parshift.geometry.domain import Domain
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.jobs.checkpoint import CheckpointOptions
from parshift.parallel import on_root, together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.selection import Between, Indices, Nearest, Selection
from parshift.problem.walls.conditions import WallConditions
from parshift.problem.walls.keywords import make_neumann, make_periodic, make_symmetry
from parshift.readers.mask_file import DRAWINGS
from parshift.readers.parse import domain_of_object, parse_domain, refuse_mask_options
from parshift.storage.files import PathLike, file_name
from parshift.storage.interpolant import Interpolant
from parshift.storage.samples import Samples


class _Geometry(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...


DomainLike: TypeAlias = Domain | PathLike | NDArray[Any] | _Geometry
BoxLike: TypeAlias = str | Sequence[Sequence[float]]
FunctionLike: TypeAlias = str | float | Coefficient
CoefficientLike: TypeAlias = FunctionLike | PathLike | NDArray[Any]
GridLike: TypeAlias = int | str | Sequence[int]

_DEFAULT_LOWEST = 6
_LARGEST_INTEGER = 2**62
"""Safely within the 64 bits of an array index."""


def make_problem(
    domain: DomainLike,
    box: BoxLike | None,
    comm: MPI.Comm,
    *,
    invert: bool = False,
    drawing: str | None = None,
    potential: CoefficientLike | None = None,
    density: CoefficientLike | None = None,
    diffusion: CoefficientLike | None = None,
    neumann: object = None,
    robin: FunctionLike | None = None,
    periodic: object = None,
    symmetry: object = None,
) -> Problem:
    """Collective: a shape's file is read by one rank."""
    drawing = None if drawing is None else choice("drawing", drawing, DRAWINGS)
    shape = _make_domain(domain, box, boolean("invert", invert), drawing, comm)
    given = {"potential": potential, "density": density, "diffusion": diffusion}
    with together(comm):
        coefficients = {
            name: _make_coefficient(name, value, shape)
            for name, value in given.items()
            if value is not None
        }
        walls = WallConditions(
            make_neumann(neumann, shape.dim),
            None if robin is None else make_function("robin", robin, shape),
            make_periodic(periodic, shape.dim),
            make_symmetry(symmetry, shape.dim),
        )
    if walls:
        from parshift.problem.walls.validation import validate

        on_root(comm, lambda: validate(shape, walls, coefficients))
    problem = Problem(shape, **coefficients, walls=walls)
    if isinstance(potential := problem.potential, Expression) and problem.may_have_poles:
        from parshift.problem.walls.boundedness import require_lowest_eigenvalue

        on_root(comm, lambda: require_lowest_eigenvalue(shape, walls, potential, problem.diffusion))
    return problem


def make_function(name: str, value: object, domain: Domain) -> Coefficient:
    """A function of position from an expression, a number or a Python callable."""
    if callable(value):
        return value
    text = value if isinstance(value, str) else repr(real(name, value))
    try:
        expression = Expression(text)
        expression.require_dimension(domain.dim)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return expression


def _make_coefficient(name: str, value: object, domain: Domain) -> Coefficient:
    try:
        if samples := make_samples(value):
            return Interpolant.of(samples, domain.bounds)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return make_function(name, value, domain)


def make_samples(value: object) -> Samples | None:
    """None unless it is an array, or the name of a .npy file."""
    if isinstance(value, os.PathLike) or (
        isinstance(value, str) and value.lower().endswith(".npy")
    ):
        return Samples.from_file(file_name(value))
    if not isinstance(value, np.ndarray | list | tuple):
        return None
    try:
        return Samples(np.asanyarray(value), "the array")
    except ValueError as error:
        raise InputError(f"the values do not form an array: {error}") from None


def _make_domain(
    domain: DomainLike, box: BoxLike | None, invert: bool, drawing: str | None, comm: MPI.Comm
) -> Domain:
    if isinstance(domain, Domain):
        if box is not None:
            raise InputError("box goes with an inequality; a domain object has its own bounds")
        refuse_mask_options(invert, drawing, "a domain object")
        return domain
    if isinstance(domain, np.ndarray) or hasattr(domain, "__geo_interface__"):
        return on_root(comm, lambda: domain_of_object(domain, box, invert, drawing))
    if not isinstance(domain, str | os.PathLike):
        raise InputError(
            "the domain must be a shape's name, an inequality, a file name, a Shapely geometry, a "
            f"NumPy mask or a domain object such as Polygon, not {reprlib.repr(domain)}"
        )
    text = domain if isinstance(domain, str) else file_name(domain)
    return on_root(comm, lambda: parse_domain(text, box, invert, drawing))


def make_lattice(domain: Domain, grid: object, spacing: object) -> Lattice | None:
    """None if neither is given: a grid that resolves the request is then chosen later."""
    if grid is not None and spacing is not None:
        raise InputError("give either grid or spacing, not both")
    if spacing is not None:
        return lattice_for(domain, spacing=positive("spacing", spacing))
    if grid is None:
        return None
    counts = tuple(integer("grid", count, least=3) for count in items(grid, ","))
    return lattice_for(domain, grid=counts[0] if len(counts) == 1 else counts)


def make_selection(
    *,
    lowest: object = None,
    index: object = None,
    between: object = None,
    shift: object = None,
    count: object = None,
) -> Selection:
    offered = {"lowest": lowest, "index": index, "between": between, "shift": shift}
    given = [name for name, value in offered.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each select eigenvalues; give only one")
    if shift is not None:
        return Nearest(real("shift", shift), 1 if count is None else integer("count", count))
    if count is not None:
        raise InputError("count goes with shift; for the first few eigenvalues use lowest")
    if index is not None:
        return _index_range(index)
    if between is not None:
        return _interval(between)
    return Indices(1, _DEFAULT_LOWEST if lowest is None else integer("lowest", lowest))


def _index_range(index: object) -> Indices:
    ends = [integer("index", end) for end in items(index, ":")]
    if len(ends) not in (1, 2):
        raise InputError(f"index takes one index, or a first and a last, not {reprlib.repr(index)}")
    if ends[0] > ends[-1]:
        raise InputError(f"index {ends[0]}:{ends[-1]} is empty: the lower index comes first")
    return Indices(ends[0], ends[-1])


def _interval(between: object) -> Between:
    ends = [real("between", end) for end in items(between, ",")]
    if len(ends) != 2:
        raise InputError(f"between takes two numbers, not {reprlib.repr(between)}")
    if ends[0] > ends[1]:
        raise InputError(f"between {ends[0]!r} {ends[1]!r} is empty: the lower end comes first")
    return Between(*ends)


def make_checkpoint_options(checkpoint: object, resume: object) -> CheckpointOptions | None:
    """`checkpoint` is a folder, or from the command line the options themselves."""
    resume = boolean("resume", resume)
    if checkpoint is None and resume:
        raise InputError("--resume needs -o FILE (in Python, checkpoint=FOLDER) to resume from")
    if checkpoint is None or isinstance(checkpoint, CheckpointOptions):
        return checkpoint
    return CheckpointOptions(file_name(checkpoint), resume)


def real(name: str, value: object) -> float:
    if isinstance(value, str):
        try:
            number = parse_number(value)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    elif isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            raise InputError(f"{name} is too large") from None
    else:
        raise InputError(f"{name} must be a number, not {reprlib.repr(value)}")
    if not math.isfinite(number):
        raise InputError(f"{name} must be a finite number, not {number}")
    return number


def positive(name: str, value: object) -> float:
    number = real(name, value)
    if number <= 0:
        raise InputError(f"{name} must be positive, not {number:g}")
    return number


def relative(name: str, value: object, quantity: str) -> float:
    number = positive(name, value)
    if number >= 1:
        raise InputError(f"{name} is a relative {quantity} and must be below 1, not {number:g}")
    return number


def integer(name: str, value: object, least: int = 1) -> int:
    number = real(name, value)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number!r}")
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number:g}")
    if number > _LARGEST_INTEGER:
        raise InputError(f"{name} is too large: {number:g}")
    return int(value) if isinstance(value, Integral) else int(number)


def boolean(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {reprlib.repr(value)}")
    return bool(value)


def choice(name: str, value: object, choices: Sequence[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    near = nearest_name(str(value), choices)
    hint = f"; did you mean {near}?" if near else ""
    raise InputError(f"{name} must be one of {', '.join(choices)}, not {reprlib.repr(value)}{hint}")


def items(value: object, separator: str) -> list[object]:
    """The members of a sequence or of separated text; anything else is a single member."""
    if isinstance(value, str):
        return list(split_list(value) if separator == "," else value.split(separator))
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim):
        return list(value)
    return [value]


def make_effort(effort: object, accuracy: object) -> float:
    if effort is None:
        return 1.0
    if accuracy is None:
        raise InputError("effort multiplies the work spent on an accuracy: give accuracy too")
    return positive("effort", effort)


def make_order(order: object) -> int | None:
    if order is None:
        return None
    number = integer("order", order, least=2)
    if number % 2 or number > 16:
        raise InputError(f"order must be one of 2, 4, 6, ..., 16, not {number}")
    return number

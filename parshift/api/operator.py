"""From the values of keywords to coefficients, fields and periodic cells."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from parshift.api.entries import entries_of, numbers, shown, vector
from parshift.api.values import integer, naming, real
from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.geometry.cell import Cell
from parshift.geometry.domain import Domain
from parshift.geometry.implicit import Implicit
from parshift.geometry.named import Box
from parshift.problem.problem import Coefficient
from parshift.problem.tensors import Tensor, Vector, diagonal_rows
from parshift.storage.files import file_name
from parshift.storage.samples import Interpolant, Samples


def make_function(name: str, value: object, domain: Domain) -> Coefficient:
    """A function of position from an expression, a number or a Python callable."""
    if callable(value):
        return value
    text = value if isinstance(value, str) else repr(real(name, value))
    with naming(name):
        expression = Expression(text)
        expression.require_dimension(domain.dim)
    return expression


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


def make_coefficient(name: str, value: object, domain: Domain) -> Coefficient:
    with naming(name):
        if samples := make_samples(value):
            return Interpolant.of(samples, domain.bounds)
    return make_function(name, value, domain)


def make_diffusion(name: str, value: object, domain: Domain) -> Coefficient:
    """A scalar or a tensor. A sequence of plain numbers means samples, as for any coefficient."""
    is_samples = isinstance(value, np.ndarray) or str(value).lower().endswith(".npy")
    dim, entries = domain.dim, None if is_samples else entries_of(name, value)
    if entries is None or not (isinstance(value, str) or _has_formula(entries)):
        coefficient = make_coefficient(name, value, domain)
        is_given = isinstance(value, np.ndarray | list | tuple)
        if (
            is_given
            and isinstance(coefficient, Interpolant)
            and coefficient.values.shape == (dim, dim)
        ):
            doubt = (
                f"the diffusion's {dim} by {dim} numbers are taken as samples at the corners of "
                f'the box; a tensor is text, as in diffusion="{coefficient.values.tolist()}"'
            )
            coefficient = replace(coefficient, notes=(doubt,))
        return coefficient
    demand = (
        f"{dim} rows of {dim} entries, or the {dim} entries of the diagonal, in this {dim}D domain"
    )
    if len(entries) == dim and not any(entries_of(name, each) for each in entries):
        entries = diagonal_rows(entries)
    rows = [entries_of(name, row) or [] for row in entries]
    if [len(row) for row in rows] != [dim] * dim:
        raise InputError(f"{name} takes {demand}, not {shown(value)}")
    made = [Vector(tuple(make_function(name, x, domain) for x in row)) for row in rows]
    return Tensor(tuple(made)) if dim > 1 else made[0].entries[0]


def _has_formula(entries: object) -> bool:
    if isinstance(entries, list | tuple):
        return any(map(_has_formula, entries))
    return isinstance(entries, str) or callable(entries)


def make_vector_potential(value: object, domain: Domain, is_revolved: bool) -> Vector:
    name, dim = "vector_potential", domain.dim
    if callable(value) and dim > 1:
        value = [partial(_component, value, axis) for axis in range(dim)]
    demand = f"[{', '.join(f'A{axis.upper()}' for axis in AXES[:dim])}] in this {dim}D domain"
    if is_revolved:
        demand += ", and may have a third entry, round the axis"
    entries = vector(name, value, [dim, dim + is_revolved], demand)
    return Vector(tuple(make_function(name, each, domain) for each in entries))


def _component(function: Callable[..., Any], axis: int, *points: Any) -> Any:
    components = function(*points)
    if len(components) != len(points):
        raise InputError(f"the vector potential must return {len(points)} components")
    return components[axis]


def make_magnetic(value: object, dim: int, is_revolved: bool) -> tuple[float, ...]:
    if dim == 1:
        raise InputError("a line has no magnetic field; vector_potential gives a ring its flux")
    if not is_revolved:
        demand = "one number in the plane" if dim == 2 else "[BX, BY, BZ] in a solid"
        return numbers("magnetic", value, [1 if dim == 2 else 3], demand)
    demand = "one number in a solid of revolution: the field along its axis, y"
    field = numbers("magnetic", value, [1, 3], demand)
    if len(field) == 3 and (field[0] or field[2]):
        raise InputError(f"magnetic takes {demand}, not {shown(value)}")
    return (field[len(field) // 2],)


def make_bloch(value: object, periodic: tuple[int, ...]) -> tuple[float, ...]:
    if not periodic:
        raise InputError("a Bloch phase needs a period: give periodic, or lattice, too")
    demand = f"an entry for each periodic axis ({', '.join(AXES[axis] for axis in periodic)})"
    return numbers("bloch", value, [len(periodic)], demand)


def make_revolve(name: str, value: object, domain: Domain) -> int | str:
    if domain.dim != 2:
        raise InputError(f"{name} turns a plane domain about the y axis; this one is {domain.dim}D")
    if isinstance(value, str) and value.strip().lower() == "all":
        return "all"
    try:
        return integer(name, value, least=-(2**62))
    except InputError:
        raise InputError(f"{name} takes a whole number or all, not {shown(value)}") from None


def make_cell(name: str, value: object, _: None) -> Cell:
    rows = [entries_of(name, row) or [row] for row in entries_of(name, value) or [value]]
    if len(rows) > len(AXES) or any(len(row) != len(rows) for row in rows):
        example = "[[1, 0], [1/2, sqrt(3)/2]]"
        raise InputError(
            f"{name} takes a vector for each axis, as in {example}, not {shown(value)}"
        )
    return Cell(np.array([[real(name, each) for each in row] for row in rows]))


def domain_in_cell(domain: object, cell: Cell, described: Mapping[str, object]) -> Domain:
    reading = ("box", "invert", "drawing", "layer", "geographic")
    for name in (*reading, "periodic", "revolve", *["symmetry"] * cell.is_skew):
        if described.get(name) is not None and described.get(name) is not False:
            raise InputError(f"lattice gives the periodic cell, and can't go with {name}")
    shape: Domain
    if isinstance(domain, str) and domain.strip().lower() == "cell":
        shape = Box(cell.bounds)
    elif isinstance(domain, str) and re.search("[<>≤≥≠]|[!=]=", domain):
        shape = Implicit(domain, cell.bounds)  # Parsed first, so errors quote the user's text.
        if cell.is_skew:
            shape = Implicit(Expression(domain, cell.matrix).source, cell.bounds)
    else:
        raise InputError(
            'with a lattice, the domain is a condition such as "r > 0.3", or the word cell for all '
            f"of it, not {shown(domain)}"
        )
    shape.description = domain.strip()
    return shape

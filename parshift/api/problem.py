"""The keywords that describe a problem, which all public functions and their commands share.

Each is declared once, below, with its type, its documentation, its flag and its check. A function
takes them as `**described: Unpack[ProblemKeywords]`, which type checkers follow, and
`describes_problem` lists them in its signature and docstring. `cli/commands.py` makes their flags.
A new coefficient is one entry here and the field of the same name in `Problem`.
"""

import functools
import inspect
import os
import re
import reprlib
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import (
    Annotated,
    Any,
    NamedTuple,
    ParamSpec,
    Protocol,
    TypeAlias,
    TypedDict,
    TypeVar,
    Unpack,
)

import numpy as np
from mpi4py import MPI

from parshift.api.entries import EntriesLike
from parshift.api.operator import (
    domain_in_cell,
    make_bloch,
    make_cell,
    make_coefficient,
    make_diffusion,
    make_function,
    make_magnetic,
    make_revolve,
    make_vector_potential,
)
from parshift.api.parameters import Substitution, make_parameters
from parshift.api.values import boolean, choice, names
from parshift.arrays import NDArray
from parshift.errors import InputError
from parshift.expressions.wording import nearest_name
from parshift.geometry.domain import Domain
from parshift.parallel import on_root, together
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import (
    AxesLike,
    NeumannLike,
    SymmetryLike,
    WallConditions,
    make_neumann,
    make_periodic,
    make_symmetry,
    rounding_distance,
)
from parshift.readers.mask_file import DRAWINGS
from parshift.readers.parse import domain_of_object, parse_domain
from parshift.storage.files import PathLike, file_name

P = ParamSpec("P")
R = TypeVar("R")


class _Geometry(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...


DomainLike: TypeAlias = Domain | PathLike | NDArray[Any] | _Geometry | Callable[..., Any]
FunctionLike: TypeAlias = str | float | Coefficient
CoefficientLike: TypeAlias = FunctionLike | PathLike | NDArray[Any]


class Keyword(NamedTuple):
    doc: str
    """Its entry in a docstring: a line of types, and then the description."""
    metavar: str | None
    """What `--help` calls its value. None is for a switch, whose default is False, not None."""
    help: str
    make: Callable[[str, Any, Any], object] = lambda name, value, domain: value
    """From the name, a given value and the domain, to the checked value. The keywords of the shape
    are checked before there is a domain."""
    is_repeatable: bool = False
    """Whether its flag may be given several times, which makes a list."""


class ShapeKeywords(TypedDict, total=False):
    """How the domain is read: the arguments of `parse_domain` and `domain_of_object`."""

    box: Annotated[
        str | Sequence[Sequence[float]] | None,
        Keyword(
            """str or sequence of (low, high), optional
            For an inequality, which needs it, the bounds along each axis, as in "-2:2,-1:1". For a
            mask, its extent.""",
            "A:B[,C:D[,E:F]]",
            "the box round an inequality, or a mask's size",
        ),
    ]
    invert: Annotated[
        bool,
        Keyword(
            """bool, default False
            Swap the inside and the outside of a picture or a .npy mask.""",
            None,
            "swap the inside and the outside of a mask",
            lambda name, value, _: boolean(name, value),
        ),
    ]
    drawing: Annotated[
        str | None,
        Keyword(
            """{"filled", "outline"}, optional
            Whether a picture's ink is the shape, or the lines round it. By default thin closed
            lines are an outline, with a warning. For an SVG, "filled" takes the region that is
            painted, and "outline" what its closed paths enclose.""",
            "|".join(DRAWINGS),
            "the ink of a picture or an SVG is the shape, or its edge",
            lambda name, value, _: choice(name, value, DRAWINGS),
        ),
    ]
    layer: Annotated[
        str | Sequence[str] | None,
        Keyword(
            """str or sequence of str, optional
            Read only these layers of a DXF, or these groups of an SVG, by id or Inkscape label.""",
            "NAME",
            "only this layer of a DXF, or group of an SVG; repeatable",
            lambda name, value, _: names(name, value),
            is_repeatable=True,
        ),
    ]
    geographic: Annotated[
        bool,
        Keyword(
            """bool, default False
            The vertices of GeoJSON, WKT, a table or a Shapely geometry are longitudes and latitudes
            in degrees. Project them about the shape's centre, to x and y in kilometres.""",
            None,
            "project longitudes and latitudes to kilometres",
            lambda name, value, _: boolean(name, value),
        ),
    ]
    lattice: Annotated[
        EntriesLike | None,
        Keyword(
            """str or array, optional
            In place of `box` and `periodic`: rows that span a periodic cell, centred at the origin.
            The domain is then a condition, or "cell" for all of it. Conditions, coefficients and
            points stay Cartesian.""",
            "VECTORS",
            'a periodic cell, as in "[[1, 0], [1/2, sqrt(3)/2]]"; DOMAIN is a condition, or cell',
            make_cell,
        ),
    ]


class OperatorKeywords(TypedDict, total=False):
    """The coefficients: the fields of `Problem`."""

    potential: Annotated[
        CoefficientLike | None,
        Keyword(
            """str, float, callable, array or path, default 0
            V of −∇·(a∇u) + V u = λ ρ u. It is an expression, a number, a function of one coordinate
            array per axis, which must not communicate, or an array or .npy file of samples that
            span the bounding box, indexed [z, y, x].""",
            "V",
            "V of -div(A grad u) + V u = lambda RHO u: in x y z r, or a .npy file of samples",
            make_coefficient,
        ),
    ]
    density: Annotated[
        CoefficientLike | None,
        Keyword(
            """str, float, callable, array or path, default 1
            ρ > 0, given like a potential.""",
            "RHO",
            "positive; default 1",
            make_coefficient,
        ),
    ]
    diffusion: Annotated[
        CoefficientLike | None,
        Keyword(
            """str, float, callable, array or path, default 1
            a > 0, given like a potential. Or a symmetric positive definite tensor, as the text
            "[[2, 0.5], [0.5, 1]]", or "[2, 1]" for a diagonal one, whose entries are expressions.
            """,
            "A",
            'positive; default 1; or a tensor, as in "[[2, 0.5], [0.5, 1]]" or "[2, 1]"',
            make_diffusion,
        ),
    ]
    magnetic: Annotated[
        EntriesLike | None,
        Keyword(
            """float, str or sequence, optional
            A uniform field B, which turns ∇ into ∇ − iA with A = B × r / 2: a number in the plane,
            and a vector in a solid. With `revolve`, it is the field along the axis.""",
            "B",
            'a uniform field: a number in the plane, "[BX, BY, BZ]" in a solid',
        ),
    ]
    vector_potential: Annotated[
        EntriesLike | Callable[..., Any] | None,
        Keyword(
            """str, sequence or callable, optional
            Any A, as in "[-y, 0]", or a function that returns its components. It adds to that of
            `magnetic`.""",
            "[AX,AY]",
            "grad becomes grad - i [AX, AY], whose entries are expressions",
        ),
    ]
    revolve: Annotated[
        int | str | None,
        Keyword(
            """int or "all", optional
            Turn the plane domain, which lies in x ≥ 0, about the y axis. A number M gives the modes
            u(x, y) exp(iMφ) of that solid, and "all" gives its whole spectrum.""",
            "M|all",
            "turn the domain about the y axis: the modes u exp(i M phi), or all",
            make_revolve,
        ),
    ]


class WallKeywords(TypedDict, total=False):
    """The boundary conditions: the fields of `WallConditions`, and the Bloch vector."""

    neumann: Annotated[
        NeumannLike | None,
        Keyword(
            """str or callable, optional
            The walls that are free, with no flux through them: "all", or those points of the
            boundary where a condition holds, such as "y > 0" or "x == 0". The others keep u = 0.
            """,
            "all|CONDITION",
            'no flux there, as in "y > 0" or "x == 0"',
            lambda _, value, domain: make_neumann(value, domain.dim),
        ),
    ]
    robin: Annotated[
        FunctionLike | None,
        Keyword(
            """str, float or callable, optional
            α of a ∂u/∂n + α u = 0, with n outward, on the walls that `neumann` names, or else on
            all.""",
            "ALPHA",
            "A du/dn + ALPHA u = 0 on the --neumann part, or on all",
            make_function,
        ),
    ]
    periodic: Annotated[
        AxesLike | None,
        Keyword(
            """str or sequence of str, optional
            The axes, as in "x,y", along which the opposite faces of the bounding box are joined.
            """,
            "x[,y[,z]]",
            "join these opposite faces of the bounding box",
            lambda _, value, domain: make_periodic(value, domain.dim),
        ),
    ]
    bloch: Annotated[
        EntriesLike | None,
        Keyword(
            """float, str or sequence, optional
            The wave vector k of u(x + L) = exp(i k·L) u(x), with an entry for each periodic axis.
            """,
            "[KX,KY]",
            "u(x + L) = exp(i k.L) u(x) along the periodic axes",
        ),
    ]
    symmetry: Annotated[
        SymmetryLike | None,
        Keyword(
            """str or mapping, optional
            As in "x:odd,y:even": take only the modes with these parities about the middle of the
            bounding box. Their indices count within that class.""",
            "x:odd,y:even",
            "only the modes of these parities",
            lambda _, value, domain: make_symmetry(value, domain.dim),
        ),
    ]


class ParameterKeywords(TypedDict, total=False):
    parameters: Annotated[
        Mapping[str, float | str] | Sequence[str] | None,
        Keyword(
            """dict, optional
            Numbers by name, as in {"a": 1.3}. A name may stand in any text of the problem. The
            domain may then also be a function that takes some of them, and returns a domain.""",
            "NAME=VALUE",
            "a number that may stand in any expression of the problem; repeatable",
        ),
    ]


class ProblemKeywords(ShapeKeywords, OperatorKeywords, WallKeywords, ParameterKeywords):
    """All that describes a problem, but for its domain."""


def keywords_of(group: type) -> dict[str, Keyword]:
    return {name: hint.__metadata__[0] for name, hint in group.__annotations__.items()}


def _default(keyword: Keyword) -> object:
    return None if keyword.metavar else False


def describes_problem(function: Callable[P, R]) -> Callable[P, R]:
    """Make `**described` look and behave as if each of `ProblemKeywords` were a parameter.

    They follow the required parameters, and replace the entry `**described` of the docstring.
    """
    keywords, declared = keywords_of(ProblemKeywords), inspect.signature(function)
    *own, _ = declared.parameters.values()
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=_default(keywords[name]),
            annotation=hint.__origin__,
        )
        for name, hint in ProblemKeywords.__annotations__.items()
    ]
    required = sum(each.default is each.empty for each in own)
    signature = declared.replace(parameters=[*own[:required], *added, *own[required:]])

    @functools.wraps(function)
    def checked(*arguments: P.args, **given: P.kwargs) -> R:
        if unknown := [name for name in given if name not in signature.parameters]:
            near = nearest_name(unknown[0], signature.parameters)
            raise TypeError(
                f"{function.__name__}() got an unexpected keyword argument {unknown[0]!r}"
                + (f". Did you mean {near!r}?" if near else "")
            )
        return function(*arguments, **given)

    entries = "".join(_entry(name, keyword) for name, keyword in keywords.items())
    placeholder = re.compile(r"\*\*described\n.*\n")
    checked.__doc__ = placeholder.sub(lambda _: entries, inspect.getdoc(function) or "")
    hints = {name: each.annotation for name, each in signature.parameters.items()}
    checked.__annotations__ = hints | {"return": signature.return_annotation}
    vars(checked)["__signature__"] = signature
    return checked


def _entry(name: str, keyword: Keyword) -> str:
    types, _, description = inspect.cleandoc(keyword.doc).rstrip().partition("\n")
    return f"{name} : {types}\n{textwrap.indent(description, '    ')}\n"


def make_problem(
    domain: DomainLike, comm: MPI.Comm, **described: Unpack[ProblemKeywords]
) -> Problem:
    """Collective: a shape's file is read by one rank."""
    if described.get("parameters") is not None:
        with together(comm):
            if parameters := make_parameters(described["parameters"]):
                substitution = Substitution(parameters)
                domain = substitution.in_domain(domain)
                described = substitution.in_keywords(described)
    reading = _checked(ShapeKeywords, described, None)
    cell = reading.pop("lattice", None)
    shape = domain_in_cell(domain, cell, described) if cell else _make_domain(domain, reading, comm)
    with together(comm):
        fields = _checked(OperatorKeywords, described, shape)
        conditions = _checked(WallKeywords, described, shape)
        bloch, is_revolved = conditions.pop("bloch", None), "revolve" in fields
        has_axis = is_revolved and shape.bounds[0][0] <= rounding_distance(shape)
        walls = WallConditions(**conditions, has_axis=has_axis)
        if cell:
            walls = replace(walls, periodic=tuple(range(shape.dim)))
        if "magnetic" in fields:
            fields["magnetic"] = make_magnetic(fields["magnetic"], shape.dim, is_revolved)
        if (given := fields.get("vector_potential")) is not None:
            fields["vector_potential"] = make_vector_potential(given, shape, is_revolved)
        if bloch is not None:
            fields["bloch"] = make_bloch(bloch, walls.periodic)
    problem = Problem(shape, **fields, walls=walls)
    problem = problem.in_cell(cell) if cell else problem
    if walls or is_revolved or problem.may_have_poles or problem.has_field_or_tensor:
        from parshift.problem.validation import validate

        on_root(comm, lambda: validate(problem))
    return problem


def _checked(group: type, given: Mapping[str, object], domain: Domain | None) -> dict[str, Any]:
    """Those keywords of the group that are not at their defaults."""
    return {
        name: keyword.make(name, given[name], domain)
        for name, keyword in keywords_of(group).items()
        if name in given and given[name] is not _default(keyword)
    }


def _make_domain(domain: DomainLike, reading: dict[str, Any], comm: MPI.Comm) -> Domain:
    if isinstance(domain, Domain):  # Every rank has it, and it may hold a function.
        return domain_of_object(domain, **reading)
    if isinstance(domain, np.ndarray) or hasattr(domain, "__geo_interface__"):
        return on_root(comm, lambda: domain_of_object(domain, **reading))
    if not isinstance(domain, str | os.PathLike):
        raise InputError(
            "the domain must be a shape's name, an inequality, a file name, a Shapely geometry, a "
            f"NumPy mask or a domain object such as Polygon, not {reprlib.repr(domain)}"
        )
    text = domain if isinstance(domain, str) else file_name(domain)
    return on_root(comm, lambda: parse_domain(text, **reading))

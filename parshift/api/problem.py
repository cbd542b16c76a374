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

from parshift.api.values import boolean, choice, naming, real
from parshift.arrays import NDArray
from parshift.errors import InputError
from parshift.expressions import Expression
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
)
from parshift.readers.mask_file import DRAWINGS
from parshift.readers.parse import domain_of_object, parse_domain
from parshift.storage.files import PathLike, file_name
from parshift.storage.samples import Interpolant, Samples

P = ParamSpec("P")
R = TypeVar("R")


class _Geometry(Protocol):
    @property
    def __geo_interface__(self) -> Any: ...


DomainLike: TypeAlias = Domain | PathLike | NDArray[Any] | _Geometry
FunctionLike: TypeAlias = str | float | Coefficient
CoefficientLike: TypeAlias = FunctionLike | PathLike | NDArray[Any]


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


def _coefficient(name: str, value: object, domain: Domain) -> Coefficient:
    with naming(name):
        if samples := make_samples(value):
            return Interpolant.of(samples, domain.bounds)
    return make_function(name, value, domain)


class Keyword(NamedTuple):
    doc: str
    """Its entry in a docstring: a line of types, and then the description."""
    metavar: str | None
    """What `--help` calls its value. None is for a switch, whose default is False, not None."""
    help: str
    make: Callable[[str, Any, Any], object] = lambda name, value, domain: value
    """From the name, a given value and the domain, to the checked value. The keywords of the shape
    are checked before there is a domain."""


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
            lines are an outline, with a warning.""",
            "|".join(DRAWINGS),
            "a picture's ink is the shape, or its edge",
            lambda name, value, _: choice(name, value, DRAWINGS),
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
            _coefficient,
        ),
    ]
    density: Annotated[
        CoefficientLike | None,
        Keyword(
            """str, float, callable, array or path, default 1
            ρ > 0, given like a potential.""",
            "RHO",
            "positive; default 1",
            _coefficient,
        ),
    ]
    diffusion: Annotated[
        CoefficientLike | None,
        Keyword(
            """str, float, callable, array or path, default 1
            a > 0, given like a potential.""",
            "A",
            "positive; default 1",
            _coefficient,
        ),
    ]


class WallKeywords(TypedDict, total=False):
    """The boundary conditions: the fields of `WallConditions`."""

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


class ProblemKeywords(ShapeKeywords, OperatorKeywords, WallKeywords):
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
    shape = _make_domain(domain, _checked(ShapeKeywords, described, None), comm)
    with together(comm):
        coefficients = _checked(OperatorKeywords, described, shape)
        walls = WallConditions(**_checked(WallKeywords, described, shape))
    problem = Problem(shape, **coefficients, walls=walls)
    if walls or problem.may_have_poles:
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

"""The boundary conditions that a user asked for: their keywords, and their values on the walls."""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from parshift.arrays import ArrayLike, Floats, Integers
from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.expressions.tree import evaluate_with_rounding
from parshift.expressions.wording import quoted
from parshift.frozen import frozen
from parshift.geometry.conditions import from_expression
from parshift.geometry.domain import Domain
from parshift.geometry.grids import longest_side
from parshift.geometry.sampling import evaluate
from parshift.geometry.surface import FILE_ROUNDING, Surface

Function: TypeAlias = Callable[..., ArrayLike]
NeumannLike: TypeAlias = str | Function
AxesLike: TypeAlias = str | Sequence[str]
SymmetryLike: TypeAlias = str | Sequence[str] | Mapping[str, str]

PARITIES = {"even": 1, "odd": -1}
_ROUNDING = 1e-9
"""Of the domain's size: points this near each other count as one, as do coordinates of ten digits
and the value that they stand for."""


class Kind(IntEnum):
    """Of a part of the boundary of the region that is solved on. Files hold these numbers."""

    FIXED = 0
    """A Dirichlet wall."""
    FREE = 1
    """A Neumann or Robin wall."""
    EVEN = 2
    """A mirror in which the modes are even, and so have no flux."""
    ODD = 3
    """A mirror in which they are odd, and so vanish."""
    SEAM = 4
    """A face that is joined to the opposite one."""
    INTERFACE = 5
    """One side of the interface between two materials."""
    AXIS = 6
    """That of a solid of revolution. The measure vanishes there, so it has no condition."""


def vanishes(kinds: Integers) -> np.ndarray:
    """Where u = 0."""
    return np.isin(kinds, (Kind.FIXED, Kind.ODD))


def weyl_signs(kinds: Integers) -> Floats:
    """1 where a wall lowers the counting function, −1 where it raises it, and 0 at no wall."""
    return np.where(kinds >= Kind.SEAM, 0.0, np.where(vanishes(kinds), 1.0, -1.0))


class Plane(NamedTuple):
    axis: int
    position: float
    kind: Kind


@frozen
class WallConditions:
    """The default is u = 0 on the whole boundary.

    With a symmetry, only the part of the domain below its mirrors is solved on.
    """

    neumann: Literal["all"] | Function | None = None
    """Where the walls are free."""
    robin: Function | None = None
    """α of a ∂u/∂n + α u = 0 on the free walls. Without `neumann`, all walls are then free."""
    periodic: tuple[int, ...] = ()
    """Axes, ascending."""
    symmetry: tuple[tuple[int, int], ...] = ()
    """Each mirror's axis, ascending, and the modes' parity in it: 1 or −1."""
    has_axis: bool = False
    """Whether the line x = 0 is an axis of revolution."""

    def __bool__(self) -> bool:
        return not self.are_all_fixed or bool(self.symmetry)

    @property
    def has_free_walls(self) -> bool:
        return self.neumann is not None or self.robin is not None

    @property
    def are_mixed(self) -> bool:
        """Whether a condition decides which walls are free."""
        return callable(self.neumann)

    @property
    def are_all_fixed(self) -> bool:
        """Whether u = 0 on the whole boundary of the whole domain."""
        return not (self.has_free_walls or self.periodic or self.has_axis)

    @property
    def mirrored(self) -> tuple[int, ...]:
        return tuple(axis for axis, _ in self.symmetry)

    @property
    def wrapped(self) -> tuple[int, ...]:
        """The periodic axes without a mirror. With one, the faces are mirrors too."""
        return tuple(axis for axis in self.periodic if axis not in self.mirrored)

    @property
    def copies(self) -> int:
        """Of the part that is solved on, in the whole domain."""
        return int(2 ** len(self.symmetry))

    @property
    def texts(self) -> dict[str, str]:
        """The value of each flag that was given."""
        names = {parity: name for name, parity in PARITIES.items()}
        texts = {
            name: given if isinstance(given, str) else getattr(given, "text", "from Python")
            for name, given in (("neumann", self.neumann), ("robin", self.robin))
            if given is not None
        }
        texts["periodic"] = ",".join(AXES[axis] for axis in self.periodic)
        texts["symmetry"] = ",".join(f"{AXES[axis]}:{names[sign]}" for axis, sign in self.symmetry)
        return {name: text for name, text in texts.items() if text}

    def mirrors(self, domain: Domain) -> list[Plane]:
        return [
            Plane(axis, sum(domain.bounds[axis]) / 2, Kind.EVEN if parity > 0 else Kind.ODD)
            for axis, parity in self.symmetry
        ]

    def faces(self, domain: Domain) -> list[Plane]:
        """The planes in which the boundary is no wall: the box's periodic faces, and the axis."""
        kinds = {mirror.axis: mirror.kind for mirror in self.mirrors(domain)}
        joined = [
            Plane(axis, end, kinds.get(axis, Kind.SEAM))
            for axis in self.periodic
            for end in domain.bounds[axis]
        ]
        return joined + [Plane(0, 0.0, Kind.AXIS)] * self.has_axis

    def wall_kinds(self, domain: Domain, points: Sequence[Floats]) -> Integers:
        """`FIXED` or `FREE`, for points of the domain's walls."""
        if not callable(self.neumann):
            return np.full(len(points[0]), Kind.FREE if self.has_free_walls else Kind.FIXED)
        holds = _on_walls("neumann condition", self.neumann, domain, points)
        return np.where(holds != 0, Kind.FREE, Kind.FIXED)

    def kinds(self, domain: Domain, points: Floats) -> Integers:
        """The same for (dim, n) points that may lie on a periodic face too."""
        kinds = self.wall_kinds(domain, list(points))
        for axis, position, kind in self.faces(domain):
            kinds[np.abs(points[axis] - position) <= rounding_distance(domain)] = kind
        return kinds

    def alpha(self, domain: Domain, points: Sequence[Floats]) -> Floats:
        """At points of the free walls."""
        if self.robin is None:
            return np.zeros(len(points[0]))
        return _on_walls("robin coefficient", self.robin, domain, points)


def rounding_distance(domain: Domain) -> float:
    """Positions that differ by less are taken to be meant as the same."""
    share = 8 * FILE_ROUNDING if isinstance(domain, Surface) else _ROUNDING
    return max(share * longest_side(domain), 32 * float(np.spacing(np.abs(domain.bounds).max())))


def box_inset(domain: Domain) -> float:
    """A point this far within the bounding box is told from one on it, and yet stands for it."""
    return rounding_distance(domain) / (5 if isinstance(domain, Surface) else 1.25)


def with_rounding(function: Function, domain: Domain) -> Function:
    """Comparisons allow for rounding, since a wall often lies just where one of them changes."""
    distance = rounding_distance(domain)

    def tolerant(*axes: Floats) -> ArrayLike:
        points = [
            np.where(x < low + distance, low, np.where(x > high - distance, high, x))
            for x, (low, high) in zip(axes, domain.bounds, strict=True)
        ]
        if isinstance(function, Expression):
            return evaluate_with_rounding(function.tree, points, distance)
        return function(*points)

    return tolerant


def _on_walls(name: str, function: Function, domain: Domain, points: Sequence[Floats]) -> Floats:
    return evaluate(name, with_rounding(function, domain), points, where="on the walls")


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

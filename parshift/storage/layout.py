"""What every result file holds, whatever its kind: the grid and the problem, as nested dicts.

The problem is stored in full, except for the parts that were Python functions.
"""

from collections.abc import Collection
from typing import Any, NoReturn, TypeAlias

import numpy as np

from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.frozen import frozen
from parshift.geometry.domain import Domain, Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.records import from_record, to_record
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.conditions import WallConditions, make_periodic, make_symmetry
from parshift.storage.samples import Interpolant

Tree: TypeAlias = dict[str, Any]
"""An HDF5 group. Trees become subgroups, arrays and lists of strings become datasets, and numbers
and strings become attributes. None is left out."""

FORMAT_VERSION = 6
KEYED_VERSION = 5
"""From this one on, spline coefficients come with their keys."""
SPLINES, COEFFICIENTS, KEYS = "splines", "spline_coefficients", "spline_keys"
INSIDE = "inside"
_WALLS, _SAMPLES = "walls", "samples"
_WALL_FUNCTIONS = ("neumann", "robin")
_COEFFICIENTS = ("potential", "density", "diffusion")
_COORDINATE_TOLERANCE = 1e-9
"""In spacings: a file whose coordinates are further from its grid's counts as damaged."""


def format_version(tree: Tree, datasets: Collection[str]) -> int:
    """The oldest that holds all of a result, so that older releases read whatever they can."""
    splines, problem = tree.get(SPLINES) or {}, tree.get("problem", {})
    if KEYS in datasets:
        return 6 if splines.get("corners") else KEYED_VERSION
    if _SAMPLES in problem or (problem.get("domain") or {}).get("kind") == "curves":
        return 4
    is_solid = bool(splines) and len(splines["grid"]["shape"]) == 3
    if _WALLS in problem or splines.get("kinds") is not None or is_solid:
        return 3
    return 2 if splines else 1


def lattice_tree(lattice: Lattice) -> Tree:
    return {
        "grid": {
            "shape": np.array(lattice.shape, dtype=np.int64),
            "origin": np.array(lattice.origin, dtype=np.float64),
            "spacing": np.array(lattice.spacing, dtype=np.float64),
        },
        **{"xyz"[axis]: lattice.coordinates(axis) for axis in range(lattice.dim)},
    }


def lattice_from(tree: Tree) -> Lattice:
    shape, origin, spacing = (tree["grid"][name] for name in ("shape", "origin", "spacing"))
    if not (1 <= len(shape) == len(origin) == len(spacing) <= 3 and np.all(spacing > 0)):
        raise ValueError("/grid does not describe a grid")
    lattice = Lattice(tuple(map(int, shape)), tuple(map(float, origin)), tuple(map(float, spacing)))
    for axis, name in enumerate("xyz"[: lattice.dim]):
        tolerance = _COORDINATE_TOLERANCE * spacing[axis]
        if np.shape(tree[name]) != (shape[axis],) or not np.allclose(
            tree[name], lattice.coordinates(axis), rtol=1e-15, atol=tolerance
        ):
            raise ValueError(f"/{name} does not match /grid")
    return lattice


@frozen
class _UnstoredFunction:
    """Stands in for a Python function, which a file can't hold."""

    role: str

    def __call__(self, *coordinates: object) -> NoReturn:
        role = self.role + {"neumann": " condition", "robin": " coefficient"}.get(self.role, "")
        raise InputError(f"the {role} was a Python function, which the file does not hold")


class _UnstoredDomain(Domain):
    def __init__(self, bounds: tuple[tuple[float, float], ...], description: str) -> None:
        self._bounds, self.description = bounds, description

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return self._bounds

    def boundary(self) -> NoReturn:
        _UnstoredFunction("domain")()

    def intervals(self) -> NoReturn:
        _UnstoredFunction("domain")()

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        _UnstoredFunction("domain")()


def lost_parts(problem: Problem) -> list[str]:
    """The parts of a loaded problem that were Python functions, and so were not stored."""
    parts = vars(problem) | vars(problem.walls)
    lost = [name for name, part in parts.items() if isinstance(part, _UnstoredFunction)]
    return ["domain", *lost] if isinstance(problem.domain, _UnstoredDomain) else lost


def problem_tree(problem: Problem) -> Tree:
    domain = problem.domain
    record = None if isinstance(domain, _UnstoredDomain) else to_record(domain)
    functions = ["domain"] if record is None else []
    tree: Tree = {
        "description": domain.description,
        "bounds": np.array(domain.bounds, dtype=np.float64),
        "domain": record,
        "python_functions": functions,
    }
    for name in _COEFFICIENTS:
        coefficient = getattr(problem, name)
        if isinstance(coefficient, Expression):
            tree[name] = coefficient.text
        elif isinstance(coefficient, Interpolant):
            stored = {key: getattr(coefficient, key) for key in ("values", "degree", "text")}
            tree.setdefault(_SAMPLES, {})[name] = stored
        elif coefficient is not None:
            functions.append(name)
    if walls := problem.walls:
        given = {name: getattr(walls, name) for name in _WALL_FUNCTIONS}
        functions += [n for n, f in given.items() if callable(f) and not isinstance(f, Expression)]
        tree[_WALLS] = {name: text for name, text in walls.texts.items() if name not in functions}
    return tree


def problem_from(tree: Tree) -> Problem:
    def coefficient(name: str, texts: Tree = tree) -> Coefficient | None:
        if name in tree["python_functions"]:
            return _UnstoredFunction(name)
        if stored := tree.get(_SAMPLES, {}).get(name):
            return Interpolant(bounds=domain.bounds, **stored)
        return Expression(texts[name]) if name in texts else None

    domain: Domain
    if "domain" in tree["python_functions"]:
        bounds = tuple((float(low), float(high)) for low, high in tree["bounds"])
        domain = _UnstoredDomain(bounds, tree["description"])
    else:
        domain = from_record(tree["domain"])
    texts = tree.get(_WALLS, {})
    walls = WallConditions(
        "all" if texts.get("neumann") == "all" else coefficient("neumann", texts),
        coefficient("robin", texts),
        make_periodic(texts.get("periodic"), domain.dim),
        make_symmetry(texts.get("symmetry"), domain.dim),
    )
    coefficients: dict[str, Any] = {name: coefficient(name) for name in _COEFFICIENTS}
    return Problem(domain, **coefficients, walls=walls)

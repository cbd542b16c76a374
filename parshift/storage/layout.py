"""What every result file holds, whatever its kind: the grid and the problem, as nested dicts.

The problem is stored in full, except for the parts that were Python functions.
"""

from collections.abc import Collection
from typing import Any, NoReturn, TypeAlias

import numpy as np

from parshift.errors import InputError
from parshift.expressions import Expression, split_brackets
from parshift.frozen import frozen
from parshift.geometry.cell import Cell
from parshift.geometry.domain import Domain, Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.records import from_record, to_record
from parshift.problem.problem import FUNCTIONS, Problem
from parshift.problem.tensors import Tensor, Vector, diagonal_rows
from parshift.problem.walls.conditions import WallConditions, make_periodic, make_symmetry
from parshift.storage.samples import Interpolant

Tree: TypeAlias = dict[str, Any]
"""An HDF5 group. Trees become subgroups, arrays and lists of strings become datasets, and numbers
and strings become attributes. None is left out."""

FORMAT_VERSION = 7
KEYED_VERSION = 5
"""From this one on, spline coefficients come with their keys."""
SPLINES, COEFFICIENTS, KEYS = "splines", "spline_coefficients", "spline_keys"
INSIDE = "inside"
_WALLS, _SAMPLES = "walls", "samples"
_WALL_FUNCTIONS = ("neumann", "robin")
_OPERATOR = "operator"
_COORDINATE_TOLERANCE = 1e-9
"""In spacings: a file whose coordinates are further from its grid's counts as damaged."""


def format_version(tree: Tree, datasets: Collection[str]) -> int:
    """The oldest that holds all of a result, so that older releases read whatever they can."""
    splines, problem = tree.get(SPLINES) or {}, tree.get("problem", {})
    if _OPERATOR in problem or "branches" in tree:
        return 7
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


def lattice_of_grid(grid: Tree) -> Lattice:
    shape, origin, spacing = (grid[name] for name in ("shape", "origin", "spacing"))
    if not (1 <= len(shape) == len(origin) == len(spacing) <= 3 and np.all(spacing > 0)):
        raise ValueError("/grid does not describe a grid")
    return Lattice(tuple(map(int, shape)), tuple(map(float, origin)), tuple(map(float, spacing)))


def lattice_from(tree: Tree) -> Lattice:
    lattice = lattice_of_grid(tree["grid"])
    shape, spacing = lattice.shape, lattice.spacing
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
    given = *problem.coefficients, problem.walls.neumann, problem.walls.robin
    parts = (getattr(each, "function", each) for each in given)  # A skew cell wraps functions.
    lost = list(dict.fromkeys(x.role for x in parts if isinstance(x, _UnstoredFunction)))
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
    for name, coefficient in problem.named_coefficients.items():
        if isinstance(coefficient, Expression) or getattr(coefficient, "is_written", False):
            tree[name] = coefficient.text
        elif isinstance(coefficient, Interpolant):
            stored = {key: getattr(coefficient, key) for key in ("values", "degree", "text")}
            tree.setdefault(_SAMPLES, {})[name] = stored
        else:
            functions.append(name)
    if walls := problem.walls:
        given = {name: getattr(walls, name) for name in _WALL_FUNCTIONS}
        functions += [n for n, f in given.items() if callable(f) and not isinstance(f, Expression)]
        tree[_WALLS] = {name: text for name, text in walls.texts.items() if name not in functions}
    operator = {
        "magnetic": np.array(problem.magnetic) if problem.magnetic else None,
        "bloch": np.array(problem.bloch) if problem.bloch else None,
        "lattice": problem.cell.vectors if problem.cell else None,
        "revolve": problem.revolve,
        "has_axis": walls.has_axis or None,
        "has_tensor": isinstance(problem.diffusion, Tensor) or None,
        "has_vector_potential": bool(problem.vector_potential) or None,
    }
    if given := {name: value for name, value in operator.items() if value is not None}:
        tree[_OPERATOR] = given
    return tree


def _from_text(text: str, is_tensor: bool) -> Expression | Vector | Tensor:
    if (entries := split_brackets(text)) is None:
        return Expression(text)
    if not is_tensor:
        return Vector(tuple(map(Expression, entries)))
    diagonal = diagonal_rows(entries)
    rows = (split_brackets(x) or plain for x, plain in zip(entries, diagonal, strict=True))
    return Tensor(tuple(Vector(tuple(map(Expression, row))) for row in rows))


def problem_from(tree: Tree) -> Problem:
    def coefficient(name: str, texts: Tree = tree) -> Any:
        if name in tree["python_functions"]:
            lost = _UnstoredFunction(name.replace("_", " "))
            return Vector((lost,) * domain.dim) if name == "vector_potential" else lost
        if stored := tree.get(_SAMPLES, {}).get(name):
            return Interpolant(bounds=domain.bounds, **stored)
        return _from_text(texts[name], name == "diffusion") if name in texts else None

    domain: Domain
    if "domain" in tree["python_functions"]:
        bounds = tuple((float(low), float(high)) for low, high in tree["bounds"])
        domain = _UnstoredDomain(bounds, tree["description"])
    else:
        domain = from_record(tree["domain"])
    texts, operator = tree.get(_WALLS, {}), tree.get(_OPERATOR, {})
    walls = WallConditions(
        "all" if texts.get("neumann") == "all" else coefficient("neumann", texts),
        coefficient("robin", texts),
        make_periodic(texts.get("periodic"), domain.dim),
        make_symmetry(texts.get("symmetry"), domain.dim),
        bool(operator.get("has_axis")),
    )
    fields = {name: coefficient(name) for name in FUNCTIONS}
    fields |= {name: tuple(map(float, operator.get(name, ()))) for name in ("magnetic", "bloch")}
    problem = Problem(domain, **fields, walls=walls, revolve=operator.get("revolve"))
    if "lattice" not in operator:
        return problem
    domain.description = tree["description"]
    return problem.in_cell(Cell(operator["lattice"]))

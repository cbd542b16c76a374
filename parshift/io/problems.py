"""A problem as a result file holds it: complete, except for what was Python code."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.geometry.domain import Domain, Sample
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.records import from_record, to_record
from parshift.io.tree import Tree
from parshift.problem import Coefficient, Problem

_COEFFICIENTS = ("potential", "density", "diffusion")


@dataclass(frozen=True)
class _LostFunction:
    """Stands in for a Python function, which a file can't hold."""

    role: str

    def __call__(self, *coordinates: object) -> NoReturn:
        raise InputError(f"the {self.role} was a Python function, which the file does not hold")


class _LostDomain(Domain):
    def __init__(self, bounds: tuple[tuple[float, float], ...], description: str) -> None:
        self._bounds, self.description = bounds, description

    @property
    def bounds(self) -> tuple[tuple[float, float], ...]:
        return self._bounds

    def sample(self, lattice: Lattice, patch: Patch) -> Sample:
        _LostFunction("domain")()


def lost_parts(problem: Problem) -> list[str]:
    """The parts of a loaded problem that were Python functions."""
    lost = [name for name in _COEFFICIENTS if isinstance(getattr(problem, name), _LostFunction)]
    return ["domain", *lost] if isinstance(problem.domain, _LostDomain) else lost


def problem_tree(problem: Problem) -> Tree:
    domain = problem.domain
    record = None if isinstance(domain, _LostDomain) else to_record(domain)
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
        elif coefficient is not None:
            functions.append(name)
    return tree


def problem_from(tree: Tree) -> Problem:
    def coefficient(name: str) -> Coefficient | None:
        if name in tree["python_functions"]:
            return _LostFunction(name)
        return Expression(tree[name]) if name in tree else None

    domain: Domain
    if "domain" in tree["python_functions"]:
        bounds = tuple((float(low), float(high)) for low, high in tree["bounds"])
        domain = _LostDomain(bounds, tree["description"])
    else:
        domain = from_record(tree["domain"])
    return Problem(domain, **{name: coefficient(name) for name in _COEFFICIENTS})

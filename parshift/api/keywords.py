"""SHIM: call parshift.api.problem.make_problem(domain, comm, box=box, ...) instead."""

from typing import Any

from parshift.api import problem
from parshift.problem.problem import Problem


def make_problem(domain: Any, box: Any, comm: Any, **keywords: Any) -> Problem:
    return problem.make_problem(domain, comm, box=box, **keywords)

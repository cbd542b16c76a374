"""A problem for `solve --accuracy`, with each kind of selection and the indices that it takes."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.attempts import Outline
from benchmarks.calibration.published import Known


class Problem(NamedTuple):
    name: str
    domain: str | Outline
    known: Known
    """From the lowest eigenvalue on."""
    indices: range
    """Those that the selection must return."""
    keywords: dict[str, Any]
    accuracies: tuple[float, ...] = ()
    """In place of the usual three, where those would take too long."""


def by_lowest(name: str, domain: str | Outline, known: Known, **keywords: Any) -> Problem:
    count = min(len(known.eigenvalues), 10)
    return Problem(name, domain, known, range(1, count + 1), {**keywords, "lowest": count})


def _selecting(problem: Problem, first: int, last: int, **selection: Any) -> Problem:
    keywords = {key: value for key, value in problem.keywords.items() if key != "lowest"}
    return problem._replace(
        name=f"{problem.name}-{next(iter(selection))}-{first}",
        indices=range(first, last + 1),
        keywords=keywords | selection,
    )


def by_index(problem: Problem, first: int, last: int) -> Problem:
    return _selecting(problem, first, last, index=(first, last))


def by_interval(problem: Problem, first: int, last: int) -> Problem:
    values = problem.known.eigenvalues
    below, last = _widest_gap(values, first - 1), _widest_gap(values, last)
    ends = tuple((values[at - 1] + values[at]) / 2 for at in (below, last))
    return _selecting(problem, below + 1, last, between=ends)


def by_shift(problem: Problem, first: int, last: int) -> Problem:
    values = problem.known.eigenvalues
    below, last = _widest_gap(values, first - 1), _widest_gap(values, last)
    middle = (values[below] + values[last - 1]) / 2
    return _selecting(problem, below + 1, last, shift=middle, count=last - below)


def _widest_gap(values: list[float], near: int) -> int:
    """How many values lie below it. A selection that ends there does not depend on the bars."""
    return near - 1 + int(np.argmax(np.diff(values[near - 2 : near + 2])))

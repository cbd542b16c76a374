"""A parameter, and what it does to a problem: how much, and whether it moves anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions import Expression
from parshift.expressions.tree import Tree
from parshift.geometry.grids import longest_side
from parshift.geometry.records import to_record
from parshift.parallel import on_root
from parshift.problem.features import sampled
from parshift.problem.poles import interface_levels
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import rounding_distance
from parshift.storage.checksums import digest

STEP = 1e-5
"""A share of `Parameter.unit`. It balances a central difference's rounding and truncation."""
_MOST_CHANGE = 1e-3
"""If that step changes the coefficients by a larger share, the unit is made smaller."""
_LEAST_CHANGE, _GROWTH = 1e-8, 1e3 ** np.arange(1, 11)
"""If that step changes the coefficients by a smaller share, units this much larger are tried."""


class Parameter(NamedTuple):
    name: str
    value: float
    problem: Problem
    problem_at: Callable[[float], Problem]
    """Collective. It raises InputError for a value out of range."""
    unit: float
    """The parameter's scale: a change of this size alters the problem substantially."""

    @classmethod
    def of(
        cls,
        name: str,
        value: float,
        problem: Problem,
        problem_at: Callable[[float], Problem],
        comm: MPI.Comm,
    ) -> "Parameter":
        """Estimate the parameter's scale. Collective.

        A value near 0 does not show the scale. So if a step barely changes the coefficients, a
        larger scale is taken, provided that the change is still linear there. If it changes them
        greatly, a smaller one is taken.
        """
        unit = max(abs(value), min(longest_side(problem.domain), 1.0))

        def change(unit: float) -> float:
            other = problem_at(value + STEP * unit)
            return on_root(comm, lambda: _relative_change(problem, other))

        try:
            first = found = change(unit)
            while _MOST_CHANGE < found < np.inf and unit > max(1e-3 * abs(value), 1e-100):
                found = change(unit := unit / 10)
            for larger in (unit * _GROWTH).tolist() if first < _LEAST_CHANGE else ():
                if (found := change(larger)) >= _LEAST_CHANGE:
                    is_linear = found < np.inf and abs(change(larger / 2) / found - 0.5) < 0.01
                    unit = larger if is_linear else unit
                    break
        except InputError:
            pass
        return cls(name, value, problem, problem_at, unit)


class Coefficients(NamedTuple):
    """The last two axes are for the points and the modes."""

    diffusion: Floats
    field: Floats
    potential: Floats
    density: Floats

    @classmethod
    def of(cls, problem: Problem, points: Floats, like: Problem, m: Any) -> "Coefficients":
        """The Bloch vector is taken in the zone that is nearest to that of the problem `like`."""
        diffusion, (potential, density, _) = problem.tensors_at(points), problem.values_at(points)
        lengths = [np.ptp(each.domain.bounds, axis=1) / (2 * np.pi) for each in (problem, like)]
        turns = np.rint(like.gauge.wave * lengths[1] - problem.gauge.wave * lengths[0])
        shift = np.isin(range(len(points)), problem.walls.periodic) * turns / lengths[0]
        field, potential = problem.gauge.sampled(points) - shift[:, None], potential[:, None]
        if m is not None:
            a_phi = problem.azimuthal_potential
            waves = m / np.maximum(points[0], 1e-30)[:, None]
            waves = waves - (sampled(a_phi, points)[:, None] if a_phi else 0.0)
            potential = potential + diffusion[0, 0, :, None] * waves**2
        return cls(diffusion[..., None], field[..., None], potential, density[:, None])


def breaks_of(problem: Problem, *functions: object) -> list[Tree]:
    """The levels at whose zeros some of its functions may jump or have a kink."""
    trees = (each.tree for each in functions if isinstance(each, Expression))
    return [level for tree in trees for level in interface_levels(tree, problem.domain.bounds)]


def is_in_place(problem: Problem, other: Problem) -> bool:
    """Whether they have the same walls, interfaces and poles. Rank-local."""

    def places(each: Problem) -> list[object]:
        record, walls = to_record(each.domain), each.walls
        return [
            digest(record) if record else id(getattr(each.domain, "_inside", each.domain)),
            each.domain.bounds,
            getattr(walls.neumann, "tree", None),
            breaks_of(each, *each.coefficients, walls.robin),
            each.poles.points.shape,
        ]

    distance = rounding_distance(problem.domain)
    return places(problem) == places(other) and bool(
        (np.abs(problem.poles.points - other.poles.points) <= distance).all()
    )


def _relative_change(problem: Problem, other: Problem) -> float:
    """The largest relative change of a coefficient; infinite if a wall, interface or pole moves."""
    if not is_in_place(problem, other):
        return np.inf
    wave, bounds = 1 / longest_side(problem.domain), np.array(problem.domain.bounds)
    # A uniform field's A is linear, so two corners of the box show it.
    points = problem.survey.interior.points if problem.varies else bounds

    def fields(each: Problem) -> list[Floats]:
        alpha = sampled(each.walls.robin, points) if each.walls.robin else np.zeros(1)
        return [*Coefficients.of(each, points, problem, None), alpha]

    def largest(values: Floats) -> float:
        return float(np.fmax.reduce(np.abs(values), axis=None, initial=0.0))

    pairs = zip(fields(problem), fields(other), strict=True)
    sizes, changes = np.transpose([(largest(old), largest(new - old)) for old, new in pairs])
    # A, V and α may be 0, and are then measured against the diffusion's term in a long wave.
    sizes += [0, wave, sizes[0] * wave**2, 0, sizes[0] * wave]
    return float((changes / np.maximum(sizes, 1e-300)).max())

"""Sections of spline modes, on a grid that is as fine as the figure."""

from functools import cache

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.evaluation.eigenfunctions import Eigenfunctions
from parshift.geometry.lattice import Lattice, Patch
from parshift.pictures.painting import Section
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.storage.layout import lost_parts

_MOST_CELLS = {1: 4096, 2: 512, 3: 192}
"""By dimension, along an axis."""


def from_splines(
    splines: Eigenfunctions, coarse: Lattice, sections: dict[int, list[Section]]
) -> tuple[Lattice, dict[int, list[Section]]]:
    """A finer grid that has the nodes of the coarse one, and each mode's sections on that."""
    factor = _MOST_CELLS[coarse.dim] // (max(coarse.shape) - 1)
    if factor < 2:
        return coarse, sections
    shape = tuple((count - 1) * factor + 1 for count in coarse.shape)
    fine = Lattice(shape, coarse.origin, tuple(step / factor for step in coarse.spacing))

    @cache
    def on_plane(plane: tuple[int, ...], nodes: Patch) -> dict[int, Section]:
        """All the modes that have this section are evaluated together."""
        numbers = [k for k, own in sections.items() if any(s.nodes == nodes for s in own)]
        patch = tuple(range(factor * line[0], factor * line[-1] + 1) for line in nodes)
        points = np.reshape(
            fine.points(np.meshgrid(*patch[::-1], indexing="ij")[::-1]), (fine.dim, -1)
        )
        inside, walls = _inside_and_fixed_walls(splines.problem, fine, patch)
        found = splines.at(numbers, np.hstack([points, walls]))[0].T
        values, at_walls = np.split(found, [points.shape[1]], axis=1)
        values = values.reshape(-1, *(len(patch[axis]) for axis in plane[::-1]))
        inside = values.any(axis=0) if inside is None else inside.reshape(values.shape[1:])
        if fine.dim > 1:  # A curve shows the values at its ends too.
            values = values * inside
        errors = np.abs(at_walls).max(axis=1, initial=0)
        return {
            k: Section(plane, patch, each, inside, error)
            for k, each, error in zip(numbers, values, errors, strict=True)
        }

    return fine, {k: [on_plane(s.plane, s.nodes)[k] for s in own] for k, own in sections.items()}


def _inside_and_fixed_walls(
    problem: Problem, lattice: Lattice, patch: Patch
) -> tuple[Mask | None, Floats]:
    """The nodes inside, and (dim, n) points at which u should be 0, as far as a file has them."""
    lost, no_points = lost_parts(problem), np.empty((lattice.dim, 0))
    if "domain" in lost:
        return None, no_points
    sample = problem.domain.sample(lattice, patch)
    if "neumann" in lost:
        return sample.inside, no_points
    places = np.hstack([cuts.places(sample.inside.shape, k) for k, cuts in enumerate(sample.cuts)])
    points = np.array(lattice.points(places + [[line.start] for line in patch]))
    return sample.inside, points[:, problem.walls.kinds(problem.domain, points) == Kind.FIXED]

"""A function's values on a plane of a window, from its nodes or from its splines.

Each function here is collective if the fields or the splines that it reads are.
"""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from parshift.arrays import Floats, Mask
from parshift.evaluation.eigenfunctions import Eigenfunctions
from parshift.geometry.lattice import Lattice, Patch
from parshift.pictures.painting import Section
from parshift.pictures.window import Plane, Window
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind
from parshift.storage.fields import Fields
from parshift.storage.layout import lost_parts

Terms: TypeAlias = Sequence[tuple[Fields, Sequence[int]]]
"""A sum of functions on one grid: some fields, each with the numbers that are taken from it."""

_MOST_NODES = {1: 20_001, 2: 513, 3: 257}
"""By dimension, along each axis: about what a figure resolves. Every rank holds these nodes."""
_MOST_CELLS = {1: 4096, 2: 512, 3: 192}
"""By dimension, along an axis of the grid on which splines are evaluated."""


def node_section(problem: Problem, terms: Terms, window: Window, plane: Plane) -> Section:
    """A section between two layers of nodes is interpolated linearly."""
    lattice = terms[0][0].lattice
    lines = [_subsampled(lattice, window, axis) for axis in plane.axes]
    shape = [len(line) for line in reversed(lines)]
    values, weights = np.zeros(shape, terms[0][0].dtype), np.zeros(shape)
    for nodes, weight in _layers(lattice, plane, lines):
        for fields, numbers in terms:
            found, inside = fields.subsample(numbers, nodes)
            values += weight * found.reshape(shape)
        weights += weight * inside.reshape(shape)
    if not problem.walls.are_all_fixed:  # The zeros beyond a free wall are not values.
        values[weights > 0] /= weights[weights > 0]
    return Section(plane, tuple(map(lattice.coordinates, plane.axes, lines)), values, weights > 0)


def _subsampled(lattice: Lattice, window: Window, axis: int) -> range:
    """With a step beyond the window, so that all its pixels lie between nodes."""
    nodes = window.nodes(axis, lattice.shape[axis] - 1)
    step = math.ceil((len(nodes) - 1) / (_MOST_NODES[lattice.dim] - 1))
    return range(max(nodes.start - step, 0), min(nodes.stop + step, lattice.shape[axis]), step)


def _layers(lattice: Lattice, plane: Plane, lines: list[range]) -> list[tuple[Patch, float]]:
    """The nodes in the plane or on its two sides, and their weights."""
    if lattice.dim < 3:
        return [(tuple(lines), 1.0)]
    axis = 3 - sum(plane.axes)
    place = (plane.level - lattice.origin[axis]) / lattice.spacing[axis]
    place = min(max(place, 0), lattice.shape[axis] - 1)
    return [
        ((*lines[:axis], range(layer, layer + 1), *lines[axis:]), weight)
        for layer in (math.floor(place), math.floor(place) + 1)
        if (weight := 1 - abs(place - layer)) > lattice.tolerance(axis)
    ]


def refinement(lattice: Lattice, window: Window, plane: Plane) -> float:
    """How many times as fine as the lattice a figure is."""
    cells = window.shares * (np.array(lattice.shape) - 1)
    return _MOST_CELLS[lattice.dim] / float(cells[list(plane.axes)].max())


def spline_sections(
    splines: Eigenfunctions, numbers: Sequence[int], coarse: Lattice, window: Window, plane: Plane
) -> dict[int, Section]:
    """On a grid as fine as the figure, which has the nodes of the coarse one if it is finer."""
    factor = refinement(coarse, window, plane)
    cells = [math.ceil((int(factor) or factor) * (coarse.shape[axis] - 1)) for axis in plane.axes]
    fine, patch = window.grid(plane, cells)
    points = np.reshape(fine.points(np.meshgrid(*patch[::-1], indexing="ij")[::-1]), (fine.dim, -1))
    inside, walls = _inside_and_fixed_walls(splines.problem, fine, patch)
    found = splines.at(numbers, np.hstack([points, walls]))[0].T
    values, at_walls = np.split(found, [points.shape[1]], axis=1)
    values = values.reshape(-1, *(len(patch[axis]) for axis in plane.axes[::-1]))
    inside = values.any(axis=0) if inside is None else inside.reshape(values.shape[1:])
    if fine.dim > 1:  # A curve shows the values at its ends too.
        values = values * inside
    errors = np.abs(at_walls).max(axis=1, initial=0)
    lines = tuple(fine.coordinates(axis, patch[axis]) for axis in plane.axes)
    return {
        number: Section(plane, lines, each, inside, error)
        for number, each, error in zip(numbers, values, errors, strict=True)
    }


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

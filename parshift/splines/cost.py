"""The size of a spline space and the cost of a solve on it, before any cell is cut."""

import math

import numpy as np

from parshift.arrays import Mask
from parshift.problem.walls.solid import Solid
from parshift.splines.spec import SplineSpec

_CELL_WORK = {1: 50, 2: 50, 3: 5000}
"""By dimension, the work of a cut or a halved cell, as measured."""
_FLOPS_PER_ENTRY = 1e4
"""Each factorisation of a solve may take this many, in the time that one entry of A takes."""
_LEVEL_OVERLAP = 1.7
"""In a refined solid, B-splines have about this many times as many neighbours: on other levels."""
_BYTES_PER_ENTRY = {1: 150, 2: 150, 3: 300}
"""Of A, at the peak of assembly. It decides only whether a grid is refused as too large."""


def work(spec: SplineSpec, more_halved: float = 0.0, more_unknowns: float = 0.0) -> float:
    """The cost of a solve on a space, or on one with more halved cells and unknowns than it has.

    The unit is the time that an entry of A takes to assemble and to use, under a microsecond. To
    the entries come the cells that need quadrature rules of their own, and the flops of nested
    dissection, about 10 s³ for a separator of s unknowns (George, SIAM J. Numer. Anal. 10, 1973).
    """
    mesh, degree, dim = spec.mesh, spec.degree, spec.mesh.dim
    unknowns = (own := expected_unknowns(spec)) + more_unknowns
    # On a line, a cell's quadrature costs more than its few entries do.
    entries = expected_entries(spec) * unknowns / own * (2 * degree + 1 if dim == 1 else 1)
    cut = spec.shape.measures()[1] / mesh.lattice.cell_volume ** (1 - 1 / dim)
    cells = cut + sum(map(len, mesh.refined)) + more_halved
    separator = degree * unknowns ** (1 - 1 / dim)
    return float(entries + _CELL_WORK[dim] * cells + 10 * separator**3 / _FLOPS_PER_ENTRY)


def expected_bytes(spec: SplineSpec) -> float:
    """On all ranks together."""
    return _BYTES_PER_ENTRY[spec.mesh.dim] * expected_entries(spec)


def expected_unknowns(spec: SplineSpec) -> float:
    """The cells inside, a layer of p / 2 cells along the wall, and what refinement adds."""
    mesh, shape = spec.mesh, spec.shape
    if isinstance(shape, Solid):
        inside = _covering_splines(shape.occupancy, mesh.shape, spec.degree)
    else:
        (volume, boundary), cell = shape.measures(), mesh.lattice.cell_volume
        layer = boundary * cell ** (1 / mesh.dim) * (spec.degree + mesh.dim - 1) / 2
        inside = (volume + layer) / cell
    if mesh.dim == 2:
        inside = min(inside, math.prod(n + spec.degree for n in mesh.shape))
    if mesh.dim < 3:
        return inside + mesh.dim * sum(map(len, mesh.refined))
    # A finer B-spline is an unknown only if all its support has been halved.
    return inside + 7 * sum(len(mesh.eroded(cells, spec.degree // 2)) for cells in mesh.refined)


def expected_entries(spec: SplineSpec) -> float:
    """Of A. On a grid of few cells, most B-splines are near its ends and have fewer neighbours."""
    width = 2 * spec.degree + 1
    if spec.mesh.dim < 3:
        return expected_unknowns(spec) * width**spec.mesh.dim
    fewer = spec.degree * (spec.degree + 1) / (np.array(spec.mesh.shape) + spec.degree)
    overlap = _LEVEL_OVERLAP if spec.mesh.refined else 1
    return expected_unknowns(spec) * float(np.prod(width - fewer)) * overlap


def _covering_splines(occupancy: Mask, cells: tuple[int, ...], degree: int) -> float:
    """About how many B-splines of a grid meet the marked part of its box."""
    covered = occupancy.astype(np.float32)
    for count, samples in zip(cells, occupancy.shape, strict=True):
        # In cells: the middles of the samples, and those of some B-splines' supports.
        middles = (np.arange(samples) + 0.5) * count / samples
        centres = np.linspace(0, count + degree - 1, min(count + degree, samples))
        centres -= (degree - 1) / 2
        meets = np.abs(middles[:, None] - centres) <= (degree + 1 + count / samples) / 2
        covered = np.tensordot(covered, meets.astype(np.float32), (0, 0))
    return float(np.mean(covered > 0)) * math.prod(count + degree for count in cells)

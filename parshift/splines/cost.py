"""The size of a spline space and the cost of a solve on it, before any cell is cut."""

import math

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.problem.walls.solid import Solid
from parshift.splines.mesh import Mesh
from parshift.splines.spec import Region, SplineSpec

_FACTOR_BYTES = 90
"""Nested dissection leaves about 7 s² entries of 13 bytes, for a largest separator of s."""
_CELL_WORK = {1: 50, 2: 50, 3: 300}
"""By dimension, the work of a cut or a halved cell, as measured."""
_UNKNOWN_WORK = 70
"""In a solid, the work of an unknown beside that of its entries, as measured."""
_FLOPS_PER_ENTRY = 1e4
"""The flops of a factorisation that cost a solve as much time as one entry of A does."""
_NEW_UNKNOWNS = 5.0
"""For each halved cell of a solid. It is 7 within a large patch."""
_MOST_SAMPLES = 500
"""Of the halved cells of a level, to find the share of them that meets a solid."""
_LEVEL_OVERLAP = 1.15
"""The factor by which overlaps with other levels lengthen the rows of a refined solid."""
_PLANE_BYTES_PER_ENTRY, _SOLID_BYTES_PER_ENTRY, _SOLID_BYTES_PER_UNKNOWN = 150, 40, 600
"""At the peak of a solve. They decide only which spaces count as too large."""
COMPLEX_BYTES = 4.5
"""A factor on all of these for a complex problem, whose real form has four times the entries."""
SOLID_BYTES_PER_WORK = 35
"""Roughly, to turn a limit on memory into one on work."""


def work(spec: SplineSpec, more_halved: float = 0.0, more_unknowns: float = 0.0) -> float:
    """The cost of a solve on a space, or on one with more halved cells and unknowns than it has.

    The unit is the time that an entry of A takes to assemble and to use, under a microsecond. To
    the entries come the cells that need quadrature rules of their own. A solid is left to
    multigrid, whose cost is linear. In the plane there are the flops of nested dissection, about
    10 s³ for a separator of s unknowns (George, SIAM J. Numer. Anal. 10, 1973).
    """
    mesh, degree, dim = spec.mesh, spec.degree, spec.mesh.dim
    if dim == 3:
        halved = halved_cells(spec.shape, mesh).sum() + more_halved
        unknowns, entries = _unrefined_size(spec)
        plain = _entry_work(degree) * entries + _UNKNOWN_WORK * unknowns
        return float(plain + _CELL_WORK[dim] * _cut_cells(spec) + halving_work(degree) * halved)
    unknowns = (own := expected_unknowns(spec)) + more_unknowns
    # On a line, a cell's quadrature costs more than its few entries do.
    entries = expected_entries(spec) * unknowns / own * (2 * degree + 1 if dim == 1 else 1)
    cells = _cut_cells(spec) + sum(map(len, mesh.refined)) + more_halved
    separator = degree * unknowns ** (1 - 1 / dim)
    entries += corner_work(spec.corners.radii[spec.corners.corner], degree)
    return float(entries + _CELL_WORK[dim] * cells + 10 * separator**3 / _FLOPS_PER_ENTRY)


def corner_work(radii: Integers, degree: int) -> float:
    """Of corner functions with these radii, as measured."""
    return float(0.75 * (radii @ radii) * (degree + 1) ** 2)


def halving_work(degree: int) -> float:
    """What one more halved cell adds in a solid. About two of its children are cut."""
    entries = _NEW_UNKNOWNS * _LEVEL_OVERLAP * (2 * degree + 1) ** 3
    return _entry_work(degree) * entries + _UNKNOWN_WORK * _NEW_UNKNOWNS + 2 * _CELL_WORK[3]


def _entry_work(degree: int) -> float:
    """In a solid. At high degrees multigrid takes larger blocks and more steps."""
    return float(max(degree / 4, 1) ** 1.3)


def halved_cells(solid: Region, mesh: Mesh) -> Floats:
    """For each level, about how many of a mesh's halved cells meet the solid."""
    assert isinstance(solid, Solid)
    counts, samples = [], np.array(solid.occupancy.shape)
    for level, cells in enumerate(mesh.refined):
        some = cells[:: len(cells) // _MOST_SAMPLES + 1]
        corners = (some[:, None] + mesh.children(0 * some[:1])) * 0.5**level / mesh.shape
        places = np.minimum(corners * samples, samples - 1).astype(np.intp)
        share = solid.occupancy[tuple(places.T)].any(axis=0).mean() if len(some) else 0
        # The occupancy is too coarse to tell whether the small cells at a wall lie inside.
        counts.append(len(cells) * max(share, 0.75 * (max(mesh.shape) << level > samples.max())))
    return np.array(counts)


def expected_bytes(spec: SplineSpec, is_uniform: bool) -> float:
    """Of a solve for a few pairs, on all ranks together.

    With uniform coefficients, a solid stores only the rows that reach a wall or a finer cell.
    """
    entries, degree = expected_entries(spec), spec.degree
    if spec.mesh.dim < 3:
        return _PLANE_BYTES_PER_ENTRY * entries
    if is_uniform:
        unknowns, unrefined = _unrefined_size(spec)
        entries -= unrefined * max(1 - (degree + 1) * _cut_cells(spec) / unknowns, 0)
    return _SOLID_BYTES_PER_ENTRY * entries + _SOLID_BYTES_PER_UNKNOWN * expected_unknowns(spec)


def slicing_bytes(spec: SplineSpec, kept_modes: float) -> float:
    """What spectrum slicing adds in a solid: the factor, and the modes that are kept."""
    unknowns = expected_unknowns(spec)
    factor = _FACTOR_BYTES * (spec.degree * unknowns ** (2 / 3)) ** 2
    return float(factor + 8 * kept_modes * unknowns)


def _cut_cells(spec: SplineSpec) -> float:
    """Of level 0."""
    lattice = spec.mesh.lattice
    return float(spec.shape.measures()[1] / lattice.cell_volume ** (1 - 1 / lattice.dim))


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
    return inside + _NEW_UNKNOWNS * float(halved_cells(shape, mesh).sum())


def expected_entries(spec: SplineSpec) -> float:
    """Of A."""
    stencil = (2 * spec.degree + 1) ** spec.mesh.dim
    if spec.mesh.dim < 3:
        return float(expected_unknowns(spec) * stencil)
    added = _NEW_UNKNOWNS * halved_cells(spec.shape, spec.mesh).sum()
    return float(_unrefined_size(spec)[1] + added * stencil * _LEVEL_OVERLAP)


def _unrefined_size(spec: SplineSpec) -> tuple[float, float]:
    """The unknowns and the entries in a solid. B-splines near the grid's ends meet fewer others."""
    assert isinstance(spec.shape, Solid)
    degree, cells = spec.degree, spec.mesh.shape
    widths = 2 * degree + 1 - degree * (degree + 1) / (np.array(cells) + degree)
    unknowns = _covering_splines(spec.shape.occupancy, cells, degree)
    return unknowns, unknowns * float(widths.prod())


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

"""How thin a domain is between its fixed walls, as a cut mesh shows it.

A slab between fixed walls is twice as thick as its volume over their area. With one free wall it
acts as a slab of twice its thickness, which the same quotient gives. The result only steers the
choice of spaces and the search for eigenvalues.
"""

import math
from collections.abc import Callable
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers, Mask
from parshift.geometry.grids import lattice_for
from parshift.parallel import on_root
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.weyl import ThinBox
from parshift.splines.cutters import cut_mesh, quadrature_on
from parshift.splines.quadrature import Quadrature, SurfacePoints
from parshift.splines.spec import DEGREES, Region, SplineSpec, plain_mesh

_THIN = 8
"""A domain is thin if it is this many times as long as it is thick."""
_CELLS = {2: 24, 3: 4}
"""Along the longest side of the mesh."""
_SCATTER = 1.15
"""The thickness of a few cells' worth of a strip may be too large by this factor."""
_FILLED = 1.02
"""A prism is on average within this factor of being as thick as its box."""

_found: WeakKeyDictionary[Region, ThinBox | None] = WeakKeyDictionary()


def thin_box(problem: Problem, shape: Region, comm: MPI.Comm) -> ThinBox | None:
    """None unless the fixed walls are close together everywhere. Collective.

    A solid must be thin along an axis. A plane shape may also be oblique or bent.
    """

    def found() -> ThinBox | None:
        if shape not in _found:
            _found[shape] = _measured(problem, shape) if _may_be_thin(problem, shape) else None
        return _found[shape]

    return on_root(comm, found)


def _may_be_thin(problem: Problem, shape: Region) -> bool:
    sides = np.ptp(problem.domain.bounds, axis=1)
    if sides.max() > _THIN * sides.min():
        return True
    if len(sides) != 2:
        return False
    return bool((vanishes(shape.kinds) @ shape.wall_sizes) ** 2 > 4 * _THIN * shape.measures()[0])


def _measured(problem: Problem, shape: Region) -> ThinBox | None:
    domain, sides = problem.domain, np.ptp(problem.domain.bounds, axis=1)
    mesh = plain_mesh(problem, lattice_for(domain, _CELLS[domain.dim] + 1))
    spec = SplineSpec(shape, mesh, DEGREES[0])
    quadrature = quadrature_on(problem, spec, cut_mesh(problem, spec, mesh.whole), mesh.whole)
    volumes = quadrature.element_volumes

    def walls(is_counted: Callable[[Integers], Mask], axis: int | None = None) -> Floats:
        """Of each element: their measure, or that of their projection along an axis."""

        def sizes(at: SurfacePoints) -> Floats:
            share = 1 if axis is None else np.abs(at.normals[axis])
            return np.asarray(at.sizes * is_counted(at.kinds) * share)

        return quadrature.over_walls(sizes)

    # The inverses of the mean lengths along each axis, between the fixed walls and between all.
    of_fixed, of_all = (
        np.array([walls(each, axis).sum() for axis in range(domain.dim)]) / (2 * volumes.sum())
        for each in (vanishes, lambda kinds: kinds != Kind.INTERFACE)
    )
    waves = np.pi * np.minimum(of_fixed, 1 / sides)
    is_filled = (of_all * sides < _FILLED) | (_THIN * sides > sides.max())
    box = ThinBox(tuple(sides.tolist()), tuple(waves.tolist()), is_prism=bool(is_filled.all()))
    if domain.dim == 2:
        wave = _least_wave(quadrature, volumes, walls(vanishes))
        if wave > _SCATTER * box.least_wave:
            straight = math.pi / wave, float(volumes.sum()) * wave / math.pi
            box = ThinBox(straight, (wave, 0.0), is_prism=False)
    return box if max(box.least_waves) * max(box.sides) > _THIN * math.pi else None


def _least_wave(quadrature: Quadrature, volumes: Floats, walls: Floats) -> float:
    """π over the thickness where that is largest, or over its mean if it is about uniform."""
    nearby = quadrature.sums_nearby(np.column_stack([volumes, walls]), lambda rows: rows)
    nearby = nearby[nearby[:, 0] > 0]
    least, mean = (nearby[:, 1] / nearby[:, 0]).min(), walls.sum() / volumes.sum()
    return float(np.pi / 2 * (least if _SCATTER * least < mean else mean))

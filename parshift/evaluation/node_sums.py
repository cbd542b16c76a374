"""The integrals ∫ ρ uᵢ f uⱼ dx at order 2, by the rule in which the modes are orthonormal."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from parshift.arrays import Floats, Integers, Mask
from parshift.evaluation.eigenfunctions import INTEGRAND, Reflection
from parshift.expressions import Expression
from parshift.expressions.breaks import breaks
from parshift.geometry.domain import Domain
from parshift.geometry.inequalities.conditions import level_of
from parshift.geometry.lattice import Lattice, Patch
from parshift.geometry.sampling import values_at
from parshift.problem.problem import Coefficient, Problem
from parshift.problem.walls.folding import Folding
from parshift.problem.walls.shape import Shape, solved_shape
from parshift.stencil.coefficients import node_amounts, node_values
from parshift.stencil.cut_cells import CutCells
from parshift.storage.fields import Fields, slabs

_WORK_ARRAYS = 8
"""A slab's indices, points and weights take about the memory of this many functions."""
_SAMPLES_IN_A_CELL = {1: 1024, 2: 8, 3: 4}
"""By dimension, along each axis of a cell in which the function of a matrix element may jump."""


def node_sums(
    problem: Problem, fields: Fields, function: Coefficient, reflections: Sequence[Reflection]
) -> Floats:
    """Over this rank's nodes if `fields` is collective, and else over all. Rank-local."""
    lattice, count, domain, walls = fields.lattice, fields.count, problem.domain, problem.walls
    # The diffusion moves the zero at a Robin wall, and so decides which nodes have unknowns.
    diffusion = None if walls.robin is None else problem.diffusion
    problem = replace(problem, potential=None, diffusion=diffusion)
    shape = None if walls.are_all_fixed or domain.dim == 3 else solved_shape(domain, walls)
    patch = fields.patch if fields.collective else Folding(lattice, walls).lattice.whole
    sums = np.zeros((count, count))
    for slab in slabs(patch, count + _WORK_ARRAYS):
        values, inside = fields.box(slice(0, count), slab)
        nodes, centres, masses = _masses(problem, shape, lattice, slab, inside)
        means = sum(_cell_values(function, each, domain, lattice, centres) for each in reflections)
        rows = values[(..., *(nodes - [[line.start] for line in slab])[::-1])]
        sums += (rows * (masses * means)) @ rows.T
    return sums * lattice.cell_volume


def _masses(
    problem: Problem, shape: Shape | None, lattice: Lattice, slab: Patch, inside: Mask
) -> tuple[Integers, Floats | Integers, Floats]:
    """The nodes' indices, the points at which f is taken, and the masses per cell volume."""
    if not problem.walls.are_all_fixed:
        return CutCells(problem, shape, lattice, slab).masses()
    nodes = np.argwhere(inside).T[::-1] + [[line.start] for line in slab]
    return nodes, nodes, node_amounts(problem, lattice, nodes).mass


def _cell_values(
    function: Coefficient,
    reflection: Reflection,
    domain: Domain,
    lattice: Lattice,
    places: Floats | Integers,
) -> Floats:
    """f at the centres of cells, or its mean over those in which one of its comparisons changes."""
    image, dim = reflection.of(function), lattice.dim
    values = node_values(INTEGRAND, image, domain, lattice, places, True)
    is_crossed = np.zeros(len(values), dtype=bool)
    for tree in breaks(function.tree) if isinstance(function, Expression) else ():
        corners = (places + each[:, None] - 0.5 for each in map(np.array, np.ndindex(*[2] * dim)))
        signs = np.array([level_of(tree)(reflection(lattice.points(x))) < 0 for x in corners])
        is_crossed |= signs.any(axis=0) & ~signs.all(axis=0)
    count = _SAMPLES_IN_A_CELL[dim]
    offsets = (np.indices([count] * dim).reshape(dim, 1, -1) + 0.5) / count - 0.5
    points = np.array(lattice.points(places[:, is_crossed, None] + offsets))
    low, high = np.transpose(domain.bounds)[..., None, None]
    samples = np.full(points.shape[1:], np.nan)
    is_in_box = ((points > low) & (points < high)).all(axis=0)
    samples[is_in_box] = values_at(INTEGRAND, image, list(points[:, is_in_box]))
    values[is_crossed] = np.ma.masked_invalid(samples).mean(axis=1).filled(values[is_crossed])
    return values

"""Weyl's law with its boundary term, for any domain and coefficients.

With k² = max(λρ − V, 0) / A, and c(d) the volume of the unit ball over (2π)^d,

    N(λ) ≈ c(d) ∫ k^d dx − c(d − 1) / 4 ∮ k^(d − 1) ds.
"""

import math

import numpy as np

from parshift.arrays import Floats
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.problem import Problem

_NODES = {1: 4001, 2: 301, 3: 97}


def weyl_count(problem: Problem, lattice: Lattice, values: Floats) -> Floats:
    """The smooth count of eigenvalues below each of `values`."""
    domain, dim = problem.domain, lattice.dim
    shape = (_NODES[dim],) * dim
    if isinstance(domain, Radial):
        shape = (min(shape[0], lattice.shape[0]),)
    steps = (
        (high - low) / (count - 1) for (low, high), count in zip(domain.bounds, shape, strict=True)
    )
    points, volumes, areas = _quadrature(problem, Lattice(shape, lattice.origin, tuple(steps)))
    potential, density, diffusion = (
        default if given is None else np.asarray(given(*points), dtype=np.float64)
        for given, default in ((problem.potential, 0), (problem.density, 1), (problem.diffusion, 1))
    )
    if not any(map(np.ndim, (potential, density, diffusion))):
        volumes, areas = volumes.sum(keepdims=True), areas.sum(keepdims=True)
    counts = []
    for value in values:
        k = np.sqrt(np.maximum(value * density - potential, 0) / diffusion)
        k = np.nan_to_num(k, posinf=0)  # This lattice may meet a singularity that the grid missed.
        edge = _ball(dim - 1) / 4 * np.sum(areas * k ** (dim - 1) * (k > 0))
        if isinstance(domain, Radial):  # From McMahon's expansion of the Bessel zeros.
            edge = (domain.space_dim - 1) / 4
        counts.append(_ball(dim) * np.sum(volumes * k**dim) - edge)
    return np.array(counts)


def _ball(dim: int) -> float:
    return float(math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / (2 * math.pi) ** dim)


def _quadrature(problem: Problem, lattice: Lattice) -> tuple[list[Floats], Floats, Floats]:
    """The inside nodes, and the volume and the boundary area that each stands for."""
    from scipy.ndimage import gaussian_filter

    sample, dim = problem.domain.sample(lattice, lattice.whole), lattice.dim
    slopes = np.array(
        [
            gaussian_filter(sample.inside * 1.0, 1, order=order, mode="constant").ravel() / step
            for order, step in zip(np.eye(dim, dtype=int)[::-1], lattice.spacing, strict=True)
        ]
    )
    volumes, areas = sample.inside.ravel() * lattice.cell_volume, np.zeros(sample.inside.size)
    for direction, cuts in enumerate(sample.cuts):
        axis = direction // 2
        normals = np.abs(slopes[:, cuts.nodes])
        normals[axis] += 1e-3 / lattice.spacing[axis]  # A thin wall leaves no slope.
        normals /= np.linalg.norm(normals, axis=0)
        # The boundary's shadows along all the axes add up to its area times |n|₁.
        areas[cuts.nodes] += lattice.cell_volume / lattice.spacing[axis] / normals.sum(axis=0)
        volumes[cuts.nodes] += lattice.cell_volume * (cuts.fractions - 0.5) * normals[axis] ** 2
    nodes = np.nonzero(sample.inside)[::-1]
    points = [lattice.coordinates(axis)[nodes[axis]] for axis in range(dim)]
    return points, volumes[sample.inside.ravel()], areas[sample.inside.ravel()]

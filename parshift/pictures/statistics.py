"""Spectral statistics: the counting function against Weyl's law, and the level spacings.

With k² = max(λρ − V, 0) / a, and c(d) the volume of the unit ball over (2π)^d, Weyl's law with
its boundary term is

    N(λ) ≈ c(d) ∫ k^d dx − c(d − 1) / 4 ∮ k^(d − 1) ds

(Baltes and Hilf, Spectra of Finite Systems, 1976, for constant coefficients). The unfolded
spacings are set beside the Poisson law exp(−s) and Wigner's surmise (π s / 2) exp(−π s² / 4)
(Bohigas, Giannoni and Schmit, Phys. Rev. Lett. 52, 1984).
"""

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.geometry.lattice import Lattice
from parshift.geometry.radial import Radial
from parshift.io.layout import lost_parts
from parshift.pictures.picture import WIDTH, Picture, draw_notice
from parshift.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_FOR_A_HISTOGRAM = 10
_QUADRATURE_NODES = {1: 4001, 2: 301, 3: 97}
"""By dimension, along each axis. The tests find Weyl's count to 1 % with these."""
_LEAST_SLOPE = 1e-3
"""Per spacing. It gives a normal to a thin wall, across which the indicator has no slope."""
_MOST_DEGREE, _EIGENVALUES_PER_DEGREE = 4, 15
"""Of the unfolding polynomial. A higher degree would follow the fluctuations, and hide them."""
_SAME_ROOT = 1e-6
"""Values of √λ that are nearer than this, relatively, are one point of that fit."""


def statistics(problem: Problem, lattice: Lattice, values: Floats, indices: Integers) -> Picture:
    """The picture of these eigenvalues. An index of 0 is unknown."""
    counting = partial(_draw_counting, problem, lattice, values, indices)
    if len(values) < _FEWEST_FOR_A_HISTOGRAM:
        return Picture([counting])
    return Picture([counting, partial(_draw_spacings, values)], 2, (WIDTH / 2, 3.0))


def _draw_counting(
    problem: Problem, lattice: Lattice, values: Floats, indices: Integers, axes: "Axes"
) -> None:
    indexed = bool(indices.all())
    margin = 0.02 * np.ptp(values) + 0.01 * (np.abs(values).max() or 1)
    span = np.linspace(values[0] - margin / len(values), values[-1] + margin / len(values), 80)
    below = indices[0] - 1 if indexed else 0
    steps = np.concatenate([span[:1], values, span[-1:]])
    counts = below + np.minimum(np.arange(len(steps)), len(values))
    axes.step(steps, counts, where="post", color="black", lw=0.9, label="computed")
    if not lost_parts(problem):
        law = weyl_count(problem, lattice, span)
        start = 0 if indexed else law[0]
        axes.plot(span, law - start, "--", color="C3", lw=1, label="Weyl's law, two terms")
    ylabel = r"$N(\lambda)$" if indexed else r"$N(\lambda)$, counted from the first shown"
    axes.set(xlabel=r"$\lambda$", ylabel=ylabel)
    axes.locator_params(axis="y", integer=True)
    axes.locator_params(axis="x", nbins=5)
    axes.legend(fontsize="small", frameon=False, loc="upper left")


def unfolded_spacings(values: Floats) -> Floats:
    """Gaps in units of the local mean gap.

    A polynomial fitted to the count gives that mean. Weyl's law would not: the grid's
    eigenvalues drift below the continuous ones.
    """
    roots = np.sqrt(values - values[0] + abs(values[0]))  # The count is a polynomial in √λ.
    distinct = 1 + np.count_nonzero(np.diff(roots) > _SAME_ROOT * roots[-1])
    if distinct == 1:
        return np.zeros(0)
    degree = min(_MOST_DEGREE, distinct - 1, 1 + len(values) // _EIGENVALUES_PER_DEGREE)
    smooth = np.polynomial.Polynomial.fit(roots, np.arange(len(values)), degree)
    gaps: Floats = np.abs(np.diff(smooth(roots)))
    return gaps / gaps.mean()


def _draw_spacings(values: Floats, axes: "Axes") -> None:
    gaps = unfolded_spacings(values)
    if not len(gaps):
        draw_notice(axes, "all the eigenvalues are equal")
        return
    width = 1 / min(10, max(2, round(math.sqrt(len(gaps)) / 4)))
    edges = np.arange(0, max(4, gaps.max()) + width, width).tolist()
    axes.hist(gaps, edges, density=True, color="0.8", ec="0.4", lw=0.5, label=f"{len(gaps)} gaps")
    s = np.linspace(0, edges[-1], 200)
    axes.plot(s, np.exp(-s), "--", color="C0", lw=1, label="Poisson")
    axes.plot(s, np.pi / 2 * s * np.exp(-np.pi / 4 * s**2), color="C3", lw=1, label="GOE (Wigner)")
    axes.set(xlabel="spacing $s$, in mean spacings", ylabel="$P(s)$", xlim=(0, edges[-1]))
    axes.legend(fontsize="small", frameon=False)


def weyl_count(problem: Problem, lattice: Lattice, values: Floats) -> Floats:
    """The smooth count of eigenvalues below each of `values`."""
    domain, dim = problem.domain, lattice.dim
    shape = (_QUADRATURE_NODES[dim],) * dim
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
        boundary_term = _weyl_constant(dim - 1) / 4 * np.sum(areas * k ** (dim - 1) * (k > 0))
        if isinstance(domain, Radial):  # From McMahon's expansion of the Bessel zeros.
            boundary_term = (domain.space_dim - 1) / 4
        counts.append(_weyl_constant(dim) * np.sum(volumes * k**dim) - boundary_term)
    return np.array(counts)


def _weyl_constant(dim: int) -> float:
    return float(math.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / (2 * math.pi) ** dim)


def _quadrature(problem: Problem, lattice: Lattice) -> tuple[list[Floats], Floats, Floats]:
    """The inside nodes, and their weights in the volume integral and in the boundary integral.

    The boundary's normal n is estimated from the gradient of the smoothed indicator function.
    """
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
        normals[axis] += _LEAST_SLOPE / lattice.spacing[axis]
        normals /= np.linalg.norm(normals, axis=0)
        # The boundary's projections along all the axes add up to its area times |n|₁.
        areas[cuts.nodes] += lattice.cell_volume / lattice.spacing[axis] / normals.sum(axis=0)
        volumes[cuts.nodes] += lattice.cell_volume * (cuts.fractions - 0.5) * normals[axis] ** 2
    nodes = np.nonzero(sample.inside)[::-1]
    points = [lattice.coordinates(axis)[nodes[axis]] for axis in range(dim)]
    return points, volumes[sample.inside.ravel()], areas[sample.inside.ravel()]

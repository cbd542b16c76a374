"""Spectral statistics: the counting function against Weyl's law, and the level spacings.

The unfolded spacings are set beside the Poisson law exp(−s) and Wigner's surmise
(π s / 2) exp(−π s² / 4) (Bohigas, Giannoni and Schmit, Phys. Rev. Lett. 52, 1984). A complex
problem may lack time reversal, so it also gets the unitary ensemble's (32 s² / π²) exp(−4 s² / π).

The solvers take the integrals of Weyl's law from their own grids. A picture needs them to a
fraction of one eigenvalue, so here they come from the shape itself, or else from a fine lattice.
"""

import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.errors import ConvergenceError
from parshift.geometry.domain import Sample
from parshift.geometry.lattice import Lattice
from parshift.pictures.picture import WIDTH, Panel, Picture, draw_notice
from parshift.problem.features import sampled
from parshift.problem.problem import Problem
from parshift.problem.walls.conditions import Kind, vanishes
from parshift.problem.walls.shape import TypedBoundary, solved_shape
from parshift.problem.weyl import EdgeRule, WallRule, WeylLaw
from parshift.storage.layout import lost_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_FOR_A_HISTOGRAM = 10
_LAW_POINTS = 80
_MEANS_ACROSS = 15
"""The running mean of N − N_Weyl is over one in this many of the levels."""
_MOST_DEGREE, _EIGENVALUES_PER_DEGREE = 4, 15
"""Of the unfolding polynomial. A higher degree would follow the fluctuations, and hide them."""
_SAME_ROOT = 1e-6
"""Values of √λ that are nearer than this, relatively, are one point of that fit."""
_QUADRATURE_NODES = {1: 4001, 2: 301, 3: 97}
"""By dimension, along each axis. The tests find Weyl's count to 1 % with these."""
_LEAST_SLOPE = 1e-3
"""Per spacing. It gives a normal to a thin wall, across which the indicator has no slope."""
_WALL_POINTS = 2000
"""In all, along a plane boundary."""


def spectral_statistics(problem: Problem, values: Floats, indices: Integers) -> Picture:
    """The picture of these eigenvalues. An index of 0 is unknown."""
    indexed = bool(indices.all())
    margin = (0.02 * np.ptp(values) + 0.01 * (np.abs(values).max() or 1)) / len(values)
    # The law is smooth in the root of the height above the first value.
    roots = np.linspace(0, math.sqrt(np.ptp(values) + 2 * margin), _LAW_POINTS)
    span, law = values[0] - margin + roots**2, None
    if not lost_parts(problem):
        law = weyl_count(problem, span)
        law -= 0 if indexed else law[0]
    below = int(indices[0]) - 1 if indexed else 0
    panels: list[Panel] = [partial(_draw_counting, values, below, indexed, span, law)]
    if len(values) < _FEWEST_FOR_A_HISTOGRAM:
        return Picture(panels)
    panels.append(partial(_draw_spacings, values, problem.is_complex))
    if law is not None:
        from scipy.interpolate import CubicSpline

        smooth = CubicSpline(roots, law)(np.sqrt(values - span[0]))
        panels.append(
            partial(_draw_departure, values, below + np.arange(len(values)) + 0.5 - smooth)
        )
    return Picture(panels, len(panels), (WIDTH / 2, 3.0))


def _draw_departure(values: Floats, departures: Floats, axes: "Axes") -> None:
    """A lost level shows as a step of −1, and an unresolved spectrum as a drift."""
    axes.axhline(0, ls="--", color="C3", lw=1)
    axes.plot(values, departures, color="0.6", lw=0.5, label="at each level")
    if (count := len(values) // _MEANS_ACROSS) > 2:
        means = (np.convolve(x, np.ones(count) / count, "valid") for x in (values, departures))
        axes.plot(*means, color="black", lw=1.2, label=f"mean of {count}")
    axes.set(xlabel=r"$\lambda$", ylabel=r"$N - N_\mathrm{Weyl}$")
    axes.locator_params(axis="x", nbins=5)
    axes.margins(y=0.25)
    axes.legend(fontsize="small", frameon=False, loc="upper left", ncols=2)


def _draw_counting(
    values: Floats, below: int, indexed: bool, span: Floats, law: Floats | None, axes: "Axes"
) -> None:
    steps = np.concatenate([span[:1], values, span[-1:]])
    counts = below + np.minimum(np.arange(len(steps)), len(values))
    axes.step(steps, counts, where="post", color="black", lw=0.9, label="computed")
    if law is not None:
        axes.plot(span, law, "--", color="C3", lw=1, label="Weyl's law")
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


def _draw_spacings(values: Floats, is_complex: bool, axes: "Axes") -> None:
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
    if is_complex:
        unitary = 32 / np.pi**2 * s**2 * np.exp(-4 / np.pi * s**2)
        axes.plot(s, unitary, "-.", color="C2", lw=1, label="GUE")
    axes.set(xlabel="spacing $s$, in mean spacings", ylabel="$P(s)$", xlim=(0, edges[-1]))
    axes.legend(fontsize="small", frameon=False)


class _Rule(NamedTuple):
    points: Floats
    weights: Floats


class _Walls(NamedTuple):
    points: Floats
    weights: Floats
    normals: Floats
    """Of either sign."""
    kinds: Integers


def weyl_count(problem: Problem, values: Floats) -> Floats:
    """The smooth count of eigenvalues below each of `values`.

    The whole of a solid of revolution has the law of three dimensions. One M has that of the
    plane, with the barrier in the potential, and no term from the axis.
    """
    domain, measure, dim = problem.domain, problem.domain.measure, problem.domain.dim
    (low, high), cells = np.transpose(domain.bounds), _QUADRATURE_NODES[dim] - 1
    if measure.least_spacing * cells > high[0] - low[0]:
        cells = int((high[0] - low[0]) / measure.least_spacing)
    fine = Lattice((cells + 1,) * dim, tuple(low), tuple((high - low) / cells))
    volume, wall = _from_lattice(problem, fine)
    size, shares, areas = float(volume.weights.sum()), volume.weights, wall.weights
    edges = None
    with suppress(ConvergenceError):  # A boundary may be too rough to trace.
        size, wall, edges = _from_solid(problem) if dim == 3 else (*_from_shape(problem), None)
        areas = wall.weights
    if problem.revolve == "all" and shares.size:
        dim, circles = 3, problem.measure.weight(volume.points[0])
        size *= float(np.average(circles, weights=shares))
        shares, areas = shares * circles, areas * problem.measure.weight(wall.points[0])
    law = WeylLaw(dim, size, 0.0)
    if problem.has_coefficients and shares.size:
        sample = _coefficients(problem, volume.points)
        # A point may meet a singularity that the grid missed. It then counts no modes.
        is_void = np.isnan(sample).any(axis=0) | (sample[1:] <= 0).any(axis=0)
        sample[:, is_void] = [[values.max()], [1], [1]]
        law = WeylLaw(dim, size, 0.0, sample, weights=shares)
    alpha, is_free = np.where(vanishes(wall.kinds), np.inf, 0.0), wall.kinds == Kind.FREE
    alpha[is_free] = problem.walls.alpha(domain, list(wall.points[:, is_free]))
    is_centre = measure.has_centre & (wall.points[0] == 0)
    sample = _coefficients(problem, wall.points)
    stretches = _stretches(problem, wall, sample[2])
    weights = areas * stretches * (wall.kinds < Kind.SEAM) * ~is_centre
    walls = WallRule(weights, sample, alpha / stretches)
    # The centre's share is from McMahon's expansion of the Bessel zeros.
    centre = (1 - measure.power) / 4 * is_centre.sum()
    counts = np.array([law.two_terms(value, walls) + centre for value in values])
    return counts + [edges.term(value) if edges else 0.0 for value in values]


def _coefficients(problem: Problem, points: Floats) -> Floats:
    """Rows V, ρ and a, where a is the geometric mean of a tensor's eigenvalues."""
    potential, density, diffusion = problem.values_at(points)
    if problem.revolve is not None:
        round_axis, a_phi = problem.tensors_at(points)[0, 0], problem.azimuthal_potential
        with np.errstate(all="ignore"):
            if problem.revolve == "all":
                diffusion = np.cbrt(diffusion**2 * round_axis)
            else:
                wave = problem.revolve / points[0] - (sampled(a_phi, points) if a_phi else 0)
                potential = potential + round_axis * wave**2
    return np.array([potential, density, diffusion])


def _stretches(problem: Problem, wall: _Walls, means: Floats) -> Floats | float:
    """√(n·a n / mean), the factor on a wall's area in coordinates that make a isotropic."""
    if not problem.is_anisotropic:
        return 1.0
    tensors = problem.tensors_at(wall.points)
    with np.errstate(all="ignore"):
        squares = np.einsum("in,ijn,jn->n", wall.normals, tensors, wall.normals) / means
    return np.sqrt(np.where(np.isfinite(squares) & (squares > 0), squares, 1.0))


def _from_shape(problem: Problem) -> tuple[float, _Walls]:
    """The exact size of the region that is solved on, and a rule on its boundary."""
    shape = solved_shape(problem.domain, problem.walls)
    if not isinstance(shape, TypedBoundary):
        ends = shape.ends.reshape(1, -1)
        return shape.measures()[0], _Walls(ends, shape.wall_sizes, np.ones_like(ends), shape.kinds)
    nodes, weights = np.polynomial.legendre.leggauss(min(max(_WALL_POINTS // len(shape), 1), 50))
    pieces, t = np.arange(len(shape)), np.tile(nodes, (len(shape), 1))
    along, up = shape.at(pieces, t, 1)
    angles = np.arctan2(along, -up).ravel()
    return shape.measures()[0], _Walls(
        shape.at(pieces, t).reshape(2, -1),
        (np.hypot(along, up) * weights).ravel(),
        np.array([np.cos(angles), np.sin(angles)]),
        np.repeat(shape.kinds, len(nodes)),
    )


def _from_solid(problem: Problem) -> tuple[float, _Walls, EdgeRule]:
    """The same for a solid, with a rule on its edges."""
    from parshift.pictures.solid_walls import bare_solid, edge_rule, volume_and_faces

    solid = bare_solid(problem)
    size, faces = volume_and_faces(problem, solid)
    return size, _Walls(*faces), edge_rule(problem, solid)


def _from_lattice(problem: Problem, lattice: Lattice) -> tuple[_Rule, _Walls]:
    """Rules for the volume and for the boundary, from the inside nodes and their cut edges."""
    domain, walls = problem.domain, problem.walls
    sample = domain.sample(lattice, lattice.whole)
    volumes, places, areas, normals = _weights(sample, lattice)
    points = np.array(lattice.points(places))
    kinds = walls.kinds(domain, points)
    nodes = np.array(np.nonzero(sample.inside)[::-1])
    volume = _Rule(np.array(lattice.points(nodes)), volumes[sample.inside.ravel()] / walls.copies)
    areas /= walls.copies
    for axis, _, kind in walls.mirrors(domain):
        on_mirror = np.flatnonzero(nodes[axis] == lattice.shape[axis] // 2)
        points = np.hstack([points, volume.points[:, on_mirror]])
        areas = np.r_[areas, 2 * volume.weights[on_mirror] / lattice.spacing[axis]]
        normals = np.hstack([normals, np.eye(lattice.dim)[:, [axis] * len(on_mirror)]])
        kinds = np.r_[kinds, np.full(len(on_mirror), kind)]
    return volume, _Walls(points, areas, normals, kinds)


def _weights(sample: Sample, lattice: Lattice) -> tuple[Floats, Floats, Floats, Floats]:
    """Each node's volume, and the place in grid units, the area and the normal of each cut.

    The boundary's normal n is estimated from the gradient of the smoothed indicator function.
    """
    from scipy.ndimage import gaussian_filter

    slopes = np.array(
        [
            gaussian_filter(sample.inside * 1.0, 1, order=order, mode="constant").ravel() / step
            for order, step in zip(
                np.eye(lattice.dim, dtype=int)[::-1], lattice.spacing, strict=True
            )
        ]
    )
    volumes, places, areas, signed = sample.inside.ravel() * lattice.cell_volume, [], [], []
    for direction, cuts in enumerate(sample.cuts):
        axis = direction // 2
        normals = np.abs(slopes[:, cuts.nodes])
        normals[axis] += _LEAST_SLOPE / lattice.spacing[axis]
        normals /= np.linalg.norm(normals, axis=0)
        signed.append(np.copysign(normals, slopes[:, cuts.nodes]))
        # The boundary's projections along all the axes add up to its area times |n|₁.
        areas.append(lattice.cell_volume / lattice.spacing[axis] / normals.sum(axis=0))
        volumes[cuts.nodes] += lattice.cell_volume * (cuts.fractions - 0.5) * normals[axis] ** 2
        places.append(cuts.places(sample.inside.shape, direction))
    return volumes, np.hstack(places), np.concatenate(areas), np.hstack(signed)

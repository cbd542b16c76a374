"""Refusing a problem that lacks the symmetry, period or axis asked for, or a lowest eigenvalue.

The coefficients are tested at the points of their survey.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.errors import InputError
from parshift.expressions import AXES, Expression
from parshift.geometry.sampling import evaluate
from parshift.problem import wall_validation
from parshift.problem.features import ROUNDING, Term, sampled
from parshift.problem.near_poles import flux_exponents, require_lowest_eigenvalue
from parshift.problem.problem import Problem
from parshift.problem.tensors import Tensor
from parshift.problem.walls.conditions import rounding_distance

_ALONG_AN_ARC = np.cos(np.linspace(0, np.pi, 65))
_FACE_POINTS = {1: 1, 2: 4096, 3: 128}
"""By dimension, along each side of a periodic face."""


def validate(problem: Problem) -> None:
    """Raises InputError, which names a place. Rank-local."""
    if problem.revolve is not None:
        _require_an_axis(problem)
    if problem.walls:
        wall_validation.validate(problem)
    if isinstance(tensor := problem.diffusion, Tensor):
        points = problem.survey.interior.points
        for entry in tensor.entries:
            evaluate("diffusion", entry, list(points))
        tensor.require_valid(tensor.at(points), points)
    if problem.walls.symmetry:
        _require_mirrored_coefficients(problem)
        _require_mirrored_directions(problem)
    if problem.is_complex:
        _require_periodic_vector_potential(problem)
        flux_exponents(problem)
    if isinstance(problem.potential, Expression) and problem.may_have_poles:
        require_lowest_eigenvalue(problem, problem.potential)


def _require_an_axis(problem: Problem) -> None:
    domain, walls = problem.domain, problem.walls
    if 0 in walls.periodic or 0 in walls.mirrored:
        raise InputError("a solid of revolution has no period and no mirror along x, its radius")
    if domain.bounds[0][0] >= 0 or not len(boundary := domain.boundary()):
        return
    x, y = boundary.at(np.arange(len(boundary)), np.tile(_ALONG_AN_ARC, (len(boundary), 1)))
    if x.min() < -rounding_distance(domain):
        raise InputError(
            f"the domain crosses the axis of revolution, x = 0: it reaches x = {x.min():.6g} at "
            f"y = {y.ravel()[x.argmin()].round(12) + 0.0:.6g}; give only its part in x > 0, as in "
            '"r < 1" with --box 0:1,-1:1'
        )


def _require_mirrored_directions(problem: Problem) -> None:
    """A mirror reverses one component of A, and the entries of a tensor that mix it with others."""
    points, dim = problem.survey.interior.points, problem.domain.dim
    for mirror in problem.walls.mirrors(problem.domain):
        signs = np.where(np.arange(dim) == mirror.axis, -1, 1)[:, None]
        both = points, wall_validation.mirrored(points, mirror)
        parts: list[tuple[str, Floats, Floats]] = []
        if problem.is_complex:
            if mirror.axis in problem.walls.periodic and problem.gauge.wave[mirror.axis]:
                raise InputError(
                    f"a Bloch phase along {AXES[mirror.axis]} breaks the symmetry in that axis"
                )
            here, there = map(problem.gauge.sampled, both)
            name = "vector potential" if problem.vector_potential else "magnetic field's A"
            parts += [(f"{name} along {AXES[k]}", here[k], signs[k] * there[k]) for k in range(dim)]
        if a_phi := problem.azimuthal_potential:
            here, there = (sampled(a_phi, x) for x in both)
            parts.append(("vector potential round the axis", here, there))
        if problem.is_anisotropic:
            here, there = map(problem.tensors_at, both)
            parts += [
                (
                    f"diffusion's entry {AXES[i]}{AXES[j]}",
                    here[i, j],
                    signs[i] * signs[j] * there[i, j],
                )
                for i, j in np.ndindex(dim, dim)
            ]
        for name, here, there in parts:
            wall_validation.require_equal(name, points, here, there, mirror, is_reflected=True)


def _require_mirrored_coefficients(problem: Problem) -> None:
    for each in problem.survey.coefficients:
        if isinstance(problem.diffusion, Tensor) and each.term is Term.STIFFNESS:
            continue  # It depends on a direction, which the mirror changes.
        peaks = np.reshape([feature.point for feature in each.features], (-1, problem.domain.dim)).T
        function = each.sample.probe(each.function, peaks).function
        points = np.hstack([each.sample.all_points(each.function), peaks])
        here = sampled(function, points)
        for mirror in problem.walls.mirrors(problem.domain):
            # A narrow peak magnifies the rounding of the mirror's position.
            rounding = 4 * np.spacing(np.abs(problem.domain.bounds[mirror.axis]).max())
            planes = (mirror._replace(position=mirror.position + k * rounding) for k in (-1, 1))
            one, other = (sampled(function, wall_validation.mirrored(points, at)) for at in planes)
            there = np.clip(here, np.minimum(one, other), np.maximum(one, other))
            wall_validation.require_equal(each.name, points, here, there, mirror)


def _require_periodic_vector_potential(problem: Problem) -> None:
    """Each face is read from just inside, and from a little further in to allow for A's slope."""
    domain, gauge, step = problem.domain, problem.gauge, rounding_distance(problem.domain)
    count, (low, high) = _FACE_POINTS[domain.dim], np.transpose(domain.bounds)[..., None]
    for axis in problem.walls.periodic if gauge.entries or gauge.slopes.any() else ():
        shape = [1 if k == axis else count for k in range(domain.dim)]
        shares = (np.indices(shape).reshape(domain.dim, -1) + 0.4871) / count
        faces = np.array([low + (high - low) * shares] * 2)
        faces[:, axis] = np.reshape(domain.bounds[axis], (2, 1))
        inwards = np.multiply.outer([step, -step], np.eye(domain.dim)[axis])[..., None]
        near, far = (np.array(list(map(gauge.sampled, faces + k * inwards))) for k in (1, 9))
        allowed = np.abs(near - far).sum(axis=0) + ROUNDING * np.nanmax(np.abs(near), initial=0)
        excess = np.nan_to_num(np.abs(near[0] - near[1]) - allowed).max(axis=0)
        if not excess[at := excess.argmax()] > 0:
            continue
        values = near[..., at] + gauge.wave
        values = values @ problem.cell.inverse if problem.cell else values
        one, other = (
            f"({', '.join(f'{x + 0.0:.4g}' for x in value.round(7))}) at {problem.place(point)}"
            for value, point in zip(values, faces[..., at], strict=True)
        )
        hint = ""
        if problem.magnetic and domain.dim == 2 and len(problem.walls.periodic) == 1:
            landau = ("[-B*y, 0]", "[0, B*x]")[axis]
            hint = f'; for a uniform field B, give --vector-potential "{landau}" instead'
        raise InputError(f"the vector potential breaks the period: it is {one}, and {other}{hint}")

"""The values of M that make up the spectrum of a solid of revolution."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from parshift.parallel import global_max, together
from parshift.splines.scheme import Splines


class Family(NamedTuple):
    """The azimuthal numbers M and −M."""

    numbers: tuple[int, ...]
    """The M that need a solve. Without a field along the axis, −M has the eigenvalues of M."""
    copies: int
    """How many modes of the solid each of their modes stands for."""
    is_rising: bool
    """Whether every larger |M| has higher eigenvalues. The barrier (M / x − A_φ)² grows with |M|
    once that exceeds the flux through every circle about the axis."""


def families(disc: Splines, first: int = 0, step: int = 1) -> Iterator[Family]:
    """For |M| = first, first + step, and so on without end. Collective."""
    a_phi, quadrature, fluxes = disc.problem.azimuthal_potential, disc.pencil.quadrature, [0.0]
    with together(disc.comm):
        for at in quadrature.volumes(quadrature.is_own, disc.spec.degree + 2) if a_phi else ():
            fluxes.append(np.abs(at.positions[0] * at.evaluate("vector potential", a_phi)).max())
    flux = global_max(disc.comm, fluxes)
    for size in count(first, step):
        numbers = (size, -size) if size and a_phi else (size,)
        yield Family(numbers, 2 if size and not a_phi else 1, size >= flux)

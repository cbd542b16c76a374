"""The integrals ∫ ρ uᵢ f uⱼ dx of splines, by adaptive Gauss rules.

The mesh was made for the modes and knows nothing of f. So a cube on which f is not resolved is
halved, across the axis along which f varies most.
"""

import itertools
import math
import warnings
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from parshift.arrays import Floats, Integers
from parshift.evaluation.cubes import Cubes
from parshift.evaluation.eigenfunctions import INTEGRAND
from parshift.evaluation.integrand import Integrand
from parshift.parallel import global_sum, together

_TOLERANCE = {1: 1e-13, 2: 1e-11, 3: 1e-8}
"""By dimension: the error allowed in a cube, over the integral of |f| on its whole region."""
_LEAST_SIZE = 1e-3
"""Of the mean of |f|. Where f is smaller, it counts as this large in the tolerance."""
_MOST_HALVINGS = 40
"""Along each axis, on average. More would leave no digits to tell the points apart."""
_LAYER_HALVINGS = {1: 40, 2: 12, 3: 4}
"""By dimension: how often a cube is halved to look for a thin layer that its probes miss."""
_NOTICEABLE = 1e-6
"""A larger relative error gets a warning."""
_MOST_ADDED_POINTS = {1: 1 << 20, 2: 1 << 22, 3: 1 << 21}
"""By dimension. It limits the work of halving, for each batch of cubes."""
_VALUES_AT_ONCE = 1 << 21
"""Time and memory only."""


class MatrixSum:
    """One rank's share of the matrix, and of the estimate of its diagonal's error."""

    def __init__(self, count: int) -> None:
        self._matrix, self._errors, self._sizes = np.zeros((count, count)), *np.zeros((2, count))

    def add(
        self, cubes: Cubes, integrand: Integrand, modes: Callable[[Integers, Floats], Floats]
    ) -> None:
        """`modes` gives the functions' values at points of elements."""
        dim, size = cubes.maps.ndim - 2, math.prod(cubes.maps.shape[2:])
        spare_cubes, changes = _MOST_ADDED_POINTS[dim] // size, np.zeros(len(cubes))
        terms, allowed = integrand.terms(cubes), np.zeros(len(cubes))
        for halvings in itertools.count():
            probes, volumes = integrand.probes(cubes), _sums(np.abs(cubes.weights))
            roughness, sizes = integrand.roughness(cubes, probes)
            sizes = np.maximum(sizes, _LEAST_SIZE * sizes.mean())
            allowed = np.maximum(allowed, _TOLERANCE[dim] * volumes * sizes)
            is_rough = roughness.max(axis=0) * volumes > allowed
            doubts = integrand.oversize(probes)
            if halvings < _LAYER_HALVINGS[dim]:
                doubts += 2 * integrand.switches(probes)
            halve = is_rough | (doubts.max(axis=0) > 1)
            spare_cubes -= 2 * np.count_nonzero(halve)
            halve &= spare_cubes >= 0 and halvings < _MOST_HALVINGS * dim
            self._accept(cubes[~halve], terms[~halve], (changes * is_rough)[~halve], modes)
            if not halve.any():
                return
            axes = np.where(is_rough, roughness, doubts).argmax(axis=0)
            before, cubes = _sums(terms[halve]), cubes[halve].halved(axes[halve])
            terms, allowed = integrand.terms(cubes), np.tile(allowed[halve], 2)
            # Each half takes the whole change in the integral as its error, if it stays rough.
            changes = np.tile(_sums(terms).reshape(2, -1).sum(axis=0) - before, 2)

    def _accept(
        self,
        cubes: Cubes,
        terms: Floats,
        changes: Floats,
        modes: Callable[[Integers, Floats], Floats],
    ) -> None:
        size, count = math.prod(terms.shape[1:]), len(self._matrix)
        needed = np.flatnonzero((_sums(np.abs(terms)) > 0) | (changes != 0))
        for at in np.array_split(needed, 1 + len(needed) * size * count // _VALUES_AT_ONCE):
            local = cubes.maps[:-1, at].reshape(len(cubes.maps) - 1, len(at) * size)
            values, weights = modes(np.repeat(cubes.element[at], size), local), terms[at].ravel()
            self._matrix += (values.T * weights) @ values
            squares = np.square(values, out=values)
            self._sizes += np.abs(weights) @ squares
            self._errors += np.repeat(changes[at] / size, size) @ squares

    def result(self, comm: MPI.Comm) -> Floats:
        """Collective."""
        errors, sizes = global_sum(comm, [self._errors, self._sizes])
        error = np.abs(errors).max(initial=0) / sizes.max(initial=1e-300)
        doubt = (
            "is zero at every quadrature point; if it has a narrow peak, that was missed"
            if not sizes.any()
            else "jumps, has a pole or varies too quickly for the quadrature; the matrix elements "
            f"may be off by about {error:.0e} of the largest"
        )
        with together(comm):  # A filter may turn the warning into an error.
            if comm.rank == 0 and (error > _NOTICEABLE or not sizes.any()):
                warnings.warn(f"the {INTEGRAND} {doubt}", RuntimeWarning, stacklevel=4)
        return global_sum(comm, self._matrix)


def _sums(values: Floats) -> Floats:
    return np.asarray(values.sum(axis=tuple(range(1, values.ndim))))

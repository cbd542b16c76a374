"""The symmetries of a spline pencil on an unrefined mesh."""

from collections.abc import Iterator

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.symmetry import GridSymmetry, Isometry
from parshift.errors import InputError
from parshift.parallel import global_max
from parshift.splines.mesh import row_keys
from parshift.splines.pencil import SplinePencil, spline_indices

_QUADRATURE_SLACK = 100
"""A cut cell and its image are integrated along different lines, so they differ beyond rounding."""


class SplineSymmetry(GridSymmetry):
    """It works on the B-splines' coefficients, and judges by integrals.

    The coefficients of B-splines that barely reach the domain are mostly rounding.
    """

    _pencil: SplinePencil

    def __init__(self, pencil: SplinePencil, function: Floats) -> None:
        # A rank sees all the parts of each B-spline that it owns a part of.
        every = spline_indices(pencil.quadrature.elements, pencil.space, pencil.space.anchors)
        names, own = np.split(row_keys(np.hstack([every, pencil.indices]).T), [every.shape[1]])
        ends = (np.searchsorted(np.sort(names), own, side) for side in ("right", "left"))  # type: ignore[call-overload]
        if global_max(pencil.comm, np.subtract(*ends)) > 1:
            raise InputError(
                "--keep-symmetry can't follow splines that a slit, a notch or a thin wall splits; "
                "use --order 2"
            )
        super().__init__(pencil, pencil.apply_mass(function[:, None])[:, 0] / pencil.scale)

    def project(self, values: Floats) -> Floats:
        return super().project(values * self._pencil.scale) / self._pencil.scale

    def _operator_parts(self, isometry: Isometry) -> Iterator[tuple[Floats, Floats, Floats]]:
        pencil = self._pencil
        one = 1 / pencil.scale
        products = (
            product(one[:, None])[:, 0] * one for product in (pencil.apply, pencil.apply_mass)
        )
        stiffness, mass = (
            global_max(pencil.comm, x) for x in (one**2, pencil.mass_diagonal * one**2)
        )
        for values, size in zip((one**2, *products), (stiffness, stiffness, mass), strict=True):
            yield values, values, np.full(len(values), _QUADRATURE_SLACK * size)

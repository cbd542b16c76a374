"""How far a grid's eigenvalues lie from the domain's where the diffusion all but vanishes.

The error is then too large for perturbation theory. So the same eigenvalues are computed again,
with a stencil that includes the resistance of those thin layers, and so converges normally.
"""

import numpy as np

from parshift.eigen.find import find_eigenpairs
from parshift.eigen.pairs import Eigenpairs
from parshift.errors import ConvergenceError, InputError
from parshift.geometry.grids import lattice_for
from parshift.geometry.lattice import Lattice
from parshift.problem.selection import Indices
from parshift.stencil.layers import Layered
from parshift.stencil.scheme import FiniteDifferences

_FAR = 1.0
"""The distance that is stated if it can't be measured."""
_LARGE = 100_000
"""Time only: with more unknowns, a coarser grid is tried first for the second solve."""
_CLEAR = 3
"""A change that is this many times the second solve's own error is put down to the layer."""
_NOTABLE = 1e-3
"""If the change is not that clear, a smaller distance gets no warning."""


def distance_at_dips(disc: FiniteDifferences, pairs: Eigenpairs) -> tuple[float | None, list[str]]:
    """The largest relative distance, and a warning if the dip is its main cause. Collective."""
    assert disc.dip
    warning = disc.dip_warnings
    if disc.dip.has_infinite_travel_time:
        return _FAR, warning("these eigenvalues may be far off, and the spectrum even continuous")
    unknown = warning()
    if not (len(pairs.indices) and pairs.indices.all()):
        return _FAR, unknown
    lattices = [disc.lattice]
    if disc.pencil.size > _LARGE:
        lattices.insert(0, lattice_for(disc.problem.domain, max(disc.lattice.shape) // 4 + 1))
    for lattice in lattices:
        try:
            better = _with_layers(disc, lattice, pairs)
        except (ConvergenceError, InputError):
            if lattice is disc.lattice:
                return _FAR, unknown
            continue
        errors = np.asarray(better.errors)
        changes = np.abs(pairs.values - better.values)
        # An eigenvalue 0 is measured against a gap, which would hide that the grid's is not 0.
        is_zero = (np.abs(better.values) < better.scales) & (np.abs(pairs.values) == pairs.scales)
        scales = np.minimum(pairs.scales, better.scales)
        distances = np.where(is_zero, changes / pairs.scales, (changes + errors) / scales)
        worst = int(distances.argmax())
        if is_clear := changes[worst] > _CLEAR * errors[worst]:
            break
    distance, value = float(distances[worst]), better.values[worst]
    if not is_clear:
        is_notable = distance > _NOTABLE and _CLEAR * changes[worst] > errors[worst]
        return distance, warning("these eigenvalues are less accurate") * bool(is_notable)
    value *= abs(value) > 1e-6 * better.scales[worst]
    digits = int(np.clip(2 - np.log10(distance), 3, 9))
    return distance, warning(
        f"the domain's eigenvalue {pairs.indices[worst]} is about {value + 0.0:.{digits}g}, "
        f"not {pairs.values[worst]:.{digits}g}"
    )


def _with_layers(disc: FiniteDifferences, lattice: Lattice, pairs: Eigenpairs) -> Eigenpairs:
    indices = Indices(int(pairs.indices[0]), int(pairs.indices[-1]))
    with FiniteDifferences(Layered.of(disc.problem), lattice, disc.comm) as layered:
        estimator = layered.error_estimator
        return find_eigenpairs(layered.pencil, indices, keep_vectors=False, estimator=estimator)

"""The rows and columns of corner functions in A and M.

They come after those of the B-splines. The terms are those of the `Form`, so Nitsche's terms take
a corner function as they take a spline.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from parshift.arrays import Floats, Integers
from parshift.linalg.sparse.kernels import Csr, add_rows
from parshift.splines import corner_rules as rules
from parshift.splines.corners import kernels
from parshift.splines.corners.basis import CornerBasis
from parshift.splines.corners.kernels import Apex
from parshift.splines.form import Form
from parshift.splines.plane_quadrature import PlaneQuadrature
from parshift.splines.quadrature import Points, Quadrature, SurfacePoints
from parshift.splines.space import Space
from parshift.splines.terms import Terms

_ROUNDING = 2e-14
"""The relative rounding error of an integral. With less, terms that are nearly polynomials or
nearly dependent get large amplitudes."""


def bordered(
    matrices: Csr, count: int, form: Form, quadrature: Quadrature, space: Space
) -> tuple[Csr, Floats]:
    """The B-splines' matrices with the corner functions, and what stabilises each of those.

    Corner functions are nearly dependent, on each other and on the splines. The errors of their
    integrals could make the energy of such a combination negative, so about as much as those errors
    is added to the diagonal. The error bars count what that adds to an eigenvalue.
    """
    first, basis, size = len(matrices), quadrature.corners, len(matrices) + count
    widened = Csr.stacked([replace(matrices, width=size), _empty(form, count, size)])
    if basis is None:
        return widened, np.zeros(count)
    assert isinstance(quadrature, PlaneQuadrature)
    volumes, surfaces = (list(each(quadrature, basis)) for each in (rules.volumes, rules.surfaces))
    in_volume = _summed(form, basis, space, volumes, size)
    is_diagonal, stabilisation = in_volume.columns == in_volume.rows, np.zeros(size)
    stabilisation[in_volume.columns[is_diagonal]] = in_volume.values[is_diagonal, 0].real
    stabilisation = np.abs(stabilisation[first:]) * rules.rule_error(basis.degree)
    stabilisation += _rounding_errors(form, quadrature, basis)
    stabilisation += _position_errors(form, basis, volumes + surfaces)
    stabilisation *= form.penalty_factor**2  # It is raised if A has turned out not to be definite.
    in_volume.values[is_diagonal, 0] += stabilisation[in_volume.columns[is_diagonal] - first]
    on_walls = _summed(form, basis, space, surfaces, size)
    identity = Csr.picking(np.arange(size), size)
    lower = in_volume.between(identity, None, on_walls)
    # The block between corner functions comes once from these rows, and once from their transpose.
    lower.values[lower.columns >= first] /= 2
    border = lower.transposed().between(identity, None, replace(lower, values=lower.values.conj()))
    return widened.between(identity, None, border), stabilisation


def _summed(
    form: Form, basis: CornerBasis, space: Space, batches: Iterable[rules.Batch], size: int
) -> Csr:
    """The transpose of a square matrix that has only the columns of corner functions."""
    found = [each for batch in batches for each in _rows(form, basis, space, batch, size)]
    numbers, parts = zip((np.empty(0, np.int64), _empty(form, 0, size)), *found, strict=True)
    return add_rows(Csr.stacked(parts), np.concatenate(numbers), size)


def _empty(form: Form, count: int, width: int) -> Csr:
    values = np.empty((0, 2), complex if form.problem.is_complex else float)
    return Csr.of(np.zeros(count, np.int64), np.empty(0, np.int32), values, width)


def _position_errors(form: Form, basis: CornerBasis, batches: list[rules.Batch]) -> Floats:
    """In each function's energy, since rounding and omitted slivers move the walls by some δ.

    A wall that meets a grid line at the distance d from its corner turns by δ / d, where the energy
    is about a size² P d^(2P). That matters if P is below 1/2 and d is tiny.
    """
    functions, errors = basis.functions, np.zeros(len(basis.functions))
    rounding = np.spacing(float(max(basis.elements.mesh.shape)))
    for sides, apex, snaps in batches:
        for at in sides if apex else ():
            assert apex is not None
            part, number, sizes = basis.sizes_on(at.element)
            lengths = np.abs(apex.offsets).max(axis=(1, 2))
            # The fans of one part share its angle, and so its error.
            moves = rounding if snaps is None else snaps * _angles(apex) / np.pi
            weights = np.broadcast_to(form.diffusion(at), at.rule.shape).max(axis=(1, 2))
            powers, corner = functions.powers[number, 0], functions.corner[number]
            within = (lengths[part] * 2.0 ** functions.levels[corner]) ** (2 * powers)
            energies = weights[part] * sizes**2 * powers * within * (corner == apex.corner[part])
            np.add.at(errors, number, (moves / lengths)[part] * energies)
    return errors


def _angles(fans: Apex) -> Floats:
    return np.asarray(np.abs(np.angle(fans.offsets[:, -1, 0] / fans.offsets[:, 0, 0])))


def _rounding_errors(form: Form, quadrature: Quadrature, basis: CornerBasis) -> Floats:
    """About how far rounding moves each function's integral with a mode, on the own elements.

    It grows with s, which is R^P at the rim, however small s − Qs is there.
    """
    functions, elements = basis.functions, quadrature.elements
    diffusions = np.zeros(len(elements))  # Their integrals.
    for at in quadrature.volumes(quadrature.is_own & (basis.counts > 0), 1):
        np.add.at(diffusions, at.element, at.sums(at.weights * form.diffusion(at)))
    radii, levels = functions.radii[functions.corner], functions.levels[functions.corner]
    areas = elements.mesh.lattice.cell_volume * 0.25**levels * radii**2
    return _ROUNDING * radii ** functions.powers[:, 0] * basis.sums(diffusions) / areas


def _rows(
    form: Form, basis: CornerBasis, space: Space, batch: rules.Batch, size: int
) -> Iterator[tuple[Integers, Csr]]:
    """A row for each function on each patch, and which row of the matrices it adds to."""
    every = batch.sides
    for at in basis.batches(math.prod(every[0].rule.shape[1:]), *(x.element for x in every)):
        sides = tuple(side.take(at) for side in every)
        apex = batch.apex and Apex(batch.apex.corner[at], batch.apex.offsets[at])
        if isinstance(sides[0], SurfacePoints):
            matrices = [form.face(sides).stiffness]  # type: ignore[arg-type]
        else:
            matrices = list(form.volume(sides[0])[:2])
        values = [basis.at(x.rule, 1, getattr(x, "normals", None), apex) for x in sides]
        for trial, test in product(range(len(sides)), repeat=2):
            terms = _terms(sides, [each.between(trial, test) for each in matrices])
            one, other = (kernels.Side(*values[side][:2]) for side in (trial, test))
            rule, weights = sides[test].rule, sides[0].weights
            entries = kernels.integrals(rule, basis.degree, one, other, terms, weights)
            rows, columns = size + values[trial].rows, size + values[test].rows
            splines = space.functions[sides[test].element].reshape(len(at), -1)
            patch, slot = np.nonzero(np.arange(rows.shape[1]) < values[trial].counts[:, None])
            columns = np.concatenate([splines, columns], axis=1, dtype=np.int32)[patch]
            counts = splines.shape[1] + values[test].counts[patch]
            columns = columns[np.arange(columns.shape[1]) < counts[:, None]]
            found = Csr.of(counts, columns, entries, size)
            if basis.elements.mesh.wrapped:  # The columns of a row must ascend.
                order = np.lexsort((columns, found.rows))
                found = Csr.of(counts, columns[order], entries[order], size)
            yield rows[patch, slot], found


def _terms(sides: tuple[Points, ...], matrices: list[Terms]) -> dict[kernels.Term, Any]:
    """With their coefficients for derivatives in the coordinates of the cells."""
    found = {}
    for matrix, terms in enumerate(matrices):
        for (trial, test), c in terms.coefficients.items():
            lengths = [sides[x.side].sides[axis] for x in (trial, test) for axis in x.axes]
            places = (kernels.DERIVATIVES.index(x.axes) for x in (test, trial))
            found[kernels.Term(matrix, *places)] = c / math.prod(lengths)
    return found

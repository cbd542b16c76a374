"""Element matrices from the moments of their integrands.

A product of two B-splines on a cell is a polynomial of degree 2p along each axis. So an element's
matrices follow from the integrals of Bernstein's polynomials of that degree, one axis at a time,
whatever the number of quadrature points (Ainsworth, Andriamaro and Davydov, SIAM J. Sci. Comput.
33, 2011). Those polynomials are positive, so nothing cancels in the thinnest sliver.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parshift.arrays import Floats
from parshift.splines.basis import product_table


class Term(NamedTuple):
    """An integrand whose B-splines are differentiated along one axis."""

    moments: Floats
    """(elements, x, y, z)."""
    axis: int
    table: Floats
    """The products along that axis, as a sum of `product_table`s."""


def element_matrices(degree: int, plain: Floats, terms: Sequence[Term] = ()) -> Floats:
    """In the layout of `add_elements`. `plain` are the moments of the term without derivatives."""
    count, size, table = len(plain), degree + 1, product_table(degree, 0, 0)
    x, y, z = ([term for term in terms if term.axis == axis] for axis in range(3))
    rest = plain @ table + sum(term.moments @ term.table for term in z)
    rest = table.T @ rest + sum(term.table.T @ (term.moments @ table) for term in y)
    parts = [rest, *(table.T @ (term.moments @ table) for term in x)]
    across = np.concatenate(parts, axis=1).reshape(count, -1, size, size, size, size)
    across = np.ascontiguousarray(across.swapaxes(3, 4)).reshape(count, -1, size**4)
    return np.asarray(np.vstack([table, *(term.table for term in x)]).T @ across)

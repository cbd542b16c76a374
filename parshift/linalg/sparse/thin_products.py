"""Products of a thin block of vectors with a large basis, as in Gram-Schmidt. Vectors are rows.

BLAS first copies the basis into its own layout, which for so thin a product takes as long as the
arithmetic. The compiled loops read it once, in place. Nothing here communicates.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.linalg.compiled import call
from parshift.linalg.sparse import kernels


def row_products(rows: Floats, basis: Floats) -> Floats:
    """rows @ basisᴴ, for a C-ordered basis."""
    if np.iscomplexobj(rows):  # Conjugating the rows avoids a copy of the larger basis.
        return (rows.conj() @ basis.T).conj()
    if kernels.compiled is None:
        return rows @ basis.T
    products = np.zeros((len(rows), len(basis)))
    arrays = np.ascontiguousarray(rows), basis, products
    call(kernels.compiled, "row_products", len(rows), *basis.shape, *arrays)
    return products


def subtract_combinations(rows: Floats, coefficients: Floats, basis: Floats) -> None:
    """rows -= coefficients @ basis, for C-ordered rows and basis."""
    if np.iscomplexobj(rows) or kernels.compiled is None:
        rows -= coefficients @ basis
        return
    arrays = rows, np.ascontiguousarray(coefficients), basis
    call(kernels.compiled, "subtract_combinations", len(rows), *basis.shape, *arrays)

"""Products of a few long rows with many, as in Gram-Schmidt. Nothing here communicates.

BLAS first copies the many rows into its own layout, which for so thin a product takes as long as
the arithmetic. The compiled loops read them once, in place. They need AVX-512: with narrower
vectors they gain too little, and BLAS is used.
"""

import numpy as np

from parshift.arrays import Floats
from parshift.discretization.compiled import call
from parshift.discretization.sparse import kernels


def _is_compiled() -> bool:
    return kernels.compiled is not None and bool(kernels.compiled.has_thin_products())


def row_products(rows: Floats, basis: Floats) -> Floats:
    """rows @ basis.T, for a C-ordered basis."""
    if not _is_compiled():
        return rows @ basis.T
    products = np.zeros((len(rows), len(basis)))
    arrays = np.ascontiguousarray(rows), basis, products
    call(kernels.compiled, "row_products", len(rows), *basis.shape, *arrays)
    return products


def subtract_combinations(rows: Floats, factors: Floats, basis: Floats) -> None:
    """rows -= factors @ basis, for C-ordered rows and basis."""
    if not _is_compiled():
        rows -= factors @ basis
        return
    arrays = rows, np.ascontiguousarray(factors), basis
    call(kernels.compiled, "subtract_combinations", len(rows), *basis.shape, *arrays)

"""Cut-cell finite volumes: second order for walls that are not all fixed.

Each node stands for the cell centred on it. `parts.py` and `marching.py` measure what of those
cells is inside, `fluxes.py` weighs that by the coefficients, `merging.py` gives each part to an
unknown, and `assembly.py` fills in the stencil. Ng, Min and Gibou, J. Comput. Phys. 228 (2009);
Papac, Gibou and Ratsch, J. Comput. Phys. 229 (2010).
"""

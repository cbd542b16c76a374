"""Immersed hierarchical B-splines: a high-order Galerkin method on a grid that the boundary cuts.

`mesh.py` holds the grid and its refined cells, `cutters.py` finds the part of each cell that is
inside, and `space.py` joins the cells' polynomials into splines. `form.py` states the weak form,
`assembly.py` integrates it, and `error_bars.py` estimates the errors. `scheme.py` does all in turn.
"""

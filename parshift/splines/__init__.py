"""Immersed hierarchical B-splines: a high-order Galerkin method on a grid that the boundary cuts.

`mesh.py` holds the grid and its refined cells, `cutting.py` finds the part of each cell that is
inside, `space.py` joins the cells' polynomials into splines, and `forms.py` integrates over them.
"""

"""The cutter for solids that triangles bound, however many there are.

`cutting.py` finds the elements with the loops of `splines/polygons`, and `quadrature.py` gives
their rules.
"""

"""The compiled geometry of `splines/facets`: the polygons that triangles leave in cells.

Its loops have no twins in NumPy. Without a compiler, the level-set cutter serves few planes.
"""

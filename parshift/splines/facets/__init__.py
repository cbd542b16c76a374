"""The cutter for solids that triangles bound, however many there are.

`cutting.py` finds the elements, and `quadrature.py` gives their rules. The loops of `kernels.py`
have no twins in NumPy: without a compiler, the level-set cutter serves surfaces of few planes.
"""

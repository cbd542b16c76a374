"""Multigrid for spline pencils.

`levels.py` coarsens a space by the two-scale relation, `schwarz.py` smooths on overlapping blocks,
and `cycle.py` joins them in a V-cycle. `groups.py` forms coarse functions and blocks across ranks.
"""

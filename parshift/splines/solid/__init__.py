"""The splines' elements in three dimensions.

`subdivision.py` halves the cells into boxes in which every surface is the graph of a function,
`patches.py` divides those into curved boxes with Gauss rules, `regions.py` finds which of these
are inside and which meet, and `cutting.py` joins them into elements. `kernels.py` does the first
three steps in C, where `clauses.py` spares it the surfaces that bound nothing.
"""

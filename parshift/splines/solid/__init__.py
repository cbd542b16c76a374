"""The splines' elements in three dimensions.

`subdivision.py` halves the cells into boxes in which every surface is the graph of a function,
`patches.py` divides those into curved boxes with Gauss rules, and `cutting.py` joins these into
elements.
"""

"""The splines' elements and integrals in three dimensions.

`subdivision.py` halves the cells into boxes in which every level is the graph of a function,
`patches.py` divides those into curved boxes, `cutting.py` joins these into elements, and `forms.py`
integrates over them.
"""

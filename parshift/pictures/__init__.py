"""Figures, drawn from arrays and fields. Matplotlib is imported only when one is drawn.

Sizes, colours and sampling densities here were chosen by eye. They change the look of a picture
and the time to draw it, and never a computed result.
"""

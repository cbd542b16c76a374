"""Assembled sparse matrices: the loops over their rows, and the pencil that holds them."""

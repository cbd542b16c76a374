"""Assembled sparse matrices: the pencil that holds them, and the loops that their solvers need."""

"""Geometric multigrid for the shifted systems of a stencil, and in `splines/` for splines."""

"""Geometric multigrid for the shifted systems of a stencil."""

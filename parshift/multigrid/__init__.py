"""Geometric multigrid for the shifted systems of a finite-difference stencil."""

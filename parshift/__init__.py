"""Eigenpairs of the Dirichlet Laplacian and its relatives by inverse iteration with shift."""

"""The grid, its unknowns, the matrices A and M, and the transfer between grids."""

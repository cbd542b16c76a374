"""Boundary conditions: which kind of wall is where. Nothing here needs PETSc or MPI."""

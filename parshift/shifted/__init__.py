"""Solving (A - shift M) w = v behind a PETSc KSP, and counting eigenvalues by inertia."""

"""Solving (A − σM) w = v behind a PETSc KSP, and counting eigenvalues by inertia."""

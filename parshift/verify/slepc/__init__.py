"""The eigenvalues of a pencil by SLEPc, for the cross-check alone."""

"""Do the error bars of `refine` hold? Problems with known eigenvalues, and the tally."""

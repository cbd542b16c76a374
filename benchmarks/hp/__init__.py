"""NGSolve's hp finite elements, as a peer in time and as a source of reference values."""

"""The continuous problem, and which of its eigenpairs are wanted. Nothing here needs MPI."""

"""From a continuous problem to a distributed symmetric pencil (A, M)."""

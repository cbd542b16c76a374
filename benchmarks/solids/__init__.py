"""The solids on which `solve --accuracy` is timed beside NGSolve."""

"""Second-order finite differences with cut edges at the boundary."""

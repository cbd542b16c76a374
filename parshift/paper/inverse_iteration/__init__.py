"""The paper's Algorithm 1: inverse iteration with shift on one vector."""

"""The paper's Algorithm 2: a function's projections on the eigenspaces."""

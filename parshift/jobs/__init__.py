"""Long jobs: groups of ranks, checkpoints and locks."""

"""Nested iteration: eigenpairs found on a coarse grid, and corrected on each finer one."""

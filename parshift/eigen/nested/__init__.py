"""The multigrid route: modes found on a coarse grid and followed up to the fine one."""

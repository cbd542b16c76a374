"""Is any eigenvalue spurious or missing, wherever a shape lies on the grid?"""

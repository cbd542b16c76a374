"""Shapes and their readers: what is inside, and where the boundary cuts a grid edge."""

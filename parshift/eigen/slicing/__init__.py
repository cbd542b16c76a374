"""Spectrum slicing: inertia counts, and shift-and-invert block Lanczos in each slice."""

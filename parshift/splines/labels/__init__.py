"""Loops over the B-splines of each element, from which a space is built and evaluated."""

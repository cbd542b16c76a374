"""Sequences of discretisations, their limits and their error bars."""

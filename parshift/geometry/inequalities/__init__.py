"""Shapes given by an inequality or a function."""

"""Shapes given by pixels."""
